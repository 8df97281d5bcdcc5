"""Regressors that predict outcomes perfectly once every unit has its own effect.

A direction b separates if, in each unit that carries information, x'b on the rows below the
ceiling never exceeds x'b on the rows above the floor. The likelihood then rises forever
along b.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..core.arrays import Array, Blocks


class Bounds(NamedTuple):
    """Which rows sit at the floor or the ceiling of the support, and which units vary."""

    floor: Array
    ceiling: Array
    informative: Array  # by row

    def constant_on(self, rows: Array) -> bool:
        rows = rows & self.informative
        return bool(rows.any() and (self.floor[rows].all() or self.ceiling[rows].all()))


def find_bounds(y: Array, blocks: Blocks, floor: float | None, ceiling: float | None) -> Bounds:
    low, high = (y == (np.nan if limit is None else limit) for limit in (floor, ceiling))
    sizes = blocks.sizes
    varies = (sizes > 1) & (blocks.sum(low) < sizes) & (blocks.sum(high) < sizes)
    return Bounds(low, high, blocks.spread(varies))


def _extreme_rows(values: Array, allowed: Array, blocks: Blocks) -> tuple[Array, Array]:
    """Return the largest allowed value in each block, and a row that attains it."""
    masked = np.where(allowed, values, -np.inf)
    best = np.maximum.reduceat(masked, blocks.starts[:-1])
    attained = np.where(masked == blocks.spread(best), np.arange(len(values)), 0)
    return best, np.maximum.reduceat(attained, blocks.starts[:-1])


def _violations(index: Array, bounds: Bounds, blocks: Blocks) -> tuple[Array, Array]:
    """Return pairs of rows in the wrong order, the worst first."""
    top, top_row = _extreme_rows(index, ~bounds.ceiling & bounds.informative, blocks)
    bottom, bottom_row = _extreme_rows(-index, ~bounds.floor & bounds.informative, blocks)
    wrong = np.flatnonzero(top + bottom > 1e-9)
    wrong = wrong[np.argsort(-(top + bottom)[wrong])]
    return top_row[wrong], bottom_row[wrong]


def separating_direction(x: Array, bounds: Bounds, blocks: Blocks) -> Array | None:
    """Search by linear programming, adding constraints only as they turn out to bind."""
    if not len(x) or not (bounds.floor | bounds.ceiling)[bounds.informative].any():
        return None
    below, above = ~bounds.ceiling & bounds.informative, ~bounds.floor & bounds.informative
    share = [rows / blocks.spread(np.maximum(blocks.sum(rows), 1)) for rows in (above, below)]
    span = np.ptp(x, axis=1)
    span[span == 0] = 1.0
    gain = x @ (share[0] - share[1]) / span
    batch = 100 + 20 * len(x)
    # Neighbouring rows of a unit give enough constraints to settle most data at once.
    first = np.flatnonzero(below[:-1] & above[1:] | above[:-1] & below[1:])
    first = first[:: max(1, len(first) // batch)]
    first = first[blocks.starts[np.searchsorted(blocks.starts, first, "right")] > first + 1]
    rising = below[first] & above[first + 1]
    lower, upper = first + ~rising, first + rising
    constraints = np.zeros((1, len(x)))
    for _ in range(100):
        constraints = np.vstack([constraints, (x[:, lower] - x[:, upper]).T / span])
        best = optimize.linprog(-gain, constraints, np.zeros(len(constraints)), bounds=(-1, 1))
        if best.x is None or -best.fun < 1e-7:
            return None
        direction = np.where(np.abs(best.x) > 1e-7, best.x, 0.0) / span
        lower, upper = (rows[:batch] for rows in _violations(direction @ x, bounds, blocks))
        if not len(lower):
            return _simplest(direction, x, span, bounds, blocks)
    return None


def _simplest(direction: Array, x: Array, span: Array, bounds: Bounds, blocks: Blocks) -> Array:
    """Prefer one column that separates alone to a combination that includes it."""
    for place in np.flatnonzero(direction):
        alone = np.zeros(len(x))
        alone[place] = np.sign(direction[place]) / span[place]
        index = alone[place] * x[place]
        spread = np.abs(index - blocks.spread(blocks.mean(index)))[bounds.informative].max()
        if spread > 1e-7 and not len(_violations(index, bounds, blocks)[0]):
            return alone
    return direction


def predicted_rows(index: Array, bounds: Bounds) -> Array | None:
    """If `index` is a dummy with one outcome under one of its values, return those rows."""
    low, high = (np.isclose(index, end, rtol=0, atol=1e-7) for end in (index.min(), index.max()))
    if not (low | high).all():
        return None
    candidates = [rows for rows in (low, high) if bounds.constant_on(rows)]
    return min(candidates, key=np.sum) if candidates else None


def separated_levels(codes: Array, bounds: Bounds) -> Array:
    """Flag the levels of a factor under which the outcome never leaves one bound."""
    size = codes.max() + 1
    count, low, high = (
        np.bincount(codes[rows & bounds.informative], minlength=size)
        for rows in (bounds.informative, bounds.floor, bounds.ceiling)
    )
    return (count > 0) & ((low == count) | (high == count))
