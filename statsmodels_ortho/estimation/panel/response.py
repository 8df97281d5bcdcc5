"""The derivatives of the preliminary effects in theta, by the implicit function theorem.

A block's mode solves score(effects) = precision (effects - prior mean). With V its posterior
variance and H[:, m, row] the second derivative of the row's log-density in the effects and index m,

    d effects = V (sum over rows and indices of H d index + precision d prior mean).
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array
from ...core.basis import get_basis
from ..likelihoods.index import IndexLikelihood
from ..likelihoods.theta_columns import ThetaColumns
from .preliminary import Shrunken, Solved

_LIGHT = 3  # a chunk can be this much longer, since nothing is projected


class EffectResponse:
    """Derivatives in theta, through the index alone, at the effects that were last found.

    Attributes
    ----------
    local : list of ThetaColumns
        Those of each effect of every block, were the prior's mean to stay put.
    mean : ndarray of shape (coefficients, theta)
        Those of the mean's coefficients.
    mean_responses : list of ndarray of shape (coefficients, blocks)
        How each effect moves with those coefficients.
    prior_equations : ndarray of shape (equations, theta)
        Those of the prior's equations, summed over blocks.
    """

    def __init__(self, prelim: Solved, theta: Array, prior: Array) -> None:
        likelihood = prelim.likelihood
        assert isinstance(likelihood, IndexLikelihood)
        modes, basis = prelim.modes, get_basis(likelihood.dim, 3)
        on_gap, on_hessian = prelim.equation_slopes(prior)
        on_effects, direct = on_gap.copy(), np.zeros((len(prior), len(theta)))
        parts, n_moving = [], likelihood.rows.indices.n_moving
        for where, chunk in likelihood.chunks(prelim.blocks, 2, _LIGHT):
            effects = chunk.spread(modes.effects[:, where])
            series = likelihood.log_series(theta, chunk.single_rows(), effects, 3)
            # The first effects are the intercepts, so a derivative in one is that in its index.
            second, third = (basis.derivatives(series, count)[:n_moving] for count in (2, 3))
            moves = np.einsum("abn,mbn->amn", chunk.spread(modes.variance[..., where]), second)
            parts.append([likelihood.columns(chunk, move[None]) for move in moves])
            bends = np.einsum("oabn,mabn->omn", chunk.spread(on_hessian[..., where]), third)
            in_effects = bends[:, likelihood.targets] * likelihood.loadings(chunk)
            on_effects[..., where] += chunk.sum(in_effects)
            for total, weights in zip(direct, bends):
                total += likelihood.column_totals(chunk, weights)
        self.local = [ThetaColumns.join(each) for each in zip(*parts)]
        self.mean = np.zeros((0, len(theta)))
        self.mean_responses = [np.zeros((0, len(prelim.blocks)))] * likelihood.dim
        if isinstance(prelim, Shrunken):
            design = prelim.design
            self.mean_responses = [prelim.mean_response(k).T for k in range(likelihood.dim)]
            self.mean = prelim.mean_change(
                [each.combined(prelim.weighted_design) for each in self.local]
            )
            direct -= (on_gap @ design.T).reshape(len(prior), -1) @ self.mean
        self.prior_equations = direct + self.through(on_effects)

    def through(self, slopes: Array) -> Array:
        """Differentiate sums over blocks, from their slopes (sums, effects, blocks)."""
        out = np.zeros((len(slopes), self.mean.shape[1]))
        for slope, local, response in zip(slopes.swapaxes(0, 1), self.local, self.mean_responses):
            out += local.combined(slope) + slope @ response.T @ self.mean
        return out
