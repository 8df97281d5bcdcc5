"""Reading a formula against all the rows: its unit, its lags and its pieces."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._combinations import Feature, Situation
from ..._errors import FormulaError
from ..._warnings import Note, SpecificationWarning
from ...core.arrays import Array
from ..alternatives import ALTERNATIVE
from ..inputs.columns import is_categorical, native, numbers, plain
from ..inputs.factors import Factor
from ..inputs.frames import column
from ..inputs.labels import no_answer_notes
from ..inputs.request import Request
from .clock import clock_of_format_1, settle_clock
from .dissection import Dissection, Learnt
from .encoder import Encoder
from .indicators import mark_indicators
from .lags import DIRECTIONS, Lag, Timeline, extract_lags, for_a_change
from .new_rows import fingerprint
from .pieces import complete_rows
from .syntax import REGRESSORS, SECOND, calls, names_in, refuse_misleading, same_expression
from .unit import unit_first

_CHANGE = re.compile(r"\b(diff|pct_change|shift)\(")


class Reading(NamedTuple):
    """A formula and its data before any row is dropped, which `read_sample` goes on from."""

    encoder: Encoder
    frame: pd.DataFrame  # with all the variables, lags included
    factors: list[Factor]
    ticks: Array | None
    outcome_lags: list[Lag]
    past: Array | None
    notes: list[Note]


def _cure_for_changes(request: Request, frame: pd.DataFrame) -> str:
    name = next((name for name in names_in(request.outcome) if name in frame), "y")
    in_logs = re.search(r"log|pct_change|/", request.outcome)
    return for_a_change(f"np.log({name})" if in_logs else name)


def _outcome_lags(encoder: Encoder, request: Request, frame: pd.DataFrame) -> list[Lag]:
    """Return the outcome's lags and total, refusing the uses that no expectation covers."""
    if encoder.lags and ("time" not in request.roles or not request.terms):
        raise FormulaError(
            f"{encoder.lags[0].text} needs a panel model and time=, the column that numbers the "
            "periods."
        )
    outcome_columns = set(encoder.columns_of(request.outcome, frame))
    found = []
    for lag in encoder.lags:
        if same_expression(lag.inner, request.outcome) and lag.periods >= 0:
            found.append(lag)
        elif outcome_columns and outcome_columns <= set(encoder.columns_of(lag.inner, frame)):
            raise FormulaError(
                f"{lag.text} depends on other periods' outcomes in a way that is not supported. "
                f"Only earlier values of the outcome as written can enter: lag({request.outcome}). "
                f"Put any transformation outside, as in np.log1p(lag({request.outcome}))."
                + f" {_cure_for_changes(request, frame)}"
                * bool(_CHANGE.search(request.outcome))
            )
    in_slopes = {name for text in encoder.slope_texts for name in names_in(text)}
    if any(lag.placeholder in in_slopes for lag in found):
        raise FormulaError(
            "A group term's slope on the lagged outcome is not supported: remove it."
        )
    return found


def _past(encoder: Encoder, lags: list[Lag], frame: pd.DataFrame, timeline: Timeline) -> Array:
    """Return every lag of the outcome up to the last of `lags`, and then any total."""
    n_lags = max(lag.periods for lag in lags)
    if timeline.most_rows < n_lags + 2:
        raise ValueError(
            f"Too few waves: the lags use up {n_lags}, and a unit needs two more to tell its "
            f"effect from the rest, but none has over {timeline.most_rows}. Add waves, or remove a "
            "lag."
        )
    lines = [*range(1, n_lags + 1), *[0] * any(lag.is_total for lag in lags)]
    values = (encoder.earlier(lags[0]._replace(periods=back), frame, timeline) for back in lines)
    return np.array([numbers(each, "lagged outcome") for each in values])


