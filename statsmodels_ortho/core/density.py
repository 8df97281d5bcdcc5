"""Whether a rule's weights behave as those of a density: the one test for every kind of model."""

from __future__ import annotations

import numpy as np

from .arrays import Array


def lacks_unit_mass(mass: Array) -> Array:
    return ~(np.abs(mass - 1) < 1e-6)


def is_off_centre(means: Array, squares: Array, allowed: float, slack: float = 0.0) -> Array:
    """Flag scores whose mean is not within `allowed` times the root of their mean square."""
    return np.abs(means) > allowed * np.sqrt(squares) + slack
