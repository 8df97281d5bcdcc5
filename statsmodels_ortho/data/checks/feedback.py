"""Regressors that are built from a unit's earlier outcomes, without being written as lag(y).

Taken as fixed, they stay biased at every order. Those in a formula show in its text. Columns of the
data show by being a function of an earlier outcome, or by changing with it as a total does.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._warnings import Note, SpecificationWarning
from ...core.arrays import Array, Blocks
from ...families.base import Distribution
from ..alternatives import OCCASION
from ..formula.clock import time_order
from ..formula.unit import is_time
from ..inputs.columns import is_date, listed
from ..inputs.factors import factorize
from ..sample import Sample
from .changes import Head, change_note, lagged_level
from .hazard import hazard_text

_CELLS = 15_000
_LEAST_ROWS = 1500
_MOST_LAGS = 3
# A function of the outcome breaks its order this much less often than the same values shuffled do.
_SHARE, _LEAST_BREAKS = 0.1, 15
_FEW_VALUES = 50
_RISES = " <rises>"
_TOTALS = ("adds up the unit's earlier outcomes", "averages the unit's earlier outcomes")


def _follows(lag: int) -> str:
    return "follows the unit's " + (
        "previous outcome" if lag == 1 else f"outcome {lag} periods before"
    )


class _Candidate(NamedTuple):
    """Lines that would be functions of an earlier outcome, if the variables were made `how`."""

    how: str
    rows: Array
    lines: Array
    lag: int


def _breaks(values: Array, tied: Array, ordered: bool, sizes: Array) -> Array:
    """Count, in each line, the neighbours that no function of a sorted variable would give."""
    steps, rounding = np.diff(values), 1e-6 * sizes[:, None]
    up, down = steps > rounding, steps < -rounding
    out = ((up | down) & tied).sum(axis=1)
    return out + np.minimum(*((each & ~tied).sum(axis=1) for each in (up, down))) * ordered


def _are_functions(values: Array, source: Array) -> Array:
    """Flag the lines that are functions of `source`: any, of few values, or else monotone ones."""
    shuffled = np.random.default_rng(0).permutation(len(source))
    order = shuffled[np.argsort(source[shuffled], kind="stable")]
    tied = np.diff(source[order]) == 0
    ordered, sizes = (~tied).sum() > _FEW_VALUES, np.abs(values).max(axis=1)

    def breaks(rows: Array) -> Array:
        return _breaks(values.take(rows, axis=1), tied[: len(rows) - 1], ordered, sizes)

    # Most lines break too often in the first rows alone.
    if (breaks(order[: len(order) // 3 + 1]) > _SHARE * len(order)).all():
        return np.zeros(len(values), dtype=bool)
    found, by_chance = breaks(order), breaks(shuffled)
    return (by_chance >= _LEAST_BREAKS) & (found <= _SHARE * by_chance)


def _variables(sample: Sample, rows: Array, inputs: pd.DataFrame | None = None) -> dict[str, Array]:
    out = {}
    for name, values in (sample.inputs if inputs is None else inputs).iloc[rows].items():
        if name not in sample.lagged_outcome and not is_date(values):
            numeric = values.dtype.kind in "fib"
            out[name] = values.to_numpy(dtype=float) if numeric else factorize(values).codes
    if sample.offset is not None:
        out["the offset"] = sample.offset[rows]
    return out


def _candidates(values: Array, follows: Array, position: Array) -> Iterator[_Candidate]:
    reach = follows
    for lag in range(1, _MOST_LAGS + 1):
        rows = np.flatnonzero(reach)
        yield _Candidate(_follows(lag), rows, values.take(rows, axis=1), lag)
        reach = reach & np.roll(follows, lag)
    # A mean times its count is a total. The sample may lack the first row, which has no mean.
    rows = np.flatnonzero(follows)
    for how, counts in ((_TOTALS[0], 1), (_TOTALS[1], position), (_TOTALS[1], position + 1)):
        changes = np.diff(values * counts).take(rows - 1, axis=1)
        yield _Candidate(how, rows, changes, 1)


def _head(sample: Sample, order: Array, blocks: Blocks) -> Head:
    rows = order[: max(_LEAST_ROWS, _CELLS // max(sample.inputs.shape[1], 3))]
    unit = np.searchsorted(blocks.starts, np.arange(len(rows)), side="right") - 1
    position = np.arange(len(rows)) - blocks.starts[unit]
    follows, period = position > 0, position
    if sample.period is not None:
        period = sample.period[rows]
        gaps = np.diff(period, prepend=np.inf)
        follows &= gaps <= gaps[follows].min(initial=np.inf)
    return Head(_variables(sample, rows), sample.y[rows], unit, position, period, follows)


def in_time(sample: Sample, order: Array, blocks: Blocks) -> tuple[Sample, Array]:
    """Without time=, order a unit's rows by a group term that is named like it, or by occasion."""
    frame, occasion = sample.request.frame, sample.request.roles.get(OCCASION, "")
    names = [name for term in sample.encoder.terms[1:] for name in term.factors]
    for name in [*names, occasion] if sample.period is None else ():
        if name in frame and (name == occasion or is_time(name, frame, None)):
            with suppress(ValueError):  # labels without an order
                period = time_order(frame[name].iloc[sample.positions])
                is_back = np.diff(period[order]) < 0
                is_back[blocks.starts[1:-1] - 1] = False
                if is_back.any():
                    order = order[np.lexsort([period[order], blocks.owners])]
                return replace(sample, period=period), order
    return sample, order


