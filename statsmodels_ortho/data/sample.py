"""The one place where data enters: rows are selected, checked and turned into numbers."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._warnings import Note
from ..core.arrays import Array
from .columns import (
    Factor,
    column,
    group_factor,
    is_missing,
    listed,
    plain,
    refuse_numbers_as_text,
    restrict,
    rows_text,
)
from .design import Design
from .encoder import Encoder
from .lags import Lag, extract_lags, period_numbers
from .request import Request
from .syntax import FormulaError, GroupTerm, calls, column_name, names_in, same_expression, split

_HANDLES_MISSING = re.compile(r"\b(isna|isnull|isnan|notna|notnull|fillna|nan_to_num)\b")


@dataclass(frozen=True)
class Sample:
    """The usable rows, in the user's order. Matrices have shape (columns, rows)."""

    request: Request
    encoder: Encoder
    inputs: pd.DataFrame  # the formula's variables, indexed by position in the user's data
    y: Array
    x: Array
    names: list[str]
    factors: list[Factor]  # the unit first
    slopes: Array
    offset: Array | None
    period: Array | None
    lagged_outcome: list[str]  # the columns of `inputs` that hold lag(y)
    notes: list[Note]

    @property
    def positions(self) -> Array:
        return self.inputs.index.to_numpy()

    @property
    def labels(self) -> pd.Index:
        index = self.request.index
        index = index.rename(None) if index.name == "<position>" else index
        return index if len(self.y) == len(index) else index[self.positions]

    @property
    def outcome_name(self) -> str:
        return (column_name(self.request.outcome) or self.request.outcome).strip("<>")

    def values(self, name: str, role: str) -> pd.Series:
        """Return any column of the user's data on the usable rows."""
        for lag in self.encoder.lags:
            if same_expression(lag.text, name):
                return self.inputs[lag.placeholder]
        return column(self.request.frame, name, role).iloc[self.positions]

    def take(self, rows: Array) -> Sample:
        return replace(
            self,
            inputs=self.inputs.iloc[rows],
            y=self.y[rows],
            x=self.x[:, rows],
            factors=[restrict(factor, rows) for factor in self.factors],
            slopes=self.slopes[:, rows],
            offset=None if self.offset is None else self.offset[rows],
            period=None if self.period is None else self.period[rows],
        )


def _unit_first(terms: list[GroupTerm], frame: pd.DataFrame) -> list[tuple[GroupTerm, Factor]]:
    """Order the terms: the one with slopes, or else with the most levels, is the unit."""
    if sum(bool(term.slopes) for term in terms) > 1:
        raise FormulaError("Only one group term can have slopes, as in '| id[x] + year'.")
    coded = [(term, group_factor(frame, term.factors)) for term in terms]
    if coded:
        unit = max(coded, key=lambda item: (bool(item[0].slopes), len(item[1].levels)))
        coded = [unit, *(item for item in coded if item is not unit)]
    return coded


def _code_outcome(
    encoder: Encoder, name: str | None, frame: pd.DataFrame, binary: bool
) -> list[Note]:
    """Arrange for a two-valued text or categorical outcome to be read as 0 and 1."""
    if name is None:
        return []
    values = plain(column(frame, name, "outcome"))
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return []
    levels = values.cat.categories
    if len(levels) != 2 or not binary and pd.api.types.is_numeric_dtype(levels.dtype):
        return []
    encoder.outcome_levels[name] = levels.tolist()
    zero, one = levels.tolist()
    return [Note(f"{name} is coded 1 for {one!r} and 0 for {zero!r}.")]


