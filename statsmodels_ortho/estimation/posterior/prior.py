"""A flexible prior for one effect, fitted by marginal likelihood on each unit's nodes.

Its log is a quadratic in the effect, plus the effect times the unit's regressors, plus Gaussian
bumps. A ridge draws it towards the normal prior of the default fit.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array

# The bumps' centres, in standard deviations of all the effects. Their width is their distance.
BUMPS = np.linspace(-2.1, 2.1, 15)
PENALTY = 0.1
# The lattice on which the prior is normalized: its step and its margin, in prior deviations.
STEP, MARGIN = 1 / 6, 5.0
_MAX_STEPS = 200


@dataclass(frozen=True)
class Shape:
    """The prior's terms, for effects that are measured in the default prior's deviations.

    `design` holds the units' regressors, and `normal` the coefficients of the default prior.
    """

    lattice: Array
    terms: Array  # (terms, lattice); the first is the effect itself
    design: Array
    normal: Array

    @classmethod
    def around(cls, slopes: Array, design: Array) -> Shape:
        """Take a default prior whose mean is ``slopes @ design``, on an orthonormal design."""
        means = slopes @ design
        lattice = np.arange(means.min() - MARGIN, means.max() + MARGIN + STEP, STEP)
        distances = lattice / np.sqrt(1 + slopes @ slopes) - BUMPS[:, None]
        bumps = np.exp(-0.5 * (distances / (BUMPS[1] - BUMPS[0])) ** 2)
        normal = np.r_[0.0, 1.0, np.zeros(len(bumps)), slopes]
        return cls(lattice, np.vstack([lattice, -0.5 * lattice**2, bumps]), design, normal)

    def at(self, nodes: Array) -> Array:
        """Interpolate the terms, so that no node can have more mass than the lattice allows."""
        places = np.clip((nodes - self.lattice[0]) / STEP, 0, len(self.lattice) - 1 - 1e-9)
        cells = places.astype(np.intp)
        out = np.diff(self.terms).take(cells, axis=1)
        out *= places - cells
        out += self.terms.take(cells, axis=1)
        return out

    def log_masses(self, coefficients: Array, design: Array) -> Array:
        """Return the prior's log on (lattice, units), up to a constant for each unit."""
        common, tilts = np.split(coefficients, [len(self.terms)])
        out = np.multiply.outer(self.lattice, tilts @ design)
        out += (common @ self.terms)[:, None]
        return out


def normalized(logs: Array) -> tuple[Array, Array]:
    """Turn logs into shares along the first axis, in place, and return those and the log total."""
    top = logs.max(axis=0)
    logs -= top
    shares = np.exp(logs, out=logs)
    totals = shares.sum(axis=0)
    shares /= totals
    return shares, top + np.log(totals)


class Fit(NamedTuple):
    coefficients: Array
    value: float  # of the penalized marginal log-likelihood
    prior: Array  # (lattice, blocks)
    posterior: Array  # (nodes, blocks)
    prior_means: Array  # (terms, blocks)
    posterior_means: Array


@dataclass(frozen=True)
class Marginal:
    """The marginal likelihood of some blocks, whose `nodes` are (nodes, blocks)."""

    shape: Shape
    nodes: Array
    design: Array
    weights: Array
    penalty: float

    @cached_property
    def terms(self) -> Array:
        return self.shape.at(self.nodes)

    def by_coefficient(self, by_term: Array, where: slice = slice(None)) -> Array:
        """Extend values of the terms, (terms, blocks), by the effect's times the regressors."""
        return np.vstack([by_term, by_term[0] * self.design[:, where]])

    def at(self, coefficients: Array, loglike: Array) -> Fit:
        shape, (common, tilts) = self.shape, np.split(coefficients, [len(self.terms)])
        prior, scale = normalized(shape.log_masses(coefficients, self.design))
        logs = np.tensordot(common, self.terms, 1) + self.terms[0] * (tilts @ self.design)
        posterior, evidence = normalized(logs + loglike)
        gap = coefficients - shape.normal
        value = self.weights @ (evidence - scale) - self.penalty * (gap @ gap) / 2
        means = shape.terms @ prior, np.einsum("tgn,gn->tn", self.terms, posterior)
        return Fit(coefficients, float(value), prior, posterior, *means)

    def scores(self, fit: Fit) -> Array:
        """Return each block's part of the gradient, (coefficients, blocks), without the ridge."""
        return self.by_coefficient((fit.posterior_means - fit.prior_means) * self.weights)

    def curvature(self, fit: Fit) -> Array:
        """Return minus the Hessian: the terms' prior covariance less their posterior one."""
        on_lattice, on_nodes, weights = self.shape.terms, self.terms, self.weights
        among = (on_lattice * (fit.prior @ weights)) @ on_lattice.T
        for node, share in zip(on_nodes.swapaxes(0, 1), fit.posterior * weights):
            among -= (node * share) @ node.T
        with_effect = (on_lattice * on_lattice[0]) @ fit.prior
        with_effect -= np.einsum("tgn,gn->tn", on_nodes, on_nodes[0] * fit.posterior)
        for sign, means in ((-1, fit.prior_means), (1, fit.posterior_means)):
            among += sign * (means * weights) @ means.T
            with_effect += sign * means * means[0]
        tilts = self.by_coefficient(with_effect * weights) @ self.design.T
        out = np.block([[among, tilts[: len(among)]], [tilts.T]])
        return out + self.penalty * np.eye(len(out))

    def maximized(
        self, loglike: Array, start: Array, curvature: Array | None, accuracy: float
    ) -> tuple[Fit, Array] | None:
        """Climb by Newton's method. A `curvature` is kept for as long as it serves."""
        fit, last = self.at(start, loglike), np.inf
        for _ in range(_MAX_STEPS):
            if not np.isfinite(fit.value):
                return None
            slope = self.scores(fit).sum(axis=1)
            slope -= self.penalty * (fit.coefficients - self.shape.normal)
            if curvature is None or _size(curvature, slope) > last / 8:
                values, vectors = np.linalg.eigh(self.curvature(fit))
                curvature = (vectors * np.maximum(np.abs(values), self.penalty / 10)) @ vectors.T
            step, last = np.linalg.solve(curvature, slope), _size(curvature, slope)
            if last < accuracy * np.sqrt(self.weights.sum()):
                return fit, curvature
            for fraction in 0.25 ** np.arange(20):
                trial = self.at(fit.coefficients + fraction * step, loglike)
                if trial.value >= fit.value - 1e-13 * (abs(fit.value) + len(self.weights)):
                    break
            else:
                return None
            fit = trial
        return None


def _size(curvature: Array, slope: Array) -> float:
    """Return the length of Newton's step, in standard errors."""
    return float(np.sqrt(slope @ np.linalg.solve(curvature, slope)))
