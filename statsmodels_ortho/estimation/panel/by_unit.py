"""The handling of one set of effects for each unit, and how it moves to other samples."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.arrays import Array, Blocks
from ..likelihoods.base import Likelihood
from .plan import Plan
from .preliminary import Given, Shrunken, prior_design
from .roles.samples import Draw
from .unit_sums import UnitSums

# A subsample gives the start. If it is large, a subsample of it does the same for it.
_COARSE_ROWS, _MAX_STRIDE = 10_000, 32


class ByUnit(UnitSums):
    """Its equations are in `unit_equations.py`, and the sums of its averages in `unit_sums.py`."""

    def unsplit(self) -> ByUnit:
        return ByUnit(self.likelihood, self.units, Plan("shrink"), self._design)

    @classmethod
    def build(
        cls, likelihood: Likelihood, units: Blocks, plan: Plan, rng: np.random.Generator
    ) -> ByUnit:
        if plan.by_unit is not None:
            likelihood = likelihood.with_known_effects()
        design = None
        if plan.kind in ("shrink", "split"):
            design = prior_design(likelihood.prior_regressors(units), likelihood.rows.unit_weights)
        folds = plan.folds(likelihood, units, rng)
        if folds is not None and likelihood.rows.lagged is not None:
            plan = replace(plan, unseen=likelihood.unseen_directions(units, folds[1]))
        return cls(likelihood, units, plan, design, folds)

    def _on_folds(self, units: Blocks, chosen: Array, n_splits: int) -> ByUnit:
        folds = None
        if self.plan.kind == "split":
            folds = self.prelim.blocks.take(chosen), self.blocks.take(chosen)
        plan = replace(self.plan, n_splits=n_splits)
        return ByUnit(self.likelihood, units, plan, self._design, folds)

    def single_split(self, split: int) -> ByUnit:
        size = len(self.blocks) // self.plan.n_splits
        return self._on_folds(self.units, np.arange(split * size, (split + 1) * size), 1)

    def subsample(self) -> ByUnit | None:
        enough = max(_COARSE_ROWS, 200 * len(self.coordinates))
        stride = min(int(self.blocks.starts[-1]) // enough, len(self.units) // 1000, _MAX_STRIDE)
        if stride < 4:
            return None
        return self._on_units(np.arange(0, len(self.units), stride))

    def _on_units(self, kept: Array) -> ByUnit:
        chosen = (np.arange(self.n_folds)[:, None] * len(self.units) + kept).ravel()
        return self._on_folds(self.units.take(kept), chosen, self.plan.n_splits)

    def learn_from(self, subsample: ByUnit) -> None:  # type: ignore[override]
        if isinstance(self.prelim, Shrunken) and isinstance(subsample.prelim, Shrunken):
            self.prelim.coefficients = subsample.prelim.coefficients

    def with_same_index(self, likelihood: Likelihood, point: Array, at: Array) -> ByUnit:
        effects = self.at(point)[1]
        prelim = Given(likelihood, self.blocks, lambda theta: likelihood.to_user(theta, effects))
        return ByUnit(likelihood, self.units, self.plan, self._design, prelim=prelim)

    def simulated(self, point: Array, rng: np.random.Generator) -> Likelihood:
        plan = replace(self.plan, kind="shrink", unseen=None)
        theta, effects = ByUnit(self.likelihood, self.units, plan, self._design).at(point)
        return self.likelihood.simulate(theta, self.units, effects, rng)

    def on_draw(self, draw: Draw) -> ByUnit:
        if draw.rng is None and self.plan.kind == "split":
            return self._on_units(draw.units.unit)
        plan = replace(self.plan, n_splits=draw.n_splits)
        folds = None if draw.rng is None else plan.folds(draw.likelihood, draw.units, draw.rng)
        return ByUnit(draw.likelihood, draw.units, plan, self._design, folds)
