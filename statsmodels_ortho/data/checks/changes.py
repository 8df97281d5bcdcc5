"""An outcome that is the change in a regressor, as growth is in last period's income."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._warnings import Note, SpecificationWarning
from ...core.arrays import Array
from ..formula.lags import for_a_change
from ..sample import Sample

# A level's changes are the earlier outcomes from this correlation, if today's outcome has less.
_CLOSE, _MARGIN = 0.85, 0.05
_LEAST_FREEDOM = 30
_FEW_VALUES = 20  # as a dummy or a clock has, whose steps can line up with an outcome's by design
# The periods that a change spans, and how long ago the outcome that it would equal lies.
_TRIED = [(1, 1), (1, 2), (1, 3), (2, 2), (3, 3), (4, 4), (5, 5), (10, 10)]


class Head(NamedTuple):
    """A panel's first rows. `follows` flags those that come one period after the row before."""

    variables: dict[str, Array]
    y: Array
    unit: Array
    position: Array
    period: Array
    follows: Array


class LaggedLevel(NamedTuple):
    name: str
    in_logs: bool
    span: int


def _drawn_in(lines: Array) -> Array:
    """Keep one far row, which the outcome and a regressor share, from making a correlation."""
    ranked, tenth = np.sort(lines), lines.shape[1] // 10
    low, high = ranked[:, [tenth]], ranked[:, [-1 - tenth]]
    reach = np.where(high > low, 2 * (high - low), np.inf)
    return np.clip(lines, low - reach, high + reach)


def _centred(lines: Array, *codes: Array) -> Array:
    """Take the means within each set of codes out in turn, and scale each line to a length of 1."""
    sizes = np.linalg.norm(lines, axis=1, keepdims=True)
    for each in codes:
        counts = np.maximum(np.bincount(each), 1)
        means = np.array([np.bincount(each, line) for line in lines]) / counts
        lines = lines - means.take(each, axis=1)
    lengths = np.linalg.norm(lines, axis=1, keepdims=True)
    return lines / np.where(lengths > 1e-9 * sizes, lengths, np.inf)


def lagged_level(head: Head) -> LaggedLevel | None:
    """Find a variable whose changes, plain or in logs, are the earlier outcomes, or nearly so."""
    finite = {
        name: values
        for name, values in head.variables.items()
        if np.isfinite(values).all() and np.count_nonzero(np.diff(np.sort(values))) >= _FEW_VALUES
    }
    levels = {(name, False): values for name, values in finite.items()}
    levels |= {(name, True): np.log(values) for name, values in finite.items() if values.min() > 0}
    places = np.arange(len(head.y))
    unbroken = places - np.maximum.accumulate(np.where(head.follows, 0, places))
    best, found = _CLOSE, None
    period = np.unique(head.period, return_inverse=True)[1]
    for span, lag in _TRIED if levels else ():
        rows = np.flatnonzero(unbroken >= lag)
        codes = head.unit[rows], period[rows]
        if len(rows) < _LEAST_FREEDOM + sum(np.count_nonzero(np.bincount(c)) for c in codes):
            break
        changes = [values[rows] - values[rows - span] for values in levels.values()]
        lines = _centred(_drawn_in(np.array([head.y[rows], head.y[rows - lag], *changes])), *codes)
        now, earlier = np.abs(lines[:2] @ lines[2:].T)
        # If today's outcome is some regressor's change too, that and its lag are ordinary ones.
        if earlier.max() > max(best, now.max() + _MARGIN):
            name, in_logs = [*levels][earlier.argmax()]
            best, found = earlier.max(), LaggedLevel(name, in_logs, span)
    return found


def change_note(sample: Sample, found: LaggedLevel) -> Note:
    lag = next((lag for lag in sample.encoder.lags if lag.placeholder == found.name), None)
    level = "level" if lag is None else lag.inner
    cure = for_a_change(f"np.log({level})" if found.in_logs else level)
    if found.span > 1:
        cure += f" Keep one period in {found.span} for that, and pass time_step=."
    text = (
        f"{sample.encoder.display(found.name)!r} adds up the unit's earlier outcomes"
        f"{', in logs' * found.in_logs}, so {sample.outcome_name!r} is its change. Treated as a "
        "fixed regressor it stays biased at every q, and shows convergence that is not there. "
        + cure
    )
    return Note(text, SpecificationWarning)
