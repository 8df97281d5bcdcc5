"""Turning whatever the user holds into plain, aligned pandas columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from .._options import suggestion
from ..core.arrays import Array

_NUMBER_LIKE = r"\s*[-+−(]?[$€£]?\s*(\d[\d.,' \u00a0]*|[.,]\d+)([eE][-+]?\d+)?\s*[%)€]?\s*"


def as_pandas(data: Any) -> Any:
    """Convert a polars or Arrow table or column; leave anything else alone."""
    if hasattr(data, "to_pandas") and not isinstance(data, pd.DataFrame | pd.Series):
        try:
            return data.to_pandas()
        except ImportError:  # polars without pyarrow
            if hasattr(data, "columns"):
                return pd.DataFrame(data.to_dict(as_series=False))
            return pd.Series(data.to_list(), name=data.name)
    return data


def as_table(data: Any) -> pd.DataFrame:
    data = as_pandas(data)
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        data = pd.DataFrame(data)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a pandas or polars DataFrame, not {type(data).__name__}.")
    return data


def as_frame(data: Any) -> tuple[pd.DataFrame, pd.Index]:
    """Return the data with rows numbered from 0, and the user's index.

    Named levels of the index become columns. The user's object is not changed.
    """
    data = as_table(data)
    frame = data.copy(deep=False)
    frame.index = pd.RangeIndex(len(frame))
    for name in data.index.names:
        if name is not None and name not in frame.columns:
            frame[name] = data.index.get_level_values(name)
    return frame, data.index


def column(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    """Look a column up, with an error that says what it was wanted for."""
    if name not in frame.columns:
        raise ValueError(
            f"The {role} {name!r} is not a column of the data.{suggestion(name, frame.columns)}"
        )
    if not isinstance(frame[name], pd.Series):
        raise ValueError(f"The data has several columns named {name!r}: rename all but one.")
    return frame[name]


def aligned(values: Any, index: pd.Index, role: str) -> pd.Series:
    """Return one value per row of the data. A Series is matched on its labels."""
    values = as_pandas(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if values.index.is_unique and index.isin(values.index).all():
            values = values.reindex(index)
        elif not (values.index.equals(pd.RangeIndex(len(index))) or _unlabelled(index)):
            raise ValueError(
                f"The index of {role} does not match the data's. Pass a Series with the same "
                "index, or an array in the order of the rows."
            )
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asarray(values)[:, 0]
    if np.ndim(values) != 1 or len(values) != len(index):
        raise ValueError(
            f"{role} must have one value for each of the {len(index)} rows, but has shape "
            f"{np.shape(values)}."
        )
    return pd.Series(values).reset_index(drop=True)


def _unlabelled(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and index.name == "<position>"


def subset_positions(subset: Any, index: pd.Index) -> Array:
    """Return the rows that a mask, or a list of index labels, selects."""
    if isinstance(subset, str) or callable(subset):
        raise TypeError("subset must be a boolean mask or a list of index labels.")
    subset = as_pandas(subset)
    if types.infer_dtype(subset, skipna=True) == "boolean":
        mask = aligned(subset, index, "subset")
        return np.flatnonzero(mask.astype("boolean").to_numpy(dtype=bool, na_value=False))
    labels = pd.Index(subset)
    if not labels.isin(index).all():
        raise ValueError(
            f"subset holds labels that are not in the index: {listed(labels[~labels.isin(index)])}."
        )
    if labels.has_duplicates and index.is_unique:
        raise ValueError("subset repeats labels. If it is a mask of 0s and 1s, use .astype(bool).")
    return np.flatnonzero(index.isin(labels))


def listed(values: Any, most: int = 5) -> str:
    """Show the first few values."""
    head = [repr(v) if isinstance(v, str) else str(v) for v in pd.Index(values[:most]).tolist()]
    return ", ".join(head) + (", ..." if len(values) > most else "")


def rows_text(labels: pd.Index) -> str:
    return f"{len(labels)} row{'s' * (len(labels) != 1)} (index {listed(labels)})"


def is_missing(values: pd.Series) -> Array:
    if types.is_float_dtype(values.dtype):  # Arrow tells NaN from null
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    return values.isna().to_numpy(dtype=bool)


def plain(values: pd.Series) -> pd.Series:
    """Return the column as NumPy floats, integers or booleans, or else as a categorical."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    kind = types.infer_dtype(values, skipna=True)
    complete = not values.isna().any()
    if kind in ("boolean", "integer") and complete:
        return values.astype(bool if kind == "boolean" else np.int64)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        if values.dtype == object:
            values = values.where(values.notna(), np.nan)
        return pd.Series(
            values.to_numpy(dtype=float, na_value=np.nan), values.index, name=values.name
        )
    codes, levels = factorize(values)
    return pd.Series(pd.Categorical.from_codes(codes, levels), values.index, name=values.name)


