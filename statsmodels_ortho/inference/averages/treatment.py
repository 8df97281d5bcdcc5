"""Average effects on the treated: from the reference of an i() variable to each row's own level.

References
----------
Sun, L. and S. Abraham (2021). Estimating Dynamic Treatment Effects in Event Studies with
Heterogeneous Treatment Effects. Journal of Econometrics 225(2).

Wooldridge, J. (2023). Simple Approaches to Nonlinear Difference-in-Differences with Panel Data.
Econometrics Journal 26(3).
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd

from ..._options import suggestion
from ..._typing import Column
from ..._warnings import Note
from ...core.arrays import Array
from ...data.checks.identification import Unknown
from ...data.formula.indicators import Scale, level_label
from ...data.inputs.columns import is_categorical, listed
from ...data.panel import Panel
from .average import Average
from .counterfactuals import Scenario, Variables
from .multiples import Multiples
from .responses import Contrast, row_average
from .subgroups import Subgroups, subgroups

CURE = (
    "Every cohort needs rows at the reference level, so leave out units that are always treated. "
    "Every period needs untreated units: if none are never treated, give the last cohort the "
    "reference level throughout, and leave out the periods from its treatment on."
)


def _scale(panel: Panel, formula: Variables, name: str) -> Scale:
    scales = [each for each in panel.sample.encoder.factor_scales if each.references]
    known = [each.shown for each in scales if each.shown in formula.names]
    if name not in known:
        raise ValueError(
            f"treatment_effects needs a column that enters the formula through i() with a "
            f"reference, as in i({name}, ref=-1), or i({name}) for a 0/1 treatment. This formula "
            f"has {listed(list(dict.fromkeys(known))) or 'none'}.{suggestion(name, known)}"
        )
    return next(each for each in scales if each.shown == name)


def _treated_levels(scale: Scale, values: pd.Series) -> Array:
    """Flag the levels from 0 on; failing numbers, those after the reference in a declared order."""
    numbers = pd.to_numeric(pd.Series(scale.levels, dtype=object), errors="coerce")
    places = np.arange(len(numbers))
    if numbers.drop(scale.references).notna().all():
        return numbers.to_numpy(dtype=float) >= 0
    ordered = is_categorical(values) and values.cat.ordered
    return places > scale.references[0] if ordered else places >= 0


def _asked_levels(scale: Scale, levels: object) -> Array:
    several = isinstance(levels, Iterable) and not isinstance(levels, str)
    asked = [level_label(one) for one in (levels if several else [levels])]  # type: ignore[attr-defined]
    labels = [level_label(one) for one in scale.levels]
    valid = [label for place, label in enumerate(labels) if place not in scale.references]
    if wrong := [label for label in asked if label not in valid]:
        raise ValueError(
            f"levels has {listed(wrong)}, but {scale.shown!r} has effects at {listed(valid, 30)}."
        )
    return np.isin(labels, asked)


def _moved_rows(change: Scenario) -> Array:
    """Flag the rows that have an effect of their own, which those of a second reference lack."""
    flags = [np.ravel(abs(change.x).sum(axis=0)) > 0, *(each.flags for each in change.unknown)]
    if change.moving is not None:
        flags.append(np.abs(change.moving.steps).sum(axis=0) > 0)
    return np.any(flags, axis=0)


def treatment_effects(
    panel: Panel, name: str, by: Column | Literal[False] | None, levels: object
) -> tuple[Average | Multiples, list[Unknown], list[Note]]:
    """Return the target behind the results' method of this name, which documents the arguments."""
    if by is True:
        raise ValueError("by must be a column, None for each level, or False for one number.")
    formula = Variables(panel, None, by_subgroup=True)
    scale = _scale(panel, formula, name)
    values = panel.sample.inputs[scale.column].iloc[panel.order]
    codes, reference = scale.codes(values), scale.levels[scale.references[0]]
    base, change = formula.scenario(), formula.change_to({name: reference})
    chosen = (
        np.ones(len(scale.levels), dtype=bool) if by is None else _treated_levels(scale, values)
    )
    chosen = chosen if levels is None else _asked_levels(scale, levels)
    chosen[scale.references] = False
    rows = chosen[codes] & _moved_rows(change)
    if not rows.any():
        raise ValueError(
            f"No row is treated: {name!r} has no level from 0 on besides its reference. Name the "
            "treated levels with levels=."
        )
    used = np.unique(codes[rows])
    if by is None:
        groups = Subgroups(np.where(rows, np.searchsorted(used, codes), -1), [""] * len(used))
    else:
        groups = subgroups(panel, None if by is False else by, per_unit=False, among=rows)
    average, unknown = row_average(panel, base, {"ATT": Contrast.between(None, change)}, groups)
    text = f"Effects are changes in the mean outcome from {name} = {level_label(reference)}"
    if by is None:
        own = np.resize([scale.name(place) for place in used], len(average.names)).tolist()
        average.names = [a + b.removeprefix("ATT") for a, b in zip(own, average.names)]
        return average, unknown, [Note(f"{text}, each over the rows at its own level.")]
    shown = listed([level_label(scale.levels[place]) for place in used], 30).replace("'", "")
    return average, unknown, [Note(f"{text}, over the {rows.sum()} rows at {shown}.")]
