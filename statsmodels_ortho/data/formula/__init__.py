"""From a formula's text to columns, for the sample and for new data."""
