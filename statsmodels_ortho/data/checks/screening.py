"""Dropping the rows that a panel cannot use: separated ones, and units too short for slopes.

A row is separated if some change in the coefficients and the effects drives its probability to 1
and lowers no other row's. Once such rows are gone, a column is kept if the effects and the columns
before it do not span it. Matrices are (columns, rows), in the panel's order.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._warnings import CollinearityWarning, Note, SeparationWarning
from ...core.arrays import Array, Blocks, in_order, offsets
from ...core.levels.dummies import Dummies
from ...families.base import Distribution
from ..absorption import Absorber, Variation, unit_basis
from ..censoring import bounded_outcome
from ..history.reading import lagging_columns
from ..inputs.columns import listed
from ..inputs.factors import Factor
from ..sample import Sample
from ..term_slopes import TermSlopes
from .collinearity import independent_columns, sharpened, standardized, storage_noise
from .hazard import hazard_text
from .redundant_levels import independent_levels, numbered, ranking_by
from .references import without_references
from .separation import (
    Bounds,
    Columns,
    find_bounds,
    separated_levels,
    separated_rows,
    separating_directions,
)

# (b, levels, c): the fit says nothing about rows in which x'b + levels differs from c.
Certificate = tuple[Array, list[pd.Series], pd.Series | float]


class Estimable(NamedTuple):
    """The levels and the regressors that can be estimated, and what the effects leave of those."""

    levels: Array
    absorber: Absorber
    regressors: Array
    basis: Array | None  # if there is one, `variation` is that of basis @ x
    variation: Variation
    references: dict[int, bool]  # dropped as a factor's reference, and whether the user chose it


@dataclass(frozen=True)
class Arranged:
    """A sample sorted by unit, with the dummies of the terms at `places`."""

    sample: Sample
    places: tuple[int, ...]
    order: Array
    blocks: Blocks
    x: Array
    codes: Array  # (lines, rows): each row's level, numbered through all those terms
    first: Array  # where each one's levels start, and where the last ends
    slopes: Array  # standardized: slope_map @ (z - slope_centre)
    slope_centre: Array
    slope_map: Array
    bounds: Bounds
    term_slopes: TermSlopes
    loadings: Array | None  # (lines, rows), if any of those terms is a slope

    @property
    def terms(self) -> list[tuple[str, Factor, slice]]:
        """Each term's name, its codes in the sample's order, and the span of its levels."""
        terms, factors = self.sample.encoder.terms, self.sample.factors
        spans = map(slice, self.first, self.first[1:])
        return [(terms[k].name, factors[k], span) for k, span in zip(self.places, spans)]

    def _typical_last(self, line: int) -> Array:
        sample, weights = self.sample, self.bounds.informative * 1.0
        for amounts in (sample.weights, sample.trials):
            weights *= 1.0 if amounts is None else amounts[self.order]
        lines = [sample.y[self.order], *self.x[:1]]
        return ranking_by(self.codes, self.first, self.blocks, weights, lines)(line)

    @cached_property
    def estimable(self) -> Estimable:
        """Levels come first, so that a regressor is dropped rather than one of its levels."""
        rules = self.sample.request.rules
        typical = self._typical_last if rules.typical_bases else None
        levels, absorber = independent_levels(
            self.codes, self.first, self.slopes, self.blocks, self.bounds.informative, typical,
            self.loadings,
        )  # fmt: skip
        basis, variation = None, absorber.variation(self.x)
        kept = independent_columns(variation)
        if rules.sharp_collinearity:
            basis, variation, kept = sharpened(self.x, absorber, variation, kept)
        if rules.single_precision and basis is None and any(self.sample.inputs.dtypes == "float32"):
            kept = independent_columns(variation, storage_noise(self.x))
        references: dict[int, bool] = {}
        if rules.kept_references and basis is None:
            kept, references = without_references(self.sample, variation, kept)
        return Estimable(levels, absorber, kept, basis, variation, references)


@dataclass
class Screening:
    """What was dropped, and why."""

    notes: list[Note] = field(default_factory=list)
    lost: list[int] = field(default_factory=list)  # regressors that only dropped rows identify
    separated: list[Certificate] = field(default_factory=list)
    n_separated: int = 0  # rows
    obstacle: str | None = None  # why no estimate exists


def sort_by_unit(sample: Sample) -> tuple[Array, Blocks]:
    """Links have no unit, so they form one block, whose effect is the constant."""
    codes, levels = sample.factors[0]
    if sample.linked:
        n = len(sample.y)
        return np.arange(n), Blocks(slice(0, n), np.array([0, n]), np.arange(1))
    if sample.period is not None:
        order = np.lexsort([sample.period, codes])
    else:
        order = np.argsort(codes, kind="stable")
    starts = offsets(np.bincount(codes, minlength=len(levels)))
    return order, Blocks(slice(0, len(codes)), starts, np.arange(len(levels)))


def refuse_single_rows(sample: Sample) -> None:
    codes, levels = sample.factors[0]
    if len(levels) == len(codes) and not sample.linked:
        cure = "Group by a variable that repeats, such as the person rather than the person-year."
        if sample.encoder.lags:
            cure = "Rows that lack a lag or a lead do not count: add waves, or remove the lag."
        raise ValueError(
            f"The group variable {sample.encoder.terms[0].name!r} has one row per value "
            f"({listed(levels)}), so each effect would fit its row. {cure}"
        )


def numbered_through(factors: list[Factor], order: Array) -> tuple[Array, Array]:
    """Return the rows' codes, numbered through all the factors, and where each factor starts."""
    first = offsets(np.array([len(factor.levels) for factor in factors], dtype=int))
    lines = [factor.codes[..., order] + low for factor, low in zip(factors, first)]
    return np.vstack([np.zeros((0, len(order)), dtype=np.int64), *lines]), first


