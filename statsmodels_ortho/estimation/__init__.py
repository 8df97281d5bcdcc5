"""Estimating equations, preliminary effects and root finding. Private."""
