"""The bivariate normal distribution function F(h, k; r) where it is small, and a fast Phi.

For h <= k, F is the integral of phi(t) Phi((k - r t) / s) up to h, with s the root of 1 - r^2. It
is taken in logs, so that no digits are lost.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .compiling import staged
from .elementwise import batch, erfc, exp, helper, in_numpy, log, where
from .kernels import Array

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_FALL = 36.0  # in the log of the integrand, beyond which nothing is left


@helper
def _near_log_cdf(z: float) -> float:
    return log(0.5 * erfc(-z / math.sqrt(2.0)))


@helper
def _far_log_cdf(z: float) -> float:
    w = 1 / (z * z)
    series = 1 - w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w)))
    return -z * z / 2 - _LOG_ROOT_2PI + log(-series / z)


@in_numpy(lambda z: np.where(z > -30.0, _near_log_cdf(z), _far_log_cdf(z)))
def _log_cdf(z: float) -> float:
    return _near_log_cdf(z) if z > -30.0 else _far_log_cdf(z)


@helper
def _log_tail(h: float, k: float, r: float, nodes: Array, weights: Array) -> float:
    """Return log F for h <= k, where the integrand is largest at h. The nodes are on (0, 1)."""
    s = np.sqrt(1 - r * r)
    z = (k - r * h) / s
    top = _log_cdf(z)
    hazard = exp(-z * z / 2 - _LOG_ROOT_2PI - top)
    slope = -h - r / s * hazard
    bend = 1 + (r < 0) * (r / s) ** 2 * hazard * (z + hazard)
    length = 2 * _FALL / (np.sqrt(slope * slope + 2 * _FALL * bend) + slope)
    total = 0.0
    for node, weight in zip(nodes, weights):
        step = length * node
        total += weight * exp(h * step - step * step / 2 + _log_cdf(z + r * step / s) - top)
    return log(total * length) + top - h * h / 2 - _LOG_ROOT_2PI


@staged
def in_tails(h: Array, k: Array, r: Array, nodes: Array, weights: Array) -> Array:
    """Return log F, and dF/dh, dF/dk and the density over F: (4, rows). The nodes are on (0, 1)."""
    out = np.empty((4, len(h)))
    for i in batch(len(h)):
        a, b, s = h[i], k[i], np.sqrt(1 - r[i] * r[i])
        given_a, given_b = (b - r[i] * a) / s, (a - r[i] * b) / s
        log_value = _log_tail(where(b < a, b, a), where(b > a, b, a), r[i], nodes, weights)
        out[0, i] = log_value
        out[1, i] = exp(-a * a / 2 - _LOG_ROOT_2PI + _log_cdf(given_a) - log_value)
        out[2, i] = exp(-b * b / 2 - _LOG_ROOT_2PI + _log_cdf(given_b) - log_value)
        out[3, i] = exp(-(a * a + given_a * given_a) / 2 - 2 * _LOG_ROOT_2PI - log_value) / s
    return out


@in_numpy(lambda table, places: table.take(places, axis=0).T)
def _line(table: Array, place: int) -> Array:
    return table[place]


@helper
def _tabulated_cdf(z: float, table: Array) -> float:
    """Evaluate Phi to an absolute error of 1e-16, from its Taylor series on a grid over [-9, 9]."""
    per_unit = (len(table) - 1) / 18
    at = (where(z > 9.0, 9.0, where(z > -9.0, z, -9.0)) + 9) * per_unit  # a NaN is at 0
    place: Any = np.int64(at + 0.5)
    step, out = (at - place) / per_unit + 0 * z, 0.0
    line = _line(table, place)
    for power in range(5, -1, -1):
        out = out * step + line[power]
    return out


@staged
def from_integral(
    h: Array, k: Array, signs: Array, rho: float, integral: Array, table: Array
) -> Array:
    """Return F, dF/dh, dF/dk and the density for r = sign * rho: (4, rows).

    `integral` is that of the density over the correlation, from 0 to rho.
    """
    out, precision = np.empty((4, len(h))), 1 / np.sqrt(1 - rho * rho)
    for i in batch(len(h)):
        a, b, r = h[i], k[i], signs[i] * rho
        given_a, given_b = (b - r * a) * precision, (a - r * b) * precision
        at_a = exp(-a * a / 2 - _LOG_ROOT_2PI)
        out[0, i] = _tabulated_cdf(a, table) * _tabulated_cdf(b, table) + signs[i] * integral[i]
        out[1, i] = at_a * _tabulated_cdf(given_a, table)
        out[2, i] = exp(-b * b / 2 - _LOG_ROOT_2PI) * _tabulated_cdf(given_b, table)
        out[3, i] = at_a * exp(-given_a * given_a / 2 - _LOG_ROOT_2PI) * precision
    return out
