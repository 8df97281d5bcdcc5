"""Theorem 1 for crossed terms, on a basis of each level's own derivatives."""
