"""Time as whole ticks, and the step between periods, which is settled once for a fit."""

from __future__ import annotations

import datetime
import numbers as abstract
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._typing import TimeStep
from ...core.arrays import Array
from ..inputs.columns import ISO_DATE, is_categorical, is_date, is_missing, listed, native

_DAY = 86_400_000_000  # in microseconds, which doubles hold exactly
_WORDS = {
    "year": r"years?|[ya][se]?",
    "quarter": r"quarters?|q[se]?",
    "month": r"months?|mo|m[se]?",
    "week": r"weeks?|w",
    "day": r"days?|d",
    "business day": r"business days?|b",
}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# Codes with this many digits: what follows the year, and its largest value.
_CODES = {"yyyymmdd": (10_000, 1231), "yyyymm": (100, 12), "yyyyq": (10, 4)}


class Clock(NamedTuple):
    """A period's predecessor lies `step` ticks earlier. A tick is one `unit`."""

    unit: str  # a key of _WORDS, "microsecond", "number", "label", or a pandas period frequency
    step: int = 1
    code: str | None = None  # the key of _CODES, if numbers stand for dates
    size: float = 1.0  # the length of a tick, for numbers
    origin: Any = 0.0  # for labels, all of them in order

    def describe(self, ticks: int | None = None) -> str:
        """Return a number of ticks, by default the step, as `time_step=` would take it."""
        count, unit = self.step if ticks is None else ticks, self.unit
        if unit == "microsecond" and count % _DAY:
            return str(pd.Timedelta(microseconds=count))
        if unit == "microsecond":
            count, unit = count // _DAY, "day"
        if unit == "month" and count % 12 == 0:
            count, unit = count // 12, "year"
        if unit not in _WORDS:
            step = count * self.size
            return f"{step:g}" if step < 1e6 else f"{step:.15g}"
        return f"1 {unit}" if count == 1 else f"{count} {unit}s"

    def ticks(self, time: pd.Series) -> Array:
        """Return each row's tick; NaN where the time is missing."""
        known, out = ~is_missing(time), np.full(len(time), np.nan)
        if self.unit == "label":
            places = pd.Index(self.origin).get_indexer(time.astype(object))
            return np.where(places < 0, np.nan, places)
        codes, distinct = _distinct(time[known], self.code)
        if len(distinct):
            out[known] = self._count(distinct, time.name)[codes]
        return out

    def _count(self, times: pd.Index, name: object) -> Array:
        if (self.unit == "number") != (times.dtype.kind in "if"):
            held = "numbers" if self.unit == "number" else "dates"
            raise ValueError(f"The time variable {name!r} must hold {held}, as it did in the fit.")
        if self.unit == "number":
            counts = (times.to_numpy(dtype=float) - self.origin) / self.size
            broken = np.abs(counts - np.round(counts)) > (0 if self.size == 1 else 0.1)
            if broken.any():
                raise ValueError(
                    f"The times in {name!r} are not whole steps of {self.size:g} apart: it holds "
                    f"{listed(times[broken])}. Pass the distance between periods as time_step=, "
                    "such as 0.25 for quarters, or number the periods 1, 2, 3, ..."
                )
            return np.round(counts)
        if self.unit not in (*_WORDS, "microsecond"):
            return _dates(times).to_period(self.unit).asi8
        return _calendar(times, self.unit)


def _parse_text(text: pd.Index, name: object) -> pd.Index:
    text = text.map(str).str.strip()
    if text.str.fullmatch(r"-?\d+(\.\d*)?").all():
        return pd.to_numeric(text)
    if text.str.fullmatch(ISO_DATE).all():
        return pd.DatetimeIndex([pd.Timestamp(one).tz_localize(None) for one in text])
    parts = text.str.extract(r"^(\d{4})[- ]?([qQmM])(\d\d?)$")
    if parts.notna().all(axis=None):  # 2019Q1, or Stata's 2019m1
        later = (parts[2].astype(int) - 1) * np.where(parts[1].str.lower() == "q", 3, 1)
        days = {"year": parts[0].astype(int), "month": later + 1, "day": 1}
        return pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(days)))
    raise ValueError(
        f"The time variable {name!r} holds text, such as {listed(text, 3)}, whose order is not "
        f"certain. Convert dates with pd.to_datetime(data[{name!r}], format=...), or make other "
        "labels an ordered categorical, with categories= listed from first to last."
    )


def _decoded(values: pd.Index, code: str) -> pd.DatetimeIndex:
    year, rest = np.divmod(values.to_numpy().astype(np.int64), _CODES[code][0])
    month, day = np.divmod(rest, 100) if code == "yyyymmdd" else (rest, 1)
    month = 3 * month - 2 if code == "yyyyq" else month
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    return pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))


