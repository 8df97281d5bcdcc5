"""Finite differences in the common parameters. Derivatives in the effects never use them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .arrays import Array

FORWARD_STEP = 1e-6


def moved(point: Array, place: int, step: float) -> Array:
    """Return a copy of `point` with one entry moved."""
    out = np.array(point, dtype=float)
    out[place] += step
    return out


def forward_jacobian(
    function: Callable[[Array], Array], point: Array, value: Array, step: float = FORWARD_STEP
) -> Array:
    """Differentiate a function of coordinates that are scaled to be of order one."""
    columns = [(function(moved(point, k, step)) - value) / step for k in range(len(point))]
    return np.stack(columns, axis=-1) if columns else np.zeros((*value.shape, 0))


def precise_gradient(function: Callable[[Array], Array], point: Array, steps: Array) -> Array:
    """Differentiate by the five-point rule, precisely enough to be differenced again."""

    def spread(place: int, step: float) -> Array:
        return function(moved(point, place, step)) - function(moved(point, place, -step))

    return np.array([(8 * spread(k, h) - spread(k, 2 * h)) / (12 * h) for k, h in enumerate(steps)])


def natural_scales(function: Callable[[Array], Array], point: Array) -> Array:
    """Find how far each coordinate must move to change `function` by about one."""
    scales = np.ones(len(point))
    with np.errstate(all="ignore"):
        value = function(point)
        for k in range(len(point)):
            step = 1e-3 * (abs(point[k]) or 1.0)
            for _ in range(30):
                change = np.sqrt(np.mean((function(moved(point, k, step)) - value) ** 2))
                if change == 0:
                    break
                if 1e-4 < change < 1e-2:
                    scales[k] = step / change
                    break
                step *= np.clip(1e-3 / change, 1e-2, 1e2) if np.isfinite(change) else 1e-2
    return scales
