"""Columns that depend on the past, as a few features of the past times steps that differ by row.

``log1p(lag(y)) * x`` has one feature, and two columns with the steps 1 and x. The formula is only
ever evaluated, so any transformation, factor or interaction takes this form by itself.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...core.arrays import Array, Blocks
from .spaces import Features, Space

# From some rows, and a past for each, to the columns: (columns, rows).
Build = Callable[[Array, Array], Array]

_MAX_FEATURES, _ROWS_PER_COLUMN = 256, 3


class Moving(NamedTuple):
    """Entry e adds ``steps[e]`` times the feature ``of[e]`` to the column ``columns[e]``."""

    features: Features
    observed: Array  # the features at the rows' own pasts
    of: Array
    columns: Array
    steps: Array  # (entries, rows)
    width: int  # the number of columns, moving or not

    @property
    def flags(self) -> Array:
        """Flag the columns that move."""
        return np.isin(np.arange(self.width), self.columns)

    def only(self, kept: Array, sign: float = 1.0) -> Moving:
        """Keep the entries of the columns that `kept` flags."""
        at = kept[self.columns]
        return self._replace(of=self.of[at], columns=self.columns[at], steps=sign * self.steps[at])

    def change(self, rows: Array | slice, gaps: Array) -> Array:
        """Return the change in the columns when the rows' features move by `gaps`."""
        out = np.zeros((self.width, gaps.shape[1]))
        for feature, column, step in zip(self.of, self.columns, self.steps):
            out[column] += step[rows] * gaps[feature]
        return out

    def change_to(self, rows: Array | slice, past: Array) -> Array:
        return self.change(rows, self.features(past) - self.observed[:, rows])

    def slopes(self, rows: Array | slice, weights: Array) -> Array:
        """Return the slopes of ``weights @ columns`` in the features: (..., features, rows)."""
        out = np.zeros((*weights.shape[:-1], len(self.observed), len(self.observed[0, rows])))
        for feature, column, step in zip(self.of, self.columns, self.steps):
            out[..., feature, :] += weights[..., column, None] * step[rows]
        return out

    def sums(self, blocks: Blocks, gaps: Array) -> Array:
        """Add up `change` within blocks, for gaps of shape (..., features, rows)."""
        out = np.zeros((self.width, *gaps.shape[:-2], len(blocks)))
        for feature, column, step in zip(self.of, self.columns, self.steps):
            out[column] += blocks.sum(gaps[..., feature, :] * step[blocks.rows])
        return out

    def totals(self, rows: Array | slice, gaps: Array) -> Array:
        """Add up `change` over all the rows."""
        each = [step[rows] @ gaps[feature] for feature, step in zip(self.of, self.steps)]
        return np.bincount(self.columns, each, self.width)


def _independent(table: Array, tolerance: float) -> Array:
    """Return the places of as few lines as span them all."""
    if not table.size:
        return np.zeros(0, dtype=int)
    upper, order = linalg.qr(table.T, mode="r", pivoting=True)
    sizes = np.abs(upper.diagonal())
    return np.sort(order[: (sizes > tolerance * sizes[0]).sum()])


def _from_rows(build: Build, space: Space, past: Array, rows: Array, tolerance: float) -> Moving:
    """Take the features from the columns' curves in some `rows`, and then all rows' steps."""
    probes, n = space.probes, past.shape[1]
    curves = build(np.repeat(rows, probes.shape[1]), np.tile(probes, len(rows)))
    width, curves = len(curves), curves.reshape(-1, probes.shape[1])
    changes = curves - curves[:, :1]
    sizes = np.abs(changes).max(axis=1, keepdims=True)
    moves = sizes[:, 0] > tolerance * np.abs(curves).max(axis=1)
    table = changes[moves] / sizes[moves]
    table = table[_independent(table, tolerance)[:_MAX_FEATURES]]
    pivots = _independent(table.T, 0.0)[: len(table)]

    def at(probe: int) -> Array:
        return build(np.arange(n), np.repeat(probes[:, probe : probe + 1], n, axis=1))

    found: dict[int, Array] = {}  # each moving column's change at the pivots
    base = at(0) if len(pivots) else None
    for place, probe in enumerate(pivots):
        change = at(probe) - base
        for column in np.flatnonzero(change.any(axis=1)).tolist():
            found.setdefault(column, np.zeros((len(pivots), n)))[place] = change[column]
    inverse, steps = np.linalg.inv(table[:, pivots].T), {}
    for column in sorted(found):
        by_feature = inverse @ found.pop(column)
        sizes = np.abs(by_feature).max(axis=1)
        for feature in np.flatnonzero(sizes > 1e-12 * sizes.max()):
            steps[feature, column] = by_feature[feature].copy()
    features, (of, columns) = space.function(table), np.array([*steps], int).reshape(-1, 2).T
    lines = np.reshape([*steps.values()], (-1, n))
    return Moving(features, features(past), of, columns, lines, width)


def separated(
    build: Build, space: Space, past: Array, observed: Array, tolerance: float
) -> Moving | None:
    """Return how the columns move from their `observed` values; None if `space` cannot hold that.

    Every row is checked at a past that is drawn for it, and rows that fail teach further features.
    """
    n, probes = past.shape[1], space.probes
    other = probes[:, np.random.default_rng(0).integers(probes.shape[1], size=n)]
    change = build(np.arange(n), other) - observed
    sizes = np.abs(change) + np.abs(observed).mean(axis=1, keepdims=True)
    rows = np.unique(np.linspace(0, n - 1, _ROWS_PER_COLUMN).astype(int))
    misses, rank = np.abs(change) > tolerance * sizes, -1
    while True:
        for line in misses[misses.any(axis=1)]:
            failed = np.flatnonzero(line)
            chosen = np.linspace(0, len(failed) - 1, _ROWS_PER_COLUMN).astype(int)
            rows = np.union1d(rows, failed[chosen])
        out = _from_rows(build, space, past, rows, tolerance / 100)
        misses = ~(np.abs(change - out.change_to(slice(None), other)) <= tolerance * sizes)
        if not misses.any():
            return out
        if len(out.observed) <= rank:
            return None
        rank = len(out.observed)
