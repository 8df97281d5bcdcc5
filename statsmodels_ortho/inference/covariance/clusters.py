"""Covariances that are clustered in one way or in several.

References
----------
Cameron, A. C., J. Gelbach and D. Miller (2011). Robust Inference With Multiway Clustering. Journal
of Business & Economic Statistics 29(2).

Aronow, P. M., C. Samii and V. A. Assenova (2015). Cluster-Robust Variance Estimation for Dyadic
Data. arXiv:1312.3398.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations, product
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Array
from .influence import Influence, covariance_apart, in_clusters, joint_codes, sums_by

# An eigenvalue below this share of the one-way variances is rounding error.
_ROUNDING = 1e-10
# A variance below this share of what independent blocks would give has cancelled to rounding error.
_CANCELLED = 1e-9
# A set of clusters with its sign. Each line gives a block's cluster, or -1 if it has no more.
_Signed = tuple[int, Array]


class Way(NamedTuple):
    """One cluster variable. `codes` has an entry for each unit, or else for each row.

    For the nodes of links, it has a line for each end.
    """

    name: str
    codes: Array
    n_cut: int = 0  # the units whose rows share no cluster
    varies: bool = False  # whether a unit's rows differ in their clusters, if only at one end
    labels: pd.Index | None = None  # by code, which other fits' clusters are matched with

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.codes.max()) + 1

    @property
    def of_nodes(self) -> bool:
        return self.codes.ndim == 2

    @property
    def signed(self) -> list[_Signed]:
        """Links between the same two nodes meet in both, and so are taken off once."""
        if not self.of_nodes:
            return [(1, self.codes[None])]
        low, high = np.sort(self.codes, axis=0)
        high = np.where(high == low, -1, high)
        return [(1, np.array([low, high])), (-1, _joint([low[None], high[None]]))]


def _joint(tables: Sequence[Array]) -> Array:
    """Number the intersections of several sets of clusters."""
    if len(tables) == 1:
        return tables[0]
    codes = np.hstack([np.array(lines) for lines in product(*tables)])
    known, out = codes.min(axis=0) >= 0, np.full(codes.shape[1], -1)
    out[known] = joint_codes([*codes[:, known]]) if known.any() else 0
    return out.reshape(-1, tables[0].shape[1])


class ClusteredMatrix(NamedTuple):
    """A clustered covariance, with what its notes need to know."""

    matrix: Array
    repaired: bool  # whether it had negative eigenvalues
    shares: Array  # each variance, over what it would be if all blocks were independent

    @property
    def cancelled(self) -> Array:
        return np.abs(self.shares) < _CANCELLED


@dataclass(frozen=True)
class Clusters:
    """Blocks are independent unless they share a cluster of some way."""

    ways: tuple[Way, ...]
    correction: bool = True
    given: bool = False  # by the user, rather than being the units
    # The rows over their degrees of freedom, if the effects take those from the clusters' sums.
    rows_factor: float = 1.0
    units: Way | None = None  # with the same keys as the ways, if those were given

    @property
    def by_row(self) -> bool:
        return any(way.n_cut or way.varies for way in self.ways)

    @property
    def overlap(self) -> bool:
        """Whether a row can be in more than one cluster."""
        return len(self.ways) > 1 or self.ways[0].of_nodes

    @property
    def is_plain(self) -> bool:
        """Whether there is one way, of whole units."""
        return not (self.overlap or self.by_row)

    @property
    def count(self) -> int:
        return min(way.count for way in self.ways)

    @property
    def label(self) -> str:
        return " and ".join(f"{way.name} ({way.count} clusters)" for way in self.ways)

    @property
    def factor(self) -> float:
        """The small-sample factor."""
        n = self.count
        return np.nan if n < 2 else n / (n - 1) * self.rows_factor if self.correction else 1.0

    @cached_property
    def _intersections(self) -> list[_Signed]:
        """The clusters of each set of ways, with its sign under inclusion and exclusion."""
        return [
            ((-1) ** (size + 1) * prod(sign for sign, _ in parts), _joint([t for _, t in parts]))
            for size in range(1, len(self.ways) + 1)
            for chosen in combinations(self.ways, size)
            for parts in product(*(way.signed for way in chosen))
        ]

    def _terms(self, influence: Influence) -> list[Array]:
        out, influence = [], in_clusters(influence)
        for sign, lines in self._intersections:
            size = lines.max() + 2  # the first is for no cluster
            each = [sums_by(part, c[keys] + 1, size) for part, keys in influence for c in lines]
            sums = reduce(np.add, each)[:, 1:]
            out.append(sums @ sums.T * (sign * self.factor))
        return out

    def covariance(self, influence: Influence) -> Array:
        """With several ways, or with nodes, this need not be positive."""
        inside = np.sum(self._terms(influence), axis=0) if in_clusters(influence) else 0.0
        return inside + covariance_apart(influence)

    def positive_covariance(self, influence: Influence, leading: int) -> ClusteredMatrix:
        """Return the covariance without negative eigenvalues, and NaN for rounding error.

        The `leading` estimates are repaired by themselves, so that they do not depend on the rest.
        """
        terms, further = self._terms(influence), covariance_apart(influence)
        terms[0] = terms[0] + further
        total, size = np.sum(terms, axis=0), self.ways[0].codes.shape[-1]
        alone = reduce(np.add, [sums_by(*part, size) for part in in_clusters(influence)])
        squares = np.einsum("kn,kn->k", alone, alone) + further.diagonal()
        shares = np.divide(total.diagonal(), squares, np.ones(len(total)), where=squares > 0)
        out = ClusteredMatrix(total, False, shares)
        known = np.isfinite(shares + squares) & ~out.cancelled
        if len(terms) > 1:
            # Each estimate is measured in its one-way errors, so that its units do not matter.
            signs = [sign for way in self.ways for sign, _ in way.signed]
            one_way = sum(term.diagonal() for sign, term in zip(signs, terms) if sign > 0)
            scale, cells = np.sqrt(one_way)[known] + 1e-150, np.ix_(known, known)
            unit = total[cells] / np.outer(scale, scale)
            fixed, changed = _repaired(unit, int(known[:leading].sum()))
            total[cells], out = fixed * np.outer(scale, scale), out._replace(repaired=changed)
        total[~known], total[:, ~known] = np.nan, np.nan
        return out


def _repaired(unit: Array, leading: int) -> tuple[Array, bool]:
    """Set negative eigenvalues to zero, and say whether that changes any variance."""
    if np.linalg.eigvalsh(unit).min(initial=0.0) > -_ROUNDING:
        return unit, False
    head, tail = slice(0, leading), slice(leading, None)
    (first, undo_first), (second, undo_second) = (_root(unit[at, at]) for at in (head, tail))
    left, links, right = np.linalg.svd(
        undo_first @ unit[head, tail] @ undo_second.T, full_matrices=False
    )
    between = first @ (left * np.minimum(links, 1.0)) @ right @ second.T
    fixed = np.block([[first @ first.T, between], [between.T, second @ second.T]])
    # A variance of nothing would claim certainty.
    lost = (fixed.diagonal() < _ROUNDING) & (unit.diagonal() < -_ROUNDING)
    fixed[lost], fixed[:, lost] = np.nan, np.nan
    changed = np.abs(np.nan_to_num(fixed, nan=np.inf) - unit).diagonal().max() > _ROUNDING
    return fixed, bool(changed)


def _root(matrix: Array) -> tuple[Array, Array]:
    """Return R such that R R' is the matrix less its negative part, and the inverse of R."""
    values, vectors = np.linalg.eigh(matrix)
    roots, vectors = np.sqrt(values[values > _ROUNDING]), vectors[:, values > _ROUNDING]
    return vectors * roots, (vectors / roots).T
