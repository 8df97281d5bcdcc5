"""Predictions of a panel model, from state that holds none of the sample's rows.

A prediction is the family's mean at index = B x + offset + the row's effects times their loadings.
Here the rows are the first axis of what is returned: (rows,), (rows, categories) or (rows,
indices).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._typing import ArrayLike
from ..._warnings import PredictionWarning, warn
from ...core.arrays import Array, Blocks, offsets
from ...core.index import Indices
from ...data.alternatives import Alternatives
from ...data.checks.identification import EMPTY_CELL, Unknown
from ...data.checks.separation import TIE
from ...data.checks.unknown_effects import Undetermined
from ...data.equations.layout import Equations
from ...data.formula.encoder import Encoder
from ...data.formula.new_rows import with_variables
from ...data.formula.unit import group_factor
from ...data.inputs.columns import listed
from ...data.inputs.factors import Factor, locate, locate_rows
from ...data.inputs.frames import shown
from ...data.sample import Sample
from ...estimation.likelihoods.block import as_argument
from ...families.base import Distribution
from ...families.multinomial import Multinomial
from ...families.registry import Outcome, resolve_family
from ...inference.prediction_errors import Located
from ..saving.state import State
from .categories import (
    new_occasions,
    occasion_labels,
    warn_of_columns,
    warn_of_dropped,
    with_closed,
)
from .new_data import OriginalData, new_limits, prediction_table

# A row with this share of the most information is one that the MLE fits exactly.
_PERFECT = 1e-6


def _places(factor: Factor, known: pd.Index, name: str) -> Array:
    """Return each row's place among the fit's levels, or -1."""
    places = np.append(locate(known, factor.levels), -1)
    unseen = places[:-1] < 0
    if unseen.any():
        warn(
            f"The fit has no effect for {unseen.sum()} level(s) of {name!r} "
            f"({listed(factor.levels[unseen])}), so their predictions are NaN.",
            PredictionWarning,
        )
    return places[factor.codes]


def _is_lost(values: Array, test: Callable[[Array], Array] = np.isnan) -> Array:
    """Flag the rows, which are the first axis, that have a value for which `test` holds."""
    return test(values) if values.ndim == 1 else test(values).sum(axis=1) > 0


def _withhold(values: Array, flags: Array, reason: str) -> None:
    if (flags := flags & ~_is_lost(values)).any():
        warn(f"The predictions of {flags.sum()} row(s) are NaN: {reason}", PredictionWarning)
        values[flags] = np.nan


def _withhold_unknown(values: Array, unknown: list[Unknown]) -> None:
    for flags, cause in unknown:
        cure = "Fit on data that have such rows, or remove that from the formula."
        _withhold(values, flags, f"they are not identified, but rest on {cause}. {cure}")


def _report_lacking_lags(encoder: Encoder, frame: pd.DataFrame) -> None:
    """First rows never have a lag. If most rows lack one, the earlier rows were left out."""
    lags = [lag for lag in encoder.lags if lag.placeholder in encoder.required]
    lacking = frame[[lag.placeholder for lag in lags]].isna()
    if (count := int(lacking.any(axis=1).sum())) > len(frame) / 2:
        texts = listed([lag.text for lag in lags if lacking[lag.placeholder].any()])
        warn(
            f"The predictions of {count} row(s) are NaN: {texts} is taken from the table that you "
            "pass, which lacks those periods. Pass them too, and pick your rows from the result.",
            PredictionWarning,
        )


def _of_rows(effects: pd.Series | pd.DataFrame, places: Array) -> Array:
    table = pd.DataFrame(effects).to_numpy()
    return np.vstack([table, np.full(table.shape[1], np.nan)])[places].T


class Predicted(NamedTuple):
    """Predictions, and the rows' levels that their errors need."""

    values: pd.Series | pd.DataFrame
    rows: Located | None  # of those with all regressors, if there is an index
    known: Array | slice  # where those are

    def located(self, wanted: Array) -> Located:
        assert self.rows is not None
        (x, slopes, places, loadings), rows = self.rows, wanted[self.known]
        places = [each[..., rows] for each in places]
        return Located(
            x[:, rows], slopes[:, rows], places, {k: z[rows] for k, z in loadings.items()}
        )


