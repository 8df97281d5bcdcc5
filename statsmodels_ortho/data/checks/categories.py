"""The categories of an ordered or a multinomial outcome, and which the data can tell apart."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._options import suggestion
from ..._warnings import InferenceWarning, Note
from ...core.arrays import Array, Blocks
from ..inputs.columns import listed, rows_text
from ..sample import Sample

_MAX_CATEGORIES = 50
# A threshold that rests on fewer rows or units than this is reported.
_FEW = 10


def with_categories(sample: Sample, ordered: bool = True) -> Sample:
    """Code the categories that occur as 0, 1, 2, ..., and say which were left out as empty."""
    y, name = sample.y, sample.outcome_name
    kind, labels = (
        ("An ordered", "an ordered categorical") if ordered else ("A multinomial", "labels")
    )
    broken = y != np.round(y)
    if broken.any():
        raise ValueError(
            f"{kind} outcome must be whole numbers or {labels}, but {name!r} is "
            f"{listed(y[broken], 3)} in {rows_text(sample.labels[broken])}. Round it, leave those "
            "rows out with subset=, or bin it with pd.cut."
        )
    codes, values = pd.factorize(y, sort=True)
    if not 2 <= len(values) <= _MAX_CATEGORIES:
        cure = "Check the sample." if len(values) < 2 else "Bin it, or use the gaussian family."
        raise ValueError(
            f"{kind} outcome needs 2 to {_MAX_CATEGORIES} categories, but {name!r} has "
            f"{len(values)}. {cure}"
        )
    present = [int(value) for value in values]
    declared = next(iter(sample.encoder.outcome_levels.values()), None)
    if declared is not None:
        categories = [declared[code] for code in present]
        empty = [label for code, label in enumerate(declared) if code not in present]
    else:
        categories, span = present, range(present[0], present[-1])
        empty = sorted(set(span) - set(present)) if ordered and len(span) <= _MAX_CATEGORIES else []
    order = " < ".join(map(str, categories))
    text = f"The categories are {order}. The first threshold is 0; the effects absorb it."
    notes = [Note(text)] if ordered else []
    if empty:
        notes.append(Note(f"No row has {name} = {listed(empty, 10)}, which is left out."))
    sample = replace(sample, categories=categories, category_values=present)
    return replace(sample, y=codes.astype(float), notes=sample.notes + notes)


def base_place(sample: Sample, base: Hashable | None) -> tuple[Sample, int]:
    """Return the place of a multinomial's base, by default the first, and note which it is."""
    labels = sample.categories
    places = [
        place for place, label in enumerate(labels) if str(label) == str(base) or label == base
    ]
    if base is not None and not places:
        raise ValueError(
            f"base={base!r} is not among the categories of {sample.outcome_name!r} in the sample: "
            f"{listed(labels, 15)}.{suggestion(base, list(map(str, labels)))}"
        )
    place = 0 if base is None else places[0]
    note = Note(f"The base category is {labels[place]!r}; the others are relative to it.")
    return replace(sample, notes=[*sample.notes, note]), place


def switching_notes(sample: Sample, in_doubt: Array, blocks: Blocks) -> list[Note]:
    """Warn of a multinomial's categories that few units switch to or from, and refuse none at all.

    `in_doubt` flags the cells, (categories, rows), that the units' own effects do not settle.
    """
    counts, notes = (blocks.sum(1.0 * in_doubt) > 0).sum(axis=1), []
    for label, count in zip(sample.categories, counts):
        subject = f"between {sample.outcome_name} = {label!r} and another category"
        if not count:
            raise ValueError(
                f"No unit switches {subject}, so the sample says nothing about it. Merge it with "
                "another, or leave its rows out with subset=."
            )
        if count < _FEW:
            text = (
                f"Only {count} unit(s) switch {subject}. It is kept, but the errors of its "
                "coefficients are unreliable, and bootstrap draws can fail. Consider merging it."
            )
            notes.append(Note(text, InferenceWarning))
    return notes


def category_notes(sample: Sample, y: Array, blocks: Blocks) -> list[Note]:
    """Refuse a category whose width has no finite estimate, and warn of rare ones.

    A unit's effect can follow any one threshold. Only units with outcomes on both sides of a
    category show how wide it is.
    """
    name = sample.outcome_name
    labels = sample.categories
    notes = []
    lowest, highest = (end.reduceat(y, blocks.starts[:-1]) for end in (np.minimum, np.maximum))
    counts = np.bincount(y.astype(int), minlength=len(labels))
    for code in np.argsort(counts, kind="stable"):
        subject, inner = f"{name} = {listed([labels[code]])}", 0 < code < len(labels) - 1
        across = int(((lowest < code) & (highest > code)).sum())
        if not counts[code]:
            raise ValueError(
                f"Separation: every row with {subject} is predicted perfectly, so its threshold "
                "has no finite estimate. Merge that category with a neighbour, or remove the "
                "regressor or the group term that predicts it."
            )
        if inner and not across:
            raise ValueError(
                f"No unit has outcomes both below and above {subject}, so the distance between its "
                "thresholds has no finite estimate. Merge that category with a neighbour."
            )
        if counts[code] < _FEW or inner and across < _FEW and not sample.linked:
            cause = (
                f"Only {counts[code]} row(s) have {subject}"
                if counts[code] < _FEW
                else f"Only {across} unit(s) have outcomes both below and above {subject}"
            )
            text = (
                f"{cause}. The category is kept, but the errors of its thresholds are unreliable, "
                "and bootstrap draws can fail. Consider merging it with a neighbour."
            )
            notes.append(Note(text, InferenceWarning))
    return notes
