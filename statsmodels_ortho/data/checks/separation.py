"""Columns that predict outcomes perfectly once every unit has its own effect.

A direction b separates if, in each unit that carries information, x'b on the rows below the
ceiling never exceeds x'b on the rows above the floor. The likelihood then rises forever
along b, as Correia, Guimaraes and Zylkin (2019) describe for Poisson models.

A few Newton steps prove for most rows that no such b can move them. The others go to a
rectifier in the manner of those authors. Both need only weighted least squares, so they take
any number of levels.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._warnings import SeparationWarning, warn
from ...core.arrays import Array, Blocks
from ...core.levels.dummies import Dummies
from ...core.levels.matrix import ACCURACY
from ..absorption import Absorber, Variation
from .collinearity import independent_columns
from .redundant_levels import has_redundant_levels

# Directions are scaled to move the index by 1 or so, and this much counts as not at all.
TIE = 1e-6
_FAR = 10.0
_FAR_IN_A_TRIAL = 2.5  # which needs only enough rows to pin the regressors, and finds them sooner
_TRIAL_ROWS = 10_000
_MAX_STEPS = 500
_ROUGH = 1e-6  # for a solve whose error counts by its square


class Bounds(NamedTuple):
    """Which rows sit at the floor or the ceiling of the support, and which units vary."""

    floor: Array
    ceiling: Array
    informative: Array  # by row

    def take(self, rows: Array) -> Bounds:
        return Bounds(*(part[rows] for part in self))


class Direction(NamedTuple):
    """Coefficients on the regressors and on the dummies."""

    slopes: Array
    levels: Array


class Columns(NamedTuple):
    """The regressors, and the dummies of the later terms."""

    x: Array
    dummies: Dummies

    def take(self, rows: Array) -> Columns:
        return Columns(self.x.take(rows, axis=1), self.dummies.take(rows))

    def along(self, direction: Direction) -> Array:
        return direction.slopes @ self.x + self.dummies.times(direction.levels)

    def absorb(
        self, weights: Array, blocks: Blocks, accuracy: float = ACCURACY
    ) -> tuple[Absorber, Variation]:
        absorber = Absorber(self.dummies, self.x[:0], blocks, weights)
        return absorber, absorber.variation(self.x, accuracy)

    def are_pinned_by(self, rows: Array, blocks: Blocks) -> bool:
        """Say whether every direction moves some of the flagged rows within their units."""
        absorber, variation = self.absorb(rows, blocks, _ROUGH)
        return bool(independent_columns(variation).all()) and not has_redundant_levels(absorber)

    def fit(self, target: Array, weights: Array, blocks: Blocks) -> tuple[Direction, Array]:
        """Return the weighted least squares direction, and its index with the units' effects."""
        absorber, variation = self.absorb(weights, blocks)
        direction = Direction(*absorber.regress(absorber.within(target), self.x, variation, 1e-12))
        index = self.along(direction)
        effects = blocks.sum(weights * (target - index)) / (blocks.sum(weights) + 1e-300)
        return direction, index + blocks.spread(effects)


def find_bounds(y: Array, blocks: Blocks, floor: float | None, ceiling: float | None) -> Bounds:
    low, high = (y == (np.nan if limit is None else limit) for limit in (floor, ceiling))
    sizes = blocks.sizes
    varies = (sizes > 1) & (blocks.sum(low) < sizes) & (blocks.sum(high) < sizes)
    return Bounds(low, high, blocks.spread(varies))


def _extremes(index: Array, bounds: Bounds, blocks: Blocks) -> tuple[Array, Array]:
    """Return each unit's highest index below the ceiling, and its lowest above the floor."""
    top = np.maximum.reduceat(np.where(bounds.ceiling, -np.inf, index), blocks.starts[:-1])
    return top, np.minimum.reduceat(np.where(bounds.floor, np.inf, index), blocks.starts[:-1])


def _descend(loss: Callable[[Array], float], index: Array, step: Array) -> float:
    """Return the longest of 1, 1/2, 1/4, ... that does not raise the loss."""
    size, before = 1.0, loss(index)
    while size > 1e-6 and not loss(index + size * step) <= before:
        size /= 2
    return size


