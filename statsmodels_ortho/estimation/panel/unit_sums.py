"""The sums behind an average, with one set of effects for each unit.

An average is the weighted mean of its own moment's u*_q, at the effects of theta's equations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...core.arrays import Array
from ..likelihoods.base import Batch, Moment
from ..likelihoods.fast_paths import FastBinary
from ..likelihoods.index import IndexLikelihood
from .binary_means import BinaryMeans, MeanSlopes
from .jacobian import STATIC_PASSES, pays
from .moments import MomentValues
from .roles.averages import Summand
from .unit_equations import UnitEquations


class UnitSums(UnitEquations):
    """The pieces of its sums are the blocks."""

    _plugs_in_modes = True  # and does not average over each block's posterior
    _kept_values: MomentValues | None = None
    _kept_slopes: tuple[object, MeanSlopes | None] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_kept_slopes": None}  # they hold functions

    @property
    def _values(self) -> MomentValues:
        if self._kept_values is None or self._kept_values.likelihood is not self.likelihood:
            self._kept_values = MomentValues(self.likelihood, self.blocks)
        return self._kept_values

    def _moments(
        self, point: Array, order: int, moment: Callable[[Batch], Moment], n_orders: int
    ) -> Array:
        """Return any moment's u*_q for the last few orders: (orders, blocks, outputs)."""
        return self._values(moment, *self.at(point), self.effective_order(order), n_orders)

    def _weighted_moments(
        self, point: Array, order: int, moment: Callable[[Batch], Moment], weights: Array
    ) -> tuple[Array, Array, Callable[[Array], Array]]:
        """Return the effects, `_moments` times the weights, and that as a function of effects."""
        (theta, effects), order = self.at(point), self.effective_order(order)

        def evaluate(at: Array) -> Array:
            return self._values(moment, theta, at, order)[0] * weights[:, None]

        return effects, evaluate(effects), evaluate

    def _moments_with_prior(
        self, point: Array, order: int, moment: Callable[[Batch], Moment], weights: Array
    ) -> tuple[Array, Array]:
        """Return the weighted `_moments`, and what each block adds to their sum via the prior."""
        effects, values, evaluate = self._weighted_moments(point, order, moment, weights)
        slopes = self._prior_slopes(effects, values, evaluate)
        pull, response = self._through_prior(slopes, values.shape[1])
        return values, pull @ response.T

    def _moments_in_theta(
        self, point: Array, order: int, summand: Summand, weights: Array
    ) -> Array:
        """Differentiate the weighted sum of `_moments`, for `sums_in_theta`."""
        slopes = self._effect_slopes(*self._weighted_moments(point, order, summand.moment, weights))
        derivatives = self._derivatives(point, order)
        return derivatives.of_sum(summand, weights, np.array(slopes).transpose(2, 0, 1))

    @property
    def owners(self) -> Array:
        return self.blocks.unit

    def _weights(self, summand: Summand) -> Array:
        rows, weights = self.likelihood.rows, self.likelihood.rows.block_weights(self.blocks)
        if summand.per_unit:
            return weights
        # Under splitting, a block's rows stand for all the rows of its unit.
        return weights * np.tile(rows.counts(self.units), self.n_folds) / rows.counts(self.blocks)

    def _row_counts(self, summand: Summand) -> Array:
        blocks = self.blocks
        return self.likelihood.rows.in_averages(blocks.rows, summand.masks(blocks.row_numbers))

    def counts(self, summand: Summand) -> Array:
        if summand.per_unit:
            return (summand.masks(self.blocks.unit) * self._weights(summand)).T
        return (self.blocks.sum(self._row_counts(summand)) * self._weights(summand)).T

    def _binary_means(self, point: Array, order: int, summand: Summand) -> BinaryMeans | None:
        """Return the fast path for a summand, if it has one."""
        means, likelihood = summand.form and summand.form.means, self.likelihood
        if means is None or not isinstance(likelihood, FastBinary) or not self._plugs_in_modes:
            return None
        at = *self.at(point), self.effective_order(order)
        out = BinaryMeans(likelihood, self.blocks, *at, summand, means)
        return out if out.is_covered else None

    def _mean_slopes(self, point: Array, order: int, summand: Summand) -> MeanSlopes | None:
        """Both the influence and the gradient ask for these."""
        if summand.form is None:
            return None
        place = summand.moment, self.likelihood, point.tobytes(), order
        if self._kept_slopes is None or self._kept_slopes[0] != place:
            fast = self._binary_means(point, order, summand)
            self._kept_slopes = place, None if fast is None else fast.slopes(self._weights(summand))
        return self._kept_slopes[1]

    def sums_by_order(self, point: Array, order: int, summand: Summand, n_orders: int) -> Array:
        if (fast := self._binary_means(point, order, summand)) is not None:
            values = fast.by_order(n_orders)
        else:
            values = self._moments(point, order, summand.moment, n_orders)
        return values * self._weights(summand)[:, None]

    def influence_on_sums(
        self, point: Array, order: int, summand: Summand, counts: Array
    ) -> tuple[Array, Array]:
        weights = self._weights(summand)
        blocks = self.blocks
        moment = summand.moment
        if (fast := self._mean_slopes(point, order, summand)) is not None:
            pull, response = self._through_prior([fast.in_effects], counts.shape[1])
            sums, through_prior = self.sums(point, order, summand), pull @ response.T
        else:
            sums, through_prior = self._moments_with_prior(point, order, moment, weights)
        mean = sums.sum(axis=0) / counts.sum(axis=0)
        by_block = sums - counts * mean + through_prior
        if not self.by_row:
            return by_block, blocks.unit
        shares = self._row_shares(point)
        out = shares.through_effects(moment)
        if not summand.per_unit:
            counts = self._row_counts(summand)
            counts = np.tile(counts, (len(mean) // len(counts), 1))
            out += shares.plugged_in(moment) - counts * mean[:, None]
        return shares.completed(out * blocks.spread(weights), by_block), blocks.row_numbers

    def sums_in_theta(self, point: Array, order: int, summand: Summand) -> Array | None:
        if (fast := self._mean_slopes(point, order, summand)) is not None:
            through = self._derivatives(point, order).through_effects(fast.in_effects.T[:, None])
            return fast.in_theta + through
        rows = self.likelihood.rows
        sizes = self.blocks.sizes
        form = summand.form
        by_position = form is None or rows.lagged is not None
        passes = sizes @ sizes / sizes.sum() if by_position else STATIC_PASSES
        passes = STATIC_PASSES + passes * rows.indices.n_moving
        n_columns = rows.n_levels + (0 if form is None else len(rows.moving_coefficients))
        indexed = isinstance(self.likelihood, IndexLikelihood) and self.has_row_slopes
        if not indexed or not pays(n_columns, rows.n_levels, passes):
            return None
        return self._moments_in_theta(point, order, summand, self._weights(summand))

    def last_correction_variance(self, point: Array, order: int, summand: Summand) -> Array:
        theta, effects = self.at(point)
        weights = self._weights(summand)
        out = np.zeros(())
        for batch in self.likelihood.batches(
            theta, self.blocks, effects, self.effective_order(order)
        ):
            gains = summand.moment(batch).gain.swapaxes(0, 1) * weights[batch.where]
            white = np.array([batch.projection.whiten(gain) for gain in gains])
            last = white[:, batch.basis.degree[1:] == order]
            out = out + np.einsum("akn,bkn->ab", last, last)
        return out
