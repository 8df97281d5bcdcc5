"""What else a changed variable feeds: the lags that follow it, and the parts that cannot."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._warnings import InferenceWarning, Note
from ...core.arrays import Array
from ...data.formula.lags import Lag
from ...data.formula.syntax import column_name, names_in, same_expression
from ...data.inputs.columns import listed, native
from ...data.sample import Sample

SIDES = ("left", "right")  # the roles of a tobit's limits
SHIFTS = {"offset": "offset", "exposure": "exposure"} | {side: f"{side} limit" for side in SIDES}


def _reads(sample: Sample, lag: Lag) -> set[str]:
    return set(sample.encoder.columns_of(lag.inner, sample.request.frame))


def _sharing(sample: Sample, lag: Lag) -> list[Lag]:
    """Return the other lags that read all of this one's columns, in the same period."""
    return [
        other
        for other in sample.encoder.lags
        if other != lag
        and other.periods == lag.periods
        and _reads(sample, lag) <= _reads(sample, other)
    ]


def _follows(sample: Sample, lag: Lag, other: Lag) -> bool:
    """Say whether one of `_sharing` is a function of the lag's value alone."""
    encoder, name = sample.encoder, column_name(lag.inner)
    if not sample.request.rules.lags_move_together:
        return False
    if same_expression(lag.inner, other.inner):
        return True
    behind = encoder.variables_of(encoder.inputs_of(other.inner, sample.request.frame))
    return not lag.is_total and behind == [name]


def followers(sample: Sample, column: str) -> list[Lag]:
    """Return the lags that move with a variable, as lag(x**2) does with lag(x)."""
    own = [lag for lag in sample.encoder.lags if lag.placeholder == column]
    return [other for lag in own for other in _sharing(sample, lag) if _follows(sample, lag, other)]


def with_followers(sample: Sample, changes: Mapping[str, Any], n_rows: int) -> dict[str, Any]:
    """Add the values of the `followers` that are not set already."""
    out = dict(changes)
    for lag in (lag for lag in sample.encoder.lags if lag.placeholder in changes):
        for other in followers(sample, lag.placeholder):
            values = changes[lag.placeholder]
            if not same_expression(lag.inner, other.inner):
                frame = pd.DataFrame({column_name(lag.inner): values}, range(n_rows))
                values = sample.encoder.expression(other.inner, frame, "lagged expression")
            out.setdefault(other.placeholder, values)
    return out


def _lag_notes(sample: Sample, names: Collection[str], together: bool) -> list[Note]:
    lags, show = sample.encoder.lags, sample.encoder.display
    fed = {lag.text for lag in lags if set(names_in(lag.inner)) & set(names)}
    held = sorted(fed - set(names))
    text = (
        f"A change lasts for one period, so {listed(held)} stays as it is. For a lasting "
        "change, give it the same value."
    )
    notes = [Note(text)] * bool(held and together)
    for lag in (lag for lag in lags if show(lag.placeholder) in names):
        stuck = [other.text for other in _sharing(sample, lag) if not _follows(sample, lag, other)]
        if stuck := [name for name in stuck if not (together and name in names)]:
            text = (
                f"{listed(stuck)} stays as it is when {lag.text} changes, though it is made of the "
                "same values. To move both, take lags of bare columns, as in I(lag(x) * lag(z))."
            )
            notes.append(Note(text, InferenceWarning))
    return notes


def _is_monotone_in(values: Array, variable: Array) -> bool:
    order = np.argsort(variable)
    steps, ties = np.diff(values[order]), np.diff(variable[order]) == 0
    return bool(steps.any() and not steps[ties].any() and steps.min() * steps.max() >= 0)


def _shift_notes(sample: Sample, names: Collection[str]) -> list[Note]:
    request, notes = sample.request, []
    numeric = [n for n in names if n in sample.inputs and sample.inputs[n].dtype.kind in "fi"]
    for role, column in sample.encoder.roles.items():
        moves = column in names and column not in request.borrowed
        if role not in SHIFTS or role in request.scalars or moves or sample.choices is not None:
            continue
        values = native(sample.values(column, role)).to_numpy(dtype=float)
        values = np.nan_to_num(values, posinf=1e150, neginf=-1e150)
        if found := [n for n in numeric if _is_monotone_in(values, sample.inputs[n].to_numpy())]:
            text = (
                f"The {SHIFTS[role]} follows from {listed(found)} in the data, but stays as it is "
                f"here. To move it too, name that column itself, as in exposure={found[0]!r}."
            )
            notes.append(Note(text, InferenceWarning))
        elif column == f"<{role}>":
            text = "The {} was given as values, so it stays as it is. Name a column to move it too."
            notes.append(Note(text.format(SHIFTS[role])))
    return notes


def held_notes(sample: Sample, names: Collection[str], together: bool) -> list[Note]:
    """Say what stays as it is when some variables change, `together` or one by one."""
    return _lag_notes(sample, names, together) + _shift_notes(sample, names)
