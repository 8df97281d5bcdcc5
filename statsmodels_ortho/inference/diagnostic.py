"""The diagnostic S_q: do the moments of orders q and q + 1 differ by more than noise?

It is defined in the paper's appendix on the order of orthogonality.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from .bootstrap import Quantity
from .clusters import Clusters
from .run import EstimationRun
from .sandwich import Part, mapped
from .spread import covariance_of
from .targets import Expansion, Target

# A gap with less than this share of the moment's own variance is rounding error.
_NEGLIGIBLE = 1e-13


class Gap(NamedTuple):
    statistic: float
    df: int


def gap_quantities(run: EstimationRun, target: Target, order: int) -> list[Quantity]:
    """Return the two moments to compare, both at the root of order q + 1."""
    moments = run.equations if target is run.parameters else target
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
    if not len(gap) or not np.isfinite(gap).all():
        return Gap(np.nan if len(gap) else 0.0, len(gap))
    low, high = (run.expansion(quantity) for quantity in quantities)
    rows = _directions(gap, low, high)
    if not len(rows):
        return Gap(0.0, 0)
    direct = mapped(
        [Part(a.values - b.values, a.keys) for a, b in zip(low.direct, high.direct)], rows
    )
    gradient = rows @ (low.gradient - high.gradient)
    if run.draws is not None:
        run.draws.compute(quantities)
        draws = run.draws.of(quantities[0]) - run.draws.of(quantities[1])
        variance = covariance_of(draws @ rows.T, run.draws.settings.robust)
    else:
        variance = run.analytic_covariance(Expansion(direct, gradient), order + 1)
        if run.model_based and isinstance(run.dependence, Clusters):
            known = quantities[0].target.last_correction_variance(
                run.system, run.point(order + 1), order + 1
            )
            if known is not None:
                variance = rows @ known @ rows.T + run.linearization(order + 1).model_covariance(
                    gradient
                )
    if not np.isfinite(variance).all():
        return Gap(np.nan, len(rows))
    values, vectors = np.linalg.eigh(variance)
    kept = values > 1e-10 * max(values[-1], 1e-10)
    white = vectors.T @ rows @ gap
    # A gap without any variance is certain, so it is as significant as can be.
    certain = np.abs(white[~kept]).max(initial=0.0) > 1e-3 and not kept.any()
    return Gap(
        np.inf if certain else float(np.sum(white[kept] ** 2 / values[kept])),
        int(kept.sum()) or len(rows),
    )
