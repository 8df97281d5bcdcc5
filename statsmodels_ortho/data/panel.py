"""A sample arranged as a panel: sorted by unit, with the columns that can be estimated."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._warnings import CollinearityWarning, Note, SpecificationWarning
from ..core.arrays import Array, Blocks
from ..core.dummies import Dummies
from ..families.base import Distribution
from .absorption import Absorber, Variation
from .collinearity import aliases, has_distant_origin
from .columns import listed, rows_text
from .lagged_outcome import disguised_lags, lag_step
from .redundant_levels import numbered
from .sample import Sample
from .screening import Arranged, Screening, in_order, refuse_single_rows, screen, sort_by_unit

_FEW_ROWS_PER_LEVEL = 30


class Lagged(NamedTuple):
    """The lagged outcome. The regressors are linear in it, with slopes `step`."""

    values: Array
    step: Array
    restart: Array  # rows whose lag is an initial condition, not an outcome of the model


@dataclass(frozen=True)
class Rows:
    """The numbers that the likelihood reads, sorted by unit. Matrices are (columns, rows)."""

    y: Array
    x: Array  # less `centre`
    centre: Array
    slopes: Array  # standardized
    dummies: Dummies  # of the later terms
    offset: Array | None = None
    lagged: Lagged | None = None

    def regressors(self, rows: Array | slice) -> Array:
        """Return ``x[:, rows]``, by a way that is several times faster for scattered rows."""
        return self.x[:, rows] if isinstance(rows, slice) else self.x.take(rows, axis=1)


@dataclass(frozen=True)
class Panel:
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
    dummy_columns: list[Array] = field(default_factory=list)  # by level of each later term
    slope_centre: Array = field(default_factory=lambda: np.zeros(0))
    slope_map: Array = field(default_factory=lambda: np.zeros((0, 0)))
    # (dropped, kept) regressors: within units and levels, each dropped one is this combination.
    aliases: Array = field(default_factory=lambda: np.zeros((0, 0)))
    screening: Screening = field(default_factory=Screening)

    @property
    def units(self) -> pd.Index:
        return self.sample.factors[0].levels

    @property
    def names(self) -> list[str]:
        return [self.sample.names[place] for place in self.columns]

    @property
    def slope_names(self) -> list[str]:
        encoder = self.sample.encoder
        return [encoder.display(text).strip("<>") for text in encoder.terms[0].slopes]


def plain_panel(sample: Sample) -> Panel:
    """Sort the rows and nothing more, for a likelihood of unknown form."""
    refuse_single_rows(sample)
    order, blocks = sort_by_unit(sample)
    x = in_order(sample.x, order)
    rows = Rows(
        sample.y[order], x, np.zeros(len(x)), sample.slopes[:, order], Dummies.none(len(order))
    )
    return Panel(sample, order, blocks, rows, np.arange(len(x)), list(sample.notes))


def _bias_left(sample: Sample, family: Distribution, place: int) -> str:
    """Say what follows from estimating a term with few rows per level as common parameters."""
    terms, factors = sample.encoder.terms, sample.factors
    if family.exact_slopes and not family.log_link and not sample.lagged_outcome:
        free = len(sample.y) - len(factors[0].levels) * (1 + len(sample.slopes))
        share = min(len(factors[place].levels) / max(free, 1), 1.0)
        return (
            "The coefficients are exact, but sigma2 does not count these levels, and is too small "
            f"by up to {share:.0%}; so are variances under cov_type='nonrobust'."
        )
    return (
        f"Only {terms[0].name!r} is orthogonalized, so the incidental-parameter bias from "
        f"{terms[place].name!r} is not corrected."
    )


def _with_later_notes(sample: Sample, family: Distribution) -> list[Note]:
    """Return the sample's notes, and those on its later group terms."""
    notes = list(sample.notes)
    for place, term in enumerate(sample.encoder.terms[1:], start=1):
        typical = np.median(np.bincount(sample.factors[place].codes))
        if typical < _FEW_ROWS_PER_LEVEL:
            text = (
                f"The group term {term.name!r} has about {typical:g} rows per level. "
                f"{_bias_left(sample, family, place)}"
            )
            # A term that was passed over as the unit gets one warning, not two.
            for note in [note for note in notes if f"unit={term.name!r}." in note.text]:
                notes.remove(note)
                text = f"{text} {note.text}"
            notes.append(Note(text, SpecificationWarning))
    return notes


def _on_atoms(y: Array, atoms: tuple[float, ...]) -> Array:
    """Put outcomes back on the censoring limits or support points that single precision missed."""
    for atom in atoms:
        near = (np.abs(y - atom) <= 1e-6 * abs(atom)) & (y != atom)
        if near.any():
            values, counts = np.unique(y[near], return_counts=True)
            rounded = (values == np.float32(atom)) | (counts > 1)
            y = np.where(
                np.isin(y, values[rounded & (abs(values - atom) < 1e-3 * y.std())]), atom, y
            )
    return y


