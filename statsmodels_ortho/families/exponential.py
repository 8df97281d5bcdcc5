"""Gaussian, Poisson, negative binomial and gamma outcomes, in closed form.

Their variance is quadratic in the mean, with leading coefficient c. If a(delta) is the change
of the mean in standard deviations, E[r(delta) r(delta')] = (1 - c a(delta) a(delta'))^(-1/c).
Nothing is summed over the support, so large counts cost nothing extra.
"""

from __future__ import annotations

import copy
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from ..core import taylor
from ..core.arrays import Array, Blocks
from ..core.series import Series
from .base import Distribution, RowTerms, Start
from .rules import CountSum, Quadrature


@cache
def _mean_change_powers(order: int, log_link: bool) -> Array:
    """Row n - 1 holds the coefficients of delta^n, or of (exp(delta) - 1)^n."""
    step = Series.variables(np.zeros(1), order)[0]
    change: Any = np.expm1(step) if log_link else step
    return np.array([(change**n).coef[1:] for n in range(1, order + 1)])


def _draw_counts(mean: Array, rng: np.random.Generator) -> Array:
    """Draw Poisson counts. Beyond NumPy's range a count is its mean to seven digits."""
    return np.where(mean < 1e15, rng.poisson(np.minimum(mean, 1e15)), np.round(mean))


class _QuadraticVariance(Distribution):
    """An exponential family whose variance is quadratic in its mean."""

    def _spread(self, index: Array, shape: Array) -> tuple[Array, float]:
        """Return the information about the index, and the variance's leading coefficient."""
        raise NotImplementedError

    def _shape_cross(self, information: Array, shape: Array, n: int) -> Array | float:
        """Return the coefficient of (change of mean)^n in the expected shape score, n >= 2."""
        raise NotImplementedError

    def row_terms(self, y: Array, index: Array, shape: Array, order: int) -> RowTerms:
        information, curvature = self._spread(index, shape)
        powers = _mean_change_powers(order, self.log_link)
        weights = np.empty((order, len(index)))
        weights[0] = information
        for n in range(1, order):
            weights[n] = weights[n - 1] * information * (curvature * n / (n + 1))
        cross = np.zeros((order, 1 + len(shape), len(index)))
        cross[:, 0] = powers[0][:, None] * information
        for n in range(2, order + 1 if len(shape) else 0):
            cross[:, 1] += powers[n - 1][:, None] * self._shape_cross(information, shape, n)
        log_ratio, shape_scores = self.observed_terms(y, index, shape, order)
        return RowTerms(
            log_ratio,
            np.concatenate([log_ratio[:1], shape_scores]),
            np.einsum("na,nb->abn", powers, powers) @ weights,
            cross,
        )

    def _shape_information(self, index: Array, shape: Array) -> Array | float:
        return self.gram(index, shape, 1)[1, 1]

    def information(self, index: Array, shape: Array) -> Array:
        out = np.zeros((1 + len(shape), 1 + len(shape), len(index)))
        out[0, 0] = self._spread(index, shape)[0]
        if len(shape):
            out[1, 1] = self._shape_information(index, shape)
        return out

    def index_information(self, index: Array, shape: Array) -> Array:
        return self._spread(index, shape)[0]

    def variance(self, index: Array, shape: Array) -> Array:
        return self.mean_series(index, shape, 1)[1] ** 2 / self._spread(index, shape)[0]

    def mean_series(self, index: Array, shape: Array, order: int) -> Array:
        if self.log_link:
            return taylor.exp(index, order)
        return Series.variables(index[None], order)[0].coef


