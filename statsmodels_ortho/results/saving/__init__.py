"""The parts of the saved form. `results.storage`, which files name, joins them."""
