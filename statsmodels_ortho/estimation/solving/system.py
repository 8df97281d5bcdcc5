"""What every model hands to the solver, the sandwich and the bootstrap."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ...core.arrays import Array
from ...core.differences import forward_jacobian
from ...core.levels.bordered import Bordered
from ...core.levels.matrices import Matrix
from .solver import Root


@dataclass(frozen=True)
class Coordinates:
    """The map from the solver's coordinates, all of order one, to the parameters theta.

    `matrix` and `positive` are for the named parameters. Any levels follow, on one scale.
    """

    origin: Array
    matrix: Array
    positive: Array  # these parameters are solved for in logs
    level_scale: float = 1.0

    @classmethod
    def around(
        cls, theta: Array, matrix: Array, positive: Array, level_scale: float = 1.0
    ) -> Coordinates:
        return cls(_logs_where(theta, positive), matrix, positive, level_scale)

    def __len__(self) -> int:
        return len(self.origin)

    def theta(self, point: Array) -> Array:
        m, logged = len(self.matrix), np.flatnonzero(self.positive)
        steps = [self.matrix @ point[:m], self.level_scale * point[m : len(self)]]
        out = self.origin + np.concatenate(steps)
        out[logged] = np.exp(out[logged])
        return out

    def point(self, theta: Array) -> Array:
        m, gap = len(self.matrix), _logs_where(theta, self.positive) - self.origin
        return np.r_[np.linalg.solve(self.matrix, gap[:m]), gap[m:] / self.level_scale]

    def split(self, point: Array) -> tuple[Array, Array]:
        """Return theta, and the entries of a point that follow its coordinates."""
        return self.theta(point), point[len(self) :]

    def start(self, theta: Array | None) -> Array:
        """Return the coordinates of the default start, with any leading entries from `theta`."""
        if theta is None:
            return np.zeros(len(self))
        return self.point(np.r_[theta, self.theta(np.zeros(len(self)))[len(theta) :]])

    def scales(self, theta: Array) -> Array:
        """Return how far each named parameter can move alone with an effect of order one."""
        named = theta[: len(self.matrix)]
        return np.where(self.positive, named, 1.0) * np.abs(self.matrix.diagonal())

    def jacobian(self, point: Array) -> Array:
        """Return the derivative of the named parameters in their coordinates."""
        named = self.theta(point)[: len(self.matrix)]
        return np.where(self.positive, named, 1.0)[:, None] * self.matrix

    def gradient(self, point: Array, in_theta: Array) -> Array:
        """Turn derivatives in theta, on the last axis, into those in the coordinates."""
        m = len(self.matrix)
        parts = [in_theta[..., :m] @ self.jacobian(point), in_theta[..., m:] * self.level_scale]
        return np.concatenate(parts, axis=-1)


def _logs_where(theta: Array, positive: Array) -> Array:
    out, positive = np.array(theta, dtype=float), np.flatnonzero(positive)
    if not (out[positive] > 0).all():
        raise ValueError(f"Variances and other shape parameters must be positive: {out[positive]}.")
    out[positive] = np.log(out[positive])
    return out


@dataclass(frozen=True)
class Scores:
    """Block b adds ``mix @ matrix[b]`` to the equations. Both may be sparse.

    `keys` says what each block depends on: its unit, its one row, or members padded with -1.
    """

    matrix: Matrix
    mix: Matrix
    keys: Array

    def combine(self, weights: Array) -> Array:
        """Return each block's contribution to ``weights @ equations``."""
        return np.asarray(self.matrix @ (weights @ self.mix).T)


