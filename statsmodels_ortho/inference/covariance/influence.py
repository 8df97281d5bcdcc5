"""The covariance of Theorem 2, from each block's influence on an estimate."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import Generic, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.levels.bordered import Bordered
from ...estimation.solving.system import Scores, Solved


class Part(NamedTuple):
    """Blocks' contributions (blocks, outputs), and the units or members that each depends on."""

    values: Array
    keys: Array


Influence = list[Part]


def apart(values: Array, first: int) -> Part:
    """Return contributions that are independent of each other and of all clusters.

    They are numbered from `first`, and their keys are negative.
    """
    return Part(values, -1 - first - np.arange(len(values)))


def in_clusters(influence: Influence) -> Influence:
    return [part for part in influence if part.keys.min(initial=0) >= 0]


def not_in_clusters(influence: Influence) -> Influence:
    return [part for part in influence if part.keys.min(initial=0) < 0]


def covariance_apart(influence: Influence) -> Array:
    """Return the covariance of the contributions that are `apart`."""
    parts = not_in_clusters(influence)
    if not parts:
        return np.zeros((influence[0].values.shape[1],) * 2)
    size = -min(keys.min() for _, keys in parts)
    sums = np.sum([sums_by(values, -1 - keys, size) for values, keys in parts], axis=0)
    return sums @ sums.T


def mapped(influence: Influence, matrix: Array) -> Influence:
    """Return the influence on ``matrix @ estimate``."""
    return [Part(values @ matrix.T, keys) for values, keys in influence]


def rekeyed(influence: Influence, keys: Array) -> Influence:
    """Return one fit's influence under the keys of another sample: `keys` has them for its own.

    Influences under the same keys can be added, or set side by side. What is apart stays so.
    """
    return [Part(values, np.where(own < 0, own, keys[own.clip(0)])) for values, own in influence]


def sums_by(values: Array, codes: Array, size: int) -> Array:
    out = np.empty((values.shape[1], size))
    for total, line in zip(out, values.T):
        total[:] = np.bincount(codes, line, size)
    return out


def joint_codes(lines: Sequence[Array]) -> Array:
    """Number the combinations of several codes."""
    codes = lines[0]
    for line in lines[1:]:
        codes = pd.factorize(codes * (line.max() + 1) + line)[0]
    return codes


class Dependence(Protocol):
    """Which blocks are dependent, as the sum of their influences' products over such pairs."""

    @property
    def by_row(self) -> bool: ...

    def covariance(self, influence: Influence) -> Array: ...


class SharedMembers:
    """Blocks are dependent if and only if they share a member."""

    by_row = False

    def __init__(self, labels: pd.Index | None = None) -> None:
        self.labels = labels

    def covariance(self, influence: Influence) -> Array:
        """Sum over such pairs of blocks, by inclusion and exclusion over the shared sets."""
        parts = [Part(values, np.sort(keys, axis=1)) for values, keys in influence]
        total = np.zeros((parts[0].values.shape[1],) * 2)
        for size in range(1, max(keys.shape[1] for _, keys in parts) + 1):
            sets, contributions = [], []
            for values, keys in parts:
                for columns in combinations(range(keys.shape[1]), size):
                    complete = keys[:, columns[0]] >= 0
                    sets.append(keys[:, columns][complete])
                    contributions.append(values[complete])
            members = np.concatenate(sets)
            if len(members):
                codes = joint_codes([*members.T])
                sums = sums_by(np.concatenate(contributions), codes, codes.max() + 1)
                total += (-1) ** (size + 1) * sums @ sums.T
        return _nearest_covariance(total)


def _nearest_covariance(matrix: Array) -> Array:
    """Raise negative eigenvalues, which small networks can produce, to their size.

    Multiway clusters set theirs to zero instead, as other packages do.
    """
    if not np.isfinite(matrix).all():
        return matrix
    scale = np.sqrt(np.abs(matrix.diagonal())) + 1e-300
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    if values.min(initial=0.0) > -1e-10:
        return matrix
    return (vectors * np.abs(values)) @ vectors.T * scale * scale[:, None]


class Linearization(Generic[Solved]):
    """A system at its root: how each block moves the estimate of theta."""

    def __init__(self, system: Solved, point: Array, order: int) -> None:
        self.system = system
        self.point = point
        self.order = order

    @cached_property
    def _named(self) -> Scores | None:
        return self.system.named_influence(self.point, self.order)

    @cached_property
    def _scores(self) -> Scores:
        return self.system.scores(self.point, self.order)

    @cached_property
    def _jacobian(self) -> Bordered:
        return self.system.jacobian(self.point, self.order)

    def influence(self, gradient: Array) -> Part:
        """Return the influence on a function of the point that has this gradient."""
        m = len(self.system.names)
        if not gradient[:, m:].any() and self._named is not None:
            return Part(self._named.combine(gradient[:, :m]), self._named.keys)
        scores = self._scores
        return Part(
            scores.combine(-self._jacobian.solve(gradient.T, transpose=True).T), scores.keys
        )

    @cached_property
    def _information(self) -> Bordered:
        return self.system.information(self.point, self.order)

    def model_covariance(self, gradient: Array) -> Array:
        """Return what theta adds to a function's covariance if the likelihood is right."""
        system, size = self.system, len(self.system.coordinates)
        padded = np.pad(gradient[:, :size], [(0, 0), (0, len(self.point) - size)])
        out = system.model_covariance(self.point, self.order, padded, lambda: self._jacobian)
        if out is None:
            out = gradient[:, :size] @ self._information.solve(gradient[:, :size].T)
        return (out + out.T) / 2
