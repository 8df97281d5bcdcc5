"""Levels of crossed terms as a graph, and symmetric matrices with a small block on each link.

Two levels are linked if they share rows. Blocks have shape (monomials, monomials, levels or links),
and vectors (monomials, levels). A link's block has the monomials of its lower level first. A matrix
with one monomial also takes several vectors, as lines, and solves for them as one system.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..arrays import Array, dot, flat, offsets
from ..basis import Basis, get_basis
from ..compiled import row_link_kernels
from ..compiled.compiling import LARGE
from ..compiled.graph_kernels import add_rows, block_products, sum_levels, sweep, sweep_many
from ..compiled.packed import by_packs
from ..projection import Projection

MAX_STEPS = 20_000
MIN_ROWS = LARGE  # for a `RowLinkMatrix`, whose loops are always compiled


class StoppedShort(np.linalg.LinAlgError):
    """An iterative solver did not reach its accuracy."""


def at_rows(values: Array, codes: Array, rows: slice = slice(None)) -> Array:
    """Add up the values at every line of codes, for some rows. The levels are the last axis."""
    low, high, _ = rows.indices(codes.shape[1])
    table = flat(values.reshape(-1, values.shape[-1]))
    out = np.empty((len(table), high - low))
    sum_levels(table, np.ascontiguousarray(codes, np.int32), low, out)
    return out.reshape(*values.shape[:-1], high - low)


class Links(NamedTuple):
    """A level's links to higher ones run from its entry in `starts`, and lead to `others`."""

    of_rows: Array  # (pairs of lines, rows)
    starts: Array
    others: Array


class LevelGraph:
    """`codes`, of shape (lines, rows), number the levels through all the terms.

    The first `n_apart` levels must share no rows with each other, so they can be eliminated.
    `loadings`, of the same shape as the codes, are the dummies' entries if those are not all 1.
    """

    def __init__(
        self, codes: Array, size: int, n_apart: int, loadings: Array | None = None
    ) -> None:
        self.codes, self.loadings = np.ascontiguousarray(codes, np.int32), loadings
        self.size, self.n_apart = size, n_apart
        self.counts = np.bincount(codes.ravel(), minlength=size)

    def _link_keys(self) -> list[Array]:
        return [
            np.minimum(a, b).astype(np.int64) * self.size + np.maximum(a, b)
            for a, b in combinations(self.codes, 2)
        ]

    @cached_property
    def _rows_are_links_in_order(self) -> bool:
        """As with units by period, where each row is the next link."""
        return len(self.codes) == 2 and bool((np.diff(self._link_keys()[0]) > 0).all())

    def matrix_by_row(self, n_monomials: int, symmetric: bool) -> type[GraphMatrix] | None:
        """Return the matrix that takes its links' blocks by row, if each link is one row."""
        if symmetric and n_monomials in (1, 3) and self.row_links is not None:
            return RowLinkMatrix
        return GraphMatrix if self._rows_are_links_in_order else None

    @cached_property
    def links(self) -> Links:
        keys, size = self._link_keys(), self.size
        distinct, of_rows = keys[0], np.arange(len(keys[0]))
        if not self._rows_are_links_in_order:
            distinct, of_rows = np.unique(np.concatenate(keys), return_inverse=True)
        return Links(
            of_rows.reshape(len(keys), -1).astype(np.int32),
            np.searchsorted(distinct, np.arange(size + 1) * size),
            (distinct % size).astype(np.int32),
        )

    @cached_property
    def row_links(self) -> tuple[Array, Array] | None:
        """The pattern of a `RowLinkMatrix`, if these rows are many and suit one."""
        (n_terms, n_rows), units = self.codes.shape, self.codes[0]
        if n_terms != 3 or n_rows < MIN_ROWS or self.loadings is not None:
            return None
        if units[-1] >= self.n_apart or (units[1:] < units[:-1]).any():
            return None
        short = np.int32 if self.size**2 < 2**31 else np.int64  # which sorts several times faster
        if not all(np.diff(np.sort(keys.astype(short))).all() for keys in self._link_keys()):
            return None
        later = np.ascontiguousarray(self.codes[1:].T, np.uint32)
        return offsets(self.counts[: self.n_apart]), later

    @cached_property
    def squared(self) -> LevelGraph:
        """The same graph with the squares of the loadings, as a diagonal needs them."""
        if self.loadings is None:
            return self
        out = copy.copy(self)
        out.loadings = self.loadings**2
        return out

    def at_rows(self, values: Array, rows: slice = slice(None)) -> Array:
        """Add up the values of each row's levels, which are the last axis, times the loadings."""
        if self.loadings is None:
            return at_rows(values, self.codes, rows)
        lines = zip(self.codes[:, rows], self.loadings[:, rows])
        return np.sum([values.take(codes, axis=-1) * loading for codes, loading in lines], axis=0)

    def by_level(self, values: Array) -> Array:
        """Add up the values times the loadings within each level. The rows are the last axis."""
        out, lines = np.zeros((*values.shape[:-1], self.size)), np.atleast_2d(values)
        if self.loadings is None:
            add_rows(flat(lines), self.codes, 0, np.atleast_2d(out))
        for codes, loading in () if self.loadings is None else zip(self.codes, self.loadings):
            add_rows(flat(lines * loading), codes[None], 0, np.atleast_2d(out))
        return out

    def gram(self, weights: Array, ridge: Array | float = 0.0, share: float = 0.0) -> GraphMatrix:
        """Return the dummies' weighted products, plus `ridge` and a `share` of the diagonal."""
        diagonal = self.squared.by_level(weights) * (1 + share) + ridge
        if self.loadings is None and (matrix := self.matrix_by_row(1, symmetric=True)):
            return matrix(self, diagonal[None, None], flat(weights[None])[None])
        on_links = np.zeros((1, len(self.links.others)))
        if self.loadings is None:
            add_rows(flat(weights[None]), self.links.of_rows, 0, on_links)
        else:
            for links, (first, second) in zip(self.links.of_rows, combinations(self.loadings, 2)):
                add_rows(flat((weights * first * second)[None]), links[None], 0, on_links)
        return GraphMatrix(self, diagonal[None, None], on_links[None])


