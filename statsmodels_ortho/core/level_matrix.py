"""A square matrix on the levels of group terms, solved in the way that suits its pattern.

Years give a small dense matrix, state-years a block-diagonal one, and firms a large graph that
no factorization keeps sparse. The matrix may be singular, as it is when levels repeat others.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as iterative

from .arrays import Array

Factors = tuple[sparse.csr_array, sparse.csr_array]
# From right-hand sides as columns, and the residual allowed in each, to solutions.
_Inverse = Callable[[Array, Array], Array]

ALWAYS_DENSE, MAX_DENSE = 150, 1500
# Multiplications per entry beyond which factors, as of long units, are not multiplied out.
_MAX_FILL = 20
# Multiplications that a sparse factorization may take: in all, or else per entry.
_CHEAP_FACTOR, _FACTOR_PER_ENTRY = 3e7, 2000
# The ridge exceeds the rounding error of sums over millions of rows. Refinement removes its bias.
_RIDGE, _ACCURACY, _REFINEMENTS = 1e-10, 1e-10, 6


def _product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    lines, size = left.shape
    if size <= MAX_DENSE and min(left.nnz, right.nnz) > 0.2 * lines * size:
        return sparse.csr_array(left.toarray().T @ right.toarray())
    return left.T.tocsr() @ right


def _fills_in(left: sparse.csr_array, right: sparse.csr_array) -> bool:
    work = np.diff(left.indptr).astype(float) @ np.diff(right.indptr)
    return left.shape[1] > MAX_DENSE and work > _MAX_FILL * (left.nnz + right.nnz)


def _banded_order(matrix: sparse.csr_array) -> Array | None:
    """Return an order in which the matrix factors cheaply, if there is an obvious one."""
    size = matrix.shape[0]
    # Levels that meet most others, such as years beside firms, would widen every band.
    is_hub = np.diff(matrix.indptr) > 10 * np.sqrt(size)
    others, hubs = np.flatnonzero(~is_hub), np.flatnonzero(is_hub)
    if not len(others):
        return None
    rest = matrix[others][:, others] if len(hubs) else matrix
    order = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(rest), symmetric_mode=True)
    place = np.argsort(order)
    widths = place - np.minimum.reduceat(place[rest.indices], rest.indptr[:-1]) + len(hubs)
    work = widths.astype(float) @ widths + len(hubs) ** 3 / 3
    allowed = _CHEAP_FACTOR if size <= MAX_DENSE else _FACTOR_PER_ENTRY * matrix.nnz
    affordable = work <= allowed and widths.sum() <= _MAX_FILL * matrix.nnz
    return np.r_[others[order], hubs] if affordable else None


class LevelMatrix:
    """The sum of ``left.T @ right`` over `factors`, whose columns are the levels.

    Parameters
    ----------
    factors : list of pairs of sparse arrays
    sizes : ndarray, optional
        The scale of each level's entries, by default the diagonal. Levels of size 0 are left
        out, and their solution is 0.
    symmetric : bool
        Whether the matrix is symmetric and positive semi-definite.
    """

    def __init__(
        self, factors: Sequence[Factors], sizes: Array | None = None, symmetric: bool = False
    ) -> None:
        self.size, self._symmetric = factors[0][0].shape[1], symmetric
        self._formed, self._factors = sparse.csr_array((self.size, self.size)), []
        for left, right in factors:
            if _fills_in(left, right):
                self._factors.append((left, right))
            else:
                self._formed = self._formed + _product(left, right)
        self.diagonal = self._formed.diagonal()
        for left, right in self._factors:
            self.diagonal = self.diagonal + left.multiply(right).sum(axis=0)
        sizes = np.abs(self.diagonal) if sizes is None else sizes
        self._scale = np.where(sizes > 0, sizes, np.inf) ** -0.5

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_inverses"}

    def without(self, levels: Array) -> LevelMatrix:
        """Return the matrix with the flagged levels left out."""
        out = object.__new__(LevelMatrix)
        vars(out).update(self.__getstate__(), _scale=self._scale * ~levels)
        return out

    def toarray(self) -> Array:
        return self.times(np.eye(self.size)) if self._factors else self._formed.toarray()

    def times(self, values: Array, transpose: bool = False) -> Array:
        out = (self._formed.T if transpose else self._formed) @ values
        for left, right in self._factors:
            out += right.T @ (left @ values) if transpose else left.T @ (right @ values)
        return out

    def _scaled_times(self, values: Array, transpose: bool = False) -> Array:
        scale = self._scale if values.ndim == 1 else self._scale[:, None]
        return scale * self.times(scale * values, transpose)

    @property
    def _ridge(self) -> Array:
        return np.where(self._scale == 0, 1.0, _RIDGE * (1.0 if self._symmetric else self._sign))

    @property
    def _sign(self) -> Array:
        return np.where(self.diagonal < 0, -1.0, 1.0)

    def _by_krylov(self, transpose: bool, values: Array, allowed: Array) -> Array:
        ridge, shape = self._ridge, (self.size, self.size)
        diagonal = np.abs(self.diagonal) * self._scale**2 + np.abs(ridge)
        matrix = iterative.LinearOperator(
            shape, lambda v: self._scaled_times(v, transpose) + ridge * v, dtype=float
        )
        jacobi = iterative.LinearOperator(shape, lambda v: v / diagonal, dtype=float)
        method = iterative.cg if self._symmetric else iterative.bicgstab
        out = np.zeros(values.shape)
        for place, length in enumerate(np.linalg.norm(values, axis=0)):
            if length > allowed[place]:
                found, unfinished = method(
                    matrix, values[:, place] / length, rtol=allowed[place] / length, M=jacobi
                )
                if unfinished > 0 or not np.isfinite(found).all():
                    raise np.linalg.LinAlgError("The equations of the levels did not converge.")
                out[:, place] = found * length
        return out

    @cached_property
    def _inverses(self) -> tuple[_Inverse, _Inverse]:
        """Return solvers of the scaled and ridged matrix, and of its transpose."""
        if not np.isfinite(self.diagonal).all() or not np.isfinite(self._formed.data).all():
            raise np.linalg.LinAlgError("The equations of the levels are not finite.")
        if not self._factors:
            matrix = self._formed.copy()
            matrix.data *= np.repeat(self._scale, np.diff(matrix.indptr))
            matrix.data *= self._scale[matrix.indices]
            matrix = matrix + sparse.diags_array(self._ridge, format="csr")
            order = _banded_order(matrix) if self.size > ALWAYS_DENSE else None
            if order is not None:
                return _sparse_inverses(matrix, order)
            if self.size <= MAX_DENSE:
                return _dense_inverses(matrix.toarray())
        return partial(self._by_krylov, False), partial(self._by_krylov, True)

    def _solve_scaled(self, values: Array, transpose: bool = False) -> Array:
        out, rest = np.zeros(values.shape), values
        lengths = np.linalg.norm(values, axis=0)
        allowed = _ACCURACY * lengths
        for _ in range(_REFINEMENTS):
            out += self._inverses[transpose](rest, allowed / 2)
            rest = values - self._scaled_times(out, transpose)
            before, lengths = lengths, np.linalg.norm(rest, axis=0)
            if ((lengths <= allowed) | (lengths > before / 2)).all():
                break
        return out

    def solve(self, values: Array, transpose: bool = False) -> Array:
        """Return a solution for one right-hand side, or for several as columns."""
        scale = self._scale[:, None]
        columns = values.reshape(self.size, -1)
        return (scale * self._solve_scaled(scale * columns, transpose)).reshape(values.shape)

    def null_vectors(self, count: int) -> Array:
        """Return what is left of standard normal columns in the null space, on a unit scale."""
        out = np.random.default_rng(0).normal(size=(self.size, count)) * (self._scale > 0)[:, None]
        for _ in range(2):
            out -= self._solve_scaled(self._scaled_times(out))
            if np.abs(out).max() < 1e-7:
                break
        return out


def _dense_inverses(matrix: Array) -> tuple[_Inverse, _Inverse]:
    factor, pivots, singular = linalg.lapack.dgetrf(matrix)
    if singular:
        raise np.linalg.LinAlgError("The equations of the levels are singular.")

    def solve(transpose: bool, values: Array, _: Array) -> Array:
        return linalg.lu_solve((factor, pivots), values, int(transpose), check_finite=False)

    return partial(solve, False), partial(solve, True)


def _sparse_inverses(matrix: sparse.csr_array, order: Array) -> tuple[_Inverse, _Inverse]:
    back = np.argsort(order)
    try:  # pivots stay on the diagonal, which keeps the fill within the band
        factor = iterative.splu(matrix[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0.0)
    except RuntimeError as error:
        raise np.linalg.LinAlgError("The equations of the levels are singular.") from error

    def solve(transpose: str, values: Array, _: Array) -> Array:
        return factor.solve(values[order], transpose)[back]

    return partial(solve, "N"), partial(solve, "T")
