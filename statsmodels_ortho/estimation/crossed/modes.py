"""Preliminary effects of crossed terms: their joint posterior mode, or their joint MLE.

With D the rows' loadings on all effects e, the mode solves D' score = precision (e - prior mean),
by Newton steps on the sparse matrix D' curvature D + precision. Each span of e, which is one effect
of one term, has its own prior variance.

This is the twin of `likelihoods/modes.py` and of `Shrunken`, which stay apart for speed. There the
Hessian falls into units, so each takes an exact step, backtracks alone and drops out when done.
Here a step is one sparse solve for all levels, and their posterior variances are not at hand.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.arrays import CHUNK, Array, spans
from ...core.levels.graph import StoppedShort, conjugate_gradients
from ...families.base import Distribution
from ...families.pooled import pooled
from ..panel.preliminary import MLE_RIDGE, VARIANCE_INFLATION
from .levels import CorrectedLevels

CHUNK_ROWS = 2 * CHUNK
_MAX_PASSES, _LONGEST_STEP = 200, 3.0
_ROUGH_STEP = 1e-2  # the relative accuracy to which a step is first solved


class Outcomes(NamedTuple):
    """The rows' likelihood as a function of the effects. `base` is the index without them."""

    family: Distribution
    y: Array
    base: Array
    shape: Array
    sizes: Array | None  # how many outcomes each row is the mean of

    def family_of(self, rows: slice = slice(None)) -> Distribution:
        return pooled(self.family, self.sizes, rows)


class Prior:
    """Independent normal effects, with each term's mean at its best given the effects.

    As for a single term, a ridge worth one level per regressor keeps that mean finite. Without
    `variances` the prior is all but flat.
    """

    def __init__(
        self, levels: CorrectedLevels, variances: Array | None, scale: float, level: float
    ) -> None:
        """`scale` is the index's typical spread, and `level` its typical value."""
        self.is_flat = variances is None
        self._centre = np.zeros(levels.graph.size)
        self._centre[levels.spans[0]] = level / levels.ends
        self.precision: Array = np.full(levels.graph.size, MLE_RIDGE / scale**2)
        self._regressions: list[tuple[slice, Array, Array]] = []
        if variances is not None:
            self.precision = np.repeat(1 / variances, levels.sizes)
            for span, design, has_constant in zip(
                levels.spans, levels.designs, levels.has_constant
            ):
                is_slope = np.arange(len(design)) >= has_constant
                sizes = design.shape[1] + is_slope * is_slope.sum()
                self._regressions.append((span, design, sizes))

    def fitted(self, effects: Array) -> Array:
        """Return the ridge regression of each term's effects on its orthonormal design."""
        out = np.zeros(effects.shape)
        for span, design, sizes in self._regressions:
            out[..., span] = (effects[..., span] @ design.T / sizes) @ design
        return out

    def gaps(self, effects: Array) -> Array:
        """Return the effects less their prior means."""
        return effects - self._centre - self.fitted(effects - self._centre)

    def penalty(self, effects: Array) -> float:
        return float(np.sum(self.precision * self.gaps(effects) * (effects - self._centre))) / 2


class Mode(NamedTuple):
    """The effects of all corrected levels, and what the priors' equations need of them."""

    effects: Array
    gaps: Array  # from the prior means
    squares: Array  # of the gaps, over the prior variances
    reliability: Array  # the data's share in each level's precision, given all other levels


class _Expansion(NamedTuple):
    """The log posterior at some effects, and its derivatives by row."""

    value: float  # of the log posterior
    rows: Array  # Taylor coefficients of degree 1 to 3


def _expand(
    levels: CorrectedLevels, outcomes: Outcomes, prior: Prior, effects: Array
) -> _Expansion:
    _, y, base, shape, _ = outcomes
    value, rows = -prior.penalty(effects), np.empty((3, len(y)))
    for part in spans(len(y), CHUNK_ROWS):
        index = base[part] + levels.graph.at_rows(effects, part)
        series = outcomes.family_of(part).log_series(y[part], index, shape, 3)
        value, rows[:, part] = value + series[0].sum(), series[1:]
    return _Expansion(value if np.isfinite(rows.sum()) else np.nan, rows)


class _Newton:
    """The equations of a Newton step for each line of `slope`. A rough solution can be refined."""

    def __init__(
        self, levels: CorrectedLevels, prior: Prior, curvature: Array, slope: Array
    ) -> None:
        self._matrix, self._prior = levels.graph.gram(curvature, prior.precision), prior
        self._shape = slope.shape
        self._slope, self._scales = self._matrix.evened(np.atleast_2d(slope))

    def _times(self, step: Array) -> Array:
        out = self._matrix.times(step)
        out -= self._prior.precision * self._prior.fitted(step)
        return out

    def step(self, accuracy: float, start: Array | None = None) -> Array:
        start = None if start is None else start / self._scales
        if self._prior.is_flat:
            out = self._matrix.solve(self._slope, accuracy, start)
        else:
            inverse, allowed = self._matrix.rough_inverse, accuracy**2 * len(self._slope)
            out = conjugate_gradients(self._times, inverse, self._slope, start, allowed)
        return (out * self._scales).reshape(self._shape)


def _rough_step(
    levels: CorrectedLevels, prior: Prior, rows: Array, slope: Array, near: bool
) -> tuple[_Newton, Array]:
    """Where a density is not concave, its curvature is taken as it is only near the mode."""
    curvature = -2 * rows[1]
    if (
        near
        and curvature.min() < 0 < (levels.graph.squared.by_level(curvature) + prior.precision).min()
    ):
        try:
            newton = _Newton(levels, prior, curvature, slope)
            return newton, newton.step(1e-4)
        except np.linalg.LinAlgError:
            pass
    newton = _Newton(levels, prior, np.maximum(curvature, -0.1 * curvature), slope)
    return newton, newton.step(_ROUGH_STEP)


