"""The levels of the corrected terms in one sample: who meets whom, and what predicts them.

All their effects are held as one vector, in which each effect of each term has a span.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, Blocks
from ...core.levels.graph import LevelGraph
from ...data.inputs.factors import is_nested
from ...data.panel import Crossing
from ..likelihoods.index import IndexLikelihood
from ..panel.preliminary import prior_design
from .layout import Layout


@dataclass(frozen=True)
class CorrectedLevels:
    """The layout by unit, and the regressors of each span's prior mean.

    Attributes
    ----------
    layout : Layout
    designs : list of ndarray of shape (regressors, levels)
        They are orthonormal, and start with a constant where `has_constant` says so.
    has_constant : list of bool
        The first term's intercept holds the constant for all intercepts. Every slope has its own.
    mean_x : ndarray of shape (regressors, levels of the first term)
    """

    layout: Layout
    designs: list[Array]
    has_constant: list[bool]
    mean_x: Array

    @classmethod
    def of(
        cls, crossing: Crossing, likelihood: IndexLikelihood, units: Blocks, axes: Array
    ) -> CorrectedLevels:
        """`axes` are well-scaled combinations of the regressors, as columns."""
        first, rows = crossing.first, likelihood.rows
        graph = LevelGraph(crossing.codes, int(first[-1]), 0 if crossing.linked else int(first[1]))
        counts = graph.counts if rows.pooled is None else graph.by_level(rows.pooled[units.rows])
        layout = Layout(units, graph, first, crossing.loadings, likelihood.caps(units, graph))
        given = [*likelihood.for_prior(units), *likelihood.given_lines(units)]
        given += [z for own in (crossing.loadings or [])[1:] for z in own if (z != 1).any()]
        totals = [graph.by_level(rows.totals(units.rows, line)) for line in given]
        means = np.reshape(totals, (-1, graph.size)) / counts
        sizes = np.array([np.abs(line).max() for line in given])
        designs = []
        constants = []
        for term, (low, high) in enumerate(zip(first, first[1:])):
            own = means[:, low:high].copy()
            own[np.ptp(own, axis=1) <= 1e-13 * sizes] = 0.0  # they differ by rounding alone
            own[: len(axes)] = axes.T @ own[: len(axes)]
            design = prior_design(own)
            for loading in (
                np.ones((1, 1)) if crossing.loadings is None else crossing.loadings[term]
            ):
                constants.append(not term or bool((loading != 1).any()))
                designs.append(np.ascontiguousarray(design[not constants[-1] :]))
        return cls(layout, designs, constants, means[: len(axes), : first[1]])

    @property
    def graph(self) -> LevelGraph:
        """The graph of the effects."""
        return self.layout.effects

    @property
    def spans(self) -> list[slice]:
        return self.layout.effect_spans

    @property
    def sizes(self) -> Array:
        return np.array([span.stop - span.start for span in self.spans])

    @property
    def ends(self) -> int:
        """How many of a row's levels are of the first term: two for a link, and else one."""
        return 1 if self.graph.n_apart else 2


def relabelled(codes: Array, first: Array, copies: Array, clusters: Array) -> tuple[Array, Array]:
    """Number the levels of a resample, whose rows lie in these `copies` of these `clusters`.

    A term whose levels each lie in one cluster gets new levels in every copy.
    """
    out, starts = np.empty_like(codes), [0]
    for low, high in zip(first, first[1:]):
        lines = (codes[:, 0] >= low) & (codes[:, 0] < high)
        keys = codes[lines].astype(np.int64)
        if is_nested(keys, clusters):
            keys = keys + copies * first[-1]
        distinct, numbers = np.unique(keys, return_inverse=True)
        out[lines] = numbers.reshape(keys.shape) + starts[-1]
        starts.append(starts[-1] + len(distinct))
    return out, np.array(starts)
