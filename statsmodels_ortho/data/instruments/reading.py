"""Reading ``y ~ w | id | x ~ z``.

The model's regressors are ``x + w`` and the first stage's ``w + z``. A term of the first that the
second lacks is endogenous, and a term of the second that the first lacks is an instrument. So
``x*w ~ z*w`` means what it should.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._combinations import Feature, Situation
from ..._errors import FormulaError
from ..._warnings import Note, SpecificationWarning
from ..formula.syntax import GroupTerm, Instrumented, calls, column_name, names_in, split
from ..formula.unit import group_factor
from ..inputs.columns import listed, refuse_numbers_as_text, rows_text
from ..inputs.factors import Factor, restrict
from ..inputs.request import Request
from ..label_columns import with_ids_read
from ..sample import OutcomeKind, Sample, read_sample
from .columns import MANY_LEVELS, Instruments

# A factor gets a column for each level if it has at most so many, and so many numbers in all.
_MOST_COLUMNS, _MOST_CELLS = 100, 20_000_000


def _as_factor(term: str, frame: pd.DataFrame) -> GroupTerm | None:
    """Return a term as a group term, if it is nothing but factors."""
    names = []
    for part in split(term, ":"):
        wrapped = [own for f in "Ci" for call, own in calls(part, f) if call == part]
        name = column_name(wrapped[0][0] if wrapped and len(wrapped[0]) == 1 else part)
        if name not in frame or not wrapped and frame[name].dtype.kind in "fiubmM":
            return None
        names.append(str(name))
    return GroupTerm(tuple(names))


def _large_factors(request: Request, text: str) -> tuple[str, list[GroupTerm]]:
    """Take out of the instruments those factors that are too large for columns."""
    dense, large = [], []
    for part in split(text, "+"):
        term = _as_factor(part, request.frame)
        count = 0 if term is None else len(group_factor(request.frame, term).levels)
        many_cells = count >= MANY_LEVELS and count * len(request.frame) > _MOST_CELLS
        if term is not None and (count > _MOST_COLUMNS or many_cells):
            for name in set(term.factors) & set(map(column_name, split(part, ":"))):
                refuse_numbers_as_text(request.frame[name], request.index)
            large.append(term)
        else:
            dense.append(part)
    return " + ".join(dense), large


def first_stage_terms(request: Request) -> tuple[str, list[GroupTerm]]:
    """Return the first stage's regressors, and the instruments that it absorbs as group terms."""
    assert request.instrumented is not None
    dense, large = _large_factors(request, request.instrumented.instruments)
    exogenous = request.instrumented.exogenous
    return " + ".join(part for part in (dense, exogenous) if part and part != "1") or "1", large


def _terms(sample: Sample) -> dict[frozenset[str], list[int]]:
    """Return each term's columns, under a key that the order of its factors does not change."""
    terms = sample.encoder.term_columns.items()
    return {frozenset(split("".join(term.split()), ":")): own for term, own in terms}


def _current_names(text: str, frame: pd.DataFrame) -> set[str]:
    """Return the columns that a formula reads in the row itself, and not through a lag."""
    for function in ("lag", "lead"):
        for call, _ in calls(text, function):
            text = text.replace(call, "0")
    return {name for name in names_in(text) if name in frame}