class Predictor:
    """`fit` holds the numbers, and `form` the formula and the family, which may hold user code."""

    def __init__(self, fit: State, form: Mapping[str, Any]) -> None:
        self._fit, self._form = fit, form
        self._encoder = Encoder.restore(dict(form["encoder"]))
        self._categories = form.get("categories", [])
        self._indices = Indices(*form.get("indices", ()))
        self._layout = form.get("alternatives") and Alternatives(*form["alternatives"])
        self._equations = form.get("equations") and Equations(*form["equations"])
        self._limits: Callable[[], Array | None] = lambda: None  # of the rows last predicted

    def _columns(self, which: str) -> list[Any]:
        """Return the labels of a prediction's columns, or none if it is a single one."""
        if which == "mean":
            return list(self._categories)
        if self._equations:
            return ["outcome", self._equations.kind]
        return list(self._indices.labels) if self._indices.several else []

    def _labelled(self, values: Array, index: pd.Index, which: str) -> pd.Series | pd.DataFrame:
        if values.ndim == 1:
            return pd.Series(values, index)
        name = self._fit["outcome"] if which == "mean" else None
        return pd.DataFrame(values, index, pd.Index(self._columns(which), name=name))

    def in_sample(self, sample: Sample, which: str) -> Predicted:
        offset = 0.0 if sample.offset is None else sample.offset
        places, self._limits = self._places(sample.factors), lambda: sample.limits
        if self._form["family"] is None:
            values = self._from_row_mean(sample.x, places[0], which)
            return Predicted(self._labelled(values, sample.labels, which), None, slice(None))
        x = sample.x
        if self._equations:  # with the treatment as the rows have it
            x = self._encoder.build(sample.inputs)
            x = self._equations.lines(x, x)
        rows = Located(x[self._fit["columns"]], sample.slopes, places, sample.term_loadings)
        values = self._on_scale(self._index(rows, offset, self._fit["effects"]), which)
        if (lost := _is_lost(values)).any() and "far_effects" in self._fit:
            far = self._index(rows, offset, self._fit["far_effects"])
            if which == "mean" or not self._indices.several:
                values[lost] = (self._mean(far) if which == "mean" else self._as_limit(far))[lost]
        self._report(_is_lost(values))
        if self._equations and self._equations.filled:
            assert sample.limits is not None
            np.atleast_2d(values.T)[0, sample.limits[1] == 0] = np.nan
        labels = sample.labels
        if self._layout:
            labels = occasion_labels(self._encoder, sample.request.frame.iloc[sample.positions])
        return Predicted(self._labelled(values, labels, which), rows, slice(None))

    def new_data(
        self,
        exog: ArrayLike,
        which: str,
        extras: Mapping[str, Any],
        data: OriginalData,
        undetermined: Callable[[], Undetermined],
    ) -> Predicted:
        # This call's own offset= or exposure= must not outlast it.
        encoder = replace(self._encoder, roles=dict(self._encoder.roles))
        frame, index = prediction_table(exog, extras, encoder, self._form, data)
        frame = with_variables(encoder, frame, index)
        _report_lacking_lags(encoder, frame)
        self._limits = partial(new_limits, encoder, frame)
        if self._layout:
            warn_of_dropped(encoder, self._layout, self._fit["columns"])
            frame, index, x, in_utility = new_occasions(encoder, self._layout, frame, index)
            self._limits = lambda: in_utility
        else:
            x = encoder.build(frame)
        if self._equations:
            warn_of_columns(self._fit["dropped"])
            x = self._equations.lines(x, x)
        width = len(self._columns(which))
        out, rows = np.full((len(frame), width) if width else len(frame), np.nan), None
        known = np.asarray(~np.isnan(x).any(axis=0))
        if known.any():
            frame, x = frame[known], x[:, known]
            factors = [group_factor(frame, term) for term in encoder.terms]
            places = self._places(factors)
            unknown = [Unknown(encoder.in_empty_cells(frame), EMPTY_CELL)]
            if self._form["family"] is None:
                values = self._from_row_mean(x, places[0], which)
                _withhold_unknown(values, unknown)
            else:
                loadings = encoder.term_loadings(frame)
                rows = Located(x[self._fit["columns"]], encoder.slopes(frame), places, loadings)
                offset = 0.0 if self._layout else sum(encoder.shift(frame).values())
                self._limit_to(known, places)
                offered = partial(self._offered, known)
                unknown += undetermined().in_rows(offered, x, rows.slopes, places, loadings)
                separated = self._separated(x, factors, loadings)
                values = self._at_new_rows(rows, offset, separated, unknown, which, known)
            out[known] = values
        return Predicted(self._labelled(out, shown(index), which), rows, known)

    def _limit_to(self, known: Array, places: list[Array]) -> None:
        """Rule a multinomial's categories out where the fit did, in the `known` rows."""
        if closed := self._form.get("closed"):
            every = [np.zeros(len(known), dtype=int) for _ in places]
            for own, codes in zip(every, places):
                own[known] = codes
            in_utility = with_closed(self._limits(), closed, every)
            self._limits = lambda: in_utility

    def _offered(self, rows: Array) -> Array:
        limits = self._limits()
        return np.array(True) if limits is None else np.isfinite(limits[:, rows])

    def _at_new_rows(
        self, rows: Located, offset: Any, separated: Array, unknown: list[Unknown], which: str,
        known: Array,
    ) -> Array:  # fmt: skip
        index = self._index(rows, offset, self._fit["effects"])
        given = sum(rows.loadings.values(), rows.slopes.sum(axis=0) + offset)
        lacking = np.isnan(given) | (np.vstack(rows.places) < 0).any(0)
        unexplained = _is_lost(index) & ~lacking
        reason = "they have a value that predicted the outcome perfectly, and has no coefficient."
        _withhold(index, separated, reason)
        _withhold_unknown(index, unknown)
        values = self._on_scale(index, which, known)
        self._report(unexplained | _is_lost(values) & _is_lost(index, np.isinf))
        return values

    def _report(self, lost: Array) -> None:
        if lost.any() and self._fit["converged"]:  # a fit without a root has warned already
            reason = (
                "the MLE of their effects is infinite, in a way that leaves no limit. Fit with "
                "prelim='shrink', whose effects are finite."
            )
            _withhold(np.zeros(len(lost)), lost, reason)

    def _separated(self, x: Array, factors: list[Factor], loadings: Mapping[int, Array]) -> Array:
        """Flag the rows that are like those dropped as perfectly predicted."""

        def by_row(values: pd.Series, factor: Factor) -> Array:
            return np.append(values, np.nan)[locate_rows(values.index, factor)]

        out = np.zeros(x.shape[1], dtype=bool)
        for direction, value in self._fit.get("predicted", []):  # as format 1 recorded them
            out |= np.isclose(direction @ x, value, rtol=0, atol=1e-7)
        for direction, later, level in self._fit["separated"]:
            level = by_row(level, factors[0]) if isinstance(level, pd.Series) else level
            moves = direction @ x - level
            for place, values in enumerate(later, start=1):
                moves = moves + by_row(values, factors[place]) * loadings.get(place, 1.0)
            out |= np.abs(moves) > 2 * TIE
        return out

    def _places(self, factors: list[Factor]) -> list[Array]:
        known = [self._fit["effects"], *self._fit["later_effects"].values()]
        out: list[Array] = []
        for factor, levels, term in zip(factors, known, self._encoder.terms):
            out.append(out[-1] if term.loading else _places(factor, levels.index, term.name))
        return out

    @np.errstate(invalid="ignore")  # MLEs can be infinite with both signs
    def _index(self, rows: Located, offset: Array | float, effects: object) -> Array:
        """Return each row's index or, with several, (rows, indices)."""
        indices, own = self._indices, _of_rows(effects, rows.places[0].T)
        if self._encoder.terms[0].linked:
            own = own.sum(axis=1)
        matrix = indices.matrix(self._fit["params"][: self._n_coefficients])
        index = indices.with_effects(matrix @ rows.x + indices.in_grouped(offset), own, rows.slopes)
        for place, levels in enumerate(self._fit["later_effects"].values(), start=1):
            values = _of_rows(levels, rows.places[place]) * rows.loadings.get(place, 1.0)
            np.atleast_2d(index)[: len(values)] += values
        return index.T

    @property
    def _n_coefficients(self) -> int:
        return len(self._indices.names if self._indices.several else self._fit["columns"])

    @property
    def _shape(self) -> Array:
        return self._fit["params"][self._n_coefficients :]

    @cached_property
    def _family(self) -> Distribution:
        outcome = Outcome(*self._form.get("outcome", [self._categories]))
        return outcome.complete(resolve_family(self._form["family"]))

    def _family_of(self, rows: Array | slice) -> Distribution:
        return self._family.with_limits(self._limits()).on_rows(rows)

    def _on_scale(self, index: Array, which: str, rows: Array | slice = slice(None)) -> Array:
        if which == "mean":
            return self._mean(index, rows)
        if self._equations:
            outcome = self._indices.labels.index("outcome")
            return np.column_stack([index[:, outcome] + index[:, 2], index[:, 1 - outcome]])
        family = self._family_of(rows) if self._categories and self._indices.several else None
        return family.log_odds(index.T).T if isinstance(family, Multinomial) else index

    def _as_limit(self, index: Array) -> Array:
        """Make the index infinite in the rows that it predicts perfectly."""
        information = self._family_of(slice(None)).index_information(index, self._shape)
        perfect = information < _PERFECT * information.max()
        return np.where(perfect, np.copysign(np.inf, index - np.median(index[~perfect])), index)

    def _mean(self, index: Array, rows: Array | slice = slice(None)) -> Array:
        """Return E[y], or else each category's probability as a column."""
        family, finite = self._family_of(rows), ~_is_lost(index, lambda each: ~np.isfinite(each))
        if self._indices.several:
            mean = np.full((len(index), *[len(self._categories)] * bool(self._categories)), np.nan)
        else:
            ends, side = family.extremes, index
            if self._categories:
                ends, side = tuple(np.eye(len(self._categories))[[0, -1]]), index[:, None]
            mean = np.where(side == -np.inf, ends[0], np.where(side == np.inf, ends[1], np.nan))
        if finite.any():
            mean[finite] = family.on_rows(finite).mean_series(index[finite].T, self._shape, 0)[0].T
        return mean

    def variance(self, index: Array) -> Array:
        """Return the outcome's variance in the rows last predicted; 0 at an infinite index."""
        finite = ~_is_lost(index, lambda each: ~np.isfinite(each))
        out = np.where(_is_lost(index), np.nan, 0.0)
        out[finite] = self._family_of(finite).variance(index[finite].T, self._shape)
        return out

    def mean_and_slope(self, index: Array) -> tuple[Array, Array]:
        """Return E[y] at an index for each row, and its derivative there."""
        slope, finite = np.full(len(index), np.nan), np.isfinite(index)
        with np.errstate(over="ignore"):
            if finite.any():
                slope[finite] = self._family_of(finite).mean_series(index[finite], self._shape, 1)[
                    1
                ]
            return self._mean(index), slope

    def probabilities(self, index: Array, thresholds: Array) -> Array:
        """Return an ordered outcome's, and their expansion to degree 2: (3, rows, categories)."""
        out, finite = np.full((3, len(index), len(self._categories)), np.nan), np.isfinite(index)
        if finite.any():
            out[:, finite] = self._family.mean_series(index[finite], thresholds, 2).swapaxes(1, 2)
        return out

    def _from_row_mean(self, x: Array, unit: Array, which: str) -> Array:
        effects = _of_rows(self._fit["effects"], unit)
        kind, attributes = self._form["shell"]
        if which != "mean" or not hasattr(kind, "row_mean"):
            raise ValueError("Predictions need the model to define row_mean(), and which='mean'.")
        shell = object.__new__(kind)
        vars(shell).update(attributes)
        sizes = np.bincount(unit + 1)
        out = np.full(len(unit), np.nan)
        for _, rows in Blocks(
            np.argsort(unit, kind="stable"), offsets(sizes), np.arange(len(sizes))
        ).by_length():
            out[rows] = shell.row_mean(
                self._fit["params"],
                as_argument(effects[:, rows[:, :1]]),
                np.moveaxis(x[:, rows], 0, -1),
            )
        return out
