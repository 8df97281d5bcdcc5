"""From a sample of two equations to its panel.

Each equation is screened by itself, with the unit's effect if it has one and else with a constant.
Then its columns and its levels go into its own index: see `families/two_equations.py`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._warnings import CollinearityWarning, Note, SeparationWarning
from ...core.arrays import Array, Blocks, in_order
from ...core.index import Indices
from ...core.levels.dummies import Dummies
from ...families.two_equations import TwoEquations
from ..absorption import Absorber
from ..checks.collinearity import independent_columns
from ..checks.far_rows import near_their_units
from ..checks.redundant_levels import independent_levels, ranking_by
from ..checks.screening import numbered_through, refuse_single_rows, sort_by_unit
from ..checks.separation import Columns, find_bounds, separated_levels, separating_directions
from ..formula.evaluation import with_values
from ..inputs.columns import listed
from ..panel import Panel, RoughFit
from ..rows import Rows
from ..sample import Sample
from ..weighting import divided
from . import checks
from .layout import Equations
from .rough import Regression, rough_fits

# Levels that are differentiated one at a time cost a pass over the data each.
_MOST_SLOW_LEVELS = 400


class _Equation(NamedTuple):
    """One equation's numbers, in the panel's order."""

    name: str
    y: Array
    is_binary: bool
    used: Array  # the rows that have its outcome
    columns: Array  # among the sample's
    places: tuple[int, ...]  # of its later terms
    blocks: Blocks  # the units, or all rows as one
    has_effect: bool


class _Screened(NamedTuple):
    """What an equation can estimate."""

    columns: Array
    levels: Array  # flags among those of all later terms
    regression: Regression


def _both(
    sample: Sample, equations: Equations, order: Array, units: Blocks, binary: bool
) -> list[_Equation]:
    assert sample.limits is not None
    (d, seen), k = sample.limits[:, order], equations.n_outcome_columns
    parts = [
        (sample.outcome_name, sample.y[order], binary, seen > 0, np.arange(k)),
        (equations.variable, d, True, np.ones(len(d), bool), np.arange(k, len(sample.x))),
    ]
    return [
        _Equation(
            *own, tuple(filter(None, terms)), units if 0 in terms else units.as_one(), 0 in terms
        )
        for own, terms in zip(parts, (equations.outcome_terms, equations.second_terms))
    ]


def _without_separated_levels(sample: Sample, equations: Equations, binary: bool) -> Sample:
    """Drop the levels of later terms at which a 0/1 variable never changes, or none is seen."""
    order, units = sort_by_unit(sample)
    for equation in _both(sample, equations, order, units, binary):
        bounds = find_bounds(equation.y, equation.blocks, 0, 1)
        for place in equation.places:
            codes, levels = sample.factors[place]
            flags, cause = np.bincount(codes[order], equation.used) == 0, "is never seen at"
            if equation.is_binary:
                flags, cause = separated_levels(codes[order], bounds), "is predicted perfectly by"
            if flags.any() and not flags.all():
                text = (
                    f"Separation: {equation.name!r} {cause} "
                    f"{sample.encoder.terms[place].name} = {listed(levels[flags])}, so the "
                    f"{flags[codes].sum()} row(s) concerned were dropped."
                )
                rest = sample.take(np.flatnonzero(~flags[codes]))
                rest = replace(rest, notes=[*sample.notes, Note(text, SeparationWarning)])
                return _without_separated_levels(rest, equations, binary)
    return sample


def _refuse_unseen(sample: Sample, columns: Array, lacks_levels: bool) -> None:
    """Refuse what the other rows have and the seen ones cannot estimate. It would count as 0."""
    assert sample.equations is not None
    names = [sample.names[k] for k in columns if k not in sample.equations.unseen_columns]
    if names or lacks_levels:
        raise ValueError(
            f"The selected rows cannot estimate {listed(names) or 'all levels of the later terms'} "
            "in the outcome's equation, as when a category or a period has none of them. Leave "
            "such rows out with subset=, or remove or coarsen the term."
        )


def _screened(sample: Sample, equation: _Equation, order: Array, first: Array) -> _Screened:
    """`first` says where each later term's levels start, among those of all."""
    name, y, is_binary, used, columns, places, blocks, has_effect = equation
    bounds = find_bounds(y, blocks, 0, 1)
    informative = used & bounds.informative if is_binary else used
    if not informative.any():
        raise ValueError(
            f"{name!r} never changes{' within a unit' * has_effect}, so the sample says nothing "
            "about its equation. Take the unit's effect out of that equation."
        )
    x = in_order(sample.x[columns], order)
    x -= x.mean(axis=1, keepdims=True)
    codes, starts = numbered_through([sample.factors[place] for place in places], order)
    typical = ranking_by(codes, starts, blocks, 1.0 * informative, [y, *x[:1]])
    levels, absorber = independent_levels(codes, starts, x[:0], blocks, informative, typical)
    kept = independent_columns(absorber.variation(x))
    if not used.all():
        every = np.ones(len(y), dtype=bool)
        all_levels, on_all = independent_levels(codes, starts, x[:0], blocks, every)
        _refuse_unseen(
            sample,
            columns[independent_columns(on_all.variation(x)) & ~kept],
            all_levels.sum() > levels.sum(),
        )
    for direction in (
        separating_directions(Columns(x[kept], absorber.dummies), bounds, blocks)
        if is_binary
        else ()
    ):
        names = [sample.names[k] for k in columns[kept][direction.slopes != 0]]
        raise ValueError(
            f"Separation: {listed(names) or 'a combination of levels'} predicts {name!r} perfectly "
            "in some rows, so its equation has no finite estimate. Leave those rows out with "
            "subset=, or remove or coarsen the regressor. Period effects do this if it never "
            "switches back."
        )
    flags = np.zeros(first[-1], dtype=bool)
    flags[[k for place in places for k in range(*first[place - 1 : place + 1])]] = levels
    x = near_their_units(x[kept], blocks) if is_binary else x[kept]
    on_used = Absorber(absorber.dummies, x[:0], blocks, used)
    return _Screened(columns[kept], flags, Regression(on_used, x, y, is_binary))


