"""The one place where data enters: rows are selected, checked and turned into numbers."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from .._warnings import Note, SpecificationWarning
from ..core.arrays import Array
from ..core.compiled.compiling import expect_rows
from .alternatives import ALTERNATIVE, ChoiceRows
from .equations.layout import Equations
from .formula.clock import time_order
from .formula.design import Design
from .formula.design_size import check_design_size
from .formula.encoder import Encoder
from .formula.lags import Lag
from .formula.reading import read_formula
from .formula.syntax import column_name, same_expression
from .inputs.columns import is_categorical, is_missing, listed, native, numbers, plain, rows_text
from .inputs.factors import Factor, restrict
from .inputs.frames import column, shown
from .inputs.labels import far_code_notes
from .inputs.request import Request
from .instruments.columns import Instruments
from .label_columns import comparison_notes, with_factors_read, with_ids_read

# How an outcome that holds labels is read.
OutcomeKind = Literal["number", "binary", "ordered", "unordered"]


class FarRows(NamedTuple):
    """`steps` and `far_in` have a line for each regressor, and a last for the offset."""

    rows: Array  # in the sample
    sides: Array  # -1 at the floor, and 1 at the ceiling
    steps: Array  # from the unit's ordinary rows
    far_in: Array
    absurd: Array
    isolated: Array  # by a wide gap, as a code is, and not the end of a long tail
    unchanging: Array  # whether the unit's outcome stays at that bound


class Unjudged(NamedTuple):
    """Far rows that do not dominate their columns. `sample` holds those rows alone."""

    sample: Sample
    far: FarRows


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
    period: Array | None  # rises with time; with lags, it counts the ticks of the encoder's clock
    outcome_lags: list[Lag]  # lag(y) and past_sum(y), whose placeholders are among `inputs`
    past: Array | None  # what those read, with a line for every lag up to the last
    notes: list[Note]
    weights: Array | None = None
    trials: Array | None = None
    categories: list[Hashable] = field(default_factory=list)  # of a categorical outcome, by code
    category_values: list[int] = field(default_factory=list)  # the same, as `past` holds them
    unit_shares: Array | None = None  # by row: what its unit counts for, if units were cut
    # A tobit's left and right ones, NaN on a side that is not by row; or a multinomial's offsets by
    # category, -inf outside the choice set; or with two equations d, and whether y is seen.
    limits: Array | None = None
    # For rows so far out that their outcome is certain, the side of its bound, and else 0.
    certain: Array | None = None
    pilot: pd.Series | None = None  # estimates from the other rows, to start from
    unjudged: Unjudged | None = None  # far rows that the fit itself will judge
    n_further: int = 0  # the last columns of x, if they are a scale's or those of long choice data
    choices: ChoiceRows | None = None  # the long rows, if each row here is an occasion of choice
    term_loadings: dict[int, Array] = field(default_factory=dict)  # of later slopes, by their place
    instruments: Instruments | None = None
    equations: Equations | None = None

    @property
    def positions(self) -> Array:
        return self.inputs.index.to_numpy()

    @property
    def lagged_outcome(self) -> list[str]:
        return [lag.placeholder for lag in self.outcome_lags]

    @property
    def n_lags(self) -> int:
        """How many of a unit's first outcomes only supply lags."""
        return max((lag.periods for lag in self.outcome_lags), default=0)

    @property
    def linked(self) -> bool:
        """Whether the rows are links between nodes, which then stand in the unit's place."""
        return self.encoder.terms[0].linked

    @property
    def labels(self) -> pd.Index:
        index = shown(self.request.index)
        return index if len(self.y) == len(index) else index[self.positions]

    @property
    def outcome_name(self) -> str:
        if self.choices is not None:
            return self.request.roles[ALTERNATIVE].strip("<>")
        return (column_name(self.request.outcome) or self.request.outcome).strip("<>")

    @property
    def weights_name(self) -> str:
        return self.request.roles["weights"].strip("<>")

    @property
    def n_outcomes(self) -> int:
        return len(self.y) if self.trials is None else int(self.trials.sum())

    def values(self, name: str, role: str) -> pd.Series:
        """Return any column of the user's data on the usable rows."""
        for lag in self.encoder.lags:
            if same_expression(lag.text, name):
                return self.inputs[lag.placeholder]
        return self.on_rows(column(self.request.frame, name, role), f"The {role} {name!r}")

    def on_rows(self, values: pd.Series, subject: str) -> pd.Series:
        """Return values for all of the user's rows on the usable ones, or on their occasions."""
        if self.choices is not None:
            long_rows = self.choices.inputs.index
            codes, labels = pd.factorize(values.iloc[long_rows])[0], self.request.index[long_rows]
            cure = "Use a variable that describes the whole occasion."
            self.choices.refuse_varying(codes, labels, subject, cure)
        return values.iloc[self.positions]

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
            past=None if self.past is None else self.past[:, rows],
            weights=None if self.weights is None else self.weights[rows],
            trials=None if self.trials is None else self.trials[rows],
            unit_shares=None if self.unit_shares is None else self.unit_shares[rows],
            limits=None if self.limits is None else self.limits[:, rows],
            certain=None if self.certain is None else self.certain[rows],
            choices=self.choices and self.choices._replace(cells=self.choices.cells[:, rows]),
            term_loadings={place: line[rows] for place, line in self.term_loadings.items()},
            instruments=self.instruments and self.instruments.take(rows),
        )