def _check_roles(parts: Instrumented, request: Request) -> list[Note]:
    """Refuse, or warn of, a variable that is written as endogenous and as exogenous."""
    frame, notes = request.frame, []
    outcome = _current_names(request.outcome, frame)
    if outcome and outcome <= _current_names(parts.instruments, frame):
        raise FormulaError(f"The outcome, {request.outcome!r}, cannot be its own instrument.")
    exogenous = f"{parts.exogenous} + {parts.instruments}"
    written = {"".join(term.split()) for term in split(exogenous, "+")}
    for term in split(parts.endogenous, "+"):
        names = _current_names(term, frame)
        if "".join(term.split()) in written:
            raise FormulaError(
                f"{term!r} is endogenous, so it cannot be among the exogenous regressors or the "
                "instruments too. Write it only after the last bar, as in 'y ~ w | id | x ~ z'."
            )
        if names and names <= _current_names(exogenous, frame):
            text = (
                f"The endogenous {term!r} is made of variables that also enter the exogenous "
                "regressors or the instruments. A power or an interaction of an endogenous "
                "variable is endogenous too: move it, as in '| x + x:w ~ z + z:w'."
            )
            notes.append(Note(text, SpecificationWarning))
    endogenous = _current_names(parts.endogenous, frame) - _current_names(exogenous, frame)
    shifted = [each for name in ("lag", "lead") for each in calls(exogenous, name)]
    if found := [call for call, own in shifted if endogenous & set(names_in(own[0]))]:
        text = (
            f"{listed(found)} is taken for exogenous, but removing the unit's effect ties it to "
            "the error of its own period. That leaves a bias, which is large in a short panel."
        )
        notes.append(Note(text, SpecificationWarning))
    return notes


def _factors(request: Request, terms: list[GroupTerm]) -> tuple[dict[str, Factor], list[Note]]:
    read = with_ids_read(replace(request, terms=terms, notes=[], roles={}))
    factors = {term.name: group_factor(read.frame, term) for term in terms}
    for name, (codes, _) in factors.items():
        lacking = np.flatnonzero(codes < 0)
        if request.subset is not None:
            lacking = np.intersect1d(lacking, request.subset)
        if len(lacking) and not request.drop_missing:
            raise ValueError(
                f"Values are missing ({name}: {len(lacking)}) in "
                f"{rows_text(request.index[lacking])}. Fill them in, or pass missing='drop'."
            )
    return factors, read.notes


def _endogenous_columns(sample: Sample, first: Sample, parts: Instrumented) -> list[int]:
    exogenous = _terms(first)
    found = sorted(k for term, own in _terms(sample).items() if term not in exogenous for k in own)
    if not found:
        raise FormulaError(
            f"All of {parts.endogenous!r} is among the exogenous regressors or the instruments, so "
            "nothing is endogenous. Write it only after the last bar."
        )
    return found


def read_with_instruments(request: Request, kind: OutcomeKind) -> Sample:
    """Read a sample on the rows that have all of both stages' variables."""
    parts = request.instrumented
    assert parts is not None
    notes = _check_roles(parts, request)
    regressors, large = first_stage_terms(request)
    first = read_sample(replace(request, regressors=regressors), kind)
    if first.outcome_lags:
        Situation().check(Feature.INSTRUMENTS, Feature.LAG)
    factors, on_ids = _factors(request, large) if large else ({}, [])
    usable = np.zeros(len(request.frame), dtype=bool)
    usable[first.positions] = True
    for factor in factors.values():
        usable &= factor.codes >= 0
    sample = read_sample(request, kind, None if usable.all() else usable)
    endogenous, own = _endogenous_columns(sample, first, parts), _terms(sample)
    excluded = [columns for term, columns in _terms(first).items() if term not in own]
    columns = sorted(k for each in excluded for k in each)
    z = first.x[columns]
    if len(first.y) > len(sample.y):
        z = z[:, pd.Index(first.positions).get_indexer(sample.positions)]
    is_factor = [len(each) >= MANY_LEVELS - 1 and _are_dummies(first, each) for each in excluded]
    instruments = Instruments(
        np.array(endogenous),
        z,
        [first.names[k] for k in columns],
        {name: restrict(factor, sample.positions) for name, factor in factors.items()},
        bool(large) or any(is_factor),
    )
    notes += [note for note in first.notes + on_ids if note.category and note not in sample.notes]
    return replace(sample, instruments=instruments, notes=sample.notes + notes)


def _are_dummies(sample: Sample, columns: list[int]) -> bool:
    return bool(np.count_nonzero(sample.x[columns], axis=0).max() <= 1)
