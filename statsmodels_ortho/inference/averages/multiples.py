"""Marginal effects that are multiples of one average, so that their number costs nothing."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...estimation.panel.system import PanelSystem
from ..covariance.influence import Part
from ..targets import Composed, Expansion
from .average import Average


class Multiples(Composed[PanelSystem]):
    """Output o is ``(constants[o] + weights[o] @ coefficients) * source[places[o]]``."""

    def __init__(
        self, names: list[str], source: Average, places: Array, constants: Array, weights: Array
    ) -> None:
        self.names, self._source, self._places = names, source, places
        self._constants, self._weights = constants, weights

    def _factors(self, system: PanelSystem, point: Array) -> Array:
        coefficients = system.coordinates.theta(point)[: self._weights.shape[1]]
        return self._constants + self._weights @ coefficients

    def check(self, system: PanelSystem, point: Array, order: int, units: pd.Index) -> None:
        self._source.check(system, point, order, units)

    def counts(self, system: PanelSystem) -> Array:
        return self._source.counts(system)[:, self._places]

    def by_block(self, system: PanelSystem, point: Array, order: int, n_orders: int = 1) -> Array:
        own = self._source.by_block(system, point, order, n_orders)
        return own[..., self._places] * self._factors(system, point)

    def estimate(self, system: PanelSystem, point: Array, order: int) -> Array:
        own = self._source.estimate(system, point, order)
        return own[self._places] * self._factors(system, point)

    def expand(self, system: PanelSystem, point: Array, order: int) -> Expansion:
        own, factors = self._source.estimate(system, point, order), self._factors(system, point)
        direct, gradient = self._source.expand(system, point, order).take(self._places)
        gradient, axes = gradient * factors[:, None], system.coordinates.jacobian(point)
        of_factors = self._weights @ axes[: self._weights.shape[1]]
        gradient[:, : len(axes)] += own[self._places, None] * of_factors
        return Expansion([Part(values * factors, keys) for values, keys in direct], gradient)

    def last_correction_variance(
        self, system: PanelSystem, point: Array, order: int
    ) -> Array | None:
        own = self._source.last_correction_variance(system, point, order)
        if own is None:
            return None
        factors = self._factors(system, point)
        return own[np.ix_(self._places, self._places)] * np.outer(factors, factors)
