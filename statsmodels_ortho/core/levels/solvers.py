"""Ways to invert a matrix on levels that has been scaled and given a ridge."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from ..._threads import one_thread
from ..arrays import Array

# From some columns, and whether the transpose is meant, to the product.
Operator = Callable[[Array, bool], Array]

# Well-connected levels need far fewer steps. For the others, an incomplete factor is worth it.
_PATIENCE = 150
_MAX_STEPS = 5000
# Incomplete factors to try in turn: what they drop, and how far they may fill in.
_INCOMPLETE = ((1e-4, 8), (1e-14, 100))
_MAX_FACTORED_STEPS = 100
# A band may hold this many times the matrix's entries, and cost 20 times as many multiplications.
_BAND_FILL = 5


class Solver(Protocol):
    """One way to solve a `LevelMatrix`, which chooses by its size and pattern."""

    def solve(self, values: Array, transpose: bool, allowed: Array) -> Array:
        """Solve for each column of `values`, leaving a residual of about `allowed` at most."""


class Small:
    """Solves anew each time, which at this size costs little."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    def solve(self, values: Array, transpose: bool, allowed: Array) -> Array:
        return np.linalg.solve(self._matrix.T if transpose else self._matrix, values)


class DenseFactor:
    """The LU factor of a matrix that is small enough to be dense.

    SciPy has a pool of threads of its own. Once awake, it would fight NumPy's for the cores.
    """

    @one_thread()
    def __init__(self, matrix: Array) -> None:
        self._factor, self._pivots, singular = linalg.lapack.dgetrf(matrix)
        if singular:
            raise np.linalg.LinAlgError("the equations of the levels are singular")

    @one_thread()
    def solve(self, values: Array, transpose: bool, allowed: Array) -> Array:
        factors = self._factor, self._pivots.copy()  # callers share these, and SciPy edits pivots
        return linalg.lu_solve(factors, values, int(transpose), check_finite=False)


def _factored(method: Callable[..., sparse_linalg.SuperLU], matrix: sparse.csr_array) -> Operator:
    try:  # pivots stay on the diagonal, which keeps the fill as the order planned it
        factor = method(matrix.tocsc(), diag_pivot_thresh=0.0)
    except RuntimeError as error:
        raise np.linalg.LinAlgError("the equations of the levels are singular") from error
    return lambda values, transpose: factor.solve(values, "T" if transpose else "N")


class BandedFactor:
    """The exact factor of a matrix that falls into small blocks or long chains."""

    def __init__(self, matrix: sparse.csr_array, order: Array) -> None:
        self._order, self._back = order, np.argsort(order)
        in_order = partial(sparse_linalg.splu, permc_spec="NATURAL")
        self._inverse = _factored(in_order, matrix[order][:, order])

    @classmethod
    def if_narrow(cls, matrix: sparse.csr_array) -> BandedFactor | None:
        order = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(matrix), symmetric_mode=True)
        place = np.argsort(order)
        widths = place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1])
        narrow = max(widths.sum(), widths.astype(float) @ widths / 20) <= _BAND_FILL * matrix.nnz
        return cls(matrix, order) if narrow else None

    def solve(self, values: Array, transpose: bool, allowed: Array) -> Array:
        return self._inverse(values[self._order], transpose)[self._back]


class Krylov:
    """Conjugate gradients, or their stabilized kin if the matrix is not symmetric.

    `rough_inverse` is the preconditioner until it proves too weak. If the `matrix` is at hand,
    ever fuller incomplete factors then take over.
    """

    def __init__(
        self,
        times: Operator,
        rough_inverse: Operator,
        matrix: sparse.csr_array | None,
        symmetric: bool,
    ) -> None:
        self._times, self._inverse = times, rough_inverse
        self._matrix = matrix
        self._symmetric = symmetric
        self._n_factored = 0

    def _strengthen(self) -> None:
        if self._matrix is None or self._n_factored == len(_INCOMPLETE):
            raise np.linalg.LinAlgError("the equations of the levels could not be solved")
        drop, fill = _INCOMPLETE[self._n_factored]
        method = partial(sparse_linalg.spilu, drop_tol=drop, fill_factor=fill)
        self._inverse, self._n_factored = _factored(method, self._matrix), self._n_factored + 1

    @one_thread()  # on a busy machine, each short product would wait for the other threads
    @np.errstate(all="ignore")  # a breakdown shows in the result
    def _iterate(self, values: Array, transpose: bool, tolerance: float) -> Array | None:
        """Solve for all columns as one system, so that a step reads the matrix once."""

        def stacked(function: Operator) -> sparse_linalg.LinearOperator:
            return sparse_linalg.LinearOperator(
                (values.size, values.size),
                lambda line: function(line.reshape(values.shape), transpose).ravel(),
                dtype=float,
            )

        inverse, strong = stacked(self._inverse), self._n_factored > 0
        method = sparse_linalg.cg if self._symmetric and not strong else sparse_linalg.bicgstab
        steps = _MAX_STEPS if self._matrix is None else _MAX_FACTORED_STEPS if strong else _PATIENCE
        found, unfinished = method(
            stacked(self._times), values.ravel(), rtol=0.0, atol=tolerance, maxiter=steps, M=inverse
        )
        return found.reshape(values.shape) if unfinished <= 0 and np.isfinite(found).all() else None

    def solve(self, values: Array, transpose: bool, allowed: Array) -> Array:
        out, unsolved = np.zeros(values.shape), np.linalg.norm(values, axis=0) > allowed
        if not unsolved.any():
            return out
        scaled = values[:, unsolved] / allowed[unsolved]
        size = np.linalg.norm(scaled)
        while (found := self._iterate(scaled / size, transpose, 1 / size)) is None:
            self._strengthen()
        out[:, unsolved] = found * (size * allowed[unsolved])
        return out
