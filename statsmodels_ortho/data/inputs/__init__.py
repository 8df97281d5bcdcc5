"""What the user passed, as pandas columns and codes."""