def _code_of(values: pd.Index) -> str | None:
    """Recognize numbers such as 201912 that spell a date."""
    if values.dtype.kind not in "if" or (values != np.round(values)).any():
        return None
    for code, (base, largest) in _CODES.items():
        year, rest = np.divmod(values.to_numpy(), base)
        fits = (year >= 1800) & (year <= 2200) & (rest >= 1) & (rest <= largest)
        # Within one year, such codes can be counted as they are.
        crosses = code == "yyyymmdd" or year.min() < year.max()
        if fits.all() and crosses and _decoded(values, code).notna().all():
            return code
    return None


def _distinct(time: pd.Series, code: str | None = None) -> tuple[Array, pd.Index]:
    """Code the times as numbers, dates, periods or durations. None may be missing."""
    codes, levels = pd.factorize(time)
    values = native(pd.Series(levels.tolist() if is_categorical(time) else levels))
    times = pd.Index(values.astype(float) if values.dtype.kind in "fb" else values)
    if not is_date(values) and values.dtype.kind not in "ifmb":
        times = _parse_text(times, time.name)
    if code is not None and times.dtype.kind in "if":
        given, times = times, _decoded(times, code)
        if times.hasnans:
            raise ValueError(f"{time.name!r} holds {listed(given[times.isna()])}: not {code}.")
    return codes, times


def _dates(times: pd.Index) -> pd.DatetimeIndex:
    """Return the times on the wall clock."""
    if times.dtype.kind == "m":
        return pd.Timestamp(0) + times
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times.tz_localize(None)


def _calendar(times: pd.Index, unit: str) -> Array:
    dates = _dates(times)
    if unit == "microsecond":  # hours run on evenly when the clocks change
        dates = dates if getattr(times, "tz", None) is None else times.tz_convert(None)
        return dates.to_numpy().astype("datetime64[us]").astype(np.int64)
    days = dates.to_numpy().astype("datetime64[D]")
    if unit == "business day":
        return np.busday_count(np.datetime64(0, "D"), days)
    if unit in ("day", "week"):
        return (days.astype(np.int64) + 3) // (7 if unit == "week" else 1)  # from a Monday
    return days.astype("datetime64[M]").astype(np.int64) // {"quarter": 3, "year": 12}.get(unit, 1)


def _common_step(ticks: Array) -> int:
    return max(int(np.gcd.reduce(np.diff(np.unique(ticks)))), 1)


def _inferred(times: pd.Index, codes: Array, unit: Array) -> Clock:
    """Find the calendar that dates follow: months, a fixed length, or working days."""
    dates, months = _dates(times), _calendar(times, "month")
    monthly = Clock("month", _common_step(months))
    on_schedule = dates.day.nunique() == 1 or dates.is_month_end.all()
    if on_schedule and len(set(months)) == len(months):
        return monthly
    tick = "day" if dates.normalize().is_unique else "microsecond"
    ticks = np.unique(_calendar(times, tick))
    even = Clock(tick, _common_step(ticks))
    if even.step > 1 and np.diff(ticks).min() == even.step:
        return even
    for coarse in ("year", "quarter", "month"):  # as when each unit has its own interview days
        periods = _calendar(times, coarse)
        if not pd.MultiIndex.from_arrays([unit, periods[codes]]).has_duplicates:
            return Clock(coarse, _common_step(periods))
    if len(set(months)) == len(months):  # the repeats are the data's fault, and are named later
        return monthly
    if tick == "day" and len(ticks) >= 8 and dates.day_of_week.max() == 4:
        return Clock("business day")
    return even


