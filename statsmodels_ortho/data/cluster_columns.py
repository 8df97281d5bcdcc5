"""The cluster variables that a user names or passes, as columns of the data."""

from __future__ import annotations

from collections.abc import Sized

import numpy as np
import pandas as pd

from .._typing import Column
from .factors import combined
from .sample import Sample
from .tables import aligned, as_pandas, column, has_labels, positions, several

_ROLE = "cluster variable"


def _named(text: str, frame: pd.DataFrame) -> list[pd.Series]:
    """Read a column's name, or names joined as after a formula's bar: "a + b^c"."""
    if text in frame.columns:
        return [column(frame, text, _ROLE)]
    out = []
    for term in text.split("+"):
        parts = {name: column(frame, name, _ROLE) for name in map(str.strip, term.split("^"))}
        codes = pd.Series(combined(parts).codes, frame.index, name="^".join(parts))
        out.append(codes.where(codes >= 0))
    return out


def _given(values: Column, sample: Sample) -> pd.Series:
    """Match values for all rows of the data, or for just those that the model uses."""
    request = sample.request
    if np.ndim(values) and len(values) == len(sample.y) != len(request.index):
        labels = sample.labels if has_labels(request.index) else positions(len(values))
        used = aligned(values, labels, "groups")
        return used.set_axis(sample.positions).reindex(request.frame.index)
    return aligned(values, request.index, "groups")


def cluster_columns(groups: Column | None, sample: Sample) -> list[pd.Series]:
    """Return each way of clustering, with a value for every row of the user's data."""
    if groups is None:
        return []
    groups, frame = as_pandas(groups), sample.request.frame
    parts = [groups]
    if isinstance(groups, Sized) and not isinstance(groups, str | pd.MultiIndex):
        parts = several(groups, len(groups) if len(groups) == len(sample.y) else len(frame))
    out = []
    for part in parts:
        out += _named(part, frame) if isinstance(part, str) else [_given(part, sample)]
    return out


def as_saved(columns: list[pd.Series], sample: Sample) -> pd.Series | list[pd.Series]:
    """Return the columns as an argument that a saved call can repeat."""
    labelled = [values.set_axis(sample.request.index) for values in columns]
    return labelled[0] if len(labelled) == 1 else labelled