def _with_lines(sample: Sample, equations: Equations, kept: Array) -> Sample:
    """Return the sample with the lines of `layout.py` as its columns."""
    untreated = treated = sample.x
    if equations.kind == "treatment":
        frames = (with_values(sample.inputs, {equations.variable: one}) for one in equations.values)
        untreated, treated = map(sample.encoder.build, frames)
        gains = [k for k in kept.tolist() if (treated[k] != untreated[k]).any()]
        if not gains:
            raise ValueError(
                f"The treatment {equations.variable!r} has no coefficient: the outcome's effects "
                "and other regressors leave nothing of it. Take the term that absorbs it out of "
                "the outcome's equation."
            )
        equations = equations._replace(gains=tuple(gains))
    names = [f"{sample.names[k]} if treated" for k in equations.gains]
    names = sample.names + names + ["Intercept"] * equations.has_constant
    return replace(
        sample, x=equations.lines(untreated, treated), names=names, equations=equations, n_further=0
    )


def _indices(sample: Sample, family: TwoEquations, kept: list[Array]) -> Indices:
    """Say where each coefficient enters, among all of the sample's lines."""
    equations, n_lines = sample.equations, len(sample.x)
    assert equations is not None
    first_gain = n_lines - equations.has_constant - len(equations.gains)
    names, places = [], []
    for index, columns, prefix in zip(
        (family.outcome_place, 1 - family.outcome_place), kept, ("", f"{equations.kind}: ")
    ):
        for line in [n_lines - 1] * (index >= family.n_moving) + columns.tolist():
            names.append(prefix + "Intercept" if line >= first_gain else sample.names[line])
            places.append(np.zeros((3, n_lines)))
            places[-1][2 if line in equations.unseen_columns else index, line] = 1.0
            if line in equations.gains:
                places[-1][2, first_gain + equations.gains.index(line)] = 1.0
    labels = ("outcome", equations.kind)[:: 1 - 2 * family.outcome_place] + ("if 1",)
    table = np.reshape(places, (len(names), 3, n_lines))
    return Indices(labels, family.n_moving, 2, tuple(names), table, np.zeros((3, n_lines)))


def _dropped_notes(sample: Sample, both: list[_Equation], found: list[_Screened]) -> list[Note]:
    lost = [k for own, kept in zip(both, found) for k in np.setdiff1d(own.columns, kept.columns)]
    text = (
        f"Dropped {listed([sample.names[k] for k in lost], 20)}: its equation's effects and other "
        "regressors leave nothing of that, in the rows that carry information."
    )
    return [Note(text, CollinearityWarning)] if lost else []


