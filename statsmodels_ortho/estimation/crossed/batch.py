"""Rows or units at their crossed effects, for moments other than the scores."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ...core.arrays import Array, Blocks
from ..likelihoods.dynamics.law import State
from ..likelihoods.index import IndexLikelihood
from ..likelihoods.index_batch import IndexBatch


class Unprojected(IndexBatch):
    """Its multipliers belong to the whole sample, and are applied by the caller.

    With a lagged outcome the caller gives the `states` of the pasts, since a block may be one row.
    """

    def __init__(
        self, likelihood: IndexLikelihood, theta: Array, where: slice, blocks: Blocks,
        effects: Array, order: int, states: Callable[[], Iterable[State]] = tuple,
    ) -> None:  # fmt: skip
        self._given_states = states
        own = np.array(effects[None, where])
        super().__init__(likelihood, theta, where, blocks, own, order, 0.0, project=False)

    def _states(self) -> Iterable[State]:
        return self._given_states()
