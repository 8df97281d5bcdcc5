"""Theorem 1 for a whole sample, on a basis of each level's own derivatives and no mixed ones.

Sigma_ww is then sparse: its block for two levels is that of the rows which they share.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...core.arrays import Array, flat, spans
from ...core.basis import get_basis
from ...core.levels.graph import GraphMatrix, add_rows
from ...core.projection import pair_exp
from ...core.series import exp_terms
from .levels import Levels
from .modes import CHUNK_ROWS, Outcomes

# First order is singular, as dummies are, and gets this share of its diagonal added. Higher orders
# get a fixed ridge, which keeps levels with few rows or tiny probabilities solvable.
FIRST_RIDGE, HIGHER_RIDGE = 1e-8, 1e-3


class CrossedProjection:
    """The projection at one `index`, whose typical spread is `scale`.

    Attributes
    ----------
    multipliers : ndarray of shape (order, levels)
        lambda, the solution of Sigma_ww lambda = w.
    scores : ndarray of shape (scores, rows)
        Each row's share of u*_q, for the index and then for each shape.
    """

    def __init__(
        self,
        levels: Levels,
        outcomes: Outcomes,
        index: Array,
        order: int,
        scale: float,
        accuracy: float,
        start: Array | None = None,
    ) -> None:
        self.graph = graph = levels.graph
        self.order = order
        family, y, _, shape, _ = outcomes
        if not order:
            self.multipliers, self.scores = (
                np.zeros((0, graph.size)),
                outcomes.family_of().scores(y, index, shape),
            )
            return
        lower = np.tril_indices(order)
        log_ratio = np.zeros((order, graph.size))
        on_levels, on_links = (
            np.zeros((len(lower[0]), n)) for n in (graph.size, len(graph.others))
        )
        self.scores = np.empty((1 + len(shape), len(y)))
        self._cross = np.empty((order, *self.scores.shape))
        for part in spans(len(y), CHUNK_ROWS):
            terms = outcomes.family_of(part).row_terms(y[part], index[part], shape, order)
            self.scores[:, part], self._cross[..., part] = terms.scores, terms.cross
            kernel = flat(terms.log_kernel[lower])
            add_rows(flat(terms.log_ratio), graph.codes, part.start, log_ratio)
            add_rows(kernel, graph.codes, part.start, on_levels)
            add_rows(kernel, graph.links, part.start, on_links)
        diagonal = _moments(on_levels, order)
        diagonal[0, 0] *= 1 + FIRST_RIDGE
        for degree in range(2, order + 1):
            diagonal[degree - 1, degree - 1] += HIGHER_RIDGE / scale ** (2 * degree)
        caps = levels.caps(family.n_points)
        self._sigma = GraphMatrix(graph, diagonal, _moments(on_links, order), caps)
        self.multipliers = self._sigma.solve(
            exp_terms(log_ratio, get_basis(1, order)), accuracy, start
        )
        for part in spans(len(y), CHUNK_ROWS):
            by_row = graph.at_rows(self.multipliers, part)
            self.scores[:, part] -= np.einsum("kan,kn->an", self._cross[..., part], by_row)

    @cached_property
    def settled_multipliers(self) -> Array:
        """Those of `multipliers` that have the least in the later terms.

        At first order, one term's can rise as another's fall. No row sees that, so the solver
        leaves it to chance, but a function of one term's effects does.
        """
        graph, out = self.graph, self.multipliers.copy()
        if self.order:
            totals = graph.by_level(graph.at_rows(out[0]))[None]
            out[:1] = graph.gram(np.ones(graph.codes.shape[1])).solve(totals, 1e-11)
        return out

    def gain(self, weights: Array) -> Array:
        """Return Sigma_wu for the sum of the rows' scores times `weights` (scores, rows)."""
        out = np.zeros((self.order, self.graph.size))
        add_rows(flat(np.einsum("kan,an->kn", self._cross, weights)), self.graph.codes, 0, out)
        return out

    def products(self, gains: Array) -> Array:
        """Return ``gains' inverse(Sigma_ww) gains``, from the shape (outputs, order, levels)."""
        out = np.zeros((len(gains),) * 2)
        for place, gain in enumerate(gains):
            out[place] = np.einsum("oan,an->o", gains, self._sigma.solve(flat(gain), 1e-7))
        return (out + out.T) / 2


def _moments(log_kernels: Array, order: int) -> Array:
    """Turn sums of the rows' log kernels, given as lower triangles, into blocks of Sigma_ww."""
    place = np.zeros((order, order), dtype=int)
    place[np.tril_indices(order)] = np.arange(len(log_kernels))
    place = np.maximum(place, place.T)
    out = np.empty((order, order, log_kernels.shape[1]))
    for part in spans(out.shape[-1], CHUNK_ROWS // 4):
        out[..., part] = pair_exp(log_kernels[:, part][place], get_basis(1, order))
    return out
