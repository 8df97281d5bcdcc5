"""Lags within a unit, by the value of time."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from ..core.arrays import Array
from .columns import is_missing, listed, numbers, rows_text
from .syntax import FormulaError, calls, names_in


class Lag(NamedTuple):
    """A call of lag(), which the engine sees as the plain column `placeholder`."""

    placeholder: str
    text: str
    inner: str
    periods: int


def extract_lags(texts: list[str]) -> tuple[list[str], list[Lag]]:
    """Replace each call of lag() by a placeholder, so that no engine's own lag runs."""
    lags: list[Lag] = []
    found = dict(call for piece in texts for call in calls(piece, "lag"))
    for text, arguments in found.items():
        periods = re.fullmatch(r"(?:\w+\s*=\s*)?([1-9]\d*)", (arguments + ["1"])[1])
        if len(arguments) > 2 or not arguments[0] or not periods or calls(arguments[0], "lag"):
            raise FormulaError(f"Cannot read {text!r}: write lag(x), or lag(x, 2) for two periods.")
        lags.append(Lag(f"lagged_{len(lags)}_", text, arguments[0], int(periods[1])))
    for lag in lags:
        texts = [re.sub(rf"(?<![\w.]){re.escape(lag.text)}", lag.placeholder, t) for t in texts]
    if any(names_in(text).get("lag") for text in texts):
        raise FormulaError("Cannot read the use of lag(): write lag(x) or lag(x, 2).")
    return texts, lags


def period_numbers(time: pd.Series, whole: bool) -> Array:
    """Return time as numbers, one apart for consecutive periods; NaN where it is missing.

    Dates count in the largest step, of months or of clock time, that fits all of them.
    """
    known = ~is_missing(time)
    values = time[known]
    if not isinstance(values.dtype, np.dtype | pd.PeriodDtype | pd.DatetimeTZDtype):
        values = pd.Series(values.tolist(), dtype=None if len(values) else float)
    out = np.full(len(time), np.nan)
    if isinstance(values.dtype, pd.PeriodDtype):
        out[known] = pd.PeriodIndex(values).asi8 // values.dtype.freq.n
    elif types.infer_dtype(values) in ("datetime64", "datetime", "date"):
        dates = pd.DatetimeIndex(values).tz_localize(None)
        months = (dates.year * 12 + dates.month).to_numpy(dtype=np.int64)
        ticks = months if len(np.unique(months)) == dates.nunique() else dates.asi8
        ticks = ticks - ticks.min()
        out[known] = ticks // max(np.gcd.reduce(np.unique(ticks)), 1)
    else:
        out[known] = numbers(values, f"time variable {time.name!r}, unless it holds dates,")
        broken = known & (out != np.round(out))
        if whole and broken.any():
            raise ValueError(
                f"lag() needs whole-number times, dates or periods, but {time.name!r} holds "
                f"{listed(out[broken])}. Number the periods 1, 2, 3, ..."
            )
    return out


def earlier_rows(unit: Array, period: Array, periods: int, labels: pd.Index) -> Array:
    """Return the row of the same unit `periods` earlier, or -1."""
    known = np.flatnonzero((unit >= 0) & ~np.isnan(period))
    times = period[known].astype(np.int64)
    cells = pd.MultiIndex.from_arrays([unit[known], times])
    if not cells.is_unique:
        repeated = known[cells.duplicated(keep=False)]
        raise ValueError(
            f"lag() needs one row per unit and time, but {rows_text(labels[repeated])} repeat a "
            "(unit, time) pair. Remove or combine the duplicates."
        )
    found = cells.get_indexer(pd.MultiIndex.from_arrays([unit[known], times - periods]))
    out = np.full(len(unit), -1)
    out[known] = np.where(found >= 0, known[found], -1)
    return out
