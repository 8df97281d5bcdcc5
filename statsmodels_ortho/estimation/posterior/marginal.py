"""Fitting the flexible prior by marginal likelihood, with a ridge towards the default prior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ...core.arrays import Array
from .prior import Shape, normalized

PENALTY = 0.1
# Units' priors differ only in their tilt, so they are interpolated between this many.
_TILTS = 512
_MAX_STEPS, _TRIAL_BLOCKS = 200, 2000
# A step of less than this many standard errors may lose a little, within the interpolation's error.
_SAFE_STEP = 0.02


def _interpolation(first: Array, weights: Array, width: int) -> sparse.csr_array:
    """Return the matrix whose rows hold `weights`, in the columns from their entry in `first`."""
    length = weights.shape[-1]
    columns = np.stack([first + step for step in range(length)], axis=-1)
    starts = np.arange(0, weights.size + 1, length, dtype=np.int32)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(starts) - 1, width))


def _cubic(values: Array) -> tuple[Array, sparse.csr_array]:
    """Return even points around some values, and the weights that interpolate from those."""
    low, gap = values.min(), (np.ptp(values) + 1e-3) / (_TILTS - 3)
    cells, t = np.divmod((values - low) / gap, 1.0)
    a = t + 1
    b = t - 1
    c = t - 2
    weights = np.column_stack([-t * b * c / 6, a * b * c / 2, -a * t * c / 2, a * t * b / 6])
    return low + gap * np.arange(-1, _TILTS - 1), _interpolation(
        cells.astype(np.int32), weights, _TILTS
    )


@dataclass(frozen=True)
class Marginal:
    """Some blocks, whose `nodes` are (nodes, blocks)."""

    shape: Shape
    nodes: Array
    design: Array
    weights: Array
    penalty: float

    @cached_property
    def from_lattice(self) -> sparse.csr_array:
        """The prior's log at each block's nodes in turn, from that on the lattice.

        Since it is linear between the lattice's points, no node can hold more mass than those do,
        which keeps the marginal likelihood bounded.
        """
        lattice = self.shape.lattice
        places = np.clip((self.nodes.T - lattice[0]) / self.shape.step, 0, len(lattice) - 1 - 1e-9)
        cells, share = np.divmod(places, 1.0)
        return _interpolation(cells.astype(np.int32), np.dstack([1 - share, share]), len(lattice))

    def at_nodes(self, on_lattice: Array) -> Array:
        return np.ascontiguousarray((self.from_lattice @ on_lattice).reshape(-1, len(self.nodes)).T)

    @cached_property
    def effects(self) -> Array:
        """The first term at the nodes, which the lattice's ends may clip."""
        return self.at_nodes(self.shape.lattice)

    def node_terms(self, node: int, where: slice = slice(None)) -> Array:
        """Return the prior's terms at one node of some blocks: (terms, blocks)."""
        each, shape = self.from_lattice, (len(self.weights), len(self.nodes), 2)
        cells, shares = (part.reshape(shape)[where, node] for part in (each.indices, each.data))
        return (_interpolation(cells[:, 0], shares, each.shape[1]) @ self.shape.terms.T).T

    def term_sums(self, shares: Array) -> Array:
        """Return the terms, summed over each block's nodes with these shares."""
        each = self.from_lattice
        data = each.data * np.repeat(shares.T, 2)
        by_block = sparse.csr_array(
            (data, each.indices, each.indptr[:: len(self.nodes)].copy()),
            (len(self.weights), each.shape[1]),
        )
        return (by_block @ self.shape.terms.T).T

    def by_coefficient(self, by_term: Array, where: slice = slice(None)) -> Array:
        """Extend values of the terms, (terms, blocks), by the effect's times the regressors."""
        out = np.empty((len(by_term) + len(self.design), by_term.shape[1]))
        out[: len(by_term)] = by_term
        np.multiply(out[0], self.design[:, where], out=out[len(by_term) :])
        return out

    def first_guess(self, loglike: Array) -> Array:
        """Return the coefficients that fit a part of a large sample, or else the default's."""
        stride = len(self.weights) // _TRIAL_BLOCKS
        if stride < 3:
            return self.shape.normal
        part = replace(
            self,
            nodes=self.nodes[:, ::stride],
            design=self.design[:, ::stride],
            weights=self.weights[::stride] * stride,
            penalty=self.penalty * stride,
        )
        fit = Fit(part, loglike[:, ::stride], self.shape.normal).maximized(None, 1e-3)
        return self.shape.normal if fit is None else fit[0].coefficients


