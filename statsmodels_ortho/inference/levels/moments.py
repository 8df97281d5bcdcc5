"""The effects' means and variances, and their regression on traits. None needs a prior.

With m a level's estimate and c the weighted mean of its group, a variance is the weighted mean of

    (m - c)^2 - the noise of m - c.

Within groups, that equals the mean square less the mean product of two different levels.
"""

from __future__ import annotations

from abc import abstractmethod
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..._warnings import Note
from ...core.arrays import Array
from ...core.differences import moved
from ...core.series import Series
from ...estimation.panel.system import PanelSystem
from ..averages.averages import WithDeviations
from ..averages.origin import Origin
from ..averages.subgroups import Subgroups
from ..targets import Expansion, Target
from .estimates import LevelEstimates, level_estimates, unit_products
from .sample import LevelSample, group_means
from .target import LevelTarget, Samples, Statistic


class OfEstimates(LevelTarget):
    """A function of the `LevelEstimates`. Levels count by their rows if `by_rows`."""

    def __init__(self, names: list[str], samples: Samples, origin: Origin, by_rows: bool) -> None:
        super().__init__(names, samples)
        self._origin, self._by_rows = origin, by_rows

    @abstractmethod
    def of(self, sample: LevelSample, estimates: LevelEstimates) -> Statistic: ...

    def _at(self, sample: LevelSample, point: Array, order: int) -> Statistic:
        with np.errstate(invalid="ignore", divide="ignore"):  # a resample can miss a subgroup
            return self.of(sample, level_estimates(sample, point, order, self._origin))

    def estimate(self, system: PanelSystem, point: Array, order: int) -> Array:
        return self._at(self.samples.at(system, point), point, order).values

    def _unit_products(self, system: PanelSystem, point: Array) -> Target | None:
        sample = self.samples.at(system, point)
        if sample.family.is_gaussian or not (sample.term.is_unit or system.crossing):
            return None
        centre = np.median(system.likelihood.to_user(*system.handling.at(point)), axis=1)
        return unit_products(sample, centre, self._origin)

    def check(self, system: PanelSystem, point: Array, order: int, units: pd.Index) -> None:
        if (products := self._unit_products(system, point)) is not None:
            products.check(system, point, order, units)

    def notes(self, system: PanelSystem, point: Array, order: int) -> list[Note]:
        products = self._unit_products(system, point) if self.samples.term.is_unit else None
        return [] if products is None else products.notes(system, point, order)

    def _gradient(self, sample: LevelSample, statistic: Statistic, order: int) -> Array:
        """Outside the Gaussian the coefficients also stretch the effects, which differences see."""
        system, point, handling = sample.system, sample.point, sample.system.handling
        if sample.family.is_gaussian or not (sample.term.is_unit or system.crossing):
            return self.through_moves(sample, statistic, sample.moves)

        def values(at: Array) -> Array:
            return self._at(sample, at, order).values

        if system.crossing is not None:
            return handling.gradient(values, point, order)
        out = self.through_moves(sample, statistic, sample.moves - sample.own_moves)
        for place in (*range(len(system.names)), *range(len(system.coordinates), len(point))):
            with handling.excursion():
                change = values(moved(point, place, handling.difference)) - statistic.values
            out[:, place] += change / handling.difference
        return out

    def expand(self, system: PanelSystem, point: Array, order: int) -> Expansion:
        sample = self.samples.at(system, point)
        statistic = self._at(sample, point, order)
        return Expansion(
            self.influence(sample, statistic), self._gradient(sample, statistic, order)
        )

    def _lost_to_means(self, sample: LevelSample, groups: Array, weights: Array) -> Array:
        """Return what restores the influences of levels that are measured from their own mean.

        Clusters that hold whole groups need none, since they see how those levels move together.
        """
        if self.samples.hold_whole(groups, sample.kept):
            return np.ones(len(groups))
        shares = weights / (np.bincount(groups, weights)[groups] + 1e-300)
        left = 1 - np.bincount(groups, shares**2)[groups]
        return np.where(left > 1e-9, left, np.inf) ** -0.5