class System(ABC):
    """The estimating equations of one model on one sample and one set of splits.

    A point holds the coordinates of theta, whose first entries are those in `names`, and then
    any parameters of the preliminary step. There is one equation for each entry.
    """

    names: list[str]
    coordinates: Coordinates
    dim: int  # the most effects in a block
    tolerance = 1e-9
    n_splits = 0
    random_splits = False
    # The highest order that will be asked for, so that work can be shared.
    top_order = 0
    # Whether to reach an order through the lower ones even when nothing has failed.
    climbs = False
    # Whether its root is only a start for another system, and so not worth a long search.
    is_subsample = False
    # Whether `scores` covers every equation, so that a search can follow them.
    follows_scores = True
    # How much of a Poisson outcome is taken for one count.
    count_size = 1.0
    # The ways to draw a bootstrap sample, the default first, unless the user has chosen clusters.
    bootstrap_methods: tuple[str, ...] = ("parametric",)

    def reusing_memory(self) -> AbstractContextManager[None]:
        """Within this block, large arrays may be kept for later evaluations."""
        return nullcontext()

    def by_rows(self) -> System:
        """Return the system as it is solved by now, with influences by row and not by block."""
        raise NotImplementedError

    @property
    def holding(self) -> Array:
        """What the leading equations lose per step, to fix directions that the data leave free."""
        return np.zeros((0, 0))

    @property
    def trouble(self) -> str | None:
        """Why `equations` last failed, if an inner solver stopped short."""
        return None

    @abstractmethod
    def start(self, theta: Array | None = None) -> Array:
        """Return a starting point."""

    @abstractmethod
    def equations(self, point: Array, order: int) -> Array:
        """Return the mean of u*_q over blocks, with the preliminary effects re-solved."""

    @abstractmethod
    def scores(self, point: Array, order: int) -> Scores:
        """Return each block's first-order influence on `equations`."""

    @abstractmethod
    def single_split(self, split: int) -> System:
        """Return the equations of one split alone."""

    @abstractmethod
    def redraw(
        self, point: Array, rng: np.random.Generator, n_splits: int, clusters: Array | None
    ) -> System:
        """Return a bootstrap sample: of `clusters`, or else of outcomes drawn at `point`."""

    @property
    def has_jacobian(self) -> bool:
        """Whether `jacobian` has a faster way than differences."""
        return False

    def jacobian(self, point: Array, order: int, value: Array | None = None) -> Bordered:
        """Return the total derivative of `equations`, whose `value` may be known already."""
        value = self.equations(point, order) if value is None else value
        return Bordered(forward_jacobian(lambda at: self.equations(at, order), point, value))

    def named_gradient(self, point: Array, order: int) -> Array:
        """Return the `gradient` of the named parameters' equations."""
        return self.jacobian(point, order).leading_rows(len(self.names))

    def gradient(self, function: Callable[[Array], Array], point: Array, order: int) -> Array:
        """Differentiate a function of the point, for its covariance at this order."""
        return forward_jacobian(function, point, function(point))

    def direct_root(
        self, order: int, given: Array | None, hint: Array | None, maxiter: int
    ) -> Root | None:
        """Solve without the general search, if there is a way; from `given` theta, or a point."""
        return None

    def named_influence(self, point: Array, order: int) -> Scores | None:
        """Return each block's influence on the named coordinates, if that has a closed form."""
        return None

    def first_stage_influence(
        self, point: Array, gradient: Array, estimate: Callable[[Any, Array], Array] | None
    ) -> tuple[Array, Array] | None:
        """Return the pieces' influence on a target through estimated regressors, and their keys.

        `estimate` gives an average from a system and a point. Without it the target is a function
        of the point alone, and has this `gradient`.
        """
        return None

    def free(self, point: Array) -> Array:
        """Flag the coordinates to solve for. The others are already exact in `start`."""
        return np.ones(len(point), dtype=bool)

    def pinned(self, point: Array) -> Array:
        """Flag the named parameters that rest on the boundary of their range."""
        return np.zeros(len(self.names), dtype=bool)

    def on_boundary(self, point: Array, only_if_near: bool) -> Array | None:
        """Return `point` moved onto the boundary, if there is one."""
        return None

    def leaves_boundary(self, point: Array, order: int) -> bool:
        """Say whether the equations push a pinned parameter back into its range."""
        return False

    def model_covariance(
        self, point: Array, order: int, gradient: Array, jacobian: Callable[[], Bordered]
    ) -> Array | None:
        """Return a function's model-based covariance, unless the `information` gives the best."""
        return None

    def trusts(self, point: Array) -> bool:
        """Say whether a root is beyond suspicion. If it is not, the search goes on for a better."""
        return True

    def restarts(self, point: Array) -> list[Array]:
        """Return other points to try when the search from `point` fails."""
        return []

    def coarse(self) -> System | None:
        """Return a system whose root is a good start, such as a small part of a large sample."""
        return None

    def first_hint(self) -> Root | None:
        """Return the root of a similar system, if one is at hand."""
        return None

    def learn_from(self, coarse: System) -> None:  # noqa: B027
        """Take warm starts for the preliminary effects from the solved coarse system."""

    def effective_order(self, order: int) -> int:
        """Return the highest order that any block uses when `order` is asked for."""
        return order

    def information(self, point: Array, order: int) -> Bordered:
        """Return the model-based variance of the summed equations for theta's coordinates."""
        raise NotImplementedError

    def drawing_assumptions(self) -> list[str]:
        """Say what simulated outcomes assume beyond the likelihood."""
        return []

    def params(self, point: Array) -> Array:
        return np.where(self.pinned(point), 0.0, self.coordinates.theta(point)[: len(self.names)])


Solved = TypeVar("Solved", bound=System)
