"""The levels of a later term: as parameters, or orthogonalized like any function of effects."""

from __future__ import annotations

import numpy as np

from .._errors import UndefinedError
from ..core.arrays import Array
from ..data.absorption import Absorber
from ..data.formula.indicators import level_label
from ..data.panel import Panel
from ..estimation.panel.system import PanelSystem
from ..estimation.solving.system import System
from .covariance.influence import Influence, Part
from .run import EstimationRun
from .targets import Expansion, Parameters, Target

_MAX_LEVELS = 500


class CommonLevels(Parameters):
    """Levels of a later term, at these places in theta."""

    def __init__(self, names: list[str], places: Array) -> None:
        self.names, self._places = names, places

    def estimate(self, system: System, point: Array, order: int) -> Array:
        return system.coordinates.theta(point)[self._places]

    def expand(self, system: System, point: Array, order: int) -> Expansion:
        gradient = np.zeros((len(self.names), len(point)))
        gradient[np.arange(len(gradient)), self._places] = system.coordinates.level_scale
        return Expansion([], gradient)


class CrossedLevels(Target[PanelSystem]):
    """Levels beside crossed terms, at these columns of the independent dummies.

    Each is a weighted sum of the rows' effects, namely their regression on those dummies.
    """

    def __init__(self, names: list[str], columns: Array) -> None:
        self.names, self._columns = names, columns

    def _absorber(self, system: PanelSystem) -> Absorber:
        assert system.crossing is not None
        units, n = system.units, system.units.starts[-1]
        dummies = system.crossing.dummies.take(units.rows)
        return Absorber(dummies, np.zeros((0, n)), units.renumbered(), np.ones(n))

    def estimate(self, system: PanelSystem, point: Array, order: int) -> Array:
        index = system.handling.corrected_index(point, order)
        return self._absorber(system).residuals(index[None])[1][self._columns, 0]

    def direct(self, system: PanelSystem, point: Array, order: int) -> Influence:
        absorber = self._absorber(system)
        assert absorber.levels is not None
        chosen = np.equal.outer(np.arange(absorber.dummies.width), self._columns) * 1.0
        solved = absorber.levels.solve(chosen).T
        weights = (absorber.within(absorber.dummies.times(line)) for line in solved)
        return [Part(*system.handling.influence_on_index(point, order, weights))]


def _holds_levels(panel: Panel, run: EstimationRun, place: int) -> str | None:
    """Return a cluster variable that holds some level's rows in one cluster, if there is one."""
    levels = panel.sample.factors[place].codes[panel.order]
    for way in run.cov.clusters.ways if run.cov.clusters else ():
        codes = (
            way.codes
            if run.cov.clusters and run.cov.clusters.by_row
            else panel.blocks.spread(way.codes)
        )
        cells, counts = np.unique(levels * way.count + codes, return_counts=True)
        if (counts == np.bincount(levels)[cells // way.count]).any():
            return way.name
    return None


def _cure(panel: Panel, place: int) -> str:
    factors = [
        n if n.isidentifier() else f"`{n}`" for n in panel.sample.encoder.terms[place].factors
    ]
    term = f"i({factors[0]})" if len(factors) == 1 else ":".join(f"C({n})" for n in factors)
    return f"Move it before the bar, as {term}, and tell a pair's occasions apart with time=."


def common_levels(
    panel: Panel, run: EstimationRun, place: int
) -> tuple[Target, list[str], list[str]]:
    """Return the target of a term's free levels, the labels of all, and those that are 0."""
    name, levels = panel.sample.encoder.terms[place].name, panel.sample.factors[place].levels
    if len(levels) > _MAX_LEVELS:
        raise UndefinedError(
            f"{name!r} has {len(levels):,} levels; standard errors are for up to {_MAX_LEVELS}."
        )
    if panel.sample.linked:
        raise UndefinedError(
            f"The levels of {name!r} have no standard errors beside nodes. {_cure(panel, place)}"
        )
    if way := _holds_levels(panel, run, place):
        raise UndefinedError(
            f"A level of {name!r} lies in one cluster of {way!r}, which leaves nothing to estimate "
            "its variance from. Choose other clusters with get_robustcov_results."
        )
    crossing, labels = panel.crossing, list(map(level_label, levels))
    columns = (panel.dummy_columns if crossing is None else crossing.columns)[place]
    free = columns < panel.all_dummies.width
    names = [f"{name}::{label}" for label, flag in zip(labels, free) if flag]
    if not names:
        raise UndefinedError(f"{name!r} has no levels of its own: the other effects absorb it.")
    target: Target = CommonLevels(names, len(run.system.names) + columns[free])
    if crossing is not None:
        target = CrossedLevels(names, columns[free])
    return target, labels, [label for label, flag in zip(labels, free) if not flag]
