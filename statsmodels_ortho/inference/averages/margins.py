"""Average marginal effects and counterfactual means, over a panel's rows.

With m the mean outcome, a row's effect is dm/dx = the sum over indices of dm/d index * d index/dx,
or for a discrete change m(x') - m(x). A categorical outcome has an m for each category's
probability.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from ..._options import check_choice
from ..._typing import Column, Names
from ..._warnings import InferenceWarning, Note
from ...core.arrays import Array
from ...data.absorption import Absorber
from ...data.checks.identification import Unknown, ties
from ...data.formula.encoder import in_scale
from ...data.formula.indicators import PENDING, level_label
from ...data.inputs.columns import listed
from ...data.panel import Panel
from ...estimation.likelihoods.base import RowView
from ..targets import Target
from .alternatives import variables_of
from .counterfactuals import NoEffect, Scenario, Variables, observed_scenario
from .equations import is_among_ones, resting_on_stand_ins
from .held import held_notes
from .responses import Contrast, Slope, absent_categories, row_average
from .subgroups import Subgroups, subgroups

METHOD_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
# A variable that enters through steps is compared value by value if it has no more than these.
_FEW_VALUES = 20
_ABSORBED = 1e-9  # the share of its variation that the effects leave of a column that they span


Effects = dict[str, Slope | Contrast]


def _is_dummy(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all() and values.min() < values.max())


def _is_count(values: Array) -> bool:
    return bool((values == np.round(values)).all() and values.min() >= 0 and not _is_dummy(values))


def _typical(values: Array, weights: Array | None, at: str) -> float:
    if at != "median":
        return float(np.average(values, weights=weights)) if at == "mean" else 0.0
    if weights is None:
        return float(np.median(values))
    order = np.argsort(values)
    below = np.cumsum(weights[order]) / weights.sum()
    return float(values[order[np.searchsorted(below, [0.5 - 1e-10, 0.5 + 1e-10])]].mean())


def _exclusive_dummies(panel: Panel) -> dict[int, list[int]]:
    """Return for each column of i() those of its term, of which only one can be 1."""
    out: dict[int, list[int]] = {}
    choices, lines = panel.sample.choices, panel.columns
    design_columns = lines if choices is None else choices.alternatives.columns[lines]
    owners = np.zeros(len(lines)) if choices is None else choices.alternatives.owners[lines]
    for term, columns, _ in panel.sample.encoder.terms_of_columns:
        in_term = np.isin(design_columns, columns) & (PENDING in term)
        for owner in np.unique(owners[in_term]):
            places = np.flatnonzero(in_term & (owners == owner)).tolist()
            values = panel.sample.x[lines[places]]
            if all(map(_is_dummy, values)) and values.sum(axis=0).max() <= 1:
                out |= dict.fromkeys(places, places)
    return out


def _places_by_name(panel: Panel, notes: list[Note]) -> dict[str, list[int]]:
    """Return each column's place among the kept ones, and its second if it is in the scale too."""
    sample, out = panel.sample, dict[str, list[int]]()
    n_own = len(sample.names) - sample.n_further * (sample.request.scale is not None)
    for place, (column, name) in enumerate(zip(panel.columns, panel.names)):
        out.setdefault(name if column < n_own else name.removeprefix(in_scale("")), []).append(
            place
        )
    out = {name: out[name] for name in out if name not in sample.encoder.controls}
    alone = [name for name, places in out.items() if panel.columns[places[0]] >= n_own]
    if not alone:
        return out
    if not panel.scale_moves_mean:
        notes.append(Note(f"Left out {listed(alone)}, since the scale does not move the mean."))
        return {name: places for name, places in out.items() if name not in alone}
    x = panel.rows.x[[out[name][0] for name in alone]]
    absorber = Absorber(panel.all_dummies, panel.rows.slopes, panel.blocks, np.ones(x.shape[1]))
    left = absorber.variation(x - x.mean(axis=1, keepdims=True)).shares.diagonal()
    if absorbed := [name for name, share in zip(alone, left) if share < _ABSORBED]:
        text = f"Left out {listed(absorbed)}: the group effects absorb its part in the mean."
        notes.append(Note(text, InferenceWarning))
    return {name: places for name, places in out.items() if name not in absorbed}


