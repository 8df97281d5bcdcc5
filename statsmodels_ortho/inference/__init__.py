"""Covariances, targets, the bootstrap and the diagnostic for q. Private."""
