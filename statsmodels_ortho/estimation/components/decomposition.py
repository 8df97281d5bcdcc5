"""From an outcome on a leave-out set to its variance components under every method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._progress import advance
from ...core.arrays import Array
from .estimators import Estimators
from .leverages import Leverages, Projections, exact_leverages
from .mobility import Mobility
from .regression import BATCH_CELLS, Regression

METHODS = ("plug_in", "homoskedastic", "leave_out")
# Projections go on until their noise is this share of every standard error.
NOISE_SHARE = 0.03
FEWEST_PROJECTIONS, MOST_PROJECTIONS = 32, 10_000


class FullLeverage(Exception):
    """With the controls, these rows would decide their own fit."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows


@dataclass(frozen=True)
class Components:
    """By method: var(worker), var(firm) and their covariance."""

    estimates: dict[str, Array]
    covariances: dict[str, Array]
    noise: dict[str, Array]  # the standard deviation from the projections
    n_projections: int
    residuals: float  # their mean square


class Decomposition:
    """`worker` and `firm` number the levels without gaps. `x` is overwritten.

    `weights` average 1. Unless they are `sampled`, errors have one over them as variances.
    """

    def __init__(
        self, y: Array, x: Array, worker: Array, firm: Array, by_match: bool, exact: bool,
        weights: Array | None = None, sampled: bool = False,
    ) -> None:  # fmt: skip
        self.network = network = Mobility(worker, firm, exact, weights)
        rows = Regression(network, network.match_of(worker, firm), weights)
        self.overlap = rows.control_for(x)
        self.df_resid = len(y) - rows.n_parameters
        rows.centre(y := y.astype(float))
        # Leave-out multiplies residuals by the outcome, whose other parts only add noise.
        y = rows.without_controls(y, self.overlap) if len(x) else y
        spreads = weights if sampled and weights is not None else np.ones(len(y))
        self._by_row = Estimators(rows, y, spreads)
        self._leaving = self._collapsed(y, spreads) if by_match else self._by_row

    def _collapsed(self, y: Array, spreads: Array) -> Estimators:
        """Make each mover's match one cell. A stayer's cannot be left out, but its rows can."""
        rows, network = self._by_row.regression, self.network
        moves = network.matches.spread(network.is_mover)[rows.match]
        keys = np.where(moves, rows.match, len(network.firm) + np.arange(len(moves)))
        _, first, cell = np.unique(keys, True, True)
        roots = np.broadcast_to(rows.roots, len(y))
        sizes, totals, spreads = (
            np.bincount(cell, roots * each) for each in (roots, y, roots * spreads)
        )
        cells = Regression(network, rows.match[first], sizes)
        return Estimators(cells, totals / np.sqrt(sizes), spreads / sizes)

    def _of(self, method: str) -> Estimators:
        return self._leaving if method == "leave_out" else self._by_row

    def _use(self, leverages: Leverages) -> None:
        for estimators in {self._by_row, self._leaving}:
            estimators.use(leverages)
        rows = self._by_row
        # Random leverages cannot tell a residual share of 0 from a small one.
        least = 1e-7 if self.network.inverse is not None else 0.3 * rows.left_by_effects
        if (rows.left <= least).any():
            raise FullLeverage(rows.left <= least)

    def _covariances(self, rng: np.random.Generator) -> dict[str, Array]:
        if self._leaving is self._by_row:
            return self._by_row.covariances(list(METHODS), rng)
        by_row = self._by_row.covariances(list(METHODS[:2]), rng)
        return by_row | self._leaving.covariances(["leave_out"], rng)

    def _estimates(self) -> dict[str, Array]:
        return {method: self._of(method).estimate(method) for method in METHODS}

    @property
    def _residuals(self) -> float:
        return float(np.mean(self._by_row.fit.residuals**2))

    def exactly(self, rng: np.random.Generator) -> Components:
        self._use(exact_leverages(self.network))
        noise = dict.fromkeys(METHODS, np.zeros(3))
        return Components(self._estimates(), self._covariances(rng), noise, 0, self._residuals)

    def _project(self, projections: Projections, total: int) -> list[Array]:
        """Draw until there are `total`, and return the new ones' effects on the corrections."""
        batch, out = int(np.clip(BATCH_CELLS // len(self.network.firm), 4, 64)), []
        known = METHODS[1:] if projections.count else ()  # the first draws supply the slopes
        slopes = [self._of(method).slopes(method) for method in known]
        while count := min(batch, total - projections.count):
            parts = projections.draw(count)
            if slopes:
                out.append(np.hstack([projections.effect_of(parts, each) for each in slopes]))
            advance("Random projections", count, total)
        self._use(projections.estimate())
        return out

    def by_projections(self, rng: np.random.Generator, count: int | None) -> Components:
        """Use `count` projections, or else as many as make their noise small."""
        projections, total = Projections(self.network, rng), count or FEWEST_PROJECTIONS
        self._project(projections, min(total, FEWEST_PROJECTIONS) // 2)
        effects = self._project(projections, total)
        covariances = self._covariances(rng)
        errors = np.sqrt(np.concatenate([covariances[name].diagonal() for name in METHODS[1:]]))
        while True:
            spread = np.vstack(effects).std(axis=0, ddof=1)
            needed = np.max(spread / (NOISE_SHARE * errors + 1e-300)) ** 2
            total = int(min(1.1 * needed, 4 * projections.count, MOST_PROJECTIONS))
            if count or needed <= projections.count or total <= projections.count:
                break
            effects += self._project(projections, total)
        noise = np.r_[np.zeros(3), spread / np.sqrt(projections.count)].reshape(3, 3)
        return Components(
            self._estimates(),
            covariances,
            dict(zip(METHODS, noise)),
            projections.count,
            self._residuals,
        )