def _outcome_levels(
    request: Request, frame: pd.DataFrame, kind: OutcomeKind
) -> dict[str, list[object]]:
    """Arrange for an outcome with two labels, or with categories, to be read as 0, 1, ..."""
    name = request.outcome if request.outcome in frame.columns else column_name(request.outcome)
    if name is None or "trials" in request.roles:
        return {}
    values, binary = native(column(frame, name, "outcome")), kind == "binary"
    if kind == "ordered" and is_categorical(values) and values.cat.ordered:
        return {name: values.cat.categories.tolist()}
    values = plain(values)
    if not is_categorical(values) or values.cat.categories.dtype.kind in "mM":
        return {}
    levels = values.cat.categories
    if kind == "unordered":
        return {name: levels.tolist()}
    numeric = pd.api.types.is_numeric_dtype(levels.dtype)
    if binary and len(levels) > 2 and not numeric:
        raise ValueError(
            f"The outcome {name!r} must be numeric or have two labels, but has "
            f"{len(levels)}: {listed(levels)}. Leave the others out with subset=, or say which is "
            f"1, as in I({name} == {levels[-1]!r})."
        )
    if kind == "ordered" and len(levels) > 2 and not numeric:
        raise ValueError(
            f"The outcome {name!r} has labels without an order: {listed(levels)}. Give them one, "
            f"from lowest to highest, with pd.Categorical({name}, categories=[...], ordered=True)."
        )
    if len(levels) != 2 or numeric and not binary:
        return {}
    # Levels that are 0 and 1 already mean just that, in whatever order they were declared.
    return {name: sorted(levels) if set(levels) == {0, 1} else levels.tolist()}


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


def _amounts(request: Request, frame: pd.DataFrame, role: str) -> Array:
    """Return the weights or the trials, refusing those that cannot be."""
    name = request.roles[role]
    values = numbers(frame[name], f"{role} {name.strip('<>')!r}")
    wrong, valid = (values < 0) | np.isinf(values), "finite and zero or positive"
    if role == "trials":
        wrong, valid = wrong | (np.abs(values - np.round(values)) > 0), "whole numbers from 0"
    if wrong.any():
        raise ValueError(
            f"The {role} must be {valid}, but are {listed(values[wrong], 3)} in "
            f"{rows_text(request.index[frame.index[wrong]])}. Correct them, or leave those rows "
            "out with subset=."
        )
    return values