def arrange(sample: Sample, family: Distribution, places: tuple[int, ...]) -> Arranged:
    order, blocks = sort_by_unit(sample)
    x = in_order(sample.x, order)
    bounds = find_bounds(
        bounded_outcome(sample, family)[order], blocks, family.floor, family.ceiling
    )
    if family.unordered:
        bounds = bounds._replace(informative=blocks.spread(blocks.first_values(sample.y[order])[1]))
    slopes = standardized(sample.slopes[:, order], sample.request.rules.sharp_collinearity)
    codes, first = numbered_through([sample.factors[place] for place in places], order)
    term_slopes = TermSlopes.of(sample)
    loadings = term_slopes.loadings(sample.term_loadings, places, order)
    return Arranged(
        sample, places, order, blocks, x, codes, first, *slopes, bounds, term_slopes, loadings
    )


def _short_units(panel: Arranged) -> Array:
    """Flag the units that cannot identify their own slopes."""
    if not len(panel.slopes):
        return np.zeros(len(panel.blocks), dtype=bool)
    short = unit_basis(panel.slopes, panel.blocks)[1]
    if short.all():
        raise ValueError(
            "No unit can identify its effects (Sigma_ww is singular): each has too few rows, or a "
            "slope variable that does not vary in it or repeats the others. Remove a slope."
        )
    return short


def _subject(panel: Arranged, slopes: Array, levels: Array) -> tuple[str, pd.Index | None]:
    """Name a direction. If it is one level's dummy, return its term and that level."""
    sample, alone = panel.sample, np.count_nonzero(slopes) + np.count_nonzero(levels) == 1
    names = []
    for name, factor, span in panel.terms:
        moved = levels[span] != 0
        if moved.any() and alone:
            return name, factor.levels[moved]
        if moved.any():
            names.append(name)
    names += [sample.names[place] for place in np.flatnonzero(slopes)]
    return listed(names) if alone else f"a combination of {listed(names)}", None


