"""Rows or units at their crossed effects, for moments other than the scores."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...core.arrays import Array, Blocks
from ..likelihoods.index import IndexLikelihood
from ..likelihoods.index_batch import IndexBatch

_CHUNK_ROWS = 8192


class _Unprojected(IndexBatch):
    """Its multipliers belong to the whole sample, and are applied by the caller."""

    def _project(self) -> None:
        pass


def unprojected_batches(
    likelihood: IndexLikelihood, theta: Array, blocks: Blocks, effects: Array, order: int
) -> Iterator[IndexBatch]:
    for where, chunk in blocks.chunks(_CHUNK_ROWS):
        own = np.array(effects[None, where])
        yield _Unprojected(likelihood, theta, where, chunk, own, order, 0.0)
