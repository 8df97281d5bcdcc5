"""The matrix of least squares on many levels once the units are removed, which is never formed.

With D the dummies, W the weights and U the units' dummies, it is

    M = D' W D - D' W U inverse(U' W U) U' W D.

If each unit meets many levels, as a pair of countries meets every year of both, M has far more
entries than the data have rows. A pass over the rows then multiplies by it faster.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from ..arrays import Array, Blocks
from ..compiled import within_kernels
from ..compiled.compiling import LARGE
from ..compiled.packed import by_packs, table_of_zeros
from .dummies import Dummies
from .matrix import MAX_DENSE, LevelMatrix

MIN_ROWS = LARGE
_N_SAMPLED, _FILL = 3, 4


class WithinMatrix(LevelMatrix):
    """M for dummies without loadings, and units whose rows `blocks` cover in order."""

    def __init__(
        self, dummies: Dummies, blocks: Blocks, weights: Array, sizes: Array,
        like: WithinMatrix | None = None,
    ) -> None:  # fmt: skip
        """`like` is the same matrix at nearly the same weights, which lends its preconditioner."""
        weights, self._longest = np.asarray(weights, dtype=float), int(blocks.sizes.max())
        codes = np.ascontiguousarray(dummies.codes.T, np.uint32) if like is None else like._rows[0]
        self._rows: tuple[Array, ...] = codes, weights, blocks.sum(weights) + 1e-300, blocks.starts
        diagonal = sizes - within_kernels.between_diagonal(*self._rows, dummies.width)
        self._describe(diagonal, dummies.shifts, sizes, symmetric=True)
        if like is not None and np.array_equal(like._scale > 0, self._scale > 0):
            self._coarse = like._coarse

    @staticmethod
    def suits(dummies: Dummies, blocks: Blocks) -> bool:
        """Say whether such a matrix is the faster way for these rows, whatever their weights."""
        n_terms, n_rows = dummies.codes.shape
        if dummies.loadings is not None or n_terms < 2 or n_rows < MIN_ROWS:
            return False
        if dummies.width <= MAX_DENSE:
            return False
        # A matrix that does not fill in is formed, since weakly connected levels need its factor.
        # Each term counts by its entries per row, so that a few years do not pass for many levels.
        codes, fill = dummies.codes, np.zeros((n_terms, _N_SAMPLED))
        sampled = np.linspace(0, n_rows - 1, _N_SAMPLED + 2, dtype=int)[1:-1]
        for term, draw in np.ndindex(fill.shape):
            rows = np.flatnonzero(codes[term] == codes[term, sampled[draw]])
            units = np.unique(np.searchsorted(blocks.starts, rows, side="right") - 1)
            met = np.bincount(codes[:, blocks.take(units).row_numbers].ravel())
            fill[term, draw] = np.count_nonzero(met) / len(rows)
        return bool(np.median(fill, axis=1).mean() > _FILL)

    def _explicit(self) -> None:
        return None

    def toarray(self) -> Array:
        return self.times(np.eye(self.size))

    def times(self, values: Array, transpose: bool = False) -> Array:
        add = partial(within_kernels.add_product, *self._rows, table_of_zeros(self._longest))
        return by_packs(add, values.reshape(self.size, -1), self.size + 1).reshape(values.shape)

    def _along(self, shifts: sparse.csr_array) -> Array:
        ends = np.append(shifts.indptr, shifts.nnz).astype(np.int64)
        entries = shifts.indices.astype(np.uint32), shifts.data, shifts.shape[1]
        return within_kernels.along(*self._rows, ends, *entries)