class _Losses:
    """The rows of a frame that cannot be used, by cause."""

    def __init__(self, request: Request, frame: pd.DataFrame, encoder: Encoder) -> None:
        self._request = request
        self._frame = frame
        self._encoder = encoder
        self._missing: dict[str, Array] = {}
        self._gone = np.zeros(len(frame), dtype=bool)
        self._no_lag = np.zeros(len(frame), dtype=bool)
        self._no_instrument = np.zeros(len(frame), dtype=bool)
        self._zero: dict[str, Array] = {}
        for lag in encoder.lags:
            if lag.placeholder in encoder.required:
                self._no_lag |= is_missing(frame[lag.placeholder])

    def add(self, name: str, mask: Array, only_new: bool = False) -> None:
        mask = mask & ~self._lost if only_new else mask
        if mask.any():
            self._missing[self._encoder.display(name).strip("<>")] = mask
            self._gone = self._gone | mask

    def add_zeros(self, role: str, values: Array) -> None:
        """Drop the rows whose weights or trials are zero."""
        mask = (values == 0) & ~self._lost
        if mask.any():
            self._zero[role] = mask

    def add_lacking_instruments(self, mask: Array) -> None:
        self._no_instrument = mask & ~self._lost

    @property
    def _lost(self) -> Array:
        return np.any([self._gone, self._no_lag, self._no_instrument, *self._zero.values()], axis=0)

    @property
    def _counts(self) -> str:
        return ", ".join(f"{name}: {mask.sum()}" for name, mask in self._missing.items())

    def kept(self) -> Array:
        rows = np.flatnonzero(~self._lost)
        if not len(rows):
            causes = [f"has missing values ({self._counts})"] if self._missing else []
            causes += [f"has zero {role}" for role in self._zero]
            causes += ["lacks an instrument"] * bool(self._no_instrument.any())
            if self._no_lag.any():
                causes.append("lacks its lag or lead (check unit=, time= and time_step=)")
            raise ValueError(f"The sample is empty: every row {' or '.join(causes)}.")
        return rows

    def notes(self) -> list[Note]:
        notes, request = [], self._request
        if self._missing and not request.drop_missing:
            labels = request.index[self._frame.index[self._gone]]
            raise ValueError(
                f"Values are missing ({self._counts}) in {rows_text(labels)}. Fill them in, or "
                "pass missing='drop'."
            )
        if self._missing:
            text = f"Dropped {self._gone.sum()} row(s) with missing values ({self._counts})."
            notes.append(Note(text))
        for role, mask in self._zero.items():
            notes.append(Note(f"Dropped {mask.sum()} row(s) with zero {role}."))
        if self._no_instrument.any():
            notes.append(
                Note(f"Dropped {self._no_instrument.sum()} row(s) that lack an instrument.")
            )
        count = (self._no_lag & ~self._gone).sum()
        if count:
            what = "lag or lead" if min(lag.periods for lag in self._encoder.lags) < 0 else "lag"
            notes.append(Note(f"{count} row(s) have no {what} and only supply one."))
        return notes


def _lost_controls(encoder: Encoder, frame: pd.DataFrame, factors: list[Factor]) -> list[Note]:
    """Warn of units that never have a level of i(), as never-treated ones lack an event time."""
    notes, with_reference = [], {each.column for each in encoder.factor_scales if each.references}
    for name in dict.fromkeys(scale.column for scale in encoder.factor_scales) if factors else ():
        unit = factors[0].codes
        known = pd.Series(~is_missing(frame[name])).groupby(np.atleast_2d(unit)[0]).any()
        count = int((~known.drop(-1, errors="ignore")).sum())
        if count and unit.ndim == 1:
            filling = "a value of its own, such as 0"
            filling = "a reference level, such as -1" if name in with_reference else filling
            text = (
                f"{encoder.display(name)!r} is missing in every row of {count} unit(s), which are "
                f"dropped. If they are never treated and should be controls, fill it with "
                f"{filling}."
            )
            notes.append(Note(text, SpecificationWarning))
    return notes


