"""Which levels of a treatment variable come after the switch, whatever their spelling."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ..._warnings import InferenceWarning, Note
from ...core.arrays import Array
from ...data.formula.indicators import Scale, level_label
from ...data.inputs.columns import is_categorical, is_date, listed
from .group import is_calendar
from .histories import Histories

# Labels that say "before treatment" as a negative number does, and those that say "untreated".
_LEAD = r"(?<![\d.])[-−]\s*[1-9]\d*\D*$|^(lead|pre|before)"
_UNTREATED = r"^(un(treated|exposed)|non|control|never|placebo|(not?|pre|before|false|off)(_|\b))"


def written(scale: Scale, levels: Array) -> str:
    """List the flagged levels."""
    return listed([level_label(scale.levels[k]) for k in np.flatnonzero(levels)], 30).replace(
        "'", ""
    )


def _amounts(scale: Scale) -> Array | None:
    """Return the levels as numbers, if all are numbers or durations. A reference may be NaN."""
    levels = [one.value if isinstance(one, pd.Timedelta) else one for one in scale.levels]
    amounts = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    return amounts.to_numpy(dtype=float) if amounts.drop(scale.references).notna().all() else None


def _labelled(scale: Scale, pattern: str) -> Array:
    """Flag the levels whose text has a pattern."""
    texts = [one.lower() if isinstance(one, str) else "" for one in scale.levels]
    return np.array([bool(re.search(pattern, text)) for text in texts])


def levels_by_spelling(histories: Histories) -> Array:
    """The rule of release 0.3, by which its saved results are replayed."""
    scale, values = histories.scale, histories.sample.inputs[histories.scale.column]
    amounts, places = _amounts(scale), np.arange(len(scale.levels))
    if amounts is not None and values.dtype.kind != "m":
        return amounts >= 0
    ordered = is_categorical(values) and values.cat.ordered
    return places > scale.references[0] if ordered else places >= 0


def _among_numbers(histories: Histories, reference: int, amounts: Array) -> Array | None:
    others, own = ~histories.is_reference, amounts[reference]
    below, above = others & (amounts < own), others & (amounts > own)
    before, after = histories.sides(reference)
    rising = not (after & below).any() and not (before & above).any()
    falling = not (before & below).any() and not (after & above).any()
    if falling and not rising and below.any():  # as with the years until treatment
        return below
    wraps = own > 0 and not rising and not falling and ((before ^ after) == others).all()
    if wraps and histories.has_sequences and before.any():  # as months do at New Year
        return after
    # A level below the reference and after it is no lead: a cut, say, where others have a rise.
    if (after & below).any() or own == 0 and below.any() and not before.any():
        if not histories.has_sequences:
            return others
        if own == 0 and histories.time is not None and (after & below).any():
            return None
    if own <= 0 and (above & (amounts >= 0)).any():
        return above & (amounts >= 0)
    if not below.any():
        return above
    if rising and not falling:
        return above
    if not above.any():  # doses, of which the highest is the reference
        return below if own > 0 else None
    # A unit is at the reference of an event time for one period. That of a dose lasts.
    brief = (histories.stay[histories.switches & (histories.level == reference)] == 1).all()
    return above if rising and brief else None


def _among_labels(histories: Histories, reference: int) -> Array | None:
    """Labels have no order but that of time."""
    others = ~histories.is_reference
    if not histories.has_sequences:  # kinds of treatment, of which each unit has one
        return others
    if histories.time is None:
        return None
    before, after = histories.sides(reference)
    if (before & after).any():
        return others if histories.recurs and not (before & ~after).any() else None
    for _ in range(others.sum()):  # place the levels of units that are not seen at the reference
        unplaced = others & ~before & ~after
        earlier = unplaced & histories.beyond(before, later=False)
        later = unplaced & histories.beyond(after, later=True)
        if not (earlier ^ later).any():
            break
        before, after = before | earlier & ~later, after | later & ~earlier
    unplaced = histories.levels_of(histories.switches) & ~before & ~after
    return None if unplaced.any() or not after.any() else others & ~before


def _on_unlikely_reference(histories: Histories) -> list[Note]:
    """Of two labels, i() takes the first in the alphabet, which can be that of the treated."""
    scale, calls = histories.scale, histories.sample.encoder.indicators.values()
    chosen = any(re.search(r"\bref\s*=", call.text) for call in calls if scale in call.scales)
    if chosen or len(scale.levels) != 2 or not isinstance(scale.levels[1], str):
        return []
    untreated, (before, after) = _labelled(scale, _UNTREATED), histories.sides(0)
    if untreated[0]:
        return []
    text = (
        f"Which level of {scale.shown!r} is the untreated one? The reference is "
        f"{scale.levels[0]!r} only because it comes first. Name the untreated level, as in "
        f"i({scale.shown}, ref={scale.levels[1]!r})."
    )
    if untreated[1]:
        raise ValueError(text)
    # Units that only ever move to the reference may have seen a repeal.
    return [Note(text, InferenceWarning)] * bool(before[1] and not after[1])


def _after(histories: Histories, reference: int) -> Array | None:
    """Flag the levels after one reference; None if the data leave that open."""
    scale, others = histories.scale, ~histories.is_reference
    values, amounts = histories.sample.inputs[scale.column], _amounts(scale)
    ordered = is_date(values) or is_categorical(values) and values.cat.ordered
    if amounts is not None and not is_date(values) and not np.isnan(amounts[reference]):
        lone = others.sum() == 1 and amounts[others][0] >= 0
        return others if lone else _among_numbers(histories, reference, amounts)
    if others.sum() == 1:
        return others
    if ordered:
        return others & (np.arange(len(others)) > reference)
    return _among_labels(histories, reference)


def _only_before(histories: Histories, reference: int, treated: Array) -> Array:
    """Flag those of the `treated` levels that precede the switch, as a code for "long before"."""
    before, after = histories.sides(reference)
    early = treated & before & ~after
    if not early.any() or (treated & before & after).any():
        return np.zeros(len(early), dtype=bool)
    return early & (histories.beyond(early, later=True) & treated & after).any()


def levels_after_switch(histories: Histories) -> tuple[Array, list[Note]]:
    """Flag the treated levels. Of several references, the last that anything follows counts."""
    scale, others = histories.scale, ~histories.is_reference
    found = {reference: _after(histories, reference) for reference in histories.passed}
    usable = {k: levels for k, levels in found.items() if levels is not None and levels.any()}
    if not usable:
        cause = "no level comes after the reference"
        if any(levels is None for levels in found.values()):
            cause = "the units do not pass through them in one order"
            cause = (
                cause if histories.time is not None else "the model has no time= to order them by"
            )
        raise ValueError(
            f"Which levels of {scale.shown!r} are treated? The data do not tell, since {cause}. "
            f"Name them with levels=, from {written(scale, others)}."
        )
    reference = min(usable, key=lambda k: usable[k].sum())
    early, amounts = _only_before(histories, reference, usable[reference]), _amounts(scale)
    treated = usable[reference] & ~early
    text = f"Rows at {written(scale, early)} come before the switch, and are not treated."
    notes = [Note(text)] * bool(early.any()) + _on_unlikely_reference(histories)
    if amounts is None:
        leads = _labelled(scale, _LEAD)
        anticipating = treated & leads & leads[reference] & (treated & ~leads).any()
    else:
        anticipating = others & ~treated & (amounts[reference] < amounts) & (amounts < 0)
    text = (
        f"Treatment is taken to start at 0, after {written(scale, anticipating)}. If it starts "
        "earlier, name the treated levels with levels=."
    )
    # The zero of a calendar need not be the start of anything.
    category = InferenceWarning if anticipating.any() and is_calendar(histories) else None
    return treated & ~anticipating, notes + [Note(text, category)] * bool(anticipating.any())


def stuck_controls(histories: Histories, treated: Array) -> tuple[Array, list[Note]]:
    """Flag the rows of units that stay at a level of event time which all others soon leave.

    Their clock does not run, so they are never treated. Units that stay at the last level may be
    always treated, and are counted.
    """
    scale = histories.scale
    level = histories.level
    others = ~histories.is_reference
    still = ~histories.switches & ~histories.at_reference & (histories.stay > 1)
    if not still.any() or not histories.has_sequences:
        return np.zeros(len(level), dtype=bool), []
    longest = np.zeros(len(others))
    np.maximum.at(longest, level[histories.switches], histories.stay[histories.switches])
    if histories.time is None:
        passing = others & (np.arange(len(others)) < np.flatnonzero(others)[-1])
    else:
        last = histories.in_unit(np.where(histories.at_reference, np.nan, histories.time), "max")
        ends = pd.Series(histories.time).groupby([histories.unit, level]).transform("max")
        passing = histories.levels_of(ends.to_numpy() < last)
    stuck = still & (passing & (longest > 0))[level] & (histories.stay >= 2 * longest[level])
    counted, notes = still & ~stuck & (treated & (longest > 0))[level], []
    if stuck.any():
        text = (
            f"{histories.count_units(stuck)} unit(s) stay at {scale.shown} = "
            f"{written(scale, histories.levels_of(stuck))} while all others move on, so they count "
            "as never treated."
        )
        notes.append(Note(text))
    if counted.any() and (others & ~treated).any() and not histories.never_treated.any():
        text = (
            f"{histories.count_units(counted)} unit(s) are at {scale.shown} = "
            f"{written(scale, histories.levels_of(counted))} in every row, and count as always "
            "treated. If they are never treated, give them the reference level."
        )
        notes.append(Note(text, InferenceWarning))
    return stuck, notes
