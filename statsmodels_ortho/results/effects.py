"""A panel's effects at its estimate, labelled by level."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..data.panel import Panel
from ..estimation.panel.system import PanelSystem


def labelled_effects(
    panel: Panel, system: PanelSystem, point: Array | None
) -> tuple[pd.Series | pd.DataFrame, dict[str, pd.Series]]:
    """Return the first term's effects and the later terms'. Without a root they are NaN."""
    terms, factors = panel.sample.encoder.terms, panel.sample.factors
    values = {place: np.full(len(factor.levels), np.nan) for place, factor in enumerate(factors)}
    values[0] = np.tile(values[0], (system.dim, 1))
    if point is not None:
        levels = np.append(system.coordinates.theta(point)[len(system.names) :], 0.0)
        values |= {place: levels[columns] for place, columns in panel.dummy_columns.items()}
        values |= system.handling.reported_effects(point)
    later = {
        terms[place].name: pd.Series(values[place], factors[place].levels, name=terms[place].name)
        for place in range(1, len(terms))
    }
    if system.dim == 1:
        return pd.Series(values[0].ravel(), panel.units, name="effect"), later
    return pd.DataFrame(values[0].T, panel.units, system.likelihood.effect_names), later
