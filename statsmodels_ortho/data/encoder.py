"""The learnt map from a table to the model's columns, for the sample and for new data."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from .columns import column, group_factor, is_missing, listed, numbers, plain
from .design import Design, learn_design, restore_design
from .lags import Lag, earlier_rows, period_numbers
from .request import DEFAULT_NAMES
from .syntax import FormulaError, GroupTerm, column_name, names_in


@dataclass
class Encoder:
    """Everything that was learnt from the sample about the formula, and none of its rows."""

    env: dict[str, Any]
    engine: str
    terms: list[GroupTerm]  # the unit's term comes first
    roles: dict[str, str]
    lags: list[Lag]
    variables: list[str] = field(default_factory=list)  # the columns that the designs read
    required: list[str] = field(default_factory=list)  # those of them that may not be missing
    levels: dict[str, list[Any]] = field(default_factory=dict)
    outcome_levels: dict[str, list[Any]] = field(default_factory=dict)
    designs: dict[str, Design] = field(default_factory=dict)

    def state(self) -> dict[str, Any]:
        """Return the encoder as built-in types and arrays."""
        state = {item.name: getattr(self, item.name) for item in fields(self)}
        state["terms"] = [tuple(term) for term in self.terms]
        state["lags"] = [tuple(lag) for lag in self.lags]
        state["designs"] = {text: design.state() for text, design in self.designs.items()}
        state["env"] = {k: v for k, v in self.env.items() if not hasattr(v, "columns")}
        return state

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Encoder:
        out = cls(**state)
        out.terms = [GroupTerm(*term) for term in state["terms"]]
        out.lags = [Lag(*lag) for lag in state["lags"]]
        env = {**DEFAULT_NAMES, **out.env}
        out.designs = {text: restore_design(d, env) for text, d in state["designs"].items()}
        return out

    def display(self, name: str) -> str:
        """Put the user's lag() calls back into a column's name."""
        for lag in self.lags:
            name = name.replace(lag.placeholder, lag.text)
        return name

    def columns_of(self, text: str, frame: pd.DataFrame) -> list[str]:
        if text in frame.columns:
            return [text]
        return [name for name, called in names_in(text).items() if name in frame and not called]

    def learn(self, text: str, frame: pd.DataFrame, n_given: int) -> Design:
        env = {**DEFAULT_NAMES, **self.env}
        for name, value in self.env.items():
            if np.ndim(value) == 2 and len(value) == n_given:  # another table with the same rows
                env[name] = getattr(value, "iloc", value)[frame.index.to_numpy()]
        return learn_design(text, frame, env, self.engine)

    def expression(self, text: str, frame: pd.DataFrame, role: str, n_given: int = -1) -> Array:
        """Evaluate one numeric expression; NaN where a variable in it is missing."""
        name = text if text in frame.columns else column_name(text)
        if name is not None:
            return numbers(column(frame, name, role), f"{role} {name!r}")
        names = self.columns_of(text, frame)
        known = ~np.any([is_missing(frame[n]) for n in names] + [np.zeros(len(frame))], axis=0)
        inputs = pd.DataFrame({n: plain(frame[n][known]) for n in names}, frame.index[known])
        if text not in self.designs:
            self.designs[text] = self.learn(f"0 + I({text.strip('{}')})", inputs, n_given)
        design = self.designs[text]
        if len(design.names) != 1 and not design.names[-1].endswith("True]"):
            raise FormulaError(f"The {role} {text!r} must give one numeric column.")
        out = np.full(len(frame), np.nan)
        out[known] = design.build(inputs)[-1]
        return out

    def with_outcome_coded(self, frame: pd.DataFrame) -> pd.DataFrame:
        for name, levels in self.outcome_levels.items():
            if name in frame:
                codes = pd.Index(levels).get_indexer(frame[name].astype(object))
                frame = frame.assign(**{name: np.where(codes < 0, np.nan, codes)})
        return frame

    def with_lags(self, frame: pd.DataFrame, labels: pd.Index, n_given: int = -1) -> pd.DataFrame:
        if not self.lags:
            return frame
        unit = group_factor(frame, self.terms[0].factors).codes
        period = period_numbers(column(frame, self.roles["time"], "time variable"), whole=True)
        for lag in self.lags:
            earlier = earlier_rows(unit, period, lag.periods, labels)
            name = column_name(lag.inner)
            source = (
                plain(column(frame, name, "lagged variable"))
                if name is not None
                else pd.Series(self.expression(lag.inner, frame, "lagged expression", n_given))
            )
            source = source.astype(float) if source.dtype == bool else source
            shifted = source.iloc[earlier].where(earlier >= 0).set_axis(frame.index)
            frame = frame.assign(**{lag.placeholder: shifted})
        return frame

    def inputs(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the formula's variables with plain types and the sample's levels."""
        out = {}
        for name in self.variables:
            values = plain(column(frame, name, "variable"))
            if name in self.levels:
                codes = pd.Index(self.levels[name]).get_indexer(values.astype(object))
                unseen = values[(codes < 0) & values.notna().to_numpy()]
                if len(unseen):
                    raise ValueError(
                        f"{self.display(name)!r} has levels that the fit never saw: "
                        f"{listed(unseen.unique())}. Its levels are {listed(self.levels[name])}."
                    )
                values = pd.Series(pd.Categorical.from_codes(codes, self.levels[name]), frame.index)
            out[name] = values
        return pd.DataFrame(out, frame.index, copy=False)

    @property
    def regressors(self) -> Design:
        return self.designs["<regressors>"]

    def slopes(self, frame: pd.DataFrame, n_given: int = -1) -> Array:
        texts = self.terms[0].slopes if self.terms else ()
        values = [self.expression(text, frame, "slope variable", n_given) for text in texts]
        return np.array(values).reshape(len(texts), len(frame))

    def shift(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Return what the offset and the exposure add to the index."""
        out: dict[str, Array] = {}
        for role in ("offset", "exposure"):
            if role in self.roles:
                name = self.roles[role]
                values = numbers(column(frame, name, role), f"{role} {name!r}")
                with np.errstate(all="ignore"):
                    logged = np.where(values <= 0, -np.inf, np.log(values))
                out[role] = logged if role == "exposure" else values
        return out
