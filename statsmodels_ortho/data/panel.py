"""A sample arranged as a panel: sorted by unit, with the columns that can be estimated.

`index_panel` screens the rows and columns, and `assembled` turns what is left into `Rows`. The
dummies of the later terms that are kept number the levels in theta.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._warnings import CollinearityWarning, Note
from ..core.arrays import Array, Blocks, in_order
from ..core.levels.dummies import Dummies
from ..families.base import Distribution
from .absorption import Absorber, Variation
from .censoring import limit_notes, on_atoms, on_limits
from .checks.categories import category_notes
from .checks.collinearity import aliases, has_distant_origin
from .checks.feedback import feedback_notes
from .checks.redundant_levels import numbered
from .checks.screening import (
    Arranged,
    Screening,
    numbered_through,
    refuse_single_rows,
    screen,
    sort_by_unit,
)
from .checks.situation import situation
from .history.reading import read_lagged, refuse_impossible_pasts
from .inputs.columns import listed, rows_text
from .inputs.factors import is_nested
from .rows import Rows
from .sample import Sample
from .term_slopes import TermSlopes
from .weighting import divided, shares_of_trials


@dataclass(frozen=True)
class Crossing:
    """The terms that are corrected together, the unit or the nodes first."""

    places: tuple[int, ...]  # among the sample's terms, where each later slope has its own
    codes: Array  # (lines, rows), numbered through all of them
    first: Array  # where each one's levels start, and where the last ends
    dummies: Dummies  # the independent ones of all terms but the unit, corrected or not
    on_common: Array  # (levels, regressors): least squares on the levels of the other terms
    separating: bool = False  # whether a regressor has no finite MLE
    # If any of them has slopes: each line's loadings, of shape (its effects, rows).
    loadings: list[Array] | None = None
    # For each span of `first`, the places of the terms that it has the effects of.
    effect_places: tuple[tuple[int, ...], ...] = ()

    @property
    def linked(self) -> bool:
        """Whether the first two lines of `codes` are the ends of links."""
        return len(self.codes) == len(self.first)


class RoughFit(NamedTuple):
    """Where a search may start, with each index's mean and the spread of its error."""

    coefficients: Array
    levels: Array
    means: list[float]
    spreads: list[float]
    rho: float


@dataclass(frozen=True)
class Panel:
    """With a `crossing`, `rows`, `absorber` and `variation` leave its later terms out.

    With several indices, `variation` and `basis` leave out the sample's further columns.
    """

    sample: Sample
    order: Array  # the sample's rows in the panel's order
    blocks: Blocks
    rows: Rows
    columns: Array  # the sample's columns that are kept
    notes: list[Note]
    # The effects of the informative rows, and what they leave of basis @ x. The basis keeps nearly
    # collinear regressors apart.
    absorber: Absorber | None = None
    variation: Variation | None = None
    basis: Array = field(default_factory=lambda: np.zeros((0, 0)))
    n_unchanging: int = 0  # units of several rows whose outcome stays at a bound
    # Flags the rows of the other units.
    informative: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    dummy_columns: dict[int, Array] = field(default_factory=dict)  # by term, and by its level
    slope_centre: Array = field(default_factory=lambda: np.zeros(0))
    slope_map: Array = field(default_factory=lambda: np.zeros((0, 0)))
    # (dropped, kept) regressors: within units and levels, each dropped one is this combination.
    aliases: Array = field(default_factory=lambda: np.zeros((0, 0)))
    references: tuple[int, ...] = ()  # the dropped columns that are a factor's reference
    screening: Screening = field(default_factory=Screening)
    crossing: Crossing | None = None
    term_slopes: TermSlopes = field(default_factory=TermSlopes)
    scale_moves_mean: bool = True  # as it does unless the outcome is a plain Gaussian
    # A multinomial has levels for each index. These are their places among theta's levels,
    # (indices, dummies + 1), and by term the (categories, levels) at which a category is ruled out.
    level_numbers: Array | None = None
    closed: dict[int, Array] = field(default_factory=dict)
    # Two equations have `level_numbers` too. Each one's levels are these multiples of theta's.
    level_scales: Array = field(default_factory=lambda: np.ones(1))
    rough: RoughFit | None = None

    @property
    def is_multinomial(self) -> bool:
        return self.level_numbers is not None and self.sample.equations is None

    @property
    def all_dummies(self) -> Dummies:
        return self.rows.dummies if self.crossing is None else self.crossing.dummies

    def dummies_of(self, places: Sequence[int]) -> tuple[Dummies, Array]:
        """Return the dummies of all levels of some terms, and where each term's start."""
        sample = self.sample
        codes, first = numbered_through([sample.factors[place] for place in places], self.order)
        loadings = self.term_slopes.loadings(sample.term_loadings, places, self.order)
        return Dummies(codes, int(first[-1]), loadings=loadings), first

    @property
    def later_places(self) -> range:
        """The places of the terms besides the unit. Links have no unit."""
        return range(not self.sample.linked, len(self.sample.factors))

    @property
    def has_index(self) -> bool:
        """Whether the regressors enter through a linear index, and not a user's own likelihood."""
        return self.absorber is not None

    @property
    def limits(self) -> Array | None:
        return None if self.sample.limits is None else self.sample.limits[:, self.order]

    @property
    def units(self) -> pd.Index:
        return self.sample.factors[0].levels

    @property
    def names(self) -> list[str]:
        return [self.sample.names[place] for place in self.columns]

    @property
    def coefficient_names(self) -> list[str]:
        """With one index, each kept column has one coefficient, of its own name."""
        return list(self.rows.indices.names) if self.rows.indices.several else self.names

    @property
    def slope_names(self) -> list[str]:
        encoder = self.sample.encoder
        return [encoder.display(text).strip("<>") for text in encoder.terms[0].slopes]