def _lagged_outcome(encoder: Encoder, request: Request, frame: pd.DataFrame) -> list[str]:
    """Return the placeholders of lag(y), refusing the uses that no expectation covers."""
    if encoder.lags and ("time" not in request.roles or not request.terms):
        raise FormulaError(
            f"{encoder.lags[0].text} needs a panel model and time=, the column that numbers the "
            "periods."
        )
    outcome_columns = set(encoder.columns_of(request.outcome, frame))
    found = []
    for lag in encoder.lags:
        if same_expression(lag.inner, request.outcome) and lag.periods == 1:
            found.append(lag.placeholder)
        elif outcome_columns and outcome_columns <= set(encoder.columns_of(lag.inner, frame)):
            raise FormulaError(
                f"{lag.text} depends on past outcomes in a way that is not supported. Only the "
                f"first lag of the outcome as written can enter: lag({request.outcome})."
            )
    if any(set(found) & set(names_in(text)) for term in encoder.terms for text in term.slopes):
        raise FormulaError("A unit slope on the lagged outcome is not supported: remove it.")
    return found


def _find_variables(encoder: Encoder, regressors: str | list[str], frame: pd.DataFrame) -> None:
    pieces = split(regressors, "+") if isinstance(regressors, str) else regressors
    pieces = [*pieces, *(text for term in encoder.terms for text in term.slopes)]
    used = [(piece, encoder.columns_of(piece, frame)) for piece in pieces]
    encoder.variables = list(dict.fromkeys(name for _, names in used for name in names))
    needed = {name for piece, names in used if not _HANDLES_MISSING.search(piece) for name in names}
    encoder.required = [name for name in encoder.variables if name in needed]


def _learn_regressors(
    encoder: Encoder, regressors: str | list[str], frame: pd.DataFrame, request: Request
) -> pd.DataFrame:
    as_factor = set()
    if isinstance(regressors, str):
        as_factor = {n for _, arguments in calls(regressors, "C") for n in names_in(arguments[0])}
        bare = {column_name(piece) for piece in split(regressors, "+-*:/")}
        as_factor |= {n for n in encoder.variables if n not in bare and f"{n} ==" in regressors}
    columns = {}
    for name in encoder.variables:
        values = column(frame, name, "variable")
        if name not in as_factor and values.dtype.kind not in "fiub":
            refuse_numbers_as_text(values, request.index[frame.index])
        columns[name] = plain(values)
    inputs = pd.DataFrame(columns, frame.index, copy=False)
    encoder.levels = {
        name: values.cat.categories.tolist()
        for name, values in columns.items()
        if isinstance(values.dtype, pd.CategoricalDtype)
    }
    for name in encoder.levels:  # the engines choose contrasts by this flag
        inputs[name] = inputs[name].cat.as_unordered()
    # A sum of numeric columns needs no engine, which would copy them several times.
    terms = split(regressors, "+") if isinstance(regressors, str) else regressors
    numeric = terms == encoder.variables and all(
        name.isidentifier() and values.dtype.kind in "if" for name, values in columns.items()
    )
    encoder.designs["<regressors>"] = (
        encoder.learn(regressors, inputs, len(request.frame))
        if isinstance(regressors, str) and not numeric
        else Design(terms)
    )
    return inputs


def _refuse_infinite(named: dict[str, Array], request: Request, positions: pd.Index) -> None:
    for name, values in named.items():
        infinite = np.isinf(values)
        if infinite.any():
            rows = rows_text(request.index[positions[infinite]])
            if name == "exposure":
                raise ValueError(f"exposure must be positive and finite, but is not in {rows}.")
            raise ValueError(
                f"{name!r} is infinite in {rows}, as after log(0) or a division by zero. Leave "
                "those rows out with subset=, or change the transformation (np.log1p)."
            )


def _missing_notes(missing: dict[str, Array], request: Request, frame: pd.DataFrame) -> list[Note]:
    counts = {name.strip("<>"): int(mask.sum()) for name, mask in missing.items() if mask.any()}
    if not counts:
        return []
    gone = np.any(list(missing.values()), axis=0)
    where = ", ".join(f"{name}: {count}" for name, count in counts.items())
    if not request.drop_missing:
        raise ValueError(
            f"Values are missing ({where}) in {rows_text(request.index[frame.index[gone]])}. "
            "Fill them in, or pass missing='drop'."
        )
    return [Note(f"Dropped {gone.sum()} row(s) with missing values ({where}).")]


