"""Dummies of group terms, and sparse algebra on their levels."""
