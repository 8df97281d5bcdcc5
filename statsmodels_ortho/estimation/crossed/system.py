"""The estimating equations of a panel or a network whose terms are corrected together.

A point holds theta's coordinates, with any common levels, and then each term's log prior variance.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._progress import advance
from ...core.arrays import Array, Blocks, spans
from ...core.bordered import Bordered
from ...core.differences import forward_jacobian, moved
from ...core.level_graph import StoppedShort
from ...data.panel import Crossing
from ..likelihoods.index import IndexLikelihood
from ..panel.base import LikelihoodSystem, resampled
from ..panel.plan import Plan
from ..solving.scoring import score_to_root
from ..solving.solver import Root
from ..solving.system import Scores, System, UndefinedError
from .effects import CHUNK_ROWS, Mode, Outcomes, Prior, joint_mode, variance_equations
from .information import Information
from .levels import Levels, relabelled
from .projection import CrossedProjection

# The errors that the effects and the multipliers may have, and the step of finite differences.
_FINE, _ROUGH, _DIFFERENCE = 1e-9, 1e-3, 1e-5
# For theta and for the log variances, on which theta hardly depends.
_TOLERANCES = 1e-7, 1e-5


class _Found(NamedTuple):
    point: Array
    accuracy: float
    outcomes: Outcomes
    mode: Mode
    projections: dict[int, CrossedProjection]


class CrossedSystem(LikelihoodSystem):
    """`units` are the first term's levels or, if rows are links, the single rows."""

    likelihood: IndexLikelihood
    follows_scores = False

    def __init__(
        self, likelihood: IndexLikelihood, units: Blocks, plan: Plan, crossing: Crossing
    ) -> None:
        super().__init__(likelihood, units, plan)
        self.blocks, self.crossing, self._accuracy = units, crossing, _FINE
        self.tolerance = max(self.tolerance, _TOLERANCES[0])
        rows, k = likelihood.rows, len(likelihood.rows.x)
        self._scale, self._axes = likelihood.effect_scale[0], self.coordinates.matrix[:k, :k]
        self.levels = Levels.of(crossing.codes, crossing.first, rows, units, self._axes)
        self._x, self._common = rows.regressors(units.rows), rows.dummies.take(units.rows)
        self._n_variances = len(self.levels.spans) * (plan.kind == "shrink")
        self._found: _Found | None = None
        self._warm: Array | None = None  # the multipliers last found
        self._root: Array | None = None  # the last one, of any order
        self._profile: tuple[tuple[bytes, bool], Information] | None = None
        self._named_slopes: dict[tuple[bytes, int], Array] = {}
        self._source: tuple[Array, Array] | None = None

    def _variances(self, point: Array) -> Array | None:
        logs = point[len(self.coordinates) :]
        return self._scale**2 * np.exp(logs) if len(logs) else None

    def prior(self, point: Array) -> Prior:
        return Prior(self.levels, self._variances(point), self._scale, self.likelihood.start_level)

    def _guess(self, theta: Array) -> Array:
        out, n = np.zeros(self.levels.graph.size), self.units.starts[-1]
        whole = Blocks(self.units.rows, np.array([0, n]), np.arange(1))
        blocks = self.units if self.levels.ends == 1 else whole
        out[self.levels.spans[0]] = self.likelihood.guess(theta, blocks)[0] / self.levels.ends
        return out

    def _starts(self, theta: Array) -> Iterator[Array]:
        if self._found is not None:
            warm, k = self._found.mode.effects.copy(), len(self._x)
            change = (theta - self.coordinates.theta(self._found.point))[:k]
            warm[self.levels.spans[0]] -= change @ self.levels.mean_x / self.levels.ends
            yield warm
        yield self._guess(theta)

    def _solve(self, point: Array) -> _Found | None:
        likelihood, theta, rows = self.likelihood, self.coordinates.theta(point), self.units.rows
        base, shape = likelihood.common_index(theta, rows), likelihood.split(theta)[1]
        outcomes = Outcomes(likelihood.family, likelihood.rows.y[rows], base, shape)
        prior = self.prior(point)
        for start in self._starts(theta):
            try:
                mode = joint_mode(
                    self.levels, outcomes, prior, start, self._scale, self._accuracy**0.5
                )
            except np.linalg.LinAlgError as error:
                self._note(error)
                continue
            if mode is not None:
                self._found = _Found(point.copy(), self._accuracy, outcomes, mode, {})
                return self._found
        return None

    def _note(self, error: np.linalg.LinAlgError) -> None:
        if isinstance(error, StoppedShort):
            self.trouble = str(error)

    def found(self, point: Array) -> _Found:
        """Return the preliminary effects at a point."""
        known = self._found
        if known is None or known.accuracy > self._accuracy or (known.point != point).any():
            known = self._solve(point)
        if known is None:
            raise np.linalg.LinAlgError(self.trouble or "the effects could not be found")
        return known

    def index(self, point: Array) -> Array:
        found = self.found(point)
        return found.outcomes.base + self.levels.graph.at_rows(found.mode.effects)

    def projection(self, point: Array, order: int) -> CrossedProjection:
        found, order = self.found(point), self.effective_order(order)
        if order not in found.projections:
            start = self._warm if self._warm is not None and len(self._warm) == order else None
            out = CrossedProjection(
                self.levels, found.outcomes, self.index(point), order, self._scale,
                self._accuracy, start,
            )  # fmt: skip
            found.projections.clear()
            found.projections[order], self._warm = out, out.multipliers
            advance(f"Crossed effects, q={order}")
        return found.projections[order]

    def row_scores(self, point: Array, order: int) -> Array:
        """Return each row's share of u*_q, for the index and then for each shape."""
        return self.projection(point, order).scores

    @contextmanager
    def _excursion(self) -> Iterator[None]:
        before = self._found, self._warm
        try:
            yield
        finally:
            self._found, self._warm = before

    def effective_order(self, order: int) -> int:
        caps = self.levels.caps(self.likelihood.n_points)
        return order if caps is None else min(order, int(caps.max()))

    def at(self, point: Array) -> tuple[Array, Array]:
        """Return theta and the first term's effects, with the other terms' origins added."""
        return self.coordinates.theta(point), self.term_effects(point)[0][None]

    def loglike(self, point: Array) -> float:
        family, y, _, shape = self.found(point).outcomes
        return float(family.logpdf(y, self.index(point), *shape).sum())

    def unbounded(self, point: Array) -> Array:
        """Flag the levels whose MLE is infinite."""
        return (self.found(point).mode.reliability < 1 - 1e-4) & (self.plan.kind == "mle")

    def term_effects(self, point: Array) -> list[Array]:
        """Return each term's effects, the later ones relative to their first finite level."""
        effects, finite = self.found(point).mode.effects, ~self.unbounded(point)
        first, *later = (effects[span] for span in self.levels.spans)
        origins = [own[finite[span].argmax()] for own, span in zip(later, self.levels.spans[1:])]
        return [first + sum(origins) / self.levels.ends, *map(np.subtract, later, origins)]

    def start(self, theta: Array | None = None) -> Array:
        return np.r_[self.theta_point(theta), np.full(self._n_variances, -1.0)]

    def _variance_equations(self, point: Array) -> tuple[Array, Array]:
        if not self._n_variances:
            return np.zeros(0), np.zeros(0)
        return variance_equations(self.levels, self.found(point).mode)

    def _recombined(self, totals: Array) -> Array:
        """Take from the regressors' rows what the common levels' rows say already."""
        out, m = totals.copy(), len(self.names)
        out[: len(self._x)] -= self.crossing.on_common.T @ totals[m:]
        return out

    def _equations(self, point: Array, order: int) -> Array:
        try:
            scores = self.row_scores(point, order)
        except np.linalg.LinAlgError as error:
            self._note(error)
            return np.full(len(point), np.nan)
        totals = np.r_[self._x @ scores[0], scores[1:].sum(axis=1), self._common.totals(scores[0])]
        mean = self.coordinates.gradient(point, self._recombined(totals)) / scores.shape[1]
        return np.r_[mean, self._variance_equations(point)[0]]

    def _information(self, point: Array, accuracy: float, observed: bool = False) -> Information:
        """Return the information in the named coordinates, and in the common levels as they are."""
        index, (family, y, _, shape) = self.index(point), self.found(point).outcomes
        parts = [family.information(index[part], shape) for part in spans(len(y), CHUNK_ROWS)]
        rows, step = np.concatenate(parts, axis=-1), _DIFFERENCE * self._scale
        if observed:
            before, after = (family.scores(y, index + side * step, shape) for side in (-1, 1))
            rows[0] = (before - after) / (2 * step)
        scales = self._score_scales(point)
        rows *= np.outer(scales, scales)[..., None]
        return Information(self.levels.graph, rows, self._axes.T @ self._x, self._common, accuracy)

    def _score_scales(self, point: Array) -> Array:
        return np.r_[1.0, self.coordinates.jacobian(point).diagonal()[len(self._x) :]]

    def _expected_jacobian(self, point: Array) -> Array:
        """Return the Jacobian of theta's equations that the information suggests."""
        m, k, size = len(self.names), len(self._x), len(self.coordinates)
        information = self._information(point, 1e-2).matrix
        information[:k] -= self._axes.T @ self.crossing.on_common.T @ information[m:]
        scales = np.r_[np.ones(m), np.full(size - m, self.coordinates.level_scale)]
        out = -information * np.outer(scales, scales) / self.units.starts[-1]
        if self._at_boundary(point):
            out[m - 1] = -np.eye(1, size, m - 1)
        return out

    def _score_from(self, start: Array, order: int, maxiter: int) -> Root:
        size, known = len(self.coordinates), [np.full(len(self.coordinates), np.inf), np.eye(0)]

        def evaluate(point: Array, last_step: float) -> tuple[Array, Array]:
            self._accuracy = float(np.clip(1e-3 * last_step, _FINE, _ROUGH))
            value = self.equations(point, order)
            if not np.isfinite(value).all():
                return value, value
            if np.abs(point[:size] - known[0]).max(initial=0) > 0.15:
                known[:] = point[:size], self._expected_jacobian(point)
            return value, linalg.block_diag(known[1], np.diag(self._variance_equations(point)[1]))

        places = np.arange(len(start))
        apart = (places >= size) | (places >= len(self._x)) & (places < len(self.names))
        tolerances = np.where(places < size, 1, _TOLERANCES[1] / _TOLERANCES[0]) * self.tolerance
        try:
            with np.errstate(all="ignore"):
                return score_to_root(evaluate, start, tolerances, apart, maxiter)
        except np.linalg.LinAlgError as error:
            self._note(error)
            return Root(start, False, 0, str(error))
        finally:
            self._accuracy = _FINE

    def direct_root(
        self, order: int, given: Array | None, hint: Array | None, maxiter: int
    ) -> Root | None:
        near = self._root if hint is None else hint
        root = self._score_from(self.start(given) if near is None else near, order, maxiter)
        edge = None if root.converged else self.on_boundary(root.point, only_if_near=True)
        if edge is not None:
            root = self._score_from(edge, order, maxiter)
        if root.converged and not self.leaves_boundary(root.point, order):
            self._root = root.point
            return root
        # Where an inner solver has given up, further searches would only repeat that.
        return (
            None if self.trouble is None else root._replace(converged=False, message=self.trouble)
        )

    def jacobian(self, point: Array, order: int, value: Array | None = None) -> Bordered:
        value = self.equations(point, order) if value is None else value
        return Bordered(
            forward_jacobian(lambda at: self.equations(at, order), point, value, _DIFFERENCE)
        )

    def profile(self, point: Array, observed: bool = False) -> Information:
        key = point.tobytes(), observed
        if self._profile is None or self._profile[0] != key:
            self._profile = key, self._information(point, 1e-7, observed)
        return self._profile[1]

    def demeaning(self, point: Array, order: int) -> Information:
        """Return the `profile` for the sandwich. The MLE's levels follow its observed Hessian."""
        return self.profile(point, observed=(order, self.plan.kind) == (0, "mle"))

    def gradient(self, function: Callable[[Array], Array], point: Array, order: int) -> Array:
        """Differentiate in the named coordinates alone, with all else following them.

        The common levels follow as the information says, so that their number costs nothing.
        """
        m, size, step = len(self.names), len(self.coordinates), _DIFFERENCE
        on_common = self.demeaning(point, order).on_common / self.coordinates.level_scale

        def both(at: Array) -> Array:
            return np.r_[self._variance_equations(at)[0], function(at)]

        value, columns = both(point), []
        for place in (*range(m), *range(size, len(point))):
            at = moved(point, place, step)
            at[m:size] -= step * on_common[:, place] if place < m else 0.0
            with self._excursion():
                columns.append((both(at) - value) / step)
        prior, out = np.split(np.reshape(columns, (-1, len(value))).T, [len(point) - size])
        out = out[:, :m] - out[:, m:] @ np.linalg.solve(prior[:, m:], prior[:, :m])
        return np.pad(out, [(0, 0), (0, len(point) - m)])

    def _by_row(self, point: Array, order: int) -> tuple[Array, Array]:
        """Return the index's scores, and the shapes' on the scale of their coordinates."""
        scores = self.row_scores(point, order)
        return scores[0], scores[1:] * self._score_scales(point)[1:, None]

    def scores(self, point: Array, order: int) -> Scores:
        """Return the influence on the named equations, once the common levels are solved out."""
        (on_index, on_shapes), m = self._by_row(point, order), len(self.names)
        sums = self.units.weighted_sums(self.demeaning(point, order).demeaned, on_index[None])[:, 0]
        sums[len(self._x) :] += self.units.sum(on_shapes)
        mix = np.eye(len(point), m) * ~self.pinned(point) / len(on_index)
        return Scores(sums.T, mix, self.units.unit)

    def named_gradient(self, point: Array, order: int) -> Array:
        key, weights = (point.tobytes(), order), self.demeaning(point, order).demeaned

        def equations(at: Array) -> Array:
            on_index, on_shapes = self._by_row(at, order)
            totals = weights @ on_index
            totals[len(self._x) :] += on_shapes.sum(axis=1)
            return totals / len(on_index)

        if key not in self._named_slopes:
            out, pinned = self.gradient(equations, point, order), np.flatnonzero(self.pinned(point))
            out[pinned], out[:, pinned] = 0.0, 0.0
            out[pinned, pinned] = -1.0
            self._named_slopes[key] = out
        return self._named_slopes[key]

    def named_influence(self, point: Array, order: int) -> Scores:
        m, scores = len(self.names), self.scores(point, order)
        slopes = self.named_gradient(point, order)[:, :m]
        return scores._replace(mix=-np.linalg.solve(slopes, scores.mix[:m]))

    def equation_variance(self, point: Array, order: int) -> Array:
        """Return the model's variance of the named equations' sums."""
        profile, k = self.profile(point), len(self._x)
        out = profile.products(profile.demeaned)
        if order:
            projection, scales = self.projection(point, order), self._score_scales(point)
            gains = []
            for place, on_index in enumerate(profile.demeaned):
                weights = np.zeros(projection.scores.shape)
                weights[0] = on_index
                if place >= k:
                    weights[1 + place - k] = scales[1 + place - k]
                gains.append(projection.gain(weights))
            out -= projection.products(
                np.reshape(gains, (len(gains), *projection.multipliers.shape))
            )
        return out

    def information(self, point: Array, order: int) -> Bordered:
        if order == 0 and self.plan.kind == "shrink":
            raise UndefinedError(
                "At q=0 the model-based covariance needs prelim='mle'. Use that, a higher q, or "
                "clusters."
            )
        m, out = len(self.names), np.eye(len(self.coordinates))
        out[:m, :m] = self.equation_variance(point, order) * self.count_size
        return Bordered(out)

    def single_split(self, split: int) -> System:
        return self

    def _source_index(self, point: Array) -> Array:
        """Solve afresh, so that a draw does not depend on earlier warm starts."""
        if self._source is None or not np.array_equal(self._source[0], point):
            with self._excursion():
                self._found = None
                self._source = point.copy(), self.index(point)
        return self._source[1]

    def redraw(
        self, point: Array, rng: np.random.Generator, n_splits: int, clusters: Array | None
    ) -> CrossedSystem:
        likelihood, units, crossing = self.likelihood, self.units, self.crossing
        if clusters is None:
            shape, likelihood = (
                likelihood.split(self.coordinates.theta(point))[1],
                copy.copy(likelihood),
            )
            y = likelihood.family.sample(self._source_index(point), shape, rng)
            likelihood.rows = replace(likelihood.rows, y=y)
        else:
            drawn = resampled(clusters, rng)
            units = units.take(drawn.row_numbers)
            copies, origins = (
                units.spread(part) for part in (drawn.owners, drawn.spread(drawn.unit))
            )
            codes, first = relabelled(
                crossing.codes[:, units.rows], crossing.first, copies, origins
            )
            if self.levels.ends == 1:  # a unit's number is its place among the blocks
                codes[0] = units.owners
            crossing = replace(crossing, codes=codes, first=first)
        return type(self)(likelihood, units, self.plan, crossing)
