"""Rows at a bound of the outcome whose regressors lie far from all others.

If the other rows' coefficients push such a row towards its bound, its outcome is certain and it
carries no information. But near coefficients of 0 it outweighs the whole sample, and can give the
corrected equations a false root there. Far rows that are too few to do so are judged after the fit,
since one whose outcome is all but impossible still pulls the estimates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._warnings import Note, SpecificationWarning
from ...core.arrays import Array, Blocks
from ...families.base import Distribution
from ..censoring import bounded_outcome
from ..inputs.columns import listed, rows_text
from ..panel import Panel
from ..sample import FarRows, Sample, Unjudged
from .screening import sort_by_unit
from .separation import find_bounds

# In typical distances within a unit: what is far, and what would cost the other rows their digits.
_FAR, _ABSURD = 20.0, 1e4
# In a column with a value _TAIL standard deviations out, rows are drawn in to _NEAR typical
# distances, if they move their unit's mean by _OUTLYING standard deviations of the units' means.
_TAIL = 7.0
_NEAR = 5.0
_OUTLYING = 1.5
_LONG_TAIL = 0.01  # a column with this share of its rows twice so far out is left as it is
_GAP = 5.0  # between the farthest ordinary row and those that are isolated
# Far rows matter once they add this share to a column's sum of squares.
_DOMINANT = 0.2
# An index that is this many deviations of the noise from its unit's decides the outcome.
_CERTAIN = 8.0
_ERRORS = 4.0  # of the pilot, by which it may miss an index
_ROWS_FOR_SCALE, _UNITS_FOR_SCALE = 4000, 100  # the least that a typical distance is taken from
_MOST_PILOTS = 4
_PULL = 0.5  # in standard errors, from which a contrary row is named
# So many rows, so many ranges beyond those whose outcomes differ, would spoil a median.
_CROWD, _CROWD_RANGES = 0.1, 3.0


class Pilot(NamedTuple):
    """A fit on `panel` that judges far rows. `noise` is the size of the index's noise."""

    params: pd.Series
    cov: pd.DataFrame
    noise: float
    panel: Panel

    def pushes(self, far: FarRows, sample: Sample, family: Distribution) -> tuple[Array, Array]:
        """Return each row's push towards its outcome, in units of the noise, and its error."""
        indices, k = self.panel.rows.indices, self.panel.rows.n_coefficients
        steps, cov = far.steps[self.panel.columns], self.cov.to_numpy()[:k, :k]
        with np.errstate(over="ignore", invalid="ignore"):
            moves = indices.matrix(self.params.to_numpy()[:k]) @ steps
            moves = moves + indices.in_grouped(far.steps[-1])
            by_index = np.tensordot(indices.places, steps, 1) if indices.several else steps[:, None]
            variances = np.sum(by_index * np.tensordot(cov, by_index, 1), axis=0)
        own = family.with_limits(sample.limits).on_rows(far.rows)
        pushes = own.pushes(sample.y[far.rows], far.sides, moves)
        return pushes / self.noise, np.sqrt(np.abs(variances).max(axis=0)) / self.noise