@np.errstate(all="ignore")  # a step that overshoots is expected, and is taken back
def joint_mode(
    levels: CorrectedLevels,
    outcomes: Outcomes,
    prior: Prior,
    effects: Array,
    scale: float,
    last_step: float,
) -> Mode | None:
    """Climb from `effects` until a step is below `last_step`, which leaves about its square.

    Returns None if the likelihood is not finite.
    """
    graph = levels.graph
    here = _expand(levels, outcomes, prior, effects)
    size = 0.0
    if not np.isfinite(here.value):
        return None
    for _ in range(_MAX_PASSES):
        slope = graph.by_level(here.rows[0]) - prior.precision * prior.gaps(effects)
        newton, step = _rough_step(levels, prior, here.rows, slope, size < 0.3)
        # Rows that the MLE predicts perfectly no longer matter, however their levels move.
        weight = np.minimum(30 * scale * np.abs(here.rows[1]) ** 0.5, 1) if prior.is_flat else 1.0
        size = np.abs(graph.at_rows(step) * weight).max() / scale
        if not prior.is_flat:
            size = max(size, np.abs(step).max() / scale)
        # The step's own error must not exceed what Newton's method leaves anyway.
        wanted = max(size, last_step**2 / (size + 1e-300)) / 10
        if wanted < _ROUGH_STEP:
            step = newton.step(wanted, step)
        if size < last_step:
            effects, moves = effects + step, graph.at_rows(step)
            curvature = np.abs(graph.squared.by_level(2 * here.rows[1] + 6 * here.rows[2] * moves))
            gaps, share = prior.gaps(effects), curvature / (curvature + prior.precision)
            return Mode(effects, gaps, gaps**2 * prior.precision, share)
        step *= min(1.0, _LONGEST_STEP / size)
        for _ in range(30):
            trial = _expand(levels, outcomes, prior, effects + step)
            if trial.value >= here.value - 1e-12 * (len(outcomes.y) + abs(here.value)):
                break
            step /= 3
        else:
            return None
        effects, here = effects + step, trial
    raise StoppedShort(f"the effects were not found in {_MAX_PASSES} Newton steps")


def variance_equations(levels: CorrectedLevels, mode: Mode) -> tuple[Array, Array]:
    """Return an equation for each term's log variance, and roughly its slope in that.

    The root is the fixed point of EM, with posterior variances from the Hessian's diagonal. In
    this form, which sets the modes' spread against the share that the data explain, the equation
    is close to linear.
    """

    def means(values: Array) -> Array:
        return np.add.reduceat(values, [span.start for span in levels.spans]) / levels.sizes

    share, extra = mode.reliability, VARIANCE_INFLATION - 1
    spread, rise = means(mode.squares + extra * (1 - share)), means(share * (1 - share))
    slopes = (means(mode.squares * (1 - 2 * share)) - extra * rise) / spread - rise / means(share)
    return np.log(spread / means(share)), np.minimum(slopes, -0.05)


class ModeResponse:
    """How functions of a posterior mode move with each row's index, by one solve for each."""

    def __init__(
        self, levels: CorrectedLevels, outcomes: Outcomes, prior: Prior, mode: Mode
    ) -> None:
        self._levels = levels
        self._prior = prior
        self._mode = mode
        _, second, third = _expand(levels, outcomes, prior, mode.effects).rows
        self._curvature, self._its_slope = -2 * second, -6 * third

    def following(self, by_row: Array, by_level: Array | float = 0.0) -> Array:
        """Add the effects' response to a function's slopes in the index and in the effects."""
        graph = self._levels.graph
        newton = _Newton(
            self._levels, self._prior, self._curvature, graph.by_level(by_row) + by_level
        )
        return by_row - self._curvature * graph.at_rows(newton.step(1e-7))

    def after(self, moves: Array, priors: list[Prior]) -> Iterator[Mode]:
        """Yield the mode, to first order, for each small move of the rows' index and its prior."""
        graph = self._levels.graph
        old = self._prior.precision
        mode = self._mode
        tighter = np.array([prior.precision - old for prior in priors])
        pulls = graph.by_level(self._curvature * moves) + tighter * mode.gaps
        steps = _Newton(self._levels, self._prior, self._curvature, -pulls).step(1e-6)
        signs = np.sign(graph.squared.by_level(self._curvature))
        variance = (1 - mode.reliability) / old
        for move, prior, step in zip(moves, priors, steps):
            rise = signs * graph.squared.by_level(self._its_slope * (move + graph.at_rows(step)))
            total = 1 + variance * (rise + prior.precision - old)
            effects, share = mode.effects + step, (mode.reliability + variance * rise) / total
            gaps = prior.gaps(effects)
            yield Mode(effects, gaps, gaps**2 * prior.precision, share)

    def of_variance_equations(self) -> Iterator[Array]:
        """Yield the slopes of each of the `variance_equations`."""
        levels = self._levels
        prior = self._prior
        mode = self._mode
        extra = VARIANCE_INFLATION - 1
        signs = np.sign(levels.graph.squared.by_level(self._curvature))
        for span in levels.spans:
            share, precision = mode.reliability[span], prior.precision[span]
            spread = np.sum(mode.squares[span] + extra * (1 - share))
            on_gaps, on_curvature = np.zeros((2, levels.graph.size))
            on_gaps[span] = 2 * mode.gaps[span] * precision / spread
            on_curvature[span] = -(extra / spread + 1 / share.sum()) * (1 - share) ** 2 / precision
            by_row = levels.graph.squared.at_rows(on_curvature * signs) * self._its_slope
            yield self.following(by_row, on_gaps - prior.fitted(on_gaps))
