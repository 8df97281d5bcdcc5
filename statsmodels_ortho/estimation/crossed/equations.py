"""The estimating equations of a panel or a network whose terms are corrected together.

A point holds theta's coordinates, with any common levels, and then the log prior variance of
each effect of each term. The equations for theta sum the rows' shares of u*_q from `projection.py`,
at the effects from `modes.py`.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from ..._progress import advance
from ...core.arrays import Array, Blocks, spans
from ...core.levels.dummies import Dummies
from ...core.levels.graph import StoppedShort
from ...data.panel import Crossing
from ..likelihoods.dynamics.gaps import spell_starts
from ..likelihoods.dynamics.row_variances import RowVariances, unweighted
from ..likelihoods.index import IndexLikelihood
from ..panel.handling import Handling
from ..panel.plan import Plan
from ..panel.preliminary import open_side
from .dynamics import CrossedHistories
from .information import Information, Kind
from .layout import Layout
from .levels import CorrectedLevels
from .modes import CHUNK_ROWS, Mode, Outcomes, Prior, joint_mode, variance_equations
from .projection import CrossedProjection, RowSums, dynamic_sums, static_sums
from .weighting import WeightedInformation, Weighting

# The least and the most that the effects and the multipliers may err, relative to their size.
_FINE, _ROUGH = 1e-9, 1e-3


@dataclass
class _Found:
    """The effects at the point last asked for, and what has been worked out from them."""

    point: Array
    accuracy: float
    outcomes: Outcomes
    mode: Mode
    # The last one on each layout.
    projections: dict[Layout, CrossedProjection] = field(default_factory=dict)
    infinite: Array | None = None


class CrossedEquations(Handling):
    """`units` are the first term's levels or, if rows are links, the single rows."""

    likelihood: IndexLikelihood
    crossing: Crossing
    level_word = "level(s)"
    follows_scores = False
    tolerance = 1e-7
    difference = 1e-5

    def __init__(
        self, likelihood: IndexLikelihood, units: Blocks, plan: Plan, crossing: Crossing
    ) -> None:
        super().__init__(likelihood, units, plan)
        self.blocks = units
        self.crossing = crossing
        self._accuracy = _FINE
        rows, k = likelihood.rows, len(likelihood.rows.x)
        self._scale, self._axes = likelihood.effect_scale[0], self.coordinates.matrix[:k, :k]
        self.levels = CorrectedLevels.of(crossing, likelihood, units, self._axes)
        self._x, self._common = rows.regressors(units.rows), rows.dummies.take(units.rows)
        self._n_variances = len(self.levels.spans) * (plan.kind == "shrink")
        self._lagged, self._shapes = rows.lagged, slice(1, 1 + len(self.names) - k)
        weights = rows.outer_weights(units)
        self._weighting = None
        if weights is not None:
            self._weighting = Weighting(self.levels.graph, rows, units, weights)
        self.by_unit = self.levels.layout
        self._by_spell = self.by_unit
        if rows.lagged is not None:
            starts = spell_starts(rows.lagged, units, likelihood.lag_rules.gaps)
            if starts.any():
                self._by_spell = self.by_unit.cut_before(starts, likelihood)
        self._found: _Found | None = None
        self._warm: Array | None = None  # the multipliers last found

    def _variances(self, point: Array) -> Array | None:
        logs = point[len(self.coordinates) :]
        return self._scale**2 * np.exp(logs) if len(logs) else None

    def prior(self, point: Array) -> Prior:
        return Prior(self.levels, self._variances(point), self._scale, self.likelihood.start_level)

    def _guess(self, theta: Array) -> Array:
        out = np.zeros(self.levels.graph.size)
        blocks = self.units if self.levels.ends == 1 else self.units.as_one()
        out[self.levels.spans[0]] = self.likelihood.guess(theta, blocks)[0] / self.levels.ends
        return out

    def _starts(self, theta: Array) -> Iterator[Array]:
        if self._found is not None:
            warm, k = self._found.mode.effects.copy(), len(self._x)
            change = (theta - self.coordinates.theta(self._found.point))[:k]
            warm[self.levels.spans[0]] -= change @ self.levels.mean_x / self.levels.ends
            yield warm
        yield self._guess(theta)

    def _outcomes(self, point: Array) -> Outcomes:
        likelihood = self.likelihood
        theta = self.coordinates.theta(point)
        rows = self.units.rows
        base, shape = likelihood.common_index(theta, rows), likelihood.split(theta)[1]
        sizes = None if likelihood.rows.pooled is None else likelihood.rows.pooled[rows]
        family = likelihood.family.on_rows(rows)
        return Outcomes(family, likelihood.rows.y[rows], base, shape, sizes)

    def _keep(self, point: Array, outcomes: Outcomes, mode: Mode) -> _Found:
        self._found = _Found(point.copy(), self._accuracy, outcomes, mode)
        return self._found

    def _solve(self, point: Array) -> _Found | None:
        outcomes = self._outcomes(point)
        prior, maximized = self.prior(point), outcomes
        if prior.is_flat:
            maximized = outcomes._replace(sizes=self.likelihood.rows.weights(self.units))
        for start in self._starts(self.coordinates.theta(point)):
            try:
                mode = joint_mode(
                    self.levels, maximized, prior, start, self._scale, self._accuracy**0.5
                )
            except np.linalg.LinAlgError as error:
                self.note_trouble(error)
                continue
            if mode is not None:
                return self._keep(point, outcomes, mode)
        return None

    def note_trouble(self, error: np.linalg.LinAlgError) -> None:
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

    def fitted_index(self, point: Array) -> Array:
        found = self.found(point)
        return found.outcomes.base + self.levels.graph.at_rows(found.mode.effects)

    def of_equations(self, order: int) -> Layout:
        """Return the layout of theta's equations. The effects and the averages go by unit."""
        return self.by_unit if self.likelihood.lag_rules.at(order).are_plain else self._by_spell

    def _histories(
        self, point: Array, order: int, layout: Layout
    ) -> Iterator[tuple[slice, CrossedHistories]]:
        """Walk through a dynamic panel's blocks, with the span of each chunk's rows."""
        likelihood, starts = self.likelihood, layout.blocks.starts
        theta, index = self.coordinates.theta(point), self.fitted_index(point)
        for where, chunk in likelihood.chunks(layout.blocks, order):
            part = slice(starts[where.start], starts[where.stop])
            histories, codes = likelihood.histories(theta, chunk, index[part]), layout.graph.codes
            lifts = layout.lifts(order, part)
            yield (
                part,
                CrossedHistories(
                    likelihood.make_law, histories, codes[:, part], layout.repeats, lifts
                ),
            )

    def _sums(self, point: Array, order: int, layout: Layout) -> RowSums:
        at = layout, self.found(point).outcomes, self.fitted_index(point), order, self.buffers
        if self._lagged is None or not order:
            return static_sums(*at)
        n_features = len(self._lagged.moving.observed)
        return dynamic_sums(*at, n_features, self._histories(point, order, layout))

    def projection(
        self, point: Array, order: int, layout: Layout | None = None
    ) -> CrossedProjection:
        found, order = self.found(point), self.effective_order(order)
        layout = layout or self.by_unit
        if layout not in found.projections or found.projections[layout].order != order:
            shape = len(layout.basis(order)) - 1, layout.graph.size
            start = self._warm if self._warm is not None and self._warm.shape == shape else None
            out = CrossedProjection(
                self._sums(point, order, layout), self._scale, self._accuracy, start
            )
            found.projections[layout], self._warm = out, out.multipliers
            advance(f"Crossed effects, q={order}")
        return found.projections[layout]

    def row_scores(self, point: Array, order: int) -> Array:
        """Return each row's weighted share of u*_q, in the order of `theta_columns`."""
        scores = self.projection(point, order, self.of_equations(order)).scores
        if self.likelihood.lag_rules.at(order).row_variances:
            # Where no level meets a unit twice, the other terms shrink the squared residuals by
            # as much as they shrink the bias. So the variances need no allowance for them.
            terms, sigma2 = self.row_variances(point), self.found(point).outcomes.shape[0]
            variances = terms.spells.variances((sigma2 * scores[0]) ** 2)
            on_sigma2 = unweighted(self.likelihood.rows, self.units, scores[1])
            scores = np.vstack([scores[0], on_sigma2, terms.added_back(variances) / sigma2])
        return self._weighted(scores)

    def row_variances(self, point: Array) -> RowVariances:
        likelihood = self.likelihood
        beta = likelihood.split(self.coordinates.theta(point))[0]
        return RowVariances(likelihood.rows, self.units, beta, likelihood.lag_rules.gaps)

    def _weighted(self, values: Array) -> Array:
        return values if self._weighting is None else values * self._weighting.weights

    @contextmanager
    def roughly(self, accuracy: float) -> Iterator[None]:
        """Let the effects and the multipliers err by this much, within limits."""
        self._accuracy = min(max(accuracy, _FINE), _ROUGH)
        try:
            yield
        finally:
            self._accuracy = _FINE

    @contextmanager
    def excursion(self) -> Iterator[None]:
        before = self._found, self._warm
        try:
            yield
        finally:
            self._found, self._warm = before

    @property
    def caps(self) -> Array | None:
        return self.levels.layout.caps

    def at(self, point: Array) -> tuple[Array, Array]:
        """Return theta and the first term's effects, with the other terms' origins added."""
        return self.coordinates.theta(point), np.array(
            self.term_effects(point)[: self.likelihood.dim]
        )

    def loglike(self, point: Array) -> float:
        outcomes, index = self.found(point).outcomes, self.fitted_index(point)
        by_row = outcomes.family_of().logpdf(outcomes.y, index, *outcomes.shape)
        return float(self._weighted(by_row).sum())

    def infinite(self, point: Array) -> Array:
        """Return the sign of each level's effect if that would be infinite, and else 0."""
        found = self.found(point)
        if found.infinite is None:
            found.infinite = self._open_sides(point)
        return found.infinite

    def _open_sides(self, point: Array) -> Array:
        found, graph = self.found(point), self.levels.graph
        flat = 1.0 * (found.mode.reliability < 1 - 1e-4) * (self.plan.kind == "mle")
        if not flat.any() or graph.loadings is not None:  # several effects have no one sign
            return flat
        # Where two flat levels meet, either may account for the outcome.
        alone = graph.at_rows(flat) == 1
        outcomes = found.outcomes
        index = self.fitted_index(point)

        def loglike(by: float) -> Array:
            at = index + by * self._scale
            return graph.by_level(
                np.where(alone, outcomes.family_of().logpdf(outcomes.y, at, *outcomes.shape), 0.0)
            )

        return flat * open_side(loglike, found.mode.gaps)

    def unbounded(self, point: Array) -> Array:
        return self.infinite(point) != 0

    def term_effects(self, point: Array) -> list[Array]:
        """Return each span's effects. Later intercepts are relative to their first finite level."""
        effects, finite = self.found(point).mode.effects, ~self.unbounded(point)
        out, total = [], 0.0
        for span, has_constant in zip(self.levels.spans, self.levels.has_constant):
            origin = 0.0 if has_constant else effects[span][finite[span].argmax()]
            out.append(effects[span] - origin)
            total += origin
        return [out[0] + total / self.levels.ends, *out[1:]]

    @property
    def dummies(self) -> Dummies:
        return self.crossing.dummies

    def prior_weights(self) -> Array:
        return np.ones(len(self.units))

    def later_index(self, point: Array) -> Array:
        effects = np.concatenate(self.term_effects(point))
        effects[: self.levels.spans[self.likelihood.dim - 1].stop] = 0.0
        return super().later_index(point) + self.levels.graph.at_rows(effects)

    def start(self, theta: Array | None) -> Array:
        return np.r_[self.coordinates.start(theta), np.full(self._n_variances, -1.0)]

    def variance_equations(self, point: Array) -> tuple[Array, Array]:
        if not self._n_variances:
            return np.zeros(0), np.zeros(0)
        return variance_equations(self.levels, self.found(point).mode)

    def _recombined(self, totals: Array) -> Array:
        """Take from the regressors' rows what the common levels' rows say already."""
        out, m = totals.copy(), len(self.names)
        out[: len(self._x)] -= self.crossing.on_common.T @ totals[m:]
        return out

    def _through_pasts(self, scores: Array) -> Array:
        """Return what the rows' weights on the features of their pasts add for each regressor."""
        if self._lagged is None or len(scores) == self._shapes.stop:
            return np.zeros(len(self._x))
        return self._lagged.moving.totals(self.units.rows, scores[self._shapes.stop :])

    def equations(self, point: Array, order: int) -> Array:
        try:
            scores = self.row_scores(point, order)
        except np.linalg.LinAlgError as error:
            self.note_trouble(error)
            return np.full(len(point), np.nan)
        x, for_levels = self._x, scores[0]
        if order and (weighting := self._weighting) is not None:
            x = weighting.x
            for_levels = weighting.demeaned(for_levels) if self._common.width else for_levels
        on_x = x @ scores[0] + self._through_pasts(scores)
        totals = np.r_[on_x, scores[self._shapes].sum(axis=1), self._common.totals(for_levels)]
        mean = self.coordinates.gradient(point, self._recombined(totals)) / scores.shape[1]
        return np.r_[mean, self.variance_equations(point)[0]]

    def row_information(
        self, point: Array, accuracy: float, layout: Layout, kind: Kind = Kind.EXPECTED
    ) -> Information:
        """Return the information in the named coordinates, and in the common levels as they are."""
        rows, x = self._by_row(point, kind is Kind.OBSERVED), self._axes.T @ self._x
        graph, weighting = layout.effects, self._weighting
        if kind is Kind.INSTRUMENTS and weighting is not None:
            return WeightedInformation(
                graph, rows, x, self._common, accuracy, weighting, self._axes
            )
        return Information(graph, self._weighted(rows), x, self._common, accuracy)

    def _by_row(self, point: Array, observed: bool) -> Array:
        """Return each row's information about its index and the shapes' coordinates."""
        index, outcomes = self.fitted_index(point), self.found(point).outcomes
        family = outcomes.family_of()
        y = outcomes.y
        shape = outcomes.shape
        parts = [
            outcomes.family_of(part).information(index[part], shape)
            for part in spans(len(y), CHUNK_ROWS)
        ]
        rows, step = np.concatenate(parts, axis=-1), self.difference * self._scale
        if observed:
            before, after = (family.scores(y, index + side * step, shape) for side in (-1, 1))
            rows[0] = (before - after) / (2 * step)
        scales = self._score_scales(point)
        return rows * np.outer(scales, scales)[..., None]

    def _score_scales(self, point: Array) -> Array:
        return np.r_[1.0, self.coordinates.jacobian(point).diagonal()[len(self._x) :]]

    def expected_jacobian(self, point: Array, order: int) -> Array:
        """Return the Jacobian of theta's equations that the information suggests."""
        m = len(self.names)
        k = len(self._x)
        size = len(self.coordinates)
        information = self.row_information(point, 1e-2, self.of_equations(order)).matrix
        information[:k] -= self._axes.T @ self.crossing.on_common.T @ information[m:]
        scales = np.r_[np.ones(m), np.full(size - m, self.coordinates.level_scale)]
        out = -information * np.outer(scales, scales) / self.units.starts[-1]
        if self.boundary.reached(point):
            out[m - 1] = -np.eye(1, size, m - 1)
        return out
