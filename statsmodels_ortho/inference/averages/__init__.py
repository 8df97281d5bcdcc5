"""Targets that are means over rows, units or blocks."""
