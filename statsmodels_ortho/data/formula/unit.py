"""Which group term is the unit: the one whose rows form a history, and a default cluster."""

from __future__ import annotations

import numbers
import re

import pandas as pd

from ..._errors import FormulaError
from ..._options import suggestion
from ..._warnings import Note, SpecificationWarning
from ..inputs.columns import is_categorical, is_date, is_iso_text, listed, native
from ..inputs.factors import Factor, combined
from ..inputs.frames import column
from ..inputs.request import Request
from .nodes import node_factor, nodes_place
from .syntax import GroupTerm, parse_groups

_TIME = (
    r"f?year|yr|quarter|qtr|month|week|day|[qm]?date|wave|round|period|time|timestamp|t"
    r"|y+m+d*|y+q"
)
# Usual names of time, alone or as in survey_year, year_month and time_id; not as in firm_year.
_TIME_NAME = re.compile(
    rf"((survey|fiscal|calendar|interview)[_ ]?)?({_TIME})([_ ]?({_TIME}))?([_ ]?(id|no|num))?",
    re.IGNORECASE,
)


def group_factor(frame: pd.DataFrame, term: GroupTerm) -> Factor:
    columns = {name: column(frame, name, "group variable") for name in term.factors}
    return node_factor(columns) if term.linked else combined(columns)


def is_time(name: str, frame: pd.DataFrame, time: str | None) -> bool:
    values = frame[name]
    if _TIME_NAME.fullmatch(name.strip("<>")) or time is not None and values.equals(frame[time]):
        return True
    if values.dtype.kind in "fib":
        return False
    head = values.dropna().iloc[:1000] if values.iloc[:1].hasnans else values.iloc[:1000]
    head = native(head.astype(object) if is_categorical(head) else head)
    return is_date(head) or is_iso_text(head)


def _named(unit: object, terms: list[GroupTerm]) -> int:
    names = [term.name for term in terms]
    if isinstance(unit, numbers.Integral) and 0 <= int(unit) < len(terms):
        return int(unit)
    if isinstance(unit, str):
        if unit in names:
            return names.index(unit)
        try:
            wanted = [set(term.factors) for term in parse_groups(unit)]
        except FormulaError:
            wanted = []
        for place, term in enumerate(terms):
            if wanted == [set(term.factors)]:
                return place
    raise ValueError(
        f"unit must name one of the group terms ({listed(names, 10)}), not {unit!r}."
        + suggestion(unit, names)
    )


def _choose(
    request: Request, frame: pd.DataFrame, sizes: list[int], lagged: bool
) -> tuple[int, list[Note]]:
    terms, time = request.terms, request.roles.get("time")
    if any(term.linked for term in terms):
        return nodes_place(request, lagged), []
    if request.unit is not None:
        return _named(request.unit, terms), []
    sloped = [place for place, term in enumerate(terms) if term.slopes]
    # Arrays have no way to name a term's slopes but as the unit's.
    if sloped and (request.formula is None or not request.rules.slopes_on_any_term):
        return sloped[0], []
    if len(terms) == 1:
        return 0, []
    if not request.rules.unit_is_never_time:
        return sizes.index(max(sizes)), []
    # A term such as state^year has no history in which to take a lag.
    others = [
        place
        for place, term in enumerate(terms)
        if not all(is_time(name, frame, time) for name in term.factors)
        and not (lagged and time in term.factors)
    ]
    place = max(others or range(len(terms)), key=sizes.__getitem__)
    if place == 0 or 0 not in others:
        return place, []
    chosen, first = terms[place].name, terms[0].name
    text = (
        f"The unit is {chosen!r}, which has more levels than the first group term, {first!r}. "
        f"Lags, default clusters and effects follow it. Pass unit={chosen!r} to confirm that, or "
        f"unit={first!r}."
    )
    return place, [Note(text, SpecificationWarning)]


def unit_first(
    request: Request, frame: pd.DataFrame, lagged: bool
) -> tuple[list[GroupTerm], list[Factor], list[Note]]:
    """Return the group terms and their codes, with the unit's first, and later slopes apart."""
    terms, factors = request.terms, [group_factor(frame, term) for term in request.terms]
    if not terms:
        return [], [], []
    unit, notes = _choose(request, frame, [len(factor.levels) for factor in factors], lagged)
    for term, factor in zip(terms, factors):
        values = frame[term.factors[0]]
        if len(term.factors) == 1 and values.dtype.kind == "O":
            joined = values.nunique() - len(factor.levels)
            if joined:
                text = f"Joined {joined} id(s) of {term.name!r} to others, as '7' or '7 ' to 7."
                notes.append(Note(text))
    later = [place for place in range(len(terms)) if place != unit]
    parts = [(each, factors[place]) for place in later for each in terms[place].expanded()]
    return (
        [terms[unit], *(term for term, _ in parts)],
        [factors[unit], *(f for _, f in parts)],
        notes,
    )