def _median(values: Array) -> float:
    """For a few thousand values, a sort is several times faster than np.median."""
    ranked = np.sort(values)
    return float(ranked[(len(values) - 1) // 2] / 2 + ranked[len(values) // 2] / 2)


def _typical(distances: Array) -> float:
    nonzero = np.abs(distances[distances != 0])
    return _median(nonzero) if len(nonzero) else np.inf


def _drawn_in(values: Array, blocks: Blocks, reach: float) -> Array:
    """Clip the blocks' values at a distance from their medians.

    Of two middle values the more ordinary one serves, since a unit of two rows has no other.
    """
    ranked, starts = values[np.lexsort([values, blocks.owners])], blocks.starts[:-1]
    low, high = ranked[starts + (blocks.sizes - 1) // 2], ranked[starts + blocks.sizes // 2]
    medians = np.clip(np.median(values), low, high)
    return np.clip(values, blocks.spread(medians - reach), blocks.spread(medians + reach))


def near_their_units(x: Array, blocks: Blocks) -> Array:
    """Draw in the rows of `x`, (regressors, rows), that alone make their unit's mean an outlier.

    The prior mean of that unit's effect follows its mean x. It would lie where the unit's other
    rows are all but impossible, and their corrections could then outweigh the whole sample.
    """
    out = x
    for place, values in enumerate(x):
        centre = values.mean()
        variance = values @ values / len(values) - centre**2
        if not max(values.max() - centre, centre - values.min()) ** 2 > _TAIL**2 * variance:
            continue
        steps = _from_anchors(values - np.median(values), blocks)
        reach = _NEAR * _typical(steps)
        if not 0 < np.mean(np.abs(steps) > 2 * reach) < _LONG_TAIL:
            continue
        near = _drawn_in(values, blocks, reach)
        means = blocks.mean(near)
        if (moved := np.abs(blocks.mean(values) - means) > _OUTLYING * means.std()).any():
            out = out.copy() if out is x else out
            out[place] = np.where(blocks.spread(moved), near, values)
    return out


def _from_anchors(values: Array, blocks: Blocks) -> Array:
    """Return each value less the one of its block that is nearest to 0."""
    starts, sizes = blocks.starts[:-1], np.abs(values)
    nearest = sizes == blocks.spread(np.minimum.reduceat(sizes, starts))
    return values - blocks.spread(np.maximum.reduceat(np.where(nearest, values, -np.inf), starts))


def _crowd(values: Array, sides: Array) -> Array:
    """Flag any large share of rows that lies far out, and has one bound for its outcome."""
    mixed = [values[sides != sides[end]] for end in (values.argmin(), values.argmax())]
    out = np.zeros(len(values), dtype=bool)
    if not all(map(len, mixed)):
        return out
    low, high = mixed[0].min(), mixed[1].max()
    if high > low and np.mean((values >= low) & (values <= high)) > _CROWD:
        with np.errstate(over="ignore"):
            out = np.maximum(low - values, values - high) > _CROWD_RANGES * (high - low)
    return out & (sides != 0) & (out.mean() > _CROWD)


def _fills_its_range(values: Array, blocks: Blocks, half_range: float) -> bool:
    """Say whether most steps within units are a fair part of the range, which spares a median."""
    steps = np.delete(np.abs(np.diff(values / 2)), blocks.starts[1:-1] - 1)
    is_fair = (steps > half_range / 12) & (steps < half_range / 3)
    return bool(2 * np.count_nonzero(is_fair) > len(steps))


def _distances(
    line: Array, order: Array, blocks: Blocks, some: Blocks, sides: Array, unchanging: Array,
    most: float,
) -> Array | None:  # fmt: skip
    """Return the distances from ordinary values, in typical steps; None if none can be far.

    The effect of a unit whose outcome never changes is not tied down, so its steps are those from
    the whole sample's median. A typical step is at `most` so long.
    """
    seen, half_range = line[order[some.row_numbers]], line.max() / 2 - line.min() / 2
    if half_range < _FAR / 2 * most and _fills_its_range(seen, some, half_range):
        return None
    usual = ~_crowd(seen, sides[some.row_numbers])
    centre = _median(seen[usual])
    between = min(_typical((seen - centre)[usual]), most)
    within = min(_typical(_from_anchors(seen - centre, some)[usual]), most)
    if half_range < _FAR / 2 * min(between, within):
        return None
    values = line[order] - centre
    steps = np.where(unchanging, values, _from_anchors(values, blocks))
    with np.errstate(over="ignore"):
        sizes = np.abs(steps) / np.where(unchanging, between, within)
    return np.minimum(sizes, 1e100)


def _gap_above(sizes: Array) -> float:
    """Return the size above which the first wide gap opens."""
    ladder = np.r_[_FAR, np.sort(sizes[sizes > _FAR]), np.inf]
    return float(ladder[np.argmax(ladder[1:] > _GAP * ladder[:-1])])


def _steps(values: Array, far: Array, blocks: Blocks, unchanging: Array) -> Array:
    """Return the `far` rows' values less the mean of their units' other rows.

    Without such rows, or if the unit's outcome never changes, it is less the sample's median.
    """
    counts = blocks.sum(1.0 * ~far)
    means = blocks.spread(blocks.sum(np.where(far, 0.0, values)) / np.maximum(counts, 1))[far]
    alone = (unchanging | blocks.spread(counts == 0))[far]
    return values[far] - np.where(alone, np.median(values[~far]), means)


def far_rows(sample: Sample, family: Distribution) -> tuple[FarRows | None, Unjudged | None]:
    """Return any far rows of the columns that they dominate, and any of the other columns."""
    if not family.has_bounds:
        return None, None
    order, blocks = sort_by_unit(sample)
    y = bounded_outcome(sample, family)[order]
    sides = 1.0 * (y == family.ceiling) - (y == family.floor)
    unchanging = ~find_bounds(y, blocks, family.floor, family.ceiling).informative
    if family.unordered:  # every category is a bound of its own
        sides, unchanging = np.ones(len(y)), ~blocks.spread(blocks.first_values(y)[1])
    if not family.has_density:  # a share between its ends can be contrary, though never certain
        sides[sides == 0] = 1.0
    stride = min(len(y) // _ROWS_FOR_SCALE, len(blocks) // _UNITS_FOR_SCALE)
    some = blocks.take(np.arange(0, len(blocks), max(stride, 1)))
    shift = sample.offset
    if sample.limits is not None and family.linear:  # a far limit acts as a far offset does
        shift = (0.0 if shift is None else shift) - sample.y
    is_outcomes = family.linear and shift is not None
    index_unit = _typical(sample.y - np.median(sample.y)) if is_outcomes else 1.0
    lines = [*sample.x, *([] if shift is None else [shift])]
    dominant: dict[int, Array] = {}
    lesser: dict[int, Array] = {}
    for place, line in enumerate(lines):
        # An offset is in the index's units, even if few rows have one.
        most = np.inf if place < len(sample.x) else index_unit
        if (sizes := _distances(line, order, blocks, some, sides, unchanging, most)) is not None:
            far = (sizes > _FAR) & (sides != 0)
            if np.sum(sizes[far] ** 2) > _DOMINANT * np.sum(np.minimum(sizes[~far], _FAR) ** 2):
                dominant[place] = sizes
            elif (far & ~unchanging).any():
                lesser[place] = sizes

    def gathered(found: dict[int, Array]) -> FarRows:
        by_column = np.array([(sizes > _FAR) & (sides != 0) for sizes in found.values()])
        flags = np.logical_or.reduce(by_column)
        far_in = np.zeros((len(sample.x) + 1, flags.sum()), dtype=bool)
        far_in[list(found)] = by_column[:, flags]
        # All columns push a row, and those of a polynomial push against each other.
        steps = np.zeros(far_in.shape)
        steps[: len(lines)] = [_steps(line[order], flags, blocks, unchanging) for line in lines]
        absurd = np.any([sizes[flags] > _ABSURD for sizes in found.values()], axis=0)
        isolated = np.any([sizes[flags] > _gap_above(sizes) for sizes in found.values()], axis=0)
        kinds = absurd, isolated, unchanging[flags]
        return FarRows(order[flags], sides[flags], steps, far_in, *kinds)

    unjudged = None
    if lesser:
        rest = gathered(lesser)
        unjudged = Unjudged(sample.take(rest.rows), rest._replace(rows=np.arange(len(rest.rows))))
    return gathered(dominant) if dominant else None, unjudged


def _described(sample: Sample, far: FarRows, flags: Array) -> str:
    names = [*sample.names, "the offset or limit"]
    columns = listed([names[k] for k in np.flatnonzero(far.far_in[:, flags].any(axis=1))])
    return (
        f"{columns} lies far beyond all other values in {rows_text(sample.labels[far.rows[flags]])}"
    )


def _outlier_note(sample: Sample, far: FarRows, flags: Array) -> Note:
    text = (
        f"The estimates rest on outliers: {_described(sample, far, flags)}, where the "
        "outcome is all but impossible according to the other rows. If that is a code for a "
        "missing value, replace it with NaN. Else consider logs, or leave those rows out."
    )
    return Note(text, SpecificationWarning)


def pulling_notes(unjudged: Unjudged, fit: Pilot, family: Distribution) -> list[Note]:
    """Name the contrary rows of a fit that has them, if they pull it.

    A row's score is about its push. That times the error of the push is its pull in errors.
    """
    sample, far = unjudged
    pushes, errors = fit.pushes(far, sample, family)
    used = np.isin(sample.positions, fit.panel.sample.positions) & ~far.unchanging
    flags = used & (pushes < -_CERTAIN)
    return [_outlier_note(sample, far, flags)] if -pushes[flags] @ errors[flags] > _PULL else []


def settled(
    sample: Sample, family: Distribution, far: FarRows, fit: Callable[[Sample], Pilot | None]
) -> Sample:
    """Mark the far rows that are certain, by a `fit` without them, if there is one.

    They stay in the sample, since averages run over them, unless they are absurdly far. Far rows
    that prove informative join the fit, which then judges the others again.
    """
    left_out, notes = np.ones(len(far.rows), dtype=bool), []
    for _ in range(_MOST_PILOTS):
        pilot = fit(sample.take(np.delete(np.arange(len(sample.y)), far.rows[left_out])))
        if pilot is None:
            return sample
        pushes, errors = pilot.pushes(far, sample, family)
        # A polynomial that is carried far along a tail can point anywhere.
        beyond_doubt = far.isolated | (pushes + _ERRORS * errors < -_CERTAIN)
        certain = left_out & (pushes > _CERTAIN)
        contrary = left_out & (pushes < -_CERTAIN) & beyond_doubt
        if (left_out == certain | contrary).all() or not (left_out := certain | contrary).any():
            break
    dropped = certain & far.absurd | contrary & far.unchanging
    if dropped.any():
        text = (
            f"Dropped {dropped.sum()} row(s) that say nothing about the coefficients: "
            f"{_described(sample, far, dropped)}."
        )
        notes.append(Note(text))
    if (doubtful := contrary & ~dropped).any():
        notes.append(_outlier_note(sample, far, doubtful))
    sides = np.zeros(len(sample.y))
    sides[far.rows] = far.sides * (certain & ~dropped)
    out = replace(sample, notes=sample.notes + notes)
    if pilot is not None and sides.any():
        out = replace(out, certain=sides, pilot=pilot.params)
    return out.take(np.delete(np.arange(len(sides)), far.rows[dropped])) if dropped.any() else out
