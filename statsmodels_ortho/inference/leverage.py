"""How evenly the clusters share what the data say about each coefficient."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Array
from ..estimation.crossed.system import CrossedSystem
from ..estimation.panel.system import PanelSystem
from ..estimation.solving.system import System

_CHUNK_ROWS = 16384


def _variation_within_units(system: PanelSystem, point: Array) -> Array:
    likelihood, units = system.likelihood, system.units
    theta, effects = system.coordinates.theta(point), system.unit_effects(point)
    squares = np.empty((len(likelihood.rows.x), len(units)))
    for where, chunk in units.chunks(_CHUNK_ROWS):
        weights = likelihood.row_information(theta, chunk, effects[:, where])
        x = likelihood.rows.x[:, chunk.rows]
        sums = [chunk.weighted_sums(values, weights[None])[:, 0] for values in (x * x, x)]
        squares[:, where] = sums[0] - sums[1] ** 2 / (chunk.sum(weights) + 1e-300)
    return squares


def _variation_among_levels(system: CrossedSystem, point: Array) -> Array:
    """Return each unit's information about each regressor, once all levels are removed."""
    profile, k = system.profile(point), len(system.likelihood.rows.x)
    back = np.linalg.inv(system.coordinates.matrix[:k, :k]).T
    lines = [system.units.sum((b @ profile.demeaned[:k]) ** 2 * profile.weights) for b in back]
    return np.reshape(lines, (k, len(system.units)))


def effective_clusters(system: System, point: Array, clusters: Array) -> Array:
    """Return, by regressor, the number of equal clusters that would inform it as evenly.

    A cluster's share h is its part of the regressor's variation within units, weighted by the
    rows' information. The clustered variance is too small by about the sum of h squared, whose
    inverse is the effective number of Carter, Schnepel and Steigerwald (2017).
    """
    if isinstance(system, CrossedSystem):
        squares = _variation_among_levels(system, point)
    else:
        assert isinstance(system, PanelSystem)
        squares = _variation_within_units(system, point)
    shares = [np.bincount(clusters, np.maximum(line, 0.0)) for line in squares]
    return np.array([h.sum() ** 2 / (h @ h) if h @ h > 0 else np.inf for h in shares])