def plain_panel(sample: Sample) -> Panel:
    """Sort the rows and nothing more, for a likelihood of unknown form."""
    situation(sample, None).check()
    refuse_single_rows(sample)
    order, blocks = sort_by_unit(sample)
    x = in_order(sample.x, order)
    rows = Rows(
        sample.y[order], x, np.zeros(len(x)), sample.slopes[:, order], Dummies.none(len(order)),
        unit_weights=divided(sample, order, blocks, None)[1],
    )  # fmt: skip
    return Panel(sample, order, blocks, rows, np.arange(len(x)), list(sample.notes))


def _refuse_outside(sample: Sample, y: Array, family: Distribution) -> None:
    outside, cure = family.outside(y), "Recode it or choose another family."
    if not outside.any():
        return
    if family.is_binary and y.min() >= 0:
        fractional = "fprobit" if family.name == "probit" else "flogit"
        cure = (
            f"For a share, use family={fractional!r}, which takes any value from 0 to 1. If you "
            "have the count of successes, make that the outcome and pass trials=."
        )
        cure = cure if y.max() <= 1 else f"Recode it or choose another family. {cure}"
    if not family.has_density and y.min() >= 0 and y.max() <= 100:
        cure = "Divide a percentage by 100, and correct or leave out any share above 1."
    raise ValueError(
        f"In the {family.name} family the outcome {sample.outcome_name!r} must be "
        f"{family.support_text}, but it is {listed(y[outside], 3)} in "
        f"{rows_text(sample.labels[outside])}. {cure}"
    )


def checked_sample(sample: Sample, family: Distribution) -> Sample:
    """Check a sample against a family."""
    y = sample.y
    if family.unordered or sample.equations is not None:
        situation(sample, family).check()
        _refuse_outside(sample, y, family)
        return sample
    if sample.trials is None:  # this comes first, since shares with weights call for trials=
        y = on_limits(sample, on_atoms(y, family.atoms, y.std()), family)
        _refuse_outside(sample, y, family.with_limits(sample.limits))
    situation(sample, family).check()
    if not family.has_density and np.isin(y, (0, 1)).all():
        raise ValueError(
            f"The outcome {sample.outcome_name!r} is always 0 or 1, so it has no dispersion to "
            f"estimate. Use family={family.name[1:]!r}."
        )
    if sample.past is not None:
        sample = replace(sample, past=on_atoms(sample.past, family.atoms, y.std()))
        refuse_impossible_pasts(sample, family)
    if sample.trials is not None:
        y = shares_of_trials(sample)
    return replace(sample, y=y, notes=sample.notes + limit_notes(sample, y, family))