def _column_effects(
    panel: Panel, at: str, atexog: Mapping[Any, float], dummy: bool, count: bool, notes: list[Note]
) -> tuple[Scenario, Effects]:
    base, by_name = observed_scenario(panel), _places_by_name(panel, notes)
    raw, names = [panel.sample.x[column] for column in panel.columns], list(by_name)
    held = {}
    if at != "overall":
        weights = panel.rows.weights(panel.blocks)
        held = {k: _typical(values[panel.order], weights, at) for k, values in enumerate(raw)}
    for key, value in atexog.items():
        place = names.index(key) if key in names else key
        if not isinstance(place, int | np.integer) or not 0 <= place < len(names) or np.ndim(value):
            raise ValueError(
                f"atexog maps a column to one number, and has {key!r}: {value!r}. Use a position "
                f"from 0 or one of {listed(names, 20)}."
            )
        held |= dict.fromkeys(by_name[names[place]], float(value))
    base = base.holding(held) if held else base
    effects: Effects = {}
    siblings = _exclusive_dummies(panel) if dummy else {}
    for name, places in by_name.items():
        place = places[0]
        if place in siblings:
            every = [each for own in places for each in siblings.get(own, [own])]
            effects[name] = Contrast.between(base.switched(every, places), base.switched(every, []))
        elif dummy and _is_dummy(raw[place][_offered(panel, place)]):
            high, low = (base.column_change(places, value, absolute=True) for value in (1, 0))
            effects[name] = Contrast.between(high, low)
        elif count and _is_count(raw[place][_offered(panel, place)]):
            up, down = (base.column_change(places, step) for step in (1, -1))
            effects[name] = Contrast.between(up, down, 2)
        else:
            along = base.column_change(places, 1)
            effects[name] = Slope(along, lambda view, x, place=place: x[place])  # type: ignore[misc]
    return base, effects


def _offered(panel: Panel, place: int) -> Array | slice:
    """Return the rows in which a kept column has values: those that offer its alternative."""
    choices = panel.sample.choices
    owner = -1 if choices is None else choices.alternatives.owners[panel.columns[place]]
    return slice(None) if choices is None or owner < 0 else choices.cells[owner] >= 0


def _level_effects(
    variables: Variables, name: str, column: str, levels: list[Any], notes: list[Note]
) -> Effects:
    """Compare each level that the fit has something on with the reference, or the first."""
    changes, errors = {}, {}
    for level in levels:
        try:
            changes[level] = variables.change({column: level})
        except NoEffect as error:
            errors[level] = error
    scale = variables.scale(column)
    references = [] if scale is None else [scale.levels[place] for place in scale.references]
    reference = references[0] if references else variables.reference(column)
    if reference in errors or errors and len(changes.keys() - references[1:]) < 2:
        raise errors.get(reference) or next(iter(errors.values()))
    if errors:
        text = f"Left out {name} = {listed(list(errors), 20)}. {next(iter(errors.values()))}"
        notes.append(Note(text, InferenceWarning))
    if references and reference in changes:
        notes.append(Note(f"The effects of {name} are changes from {level_label(references[0])}."))
        return {
            f"{name}::{level_label(one)}": Contrast.between(change, changes[references[0]])
            for one, change in changes.items()
            if one not in references
        }
    first = reference if reference in changes else next(iter(changes))
    others = [one for one in changes if one != first]
    return {
        f"{name}: {one} vs {first}": Contrast.between(changes[one], changes[first])
        for one in others
    }


def _variable_effects(
    variables: Variables, name: str, dummy: bool, count: bool, notes: list[Note]
) -> Effects:
    column = variables.column(name)
    if variables.only_spreads(column):
        raise NoEffect(f"{name!r} has no effect on the mean, since it enters the scale alone.")
    levels = variables.levels(column)
    if levels is not None:
        return _level_effects(variables, name, column, levels, notes)
    if variables.is_time(column):
        raise NoEffect(
            f"{name!r} holds dates or durations, so a derivative in it has no unit. Compare values "
            "of it with average_outcome(at=...)."
        )
    values, observed = variables.values(column), variables.observed(column)
    line = variables.line_in_past(column)
    if _is_dummy(observed) and (dummy or variables.jumps(column)):
        return {
            name: Contrast.between(variables.change({column: 1.0}), variables.change({column: 0.0}))
        }
    if count and _is_count(observed) and line is None:
        up, down = (variables.change({column: values + step}) for step in (1, -1))
        return {name: Contrast.between(up, down, 2.0)}
    if variables.jumps(column):
        distinct = np.unique(observed[~np.isnan(observed)])
        if len(distinct) > _FEW_VALUES:
            raise NoEffect(
                f"The formula jumps in {name!r}, so there is no derivative. Compare values of it "
                "with average_outcome(at=...), or pass count=True if it is a count."
            )
        levels = [int(value) if value.is_integer() else value for value in distinct.tolist()]
        return _level_effects(variables, name, column, levels, notes)

    def level(view: RowView, x: Array) -> Array:
        return (
            np.nan_to_num(values[view.rows])
            if line is None or view.past is None
            else view.past[line]
        )

    return {name: Slope(variables.direction(column), level)}


def _other_role_notes(panel: Panel) -> list[Note]:
    """Warn of a regressor that reaches the outcome in a second way, which its column leaves out."""
    words = {"offset": "offset", "exposure": "exposure", "left": "limit", "right": "limit"}
    encoder = panel.sample.encoder
    return [
        Note(
            f"{name!r} is also the {words[role]}, which effects by column hold fixed. For its "
            "whole effect, pass variables=True.",
            InferenceWarning,
        )
        for role, name in encoder.roles.items()
        if role in words and name in encoder.variables
    ]


