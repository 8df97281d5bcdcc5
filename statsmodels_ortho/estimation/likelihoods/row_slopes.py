"""How a block's u*_q moves with the index of each of its rows, the effects held fixed.

Row j's weights are s_j - g_j . lambda (Theorem 1). Only lambda depends on other rows, so the
derivative is a diagonal matrix plus one whose rank is the size of the basis.
`binary_kernels.row_slopes` is the compiled twin, for large binary panels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Blocks
from ...core.differences import FORWARD_STEP
from ...core.projection import correction
from ...data.rows import Rows
from ...families.base import Distribution, RowTerms
from .base import Moment, RowFunction
from .index_batch import IndexBatch

# Central differences of single rows, since a nearly singular Sigma_ww magnifies their error.
_CENTRAL_STEP = 1e-5


class RowSlopes(NamedTuple):
    """Row j's weights move by ``diagonal[j] dv[j] + left[:, j] . sum_k right[:, k] dv[k]``."""

    where: slice
    blocks: Blocks
    diagonal: Array | None  # (weights, rows)
    left: Array  # (rank, weights, rows)
    right: Array  # (rank, rows)

    def weighted(self, rows: Rows) -> RowSlopes:
        """Return the slopes of u*_q times its unit's weight."""
        diagonal = None if self.diagonal is None else rows.weighted(self.blocks, self.diagonal)
        return self._replace(diagonal=diagonal, left=rows.weighted(self.blocks, self.left))

    def along(self, change: Array) -> Array:
        """Return the change in the weights when the index moves by `change`."""
        shared = self.blocks.spread(self.blocks.sum(self.right * change))
        out = np.einsum("man,mn->an", self.left, shared)
        return out if self.diagonal is None else out + self.diagonal * change


def _multiplier_slopes(batch: IndexBatch, slopes: RowTerms) -> Array:
    """Return d lambda / d index = inverse(Sigma_ww) (dw - dSigma_ww lambda), for each row.

    The logs of w and of Sigma_ww add over rows, so the derivative of each is the block's whole
    series times that of the row's log.
    """
    basis, blocks, n_lower = batch.basis, batch.blocks, batch.basis.n_lower
    shifted = np.zeros((n_lower, len(basis) - 1, len(blocks)))
    for c, a, b in basis.products:
        if a:
            shifted[1:, b - 1] += batch.sigma[: n_lower - 1, a - 1] * batch.multipliers[c - 1]
        else:
            shifted[0, b - 1] = batch.multipliers[c - 1]
    by_degree = blocks.spread(shifted)
    if batch.powers is not None:
        first = np.searchsorted(basis.degree[1:], np.arange(1, basis.order + 1))
        by_degree = np.add.reduceat(by_degree * batch.powers[1:], first, axis=1)
    ratio = blocks.spread(np.vstack([np.ones(len(blocks)), batch.w[: n_lower - 1]]))
    inner = ratio[:, None] * slopes.log_ratio - np.einsum(
        "mkn,akn->amn", slopes.log_kernel, by_degree
    )
    out = np.zeros((len(basis) - 1, len(batch.y)))
    for c, a, b in basis.products:
        term = inner[a, basis.degree[b] - 1]
        out[c - 1] += term if batch.powers is None else term * batch.powers[b]
    return batch.projection.take(blocks.owners).solve(out)


def term_slopes(
    family: Distribution, y: Array, index: Array, shape: Array, order: int, index_scale: float
) -> RowTerms:
    """Return the derivatives of the rows' terms in their index."""
    step = _CENTRAL_STEP * index_scale
    above, below = (family.row_terms(y, index + each, shape, order) for each in (step, -step))
    return RowTerms(*((high - low) * (0.5 / step) for high, low in zip(above, below)))


def _term_slopes(batch: IndexBatch, index_scale: float) -> RowTerms:
    order = batch.basis.order
    return term_slopes(batch.family, batch.y, batch.index, batch.shape, order, index_scale)


def own_slopes(batch: IndexBatch, function: RowFunction, step: float) -> tuple[Moment, Moment]:
    """Return a function of a static model's rows, by row, and its slope in their index."""
    moment, moved = batch.by_row(function), batch.shifted(step).by_row(function)
    return moment, Moment(*((new - old) / step for new, old in zip(moved, moment)))


def static_moment_slopes(batch: IndexBatch, function: RowFunction, index_scale: float) -> Array:
    """Return how the blocks' u*_q of a function of rows moves with each row's index."""
    moment, own = own_slopes(batch, function, FORWARD_STEP * index_scale)
    blocks, out = batch.blocks, batch.corrected_rows(own)
    if batch.terms is not None:
        slopes = _multiplier_slopes(batch, _term_slopes(batch, index_scale))
        out += correction(blocks.spread(blocks.sum(moment.gain)), slopes)
    return out


def static_slopes(batch: IndexBatch, index_scale: float) -> RowSlopes:
    """Differentiate a batch without a lagged outcome. All rows take one step together."""
    step, family = _CENTRAL_STEP * index_scale, batch.family
    if batch.terms is None:
        indices = batch.index + step, batch.index - step
        up, down = (family.scores(batch.y, index, batch.shape) for index in indices)
        none = np.zeros((0, *up.shape))
        return RowSlopes(batch.where, batch.blocks, (up - down) / (2 * step), none, none[:, 0])
    slopes = _term_slopes(batch, index_scale)
    multipliers = batch.blocks.spread(batch.multipliers)
    diagonal = slopes.scores - np.einsum("man,mn->an", batch.lift(slopes.cross), multipliers)
    left, right = batch.lift(batch.terms.cross), -_multiplier_slopes(batch, slopes)
    return RowSlopes(batch.where, batch.blocks, diagonal, left, right)


def lagged_slopes(batch: IndexBatch, step: float) -> RowSlopes:
    """Differentiate by moving the first row of every block, then the second, and so on."""
    blocks, weights = batch.blocks, batch.row_scores()
    left = np.zeros((blocks.sizes.max(), *weights.shape))
    for position, (chosen, nudged) in enumerate(batch.nudged(step)):
        rows = blocks.renumbered().take(chosen).rows
        left[position][:, rows] = (nudged.row_scores() - weights[:, rows]) / step
    right = (blocks.position == np.arange(len(left))[:, None]).astype(float)
    return RowSlopes(batch.where, blocks, None, left, right)
