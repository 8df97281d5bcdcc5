"""Predictions for the sample's rows and for new data."""
