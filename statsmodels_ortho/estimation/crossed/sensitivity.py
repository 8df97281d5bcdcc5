"""How the estimates of crossed terms move with the data: their scores, slopes and variances.

With r a row's share of u*_q in its index, and x~ its regressors demeaned over all terms with the
information as weights, a piece's score is the sum of x~ r over its rows: (pieces, parameters). The
sandwich's bread is the total derivative of that sum, with the effects and the priors solved again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from ...core.arrays import Array, Blocks
from ...core.differences import forward_jacobian, moved
from ...core.levels.bordered import Bordered
from ...data.history.lagged import Lagged
from ...data.panel import Crossing
from ..likelihoods.index import IndexLikelihood
from ..panel.plan import Plan
from ..solving.system import Scores
from .equations import CrossedEquations
from .information import Information, Kind
from .layout import Layout
from .modes import Mode, ModeResponse


class CrossedSensitivity(CrossedEquations):
    """Covariances are for the named parameters, with the levels and the priors solved out."""

    def __init__(
        self, likelihood: IndexLikelihood, units: Blocks, plan: Plan, crossing: Crossing
    ) -> None:
        super().__init__(likelihood, units, plan, crossing)
        self._informations: dict[tuple[bytes, Kind, Layout], Information] = {}
        self._named_slopes: dict[tuple[bytes, int], Array] = {}

    def profile(self, point: Array, layout: Layout, kind: Kind = Kind.EXPECTED) -> Information:
        """Return an information with all levels removed. Those at the last point are kept."""
        key, known = (point.tobytes(), kind, layout), self._informations
        if key not in known:
            self._informations = {old: each for old, each in known.items() if old[0] == key[0]}
            self._informations[key] = self.row_information(point, 1e-7, layout, kind)
        return self._informations[key]

    def demeaning(self, point: Array, order: int, layout: Layout | None = None) -> Information:
        """Return the `profile` for the sandwich. The MLE's levels follow its observed Hessian."""
        layout = layout or self.of_equations(order)
        if self._weighting is not None and order:
            return self.profile(point, layout, Kind.INSTRUMENTS)
        is_mle = (order, self.plan.kind) == (0, "mle")
        return self.profile(point, layout, Kind.OBSERVED if is_mle else Kind.EXPECTED)

    def gradient(
        self,
        function: Callable[[Array], Array],
        point: Array,
        order: int,
        known: Array | None = None,
    ) -> Array:
        """Differentiate in the named coordinates alone, with all else following them.

        The common levels follow as the information says, so that their number costs nothing.
        """
        m = len(self.names)
        size = len(self.coordinates)
        step = self.difference
        on_common = self.demeaning(point, order).on_common / self.coordinates.level_scale

        def both(at: Array) -> Array:
            return np.r_[self.variance_equations(at)[0], function(at)]

        value, columns = both(point), []
        if known is not None:
            of_priors = self._along_slopes(
                point, order, self._response(point).of_variance_equations()
            )
            columns = [*np.vstack([of_priors, known]).T]
        points = {}
        for place in (*range(len(columns), m), *range(size, len(point))):
            points[place] = moved(point, place, step)
            points[place][m:size] -= step * on_common[:, place] if place < m else 0.0
        modes = self._modes_near(point, points)
        with self.buffers.reused():
            for place, at in points.items():
                with self.excursion():
                    if place in modes:
                        self._keep(at, self._outcomes(at), modes[place])
                    columns.append((both(at) - value) / step)
        prior, out = np.split(
            np.reshape(columns, (len(columns), len(value))).T, [len(point) - size]
        )
        out = out[:, :m] - out[:, m:] @ np.linalg.solve(prior[:, m:], prior[:, :m])
        return np.pad(out, [(0, 0), (0, len(point) - m)])

    def _response(self, point: Array) -> ModeResponse:
        found = self.found(point)
        return ModeResponse(self.levels, found.outcomes, self.prior(point), found.mode)

    def _modes_near(self, point: Array, points: dict[int, Array]) -> dict[int, Mode]:
        """Return the modes after steps in these coordinates, by one solve for all.

        Steps in a shape are left to a search, and so is a flat prior, whose mode can be infinite.
        """
        if not self._n_variances:
            return {}
        places = [place for place in points if not len(self._x) <= place < len(self.names)]
        moves = np.array([self._outcomes(points[place]).base for place in places])
        moves -= self.found(point).outcomes.base
        priors = [self.prior(points[place]) for place in places]
        return dict(zip(places, self._response(point).after(moves, priors)))

    def _along_slopes(self, point: Array, order: int, by_row: Iterable[Array]) -> Array:
        """Turn slopes in the rows' index into those along the steps that `gradient` takes."""
        on_common = self.demeaning(point, order).on_common[:, : len(self._x)]
        return np.array(
            [self._x @ line @ self._axes - self._common.totals(line) @ on_common for line in by_row]
        )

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
        scores = self.row_scores(point, order)
        m = len(self.names)
        k = len(self._x)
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
            out = self.gradient(equations, point, order)
            pinned = np.flatnonzero(self.boundary.pinned(point))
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
        k = len(self._x)
        scales = self._score_scales(point)
        rows = self.units.row_numbers[part]
        weighting = self._weighting
        profile = self.demeaning(point, order)
        if weighting is None:
            profile = self.profile(point, self.of_equations(order))
        for place, on_index in enumerate(profile.demeaned[:, part]):
            out = np.outer(scales * (np.arange(len(scales)) == 1 + place - k), np.ones(len(rows)))
            out[0] = on_index
            if self._lagged is not None:
                axis = self.coordinates.matrix[:k, place]
                out = np.vstack([out, self._lagged.moving.slopes(rows, axis)])
            yield out if weighting is None else out * weighting.weights[part]

    def equation_variance(self, point: Array, order: int) -> Array:
        """Return the model's variance of the named equations' sums."""
        if self.likelihood.lag_rules.at(order).row_variances:
            return self._variance_with_own_squares(point, order)
        return self._projected_variance(point, order)

    def _variance_with_own_squares(self, point: Array, order: int) -> Array:
        """The equation of sigma2 is the projected one, and is uncorrelated with the others."""
        k, sigma2 = len(self._x), self.found(point).outcomes.shape[0]
        weights = np.array([*self._named_weights(point, order, slice(None))])[:k]
        slopes = weights[:, 0] @ weights[:, 0].T / sigma2
        slopes += self.row_variances(point).excess_variance(weights[:, 2:])
        return linalg.block_diag(slopes, self._projected_variance(point, order)[k:, k:])

    def _projected_variance(self, point: Array, order: int) -> Array:
        layout = self.of_equations(order)
        profile = self.profile(point, layout)
        if self._lagged is None:
            out = profile.products(profile.demeaned)
        else:
            out = np.zeros((len(self.names),) * 2)
            for part, histories in self._histories(point, 1, layout):
                weights = np.array([*self._named_weights(point, order, part)])
                rows = histories.tilts[0].law.information()
                out += np.einsum("pan,abn,qbn->pq", weights, rows, weights, optimize=True)
        if order and len(out):
            projection = self.projection(point, order, layout)
            gains = [*map(projection.gain, self._named_weights(point, order, slice(None)))]
            out -= projection.products(np.array(gains))
        return out

    def information(self, point: Array, order: int) -> Bordered:
        m, out = len(self.names), np.eye(len(self.coordinates))
        out[:m, :m] = self.equation_variance(point, order) * self.likelihood.count_size
        # In these cases the equations' variance is not their slope.
        if self._weighting is not None or self.likelihood.lag_rules.at(order).row_variances:
            slopes = self.named_gradient(point, order)[:, :m] * self.units.starts[-1]
            out[:m, :m] = slopes.T @ np.linalg.solve(out[:m, :m], slopes)
        return Bordered(out)

    def regressor_information(self, point: Array, by_row: bool) -> Iterator[Array]:
        profile, k = self.profile(point, self.by_unit), len(self._x)
        for back in np.linalg.inv(self._axes).T:
            squares = (back @ profile.demeaned[:k]) ** 2 * profile.weights
            yield squares if by_row else self.units.sum(squares)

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
