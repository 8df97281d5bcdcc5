"""Covariances that are clustered in one way or in several.

References
----------
Cameron, A. C., J. Gelbach and D. Miller (2011). Robust Inference With Multiway Clustering. Journal
of Business & Economic Statistics 29(2).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from .sandwich import Influence, joint_codes, sums_by

# An eigenvalue below this share of the one-way variances is rounding error.
_ROUNDING = 1e-10


class Way(NamedTuple):
    """One cluster variable. `codes` has an entry for each unit, or else for each row."""

    name: str
    codes: Array
    n_cut: int = 0  # the units whose rows lie in several of its clusters

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.codes.max()) + 1


@dataclass(frozen=True)
class Clusters:
    """Blocks are independent unless they share a cluster of some way."""

    ways: tuple[Way, ...]
    correction: bool = True
    given: bool = False  # by the user, rather than being the units
    # The rows over their degrees of freedom, if the effects take those from the clusters' sums.
    rows_factor: float = 1.0

    @property
    def by_row(self) -> bool:
        return any(way.n_cut for way in self.ways)

    @property
    def is_plain(self) -> bool:
        """Whether there is one way, of whole units."""
        return len(self.ways) == 1 and not self.by_row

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
    def _intersections(self) -> list[tuple[int, Array]]:
        """The clusters of each set of ways, with its sign under inclusion and exclusion."""
        return [
            ((-1) ** (size + 1), joint_codes([way.codes for way in chosen]))
            for size in range(1, len(self.ways) + 1)
            for chosen in combinations(self.ways, size)
        ]

    def _terms(self, influence: Influence) -> list[Array]:
        out = []
        for sign, codes in self._intersections:
            size = codes.max() + 1
            sums = np.sum([sums_by(part, codes[keys], size) for part, keys in influence], axis=0)
            out.append(sums @ sums.T * (sign * self.factor))
        return out

    def covariance(self, influence: Influence) -> Array:
        """With several ways, this need not be positive."""
        return np.sum(self._terms(influence), axis=0)

    def positive_covariance(self, influence: Influence, leading: int) -> tuple[Array, bool]:
        """Return the covariance without negative eigenvalues, and whether it had any.

        Each estimate is measured in its one-way errors, so that its units do not matter. The
        `leading` estimates are repaired by themselves, so that they do not depend on the rest.
        """
        terms = self._terms(influence)
        total = np.sum(terms, axis=0)
        if len(terms) == 1 or not np.isfinite(total).all():
            return total, False
        scale = np.sqrt(np.sum(terms[: len(self.ways)], axis=0).diagonal()) + 1e-150
        unit = total / np.outer(scale, scale)
        if np.linalg.eigvalsh(unit).min(initial=0.0) > -_ROUNDING:
            return total, False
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
        return fixed * np.outer(scale, scale), bool(changed)


def _root(matrix: Array) -> tuple[Array, Array]:
    """Return R such that R R' is the matrix less its negative part, and the inverse of R."""
    values, vectors = np.linalg.eigh(matrix)
    roots, vectors = np.sqrt(values[values > _ROUNDING]), vectors[:, values > _ROUNDING]
    return vectors * roots, (vectors / roots).T
