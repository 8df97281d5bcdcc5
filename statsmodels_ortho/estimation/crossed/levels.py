"""The levels of the corrected terms in one sample: who meets whom, and what predicts them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, Blocks
from ...core.levels.graph import LevelGraph
from ...data.inputs.factors import is_nested
from ..likelihoods.index import IndexLikelihood
from ..panel.preliminary import prior_design


@dataclass(frozen=True)
class Levels:
    """`designs` has the regressors of each term's prior mean. Only the first has a constant."""

    graph: LevelGraph
    first: Array  # where each term's levels start, and where the last ends
    designs: list[Array]
    mean_x: Array  # (regressors, levels of the first term)
    counts: Array  # of each level's outcomes

    @classmethod
    def of(
        cls, codes: Array, first: Array, likelihood: IndexLikelihood, units: Blocks, axes: Array
    ) -> Levels:
        """`axes` are well-scaled combinations of the regressors, as columns."""
        linked = len(codes) == len(first)
        graph = LevelGraph(codes, int(first[-1]), 0 if linked else int(first[1]))
        rows, given = (
            likelihood.rows,
            [*likelihood.exogenous(units), *likelihood.given_lines(units)],
        )
        counts = graph.counts if rows.pooled is None else graph.by_level(rows.pooled[units.rows])
        totals = [graph.by_level(rows.totals(units.rows, line)) for line in given]
        means = np.reshape(totals, (-1, graph.size)) / counts
        sizes, designs = np.array([np.abs(line).max() for line in given]), []
        for low, high in zip(first, first[1:]):
            own = means[:, low:high].copy()
            own[np.ptp(own, axis=1) <= 1e-13 * sizes] = 0.0  # they differ by rounding alone
            own[: len(axes)] = axes.T @ own[: len(axes)]
            designs.append(np.ascontiguousarray(prior_design(own)[bool(low) :]))
        return cls(graph, first, designs, means[: len(axes), : first[1]], counts)

    @property
    def spans(self) -> list[slice]:
        return list(map(slice, self.first, self.first[1:]))

    def caps(self, n_points: int | None) -> Array | None:
        """Return each level's highest usable order, if an outcome has only `n_points` values."""
        return None if n_points is None else self.counts * (n_points - 1)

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