class Spreads(OfEstimates):
    """Each effect's mean, then the covariance of each of `pairs`. Subgroups vary fastest."""

    def __init__(
        self, samples: Samples, origin: Origin, by_rows: bool, subgroups: Subgroups
    ) -> None:
        count = len(samples.term.lines)
        self.pairs = [(a, a) for a in range(count)] + list(combinations(range(count), 2))
        names = subgroups.names(["the effects' moments"] * (count + len(self.pairs)))
        super().__init__(names, samples, origin, by_rows)
        self._subgroups = subgroups

    def _weights(self, sample: LevelSample) -> Array:
        return self._subgroups.masks(sample.kept) * sample.weights(self._by_rows)

    def _shared(self, sample: LevelSample, root: Array, weights: Array) -> Array:
        if (groups := sample.term.groups) is None or not root.size:
            return root
        codes = groups.codes[sample.kept]
        return np.array([line - group_means(line, codes, weights) for line in root])

    def _of_subgroup(
        self, sample: LevelSample, estimates: LevelEstimates, weights: Array
    ) -> Statistic:
        effects, own, shared, scale = estimates
        count, groups = len(effects), sample.term.groups
        means = effects @ weights / weights.sum()
        gaps, counts, restoring = effects - means[:, None], weights, np.ones(len(weights))
        if groups is not None:
            codes = groups.codes[sample.kept]
            shares = weights / (np.bincount(codes, weights)[codes] + 1e-300)
            gaps = effects - group_means(effects.T, codes, weights).T
            of_mean = group_means((own * shares).reshape(count**2, -1).T, codes, weights)
            own = own * (1 - 2 * shares) + of_mean.T.reshape(own.shape)
            counts = weights * (1 - 2 * shares + np.bincount(codes, shares**2)[codes])
            restoring = self._lost_to_means(sample, codes, weights)
        shared = self._shared(sample, shared, weights)
        values = [*means]
        influence = [*((effects - means[:, None]) * weights / weights.sum())]
        slopes = np.zeros((count, len(weights), count + len(self.pairs)))
        slopes[range(count), :, range(count)] = weights / weights.sum()
        total = counts.sum() if counts.sum() > 1e-9 * weights.sum() else np.nan
        for place, (a, b) in enumerate(self.pairs, start=count):
            noise = own[a, b] + np.einsum("ls,ls->l", shared[a], shared[b]) * scale
            products = weights * (gaps[a] * gaps[b] - noise)
            values.append(products.sum() / total)
            influence.append((products - counts * values[-1]) * restoring / total)
            slopes[a, :, place] += weights * gaps[b] / total
            slopes[b, :, place] += weights * gaps[a] / total
        return Statistic(np.array(values), np.array(influence).T, slopes)

    def of(self, sample: LevelSample, estimates: LevelEstimates) -> Statistic:
        parts = [self._of_subgroup(sample, estimates, each) for each in self._weights(sample)]
        stacked = (np.stack(each, axis=-1) for each in zip(*parts))
        return Statistic(*(each.reshape(*each.shape[:-2], -1) for each in stacked))

    def shared_covariance(self, sample: LevelSample, statistic: Statistic) -> Array:
        """A variance's slopes hold noise themselves, so g' V g has 2 tr(CVCV) too much.

        C is the diagonal of the levels' weights.
        """
        out, clusters = super().shared_covariance(sample, statistic), self.samples.clusters
        if clusters is not None and len(np.unique(clusters)) < len(clusters) or not out.any():
            return out
        root = sample.shared_noise * np.sqrt(sample.dispersion.pooled)
        excess = np.zeros((len(self.pairs) + len(root), len(self._subgroups.labels)))
        for subgroup, weights in enumerate(self._weights(sample)):
            for line, own in enumerate(self._shared(sample, root, weights), start=len(root)):
                own = own[weights > 0] * np.sqrt(weights[weights > 0] / weights.sum())[:, None]
                products, squares = own.T @ own, own**2
                total = np.sum(products**2) - np.sum(squares.sum(axis=1) ** 2)
                if sample.regression.noise.is_random:  # a draw times itself is no fair sample
                    total -= np.sum(products.diagonal() ** 2) - np.sum(squares**2)
                excess[line, subgroup] = 2 * max(total, 0.0)
        variances = out.diagonal()
        left = 1 - np.divide(excess.ravel(), variances, np.zeros(len(out)), where=variances > 0)
        return out * np.sqrt(np.outer(np.maximum(left, 0.0), np.maximum(left, 0.0)))


