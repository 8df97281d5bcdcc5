"""How an average moves with each row's index, at the cost of one solve for each output.

With G its gains, it has the part G' lambda, where Sigma_ww lambda = w. So it moves by
psi' (dw - dSigma_ww lambda), where Sigma_ww psi = G. The logs of w and of Sigma_ww add over rows.
"""

from __future__ import annotations

from itertools import combinations, product

import numpy as np

from ...core.arrays import CHUNK, Array, Blocks, spans
from ...core.differences import FORWARD_STEP
from ..likelihoods.index import IndexLikelihood
from ..likelihoods.row_slopes import own_slopes, term_slopes
from ..panel.roles.averages import RowForm
from .batch import Unprojected
from .modes import CHUNK_ROWS, Outcomes
from .projection import CrossedProjection


def _shifted(values: Array) -> Array:
    """Return (shifts, degrees, ...), with each degree's value taken that many degrees higher."""
    padded = np.concatenate([values, np.zeros(values.shape)])
    return np.array([padded[shift : shift + len(values)] for shift in range(len(values))])


def _on_log_kernel(left: Array, sigma: Array, right: Array) -> Array:
    """Differentiate ``left' sigma right`` in the log of sigma's series, given both `_shifted`."""
    out = left[0][:, None] * right[0]
    for shift in range(1, len(left)):
        out += left[shift][:, None] * np.einsum("sn,sbn->bn", sigma[shift - 1, :-1], right[1:])
    return out


def _multiplier_slopes(
    projection: CrossedProjection, outcomes: Outcomes, index: Array, gains: Array, scale: float
) -> Array:
    """Return the slopes, (outputs, rows), for a static model's `gains` (outputs, order, levels)."""
    graph, order = projection.graph, projection.order
    w, diagonal = projection.moments
    own, adjoints = _shifted(projection.multipliers), [*map(_shifted, map(projection.solve, gains))]
    ratio, pairs = np.vstack([np.ones(graph.size), w[:-1]]), [*combinations(graph.codes, 2)]
    on_levels = [
        (np.einsum("sbn,sn->bn", each, ratio), _on_log_kernel(each, diagonal, own))
        for each in adjoints
    ]
    out = np.zeros((len(gains), len(index)))
    for part in spans(len(index), CHUNK_ROWS):
        slopes = term_slopes(
            outcomes.family_of(part), outcomes.y[part], index[part], outcomes.shape, order, scale
        )
        for line, each, (on_ratio, on_kernel) in zip(out[:, part], adjoints, on_levels):
            on_kernel = graph.at_rows(on_kernel, part)
            for (place, pair), side in product(enumerate(pairs), (0, 1)):
                left, right = each.take(pair[side][part], -1), own.take(pair[1 - side][part], -1)
                on_kernel += _on_log_kernel(left, projection.sigma.on_rows(place, part), right)
            line += np.einsum("bn,bn->n", graph.at_rows(on_ratio, part), slopes.log_ratio)
            line -= np.einsum("abn,abn->n", on_kernel, slopes.log_kernel)
    return out


def average_slopes(
    likelihood: IndexLikelihood, units: Blocks, theta: Array, effects: Array, outcomes: Outcomes,
    projection: CrossedProjection, form: RowForm,
) -> tuple[Array, Array]:  # fmt: skip
    """Differentiate a weighted sum of u*_q in the rows' index, and in its changes' coefficients."""
    graph, scale = projection.graph, likelihood.effect_scale[0]
    effects = graph.at_rows(effects)
    own = []
    gains = []
    in_changes = np.zeros(())
    for where, chunk in units.single_rows().chunks(CHUNK):
        batch = Unprojected(likelihood, theta, where, chunk, effects[None], projection.order)
        batch.multipliers = graph.at_rows(projection.multipliers, where)
        weights = likelihood.rows.block_weights(chunk)
        moment = batch.by_row(form.outputs)
        slopes = own_slopes(batch, form.outputs, FORWARD_STEP * scale, moment)
        own.append(batch.corrected_rows(slopes) * weights)
        gains.append(moment.gain * weights)
        partials = batch.corrected_rows(batch.by_row(form.partials)) * weights
        in_changes = in_changes + form.on_changes(partials, chunk.row_numbers)
    by_output = np.concatenate(gains, axis=-1).swapaxes(0, 1)
    totals = np.array([[*map(graph.by_level, each)] for each in by_output])
    through = _multiplier_slopes(projection, outcomes, outcomes.base + effects, totals, scale)
    return np.hstack(own) + through, in_changes
