"""What the systems of a likelihood with effects share, however many terms they correct."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...core.arrays import Array, Blocks, offsets
from ...core.differences import moved
from ...data.panel import Crossing
from ..likelihoods.base import Likelihood
from ..solving.system import System
from .plan import Plan

# In logs above the boundary: where it is worth trying, and where the search for a root ends.
_NEAR_BOUNDARY, _TOO_NEAR = np.log(1e5), np.log(1e2)


def resampled(clusters: Array, rng: np.random.Generator) -> Blocks:
    """Draw clusters with replacement, and return each as a block of its members."""
    sizes = np.bincount(clusters)
    members = Blocks(np.argsort(clusters, kind="stable"), offsets(sizes), np.arange(len(sizes)))
    return members.take(rng.integers(len(sizes), size=len(sizes)))


class LikelihoodSystem(System):
    """All that inference and results may ask of a panel, however its effects are handled.

    `units` are what a cluster cannot cut, and `blocks` what enters the moments.
    """

    blocks: Blocks
    crossing: Crossing | None = None  # the terms, if several are corrected together
    bootstrap_methods: tuple[str, ...] = ("cluster", "parametric")

    def __init__(self, likelihood: Likelihood, units: Blocks, plan: Plan) -> None:
        self.likelihood, self.units, self.plan = likelihood, units, plan
        self.names, self.coordinates = likelihood.names, likelihood.coordinates
        self.dim, self.tolerance = likelihood.dim, likelihood.tolerance
        self.n_splits, self.count_size = plan.n_splits, likelihood.count_size

    @abstractmethod
    def at(self, point: Array) -> tuple[Array, Array]:
        """Return theta and the blocks' effects, which are NaN if they cannot be found."""

    @abstractmethod
    def fitted_index(self, point: Array) -> Array:
        """Return the index of the units' rows, at effects from all of their rows."""

    @abstractmethod
    def reported_effects(self, point: Array) -> dict[int, Array]:
        """Return each corrected term's effects on the user's scale, by the term's place."""

    @abstractmethod
    def prior_precisions(self, point: Array) -> dict[int, Array]:
        """Return the precision of each shrunken term's effects, by the term's place."""

    @abstractmethod
    def regressor_information(self, point: Array, by_row: bool) -> Iterable[Array]:
        """Yield what each unit, or row, says about each regressor once the effects are removed."""

    @abstractmethod
    def n_capped(self, order: int) -> int:
        """Count the units or levels that have too few rows for this order."""

    def far_effects(self, point: Array) -> Array | None:
        """Return the units' effects, with the values at which infinite MLEs were stopped."""
        return None

    def density(self, point: Array) -> Any:
        """Return the effects' fitted density, if they have one of flexible shape."""
        return None

    def drawing_assumptions(self) -> list[str]:
        precisions = self.likelihood.precisions
        return [] if precisions is None else [precisions.description]

    def later_index(self, point: Array) -> Array:
        """Return the sum of the later terms' effects, in each row of `units`."""
        levels = self.coordinates.theta(point)[len(self.names) :]
        return self.likelihood.rows.dummies.take(self.units.rows).times(levels)

    def loglike(self, point: Array) -> float:
        """Return the log-likelihood at the preliminary effects."""
        theta, effects = self.at(point)
        return float(self.likelihood.loglike(theta, self.blocks, effects).sum())

    @abstractmethod
    def _equations(self, point: Array, order: int) -> Array:
        """Return `equations`, whatever the boundary."""

    def _completed(self, values: Array, point: Array, order: int) -> Array:
        """Fill in any equations that the blocks cannot supply."""
        return values

    def split_point(self, point: Array) -> tuple[Array, Array]:
        return self.coordinates.theta(point), point[len(self.coordinates) :]

    def theta_point(self, theta: Array | None) -> Array:
        """Return the coordinates of the default start, with any leading entries from `theta`."""
        if theta is None:
            return np.zeros(len(self.coordinates))
        default = self.coordinates.theta(np.zeros(len(self.coordinates)))
        return self.coordinates.point(np.r_[theta, default[len(theta) :]])

    def _above_boundary(self, point: Array) -> float:
        """Return the log of the last named parameter over the value that stands in for 0."""
        if self.likelihood.boundary is None:
            return np.inf
        place = len(self.names) - 1
        return self.coordinates.origin[place] + point[place] - np.log(self.likelihood.boundary)

    def pinned(self, point: Array) -> Array:
        last = np.arange(len(self.names)) == len(self.names) - 1
        return last & (abs(self._above_boundary(point)) < 0.5)

    def on_boundary(self, point: Array, only_if_near: bool) -> Array | None:
        height = self._above_boundary(point)
        if not height < (_NEAR_BOUNDARY if only_if_near else np.inf):
            return None
        return moved(point, len(self.names) - 1, -height)

    def leaves_boundary(self, point: Array, order: int) -> bool:
        pinned = self.pinned(point)
        return bool(pinned.any() and self._equations(point, order)[len(pinned) - 1] > 0)

    def _at_boundary(self, point: Array) -> bool:
        return self._above_boundary(point) < _TOO_NEAR

    def equations(self, point: Array, order: int) -> Array:
        if not self.pinned(point).any() and self._at_boundary(point):
            return np.full(len(point), np.nan)
        out = self._completed(self._equations(point, order), point, order)
        if self._at_boundary(point):
            out[len(self.names) - 1] = -self._above_boundary(point)
        return out