def numbers(values: pd.Series, role: str) -> Array:
    """Return a numeric column as floats."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    values = plain(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        raise ValueError(
            f"The {role} must be numeric, but holds {listed(values.cat.categories)}. Convert it "
            "with pd.to_numeric, or read the file with the right decimal= and na_values=."
        )
    return values.to_numpy(dtype=float)


def refuse_numbers_as_text(values: pd.Series, labels: pd.Index) -> None:
    """Stop a column of numbers that were read as text from becoming dummies."""
    if isinstance(values.dtype, pd.CategoricalDtype) or types.is_numeric_dtype(values.dtype):
        return
    if types.infer_dtype(values, skipna=True) not in ("string", "mixed", "mixed-integer"):
        return
    levels = pd.Series(values.dropna().unique()).astype(str).astype(object)
    if levels.str.fullmatch(_NUMBER_LIKE).mean() > 0.5:
        unreadable = pd.to_numeric(values.astype(object), errors="coerce").isna().to_numpy()
        shown = np.flatnonzero(unreadable if unreadable.any() else ~unreadable)
        raise ValueError(
            f"Column {values.name!r} holds numbers stored as text, such as "
            f"{listed(values.iloc[shown], 3)} in {rows_text(labels[shown])}, and would become "
            f"{len(levels) - 1} dummies. Convert it with pd.to_numeric (read decimal commas with "
            f"decimal=','), or write C({values.name}) if dummies are meant."
        )


class Factor(NamedTuple):
    codes: Array
    levels: pd.Index


def factorize(values: pd.Series) -> Factor:
    """Code the levels that occur, in sorted order; missing values get -1."""
    codes, levels = pd.factorize(values, sort=True)
    if not isinstance(levels.dtype, np.dtype):
        levels = pd.Index(levels.tolist())
    if types.is_float_dtype(levels.dtype):
        gone = np.isnan(levels.to_numpy())
        if gone.any():
            return factorize(pd.Series(values.to_numpy(dtype=float, na_value=np.nan)))
    return Factor(codes, levels)


def group_factor(frame: pd.DataFrame, names: tuple[str, ...]) -> Factor:
    """Code the combinations of the columns; a row with a missing value gets -1."""
    parts = [factorize(column(frame, name, "group variable")) for name in names]
    for name, (_, levels) in zip(names, parts):
        if levels.dtype.kind == "f" and len(levels):
            largest = np.abs(levels.to_numpy()).max()
            if not largest < 2.0 ** (np.finfo(levels.dtype).nmant + 1):
                raise ValueError(
                    f"The ids in {name!r} are floats as large as {largest:g}, which cannot tell "
                    "neighbouring integers apart. Read the column as integers or text."
                )
    if len(parts) == 1:
        return Factor(parts[0].codes, parts[0].levels.rename(names[0].strip("<>")))
    complete = np.all([part.codes >= 0 for part in parts], axis=0)
    shape = [max(len(part.levels), 1) for part in parts]
    cells = np.ravel_multi_index([part.codes[complete] for part in parts], shape)
    occurring, places = np.unique(cells, return_inverse=True)
    codes = np.full(len(frame), -1)
    codes[complete] = places
    columns = [part.levels[at] for part, at in zip(parts, np.unravel_index(occurring, shape))]
    return Factor(codes, pd.MultiIndex.from_arrays(columns, names=names))


def restrict(factor: Factor, rows: Array) -> Factor:
    """Keep some rows, and only the levels that they use."""
    codes = factor.codes[rows]
    used = np.bincount(codes, minlength=len(factor.levels)) > 0
    return Factor((np.cumsum(used) - 1)[codes], factor.levels[used])