def read_sample(
    request: Request, kind: OutcomeKind = "number", has_instruments: Array | None = None
) -> Sample:
    """Select, check and encode the rows of a request. Some rows may lack their instruments."""
    request = with_ids_read(request)
    frame = request.frame if request.subset is None else request.frame.iloc[request.subset]
    if not len(frame):
        raise ValueError("The sample is empty: the data, after any subset=, has no rows.")
    expect_rows(len(frame))
    read = read_formula(request, frame, _outcome_levels(request, frame, kind), kind != "unordered")
    encoder = read.encoder
    frame = read.frame
    factors = read.factors
    slope_texts, formulas = encoder.slope_texts, request.formulas
    keys = [request.outcome, *formulas, *slope_texts]
    inputs = list(dict.fromkeys(name for key in keys for name in encoder.inputs_of(key, frame)))

    bare = [name for key in formulas for name in encoder.inputs_of(key, frame)]
    bare = [name for name in dict.fromkeys(bare) if name in frame and encoder.rewritten]
    frame, on_factors = with_factors_read(request, encoder, frame, bare)
    losses, lags = _Losses(request, frame, encoder), [lag.placeholder for lag in encoder.lags]
    for name in [*encoder.variables_of(inputs, required=True), *request.roles.values()]:
        if name not in lags:
            values = column(frame, name, "variable")
            losses.add(name, is_missing(values), only_new=name in encoder.pieces)
    for term, factor in zip(encoder.terms, factors):
        losses.add(term.name, np.atleast_2d(factor.codes).min(axis=0) < 0)
    made = [name for name in inputs if name not in frame]
    frame = encoder.with_pieces(inputs, frame)
    for name in made:
        losses.add(name, is_missing(frame[name]), only_new=True)

    amounts = {r: _amounts(request, frame, r) for r in ("weights", "trials") if r in request.roles}
    for role, values in amounts.items():
        losses.add_zeros(role, values)
    if has_instruments is not None:
        losses.add_lacking_instruments(~has_instruments[frame.index])

    # The engine's transforms, such as center(), learn from the rows that are left.
    rows = losses.kept()
    amounts = {role: values[rows] for role, values in amounts.items()}
    kept = frame if len(rows) == len(frame) else frame.iloc[rows]
    for key, given in formulas.items():
        if isinstance(given, str):
            encoder.learn(key, kept, request.index[kept.index], request.rules.strict_formulas)
        else:
            encoder.designs[key] = Design(given)
    check_design_size({term: len(own) for term, own in encoder.term_columns.items()}, len(kept))
    y, x = encoder.expression(request.outcome, kept, "outcome"), encoder.build(kept)
    slopes = encoder.slopes(kept)
    loadings = encoder.term_loadings(kept)
    shift = encoder.shift(kept)
    names, lines = encoder.column_names, [*x, *slopes, *loadings.values()]
    named = {request.outcome: y, **shift, **dict(zip(names + slope_texts, lines))}
    ends = {name: (values.min(), values.max()) for name, values in named.items()}
    unusual = {name: named[name] for name in named if not np.isfinite(ends[name]).all()}
    _refuse_infinite(unusual, request, kept.index)
    for name, values in unusual.items():
        losses.add(name, np.isin(np.arange(len(frame)), rows[np.isnan(values)]))

    period = None
    if read.ticks is not None:
        period = read.ticks[rows]
    elif "time" in request.roles:
        period = time_order(kept[request.roles["time"]])
    variables = pd.DataFrame(
        {n: native(kept[n]) for n in encoder.variables}, kept.index, copy=False
    )
    if len(rows) < len(frame):
        factors = [restrict(factor, rows) for factor in factors]
    offset = np.sum(list(shift.values()), axis=0) if shift else None
    notes = request.notes + read.notes + on_factors + losses.notes()
    notes += _lost_controls(encoder, frame, read.factors) + comparison_notes(encoder, frame)
    for name in named if kind != "unordered" else names:
        notes += far_code_notes(name.strip("<>"), named[name], ends[name], y)
    sample = Sample(
        request, encoder, variables, y, x, names, factors, slopes, offset, period,
        read.outcome_lags, None if read.past is None else read.past[:, rows], notes,
        amounts.get("weights"), amounts.get("trials"), limits=encoder.limits(kept),
        n_further=len(x) - len(encoder.regressors.names), term_loadings=loadings,
    )  # fmt: skip
    return sample.take(np.searchsorted(rows, losses.kept())) if unusual else sample
