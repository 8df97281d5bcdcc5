"""Piecewise Chebyshev interpolation, so that a few costly evaluations serve many rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from .arrays import Array

N_NODES = 14
_NODES = chebyshev.chebpts1(N_NODES)


@cache
def node_weights() -> Array:
    """Return the matrix that turns values at a piece's nodes into Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(_NODES, N_NODES - 1))


def piece_nodes(low: float, high: float) -> Array:
    return (low + high) / 2 + (high - low) / 2 * _NODES


def polynomials(x: Array, low: float, high: float) -> Array:
    """Evaluate a piece's Chebyshev polynomials; the shape is (N_NODES, points)."""
    return chebyshev.chebvander((2 * x - low - high) / (high - low), N_NODES - 1).T


class GramInterpolant:
    """A positive semi-definite matrix as a function of one number, tabulated on demand.

    Pieces lie on a fixed dyadic grid, so the value at a point does not depend on the
    other points asked for. A piece is halved until it meets `tolerance`, `depth` times
    at most.
    """

    def __init__(
        self, function: Callable[[Array], Array], width: float, tolerance: float, depth: int
    ) -> None:
        self._function, self._tolerance, self._depth = function, tolerance, depth
        self._width = 2.0 ** np.round(np.log2(width))
        self._pieces: dict[tuple[float, int], tuple[Array, bool]] = {}

    def _piece(self, low: float, level: int) -> tuple[Array, bool]:
        if (low, level) not in self._pieces:
            values = self._function(piece_nodes(low, low + self._width / 2**level))
            coef = values @ node_weights().T
            size = np.sqrt(np.abs(np.einsum("aan->an", values)).min(axis=1))
            allowed = self._tolerance * np.outer(size, size) + 1e-200
            rough = bool((np.abs(coef[..., -2:]).max(axis=-1) > allowed).any())
            self._pieces[low, level] = coef, rough and level < self._depth
        return self._pieces[low, level]

    def __call__(self, x: Array, level: int = 0) -> Array:
        width = self._width / 2**level
        lows = np.floor(x / width) * width
        places, parts = [], []
        for low in np.unique(lows):
            inside = np.flatnonzero(lows == low)
            coef, rough = self._piece(float(low), level)
            points = x[inside]
            places.append(inside)
            parts.append(
                self(points, level + 1) if rough else coef @ polynomials(points, low, low + width)
            )
        out = np.empty((*parts[0].shape[:2], len(x)))
        out[..., np.concatenate(places)] = np.concatenate(parts, axis=-1)
        return out
