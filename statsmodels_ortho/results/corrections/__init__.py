"""Results that are corrected for the bias that no order removes."""
