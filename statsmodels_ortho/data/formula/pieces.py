"""A formula's expressions as columns: on all rows of a sample, or on each row alone."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import FormulaError
from ...core.arrays import Array
from ..inputs.columns import is_missing
from ..inputs.frames import column
from .evaluation import evaluate
from .syntax import cannot_evaluate

_HANDLES_MISSING = re.compile(
    r"\b(isna|isnull|isnan|isfinite|notna|notnull|fillna|nan_to_num|combine_first)\b"
)
VECTORS = (pd.Series, np.ndarray, pd.Index, pd.api.extensions.ExtensionArray, list)


class Piece(NamedTuple):
    """One expression of a formula, which the engine sees as a plain column."""

    text: str  # as the engine would have named it
    code: str
    reads: list[str]
    # "row" needs only its own row. "history" needs the neighbours, which new data brings along.
    # "sample" rests on the sample in a way that could not be frozen.
    reach: str

    @property
    def required(self) -> list[str]:
        """The columns in which a missing value makes the piece missing."""
        return [] if self.reach != "row" or _HANDLES_MISSING.search(self.code) else self.reads


def complete_rows(frame: pd.DataFrame, names: list[str]) -> Array:
    gone = np.zeros(len(frame), dtype=bool)
    for name in names:
        gone |= is_missing(column(frame, name, "variable"))
    return ~gone


def as_column(value: object, labels: pd.Index) -> pd.Series | None:
    """Return `value`, numbered from 0, if it holds one value for each of the labelled rows."""
    if not isinstance(value, VECTORS) or np.shape(value) != (len(labels),):
        return None
    if isinstance(value, pd.Series) and not value.index.equals(labels):
        alike = labels.nlevels == value.index.nlevels and labels.is_unique
        if alike and value.index.is_unique and labels.isin(value.index).all():
            value = value.reindex(labels)
        elif not value.index.equals(pd.RangeIndex(len(labels))):
            return None
    return pd.Series(value).reset_index(drop=True)


def _is_void(value: object) -> bool:
    return isinstance(value, (*VECTORS, float)) and bool(np.all(pd.isna(value)))


def on_all_rows(
    code: str, reads: list[str], frame: pd.DataFrame, labels: pd.Index, env: dict[str, Any]
) -> Any:
    """Evaluate with missing values in place or, if they defeat the code, on the other rows."""
    # A new Series is numbered from 0, which must not be taken for labels that are shuffled numbers.
    anonymous = labels.dtype.kind in "iu" and labels.name is None and ".index" not in code
    tables = any(isinstance(value, pd.DataFrame) for value in env.values())
    index = pd.RangeIndex(len(frame)) if anonymous and not tables else labels

    def on(rows: Array) -> Any:
        part = frame if rows.all() else frame.loc[rows, reads]
        seen = index if rows.all() else index[rows]
        value = evaluate(code, part, reads, env, seen)
        values = None if isinstance(value, pd.Index) else as_column(value, seen)
        if values is None:
            return value
        if not rows.all():
            values = values.set_axis(np.flatnonzero(rows)).reindex(range(len(frame)))
        return values.set_axis(labels)

    known = complete_rows(frame, reads)
    try:
        value = on(np.ones(len(frame), dtype=bool))
        if known.all() or not _is_void(value):
            return value
    except Exception:  # a formula can run any code
        if known.all():
            raise
    return on(known)


def row_values(piece: Piece, frame: pd.DataFrame, env: dict[str, Any]) -> pd.Series:
    """Compute a piece that needs only its own row; it is missing where its inputs are."""
    known = complete_rows(frame, piece.required)
    part = frame if known.all() else frame.loc[known, piece.reads]
    try:
        values = as_column(evaluate(piece.code, part, piece.reads, env), part.index)
    except Exception as error:  # a formula can run any code
        raise cannot_evaluate(piece.text, error) from error
    if values is None:
        raise FormulaError(f"{piece.text!r} must give one value for each row.")
    values = values.set_axis(part.index)
    return values if known.all() else values.reindex(frame.index)