class Gaussian(_QuadraticVariance):
    """A normal outcome with the index as its mean, and variance sigma2."""

    name = "gaussian"
    support_text = "a number"
    shape_names = ("sigma2",)
    positive = (True,)
    linear = True
    is_gaussian = True
    exact_slopes = True
    rule = Quadrature(-np.inf, np.inf)

    def logpdf(self, y: Array, index: Array, *shape: float) -> Array:
        return -0.5 * ((y - index) ** 2 / shape[0] + np.log(2 * np.pi * shape[0]))

    def log_series(self, y: Array, index: Array, shape: Array, order: int) -> Array:
        residual = y - index
        out = np.zeros((order + 1, *residual.shape))
        out[0] = self.logpdf(y, index, *shape)
        out[1:2] = residual / shape[0]
        out[2:3] = -0.5 / shape[0]
        return out

    def shape_scores(self, y: Array, index: Array, shape: Array) -> Array:
        return (((y - index) ** 2 / shape[0] - 1) / (2 * shape[0]))[None]

    def _spread(self, index: Array, shape: Array) -> tuple[Array, float]:
        return np.full(len(index), 1 / shape[0]), 0.0

    def _shape_cross(self, information: Array, shape: Array, n: int) -> Array | float:
        return 0.5 / shape[0] ** 2 if n == 2 else 0.0

    def _shape_information(self, index: Array, shape: Array) -> Array | float:
        return 0.5 / shape[0] ** 2

    def nodes(self, index: Array, shape: Array) -> tuple[Array, Array]:
        z, weights = special.roots_hermitenorm(32)
        y = index + np.sqrt(shape[0]) * z[:, None]
        return y, np.broadcast_to((weights / weights.sum())[:, None], y.shape)

    def quantiles(self, uniforms: Array, index: Array, shape: Array) -> Array:
        return index + np.sqrt(shape[0]) * special.ndtri(uniforms)

    def start(self, y: Array, within_variance: float) -> Start:
        return Start(y.mean(), np.array([within_variance]), np.sqrt(within_variance))


def _count_size(y: Array, units: Blocks) -> float:
    """Return the step of the lattice that the outcomes lie on, or else a bound on such a step.

    It can exceed neither the smallest outcome nor the variance within units over the mean.
    """
    if y.max() < 2**62 and (y == np.round(y)).all():
        whole = y.astype(np.int64)
        return 1.0 if np.gcd.reduce(whole[:1000]) == 1 else float(np.gcd.reduce(whole))
    values = np.unique(y[y > 0])
    gaps = np.diff(values, prepend=0.0)
    least = gaps[gaps > 1e-9 * values].min()
    for step in least / np.arange(1, 7) if least > 1e-7 * values[-1] else ():
        counts = values / step
        if np.abs(counts - np.round(counts)).max() < 0.01:
            return float(values[-1] / np.round(counts[-1]))
    means = units.spread(units.mean(y))
    pearson = np.sum((y - means)[means > 0] ** 2 / means[means > 0])
    dispersion = pearson / max(np.sum(units.sizes[units.sum(y) > 0] - 1), 1)
    return float(max(min(values[0], dispersion), 1e-6 * y.mean()))


class Poisson(_QuadraticVariance):
    """The outcome is `count_size` times a count, so that its units cannot affect the shrinkage."""

    name = "poisson"
    support_text = "zero or positive"
    floor = 0.0
    log_link = True
    exact_order = 1
    exact_slopes = True
    rule = CountSum()

    def for_sample(self, y: Array, units: Blocks) -> Poisson:
        out = copy.copy(self)
        out.count_size = _count_size(y, units)
        return out

    def outside(self, y: Array) -> Array:
        return y < 0

    def nodes(self, index: Array, shape: Array) -> tuple[Array, Array]:
        counts, weights = super().nodes(index - np.log(self.count_size), shape)
        return counts * self.count_size, weights

    def logpdf(self, y: Array, index: Array, *shape: float) -> Array:
        return y * index - np.exp(index) - special.gammaln(y + 1)

    def log_series(self, y: Array, index: Array, shape: Array, order: int) -> Array:
        # The constant -log(y!) is left out: it is slow, and only `logpdf` needs it.
        out = -taylor.exp(np.broadcast_to(index, y.shape), order)
        out[0] += y * index
        out[1:2] += y
        return out / self.count_size

    def _spread(self, index: Array, shape: Array) -> tuple[Array, float]:
        return np.exp(index) / self.count_size, 0.0

    def sample(self, index: Array, shape: Array, rng: np.random.Generator) -> Array:
        return _draw_counts(np.exp(index) / self.count_size, rng) * self.count_size

    def start(self, y: Array, within_variance: float) -> Start:
        return Start(np.log(y.mean()), np.zeros(0), 1.0)


def _digamma_rise(counts: Array, size: float) -> Array:
    """Return digamma(counts + size) - digamma(size), from a table if that is shorter."""
    top = counts.max(initial=0)
    if not top < counts.size / 4 or (counts != (whole := counts.astype(np.intp))).any():
        return special.digamma(counts + size) - special.digamma(size)
    return (special.digamma(np.arange(top + 1) + size) - special.digamma(size))[whole]


