"""The error of a predicted index, most of which is that of its effects.

The likelihood is taken as quadratic at the fit, which makes the model a linear mixed model.

References
----------
Henderson, C. R. (1975). Best Linear Unbiased Estimation and Prediction under a Selection Model.
Biometrics 31(2).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..core.arrays import Array, spans
from ..data.panel import Panel
from ..estimation.likelihoods.index import IndexLikelihood
from ..estimation.panel.system import PanelSystem

MAX_LEVELS = 4000
# Shares of a typical row's information: that of no prior, and the least that any row has.
_FLAT, _LEAST = 1e-9, 1e-7


class Located(NamedTuple):
    """Rows by their kept regressors, their slope variables, and their level of each group term."""

    x: Array
    slopes: Array
    places: list[Array]


class _Normal:
    """The normal equations of the effects, with the units' blocks solved out."""

    def __init__(
        self, units: sparse.csr_array, levels: sparse.csr_array, weights: Array,
        on_unit: Array, on_levels: Array,
    ) -> None:  # fmt: skip
        dim, weighting = len(on_unit), sparse.diags_array(weights)
        count = units.shape[1] // dim
        stacked = sparse.kron(np.ones((count, 1)), np.eye(dim), format="csr")
        blocks = (units.T @ weighting @ units @ stacked).toarray().reshape(count, dim, dim)
        inverses = np.linalg.inv(blocks + on_unit), np.arange(count), np.arange(count + 1)
        self.unit_variance = sparse.bsr_array(inverses, shape=(count * dim,) * 2).tocsr()
        self.follow = self.unit_variance @ (units.T @ weighting @ levels)
        left = (levels.T @ weighting @ (levels - units @ self.follow)).toarray()
        values, vectors = linalg.eigh(left + np.diag(on_levels)) if len(left) else ([], left)
        self.level_root = vectors / np.sqrt(np.maximum(values, on_levels.min(initial=1.0)))


class IndexErrors:
    """The noise in a fit's effects, from which `get_prediction` makes its intervals."""

    def __init__(self, panel: Panel, system: PanelSystem, point: Array) -> None:
        likelihood, sample = system.likelihood, panel.sample
        assert isinstance(likelihood, IndexLikelihood)
        self._panel, self._linked = panel, sample.linked
        self._sizes = [len(factor.levels) for factor in sample.factors]
        index, shape = (
            system.handling.fitted_index(point),
            likelihood.split(system.params(point))[1],
        )
        weights = np.empty(len(index))
        weights[panel.order] = likelihood.family_of(slice(None)).index_information(index, shape)
        scale = float(np.median(weights[weights > 1e-4 * weights.mean()]))
        weights = np.maximum(weights, _LEAST * scale)

        x = sample.x[panel.columns]
        units, levels = self._designs(Located(x, sample.slopes, [f.codes for f in sample.factors]))
        priors, flat = system.handling.prior_precisions(point), _FLAT * scale
        crossed = range(not self._linked, len(self._sizes))
        sizes = [self._sizes[place] for place in crossed]
        on_levels = np.repeat([priors[k].item() if k in priors else 0.0 for k in crossed], sizes)
        no_prior = flat * np.eye(system.dim)
        self._normal = _Normal(
            units, levels, weights, no_prior + priors.get(0, 0.0), on_levels + flat
        )
        # The priors' means follow the coefficients, so that the effects do as if they had none.
        free = _Normal(units, levels, weights, no_prior, np.full(len(on_levels), flat))
        self._centre = panel.rows.centre + panel.rows.x @ weights[panel.order] / weights.sum()
        weighted = ((x - self._centre[:, None]) * weights).T
        on_units = free.unit_variance @ (units.T @ weighted)
        totals = levels.T @ (weighted - weights[:, None] * (units @ on_units))
        self._on_levels = free.level_root @ (free.level_root.T @ totals)
        self._on_units = on_units - free.follow @ self._on_levels

    def _designs(self, rows: Located) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return the rows' loadings on the units' effects, and on all other levels."""
        n, panel = rows.x.shape[1], self._panel

        def matrix(values: Array, columns: Array, width: int) -> sparse.csr_array:
            cells = np.tile(np.arange(n), len(columns)), columns.ravel().astype(int)
            return sparse.csr_array((values.ravel(), cells), shape=(n, width))

        slopes = panel.slope_map @ (rows.slopes - panel.slope_centre[:, None])
        loadings = np.vstack([np.ones(n), slopes]) * (not self._linked)
        dim, first = len(loadings), int(not self._linked)
        own = rows.places[0] * dim + np.arange(dim)[:, None] if first else np.zeros((1, n))
        starts = np.cumsum([0, *self._sizes[first:]])
        lines = np.vstack([np.zeros((0, n)), *map(np.add, rows.places[first:], starts)])
        units = matrix(loadings, own, self._sizes[0] * dim)
        return units, matrix(np.ones(lines.shape), lines, starts[-1])

    def variances(self, rows: Located, covariance: Array) -> Array:
        """Return each index's variance, given the covariance of the coefficients."""
        (units, levels), normal = self._designs(rows), self._normal
        left = rows.x.T - self._centre - units @ self._on_units - levels @ self._on_levels
        out = np.einsum("nk,nk->n", left @ covariance, left)
        out += (units @ normal.unit_variance).multiply(units).sum(axis=1)
        levels = sparse.csr_array(levels - units @ normal.follow)
        for part in spans(len(out), 2048):
            out[part] += np.square(levels[part] @ normal.level_root).sum(axis=1)
        return out
