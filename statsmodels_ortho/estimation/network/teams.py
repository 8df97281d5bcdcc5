"""CES team production: the general network equations, with a fast path for pairs.

theta holds the covariates' coefficients, then beta(2), gamma(2), sigma2(1), sigma2(2), and
then beta, gamma and sigma2 for teams of three.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.ces import PairData, PairParameters, PairPolynomials, PairSummary, log_ces, log_output
from ...core.differences import precise_gradient
from ...core.series import Values
from ...data.checks.collinearity import whitening
from ...data.network import Network
from ..solving.system import Coordinates, Scores
from .regression import Group, Regression
from .system import NetworkSystem, team_pattern

_MIN_RANDOM_MATCHINGS = 20

# "observed", "random", or the teams themselves.
Allocation = str | tuple[tuple[int, ...], ...]


class CES(Regression):
    """Log output. `from_solos` flags the covariates that solo outputs identify."""

    def __init__(self, network: Network, covariates: list[str], from_solos: Array) -> None:
        self.k, self.from_solos = len(covariates), from_solos
        self.sizes = list(range(2, int(network.sizes.max()) + 1))
        self.names = [*covariates, "beta(2)", "gamma(2)", "sigma2(1)", "sigma2(2)"]
        self.names += [f"{name}(3)" for name in ("beta", "gamma", "sigma2") if 3 in self.sizes]
        solo = np.flatnonzero(network.sizes == 1)
        # A team-level covariate is measured from its value on solo outputs.
        self.origin = np.where(from_solos, 0.0, network.x[:, solo[0]])
        self.x = network.x - self.origin[:, None]
        self.within = self.x[from_solos] * 0.0
        solos = network.solo_blocks()
        values = self.x[from_solos][:, solos.rows]
        self.within[:, solos.rows] = values - solos.spread(solos.mean(values))
        matrix = np.eye(len(self.names))
        first, second = np.flatnonzero(from_solos), np.flatnonzero(~from_solos)
        matrix[np.ix_(first, first)] = whitening(self.within @ self.within.T / len(solo))
        matrix[second, second] = 1 / self.x[second][:, network.sizes > 1].std(axis=1)
        positive = np.array([name.startswith(("beta(", "sigma2(")) for name in self.names])
        positive[: self.k] = False
        self.coordinates = Coordinates(np.zeros(len(self.names)), matrix, positive)

    def places(self, size: int) -> tuple[int, int, int]:
        """Return where beta, gamma and sigma2 of a team size stand in theta."""
        beta, gamma, variance = {1: (-1, -1, 2), 2: (0, 1, 3), 3: (4, 5, 6)}[size]
        return self.k + beta, self.k + gamma, self.k + variance

    def shift(self, theta: Array, rows: Array | slice = slice(None)) -> Array:
        return theta[: self.k] @ self.x[:, rows]

    def technology(self, theta: Array, effects: Values) -> Values:
        beta, gamma, _ = self.places(len(effects))
        return log_output(effects, theta[beta], theta[gamma])

    def mean(self, theta: Array, effects: Values, rows: Array) -> Values:
        out = self.technology(theta, effects)
        return out + self.shift(theta, rows) if self.k else out

    def sd(self, theta: Array, size: int, rows: Array) -> Array | float:
        return np.sqrt(theta[self.places(size)[2]])

    def row_scores(
        self,
        theta: Array,
        wanted: Array,
        effects: Array,
        rows: Array,
        on_mean: Array,
        on_log_sd: Array,
    ) -> Array:
        out = np.zeros((len(theta), len(rows)))
        beta, gamma, variance = self.places(len(effects))
        out[: self.k], out[variance] = self.x[:, rows] * on_mean, on_log_sd / (2 * theta[variance])
        if len(effects) > 1:
            slope = precise_gradient(
                lambda at: log_ces(effects, at[0]), theta[[gamma]], np.array([1e-3])
            )
            out[beta], out[gamma] = on_mean / theta[beta], on_mean * slope[0]
        return out[wanted]

    def pair_parameters(self, theta: Array) -> PairParameters:
        beta, gamma, solo, pair = theta[self.k : self.k + 4]
        return PairParameters(np.log(beta), gamma, solo, pair)


class TeamSystem(NetworkSystem):
    """The equations of `OrthoTeams`."""

    regression: CES
    use_fast_path = True

    @property
    def _fast(self) -> bool:
        """The pairs' sufficient statistics hold only while the covariates' part stays fixed."""
        return self.use_fast_path and bool(self.regression.from_solos.all())

    def net_outcome(self, theta: Array) -> Array:
        return self.y - self.regression.shift(theta) if self.regression.k else self.y

    def member_effects(self, theta: Array) -> Array:
        if self.layout.effects is not None:
            return self.layout.effects
        return self.solos.mean(self.net_outcome(theta)[self.solos.rows])

    def _held_out_effects(self, theta: Array) -> Array:
        y = self.net_outcome(theta)
        return (self.solos.sum(y[self.solos.rows]) - y[self.held]) / (self.solos.sizes - 1)

    def free(self, point: Array) -> Array:
        return np.r_[
            ~self.regression.from_solos, np.ones(len(point) - self.regression.k, dtype=bool)
        ]

    def start(self, theta: Array | None = None) -> Array:
        ces, network = self.regression, self.network
        rough = np.zeros(len(self.names))
        exact = np.flatnonzero(ces.from_solos)
        rough[exact] = np.linalg.solve(ces.within @ ces.within.T, ces.within @ self.y)
        if theta is not None:
            return self.coordinates.point(np.where(self.free(rough), theta, rough))
        y, effects = self.net_outcome(rough), self.preliminary(rough)[0]
        for size in (1, *ces.sizes):
            rows = np.flatnonzero(network.sizes == size) if size > 1 else self.held[0]
            residual = y[rows] - effects[network.members[rows, :size]].mean(axis=1)
            beta, _, variance = ces.places(size)
            rough[variance] = max(residual.var(), 1e-8)
            if size > 1:
                rough[beta] = np.exp(residual.mean())
        return self.coordinates.point(rough)

    def restarts(self, point: Array) -> list[Array]:
        gammas = [self.regression.places(size)[1] for size in self.regression.sizes]
        others = []
        for value in (1.0, -1.0, 3.0, -3.0) if self._tabulated_only else (1.0, -1.0):
            others.append(point.copy())
            others[-1][gammas] = value
        return others

    @property
    def _tabulated_only(self) -> bool:
        return self._fast and self.dim == 2

    def coarse(self) -> NetworkSystem | None:
        return None if self._tabulated_only else super().coarse()

    def _pair_data(self, theta: Array, group: Group, in_levels: bool) -> PairData:
        y, joint = self.net_outcome(theta), len(group.rows) == 3
        effects = self.preliminary(theta)[group.split, group.members]
        level = self.covariate_level(theta, group) if in_levels else None
        return PairData(effects, y[group.rows[:2]], y[group.rows[2]] if joint else None, level)

    def _summary(
        self,
        theta: Array,
        order: int,
        label: Allocation,
        group: Callable[[], Group],
        in_levels: bool,
    ) -> PairSummary:
        key = (label, in_levels, theta[: self.regression.k].tobytes())
        if self._cache.get(key, (-1,))[0] < order:
            order = max(order, self.top_order)
            self._cache[key] = order, self._pair_data(theta, group(), in_levels).summarize(order)
        return self._cache[key][1]

    def _pair_total(
        self,
        theta: Array,
        order: int,
        label: Allocation,
        group: Callable[[], Group],
        in_levels: bool,
    ) -> Array:
        nodes, centre, sums = self._summary(theta, order, label, group, in_levels)
        at = PairPolynomials(nodes, centre, self.regression.pair_parameters(theta), order)
        coefficients = at.output() if in_levels else at.scores()
        return np.einsum("amn,mn->a", coefficients, sums[: coefficients.shape[1]])

    def _pair_values(self, theta: Array, order: int, group: Group, in_levels: bool) -> Array:
        data = self._pair_data(theta, group, in_levels)
        at = PairPolynomials(data.nodes, data.centre, self.regression.pair_parameters(theta), order)
        return data.evaluate(at.output() if in_levels else at.scores(), order)

    def _slow_scores(self, theta: Array, order: int) -> Array:
        wanted = np.flatnonzero(self.free(theta))
        return self.block_scores(theta, order, self.groups[int(self._fast) :], wanted)

    def _slow_total(self, theta: Array, order: int) -> Array:
        """Teams of three do not involve the pairs' parameters, so moving those costs nothing."""
        involved = np.delete(theta, self.regression.places(2)) if self._fast else theta
        key = (order, involved.tobytes())
        if key not in self._cache:
            self._cache[key] = self._slow_scores(theta, order).sum(axis=0)
        return self._cache[key].copy()

    def _pair_units(self, theta: Array) -> Array:
        """Return what turns the pairs' scores in logs into scores for theta."""
        beta, _, solo, pair = theta[self.regression.k : self.regression.k + 4]
        return 1 / np.array([beta, 1.0, solo, pair])

    def _covariate_scores(self, theta: Array) -> Array:
        """Return each member's least-squares equations within their solo outputs."""
        ces, rows = self.regression, self.solos.rows
        out = np.zeros((len(self.solos), len(theta)))
        products = ces.within[:, rows] * self.net_outcome(theta)[rows]
        out[:, np.flatnonzero(ces.from_solos)] = self.solos.sum(products).T
        return out

    def equations(self, point: Array, order: int) -> Array:
        theta, k = self.coordinates.theta(point), self.regression.k
        total = np.zeros(len(theta)) if self._tabulated_only else self._slow_total(theta, order)
        if self._fast:
            pairs = self._pair_total(theta, order, "observed", lambda: self.groups[0], False)
            total[k : k + 4] += pairs * self._pair_units(theta) / self.n_splits
        if k:
            total += self._covariate_scores(theta).sum(axis=0)
        return self.coordinates.jacobian(point).T @ total / len(self.keys)

    def scores(self, point: Array, order: int) -> Scores:
        theta, k, keys = self.coordinates.theta(point), self.regression.k, self.keys
        values = self._slow_scores(theta, order)
        if self._fast:
            pairs = self._pair_values(theta, order, self.groups[0], False)
            values[:, k : k + 4] += self.add_by_owner(
                pairs, self.groups[0], len(keys)
            ) * self._pair_units(theta)
        if k:
            alone = np.full((len(self.solos), keys.shape[1]), -1)
            alone[:, 0] = self.solos.unit
            values, keys = (
                np.vstack([values, self._covariate_scores(theta)]),
                np.vstack([keys, alone]),
            )
        return Scores(values, self.coordinates.jacobian(point).T / len(self.keys), keys)

    def covariate_level(self, theta: Array, group: Group) -> Array:
        """Return the covariates' log factor: a pair's own, or the pairs' mean for a new pair."""
        if len(group.rows) == 3:
            return self.regression.shift(theta, group.rows[2])
        shifts = self.regression.shift(theta, self.network.sizes == 2)
        return np.full(len(group.split), np.logaddexp.reduce(shifts) - np.log(len(shifts)))

    def allocation(self, label: Allocation) -> Group:
        """Return the blocks of the observed pairs, of random pairs, or of the listed pairs."""
        if label == "observed":
            return self.groups[0]._replace(
                owner=np.unique(self.groups[0].owner, return_inverse=True)[1]
            )
        if label != "random":
            return self.crossed(np.array(label), None, np.arange(len(label[0])))
        pool = np.unique(self.network.members[self.network.sizes == 2, :2])
        pool = pool[np.argsort(self.member_ranks[pool])]
        # Neighbours in a random cycle are a uniform pair, and every member counts equally.
        cycles = self.n_splits * -(-_MIN_RANDOM_MATCHINGS // self.n_splits)
        first = np.random.default_rng(self.seed).permuted(np.tile(pool, (cycles, 1)), axis=1)
        members = np.array([first.ravel(), np.roll(first, 1, axis=1).ravel()])
        split = np.repeat(np.arange(cycles) % self.n_splits, len(pool))
        return Group(
            team_pattern(2, False), self.held[split, members], members, split, np.arange(len(split))
        )

    def outputs(self, point: Array, order: int, group: Group) -> Array:
        """Return each block's orthogonalized expected output."""
        theta, ces = self.coordinates.theta(point), self.regression
        if self.use_fast_path:
            return self._pair_values(theta, order, group, True)[0]

        def evaluate(batch: Any, chunk: Group) -> Array:
            level = self.covariate_level(theta, chunk) + theta[ces.places(2)[2]] / 2
            return batch.orthogonalized([np.exp(ces.technology(theta, batch.effects) + level)])

        each = group._replace(owner=np.arange(len(group.split)))
        return self.by_owner(theta, order, [each], len(group.split), evaluate)[:, 0] * self.n_splits

    def mean_output(self, point: Array, order: int, label: Allocation) -> float:
        if not self.use_fast_path:
            return float(self.outputs(point, order, self.allocation(label)).mean())
        if ("count", label) not in self._cache:
            self._cache["count", label] = len(self.allocation(label).split)
        theta = self.coordinates.theta(point)
        total = self._pair_total(theta, order, label, lambda: self.allocation(label), True)
        return float(total[0]) / self._cache["count", label]
