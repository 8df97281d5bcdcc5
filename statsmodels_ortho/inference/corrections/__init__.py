"""Corrections of a fit for the bias that no order removes."""
