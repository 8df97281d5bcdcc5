"""Patterns in a unit's residuals, which a likelihood predicts whatever the unit's effect.

Each compares a unit's rows with each other, so that an error in its effect hardly enters. Samples
drawn from the fit show what is left of that error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Column
from ..core.arrays import Array, Blocks
from ..data.absorption import Absorber
from ..data.formula.clock import time_order
from ..data.inputs.columns import is_missing, rows_text
from ..data.inputs.frames import aligned
from ..data.panel import Panel, absorbing
from ..estimation.likelihoods.index import IndexLikelihood
from ..estimation.panel.system import PanelSystem
from .covariance.influence import Influence
from .targets import Target

SERIAL, OVER_TIME = "serial correlation", "variance over time"
DISPERSION, SKEWNESS, CURVATURE = "dispersion", "skewness", "curvature in the index"
FEEDBACK = "feedback"
_STEP, _LEAST = 1e-5, 1e-12
# A next value with less than this share of its variation left follows from the present ones.
_FORESEEN = 1e-6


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


def _in_turn(period: Array, units: Blocks) -> tuple[Array, Array]:
    """Order each unit's rows in time, and flag those that come one period after the row before."""
    order = np.lexsort([period, units.owners])
    return order, (np.diff(period[order], prepend=-2) == 1) & (units.position > 0)


class _News(NamedTuple):
    """What the present regressors and the effects do not foretell of the next values."""

    names: list[str]
    values: Array  # (regressors, rows)
    known: Array  # flags the rows that have a next period


def _news(panel: Panel, likelihood: IndexLikelihood, period: Array) -> _News:
    units, lagged = panel.blocks, panel.rows.lagged
    (order, follows), following = _in_turn(period, units), np.full(len(period), -1)
    following[order[:-1][follows[1:]]] = order[follows]
    known = (following >= 0) & units.spread(units.sum(following >= 0) > 1)
    x = likelihood.exogenous(units)
    given = np.arange(len(x)) if lagged is None else np.flatnonzero(~lagged.moving.flags)
    if not known.any() or not len(given):
        return _News([], x[:0], known)
    both = np.vstack([x, x[given][:, following]])
    with absorbing():
        absorber = Absorber(panel.all_dummies, panel.rows.slopes, units, known)
        variation = absorber.variation(both)
    both -= panel.all_dummies.times(variation.on_levels.T)
    both, k = np.array([*map(absorber.within, both)]) * variation.scale[:, None], len(x)
    inverse = np.linalg.pinv(variation.shares[:k, :k] + _FORESEEN**2 * np.eye(k), hermitian=True)
    values = both[k:] - variation.shares[k:, :k] @ inverse @ both[:k]
    kept = np.einsum("kn,kn->k", values, values) > _FORESEEN
    return _News([panel.names[place] for place in given[kept]], values[kept], known)


class Patterns(Target[PanelSystem]):
    """The statistics of `check_likelihood`, taken on the sample and on each draw.

    They are the `patterns`, and then the feedback to each of the `regressors`.
    """

    def __init__(self, panel: Panel, likelihood: IndexLikelihood, period: Array | None) -> None:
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
        self.patterns = [name for name in applies if applies[name]]
        self._news = None if period is None else _news(panel, likelihood, period)
        self.regressors = [] if self._news is None else self._news.names
        self.names = [*self.patterns, *(f"{FEEDBACK}: {name}" for name in self.regressors)]

    def _feedback(self, residuals: Array, information: Array, units: Blocks) -> Array:
        """Test whether the residuals foretell the news in each regressor's next value.

        The statistic is clustered by unit, so that serial errors alone do not set it off.
        """
        if self._news is None:
            return np.zeros(0)
        weights = information * self._news.known + 1e-300
        news = _deviations(self._news.values, units, weights) * np.sqrt(weights)
        sums = units.sum(news * residuals)
        return sums.sum(axis=1) / np.linalg.norm(sums, axis=1)

    def _in_time(self, residuals: Array, units: Blocks) -> dict[str, Array]:
        assert self._period is not None
        order, follows = _in_turn(self._period, units)
        residuals, period, sizes = residuals[order], self._period[order], units.sizes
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
        if DISPERSION in self.patterns:
            # The expected squares follow the unit's outcomes, as a Poisson's do given their total.
            growth = (family.index_information(index + _STEP, shape) / information - 1) / _STEP
            leverage = information / units.spread(units.sum(information))
            expected = (1 + step * np.where(information > _LEAST, growth, 0.0)) * (1 - leverage)
            found[DISPERSION] = (squares - expected.sum()) / freedom
        feedback = self._feedback(residuals, information, units)
        return np.r_[[found[name] for name in self.patterns], feedback]

    def direct(self, system: PanelSystem, point: Array, order: int) -> Influence:
        raise NotImplementedError("Patterns are compared with simulated ones, and have no errors.")


def distances_from_mean(observed: Array, draws: Array) -> Array:
    """Return them in standard deviations, for the sample and then for each draw."""
    pooled = np.vstack([observed, draws])
    return np.abs(pooled - pooled.mean(axis=0)) / pooled.std(axis=0)


def simulated_pvalues(observed: Array, draws: Array, n_last: int = 0) -> tuple[Array, float]:
    """Return each statistic's two-sided p-value, and that of the most extreme among them.

    The `n_last` are one pattern. Their p-values allow for their number, and so does their weight.
    """
    distances = distances_from_mean(observed, draws)
    rivals, first = distances.copy(), len(observed) - n_last
    rivals[:, first:] = distances[:, first:].max(axis=1, initial=0.0, keepdims=True)
    chances = special.log_ndtr(-rivals)
    chances[:, first:] += np.log(max(n_last, 1))
    least = chances.min(axis=1)
    return (rivals >= distances[0]).mean(axis=0), float((least <= least[0]).mean())