def conjugate_gradients(
    times: Callable[[Array], Array],
    rough_inverse: Callable[[Array], Array],
    values: Array,
    start: Array | None,
    allowed: float,
) -> Array:
    """Solve until the residual's square, in the metric of `rough_inverse`, is `allowed`.

    SciPy's routine measures the plain residual, in which small levels and low orders are lost.
    `solvers.Krylov` does use it, since its matrices are scaled first and may not be symmetric.
    """
    out = np.zeros(values.shape) if start is None else start.copy()
    rest = values.copy() if start is None else values - times(out)
    direction = rough_inverse(rest)
    size = dot(rest, direction)
    for _ in range(MAX_STEPS):
        if size <= allowed:
            return out
        image = times(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            raise np.linalg.LinAlgError("the equations of the levels are singular or not finite")
        out += size / curvature * direction
        rest -= size / curvature * image
        better, before = rough_inverse(rest), size
        size = dot(rest, better)
        direction *= size / before
        direction += better
    raise StoppedShort(
        f"the equations of the levels were not solved in {MAX_STEPS:,} steps, since the levels "
        "are too weakly connected"
    )


class GraphMatrix:
    """A positive definite matrix. Orders above a level's entry in `caps` are left out.

    The blocks' lines are the monomials of `basis`, which by default has one variable.
    """

    def __init__(
        self,
        graph: LevelGraph,
        diagonal: Array,
        on_links: Array,
        caps: Array | None = None,
        symmetric_links: bool = True,
        basis: Basis | None = None,
    ) -> None:
        self._mirror, self._caps = symmetric_links, caps
        self._basis = basis or get_basis(1, len(diagonal))
        self.graph = graph
        self.diagonal = diagonal
        self._on_links = on_links
        if len(diagonal) == 1:
            self._inverse = _reciprocal(diagonal)
        else:
            blocks = Projection(diagonal, self._basis, caps)
            self._inverse = np.array([blocks.solve(e[:, None]) for e in np.eye(len(diagonal))])

    def leading(self, order: int) -> GraphMatrix:
        """Return the part for the orders up to this one."""
        basis = get_basis(self._basis.dim, order)
        size = len(basis) - 1
        diagonal, on_links = (flat(a[:size, :size], 2) for a in (self.diagonal, self._by_link()))
        return GraphMatrix(self.graph, diagonal, on_links, self._caps, self._mirror, basis)

    def _by_link(self) -> Array:
        return self._on_links

    def on_rows(self, pair: int, rows: slice) -> Array:
        """Return the blocks of some rows' links between a pair of lines."""
        return self._on_links.take(self.graph.links.of_rows[pair, rows], -1)

    @cached_property
    def _rest_inverse(self) -> Array:
        """The preconditioner once the levels apart are eliminated.

        Under a flat prior, that can leave almost nothing of a level whose rows mostly stay in it,
        so a scalar diagonal is reduced too.
        """
        split = self.graph.n_apart
        if len(self.diagonal) > 1:
            return flat(self._inverse[..., split:], 2)
        taken = self._through_apart() * (1 - 1e-12)  # rounding must leave something
        return _reciprocal((self.diagonal - taken)[..., split:])

    def _through_apart(self) -> Array:
        """Return what their elimination takes from a scalar diagonal."""
        (_, starts, others), split = self.graph.links, self.graph.n_apart
        weights = np.repeat(self._inverse[0, 0, :split], np.diff(starts[: split + 1]))
        weights *= self._on_links[0, 0, : starts[split]] ** 2
        return np.bincount(others[: starts[split]], weights, self.graph.size)

    def _swept(self, values: Array, inverse: Array) -> Array:
        links, (_, *pattern) = self._on_links, self.graph.links
        if len(values) == len(links):
            return sweep(self._mirror, links, *pattern, inverse, values)
        add = partial(sweep_many, links[0, 0], *pattern, inverse[0, 0])
        return flat(by_packs(add, values.T, self.graph.size).T)

    def times(self, values: Array) -> Array:
        none_apart = np.zeros((*self.diagonal.shape[:2], 0))
        return self._swept(values, none_apart) + _each(self.diagonal, values)

    def rough_inverse(self, values: Array) -> Array:
        return _each(self._inverse, values)

    def evened(self, lines: Array) -> tuple[Array, Array]:
        """Scale some vectors to one size, so that none is solved less finely. Return the scales."""
        scales = np.sqrt(np.einsum("kn,kn->k", lines, self.rough_inverse(lines)))[:, None] + 1e-300
        return lines / scales, scales

    def solve(self, values: Array, accuracy: float, start: Array | None = None) -> Array:
        """Solve to a relative `accuracy`, with the levels that are apart eliminated exactly."""
        split, whole = self.graph.n_apart, np.zeros(values.shape)
        apart, inverse = flat(self._inverse[..., :split], 2), self._rest_inverse
        diagonal = flat(self.diagonal[..., split:], 2)

        def times(rest: Array) -> Array:
            whole[:, split:] = rest
            return self._swept(whole, apart)[:, split:] + _each(diagonal, rest)

        out = np.zeros(values.shape) if start is None else start.copy()
        out[:, :split] = _each(apart, values[:, :split])
        left = (values - self._swept(out, apart))[:, split:] - _each(diagonal, out[:, split:])
        allowed = accuracy**2 * dot(values, self.rough_inverse(values))
        out[:, split:] += conjugate_gradients(times, partial(_each, inverse), left, None, allowed)
        out[:, :split] = self._swept(out, apart)[:, :split]
        return out


class RowLinkMatrix(GraphMatrix):
    """The case of three terms in which any two levels share one row at most, as in gravity.

    A row's three links then have the same block, so `on_links` holds it once, by row. The blocks
    are symmetric, and have one monomial or three.
    """

    def _by_link(self) -> Array:
        links = self.graph.links
        out = np.empty((*self._on_links.shape[:2], len(links.others)))
        out[..., links.of_rows] = self._on_links[..., None, :]
        return out

    def on_rows(self, pair: int, rows: slice) -> Array:
        return self._on_links[..., rows]

    def _through_apart(self) -> Array:
        graph = self.graph
        weights = np.repeat(self._inverse[0, 0, : graph.n_apart], graph.counts[: graph.n_apart])
        return graph.by_level(weights * self._on_links[0, 0] ** 2)

    def _swept(self, values: Array, inverse: Array) -> Array:
        blocks, pattern = self._on_links, self.graph.row_links
        assert pattern is not None
        if len(blocks) == 3:
            return row_link_kernels.sweep_triples(blocks, *pattern, inverse, values)
        fixed = blocks[0, 0], *pattern, inverse[0, 0]
        if len(values) == 1:
            return row_link_kernels.sweep_one(*fixed, values[0])[None]
        add = partial(row_link_kernels.sweep_many, *fixed)
        return flat(by_packs(add, values.T, self.graph.size).T)


def _reciprocal(values: Array) -> Array:
    return 1 / np.where(values > 1e-280, values, np.inf)


def _each(blocks: Array, values: Array) -> Array:
    return blocks[0] * values if len(blocks) == 1 else block_products(flat(blocks, 2), flat(values))
