"""The estimating equations of every likelihood with effects, however those are handled.

A point is theta's coordinates and then the prior's parameters, and there is one equation for each:
the mean over blocks of u*_q, or of the prior's moment.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from ..._errors import UndefinedError
from ...core.arrays import Array, Blocks, offsets
from ...core.differences import forward_jacobian
from ...core.levels.bordered import Bordered
from ...core.levels.matrices import Matrix, block_diagonal, side_by_side
from ..likelihoods.base import Likelihood
from ..likelihoods.dynamics.row_variances import equation_variance, is_spurious
from ..likelihoods.index import IndexLikelihood
from ..solving.solver import Root
from ..solving.system import Scores, System
from .by_unit import ByUnit
from .exact import ExactFit, exact_fit
from .handling import Handling
from .jacobian import with_differences
from .plan import Plan
from .roles.samples import Draw

_SUBSAMPLE_TOLERANCE = 1e-3  # its root is only a start
# With so many rows a pass is dear, and this is still under a thousandth of a standard error.
_MANY_ROWS, _TOLERANCE_WITH_MANY = 30_000, 1e-7


class PanelSystem(System):
    """Asks `handling` about the effects, and adds what is the same for all.

    That is the boundary, the Jacobian's assembly, the equations that a forward split lacks, the
    bootstrap's samples, and the `exact` solution of a Gaussian or a Poisson panel.
    """

    draw: Draw | None = None  # if the sample is a bootstrap's

    def __init__(self, handling: Handling, exact: ExactFit | None = None) -> None:
        self.handling = handling
        self.exact = exact
        self._boundary = handling.boundary
        self.likelihood = likelihood = handling.likelihood
        self.plan = plan = handling.plan
        self.units = handling.units
        self.blocks = handling.blocks
        self.crossing = handling.crossing
        self.names, self.coordinates = likelihood.names, likelihood.coordinates
        self.dim, self.count_size = likelihood.dim, likelihood.count_size
        self.tolerance = max(likelihood.tolerance, handling.tolerance)
        if self.units.starts[-1] >= _MANY_ROWS:
            self.tolerance = max(self.tolerance, _TOLERANCE_WITH_MANY)
        self.follows_scores = handling.follows_scores
        self.bootstrap_methods = handling.bootstrap_methods
        self.n_splits = plan.n_splits
        self.random_splits = plan.kind == "split" and likelihood.rows.lagged is None
        self._whole = None if plan.unseen is None else self.unsplit()

    @classmethod
    def by_unit(
        cls, likelihood: Likelihood, units: Blocks, plan: Plan, rng: np.random.Generator
    ) -> PanelSystem:
        """Return the fastest system that corrects for the unit alone."""
        return cls(ByUnit.build(likelihood, units, plan, rng), exact_fit(likelihood, units, plan))

    @property
    def working_regressors(self) -> Array:
        """The regressors whose leverages count: with instruments, their fitted values."""
        return self.likelihood.rows.x

    def reusing_memory(self) -> AbstractContextManager[None]:
        return self.handling.buffers.reused()

    def by_rows(self) -> PanelSystem:
        out = copy.copy(self)
        out.handling = copy.copy(self.handling)
        out.handling.by_row = True
        return out

    def unsplit(self) -> PanelSystem:
        return PanelSystem(self.handling.unsplit())

    def single_split(self, split: int) -> PanelSystem:
        out = PanelSystem(self.handling.single_split(split))
        out.draw = self.draw
        return out

    def effective_order(self, order: int) -> int:
        return self.handling.effective_order(order)

    def pinned(self, point: Array) -> Array:
        return self._boundary.pinned(point)

    def on_boundary(self, point: Array, only_if_near: bool) -> Array | None:
        return self._boundary.onto(point, only_if_near)

    def leaves_boundary(self, point: Array, order: int) -> bool:
        pinned = self.pinned(point).any()
        return bool(pinned and self.handling.equations(point, order)[self._boundary.place] > 0)

    def trusts(self, point: Array) -> bool:
        return self.likelihood.trusts(self.coordinates.theta(point))

    def _is_spurious(self, point: Array) -> bool:
        rows, theta = self.likelihood.rows, self.coordinates.theta
        return is_spurious(rows, theta(point)[: len(rows.x)], theta(0 * point)[: len(rows.x)])

    def _completion(self, size: int) -> Matrix:
        """Return the projection on the equations that whole units supply."""
        thin, n_theta = self.plan.unseen, len(self.coordinates)
        assert thin is not None
        return block_diagonal(thin @ thin.T, np.ones(n_theta - len(thin)), np.zeros(size - n_theta))

    def equations(self, point: Array, order: int) -> Array:
        boundary = self._boundary
        if boundary.reached(point) and not boundary.pinned(point).any():
            return np.full(len(point), np.nan)
        if self.likelihood.lag_rules.at(order).row_variances and self._is_spurious(point):
            return np.full(len(point), np.nan)
        out = self.handling.equations(point, order)
        if self.exact is not None and order > 1 and self.exact.others_counted:
            out[len(self.names) - 1] += self.exact.others_counted / (2 * len(self.blocks))
        if self._whole is not None:
            out = out + self._completion(len(out)) @ (self._whole.equations(point, order) - out)
        if boundary.reached(point):
            out[boundary.place] = -boundary.height(point)
        if self.draw is not None and (m := len(self.holding)):
            out[:m] -= self.holding @ (point - self.draw.point)[:m]
        return out

    @property
    def holding(self) -> Array:
        held = None if self.draw is None else self.draw.held
        return super().holding if held is None else held @ held.T

    def _index_jacobian(self, point: Array, order: int) -> Bordered:
        out = self.handling.index_jacobian(point, order)
        columns = out.columns
        block = out.levels
        m = len(self.names)
        if self._whole is not None:
            whole = self._whole._index_jacobian(point, order)
            completion = self._completion(len(point))
            columns = columns + completion @ (whole.columns - columns)
            if block is not None and whole.levels is not None:
                block.top[:m] += completion[:m, :m] @ (whole.levels.top - block.top)[:m]
                block = whole.levels._replace(top=block.top)
        if self._boundary.reached(point):
            columns[m - 1] = 0.0
            if block is not None:
                block.top[m - 1] = 0.0
        columns[: len(self.holding), : len(self.holding)] -= self.holding
        return Bordered(columns, block)

    @property
    def has_jacobian(self) -> bool:
        return self.handling.has_jacobian

    def jacobian(self, point: Array, order: int, value: Array | None = None) -> Bordered:
        value = self.equations(point, order) if value is None else value
        if not self.has_jacobian or np.isnan(value).any():
            step = self.handling.difference
            return Bordered(
                forward_jacobian(lambda at: self.equations(at, order), point, value, step)
            )
        through_index = self._index_jacobian(point, order)
        with self.handling.excursion():
            columns = with_differences(
                through_index.columns, lambda step: self.equations(point + step, order), value,
                self.coordinates, self.handling.beyond_index,
            )  # fmt: skip
        return Bordered(columns, through_index.levels)

    def start(self, theta: Array | None = None) -> Array:
        if theta is None and self.exact is not None:
            theta = self.exact.theta_found
        return self.handling.start(theta)

    def first_hint(self) -> Root | None:
        return self.handling.first_hint

    @property
    def trouble(self) -> str | None:
        return self.handling.trouble

    def direct_root(
        self, order: int, given: Array | None, hint: Array | None, maxiter: int
    ) -> Root | None:
        if self.exact is None:
            return self.handling.direct_root(self, order, given, hint, maxiter)
        root = self.exact.root(
            order, self.coordinates.start(given) if hint is None else hint, maxiter
        )
        if root is None or not root.converged:
            return root
        prior = self.handling.prior_root(root.point, hint, maxiter, self.tolerance)
        return None if prior is None else root._replace(point=np.r_[root.point, prior])

    def coarse(self) -> PanelSystem | None:
        if self.plan.kind == "split" and not self.random_splits:
            return self.unsplit()  # from afar, a forward split can run to a spurious root
        if self.exact is not None or (part := self.handling.subsample()) is None:
            return None
        out = PanelSystem(part)
        out.tolerance, out.is_subsample = _SUBSAMPLE_TOLERANCE, True
        return out

    def learn_from(self, coarse: PanelSystem) -> None:  # type: ignore[override]
        self.handling.learn_from(coarse.handling)

    def scores(self, point: Array, order: int) -> Scores:
        out = self.handling.scores(point, order)
        if self._whole is None:
            return out
        whole, completion = self._whole.scores(point, order), self._completion(len(point))
        mix = side_by_side([out.mix - completion @ out.mix, completion @ whole.mix])
        return replace(out, matrix=side_by_side([out.matrix, whole.matrix]), mix=mix)

    def gradient(self, function: Callable[[Array], Array], point: Array, order: int) -> Array:
        return self.handling.gradient(function, point, order)

    def named_gradient(self, point: Array, order: int) -> Array:
        out = self.handling.named_gradient(point, order)
        return super().named_gradient(point, order) if out is None else out

    def named_influence(self, point: Array, order: int) -> Scores | None:
        if self.exact is None:
            return self.handling.named_influence(point, order)
        return self.exact.influence(point, order, self.handling.by_row)

    def model_covariance(
        self, point: Array, order: int, gradient: Array, jacobian: Callable[[], Bordered]
    ) -> Array | None:
        likelihood, count = self.likelihood, len(self.blocks)
        rules = likelihood.lag_rules.at(order)
        if self.crossing is not None or order < 2 or self.pinned(point).any():
            return None
        if rules.row_variances:
            m, coordinates = len(self.names), self.coordinates
            mixes = jacobian().solve(gradient.T, transpose=True)[: len(coordinates)] / count
            mixes = np.r_[
                coordinates.jacobian(point) @ mixes[:m], coordinates.level_scale * mixes[m:]
            ]
            theta = coordinates.theta(point)
            return equation_variance(likelihood.rows, self.blocks, theta, rules, mixes.T)
        exact = isinstance(likelihood, IndexLikelihood) and likelihood.family.exact_slopes
        # At shrunken effects, units whose outcome hardly varies would seem to say too much.
        overstated = self.plan.kind == "shrink" and likelihood.rules.observed_information
        if rules.are_plain and (exact or not overstated):
            return None
        # The variance of u*_q equals minus its slope, whatever the preliminary effects are.
        out = -gradient @ jacobian().solve(gradient.T) / count
        return None if (out.diagonal() < 0).any() else out

    def information(self, point: Array, order: int) -> Bordered:
        if order == 0 and self.plan.kind in ("shrink", "callable"):
            raise UndefinedError(
                "At q=0 the model-based covariance would miss the noise of the preliminary "
                "effects. Use prelim='mle', a higher q, or cov_type='cluster'."
            )
        return self.handling.information(point, order)

    def drawing_assumptions(self) -> list[str]:
        precisions = self.likelihood.precisions
        return [] if precisions is None else [precisions.description]

    def redraw(
        self, point: Array, rng: np.random.Generator, n_splits: int, clusters: Array | None
    ) -> PanelSystem:
        if clusters is not None:
            return self.on_clusters(point, _resampled(clusters, rng), n_splits, rng)
        likelihood = self.handling.simulated(point, rng)
        return self._on_draw(Draw(point, likelihood, self.units, None, n_splits, rng))

    def on_clusters(
        self, point: Array, drawn: Blocks, n_splits: int, rng: np.random.Generator | None
    ) -> PanelSystem:
        """Return the sample of some clusters, each given as a block of its units."""
        units = self.units.take(drawn.row_numbers)
        return self._on_draw(Draw(point, self.likelihood, units, drawn, n_splits, rng))

    def without(self, rows: Array, point: Array, held: Array) -> PanelSystem:
        """Return the sample without some flagged rows, as a `Draw` of the jackknife."""
        sizes = self.units.sizes - self.units.sum(rows).astype(np.int64)
        kept = np.flatnonzero(sizes)
        units = Blocks(np.flatnonzero(~rows), offsets(sizes[kept]), kept)
        drawn = Blocks(kept, np.array([0, len(kept)]), np.arange(1))
        return self._on_draw(Draw(point, self.likelihood, units, drawn, self.n_splits, None, held))

    def _on_draw(self, draw: Draw) -> PanelSystem:
        exact = self.exact and self.exact.on_draw(draw)
        out = type(self)(self.handling.on_draw(draw), exact)
        out.draw = draw
        return out


def cluster_blocks(clusters: Array) -> Blocks:
    """Return each cluster as a block of its units."""
    sizes = np.bincount(clusters)
    return Blocks(np.argsort(clusters, kind="stable"), offsets(sizes), np.arange(len(sizes)))


def _resampled(clusters: Array, rng: np.random.Generator) -> Blocks:
    """Draw clusters with replacement."""
    members = cluster_blocks(clusters)
    return members.take(rng.integers(len(members), size=len(members)))
