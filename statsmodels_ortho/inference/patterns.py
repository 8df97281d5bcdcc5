"""Patterns in a unit's residuals, which a likelihood predicts whatever the unit's effect.

Each compares a unit's rows with each other, so that an error in its effect hardly enters. Samples
drawn from the fit show what is left of that error.
"""

from __future__ import annotations

import numpy as np

from .._typing import Column
from ..core.arrays import Array, Blocks
from ..data.formula.clock import time_order
from ..data.inputs.columns import is_missing, rows_text
from ..data.inputs.frames import aligned
from ..data.panel import Panel
from ..estimation.likelihoods.index import IndexLikelihood
from ..estimation.panel.system import PanelSystem
from .covariance.influence import Influence
from .targets import Target

SERIAL, OVER_TIME = "serial correlation", "variance over time"
DISPERSION, SKEWNESS, CURVATURE = "dispersion", "skewness", "curvature in the index"
_STEP, _LEAST = 1e-5, 1e-12


def _deviations(values: Array, units: Blocks, weights: Array | None = None) -> Array:
    if weights is None:
        return values - units.spread(units.mean(values))
    return values - units.spread(units.sum(values * weights) / units.sum(weights))


def periods(panel: Panel, time: Column | None) -> Array | None:
    """Rank the times of the panel's rows, by `time` or else by the model's."""
    sample, values = panel.sample, panel.sample.period
    if time is not None:
        given = (
            sample.values(time, "time variable")
            if isinstance(time, str)
            else aligned(time, sample.request.index, "time").iloc[sample.positions]
        )
        if is_missing(given).any():
            raise ValueError(f"time is missing in {rows_text(sample.labels[is_missing(given)])}.")
        values = time_order(given)
    return None if values is None else np.unique(values, return_inverse=True)[1][panel.order]


class Patterns(Target[PanelSystem]):
    """The statistics of `check_likelihood`, taken on the sample and on each draw."""

    def __init__(self, likelihood: IndexLikelihood, period: Array | None) -> None:
        """`period` ranks the times of the panel's rows."""
        family, self._period = likelihood.family, period
        counts = family.exact_slopes and family.log_link
        pooled = family.is_binary and likelihood.rows.pooled is not None
        applies = {
            SERIAL: period is not None,
            # With few outcomes, a residual's size tells more of the effects than of the errors.
            OVER_TIME: period is not None and family.n_points is None,
            CURVATURE: True,
            DISPERSION: counts or pooled,
            SKEWNESS: family.linear,
        }
        self.names = [name for name in applies if applies[name]]

    def _in_time(self, residuals: Array, units: Blocks) -> dict[str, Array]:
        assert self._period is not None
        order = np.lexsort([self._period, units.owners])
        residuals, period, sizes = residuals[order], self._period[order], units.sizes
        follows = (np.diff(period, prepend=-2) == 1) & (units.position > 0)
        squares = units.sum(residuals**2)
        any_pair = (units.sum(residuals) ** 2 - squares) / np.maximum(sizes * (sizes - 1), 1)
        follows &= units.spread(sizes > 2)
        excess = follows @ (residuals * np.roll(residuals, 1) - units.spread(any_pair))
        variance = squares.sum() / (sizes - 1).sum()
        time = _deviations(period.astype(float), units) * units.spread(sizes > 2)
        return {
            SERIAL: excess / (follows.sum() * variance),
            OVER_TIME: residuals**2 @ time / (time @ time * variance),
        }

    @np.errstate(invalid="ignore", divide="ignore")  # a pattern without the rows for it is NaN
    def estimate(self, system: PanelSystem, point: Array, order: int) -> Array:
        likelihood, units = system.likelihood, system.units
        assert isinstance(likelihood, IndexLikelihood)
        index, family = system.handling.fitted_index(point), likelihood.sampler(units)
        shape = likelihood.split(system.coordinates.theta(point))[1]
        scores = family.log_series(likelihood.rows.y, index, shape, 1)[1]
        information = np.maximum(family.index_information(index, shape), _LEAST)
        # What the unit's own effect could explain is taken out.
        step = units.spread(units.sum(scores) / units.sum(information))
        residuals = (scores - information * step) / np.sqrt(information)
        freedom, squares = (units.sizes - 1).sum(), residuals @ residuals

        moves = _deviations(index, units, information)
        bend = _deviations(moves**2, units, information) * np.sqrt(information)
        found = {
            CURVATURE: residuals @ bend / np.sqrt(squares * (bend @ bend)),
            SKEWNESS: np.mean(residuals**3) / (squares / len(index)) ** 1.5,
        }
        if np.abs(moves).max() <= _LEAST * np.abs(index).max() or units.sizes.max() < 3:
            found[CURVATURE] = np.nan
        if units.sizes.max() < 3:  # two residuals mirror each other
            found[SKEWNESS] = np.nan
        if self._period is not None:
            found |= self._in_time(residuals, units)
        if DISPERSION in self.names:
            # The expected squares follow the unit's outcomes, as a Poisson's do given their total.
            growth = (family.index_information(index + _STEP, shape) / information - 1) / _STEP
            leverage = information / units.spread(units.sum(information))
            expected = (1 + step * np.where(information > _LEAST, growth, 0.0)) * (1 - leverage)
            found[DISPERSION] = (squares - expected.sum()) / freedom
        return np.array([found[name] for name in self.names])

    def direct(self, system: PanelSystem, point: Array, order: int) -> Influence:
        raise NotImplementedError("Patterns are compared with simulated ones, and have no errors.")


def simulated_pvalues(observed: Array, draws: Array) -> tuple[Array, float]:
    """Return each statistic's two-sided p-value, and that of the most extreme among them."""
    pooled = np.vstack([observed, draws])
    distances = np.abs(pooled - pooled.mean(axis=0)) / pooled.std(axis=0)
    largest = distances.max(axis=1)
    return (distances >= distances[0]).mean(axis=0), float((largest >= largest[0]).mean())