def _on_stand_ins(
    panel: Panel, effects: Effects, groups: Subgroups, on_levels: bool
) -> list[Unknown]:
    found = resting_on_stand_ins(panel, effects, on_levels)
    return [] if found is None else [found._replace(flags=found.flags.repeat(len(groups.labels)))]


def marginal_effects(
    panel: Panel,
    at: str,
    method: str,
    atexog: Mapping[Any, Any] | None,
    dummy: bool,
    count: bool,
    variables: bool | Names | None,
    by: Column | None,
    among: str = "all",
) -> tuple[Target, list[Unknown], list[Note]]:
    """Return the target behind `get_margeff`, which documents the arguments."""
    check_choice("method", method, METHOD_LABELS)
    check_choice("at", at, ("overall", "mean", "median", "zero"))
    if not isinstance(atexog, Mapping | None):
        raise TypeError("atexog must be a dict from a column's name or position to its value.")
    notes: list[Note] = []
    among_ones = is_among_ones(panel, among)
    if panel.sample.equations is not None:  # a column of one equation has no effect by itself
        variables = variables or True
    if variables is None or variables is False:
        base, effects = _column_effects(panel, at, atexog or {}, dummy, count, notes)
        if tied := [panel.sample.names[k] for k in ties(panel) if k not in panel.references]:
            text = f"Like the coefficients, these effects are measured against {listed(tied)}."
            notes.append(Note(text))
        notes += _other_role_notes(panel)
    else:
        if at != "overall":
            raise ValueError(
                "With variables= or two equations, keep at='overall', and set values by atexog=."
            )
        formula = variables_of(panel, atexog, by is not None, among_ones)
        base, effects = formula.scenario(), {}
        chosen = (
            formula.names
            if variables is True
            else [variables]
            if isinstance(variables, str)
            else variables
        )
        for name in formula.spelled_out(chosen):
            try:
                effects.update(_variable_effects(formula, name, dummy, count, notes))
            except NoEffect as error:
                if variables is not True:
                    raise
                notes.append(Note(str(error), InferenceWarning))
        notes += held_notes(panel.sample, [*chosen, *(atexog or {})], together=False)
    if not effects:
        reasons = "".join(f" {note.text}" for note in notes)
        raise ValueError(f"The model has no regressor whose effect could be estimated.{reasons}")
    contrasts = [name for name, effect in effects.items() if isinstance(effect, Contrast)]
    if method.endswith("ex") and (contrasts or dummy or count):
        raise ValueError(
            f"method={method!r} takes the log of x, which has no meaning for a discrete change "
            f"({listed(contrasts) or 'dummy= or count='}). Use 'dydx' or 'eydx', or choose other "
            "variables."
        )
    groups = subgroups(panel, by, per_unit=False)
    average, unknown = row_average(
        panel, base, effects, groups, among_ones=among_ones,
        held=at != "overall" or bool(atexog), in_logs=method.startswith("ey"),
        times_level=method.endswith("ex"),
    )  # fmt: skip
    if method.startswith("ey") and absent_categories(panel) is not None:
        notes.append(Note("Each category's effects are averaged over the rows that offer it."))
    unknown += _on_stand_ins(panel, effects, groups, method != "dydx")
    average.reads_effects = at != "overall"
    return average, unknown, notes


def mean_outcomes(
    panel: Panel, at: Mapping[str, Any] | None, by: Column | None, among: str = "all"
) -> tuple[Target, list[Unknown], list[Note]]:
    """Return the mean outcome at each combination of the values in `at`."""
    if not isinstance(at, Mapping | None):
        raise TypeError("at must be a dict from a variable to a value or a list of values.")
    grid = {
        name: list(values) if np.ndim(values) else [values] for name, values in (at or {}).items()
    }
    base, among_ones = observed_scenario(panel), is_among_ones(panel, among)
    changes: dict[str, Scenario | None] = {} if grid else {"mean": None}
    notes = []
    if grid:
        formula = variables_of(panel, None, by is not None, among_ones)
        base, notes = formula.scenario(), held_notes(panel.sample, grid, together=True)
        for values in product(*grid.values()):
            chosen = dict(zip(grid, values))
            label = ", ".join(f"{name}={value}" for name, value in chosen.items())
            changes[label] = formula.change_to(chosen)

    effects: Effects = {label: Contrast([(1.0, change)]) for label, change in changes.items()}
    groups = subgroups(panel, by, per_unit=False)
    average, unknown = row_average(panel, base, effects, groups, among_ones=among_ones)
    return average, unknown + _on_stand_ins(panel, effects, groups, True), notes
