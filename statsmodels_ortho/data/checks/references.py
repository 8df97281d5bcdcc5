"""The reference levels of a formula's factors, and the columns that stand for them.

An engine codes a factor in full when an interaction lacks the matching main term. If the group
effects supply that term, one level's columns are redundant, and it should be the reference's.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ..absorption import Variation
from ..formula.indicators import PENDING, level_label
from ..formula.syntax import calls, column_name, split
from ..sample import Sample
from .collinearity import independent_columns


class _Coding(NamedTuple):
    """How the engine codes one factor when it stands alone."""

    factor: str
    others: list[str]  # the labels of all levels but the reference
    asked: bool  # whether the user chose the reference


def _coding(sample: Sample, factor: str) -> _Coding | None:
    wrapped = calls(factor, "C")
    if not wrapped and factor.startswith(PENDING):
        return None
    names = sample.encoder.names_alone(factor, sample.inputs)
    others = [re.fullmatch(rf"{re.escape(factor)}\[T\.(.*)\]", name, re.DOTALL) for name in names]
    if not others or not all(others):
        return None
    asked = bool(wrapped) and len(wrapped[0][1]) > 1
    return _Coding(factor, [match[1] for match in others if match], asked)


def asked_reference(sample: Sample, column: str, levels: list[object]) -> object | None:
    """Return the reference that C() was given for a variable, if any."""
    factors = [factor for term in sample.encoder.regressors.terms for factor in split(term, ":")]
    for factor in dict.fromkeys(factors):
        arguments = next((arguments for _, arguments in calls(factor, "C")), [])
        if arguments[1:] and column_name(arguments[0]) == column:
            others = set(coding.others) if (coding := _coding(sample, factor)) else set()
            left = [level for level in levels if not {str(level), level_label(level)} & others]
            if len(left) == 1:
                return left[0]
    return None


def _at_reference(sample: Sample) -> Iterator[tuple[bool, list[int]]]:
    """Yield whether a reference was asked for, and its columns in one term.

    Without that, the first level serves beside i() or a chosen reference, and of two levels.
    """
    encoder = sample.encoder
    for term, columns in encoder.regressors.terms.items():
        codings = [c for factor in split(term, ":") if (c := _coding(sample, factor))]
        deliberate = PENDING in term or any(coding.asked for coding in codings)
        for factor, others, asked in codings:
            coded = (f"{factor}[T.", *(f"{factor}[{label}]" for label in others))
            names = {k: encoder.regressors.names[k] for k in columns}
            if deliberate or len(others) == 1:
                yield asked, [k for k in columns if not any(part in names[k] for part in coded)]
    for placeholder, (_, scales, cells, _) in encoder.indicators.items():
        if len(scales) == 2 and scales[0].references and scales[1].levels:
            found = [
                re.search(rf"{placeholder}\(.*?\)\[(\d+)\]", n) for n in encoder.regressors.names
            ]
            yield False, [k for k, at in enumerate(found) if at and cells[int(at[1])][1] == 0]


def without_references(
    sample: Sample, variation: Variation, kept: Array
) -> tuple[Array, dict[int, bool]]:
    """Drop references in the place of other collinear columns, wherever that loses nothing.

    Returns the columns to keep, and for each dropped reference whether it was asked for.
    """
    references: dict[int, bool] = {}
    if (kept | variation.absorbed).all() or not isinstance(sample.request.regressors, str):
        return kept, references
    for asked, columns in sorted(_at_reference(sample), key=lambda each: not each[0]):
        columns = [k for k in columns if not variation.absorbed[k] and k not in references]
        gone = variation.absorbed | np.isin(np.arange(len(kept)), [*references, *columns])
        trial = independent_columns(variation._replace(absorbed=gone)) if columns else ~gone[:0]
        if columns and trial.sum() == kept.sum():
            kept, references = trial, references | dict.fromkeys(columns, asked)
    return kept, references
