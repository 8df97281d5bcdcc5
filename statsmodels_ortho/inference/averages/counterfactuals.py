"""The regressors of every row under a counterfactual, rebuilt through the formula.

A `Scenario` holds x, (regressors, rows), with the slope variables and an offset. A change in a
variable is the difference of two, and its derivative a numerical one of the formula's columns.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import FormulaError
from ..._options import suggestion
from ...core.arrays import Array, as_slice
from ...core.row_derivatives import RowWise, has_jump, row_derivative
from ...data.absorption import Absorber
from ...data.checks.collinearity import independent_columns
from ...data.checks.identification import EMPTY_CELL, Unknown, unknown_changes
from ...data.checks.references import asked_reference
from ...data.formula.evaluation import with_values
from ...data.formula.indicators import Scale
from ...data.formula.syntax import REGRESSORS, calls, column_name
from ...data.history.moving import Build, Moving, separated
from ...data.history.reading import with_past
from ...data.inputs.columns import is_date, listed
from ...data.inputs.factors import factorize
from ...data.panel import Panel
from ...estimation.likelihoods.base import Regressors, RowView
from .held import SHIFTS, SIDES, followers, with_followers
from .netting import Netting

Unknowns = tuple[Unknown, ...]
CURE = (
    "Average with by= within subgroups that have such rows, as cohorts do, or remove what has no "
    "coefficient from the formula."
)
_NOT_AT_EVERY_PAST = (
    "This effect is not defined at every value that the lagged outcome could have had. Compare "
    "values of the lag with average_outcome(at=...), or leave variables= out."
)
_TOLERANCE = 1e-4  # derivatives of the formula are numerical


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
    moving: Moving | None = None  # how x follows the past, from the observed one
    unknown: Unknowns = ()  # the rows in which the fit cannot tell the index
    limits: Array | None = None  # as in `Regressors`, with one entry for all rows or for each

    def at(self, view: RowView) -> Regressors:
        rows = as_slice(view.rows)
        x, z, offset = (p[..., rows] if p.shape[-1] > 1 else p for p in self[:3])
        if self.moving is not None and view.past is not None and len(self.moving.of):
            x = x + self.moving.change_to(view.rows, view.past)
        limits = self.limits
        if limits is not None and limits.shape[1] > 1:
            limits = limits[:, view.rows]
        return Regressors(x, z, offset, limits)

    def holding(self, columns: Mapping[int, float]) -> Scenario:
        """Return the scenario with some columns at fixed values."""
        x = self.x.copy()
        for place, value in columns.items():
            x[place] = value
        free = ~np.isin(np.arange(len(x)), list(columns))
        return self._replace(x=x, moving=self.moving and self.moving.only(free))

    def _cancelling(self, x: sparse.csc_array, places: list[int]) -> Scenario:
        """Return a change by `x`, after which the columns at `places` no longer follow the past."""
        moving = self.moving and self.moving.only(np.isin(np.arange(len(self.x)), places), -1.0)
        return Scenario(x, np.zeros((len(self.z), 1)), np.zeros(1), moving)

    def column_change(self, places: list[int], amount: float, absolute: bool = False) -> Scenario:
        """Return the change that moves a column by `amount`, or to it if `absolute`.

        A column has two `places` if it is among the regressors and in the scale.
        """
        values = amount - self.x[places] if absolute else np.full((len(places), 1), float(amount))
        width = values.shape[1]
        cells = np.repeat(places, width), np.tile(np.arange(width), len(places))
        x = sparse.csc_array((values.ravel(), cells), shape=(len(self.x), width))
        return self._cancelling(x, places * absolute)

    def switched(self, siblings: list[int], on: list[int]) -> Scenario:
        """Return the change that sets some indicators to 0, but for one that is `on`."""
        pick = sparse.diags_array(np.isin(np.arange(len(self.x)), siblings) * -1.0)
        x = pick @ sparse.csc_array(self.x)
        if on:
            x = x + self.column_change(on, 1.0).x @ sparse.csc_array(np.ones((1, x.shape[1])))
        return self._cancelling(sparse.csc_array(x), siblings)


def observed_scenario(panel: Panel) -> Scenario:
    rows = panel.rows
    x, z = rows.x + rows.centre[:, None], panel.sample.slopes[:, panel.order]
    return Scenario(x, z, np.zeros(1), rows.lagged and rows.lagged.moving)


def _compact(values: Array) -> Array:
    return values if values.any() else values[..., :1].copy()


class Variables:
    """The variables of the formula, some of them held at chosen values.

    The formula's output is handled as one stack of rows: every column, the slope variables, and
    the offset.
    """

    def __init__(self, panel: Panel, values: Mapping[str, Any] | None, by_subgroup: bool) -> None:
        """Unless averages are `by_subgroup`, a change is refused if any row leaves it unknown."""
        sample, self._by_subgroup = panel.sample, by_subgroup
        self._panel, self._encoder = panel, sample.encoder
        roles = self._encoder.roles
        shifts = [roles[role] for role in SHIFTS if role in roles]
        self._frame = self._inputs(shifts).iloc[panel.order]
        self.names = self._by_shown_name(self._encoder.variables)
        own = self._by_shown_name([name for name in shifts if name not in sample.request.borrowed])
        self._all_names = own | self.names
        self._lagged = panel.rows.lagged
        self._lines = {lag.placeholder: lag.line for lag in sample.outcome_lags if self._lagged}
        self._observed = self._stack({})
        self._fixed = self._checked(values or {})
        self._base, self._unknown = (
            self._judged_stack(self._fixed) if self._fixed else (self._observed, ())
        )

    def _inputs(self, shifts: list[str]) -> pd.DataFrame:
        """Return the sample's variables, and these columns of offsets and limits."""
        sample = self._panel.sample
        return sample.inputs.assign(**{name: sample.values(name, "variable") for name in shifts})

    def _columns_for(self, variable: str) -> list[str]:
        """Return the columns of the frame that hold one of the formula's variables."""
        return [variable]

    def _source(self, column: str) -> str:
        """Return the variable of the formula that a column holds."""
        return column

    def _applies(self, column: str) -> Array:
        """Flag the rows in which a column has values of its own."""
        return np.ones(len(self._frame), dtype=bool)

    def _built(self, frame: pd.DataFrame) -> Array:
        """Return the stack of some rows."""
        offset = sum(self._encoder.shift(frame).values(), np.zeros(len(frame)))
        return np.vstack([self._encoder.build(frame), self._encoder.slopes(frame), offset])

    def _in_empty_cells(self, frame: pd.DataFrame) -> Array:
        return self._encoder.in_empty_cells(frame)

    def _by_shown_name(self, variables: list[str]) -> dict[str, str]:
        columns = [column for name in variables for column in self._columns_for(name)]
        return {self._shown(column): column for column in columns}

    def spelled_out(self, names: Iterable[str]) -> list[str]:
        """Replace a variable that has a column for each alternative by those."""
        sources = {shown: self._shown(self._source(each)) for shown, each in self.names.items()}
        return [
            each
            for name in names
            for each in [shown for shown in sources if sources[shown] == name] or [name]
        ]

    def _shown(self, column: str) -> str:
        return self._encoder.display(column).strip("<>")

    def _behind(self, variable: str) -> set[str]:
        """Return the columns from whose other rows a variable is made."""
        piece = self._encoder.pieces.get(variable)
        return set() if piece is None else set(piece.reads).union(*map(self._behind, piece.reads))

    def named(self, name: str) -> str:
        """Return the column behind a variable as the user writes it, if it can be changed."""
        for shown, variable in self.names.items():
            if self._all_names.get(name, name) in self._behind(self._source(variable)):
                raise NoEffect(
                    f"The effect of changing {name!r} is not defined: it enters {shown!r}, which "
                    f"depends on other rows. Write lag({name}), or make that a column first."
                )
        if name not in self._all_names:
            raise ValueError(
                f"{name!r} is not a variable of the formula, which has "
                f"{listed(list(self._all_names), 20)}." + suggestion(name, self._all_names)
            )
        return self._all_names[name]

    def column(self, name: str) -> str:
        """As `named`, if the fit can also tell the whole effect of a change."""
        if self.is_absorbed(column := self.named(name)):
            cure = (
                "Its interactions have effects by column (leave variables= out), or as variables "
                "if you make them columns."
            )
            if not self._in_mean(column):
                cure = "Only its effect on the standard deviation is, by its coefficient."
            raise NoEffect(
                f"The effect of changing {name!r} is not identified: the group effects absorb its "
                f"own part. {cure}"
            )
        return column

    def is_absorbed(self, column: str) -> bool:
        """Say whether the group effects take up a variable's own part in the index."""
        panel, rows = self._panel, self._panel.rows
        variable = self._source(column)
        if any(variable in term.factors for term in self._encoder.terms):
            return True
        if variable not in self._encoder.variables:
            return False
        if self._enters(variable, [term.loading for term in self._encoder.terms if term.loading]):
            return True
        if self._shown(column) in panel.names or column in self._lines:
            return False
        if self._frame[column].dtype.kind in "fi" and self.levels(column) is None:
            values = np.nan_to_num(self.observed(column))
        else:  # scores without any pattern stand for all the dummies of a factor
            values = np.cos(factorize(self._frame[column]).codes)
        in_slopes = self._enters(variable, self._encoder.terms[0].slopes)
        slopes = rows.slopes[:0] if in_slopes else rows.slopes
        absorber = self._effects(slopes, column)
        return not independent_columns(absorber.variation(values[None] - values.mean()))[0]

    def _effects(self, slopes: Array, column: str) -> Absorber:
        """Return the group effects that could absorb a column."""
        panel = self._panel
        return Absorber(panel.all_dummies, slopes, panel.blocks, 1.0 * self._applies(column))

    def only_spreads(self, column: str) -> bool:
        """Say whether a variable moves the outcome's variance and not its mean."""
        return not (self._panel.scale_moves_mean or self._in_mean(column))

    def _in_mean(self, column: str) -> bool:
        """Say whether a variable enters anywhere but in a scale."""
        request, encoder = self._panel.sample.request, self._encoder
        in_groups = any(column in term.factors for term in encoder.terms)
        if request.scale is None or column in encoder.roles.values() or in_groups:
            return True
        if isinstance(request.regressors, list):
            return column in [*request.regressors, *encoder.slope_texts]
        return self._enters(column, [REGRESSORS, *encoder.slope_texts])

    def _enters(self, column: str, expressions: Iterable[str]) -> bool:
        encoder, frame = self._encoder, self._panel.sample.inputs
        return any(column in encoder.variables_of(encoder.inputs_of(e, frame)) for e in expressions)

    def _checked(self, values: Mapping[str, Any]) -> dict[str, Any]:
        out = {}
        values = {each: values[name] for name in values for each in self.spelled_out([name])}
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

    def line_in_past(self, column: str) -> int | None:
        """Return where a past holds a variable, if it is made of outcomes and is not held."""
        return None if column in self._fixed else self._lines.get(column)

    def is_time(self, column: str) -> bool:
        values = self._frame[column]
        return is_date(values) or values.dtype.kind == "m"

    @cached_property
    def _factors(self) -> list[str | None]:
        """The variables and the pieces that stand in C() or i()."""
        terms = [term for term, _, _ in self._encoder.terms_of_columns]
        wrapped = [column_name(arguments[0]) for term in terms for _, arguments in calls(term, "C")]
        return [*wrapped, *(scale.column for scale in self._encoder.factor_scales)]

    def levels(self, column: str) -> list[Any] | None:
        """Return the levels of a variable that is a factor, and else None."""
        values = self._frame[column]
        if (
            self._source(column) in self._factors
            or values.dtype.kind not in "fi"
            and not self.is_time(column)
        ):
            return factorize(values).levels.tolist()
        return None

    def scale(self, column: str) -> Scale | None:
        """Return the levels and the references that i() gave a variable, if it did."""
        scales, column = self._encoder.factor_scales, self._source(column)
        return next((each for each in scales if each.column == column and each.references), None)

    def reference(self, column: str) -> Any:
        """Return the reference that C() was given for a variable, if any."""
        sample = self._panel.sample
        if not sample.request.rules.kept_references:
            return None
        return asked_reference(sample, self._source(column), self.levels(column) or [])

    def _changed(self, changes: Mapping[str, Any], rows: Array | None = None) -> pd.DataFrame:
        frame = self._frame if rows is None else self._frame.iloc[rows]
        return with_values(frame, with_followers(self._panel.sample, changes, len(frame)))

    def _stack(
        self, changes: Mapping[str, Any], rows: Array | None = None, past: Array | None = None
    ) -> Array:
        frame = self._changed(changes, rows)
        if past is not None:
            held = with_followers(self._panel.sample, changes, len(frame))
            frame = with_past(self._panel.sample, frame, past, held=held)
        return self._built(frame)

    def _parts(self, stack: Array) -> tuple[Array, Array, Array]:
        k = len(self._panel.sample.names)
        return stack[:k], stack[k:-1], stack[-1]

    def _moving(self, build: Build, observed: Array) -> Moving | None:
        """Return how a stack follows the past, from its `observed` values."""
        if (lagged := self._lagged) is None:
            return None
        columns = self._panel.columns

        def checked(rows: Array, past: Array) -> Array:
            out = build(rows, past)[columns]
            if not np.isfinite(out).all():
                raise NoEffect(_NOT_AT_EVERY_PAST)
            return out

        with np.errstate(all="ignore"):
            out = separated(checked, lagged.space, lagged.past, observed[columns], _TOLERANCE)
        if out is None:
            raise NoEffect(_NOT_AT_EVERY_PAST)
        return out

    def _judged(self, change: Array, columns: Mapping[str, Any], *more: Unknown) -> Unknowns:
        """Return what leaves a change unknown in some rows."""
        panel, shown = self._panel, listed([self._shown(column) for column in columns])
        if not np.isfinite(change).all():
            raise FormulaError(f"The formula is not finite at or near the values of {shown}.")
        in_columns = unknown_changes(panel, self._parts(change)[0])
        found = tuple(each for each in (*more, in_columns) if each.flags.any())
        if found and not self._by_subgroup:
            raise NoEffect(
                f"The effect of changing {shown} is not identified: it enters {found[0].cause}. "
                + CURE
            )
        return found

    def _judged_stack(
        self, changes: Mapping[str, Any], stack: Array | None = None
    ) -> tuple[Array, Unknowns]:
        stack = self._stack(changes) if stack is None else stack
        empty = Unknown(self._in_empty_cells(self._changed(changes)), EMPTY_CELL)
        with np.errstate(invalid="ignore"):
            return stack, self._judged(stack - self._observed, changes, empty)

    def _limits(self, values: Mapping[str, Any], elsewhere: float = np.nan) -> Array | None:
        """Return the `values` of the columns that are a tobit's limits, if any are."""
        columns = [self._encoder.roles.get(side, "") for side in SIDES]
        if not any(column in values for column in columns):
            return None
        lines = (np.atleast_1d(values.get(column, elsewhere)) for column in columns)
        return np.array(np.broadcast_arrays(*lines), dtype=float)

    def scenario(self) -> Scenario:
        (x, z, offset), moving = self._parts(self._base), self._lagged and self._lagged.moving
        if self._fixed:
            moving = self._moving(partial(self._stack, self._fixed), self._base)
        extra = _compact(offset - self._observed[-1])
        limits = self._limits(self._fixed)
        return Scenario(x[self._panel.columns], z.copy(), extra, moving, self._unknown, limits)

    def _as_change(self, stack: Array, build: Build, unknown: Unknowns) -> Scenario:
        x, z, offset = self._parts(stack)
        return Scenario(
            sparse.csc_array(x[self._panel.columns]), _compact(z.copy()), _compact(offset.copy()),
            self._moving(build, stack), unknown,
        )  # fmt: skip

    def differing(self, first: Mapping[str, Any], second: Mapping[str, Any]) -> Array:
        """Flag the lines of the stack that differ between two settings, in any row."""
        return (self._stack(first) != self._stack(second)).any(axis=1)

    def change(self, changes: Mapping[str, Any], net: Netting | None = None) -> Scenario:
        """Return the change from `scenario` that giving columns other values makes."""
        changes = {**self._fixed, **changes}

        def step(at: Mapping[str, Any], rows: Array | None, past: Array | None) -> Array:
            own = {n: v[rows] if np.ndim(v) and rows is not None else v for n, v in changes.items()}
            return self._stack(own | {**at}, rows, past) - self._stack(
                {**self._fixed, **at}, rows, past
            )

        def build(rows: Array | None = None, past: Array | None = None) -> Array:
            return (net or Netting()).of(partial(step, rows=rows, past=past))

        stack, unknown = self._judged_stack(changes, self._base + build() if net else None)
        out = self._as_change(stack - self._base, build, unknown)
        return out._replace(limits=self._limits(changes))

    def change_to(self, values: Mapping[str, Any]) -> Scenario:
        """As `change`, for variables and values that the user names."""
        return self.change(self._checked(values))

    def _function(self, column: str, rows: Array, past: Array | None = None) -> RowWise:
        def stack(some: Array, values: Array) -> Array:
            own = None if past is None else past[:, some]
            return self._stack({**self._fixed, column: values}, rows[some], own)

        return stack

    def jumps(self, column: str) -> bool:
        """Say whether the formula has a step in a numeric variable."""
        pieces, variable = self._encoder.pieces, self._source(column)
        if any(variable in pieces[name].reads for name in pieces if name in self._factors):
            return True
        inside = any(variable in piece.reads for piece in pieces.values())
        inside |= bool(followers(self._panel.sample, variable))
        texts = [term for term, _, _ in self._encoder.terms_of_columns]
        if not inside and not any("(" in text and variable in text for text in texts):
            return False
        known = np.flatnonzero(~np.isnan(self.observed(column)))
        return has_jump(self._function(column, known), self.observed(column)[known])

    def _slope(self, column: str, rows: Array, past: Array | None = None) -> Array:
        line, observed = self.line_in_past(column), self.observed(column)
        values = self.values(column)[rows] if past is None or line is None else past[line]
        known, out = np.flatnonzero(~np.isnan(values)), np.zeros((len(self._base), len(rows)))
        if len(known):
            function = self._function(column, rows[known], None if past is None else past[:, known])
            out[:, known] = row_derivative(function, values[known], observed[~np.isnan(observed)])
        return out

    def direction(self, column: str) -> Scenario:
        """Return the derivative of the regressors in one numeric variable."""
        values = self.values(column)
        slope = self._slope(column, np.arange(len(values)))
        if np.isnan(slope).any():
            raise NoEffect(
                f"The formula has no finite derivative in {self._shown(column)!r} at "
                f"{listed(np.unique(values[np.isnan(slope).any(axis=0)]), 3)}, as sqrt has none at "
                "0. Compare values of it with average_outcome(at=...)."
            )
        unknown = self._unknown + self._judged(slope, {column: None})
        out = self._as_change(slope, partial(self._slope, column), unknown)
        return out._replace(limits=self._limits({column: 1.0}, elsewhere=0.0))
