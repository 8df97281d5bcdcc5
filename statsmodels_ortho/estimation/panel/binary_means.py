"""A fast path for averages of a large binary panel's probabilities, with their derivatives.

With F_k the Taylor coefficients of a row's probability after its change, and lambda_0 = 1,

    u*_q = sum over rows and k of F_k lambda_k,
    d u*_q / d index = sum over k of (k + 1) F_(k+1) lambda_k + (the block's F_k) d lambda_k.

So one pass gives what the general code, in `row_slopes.py`, takes several differences for.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...core import taylor
from ...core.arrays import CHUNK, Array, Blocks
from ...core.projection import AVERAGE_FLOOR
from ..likelihoods.fast_paths import BlockTerms, FastBinary
from .roles.averages import Means, Summand


class MeanSlopes(NamedTuple):
    """Derivatives of the blocks' weighted u*_q."""

    in_effects: Array  # (blocks, outputs)
    in_theta: Array  # of their total, at fixed effects: (outputs, theta)


class BinaryMeans:
    """One summand at one theta and one set of effects."""

    def __init__(
        self, likelihood: FastBinary, blocks: Blocks, theta: Array, effects: Array, order: int,
        summand: Summand, means: Means,
    ) -> None:  # fmt: skip
        self._likelihood, self._theta, self._effects = likelihood, theta, effects
        self._order, self._masks, self._means = order, summand.masks, means
        self._chunks = []
        for where, chunk in blocks.chunks(2 * CHUNK):
            terms = likelihood.block_terms(theta, chunk, effects[:, where], order, AVERAGE_FLOOR)
            self._chunks.append((where, chunk, terms))
        slopes = likelihood.split(theta).coefficients
        self._shifts = [None if x is None else x.T @ slopes for x in means.changes]

    @property
    def is_covered(self) -> bool:
        """Whether the compiled loops reach this order and every row's index."""
        return all(terms is not None for _, _, terms in self._chunks)

    def _parts(self, degree: int) -> Iterator[tuple[slice, Blocks, BlockTerms, list[Array], Array]]:
        """Yield each chunk with its series, (changes, degrees, rows), and its subgroups' counts."""
        likelihood = self._likelihood
        for where, chunk, terms in self._chunks:
            assert terms is not None
            index = likelihood.index(self._theta, chunk, self._effects[:, where])
            shifts = (
                0.0 if s is None else s if len(s) == 1 else s[chunk.rows] for s in self._shifts
            )
            series = [likelihood.family.mean_series(index + s, np.zeros(0), degree) for s in shifts]
            counts = likelihood.rows.in_averages(chunk.rows, self._masks(chunk.row_numbers))
            yield where, chunk, terms, series, counts

    def _by_block(self, chunk: Blocks, series: list[Array], counts: Array) -> Array:
        """Return the sums of the outputs' series: (outputs, degrees, blocks)."""
        if (counts == 1).all():
            sums = np.array([[chunk.sum(each) for each in series]] * len(counts))
        else:
            sums = np.array([[chunk.sum(each * line) for each in series] for line in counts])
        out = np.einsum("oc,gckb->ogkb", self._means.weights, sums)
        return out.reshape(-1, *out.shape[2:])

    def by_order(self, n_orders: int) -> Array:
        """Return u*_q for the last few orders: (orders, blocks, outputs)."""
        parts = []
        for _, chunk, terms, series, counts in self._parts(self._order):
            sums, own = self._by_block(chunk, series, counts), []
            for order in range(self._order + 1 - n_orders, self._order + 1):
                multipliers = terms.projection.solve(terms.w[:order]) if order else terms.w[:0]
                own.append(
                    sums[:, 0] + np.einsum("okb,kb->ob", sums[:, 1 : order + 1], multipliers)
                )
            parts.append(own)
        return np.concatenate(parts, axis=-1).swapaxes(1, 2)

    def slopes(self, weights: Array) -> MeanSlopes:
        """`weights` are the blocks'."""
        likelihood, order, means = self._likelihood, self._order, self._means
        in_effects, in_theta = [], np.zeros(())
        for where, chunk, terms, series, counts in self._parts(order + 1):
            counts = counts * chunk.spread(weights[where])
            multipliers = chunk.spread(np.vstack([np.ones(len(chunk)), terms.multipliers[:order]]))
            own = np.array(
                [np.einsum("kn,kn->n", taylor.derivative(s), multipliers) for s in series]
            )
            by_row = ((means.weights @ own)[:, None] * counts).reshape(-1, len(multipliers[0]))
            gains = chunk.spread(self._by_block(chunk, [s[1:-1] for s in series], counts))
            by_row -= np.einsum(
                "okn,kn->on", gains, likelihood.slopes_of(where, chunk, terms).right[:, 0]
            )
            in_effects.append(chunk.sum(by_row))
            totals = likelihood.index_totals(chunk, by_row)
            for x, line, shares in zip(means.changes, own, means.weights.T):
                if x is not None:
                    moves = _weighted_totals(x, chunk.rows, line * counts)
                    totals[:, : x.shape[0]] += np.kron(shares[:, None], moves)
            in_theta = in_theta + totals
        return MeanSlopes(np.hstack(in_effects).T, in_theta)


def _weighted_totals(x: Any, rows: Array | slice, weights: Array) -> Array:
    """Return the sums of a change over some rows, for each line of weights: (lines, regressors)."""
    if x.shape[1] == 1:
        return np.outer(weights.sum(axis=1), x.toarray())
    return (x[:, rows] @ weights.T).T