def _given_for_dates(step: Any, name: object) -> Clock:
    if isinstance(step, pd.offsets.BaseOffset):
        parts = [f"{step.n * count} {word}" for word, count in step.kwds.items()]
        plain = type(step) is pd.DateOffset
        step = " ".join(parts) if plain else step.freqstr.partition("-")[0]
    for unit, pattern in _WORDS.items() if isinstance(step, str) else ():
        match = re.fullmatch(rf"([1-9]\d*)?\s*({pattern})", step.strip().lower())
        if match:
            return Clock(unit, int(match[1] or 1))
    if isinstance(step, str | datetime.timedelta | np.timedelta64):
        length = pd.to_timedelta("1h" if step == "h" else step, errors="coerce")
        if length >= pd.Timedelta(microseconds=1):
            days, rest = divmod(length // pd.Timedelta(microseconds=1), _DAY)
            return Clock("microsecond", days * _DAY + rest) if rest else Clock("day", days)
    raise ValueError(
        f"{name!r} holds dates, so time_step needs a unit, as in '2 years', '1 quarter', "
        f"'1 month', '7 days', '1 business day' or a Timedelta; got {step!r}."
    )


def _is_number(step: object) -> bool:
    return isinstance(step, abstract.Real) and not isinstance(step, bool | np.timedelta64)


def _positive(step: Any, whole: bool) -> float:
    if step is None:
        return 1
    if not _is_number(step) or not 0 < step < np.inf or whole and step != int(step):
        kind = "whole number of periods" if whole else "number, since the times are numbers"
        raise ValueError(f"time_step must be a positive {kind}, not {step!r}.")
    return step


def _labels(time: pd.Series) -> list[Any] | None:
    """Return the levels of an ordered categorical, if its order is all that they tell."""
    if not (is_categorical(time) and time.cat.ordered):
        return None
    try:
        _distinct(time)
    except ValueError:
        return time.cat.categories.tolist()
    return None


def _refuse_alphabetical(labels: list[Any], name: object) -> None:
    """pandas orders labels by their letters unless told otherwise, so that 10 comes before 2."""
    texts = [str(label) for label in labels]
    if texts != sorted(texts):
        return
    numbers = [[int(number) for number in re.findall(r"\d+", text)] for text in texts]
    years = [[number for number in each if 1800 <= number <= 2200] for each in numbers]
    same_words = len({re.sub(r"\d+", "", text) for text in texts}) == 1
    months = [
        place for text in texts for place, month in enumerate(_MONTHS) if month in text.lower()
    ]
    orders: list[list[Any]] = [numbers] * same_words + [years] * all(years)
    orders += [months] * (len(months) == len(texts) and not any(years))
    if any(order != sorted(order) for order in orders):
        raise ValueError(
            f"The periods in {name!r} are in alphabetical order: {listed(texts, 6)}. List them "
            "from first to last, as in pd.Categorical(..., categories=[...], ordered=True), or "
            "number them."
        )


def _with_absent_waves(labels: list[Any]) -> list[Any]:
    """Fill the holes in labels that are numbered, as "wave 3" and "wave 5" beside "wave 2"."""
    found = [re.findall(r"\d+", str(label)) for label in labels]
    for numbers in zip(*found):  # the first number in each label, then the second, and so on
        distances = np.diff([float(number) for number in numbers])
        if not len(distances) or distances.min() <= 0:
            continue
        steps = distances / distances.min()
        if (steps != np.round(steps)).any() or steps.sum() > 2 * len(labels):
            break
        out = labels[:1]
        for label, count in zip(labels[1:], steps.astype(int)):
            out += [f"<{k} before {label}>" for k in range(count - 1, 0, -1)] + [label]
        return out
    return labels


def settle_clock(
    time: pd.Series, unit: Array, step: TimeStep | None, numbered_labels: bool = True
) -> Clock:
    """Decide how to count the times in the sample. `step` is the user's time_step=, or None."""
    known = ~is_missing(time)
    time, unit = time[known], unit[known]
    labels = _labels(time)
    if labels is not None:
        if numbered_labels:
            _refuse_alphabetical(labels, time.name)
            labels = _with_absent_waves(labels)
        return Clock("label", int(_positive(step, whole=True)), origin=labels)
    codes, times = _distinct(time)
    code = _code_of(times) if len(times) else None
    if code is not None:
        times = _decoded(times, code)
        if _is_number(step):
            tick = {"yyyymmdd": "day", "yyyymm": "month", "yyyyq": "quarter"}[code]
            return Clock(tick, int(_positive(step, whole=True)), code)
    if times.dtype.kind in "if":
        size = _positive(step, whole=False)
        if step is None or size == int(size) and (times == np.round(times)).all():
            return Clock("number", int(size))
        return Clock("number", 1, size=float(size), origin=float(times.min()))
    if isinstance(times, pd.PeriodIndex) and (step is None or _is_number(step)):
        return Clock(times.freqstr.lstrip("0123456789"), times.freq.n * int(_positive(step, True)))
    clock = _inferred(times, codes, unit) if step is None else _given_for_dates(step, time.name)
    return clock._replace(code=code)


def clock_of_format_1(time: pd.Series) -> Clock:
    """Count as release 0.1 did, for its saved results: no codes, and months wherever possible."""
    time = time[~is_missing(time)]
    times = _distinct(time)[1]
    if times.dtype.kind in "if":
        return Clock("number")
    if isinstance(times, pd.PeriodIndex):
        return settle_clock(time, np.zeros(len(time)), None)
    distinct = len(set(_calendar(times, "month"))) == len(times)
    unit = "month" if distinct else "day" if _dates(times).normalize().is_unique else "microsecond"
    return Clock(unit, _common_step(_calendar(times, unit)))


def time_order(time: pd.Series) -> Array:
    """Return numbers that rise with time, where no step is needed. None may be missing."""
    if _labels(time) is not None:
        return time.cat.codes.to_numpy(dtype=float)
    codes, times = _distinct(time)
    numeric = times.dtype.kind in "if"
    return np.asarray(times if numeric else _calendar(times, "microsecond"), dtype=float)[codes]
