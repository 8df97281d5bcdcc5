"""From a panel with one index to one with several, and the index of a scale.

The formula's own regressors and group terms are screened as for any family. The sample's further
columns, which are a scale's or those of long choice data, are added after that. An `Indices` then
says which coefficient multiplies which column in which index.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from .._warnings import Note
from ..core.arrays import Array, in_order
from ..core.index import Indices
from ..core.levels.dummies import Dummies
from ..families.base import Distribution
from .absorption import Absorber
from .checks.collinearity import has_distant_origin, independent_columns
from .inputs.columns import listed
from .panel import Panel
from .sample import Sample


def without_further(sample: Sample) -> Sample:
    """Return the sample with the regressors of the formula alone."""
    k = len(sample.x) - sample.n_further
    return replace(sample, x=sample.x[:k], names=sample.names[:k], n_further=0)


def with_further(panel: Panel, whole: Sample, kept: Array, centred: bool) -> Panel:
    """Add the flagged further columns. `whole` has them all, on the panel's rows."""
    rows, first = panel.rows, len(whole.x) - whole.n_further
    columns = first + np.flatnonzero(kept)
    x = in_order(whole.x[columns], panel.order)
    centre = rows.ordinary(panel.blocks, x).mean(axis=1) * centred
    rows = replace(
        rows, x=np.vstack([rows.x, x - centre[:, None]]), centre=np.r_[rows.centre, centre]
    )
    separated = [
        (np.pad(slopes, (0, whole.n_further)), levels, value)
        for slopes, levels, value in panel.screening.separated
    ]
    return replace(
        panel,
        sample=whole,
        rows=rows,
        columns=np.r_[panel.columns, columns],
        aliases=np.pad(panel.aliases, [(0, int((~kept).sum())), (0, len(columns))]),
        screening=replace(panel.screening, separated=separated),
    )


def _check_scale(panel: Panel, whole: Sample, family: Distribution) -> None:
    """Refuse a scale whose coefficients cannot all be estimated."""
    names = np.array(whole.names[len(whole.x) - whole.n_further :], dtype=object)
    x = in_order(whole.x[len(whole.x) - whole.n_further :], panel.order)
    blocks = panel.blocks if family.n_moving > 1 else panel.blocks.as_one()
    absorber = Absorber(Dummies.none(x.shape[1]), x[:0], blocks, panel.informative)
    variation = absorber.variation(x - x.mean(axis=1, keepdims=True))
    if (lost := ~independent_columns(variation)).any():
        cause = "the scale's unit effects absorb it" if family.n_moving > 1 else "it is constant"
        raise ValueError(
            f"{listed(names[lost])} cannot be estimated: {cause} in the rows that carry "
            "information, or it repeats the scale's other regressors. Remove it from scale=."
        )
    distant = [has_distant_origin(line) and line.all() for line in x]
    if family.n_moving == 1 and not family.linear and any(distant):
        raise ValueError(
            f"{listed(names[distant])} lies far from 0, where the {family.name}'s standard "
            "deviation is set to 1, so all coefficients would be on a wild scale. Centre it in "
            "scale=, as in I(year - 2000)."
        )


def within_coefficients(panel: Panel) -> Array:
    """Regress the outcome's codes on the formula's own regressors and all the effects."""
    assert panel.absorber is not None and panel.variation is not None
    x = panel.basis @ panel.rows.ordinary(panel.blocks, panel.rows.x[: len(panel.basis)])
    return (
        panel.absorber.regress(panel.absorber.within(panel.rows.y), x, panel.variation)[0]
        @ panel.basis
    )


def _first_written(panel: Panel) -> int:
    """Return the kept column of the formula's first term. The engines put factors first."""
    if not len(panel.columns):
        raise ValueError(
            "A binary outcome with a unit effect in its scale needs a regressor, whose coefficient "
            "sets the unit of the index. Add one, or remove the bar from scale=."
        )
    encoder, formula = panel.sample.encoder, panel.sample.request.regressors
    if not isinstance(formula, str):
        return 0
    text, ranks = "".join(encoder.display(formula).split()), np.zeros((2, len(panel.columns)))
    for term, columns in encoder.term_columns.items():
        factors = "".join(term.split()).split(":")
        found = [re.search(rf"(?<![\w.(]){re.escape(each)}(?![\w.(])", text) for each in factors]
        place = min(match.start() if match else len(text) for match in found)
        ranks[:, np.isin(panel.columns, columns)] = [[len(factors)], [place]]
    return int(np.lexsort(ranks)[0])


def with_scale(panel: Panel, whole: Sample, family: Distribution) -> Panel:
    """Give a `panel` of the formula's own columns a second index, with the scale's."""
    _check_scale(panel, whole, family)
    out = with_further(panel, whole, np.ones(whole.n_further, bool), family.n_moving > 1)
    size = len(out.columns)
    names = out.names
    notes = []
    in_scale = np.arange(size) >= len(panel.columns)
    places = np.eye(size)[:, None] * np.array([~in_scale, in_scale])
    fixed = np.zeros((2, size))
    if family.pins_a_coefficient:
        first = _first_written(panel)
        fixed[0, first] = 1.0 if within_coefficients(panel)[first] > 0 else -1.0
        text = (
            f"The scale's unit effects leave the index without a unit, so the coefficient of "
            f"{names[first]!r} is set to {fixed[0, first]:g}, and the others are relative to its "
            "size. Marginal effects do not depend on that."
        )
        places = np.delete(places, first, axis=0)
        names = names[:first] + names[first + 1 :]
        notes = [Note(text)]
    elif family.pins_its_unit:
        text = "The scale's unit effects absorb the second threshold, which is set to 1."
        notes = [Note(text)]
    indices = Indices(("mean", "scale"), family.n_moving, 1, tuple(names), places, fixed)
    out = replace(out, scale_moves_mean=family.has_bounds)
    return replace(out, rows=replace(out.rows, indices=indices), notes=out.notes + notes)
