"""The regressors of every row under a counterfactual, rebuilt through the formula."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import FormulaError
from ..._options import suggestion
from ...core.arrays import Array
from ...core.row_derivatives import RowWise, has_jump, row_derivative
from ...data.absorption import Absorber
from ...data.checks.collinearity import independent_columns
from ...data.checks.identification import EMPTY_CELL, Unknown, unknown_changes
from ...data.checks.references import asked_reference
from ...data.formula.indicators import Scale
from ...data.formula.syntax import calls, column_name
from ...data.inputs.columns import is_categorical, is_date, listed
from ...data.inputs.factors import factorize
from ...data.panel import Panel
from ...estimation.likelihoods.base import Regressors, RowView

Unknowns = tuple[Unknown, ...]
CURE = (
    "Average with by= within subgroups that have such rows, as cohorts do, or remove what has no "
    "coefficient from the formula."
)


class NoEffect(ValueError):
    """The fit cannot tell the effect of changing a variable."""


class Scenario(NamedTuple):
    """Regressors x, slope variables z and an extra offset, in the panel's order.

    A change from one scenario to another has the same form, with a sparse x. Any part may have
    one entry for all rows.
    """

    x: Any
    z: Array
    offset: Array
    step: Any = None  # the slope of x in the lagged outcome; x is then at a lag of 0
    unknown: Unknowns = ()  # the rows in which the fit cannot tell the index

    def at(self, view: RowView) -> Regressors:
        x, z, offset = (p[..., view.rows] if p.shape[-1] > 1 else p for p in self[:3])
        if self.step is not None and view.lag is not None:
            x = x + self.step[:, view.rows] * view.lag
        return Regressors(x, z, offset)

    def holding(self, columns: Mapping[int, float]) -> Scenario:
        """Return the scenario with some columns at fixed values."""
        x, step = self.x.copy(), None if self.step is None else self.step.copy()
        for place, value in columns.items():
            x[place] = value
            if step is not None:
                step[place] = 0.0
        return self._replace(x=x, step=step)

    def column_change(self, place: int, amount: float, absolute: bool = False) -> Scenario:
        """Return the change that moves one column by `amount`, or to it if `absolute`."""

        def alone(values: Array) -> sparse.csc_array:
            cells = np.full(len(values), place), np.arange(len(values))
            return sparse.csc_array((values, cells), shape=(len(self.x), len(values)))

        step = alone(-self.step[place]) if absolute and self.step is not None else None
        x = alone(amount - self.x[place] if absolute else np.array([amount], dtype=float))
        return Scenario(x, np.zeros((len(self.z), 1)), np.zeros(1), step)

    def switched(self, siblings: list[int], on: int | None) -> Scenario:
        """Return the change that sets some indicators to 0, but for one that is `on`."""
        pick = sparse.diags_array(np.isin(np.arange(len(self.x)), siblings) * -1.0)
        x = pick @ sparse.csc_array(self.x)
        if on is not None:
            x = x + self.column_change(on, 1.0).x @ sparse.csc_array(np.ones((1, x.shape[1])))
        step = None if self.step is None else sparse.csc_array(pick @ self.step)
        return Scenario(sparse.csc_array(x), np.zeros((len(self.z), 1)), np.zeros(1), step)


def observed_scenario(panel: Panel) -> Scenario:
    rows = panel.rows
    x, z = rows.x + rows.centre[:, None], panel.sample.slopes[:, panel.order]
    if rows.lagged is None:
        return Scenario(x, z, np.zeros(1))
    return Scenario(x - rows.lagged.step * rows.lagged.values, z, np.zeros(1), rows.lagged.step)


def _compact(values: Array) -> Array:
    return values if values.any() else values[..., :1].copy()


class Variables:
    """The variables of the formula, some of them held at chosen values.

    The formula's output is handled as one stack of rows: every column at a lag of 0, their
    slopes in the lag, the slope variables, and the offset.
    """

    def __init__(self, panel: Panel, values: Mapping[str, Any] | None, by_subgroup: bool) -> None:
        """Unless averages are `by_subgroup`, a change is refused if any row leaves it unknown."""
        sample, self._by_subgroup = panel.sample, by_subgroup
        self._panel, self._encoder = panel, sample.encoder
        self.names = {self._shown(name): name for name in self._encoder.variables}
        shifts = [
            name for role, name in self._encoder.roles.items() if role in ("offset", "exposure")
        ]
        own = {self._shown(name): name for name in shifts if name not in sample.request.borrowed}
        self._all_names = own | self.names
        extra = {name: sample.values(name, "variable") for name in shifts}
        self._frame = sample.inputs.assign(**extra).iloc[panel.order]
        self._lags = sample.lagged_outcome if panel.rows.lagged is not None else []
        self._observed = self._stack({})
        self._fixed = self._checked(values or {})
        self._base, self._unknown = (
            self._judged_stack(self._fixed) if self._fixed else (self._observed, ())
        )

    def _shown(self, column: str) -> str:
        return self._encoder.display(column).strip("<>")

    def _behind(self, variable: str) -> set[str]:
        """Return the columns from whose other rows a variable is made."""
        piece = self._encoder.pieces.get(variable)
        return set() if piece is None else set(piece.reads).union(*map(self._behind, piece.reads))

    def column(self, name: str) -> str:
        """Return the column behind a variable as the user writes it, if it can be changed."""
        for shown, variable in self.names.items():
            if self._all_names.get(name, name) in self._behind(variable):
                raise NoEffect(
                    f"The effect of changing {name!r} is not defined: it enters {shown!r}, which "
                    f"depends on other rows. Write lag({name}), or make that a column first."
                )
        if name not in self._all_names:
            raise ValueError(
                f"{name!r} is not a variable of the formula, which has "
                f"{listed(list(self._all_names), 20)}." + suggestion(name, self._all_names)
            )
        column = self._all_names[name]
        terms = [term.name for term in self._encoder.terms if column in term.factors]
        if terms or column in self._encoder.variables and self._is_absorbed(column):
            raise NoEffect(
                f"The effect of changing {name!r} is not identified: the group effects absorb its "
                "own part. Its interactions have effects by column (leave variables= out), or as "
                "variables if you make them columns."
            )
        return column

    def _is_absorbed(self, column: str) -> bool:
        panel, rows = self._panel, self._panel.rows
        if self._shown(column) in panel.names or column in self._lags:
            return False
        if self._frame[column].dtype.kind in "fi" and self.levels(column) is None:
            values = np.nan_to_num(self.observed(column))
        else:  # scores without any pattern stand for all the dummies of a factor
            values = np.cos(factorize(self._frame[column]).codes)
        in_slopes = any(
            column in self._encoder.variables_of(self._encoder.inputs_of(text, self._frame))
            for text in self._encoder.terms[0].slopes
        )
        slopes = rows.slopes[:0] if in_slopes else rows.slopes
        absorber = Absorber(panel.all_dummies, slopes, panel.blocks, np.ones(len(values)))
        return not independent_columns(absorber.variation(values[None] - values.mean()))[0]

    def _checked(self, values: Mapping[str, Any]) -> dict[str, Any]:
        out = {}
        for name, value in values.items():
            column = self.column(name)
            levels, dtype = self.levels(column), self._frame[column].dtype
            if self.is_time(column) and not np.ndim(value):
                value = pd.Series([value]).astype(dtype).iloc[0]
            usable = not np.ndim(value) and not pd.isna(value)
            if not usable or (isinstance(value, str) if levels is None else value not in levels):
                valid = "one number" if levels is None else f"one of {listed(levels, 10)}"
                raise ValueError(f"{name!r} must be set to {valid}, not {value!r}.")
            out[column] = value
        return out

    def observed(self, column: str) -> Array:
        return self._frame[column].to_numpy(dtype=float)

    def values(self, column: str) -> Array:
        """Return a numeric variable as it is held."""
        held = self._fixed.get(column)
        return self.observed(column) if held is None else np.full(len(self._frame), held, float)

    def moves_with_lag(self, column: str) -> bool:
        return column in self._lags and column not in self._fixed

    def is_time(self, column: str) -> bool:
        values = self._frame[column]
        return is_date(values) or values.dtype.kind == "m"

    @cached_property
    def _factors(self) -> list[str | None]:
        """The variables and the pieces that stand in C() or i()."""
        terms = self._encoder.regressors.terms
        wrapped = [column_name(arguments[0]) for term in terms for _, arguments in calls(term, "C")]
        return [*wrapped, *(scale.column for scale in self._encoder.factor_scales)]

    def levels(self, column: str) -> list[Any] | None:
        """Return the levels of a variable that is a factor, and else None."""
        values = self._frame[column]
        if column in self._factors or values.dtype.kind not in "fi" and not self.is_time(column):
            return factorize(values).levels.tolist()
        return None

    def scale(self, column: str) -> Scale | None:
        """Return the levels and the references that i() gave a variable, if it did."""
        scales = self._encoder.factor_scales
        return next((each for each in scales if each.column == column and each.references), None)

    def reference(self, column: str) -> Any:
        """Return the reference that C() was given for a variable, if any."""
        sample = self._panel.sample
        if not sample.request.rules.kept_references:
            return None
        return asked_reference(sample, column, self.levels(column) or [])

    def _changed(self, changes: Mapping[str, Any], rows: Array | None = None) -> pd.DataFrame:
        frame = (self._frame if rows is None else self._frame.iloc[rows]).reset_index(drop=True)
        for name, value in changes.items():
            dtype = frame[name].dtype if is_categorical(frame[name]) else None
            frame[name] = pd.Series(value, frame.index, dtype=dtype)
        return frame

    def _stack(self, changes: Mapping[str, Any], rows: Array | None = None) -> Array:
        frame = self._changed(changes, rows)
        encoder, free = self._encoder, [name for name in self._lags if name not in changes]
        x = encoder.build(frame.assign(**dict.fromkeys(free, 0.0)))
        step = np.zeros((len(x) if self._lags else 0, len(frame)))
        if free:
            step = encoder.build(frame.assign(**dict.fromkeys(free, 1.0))) - x
        offset = sum(encoder.shift(frame).values(), np.zeros(len(frame)))
        return np.vstack([x, step, encoder.slopes(frame), offset])

    def _parts(self, stack: Array) -> tuple[Array, Array, Array, Array]:
        k = len(self._panel.sample.names)
        end = 2 * k if self._lags else k
        return stack[:k], stack[k:end], stack[end:-1], stack[-1]

    def _judged(self, change: Array, columns: Mapping[str, Any], *more: Unknown) -> Unknowns:
        """Return what leaves a change unknown in some rows."""
        panel, shown = self._panel, listed([self._shown(column) for column in columns])
        if not np.isfinite(change).all():
            raise FormulaError(f"The formula is not finite at or near the values of {shown}.")
        x, step, _, _ = self._parts(change)
        if panel.rows.lagged is not None:
            x = x + step * panel.rows.lagged.values
        found = tuple(each for each in (*more, unknown_changes(panel, x)) if each.flags.any())
        if found and not self._by_subgroup:
            raise NoEffect(
                f"The effect of changing {shown} is not identified: it enters {found[0].cause}. "
                + CURE
            )
        return found

    def _judged_stack(self, changes: Mapping[str, Any]) -> tuple[Array, Unknowns]:
        stack, frame = (
            self._stack(changes),
            self._changed({**dict.fromkeys(self._lags, 1.0), **changes}),
        )
        empty = Unknown(self._encoder.in_empty_cells(frame), EMPTY_CELL)
        with np.errstate(invalid="ignore"):
            return stack, self._judged(stack - self._observed, changes, empty)

    def scenario(self) -> Scenario:
        x, step, z, offset = self._parts(self._base)
        columns, extra = self._panel.columns, _compact(offset - self._observed[-1])
        in_lag = step[columns] if self._lags else None
        return Scenario(x[columns], z.copy(), extra, in_lag, self._unknown)

    def _as_change(self, stack: Array, unknown: Unknowns) -> Scenario:
        x, step, z, offset = self._parts(stack)
        columns = self._panel.columns
        return Scenario(
            sparse.csc_array(x[columns]), _compact(z.copy()), _compact(offset.copy()),
            sparse.csc_array(step[columns]) if self._lags else None, unknown,
        )  # fmt: skip

    def change(self, changes: Mapping[str, Any]) -> Scenario:
        """Return the change from `scenario` that giving columns other values makes."""
        stack, unknown = self._judged_stack({**self._fixed, **changes})
        return self._as_change(stack - self._base, unknown)

    def change_to(self, values: Mapping[str, Any]) -> Scenario:
        """As `change`, for variables and values that the user names."""
        return self.change(self._checked(values))

    def _function(self, column: str, known: Array) -> RowWise:
        return lambda rows, values: self._stack({**self._fixed, column: values}, known[rows])

    def jumps(self, column: str) -> bool:
        """Say whether the formula has a step in a numeric variable."""
        texts, pieces = self._encoder.regressors.terms, self._encoder.pieces
        if any(column in pieces[name].reads for name in pieces if name in self._factors):
            return True
        inside = any(column in piece.reads for piece in pieces.values())
        if not inside and not any("(" in text and column in text for text in texts):
            return False
        known = np.flatnonzero(~np.isnan(self.observed(column)))
        return has_jump(self._function(column, known), self.observed(column)[known])

    def direction(self, column: str) -> Scenario:
        """Return the derivative of the regressors in one numeric variable."""
        values, observed = self.values(column), self.observed(column)
        known, slope = np.flatnonzero(~np.isnan(values)), np.zeros(self._base.shape)
        function = self._function(column, known)
        slope[:, known] = row_derivative(function, values[known], observed[~np.isnan(observed)])
        if np.isnan(slope).any():
            raise NoEffect(
                f"The formula has no finite derivative in {self._shown(column)!r} at "
                f"{listed(np.unique(values[np.isnan(slope).any(axis=0)]), 3)}, as sqrt has none at "
                "0. Compare values of it with average_outcome(at=...)."
            )
        return self._as_change(slope, self._unknown + self._judged(slope, {column: None}))
