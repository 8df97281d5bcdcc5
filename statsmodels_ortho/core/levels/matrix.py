"""A square matrix on the levels of group terms, solved in the way that suits its pattern.

Years give a small dense matrix, state-years a block-diagonal one, and firms a large graph that
no factorization keeps sparse. The matrix may be singular, as it is when levels repeat others.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._threads import one_thread
from ..arrays import Array
from .solvers import BandedFactor, DenseFactor, Krylov, Operator, Small, Solver

Factors = tuple[sparse.csr_array, sparse.csr_array]

ALWAYS_DENSE, MAX_DENSE = 150, 1500
# With so many right-hand sides, a matrix of this many times that size is still factored densely.
_MANY, _DENSE_FOR_MANY = 200, 3
# Factors are multiplied out unless the product would have this many times their entries.
_MAX_FILL = 2
# The ridge exceeds the rounding error of sums over millions of rows. Refinement removes its bias,
# in one step as a rule, and in many along a chain of tens of thousands of levels.
_RIDGE = 1e-10
ACCURACY = 1e-10
_REFINEMENTS = 500
_NOT_FINITE = "the equations of the levels are not finite"
_DERIVED = "_solver", "_coarse"
# Each round keeps a null direction, and shrinks one of eigenvalue e by 1 + e / _RIDGE.
_NULL_ROUNDS = 12


class Coarse(NamedTuple):
    """The shifts S at unit length, their transpose, and the inverse of S' M S with its ridge."""

    shifts: sparse.csr_array
    gather: sparse.csr_array
    inverse: Array


def _product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    lines, size = left.shape
    if size <= MAX_DENSE and min(left.nnz, right.nnz) > 0.2 * lines * size:
        return sparse.csr_array(left.toarray().T @ right.toarray())
    return left.T.tocsr() @ right


def _fills_in(left: sparse.csr_array, right: sparse.csr_array) -> bool:
    """Judge the size of the product from a sample of its rows."""
    size, allowed = left.shape[1], _MAX_FILL * (left.nnz + right.nnz)
    if size <= MAX_DENSE or np.diff(left.indptr).astype(float) @ np.diff(right.indptr) <= allowed:
        return False
    sample = np.random.default_rng(0).integers(size, size=64)
    return (left[:, sample].T.tocsr() @ right).nnz * size / len(sample) > allowed


