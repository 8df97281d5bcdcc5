"""The diagnostic S_q: do the moments of orders q and q + 1 differ by more than noise?

It is defined in the paper's appendix on the order of orthogonality.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from .covariance.draws import Quantity
from .covariance.influence import Part, mapped
from .run import Difference, EstimationRun
from .targets import Expansion, Target

# A gap with less than this share of the moment's own variance is rounding error.
_NEGLIGIBLE = 1e-13


class Gap(NamedTuple):
    """The chi-squared statistic for the difference between two orders."""

    statistic: float
    df: int
    reason: str | None = None  # why there is no statistic, if both orders have a root


def gap_quantities(run: EstimationRun, target: Target, order: int) -> list[Quantity]:
    """Return the two moments to compare, both at the root of order q + 1."""
    moments = target if target.has_moments else run.equations
    return [Quantity(moments, order, order + 1), Quantity(moments, order + 1, order + 1)]


def _directions(gap: Array, low: Expansion, high: Expansion) -> Array:
    """Return rows that whiten the gap, leaving out combinations in which the orders agree."""
    differences = [a.values - b.values for a, b in zip(low.direct, high.direct)]
    # The gap itself is counted too, since it can be the same in every block.
    square = sum(d.T @ d for d in differences) + np.outer(gap, gap) / len(differences[0])
    reference = sum((part.values**2).sum(axis=0) for part in (*low.direct, *high.direct))
    scale = np.sqrt(
        reference + np.diagonal(square) + 1e-16 * (high.gradient**2).sum(axis=1) + 1e-300
    )
    values, vectors = np.linalg.eigh(square / scale / scale[:, None])
    kept = values > max(_NEGLIGIBLE, 1e-9 * values[-1])
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scale


def q_gap(run: EstimationRun, target: Target, order: int) -> Gap:
    """Return S_q and its degrees of freedom, which are 0 if the two orders coincide."""
    quantities = gap_quantities(run, target, order)
    gap = run.value(quantities[0]) - run.value(quantities[1])
    known = np.isfinite(gap)
    if not known.any():
        return Gap(np.nan if len(gap) else 0.0, len(gap))
    gap, (low, high) = gap[known], (run.expansion(each).take(known) for each in quantities)
    rows = _directions(gap, low, high)
    if not len(rows) and run.keeps_bias:
        return Gap(np.nan, 0, "the two orders agree, but both keep the bias of crossed terms.")
    if not len(rows):
        return Gap(0.0, 0)
    direct = mapped(
        [Part(a.values - b.values, a.keys) for a, b in zip(low.direct, high.direct)], rows
    )
    gradient = rows @ (low.gradient - high.gradient)
    difference = Difference(quantities, known, rows, Expansion(direct, gradient))
    variance = run.cov.of_difference(run, difference)
    for limit in run.cov.capacities:
        if len(rows) >= limit.size:
            reason = f"{limit.size} {limit.what} cannot bear a test of {len(rows)} differences."
            return Gap(np.nan, len(rows), f"{reason} Read the moves instead.")
    return _statistic(rows @ gap, variance)


def _statistic(gap: Array, variance: Array) -> Gap:
    if not np.isfinite(variance).all():
        return Gap(np.nan, len(gap), "its variance is not defined. Read the moves instead.")
    values, vectors = np.linalg.eigh(variance)
    least = 1e-10 * max(np.abs(values).max(), 1e-10)
    if values[0] < -least:
        reason = (
            "these clusters give it a negative variance. Read the moves, or cluster in one way "
            "with get_robustcov_results."
        )
        return Gap(np.nan, len(gap), reason)
    kept, white = values > least, vectors.T @ gap
    # A gap without any variance is certain, so it is as significant as can be.
    certain = np.abs(white[~kept]).max(initial=0.0) > 1e-3 and not kept.any()
    return Gap(
        np.inf if certain else float(np.sum(white[kept] ** 2 / values[kept])),
        int(kept.sum()) or len(gap),
    )
