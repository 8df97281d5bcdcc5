"""The levels that a crossed projection runs on, and how their effects load on the rows.

A term has one effect for each level, or several if it has slopes. All terms share one basis of
monomials, in as many variables as any of them has effects. A term with fewer gives the others a
loading of 0, so that every block of Sigma_ww has the same size.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Array, Blocks, offsets
from ...core.basis import Basis, get_basis
from ...core.levels.graph import LevelGraph
from ...core.lift import Lift
from ..likelihoods.base import Likelihood
from .dynamics import repeating


@dataclass(frozen=True, eq=False)
class Layout:
    """The first term's blocks, and all terms' levels.

    Attributes
    ----------
    blocks : Blocks
    graph : LevelGraph
        Its lines of codes are the terms, and its nodes their levels.
    first : ndarray
        Where each term's levels start, and where the last ends.
    loadings : list of ndarray of shape (effects, rows), or None
        Each term's. None if every term has one effect, with a loading of 1.
    caps : ndarray or None
        Each level's highest usable order.
    """

    blocks: Blocks
    graph: LevelGraph
    first: Array
    loadings: list[Array] | None
    caps: Array | None

    @cached_property
    def repeats(self) -> list[bool]:
        """Whether each term needs its own law of the rows' pasts, as all do with slopes."""
        if self.loadings is not None:
            return [True] * len(self.loadings)
        return repeating(self.blocks, self.graph.codes)

    @property
    def dims(self) -> list[int]:
        """The number of effects of each term."""
        if self.loadings is None:
            return [1] * (len(self.first) - 1)
        return [len(each) for each in self.loadings]

    def basis(self, order: int) -> Basis:
        return get_basis(max(self.dims), order)

    def padded_loadings(self, rows: slice) -> list[Array]:
        """Return each term's loadings in some rows, for all variables of the basis."""
        assert self.loadings is not None
        return [np.pad(z[:, rows], [(0, max(self.dims) - len(z)), (0, 0)]) for z in self.loadings]

    def lifts(self, order: int, rows: slice) -> list[Lift]:
        """Return each line's map from series in the index to those in its effects."""
        basis = self.basis(order)
        if self.loadings is None:
            return [Lift.identity(basis)] * len(self.graph.codes)
        return [Lift.of(basis, each) for each in self.padded_loadings(rows)]

    @cached_property
    def effect_spans(self) -> list[slice]:
        """Where the effects lie in one vector: by term, and within it by effect and then level."""
        ends = offsets(np.repeat(np.diff(self.first), self.dims))
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def effects(self) -> LevelGraph:
        """The graph of that vector, with a line for each effect. It serves all first-order work."""
        if self.loadings is None:
            return self.graph
        terms = np.repeat(np.arange(len(self.dims)), self.dims)
        starts = np.array([span.start for span in self.effect_spans])
        codes = self.graph.codes[terms] + (starts - self.first[terms])[:, None]
        size = self.effect_spans[-1].stop
        return LevelGraph(codes, size, self.graph.n_apart, np.vstack(self.loadings))

    @cached_property
    def in_basis(self) -> Array:
        """Each effect's place in an array (first-order monomials, levels), once that is flat."""
        spans = zip(self.dims, self.first, self.first[1:])
        size = self.graph.size
        places = [e * size + np.arange(low, high) for dim, low, high in spans for e in range(dim)]
        return np.concatenate(places)

    def cut_before(self, flags: Array, likelihood: Likelihood) -> Layout:
        """Return the layout in which each flagged row starts a new level of the first term."""
        spells = self.blocks.cut_before(flags)
        added = len(spells) - len(self.blocks)
        codes = np.vstack([spells.owners, self.graph.codes[1:] + added])
        graph = LevelGraph(codes, self.graph.size + added, len(spells))
        caps = likelihood.caps(spells, graph)
        first = np.r_[0, self.first[1:] + added]
        return replace(self, blocks=spells, graph=graph, first=first, caps=caps)
