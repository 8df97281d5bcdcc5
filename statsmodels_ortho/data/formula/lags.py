"""Lags, leads and running totals within a unit, by the value of time."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import FormulaError
from ..._warnings import Note, SpecificationWarning
from ...core.arrays import Array
from ..inputs.columns import listed, rows_text
from .clock import Clock
from .indicators import PENDING
from .syntax import calls, names_in

DIRECTIONS = {"lag": 1, "lead": -1, "past_sum": 0}
# So many rows of one period, all without a lag, point to the calendar and not to chance.
_WHOLE_PERIOD = 5
# Within this share of a step, a distance is nearly one. Such distances are many from this share.
_NEARLY, _MANY_UNEVEN = 0.45, 0.01


class Lag(NamedTuple):
    """A call of lag(), lead() or past_sum(). The engine sees the plain column `placeholder`."""

    placeholder: str
    text: str
    inner: str
    periods: int  # negative for a lead, and 0 for the total of all earlier periods

    @property
    def is_total(self) -> bool:
        return not self.periods

    @property
    def line(self) -> int:
        """Where a past holds it: lags in order, and a total last."""
        return self.periods - 1


def extract_lags(texts: list[str], functions: tuple[str, ...]) -> tuple[list[str], list[Lag]]:
    """Replace each call of the `functions` by a placeholder, so that no engine's own lag runs."""
    lags: list[Lag] = []
    for function in functions:
        found = dict(call for piece in texts for call in calls(piece, function))
        for text, arguments in found.items():
            periods = re.fullmatch(r"(?:\w+\s*=\s*)?([1-9]\d*)", (arguments + ["1"])[1])
            if any(calls(arguments[0], name) for name in functions):
                raise FormulaError(
                    f"Cannot read {text!r}: lags do not nest. Write lag(x, 2) for the lag of a "
                    "lag, and I(lag(x) - lag(x, 2)) for that of a difference."
                )
            if factor := next((name for name in (PENDING, "C") if calls(arguments[0], name)), None):
                name = "C" if factor == "C" else "i"
                raise FormulaError(
                    f"Cannot read {text.replace(PENDING, 'i')!r}: a lag is taken of a column. "
                    f"Put it inside, as in {name}({function}(g))."
                )
            if function == "past_sum" and len(arguments) > 1:
                raise FormulaError(
                    f"Cannot read {text!r}: past_sum(y) adds up all earlier periods, and takes one "
                    "argument. For the last two, write I(lag(y) + lag(y, 2))."
                )
            if len(arguments) > 2 or not arguments[0] or not periods:
                raise FormulaError(
                    f"Cannot read {text!r}: write lag(x), lag(x, 2) for two periods back, or "
                    "lead(x) for the next period."
                )
            back = int(periods[1]) * DIRECTIONS[function]
            lags.append(Lag(f"lagged_{len(lags)}_", text, arguments[0], back))
    for lag in lags:
        texts = [re.sub(rf"(?<![\w.]){re.escape(lag.text)}", lag.placeholder, t) for t in texts]
    for function in functions:
        if any(names_in(text).get(function) for text in texts):
            raise FormulaError(f"Cannot read the use of {function}(): write {function}(x).")
    return texts, lags


def for_a_change(level: str) -> str:
    """Say how to fit a change or a growth rate on its lagged `level`."""
    return (
        f"To explain a change or a growth rate by its lagged level, fit '{level} ~ lag({level}) + "
        "...', and subtract 1 from the lag's coefficient. The others stay as they are."
    )


