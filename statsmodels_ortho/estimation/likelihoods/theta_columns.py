"""From weights on single rows to matrices with a column for each entry of theta.

A parameter's score is a weighted sum of the rows' scores. If s[m, row] is the score of index m,

    coefficient p:  the sum of s[m, row] * d index[m, row] / d coefficient p,
    level l:        the sum of s[m, row] * the row's dummy for l in index m.

The same holds for u*_q and for its derivatives, with other *weights* in the place of s. A row's
weights are those on each index, then on each shape, and last, with a lagged outcome, those on the
regressors' steps in each feature of the past. Trailing zeros may be left out.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...core.arrays import Array, Blocks
from ...core.index import Indices
from ...core.levels.bordered import Bordered, LevelBlock
from ...core.levels.matrices import Matrix, side_by_side
from ...core.levels.matrix import LevelMatrix
from ...data.rows import Rows

_FEW_LEVELS = 24  # up to which dense products are faster


def _on_coefficients(indices: Indices, x: Array, blocks: Blocks, weights: Array) -> Array:
    """Return (coefficients, sets, blocks), from the weights (sets, leading indices, rows)."""
    out = np.zeros((len(indices.names), len(weights), len(blocks)))
    for places, own in zip(indices.places.swapaxes(0, 1), weights.swapaxes(0, 1)):
        entering = np.flatnonzero(places.any(axis=1))
        out[entering] += blocks.weighted_sums(places[entering] @ x, own)
    return out


def theta_totals(rows: Rows, n_named: int, blocks: Blocks, weights: Array) -> Array:
    """Return the sum of `ThetaColumns` over all blocks, for one set of weights (weights, rows)."""
    k, n_indices = rows.n_coefficients, len(rows.indices.labels)
    on_indices, on_shapes, on_features = np.split(weights, [n_indices, n_indices + n_named - k])
    x, out = rows.regressors(blocks.rows), np.zeros(n_named + rows.n_levels)
    in_matrix = np.zeros((len(x), n_indices))
    for place, line in enumerate(on_indices):
        in_matrix[:, place] = x @ line
    out[:k] = rows.indices.on_coefficients(in_matrix)
    if rows.lagged is not None and len(on_features):
        out[:k] += rows.lagged.moving.totals(blocks.rows, on_features)
    out[k : k + len(on_shapes)] = on_shapes.sum(axis=1)
    for dummies, line in zip(rows.level_dummies, on_indices):
        out[n_named:] += dummies.take(blocks.rows).totals(line)
    return out


class ThetaColumns(NamedTuple):
    """The named parameters' columns, transposed, and the levels' columns if there are any."""

    named: Array
    levels: sparse.csr_array | None

    @classmethod
    def of(cls, rows: Rows, n_named: int, blocks: Blocks, weights: Array) -> ThetaColumns:
        """Sum within blocks, for each set of weights in turn: these are (sets, weights, rows)."""
        k, n_indices = rows.n_coefficients, len(rows.indices.labels)
        x, on_indices = rows.regressors(blocks.rows), weights[:, :n_indices]
        on_shapes, on_features = np.split(weights[:, n_indices:], [n_named - k], axis=1)
        named = np.empty((n_named, len(weights), len(blocks)))
        named[k:] = 0.0
        if rows.indices.several:
            named[:k] = _on_coefficients(rows.indices, x, blocks, on_indices)
        elif (blocks.sizes == 1).all():
            np.multiply(x[:, None], on_indices[:, 0], out=named[:k])
        else:
            named[:k] = blocks.weighted_sums(x, on_indices[:, 0])
        if on_shapes.size:
            named[k:] = blocks.sum(on_shapes).swapaxes(0, 1)
        if rows.lagged is not None and on_features.size:
            named[:k] += rows.lagged.moving.sums(blocks, on_features)
        levels = None
        for dummies, own in zip(
            rows.level_dummies if rows.n_levels else (), on_indices.swapaxes(0, 1)
        ):
            part = dummies.take(blocks.rows).summed(own, blocks.starts)
            levels = part if levels is None else levels + part
        return cls(named.reshape(n_named, len(weights) * len(blocks)), levels)

    @classmethod
    def join(cls, parts: Sequence[ThetaColumns]) -> ThetaColumns:
        levels = None if parts[0].levels is None else _stack([part.levels for part in parts])
        return cls(np.hstack([part.named for part in parts]), levels)

    def matrix(self) -> Matrix:
        return self.named.T if self.levels is None else side_by_side([self.named.T, self.levels])

    def combined(self, weights: Array) -> Array:
        """Return ``weights @ matrix``."""
        out = weights @ self.named.T
        return out if self.levels is None else np.hstack([out, weights @ self.levels])


def _stack(parts: Sequence[sparse.csr_array]) -> sparse.csr_array:
    return parts[0] if len(parts) == 1 else sparse.csr_array(sparse.vstack(parts, format="csr"))


class CrossProducts:
    """A running sum of ``left.T @ right``. Many levels' own block is kept as its factors."""

    def __init__(self, n_named: int, rows: Rows) -> None:
        dummies = rows.level_dummies[0]
        self._shifts = dummies.shifts
        self._columns = np.zeros((n_named + dummies.width, n_named))
        self._top = np.zeros((n_named, dummies.width))
        self._among = np.zeros((dummies.width,) * 2) if 0 < dummies.width <= _FEW_LEVELS else None
        # Lines of single rows are short and those of blocks can be long, so they are kept apart.
        self._factors: dict[bool, list[tuple[sparse.csr_array, sparse.csr_array]]] = {}

    def copy(self) -> CrossProducts:
        """Return a sum that goes on alone. The factors are shared, since nothing changes them."""
        out = copy.copy(self)
        out._columns, out._top = self._columns.copy(), self._top.copy()
        out._among = copy.copy(self._among)
        out._factors = {by_row: [*pairs] for by_row, pairs in self._factors.items()}
        return out

    def add(self, left: ThetaColumns, right: ThetaColumns, by_row: bool = False) -> None:
        if self._among is not None and left.levels is not None and right.levels is not None:
            on_left, on_right = left.levels.toarray().T, right.levels.toarray()
            self._columns += np.vstack([left.named @ right.named.T, on_left @ right.named.T])
            self._top += left.named @ on_right
            self._among += on_left @ on_right
            return
        self._columns += left.combined(right.named).T
        if left.levels is not None and right.levels is not None:
            self._top += left.named @ right.levels
            self._factors.setdefault(by_row, []).append((left.levels, right.levels))

    def total(self, axes: Array, level_scale: float, divisor: float = 1.0) -> Bordered:
        """Return the sum in the coordinates in which theta has these named `axes`."""
        m, columns = len(axes), self._columns @ axes / divisor
        columns = np.vstack([axes.T @ columns[:m], level_scale * columns[m:]])
        if self._among is not None:
            pair = sparse.csr_array(np.eye(len(self._among))), sparse.csr_array(self._among)
            self._factors[True] = [pair]
        if not self._factors:
            return Bordered(columns)
        factors = []
        while self._factors:
            left, right = zip(*self._factors.popitem()[1])
            factors.append((_stack(left) * (level_scale**2 / divisor), _stack(right)))
        top, none = axes.T @ self._top * (level_scale / divisor), np.zeros((len(columns) - m, 0))
        block = LevelBlock(
            slice(m, len(columns)), top, LevelMatrix(factors, self._shifts), none, none.T
        )
        return Bordered(columns, block)
