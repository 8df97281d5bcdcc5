"""Crossed terms: their roots, sensitivity to the data, averages and redraws."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...core.arrays import Array, Blocks, flat
from ...core.differences import moved
from ...core.levels.bordered import Bordered
from ...core.levels.graph import add_rows
from ...core.projection import correction
from ...data.panel import Crossing
from ..likelihoods.base import Moment
from ..likelihoods.index import IndexLikelihood
from ..panel.handling import Draw, Summand
from ..panel.plan import Plan
from ..solving.solver import Root
from ..solving.system import Scores, System
from .batch import unprojected_batches
from .equations import CrossedEquations
from .information import Information
from .levels import relabelled
from .search import scoring_root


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
        return self.profile(point, observed=(order, self.plan.kind) == (0, "mle"))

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

    def _by_row(self, point: Array, order: int) -> tuple[Array, Array]:
        """Return the index's scores, and the shapes' on the scale of their coordinates."""
        scores = self.row_scores(point, order)
        return scores[0], scores[1:] * self._score_scales(point)[1:, None]

    @property
    def pieces(self) -> Blocks:
        """What has an influence of its own, with its key in the place of a unit."""
        if not self.by_row:
            return self.units
        return replace(self.units.single_rows(), unit=self.units.row_numbers)

    def scores(self, point: Array, order: int) -> Scores:
        """Return the influence on the named equations, once the common levels are solved out."""
        (on_index, on_shapes), m = self._by_row(point, order), len(self.names)
        pieces = self.pieces
        sums = pieces.weighted_sums(self.demeaning(point, order).demeaned, on_index[None])[:, 0]
        sums[len(self._x) :] += pieces.sum(on_shapes)
        mix = np.eye(len(point), m) * ~self.boundary.pinned(point) / len(on_index)
        return Scores(sums.T, mix, pieces.unit)

    def named_gradient(self, point: Array, order: int) -> Array:
        key, weights = (point.tobytes(), order), self.demeaning(point, order).demeaned

        def equations(at: Array) -> Array:
            on_index, on_shapes = self._by_row(at, order)
            totals = weights @ on_index
            totals[len(self._x) :] += on_shapes.sum(axis=1)
            return totals / len(on_index)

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
        m, out = len(self.names), np.eye(len(self.coordinates))
        out[:m, :m] = self.equation_variance(point, order) * self.likelihood.count_size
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
    ) -> Iterator[tuple[slice, Moment]]:
        """Yield the moment by unit, or by row with the sum of its levels as its one effect."""
        if summand.per_unit:
            blocks, effects = self.units, self.term_effects(point)[0]
        else:
            blocks = self.units.single_rows()
            effects = self.levels.graph.at_rows(self.found(point).mode.effects)
        theta = self.coordinates.theta(point)
        for batch in unprojected_batches(self.likelihood, theta, blocks, effects, order):
            yield batch.where, summand.moment(batch)

    def _shared(self, by_unit: Array) -> Array:
        """Divide the units' values among their rows, if those are the pieces."""
        return self.units.spread(by_unit / self.units.sizes) if self.by_row else by_unit

    def counts(self, summand: Summand) -> Array:
        if summand.per_unit:
            return self._shared(summand.masks(self.units.unit)).T
        pieces = self.pieces
        masks = summand.masks(pieces.row_numbers)
        return pieces.sum(self.likelihood.rows.totals(pieces.rows, masks)).T

    def sums(self, point: Array, order: int, summand: Summand) -> Array:
        """A row's moment is corrected for each of its levels, and a unit's for its own."""
        order, per_unit, out = self.effective_order(order), summand.per_unit, None
        blocks, projection = self.units if per_unit else self.pieces, self.projection(point, order)
        multipliers = projection.settled_multipliers if per_unit else projection.multipliers
        owners = (np.arange(len(blocks)) if per_unit else blocks.owners)[None]
        for where, (value, gain) in self._moments(point, order, summand):
            own = (
                multipliers[:, where] if per_unit else self.levels.graph.at_rows(multipliers, where)
            )
            out = np.zeros((len(value), len(blocks))) if out is None else out
            add_rows(flat(value + correction(gain, own)), owners, where.start, out)
        assert out is not None
        return (self._shared(out) if per_unit else out).T

    def _through_levels(self, point: Array, order: int, summand: Summand) -> Array:
        """Return each piece's influence through the other terms' levels, to first order."""
        profile, scores = self.demeaning(point, order), self.row_scores(point, order)[0]
        slopes = np.hstack([gain[0] for _, (_, gain) in self._moments(point, 1, summand)])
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

    def simulated(self, point: Array, rng: np.random.Generator) -> IndexLikelihood:
        source = self._source
        if source is None or not np.array_equal(source[0], point):
            fresh = Crossed(self.likelihood, self.units, self.plan, self.crossing)
            source = self._source = point.copy(), fresh.fitted_index(point)
        out = copy.copy(self.likelihood)
        shape = out.split(self.coordinates.theta(point))[1]
        out.rows = replace(out.rows, y=out.sampler(self.units).sample(source[1], shape, rng))
        return out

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