def _doubts(
    plain: Sample, sample: Sample, found: list[_Screened], order: Array, units: Blocks
) -> list[Note]:
    """`plain` is the `sample` with its columns as they are observed."""
    equations = sample.equations
    assert equations is not None
    notes = checks.treatment_notes(plain, equations, found[0].columns)
    if 0 in equations.outcome_terms:  # so the unit's rows are a history
        notes += checks.absorbing_notes(plain, equations, order, units)
    if set(equations.second_terms) <= set(equations.outcome_terms):
        of_outcome = found[0].regression.absorber
        absorber = Absorber(
            of_outcome.dummies, np.zeros((0, len(order))), of_outcome.blocks, np.ones(len(order))
        )
        given = np.setdiff1d(found[0].columns, equations.gains + equations.unseen_columns)
        own, others = (in_order(plain.x[each], order) for each in (given, found[1].columns))
        if not checks.adds_a_column(absorber, own, others):
            notes.append(checks.exclusion_note(equations.kind))
    return notes


def _refuse_slow_levels(rows: Rows) -> None:
    if not rows.has_row_slopes and rows.n_levels > _MOST_SLOW_LEVELS:
        raise ValueError(
            f"The later terms have {rows.n_levels:,} levels. At most {_MOST_SLOW_LEVELS} are "
            "possible if an equation has them without the unit's effect, or if a regressor is "
            "known only in the selected rows. Coarsen a term. For judges, the gaussian family "
            "with '| x ~ C(judge)' takes any number."
        )


def two_equation_panel(sample: Sample, family: TwoEquations) -> Panel:
    equations = sample.equations
    assert equations is not None
    if equations.filled and not family.pairing.outcome_moves:
        raise ValueError(
            f"{listed(list(equations.filled))} is known only in the selected rows, which needs the "
            "unit's effect in the outcome's equation. Add that, or leave the regressor out."
        )
    refuse_single_rows(sample)
    sample = _without_separated_levels(sample, equations, family.is_binary)
    order, units = sort_by_unit(sample)
    codes, first = numbered_through(sample.factors[1:], order)
    both = _both(sample, equations, order, units, family.is_binary)
    found = [_screened(sample, equation, order, first) for equation in both]
    notes = sample.notes + _dropped_notes(sample, both, found)
    means, plain = sample.x.mean(axis=1), sample
    sample = _with_lines(sample, equations, found[0].columns)
    notes += [note for note in _doubts(plain, sample, found, order, units) if note not in notes]
    indices = _indices(sample, family, [each.columns for each in found])
    columns = np.flatnonzero(indices.places.any(axis=(0, 1)))
    indices = indices._replace(places=indices.places[..., columns], fixed=indices.fixed[:, columns])
    x = in_order(sample.x[columns], order)
    centre = x.mean(axis=1) * indices.places[:, : family.n_moving].any(axis=(0, 1))

    by_index = found[:: 1 - 2 * family.outcome_place]
    dummies, kept = Dummies(codes, int(first[-1])), np.array([each.levels for each in by_index])
    numbers, own_dummies = dummies.by_index(kept)
    fits, rho = rough_fits(found[0].regression, found[1].regression)
    fits_by_index = fits[:: 1 - 2 * family.outcome_place]
    # All levels share one scale in the solver, which is the first index's.
    scales = np.array([each.spread / fits_by_index[0].spread for each in fits_by_index])
    own_dummies = [
        replace(each, loadings=np.full(each.codes.shape, scale)) if scale != 1 else each
        for each, scale in zip(own_dummies, scales)
    ]
    rows = Rows(
        sample.y[order], x - centre[:, None], centre, x[:0], dummies, None, None,
        *divided(sample, order, units, family), indices=indices,
        dummies_by_index=tuple(own_dummies),
        unseen=np.flatnonzero(np.isin(columns, equations.unseen_columns)),
    )  # fmt: skip
    _refuse_slow_levels(rows)
    coefficients: list[float] = []
    for own, screened, fit in zip(both, found, fits):
        intercept = fit.mean - fit.coefficients @ means[screened.columns]
        coefficients += [intercept] * (not own.has_effect) + fit.coefficients.tolist()
    rough = RoughFit(
        np.array(coefficients),
        np.concatenate([each.levels / scale for each, scale in zip(fits_by_index, scales)]),
        [each.mean for each in fits_by_index],
        [each.spread for each in (*fits_by_index, fits[0])],
        rho,
    )
    absorber = Absorber.of_units(units, x[:0])
    by_term = np.split(np.where(kept.any(axis=0), np.arange(first[-1]), first[-1]), first[1:])
    return Panel(
        sample, order, units, rows, columns, notes, absorber, absorber.variation(x[:0]),
        informative=np.ones(len(order), dtype=bool),
        dummy_columns=dict(zip(range(1, len(sample.factors)), by_term)),
        aliases=np.zeros((len(sample.x) - len(columns), len(columns))),
        level_numbers=numbers, level_scales=scales, rough=rough,
    )  # fmt: skip
