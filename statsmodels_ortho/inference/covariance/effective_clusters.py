"""How evenly the clusters share what the data say about each coefficient."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array, dot
from ...estimation.panel.system import PanelSystem
from .clusters import Clusters, Way


def _evenness(way: Way, squares: Array) -> float:
    shares = np.bincount(way.codes.ravel(), np.resize(np.maximum(squares, 0.0), way.codes.size))
    squared = dot(shares, shares)
    return shares.sum() ** 2 / squared if squared > 0 else np.inf


def effective_clusters(system: PanelSystem, point: Array, clusters: Clusters) -> Array:
    """Return, by regressor, the number of equal clusters that would inform it as evenly.

    A cluster's share h is its part of the regressor's variation within units, weighted by the
    rows' information. The clustered variance is too small by about the sum of h squared, whose
    inverse is the effective number of Carter, Schnepel and Steigerwald (2017). Of several ways,
    the least even counts.
    """
    squares = system.handling.regressor_information(point, clusters.by_row)
    return np.array([min(_evenness(way, line) for way in clusters.ways) for line in squares])
