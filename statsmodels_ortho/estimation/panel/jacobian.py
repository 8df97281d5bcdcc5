"""The derivatives of a panel's equations and averages in the coefficients and the levels.

These parameters act only through the rows' indices. So a few passes give the derivative in each
row's indices, and the chain rule does the rest by matrix products, at a cost free of their number:

    d u*_q / d theta = (d u*_q / d index) (d index / d theta + loadings * d effects / d theta).

Shapes, the coefficients of an index without effects, and the prior's parameters take differences.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Array, Blocks
from ...core.differences import FORWARD_STEP, forward_jacobian
from ...core.levels.bordered import Bordered
from ...core.levels.matrix import MAX_DENSE
from ..likelihoods.base import Batch, Moment
from ..likelihoods.index import IndexLikelihood
from ..likelihoods.index_batch import IndexBatch
from ..likelihoods.row_slopes import static_moment_slopes
from ..likelihoods.theta_columns import CrossProducts, ThetaColumns
from ..solving.system import Coordinates
from .preliminary import Preliminary, Solved
from .response import EffectResponse
from .roles.averages import Summand

# The passes over the data that all the slopes of a static model with one effect cost, roughly.
STATIC_PASSES = 3


def pays(n_columns: int, n_dummies: int, passes: float) -> bool:
    """Say whether row slopes beat one pass per column. Many levels cannot be dense at any price."""
    return n_columns > passes or n_dummies > MAX_DENSE


def with_differences(
    columns: Array,
    moved: Callable[[Array], Array],
    value: Array,
    coordinates: Coordinates,
    beyond_index: Array,
    size: float = FORWARD_STEP,
) -> Array:
    """Take differences for the prior, and for the named parameters flagged in `beyond_index`.

    `columns` has a function's slopes through the index, in all coordinates but the levels'. `moved`
    gives the function after a step from the point, where it has `value`.
    """
    m = len(beyond_index)
    axes = np.eye(columns.shape[1])
    chosen = np.r_[beyond_index, np.ones(len(axes) - m, dtype=bool)]
    if coordinates.matrix[beyond_index[:, None] != beyond_index].any():
        # The coordinates mix the two kinds, so each parameter needs an axis of its own.
        axes[:m, :m] = np.linalg.inv(coordinates.matrix)
        axes /= np.linalg.norm(axes, axis=0)
    steps = np.insert(axes[:, chosen], [m] * (len(coordinates) - m), 0.0, axis=0)
    differences = forward_jacobian(
        lambda step: moved(steps @ step), np.zeros(chosen.sum()), value, size
    )
    missing = (differences - columns @ axes[:, chosen]) @ np.linalg.inv(axes)[chosen]
    return columns + missing


def bordered_sum(
    products: CrossProducts,
    coordinates: Coordinates,
    point: Array,
    n_blocks: int,
    on_prior: Array,
    of_prior: Array,
    prior_equations: Array,
) -> Bordered:
    """Return a Jacobian in the coordinates, from derivatives of the summed equations in theta.

    Through the prior every block reaches every other: that part is ``on_prior.T @ of_prior``.
    """
    m = len(coordinates.matrix)
    left = coordinates.gradient(point, on_prior).T / n_blocks
    right = coordinates.gradient(point, of_prior)
    prior_rows = coordinates.gradient(point, prior_equations) / n_blocks
    local_part = products.total(coordinates.jacobian(point), coordinates.level_scale, n_blocks)
    columns = np.vstack([local_part.columns + left @ right[:, :m], prior_rows[:, :m]])
    columns, block = np.pad(columns, [(0, 0), (0, len(prior_rows))]), local_part.levels
    if block is not None:
        top = np.vstack([block.top + left[:m] @ right[:, m:], prior_rows[:, m:]])
        block = block._replace(top=top, left=left[m:], right=right[:, m:])
    return Bordered(columns, block)


def _nudged(batch: IndexBatch, moment: Callable[[Batch], Moment], step: Array | float) -> Array:
    """Blocks do not see each other, so one pass moves the same position in all of them."""
    chunk, values = batch.blocks, batch.orthogonalized(moment)
    out = np.empty((len(values), chunk.starts[-1]))
    for position, (chosen, nudged) in enumerate(batch.nudged(step)):
        change = nudged.orthogonalized(moment) - values[:, chosen]
        out[:, chunk.starts[chosen] + position] = change / np.max(step)
    return out


def sums_at_fixed_effects(
    likelihood: IndexLikelihood, theta: Array, blocks: Blocks, effects: Array, order: int,
    summand: Summand, weights: Array, within: IndexLikelihood | None = None,
) -> Array:  # fmt: skip
    """Differentiate a weighted sum of u*_q in theta, through the rows' index and any changes.

    The index moves by the regressors of `within`, if the effects offset a part of them.
    """
    spreads, form = likelihood.index_steps, summand.form
    out = np.zeros(())
    for batch in likelihood.batches(theta, blocks, effects, order):
        chunk, shares = batch.blocks, batch.blocks.spread(weights[batch.where])
        if form is not None and likelihood.rows.lagged is None:
            by_row = static_moment_slopes(batch, form.outputs, spreads)
        else:
            by_index = [_nudged(batch, summand.moment, FORWARD_STEP * each) for each in spreads]
            by_row = np.stack(by_index, axis=1)
        by_row = np.where(shares == 0, 0.0, by_row * shares)
        out = out + (within or likelihood).index_totals(chunk, by_row)
        if form is not None:
            partials = batch.corrected_rows(batch.by_row(form.partials))
            partials = np.where(shares == 0, 0.0, partials * shares)
            out[:, : likelihood.rows.n_coefficients] += form.on_changes(partials, chunk.row_numbers)
    return out


@dataclass
class IndexDerivatives:
    """The moment blocks of a system at one point, where `prelim` has just found `effects`."""

    likelihood: IndexLikelihood
    blocks: Blocks
    prelim: Preliminary
    point: Array
    effects: Array
    order: int

    @cached_property
    def _theta(self) -> Array:
        return self.likelihood.coordinates.theta(self.point)

    def _response(self) -> EffectResponse | None:
        if not isinstance(self.prelim, Solved):
            return None
        prior = self.point[len(self._theta) :]
        return EffectResponse(self.prelim, self._theta, prior)

    @cached_property
    def at_fixed_effects(self) -> tuple[CrossProducts, list[ThetaColumns]]:
        """The derivative at fixed effects, and each block's in each of its effects."""
        likelihood, in_effects = self.likelihood, []
        products = CrossProducts(len(likelihood.names), likelihood.rows)
        for slopes in likelihood.row_slopes(self._theta, self.blocks, self.effects, self.order):
            slopes = slopes.weighted(likelihood.rows)
            chunk, columns = slopes.blocks, likelihood.columns
            if slopes.diagonal is not None:
                single = chunk.single_rows()
                each = np.eye(len(slopes.diagonal))[..., None] * np.ones(len(single))
                products.add(columns(single, slopes.diagonal), columns(single, each), by_row=True)
            if len(slopes.left):
                products.add(columns(chunk, slopes.left), columns(chunk, slopes.right))
            moves = map(slopes.along, likelihood.targets, likelihood.loadings(chunk))
            in_effects.append([columns(chunk, move[None]) for move in moves])
        return products, [ThetaColumns.join(each) for each in zip(*in_effects)]

    def of_equations(self) -> Bordered:
        """Return the Jacobian in the system's coordinates, with zeros for what is not an index."""
        likelihood, none = self.likelihood, np.zeros((0, len(self._theta)))
        response, (products, in_effects) = self._response(), self.at_fixed_effects
        products = products.copy()
        through_prior = none, none, none
        if response is not None:
            for in_effect, local in zip(in_effects, response.local):
                products.add(in_effect, local)
            parts = [each.combined(by) for each, by in zip(in_effects, response.mean_responses)]
            through_prior = np.sum(parts, axis=0), response.mean, response.prior_equations
        coordinates, n_blocks = likelihood.coordinates, len(self.blocks)
        return bordered_sum(products, coordinates, self.point, n_blocks, *through_prior)

    def of_sum(self, summand: Summand, weights: Array, effect_slopes: Array) -> Array:
        """Differentiate a weighted sum over blocks in theta, as `Handling.sums_in_theta` does.

        `effect_slopes` are those of the weighted u*_q, of shape (outputs, effects, blocks).
        """
        out = sums_at_fixed_effects(
            self.likelihood, self._theta, self.blocks, self.effects, self.order, summand, weights
        )
        return out + self.through_effects(effect_slopes)

    def through_effects(self, effect_slopes: Array) -> Array | float:
        """Return the part of `of_sum` that comes through the preliminary effects."""
        response = self._response()
        return 0.0 if response is None else response.through(effect_slopes)
