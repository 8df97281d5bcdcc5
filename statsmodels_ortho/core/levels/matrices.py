"""Matrices that are dense, unless the levels of group terms make them sparse."""

from __future__ import annotations

from math import prod
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..arrays import Array

Matrix: TypeAlias = Array | sparse.csr_array


def side_by_side(parts: list[Matrix]) -> Matrix:
    """Join matrices with the same rows; sparsely, unless most entries are stored anyway."""
    stored = sum(part.size for part in parts)  # a sparse array's size counts just those
    if 3 * stored >= 2 * sum(prod(part.shape) for part in parts):
        return np.hstack([one if isinstance(one, np.ndarray) else one.toarray() for one in parts])
    return sparse.csr_array(sparse.hstack([sparse.csr_array(part) for part in parts]))


def block_diagonal(corner: Array, *diagonals: Array) -> Matrix:
    """Continue a square matrix along its diagonal; sparsely, if the first part is not empty."""
    diagonal = np.concatenate(diagonals)
    if len(diagonals[0]):
        return sparse.csr_array(
            sparse.block_diag([sparse.csr_array(corner), sparse.diags_array(diagonal)])
        )
    out = np.diag(np.r_[np.zeros(len(corner)), diagonal])
    out[: len(corner), : len(corner)] = corner
    return out
