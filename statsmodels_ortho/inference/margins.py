"""Average marginal effects and counterfactual means, over a panel's rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._options import check_choice
from .._warnings import Note
from ..core.arrays import Array
from ..data.columns import listed
from ..data.panel import Panel
from ..estimation.likelihood import Batch, Moment, RowView
from .averages import PanelAverage, subgroups
from .settings import Setting, Unidentified, Variables, observed_setting

METHOD_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class _Slope(NamedTuple):
    direction: Setting
    level: Callable[[RowView, Array], Array]  # the variable itself, given the regressors


class _Contrast(NamedTuple):
    high: Setting
    low: Setting
    distance: float = 1.0


Effects = dict[str, _Slope | _Contrast]


def _row_average(
    panel: Panel, names: list[str], outputs: Callable[[RowView], list[Any]], by: Any, in_logs: bool
) -> PanelAverage:
    groups = subgroups(panel, by, per_unit=False)

    def masked(view: RowView) -> list[Any]:
        if groups.codes is None:
            return outputs(view)
        return [output * mask for output in outputs(view) for mask in groups.masks(view.rows)]

    def moment(batch: Batch) -> Moment:
        return batch.row_moment(masked, uses_outcome=False)

    return PanelAverage(names, moment, groups, per_unit=False, needs_finite_effects=in_logs)


def _is_dummy(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all() and values.min() < values.max())


def _is_count(values: Array) -> bool:
    return bool((values == np.round(values)).all() and values.min() >= 0 and not _is_dummy(values))


def _column_effects(
    panel: Panel, at: str, atexog: Mapping[Any, float], dummy: bool, count: bool
) -> tuple[Setting, Effects]:
    base, names = observed_setting(panel), panel.names
    raw = panel.sample.x[panel.columns]
    if at != "overall":
        summary: Any = {"mean": np.mean, "median": np.median, "zero": lambda values: 0.0}[at]
        base = base.with_columns({place: summary(values) for place, values in enumerate(raw)})
    for key, value in atexog.items():
        place = names.index(key) if key in names else key
        if not isinstance(place, int | np.integer) or not 0 <= place < len(names) or np.ndim(value):
            raise ValueError(
                f"atexog maps a column to one number, and has {key!r}: {value!r}. Use a position "
                f"from 0 or one of {listed(names, 20)}."
            )
        base = base.with_columns({int(place): float(value)})
    effects: Effects = {}
    for place, name in enumerate(names):
        if dummy and _is_dummy(raw[place]):
            effects[name] = _Contrast(
                base.with_columns({place: 1.0}), base.with_columns({place: 0.0})
            )
        elif count and _is_count(raw[place]):
            effects[name] = _Contrast(
                replace(base, shifts={place: 1}), replace(base, shifts={place: -1}), 2.0
            )
        else:
            along = Setting(np.eye(len(names))[:, [place]], np.zeros((len(base.z), 1)))
            effects[name] = _Slope(along, lambda view, x, place=place: x[place])  # type: ignore[misc]
    return base, effects


def _variable_effect(
    panel: Panel, variables: Variables, name: str, dummy: bool, count: bool
) -> Effects:
    column = variables.column(name)
    levels = variables.levels(column)
    if levels is not None:
        low = variables.setting({column: levels[0]})
        return {
            f"{name}: {level} vs {levels[0]}": _Contrast(variables.setting({column: level}), low)
            for level in levels[1:]
        }
    values, observed = variables.values(column), panel.sample.inputs[column].to_numpy(float)
    if dummy and _is_dummy(observed):
        return {name: _Contrast(variables.setting({column: 1.0}), variables.setting({column: 0.0}))}
    if count and _is_count(observed) and not variables.moves_with_lag(column):
        up, down = (variables.setting({column: values + step}) for step in (1, -1))
        return {name: _Contrast(up, down, 2.0)}
    ordered, moves = values[panel.order], variables.moves_with_lag(column)

    def level(view: RowView, x: Array) -> Array:
        return view.lag if moves and view.lag is not None else ordered[view.rows]

    return {name: _Slope(variables.direction(column), level)}


def marginal_effects(
    panel: Panel,
    at: str,
    method: str,
    atexog: Mapping[Any, Any] | None,
    dummy: bool,
    count: bool,
    variables: Any,
    by: Any,
) -> tuple[PanelAverage, list[Note]]:
    """Return the target behind `get_margeff`, which documents the arguments."""
    check_choice("method", method, METHOD_LABELS)
    check_choice("at", at, ("overall", "mean", "median", "zero"))
    if not isinstance(atexog, Mapping | None):
        raise TypeError("atexog must be a dict from a column's name or position to its value.")
    notes = []
    if variables is None or variables is False:
        base, effects = _column_effects(panel, at, atexog or {}, dummy, count)
    else:
        if at != "overall":
            raise ValueError("With variables=, keep at='overall' and set values through atexog=.")
        formula = Variables(panel, atexog)
        base, effects = formula.setting(), {}
        chosen = (
            formula.names
            if variables is True
            else [variables]
            if isinstance(variables, str)
            else variables
        )
        for name in chosen:
            try:
                effects.update(_variable_effect(panel, formula, name, dummy, count))
            except Unidentified as error:
                if variables is not True:
                    raise
                notes.append(Note(str(error)))
    if not effects:
        raise ValueError("The model has no regressor whose marginal effect could be estimated.")
    contrasts = [name for name, effect in effects.items() if isinstance(effect, _Contrast)]
    if method.endswith("ex") and (contrasts or dummy or count):
        raise ValueError(
            f"method={method!r} takes the log of x, which has no meaning for a discrete change "
            f"({listed(contrasts) or 'dummy= or count='}). Use 'dydx' or 'eydx', or choose other "
            "variables."
        )
    in_logs = method.startswith("ey")

    def response(setting: Setting, view: RowView) -> Any:
        mean = view.mean(*setting.at(view))
        return np.log(mean) if in_logs else mean

    def outputs(view: RowView) -> list[Any]:
        x, z = base.at(view)
        rate, out = view.rate(x, z), []
        divisor = 1 / view.mean(x, z) if in_logs else None
        for effect in effects.values():
            if isinstance(effect, _Contrast):
                out.append(
                    (response(effect.high, view) - response(effect.low, view)) / effect.distance
                )
                continue
            slope = rate(*effect.direction.at(view))
            slope = slope if divisor is None else slope * divisor
            out.append(slope * effect.level(view, x) if method.endswith("ex") else slope)
        return out

    return _row_average(panel, list(effects), outputs, by, in_logs), notes


def mean_outcomes(panel: Panel, at: Mapping[str, Any] | None, by: Any) -> PanelAverage:
    """Return the mean outcome at each combination of the values in `at`."""
    if not isinstance(at, Mapping | None):
        raise TypeError("at must be a dict from a variable to a value or a list of values.")
    grid = {
        name: list(values) if np.ndim(values) else [values] for name, values in (at or {}).items()
    }
    settings = {}
    for values in product(*grid.values()):
        chosen = dict(zip(grid, values))
        label = ", ".join(f"{name}={value}" for name, value in chosen.items())
        settings[label or "mean"] = (
            Variables(panel, chosen).setting() if chosen else observed_setting(panel)
        )

    def outputs(view: RowView) -> list[Any]:
        return [view.mean(*setting.at(view)) for setting in settings.values()]

    return _row_average(panel, list(settings), outputs, by, in_logs=False)
