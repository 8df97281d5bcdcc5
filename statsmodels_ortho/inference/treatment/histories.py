"""The levels of a treatment variable that each unit passes through, in the order of time."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...data.formula.clock import time_order
from ...data.formula.indicators import Scale
from ...data.formula.unit import is_time
from ...data.inputs.columns import is_date, is_missing
from ...data.sample import Sample

_CALENDAR = r"(\w+_)?(f?year|yr)", r"(\w+_)?(quarter|qtr|month|week)"


class Sides(NamedTuple):
    """Flags the levels that some unit has before a row at the reference, and those it has after."""

    before: Array
    after: Array


def unit_codes(sample: Sample) -> Array:
    """Return each row's unit. The unit of a link is its pair of nodes."""
    codes = sample.factors[0].codes
    if codes.ndim == 1:
        return codes
    return np.unique(np.sort(codes, axis=0), axis=1, return_inverse=True)[1].ravel()


class Histories:
    """A sample's rows by unit and by level of `scale`. Arrays by row have the sample's order."""

    def __init__(self, sample: Sample, scale: Scale) -> None:
        self.sample, self.scale = sample, scale
        self.unit, self.level = unit_codes(sample), scale.codes(sample.inputs[scale.column])
        self.is_reference = np.isin(np.arange(len(scale.levels)), scale.references)
        self.at_reference = self.is_reference[self.level]
        self.switches = self.in_unit(self.level, "min") < self.in_unit(self.level, "max")

    def in_unit(self, values: Array, summary: str) -> Array:
        """Return for each row a summary of its unit's values, such as their "max"."""
        return pd.Series(values).groupby(self.unit).transform(summary).to_numpy()

    def levels_of(self, rows: Array) -> Array:
        """Flag the levels, other than references, that occur in the flagged rows."""
        found = np.bincount(self.level[rows], minlength=len(self.is_reference)) > 0
        return found & ~self.is_reference

    def count_units(self, rows: Array) -> int:
        return len(np.unique(self.unit[rows]))

    @property
    def never_treated(self) -> Array:
        """Flag the rows of the units that are always at a reference."""
        return self.in_unit(self.at_reference, "min")

    @property
    def follows_a_term(self) -> bool:
        """Whether all rows at one level of some group term have the same level, as with a year."""
        terms = [self.unit, *(factor.codes for factor in self.sample.factors[1:])]
        levels = pd.Series(self.level)
        return any(levels.groupby(c).nunique().max() == 1 for c in terms if c.ndim == 1)

    @property
    def has_sequences(self) -> bool:
        """Whether some unit has several levels besides the references, as with event time."""
        others = np.where(self.at_reference, np.nan, self.level)
        return bool((self.in_unit(others, "min") < self.in_unit(others, "max")).any())

    def _clocks(self) -> Iterator[Array]:
        """Yield what may be time: that of the model, what is named like it, and the later terms."""
        sample, frame = self.sample, self.sample.request.frame
        if sample.period is not None:
            yield sample.period
            return
        terms = [name for term in sample.encoder.terms[1:] for name in term.factors]
        names = [n for n in frame.columns.drop_duplicates(keep=False) if isinstance(n, str)]
        timelike = [name for name in names if is_time(name, frame, None)]
        # Event time can be named like time, and cannot vouch for its own order.
        timelike.sort(key=lambda name: (name not in terms, name == self.scale.column))
        others = [name for name in terms if name in names]
        orders = {name: self._order_of(name) for name in dict.fromkeys([*timelike, *others])}
        clocks = {name: order for name, order in orders.items() if order is not None}
        # Months start again each year, and a year does not order its months.
        years, parts = ([n for n in clocks if re.fullmatch(p, n.lower())] for p in _CALENDAR)
        if years and parts:
            pairs = np.array([clocks[years[0]], clocks[parts[0]]], dtype=float)
            yield np.unique(pairs, axis=1, return_inverse=True)[1].ravel()
        dates = [name for name in clocks if parts and is_date(frame[name])]
        yield from (clocks[name] for name in sorted(clocks, key=lambda name: name not in dates))

    def _order_of(self, name: str) -> Array | None:
        values = self.sample.request.frame[name].iloc[self.sample.positions]
        try:
            return None if is_missing(values).any() else time_order(values)
        except ValueError:  # labels without an order are no clock
            return None

    @cached_property
    def time(self) -> Array | None:
        """Each row's time. Of several clocks, one that keeps each level on one side is best."""
        first = None
        for time in self._clocks():
            if (self.in_unit(time, "min") < self.in_unit(time, "max")).any():
                first = time if first is None else first
                if any(not np.logical_and(*self._sides(k, time)).any() for k in self.passed):
                    return time
        return first

    @cached_property
    def passed(self) -> list[int]:
        """The references that units pass through, unlike a code for the never treated."""
        treated_once = ~self.never_treated
        found = [k for k in self.scale.references if (treated_once & (self.level == k)).any()]
        return found or self.scale.references[:1]

    def _sides(self, reference: int, time: Array) -> Sides:
        times = np.where(self.level == reference, time, np.nan)
        return Sides(
            self.levels_of(time < self.in_unit(times, "max")),
            self.levels_of(time > self.in_unit(times, "min")),
        )

    def sides(self, reference: int) -> Sides:
        """Without a time, no level is known to be on either side."""
        time = np.zeros(len(self.level)) if self.time is None else self.time
        return self._sides(reference, time)

    def beyond(self, levels: Array, later: bool) -> Array:
        """Flag the levels that some unit has after one of the flagged `levels`, or before one."""
        assert self.time is not None
        time = self.time if later else -self.time
        return self.levels_of(
            time > self.in_unit(np.where(levels[self.level], time, np.nan), "min")
        )

    @property
    def recurs(self) -> bool:
        """Whether some unit leaves a level other than a reference, and then returns to it."""
        assert self.time is not None
        order = np.lexsort([self.level, self.time, self.unit])
        pairs = (self.unit * len(self.is_reference) + self.level)[order]
        starts = (np.diff(pairs, prepend=-1) != 0) & ~self.at_reference[order]
        return len(np.unique(pairs[starts])) < starts.sum()

    @cached_property
    def stay(self) -> Array:
        """For each row, the number of periods that its unit spends at its level."""
        periods = np.arange(len(self.level)) if self.time is None else self.time
        return pd.Series(periods).groupby([self.unit, self.level]).transform("nunique").to_numpy()
