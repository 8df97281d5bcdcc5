"""Averaging u*_q over each unit's posterior, under a prior of flexible shape."""
