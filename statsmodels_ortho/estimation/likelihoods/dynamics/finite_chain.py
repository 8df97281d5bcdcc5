"""The chain of an outcome with few values, through any number of lags and a running total."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ....core.arrays import Array, flat
from ....core.compiled import chain_kernels, ordered_chain
from ....core.projection import packed_pairs
from ....core.series import Series
from ....data.history.spaces import Finite
from .chain import Chain, Entry, Step
from .law import Law, PastState


class FiniteChain(Chain):
    """A state is a pattern of lags and, if a total is read, the block's ones so far."""

    _source: tuple[FiniteChain, Array] | None = None

    def copies(self, source: Law, chosen: Array) -> None:
        if isinstance(source, FiniteChain):
            self._source = source, chosen

    def _kept(self, step: Step) -> Step:
        return step  # for any copies

    def _step_at(self, position: int, active: Array, *arguments: Any) -> Step:
        if self._source is None:
            return self._step(*arguments)
        source, chosen = self._source
        theirs, *_, step = source._run[0][position]
        places = np.searchsorted(theirs, chosen[active])
        kernels, cross, moves = (part.take(places, axis=-1) for part in step[:3])
        return step._replace(kernels=kernels, cross=cross, moves=moves)

    @cached_property
    def _space(self) -> Finite:
        space = self.histories.lagged.space
        assert isinstance(space, Finite)
        return space

    @cached_property
    def _at_patterns(self) -> Array:
        return self._features(self._space.patterns[..., None])

    @cached_property
    def _given_totals(self) -> Array:
        """What each row's total has from outcomes that its block does not model."""
        y, blocks = self.histories.y, self.blocks
        earlier = np.cumsum(y) - y
        return self.past[-1] - earlier + blocks.spread(earlier[blocks.starts[:-1]])

    def _enter(self, moments: Array, rows: Array, kept: Array | slice) -> Entry:
        space, size = self._space, self._space.n_patterns
        reset = np.flatnonzero(self.given[rows])
        if len(moments) < size:  # the first period
            moments, reset = np.zeros((size, *moments.shape[1:])), reset[:0]
            moments[space.pattern_of(self.past[:, rows]), 0, np.arange(len(rows))] = 1.0
        counts, patterns = np.divmod(np.arange(len(moments)), size)
        if len(reset):
            # The given lags come in as the latest digits, and push the earliest out.
            shift = len(space.points) ** self.given[rows[reset]]
            latest = space.pattern_of(self.past[:, rows[reset]]) % shift
            old, moments[..., reset] = moments[..., reset], 0.0
            for state in np.flatnonzero(old.any(axis=(1, 2))):
                targets = counts[state] * size + (patterns[state] * shift + latest) % size
                moments[targets, :, reset] += old[state].T
        if space.most is None:
            return Entry(lambda: space.patterns[..., None], self._at_patterns, moments)
        totals = counts[:, None] + self._given_totals[rows]
        lags = np.broadcast_to(space.patterns[:, patterns, None], (space.n_lags, *totals.shape))
        past = np.concatenate([lags, totals[None]])
        return Entry(lambda: past, self._features(past), moments)

    def _successors(self, n_states: int) -> Array:
        space, size = self._space, self._space.n_patterns
        counts, patterns = np.divmod(np.arange(n_states)[:, None], size)
        digits = np.searchsorted(space.points, space.outcomes)
        out = (patterns * len(space.points) + digits) % size
        return out if space.most is None else out + size * (counts + digits)

    def _step(self, index: Array, probabilities: Array, is_last: bool) -> Step:
        space, order = self._space, self.basis.order
        series, cross = self.family.outcome_series(index.ravel(), self.shape, order)
        moves, kernels = chain_kernels.finite_moves(flat(series, 2), len(index))
        cross, successors = cross.reshape(order, -1, *index.shape), self._successors(len(index))
        growth = space.n_patterns * (space.most is not None)
        return Step(kernels, cross, moves, successors, len(index) + growth)


class CompiledChain(FiniteChain):
    """Takes the fast path for one effect up to order 3, if the family has cuts."""

    @cached_property
    def _walked(self) -> tuple[Array, Array, Array] | None:
        space = self._space
        blocks = self.blocks
        order = self.basis.order
        link = self.family.as_ordered(self.shape)
        if link is None or order > 3 or self.for_kernels or not (self.left is self.right is None):
            return None
        size, places = space.n_patterns, np.zeros(len(self.given), dtype=np.int64)
        if space.most is not None:
            places = size * self._given_totals.astype(np.int64)
        count = size * (1 if space.most is None else max(blocks.sizes.max(), 2))
        shifts, latest = len(space.points) ** self.given, np.zeros(len(places), dtype=np.int64)
        reset = np.flatnonzero(self.given)
        latest[reset] = space.pattern_of(self.past[:, reset]) % shifts[reset]
        table = flat(self._features(space.probes).T)
        totals, cross, chances = ordered_chain.walk(
            *link, self.histories.index, self._observed, self._slopes, blocks.starts,
            table, places, self._successors(count), size, shifts, latest,
        )  # fmt: skip
        return totals[packed_pairs(order, True)[2]], cross[:order], chances[:, :order]

    @property
    def sigma(self) -> Array:
        return super().sigma if self._walked is None else self._walked[0]

    def states(self, for_scores: bool = False) -> Iterator[PastState]:
        if self._walked is None or self._space.most is not None:
            yield from super().states(for_scores)
            return
        rows = np.arange(len(self.given))
        gaps, index = self.at(self._at_patterns, rows)
        for state, chance in enumerate(self._walked[2]):
            past = np.broadcast_to(self._space.patterns[:, state, None], self.past.shape)
            weight = Series(self.basis, np.vstack([chance, np.zeros(len(rows))]))
            yield PastState(past, gaps[:, state], index[state], weight)

    def cross(self, tilted: bool = True) -> Array:
        return self._walked[1] if tilted and self._walked is not None else super().cross(tilted)
