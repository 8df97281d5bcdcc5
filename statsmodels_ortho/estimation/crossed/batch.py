"""Rows or units at their crossed effects, for moments other than the scores."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...core.arrays import Array, Blocks
from ..likelihoods.index_batch import IndexBatch
from .system import CrossedSystem

_CHUNK_ROWS = 8192


class _Unprojected(IndexBatch):
    """Its multipliers belong to the whole sample, and are applied by the caller."""

    def _project(self) -> None:
        pass


def row_batches(system: CrossedSystem, point: Array, order: int) -> Iterator[IndexBatch]:
    """Yield each row as a block, whose one effect is the sum of its levels'."""
    total = system.levels.graph.at_rows(system.found(point).mode.effects)
    return _batches(system, point, system.units.single_rows(), total, order)


def unit_batches(system: CrossedSystem, point: Array, order: int) -> Iterator[IndexBatch]:
    return _batches(system, point, system.units, system.term_effects(point)[0], order)


def _batches(
    system: CrossedSystem, point: Array, blocks: Blocks, effects: Array, order: int
) -> Iterator[IndexBatch]:
    theta = system.coordinates.theta(point)
    for where, chunk in blocks.chunks(_CHUNK_ROWS):
        own = np.array(effects[None, where])
        yield _Unprojected(system.likelihood, theta, where, chunk, own, order, 0.0)
