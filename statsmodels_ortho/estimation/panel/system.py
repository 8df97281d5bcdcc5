"""A panel's estimating equations: a likelihood, its blocks and their preliminary effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._errors import UndefinedError
from ..._progress import advance
from ...core.arrays import Array, Blocks
from ...core.differences import FORWARD_STEP
from ...core.levels.bordered import Bordered
from ...core.levels.matrices import Matrix, block_diagonal, side_by_side
from ..likelihoods.base import Batch, Likelihood, Moment
from ..likelihoods.index import IndexLikelihood
from ..solving.solver import Root
from ..solving.system import Scores
from .base import LikelihoodSystem, resampled
from .by_row import RowScores, RowShares
from .jacobian import STATIC_PASSES, IndexDerivatives, pays, with_differences
from .plan import Plan
from .preliminary import Given, Maximised, Preliminary, Shrunken, prior_design

# A subsample gives the start. If it is large, a subsample of it does the same for it.
_COARSE_ROWS, _MAX_STRIDE = 10_000, 32
_CHUNK_ROWS = 16384


def moment_values(
    likelihood: Likelihood,
    theta: Array,
    blocks: Blocks,
    effects: Array,
    order: int,
    moment: Callable[[Batch], Moment],
) -> Array:
    """Return any moment's u*_q at given effects, of shape (blocks, outputs)."""
    out = None
    for batch in likelihood.batches(theta, blocks, effects, order):
        value = batch.orthogonalized(moment)
        out = np.empty((len(value), len(blocks))) if out is None else out
        out[:, batch.where] = value
    assert out is not None
    advance("Averaging")
    return out.T


