"""How posterior averages move with the rows' index, at a cost free of the number of columns.

The index moves each node's value, each node's weight, and through those the fitted prior.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array
from ...core.levels.bordered import Bordered
from ..likelihoods.index import IndexLikelihood
from ..likelihoods.theta_columns import CrossProducts
from ..panel.handling import Summand
from ..panel.jacobian import bordered_sum, sums_at_fixed_effects
from .effects import Posterior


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
    marginal, blocks, within = posterior.marginal, posterior.blocks, posterior.within
    by_row = np.zeros((len(marginal.shape.terms), log_slopes.shape[1]))
    for node, shares in enumerate(posterior.fit.posterior * marginal.weights):
        by_row += blocks.spread(marginal.node_terms(node) * shares) * log_slopes[node]
    lines = [*by_row, *(by_row[0] * blocks.spread(marginal.design))]
    return posterior.solved(np.array([within.column_totals(blocks, line[None]) for line in lines]))


def index_jacobian(posterior: Posterior, point: Array, order: int) -> Bordered:
    """Return the equations' Jacobian, with zeros for what is not an index."""
    within, blocks = posterior.within, posterior.blocks
    theta, starts = within.coordinates.theta(point), blocks.starts
    log_slopes = _log_weight_slopes(posterior, theta)
    products, diagonal = CrossProducts(len(within.names), within.rows.dummies), None
    response = np.zeros((len(posterior.fit.coefficients), len(theta)))
    all_shares = posterior.fit.posterior * posterior.marginal.weights

    def weighted(values: Array, shares: Array) -> Array:
        return np.where(shares > 0, values * shares, 0.0)

    for node, (effects, shares) in enumerate(zip(posterior.nodes, all_shares)):
        for where, chunk, own, left, right in within.row_slopes(theta, blocks, effects, order):
            share, rows = (
                chunk.spread(shares[where]),
                slice(starts[where.start], starts[where.stop]),
            )
            if own is not None:
                diagonal = np.zeros((len(own), starts[-1])) if diagonal is None else diagonal
                diagonal[:, rows] += weighted(own, share)
            if len(left):
                left, right = weighted(left, share), weighted(right, share > 0)[:, None]
                products.add(within.columns(chunk, left), within.columns(chunk, right))
        for where, chunk, scores in within.row_weights(theta, blocks, effects, order):
            values = within.columns(chunk, weighted(scores, chunk.spread(shares[where]))[None])
            moves = log_slopes[node, starts[where.start] : starts[where.stop]]
            products.add(values, within.columns(chunk, moves[None, None]))
            response += values.combined(posterior.log_slopes(node, where))
    if diagonal is not None:
        single, ones = blocks.single_rows(), np.ones((1, 1, starts[-1]))
        products.add(within.columns(single, diagonal[None]), within.columns(single, ones), True)
    through_prior = response, _prior_slopes(posterior, log_slopes), np.zeros((0, len(theta)))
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
