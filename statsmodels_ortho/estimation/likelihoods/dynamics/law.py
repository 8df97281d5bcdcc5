"""The law of each row's past when the effects move by delta, and what Theorem 1 needs of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ....core.arrays import Array, Blocks, flat
from ....core.basis import Basis
from ....core.compiled.chain_kernels import at_states
from ....core.series import Series
from ....data.history.lagged import Lagged
from ....families.base import Distribution


@dataclass(frozen=True)
class Histories:
    """Some blocks of a dynamic model, at given parameters and effects."""

    family: Distribution
    shape: Array
    lagged: Lagged
    blocks: Blocks
    y: Array
    index: Array  # at the observed pasts
    beta: Array

    def take(self, chosen: Array) -> Histories:
        rows = self.blocks.renumbered().take(chosen).rows
        return replace(
            self, blocks=self.blocks.take(chosen), y=self.y[rows], index=self.index[rows]
        )


@dataclass(frozen=True)
class PastState:
    """One past for each row, with the row's index there and its probability under delta.

    `weight` only ever multiplies series without a constant, so it may lack its top degree.
    """

    past: Array
    gaps: Array  # of the features, from the observed ones
    index: Array
    weight: Series


class Law(ABC):
    """`left` and `right` turn terms in the index into terms in delta and in delta'.

    They have the shape (terms, rows), or are None if every row sees one effect as it is. Unless
    they are the same object, only `sigma` has a meaning. Row-wise results list the scores of the
    index and the shapes, and then that of the index times each feature's gap.
    """

    def __init__(
        self, histories: Histories, basis: Basis, left: Array | None, right: Array | None,
        for_kernels: bool,
    ) -> None:  # fmt: skip
        self.for_kernels = for_kernels  # whether `row_kernels` will be asked for
        self.histories = histories
        self.basis = basis
        self.left = left
        self.right = right
        self.family, self.shape = histories.family, histories.shape
        lagged, self.blocks = histories.lagged, histories.blocks
        rows, self._features = self.blocks.rows, lagged.moving.features
        self.past, self._observed = lagged.past[:, rows], flat(lagged.moving.observed[:, rows])
        self.given = lagged.given_in(self.blocks)
        self._slopes = lagged.moving.slopes(rows, histories.beta)

    def copies(self, source: Law, chosen: Array) -> None:  # noqa: B027
        """Announce that these blocks are the `chosen` ones of a law with other loadings."""

    def at(self, features: Array, rows: Array) -> tuple[Array, Array]:
        """Return the gaps and the index at features of shape (features, states, rows or 1)."""
        own = self._observed, self._slopes, self.histories.index
        return at_states(flat(features, 2), *own, rows)

    def _state(self, past: Array, weight: Array) -> PastState:
        gaps, index = self.at(self._features(past[:, None]), np.arange(past.shape[1]))
        return PastState(past, gaps[:, 0], index[0], Series(self.basis, weight))

    @property
    @abstractmethod
    def sigma(self) -> Array:
        """Sigma_ww, as E[r(delta) r(delta')] - 1: (terms, terms, blocks)."""

    @abstractmethod
    def states(self, for_scores: bool = False) -> Iterator[PastState]:
        """Yield pasts whose weighted sums are expectations. Scores may need fewer."""

    @abstractmethod
    def cross(self, tilted: bool = True) -> Array:
        """Return each row's share of Sigma_wu: (terms, scores, rows).

        Unless `tilted`, delta moves that row alone, and not the earlier ones.
        """

    @abstractmethod
    def row_kernels(self, tilted: bool = True) -> Array:
        """Return E[r(delta) r(delta')] - 1, with delta' on one row alone: (order, order, rows)."""

    def expected_gaps(self) -> Array:
        """Return the features' expectations less their observed values: (features, rows)."""
        return np.sum([each.gaps * each.weight.value for each in self.states(True)], axis=0)

    def information(self) -> Array:
        """Return the expected outer product of each row's scores: (scores, scores, rows)."""
        out = np.zeros(())
        for state in self.states(for_scores=True):
            own = self.family.information(state.index, self.shape) * state.weight.value
            gaps = state.gaps
            own = np.concatenate([own, own[:1] * gaps[:, None]])
            out = out + np.concatenate([own, own[:, :1] * gaps], axis=1)
        return out