def _collinearity_notes(panel: Arranged, explained: list[int]) -> list[Note]:
    sample = panel.sample
    estimable = panel.estimable
    notes = []
    asked = [k for k, chosen in estimable.references.items() if chosen]
    dropped = [k for k in np.flatnonzero(~estimable.regressors) if k not in explained + asked]
    if asked:
        names = listed([sample.names[k] for k in asked])
        notes.append(Note(f"The reference, {names}, has no coefficient."))
    if dropped:
        anywhere = Absorber.of_units(panel.blocks, panel.slopes).variation(panel.x)

        def reason(column: np.intp) -> str:
            if anywhere.absorbed[column]:
                return "absorbed by the effects"
            if estimable.variation.absorbed[column]:
                return "varies only in units that carry no information"
            base = ", and so the base level" if column in estimable.references else ""
            return f"collinear with other regressors or group terms{base}"

        text = "; ".join(f"{sample.names[k]!r} ({reason(k)})" for k in dropped)
        in_doubt = [k for k in dropped if not anywhere.absorbed[k] and "**" in sample.names[k]]
        if any(has_distant_origin(panel.x[k]) for k in in_doubt):
            text += ". High powers of a large number can only seem so: centre it, as in year - 2000"
        if any(anywhere.absorbed[k] and np.ptp(panel.x[k]) for k in dropped):
            text += (
                ". For the coefficient of a trait of the units, use the results' effect_regression"
            )
        notes.append(Note(f"Dropped {text}.", CollinearityWarning))
    sloped = [term.place for term in panel.term_slopes.terms]
    for place, (name, _, span) in zip(panel.places, panel.terms):
        # Whoever writes state[t] beside people's effects does not expect intercepts for states.
        if not estimable.levels[span].any() and place not in sloped:
            text = f"Dropped the group term {name!r}, which the other effects absorb."
            notes.append(Note(text, CollinearityWarning))
    return notes


@contextmanager
def absorbing() -> Iterator[None]:
    """Turn a failure of the levels' solver into an error that says what to do."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise ValueError(
            f"The group terms could not be absorbed: {error}. Their levels are too weakly "
            "connected for the precision at hand. Drop or coarsen a term."
        ) from error


def _later_places(sample: Sample) -> tuple[int, ...]:
    """Order the later terms by size, so that the formula's order does not choose their bases.

    A term that one written before it absorbs stays behind, and is dropped. Slopes come last.
    """
    terms, factors = sample.encoder.terms, sample.factors

    def rank(place: int) -> tuple[bool, bool, int, str]:
        codes, levels = factors[place]
        is_slope = bool(terms[place].loading)
        before = [factor for factor, term in zip(factors[1:place], terms[1:]) if not term.loading]
        absorbed = not is_slope and any(is_nested(finer.codes[None], codes) for finer in before)
        return is_slope, absorbed, len(levels), terms[place].name

    places = range(1, len(factors))
    return tuple(sorted(places, key=rank) if sample.request.rules.typical_bases else places)


def index_panel(sample: Sample, family: Distribution) -> Panel:
    """Keep what can be estimated if the later terms' levels are common parameters."""
    with absorbing():
        return assembled(*screen(sample, family, _later_places(sample)), family)


def assembled(panel: Arranged, screening: Screening, family: Distribution) -> Panel:
    """Return the panel of the estimable columns. It takes over the arranged regressors."""
    sample = panel.sample
    order = panel.order
    blocks = panel.blocks
    estimable = panel.estimable
    notes = sample.notes + screening.notes + _collinearity_notes(panel, screening.lost)
    if not sample.linked and not family.unordered:
        notes += feedback_notes(sample, order, blocks, family)
    if sample.categories and not family.unordered:
        notes += category_notes(sample, sample.y[order], blocks)

    informative = panel.bounds.informative
    absorber = estimable.absorber
    variation = estimable.variation
    columns, dropped = np.flatnonzero(estimable.regressors), np.flatnonzero(~estimable.regressors)
    x = panel.x if len(columns) == len(panel.x) else panel.x[columns]
    certain = None if sample.certain is None else sample.certain[order]
    centre = (x if certain is None else x[:, certain == 0]).mean(axis=1)
    x -= centre[:, None]
    offset = None if sample.offset is None else sample.offset[order]
    rows = Rows(
        sample.y[order], x, centre, panel.slopes, absorber.dummies, offset,
        read_lagged(sample, family, order, blocks, columns),
        *divided(sample, order, blocks, family), certain=certain,
    )  # fmt: skip
    basis = np.eye(len(panel.x)) if estimable.basis is None else estimable.basis
    basis = basis[np.ix_(columns, columns)]
    combinations = np.zeros((0, len(columns)))
    if len(dropped):
        combinations = aliases(variation.net, columns, dropped) @ basis
    by_term = np.split(numbered(estimable.levels), panel.first[1:])
    return Panel(
        sample, order, blocks, rows, columns, notes,
        basis=basis,
        absorber=absorber,
        variation=variation.take(columns),
        n_unchanging=int((~informative[blocks.starts[:-1]] & (blocks.sizes > 1)).sum()),
        informative=informative,
        dummy_columns=dict(zip(panel.places, by_term)),
        slope_centre=panel.slope_centre,
        slope_map=panel.slope_map,
        aliases=combinations * ~variation.absorbed[dropped, None],
        references=tuple(estimable.references),
        screening=screening,
        term_slopes=panel.term_slopes,
    )  # fmt: skip
