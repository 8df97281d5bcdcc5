"""Taylor coefficients of elementary functions: ``f(x, order)[k]`` is f^(k)(x) / k!."""

from __future__ import annotations

from collections.abc import Callable
from math import factorial

import numpy as np
import numpy.typing as npt
from scipy import special

from .arrays import Array

Expansion = Callable[[Array, int], Array]


def _starting_at(value: Array | float, order: int) -> Array:
    out = np.empty((order + 1, *np.shape(value)))
    out[0] = value
    return out


def per_term(weights: npt.ArrayLike, like: Array) -> Array:
    """Shape one weight per coefficient so that it broadcasts against `like`."""
    return np.reshape(weights, (-1,) + (1,) * (like.ndim - 1))


def integral(value: Array | float, slope: Array, order: int) -> Array:
    """Expand a function from its value and the expansion of its derivative."""
    out = _starting_at(value, order)
    for k in range(1, order + 1):
        out[k] = slope[k - 1] / k
    return out


def derivative(coef: Array) -> Array:
    """Expand the derivative, to one order less."""
    return coef[1:] * per_term(np.arange(1, len(coef)), coef)


def exp(x: Array, order: int) -> Array:
    return np.multiply.outer([1 / factorial(k) for k in range(order + 1)], np.exp(x))


def power(x: Array, order: int, exponent: Array | float) -> Array:
    out = _starting_at(np.power(x, exponent), order)
    for k in range(1, order + 1):
        out[k] = out[k - 1] * (exponent - k + 1) / (k * x)
    return out


def log(x: Array, order: int) -> Array:
    return integral(np.log(x), power(x, order, -1.0), order)


def log1p(x: Array, order: int) -> Array:
    return integral(np.log1p(x), power(1 + x, order, -1.0), order)


def expit(x: Array, order: int) -> Array:
    return logistic(special.expit(x), special.expit(-x), order)


def logistic(value: Array, rest: Array, order: int) -> Array:
    """Expand expit from its `value` and one less that, which is given for its precision."""
    out = _starting_at(value, order)
    for k in range(order):
        out[k + 1] = (out[k] * rest - sum(out[i] * out[k - i] for i in range(k))) / (k + 1)
    return out


def softplus(x: Array, order: int) -> Array:
    return integral(np.logaddexp(0.0, x), expit(x, order), order)


def tanh(x: Array, order: int) -> Array:
    out = expit(2 * x, order)
    out *= per_term(2.0 ** np.arange(1, order + 2), out)
    out[0] = np.tanh(x)
    return out


def hermite(z: Array, order: int) -> Array:
    """He_k(z) / k!, the coefficients of exp(z t - t^2 / 2)."""
    out = _starting_at(np.ones_like(z), order)
    for k in range(order):
        out[k + 1] = (z * out[k] - (out[k - 1] if k else 0.0)) / (k + 1)
    return out


def normal_density(x: Array) -> Array:
    return np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)


def ndtr(x: Array, order: int) -> Array:
    return integral(special.ndtr(x), normal_density(x) * hermite(-x, order), order)


def log_ndtr(x: Array, order: int) -> Array:
    mills = _starting_at(np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2)), order)
    for k in range(order - 1):
        square = sum(mills[i] * mills[k - i] for i in range(k + 1))
        mills[k + 1] = -(x * mills[k] + (mills[k - 1] if k else 0.0) + square) / (k + 1)
    return integral(special.log_ndtr(x), mills, order)


def digamma(x: Array, order: int) -> Array:
    return np.stack([special.polygamma(k, x) / factorial(k) for k in range(order + 1)])


def gammaln(x: Array, order: int) -> Array:
    return integral(special.gammaln(x), digamma(x, max(order - 1, 0)), order)


def periodic(*cycle: Callable[[Array], Array]) -> Expansion:
    """Expand a function whose derivatives repeat the functions in `cycle`."""
    return lambda x, order: np.stack(
        [cycle[k % len(cycle)](x) / factorial(k) for k in range(order + 1)]
    )
