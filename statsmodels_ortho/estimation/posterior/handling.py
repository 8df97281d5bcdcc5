"""A panel's equations, averaged over each unit's posterior.

At the true effect u*_q has mean zero. So this average has mean zero at any length of panel if the
prior is right, and orthogonality damps the error if it is not.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from ...core.arrays import Array, Blocks
from ...core.levels.bordered import Bordered
from ...core.levels.matrices import Matrix
from ..likelihoods.base import Batch, Likelihood, Moment
from ..likelihoods.index import IndexLikelihood, RowWeights
from ..panel.by_unit import ByUnit
from ..panel.exact import exact_fit
from ..panel.moments import MomentValues
from ..panel.plan import Plan
from ..panel.preliminary import Shrunken
from ..panel.roles.averages import Summand
from ..panel.roles.samples import Draw
from ..panel.system import PanelSystem
from ..solving.orders import Ladder
from ..solving.solver import Root, Secant
from .effects import Anchor, Posterior
from .marginal import Fit
from .slopes import index_jacobian, sum_gradient

_ANCHOR_ORDER, _ANCHOR_STEPS = 3, 100
_SHIFT_STEP = 1e-5
# Far nodes make Sigma_ww nearly singular. Averages get this added to its diagonal.
AVERAGE_RIDGE = 1e-3


class OverPosterior(ByUnit):
    """A point holds theta alone, since the prior is fitted anew at each."""

    likelihood: IndexLikelihood
    prelim: Posterior
    first_hint: Root
    _plugs_in_modes = False
    tolerance = 1e-8

    def __init__(self, likelihood: Likelihood, units: Blocks, anchor: Anchor, near: Root) -> None:
        """`near` is a root to start from, with any Jacobian for theta."""
        assert isinstance(likelihood, IndexLikelihood)
        posterior = Posterior(likelihood, units, anchor)
        super().__init__(likelihood, units, Plan("posterior"), None, prelim=posterior)
        self.first_hint = near
        self._source: tuple[bytes, Posterior] | None = None
        self._known_totals: tuple[Fit, int, Array] | None = None

    def start(self, theta: Array | None) -> Array:
        return self.first_hint.point.copy() if theta is None else self.coordinates.start(theta)

    def subsample(self) -> None:
        return None

    def prior_root(
        self, point: Array, hint: Array | None, maxiter: int, tolerance: float
    ) -> Array | None:
        return None if np.isnan(self.at(point)[1]).any() else np.zeros(0)

    def density(self, point: Array) -> pd.Series:
        return self.prelim.density(self.at(point)[0])

    def node_scores(self, theta: Array, order: int) -> Iterator[tuple[int, RowWeights]]:
        """Yield the rows' weights in u*_q at each node, times the node's and the unit's weight."""
        posterior, order = self.prelim, self.effective_order(order)
        shares = posterior.fit.posterior * posterior.marginal.weights
        for node, effects in enumerate(posterior.nodes):
            for part in posterior.within.row_weights(theta, self.blocks, effects, order):
                share = part.blocks.spread(shares[node, part.where])
                yield node, part._replace(weights=np.where(share > 0, part.weights * share, 0.0))

    def _averaged(self, parts: Iterator[tuple[int, RowWeights]]) -> Array:
        total, starts = None, self.blocks.starts
        for _, (where, _, weights) in parts:
            total = np.zeros((len(weights), starts[-1])) if total is None else total
            total[:, starts[where.start] : starts[where.stop]] += weights
        assert total is not None
        return total

    def _with_shifts_score(self, point: Array, order: int) -> Array:
        """Return the summed scores of theta at fixed nodes, and last that of a shift of those."""
        return self._totals(self.at(point)[0], order)

    def _totals(self, theta: Array, order: int, weights: Array | None = None) -> Array:
        """The sandwich asks thrice at one point, and first with the averaged `weights` at hand."""
        fit, order, known = self.prelim.fit, self.effective_order(order), self._known_totals
        if weights is None and known is not None and known[0] is fit and known[1] == order:
            return known[2]
        if weights is None:
            with np.errstate(all="ignore"):
                weights = self._averaged(self.node_scores(theta, order))
        out = np.r_[self.prelim.within.column_totals(self.blocks, weights), weights[0].sum()]
        self._known_totals = fit, order, out
        return out

    def _total_score(self, theta: Array, effects: Array, order: int) -> Array:
        totals = self._totals(theta, order)
        return totals[:-1] + totals[-1] * self.prelim.anchor.shift_slopes()

    def _in_shift(self, point: Array, total: Callable[[OverPosterior], Array], size: int) -> Array:
        """Differentiate a sum in a shift of all nodes, which the later terms' levels make."""
        if not self.prelim.anchor.level_shares.any():
            return np.zeros(size)
        self.at(point)
        step, moved = _SHIFT_STEP * self.prelim.anchor.scale, copy.copy(self)
        moved.prelim = self.prelim.shifted(step)
        return (total(moved) - total(self)) / step

    def index_jacobian(self, point: Array, order: int) -> Bordered:
        theta = self.at(point)[0]
        in_shift = self._in_shift(
            point, lambda h: h._with_shifts_score(point, order), len(theta) + 1
        )
        with np.errstate(all="ignore"):
            return index_jacobian(self.prelim, point, self.effective_order(order), in_shift)

    def _scores_with_prior(self, point: Array, order: int) -> tuple[Matrix, Array, Array]:
        theta, posterior = self.at(point)[0], self.prelim
        response = np.zeros((len(posterior.fit.coefficients), len(theta)))
        shift = posterior.anchor.shift_slopes()

        def noting_response() -> Iterator[tuple[int, RowWeights]]:
            for node, part in self.node_scores(theta, order):
                columns = posterior.within.columns(part.blocks, part.weights[None])
                slopes = posterior.log_slopes(node, part.where)
                response[:] += columns.combined(slopes)
                response[:] += np.outer(slopes @ part.blocks.sum(part.weights[0]), shift)
                yield node, part

        with np.errstate(all="ignore"):
            weights = self._averaged(noting_response())
        self._totals(theta, order, weights)
        values = posterior.within.columns(self.blocks, weights[None]).matrix()
        influence = np.column_stack([posterior.influence(), self.blocks.sum(weights[0])])
        return values, influence, np.column_stack([response.T, shift])

    @cached_property
    def _values(self) -> MomentValues:
        ridged = copy.copy(self.likelihood)
        ridged.ridge = AVERAGE_RIDGE
        return MomentValues(ridged, self.blocks)

    def _node_moments(
        self, point: Array, order: int, moment: Callable[[Batch], Moment], n_orders: int = 1
    ) -> Iterator[Array]:
        """Yield a moment's u*_q at each node, times the node's weight."""
        theta, order = self.at(point)[0], self.effective_order(order)
        for effects, shares in zip(self.prelim.on_nodes(theta), self.prelim.fit.posterior):
            values = self._values(moment, theta, effects, order, n_orders)
            yield np.where(shares[:, None] == 0, 0.0, values * shares[:, None])

    def _moments(
        self, point: Array, order: int, moment: Callable[[Batch], Moment], n_orders: int
    ) -> Array:
        if np.isnan(self.at(point)[1]).any():
            return super()._moments(point, order, moment, n_orders) * np.nan
        return sum(self._node_moments(point, order, moment, n_orders), np.zeros(()))

    def _moments_with_prior(
        self, point: Array, order: int, moment: Callable[[Batch], Moment], weights: Array
    ) -> tuple[Array, Array]:
        total = response = np.zeros(())
        for node, (values,) in enumerate(self._node_moments(point, order, moment)):
            values *= weights[:, None]
            total, response = total + values, response + self.prelim.log_slopes(node) @ values
        return total, self.prelim.influence() @ response

    def _moments_in_theta(
        self, point: Array, order: int, summand: Summand, weights: Array
    ) -> Array:
        at_nodes = self._node_moments(point, order, summand.moment)
        values = [each[0] * weights[:, None] for each in at_nodes]
        ridged, order = self._values.likelihood, self.effective_order(order)
        assert isinstance(ridged, IndexLikelihood)
        out = sum_gradient(self.prelim, ridged, point, order, summand, weights, values)

        def total(handling: OverPosterior) -> Array:
            return weights @ handling._moments(point, order, summand.moment, 1)[0]

        in_shift = self._in_shift(point, total, len(out))
        return out + np.outer(in_shift, self.prelim.anchor.shift_slopes())

    def _fresh(self, point: Array) -> Posterior:
        """Return the posterior afresh, so that a draw does not depend on earlier warm starts."""
        if self._source is None or self._source[0] != point.tobytes():
            fresh = Posterior(self.likelihood, self.units, self.prelim.anchor)
            fresh.effects(*self.coordinates.split(point))
            self._source = point.tobytes(), fresh
        return self._source[1]

    def simulated(self, point: Array, rng: np.random.Generator) -> Likelihood:
        theta = self.coordinates.theta(point)
        return self.likelihood.simulate(
            theta, self.units, self._fresh(point).drawn(theta, rng), rng
        )

    def on_draw(self, draw: Draw) -> OverPosterior:
        """A draw keeps the prior's terms, and starts from its coefficients in this sample."""
        source = self._fresh(draw.point)
        out = OverPosterior(draw.likelihood, draw.units, source.anchor, self.first_hint)
        out.prelim.first_guess = source.fit.coefficients
        return out