class NegativeBinomial(_QuadraticVariance):
    """A count with a log link, and variance ``mean + alpha * mean**2``."""

    name = "negbin"
    support_text = "a count (0, 1, 2, ...)"
    shape_names = ("alpha",)
    positive = (True,)
    floor = 0.0
    log_link = True
    rule = CountSum()

    def outside(self, y: Array) -> Array:
        return (y < 0) | (y != np.round(y))

    def logpdf(self, y: Array, index: Array, *shape: float) -> Array:
        ways = -special.betaln(1 / shape[0], y + 1) - np.log(y + 1 / shape[0])
        return ways + self.log_series(y, index, np.array(shape), 0)[0]

    def negligible_shape(self, y: Array) -> float:
        return 1e-8 * y.sum() / (y @ y)

    def log_series(self, y: Array, index: Array, shape: Array, order: int) -> Array:
        # As for Poisson, the terms free of the index are left out. Neither term cancels the
        # other, however large the count.
        y, odds = np.broadcast_arrays(y, index + np.log(shape[0]))
        smaller = np.exp(-np.abs(odds))
        share, rest = (
            np.where(side, 1.0, smaller) / (1 + smaller) for side in (odds > 0, odds <= 0)
        )
        size, slope = 1 / shape[0], taylor.logistic(share, rest, max(order - 1, 0))
        out = taylor.integral(np.log1p(smaller), slope, order)
        out *= -(y + size)
        out[0] -= np.where(odds > 0, size, -y) * odds
        out[1:2] = y * rest - share * size
        return out

    def shape_scores(self, y: Array, index: Array, shape: Array) -> Array:
        size, mean = 1 / shape[0], np.exp(index)
        gap = (y - mean) / (size + mean)
        if size < 1e3:
            rest = _digamma_rise(y, size) - np.log1p(mean / size)
            return (size**2 * (gap - rest))[None]
        # Near the Poisson limit that difference is all rounding error, so expand it.
        series = gap**2 * (1 / 2 - gap * (1 / 3 - gap * (1 / 4 - gap / 5)))
        bend = np.where(np.abs(gap) < 1e-3, series, gap - np.log((size + y) / (size + mean)))
        share = y / (size + y)
        return (size**2 * bend - size * share / 2 - share * (2 - share) / 12)[None]

    def _spread(self, index: Array, shape: Array) -> tuple[Array, float]:
        return special.expit(index + np.log(shape[0])) / shape[0], shape[0]

    def _shape_cross(self, information: Array, shape: Array, n: int) -> Array | float:
        return (-1) ** n * (information * shape[0]) ** n / (n * shape[0] ** 2)

    def sample(self, index: Array, shape: Array, rng: np.random.Generator) -> Array:
        return _draw_counts(rng.gamma(1 / shape[0], shape[0] * np.exp(index)), rng)

    def start(self, y: Array, within_variance: float) -> Start:
        alpha = (within_variance - y.mean()) / max(np.mean(y**2) - within_variance, 1e-12)
        return Start(np.log(y.mean()), np.array([np.clip(alpha, 0.02, 2.0)]), 1.0)


class Gamma(_QuadraticVariance):
    """A positive outcome with a log link, whose variance grows as its mean squared."""

    name = "gamma"
    support_text = "positive"
    shape_names = ("shape",)
    positive = (True,)
    log_link = True
    rule = Quadrature(0.0, np.inf)

    def outside(self, y: Array) -> Array:
        return y <= 0

    def logpdf(self, y: Array, index: Array, *shape: float) -> Array:
        k = shape[0]
        return k * (np.log(k * y) - index - y * np.exp(-index)) - np.log(y) - special.gammaln(k)

    def shape_scores(self, y: Array, index: Array, shape: Array) -> Array:
        relative = y * np.exp(-index)
        return (np.log(shape[0] * relative) + 1 - relative - special.digamma(shape[0]))[None]

    def _spread(self, index: Array, shape: Array) -> tuple[Array, float]:
        return np.full(len(index), shape[0]), 1 / shape[0]

    def _shape_cross(self, information: Array, shape: Array, n: int) -> Array | float:
        return -((-1.0) ** n) / n

    def _shape_information(self, index: Array, shape: Array) -> Array | float:
        return special.polygamma(1, shape[0]) - 1 / shape[0]

    def nodes(self, index: Array, shape: Array) -> tuple[Array, Array]:
        unit_mean, weights = super().nodes(np.zeros(1), shape)
        y = unit_mean * np.exp(index)
        return y, np.broadcast_to(weights, y.shape)

    def sample(self, index: Array, shape: Array, rng: np.random.Generator) -> Array:
        return np.maximum(rng.gamma(shape[0], np.exp(index) / shape[0]), 1e-300)

    def start(self, y: Array, within_variance: float) -> Start:
        k = (np.mean(y**2) - within_variance) / within_variance
        return Start(np.log(y.mean()), np.array([max(k, 0.3)]), 1.0)
