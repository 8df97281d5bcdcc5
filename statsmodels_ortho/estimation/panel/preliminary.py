"""Preliminary effects for a panel: shrunken, maximum-likelihood, or the user's own.

They have the shape (effects, blocks). A shrunken one maximizes

    log-likelihood(e) - (e - m)' inverse(C) (e - m) / 2,

where the prior mean m is linear in the unit's means of the regressors. The covariance C solves C =
the mean of (e - m)(e - m)' + V, with V the posterior variance.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ...core.arrays import CHUNK, Array, Blocks, as_slice, dot, spans
from ...data.weighting import weight_of_one
from ..likelihoods.base import Likelihood
from ..likelihoods.modes import Modes, find_modes

# Counting posterior variances this much larger keeps the prior's variance away from zero
# when the effects hardly differ, where its equation would otherwise have no root.
VARIANCE_INFLATION = 1.02
MAX_PRIOR_REGRESSORS = 25
# Under the MLE, this precision stops the effects that run off to infinity.
MLE_RIDGE = 1e-11
_SECANT_STEPS, _LONGEST_STEP = 20, 4.0  # for a prior's log variance


def open_side(loglike: Callable[[float], Array], drift: Array) -> Array:
    """Return the side, 1 or -1, on which each flat log-likelihood never falls, or 0 for neither.

    Regressors that part a unit's outcomes widely leave it as flat as if they never changed, but
    only so far. `loglike` takes a distance, and where it tells nothing the effects' `drift` does.
    """

    def falls(side: int) -> Array:
        changes = np.array([loglike(side * 4.0**k) for k in range(1, 6)]) - here
        return np.any(np.isfinite(changes) & (changes < -1), axis=0)

    with np.errstate(all="ignore"):  # a family's own formula may overflow, which proves nothing
        here = loglike(0.0)
        above, below = falls(1), falls(-1)
    return np.where(above | below, 1.0 * below - above, np.copysign(1.0, drift))


class Preliminary(ABC):
    """Effects for each of `blocks` as a function of theta and of any prior's parameters."""

    def __init__(self, likelihood: Likelihood, blocks: Blocks) -> None:
        self.likelihood, self.blocks = likelihood, blocks

    def start(self, theta: Array) -> Array:
        return np.zeros(0)

    @abstractmethod
    def effects(self, theta: Array, prior: Array) -> Array | None:
        """Return the effects, or None if they cannot be found at these parameters."""

    @property
    def infinite(self) -> Array:
        """The sign of each block's effect if that would be infinite, and else 0."""
        return np.zeros(len(self.blocks))

    @contextmanager
    def excursion(self) -> Iterator[None]:
        """Return to the effects last found afterwards, which saves solving for them again."""
        before = dict(vars(self))
        try:
            yield
        finally:
            vars(self).update(before)

    def equations(self, prior: Array) -> Array:
        """Return each block's equations for `prior`, at the effects last found."""
        return np.zeros((0, len(self.blocks)))


class Given(Preliminary):
    """The user's effects, which may be a function of theta."""

    def __init__(
        self, likelihood: Likelihood, blocks: Blocks, by_unit: Callable[[Array], Array]
    ) -> None:
        super().__init__(likelihood, blocks)
        self._by_unit = by_unit

    def effects(self, theta: Array, prior: Array) -> Array:
        return self.likelihood.from_user(theta, self._by_unit(theta)[:, self.blocks.unit])


