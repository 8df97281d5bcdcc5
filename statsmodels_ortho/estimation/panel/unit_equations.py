"""The equations of one set of effects for each unit, with later terms' levels as parameters.

The equations are the mean over blocks of u*_q(theta, effects(theta, prior)), and then the prior's
own. The effects, (effects, blocks), are found again at every theta.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._progress import advance
from ...core.arrays import CHUNK, Array, Blocks, by_lines, flat
from ...core.compiled import kernels
from ...core.compiled.compiling import LARGE
from ...core.differences import FORWARD_STEP
from ...core.levels.bordered import Bordered
from ...core.levels.matrices import Matrix, block_diagonal, side_by_side
from ..likelihoods.base import Likelihood
from ..likelihoods.index import IndexLikelihood
from ..solving.solver import find_root
from ..solving.system import Scores
from .by_row import RowScores, RowShares
from .handling import Handling
from .jacobian import IndexDerivatives
from .plan import Plan
from .preliminary import Given, Maximised, Preliminary, Shrunken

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
    if not by_row:
        return kernels.within_squares(by_lines(x), flat(weights[None])[0], blocks.starts, demeaned)
    means = blocks.weighted_sums(x, weights[None])[:, 0] / (blocks.sum(weights) + 1e-300)
    return (x - blocks.spread(means * demeaned)) ** 2 * weights


class UnitEquations(Handling):
    """`prelim` finds the effects. Under splitting it sees other rows of a unit than `blocks` do.

    `design` has the regressors of the prior's mean, and `folds` the held-out and the moment blocks.
    """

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
        self._kept_derivatives: IndexDerivatives | None = None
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
        return {**self.__dict__, "_kept_derivatives": None}  # they hold functions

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

        near = None if hint is None else hint[len(point) :]
        with np.errstate(all="ignore"):
            if isinstance(self.prelim, Shrunken) and self.likelihood.dim == 1:
                found = self.prelim.scalar_root(theta, near, tolerance)
                if found is not None:
                    return found
            prior = self.prelim.start(theta) if near is None else near
        root = find_root(equations, prior, maxiter, tolerance)
        if not root.converged and isinstance(self.prelim, Shrunken):
            # Weak instruments can put the effects' spread far from that of the starting values.
            spread = self.likelihood.guess(theta, self.blocks).std(axis=1)
            prior = self.prelim.start(theta, np.maximum(spread, self.likelihood.effect_scale))
            root = find_root(equations, prior, maxiter, tolerance)
        return root.point if root.converged and root.is_maximum else None

    def _derivatives(self, point: Array, order: int) -> IndexDerivatives:
        """Return those that the scores have left, if they are for this point, and else new ones."""
        assert isinstance(self.likelihood, IndexLikelihood)
        effects, order = self.at(point)[1], self.effective_order(order)
        kept = self._kept_derivatives
        is_here = kept and kept.effects is effects and kept.likelihood is self.likelihood
        if kept and is_here and kept.order == order:
            return kept
        return IndexDerivatives(
            self.likelihood, self.blocks, self.prelim, point.copy(), effects, order
        )

    def index_jacobian(self, point: Array, order: int) -> Bordered:
        derivatives, self._kept_derivatives = self._derivatives(point, order), None
        return derivatives.of_equations()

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
        is_large = self.blocks.starts[-1] >= LARGE and self.likelihood.dim == 1
        if is_large and self.has_jacobian and isinstance(self.prelim, Shrunken):
            # The sandwich's Jacobian needs these anyway, so they save a pass.
            self._kept_derivatives = self._derivatives(point, order)
            slopes = [each.matrix() for each in self._kept_derivatives.at_fixed_effects[1]]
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