def term_moments(samples: Samples, origin: Origin, by_rows: bool, subgroups: Subgroups) -> Target:
    """Return each effect's mean, if it has one, its variance and its sd, and their covariances."""
    term, raw = samples.term, Spreads(samples, origin, by_rows, subgroups)
    count = len(term.lines)
    has_mean = term.has_origin | (len(subgroups.labels) > 1 and term.groups is None)
    effects = ["Intercept", *(name[len(term.names[0]) + 1 : -1] for name in term.names[1:])]
    effects = [effects[line] for line in term.lines]
    kinds = [
        (kind, a) for a in range(count) for kind in ("mean", "variance", "sd")[not has_mean[a] :]
    ]

    def combine(values: Array) -> tuple[Array, Array]:
        table = np.reshape(Series.variables(values, 1), (-1, len(subgroups.labels)))  # type: ignore[call-overload]
        rows = [table[a if kind == "mean" else count + a] for kind, a in kinds]
        with np.errstate(invalid="ignore"):
            rows = [np.sqrt(row) if kind == "sd" else row for row, (kind, _) in zip(rows, kinds)]
        out: Any = np.concatenate([*rows, *(table[k] for k in range(2 * count, len(table)))])
        return out.value, out.coef[1:].T

    names = [kind + (f"({effects[a]})" if count > 1 else "") for kind, a in kinds]
    names += [f"covariance({effects[a]}, {effects[b]})" for a, b in raw.pairs[count:]]
    out = WithDeviations([raw], subgroups.names(names), combine)
    is_mean = [k < len(kinds) and kinds[k] == ("mean", 0) and count == 1 for k in range(len(names))]
    out.in_index_units = np.repeat(is_mean, len(subgroups.labels)) & (term.lines[0] == 0)
    return out


class TraitRegression(OfEstimates):
    """Least squares of the effects on `traits`, (traits, levels), within any `groups` of levels."""

    def __init__(
        self,
        names: list[str],
        samples: Samples,
        origin: Origin,
        by_rows: bool,
        traits: Array,
        groups: Array | None,
    ) -> None:
        super().__init__(names, samples, origin, by_rows)
        self._traits, self._groups = traits, groups

    def of(self, sample: LevelSample, estimates: LevelEstimates) -> Statistic:
        weights, kept = sample.weights(self._by_rows), sample.kept
        both = np.column_stack([estimates.effects[0], self._traits[:, kept].T])
        groups = np.zeros(len(kept), dtype=int) if self._groups is None else self._groups[kept]
        means = group_means(both, groups, weights)
        effects, traits = (both - means)[:, 0], (both - means)[:, 1:]
        roots = np.sqrt(weights)
        sizes = np.linalg.norm(traits * roots[:, None], axis=0) + 1e-300
        white = traits * roots[:, None] / sizes
        slopes = np.linalg.pinv(white).T * roots[:, None] / sizes
        if np.linalg.matrix_rank(white, 1e-8) < len(sizes):  # as in a resample without a rare trait
            slopes *= np.nan
        residuals = effects - traits @ (effects @ slopes)
        if self._groups is not None:
            residuals *= self._lost_to_means(sample, groups, weights)
        else:
            slopes = np.column_stack([weights / weights.sum() - slopes @ means[0, 1:], slopes])
        return Statistic(both[:, 0] @ slopes, slopes * residuals[:, None], slopes[None])
