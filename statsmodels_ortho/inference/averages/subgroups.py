"""The subgroups of rows or units that `by` asks for."""

from __future__ import annotations

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..._typing import Column
from ..._warnings import Note
from ...core.arrays import Array
from ...data.inputs.columns import listed, rows_text
from ...data.inputs.factors import Factor, factorize
from ...data.inputs.frames import aligned, several
from ...data.inputs.labels import alike_joined
from ...data.panel import Panel

_MAX_SUBGROUPS = 100


class Subgroups(NamedTuple):
    """Subgroups of rows or of units. `labels` is [""] when there is just the whole sample.

    A code of -1 is in no subgroup.
    """

    codes: Array | None
    labels: list[str]
    shares: Array | None = None  # of units that count for less than one, as halves do

    def masks(self, items: Array) -> Array:
        out = np.ones((1, len(items)))
        if self.codes is not None:
            out = out * (self.codes[items] == np.arange(len(self.labels))[:, None])
        return out if self.shares is None else out * self.shares[items]

    def names(self, names: list[str]) -> list[str]:
        return [name + label for name in names for label in self.labels]


def exogenous(panel: Panel, name: str, role: str) -> pd.Series:
    """Return a column in the panel's order, unless it is made of the model's outcomes."""
    sample = panel.sample
    outcomes = sample.encoder.columns_of(sample.request.outcome, sample.request.frame)
    outcomes += [sample.equations.variable] if sample.equations else []
    if name in outcomes + [sample.encoder.display(lag) for lag in sample.lagged_outcome]:
        raise ValueError(
            f"The {role} {name!r} is an outcome of the model, so it cannot be treated as given. "
            "Moments that involve outcomes belong in OrthoGMM, which reads them from z.y."
        )
    return sample.values(name, role).iloc[panel.order]


def _subgroup_factor(
    panel: Panel, by: Column, unnamed: str, per_unit: bool, among: Array | slice
) -> Factor:
    sample = panel.sample
    if isinstance(by, str):
        values = exogenous(panel, by, "subgroup variable")
    else:
        values = sample.on_rows(aligned(by, sample.request.index, "by"), "by=").iloc[panel.order]
    if sample.request.rules.missing_codes:
        values = alike_joined(values)[0]
    codes, levels = factorize(values.iloc[among])
    name = unnamed if values.name is None else values.name
    if (codes < 0).any():
        rows = rows_text(sample.labels[panel.order[among][codes < 0]])
        raise ValueError(f"by={name!r} is missing in {rows}. Give those rows a label of their own.")
    if per_unit:
        codes, mixed = panel.blocks.first_values(codes)
        if mixed.any():
            raise ValueError(
                f"by={name!r} changes within unit(s) {listed(panel.units[mixed])}. An average over "
                "units needs one subgroup per unit."
            )
    return Factor(codes, levels.rename(name))


def subgroups(
    panel: Panel, by: Column | None, per_unit: bool, among: Array | None = None
) -> Subgroups:
    """Return the combinations of one or several columns that occur, or do `among` some rows."""
    shares = panel.sample.unit_shares if per_unit else None
    shares = None if shares is None else shares[panel.order[panel.blocks.starts[:-1]]]
    if by is None:
        return Subgroups(None if among is None else among - 1, [""], shares)
    parts = several(by, len(panel.sample.request.index))
    if not parts:
        raise ValueError("by is empty: name a column, or leave it out.")
    names = ["group"] if len(parts) == 1 else [f"group{k + 1}" for k in range(len(parts))]
    rows = slice(None) if among is None else np.flatnonzero(among)
    factors = [_subgroup_factor(panel, *each, per_unit, rows) for each in zip(parts, names)]
    codes = factors[0].codes
    for factor in factors[1:]:
        codes = np.unique(codes * len(factor.levels) + factor.codes, return_inverse=True)[1]
    firsts = np.unique(codes, return_index=True)[1]
    if len(firsts) > _MAX_SUBGROUPS:
        raise ValueError(
            f"by={listed([factor.levels.name for factor in factors])} has {len(firsts)} values; "
            f"bin it into {_MAX_SUBGROUPS} or fewer."
        )
    columns = [[f"{f.levels.name}={level}" for level in f.levels[f.codes[firsts]]] for f in factors]
    if among is not None:
        codes = np.where(among, codes[np.cumsum(among) - 1], -1)
    return Subgroups(codes, [" | " + ", ".join(cell) for cell in zip(*columns)], shares)


def pooled_notes(panel: Panel, by: Column | Literal[False] | None) -> list[Note]:
    """Say that subgroups share the coefficients, unless the formula gives them their own."""
    if by is None or by is False:
        return []
    parts = several(by, len(panel.sample.request.index))
    names = [part if isinstance(part, str) else getattr(part, "name", None) for part in parts]
    varied = [name for name in panel.names if ":" in name or "*" in name]
    if all(re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", " ".join(varied)) for name in names):
        return []
    text = (
        "Unless the formula interacts them with a regressor, the subgroups share its coefficient. "
        "Their effects then differ only through the model's form, since a change moves the mean "
        "more where that is steeper. To test whether a subgroup responds differently, fit each by "
        "itself, and join the fits with stack()."
    )
    return [Note(text)]
