"""Theorem 1 for a dynamic model by listing every path of its outcomes, without the package."""

from itertools import product

import numpy as np
from scipy import special

_ANGLES = np.exp(2j * np.pi * np.arange(24) / 24)
_RADIUS = 0.2


def _ordered(cdf):
    def density(y, index, shape):
        cuts, y = np.r_[-60.0, 0.0, shape, 60.0], y.astype(int)
        return cdf(cuts[y + 1] - index) - cdf(cuts[y] - index)

    return density


def _normal(y, index, shape):
    return np.exp(-((y - index) ** 2) / (2 * shape[0])) / np.sqrt(2 * np.pi * shape[0])


def _negbin(y, index, shape):
    size, mean = 1 / shape[0], np.exp(index)
    ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
    return np.exp(ways + y * index - (y + size) * np.log(size + mean) + size * np.log(size))


def _gamma(y, index, shape):
    k = shape[0]
    return np.exp(k * (np.log(k * y) - index - y * np.exp(-index)) - special.gammaln(k)) / y


def _logistic(u):
    return 1 / (1 + np.exp(-u))


DENSITIES = {
    "probit": lambda y, index, shape: special.ndtr((2 * y - 1) * index),
    "logit": lambda y, index, shape: _logistic((2 * y - 1) * index),
    "cloglog": lambda y, index, shape: y + (1 - 2 * y) * np.exp(-np.exp(index)),
    "oprobit": _ordered(special.ndtr),
    "ologit": _ordered(_logistic),
    "gaussian": _normal,
    "tobit": lambda y, index, shape: np.where(
        y > 0, _normal(y, index, shape), special.ndtr(-index / np.sqrt(shape[0]))
    ),
    "poisson": lambda y, index, shape: np.exp(y * index - np.exp(index) - special.gammaln(y + 1)),
    "negbin": _negbin,
    "gamma": _gamma,
}


def support(family, count=44):
    """Return outcomes, and the measure of each."""
    z, steps = special.roots_legendre(count)
    if family in ("probit", "logit", "cloglog", "oprobit", "ologit"):
        return np.arange(2.0 + family.startswith("o")), np.ones(2 + family.startswith("o"))
    if family in ("poisson", "negbin"):
        return np.arange(count + 16.0), np.ones(count + 16)
    if family == "gamma":
        return np.exp(5 * z - 0.5), 5 * steps * np.exp(5 * z - 0.5)
    if family == "tobit":  # nodes crowd towards the limit, where a transformation bends
        root = 1.75 * (z + 1)
        return np.r_[0.0, root**2], np.r_[1.0, 3.5 * root * steps]
    return np.linspace(-11, 11, count), np.full(count, 22 / (count - 1))


class Listing:
    """All paths of the `modelled` rows of `data`, whose other outcomes stay as they are.

    `regressors(y, row)` gives a row's columns from paths `y` of shape (paths, rows). Each of
    `directions` has a loading for every modelled row, and the basis is its first q derivatives.
    """

    def __init__(
        self, family, data, modelled, regressors, beta, shape, rest, directions, q, count=44
    ):
        points, measure = support(family, count)
        picks = np.array(list(product(range(len(points)), repeat=len(modelled))))
        y = np.tile(data.y.to_numpy(dtype=float), (len(picks) + 1, 1))
        y[1:, modelled] = points[picks]  # the first path is the observed one
        self.y, self.modelled, self.q, self.directions = y, modelled, q, np.array(directions)
        self.x = np.array(
            [np.broadcast_arrays(*regressors(y, row), y[:, 0])[:-1] for row in modelled]
        )
        self._density, self._rest, self._theta = DENSITIES[family], rest, np.r_[beta, shape]
        self.index = self._index(beta)
        self._own = np.maximum(self._likelihood(self._theta), 1e-300)
        self.weights = self._own * np.r_[0.0, measure[picks].prod(axis=1)]
        self.w = np.vstack([self.expanded(lambda move: self.ratio(move), d) for d in directions])
        # A few rows with few outcomes have only so many orders.
        most = np.count_nonzero(self.directions, axis=1)[:, None] * (len(points) - 1)
        self.w *= (np.arange(q) < most).reshape(-1, 1)
        self.sigma = self.w * self.weights @ self.w.T

    def _index(self, beta):
        return np.einsum("k,rkp->rp", beta, self.x) + self._rest[:, None]

    def _likelihood(self, theta, move=0.0):
        beta, shape = np.split(theta, [self.x.shape[1]])
        return self._density(self.y[:, self.modelled].T, self._index(beta) + move, shape).prod(
            axis=0
        )

    def ratio(self, move):
        return self._likelihood(self._theta, move) / self._own

    def expanded(self, function, direction):
        """Return Taylor coefficients of degree 1 to q along a direction, by Cauchy's formula."""
        values = [function(_RADIUS * angle * np.array(direction)[:, None]) for angle in _ANGLES]
        coef = np.fft.fft(values, axis=0).real[1 : self.q + 1] / len(_ANGLES)
        return (coef.T / _RADIUS ** np.arange(1, self.q + 1)).T

    def _multipliers(self, ridge):
        sigma = self.sigma + np.diag(np.resize(ridge, len(self.sigma)))
        scale = (sigma.diagonal() + 1e-300) ** -0.5
        inverse = np.linalg.pinv(sigma * np.outer(scale, scale), 1e-10, hermitian=True)
        return scale[:, None] * (inverse @ (scale[:, None] * self.w))

    def scores(self, ridge=0.0):
        """Return u*_q for theta on every path: (parameters, paths)."""
        steps = 1e-5 * np.eye(len(self._theta))
        u = np.array(
            [self._likelihood(self._theta + h) - self._likelihood(self._theta - h) for h in steps]
        )
        u /= 2e-5 * self._own
        return u - (u * self.weights @ self.w.T) @ self._multipliers(ridge)

    def average(self, function, ridge=0.0):
        """Return the observed u*_q of `function(index)`, which sums over rows for each path."""
        own = function(self.index)

        def gain(move):
            return (function(self.index + move) - own) * self.ratio(move) @ self.weights

        gains = np.concatenate([self.expanded(gain, d) for d in self.directions])
        return own[0] + gains @ self._multipliers(ridge)[:, 0]