class _Found(NamedTuple):
    """Rows that a term's levels or some regressors predict perfectly."""

    subject: str
    levels: pd.Index | None  # if the subject is a term, those of its levels that separate
    rows: Array  # in the panel's order
    certificate: Certificate | None = None
    in_lag: bool = False


def _subjects(found: list[_Found]) -> list[str]:
    """Name each cause once, with all of a term's levels together."""
    levels: dict[str, list[object]] = {}
    for one in found:
        levels.setdefault(one.subject, []).extend([] if one.levels is None else one.levels)
    return [f"{name} = {listed(each)}" if each else name for name, each in levels.items()]


def _by_levels(panel: Arranged) -> list[_Found]:
    for place, (name, (codes, levels), _) in reversed([*zip(panel.places, panel.terms)]):
        if place in panel.sample.term_loadings:
            continue
        flagged = separated_levels(codes[panel.order], panel.bounds)
        if flagged.any():
            return [_Found(name, levels[flagged], flagged[codes[panel.order]])]
    return []


def _by_directions(panel: Arranged) -> list[_Found]:
    if not (panel.bounds.floor | panel.bounds.ceiling)[panel.bounds.informative].any():
        return []
    sample = panel.sample
    estimable = panel.estimable
    factors = panel.sample.factors
    kept, number = estimable.regressors, numbered(estimable.levels)
    x = panel.x if estimable.basis is None else estimable.basis @ panel.x
    columns = Columns(x if kept.all() else x[kept], estimable.absorber.dummies)
    if not sample.request.rules.levels_can_separate:
        columns, number = Columns(columns.x, Dummies.none(len(panel.order))), np.zeros_like(number)
    directions, found = separating_directions(columns, panel.bounds, panel.blocks), []
    lagging: Array = np.zeros(len(x), dtype=bool)
    if directions and sample.lagged_outcome:
        lagging = lagging_columns(sample)
    for direction in directions:
        rows, level = separated_rows(columns.along(direction), panel.bounds, panel.blocks)
        slopes, levels = np.zeros(len(x)), np.append(direction.levels, 0.0)[number]
        slopes[kept] = direction.slopes
        subject = _subject(panel, slopes, levels)
        slopes = slopes if estimable.basis is None else slopes @ estimable.basis
        moves = {place: np.zeros(len(factor.levels)) for place, factor in enumerate(factors)}
        moves |= {place: levels[span] for place, (_, _, span) in zip(panel.places, panel.terms)}
        moves = panel.term_slopes.to_user(moves)
        by_term = [pd.Series(moves[place], factor.levels) for place, factor in enumerate(factors)]
        if np.ndim(level):
            level = np.ravel(level).item() if sample.linked else pd.Series(level, factors[0].levels)
        certificate = slopes, by_term[1:], level
        found.append(_Found(*subject, rows, certificate, lagging[slopes != 0].any()))
    return found


def _without(panel: Arranged, rows: Array, family: Distribution) -> Arranged | None:
    """Drop rows; None if what is left would say nothing about the coefficients."""
    if rows.all():
        return None
    rest = arrange(panel.sample.take(np.sort(panel.order[~rows])), family, panel.places)
    return rest if rest.bounds.informative.any() else None


def _short_note(panel: Arranged, short: Array) -> Note:
    text = (
        f"Dropped {short.sum()} unit(s) with {panel.blocks.sizes[short].sum()} row(s) that cannot "
        "identify their own slopes, having too few rows or a slope variable that does not vary: "
        f"{listed(panel.sample.factors[0].levels[short])}."
    )
    return Note(text, CollinearityWarning)


