"""How posterior averages move with the rows' index, at a cost free of the number of columns.

The index moves each node's value, each node's weight, and through those the fitted prior.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import CHUNK, Array, Blocks, flat
from ...core.compiled.kernels import add_pairs
from ...core.levels.bordered import Bordered
from ..likelihoods.index import IndexLikelihood
from ..likelihoods.theta_columns import CrossProducts
from ..panel.jacobian import bordered_sum, sums_at_fixed_effects
from ..panel.roles.averages import Summand
from .effects import Posterior

_SHORT = 16  # the longest block whose pairs of rows are all kept


class _RowPairs:
    """Products of weights on two rows of a block, on their way into a sum of `products`.

    Short blocks add them up over the nodes first, and then meet the regressors once for each place.
    """

    def __init__(self, within: IndexLikelihood, blocks: Blocks, products: CrossProducts) -> None:
        self._within = within
        self._blocks = blocks
        self._products = products
        self._longest = blocks.sizes.max()
        self._sums: dict[int, Array] = {}  # by the number of weights on a row

    def _add_now(self, chunk: Blocks, left: Array, right: Array) -> None:
        columns = self._within.columns
        self._products.add(columns(chunk, left), columns(chunk, right[:, None]))

    def add(self, chunk: Blocks, first_row: int, left: Array, right: Array) -> None:
        """`left` and `right` are as in `RowSlopes`."""
        if self._longest > _SHORT:
            self._add_now(chunk, left, right)
            return
        if (count := left.shape[1]) not in self._sums:
            self._sums[count] = np.zeros((self._longest, count, self._blocks.starts[-1]))
        add_pairs(flat(left, 2), flat(right), chunk.starts, first_row, self._sums[count])

    def finish(self) -> None:
        starts, places = self._blocks.starts, np.arange(self._longest)[:, None]
        for sums in self._sums.values():
            for where, chunk in self._blocks.chunks(CHUNK):
                left = sums[..., starts[where.start] : starts[where.stop]]
                self._add_now(chunk, left, 1.0 * (chunk.position == places))


def _log_weight_slopes(posterior: Posterior, theta: Array) -> Array:
    """Return the slope of each node's log weight in each row's index: (nodes, rows)."""
    within, blocks = posterior.within, posterior.blocks
    out = np.array([within.index_scores(theta, blocks, effects) for effects in posterior.nodes])
    shares = blocks.spread(posterior.fit.posterior)
    out[shares == 0] = 0.0
    out -= np.einsum("gn,gn->n", out, shares)
    return out


def _prior_slopes(posterior: Posterior, log_slopes: Array) -> Array:
    """Return the derivative of the prior's coefficients in theta, through the index."""
    if posterior.fit.in_theta is not None:
        return posterior.fit.in_theta
    marginal = posterior.marginal
    blocks = posterior.blocks
    within = posterior.within
    by_row = np.zeros((len(marginal.shape.terms), log_slopes.shape[1]))
    for node, shares in enumerate(posterior.fit.posterior * marginal.weights):
        by_row += blocks.spread(marginal.node_terms(node) * shares) * log_slopes[node]
    lines = by_row, by_row[0] * blocks.spread(marginal.design)
    out = posterior.solved(np.vstack([within.index_totals(blocks, each) for each in lines]))
    posterior.fit.in_theta = out
    return out


def index_jacobian(posterior: Posterior, point: Array, order: int, in_shift: Array) -> Bordered:
    """Return the equations' Jacobian, with zeros for what is not an index.

    `in_shift` is the derivative in a shift of all nodes: of the summed scores of theta at fixed
    nodes, and last of the shift's own score.
    """
    within, blocks = posterior.within, posterior.blocks
    theta, starts = within.coordinates.theta(point), blocks.starts
    log_slopes = _log_weight_slopes(posterior, theta)
    products, diagonal = CrossProducts(len(within.names), within.rows), None
    pairs = _RowPairs(within, blocks, products)
    response = np.zeros((len(posterior.fit.coefficients), len(theta)))
    all_shares = posterior.fit.posterior * posterior.marginal.weights
    # The slopes of the shift's own score, in each row's index and in the prior's coefficients.
    shift_by_row, shift_by_prior = np.zeros(starts[-1]), np.zeros(len(response))

    def weighted(values: Array, shares: Array) -> Array:
        out = values * shares
        return out if shares.all() else np.where(shares > 0, out, 0.0)

    for node, (effects, shares) in enumerate(zip(posterior.nodes, all_shares)):
        for where, chunk, own, left, right in within.row_slopes(theta, blocks, effects, order):
            own, right = own if own is None else own[0], right[:, 0]  # there is one index
            share = chunk.spread(shares[where])
            rows = slice(starts[where.start], starts[where.stop])
            if own is not None:
                diagonal = np.zeros((len(own), starts[-1])) if diagonal is None else diagonal
                own = weighted(own, share)
                diagonal[:, rows] += own
                shift_by_row[rows] += own[0]
            if len(left):
                left, right = weighted(left, share), weighted(right, share > 0)
                pairs.add(chunk, rows.start, left, right)
                sums = chunk.spread(chunk.sum(left[:, 0]))
                shift_by_row[rows] += np.einsum("rn,rn->n", sums, right)
        for where, chunk, scores in within.row_weights(theta, blocks, effects, order):
            values = weighted(scores, chunk.spread(shares[where]))[None]
            rows = slice(starts[where.start], starts[where.stop])
            pairs.add(chunk, rows.start, values, log_slopes[None, node, rows])
            by_prior = posterior.log_slopes(node, where)
            response += within.columns(chunk, values).combined(by_prior)
            sums = chunk.sum(values[0, 0])
            shift_by_row[rows] += chunk.spread(sums) * log_slopes[node, rows]
            shift_by_prior += by_prior @ sums
    pairs.finish()
    if diagonal is not None:
        single, ones = blocks.single_rows(), np.ones((1, 1, starts[-1]))
        products.add(within.columns(single, diagonal[None]), within.columns(single, ones), True)
    shift, (on_theta, own) = posterior.anchor.shift_slopes(), np.split(in_shift, [-1])
    prior_slopes = _prior_slopes(posterior, log_slopes)
    of_shift = within.index_totals(blocks, shift_by_row[None])[0] + shift_by_prior @ prior_slopes
    through_prior = (
        np.vstack([response, on_theta + own * shift, shift]),
        np.vstack([prior_slopes, shift, of_shift]),
        np.zeros((0, len(theta))),
    )
    return bordered_sum(products, within.coordinates, point, len(blocks), *through_prior)


def sum_gradient(
    posterior: Posterior,
    likelihood: IndexLikelihood,
    point: Array,
    order: int,
    summand: Summand,
    weights: Array,
    values: list[Array],
) -> Array:
    """Differentiate a weighted sum over blocks in theta, from its `values` at each node."""
    theta, blocks = likelihood.coordinates.theta(point), posterior.blocks
    log_slopes = _log_weight_slopes(posterior, theta)
    out = by_row = response = np.zeros(())
    for node, effects in enumerate(posterior.on_nodes(theta)):
        shares = weights * posterior.fit.posterior[node]
        out = out + sums_at_fixed_effects(
            likelihood, theta, blocks, effects, order, summand, shares, posterior.within
        )
        by_row = by_row + blocks.spread(values[node].T) * log_slopes[node]
        response = response + posterior.log_slopes(node) @ values[node]
    out += posterior.within.index_totals(blocks, by_row)
    return out + response.T @ _prior_slopes(posterior, log_slopes)
