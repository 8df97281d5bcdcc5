"""A panel's equations, averaged over each unit's posterior.

At the true effect u*_q has mean zero. So this average has mean zero at any length of panel if the
prior is right, and orthogonality damps the error if it is not.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..._progress import advance
from ...core.arrays import Array, Blocks
from ...core.levels.bordered import Bordered
from ...core.levels.matrices import Matrix
from ..likelihoods.base import Batch, Moment
from ..likelihoods.index import IndexLikelihood, RowWeights
from ..panel.base import resampled
from ..panel.exact import panel_system
from ..panel.plan import Plan
from ..panel.preliminary import Shrunken
from ..panel.system import PanelSystem, moment_values
from ..solving.orders import Ladder
from ..solving.solver import Root, Secant
from ..solving.system import Scores
from .effects import Anchor, Posterior
from .slopes import index_jacobian, level_gradient

_ANCHOR_ORDER, _ANCHOR_STEPS = 3, 100
# Far nodes make Sigma_ww nearly singular. Averages get this added to its diagonal.
AVERAGE_RIDGE = 1e-3


class PosteriorSystem(PanelSystem):
    """A point holds theta alone. `default` is the same sample's system under "shrink"."""

    likelihood: IndexLikelihood
    prelim: Posterior

    def __init__(self, default: PanelSystem, anchor: Anchor, near: Root) -> None:
        """`near` is a root to start from, with any Jacobian for theta."""
        assert isinstance(default.likelihood, IndexLikelihood)
        self.default, self._near = default, near
        posterior = Posterior(default.likelihood, default.units, anchor)
        super().__init__(
            default.likelihood, default.units, Plan("posterior"), None, prelim=posterior
        )
        self.tolerance = max(self.tolerance, 1e-8)

    def start(self, theta: Array | None = None) -> Array:
        return self._near.point.copy() if theta is None else self.theta_point(theta)

    def coarse(self) -> None:
        return None

    def first_hint(self) -> Root:
        return self._near

    def direct_root(
        self, order: int, given: Array | None, hint: Array | None, maxiter: int
    ) -> Root | None:
        """Equations that are free of the effects are not changed by averaging over those."""
        root = self.default.exact_theta(order, given, hint, maxiter)
        return (
            None
            if root is None or root.converged and np.isnan(self.at(root.point)[1]).any()
            else root
        )

    def density(self, point: Array) -> Any:
        return self.prelim.density(self.at(point)[0])

    def named_influence(self, point: Array, order: int) -> Scores | None:
        return (self.default.by_rows() if self.by_row else self.default).named_influence(
            point, order
        )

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

    def _equations(self, point: Array, order: int) -> Array:
        theta, effects = self.at(point)
        if np.isnan(effects[0, 0]):
            return np.full(len(point), np.nan)
        with np.errstate(all="ignore"):
            weights = self._averaged(self.node_scores(theta, order))
        advance(f"Solving, q={order}")
        total = self.prelim.within.column_totals(self.blocks, weights)
        return self.coordinates.gradient(point, total) / len(self.blocks)

    def _through_index(self, point: Array, order: int) -> Bordered:
        self.at(point)
        with np.errstate(all="ignore"):
            return index_jacobian(self.prelim, point, self.effective_order(order))

    def _scores_with_prior(self, point: Array, order: int) -> tuple[Matrix, Array, Array]:
        theta, posterior = self.at(point)[0], self.prelim
        response = np.zeros((len(posterior.fit.coefficients), len(theta)))

        def noting_response() -> Iterator[tuple[int, RowWeights]]:
            for node, part in self.node_scores(theta, order):
                columns = posterior.within.columns(part.blocks, part.weights[None])
                response[:] += columns.combined(posterior.log_slopes(node, part.where))
                yield node, part

        with np.errstate(all="ignore"):
            weights = self._averaged(noting_response())
        values = posterior.within.columns(self.blocks, weights[None]).matrix()
        return values, posterior.influence(), response.T

    @cached_property
    def _ridged(self) -> IndexLikelihood:
        out = copy.copy(self.likelihood)
        out.ridge = AVERAGE_RIDGE
        return out

    def _node_moments(
        self, point: Array, order: int, moment: Callable[[Batch], Moment]
    ) -> Iterator[Array]:
        """Yield a moment's u*_q at each node, times the node's weight."""
        theta, order = self.at(point)[0], self.effective_order(order)
        for effects, shares in zip(self.prelim.on_nodes(theta), self.prelim.fit.posterior):
            values = moment_values(self._ridged, theta, self.blocks, effects, order, moment)
            yield np.where(shares[:, None] == 0, 0.0, values * shares[:, None])

    def moments(self, point: Array, order: int, moment: Callable[[Batch], Moment]) -> Array:
        if np.isnan(self.at(point)[1]).any():
            return super().moments(point, order, moment) * np.nan
        return sum(self._node_moments(point, order, moment), np.zeros(()))

    def moments_with_prior(
        self, point: Array, order: int, moment: Callable[[Batch], Moment], weights: Array
    ) -> tuple[Array, Array]:
        total = response = np.zeros(())
        for node, values in enumerate(self._node_moments(point, order, moment)):
            values *= weights[:, None]
            total, response = total + values, response + self.prelim.log_slopes(node) @ values
        return total, self.prelim.influence() @ response

    def moments_in_levels(
        self, point: Array, order: int, moment: Callable[[Batch], Moment], weights: Array
    ) -> Array:
        values = [each * weights[:, None] for each in self._node_moments(point, order, moment)]
        order = self.effective_order(order)
        return level_gradient(self.prelim, self._ridged, point, order, moment, weights, values)

    def redraw(
        self, point: Array, rng: np.random.Generator, n_splits: int, clusters: Array | None
    ) -> PosteriorSystem:
        """A draw keeps the prior's terms, and starts from its coefficients in this sample."""
        likelihood, units, theta = self.likelihood, self.units, self.coordinates.theta(point)
        source = self._source(point.tobytes(), theta)
        if clusters is None:
            likelihood = likelihood.simulate(theta, units, source.drawn(theta, rng), rng)
        else:
            units = units.take(resampled(clusters, rng).row_numbers)
        out = PosteriorSystem(
            self.default.on_draw(likelihood, units, self.default.plan, None),
            source.anchor,
            self._near,
        )
        out.prelim.first_guess = source.fit.coefficients
        return out

    _sources: tuple[bytes, Posterior] | None = None

    def _source(self, key: bytes, theta: Array) -> Posterior:
        """Return the posterior afresh, so that a draw does not depend on earlier warm starts."""
        if self._sources is None or self._sources[0] != key:
            fresh = Posterior(self.likelihood, self.units, self.prelim.anchor)
            fresh.effects(theta, theta[:0])
            self._sources = key, fresh
        return self._sources[1]


def posterior_system(
    likelihood: IndexLikelihood, units: Blocks, rng: np.random.Generator, has_root: bool
) -> PosteriorSystem:
    """Fit the default first. It places the nodes, and is where the search starts."""
    default = panel_system(likelihood, units, Plan("shrink"), rng)
    root = Ladder(default, _ANCHOR_STEPS, None, {}).root(_ANCHOR_ORDER) if has_root else None
    root, size = root if root is not None and root.converged else None, len(default.coordinates)
    with np.errstate(all="ignore"):
        point = default.start() if root is None else root.point
    assert isinstance(default.prelim, Shrunken)
    anchor = Anchor.of(default.prelim, *default.split_point(point))
    if anchor is None:
        raise ValueError(
            "prelim='posterior' starts from the default fit, whose effects could not be found. "
            "Check the model with prelim='shrink' first."
        )
    known = root and root.jacobian
    jacobian = None if known is None else Secant(known.base.leading(size))
    return PosteriorSystem(default, anchor, Root(point[:size], True, 0, "converged", jacobian))