def immovable(columns: Columns, bounds: Bounds, blocks: Blocks, far: float = _FAR) -> Array:
    """Flag rows that no separating direction can move, by Newton's method on exponential loss.

    Residuals that keep the outcomes' signs and are orthogonal to all columns prove it (Stiemke's
    lemma). Rows that run `far` off are set aside until the rest yield such a proof.
    """
    side = bounds.ceiling.astype(float) - bounds.floor
    active, index = bounds.informative.copy(), np.zeros(len(side))

    def loss(at: Array) -> float:
        with np.errstate(over="ignore"):
            return float(np.where(side == 0, at**2 / 2, np.exp(-side * at))[active].sum())

    for _ in range(100):
        active &= side * index < far
        for limit in (bounds.floor, bounds.ceiling):
            active &= blocks.spread(blocks.sum(active & ~limit) > 0)
        if not active.any():
            return active
        weights = np.exp(-side * index * active) * active
        step = columns.fit(np.where(side == 0, -index, side), weights, blocks)[1]
        if (side * step)[active].max() < 0.5:
            return active
        index += _descend(loss, index, step) * step
    return bounds.informative & (side == 0)


def _rectified(columns: Columns, fixed: Array, bounds: Bounds, blocks: Blocks) -> Direction | None:
    """Seek an index that is 0 in the `fixed` rows, and 1 or more towards the others' bounds.

    Newton's method minimizes the squared shortfall. If that is not zero, the residuals prove as in
    `immovable` that the rows which fall short cannot move, and they are fixed too.
    """
    side = bounds.ceiling.astype(float) - bounds.floor
    fixed = fixed | bounds.informative & (side == 0)
    direction = Direction(np.zeros(len(columns.x)), np.zeros(columns.dummies.width))
    index = np.zeros(len(side))

    def loss(at: Array) -> float:
        shortfall = np.maximum(1 - side * at, 0.0)
        return float(np.where(fixed, at**2, shortfall**2)[bounds.informative].sum())

    for _ in range(_MAX_STEPS):
        loose = bounds.informative & ~fixed
        if not loose.any():
            return None
        if np.abs(index[fixed]).max(initial=0) < TIE / 100 and (side * index)[loose].min() > 0.5:
            return direction
        short = loose & (side * index < 1 + TIE)
        target = np.where(fixed, 0.0, side) - index
        change, step = columns.fit(target, (fixed | short).astype(float), blocks)
        size = _descend(loss, index, step)
        direction = Direction(*(old + size * new for old, new in zip(direction, change)))
        index += size * step
        # Only at the minimum can a small residual be told from the error of a solve.
        pull = side * (target - step) * short
        if np.abs(step[fixed | short]).max(initial=0) < 1e-4 * pull.max():
            fixed = fixed | (pull > 1e-2 * pull.max())
    warn(
        "The search for separation did not settle. If a coefficient or a level is very large, "
        "it may have no finite estimate: remove or coarsen it.",
        SeparationWarning,
    )
    return None


def _on_units(
    columns: Columns, bounds: Bounds, blocks: Blocks, units: Array
) -> tuple[Columns, Bounds, Blocks]:
    part = blocks.take(units)
    rows = part.row_numbers
    return columns.take(rows), bounds.take(rows), part.renumbered()


def _separates(index: Array, bounds: Bounds, blocks: Blocks) -> bool:
    spread = np.abs(index - blocks.spread(blocks.mean(index))).max()
    top, bottom = _extremes(index, bounds, blocks)
    return bool(spread > 10 * TIE and (top - bottom).max() <= TIE / 2)


