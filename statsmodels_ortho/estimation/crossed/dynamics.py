"""The rows' shares of Sigma_ww and Sigma_wu when a lagged outcome meets crossed terms.

A row's likelihood ratio has mean one given its past, so levels that share no row stay uncorrelated.
For those that do, each row's kernel is averaged over its past. A level's delta tilts that past only
if the level holds earlier rows of the same unit, as the unit itself does, or a worker's firm.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Blocks
from ...core.lift import Lift
from ...core.projection import pair_exp
from ...core.series import Series
from ..likelihoods.dynamics.law import Histories, Law, PastState
from ..likelihoods.dynamics.laws import LawMaker


class _Copies(NamedTuple):
    """A copy of a unit for each of its spells: the sets of its rows that share some levels."""

    units: Array
    firsts: Array  # each spell's first row
    source: Array  # the row that each row of the copies stands for
    leader: Array  # the first row of that copy's spell


def _copies(blocks: Blocks, codes: Array) -> _Copies:
    keys = blocks.owners
    for line in np.atleast_2d(codes):
        _, firsts, keys = np.unique(keys * (line.max() + 1) + line, True, True)
    units = blocks.owners[firsts]
    copies = blocks.renumbered().take(units)
    return _Copies(units, firsts, copies.row_numbers, copies.spread(firsts))


def repeating(blocks: Blocks, codes: Array) -> list[bool]:
    """Say for each term whether any of its levels holds several rows of one unit."""
    keys = blocks.owners * (int(codes.max()) + 1) + codes
    return [len(np.unique(line)) < len(line) for line in keys]


def sharing_a_law(repeats: list[bool]) -> list[list[int]]:
    """Group the terms. Those later ones that meet a unit once in each level see the same law."""
    once = [term for term, flag in enumerate(repeats) if term and not flag]
    return [[term] for term in range(len(repeats)) if term not in once] + [once] * bool(once)


class Tilt(NamedTuple):
    """The law of the rows' pasts when one term's levels move. `rows` are theirs in that law."""

    law: Law
    rows: Array | slice
    tilted: bool
    firsts: Array  # the first row of each of the law's blocks that delta moves

    def cross(self) -> Array:
        return self.law.cross(self.tilted)[..., self.rows]

    def row_kernels(self) -> Array:
        return self.law.row_kernels(self.tilted)[..., self.rows]

    def states(self) -> Iterator[PastState]:
        for state in self.law.states():
            weight = (
                state.weight if self.tilted else Series.lift(state.weight.value, self.law.basis)
            )
            past, gaps = state.past[:, self.rows], state.gaps[:, self.rows]
            yield PastState(past, gaps, state.index[self.rows], weight[self.rows])


class CrossedHistories:
    """Some units, their rows' `codes` in each term, and whether each term `repeats` in a unit.

    `lifts` map series in the index to those in each term's effects.
    """

    def __init__(
        self,
        make_law: LawMaker,
        histories: Histories,
        codes: Array,
        repeats: list[bool],
        lifts: list[Lift],
    ) -> None:
        self._make_law = make_law
        self._histories = histories
        self._blocks = histories.blocks
        self._codes, self._repeats = codes, repeats
        self._lifts, self._basis = lifts, lifts[0].basis
        law = self._law(histories, lifts[0].powers, lifts[0].powers)
        self._of_units = law
        own = Tilt(law, slice(None), True, self._blocks.starts[:-1])
        untilted = own._replace(tilted=False)
        self.tilts = [
            own,
            *(self._by_spell(k) if repeats[k] else untilted for k in range(1, len(codes))),
        ]

    def _law(self, histories: Histories, left: Array | None, right: Array | None) -> Law:
        return self._make_law(
            histories, self._basis, left, right, left is right and self._lifts[0].powers is None
        )

    def _law_of(self, copies: _Copies, left: Array, right: Array) -> Law:
        out = self._law(self._histories.take(copies.units), left, right)
        out.copies(self._of_units, copies.units)
        return out

    def _inside(self, term: int, copies: _Copies) -> Array:
        return self._codes[term, copies.source] == self._codes[term, copies.leader]

    def _in_spell(self, term: int, copies: _Copies) -> Array:
        """Return the powers of a delta that moves only the rows in each copy's level of a term."""
        out = 1.0 * (self._inside(term, copies) | (self._basis.degree[:, None] == 0))
        powers = self._lifts[term].powers
        return out if powers is None else out * powers[:, copies.source]

    def _by_spell(self, term: int) -> Tilt:
        copies = _copies(self._blocks, self._codes[term])
        inside, rows = self._inside(term, copies), np.empty(self._codes.shape[1], dtype=int)
        rows[copies.source[inside]] = np.flatnonzero(inside)
        powers = self._in_spell(term, copies)
        law = self._law_of(copies, powers, powers)
        return Tilt(law, rows, True, copies.firsts)

    def log_kernels(self, a: int, b: int) -> Array:
        """Return terms by row whose sums over two levels' shared rows are log(1 + Sigma_ww).

        The levels are of the terms `a` and `b`, whose orders come first and second.
        """
        if a and not self._repeats[a] or b and not self._repeats[b]:
            swap = b and self._repeats[b]
            kernels = (
                self.tilts[b].row_kernels().swapaxes(0, 1) if swap else self.tilts[a].row_kernels()
            )
            return pair_exp(kernels, self._basis, take_log=True, symmetric=False)
        law, firsts = self.tilts[a].law, self.tilts[a].firsts
        if a != b:
            copies = _copies(self._blocks, self._codes[[a, b]])
            powers = self._in_spell(a, copies), self._in_spell(b, copies)
            law, firsts = self._law_of(copies, *powers), copies.firsts
        out = np.zeros((*law.sigma.shape[:2], self._codes.shape[1]))
        out[..., firsts] = pair_exp(law.sigma, self._basis, take_log=True, symmetric=False)
        return out
