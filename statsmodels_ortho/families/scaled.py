"""A latent normal outcome whose log standard deviation is a second index: ``scale=``.

    latent = mean + sd * e,  with e standard normal and sd = sqrt(sigma2) * exp(scale)

The gaussian sees the latent outcome, the probit and the ordered probit the interval that holds it,
and the tobit either. Step the mean by u standard deviations and the scale by v. The likelihood
ratio of e is then

    r = exp(-v + e^2 / 2 - (e - u)^2 exp(-2 v) / 2),

and each of its Taylor coefficients is a polynomial in e. An interval's ratio is the mean of r over
it. So every row term follows from moments of a truncated normal, and nothing is integrated.
"""

from __future__ import annotations

import copy
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Array
from ..core.basis import get_basis, product_table
from ..core.projection import pair_exp
from ..core.series import Series, exp_terms
from .base import Distribution, RowTerms, Start
from .binary import Probit
from .exponential import Gaussian
from .ordered import Ordered
from .tobit import CensoredNormal

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_NO_MASS = 40.0  # lies beyond so many standard deviations


def takes_a_scale(family: Distribution) -> bool:
    """Say whether a family's outcome comes from a latent normal one."""
    return isinstance(family, Gaussian | Probit | CensoredNormal) or family.name == "oprobit"


class _Interval(NamedTuple):
    """A standard normal e between two ends. Each part has the rows on its last axis."""

    log_mass: Array
    moments: Array  # E[e^k | the interval], from k = 0
    at_low: Array  # the density at the lower end, over the mass
    at_high: Array


@np.errstate(all="ignore")  # an end can be infinite, and an interval empty
def _interval(low: Array, high: Array, degree: int) -> _Interval:
    """Use m_k = (k - 1) m_(k-2) + low^(k-1) at_low - high^(k-1) at_high."""
    mirrored = low + high > 0  # in the left tail no digits are lost
    near = special.log_ndtr(np.where(mirrored, -low, high))
    far = special.log_ndtr(np.where(mirrored, -high, low))
    log_mass = np.where(low >= high, -np.inf, near + np.log1p(-np.exp(far - near)))
    at_low, at_high = (
        np.where(log_mass > -np.inf, np.exp(-(end**2) / 2 - _LOG_ROOT_2PI - log_mass), 0.0)
        for end in (low, high)
    )
    low, high = np.where(at_low > 0, low, 0.0), np.where(at_high > 0, high, 0.0)
    moments = np.ones((degree + 1, len(log_mass)))
    from_low, from_high = at_low, at_high
    for k in range(1, degree + 1):
        moments[k] = (k - 1) * moments[k - 2] + from_low - from_high
        from_low, from_high = from_low * low, from_high * high
    return _Interval(log_mass, moments, at_low, at_high)


class _Polynomials(NamedTuple):
    """Coefficients on 1, e, e^2, ..., which are the last axis. The monomials start at degree 1."""

    log_ratio: Array  # (monomials, 3)
    features: Array  # the ratio's monomials, and then the scores of u and of v
    products: Array  # of every two features
    in_mean: Array  # each monomial's exponent of u


@cache
def _polynomials(n_moving: int, order: int) -> _Polynomials:
    steps: Any = Series.variables(np.zeros(2), order)
    u, v = steps
    precision = np.exp(-2 * v)
    logs = [-v - u * u * precision / 2, u * precision, (1 - precision) / 2]
    ratio = [np.exp(logs[0]), np.exp(logs[0]) * logs[1]]
    for k in range(2, 2 * order + 1):
        ratio.append((logs[1] * ratio[k - 1] + 2 * logs[2] * ratio[k - 2]) / k)
    exponents = steps.basis.exponents
    kept = np.flatnonzero(~exponents[:, n_moving:].any(axis=1))[1:]
    scores = np.pad([[0.0, 1.0, 0.0], [-1.0, 0.0, 1.0]], [(0, 0), (0, 2 * order - 2)])
    features = np.vstack([np.array([each.coef[kept] for each in ratio]).T, scores])
    products = np.array([[np.convolve(a, b) for b in features] for a in features])
    log_ratio = np.array([each.coef[kept] for each in logs]).T
    return _Polynomials(log_ratio, features, products, exponents[kept, 0])


