"""Theorem 1 for a whole sample, on a basis of each level's own derivatives and no mixed ones.

Sigma_ww is then sparse. With K a row's log kernel, and L_a the `Lift` of level a's term,

    w[a]           = exp(sum over a's rows of L_a log r) - 1               (monomials, levels)
    Sigma_ww[a, b] = exp(sum over the rows that they share of L_a K L_b') - 1.

A row's share of u*_q is its scores, less its share of Sigma_wu times lambda for each of its levels.
See "Crossed terms" in docs/method.md.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from itertools import combinations, product

import numpy as np

from ...core.arrays import Array, as_slice, flat, spans
from ...core.buffers import Buffers
from ...core.compiled.graph_kernels import add_rows, third_order_moments
from ...core.levels.graph import GraphMatrix, at_rows
from ...core.lift import Lift
from ...core.projection import packed_pairs, pair_exp
from ...core.series import exp_terms
from .dynamics import CrossedHistories, sharing_a_law
from .layout import Layout
from .modes import CHUNK_ROWS, Outcomes

# First order is singular, as dummies are, and gets this share of its diagonal added. Higher orders
# get a fixed ridge, which keeps levels with few rows or tiny probabilities solvable.
FIRST_RIDGE, HIGHER_RIDGE = 1e-8, 1e-3
_ROUGH = 1e-4


class RowSums:
    """What the rows add to Theorem 1, in logs for w and for Sigma_ww.

    `cross` has their shares of Sigma_wu, (monomials, scores, rows), each with the lines of codes
    whose levels it is for. The blocks of Sigma_ww are packed as lower triangles if `symmetric`.
    Those of the links are held by row, if there is a `matrix_by_row` to take them so.
    """

    def __init__(
        self, layout: Layout, order: int, n_scores: int, symmetric: bool, buffers: Buffers
    ) -> None:
        self.layout, self.buffers = layout, buffers
        self.basis = layout.basis(order)
        self.symmetric = symmetric
        graph, size = layout.graph, len(self.basis) - 1
        left, right, self._place = packed_pairs(size, symmetric)
        self.packed = left, right
        self.log_ratio = np.zeros((size, graph.size))
        self.on_levels = np.zeros((len(left), graph.size))
        self.matrix_by_row = graph.matrix_by_row(size, symmetric)
        n_links = graph.codes.shape[1] if self.matrix_by_row else len(graph.links.others)
        is_overwritten = symmetric and self.matrix_by_row  # by `add_shared`
        self.on_links = (buffers.empty if is_overwritten else buffers.zeros)((len(left), n_links))
        self.scores = np.zeros((n_scores, graph.codes.shape[1]))
        self.cross: list[tuple[Array, Array]] = []

    def with_cross_for(self, groups: list[list[int]]) -> RowSums:
        """Make room for one share of Sigma_wu for each group of lines."""
        shape = len(self.log_ratio), *self.scores.shape
        codes = self.layout.graph.codes
        self.cross = [(codes[as_slice(np.array(g))], self.buffers.empty(shape)) for g in groups]
        return self

    def pairs(self) -> list[tuple[Array, Array, int, int]]:
        """List every two lines of codes, with the sums that their rows add to, and where."""
        graph, lines = self.layout.graph, range(len(self.layout.graph.codes))
        out = [(self.on_levels, graph.codes[[a]], a, a) for a in lines]
        for place, (a, b) in enumerate(combinations(lines, 2)):
            out.append((self.on_links, graph.links.of_rows[[place]], a, b))
        return out

    def add_ratios(self, log_ratio: Array, lifts: list[Lift], start: int) -> None:
        for codes, lift in zip(self.layout.graph.codes, lifts):
            add_rows(flat(lift.terms(log_ratio)), codes[None], start, self.log_ratio)

    def add_shared(self, log_kernel: Array, rows: slice) -> None:
        """Add packed kernels that are the same for all of a row's levels and links."""
        graph = self.layout.graph
        add_rows(log_kernel, graph.codes, rows.start, self.on_levels)
        if self.matrix_by_row:
            self.on_links[:, rows] = log_kernel
        else:
            add_rows(log_kernel, graph.links.of_rows, rows.start, self.on_links)

    def moments(self, log_kernels: Array) -> Array:
        """Turn sums of the rows' log kernels into blocks of Sigma_ww."""
        place, basis = self._place, self.basis
        out = self.buffers.empty((*place.shape, log_kernels.shape[1]))
        if (basis.dim, basis.order) == (1, 3) and self.symmetric:
            third_order_moments(log_kernels, out)
            return out
        for part in spans(out.shape[-1], CHUNK_ROWS // (4 * basis.dim**2)):
            out[..., part] = pair_exp(log_kernels[:, part][place], basis, symmetric=self.symmetric)
        return out


def static_sums(
    layout: Layout, outcomes: Outcomes, index: Array, order: int, buffers: Buffers
) -> RowSums:
    """Without slopes all terms have the same lift, the identity, and so share each row's terms."""
    y = outcomes.y
    shape = outcomes.shape
    graph = layout.graph
    alike, lines = layout.loadings is None, list(range(len(graph.codes)))
    out = RowSums(layout, order, 1 + len(shape), alike, buffers)
    if not order:
        out.scores = outcomes.family_of().scores(y, index, shape)
        return out
    out.with_cross_for([lines] if alike else [[line] for line in lines])
    pairs = [] if alike else out.pairs()
    for part in spans(len(y), CHUNK_ROWS // out.basis.dim**3):
        terms = outcomes.family_of(part).row_terms(y[part], index[part], shape, order)
        lifts, out.scores[:, part] = layout.lifts(order, part), terms.scores
        out.add_ratios(terms.log_ratio, lifts, part.start)
        for lift, (_, cross) in zip(lifts, out.cross):
            cross[..., part] = lift.terms(terms.cross)
        if alike:
            out.add_shared(flat(terms.log_kernel[out.packed]), part)
        for totals, codes, a, b in pairs:
            kernel = lifts[a].pairs(terms.log_kernel, lifts[b])
            add_rows(flat(kernel[out.packed]), codes, part.start, totals)
    return out


def dynamic_sums(
    layout: Layout, outcomes: Outcomes, index: Array, order: int, buffers: Buffers,
    n_features: int, chunks: Iterable[tuple[slice, CrossedHistories]],
) -> RowSums:  # fmt: skip
    y = outcomes.y
    shape = outcomes.shape
    groups = sharing_a_law(layout.repeats)
    out = RowSums(layout, order, 1 + len(shape) + n_features, False, buffers)
    pairs = out.with_cross_for(groups).pairs()
    for part, histories in chunks:
        log_ratio, on_shapes = outcomes.family.observed_terms(y[part], index[part], shape, order)
        out.scores[: 1 + len(shape), part] = np.vstack([log_ratio[:1], on_shapes])
        out.add_ratios(log_ratio, layout.lifts(order, part), part.start)
        for terms, (_, cross) in zip(groups, out.cross):
            cross[..., part] = histories.tilts[terms[0]].cross()
        for totals, codes, a, b in pairs:
            add_rows(flat(histories.log_kernels(a, b)[out.packed]), codes, part.start, totals)
    return out


class CrossedProjection:
    """The projection at one index, whose typical spread is `scale`.

    Attributes
    ----------
    multipliers : ndarray of shape (monomials, levels)
        lambda, the solution of Sigma_ww lambda = w.
    scores : ndarray of shape (scores, rows)
        Each row's share of u*_q, in the order of `theta_columns`.
    moments : tuple of ndarray
        From order 1: w, and the levels' blocks of Sigma_ww without the ridges.
    sigma : GraphMatrix
        From order 1: Sigma_ww. It must not outlive the projection, whose arrays are used again.
    """

    def __init__(self, sums: RowSums, scale: float, accuracy: float, start: Array | None) -> None:
        self._layout, basis = sums.layout, sums.basis
        self.graph, self.order = sums.layout.graph, basis.order
        self.scores, self._cross = sums.scores, sums.cross
        self.multipliers = sums.log_ratio
        if not self.order:
            return
        diagonal, on_links = sums.moments(sums.on_levels), sums.moments(sums.on_links)
        sums.buffers.release(sums.on_links)
        weakref.finalize(self, sums.buffers.release, on_links, *(own for _, own in self._cross))
        w = exp_terms(sums.log_ratio, basis)
        self.moments = w, diagonal.copy()
        for place, degree in enumerate(basis.degree[1:].tolist()):
            if degree == 1:
                diagonal[place, place] *= 1 + FIRST_RIDGE
            else:
                diagonal[place, place] += HIGHER_RIDGE / scale ** (2 * degree)
        matrix = sums.matrix_by_row or GraphMatrix
        self.sigma = matrix(self.graph, diagonal, on_links, sums.layout.caps, sums.symmetric, basis)
        self.multipliers = self.sigma.solve(w, accuracy, start)
        for (codes, cross), part in product(self._cross, spans(self.scores.shape[1], CHUNK_ROWS)):
            by_row = at_rows(self.multipliers, codes, part)
            self.scores[:, part] -= np.einsum("kan,kn->an", cross[..., part], by_row)

    def multipliers_at(self, order: int, settled: bool) -> Array:
        """Return lambda for this order or, as finely as a comparison needs, for a lower one.

        At first order, one term's multipliers can rise as another's fall. No row sees that, so the
        solver leaves it to chance, but a function of one term's effects does. If `settled`, they
        have the least in the later terms.
        """
        layout, size = self._layout, len(self._layout.basis(order)) - 1
        out = self.multipliers[:size]
        if 0 < order < self.order:
            out = self.sigma.leading(order).solve(self.moments[0][:size], _ROUGH)
        if settled and order:
            graph, out = layout.effects, out.copy()
            totals = graph.by_level(graph.at_rows(out.flat[layout.in_basis]))[None]
            gram = graph.gram(np.ones(graph.codes.shape[1]))
            try:
                out.flat[layout.in_basis] = gram.solve(totals, 1e-11)[0]
            except np.linalg.LinAlgError:  # rounding, in a level that no mover reaches
                gram = graph.gram(np.ones(graph.codes.shape[1]), share=1e-12)
                out.flat[layout.in_basis] = gram.solve(totals, 1e-8)[0]
        return out

    def gain(self, weights: Array) -> Array:
        """Return Sigma_wu for the sum of the rows' scores times `weights` (scores, rows)."""
        out = np.zeros(self.multipliers.shape)
        for codes, cross in self._cross:
            add_rows(flat(np.einsum("kan,an->kn", cross, weights)), codes, 0, out)
        return out

    def solve(self, gain: Array) -> Array:
        """Return ``inverse(Sigma_ww) gain``, as accurately as a covariance needs."""
        return self.sigma.solve(flat(gain), 1e-7)

    def products(self, gains: Array) -> Array:
        """Return ``gains' inverse(Sigma_ww) gains``, for gains (outputs, monomials, levels)."""
        out = np.zeros((len(gains),) * 2)
        for place, gain in enumerate(gains):
            out[place] = np.einsum("oan,an->o", gains, self.solve(gain))
        return (out + out.T) / 2
