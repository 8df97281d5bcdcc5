"""Why an effect on the treated is not identified, and what to do about it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...data.formula.indicators import level_label
from ...data.inputs.columns import is_missing, listed
from .histories import Histories
from .timing import written

_LAST_COHORT = (
    "give the last cohort the reference level throughout, and leave out the periods from its "
    "treatment on."
)


def _cells(histories: Histories) -> Array:
    """Number the combinations of a level with those of the factors that i() pairs it with."""
    sample, cells = histories.sample, histories.level
    for each in sample.encoder.indicators.values():
        first, *rest = each.scales
        if first.column == histories.scale.column and rest and rest[0].levels:
            values = sample.encoder.with_pieces([rest[0].column], sample.inputs)[rest[0].column]
            cells = cells * len(rest[0].levels) + rest[0].codes(values)
    return cells


def _without_reference(histories: Histories, whole: Histories, unknown: Array) -> str | None:
    """`whole` also has the rows that were dropped as perfectly predicted."""
    # Gaps leave a few units of any cohort without a reference row, which does no harm.
    scale, cells = histories.scale, _cells(histories)
    anchored = histories.in_unit(histories.at_reference, "max")
    lacking = ~np.isin(cells, cells[anchored])
    if histories.never_treated.any():  # else the controls may be among any of them
        lacking &= unknown
    if not lacking.any():
        return None
    had_one = whole.in_unit(whole.at_reference, "max")
    had_one = had_one[np.isin(whole.sample.positions, histories.sample.positions)]
    if had_one[lacking].mean() > 0.5:
        return (
            "A cohort's outcome is the same in all its rows at the reference, as when it has no "
            "event there, so nothing can be measured against them. Put all periods before "
            "treatment at the reference, or pool cohorts."
        )
    reference = level_label(scale.levels[histories.passed[0]])
    own = histories.levels_of(histories.in_unit(lacking, "max"))
    return (
        f"{histories.count_units(lacking)} unit(s) are never at the reference; they have "
        f"{scale.shown} = {written(scale, own)}. If they are never treated, give them the "
        f"reference level, {scale.shown} = {reference}, in every row. If they are always treated, "
        "leave them out. If they skip that period, add an earlier one that they have as a second "
        "reference, as in ref=[-1, -2]."
    )


def _without_controls(
    histories: Histories, whole: Histories, unknown: Array, untreated: Array
) -> str | None:
    sample, has_controls = histories.sample, histories.in_unit(untreated, "min").any()
    if not has_controls and len(sample.factors) > 1:
        name, frame = whole.scale.column, whole.sample.request.frame
        if (whole.never_treated & (whole.stay > 1)).any():
            return (
                "The never treated say nothing about the periods' effects, since each one's "
                f"outcome never changes, as when they have no event. So {_LAST_COHORT}"
            )
        text = "No unit stays untreated, and every period needs some that do."
        if name in frame and is_missing(frame[name]).any():
            return (
                f"{text} If the never treated were dropped for a missing {whole.scale.shown!r}, "
                f"give them the reference level. Otherwise {_LAST_COHORT}"
            )
        return f"{text} So {_LAST_COHORT}"
    dropped = len(whole.level) > len(histories.level)
    bounded = ", or only such as have no event or were predicted perfectly" * dropped
    for term, (codes, levels) in zip(sample.encoder.terms[1:], sample.factors[1:]):
        bare = np.setdiff1d(codes[unknown], codes[untreated])
        if len(bare):
            return (
                f"{len(bare)} level(s) of {term.name!r} have no untreated rows "
                f"({listed([level_label(one) for one in levels[bare]])}){bounded}, so their "
                "effects absorb the treatment's. Leave those rows out, or use a coarser term."
            )
    return None


def _with_trends(histories: Histories, unknown: Array, untreated: Array) -> str | None:
    periods = np.arange(len(unknown)) if histories.time is None else histories.time
    counts = histories.in_unit(pd.Series(periods).where(untreated).to_numpy(), "nunique")
    needed = 1 + len(histories.sample.slopes)
    if needed == 1 or (counts[unknown] >= needed).all():
        return None
    return (
        f"With their own trends, the units need {needed} periods at the reference. Give i() a "
        "second reference period, as in ref=[-1, -2], or put all periods before treatment at the "
        f"reference, as {histories.scale.shown}.clip(lower=-1) does."
    )


def cure(histories: Histories, whole: Histories, unknown: Array, untreated: Array) -> str:
    """Name the cause that applies to the `unknown` rows. Rows have the sample's order."""
    if not unknown.any():
        return ""
    return (
        _without_reference(histories, whole, unknown)
        or _without_controls(histories, whole, unknown, untreated)
        or _with_trends(histories, unknown, untreated)
        or "Other terms of the formula absorb that part of the effect; the fit's notes say what "
        "was dropped. Remove those terms, or choose other levels with levels=."
    )