def _obstacle(found: list[_Found], sample: Sample, most_rows: int) -> str:
    """Say why no estimate exists, once dropping rows cannot help."""
    if hazard := hazard_text(sample, *sort_by_unit(sample)):
        raise ValueError(f"No finite estimate exists. {hazard}")
    for one in found:
        if one.in_lag and most_rows < 3:
            return (
                f"Too few waves: a unit needs {sample.n_lags + 3} here, counting the "
                f"{sample.n_lags} that the lags use up, and none has over "
                f"{most_rows + sample.n_lags}. With fewer, every change looks like negative state "
                "dependence, so no finite estimate exists. Add a wave, or remove a lag."
            )
        if one.in_lag:
            return (
                f"Separation: within every unit, {_subjects([one])[0]} orders the outcomes "
                "perfectly, as when a state is never left, so no finite estimate exists. Remove "
                "the lag, or model the time until the change."
            )
    start = f"Complete separation: within every unit, {_subjects(found[:1])[0]}"
    if not any(one.certificate for one in found):
        raise ValueError(
            f"{start} and the other levels in turn predict {sample.outcome_name!r} perfectly, as "
            "when it never switches back, so no finite estimate exists. Drop the period effects, "
            "use the gaussian family, or model the time until the change."
        )
    others = ", with others" if len(_subjects(found)) > 1 else ""
    return (
        f"{start} orders the outcomes perfectly{others}, so no finite estimate exists. Remove or "
        "coarsen it."
    )


def _separation_note(found: list[_Found], n_rows: int, lost: Array, panel: Arranged) -> Note:
    subjects = _subjects(found)
    named = "; ".join(subjects[:3]) + (f"; and {len(subjects) - 3} more" if subjects[3:] else "")
    text = (
        f"Separation: the outcome is predicted perfectly by {named}, so no finite estimate exists "
        f"with the {n_rows} row(s) concerned. They were dropped"
    )
    if len(lost):
        names = [panel.sample.names[place] for place in lost]
        text += f", with what only they identify: {listed(names, 20)}"
    if not panel.estimable.variation.absorbed[lost].all():
        text += ". Coefficients that are now collinear with those are measured against them"
    return Note(text + ".", SeparationWarning)


def screen(
    sample: Sample, family: Distribution, places: tuple[int, ...]
) -> tuple[Arranged, Screening]:
    """Drop rows until every unit identifies its effects and no outcome is predicted perfectly.

    Only the regressors, the units and the terms at `places` count as predictors.
    """
    refuse_single_rows(sample)
    whole: Arranged | None = arrange(sample, family, places)
    notes = []
    if whole is not None and (short := _short_units(whole)).any():
        notes.append(_short_note(whole, short))
        whole = _without(whole, whole.blocks.spread(short), family)
    if whole is None or not whole.bounds.informative.any():
        where = "" if sample.linked else " within a unit"
        raise ValueError(
            f"The outcome {sample.outcome_name!r} never changes{where}, so the sample says "
            "nothing about the coefficients."
        )
    panel = whole
    found = []
    n_rows = 0
    further_notes = []
    while new := _by_levels(panel) or _by_directions(panel):
        found += new
        rows = np.any([one.rows for one in new], axis=0)
        n_rows += int(rows.sum())
        # Which rows a lagged outcome separates depends on earlier outcomes, so they cannot go.
        rest = None if any(one.in_lag for one in new) else _without(panel, rows, family)
        if rest is not None and (short := _short_units(rest)).any():
            further_notes.append(_short_note(rest, short))
            rest = _without(rest, rest.blocks.spread(short), family)
        if rest is None:
            text = _obstacle(found, sample, int(whole.blocks.sizes.max()))
            return whole, Screening([*notes, Note(text, SeparationWarning)], obstacle=text)
        panel = rest
    lost = np.flatnonzero(whole.estimable.regressors & ~panel.estimable.regressors)
    if found:
        notes += [_separation_note(found, n_rows, lost, panel), *further_notes]
    certificates = [one.certificate for one in found if one.certificate]
    return panel, Screening(notes, lost.tolist(), certificates, n_rows)
