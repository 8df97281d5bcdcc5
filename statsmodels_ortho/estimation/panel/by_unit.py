"""One set of effects for each unit, with any later terms' levels as common parameters.

The equations are the mean over blocks of u*_q(theta, effects(theta, prior)), and then the prior's
own. The effects, (effects, blocks), are found again at every theta. An average is the weighted mean
of its own moment's u*_q at the same effects.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._progress import advance
from ...core.arrays import CHUNK, Array, Blocks
from ...core.compiled.compiling import LARGE
from ...core.differences import FORWARD_STEP
from ...core.levels.bordered import Bordered
from ...core.levels.matrices import Matrix, block_diagonal, side_by_side
from ..likelihoods.base import Batch, Likelihood, Moment
from ..likelihoods.fast_paths import FastBinary
from ..likelihoods.index import IndexLikelihood
from ..solving.solver import find_root
from ..solving.system import Scores
from .binary_means import BinaryMeans, MeanSlopes
from .by_row import RowScores, RowShares
from .handling import Handling
from .jacobian import STATIC_PASSES, IndexDerivatives, pays
from .moments import MomentValues
from .plan import Plan
from .preliminary import Given, Maximised, Preliminary, Shrunken, prior_design
from .roles.averages import Summand
from .roles.samples import Draw

# A subsample gives the start. If it is large, a subsample of it does the same for it.
_COARSE_ROWS, _MAX_STRIDE = 10_000, 32
_LINEAR_REACH = 10 * FORWARD_STEP


class _Summed(NamedTuple):
    """The total score where the sandwich took it, and the blocks' slopes in their effects."""

    theta: Array
    order: int
    effects: Array
    total: Array
    slopes: list[Matrix]


def _within_squares(
    x: Array, weights: Array, blocks: Blocks, by_row: bool, demeaned: bool = True
) -> Array:
    """Return the weighted squares of some lines around their blocks' means, by row or by block."""
    sums, total = blocks.weighted_sums(x, weights[None])[:, 0], blocks.sum(weights) + 1e-300
    sums *= demeaned
    if by_row:
        return (x - blocks.spread(sums / total)) ** 2 * weights
    return blocks.weighted_sums(x * x, weights[None])[:, 0] - sums**2 / total


