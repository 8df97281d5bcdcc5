"""Patterns in a unit's residuals, which a likelihood predicts whatever the unit's effect.

Each compares a unit's rows with each other, so that an error in its effect hardly enters. Samples
drawn from the fit show what is left of that error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._typing import Column
from ...core.arrays import Array, Blocks
from ...data.absorption import Absorber
from ...data.formula.clock import time_order
from ...data.inputs.columns import is_missing, rows_text
from ...data.inputs.frames import aligned
from ...data.panel import Panel, absorbing
from ...estimation.likelihoods.index import IndexLikelihood
from ...estimation.panel.system import PanelSystem
from ..covariance.influence import Influence
from ..targets import Target
from .residuals import LEAST, Residuals, deviations, in_turn

SERIAL, OVER_TIME = "serial correlation", "variance over time"
DISPERSION = "dispersion"
SKEWNESS = "skewness"
CURVATURE = "curvature in the index"
FEEDBACK = "feedback"
_STEP = 1e-5
_WIDER = 1.1  # a ratio of spreads that is not just chance, and that matters for a test's level
# A next value with less than this share of its variation left follows from the present ones.
_FORESEEN = 1e-6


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


class News(NamedTuple):
    """What the present regressors and the effects do not foretell of the next values."""

    columns: Array
    values: Array  # (regressors, rows), in the regressors' units
    known: Array  # flags the rows that have a next period


def _news(panel: Panel, likelihood: IndexLikelihood, period: Array) -> News:
    units, lagged = panel.blocks, panel.rows.lagged
    (order, follows), following = in_turn(period, units), np.full(len(period), -1)
    following[order[:-1][follows[1:]]] = order[follows]
    known = (following >= 0) & units.spread(units.sum(following >= 0) > 1)
    x = likelihood.exogenous(units)
    given = np.arange(len(x)) if lagged is None else np.flatnonzero(~lagged.moving.flags)
    if not known.any() or not len(given):
        return News(given[:0], x[:0], known)
    both = np.vstack([x, x[given][:, following]])
    with absorbing():
        absorber = Absorber(panel.all_dummies, panel.rows.slopes, units, known)
        variation = absorber.variation(both)
    both -= panel.all_dummies.times(variation.on_levels.T)
    both, k = np.array([*map(absorber.within, both)]) * variation.scale[:, None], len(x)
    inverse = np.linalg.pinv(variation.shares[:k, :k] + _FORESEEN**2 * np.eye(k), hermitian=True)
    values = both[k:] - variation.shares[k:, :k] @ inverse @ both[:k]
    kept = np.einsum("kn,kn->k", values, values) > _FORESEEN
    return News(given[kept], values[kept] / variation.scale[k:][kept, None], known)


class Patterns(Target[PanelSystem]):
    """The statistics of `check_likelihood`, taken on the sample and on each draw.

    They are the `patterns`, then the feedback to each of the `regressors`, and last each pattern's
    spread over the units.
    """

    def __init__(self, panel: Panel, likelihood: IndexLikelihood, period: Array | None) -> None:
        """`period` ranks the times of the panel's rows."""
        family, self.period = likelihood.family, period
        counts = family.is_poisson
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
        self.news = None if period is None else _news(panel, likelihood, period)
        self.regressors = [] if self.news is None else [panel.names[k] for k in self.news.columns]
        self.names = [*self.patterns, *(f"{FEEDBACK}: {name}" for name in self.regressors)]
        self.names += [f"spread of {name}" for name in self.patterns]

    def _feedback(self, residuals: Residuals, units: Blocks) -> Array:
        """Test whether the residuals foretell the news in each regressor's next value.

        The statistic is clustered by unit, so that serial errors alone do not set it off.
        """
        if self.news is None:
            return np.zeros(0)
        sums = residuals.along(self.news.values, units, self.news.known)
        return sums.sum(axis=1) / np.linalg.norm(sums, axis=1)

    def _in_time(self, residuals: Array, units: Blocks) -> dict[str, Array]:
        assert self.period is not None
        order, follows = in_turn(self.period, units)
        residuals = residuals[order]
        period = self.period[order]
        sizes = units.sizes
        squares = units.sum(residuals**2)
        any_pair = (units.sum(residuals) ** 2 - squares) / np.maximum(sizes * (sizes - 1), 1)
        follows &= units.spread(sizes > 2)
        excess = follows * (residuals * np.roll(residuals, 1) - units.spread(any_pair))
        variance = squares.sum() / (sizes - 1).sum()
        time = deviations(period.astype(float), units) * units.spread(sizes > 2)
        return {
            SERIAL: excess / (follows.sum() * variance),
            OVER_TIME: residuals**2 * time / (time @ time * variance),
        }

    def _dispersion(self, system: PanelSystem, point: Array, residuals: Residuals) -> Array:
        """The expected squares follow the unit's outcomes, as a Poisson's do given their total."""
        likelihood, units = system.likelihood, system.units
        assert isinstance(likelihood, IndexLikelihood)
        values, information, index, step = residuals
        shape = likelihood.split(system.coordinates.theta(point))[1]
        moved = likelihood.sampler(units).index_information(index + _STEP, shape)
        growth = np.where(information > LEAST, (moved / information - 1) / _STEP, 0.0)
        leverage = information / units.spread(units.sum(information))
        return (values**2 - (1 + step * growth) * (1 - leverage)) / (units.sizes - 1).sum()

    @np.errstate(invalid="ignore", divide="ignore")  # a pattern without the rows for it is NaN
    def estimate(self, system: PanelSystem, point: Array, order: int) -> Array:
        units, residuals = system.units, Residuals.of(system, point)
        values, information, index, _ = residuals
        squares, moves = values @ values, deviations(index, units, information)
        bend = deviations(moves**2, units, information) * np.sqrt(information)
        # A row that is all but sure to be censored has a huge residual if it is not.
        assert isinstance(system.likelihood, IndexLikelihood)
        calm = values * np.sqrt(information) if system.likelihood.family.has_bounds else values
        by_row = {
            CURVATURE: values * bend / np.sqrt(squares * (bend @ bend)),
            SKEWNESS: calm**3 / len(index) / np.mean(calm**2) ** 1.5,
        }
        if np.abs(moves).max() <= LEAST * np.abs(index).max() or units.sizes.max() < 3:
            by_row[CURVATURE] *= np.nan
        if units.sizes.max() < 3:  # two residuals mirror each other
            by_row[SKEWNESS] *= np.nan
        if self.period is not None:
            by_row |= self._in_time(values, units)
        if DISPERSION in self.patterns:
            by_row[DISPERSION] = self._dispersion(system, point, residuals)
        by_unit = units.sum(np.array([by_row[name] for name in self.patterns]))
        # Dispersion is what widens the others' spread, and is judged against the model's own.
        spreads = np.where(np.equal(self.patterns, DISPERSION), 1.0, by_unit.std(axis=1))
        return np.r_[by_unit.sum(axis=1), self._feedback(residuals, units), spreads]

    def direct(self, system: PanelSystem, point: Array, order: int) -> Influence:
        raise NotImplementedError("Patterns are compared with simulated ones, and have no errors.")


def widened(observed: Array, draws: Array, n_spreads: int) -> tuple[Array, Array]:
    """Split the last `n_spreads` off, and widen the first statistics' draws by their ratios.

    Overdispersion, say, makes every other statistic noisier than in samples from the model.
    """
    size = len(observed) - n_spreads
    with np.errstate(invalid="ignore", divide="ignore"):
        usable = draws[np.isfinite(draws[:, np.isfinite(observed)]).all(axis=1)]
        usable = usable if len(usable) else draws
        ratios = observed[size:] / np.median(usable[:, size:], axis=0)
    ratios = np.pad(np.where(ratios > _WIDER, ratios - 1, 0.0), (0, size - n_spreads))
    return observed[:size], draws[:, :size] + ratios * (draws - usable.mean(axis=0))[:, :size]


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
