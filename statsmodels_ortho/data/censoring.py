"""Outcomes on the points that carry mass: a family's own, or a tobit's limits by row."""

from __future__ import annotations

import numpy as np

from .._warnings import Note, SpecificationWarning
from ..core.arrays import Array
from ..families.base import Distribution
from .inputs.columns import rows_text
from .sample import Sample

_SINGLE_PRECISION = 1e-6
# A limit that is this many ranges of the outcome away from it stands for none.
_NO_LIMIT = 1e3


def on_atoms(y: Array, atoms: tuple[float, ...], spread: float) -> Array:
    """Put outcomes back on the censoring limits or support points that single precision missed."""
    for atom in atoms:
        near = (np.abs(y - atom) <= _SINGLE_PRECISION * abs(atom)) & (y != atom)
        if near.any():
            values, counts = np.unique(y[near], return_counts=True)
            rounded = (values == np.float32(atom)) | (counts > 1)
            y = np.where(
                np.isin(y, values[rounded & (abs(values - atom) < 1e-3 * spread)]), atom, y
            )
    return y


def on_limits(sample: Sample, y: Array, family: Distribution) -> Array:
    """The same for limits by row, which must leave room between them."""
    if sample.limits is None:
        return y
    low, high = family.with_limits(sample.limits).extremes
    if (wrong := ~(low < high)).any():
        raise ValueError(
            f"The tobit's left limit must lie below its right one, but does not in "
            f"{rows_text(sample.labels[wrong])}. If there is no left limit, pass left=None."
        )
    for limit in sample.limits:
        near = np.abs(y - limit) < np.minimum(_SINGLE_PRECISION * np.abs(y), 1e-3 * y.std())
        y = np.where(near, limit, y)
    return y


def without_idle_limits(sample: Sample, family: Distribution) -> Distribution:
    """Take a huge limit for none, since grids that reached it would miss the outcomes."""
    if not (family.linear and family.has_bounds and sample.request.rules.far_rows_judged):
        return family
    low, high = sample.y.min(), sample.y.max()
    reach = _NO_LIMIT * (high - low) or np.inf
    return family.within_reach(low - reach, high + reach)


def limit_notes(sample: Sample, y: Array, family: Distribution) -> list[Note]:
    """Warn of censoring limits that seem to miss the censored outcomes."""
    texts = []
    limits = [(family.floor, y.min()), (family.ceiling, y.max())] if family.linear else []
    for limit, extreme in limits:
        count = int((y == extreme).sum())
        near = limit is not None and 0 < abs(limit - extreme) < 0.05 * y.std()
        if near and count > 0.02 * len(y) + 4:
            texts.append(
                f"No outcome is at the censoring limit {limit!r}, but {count} are at {extreme}. If "
                "those are censored, give that value as the limit."
            )
    for side, own in zip(("left", "right"), () if sample.limits is None else sample.limits):
        if (np.abs(own - y) < _NO_LIMIT * np.ptp(y)).any() and not (y == own).any():
            texts.append(
                f"No outcome is at its row's {side} limit, so none counts as censored there. Check "
                "that the limit is on the outcome's scale, as in logs if the outcome is."
            )
    return [Note(text, SpecificationWarning) for text in texts]


def bounded_outcome(sample: Sample, family: Distribution) -> Array:
    """Return the outcomes such that those at any limit equal the family's floor or ceiling."""
    return family.with_limits(sample.limits).bounded(sample.y)
