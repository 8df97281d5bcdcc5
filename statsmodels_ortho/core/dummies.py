"""The dummies of group terms, held as codes of shape (terms, rows).

A code is a column's number. The number of columns itself stands for a level without one.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from . import kernels
from .arrays import Array, flat


def level_values(values: Array, codes: Array) -> Array:
    """Add up the values of each row's levels. The levels are the last axis of `values`."""
    padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
    out = np.zeros((*values.shape[:-1], codes.shape[1]))
    for line in codes:
        out += padded.take(line, axis=-1)
    return out


def level_totals(values: Array, codes: Array, width: int) -> Array:
    """Add up one value per row within each level."""
    out = np.zeros(width + 1)
    for line in codes:
        out += np.bincount(line, values, width + 1)
    return out[:-1]


def summed_dummies(weights: Array, codes: Array, width: int, starts: Array) -> sparse.csr_array:
    """Return the dummies' weighted sums within runs of rows, for each line of `weights` in turn.

    The shape is (lines x runs, `width`).
    """
    data, indices, indptr = kernels.summed_dummies(
        flat(np.atleast_2d(weights)), np.ascontiguousarray(codes), width, starts
    )
    return sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, width))
