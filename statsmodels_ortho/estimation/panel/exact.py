"""Gaussian and Poisson panels, whose equations for theta are free of the preliminary effects.

From order 1 their coefficients are the within estimator and the Poisson pseudo-MLE, with any
number of terms, so they are found by absorbing the terms. The prior is then solved alone.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Blocks, dot
from ...core.levels.dummies import Dummies
from ...core.levels.matrix import ACCURACY, MAX_DENSE
from ...data.absorption import TOLERANCE, Absorber, Variation
from ..likelihoods.base import Likelihood
from ..likelihoods.index import IndexLikelihood
from ..solving.solver import Root
from ..solving.system import Scores
from .plan import LEVELS_PER_ROOT_OF_ROWS, Plan
from .roles.samples import Draw

# Newton's method leaves about the square of its last step.
_LAST_STEP = 1e-6
_NEAR, _ROUGH_STEP = 1e-3, 1e-4
_LONGEST_MOVE = 10.0  # of a row's index, in one step
# Residuals are rounding error at these shares of the outcome's spread, and of its size.
_ROUNDING, _LAST_DIGITS = 1e-12, 1e-15
# Where a level goes whose outcomes in a resample are all zero.
_NO_EVENTS = -40.0
# Once the coefficients rest, a Poisson fit ends if a step gains less than this per event. Bootstrap
# draws are not screened for separation, so some of their levels may drift on for ever.
_LEAST_GAIN, _LEAST_GAIN_IN_DRAWS = 1e-18, 1e-9
# This keeps the coefficients where they are, in directions that a jackknife's sample leaves free.
_HOLDING_RIDGE = 1e-8


class Unsolved(Exception):
    """No estimate was found, for the reason given."""


class Fit(NamedTuple):
    """The coefficients on the absorbed regressors, the levels, and the last least squares."""

    slopes: Array
    levels: Array
    absorber: Absorber
    variation: Variation
    scores: Array  # each row's residual, in the outcome's units, times its weight
    iterations: int


def exact_fit(likelihood: Likelihood, blocks: Blocks, plan: Plan) -> ExactFit | None:
    """Return the exact solution, if the model has one."""
    if not isinstance(likelihood, IndexLikelihood) or plan.kind not in ("shrink", "mle"):
        return None
    is_exact = likelihood.exact_slopes and (likelihood.dim == 1 or likelihood.family.linear)
    return ExactFit(likelihood, blocks, plan) if is_exact else None


class ExactFit:
    """Theta and its influences. At orders that are not exact, it is where the search starts."""

    def __init__(self, likelihood: Likelihood, blocks: Blocks, plan: Plan) -> None:
        assert isinstance(likelihood, IndexLikelihood)
        self.likelihood = likelihood
        self.blocks = blocks
        self.plan = plan
        self.coordinates = likelihood.coordinates
        self._is_draw = False
        self._ridge = 0.0
        self._found: Fit | None = None
        self._source: ExactFit | None = None  # whose residuals give a resample its sigma2

    @cached_property
    def _x(self) -> Array:
        x, basis = self.likelihood.rows.regressors(self.blocks.rows), self.likelihood.basis
        return x if basis is None else basis @ x

    @cached_property
    def _dummies(self) -> Dummies:
        return self.likelihood.rows.dummies.take(self.blocks.rows)

    @cached_property
    def _weights(self) -> Array | None:
        return self.likelihood.rows.weights(self.blocks)

    @cached_property
    def _y_and_offset(self) -> tuple[Array, Array | None]:
        """A weighted Poisson fit is that of the weighted outcome, with the weights as exposure."""
        rows, weights = self.likelihood.rows, self._weights
        y = rows.y[self.blocks.rows]
        offset = None if rows.offset is None else rows.offset[self.blocks.rows]
        if weights is None or self.likelihood.family.linear:
            return y, offset
        return y * weights, np.log(weights) + (0.0 if offset is None else offset)

    @property
    def _y(self) -> Array:
        return self._y_and_offset[0]

    def _index(self, slopes: Array, levels: Array) -> Array:
        out, offset = slopes @ self._x, self._y_and_offset[1]
        if len(levels):
            out += self._dummies.times(levels)
        return out if offset is None else out + offset

    def _absorber(self, weights: Array, like: Absorber | None = None) -> Absorber:
        slopes = self.likelihood.rows.slopes[:, self.blocks.rows]
        return Absorber(self._dummies, slopes, self.blocks.renumbered(), weights, like)

    def _absorb(self, weights: Array) -> tuple[Absorber, Variation]:
        absorber = self._absorber(weights)
        return absorber, self._not_flat(absorber.variation(self._x))

    def _not_flat(self, variation: Variation) -> Variation:
        flat = variation.absorbed.any() or not variation.all_keep(TOLERANCE / 1000)
        if flat and not self._ridge:
            raise Unsolved("the equations are flat in some direction")
        return variation

    def _least_squares(self, slopes: Array, levels: Array) -> Fit:
        y, weights = self._y, self._weights
        as_made = isinstance(self.blocks.rows, slice) and weights is None
        known = self.likelihood.least_squares if as_made else None
        absorber, variation = known or self._absorb(np.ones(len(y)) if weights is None else weights)
        rest = absorber.within(y - self._index(slopes, levels))
        for iteration in range(1, 4):  # noqa: B007
            on_x, on_levels = absorber.regress(rest, self._x, variation, self._ridge)
            slopes = slopes + on_x
            levels = levels + on_levels
            before = rest
            rest = absorber.within(y - self._index(slopes, levels))
            if np.linalg.norm(rest - before) <= _LAST_STEP * np.linalg.norm(rest):
                break
        self._refuse_exact_fit(rest)
        return Fit(slopes, levels, absorber, variation, rest * absorber.roots, iteration)

    def _refuse_exact_fit(self, residuals: Array) -> None:
        y = self._y
        rounding = _ROUNDING * np.linalg.norm(y - y.mean()) + _LAST_DIGITS * np.linalg.norm(y)
        if not np.linalg.norm(residuals) > rounding:
            raise Unsolved("the model fits the outcome exactly")

    def _means(self, index: Array, counts: Array) -> tuple[Array, float]:
        """Return the Poisson means at the best unit effects, and the profile log-likelihood."""
        blocks = self.blocks
        index = index - blocks.spread(np.maximum.reduceat(index, blocks.starts[:-1]))
        means = np.exp(index)
        totals = blocks.sum(means)
        value = dot(self._y, index) - dot(counts, np.log(totals))
        return means * blocks.spread(counts / totals), value

    def _matched_levels(self, slopes: Array, levels: Array, counts: Array) -> Array:
        """Match the totals of one term's levels after another's, which is safe from any start."""
        y = self._y
        for line in self._dummies.codes:
            means = self._means(self._index(slopes, levels), counts)[0]
            seen, expected = map(Dummies(line[None], len(levels)).totals, (y, means))
            moved = np.where(seen > 0, levels + np.log(seen / expected), _NO_EVENTS)
            levels = np.where(expected > 0, moved, levels)
        return levels

    def _poisson(self, slopes: Array, levels: Array, maxiter: int) -> Fit:
        y, size, absorber = self._y, np.inf, None
        counts = self.blocks.sum(y)
        least_gain = (_LEAST_GAIN_IN_DRAWS if self._is_draw else _LEAST_GAIN) * counts.sum()
        for iteration in range(1, maxiter + 1):
            if size > 0.5:
                levels = self._matched_levels(slopes, levels, counts)
            means, value = self._means(self._index(slopes, levels), counts)
            absorber = self._absorber(means, absorber if size < 0.5 else None)
            totals = self._dummies.totals(y - means)
            # Far from the root, a step need not be exact.
            is_rough = size > _NEAR and absorber.levels is not None and absorber.levels.is_iterative
            accuracy = _ROUGH_STEP if is_rough else ACCURACY
            variation, solved = absorber.variation_beside(self._x, totals[:, None], accuracy)
            rest = (y - means) / np.maximum(absorber.roots, 1e-150)
            on_x, on_levels = absorber.regress(
                rest, self._x, self._not_flat(variation), self._ridge, solved[:, 0]
            )
            slope_size = np.abs(on_x * self._spreads).max(initial=0)
            size = max(slope_size, np.abs(on_levels).max(initial=0))
            moves = on_x @ self._x + self._dummies.times(on_levels)
            gain = dot(y - means, moves)
            is_last = size < _LAST_STEP or slope_size < _LAST_STEP and gain < least_gain
            if is_last and is_rough:
                size = 0.0
                continue
            if is_last:
                slopes, levels = slopes + on_x, levels + on_levels
                means = self._means(self._index(slopes, levels), counts)[0]
                if np.linalg.norm(y - means) < _ROUNDING * np.linalg.norm(y):
                    means = y  # or tests would be made of rounding error
                return Fit(slopes, levels, absorber, variation, y - means, iteration)
            # The likelihood hardly sees rows with tiny means, so it would let them go anywhere.
            longest = np.abs(moves - self.blocks.spread(self.blocks.mean(moves))).max()
            for fraction in 0.5 ** np.arange(60) / max(longest / _LONGEST_MOVE, 1.0):
                trial = slopes + fraction * on_x, levels + fraction * on_levels
                rise = self._means(self._index(*trial), counts)[1] - value
                if rise >= 0.1 * fraction * gain - 1e-13 * abs(value):
                    break
            else:
                raise Unsolved("no step brings the equations nearer to zero")
            slopes, levels = trial
        raise Unsolved(f"the limit of {maxiter} iteration(s) was reached")

    @cached_property
    def _spreads(self) -> Array:
        """Each regressor's typical distance from its unit's mean."""
        squares = np.einsum("kn,kn->k", self._x, self._x)
        between = (self.blocks.sum(self._x) ** 2 / self.blocks.sizes).sum(axis=1)
        return np.sqrt(np.maximum(squares - between, 1e-12 * squares) / self._x.shape[1])

    def _fit(self, start: Array, maxiter: int) -> Fit:
        if self._found is None:
            slopes, _, levels = self.likelihood.split(self.coordinates.theta(start))
            if self.likelihood.basis is not None:
                slopes = np.linalg.solve(self.likelihood.basis.T, slopes)
            with np.errstate(all="ignore"):
                self._found = (
                    self._least_squares(slopes, levels)
                    if self.likelihood.family.linear
                    else self._poisson(slopes, levels, maxiter)
                )
        return self._found

    def _effects_counted(self, order: int) -> int | None:
        """Return the degrees of freedom that sigma2 gives each unit; None if theta is not exact."""
        if order >= 1 + self.likelihood.family.linear:
            return self.likelihood.dim
        return 0 if self.plan.kind == "mle" else None

    @property
    def others_counted(self) -> int:
        """Return the degrees of freedom that sigma2 gives theta, if later terms are corrected."""
        counts = self.likelihood.family.linear and len(self.plan.corrected) > 1
        return self._dummies.width + len(self._x) if counts else 0

    def _unit_freedom(self, counted: int) -> Array:
        return (self.blocks.sizes - counted) * self.likelihood.rows.block_weights(self.blocks)

    def _freedom(self, counted: int) -> float:
        left = self._unit_freedom(counted).sum() - self.others_counted * (counted > 0)
        return max(left, 1.0)  # a resample may lack levels that are counted

    def _squares(self, fit: Fit) -> Array:
        return fit.scores**2 if self._weights is None else fit.scores**2 / self._weights

    def _theta(self, fit: Fit, counted: int) -> Array:
        slopes = fit.slopes if self.likelihood.basis is None else fit.slopes @ self.likelihood.basis
        if not self.likelihood.family.linear:
            return np.r_[slopes, fit.levels]
        return np.r_[slopes, self._sigma2(fit, counted), fit.levels]

    def _sigma2(self, fit: Fit, counted: int) -> float:
        """A level that meets the same rows twice fits them too well.

        So a resample with many levels takes its units' squared residuals from the sample's fit.
        """
        source = self._source
        if source is None or source._found is None:
            return self._squares(fit).sum() / self._freedom(counted)
        share = self._unit_freedom(counted).sum() / source._unit_freedom(counted).sum()
        squares = source._squares(source._found)[self.blocks.rows]
        return squares.sum() / (share * source._freedom(counted))

    @property
    def theta_found(self) -> Array | None:
        return self._found and self._theta(self._found, self.likelihood.dim)

    def on_draw(self, draw: Draw) -> ExactFit:
        out, plan = type(self)(draw.likelihood, draw.units, self.plan), self.plan
        out._ridge = _HOLDING_RIDGE if draw.held is not None and draw.held.size else 0.0
        out._is_draw, n = True, self.blocks.starts[-1]
        crowded = len(plan.corrected) > 1 or self._dummies.width > LEVELS_PER_ROOT_OF_ROWS * n**0.5
        if crowded and draw.likelihood is self.likelihood:
            out._source = self
        return out

    def root(self, order: int, start: Array, maxiter: int) -> Root | None:
        """Return theta's coordinates, or None if the general search must find them."""
        counted = self._effects_counted(order)
        try:
            fit = self._fit(start, maxiter)
        except (Unsolved, np.linalg.LinAlgError) as error:
            # The general search has other starts to try, which can only help a Poisson sample.
            final = (
                self._is_draw or self.likelihood.family.linear or len(self.coordinates) > MAX_DENSE
            )
            return Root(start, False, 0, str(error)) if final and counted is not None else None
        if counted is None:
            return None
        return Root(
            self.coordinates.point(self._theta(fit, counted)), True, fit.iterations, "converged"
        )

    def _unit_moments(self, fit: Fit) -> Array:
        """Return the residuals times the absorbed regressors, summed within units."""
        sums = self.blocks.weighted_sums(self._x, fit.scores[None])[:, 0]
        if self._dummies.width:
            by_level = self._dummies.summed(fit.scores, self.blocks.starts)
            sums -= (by_level @ fit.variation.on_levels).T
        return sums

    def _row_moments(self, fit: Fit) -> Array:
        out = self._x - self._dummies.times(fit.variation.on_levels.T)
        scores = fit.scores / np.maximum(fit.absorber.roots, 1e-150)
        for line in out:
            line[:] = fit.absorber.within(line) * scores
        return out

    def coefficient_influence(self, by_row: bool) -> Array:
        """Return each unit's or row's influence on the coefficients: (coefficients, pieces)."""
        fit, basis = self._found, self.likelihood.basis
        assert fit is not None
        sums = self._row_moments(fit) if by_row else self._unit_moments(fit)
        scale = np.outer(fit.variation.scale, fit.variation.scale)
        out = np.linalg.inv(fit.variation.shares) * scale @ sums
        return out if basis is None else basis.T @ out

    def _squares_through(self, influence: Array) -> Array | float:
        """Return how the coefficients move the sum of squares, which least squares minimize."""
        return 0.0

    def influence(self, point: Array, order: int, by_row: bool) -> Scores | None:
        """Return each unit's or row's influence on the named coordinates, at an exact order."""
        fit, counted = self._found, self._effects_counted(order)
        if fit is None or counted is None:
            return None
        blocks = self.blocks.single_rows() if by_row else self.blocks
        out = self.coefficient_influence(by_row)
        if self.likelihood.family.linear:
            squares, freedom = blocks.sum(self._squares(fit)), self._unit_freedom(counted)
            if by_row:
                freedom = self.blocks.spread(freedom / self.blocks.sizes)
            share = squares - squares.sum() * freedom / freedom.sum() + self._squares_through(out)
            out = np.vstack([out, share / self._freedom(counted)])
        keys = blocks.row_numbers if by_row else blocks.unit
        return Scores(out.T, np.linalg.inv(self.coordinates.jacobian(point)), keys)
