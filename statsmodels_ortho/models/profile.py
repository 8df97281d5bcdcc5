"""A panel's log-likelihood and scores at parameters that the user chooses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..data.panel import Panel
from ..estimation.likelihood import Likelihood
from ..estimation.panel_system import PanelSystem, Plan
from ..estimation.solver import find_root
from .base import parameter_vector
from .panel_options import effects_by_unit


def _later_levels(panel: Panel, given: Mapping[str, pd.Series] | None) -> Array:
    terms, out = panel.sample.encoder.terms[1:], np.zeros(panel.rows.n_later + 1)
    if set(given or {}) != {term.name for term in terms}:
        raise ValueError(
            "With effects=, later_effects= must hold a Series for each later group term "
            f"({', '.join(term.name for term in terms) or 'there are none'}), as res.later_effects does."
        )
    for term, factor, places in zip(terms, panel.sample.factors[1:], panel.later_columns):
        values = effects_by_unit((given or {})[term.name], factor.levels, ["level"], "later_effects")[0]
        if values[places == panel.rows.n_later].any():
            raise ValueError(f"In later_effects, the base level of {term.name!r} must be 0.")
        out[places] = values
    return out[:-1]


def evaluate_at(
    panel: Panel, likelihood: Likelihood, params: Any, effects: Any, later_effects: Any = None
) -> tuple[Likelihood, Array, Array]:
    """Return the likelihood, all of theta, and the effects: the given ones, or else the best."""
    params = parameter_vector(params, likelihood.names, "params")
    if effects is not None:
        likelihood, theta = likelihood.with_known_effects(), np.r_[params, _later_levels(panel, later_effects)]
        values = effects_by_unit(effects, panel.units, likelihood.effect_names, "effects")
        return likelihood, theta, likelihood.from_user(theta, values)
    if later_effects is not None:
        raise ValueError("later_effects= would be ignored without effects=.")
    system = PanelSystem(likelihood, panel.blocks, Plan("mle"), None)
    point, k = system.start(params), len(params)
    root = find_root(lambda later: system.equations(np.r_[point[:k], later], 0)[k:], point[k:], 100, 1e-10)
    theta, best = system.at(np.r_[point[:k], root.point])
    if not root.converged or np.isnan(best).any():
        raise ValueError("The effects have no maximum at these parameters; try values nearer the fit.")
    return likelihood, theta, best