class Solved(Preliminary):
    """Effects that are re-solved at each theta, starting from the last solution."""

    def __init__(self, likelihood: Likelihood, blocks: Blocks) -> None:
        super().__init__(likelihood, blocks)
        rows = likelihood.rows
        self._mean_x = blocks.mean(rows.ordinary(blocks, rows.regressors(blocks.rows)))
        self._last: tuple[Array, Array, Modes] | None = None

    @property
    def modes(self) -> Modes:
        assert self._last is not None
        return self._last[2]

    def equation_slopes(self, prior: Array) -> tuple[Array, Array]:
        """Differentiate `equations` in the modes less the mean, and in the likelihood's Hessian."""
        dim, n = self.likelihood.dim, len(self.blocks)
        return np.zeros((0, dim, n)), np.zeros((0, dim, dim, n))

    @abstractmethod
    def _solve(self, theta: Array, prior: Array, warm: Array | None) -> Modes | None: ...

    def effects(self, theta: Array, prior: Array) -> Array | None:
        modes = None
        with np.errstate(all="ignore"):
            if self._last is not None:
                old_theta, old_prior, old = self._last
                if np.array_equal(theta, old_theta) and np.array_equal(prior, old_prior):
                    return old.effects
                warm = old.effects.copy()
                absorbed = self.likelihood.absorbed_weights(theta - old_theta) @ self._mean_x
                warm[: len(absorbed)] -= absorbed
                modes = self._solve(theta, prior, warm)
            modes = modes or self._solve(theta, prior, None)
        if modes is None:
            return None
        self._last = theta.copy(), prior.copy(), modes
        return modes.effects


class Maximised(Solved):
    """Each block's own maximum. A vanishing ridge stops those that run off to infinity."""

    def _solve(self, theta: Array, prior: Array, warm: Array | None) -> Modes | None:
        likelihood = self.likelihood
        centre = likelihood.guess(theta, self.blocks)
        precision = np.diag(MLE_RIDGE / likelihood.effect_scale**2)
        start = centre if warm is None else warm
        return find_modes(likelihood, theta, self.blocks, start, centre, precision)

    @property
    def infinite(self) -> Array:
        """Those are the blocks that only the ridge holds back. Several effects have no one sign."""
        likelihood, scale = self.likelihood, self.likelihood.effect_scale
        flat = np.einsum("aan,a->n", self.modes.variance, MLE_RIDGE / scale**2) > 1e-4
        out = 1.0 * flat
        if likelihood.dim == 1 and flat.any():
            assert self._last is not None
            theta, effects = self._last[0], self.modes.effects[:, flat]
            blocks = self.blocks.take(np.flatnonzero(flat))
            drift = effects[0] - likelihood.guess(theta, self.blocks)[0, flat]
            out[flat] = open_side(
                lambda by: likelihood.loglike(theta, blocks, effects + by * scale), drift
            )
        return out


def prior_design(regressors: Array, weights: Array | None = None) -> Array:
    """Return a constant and the leading principal components of the units' regressors."""
    n = regressors.shape[1]
    shares = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    centred = regressors - (regressors @ shares)[:, None]
    covariance = (centred * shares) @ centred.T
    spread = np.sqrt(covariance.diagonal())
    sizes = np.maximum(regressors.max(axis=1, initial=0), -regressors.min(axis=1, initial=0))
    varies = np.flatnonzero(spread > 1e-9 * sizes)
    spread = spread[varies]
    values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(spread, spread))
    kept = np.flatnonzero(values > 1e-9)[-MAX_PRIOR_REGRESSORS:]
    weights, out = np.zeros((len(kept), len(centred))), np.ones((1 + len(kept), n))
    weights[:, varies] = (vectors[:, kept] / np.sqrt(values[kept])).T / spread
    np.matmul(weights, centred, out=out[1:])
    return out


