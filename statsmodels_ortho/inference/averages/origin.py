"""The units' effects that averages see: free of the later terms' base levels."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ..._warnings import Note
from ...core.arrays import Array
from ...core.levels.dummies import Dummies
from ...data.centring import Centring
from ...data.checks.identification import ambiguous_columns, free_directions
from ...data.checks.screening import numbered_through
from ...data.inputs.columns import listed
from ...data.panel import Panel, absorbing
from ...estimation.likelihoods.index import IndexLikelihood
from ...estimation.panel.system import PanelSystem

# In a resample, a level without events runs off this far, in typical spreads of the index.
_RUN_OFF = 25.0
CURE = (
    "The effects can take over any share of that. Remove such a column or term from the formula, "
    "or give a factor its reference, and the effects then include it."
)


class Origin:
    """What is added to each unit's effects before a function of them is averaged.

    Without `centred` that is nothing, and they are relative to the later terms' base levels.
    """

    def __init__(self, panel: Panel, centred: bool) -> None:
        self._panel, self.centred = panel, centred and len(panel.sample.factors) > 1
        self._extra = np.zeros((1, len(panel.blocks)))
        self._last: tuple[object, Centring] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}

    @property
    def notes(self) -> list[Note]:
        """Say what the effects include."""
        panel, texts = self._panel, []
        later = listed([term.name for term in panel.sample.encoder.terms[1:]])
        if self.centred:
            texts.append(
                f"The levels of {later} are centred within whatever the units absorb, so a unit's "
                "effect includes their mean there."
            )
        elif later:
            texts.append(
                f"As when these results were saved, the effects depend on the base levels of "
                f"{later}. Fit again for effects that do not."
            )
        if len(panel.columns) < len(panel.sample.names):
            texts.append("The effects include what the dropped regressors would have explained.")
        return [Note(text) for text in texts]

    def plus(self, extra: Array) -> Origin:
        """Return the origin moved by (effects, units), on the user's scale."""
        out = copy.copy(self)
        out._extra = extra
        return out

    def centring(self, system: PanelSystem, point: Array) -> Centring:
        units, last = system.units, self._last
        if last is not None and last[0] is units:
            return last[1]
        likelihood, panel = system.likelihood, self._panel
        weights = likelihood.rows.weights(units)
        weights = np.ones(units.starts[-1]) if weights is None else weights
        linear = isinstance(likelihood, IndexLikelihood) and likelihood.family.linear
        if not linear and not np.array_equal(units.unit, panel.blocks.unit):
            later = system.handling.later_index(point)
            far = np.abs(later - np.median(later)) > _RUN_OFF * likelihood.effect_scale[0]
            weights = weights * ~far
        codes = [factor.codes[panel.order[units.rows]] for factor in panel.sample.factors[1:]]
        with absorbing():
            out = Centring(codes, panel.rows.slopes[:, units.rows], units.renumbered(), weights)
        self._last = units, out
        return out

    def pull(self, system: PanelSystem, point: Array, slopes: Array) -> Array:
        """Turn slopes in the units' centred effects into slopes in each row's later levels."""
        return self.centring(system, point).pull(slopes)

    def at(self, system: PanelSystem, point: Array) -> Array:
        """Return (effects, units) on the user's scale."""
        out = np.zeros((system.dim, len(self._panel.blocks)))
        if self.centred and np.isfinite(later := system.handling.later_index(point)).all():
            matrix = system.likelihood.effect_map(system.coordinates.theta(point))[0]
            out[:, system.units.unit] = matrix @ self.centring(system, point).shift(later)
        return out + self._extra

    def alternatives(self, system: PanelSystem, point: Array) -> list[tuple[str, Origin]]:
        """Return other origins that fit the data equally well, each with what it rests on."""
        panel, out = self._panel, []
        if panel.absorber is None or len(panel.sample.factors) > 1 and not self.centred:
            return []
        codes, first = numbered_through(panel.sample.factors[1:], panel.order)
        matrix = system.likelihood.effect_map(system.coordinates.theta(point))[0]
        for direction in free_directions(panel, ambiguous_columns(panel)):
            moves = direction.units
            if self.centred:
                later = Dummies(codes, int(first[-1])).times(np.concatenate(direction.levels))
                moves = moves + matrix @ self.centring(system, point).shift(later)
            moves = np.nan_to_num(moves)
            size = np.abs(np.linalg.solve(matrix, moves)).max()
            if size > 100 * direction.tolerance:
                step = 0.1 * system.likelihood.effect_scale[0] / size
                out.append((direction.cause, self.plus(step * moves)))
        return out
