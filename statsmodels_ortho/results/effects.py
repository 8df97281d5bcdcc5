"""A panel's effects at its estimate, labelled by level."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..data.panel import Panel
from ..estimation.crossed.system import CrossedSystem
from ..estimation.panel.base import LikelihoodSystem
from ..estimation.panel.preliminary import Maximised
from ..estimation.panel.system import PanelSystem


def finite_effects(system: PanelSystem, point: Array) -> Array:
    """Return the units' effects on the user's scale, with large values for infinite MLEs."""
    return system.likelihood.to_user(system.coordinates.theta(point), system.unit_effects(point))


def _of_units(system: PanelSystem, point: Array) -> Array:
    likelihood = system.likelihood
    theta, inner = system.coordinates.theta(point), system.unit_effects(point)
    values = finite_effects(system, point)
    if isinstance(system.prelim, Maximised):
        away = np.copysign(np.inf, inner - likelihood.guess(theta, system.units))
        values = np.where(system.prelim.unbounded, away if len(away) == 1 else np.nan, values)
    return values


def _of_crossed_terms(system: CrossedSystem, point: Array) -> dict[int, Array]:
    shift = system.likelihood.effect_map(system.coordinates.theta(point))[1]
    values = np.concatenate(system.term_effects(point))
    values[system.levels.spans[0]] += shift / system.levels.ends
    away = np.copysign(np.inf, system.found(point).mode.gaps)
    values = np.where(system.unbounded(point), away, values)
    return {place: values[span] for place, span in zip(system.crossing.places, system.levels.spans)}


def labelled_effects(
    panel: Panel, system: LikelihoodSystem, point: Array | None
) -> tuple[pd.Series | pd.DataFrame, dict[str, pd.Series]]:
    """Return the first term's effects and the later terms'. Without a root they are NaN."""
    terms, factors = panel.sample.encoder.terms, panel.sample.factors
    values = {place: np.full(len(factor.levels), np.nan) for place, factor in enumerate(factors)}
    values[0] = np.tile(values[0], (system.dim, 1))
    if point is not None:
        levels = np.append(system.coordinates.theta(point)[len(system.names) :], 0.0)
        values |= {place: levels[columns] for place, columns in panel.dummy_columns.items()}
        if isinstance(system, CrossedSystem):
            values |= _of_crossed_terms(system, point)
        else:
            assert isinstance(system, PanelSystem)
            values[0] = _of_units(system, point)
    later = {
        terms[place].name: pd.Series(values[place], factors[place].levels, name=terms[place].name)
        for place in range(1, len(terms))
    }
    if system.dim == 1:
        return pd.Series(values[0].ravel(), panel.units, name="effect"), later
    return pd.DataFrame(values[0].T, panel.units, system.likelihood.effect_names), later
