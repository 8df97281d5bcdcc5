"""The columns of a request that are read as labels: ids, time, and the regressors' factors."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from .._warnings import Note, SpecificationWarning
from .alternatives import ALTERNATIVE, OCCASION
from .formula.encoder import Encoder
from .formula.evaluation import quoted_name
from .formula.syntax import column_name, names_in
from .formula.unit import is_time
from .inputs.columns import LABELS_CURE, is_missing, listed, refuse_numbers_as_text, value_labels
from .inputs.frames import column
from .inputs.labels import alike_joined, pooled_code_notes, read_labels
from .inputs.request import Request


def with_ids_read(request: Request) -> Request:
    """Read the ids, time and outcome by `read_labels`, and join labels that look alike in all."""
    if not request.rules.missing_codes:
        return request
    frame = request.frame
    notes = list(request.notes)
    time = request.roles.get("time")
    used = slice(None) if request.subset is None else request.subset
    ids = [*(name for term in request.terms for name in term.factors), *request.members, time]
    ids += [request.roles.get(role) for role in (OCCASION, ALTERNATIVE)]
    shared = [*request.members, *(n for t in request.terms if t.linked for n in t.factors[:2])]
    outcome = request.outcome if request.outcome in frame else column_name(request.outcome)
    for name in (name for name in dict.fromkeys([*ids, outcome]) if name is not None):
        if name not in frame:
            continue
        given = column(frame, name, "variable")
        beside = [frame[other] for other in shared if name in shared and other in frame]
        values, found = read_labels(given, request.index, used, beside)
        frame, notes = frame if values is given else frame.assign(**{name: values}), notes + found
        if name in ids:
            notes += pooled_code_notes(values.iloc[used], is_time(name, frame, time))
    kinds = {name: dtype.kind for name, dtype in frame.dtypes.items()}
    for name in names_in(" + ".join(map(str, request.formulas.values()))):
        if name in kinds and kinds[name] not in "fib" and name not in ids:
            given = column(frame, name, "variable")
            values, found = alike_joined(given)
            frame = frame if values is given else frame.assign(**{name: values})
            notes += found
    return replace(request, frame=frame, notes=list(dict.fromkeys(notes)))


def _are_whole(values: pd.Series) -> bool:
    return all(str(one).lstrip("-").isdigit() for one in values.dropna().unique())


def with_factors_read(
    request: Request, encoder: Encoder, frame: pd.DataFrame, names: list[str]
) -> tuple[pd.DataFrame, list[Note]]:
    """Read those of the named regressors that hold labels."""
    notes: list[Note] = []
    for name in names if request.rules.missing_codes else ():
        given = column(frame, name, "variable")
        if given.dtype.kind in "fib":
            continue
        shown, labels = encoder.display(name), request.index[frame.index]
        given, is_bare = given.rename(shown), name not in encoder.named_as_factors
        if is_bare:  # its cure comes first
            refuse_numbers_as_text(given, labels)
        elif name in encoder.multipliers and not _are_whole(given):
            try:
                refuse_numbers_as_text(given, labels)
            except ValueError as error:  # i() takes text for a factor, so that can be meant
                notes.append(Note(str(error), SpecificationWarning))
        values, found = read_labels(given, labels)
        notes += found
        if blanks := is_missing(values).sum() - is_missing(given).sum():
            text = (
                f"{shown!r} is blank in {blanks} row(s), which count as missing, as in Stata. If "
                "blank is a level, give it a name."
            )
            notes.append(Note(text, SpecificationWarning))
        if is_bare and (texts := value_labels(given)):
            text = (
                f"{shown!r} holds numbers and the labels {listed(texts)}, so each value gets a "
                f"dummy. {LABELS_CURE}. If dummies are meant, write C({shown})."
            )
            notes.append(Note(text, SpecificationWarning))
        frame = frame if values is given else frame.assign(**{name: values})
    return frame, notes


def _compared_with_numbers(code: str) -> Iterator[tuple[str, list[float]]]:
    """Yield the columns that an expression tests for equality with numbers, and those numbers."""
    for node in ast.walk(ast.parse(code, mode="eval")):
        match node:
            case (
                ast.Compare(ast.Constant() as other, [ast.Eq() | ast.NotEq()], [own])
                | ast.Compare(own, [ast.Eq() | ast.NotEq()], [other])
                | ast.Call(ast.Attribute(own, "isin" | "eq" | "ne"), [other])
            ):
                with suppress(ValueError):  # it is no constant
                    found = np.ravel(np.array(ast.literal_eval(other), dtype=object))
                    name = own.id if isinstance(own, ast.Name) else quoted_name(own)
                    yield name or "", [one for one in found if isinstance(one, int | float)]


def comparison_notes(encoder: Encoder, frame: pd.DataFrame) -> list[Note]:
    """Warn of a number that is sought among labels, as in I(region == 2) under value labels."""
    notes = []
    for piece in encoder.pieces.values():
        for name, wanted in _compared_with_numbers(piece.code):
            if not wanted or name not in frame or frame[name].dtype.kind in "fib":
                continue
            levels = frame[name].dropna().unique().tolist()
            texts = [level for level in levels if isinstance(level, str)]
            if texts and (absent := [one for one in wanted if one not in levels]):
                text = (
                    f"In {encoder.display(piece.text)!r}, {encoder.display(name)!r} is never the "
                    f"number {listed(absent)}, since it holds the text {listed(texts)}. "
                    f"{LABELS_CURE}. Otherwise compare it with its text, or use pd.to_numeric."
                )
                notes.append(Note(text, SpecificationWarning))
    return notes