class Timeline:
    """Each row's unit and tick. Rows that lack either are on no unit's timeline."""

    def __init__(self, unit: Array, time: pd.Series, clock: Clock, labels: pd.Index) -> None:
        self._time = time
        self._clock = clock
        self.ticks = clock.ticks(time)
        self._known = np.flatnonzero((unit >= 0) & ~np.isnan(self.ticks))
        self._unit, self._ticks = unit[self._known], self.ticks[self._known].astype(np.int64)
        self._codes, self._distinct = pd.Index(self._ticks).factorize()
        self._cells = self._cells_at(self._codes)
        if not self._cells.is_unique:
            repeated = self._known[self._cells.duplicated(keep=False)]
            raise ValueError(
                f"lag() needs one row per unit and time, but {rows_text(labels[repeated])} repeat "
                "a (unit, time) pair. Remove or combine the duplicates, or check unit= and "
                "time_step=."
            )

    def _cells_at(self, codes: Array) -> pd.Index:
        """Number the pairs of each row's unit and a tick, whose code is -1 if no row has it."""
        return pd.Index(self._unit.astype(np.int64) * (len(self._distinct) + 1) + codes)

    def _found(self, periods: int) -> Array:
        earlier = self._distinct.get_indexer(self._distinct - periods * self._clock.step)
        return self._cells.get_indexer(self._cells_at(earlier[self._codes]))

    def earlier(self, periods: int) -> Array:
        """Return the row of the same unit `periods` earlier, or -1."""
        found, out = self._found(periods), np.full(len(self.ticks), -1)
        out[self._known] = np.where(found >= 0, self._known[found], -1)
        return out

    def earlier_totals(self, values: Array) -> Array:
        """Add up each row's earlier values in its unit, as far as they are known."""
        order, out = np.lexsort([self._ticks, self._unit]), np.full(len(values), np.nan)
        rows, unit = self._known[order], self._unit[order]
        before = pd.Series(np.nan_to_num(values[rows])).groupby(unit).shift(fill_value=0.0)
        out[rows] = before.groupby(unit).cumsum()
        return out

    @property
    def most_rows(self) -> int:
        """The length of the longest unit."""
        return int(np.bincount(self._unit).max(initial=0))

    @property
    def _distances(self) -> Array:
        """The ticks between each unit's consecutive rows."""
        order = np.lexsort([self._ticks, self._unit])
        return np.diff(self._ticks[order])[np.diff(self._unit[order]) == 0]

    def _are_uneven(self, step: int) -> bool:
        """Say whether many rows are nearly a step apart but not quite, as interviews are."""
        misses = np.abs(self._distances - step)
        return bool(np.mean((misses > 0) & (misses < _NEARLY * step)) > _MANY_UNEVEN)

    def _step_advice(self) -> str:
        sizes, counts = np.unique(self._distances, return_counts=True)
        usual = int(sizes[counts.argmax()])
        if self._are_uneven(usual):
            return (
                f"Rows are about {self._clock.describe(usual)} apart, but not exactly, so no "
                "time_step= fits them all. Number the waves 1, 2, 3, ..., and pass that as time=."
            )
        if usual == self._clock.step:
            return (
                "If those periods do follow the ones before them, number the periods 1, 2, 3, ...; "
                "if not, pass time_step= to confirm the step."
            )
        text = self._clock.describe(usual)
        value = text if re.fullmatch(r"[\d.]+(e[-+]\d+)?", text) else repr(text)
        return f"Rows are mostly {text} apart: if that is one period, pass time_step={value}."

    def label_notes(self) -> list[Note]:
        """Labels cannot show that a wave is absent, unless they are numbered."""
        if self._clock.unit != "label":
            return []
        labels = [str(label) for label in self._clock.origin if not str(label).startswith("<")]
        if len(labels) < len(self._clock.origin):
            return []
        text = (
            f"Lags take {listed(labels, 12)} for consecutive periods. If a wave is absent, number "
            "the periods instead."
        )
        return [Note(text)]

    def gap_notes(
        self, lags: list[Lag], step_given: bool, may_refuse: bool, cause: str | None
    ) -> list[Note]:
        """Count the rows that gaps in time cost. Unless the `cause` is known, doubt the step."""
        ticks = pd.Series(self._ticks).groupby(self._unit)
        first, last = (ticks.transform(end).to_numpy() for end in ("min", "max"))
        inside, lost = np.ones(len(first), dtype=bool), np.zeros(len(first), dtype=bool)
        for periods in {lag.periods for lag in lags}:
            wanted = self._ticks - periods * self._clock.step
            inside &= (wanted >= first) & (wanted <= last)
            lost |= self._found(periods) < 0
        lost &= inside
        if not lost.any():
            return []
        text = (
            f"With a step of {self._clock.describe()} in {self._time.name.strip('<>')!r}, gaps in "
            f"time leave {lost.sum()} row(s) without their lag or lead"
        )
        if lost.sum() >= (0.9 if may_refuse and not step_given else 1) * inside.sum():
            advice = cause or self._step_advice()
            raise ValueError(f"{text}, so the sample is empty or nearly so. {advice}")
        by_period = pd.Series(lost[inside]).groupby(self._ticks[inside]).agg(["all", "size"])
        whole = by_period.index[by_period["all"] & (by_period["size"] >= _WHOLE_PERIOD)]
        if len(whole):
            times = self._time.iloc[self._known[np.isin(self._ticks, whole)]].unique()
            text += f", among them all at {listed(times, 3)}"
        many = 2 * lost.sum() > inside.sum() or len(whole) and not step_given
        if many and cause is None or self._are_uneven(self._clock.step):
            return [Note(f"{text}. {self._step_advice()}", SpecificationWarning)]
        return [Note(text + ".")]
