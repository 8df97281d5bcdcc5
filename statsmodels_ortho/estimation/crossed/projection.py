"""Theorem 1 for a whole sample, on a basis of each level's own derivatives and no mixed ones.

Sigma_ww is then sparse: its block for two levels is that of the rows which they share.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations, product

import numpy as np

from ...core.arrays import Array, flat, spans
from ...core.basis import get_basis
from ...core.compiled.graph_kernels import add_rows, third_order_moments
from ...core.levels.graph import GraphMatrix, LevelGraph, at_rows
from ...core.projection import packed_pairs, pair_exp
from ...core.series import exp_terms
from .dynamics import CrossedHistories, sharing_a_law
from .modes import CHUNK_ROWS, Outcomes

# First order is singular, as dummies are, and gets this share of its diagonal added. Higher orders
# get a fixed ridge, which keeps levels with few rows or tiny probabilities solvable.
FIRST_RIDGE, HIGHER_RIDGE = 1e-8, 1e-3
_ROUGH = 1e-4


class RowSums:
    """What the rows add to Theorem 1, in logs for w and for Sigma_ww.

    `cross` has their shares of Sigma_wu, (order, scores, rows), each with the lines of codes whose
    levels it is for. The blocks of Sigma_ww are packed as lower triangles if they are `symmetric`.
    """

    def __init__(self, graph: LevelGraph, order: int, n_scores: int, symmetric: bool) -> None:
        self.graph, self.order, self.symmetric = graph, order, symmetric
        left, right, self._place = packed_pairs(order, symmetric)
        self.packed = left, right
        self.log_ratio = np.zeros((order, graph.size))
        self.on_levels = np.zeros((len(self.packed[0]), graph.size))
        self.on_links = np.zeros((len(self.packed[0]), len(graph.others)))
        self.scores = np.zeros((n_scores, graph.codes.shape[1]))
        self.cross: list[tuple[Array, Array]] = []

    def moments(self, log_kernels: Array) -> Array:
        """Turn sums of the rows' log kernels into blocks of Sigma_ww."""
        place, basis = self._place, get_basis(1, self.order)
        out = np.empty((*place.shape, log_kernels.shape[1]))
        if self.order == 3 and self.symmetric:
            third_order_moments(log_kernels, out)
            return out
        for part in spans(out.shape[-1], CHUNK_ROWS // 4):
            out[..., part] = pair_exp(log_kernels[:, part][place], basis, symmetric=self.symmetric)
        return out


def static_sums(graph: LevelGraph, outcomes: Outcomes, index: Array, order: int) -> RowSums:
    _, y, _, shape, _ = outcomes
    out = RowSums(graph, order, 1 + len(shape), symmetric=True)
    if not order:
        out.scores = outcomes.family_of().scores(y, index, shape)
        return out
    cross = np.empty((order, *out.scores.shape))
    out.cross.append((graph.codes, cross))
    for part in spans(len(y), CHUNK_ROWS):
        terms = outcomes.family_of(part).row_terms(y[part], index[part], shape, order)
        out.scores[:, part], cross[..., part] = terms.scores, terms.cross
        kernel = flat(terms.log_kernel[out.packed])
        add_rows(flat(terms.log_ratio), graph.codes, part.start, out.log_ratio)
        add_rows(kernel, graph.codes, part.start, out.on_levels)
        add_rows(kernel, graph.links, part.start, out.on_links)
    return out


def dynamic_sums(
    graph: LevelGraph, outcomes: Outcomes, index: Array, order: int, n_features: int,
    repeats: list[bool], chunks: Iterable[tuple[slice, CrossedHistories]],
) -> RowSums:  # fmt: skip
    family, y, _, shape, _ = outcomes
    out = RowSums(graph, order, 1 + len(shape) + n_features, symmetric=False)
    groups = sharing_a_law(repeats)
    out.cross = [(graph.codes[terms], np.empty((order, *out.scores.shape))) for terms in groups]
    pairs = [(out.on_levels, graph.codes[[a]], a, a) for a in range(len(repeats))]
    for line, (a, b) in enumerate(combinations(range(len(repeats)), 2)):
        pairs.append((out.on_links, graph.links[[line]], a, b))
    for part, histories in chunks:
        log_ratio, on_shapes = family.observed_terms(y[part], index[part], shape, order)
        out.scores[: 1 + len(shape), part] = np.vstack([log_ratio[:1], on_shapes])
        add_rows(flat(log_ratio), graph.codes, part.start, out.log_ratio)
        for terms, (_, cross) in zip(groups, out.cross):
            cross[..., part] = histories.tilts[terms[0]].cross()
        for totals, codes, a, b in pairs:
            add_rows(flat(histories.log_kernels(a, b)[out.packed]), codes, part.start, totals)
    return out


class CrossedProjection:
    """The projection at one index, whose typical spread is `scale`.

    Attributes
    ----------
    multipliers : ndarray of shape (order, levels)
        lambda, the solution of Sigma_ww lambda = w.
    scores : ndarray of shape (scores, rows)
        Each row's share of u*_q, in the order of `theta_columns`.
    moments : tuple of ndarray
        From order 1: w, and the blocks of Sigma_ww for levels and for links, without the ridges.
    """

    def __init__(
        self, sums: RowSums, caps: Array | None, scale: float, accuracy: float, start: Array | None
    ) -> None:
        self.graph, self.order, self.scores = sums.graph, sums.order, sums.scores
        self._cross, self.multipliers = sums.cross, sums.log_ratio
        if not (order := self.order):
            return
        diagonal, on_links = sums.moments(sums.on_levels), sums.moments(sums.on_links)
        w = exp_terms(sums.log_ratio, get_basis(1, order))
        self.moments = w, diagonal.copy(), on_links
        diagonal[0, 0] *= 1 + FIRST_RIDGE
        for degree in range(2, order + 1):
            diagonal[degree - 1, degree - 1] += HIGHER_RIDGE / scale ** (2 * degree)
        self._sigma = GraphMatrix(self.graph, diagonal, on_links, caps, sums.symmetric)
        self.multipliers = self._sigma.solve(w, accuracy, start)
        for (codes, cross), part in product(self._cross, spans(self.scores.shape[1], CHUNK_ROWS)):
            by_row = at_rows(self.multipliers, codes, part)
            self.scores[:, part] -= np.einsum("kan,kn->an", cross[..., part], by_row)

    def multipliers_at(self, order: int, settled: bool) -> Array:
        """Return lambda for this order or, as finely as a comparison needs, for a lower one.

        At first order, one term's multipliers can rise as another's fall. No row sees that, so the
        solver leaves it to chance, but a function of one term's effects does. If `settled`, they
        have the least in the later terms.
        """
        graph, out = self.graph, self.multipliers[:order]
        if 0 < order < self.order:
            out = self._sigma.leading(order).solve(self.moments[0][:order], _ROUGH)
        if settled and order:
            totals = graph.by_level(graph.at_rows(out[0]))[None]
            first = graph.gram(np.ones(graph.codes.shape[1])).solve(totals, 1e-11)
            out = np.vstack([first, out[1:]])
        return out

    def gain(self, weights: Array) -> Array:
        """Return Sigma_wu for the sum of the rows' scores times `weights` (scores, rows)."""
        out = np.zeros((self.order, self.graph.size))
        for codes, cross in self._cross:
            add_rows(flat(np.einsum("kan,an->kn", cross, weights)), codes, 0, out)
        return out

    def solve(self, gain: Array) -> Array:
        """Return ``inverse(Sigma_ww) gain``, as accurately as a covariance needs."""
        return self._sigma.solve(flat(gain), 1e-7)

    def products(self, gains: Array) -> Array:
        """Return ``gains' inverse(Sigma_ww) gains``, from the shape (outputs, order, levels)."""
        out = np.zeros((len(gains),) * 2)
        for place, gain in enumerate(gains):
            out[place] = np.einsum("oan,an->o", gains, self.solve(gain))
        return (out + out.T) / 2
