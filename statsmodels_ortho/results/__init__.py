"""Results classes, tables, plots and saved state. Private."""
