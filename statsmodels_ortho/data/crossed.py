"""A panel whose group terms are corrected together.

Every level of those terms has a prior, so none is dropped, whatever its outcomes. Only the other
terms' levels are parameters, and only they and the regressors are screened for separation.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._warnings import Note, SeparationWarning
from ..core.arrays import Array, Blocks, offsets
from ..core.levels.dummies import Dummies
from ..families.base import Distribution
from .absorption import Absorber
from .censoring import bounded_outcome
from .checks.screening import Arranged, Screening, arrange, numbered_through, screen
from .checks.separation import Columns, find_bounds, unbounded_slopes
from .formula.nodes import check_links
from .inputs.columns import listed
from .panel import Crossing, Panel, absorbing, assembled, index_panel
from .sample import Sample
from .term_slopes import intercept_place

_TRIAL_ROWS = 2500
FEW_ROWS_PER_LEVEL = 30


def typical_rows(sample: Sample, place: int) -> float:
    return float(np.median(np.bincount(sample.factors[place].codes, sample.trials)))


def is_thin(sample: Sample, place: int) -> bool:
    """Say whether a term's levels have too few rows to be ordinary parameters."""
    return typical_rows(sample, place) < FEW_ROWS_PER_LEVEL


def _corner(crossing: Crossing, n_rows: int, linked: bool) -> Array:
    """Return about `n_rows` rows among the first levels of each term, so that they stay linked."""
    spans = [(0, crossing.first[1])] * linked + list(zip(crossing.first, crossing.first[1:]))
    shares = [(line - low) / (high - low) for line, (low, high) in zip(crossing.codes, spans)]
    depth = np.max(shares if linked else shares[1:], axis=0)
    return np.flatnonzero(depth <= np.partition(depth, n_rows)[n_rows])


def _unbounded(panel: Panel, family: Distribution, rows: Array, prove: bool) -> Array:
    sizes = np.bincount(panel.blocks.owners[rows])
    starts = offsets(sizes[sizes > 0])
    blocks = Blocks(slice(0, len(rows)), starts, np.arange(len(starts) - 1))
    y = bounded_outcome(panel.sample, family)[panel.order[rows]]
    bounds = find_bounds(y, blocks, family.floor, family.ceiling)
    dummies = panel.all_dummies.take(rows)
    if not prove:
        dummies = dummies.only(
            np.bincount(dummies.codes.ravel(), minlength=dummies.width + 1)[:-1] > 0
        )
    columns = Columns(panel.basis @ panel.rows.regressors(rows), dummies)
    return unbounded_slopes(columns, bounds, blocks, prove)


def _separating_jointly(panel: Panel, family: Distribution) -> list[str]:
    """Name the regressors that separate only with the help of the corrected levels."""
    assert panel.crossing is not None
    n_rows, trial = len(panel.rows.y), max(_TRIAL_ROWS, 100 * len(panel.columns))
    if not family.has_bounds or not len(panel.columns):
        return []
    # What cannot separate some of the rows cannot separate them all.
    while n_rows > 2 * trial:
        corner = _corner(panel.crossing, trial, panel.sample.linked)
        if not _unbounded(panel, family, corner, prove=False).any():
            return []
        trial *= 8
    flags = _unbounded(panel, family, np.arange(n_rows), prove=True)
    return [name for name, flag in zip(panel.names, flags) if flag]


def _screened_in_full(sample: Sample, family: Distribution) -> tuple[Arranged, Screening] | None:
    """Screen as for the MLE, unless the levels are so thin that this would select on outcomes."""
    later, n_rows = tuple(range(1, len(sample.factors))), len(sample.y)
    try:
        by_levels = screen(replace(sample, x=sample.x[:0], names=[]), family, later)[0]
        screened, screening = screen(sample, family, later)
    except ValueError:  # nothing is left
        return None
    regular = len(by_levels.order) > 0.95 * n_rows and len(screened.order) > 0.5 * n_rows
    return (screened, screening) if regular and screening.obstacle is None else None


def _separation_note(names: list[str]) -> Note:
    text = (
        f"Separation: together with the effects, {listed(names)} can predict outcomes perfectly, "
        "so no finite MLE exists. No row is dropped, since levels are shrunken here, but the "
        "estimate then leans on that shrinkage. Check it by dropping or coarsening a group term."
    )
    return Note(text, SeparationWarning)