def _checked_outcome(sample: Sample, family: Distribution) -> Sample:
    y, notes = _on_atoms(sample.y, family.atoms), list(sample.notes)
    outside = family.outside(y)
    if outside.any():
        raise ValueError(
            f"In the {family.name} family the outcome {sample.outcome_name!r} must be "
            f"{family.support_text}, but it is {listed(y[outside], 3)} in "
            f"{rows_text(sample.labels[outside])}. Recode it or choose another family."
        )
    limits = [(family.floor, y.min()), (family.ceiling, y.max())] if family.linear else []
    for limit, extreme in limits:
        count = int((y == extreme).sum())
        if (
            limit is not None
            and 0 < abs(limit - extreme) < 0.05 * y.std()
            and count > 0.02 * len(y) + 4
        ):
            text = (
                f"No outcome is at the censoring limit {limit!r}, but {count} are at {extreme}. If "
                "those are censored, give that value as the limit."
            )
            notes.append(Note(text, SpecificationWarning))
    return replace(sample, y=y, notes=notes)


def _collinearity_notes(panel: Arranged, explained: list[int]) -> list[Note]:
    sample, estimable, notes = panel.sample, panel.estimable, []
    dropped = [k for k in np.flatnonzero(~estimable.regressors) if k not in explained]
    if dropped:
        anywhere = Absorber.of_units(panel.blocks, panel.slopes).variation(panel.x)

        def reason(column: np.intp) -> str:
            if anywhere.absorbed[column]:
                return "absorbed by the effects"
            if estimable.variation.absorbed[column]:
                return "varies only in units that carry no information"
            return "collinear with other regressors or group terms"

        text = "; ".join(f"{sample.names[k]!r} ({reason(k)})" for k in dropped)
        in_doubt = [k for k in dropped if not anywhere.absorbed[k] and "**" in sample.names[k]]
        if any(has_distant_origin(panel.x[k]) for k in in_doubt):
            text += ". High powers of a large number can only seem so: centre it, as in year - 2000"
        notes.append(Note(f"Dropped {text}.", CollinearityWarning))
    for term, low, high in zip(sample.encoder.terms[1:], panel.first, panel.first[1:]):
        if not estimable.levels[low:high].any():
            text = f"Dropped the group term {term.name!r}, which the other effects absorb."
            notes.append(Note(text, CollinearityWarning))
    return notes


def _lagged(panel: Arranged, family: Distribution, columns: Array) -> Lagged | None:
    sample, order = panel.sample, panel.order
    if not sample.lagged_outcome:
        return None
    step = lag_step(sample, family)[columns][:, order]
    assert sample.period is not None and sample.encoder.clock is not None
    follows = np.diff(sample.period[order], prepend=np.nan) == sample.encoder.clock.step
    lag = sample.inputs[sample.lagged_outcome[0]].to_numpy(dtype=float)[order]
    return Lagged(lag, step, ~follows | (panel.blocks.position == 0)) if step.any() else None


def index_panel(sample: Sample, family: Distribution) -> Panel:
    """Check a sample against a family, and keep what can be estimated."""
    sample = _checked_outcome(sample, family)
    if "exposure" in sample.request.roles and not family.log_link:
        raise ValueError(f"exposure needs a log link, which {family.name} lacks: use offset=.")
    notes = _with_later_notes(sample, family)
    try:
        panel, screening = screen(sample, family)
    except np.linalg.LinAlgError as error:
        raise ValueError(
            f"The group terms could not be absorbed: {error}. Their levels are too weakly "
            "connected for the precision at hand. Drop or coarsen a term."
        ) from error
    sample, order, blocks, estimable = panel.sample, panel.order, panel.blocks, panel.estimable
    notes += screening.notes + _collinearity_notes(panel, screening.lost)
    if not sample.lagged_outcome:
        notes += disguised_lags(sample, order, blocks)

    informative, absorber, variation = (
        panel.bounds.informative,
        estimable.absorber,
        estimable.variation,
    )
    columns, dropped = np.flatnonzero(estimable.regressors), np.flatnonzero(~estimable.regressors)
    x = panel.x if len(columns) == len(panel.x) else panel.x[columns]
    centre = x.mean(axis=1)
    x -= centre[:, None]
    offset = None if sample.offset is None else sample.offset[order]
    rows = Rows(
        sample.y[order], x, centre, panel.slopes, absorber.dummies, offset,
        _lagged(panel, family, columns),
    )  # fmt: skip
    basis = np.eye(len(panel.x)) if estimable.basis is None else estimable.basis
    basis = basis[np.ix_(columns, columns)]
    combinations = np.zeros((0, len(columns)))
    if len(dropped):
        combinations = aliases(variation.net, columns, dropped) @ basis
    return Panel(
        sample, order, blocks, rows, columns, notes,
        basis=basis,
        absorber=absorber,
        variation=variation.take(columns),
        n_unchanging=int((~informative[blocks.starts[:-1]] & (blocks.sizes > 1)).sum()),
        informative=informative,
        dummy_columns=np.split(numbered(estimable.levels), panel.first[1:])[:-1],
        slope_centre=panel.slope_centre,
        slope_map=panel.slope_map,
        aliases=combinations * ~variation.absorbed[dropped, None],
        screening=screening,
    )  # fmt: skip
