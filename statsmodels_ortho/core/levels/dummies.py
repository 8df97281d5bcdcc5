"""The dummies of group terms, held as codes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..arrays import Array, flat
from ..compiled import kernels


@dataclass(frozen=True)
class Dummies:
    """`codes`, of shape (terms, rows), number the columns; `width` stands for a level without one.

    `shifts` has combinations of the dummies as columns, which only their base levels tell apart
    from other effects. Iterative solvers are slow to find those unaided.
    """

    codes: Array
    width: int = 0
    shifts: sparse.csr_array | None = None

    @classmethod
    def none(cls, n_rows: int) -> Dummies:
        return cls(np.zeros((0, n_rows), dtype=np.int64))

    def take(self, rows: Array | slice) -> Dummies:
        return replace(self, codes=np.ascontiguousarray(self.codes[:, rows]))

    def times(self, values: Array) -> Array:
        """Add up the values of each row's levels. The levels are the last axis of `values`."""
        padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
        out = np.zeros((*values.shape[:-1], self.codes.shape[1]))
        for line in self.codes:
            out += padded.take(line, axis=-1)
        return out

    def totals(self, values: Array) -> Array:
        """Add up one value per row within each level."""
        out = np.zeros(self.width + 1)
        for line in self.codes:
            out += np.bincount(line, values, self.width + 1)
        return out[:-1]

    def summed(self, weights: Array, starts: Array) -> sparse.csr_array:
        """Return weighted sums within runs of rows, for each line of `weights` in turn.

        The shape is (lines x runs, width).
        """
        data, indices, indptr = kernels.summed_dummies(
            flat(np.atleast_2d(weights)), np.ascontiguousarray(self.codes), self.width, starts
        )
        return sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, self.width))
