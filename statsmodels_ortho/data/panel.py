"""A sample arranged as a panel: sorted by unit, with the columns that can be estimated."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._warnings import CollinearityWarning, Note, SeparationWarning, SpecificationWarning
from ..core.arrays import Array, Blocks, offsets
from ..families.base import Distribution
from .collinearity import independent_columns, unit_basis, within_variation
from .columns import listed, rows_text
from .sample import Sample
from .separation import Bounds, find_bounds, predicted_rows, separated_levels, separating_direction
from .syntax import FormulaError

MAX_LATER_LEVELS = 1000
_FEW_ROWS_PER_LEVEL = 30


class Lagged(NamedTuple):
    """The lagged outcome. The regressors are linear in it, with slopes `step`."""

    values: Array
    step: Array
    restart: Array  # rows whose lag is an initial condition, not an outcome of the model


@dataclass(frozen=True)
class Rows:
    """The numbers that the likelihood reads, sorted by unit. Matrices are (columns, rows)."""

    y: Array
    x: Array  # less `centre`
    centre: Array
    slopes: Array  # standardized
    offset: Array | None = None
    later: Array = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int64))
    n_later: int = 0  # also the entry of `later` for a level without a parameter
    lagged: Lagged | None = None


@dataclass(frozen=True)
class Panel:
    sample: Sample
    order: Array  # the sample's rows in the panel's order
    blocks: Blocks
    rows: Rows
    columns: Array  # the sample's columns that are kept
    notes: list[Note]
    gram: Array = field(default_factory=lambda: np.zeros((0, 0)))  # regressors, then dummies
    n_unchanging: int = 0  # units of several rows whose outcome stays at a bound
    n_informative: int = 0  # the rows that `gram` is a mean over
    later_columns: list[Array] = field(default_factory=list)  # by level of each later term
    slope_centre: Array = field(default_factory=lambda: np.zeros(0))
    slope_scale: Array = field(default_factory=lambda: np.zeros(0))
    # Each (b, c): rows with x'b = c were dropped as perfectly predicted.
    predicted: list[tuple[Array, float]] = field(default_factory=list)
    obstacle: str | None = None  # why no estimate exists

    @property
    def units(self) -> pd.Index:
        return self.sample.factors[0].levels

    @property
    def names(self) -> list[str]:
        return [self.sample.names[place] for place in self.columns]

    @property
    def slope_names(self) -> list[str]:
        encoder = self.sample.encoder
        return [encoder.display(text).strip("<>") for text in encoder.terms[0].slopes]


def _sort(sample: Sample) -> tuple[Array, Blocks]:
    codes, levels = sample.factors[0]
    if sample.period is not None:
        order = np.lexsort([sample.period, codes])
    else:
        order = np.argsort(codes, kind="stable")
    starts = offsets(np.bincount(codes, minlength=len(levels)))
    if len(levels) == len(codes):
        raise ValueError(
            f"The group variable {sample.encoder.terms[0].name!r} has one row per value "
            f"({listed(levels)}), so each effect would fit its row. Group by a variable that "
            "repeats, such as the person rather than the person-year."
        )
    return order, Blocks(slice(0, len(codes)), starts, np.arange(len(levels)))


def _sorted(values: Array, order: Array) -> Array:
    return np.stack([line[order] for line in values]) if len(values) else values[:, order]


def plain_panel(sample: Sample) -> Panel:
    """Sort the rows and nothing more, for a likelihood of unknown form."""
    order, blocks = _sort(sample)
    x = _sorted(sample.x, order)
    rows = Rows(sample.y[order], x, np.zeros(len(x)), sample.slopes[:, order])
    return Panel(sample, order, blocks, rows, np.arange(len(x)), list(sample.notes))


def _lag_step(sample: Sample, family: Distribution) -> Array:
    """Return the derivative of the regressors in the lagged outcome."""
    text = sample.encoder.display(sample.lagged_outcome[0])
    if not family.takes_lag:
        raise FormulaError(
            f"{text} is not supported in the {family.name} family. A lagged outcome needs a "
            "binary or the gaussian family."
        )

    def at(value: float) -> Array:
        changed = sample.inputs.assign(**dict.fromkeys(sample.lagged_outcome, value))
        return sample.encoder.regressors.build(changed)

    if family.n_points == 2:
        return at(1.0) - at(0.0)
    try:
        zero, step = at(0.0), at(1.0) - at(0.0)
        lag = sample.inputs[sample.lagged_outcome[0]].to_numpy()
        linear = np.allclose(zero + step * lag, sample.x, rtol=1e-7, atol=1e-9 * np.abs(lag).max())
    except FormulaError:
        linear = False
    if not linear:
        raise FormulaError(f"The regressors must be linear in {text}, as in {text} or {text}:x.")
    return step


def _disguised_lags(sample: Sample, order: Array, blocks: Blocks) -> list[Note]:
    """Look, on the first rows, for a regressor that repeats the previous outcome."""
    head = order[:5000]
    follows = blocks.position[1 : len(head)] > 0
    if sample.period is not None:
        gaps = np.diff(sample.period[head])
        follows &= gaps <= gaps[follows].min(initial=np.inf)
    previous, current = sample.y[head[:-1]], sample.y[head[1:]]
    switches = follows & (previous != current)
    notes = []
    for name, values in zip(sample.names, sample.x[:, head[1:]]):
        same = np.isclose(values, previous, rtol=1e-6, atol=0)
        if switches.sum() >= 15 and min(same[follows].mean(), same[switches].mean()) > 0.9:
            text = (
                f"{name!r} equals the unit's previous outcome. Treated as a fixed regressor it "
                f"stays biased at every q: write lag({sample.request.outcome}) and pass time=."
            )
            notes.append(Note(text, SpecificationWarning))
    return notes


class _Screened(NamedTuple):
    sample: Sample
    order: Array
    blocks: Blocks
    x: Array
    bounds: Bounds
    separating: list[int]
    predicted: list[tuple[Array, float]]
    notes: list[Note]
    obstacle: str | None


def _screen(sample: Sample, family: Distribution) -> _Screened:
    """Drop the rows that a dummy or a level predicts perfectly, until there are none."""
    separating: list[int] = []
    predicted: list[tuple[Array, float]] = []
    notes: list[Note] = []
    obstacle = None
    while True:
        order, blocks = _sort(sample)
        x = _sorted(sample.x, order)
        bounds = find_bounds(sample.y[order], blocks, family.floor, family.ceiling)
        if not bounds.informative.any():
            cause = f" ({notes[-1].text})" if notes else ""
            raise ValueError(
                f"The outcome {sample.outcome_name!r} never changes within a unit{cause}, so "
                "the sample says nothing about the coefficients."
            )
        rows, subject = None, ""
        for term, (codes, levels) in zip(sample.encoder.terms[1:], sample.factors[1:]):
            flagged = separated_levels(codes[order], bounds)
            if flagged.any():
                rows, subject = flagged[codes[order]], f"{term.name} = {listed(levels[flagged])}"
        direction = None if rows is not None else separating_direction(x, bounds, blocks)
        if direction is not None:
            involved = np.flatnonzero(direction)
            subject = ", ".join(repr(sample.names[place]) for place in involved)
            subject = subject if len(involved) == 1 else f"a combination of {subject}"
            lagged = sample.lagged_outcome and _lag_step(sample, family)[involved].any()
            rows = None if lagged else predicted_rows(direction @ x, bounds)
            if rows is None:
                obstacle = (
                    f"Separation: within every unit, {subject} orders the outcomes perfectly, so "
                    "no finite estimate exists. Remove or coarsen it."
                )
                notes.append(Note(obstacle, SeparationWarning))
            else:
                predicted.append((direction, float((direction @ x)[rows][0])))
                separating += list(involved) if len(involved) == 1 else []
        if rows is None:
            return _Screened(
                sample, order, blocks, x, bounds, separating, predicted, notes, obstacle
            )
        text = (
            f"Separation: {subject} predicts the outcome perfectly and has no finite "
            f"coefficient. It was dropped, with its {rows.sum()} row(s)."
        )
        notes.append(Note(text, SeparationWarning))
        sample = sample.take(np.sort(order[~rows]))


def _later_notes(sample: Sample) -> list[Note]:
    later = list(zip(sample.encoder.terms[1:], sample.factors[1:]))
    n_levels = sum(len(factor.levels) for _, factor in later)
    if n_levels > MAX_LATER_LEVELS:
        raise ValueError(
            f"The later group terms ({', '.join(term.name for term, _ in later)}) have "
            f"{n_levels} levels; the limit is {MAX_LATER_LEVELS}, since each is estimated as a "
            "common parameter. Coarsen them, or interact them with the unit, as in '| id:firm'."
        )
    notes = []
    for term, factor in later:
        typical = np.median(np.bincount(factor.codes))
        if typical < _FEW_ROWS_PER_LEVEL:
            text = (
                f"The group term {term.name!r} has about {typical:g} rows per level. Only "
                f"{sample.encoder.terms[0].name!r} is orthogonalized, so the incidental-parameter "
                f"bias from {term.name!r} is not corrected."
            )
            notes.append(Note(text, SpecificationWarning))
    return notes


def index_panel(sample: Sample, family: Distribution) -> Panel:
    """Check a sample against a family, and keep what can be estimated."""
    outside = family.outside(sample.y)
    if outside.any():
        raise ValueError(
            f"In the {family.name} family the outcome {sample.outcome_name!r} must be "
            f"{family.support_text}, but it is {listed(sample.y[outside], 3)} in "
            f"{rows_text(sample.labels[outside])}. Recode it or choose another family."
        )
    if "exposure" in sample.request.roles and not family.log_link:
        raise ValueError(f"exposure needs a log link, which {family.name} lacks: use offset=.")
    notes = sample.notes + _later_notes(sample)
    screened = _screen(sample, family)
    sample, order, blocks, x, bounds = screened[:5]
    notes += screened.notes
    if not sample.lagged_outcome:
        notes += _disguised_lags(sample, order, blocks)

    slopes = sample.slopes[:, order]
    slope_centre, slope_scale = slopes.mean(axis=1), slopes.std(axis=1)
    deficient = unit_basis(slopes, blocks)[1] if len(slopes) else np.zeros(0, dtype=bool)
    if deficient.any():
        raise ValueError(
            f"{deficient.sum()} unit(s) cannot identify their effects (Sigma_ww is singular), "
            f"among them {listed(sample.factors[0].levels[deficient])}: they have too few rows, "
            "or a slope variable does not vary in them. Leave them out with subset=, or remove "
            "the slope."
        )
    slopes = (slopes - slope_centre[:, None]) / slope_scale[:, None]

    # Dummies come first, so that a regressor is dropped rather than one of its levels.
    first = offsets(np.array([len(factor.levels) for factor in sample.factors[1:]], dtype=int))
    later = np.array([factor.codes[order] + low for factor, low in zip(sample.factors[1:], first)])
    later, n_levels = later.reshape(len(first) - 1, len(order)).astype(np.int64), int(first[-1])
    variation = within_variation(x, later, n_levels, slopes, blocks, bounds.informative)
    variation.absorbed[first[:-1]] = True  # each term's first level is its base
    kept = independent_columns(variation)
    columns = np.flatnonzero(kept[n_levels:])
    dropped = [k for k in np.flatnonzero(~kept[n_levels:]) if k not in screened.separating]
    if dropped:
        everywhere = within_variation(x, later[:0], 0, slopes, blocks, np.ones(len(order), bool))

        def reason(column: np.intp) -> str:
            if everywhere.absorbed[column]:
                return "absorbed by the effects"
            if variation.absorbed[n_levels + column]:
                return "varies only in units that carry no information"
            return "collinear with other regressors or group terms"

        text = "; ".join(f"{sample.names[k]!r} ({reason(k)})" for k in dropped)
        notes.append(Note(f"Dropped {text}.", CollinearityWarning))
    for term, low, high in zip(sample.encoder.terms[1:], first, first[1:]):
        if not kept[low:high].any():
            text = f"Dropped the group term {term.name!r}, which the other effects absorb."
            notes.append(Note(text, CollinearityWarning))

    n_later = int(kept[:n_levels].sum())
    number = np.where(kept[:n_levels], np.cumsum(kept[:n_levels]) - 1, n_later)
    x = x if len(columns) == len(x) else x[columns]
    centre = x.mean(axis=1)
    x -= centre[:, None]
    offset = None if sample.offset is None else sample.offset[order]
    rows = Rows(sample.y[order], x, centre, slopes, offset, number[later], n_later)
    if sample.lagged_outcome and _lag_step(sample, family)[columns].any():
        assert sample.period is not None
        restart = (np.diff(sample.period[order], prepend=np.nan) != 1) | (blocks.position == 0)
        lag = sample.inputs[sample.lagged_outcome[0]].to_numpy(dtype=float)[order]
        step = _lag_step(sample, family)[columns][:, order]
        rows = replace(rows, lagged=Lagged(lag, step, restart))
    places = np.r_[n_levels + columns, np.flatnonzero(kept[:n_levels])]
    return Panel(
        sample, order, blocks, rows, columns, notes,
        gram=variation.gram[np.ix_(places, places)] / bounds.informative.sum(),
        n_unchanging=int((~bounds.informative[blocks.starts[:-1]] & (blocks.sizes > 1)).sum()),
        n_informative=int(bounds.informative.sum()),
        later_columns=[number[low:high] for low, high in zip(first, first[1:])],
        slope_centre=slope_centre,
        slope_scale=slope_scale,
        predicted=screened.predicted,
        obstacle=screened.obstacle,
    )  # fmt: skip