def posterior_system(
    likelihood: IndexLikelihood, units: Blocks, rng: np.random.Generator, has_root: bool
) -> PanelSystem:
    """Fit the default first. It places the nodes, and is where the search starts."""
    plan = Plan("shrink")
    by_unit = ByUnit.build(likelihood, units, plan, rng)
    # Equations that are free of the effects are not changed by averaging over those.
    exact = exact_fit(likelihood, units, plan)
    default = PanelSystem(by_unit, exact)
    root = Ladder(default, _ANCHOR_STEPS, None, {}).root(_ANCHOR_ORDER) if has_root else None
    root, size = root if root is not None and root.converged else None, len(default.coordinates)
    with np.errstate(all="ignore"):
        point = default.start() if root is None else root.point
    assert isinstance(by_unit.prelim, Shrunken)
    anchor = Anchor.of(by_unit.prelim, *default.coordinates.split(point))
    if anchor is None:
        raise ValueError(
            "prelim='posterior' starts from the default fit, whose effects could not be found. "
            "Check the model with prelim='shrink' first."
        )
    known = root and root.jacobian
    jacobian = None if known is None else Secant(known.base.leading(size))
    near = Root(point[:size], True, 0, "converged", jacobian)
    return PanelSystem(OverPosterior(likelihood, units, anchor, near), exact)