class LevelMatrix:
    """The sum of ``left.T @ right`` over `factors`, whose columns are the levels.

    Parameters
    ----------
    factors : list of pairs of sparse arrays
    shifts : sparse array, optional
        Columns along which the matrix is nearly singular, as in `Dummies`.
    sizes : ndarray, optional
        The scale of each level's entries, by default the diagonal. Levels of size 0 are left
        out, and their solution is 0.
    symmetric : bool
        Whether the matrix is symmetric and positive semi-definite.
    """

    def __init__(
        self,
        factors: Sequence[Factors],
        shifts: sparse.csr_array | None = None,
        sizes: Array | None = None,
        symmetric: bool = False,
    ) -> None:
        size = factors[0][0].shape[1]
        self._formed, self._factors = sparse.csr_array((size, size)), []
        for left, right in factors:
            if _fills_in(left, right):
                self._factors.append((left, right))
            else:
                self._formed = self._formed + _product(left, right)
        diagonal = self._formed.diagonal()
        for left, right in self._factors:
            diagonal = diagonal + left.multiply(right).sum(axis=0)
        self._describe(diagonal, shifts, sizes, symmetric)

    def _describe(
        self, diagonal: Array, shifts: sparse.csr_array | None, sizes: Array | None, symmetric: bool
    ) -> None:
        self.size, self.diagonal = len(diagonal), diagonal
        self._shifts, self._symmetric = shifts, symmetric
        sizes = np.abs(self.diagonal) if sizes is None else sizes
        self._scale = np.where(sizes > 0, sizes, np.inf) ** -0.5

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in _DERIVED}

    def without(self, levels: Array) -> LevelMatrix:
        """Return the matrix with the flagged levels left out."""
        out = object.__new__(type(self))
        vars(out).update(self.__getstate__(), _scale=self._scale * ~levels)
        return out

    def toarray(self) -> Array:
        return sum((_product(*pair) for pair in self._factors), self._formed).toarray()

    def times(self, values: Array, transpose: bool = False) -> Array:
        out = (self._formed.T if transpose else self._formed) @ values
        for left, right in self._factors:
            out += right.T @ (left @ values) if transpose else left.T @ (right @ values)
        return out

    def _explicit(self) -> sparse.csr_array | None:
        """Return a copy of the whole matrix, if it has been formed."""
        if not np.isfinite(self._formed.data).all():
            raise np.linalg.LinAlgError(_NOT_FINITE)
        return None if self._factors else self._formed.copy()

    def _along(self, shifts: sparse.csr_array) -> Array:
        """Return ``shifts.T @ matrix @ shifts``."""
        out = shifts.T @ self._formed @ shifts
        for left, right in self._factors:
            out = out + (left @ shifts).T @ (right @ shifts)
        return out.toarray()

    def _scaled_times(self, values: Array, transpose: bool = False) -> Array:
        scale = self._scale[:, None]
        return scale * self.times(scale * values, transpose)

    @cached_property
    @one_thread()
    def _coarse(self) -> Coarse | None:
        if self._shifts is None:
            return None
        shifts, in_use = self._shifts.copy(), self._scale > 0
        levels = np.repeat(np.arange(self.size), np.diff(shifts.indptr))
        shifts.data *= in_use[levels]
        squares = (shifts.data / np.where(in_use, self._scale, 1.0)[levels]) ** 2
        lengths = np.sqrt(np.bincount(shifts.indices, squares, shifts.shape[1]))
        lengths[lengths == 0] = 1.0
        unit = self._along(shifts) / np.outer(lengths, lengths)
        unit += np.diag(np.where(unit.diagonal() < -_RIDGE, -_RIDGE, _RIDGE))
        shifts.data /= lengths[shifts.indices]
        return Coarse(shifts, shifts.T.tocsr(), np.linalg.inv(unit))

    @property
    def _lengths(self) -> Array:
        """The column of factors that undo the scaling, with 0 for levels that are left out."""
        return 1 / np.where(self._scale > 0, self._scale, np.inf)[:, None]

    def _rough_inverse(self, ridge: Array) -> Operator:
        """Invert the diagonal, and add the exact inverse within the span of the shifts."""
        diagonal = self.diagonal * self._scale**2 + ridge
        diagonal = (np.abs(diagonal) if self._symmetric else diagonal)[:, None]
        if self._coarse is None:
            return lambda values, _: values / diagonal
        (shifts, gather, inverse), lengths = self._coarse, self._lengths

        def apply(values: Array, transpose: bool) -> Array:
            along_shifts = (inverse.T if transpose else inverse) @ (gather @ (lengths * values))
            return values / diagonal + lengths * (shifts @ along_shifts)

        return apply

    @property
    def _ridge(self) -> Array:
        signs = 1.0 if self._symmetric else np.where(self.diagonal < 0, -1.0, 1.0)
        return np.where(self._scale == 0, 1.0, _RIDGE * signs)

    def _solver_for(self, count: int) -> Solver:
        """A dense factor pays at a larger size if there are many right-hand sides."""
        if count >= _MANY and self.size <= _DENSE_FOR_MANY * MAX_DENSE and self.is_iterative:
            scaled = self.toarray() * self._scale * self._scale[:, None]
            return DenseFactor(scaled + np.diag(self._ridge))
        return self._solver

    @cached_property
    def _solver(self) -> Solver:
        if not np.isfinite(self.diagonal).all():
            raise np.linalg.LinAlgError(_NOT_FINITE)
        ridge = self._ridge
        if (matrix := self._explicit()) is not None:
            matrix.data *= np.repeat(self._scale, np.diff(matrix.indptr))
            matrix.data *= self._scale[matrix.indices]
            matrix = matrix + sparse.diags_array(ridge, format="csr")
            if self.size <= ALWAYS_DENSE:
                return Small(matrix.toarray())
            if banded := BandedFactor.if_narrow(matrix):
                return banded
            if self.size <= MAX_DENSE:
                return DenseFactor(matrix.toarray())
        # A copy without the solver, so that no cycle of references keeps the arrays alive.
        times = self.without(np.zeros(self.size, dtype=bool))._scaled_times
        return Krylov(
            lambda values, transpose: times(values, transpose) + ridge[:, None] * values,
            self._rough_inverse(ridge), matrix, self._symmetric,
        )  # fmt: skip

    @property
    def is_iterative(self) -> bool:
        return isinstance(self._solver, Krylov)

    def _solve_scaled(
        self, values: Array, transpose: bool = False, accuracy: float = ACCURACY, noise: float = 0.0
    ) -> Array:
        """A residual as small as `noise` is rounding, and is left."""
        out, rest = np.zeros(values.shape), values.copy()
        lengths = np.linalg.norm(values, axis=0)
        allowed, live = np.maximum(accuracy * lengths, noise), np.flatnonzero(lengths)
        if not len(live):
            return out
        solver = self._solver_for(len(live))
        for _ in range(_REFINEMENTS):
            out[:, live] += solver.solve(rest[:, live], transpose, allowed[live] / 2)
            rest[:, live] = values[:, live] - self._scaled_times(out[:, live], transpose)
            before, lengths = lengths, np.linalg.norm(rest, axis=0)
            live = live[((lengths > allowed) & (lengths < 0.97 * before))[live]]
            if not len(live):
                break
        return out

    def solve(self, values: Array, transpose: bool = False, accuracy: float = ACCURACY) -> Array:
        """Return a solution for one right-hand side, or for several as columns."""
        scale = self._scale[:, None]
        columns = values.reshape(self.size, -1)
        found = self._solve_scaled(scale * columns, transpose, accuracy)
        return (scale * found).reshape(values.shape)

    def null_vectors(self, count: int) -> Array:
        """Return what is left of standard normal columns in the null space, on a unit scale."""
        out = np.random.default_rng(0).normal(size=(self.size, count)) * (self._scale > 0)[:, None]
        for _ in range(2):
            out -= self._solve_scaled(self._scaled_times(out), noise=1e-15 * self.size**0.5)
            if np.abs(out).max() < 1e-7:
                break
        return out

    @one_thread()
    def null_along_shifts(self, count: int) -> Array:
        """Do as `null_vectors` within the span of the shifts, which takes no solve."""
        if self._coarse is None:
            return np.zeros((self.size, count))
        shifts, _, inverse = self._coarse
        out = np.random.default_rng(0).normal(size=(len(inverse), count))
        for _ in range(_NULL_ROUNDS):
            out = _RIDGE * (inverse @ out)
        return self._lengths * (shifts @ out)