class Shrunken(Solved):
    """Posterior modes under a normal prior that is estimated along with them.

    The prior mean is linear in `design`, and is fitted jointly with the modes. The parameters
    in `prior` give its covariance, and their equations are the fixed point of EM.
    """

    def __init__(
        self, likelihood: Likelihood, blocks: Blocks, design: Array, folds: int = 1
    ) -> None:
        super().__init__(likelihood, blocks)
        self.design = np.ascontiguousarray(design[:, as_slice(blocks.unit)])
        unit_weights = likelihood.rows.unit_weights
        self._weights = likelihood.rows.block_weights(blocks)
        self.weighted_design = self.design if unit_weights is None else self.design * self._weights
        self._counts = self._weights * (blocks.sizes > 0)
        # A ridge worth one unit per regressor keeps the mean finite in small samples.
        ridge = folds * (len(design) - 1) * weight_of_one(unit_weights)
        self._ridge = np.diag(np.r_[0.0, np.full(len(design) - 1, ridge)])
        self._cross = self.weighted_design @ self.design.T
        self._lower = np.tril_indices(likelihood.dim)
        self.coefficients: Array | None = None
        self._precision = np.zeros(0)
        self._at_zero: tuple[Array, Array, Array] | None = None  # theta, slope and information

    def root(self, prior: Array) -> Array:
        """Return the Cholesky factor of the prior covariance."""
        unit = np.zeros((self.likelihood.dim,) * 2)
        unit[self._lower] = prior
        spread = np.exp(unit.diagonal() / 2)
        np.fill_diagonal(unit, 1.0)
        return self.likelihood.effect_scale[:, None] * unit * spread

    def _prior_for(self, covariance: Array) -> Array:
        root = np.linalg.cholesky(covariance) / self.likelihood.effect_scale[:, None]
        unit = root / root.diagonal()
        np.fill_diagonal(unit, 2 * np.log(root.diagonal()))
        return unit[self._lower]

    def _regress(self, values: Array) -> Array:
        return np.linalg.solve(self._cross + self._ridge, self.weighted_design @ values.T).T

    def _mean_curvature(self, variance: Array, precision: Array) -> Array:
        """Return the curvature in the mean's coefficients once the modes have adjusted."""
        if len(precision) == 1:
            shares = 1 - precision[0, 0] * variance[0, 0]
            if shares[0] == shares[-1] and np.ptp(shares) == 0:  # as in a balanced Gaussian panel
                return precision * (self._ridge + shares[0] * self._cross)
            parts = spans(len(shares), CHUNK)
            products = (
                (self.weighted_design[:, k] * shares[k]) @ self.design[:, k].T for k in parts
            )
            return precision * sum(products, self._ridge)
        dim, out = len(precision), np.kron(precision, self._ridge)
        cells = out.reshape(dim, len(self.design), dim, len(self.design))
        for part in spans(len(self.blocks), CHUNK):
            design = self.design[:, part]
            weights = precision[..., None] - np.einsum(
                "ab,bcn,cd->adn", precision, variance[..., part], precision, optimize=True
            )
            for a, b in np.ndindex(dim, dim):
                cells[a, :, b] += (self.weighted_design[:, part] * weights[a, b]) @ design.T
        return out

    def _in_closed_form(self, theta: Array, precision: Array) -> Modes | None:
        """Under a quadratic log-likelihood, the mean is weighted least squares on the MLEs."""
        if self._at_zero is None or not np.array_equal(theta, self._at_zero[0]):
            series = self.likelihood.log_series(
                theta, self.blocks, np.zeros((1, len(self.blocks))), 2
            )
            self._at_zero = theta.copy(), series[1:2], -2 * series[2:]
        _, slope, information = self._at_zero
        variance = 1 / (information + precision)
        pull = precision * (self.weighted_design @ (variance * slope)[0])
        if not np.isfinite(pull).all():
            return None
        coefficients = np.linalg.solve(self._mean_curvature(variance[None], precision), pull[0])
        self.coefficients, self._precision = coefficients[None], precision
        mean = self.coefficients @ self.design
        return Modes(variance * (slope + precision * mean), variance[None], mean)

    def _solve(
        self, theta: Array, prior: Array, warm: Array | None, accuracy: float = 1e-5
    ) -> Modes | None:
        try:
            whiten = np.linalg.inv(self.root(prior))
            precision = whiten.T @ whiten
            if self.likelihood.is_quadratic:
                return self._in_closed_form(theta, precision)
            if warm is None:
                known = self.coefficients if self._last is None else None
                warm = (
                    self.likelihood.guess(theta, self.blocks)
                    if known is None
                    else known @ self.design
                )
            coefficients = self._regress(warm)

            def update(effects: Array, step: Array, variance: Array, mean: Array) -> Array:
                nonlocal coefficients
                if np.abs(step / self.likelihood.effect_scale[:, None]).max() > 4:
                    coefficients = self._regress(effects)  # too far for Newton's method
                else:
                    slope = precision @ (
                        (effects + step - mean) @ self.weighted_design.T
                        - coefficients @ self._ridge
                    )
                    change = np.linalg.solve(
                        self._mean_curvature(variance, precision), slope.ravel()
                    )
                    coefficients = coefficients + change.reshape(coefficients.shape)
                return coefficients @ self.design

            mean = coefficients @ self.design
            modes = find_modes(
                self.likelihood, theta, self.blocks, warm, mean, precision, update, accuracy
            )
        except np.linalg.LinAlgError:
            return None
        if modes is not None:
            self.coefficients, self._precision = coefficients, precision
        return modes

    def _second_moments(self, modes: Modes) -> Array:
        gap = modes.effects - modes.mean
        return gap[:, None] * gap + VARIANCE_INFLATION * modes.variance

    def start(self, theta: Array, spread: Array | None = None) -> Array:
        spread = 2 * self.likelihood.effect_scale if spread is None else spread
        prior, warm = self._prior_for(np.diag(spread**2)), None
        for _ in range(4):
            modes = self._solve(theta, prior, warm, accuracy=1e-2)
            if modes is None:
                break
            prior = self._prior_for(self._second_moments(modes) @ self._counts / self._counts.sum())
            warm = modes.effects
        return prior

    def equations(self, prior: Array) -> Array:
        whiten = np.linalg.inv(self.root(prior))
        dim = len(whiten)
        white = (
            np.kron(whiten, whiten) @ self._second_moments(self.modes).reshape(dim**2, -1)
        ).reshape(dim, dim, -1)
        return (white - np.eye(dim)[..., None])[self._lower] * self._counts

    def scalar_root(self, theta: Array, prior: Array | None, tolerance: float) -> Array | None:
        """Solve the `equations` of one effect by the secant method; None if that does not settle.

        EM crawls where the data say little about each effect. Like `crossed/modes.py`, this sets
        the log of the modes' spread against that of the share that the data explain, which is
        close to linear in the log variance.
        """
        prior, step, before = np.zeros(1) if prior is None else prior, np.inf, None
        for _ in range(_SECANT_STEPS):
            if self.effects(theta, prior) is None:
                return None
            (effects,), ((variance,),), (mean,) = self.modes
            total, precision = self._counts.sum(), self._precision.item()
            rest = precision * dot(variance, self._counts) / total
            squares = precision * dot((effects - mean) ** 2, self._counts) / total
            value = np.log((squares + (VARIANCE_INFLATION - 1) * rest) / (1 - rest))
            slope = -1.0 if before is None else (value - before) / step
            if not (np.isfinite(value) and slope < 0):
                return None
            step, before = np.clip(-value / slope, -_LONGEST_STEP, _LONGEST_STEP), value
            if abs(step) < tolerance:
                return prior
            prior = prior + step
        return None

    def equation_slopes(self, prior: Array) -> tuple[Array, Array]:
        whiten, modes = np.linalg.inv(self.root(prior)), self.modes
        forms = np.einsum("oa,ob->oab", whiten[self._lower[0]], whiten[self._lower[1]])
        forms = forms + forms.swapaxes(1, 2)
        on_gap = forms @ (modes.effects - modes.mean)
        half = np.einsum("oab,bcn->oacn", forms, modes.variance)
        on_hessian = np.einsum("abn,obcn->oacn", modes.variance, half) * (VARIANCE_INFLATION / 2)
        return on_gap * self._counts, on_hessian * self._counts

    def mean_change(self, moves: list[Array]) -> Array:
        """Return the change in the mean's coefficients, from each effect's moves on the design."""
        pull = np.einsum("ab,bjp->ajp", self._precision, np.array(moves))
        curvature = self._mean_curvature(self.modes.variance, self._precision)
        return np.linalg.solve(curvature, np.concatenate(pull))

    def mean_influence(self) -> Array:
        """Return each block's influence on the mean's coefficients: (blocks, coefficients)."""
        modes = self.modes
        pull = (self._precision @ (modes.effects - modes.mean))[:, None] * self.weighted_design
        pull = pull.reshape(-1, len(self.blocks))
        pull -= pull.sum(axis=1, keepdims=True) * (self._weights / self._weights.sum())
        return (np.linalg.inv(self._mean_curvature(modes.variance, self._precision)) @ pull).T

    def mean_response(self, effect: int) -> Array:
        """Return how one effect of each block moves with the mean's coefficients."""
        weights = self._precision @ self.modes.variance[effect]
        return (weights[:, None] * self.design).reshape(-1, len(self.blocks)).T
