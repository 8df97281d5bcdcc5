"""Crossed terms: their roots, sensitivity to the data, averages and redraws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...core.arrays import Array, Blocks, flat
from ...core.differences import forward_jacobian, moved
from ...core.levels.bordered import Bordered
from ...core.levels.graph import add_rows, at_rows
from ...core.projection import correction
from ...data.history.lagged import Lagged
from ...data.panel import Crossing
from ..likelihoods.index import IndexLikelihood
from ..panel.handling import Draw, Summand
from ..panel.plan import Plan
from ..solving.solver import Root
from ..solving.system import Scores, System
from .batch import Unprojected
from .dynamics import sharing_a_law
from .equations import CrossedEquations
from .information import Information
from .levels import relabelled
from .search import scoring_root

_CHUNK_ROWS = 8192


class Crossed(CrossedEquations):
    """Covariances are for the named parameters, with the levels and the priors solved out."""

    def __init__(
        self, likelihood: IndexLikelihood, units: Blocks, plan: Plan, crossing: Crossing
    ) -> None:
        super().__init__(likelihood, units, plan, crossing)
        # Resampled units would meet the other terms' levels twice, and links have no units.
        self.bootstrap_methods = ("parametric",) if crossing.linked else ("parametric", "cluster")
        self._root: Array | None = None  # the last one, of any order
        self._profile: tuple[tuple[bytes, bool], Information] | None = None
        self._instruments: tuple[bytes, Information] | None = None
        self._named_slopes: dict[tuple[bytes, int], Array] = {}
        self._source: tuple[Array, Array] | None = None  # a point, and its index

    def direct_root(
        self, system: System, order: int, given: Array | None, hint: Array | None, maxiter: int
    ) -> Root | None:
        self.trouble, near = None, self._root if hint is None else hint
        root = scoring_root(
            system, self, self.start(given) if near is None else near, order, maxiter
        )
        edge = None if root.converged else system.on_boundary(root.point, only_if_near=True)
        if edge is not None:
            root = scoring_root(system, self, edge, order, maxiter)
        if root.converged and not system.leaves_boundary(root.point, order):
            self._root = root.point
            return root
        if self.trouble is None:
            return None
        # Where an inner solver has given up, further searches would only repeat that.
        return root._replace(converged=False, message=self.trouble)

    def profile(self, point: Array, observed: bool = False) -> Information:
        key = point.tobytes(), observed
        if self._profile is None or self._profile[0] != key:
            self._profile = key, self.row_information(point, 1e-7, observed)
        return self._profile[1]

    def demeaning(self, point: Array, order: int) -> Information:
        """Return the `profile` for the sandwich. The MLE's levels follow its observed Hessian."""
        if self._weighting is None or not order:
            return self.profile(point, observed=(order, self.plan.kind) == (0, "mle"))
        if self._instruments is None or self._instruments[0] != point.tobytes():
            self._instruments = point.tobytes(), self._with_instruments(point, 1e-7)
        return self._instruments[1]

    def gradient(self, function: Callable[[Array], Array], point: Array, order: int) -> Array:
        """Differentiate in the named coordinates alone, with all else following them.

        The common levels follow as the information says, so that their number costs nothing.
        """
        m, size, step = len(self.names), len(self.coordinates), self.difference
        on_common = self.demeaning(point, order).on_common / self.coordinates.level_scale

        def both(at: Array) -> Array:
            return np.r_[self.variance_equations(at)[0], function(at)]

        value, columns = both(point), []
        for place in (*range(m), *range(size, len(point))):
            at = moved(point, place, step)
            at[m:size] -= step * on_common[:, place] if place < m else 0.0
            with self.excursion():
                columns.append((both(at) - value) / step)
        prior, out = np.split(
            np.reshape(columns, (len(columns), len(value))).T, [len(point) - size]
        )
        out = out[:, :m] - out[:, m:] @ np.linalg.solve(prior[:, m:], prior[:, :m])
        return np.pad(out, [(0, 0), (0, len(point) - m)])

    def _on_shapes(self, point: Array, scores: Array) -> Array:
        """Return the shapes' scores, on the scale of their coordinates."""
        return scores[self._shapes] * self._score_scales(point)[1:, None]

    @property
    def pieces(self) -> Blocks:
        """What has an influence of its own, with its key in the place of a unit."""
        if not self.by_row:
            return self.units
        return replace(self.units.single_rows(), unit=self.units.row_numbers)

    def _later_means(self, lagged: Lagged, point: Array, weights: Array) -> Array:
        """Return by row what chance in a unit's outcomes adds to the means of its regressors.

        Centring on that changes no unit's total, but would give each row's term a mean.
        """
        units, theta = self.units, self.coordinates.theta(point)
        gaps = -self.likelihood.expected_gaps(theta, units, self.fitted_index(point))
        return units.spread(
            lagged.moving.sums(units, gaps * weights) / (units.sum(weights) + 1e-300)
        )

    def scores(self, point: Array, order: int) -> Scores:
        """Return the influence on the named equations, once the common levels are solved out."""
        scores, m, k = self.row_scores(point, order), len(self.names), len(self._x)
        pieces, profile = self.pieces, self.demeaning(point, order)
        sums = pieces.weighted_sums(profile.demeaned, scores[:1])[:, 0]
        sums[k:] += pieces.sum(self._on_shapes(point, scores))
        if self._lagged is not None and order:
            sums[:k] += self._axes.T @ self._lagged.moving.sums(pieces, scores[self._shapes.stop :])
        if self._lagged is not None and self.by_row:
            later = self._later_means(self._lagged, point, profile.weights)
            sums[:k] += self._axes.T @ later * scores[0]
        mix = np.eye(len(point), m) * ~self.boundary.pinned(point) / scores.shape[1]
        return Scores(sums.T, mix, pieces.unit)

    def named_gradient(self, point: Array, order: int) -> Array:
        key, weights = (point.tobytes(), order), self.demeaning(point, order).demeaned

        def equations(at: Array) -> Array:
            scores, k = self.row_scores(at, order), len(self._x)
            totals = weights @ scores[0]
            totals[:k] += self._axes.T @ self._through_pasts(scores)
            totals[k:] += self._on_shapes(at, scores).sum(axis=1)
            return totals / scores.shape[1]

        if key not in self._named_slopes:
            out, pinned = (
                self.gradient(equations, point, order),
                np.flatnonzero(self.boundary.pinned(point)),
            )
            out[pinned], out[:, pinned] = 0.0, 0.0
            out[pinned, pinned] = -1.0
            self._named_slopes[key] = out
        return self._named_slopes[key]

    def named_influence(self, point: Array, order: int) -> Scores:
        m, scores = len(self.names), self.scores(point, order)
        slopes = self.named_gradient(point, order)[:, :m]
        return replace(scores, mix=-np.linalg.solve(slopes, scores.mix[:m]))

    def _named_weights(self, point: Array, order: int, part: slice) -> Iterator[Array]:
        """Yield each named equation's weights on some rows' scores: (scores, rows)."""
        k, scales, rows = len(self._x), self._score_scales(point), self.units.row_numbers[part]
        weighting = self._weighting
        profile = self.profile(point) if weighting is None else self.demeaning(point, order)
        for place, on_index in enumerate(profile.demeaned[:, part]):
            out = np.outer(scales * (np.arange(len(scales)) == 1 + place - k), np.ones(len(rows)))
            out[0] = on_index
            if self._lagged is not None:
                axis = self.coordinates.matrix[:k, place]
                out = np.vstack([out, self._lagged.moving.slopes(rows, axis)])
            yield out if weighting is None else out * weighting.weights[part]

    def equation_variance(self, point: Array, order: int) -> Array:
        """Return the model's variance of the named equations' sums."""
        profile = self.profile(point)
        if self._lagged is None:
            out = profile.products(profile.demeaned)
        else:
            out = np.zeros((len(self.names),) * 2)
            for part, histories in self._histories(point, 1):
                weights = np.array([*self._named_weights(point, order, part)])
                rows = histories.tilts[0].law.information()
                out += np.einsum("pan,abn,qbn->pq", weights, rows, weights, optimize=True)
        if order and len(out):
            projection = self.projection(point, order)
            gains = [*map(projection.gain, self._named_weights(point, order, slice(None)))]
            out -= projection.products(np.array(gains))
        return out

    def information(self, point: Array, order: int) -> Bordered:
        m, out = len(self.names), np.eye(len(self.coordinates))
        out[:m, :m] = self.equation_variance(point, order) * self.likelihood.count_size
        if self._weighting is not None:  # the equations' variance is then not their slope
            slopes = self.named_gradient(point, order)[:, :m] * self.units.starts[-1]
            out[:m, :m] = slopes.T @ np.linalg.solve(out[:m, :m], slopes)
        return Bordered(out)

    def reported_effects(self, point: Array) -> dict[int, Array]:
        shift, levels = self.likelihood.effect_map(self.coordinates.theta(point))[1], self.levels
        values = np.concatenate(self.term_effects(point))
        values[levels.spans[0]] += shift / levels.ends
        away = np.copysign(np.inf, self.found(point).mode.gaps)
        values = np.where(self.unbounded(point), away, values)
        return {place: values[span] for place, span in zip(self.crossing.places, levels.spans)}

    def prior_precisions(self, point: Array) -> dict[int, Array]:
        precision = self.prior(point).precision
        firsts = [precision[span][:1, None] for span in self.levels.spans]
        return dict(zip(self.crossing.places, firsts))

    def regressor_information(self, point: Array, by_row: bool) -> Iterator[Array]:
        profile, k = self.profile(point), len(self._x)
        for back in np.linalg.inv(self._axes).T:
            squares = (back @ profile.demeaned[:k]) ** 2 * profile.weights
            yield squares if by_row else self.units.sum(squares)

    @property
    def owners(self) -> Array:
        return self.levels.graph.codes[0, self.units.starts[:-1]]

    def _moments(
        self, point: Array, order: int, summand: Summand
    ) -> Iterator[tuple[slice, Array, list[tuple[Array, Array]]]]:
        """Yield a moment's values by unit or by row, and its gains with the codes of their levels.

        A row's one effect is the sum of its levels'. Its past has another law under each term.
        """
        likelihood, theta, graph = self.likelihood, self.coordinates.theta(point), self.levels.graph
        if summand.per_unit:
            blocks, effects = self.units, self.term_effects(point)[0]
            codes: Array = np.arange(len(blocks))[None]
        else:
            blocks, codes = self.units.single_rows(), graph.codes
            effects = graph.at_rows(self.found(point).mode.effects)
        if summand.per_unit or self._lagged is None or not order:
            for where, chunk in blocks.chunks(_CHUNK_ROWS):
                value, gain = summand.moment(
                    Unprojected(likelihood, theta, where, chunk, effects, order)
                )
                weights = likelihood.rows.block_weights(chunk)
                yield where, value * weights, [(codes[:, where], gain * weights)]
            return
        for where, histories in self._histories(point, order):
            chunk = blocks.take(np.arange(where.start, where.stop))
            gains, weights = [], likelihood.rows.block_weights(chunk)
            for terms in sharing_a_law(self._repeats):
                states = histories.tilts[terms[0]].states
                batch = Unprojected(likelihood, theta, where, chunk, effects, order, states)
                value, gain = summand.moment(batch)
                gains.append((codes[terms, where], gain * weights))
            yield where, value * weights, gains

    def _shared(self, by_unit: Array) -> Array:
        """Divide the units' values among their rows, if those are the pieces."""
        return self.units.spread(by_unit / self.units.sizes) if self.by_row else by_unit

    def counts(self, summand: Summand) -> Array:
        rows, units = self.likelihood.rows, self.units
        if summand.per_unit:
            return self._shared(summand.masks(units.unit) * rows.block_weights(units)).T
        masks = rows.in_averages(units.rows, summand.masks(units.row_numbers))
        return self.pieces.sum(rows.weighted(units, masks)).T

    def sums(self, point: Array, order: int, summand: Summand) -> Array:
        """A row's moment is corrected for each of its levels, and a unit's for its own."""
        order, per_unit, out = self.effective_order(order), summand.per_unit, None
        blocks, projection = self.units if per_unit else self.pieces, self.projection(point, order)
        multipliers = projection.settled_multipliers if per_unit else projection.multipliers
        owners = (np.arange(len(blocks)) if per_unit else blocks.owners)[None]
        for where, value, gains in self._moments(point, order, summand):
            value = value + sum(correction(gain, at_rows(multipliers, at)) for at, gain in gains)
            out = np.zeros((len(value), len(blocks))) if out is None else out
            add_rows(flat(value), owners, where.start, out)
        assert out is not None
        return (self._shared(out) if per_unit else out).T

    def _through_levels(self, point: Array, order: int, summand: Summand) -> Array:
        """Return each piece's influence through the other terms' levels, to first order."""
        profile, scores = self.demeaning(point, order), self.row_scores(point, order)[0]
        slopes = np.hstack([gains[0][1][0] for _, _, gains in self._moments(point, 1, summand)])
        fits: Iterator[Array] = map(profile.fitted, slopes)
        if summand.per_unit:  # only the priors tell one term's effects from another's
            precision, pull = self.prior(point).precision, summand.pull
            fits = (
                profile.fitted_to_levels(line, precision, pull(line) if pull else 0 * scores)
                for line in slopes
            )
        pieces = self.pieces
        return np.column_stack([pieces.sum(fit * scores) for fit in fits])

    def influence_on_sums(
        self, point: Array, order: int, summand: Summand, counts: Array
    ) -> tuple[Array, Array]:
        sums = self.sums(point, order, summand)
        own = sums - counts * sums.sum(axis=0) / counts.sum(axis=0)
        return own + self._through_levels(point, order, summand), self.pieces.unit

    def level_expansion(
        self, point: Array, order: int, columns: Array
    ) -> tuple[Array, Array, Array]:
        """The information overstates the levels' own slopes, so those are taken by differences."""
        common, scale = slice(len(self.names), len(self.coordinates)), self.coordinates.level_scale

        def equations(at: Array) -> Array:
            with self.excursion():
                return self.equations(at, order)[common]

        def with_levels(levels: Array) -> Array:
            return equations(np.r_[point[: common.start], levels, point[common.stop :]])

        slopes = forward_jacobian(with_levels, point[common], equations(point), self.difference)
        mixes = -scale * np.linalg.inv(slopes)[columns]
        gradient = self.gradient(
            lambda at: scale * at[common][columns] + mixes @ equations(at), point, order
        )
        profile, scores = self.demeaning(point, order), self.row_scores(point, order)[0]
        pieces, scores = self.pieces, scores * scale / len(scores)
        sums = [pieces.sum(profile.on_scores(mix) * scores) for mix in mixes]
        return np.column_stack(sums), pieces.unit, gradient

    def simulated(self, point: Array, rng: np.random.Generator) -> IndexLikelihood:
        source = self._source
        if source is None or not np.array_equal(source[0], point):
            fresh = Crossed(self.likelihood, self.units, self.plan, self.crossing)
            source = self._source = point.copy(), fresh.fitted_index(point)
        return self.likelihood.drawn(self.coordinates.theta(point), self.units, source[1], rng)

    def on_draw(self, draw: Draw) -> Crossed:
        likelihood, units, drawn = draw.likelihood, draw.units, draw.clusters
        assert isinstance(likelihood, IndexLikelihood)
        if drawn is None:
            return type(self)(likelihood, units, self.plan, self.crossing)
        copies, origins = units.spread(drawn.owners), units.spread(drawn.spread(drawn.unit))
        codes = self.crossing.codes[:, units.rows]
        codes, first = relabelled(codes, self.crossing.first, copies, origins)
        if self.levels.ends == 1:  # a unit's number is its place among the blocks
            codes[0] = units.owners
        crossing = replace(self.crossing, codes=codes, first=first)
        return type(self)(likelihood, units, self.plan, crossing)