class ByUnit(Handling):
    """`prelim` finds the effects. Under splitting it sees other rows of a unit than `blocks` do.

    `design` has the regressors of the prior's mean, and `folds` the held-out and the moment blocks.
    """

    _plugs_in_modes = True  # and does not average over each block's posterior

    def __init__(
        self,
        likelihood: Likelihood,
        units: Blocks,
        plan: Plan,
        design: Array | None,
        folds: tuple[Blocks, Blocks] | None = None,
        prelim: Preliminary | None = None,
    ) -> None:
        super().__init__(likelihood, units, plan)
        self.has_row_slopes = likelihood.rows.has_row_slopes
        self._design = design
        self._summed: _Summed | None = None
        self._kept_values: MomentValues | None = None
        self._kept_slopes: tuple[object, MeanSlopes | None] | None = None
        self._ahead: IndexDerivatives | None = None  # for the Jacobian that follows the scores
        held, self.blocks = folds or (units, units)
        self.n_folds = len(self.blocks) // len(units)
        self.prelim: Preliminary
        if prelim is not None:
            self.prelim = prelim
        elif design is not None:
            self.prelim = Shrunken(likelihood, held, design, self.n_folds)
        elif plan.by_unit is not None:
            self.prelim = Given(likelihood, held, plan.by_unit)
        else:
            self.prelim = Maximised(likelihood.with_weighted_density(), held)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_kept_slopes": None, "_ahead": None}  # they hold functions

    def unsplit(self) -> ByUnit:
        return ByUnit(self.likelihood, self.units, Plan("shrink"), self._design)

    @classmethod
    def build(
        cls, likelihood: Likelihood, units: Blocks, plan: Plan, rng: np.random.Generator
    ) -> ByUnit:
        if plan.by_unit is not None:
            likelihood = likelihood.with_known_effects()
        design = None
        if plan.kind in ("shrink", "split"):
            design = prior_design(likelihood.prior_regressors(units), likelihood.rows.unit_weights)
        folds = plan.folds(likelihood, units, rng)
        if folds is not None and likelihood.rows.lagged is not None:
            plan = replace(plan, unseen=likelihood.unseen_directions(units, folds[1]))
        return cls(likelihood, units, plan, design, folds)

    def at(self, point: Array) -> tuple[Array, Array]:
        theta, prior = self.coordinates.split(point)
        effects = self.prelim.effects(theta, prior)
        shape = self.likelihood.dim, len(self.blocks)
        return theta, np.full(shape, np.nan) if effects is None else effects

    def excursion(self) -> AbstractContextManager[None]:
        return self.prelim.excursion()

    def unbounded(self, point: Array) -> Array:
        self.at(point)
        return self.prelim.infinite != 0

    def _unit_effects(self, point: Array) -> Array:
        """Return each unit's effects from all of its rows."""
        theta, prior = self.coordinates.split(point)
        prelim = self.prelim
        if self.plan.kind == "split":
            assert self._design is not None
            prelim = Shrunken(self.likelihood, self.units, self._design)
        effects = prelim.effects(theta, prior)
        return (
            np.full((self.likelihood.dim, len(self.units)), np.nan) if effects is None else effects
        )

    def fitted_index(self, point: Array) -> Array:
        assert isinstance(self.likelihood, IndexLikelihood)
        theta = self.coordinates.theta(point)
        return self.likelihood.index(theta, self.units, self._unit_effects(point))

    def far_effects(self, point: Array) -> Array:
        return self.likelihood.to_user(self.coordinates.theta(point), self._unit_effects(point))

    def reported_effects(self, point: Array) -> dict[int, Array]:
        values, signs = self.far_effects(point), self.prelim.infinite
        away = np.copysign(np.inf, signs) if len(values) == 1 else np.nan
        return {0: np.where(signs, away, values) if signs.any() else values}

    def prior_precisions(self, point: Array) -> dict[int, Array]:
        if not isinstance(self.prelim, Shrunken):
            return {}
        whiten = np.linalg.inv(self.prelim.root(self.coordinates.split(point)[1]))
        return {0: whiten.T @ whiten}

    @property
    def caps(self) -> Array | None:
        return self.likelihood.caps(self.blocks)

    def start(self, theta: Array | None) -> Array:
        point = self.coordinates.start(theta)
        return np.r_[point, self.prelim.start(self.coordinates.theta(point))]

    def _total_score(self, theta: Array, effects: Array, order: int) -> Array:
        # The sandwich's Jacobian starts from the same point, and the prior moves only the effects.
        known = self._summed
        if known is not None and known.order == order and np.array_equal(known.theta, theta):
            steps = effects - known.effects
            reach = _LINEAR_REACH * self.likelihood.effect_scale[:, None] * bool(known.slopes)
            if (np.abs(steps) <= reach).all():
                return known.total + sum(step @ slope for step, slope in zip(steps, known.slopes))
        return self.likelihood.total_score(theta, self.blocks, effects, self.effective_order(order))

    def equations(self, point: Array, order: int) -> Array:
        theta, effects = self.at(point)
        if np.isnan(effects[0, 0]):
            return np.full(len(point), np.nan)
        total = self._total_score(theta, effects, order)
        prior = self.prelim.equations(point[len(theta) :]).sum(axis=1)
        advance(f"Solving, q={order}")
        return np.r_[self.coordinates.gradient(point, total), prior] / len(self.blocks)

    def prior_root(
        self, point: Array, hint: Array | None, maxiter: int, tolerance: float
    ) -> Array | None:
        theta = self.coordinates.theta(point)

        def equations(prior: Array) -> Array:
            if self.prelim.effects(theta, prior) is None:
                return np.full(len(prior), np.nan)
            return self.prelim.equations(prior).mean(axis=1)

        with np.errstate(all="ignore"):
            prior = self.prelim.start(theta) if hint is None else hint[len(point) :]
        root = find_root(equations, prior, maxiter, tolerance)
        if not root.converged and isinstance(self.prelim, Shrunken):
            # Weak instruments can put the effects' spread far from that of the starting values.
            spread = self.likelihood.guess(theta, self.blocks).std(axis=1)
            prior = self.prelim.start(theta, np.maximum(spread, self.likelihood.effect_scale))
            root = find_root(equations, prior, maxiter, tolerance)
        return root.point if root.converged and root.is_maximum else None

    def _derivatives(self, point: Array, order: int) -> IndexDerivatives:
        assert isinstance(self.likelihood, IndexLikelihood)
        effects, order = self.at(point)[1], self.effective_order(order)
        return IndexDerivatives(self.likelihood, self.blocks, self.prelim, point, effects, order)

    def index_jacobian(self, point: Array, order: int) -> Bordered:
        derivatives, self._ahead = self._ready(point, order), None
        return (derivatives or self._derivatives(point, order)).of_equations()

    def expect_jacobian(self, point: Array, order: int) -> None:
        """In a large sample, its slopes in the effects then save the scores a pass."""
        is_large = self.blocks.starts[-1] >= LARGE and self.likelihood.dim == 1
        if is_large and self._plugs_in_modes and isinstance(self.prelim, Shrunken):
            self._ahead = self._derivatives(point.copy(), order)

    def _ready(self, point: Array, order: int) -> IndexDerivatives | None:
        ahead = self._ahead
        if ahead is None or ahead.order != self.effective_order(order):
            return None
        return ahead if ahead.effects is self.at(point)[1] else None

    def _effect_slopes(
        self, effects: Array, values: Matrix, evaluate: Callable[[Array], Matrix]
    ) -> list[Matrix]:
        """Differentiate each block's `values` in each of its effects."""
        out = []
        for effect, scale in enumerate(self.likelihood.effect_scale):
            nudged = effects.copy()
            nudged[effect] += FORWARD_STEP * scale
            out.append((evaluate(nudged) - values) / (FORWARD_STEP * scale))
        return out

    def _prior_slopes(
        self, effects: Array, values: Matrix, evaluate: Callable[[Array], Matrix]
    ) -> list[Matrix]:
        """Return the `_effect_slopes` if there is a prior, through which they would count."""
        shrunken = isinstance(self.prelim, Shrunken)
        return self._effect_slopes(effects, values, evaluate) if shrunken else []

    def _through_prior(self, slopes: list[Matrix], n_outputs: int) -> tuple[Array, Array]:
        """Return (a, B): via the prior mean, block b adds ``B @ a[b]`` to a sum with `slopes`."""
        if not isinstance(self.prelim, Shrunken):
            return np.zeros((len(self.blocks), 0)), np.zeros((n_outputs, 0))
        response = [each.T @ self.prelim.mean_response(place) for place, each in enumerate(slopes)]
        return self.prelim.mean_influence(), np.sum(response, axis=0)

    def _scores_with_prior(self, point: Array, order: int) -> tuple[Matrix, Array, Array]:
        """Return each block's u*_q for theta, and the two parts of `_through_prior`."""
        theta, effects = self.at(point)

        def evaluate(at: Array) -> Matrix:
            return self.likelihood.scores(theta, self.blocks, at, self.effective_order(order))

        values = evaluate(effects)
        if (ahead := self._ready(point, order)) is not None:
            slopes = [each.matrix() for each in ahead.at_fixed_effects[1]]
        else:
            slopes = self._prior_slopes(effects, values, evaluate)
        self._summed = _Summed(theta, order, effects, values.sum(axis=0), slopes)
        return values, *self._through_prior(slopes, values.shape[1])

    def scores(self, point: Array, order: int) -> Scores:
        values, influence, response = self._scores_with_prior(point, order)
        size = len(self.coordinates)
        prior, m = self.prelim.equations(point[size:]).T, len(self.names)
        on_levels = np.full(size - m, self.coordinates.level_scale)
        chain = block_diagonal(
            self.coordinates.jacobian(point).T, on_levels, np.ones(prior.shape[1])
        )
        response = np.pad(response, [(0, prior.shape[1]), (0, 0)])
        scale = np.r_[~self.boundary.pinned(point), np.ones(len(point) - m)] / len(self.blocks)
        matrix = side_by_side([values, prior, influence])
        mix = sparse.diags_array(scale) @ side_by_side([chain, chain @ response])
        if not self.by_row:
            return Scores(matrix, mix, self.blocks.unit)
        shares, rows = self._row_shares(point), self.blocks.row_numbers
        return RowScores(matrix, mix, rows, shares, self.effective_order(order))

    def _row_shares(self, point: Array) -> RowShares:
        assert isinstance(self.likelihood, IndexLikelihood)
        return RowShares(self.likelihood, self.blocks, *self.at(point))

    def information(self, point: Array, order: int) -> Bordered:
        effects = self.at(point)[1]
        # Profiling the effects out is the projection of order one.
        order = max(self.effective_order(order), int(self.plan.kind == "mle"))
        return self.likelihood.information(point, self.blocks, effects, order)

    def regressor_information(self, point: Array, by_row: bool) -> Array:
        likelihood, parts = self.likelihood, []
        rows = likelihood.rows
        theta, effects = self.coordinates.theta(point), self._unit_effects(point)
        for where, chunk in self.units.chunks(2 * CHUNK):
            weights = likelihood.row_information(theta, chunk, effects[:, where])
            x, outer = rows.regressors(chunk.rows), rows.outer_weights(chunk)
            weights = weights if outer is None else weights * outer
            if not rows.indices.several:
                parts.append(_within_squares(x, weights, chunk, by_row))
                continue
            squares = []
            for index, places in enumerate(rows.indices.places.swapaxes(0, 1)):
                absorbed = index < rows.indices.n_moving
                own = places @ (
                    x if absorbed else x - (x.mean(axis=1) * (np.ptp(x, axis=1) > 0))[:, None]
                )
                squares.append(_within_squares(own, weights, chunk, by_row, absorbed))
            parts.append(np.sum(squares, axis=0))
        return np.hstack(parts)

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

    def _on_folds(self, units: Blocks, chosen: Array, n_splits: int) -> ByUnit:
        folds = None
        if self.plan.kind == "split":
            folds = self.prelim.blocks.take(chosen), self.blocks.take(chosen)
        plan = replace(self.plan, n_splits=n_splits)
        return ByUnit(self.likelihood, units, plan, self._design, folds)

    def single_split(self, split: int) -> ByUnit:
        size = len(self.blocks) // self.plan.n_splits
        return self._on_folds(self.units, np.arange(split * size, (split + 1) * size), 1)

    def subsample(self) -> ByUnit | None:
        enough = max(_COARSE_ROWS, 200 * len(self.coordinates))
        stride = min(int(self.blocks.starts[-1]) // enough, len(self.units) // 1000, _MAX_STRIDE)
        if stride < 4:
            return None
        return self._on_units(np.arange(0, len(self.units), stride))

    def _on_units(self, kept: Array) -> ByUnit:
        chosen = (np.arange(self.n_folds)[:, None] * len(self.units) + kept).ravel()
        return self._on_folds(self.units.take(kept), chosen, self.plan.n_splits)

    def learn_from(self, subsample: ByUnit) -> None:  # type: ignore[override]
        if isinstance(self.prelim, Shrunken) and isinstance(subsample.prelim, Shrunken):
            self.prelim.coefficients = subsample.prelim.coefficients

    def with_same_index(self, likelihood: Likelihood, point: Array, at: Array) -> ByUnit:
        effects = self.at(point)[1]
        prelim = Given(likelihood, self.blocks, lambda theta: likelihood.to_user(theta, effects))
        return ByUnit(likelihood, self.units, self.plan, self._design, prelim=prelim)

    def simulated(self, point: Array, rng: np.random.Generator) -> Likelihood:
        plan = replace(self.plan, kind="shrink", unseen=None)
        theta, effects = ByUnit(self.likelihood, self.units, plan, self._design).at(point)
        return self.likelihood.simulate(theta, self.units, effects, rng)

    def on_draw(self, draw: Draw) -> ByUnit:
        if draw.rng is None and self.plan.kind == "split":
            return self._on_units(draw.units.unit)
        plan = replace(self.plan, n_splits=draw.n_splits)
        folds = None if draw.rng is None else plan.folds(draw.likelihood, draw.units, draw.rng)
        return ByUnit(draw.likelihood, draw.units, plan, self._design, folds)
