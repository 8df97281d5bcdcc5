"""The estimating equations: the mean of u*_q for theta's coordinates, and then the prior's own."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ....core.arrays import Array
from ....core.buffers import Buffers
from ....core.levels.bordered import Bordered
from ...likelihoods.index import IndexLikelihood
from ...solving.solver import Root
from ...solving.system import System
from ..jacobian import STATIC_PASSES, pays
from .effects import FindsEffects


class GivesEquations(FindsEffects):
    """What the root finder needs. The equations have the shape of a point."""

    has_row_slopes = False  # whether `index_jacobian` exists
    # These serve the `System` attributes of the same names.
    follows_scores = True
    tolerance = 0.0
    trouble: str | None = None
    first_hint: Root | None = None

    @cached_property
    def buffers(self) -> Buffers:
        return Buffers()

    @property
    @abstractmethod
    def caps(self) -> Array | None:
        """The highest usable order of each block or level, if outcomes have few values."""

    def effective_order(self, order: int) -> int:
        caps = self.caps
        return order if caps is None else min(order, int(caps.max()))

    def n_capped(self, order: int) -> int:
        """Count the units or levels that have too few rows for this order."""
        caps = self.caps
        return 0 if caps is None else int((caps < order).reshape(self.n_folds, -1).any(0).sum())

    @abstractmethod
    def start(self, theta: Array | None) -> Array:
        """Return a starting point."""

    @abstractmethod
    def equations(self, point: Array, order: int) -> Array:
        """Return the means of u*_q and of the prior's equations, whatever the boundary."""

    @cached_property
    def beyond_index(self) -> Array:
        """Flag the named parameters that do more than move the rows' index."""
        likelihood, out = self.likelihood, np.ones(len(self.names), dtype=bool)
        indexed = isinstance(likelihood, IndexLikelihood) and likelihood.well_scaled
        if indexed and self.plan.kind != "callable":
            rows = likelihood.rows
            flags = False if rows.lagged is None else rows.lagged.moving.flags
            out[rows.moving_coefficients] = flags
        return out

    @property
    def has_jacobian(self) -> bool:
        """Whether `index_jacobian` is the faster way to the Jacobian."""
        rows, n_columns = self.likelihood.rows, len(self.coordinates) - self.beyond_index.sum()
        static = STATIC_PASSES * self.likelihood.dim**2 / rows.indices.n_moving
        passes = static if rows.lagged is None else self.blocks.sizes.max()
        return self.has_row_slopes and pays(n_columns, rows.n_levels, passes)

    def index_jacobian(self, point: Array, order: int) -> Bordered:
        """Return the equations' Jacobian, with zeros for what does not act through the index."""
        raise NotImplementedError

    def direct_root(
        self, system: System, order: int, given: Array | None, hint: Array | None, maxiter: int
    ) -> Root | None:
        """Solve `system` by a search that suits these effects, if there is one."""
        return None

    def prior_root(
        self, point: Array, hint: Array | None, maxiter: int, tolerance: float
    ) -> Array | None:
        """Solve for the prior's coordinates at given ones of theta. None if that fails."""
        return None
