"""How evenly the clusters share what the data say about each coefficient."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ..core.arrays import Array
from ..estimation.crossed.system import CrossedSystem
from ..estimation.panel.system import PanelSystem
from ..estimation.solving.system import System
from .clusters import Clusters, Way

_CHUNK_ROWS = 16384


def _variation_within_units(system: PanelSystem, point: Array, by_row: bool) -> Array:
    likelihood, units, parts = system.likelihood, system.units, []
    theta, effects = system.coordinates.theta(point), system.unit_effects(point)
    for where, chunk in units.chunks(_CHUNK_ROWS):
        weights = likelihood.row_information(theta, chunk, effects[:, where])
        x, weights = likelihood.rows.x[:, chunk.rows], likelihood.rows.weighted(chunk, weights)
        sums, total = chunk.weighted_sums(x, weights[None])[:, 0], chunk.sum(weights) + 1e-300
        if by_row:
            parts.append((x - chunk.spread(sums / total)) ** 2 * weights)
        else:
            parts.append(chunk.weighted_sums(x * x, weights[None])[:, 0] - sums**2 / total)
    return np.hstack(parts)


def _variation_among_levels(system: CrossedSystem, point: Array, by_row: bool) -> Iterator[Array]:
    """Yield the information about each regressor, once all levels are removed."""
    profile, k = system.profile(point), len(system.likelihood.rows.x)
    for back in np.linalg.inv(system.coordinates.matrix[:k, :k]).T:
        squares = (back @ profile.demeaned[:k]) ** 2 * profile.weights
        yield squares if by_row else system.units.sum(squares)


def _evenness(way: Way, squares: Array) -> float:
    shares = np.bincount(way.codes.ravel(), np.resize(np.maximum(squares, 0.0), way.codes.size))
    return shares.sum() ** 2 / (shares @ shares) if shares @ shares > 0 else np.inf


def effective_clusters(system: System, point: Array, clusters: Clusters) -> Array:
    """Return, by regressor, the number of equal clusters that would inform it as evenly.

    A cluster's share h is its part of the regressor's variation within units, weighted by the
    rows' information. The clustered variance is too small by about the sum of h squared, whose
    inverse is the effective number of Carter, Schnepel and Steigerwald (2017). Of several ways,
    the least even counts.
    """
    squares: Iterable[Array]
    if isinstance(system, CrossedSystem):
        squares = _variation_among_levels(system, point, clusters.by_row)
    else:
        assert isinstance(system, PanelSystem)
        squares = _variation_within_units(system, point, clusters.by_row)
    return np.array([min(_evenness(way, line) for way in clusters.ways) for line in squares])