def _beyond_subset(request: Request, encoder: Encoder, timeline: Timeline) -> int:
    """Count the rows that would have their lags and leads, but for subset=."""
    if request.subset is None:
        return 0
    try:
        whole = encoder.timeline(request.frame, request.index)
    except ValueError:  # the rows that were left out need not form a panel
        return 0
    periods = {lag.periods for lag in encoder.lags}
    inside, anywhere = (
        np.all([each.earlier(back) >= 0 for back in periods], axis=0) for each in (timeline, whole)
    )
    return int((anywhere[request.subset] & ~inside).sum())


def _timeline_notes(request: Request, encoder: Encoder, timeline: Timeline) -> list[Note]:
    """Say which rows lack their lags, and why."""
    count = _beyond_subset(request, encoder, timeline)
    text = (
        f"subset= leaves out the rows from which {count} others would take their lag or lead, so "
        "those are lost too. To keep them, make a lagged regressor a column first, or for a lagged "
        "outcome keep the earlier period in the subset. To accept the loss, pass only your rows as "
        "the data."
    )
    step_given, may_refuse = request.time_step is not None, request.rules.settled_clock
    notes = timeline.gap_notes(encoder.lags, step_given, may_refuse, text if count else None)
    return notes + [Note(text, SpecificationWarning)] * bool(count) + timeline.label_notes()


def _dissect(
    encoder: Encoder, request: Request, frame: pd.DataFrame, texts: dict[str, str]
) -> pd.DataFrame:
    """Rewrite each text with placeholders, and add the pieces that read other rows."""
    rows = frame
    if not request.rules.expressions_see_all_rows:  # and they see all else as categories
        used = [name for text in texts.values() for name in encoder.columns_of(text, frame)]
        frame = frame.assign(**{name: plain(column(frame, name, "variable")) for name in used})
        if REGRESSORS in texts:
            used += [*request.roles.values(), *(n for t in encoder.terms for n in t.factors)]
        complete = complete_rows(frame, used)
        rows = frame[complete] if complete.any() else frame
    names = encoder.names
    for name, value in encoder.env.items():
        if np.ndim(value) == 2 and len(value) == len(request.frame):  # a table of the same rows
            names[name] = getattr(value, "iloc", value)[rows.index.to_numpy()]
    labels = request.index if len(rows) == len(request.frame) else request.index[rows.index]
    learnt = Learnt(encoder.pieces, encoder.constants, encoder.constant_texts)
    parts = Dissection(learnt, rows, labels, names, encoder.engine, request.rules.strict_formulas)
    for key, text in texts.items():
        if text in frame.columns:
            encoder.rewritten[key] = text
        elif key in (REGRESSORS, SECOND):
            encoder.rewritten[key] = parts.formula(text)
        elif key not in encoder.rewritten:
            encoder.rewritten[key] = parts.expression(text.strip("{}"))
    added = {name: parts.frame[name] for name in parts.frame.columns if name not in frame.columns}
    for name, piece in encoder.pieces.items():
        if name in added and piece.reach == "sample":
            encoder.constants[f"{name}values"] = fingerprint(parts.frame[piece.reads])
    return frame.assign(**added) if added else frame


def _with_lags_taken_out(
    encoder: Encoder, request: Request, functions: tuple[str, ...]
) -> dict[str, str]:
    """Put placeholders for the lags into the encoder's slopes, and into the formulas returned."""
    formulas = {key: str(text) for key, text in request.formulas.items()}
    for key, text in formulas.items():
        if request.rules.strict_formulas:
            refuse_misleading(text, request.engine)
        if not callable(request.env.get("i")):
            formulas[key] = mark_indicators(text)
    texts, encoder.lags = extract_lags([*formulas.values(), *encoder.slope_texts], functions)
    slopes = dict(zip(encoder.slope_texts, texts[len(formulas) :]))
    encoder.terms[:] = [
        term._replace(
            slopes=tuple(map(slopes.__getitem__, term.slopes)), loading=slopes.get(term.loading, "")
        )
        for term in encoder.terms
    ]
    return dict(zip(formulas, texts))


