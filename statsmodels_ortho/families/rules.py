"""Three ways to take an expectation over one outcome: sums, quadrature and simulation.

A rule turns a log-density, vectorized over rows, into nodes and weights of shape
(nodes, rows). Rules know nothing of a density's location or scale; they search for it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np
from scipy import special

from ..core.arrays import Array

LogDensity = Callable[[Array], Array]
Draw = Callable[[Array], Any]

# Supports are cut where the density has fallen to exp(-46), about 1e-20, of its peak.
TAIL_DROP = 46.0
_MAX_EXACT_COUNTS = 400
_SEARCH_GRID = np.linspace(0.0, 1.0, 65)[:, None]


class Rule(Protocol):
    """A way to take expectations over an outcome."""

    def nodes(self, log_density: LogDensity, draw: Draw, n_rows: int) -> tuple[Array, Array]:
        """Return outcomes and weights whose weighted sums are expectations."""


def _safely(log_density: LogDensity, y: Array) -> Array:
    with np.errstate(all="ignore"):
        values = log_density(y)
    return np.where(np.isfinite(values), values, -np.inf)


def _window(height: LogDensity, grid: Array, drop: float) -> tuple[Array, Array]:
    """Zoom in from `grid` on the range where `height` is within `drop` of its peak."""
    for _ in range(16):
        values = _safely(height, grid)
        inside = values >= values.max(axis=0) - drop
        first = np.maximum(inside.argmax(axis=0) - 1, 0)
        last = np.minimum(len(grid) - inside[::-1].argmax(axis=0), len(grid) - 1)
        columns = np.arange(grid.shape[1])
        low, high = grid[first, columns], grid[last, columns]
        if ((last - first > len(grid) // 2) | (high - low < 1e-9 * np.abs(high))).all():
            break
        grid = low + (high - low) * _SEARCH_GRID
    return low, high


@cache
def _unit_legendre(pieces: int) -> tuple[Array, Array]:
    x, weights = special.roots_legendre(12)
    nodes = (np.arange(pieces)[:, None] + (x + 1) / 2).reshape(-1, 1) / pieces
    return nodes, np.tile(weights, pieces)[:, None] / (2 * pieces)


def legendre(low: Array, high: Array, pieces: int) -> tuple[Array, Array]:
    """Return the composite Gauss-Legendre rule on each row's interval."""
    nodes, weights = _unit_legendre(pieces)
    return low + (high - low) * nodes, (high - low) * weights


def _weighted(log_density: LogDensity, y: Array, measure: Array | float) -> tuple[Array, Array]:
    weights = np.exp(_safely(log_density, y)) * measure
    # A node without weight could still put a NaN into the sums: move it to the mode.
    mode = y[weights.argmax(axis=0), np.arange(y.shape[1])]
    return np.where(weights > 0, y, mode), weights


@dataclass(frozen=True)
class FiniteSum:
    """The exact sum over a few points."""

    points: tuple[float, ...]

    def nodes(self, log_density: LogDensity, draw: Draw, n_rows: int) -> tuple[Array, Array]:
        return _weighted(log_density, np.tile(np.array(self.points)[:, None], n_rows), 1.0)


@dataclass(frozen=True)
class CountSum:
    """The sum over 0, 1, 2, ..., cut at `TAIL_DROP`.

    A wide support is summed exactly near zero and integrated further out. With a smooth
    hand-over between the two, the integral equals the sum to rounding error.
    """

    def nodes(self, log_density: LogDensity, draw: Draw, n_rows: int) -> tuple[Array, Array]:
        grid = np.tile(30.0 * _SEARCH_GRID, n_rows)
        low, high = _window(lambda t: log_density(np.round(np.expm1(t))), grid, TAIL_DROP)
        low, high = np.floor(np.expm1(low)), np.ceil(np.expm1(high))
        width = int((high - low).max()) + 1
        if width <= _MAX_EXACT_COUNTS:
            return _weighted(log_density, low + np.arange(width)[:, None], 1.0)
        near = np.tile(np.arange(50.0)[:, None], n_rows)
        logs, steps = legendre(np.log(np.maximum(low, 3.0)), np.log(np.maximum(high, 50.0)), 28)
        far = np.exp(logs)
        measure = [special.ndtr((26 - near) / 3), special.ndtr((far - 26) / 3) * far * steps]
        return _weighted(log_density, np.concatenate([near, far]), np.concatenate(measure))


@dataclass(frozen=True)
class Quadrature:
    """Gauss-Legendre quadrature over an interval, plus point masses at `atoms`."""

    low: float
    high: float
    atoms: tuple[float, ...] = ()

    def _outcome(self, t: Array) -> tuple[Array, Array]:
        """Map the real line onto the interval: the outcome and its log derivative."""
        low, high = self.low, self.high
        if np.isinf(low) and np.isinf(high):
            return t, np.zeros_like(t)
        t = np.minimum(t, 700.0)
        if np.isinf(high):
            y, stretch = low + np.exp(t), t
        elif np.isinf(low):
            y, stretch = high - np.exp(t), t
        else:
            y = low + (high - low) * special.expit(t)
            stretch = np.log(high - low) + special.log_expit(t) + special.log_expit(-t)
        return np.clip(y, np.nextafter(low, high), np.nextafter(high, low)), stretch

    def nodes(self, log_density: LogDensity, draw: Draw, n_rows: int) -> tuple[Array, Array]:
        def height(t: Array) -> Array:
            y, stretch = self._outcome(t)
            return log_density(y) + stretch

        reach = 40.0 if np.isinf(self.low) and np.isinf(self.high) else 5.0
        wide = np.tile(2 * _SEARCH_GRID - 1, n_rows)
        low, high = _window(height, np.sinh(reach * wide), 1.0)
        centre, scale = (low + high) / 2, (high - low) / 2
        # Nodes thin out away from the bulk, so heavy tails cost few of them.
        ends = _window(
            lambda u: height(centre + scale * np.sinh(u)) + np.abs(u), 48 * wide, TAIL_DROP
        )
        u, steps = legendre(*ends, 20)
        y, stretch = self._outcome(centre + scale * np.sinh(u))
        atoms = np.tile(np.array(self.atoms)[:, None], n_rows)
        measure = [np.exp(stretch) * scale * np.cosh(u) * steps, np.ones_like(atoms)]
        return _weighted(log_density, np.concatenate([y, atoms]), np.concatenate(measure))


@dataclass(frozen=True)
class Simulation:
    """The mean over reparametrized draws. The uniforms are an even grid, fixed for good."""

    n_draws: int

    @property
    def uniforms(self) -> Array:
        return (np.arange(self.n_draws)[:, None] + 0.5) / self.n_draws

    def nodes(self, log_density: LogDensity, draw: Draw, n_rows: int) -> tuple[Array, Array]:
        y = np.broadcast_to(np.asarray(draw(self.uniforms), float), (self.n_draws, n_rows))
        return y, np.full(y.shape, 1 / self.n_draws)


def invert(nodes: Array, weights: Array, uniforms: Array) -> Array:
    """Draw a node for each row with probability equal to its weight."""
    cumulative = np.cumsum(weights, axis=0)
    chosen = (cumulative < uniforms[..., None, :] * cumulative[-1]).sum(axis=-2)
    return nodes[chosen, np.arange(nodes.shape[1])]
