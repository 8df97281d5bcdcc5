"""The edge of a parameter's range, such as a negative binomial without extra dispersion."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array
from ...core.differences import moved
from ..likelihoods.base import Likelihood

# In logs above the boundary: where it is worth trying, and where the search for a root ends.
_NEAR, _TOO_NEAR = np.log(1e5), np.log(1e2)


class Boundary:
    """Only the last named parameter can have one. It is solved for in logs, and never gets to 0."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.place = len(likelihood.names) - 1
        self._origin, self._value = likelihood.coordinates.origin, likelihood.boundary

    def height(self, point: Array) -> float:
        """Return the log of the parameter over the value that stands in for 0."""
        if self._value is None:
            return np.inf
        return self._origin[self.place] + point[self.place] - np.log(self._value)

    def reached(self, point: Array) -> bool:
        return self.height(point) < _TOO_NEAR

    def pinned(self, point: Array) -> Array:
        """Flag the named parameters that rest on it."""
        return (np.arange(self.place + 1) == self.place) & (abs(self.height(point)) < 0.5)

    def onto(self, point: Array, only_if_near: bool) -> Array | None:
        height = self.height(point)
        if not height < (_NEAR if only_if_near else np.inf):
            return None
        return moved(point, self.place, -height)