class Scaled(Distribution):
    """The indices are the mean and the scale. `plain` is the family without the second.

    With `unit_effect` the scale moves with an effect too. That absorbs sigma2, and it frees the
    latent outcome's unit, which an ordered outcome pins by a second threshold of 1.
    """

    n_indices = 2

    def __init__(self, plain: Distribution, unit_effect: bool) -> None:
        super().__init__()
        self._plain, self.n_moving = plain, 1 + unit_effect
        self.name = plain.name
        self.rule = plain.rule
        self.support_text = plain.support_text
        self.floor = plain.floor
        self.ceiling = plain.ceiling
        self.linear = plain.linear
        self.shape_names = plain.shape_names[unit_effect:]
        self.positive = plain.positive[unit_effect:]
        self.pins_its_unit = unit_effect and not plain.linear
        self.pins_a_coefficient = unit_effect and not plain.shape_names
        self.exact_order = 2 if plain.is_gaussian and not unit_effect else None

    def _around(self, plain: Distribution) -> Scaled:
        out = copy.copy(self)
        out._plain = plain
        return out

    def with_limits(self, limits: Array | None) -> Scaled:
        return self._around(self._plain.with_limits(limits))

    def with_new_limits(self, limits: Array) -> Scaled:
        return self._around(self._plain.with_new_limits(limits))

    def on_rows(self, rows: Array | slice) -> Scaled:
        return self._around(self._plain.on_rows(rows))

    def bounded(self, y: Array) -> Array:
        return self._plain.bounded(y)

    def outside(self, y: Array) -> Array:
        return self._plain.outside(y)

    @property
    def extremes(self) -> tuple[Any, Any]:
        return self._plain.extremes

    @property
    def is_binary(self) -> bool:
        return self._plain.is_binary

    def _sd(self, index: Any, shape: Array) -> Any:
        has_sigma2 = self.linear and len(shape)
        return np.exp(index[1]) * (np.sqrt(shape[0]) if has_sigma2 else 1.0)

    def _edges(self, shape: Array) -> list[Any]:
        """Return where the latent outcome's intervals meet. If `linear`, it is seen in between."""
        if isinstance(self._plain, CensoredNormal):
            return [self._plain.low, self._plain.high]
        if self.linear:
            return [-np.inf, np.inf]
        pinned = [1.0] * (len(self._plain.shape_names) - len(shape))
        return [*Ordered.cuts(np.r_[pinned, shape])]

    def _ends(self, index: Array, shape: Array) -> Array:
        """Return the edges for e, between -inf and inf: (intervals + 1, rows)."""
        edges = np.broadcast_arrays(-np.inf, *self._edges(shape), np.inf, index[0])[:-1]
        ends = (np.array(edges) - index[0]) / self._sd(index, shape)
        return np.where(np.abs(ends) > 1e100, np.copysign(np.inf, ends), ends)  # squares overflow

    def _scores(self, on_steps: Array, on_cuts: Array, sd: Array, shape: Array) -> Array:
        """Return the scores of the indices and the shapes, from those of u, v and the cuts."""
        in_u, in_v = on_steps
        on_sigma2 = [in_v / (2 * sigma2) for sigma2 in shape[: self.linear]]
        return np.array([in_u / sd, in_v, *on_sigma2, *(on_cuts / sd)])

    def _on_cuts(self, interval: _Interval, place: Array | int, shape: Array) -> Array:
        """Return the free thresholds' scores, times sd, for the interval at `place`."""
        last, n_free = len(self._edges(shape)), 0 if self.linear else len(shape)
        cuts = np.arange(last - n_free, last)[:, None]
        return interval.at_high * (place == cuts) - interval.at_low * (place == cuts + 1)

    def _observed(self, y: Array, index: Array, shape: Array, order: int) -> tuple[Array, Array]:
        """Return the log-density's series, and the scores."""
        tables, sd = _polynomials(self.n_moving, order), self._sd(index, shape)
        edges, e = self._edges(shape), (y - index[0]) / sd
        place = 1 + (y >= edges[-1]) - (y <= edges[0]) if self.linear else y.astype(int)
        powers = np.array([np.ones(len(e)), e, e * e])
        series = np.vstack([-(e**2) / 2 - _LOG_ROOT_2PI - np.log(sd), tables.log_ratio @ powers])
        on_steps, on_cuts = tables.features[-2:, :3] @ powers, np.zeros((0, len(e)))
        rows = np.flatnonzero(place != 1) if self.linear else np.arange(len(e))
        if len(rows):
            ends = self._ends(index, shape)
            interval = _interval(ends[place[rows], rows], ends[place[rows] + 1, rows], 2 * order)
            means = tables.features @ interval.moments
            series[0, rows], on_steps[:, rows] = interval.log_mass, means[-2:]
            series[1:, rows] = exp_terms(means[:-2], get_basis(self.n_moving, order), take_log=True)
            on_cuts = on_cuts if self.linear else self._on_cuts(interval, place, shape)
        series[1:] /= sd ** tables.in_mean[:, None]
        return series, self._scores(on_steps, on_cuts, sd, shape)

    def _second_moments(self, index: Array, shape: Array, order: int) -> Array:
        """Return those of the features and the cuts' scores, in steps u and v: (., ., rows)."""
        tables = _polynomials(self.n_moving, order)
        ends = self._ends(index, shape)
        out = 0.0
        for place, (low, high) in enumerate(zip(ends, ends[1:])):
            if self.linear and place == 1:
                seen = _interval(low, high, 4 * order)
                out = out + tables.products @ (seen.moments * np.exp(seen.log_mass))
            elif not (low >= high).all():
                interval = _interval(low, high, 2 * order)
                on_cuts = self._on_cuts(interval, place, shape)
                means = np.vstack([tables.features @ interval.moments, on_cuts])
                means = np.where(interval.log_mass < -(_NO_MASS**2), 0.0, means)
                out = out + means[:, None] * (means * np.exp(interval.log_mass))
        return np.asarray(out)

    def _with_scores(self, moments: Array, first: int, sd: Array, shape: Array) -> Array:
        """Turn the features from `first` on, along the leading axis, into the scores."""
        return self._scores(moments[first : first + 2], moments[first + 2 :], sd, shape)

    def logpdf(self, y: Array, index: Array, *shape: float) -> Array:
        return self.log_series(y, index, np.array(shape), 0)[0]

    def log_series(self, y: Array, index: Array, shape: Array, order: int) -> Array:
        return self._observed(y, index, shape, max(order, 1))[0][: None if order else 1]

    def scores(self, y: Array, index: Array, shape: Array) -> Array:
        return self._observed(y, index, shape, 1)[1]

    def row_terms(self, y: Array, index: Array, shape: Array, order: int) -> RowTerms:
        series, scores = self._observed(y, index, shape, order)
        moments, sd = self._second_moments(index, shape, order), self._sd(index, shape)
        units, size = sd ** -_polynomials(self.n_moving, order).in_mean[:, None], len(series) - 1
        log_kernel = pair_exp(moments[:size, :size], get_basis(self.n_moving, order), take_log=True)
        cross = self._with_scores(moments[:, :size], size, sd, shape) * units
        return RowTerms(
            series[1:], scores, log_kernel * units * units[:, None], cross.swapaxes(0, 1)
        )

    def information(self, index: Array, shape: Array) -> Array:
        moments, sd = self._second_moments(index, shape, 1), self._sd(index, shape)
        half = self._with_scores(moments, self.n_moving, sd, shape)
        return self._with_scores(half.swapaxes(0, 1), self.n_moving, sd, shape)

    def _standardized_edges(self, index: Any, shape: Array) -> tuple[Any, list[Any]]:
        """Return sd, and the edges with e's values at them, for indices that are series.

        An edge that is too far to matter is brought nearer, so that no digits are lost on it.
        """
        sd, edges = self._sd(index, shape), self._edges(shape)
        reach = _NO_MASS * sd.value
        if self.linear:
            low = np.maximum(edges[0], np.minimum(index[0].value, edges[1]) - reach)
            edges = [low, np.minimum(edges[1], np.maximum(index[0].value, low) + reach)]
        return sd, [(edge, (edge - index[0]) / sd) for edge in edges]

    def _mean(self, index: Any, shape: Array) -> Series:
        """Return E[y], or each category's probability, for indices that are series."""
        if self._plain.is_gaussian:
            return index[0]
        sd, edges = self._standardized_edges(index, shape)
        if self.linear:
            (low, a), (high, b) = edges
            inside = index[0] * (special.ndtr(b) - special.ndtr(a))
            densities = np.exp(-a * a / 2 - _LOG_ROOT_2PI) - np.exp(-b * b / 2 - _LOG_ROOT_2PI)
            return low * special.ndtr(a) + high * special.ndtr(-b) + inside + sd * densities
        above = [special.ndtr(-e) for _, e in edges]
        if self.is_binary:
            return above[0]
        inner = [before - after for before, after in zip(above, above[1:])]
        out: Any = np.stack([special.ndtr(edges[0][1]), *inner, above[-1]])
        return out

    def _moving_part(self, coef: Array, order: int) -> Array:
        """Keep those monomials of both indices in which only the moving ones occur."""
        return coef[~get_basis(2, order).exponents[:, self.n_moving :].any(axis=1)]

    def mean_series(self, index: Array, shape: Array, order: int) -> Array:
        return self._moving_part(self._mean(Series.variables(index, order), shape).coef, order)

    def rate_series(self, index: Array, shape: Array, order: int) -> Array:
        """Expand the mean's derivative in each index: (monomials, 2, any categories, rows)."""
        mean = self._mean(Series.variables(index, order + 1), shape).coef
        places, factors = (self._moving_part(t[:, 1:], order) for t in product_table(2, order, 1))
        return mean[places] * factors.reshape(*factors.shape, *[1] * (mean.ndim - 1))

    def rate_in_limits(self, index: Series, shape: Array, direction: Array) -> Series:
        (_, below), (_, above) = self._standardized_edges(index, shape)[1]
        return special.ndtr(below) * direction[0] + special.ndtr(-above) * direction[1]

    def variance(self, index: Array, shape: Array) -> Array:
        mean = self.mean_series(index, shape, 0)[0]
        if not self.linear:
            return mean * (1 - mean)
        sd, edges = self._standardized_edges(Series.variables(index, 0), shape)
        low, high = (e.value for _, e in edges)
        seen, centre = _interval(low, high, 2), (mean - index[0]) / sd.value
        inside = np.exp(seen.log_mass) * (
            seen.moments[2] - 2 * centre * seen.moments[1] + centre**2
        )
        ends = special.ndtr(low) * (low - centre) ** 2 + special.ndtr(-high) * (high - centre) ** 2
        return sd.value**2 * (inside + ends)

    def sample(self, index: Array, shape: Array, rng: np.random.Generator) -> Array:
        latent = index[0] + self._sd(index, shape) * rng.normal(size=index.shape[1])
        edges = self._edges(shape)
        return np.clip(latent, *edges) if self.linear else np.searchsorted(edges, latent) * 1.0

    def from_least_squares(self, coefficients: Array, y: Array) -> Array:
        """Turn the coefficients of a regression of the outcome's codes into rough latent ones."""
        if self.pins_its_unit and not self.pins_a_coefficient:
            return coefficients  # the codes are 1 apart, as the first thresholds are
        below = np.cumsum(np.bincount(y.astype(int)))[:-1] / len(y)
        return coefficients / np.exp(-(special.ndtri(below) ** 2) / 2 - _LOG_ROOT_2PI).sum()

    def start(self, y: Array, within_variance: float) -> Start:
        level, shape, spread, *_ = self._plain.start(y, within_variance)
        if self.n_moving == 1 or not len(shape):
            return Start(level, shape, spread, (0.0,))
        if self.linear:
            return Start(level, shape[1:], spread, (np.log(spread),))
        unit = shape[0]
        return Start(level / unit, shape[1:] / unit, spread / unit, (-np.log(unit),))
