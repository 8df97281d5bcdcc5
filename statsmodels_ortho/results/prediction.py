"""Predictions of a panel model, from state that holds none of the sample's rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._warnings import PredictionWarning, warn
from ..core.arrays import Array, Blocks, offsets
from ..data.columns import (
    Factor,
    aligned,
    as_frame,
    as_pandas,
    column,
    group_factor,
    is_missing,
    listed,
)
from ..data.encoder import Encoder
from ..data.sample import Sample
from ..estimation.block_likelihood import as_argument
from ..families.registry import resolve_family


def _places(factor: Factor, known: pd.Index, name: str) -> Array:
    """Return each row's place among the fit's levels, or -1."""
    places = np.append(known.get_indexer(factor.levels), -1)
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

    def __init__(self, fit: Mapping[str, Any], form: Mapping[str, Any]) -> None:
        self._fit, self._form = fit, form
        self._encoder = Encoder.restore(dict(form["encoder"]))

    def in_sample(self, sample: Sample, which: str) -> pd.Series:
        offset = 0.0 if sample.offset is None else sample.offset
        return pd.Series(
            self._predict(sample.x, sample.slopes, offset, sample.factors, which), sample.labels
        )

    def _table(self, exog: Any, extras: Mapping[str, Any]) -> tuple[pd.DataFrame, pd.Index]:
        encoder = self._encoder
        exog = as_pandas(exog)
        if isinstance(exog, pd.Series):
            exog = (
                exog.to_frame()
                if exog.name in encoder.variables
                else exog.to_frame().T.infer_objects()
            )
        if not isinstance(exog, pd.DataFrame | Mapping):
            names = encoder.regressors.names
            if (
                self._form["from_formula"]
                or np.size(exog) % len(names)
                or np.shape(exog)[1:] not in ((), (len(names),))
            ):
                raise TypeError(
                    "predict needs a DataFrame with the model's variables "
                    f"({listed(encoder.variables, 10)})."
                )
            exog = pd.DataFrame(np.reshape(exog, (-1, len(names))), columns=names)
        frame, index = as_frame(exog)
        needed = {role: [name] for role, name in encoder.roles.items() if role != "cluster"}
        needed["groups"] = [name for term in self._form["given_terms"] for name in term]
        needed["slopes"] = list(encoder.terms[0].slopes)
        for role, values in extras.items():
            if values is None:
                continue
            if not needed.get(role):
                raise ValueError(f"The model has no {role}, so {role}= would be ignored.")
            if isinstance(values, str):
                values = column(frame, values, role).to_numpy()
            parts = (
                [part for _, part in pd.DataFrame(values).items()]
                if np.ndim(values) == 2
                else [values]
            )
            if len(parts) != len(needed[role]):
                raise ValueError(f"{role} needs {len(needed[role])} column(s), not {len(parts)}.")
            for name, part in zip(needed[role], parts):
                labelled = isinstance(values, pd.Series | pd.DataFrame)
                frame[name] = aligned(part if labelled else np.asarray(part), index, role)
        for role in ("groups", "offset", "exposure"):
            if any(name not in frame for name in needed.get(role, [])):
                shown = listed([name.strip("<>") for name in needed[role]])
                raise ValueError(
                    f"predict needs the {role} ({shown}): add the column, or pass {role}=."
                )
        return frame, index

    def new_data(self, exog: Any, which: str, extras: Mapping[str, Any]) -> pd.Series:
        encoder = self._encoder
        frame, index = self._table(exog, extras)
        frame = encoder.with_lags(encoder.with_outcome_coded(frame), index)
        gone = [is_missing(column(frame, name, "variable")) for name in encoder.required]
        known = ~np.any([np.zeros(len(frame)), *gone], axis=0)
        out = np.full(len(frame), np.nan)
        if known.any():
            frame = frame[known]
            inputs = encoder.inputs(frame)
            factors = [group_factor(frame, term.factors) for term in encoder.terms]
            offset = sum(encoder.shift(frame).values())
            out[known] = self._predict(
                encoder.regressors.build(inputs), encoder.slopes(inputs), offset, factors, which
            )
        return pd.Series(out, index)

    def _predict(
        self, x: Array, slopes: Array, offset: Any, factors: list[Factor], which: str
    ) -> Array:
        fit, terms = self._fit, self._encoder.terms
        unit = _places(factors[0], fit["effects"].index, terms[0].name)
        table = pd.DataFrame(fit["effects"]).to_numpy()
        effects = np.vstack([table, np.full(table.shape[1], np.nan)])[unit].T
        if self._form["family"] is None:
            return self._from_row_mean(x, effects, unit, which)
        coefficients = fit["params"][: len(fit["columns"])]
        with np.errstate(invalid="ignore"):
            index = (
                coefficients @ x[fit["columns"]]
                + effects[0]
                + (effects[1:] * slopes).sum(axis=0)
                + offset
            )
        for term, factor, levels in zip(terms[1:], factors[1:], fit["later_effects"].values()):
            index += np.append(levels.to_numpy(), np.nan)[_places(factor, levels.index, term.name)]
        for direction, level in fit["predicted"]:
            separated = np.isclose(direction @ x, level, rtol=0, atol=1e-7)
            if separated.any():
                warn(
                    f"{separated.sum()} row(s) have a value that predicted the outcome perfectly "
                    "and has no coefficient, so their predictions are NaN.",
                    PredictionWarning,
                )
                index[separated] = np.nan
        if which == "linear":
            return index
        family, finite = resolve_family(self._form["family"]), np.isfinite(index)
        mean = np.where(
            index == -np.inf,
            _or_nan(family.floor),
            np.where(index == np.inf, _or_nan(family.ceiling), np.nan),
        )
        if finite.any():
            mean[finite] = family.mean_series(index[finite], fit["params"][len(coefficients) :], 0)[
                0
            ]
        return mean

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