class PanelSystem(LikelihoodSystem):
    """`units` are the whole blocks. `blocks` enter the moments, and differ under splitting."""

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
        self._design = design
        self.random_splits = plan.kind == "split" and likelihood.rows.lagged is None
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
            self.prelim = Maximised(likelihood, held)
        self._whole = None if plan.unseen is None else self.unsplit()

    def unsplit(self) -> PanelSystem:
        """Return the system of the same units under prelim="shrink"."""
        return PanelSystem(self.likelihood, self.units, Plan("shrink"), self._design)

    @classmethod
    def build(
        cls, likelihood: Likelihood, units: Blocks, plan: Plan, rng: np.random.Generator
    ) -> PanelSystem:
        if plan.by_unit is not None:
            likelihood = likelihood.with_known_effects()
        design = None
        if plan.kind in ("shrink", "split"):
            design = prior_design(likelihood.prior_regressors(units), likelihood.rows.unit_weights)
        folds = plan.folds(likelihood, units, rng)
        if folds is not None and likelihood.rows.lagged is not None:
            plan = replace(plan, unseen=likelihood.unseen_directions(units, folds[1]))
        return cls(likelihood, units, plan, design, folds)

    def start(self, theta: Array | None = None) -> Array:
        point = self.theta_point(theta)
        return np.r_[point, self.prelim.start(self.coordinates.theta(point))]

    def effective_order(self, order: int) -> int:
        caps = self.likelihood.caps(self.blocks)
        return order if caps is None else min(order, int(caps.max()))

    def at(self, point: Array) -> tuple[Array, Array]:
        """Return theta and the blocks' effects, which are NaN if they cannot be found."""
        theta, prior = self.split_point(point)
        effects = self.prelim.effects(theta, prior)
        return theta, np.full((self.dim, len(self.blocks)), np.nan) if effects is None else effects

    def _completion(self, size: int) -> Matrix:
        """Return the projection on the equations that whole units supply."""
        thin, n_theta = self.plan.unseen, len(self.coordinates)
        assert thin is not None
        return block_diagonal(thin @ thin.T, np.ones(n_theta - len(thin)), np.zeros(size - n_theta))

    def _completed(self, values: Array, point: Array, order: int) -> Array:
        if self._whole is None:
            return values
        whole = self._whole.equations(point, order)
        return values + self._completion(len(values)) @ (whole - values)

    def _equations(self, point: Array, order: int) -> Array:
        theta, effects = self.at(point)
        if np.isnan(effects[0, 0]):
            return np.full(len(point), np.nan)
        total = self.likelihood.total_score(
            theta, self.blocks, effects, self.effective_order(order)
        )
        prior = self.prelim.equations(point[len(theta) :]).sum(axis=1)
        advance(f"Solving, q={order}")
        return np.r_[self.coordinates.gradient(point, total), prior] / len(self.blocks)

    def derivatives(self, point: Array, order: int) -> IndexDerivatives:
        assert isinstance(self.likelihood, IndexLikelihood)
        effects, order = self.at(point)[1], self.effective_order(order)
        return IndexDerivatives(self.likelihood, self.blocks, self.prelim, point, effects, order)

    def _through_index(self, point: Array, order: int) -> Bordered:
        return self.derivatives(point, order).of_equations()

    def _index_jacobian(self, point: Array, order: int) -> Bordered:
        out = self._through_index(point, order)
        columns, block, m = out.columns, out.levels, len(self.names)
        if self._whole is not None:
            whole, completion = (
                self._whole._index_jacobian(point, order),
                self._completion(len(point)),
            )
            columns = columns + completion @ (whole.columns - columns)
            if block is not None and whole.levels is not None:
                block.top[:m] += completion[:m, :m] @ (whole.levels.top - block.top)[:m]
                block = whole.levels._replace(top=block.top)
        if self._at_boundary(point):
            columns[m - 1] = 0.0
            if block is not None:
                block.top[m - 1] = 0.0
        return Bordered(columns, block)

    @cached_property
    def _beyond_index(self) -> Array:
        """Flag the named parameters that do more than move the rows' index."""
        likelihood, out = self.likelihood, np.ones(len(self.names), dtype=bool)
        indexed = isinstance(likelihood, IndexLikelihood) and likelihood.well_scaled
        if indexed and self.plan.kind != "callable":
            lagged = likelihood.rows.lagged
            out[: len(likelihood.rows.x)] = False if lagged is None else lagged.step.any(axis=1)
        return out

    @property
    def has_jacobian(self) -> bool:
        rows = self.likelihood.rows
        passes = STATIC_PASSES * self.dim**2 if rows.lagged is None else self.blocks.sizes.max()
        return pays(len(self.coordinates) - self._beyond_index.sum(), rows.dummies.width, passes)

    def jacobian(self, point: Array, order: int, value: Array | None = None) -> Bordered:
        value = self.equations(point, order) if value is None else value
        if not self.has_jacobian or np.isnan(value).any():
            return super().jacobian(point, order, value)
        through_index = self._index_jacobian(point, order)
        with self.prelim.excursion():
            return with_differences(
                through_index, lambda step: self.equations(point + step, order), value,
                self.coordinates, self._beyond_index,
            )  # fmt: skip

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

    def _through_prior(
        self, effects: Array, values: Matrix, evaluate: Callable[[Array], Matrix]
    ) -> tuple[Array, Array]:
        """Return (a, B): via the prior mean, block b adds ``B @ a[b]`` to the sum of `values`."""
        if not isinstance(self.prelim, Shrunken):
            return np.zeros((len(self.blocks), 0)), np.zeros((values.shape[1], 0))
        slopes = enumerate(self._effect_slopes(effects, values, evaluate))
        response = [slope.T @ self.prelim.mean_response(effect) for effect, slope in slopes]
        return self.prelim.mean_influence(), np.sum(response, axis=0)

    def _scores_with_prior(self, point: Array, order: int) -> tuple[Matrix, Array, Array]:
        """Return each block's u*_q for theta, and the two parts of `_through_prior`."""
        theta, effects = self.at(point)

        def evaluate(at: Array) -> Matrix:
            return self.likelihood.scores(theta, self.blocks, at, self.effective_order(order))

        values = evaluate(effects)
        return values, *self._through_prior(effects, values, evaluate)

    def scores(self, point: Array, order: int) -> Scores:
        (values, influence, response), size = (
            self._scores_with_prior(point, order),
            len(self.coordinates),
        )
        prior, m = self.prelim.equations(point[size:]).T, len(self.names)
        on_levels = np.full(size - m, self.coordinates.level_scale)
        chain = block_diagonal(
            self.coordinates.jacobian(point).T, on_levels, np.ones(prior.shape[1])
        )
        response = np.pad(response, [(0, prior.shape[1]), (0, 0)])
        scale = np.r_[~self.pinned(point), np.ones(len(point) - m)] / len(self.blocks)
        matrix = side_by_side([values, prior, influence])
        mix = sparse.diags_array(scale) @ side_by_side([chain, chain @ response])
        if self._whole is not None:
            whole, completion = self._whole.scores(point, order), self._completion(len(point))
            matrix = side_by_side([matrix, whole.matrix])
            mix = side_by_side([mix - completion @ mix, completion @ whole.mix])
        if not self.by_row:
            return Scores(matrix, mix, self.blocks.unit)
        shares, rows = self.row_shares(point), self.blocks.row_numbers
        return RowScores(matrix, mix, rows, shares, self.effective_order(order))

    def row_shares(self, point: Array) -> RowShares:
        assert isinstance(self.likelihood, IndexLikelihood)
        return RowShares(self.likelihood, self.blocks, *self.at(point))

    def information(self, point: Array, order: int) -> Bordered:
        if order == 0 and self.plan.kind in ("shrink", "callable"):
            raise UndefinedError(
                "At q=0 the model-based covariance needs prelim='mle' or known effects. Use the "
                "default cov_type."
            )
        effects = self.at(point)[1]
        # Profiling the effects out is the projection of order one.
        order = max(self.effective_order(order), int(self.plan.kind == "mle"))
        return self.likelihood.information(point, self.blocks, effects, order)

    def moments(self, point: Array, order: int, moment: Callable[[Batch], Moment]) -> Array:
        """Return any moment's u*_q, of shape (blocks, outputs)."""
        (theta, effects), order = self.at(point), self.effective_order(order)
        return moment_values(self.likelihood, theta, self.blocks, effects, order, moment)

    def _weighted_moments(
        self, point: Array, order: int, moment: Callable[[Batch], Moment], weights: Array
    ) -> tuple[Array, Array, Callable[[Array], Array]]:
        """Return the effects, `moments` times the weights, and that as a function of effects."""
        (theta, effects), order = self.at(point), self.effective_order(order)

        def evaluate(at: Array) -> Array:
            values = moment_values(self.likelihood, theta, self.blocks, at, order, moment)
            return values * weights[:, None]

        return effects, evaluate(effects), evaluate

    def moments_with_prior(
        self, point: Array, order: int, moment: Callable[[Batch], Moment], weights: Array
    ) -> tuple[Array, Array]:
        """Return the weighted `moments`, and what each block adds to their sum via the prior."""
        effects, values, evaluate = self._weighted_moments(point, order, moment, weights)
        pull, response = self._through_prior(effects, values, evaluate)
        return values, pull @ response.T

    def moments_in_levels(
        self, point: Array, order: int, moment: Callable[[Batch], Moment], weights: Array
    ) -> Array:
        """Differentiate the weighted sum of `moments` in the levels' coordinates."""
        slopes = self._effect_slopes(*self._weighted_moments(point, order, moment, weights))
        derivatives = self.derivatives(point, order)
        return derivatives.of_sum_in_levels(moment, weights, np.array(slopes).transpose(2, 0, 1))

    def unit_effects(self, point: Array) -> Array:
        """Return each unit's effects from all of its rows."""
        theta, prior = self.split_point(point)
        prelim = self.prelim
        if self.plan.kind == "split":
            assert self._design is not None
            prelim = Shrunken(self.likelihood, self.units, self._design)
        effects = prelim.effects(theta, prior)
        return np.full((self.dim, len(self.units)), np.nan) if effects is None else effects

    def fitted_index(self, point: Array) -> Array:
        assert isinstance(self.likelihood, IndexLikelihood)
        theta = self.coordinates.theta(point)
        return self.likelihood.index(theta, self.units, self.unit_effects(point))

    def far_effects(self, point: Array) -> Array:
        return self.likelihood.to_user(self.coordinates.theta(point), self.unit_effects(point))

    def reported_effects(self, point: Array) -> dict[int, Array]:
        values = self.far_effects(point)
        if self.prelim.unbounded.any():
            guess = self.likelihood.guess(self.coordinates.theta(point), self.units)
            away = np.copysign(np.inf, self.unit_effects(point) - guess)
            values = np.where(self.prelim.unbounded, away if len(away) == 1 else np.nan, values)
        return {0: values}

    def prior_precisions(self, point: Array) -> dict[int, Array]:
        if not isinstance(self.prelim, Shrunken):
            return {}
        whiten = np.linalg.inv(self.prelim.root(self.split_point(point)[1]))
        return {0: whiten.T @ whiten}

    def regressor_information(self, point: Array, by_row: bool) -> Array:
        likelihood, parts = self.likelihood, []
        theta, effects = self.coordinates.theta(point), self.unit_effects(point)
        for where, chunk in self.units.chunks(_CHUNK_ROWS):
            weights = likelihood.row_information(theta, chunk, effects[:, where])
            x, weights = likelihood.rows.x[:, chunk.rows], likelihood.rows.weighted(chunk, weights)
            sums, total = chunk.weighted_sums(x, weights[None])[:, 0], chunk.sum(weights) + 1e-300
            if by_row:
                parts.append((x - chunk.spread(sums / total)) ** 2 * weights)
            else:
                parts.append(chunk.weighted_sums(x * x, weights[None])[:, 0] - sums**2 / total)
        return np.hstack(parts)

    def n_capped(self, order: int) -> int:
        caps = self.likelihood.caps(self.blocks)
        return 0 if caps is None else len(np.unique(self.blocks.unit[caps < order]))

    def exact_theta(
        self, order: int, given: Array | None, hint: Array | None, maxiter: int
    ) -> Root | None:
        """As `direct_root` without the prior, where theta's equations are free of the effects."""
        return None

    def _on_folds(self, units: Blocks, chosen: Array, n_splits: int) -> PanelSystem:
        folds = None
        if self.plan.kind == "split":
            folds = self.prelim.blocks.take(chosen), self.blocks.take(chosen)
        plan = replace(self.plan, n_splits=n_splits)
        return PanelSystem(self.likelihood, units, plan, self._design, folds)

    def single_split(self, split: int) -> PanelSystem:
        size = len(self.blocks) // self.n_splits
        return self._on_folds(self.units, np.arange(split * size, (split + 1) * size), 1)

    def coarse(self) -> PanelSystem | None:
        if self.plan.kind == "split" and not self.random_splits:
            return self.unsplit()  # from afar, a forward split can run to a spurious root
        enough = max(_COARSE_ROWS, 200 * len(self.coordinates))
        stride = min(int(self.blocks.starts[-1]) // enough, len(self.units) // 1000, _MAX_STRIDE)
        if stride < 4:
            return None
        kept = np.arange(0, len(self.units), stride)
        chosen = (np.arange(self.n_folds)[:, None] * len(self.units) + kept).ravel()
        out = self._on_folds(self.units.take(kept), chosen, self.n_splits)
        out.tolerance, out.is_subsample = 1e-5, True
        return out

    def learn_from(self, coarse: PanelSystem) -> None:  # type: ignore[override]
        if isinstance(self.prelim, Shrunken) and isinstance(coarse.prelim, Shrunken):
            self.prelim.coefficients = coarse.prelim.coefficients

    def redraw(
        self, point: Array, rng: np.random.Generator, n_splits: int, clusters: Array | None
    ) -> PanelSystem:
        likelihood, units = self.likelihood, self.units
        if clusters is None:
            # A fresh system, so that a draw does not depend on earlier warm starts.
            source = PanelSystem(
                likelihood, units, replace(self.plan, kind="shrink", unseen=None), self._design
            )
            theta, effects = source.at(point)
            likelihood = likelihood.simulate(theta, units, effects, rng)
        else:
            units = units.take(resampled(clusters, rng).row_numbers)
        plan = replace(self.plan, n_splits=n_splits)
        return self.on_draw(likelihood, units, plan, plan.folds(likelihood, units, rng))

    def on_draw(
        self, likelihood: Likelihood, units: Blocks, plan: Plan, folds: tuple[Blocks, Blocks] | None
    ) -> PanelSystem:
        """Return a system of this kind on a bootstrap sample."""
        return type(self)(likelihood, units, plan, self._design, folds)