class Fit:
    """The prior at some coefficients, and the blocks' `posterior`, which is (nodes, blocks)."""

    def __init__(self, marginal: Marginal, loglike: Array, coefficients: Array) -> None:
        self.marginal = marginal
        self._loglike = loglike
        self.in_theta: Array | None = None  # the coefficients' derivative, once that is known
        self.coefficients = coefficients
        shape, weights = marginal.shape, marginal.weights
        common, slopes = np.split(coefficients, [len(shape.terms)])
        self.tilts = slopes @ marginal.design
        points, self._from_points = _cubic(self.tilts)
        self._priors, totals = normalized(shape.log_masses(coefficients, points))
        logs = marginal.at_nodes(common @ shape.terms)
        logs += marginal.effects * self.tilts
        logs += loglike
        self.posterior, evidence = normalized(logs)
        self._gap = coefficients - shape.normal
        self.value = weights @ (evidence - self._from_points @ totals)
        self.value -= marginal.penalty * (self._gap @ self._gap) / 2

    def _under_prior(self, on_lattice: Array) -> Array:
        """Return each block's prior means of some functions: (functions, blocks)."""
        return (self._from_points @ (on_lattice @ self._priors).T).T

    def prior_masses(self, weights: Array) -> Array:
        """Add up the blocks' priors with each line of `weights`: (lines, lattice)."""
        return weights @ self._from_points @ self._priors.T

    @cached_property
    def prior_means(self) -> Array:
        return self._under_prior(self.marginal.shape.terms)

    @cached_property
    def posterior_means(self) -> Array:
        return self.marginal.term_sums(self.posterior)

    @cached_property
    def _masses(self) -> tuple[Array, Array]:
        """All blocks' weighted prior on the lattice, and their posterior on the nodes."""
        weights = self.marginal.weights
        return self._priors @ (weights @ self._from_points), (self.posterior * weights).T.ravel()

    def _gradient(self) -> Array:
        marginal, (prior, posterior) = self.marginal, self._masses
        moved = np.einsum("gn,gn->n", marginal.effects, self.posterior)
        moved -= self._under_prior(marginal.shape.lattice)
        on_terms = marginal.shape.terms @ (posterior @ marginal.from_lattice - prior)
        out = np.r_[on_terms, marginal.design @ (moved * marginal.weights)]
        return out - marginal.penalty * self._gap

    @cached_property
    def curvature(self) -> Array:
        """Minus the Hessian: the terms' prior covariance less their posterior one."""
        marginal, (prior, posterior) = self.marginal, self._masses
        terms = marginal.shape.terms
        weights = marginal.weights
        each = marginal.from_lattice
        cells, (low, high) = each.indices[::2], each.data.reshape(-1, 2).T
        on_pairs = [
            np.bincount(cells, posterior * w, len(prior) - 1) for w in (low**2, low * high, high**2)
        ]
        pairs = np.diag(prior - np.r_[on_pairs[0], 0.0] - np.r_[0.0, on_pairs[2]])
        among = terms @ (pairs - np.diag(on_pairs[1], 1) - np.diag(on_pairs[1], -1)) @ terms.T
        with_effect = self._under_prior(terms * terms[0])
        with_effect -= marginal.term_sums(self.posterior * marginal.effects)
        for sign, means in ((-1, self.prior_means), (1, self.posterior_means)):
            among += sign * (means * weights) @ means.T
            with_effect += sign * means * means[0]
        tilts = marginal.by_coefficient(with_effect * weights) @ marginal.design.T
        out = np.block([[among, tilts[: len(among)]], [tilts.T]])
        return out + marginal.penalty * np.eye(len(out))

    def maximized(self, curvature: Array | None, accuracy: float) -> tuple[Fit, Array] | None:
        """Climb by Newton's method. A `curvature` is kept for as long as it serves."""
        fit = self
        marginal = self.marginal
        last = np.inf
        for _ in range(_MAX_STEPS):
            if not np.isfinite(fit.value):
                return None
            slope = fit._gradient()
            if curvature is None or _size(curvature, slope) > last / 8:
                values, vectors = np.linalg.eigh(fit.curvature)
                values = np.maximum(np.abs(values), marginal.penalty / 10)
                curvature = (vectors * values) @ vectors.T
            step, last = np.linalg.solve(curvature, slope), _size(curvature, slope)
            if last < accuracy * np.sqrt(marginal.weights.sum()):
                return fit, curvature
            for fraction in 0.25 ** np.arange(20):
                trial = Fit(marginal, self._loglike, fit.coefficients + fraction * step)
                if trial.value >= fit.value - _SAFE_STEP**2 * (last < _SAFE_STEP):
                    break
            else:
                return None
            fit = trial
        return None


def _size(curvature: Array, slope: Array) -> float:
    """Return the length of Newton's step, in standard errors."""
    return float(np.sqrt(slope @ np.linalg.solve(curvature, slope)))
