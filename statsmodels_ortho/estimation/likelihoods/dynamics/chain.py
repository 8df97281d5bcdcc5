"""One recursion through a unit's rows, for any outcome whose pasts can be taken as a few states.

For each state it carries E[r(delta) r(delta')] on the event that the past is that state. Setting
delta' to 0 gives the state's probability under delta, and the total at the end is Sigma_ww.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array, flat
from ....core.basis import Basis
from ....core.compiled import chain_kernels
from ....data.history.lagged import periods
from .law import Law, State


class _Pairs(NamedTuple):
    """A layout of series in (delta, delta'). A symmetric one holds its lower triangle."""

    left: Array
    right: Array
    place: Array  # (terms, terms)
    products: Array


@cache
def _factors(basis: Basis) -> list[list[tuple[int, int]]]:
    """List for each monomial all the ways to write it as a product of two."""
    inner = np.split(basis.pairs, basis.bounds[1:-1])
    return [[(0, 0)], *([(0, c), (c, 0), *map(tuple, inner[c])] for c in range(1, len(basis)))]


@cache
def pairs_of(basis: Basis, symmetric: bool) -> _Pairs:
    size, factors = len(basis), _factors(basis)
    left, right = np.tril_indices(size, 0 if symmetric else size)
    place = np.empty((size, size), dtype=np.int64)
    place[right, left] = place[left, right] = np.arange(len(left))
    products = []
    for pair, (c, d) in enumerate(zip(left, right)):
        terms = [(place[a, b], place[e, f]) for a, e in factors[c] for b, f in factors[d]]
        terms += [(-1, -1)] * (-len(terms) % 4)
        products += [(pair, *four) for four in np.reshape(terms, (-1, 8))]
    return _Pairs(left, right, place, np.array(products))


@cache
def _with_cross(basis: Basis) -> Array:
    """List the products (c, a, b) in which b is not the constant."""
    return np.array([(c, a, b) for c, each in enumerate(_factors(basis)) for a, b in each if b])


class Step(NamedTuple):
    """One period. `moves` has E[r_a r_b] on each outcome, for the pairs of terms in the index."""

    moves: Array  # (states, outcomes, pairs, blocks)
    successors: Array  # (states, outcomes)
    n_states: int
    cross: Array  # (order, scores, states, blocks)
    n_parts: int  # the first so many outcomes add up to all of them


class Entry(NamedTuple):
    """The states with which a period begins, once any given lags are set."""

    past: Callable[[], Array]
    features: Array  # (features, states, blocks or 1)
    moments: Array  # (states, pairs, blocks)


class _Period(NamedTuple):
    rows: Array
    past: Callable[[], Array]  # (lines, states, blocks or 1), which only averages need
    gaps: Array
    weights: Array  # (states, terms, blocks)
    cross: Array
    kernels: Array | None  # (states, pairs, blocks)


class Chain(Law):
    """Subclasses say what the states are, and how one period leads from them to the next."""

    @abstractmethod
    def _enter(self, moments: Array, rows: Array, kept: Array | slice) -> Entry:
        """`kept` picks the blocks of these rows from those of the period before."""

    @abstractmethod
    def _step(self, index: Array, probabilities: Array, is_last: bool) -> Step:
        """The arrays are (states, blocks). If it `is_last`, `n_parts` outcomes will do."""

    def _left(self, moments: Array) -> Array:
        """Turn the result of a step into moments by state."""
        return moments

    def _in_delta(self, moves: Array, pairs: _Pairs, rows: Array) -> Array:
        if self.left is None and self.right is None:
            return moves
        degree = self.basis.degree
        low, high = np.sort([degree[pairs.left], degree[pairs.right]], axis=0)
        out = moves[:, :, high * (high + 1) // 2 + low]
        for powers, terms in ((self.left, pairs.left), (self.right, pairs.right)):
            out *= 1.0 if powers is None else powers[:, rows][terms]
        return flat(out, 3)

    @cached_property
    def _run(self) -> tuple[list[_Period], Array]:
        blocks, pairs = self.blocks, pairs_of(self.basis, self.left is self.right)
        totals, out = np.zeros((len(pairs.left), len(blocks))), []
        moments, before = np.zeros((1, len(pairs.left), len(blocks))), np.arange(len(blocks))
        moments[0, 0] = 1.0
        for position, (active, rows) in enumerate(periods(blocks)):
            kept = slice(None) if len(active) == len(before) else np.searchsorted(before, active)
            past, features, moments = self._enter(flat(moments[..., kept], 2), rows, kept)
            (gaps, index), weights = (
                self.at(features, rows),
                moments.take(pairs.place[:, 0], axis=1),
            )
            ends = blocks.sizes[active] == position + 1
            step = self._step(index, weights[:, 0], is_last := bool(ends.all()))
            kernels = step.moves[:, : step.n_parts].sum(axis=1) if self.keeps_kernels else None
            out.append(_Period(rows, past, gaps, weights, step.cross, kernels))
            moves, before = self._in_delta(step.moves, pairs, rows), active
            successors, n_states = step.successors, step.n_states
            if is_last:  # nothing reads the last outcome
                moves = moves[:, : step.n_parts].sum(axis=1, keepdims=True)
                successors, n_states = np.zeros((len(moves), 1), dtype=np.int64), 1
            moments = chain_kernels.advance(moments, moves, pairs.products, successors, n_states)
            moments = moments if is_last else self._left(moments)
            if ends.any():
                totals[:, active[ends]] = moments[..., ends].sum(axis=0)
        return out, totals[pairs.place[1:, 1:]]

    @property
    def sigma(self) -> Array:
        return self._run[1]

    def states(self, for_scores: bool = False) -> Iterator[State]:
        pasts = [period.past() for period in self._run[0]]
        for state in range(max(each.shape[1] for each in pasts)):
            past, weight = self.past.copy(), np.zeros((len(self.basis), self.past.shape[1]))
            for period, own in zip(self._run[0], pasts):
                if state < own.shape[1]:
                    past[:, period.rows], weight[:, period.rows] = (
                        own[:, state],
                        period.weights[state],
                    )
            yield self._state(past, weight)

    def _expected(self, period: _Period, cross: Array, gaps: Array, tilted: bool) -> Array:
        products = _with_cross(self.basis)
        products = products if tilted else products[products[:, 1] == 0]
        return chain_kernels.expected_products(
            period.weights, flat(cross, 3), flat(gaps, 2), products
        )

    def _by_row(self, by_period: list[Array]) -> Array:
        places = np.empty(len(self.given), dtype=int)
        places[np.concatenate([period.rows for period in self._run[0]])] = np.arange(len(places))
        return np.concatenate(by_period, axis=-1).take(places, axis=-1)

    def cross(self, tilted: bool = True) -> Array:
        parts = [
            self._expected(period, self.lifted(period.cross, period.rows), period.gaps, tilted)
            for period in self._run[0]
        ]
        return self._by_row(parts)

    def row_kernels(self, tilted: bool = True) -> Array:
        place = pairs_of(self.basis, True).place[1:, 1:]
        parts = []
        for period in self._run[0]:
            assert period.kernels is not None
            kernels = period.kernels.swapaxes(0, 1)[place]
            parts.append(self._expected(period, kernels, period.gaps[:0], tilted))
        return self._by_row(parts)
