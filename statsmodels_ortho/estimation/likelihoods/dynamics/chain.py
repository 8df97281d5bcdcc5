"""One recursion through a unit's rows, for any outcome whose pasts can be taken as a few states.

For each state it carries E[r(delta) r(delta')] on the event that the past is that state. Setting
delta' to 0 gives the state's probability under delta, and each row adds to Sigma_ww those
moments times its own kernel less one. That has no term in delta or delta' alone, so the moments are
needed only below the top degree.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cache, cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ....core.arrays import Array, flat
from ....core.basis import Basis
from ....core.compiled.chain_kernels import advance, expected_products
from ....core.lift import Lift
from ....core.projection import packed_pairs
from ....data.history.lagged import periods
from .law import Law, PastState


class _Pairs(NamedTuple):
    """A layout of series in (delta, delta'). A symmetric one holds its lower triangle."""

    left: Array  # each pair's monomials
    right: Array
    place: Array  # (terms, terms), from the first monomial of the layout
    in_index: Array  # each pair's place among the pairs of degrees, which are packed likewise
    products: Array  # of carried moments and such pairs, as `chain_kernels.advance` takes them


@cache
def _layout(basis: Basis, symmetric: bool, carried: bool) -> _Pairs:
    """Lay out the terms below the top degree if they are `carried`, and else all but constants."""
    first, size = (0, basis.n_lower) if carried else (1, len(basis) - 1)
    left, right, place = packed_pairs(size, symmetric)
    of_moments, lines = packed_pairs(basis.n_lower, symmetric)[2], basis.products
    factors = [[(c, 0)] * carried + [*lines[lines[:, 0] == c, 1:]] for c in range(first + size)]
    products = []
    for pair, (c, d) in enumerate(zip(left + first, right + first)):
        terms = [
            (of_moments[a, b], place[e - first, f - first])
            for a, e in factors[c]
            for b, f in factors[d]
        ]
        terms += [(-1, -1)] * (-len(terms) % 4)
        products += [(pair, *four) for four in np.reshape(terms, (-1, 8))]
    low, high = np.sort(basis.degree[first + np.array([left, right])] - first, axis=0)
    in_index = high * (high + 1) // 2 + low
    return _Pairs(left + first, right + first, place, in_index, np.array(products))


class Step(NamedTuple):
    """One period, with E[r_a r_b] for pairs of degrees in the index.

    `kernels` has that for the degrees from 1 to q, and `moves` on each outcome for 0 to q - 1.
    """

    kernels: Array  # (states, pairs, blocks)
    cross: Array  # (order, scores, states, blocks)
    moves: Array  # (states, outcomes, pairs, blocks)
    successors: Array  # (states, outcomes)
    n_states: int


class Entry(NamedTuple):
    """The states with which a period begins, once any given lags are set."""

    past: Callable[[], Array]
    features: Array  # (features, states, blocks or 1)
    moments: Array  # (states, pairs, blocks)


class _Period(NamedTuple):
    blocks: Array
    rows: Array
    past: Callable[[], Array]  # (lines, states, blocks or 1), which only averages need
    gaps: Array
    weights: Array  # (states, terms, blocks)
    step: Step


class Chain(Law):
    """Subclasses say what the states are, and how one period leads from them to the next."""

    @abstractmethod
    def _enter(self, moments: Array, rows: Array, kept: Array | slice) -> Entry:
        """`kept` picks the blocks of these rows from those of the period before."""

    @abstractmethod
    def _step(self, index: Array, probabilities: Array, is_last: bool) -> Step:
        """The arrays are (states, blocks). If it `is_last`, nothing reads the moves."""

    def _step_at(self, position: int, active: Array, *arguments: Any) -> Step:
        """Return the `_step` of the `active` blocks, which another chain may have taken already."""
        return self._step(*arguments)

    def _kept(self, step: Step) -> Step:
        """Return a step without its moves, which are large and are not read again."""
        return step._replace(moves=np.zeros(0))

    def _left(self, moments: Array) -> Array:
        """Turn the result of a step into moments by state."""
        return moments

    def _in_delta(self, moves: Array, pairs: _Pairs, rows: Array) -> Array:
        if self.left is None and self.right is None:
            return moves
        sides = (self.left, pairs.left), (self.right, pairs.right)
        factors = reduce(
            np.multiply, (own.take(rows, axis=1)[terms] for own, terms in sides if own is not None)
        )
        out = np.empty((*moves.shape[:2], *factors.shape))
        for pair, place in enumerate(pairs.in_index):
            np.multiply(moves[:, :, place], factors[pair], out=out[:, :, pair])
        return out

    @cached_property
    def _run(self) -> tuple[list[_Period], Array]:
        blocks = self.blocks
        symmetric = self.left is self.right
        out = []
        carried, added = (_layout(self.basis, symmetric, flag) for flag in (True, False))
        totals, last = np.zeros((len(added.left), len(blocks))), blocks.sizes.max(initial=0) - 1
        moments, before = np.zeros((1, len(carried.left), len(blocks))), np.arange(len(blocks))
        moments[0, 0] = 1.0
        for position, (active, rows) in enumerate(periods(blocks)):
            kept = slice(None) if len(active) == len(before) else np.searchsorted(before, active)
            past, features, moments = self._enter(flat(moments[..., kept], 2), rows, kept)
            gaps, index = self.at(features, rows)
            weights = moments.take(carried.place[:, 0], axis=1)
            step = self._step_at(position, active, index, weights[:, 0], position == last)
            before = active
            out.append(_Period(active, rows, past, gaps, weights, self._kept(step)))
            kernels = self._in_delta(step.kernels[:, None], added, rows)
            to_one = np.zeros((len(index), 1), dtype=np.int64)
            totals[:, active] += advance(moments, kernels, added.products, to_one, 1)[0]
            if position < last:
                moves = self._in_delta(step.moves, carried, rows)
                moments = advance(moments, moves, carried.products, step.successors, step.n_states)
                moments = self._left(moments)
        return out, totals[added.place]

    @property
    def sigma(self) -> Array:
        return self._run[1]

    def states(self, for_scores: bool = False) -> Iterator[PastState]:
        pasts = [period.past() for period in self._run[0]]
        for state in range(max(each.shape[1] for each in pasts)):
            past, weight = self.past.copy(), np.zeros((len(self.basis), self.past.shape[1]))
            for period, own in zip(self._run[0], pasts):
                if state < own.shape[1]:
                    past[:, period.rows] = own[:, state]
                    weight[: self.basis.n_lower, period.rows] = period.weights[state]
            yield self._state(past, weight)

    def _expected(self, period: _Period, cross: Array, gaps: Array, tilted: bool) -> Array:
        products = self.basis.products
        products = products if tilted else products[products[:, 1] == 0]
        return expected_products(period.weights, flat(cross, 3), flat(gaps, 2), products)

    def _by_row(self, by_period: list[Array]) -> Array:
        places = np.empty(len(self.given), dtype=int)
        places[np.concatenate([period.rows for period in self._run[0]])] = np.arange(len(places))
        return np.concatenate(by_period, axis=-1).take(places, axis=-1)

    def cross(self, tilted: bool = True) -> Array:
        parts = []
        for period in self._run[0]:
            powers = None if self.left is None else self.left[:, period.rows]
            cross = Lift.of_one_index(self.basis, powers).terms(period.step.cross)
            parts.append(self._expected(period, cross, period.gaps, tilted))
        return self._by_row(parts)

    def row_kernels(self, tilted: bool = True) -> Array:
        place, parts = packed_pairs(self.basis.order, True)[2], []
        for period in self._run[0]:
            kernels = period.step.kernels.swapaxes(0, 1)[place]
            parts.append(self._expected(period, kernels, period.gaps[:0], tilted))
        return self._by_row(parts)