def separating_directions(columns: Columns, bounds: Bounds, blocks: Blocks) -> list[Direction]:
    """Return regressors that separate alone, or else one combination of the columns."""
    k = len(columns.x)
    if not k + columns.dummies.width:
        return []
    units = np.flatnonzero(bounds.informative[blocks.starts[:-1]])
    stride = int(bounds.informative.sum()) // max(_TRIAL_ROWS, 50 * (k + columns.dummies.width))
    whole = columns, bounds, blocks
    # What cannot separate a part of the units cannot separate them all.
    for chosen in (units[::stride], units) if stride > 1 else (units,):
        part, bounds, blocks = _on_units(*whole, chosen)
        part.x[:] -= part.x.mean(axis=1, keepdims=True)
        interior = ~bounds.floor & ~bounds.ceiling
        if interior.any() and part.are_pinned_by(interior, blocks):
            return []
        fixed = immovable(part, bounds, blocks)
        if chosen is units and fixed.all() or part.are_pinned_by(fixed, blocks):
            return []
    span, variation = np.ptp(part.x, axis=1), part.absorb(fixed, blocks)[1]
    alone = [
        Direction(sign / span[place] * (np.arange(k) == place), np.zeros(part.dummies.width))
        for place in np.flatnonzero(variation.absorbed)
        for sign in (1, -1)
        if _separates(sign / span[place] * part.x[place], bounds, blocks)
    ]
    if alone or (found := _rectified(part, fixed, bounds, blocks)) is None:
        return alone
    slopes = np.where(np.abs(found.slopes) * span > TIE / 20, found.slopes, 0.0)
    return [Direction(slopes, np.where(np.abs(found.levels) > TIE / 20, found.levels, 0.0))]


def unbounded_slopes(columns: Columns, bounds: Bounds, blocks: Blocks, prove: bool) -> Array:
    """Flag regressors that a separating direction moves; without `prove`, that one might move."""
    units = np.flatnonzero(bounds.informative[blocks.starts[:-1]])
    if not len(units):
        return np.ones(len(columns.x), dtype=bool)
    part, bounds, blocks = _on_units(columns, bounds, blocks, units)
    part.x[:] -= part.x.mean(axis=1, keepdims=True)

    def loose(fixed: Array) -> Array:
        return ~independent_columns(part.absorb(fixed, blocks)[1])

    interior = ~bounds.floor & ~bounds.ceiling
    if interior.any() and not (out := loose(interior)).any():
        return out
    fixed = immovable(part, bounds, blocks, _FAR if prove else _FAR_IN_A_TRIAL)
    if not (out := loose(fixed)).any() or not prove:
        return out
    found = _rectified(part, fixed, bounds, blocks)
    if found is None:
        return np.zeros_like(out)
    index = part.along(found)
    top, bottom = _extremes(index, bounds, blocks)
    return loose(blocks.spread(bottom - top < TIE) & (np.abs(index - blocks.spread(top)) < TIE))


def separated_rows(index: Array, bounds: Bounds, blocks: Blocks) -> tuple[Array, Array | float]:
    """Flag the rows that a separating index moves, and give its value in each unit's others."""
    top, bottom = _extremes(index, bounds, blocks)
    informative = bounds.informative[blocks.starts[:-1]]
    tied = informative & (bottom - top < TIE)
    if tied.any() and np.ptp(top[tied]) < TIE:  # as for a dummy, which goes with all its rows
        level: Array | float = float(top[tied][0])
        return np.abs(index - level) > TIE, level
    # A unit whose outcome never changes keeps the rows that are least sure to have it.
    level = np.where(informative & ~tied, np.nan, np.where(np.isfinite(top), top, bottom))
    varies = blocks.sum(np.abs(index - blocks.spread(blocks.mean(index)))) > TIE
    if (tied & varies).any() and np.ptp(top[tied & varies]) < TIE:
        # Where units agree on which rows go, the others follow, whatever their outcomes.
        common = top[tied & varies][0]
        level = np.where(varies & (blocks.sum(np.abs(index - common) < TIE) > 0), common, level)
    return ~(np.abs(index - blocks.spread(level)) <= TIE), level


def separated_levels(codes: Array, bounds: Bounds) -> Array:
    """Flag the levels of a factor under which the outcome never leaves one bound."""
    size = codes.max() + 1
    count, low, high = (
        np.bincount(codes[rows & bounds.informative], minlength=size)
        for rows in (bounds.informative, bounds.floor, bounds.ceiling)
    )
    return (count > 0) & ((low == count) | (high == count))