def _in_the_data(head: Head) -> dict[str, str]:
    """Say how each variable that follows the outcomes does so."""
    variables, y, _, position, _, follows = head
    out: dict[str, str] = {}
    values = np.nan_to_num(np.array([*variables.values()], dtype=float), posinf=0, neginf=0)
    for how, rows, lines, lag in _candidates(values, follows, position) if variables else ():
        # If the outcome persists, a regressor that it depends on can seem to follow it.
        source = y[rows - lag]
        switches = source != y[rows]
        if switches.sum() >= _LEAST_BREAKS and (found := _are_functions(lines, source)).any():
            found &= _are_functions(lines[:, switches], source[switches])
            out = {name: how for name, flag in zip(variables, found) if flag} | out
    return out


def _in_the_formula(sample: Sample) -> dict[str, str]:
    encoder = sample.encoder
    outcomes = set(encoder.columns_of(sample.request.outcome, sample.request.frame))
    outcomes.update(sample.lagged_outcome)

    def reads_outcome(name: str) -> bool:
        piece = encoder.pieces.get(name)
        return name in outcomes or piece is not None and any(map(reads_outcome, piece.reads))

    return {
        name: "is built from other rows' outcomes"
        for name in encoder.variables
        if name in encoder.pieces and reads_outcome(name)
    }


def _cure(how: str, sample: Sample, family: Distribution) -> str:
    """Name the call that is corrected, if this model can take one."""
    outcome, call = sample.request.outcome, None
    if how == _follows(1):
        log = "np.log" if family.floor is None else "np.log1p"
        call = f"{log}(lag({outcome}))" if family.log_link else f"lag({outcome})"
    elif how in _TOTALS and family.is_binary:
        call = f"past_sum({outcome})" + " over the number of earlier periods" * (how != _TOTALS[0])
    elif family.is_gaussian or family.n_points is not None:
        lags = range(2, _MOST_LAGS + 1)
        call = next((f"lag({outcome}, {lag})" for lag in lags if how == _follows(lag)), None)
    if call is None or sample.trials is not None or family.has_index_axis:
        return "Only what lag() and past_sum() express can be corrected; leave this out"
    return f"Write {call} in its place, and pass time="


def feedback_notes(
    sample: Sample, order: Array, blocks: Blocks, family: Distribution
) -> list[Note]:
    """Warn of each such regressor, with its cure."""
    sample, order = in_time(sample, order, blocks)
    if hazard := hazard_text(sample, order, blocks):
        return [Note(hazard, SpecificationWarning)]
    head, notes = _head(sample, order, blocks), []
    found = _in_the_formula(sample) | _in_the_data(head)
    level = lagged_level(head) if family.linear else None
    # The changes of a lagged outcome are much like the outcomes too.
    if level is not None and found.get(level.name, _TOTALS[0]) == _TOTALS[0]:
        found.pop(level.name, None)
        notes.append(change_note(sample, level))
    for how in dict.fromkeys(found.values()):
        names = [sample.encoder.display(name) for name in found if found[name] == how]
        cure = _cure(how, sample, family)
        text = (
            f"{listed(names)} {how}. Treated as a fixed regressor it stays biased at every q, and "
            f"can show a dependence on the past that is not there. {cure}."
        )
        notes.append(Note(text, SpecificationWarning))
    return notes


def _of_category(sample: Sample, head: Head, order: Array, category: int) -> Head:
    """Return the rows that offer a category, with its variables, and whether it was chosen."""
    variables, offered = head.variables, np.ones(len(head.y), dtype=bool)
    if sample.choices is not None:
        cells = sample.choices.cells[category, order[: len(head.y)]]
        offered = cells >= 0
        variables = _variables(sample, cells[offered], sample.choices.inputs)
    # Loyalty, as a weighted mean of past choices, rises just when the category was chosen last.
    rises = {
        name + _RISES: (np.diff(line, prepend=line[:1]) > 0) | (line == max(line, default=0))
        for name, line in variables.items()
    }
    follows = head.follows & np.roll(offered, 1)
    lines = (1.0 * (head.y == category), head.unit, head.position, head.period, follows)
    return Head(variables | rises, *(line[offered] for line in lines))


def habit_notes(sample: Sample, order: Array, blocks: Blocks) -> list[Note]:
    """Warn of a multinomial's regressors that are built from the unit's earlier choices."""
    sample, order = in_time(sample, order, blocks)
    head, found = _head(sample, order, blocks), list(_in_the_formula(sample))
    for category in range(len(sample.categories)):
        found += _in_the_data(_of_category(sample, head, order, category))
    names = [sample.encoder.display(name.removesuffix(_RISES)) for name in found]
    text = (
        f"{listed(list(dict.fromkeys(names)))} follows the unit's earlier choices. Treated as a "
        "fixed regressor it stays biased at every q, and so do the other coefficients. The "
        "multinomial has no correction for lags: leave it out, or fit one category against the "
        "rest as a logit with lag()."
    )
    return [Note(text, SpecificationWarning)] if found else []