def _refuse_outcome_in_scale(outcome: str, scale: str, frame: pd.DataFrame) -> None:
    columns = {name for name in names_in(outcome) if name in frame}
    if columns and columns <= set(names_in(scale)):
        raise FormulaError(
            f"scale= holds the outcome, {outcome!r}, which cannot explain its own variance. "
            "Remove it."
        )


def read_formula(
    request: Request, frame: pd.DataFrame, outcome_levels: dict[str, list[Any]], as_number: bool
) -> Reading:
    """Learn all that must be known before any row is dropped.

    `as_number` says whether the codes of an outcome's labels are to stand for numbers.
    """
    formulas = request.formulas
    is_formula = isinstance(request.regressors, str)
    # A function of the user's own that is called lead(), past_sum() or i() keeps its meaning.
    functions = tuple(name for name in DIRECTIONS if name == "lag" or name not in request.env)
    lagged = any(calls(f"{request.formula} {formulas.get(SECOND)}", name) for name in functions)
    if lagged and ALTERNATIVE in request.roles:
        Situation().plus(Feature.CHOICES).check(Feature.LAGGED_VARIABLES)
    terms, factors, notes = unit_first(request, frame, lagged)
    encoder = Encoder(request.env, request.engine, terms, dict(request.roles), [])
    encoder.outcome_levels, encoder.joins_labels = outcome_levels, request.rules.missing_codes
    if request.second is not None:
        encoder.second_name = request.second.kind
    for name, levels in outcome_levels.items():
        notes += no_answer_notes(name, [one for one in levels if (frame[name] == one).any()])
        if len(levels) == 2 and as_number:
            notes.append(Note(f"{name} is coded 1 for {levels[1]!r} and 0 for {levels[0]!r}."))
    frame = encoder.with_outcome_coded(frame)
    texts: dict[str, str] = {}
    if is_formula:
        if any(calls(request.outcome, name) for name in functions):
            raise FormulaError(
                "The outcome cannot use lag() or lead(). "
                + _cure_for_changes(request, frame)
                + " Else make the outcome a column first."
            )
        texts = _with_lags_taken_out(encoder, request, functions)
    outcome_lags = _outcome_lags(encoder, request, frame)
    if isinstance(request.scale, str) and not outcome_lags:
        _refuse_outcome_in_scale(request.outcome, request.scale, frame)
    ticks = None
    past = None

    if encoder.lags or request.time_step is not None:
        time = frame[request.roles["time"]]
        encoder.clock = (
            settle_clock(time, factors[0].codes, request.time_step, request.rules.numbered_labels)
            if request.rules.settled_clock
            else clock_of_format_1(time)
        )
    if encoder.lags:
        timeline = encoder.timeline(frame, request.index[frame.index])
        notes += _timeline_notes(request, encoder, timeline)
        frame = _dissect(encoder, request, frame, {lag.inner: lag.inner for lag in encoder.lags})
        past = _past(encoder, outcome_lags, frame, timeline) if outcome_lags else None
        lags = {lag.placeholder: encoder.lagged(lag, frame, timeline) for lag in encoder.lags}
        frame, ticks = frame.assign(**lags), timeline.ticks

    slopes = encoder.slope_texts
    if is_formula:
        texts = {request.outcome: request.outcome, **texts} | {text: text for text in slopes}
        frame = _dissect(encoder, request, frame, texts)
        inputs = [name for key in (*formulas, *slopes) for name in encoder.inputs_of(key, frame)]
    else:
        inputs = [*(name for columns in formulas.values() for name in columns), *slopes]
    encoder.variables = encoder.variables_of(inputs)
    encoder.required = encoder.variables_of(inputs, required=True)
    ids = {name for term in terms for name in term.factors}  # new data may bring new levels
    for name in {name for piece in encoder.pieces.values() for name in piece.reads} - ids:
        values = native(frame[name])
        if is_categorical(values) and name in request.frame:
            encoder.categories[name] = values.cat.categories.tolist(), bool(values.cat.ordered)
    return Reading(encoder, frame, factors, ticks, outcome_lags, past, notes)