def read_sample(request: Request, binary: bool = False) -> Sample:
    """Select, check and encode the rows of a request."""
    n_given = len(request.frame)
    frame = request.frame if request.subset is None else request.frame.iloc[request.subset]
    if not len(frame):
        raise ValueError("The sample is empty: the data, after any subset=, has no rows.")
    coded = _unit_first(request.terms, frame)
    terms, factors = [term for term, _ in coded], [factor for _, factor in coded]
    regressors = request.regressors
    lags: list[Lag] = []
    if isinstance(regressors, str):
        if calls(request.outcome, "lag"):
            raise FormulaError("lag() cannot be used in the outcome: make the column first.")
        texts, lags = extract_lags([regressors, *(terms[0].slopes if terms else ())])
        regressors = texts[0]
        terms[:1] = [term._replace(slopes=tuple(texts[1:])) for term in terms[:1]]
    encoder = Encoder(request.env, request.engine, terms, dict(request.roles), lags)
    outcome = request.outcome if request.outcome in frame.columns else column_name(request.outcome)
    notes = _code_outcome(encoder, outcome, frame, binary)
    lagged_outcome = _lagged_outcome(encoder, request, frame)
    frame = encoder.with_outcome_coded(frame)
    frame = encoder.with_lags(frame, request.index[frame.index] if lags else frame.index, n_given)
    _find_variables(encoder, regressors, frame)

    placeholders = [lag.placeholder for lag in lags]
    watched = [
        *encoder.columns_of(request.outcome, frame),
        *encoder.required,
        *request.roles.values(),
    ]
    missing = {
        n: is_missing(column(frame, n, "variable")) for n in watched if n not in placeholders
    }
    missing.update({term.name: factor.codes < 0 for term, factor in zip(terms, factors)})
    no_lag = np.any([np.zeros(len(frame)), *(is_missing(frame[n]) for n in placeholders)], axis=0)

    # Transforms such as center() must learn from the rows that are kept, so a row that a
    # transform turns into NaN sends us round again.
    while True:
        gone = np.any([np.zeros(len(frame)), *missing.values()], axis=0)
        rows = np.flatnonzero(~gone & ~no_lag)
        if not len(rows):
            counts = listed(
                [f"{name}: {mask.sum()}" for name, mask in missing.items() if mask.any()]
            )
            cause = f"missing values ({counts})" if counts else "missing values"
            hint = " or lacks a previous period (times must be 1 apart)" if lags else ""
            raise ValueError(f"The sample is empty: every row has {cause}{hint}.")
        kept = frame if len(rows) == len(frame) else frame.iloc[rows]
        encoder.designs = {k: d for k, d in encoder.designs.items() if k in {g.inner for g in lags}}
        inputs = _learn_regressors(encoder, regressors, kept, request)
        y = encoder.expression(request.outcome, kept, "outcome", n_given)
        x, slopes = encoder.regressors.build(inputs), encoder.slopes(inputs, n_given)
        names = [encoder.display(name) for name in encoder.regressors.names]
        shift = encoder.shift(kept)
        named = {request.outcome: y, **shift}
        named.update(zip(names + list(terms[0].slopes if terms else ()), [*x, *slopes]))
        unusual = {name: values for name, values in named.items() if not np.isfinite(values).all()}
        _refuse_infinite(unusual, request, kept.index)
        if not unusual:
            break
        for name, values in unusual.items():
            missing[name] = missing.get(name, np.zeros(len(frame), dtype=bool)).copy()
            missing[name][rows[np.isnan(values)]] = True

    notes += _missing_notes(missing, request, frame)
    if (no_lag & ~gone).any():
        notes.append(Note(f"{(no_lag & ~gone).sum()} row(s) have no lag and only supply one."))
    period = None
    if "time" in request.roles:
        period = period_numbers(frame[request.roles["time"]], whole=bool(lags))[rows]
    if len(rows) < len(frame):
        factors = [restrict(factor, rows) for factor in factors]
    offset = np.sum(list(shift.values()), axis=0) if shift else None
    return Sample(
        request,
        encoder,
        inputs,
        y,
        x,
        names,
        factors,
        slopes,
        offset,
        period,
        lagged_outcome,
        notes,
    )
