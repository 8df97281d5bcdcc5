"""Averages over rows or units, orthogonalized to the levels of several terms."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._errors import UndefinedError
from ...core.arrays import Array, flat
from ...core.levels.graph import add_rows
from ...core.projection import correction
from ...data.inputs.columns import listed
from ...estimation.crossed.batch import row_batches, unit_batches
from ...estimation.crossed.system import CrossedSystem
from ...estimation.likelihoods.base import Moment
from ..covariance.influence import Influence, Part
from .subgroups import SubgroupMean, refuse_broken


def _shared(system: CrossedSystem, by_unit: Array) -> Array:
    """Divide the units' values among their rows, if those are the system's pieces."""
    return system.units.spread(by_unit / system.units.sizes) if system.by_row else by_unit


class CrossedAverage(SubgroupMean[CrossedSystem]):
    """A row's moment is corrected for each of its levels, and a unit's for its own."""

    def _moments(
        self, system: CrossedSystem, point: Array, order: int
    ) -> Iterator[tuple[slice, Moment]]:
        function = self.moment_at(system, point)
        for batch in (unit_batches if self._per_unit else row_batches)(system, point, order):
            with np.errstate(all="ignore"):
                moment = function(batch)
            yield batch.where, moment

    def _counts(self, system: CrossedSystem) -> Array:
        """Return each piece's count in each output."""
        pieces, masks = system.pieces, self._groups.masks
        counts = (
            _shared(system, masks(system.units.unit))
            if self._per_unit
            else pieces.sum(system.likelihood.rows.totals(pieces.rows, masks(pieces.row_numbers)))
        )
        return np.tile(counts.T, len(self.names) // len(counts))

    def by_block(self, system: CrossedSystem, point: Array, order: int) -> Array:
        order, graph = system.effective_order(order), system.levels.graph
        blocks = system.units if self._per_unit else system.pieces
        projection = system.projection(point, order)
        multipliers = projection.settled_multipliers if self._per_unit else projection.multipliers
        out = np.zeros((len(self.names), len(blocks)))
        owners = (np.arange(len(blocks)) if self._per_unit else blocks.owners)[None]
        for where, (value, gain) in self._moments(system, point, order):
            own = multipliers[:, where] if self._per_unit else graph.at_rows(multipliers, where)
            with np.errstate(all="ignore"):
                add_rows(flat(value + correction(gain, own)), owners, where.start, out)
        return (_shared(system, out) if self._per_unit else out).T

    def estimate(self, system: CrossedSystem, point: Array, order: int) -> Array:
        with np.errstate(invalid="ignore"):  # a resample can miss a subgroup
            return self.by_block(system, point, order).sum(axis=0) / self._counts(system).sum(
                axis=0
            )

    def check(self, system: CrossedSystem, point: Array, order: int, units: pd.Index) -> None:
        """Refuse an average that is not finite."""
        unbounded = system.unbounded(point)
        if self._needs_finite and unbounded.any():
            named = units[unbounded[: len(units)]]
            raise UndefinedError(
                f"Under prelim='mle' the effects of {unbounded.sum()} level(s) are infinite"
                f"{f' ({listed(named)})' if len(named) else ''}, so this average does not exist. "
                "Use prelim='shrink'."
            )
        broken = ~np.isfinite(self.by_block(system, point, order)).all(axis=1)
        first_rows = system.units.starts[:-1][broken]
        refuse_broken(units[np.unique(system.levels.graph.codes[0, first_rows])])

    def _through_levels(self, system: CrossedSystem, point: Array, order: int) -> Array:
        """Return each piece's influence through the other terms' levels, to first order."""
        profile, scores = system.demeaning(point, order), system.row_scores(point, order)[0]
        slopes = np.hstack([gain[0] for _, (_, gain) in self._moments(system, point, 1)])
        fits: Iterator[Array] = map(profile.fitted, slopes)
        if self._per_unit:  # only the priors tell one term's effects from another's
            precision = system.prior(point).precision
            pulls = [np.zeros(len(scores))] * len(slopes)
            if self._origin is not None and self._origin.centred:
                pulls = [*map(self._origin.centring(system, point).pull, slopes)]
            fits = (profile.fitted_to_levels(a, precision, b) for a, b in zip(slopes, pulls))
        pieces = system.pieces
        return np.column_stack([pieces.sum(fit * scores) for fit in fits])

    def direct(self, system: CrossedSystem, point: Array, order: int) -> Influence:
        sums, counts = self.by_block(system, point, order), self._counts(system)
        total = counts.sum(axis=0)
        values = (
            sums - counts * sums.sum(axis=0) / total + self._through_levels(system, point, order)
        )
        return [Part(values / total, system.pieces.unit)]