def _crossing(panel: Panel, places: tuple[int, ...], on_common: Array) -> Crossing:
    """Give a term and its slopes one line of codes, and their loadings."""
    sample, by_term = panel.sample, dict[int, list[int]]()
    for place in places:
        by_term.setdefault(intercept_place(sample.encoder.terms, place), []).append(place)
    codes, first = numbered_through([sample.factors[place] for place in by_term], panel.order)
    loadings = None
    if len(sample.slopes) or sample.term_loadings.keys() & set(places):
        later = [panel.dummies_of(own)[0].entries for own in [*by_term.values()][1:]]
        loadings = [panel.rows.indices.loadings(panel.rows.slopes), *later]
    effect_places = tuple(map(tuple, by_term.values()))
    return Crossing(
        places, codes, first, panel.rows.dummies, on_common, False, loadings, effect_places
    )


def _with_common_levels(panel: Panel, places: tuple[int, ...]) -> Panel:
    """Move the levels of the terms at `places` from the parameters to the crossing."""
    assert panel.variation is not None
    rows, dummies = panel.rows, panel.rows.dummies
    taken = [columns for place, columns in panel.dummy_columns.items() if place in places]
    start = sum(int((columns < dummies.width).sum()) for columns in taken)
    lines = len(taken) + panel.sample.linked
    codes = dummies.codes[lines:] - start
    loadings = None if dummies.loadings is None else dummies.loadings[lines:]
    common = Dummies(codes, dummies.width - start, loadings=loadings)
    common = common if common.width else Dummies.none(len(rows.y))
    absorber = Absorber(common, rows.slopes, panel.blocks, panel.informative)
    on_common = panel.variation.on_levels[start:] @ np.linalg.inv(panel.basis).T
    return replace(
        panel,
        rows=replace(rows, dummies=common),
        absorber=absorber,
        variation=absorber.variation(panel.basis @ rows.x)
        if common.width
        else panel.variation._replace(net=panel.variation.gram, on_levels=on_common),
        dummy_columns={k: v - start for k, v in panel.dummy_columns.items() if k not in places},
        crossing=_crossing(panel, places, on_common),
    )


def _arranged(
    screened: Arranged, screening: Screening, family: Distribution, places: tuple[int, ...]
) -> Panel | None:
    """Return None if the unit absorbs all the other terms at `places`."""
    sample = screened.sample
    common = tuple(place for place in range(len(sample.factors)) if place not in places)
    # Corrected levels come first, so that a common term goes if they absorb it.
    whole = arrange(sample, family, places[not sample.linked :] + common)
    spans = {place: span for place, (_, _, span) in zip(whole.places, whole.terms)}
    kept = tuple(k for k in places if not k or whole.estimable.levels[spans[k]].any())
    if kept == (0,) and not sample.linked:
        return None
    if kept != places:
        return _arranged(screened, screening, family, kept)
    return _with_common_levels(assembled(whole, screening, family), places)


def crossed_panel(sample: Sample, family: Distribution, places: tuple[int, ...]) -> Panel:
    """Arrange for the terms at `places`, of which the first is 0, to be corrected.

    A term that those before it absorb is dropped, which can leave a plain panel.
    """
    terms, factors = sample.encoder.terms, sample.factors
    if sample.linked:
        occasions = [factor.codes for factor in factors[1:]]
        occasions += [] if sample.period is None else [sample.period]
        check_links(terms[0], factors[0].codes, occasions, sample.labels)
    common = tuple(place for place in range(len(terms)) if place not in places)
    with absorbing():
        panel = _arranged(*screen(sample, family, common), family, places)
        if panel is None or panel.screening.obstacle is not None:
            return panel or index_panel(sample, family)
        if names := _separating_jointly(panel, family):
            in_full = None if sample.linked else _screened_in_full(sample, family)
            if in_full is not None:
                return _arranged(*in_full, family, places) or index_panel(sample, family)
            assert panel.crossing is not None
            crossing = replace(panel.crossing, separating=True)
            return replace(panel, crossing=crossing, notes=[*panel.notes, _separation_note(names)])
    return panel


def unchanging_levels(crossing: Crossing, y: Array, family: Distribution) -> Array:
    """Flag the corrected levels of several rows whose outcome stays at one bound."""
    y = family.bounded(y)
    sizes = np.bincount(crossing.codes.ravel())
    stays = np.zeros(len(sizes), dtype=bool)
    for bound in {family.floor, family.ceiling} - {None}:
        at_bound = crossing.codes.compress(y == bound, axis=1)
        stays |= np.bincount(at_bound.ravel(), minlength=len(sizes)) == sizes
    return stays & (sizes > 1)
