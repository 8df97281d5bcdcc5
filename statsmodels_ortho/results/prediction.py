"""Predictions of a panel model, from state that holds none of the sample's rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._typing import ArrayLike
from .._warnings import PredictionWarning, warn
from ..core.arrays import Array, Blocks, offsets
from ..core.index import linear_index
from ..data.columns import listed
from ..data.encoder import Encoder
from ..data.factors import Factor, locate, locate_rows
from ..data.sample import Sample
from ..data.separation import TIE
from ..data.tables import shown
from ..data.unit import group_factor
from ..estimation.likelihoods.block import as_argument
from ..families.ordered import Ordered
from ..families.registry import resolve_family
from ..inference.prediction_errors import Located
from .new_data import OriginalData, prediction_table
from .state import State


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


class Predictor:
    """`fit` holds the numbers, and `form` the formula and the family, which may hold user code."""

    def __init__(self, fit: State, form: Mapping[str, Any]) -> None:
        self._fit, self._form = fit, form
        self._encoder = Encoder.restore(dict(form["encoder"]))
        self._categories = form.get("categories", [])
        # Of the last prediction: the rows with all regressors, and where those rows are.
        self._known: Array | slice = slice(None)
        self._rows: Located | None = None

    def located(self, wanted: Array) -> Located:
        """Return some rows of the last prediction."""
        assert self._rows is not None
        (x, slopes, places), rows = self._rows, wanted[self._known]
        return Located(x[:, rows], slopes[:, rows], [each[..., rows] for each in places])

    def _labelled(self, values: Array, index: pd.Index) -> pd.Series | pd.DataFrame:
        if values.ndim == 1:
            return pd.Series(values, index)
        return pd.DataFrame(values, index, pd.Index(self._categories, name=self._fit["outcome"]))

    def in_sample(self, sample: Sample, which: str) -> pd.Series | pd.DataFrame:
        offset = 0.0 if sample.offset is None else sample.offset
        values = self._predict(sample.x, sample.slopes, offset, sample.factors, which)
        return self._labelled(values, sample.labels)

    def new_data(
        self, exog: ArrayLike, which: str, extras: Mapping[str, Any], data: OriginalData
    ) -> pd.Series | pd.DataFrame:
        # This call's own offset= or exposure= must not outlast it.
        encoder = replace(self._encoder, roles=dict(self._encoder.roles))
        frame, index = prediction_table(exog, extras, encoder, self._form, data)
        frame = encoder.with_variables(frame, index)
        width = [len(self._categories)] if self._categories and which == "mean" else []
        x, out = encoder.build(frame), np.full([len(frame), *width], np.nan)
        known = self._known = np.asarray(~np.isnan(x).any(axis=0))
        if known.any():
            frame = frame[known]
            factors = [group_factor(frame, term) for term in encoder.terms]
            offset = sum(encoder.shift(frame).values())
            out[known] = self._predict(x[:, known], encoder.slopes(frame), offset, factors, which)
        return self._labelled(out, shown(index))

    def _separated(self, x: Array, factors: list[Factor]) -> Array:
        """Flag the rows that are like those dropped as perfectly predicted."""

        def by_row(values: pd.Series, factor: Factor) -> Array:
            return np.append(values, np.nan)[locate_rows(values.index, factor)]

        out = np.zeros(x.shape[1], dtype=bool)
        for direction, value in self._fit.get("predicted", []):  # as format 1 recorded them
            out |= np.isclose(direction @ x, value, rtol=0, atol=1e-7)
        for direction, later, level in self._fit["separated"]:
            level = by_row(level, factors[0]) if isinstance(level, pd.Series) else level
            out |= np.abs(direction @ x + sum(map(by_row, later, factors[1:])) - level) > 2 * TIE
        return out

    def _predict(
        self, x: Array, slopes: Array, offset: Array | float, factors: list[Factor], which: str
    ) -> Array:
        fit, terms = self._fit, self._encoder.terms
        unit = _places(factors[0], fit["effects"].index, terms[0].name)
        table = pd.DataFrame(fit["effects"]).to_numpy()
        effects = np.vstack([table, np.full(table.shape[1], np.nan)])[unit].T
        if terms[0].linked:
            with np.errstate(invalid="ignore"):  # MLEs can be infinite with both signs
                effects = effects.sum(axis=-1)
        if self._form["family"] is None:
            return self._from_row_mean(x, effects, unit, which)
        coefficients = fit["params"][: len(fit["columns"])]
        self._rows = Located(x[fit["columns"]], slopes, [unit])
        with np.errstate(invalid="ignore"):
            index = linear_index(coefficients @ self._rows.x + offset, effects, slopes)
        for term, factor, levels in zip(terms[1:], factors[1:], fit["later_effects"].values()):
            self._rows.places.append(_places(factor, levels.index, term.name))
            own = np.append(levels.to_numpy(), np.nan)[self._rows.places[-1]]
            with np.errstate(invalid="ignore"):
                index += own
        separated = self._separated(x, factors) & ~np.isnan(index)
        if separated.any():
            warn(
                f"{separated.sum()} row(s) have a value that predicted the outcome perfectly and "
                "has no coefficient, so their predictions are NaN.",
                PredictionWarning,
            )
            index[separated] = np.nan
        return index if which == "linear" else self._mean(index, fit["params"][len(coefficients) :])

    def _mean(self, index: Array, shape: Array) -> Array:
        """Return E[y], or else each category's probability as a column."""
        family, finite = resolve_family(self._form["family"]), np.isfinite(index)
        ends = np.array([_or_nan(family.floor), _or_nan(family.ceiling)])
        if isinstance(family, Ordered):
            family = family.with_categories(self._categories)
            ends = np.eye(len(self._categories))[[0, -1]]
        mean = np.full((len(index), *ends.shape[1:]), np.nan)
        mean[index == -np.inf], mean[index == np.inf] = ends
        if finite.any():
            mean[finite] = family.mean_series(index[finite], shape, 0)[0].T
        return mean

    def mean_and_slope(self, index: Array) -> tuple[Array, Array]:
        """Return E[y] at some values of the index, and its derivative there."""
        shape, finite = self._fit["params"][len(self._fit["columns"]) :], np.isfinite(index)
        slope = np.full(len(index), np.nan)
        with np.errstate(over="ignore"):
            if finite.any():
                family = resolve_family(self._form["family"])
                slope[finite] = family.mean_series(index[finite], shape, 1)[1]
            return self._mean(index, shape), slope

    def _from_row_mean(self, x: Array, effects: Array, unit: Array, which: str) -> Array:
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


def _or_nan(value: float | None) -> float:
    return np.nan if value is None else value
