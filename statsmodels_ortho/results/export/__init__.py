"""Results as tables: our own summaries, and the columns of other packages."""
