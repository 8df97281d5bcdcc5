"""The regressors of every row under a counterfactual, rebuilt through the formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._options import suggestion
from ..core.arrays import Array
from ..data.columns import listed
from ..data.panel import Panel
from ..data.syntax import FormulaError, calls, column_name
from ..estimation.likelihood import RowView


class Unidentified(ValueError):
    """A variable enters a column or a group term that the fit has no coefficient for."""


@dataclass(frozen=True)
class Setting:
    """Regressors x and slope variables z in the panel's order, or a direction in them."""

    x: Array
    z: Array
    step: Array | None = None  # the slope of x in the lagged outcome; x is then at a lag of 0
    columns: Mapping[int, Any] = field(default_factory=dict)  # columns set to a value
    shifts: Mapping[int, float] = field(default_factory=dict)  # columns moved by an amount

    def at(self, view: RowView) -> tuple[Array, Array]:
        if self.x.shape[1] == 1:
            return self.x, self.z
        x = np.array(self.x[:, view.rows])
        if self.step is not None and view.lag is not None:
            x += self.step[:, view.rows] * view.lag
        for place, value in self.columns.items():
            x[place] = value
        for place, amount in self.shifts.items():
            x[place] += amount
        return x, self.z[:, view.rows]

    def with_columns(self, columns: Mapping[int, Any]) -> Setting:
        return replace(self, columns={**self.columns, **columns})


def observed_setting(panel: Panel) -> Setting:
    rows = panel.rows
    x, z = rows.x + rows.centre[:, None], panel.sample.slopes[:, panel.order]
    if rows.lagged is None:
        return Setting(x, z)
    return Setting(x - rows.lagged.step * rows.lagged.values, z, rows.lagged.step)


class Variables:
    """The variables of the formula, some of them set to chosen values."""

    def __init__(self, panel: Panel, values: Mapping[str, Any] | None = None) -> None:
        self._panel, self._encoder = panel, panel.sample.encoder
        self.names = {
            self._encoder.display(name).strip("<>"): name for name in self._encoder.variables
        }
        self._fixed = {self.column(name): value for name, value in (values or {}).items()}
        for name, value in self._fixed.items():
            levels = self.levels(name)
            if np.ndim(value) or pd.isna(value) or levels is not None and value not in levels:
                valid = "one number" if levels is None else f"one of {listed(levels, 10)}"
                raise ValueError(
                    f"{self._encoder.display(name)!r} must be set to {valid}, not {value!r}."
                )

    def column(self, name: str) -> str:
        """Return the column behind a variable as the user writes it."""
        if name not in self.names:
            raise ValueError(
                f"{name!r} is not a variable of the formula, which has "
                f"{listed(list(self.names), 20)}." + suggestion(name, self.names)
            )
        return self.names[name]

    def values(self, column: str) -> Array:
        """Return a numeric variable in the sample's order."""
        inputs = self._panel.sample.inputs
        return (
            np.full(len(inputs), self._fixed[column], float)
            if column in self._fixed
            else inputs[column].to_numpy(float)
        )

    def moves_with_lag(self, column: str) -> bool:
        return column in self._panel.sample.lagged_outcome and column not in self._fixed

    def levels(self, column: str) -> list[Any] | None:
        """Return the levels of a variable that enters as a factor, and else None."""
        if column in self._encoder.levels:
            return self._encoder.levels[column]
        values = self._panel.sample.inputs[column]
        terms = self._encoder.regressors.terms
        wrapped = [column_name(arguments[0]) for term in terms for _, arguments in calls(term, "C")]
        if values.dtype == bool or column in wrapped:
            return np.unique(values).tolist()
        return None

    def _build(self, changes: Mapping[str, Any]) -> tuple[Array, Array]:
        inputs = self._panel.sample.inputs.copy()
        for name, value in changes.items():
            levels = self._encoder.levels.get(name)
            inputs[name] = (
                value if levels is None else pd.Categorical([value] * len(inputs), levels)
            )
        return self._encoder.regressors.build(inputs), self._encoder.slopes(inputs)

    def setting(self, changes: Mapping[str, Any] | None = None) -> Setting:
        panel, sample = self._panel, self._panel.sample
        changes = {**self._fixed, **(changes or {})}
        x, z = self._build(changes)
        shown = listed([self._encoder.display(name) for name in changes])
        lost = [
            name
            for place, name in enumerate(sample.names)
            if place not in panel.columns and name not in panel.slope_names
            and not np.array_equal(x[place], sample.x[place])
        ]  # fmt: skip
        lost += [term.name for term in self._encoder.terms if set(term.factors) & set(changes)]
        if lost:
            raise Unidentified(
                f"The effect of changing {shown} is not identified: it enters {listed(lost)}, "
                "which "
                "the fit has no coefficient for."
            )
        if not np.isfinite(x).all() or not np.isfinite(z).all():
            raise FormulaError(f"The formula is not finite at or near the values of {shown}.")
        step = None
        lags = [name for name in sample.lagged_outcome if name not in changes]
        if lags and panel.rows.lagged is not None:
            one, x = (self._build({**changes, **dict.fromkeys(lags, v)})[0] for v in (1.0, 0.0))
            step = (one - x)[panel.columns][:, panel.order]
        return Setting(x[panel.columns][:, panel.order], z[:, panel.order], step)

    def direction(self, column: str) -> Setting:
        """Return the derivative of the regressors in one numeric variable."""
        values = self.values(column)
        spread = self._panel.sample.inputs[column].std() or 1.0
        # Steps stay clear of zero, where log and sqrt end, unless the variable changes sign.
        reach = np.minimum(spread, values) if (values > 0).all() else np.full(len(values), spread)

        def difference(size: float) -> Setting:
            up, down = (self.setting({column: values + sign * size * reach}) for sign in (1, -1))
            width = 2 * size * reach[self._panel.order]
            step = None if up.step is None or down.step is None else (up.step - down.step) / width
            return Setting((up.x - down.x) / width, (up.z - down.z) / width, step)

        fine, rough = difference(1e-5), difference(3e-3)
        scale = np.abs(rough.x).max(axis=1, keepdims=True)
        if (np.abs(fine.x - rough.x) > 0.5 * scale + 1e-300).any():
            raise ValueError(
                f"The formula jumps in {self._encoder.display(column)!r}, so there is no "
                "derivative. "
                "Compare values of it with average_outcome(at=...)."
            )
        return fine
