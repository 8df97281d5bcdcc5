"""The variables of new data, made as an `Encoder` made those of the sample."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._errors import FormulaError
from ..._warnings import PredictionWarning, warn
from ...core.arrays import Array
from ..inputs.columns import (
    is_categorical,
    known_codes,
    plain,
)
from ..inputs.labels import alike_joined
from .encoder import Encoder
from .pieces import as_column, on_all_rows
from .syntax import (
    cannot_evaluate,
)


def _with_categories(encoder: Encoder, frame: pd.DataFrame) -> pd.DataFrame:
    """Give variables the categories and the order that they had in the sample."""
    for name, (levels, ordered) in encoder.categories.items():
        if name in frame:
            codes = known_codes(frame[name], levels, encoder.display(name))
            frame = frame.assign(**{name: pd.Categorical.from_codes(codes, levels, ordered)})
    return frame


def _with_labels_joined(encoder: Encoder, frame: pd.DataFrame) -> pd.DataFrame:
    names = [name for term in encoder.terms for name in term.factors]
    names += [name for piece in encoder.pieces.values() for name in piece.reads]
    names = frame.columns.drop_duplicates(keep=False).intersection(names * encoder.joins_labels)
    return frame.assign(**{name: alike_joined(frame[name])[0] for name in names})


def with_variables(encoder: Encoder, frame: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """Add to new data the lags, and the pieces that read other rows."""
    frame = _with_categories(
        encoder, encoder.with_outcome_coded(_with_labels_joined(encoder, frame))
    )
    lags = {lag.placeholder: lag for lag in encoder.lags}
    timeline = encoder.timeline(frame, labels) if lags else None

    def add(name: str) -> None:
        nonlocal frame
        if name in lags and timeline is not None:
            for needed in encoder.variables_of(encoder.inputs_of(lags[name].inner, frame)):
                add(needed)
            frame = frame.assign(**{name: encoder.lagged(lags[name], frame, timeline)})
        elif name in encoder.pieces and name not in frame:
            for needed in encoder.pieces[name].reads:
                add(needed)
            frame = frame.assign(**{name: _from_new_rows(encoder, name, frame, labels)})

    for name in encoder.variables:
        add(name)
    return frame


def _from_new_rows(encoder: Encoder, name: str, frame: pd.DataFrame, labels: pd.Index) -> pd.Series:
    piece, text = encoder.pieces[name], encoder.display(name)
    try:
        values = as_column(
            on_all_rows(piece.code, piece.reads, frame, labels, encoder.names), labels
        )
    except Exception as error:  # a formula can run any code
        raise cannot_evaluate(text, error) from error
    if values is None:
        raise FormulaError(f"{text!r} must give one value for each of the new rows.")
    if piece.reach == "sample" and not np.array_equal(
        fingerprint(frame[piece.reads]), encoder.constants[f"{name}values"]
    ):
        warn(
            f"{text!r} depends on all rows, and was computed from the new ones, so it may not "
            "mean what it did in the fit. Make it a column before fitting.",
            PredictionWarning,
        )
    return values.set_axis(frame.index)


def fingerprint(frame: pd.DataFrame) -> Array:
    """Summarize columns, to recognize them when the fit's own data comes back in any order."""
    out = [float(len(frame))]
    for _, values in frame.items():
        values = plain(values.dropna())
        found = values.cat.codes if is_categorical(values) else values
        out += np.quantile(found.astype(float), np.linspace(0, 1, 9)).tolist() if len(found) else []
    return np.array(out)
