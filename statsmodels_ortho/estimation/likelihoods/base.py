"""What a panel's likelihood provides, whether or not the effects enter through an index.

A `Likelihood` yields `Batch`es of blocks at given theta and effects. Each has the multipliers
lambda = inverse(Sigma_ww) w of Theorem 1, (monomials, blocks), so that any `Moment` becomes u*_q =
value + gain' lambda. docs/notation.md has the symbols.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array, Blocks
from ...core.basis import Basis
from ...core.levels.bordered import Bordered
from ...core.levels.graph import LevelGraph
from ...core.levels.matrices import Matrix
from ...core.projection import Projection, correction
from ...core.series import Series, Values
from ...data.inputs.rules import Rules
from ...data.rows import Rows
from ..solving.system import Coordinates
from .dynamics.rules import LagRules
from .precisions import Precisions


class Moment(NamedTuple):
    """A moment's values (outputs, blocks) and gains (terms, outputs, blocks)."""

    value: Array
    gain: Array


class Regressors(NamedTuple):
    """Regressors, slope variables and an extra offset on the user's scale, or a change in them.

    Rows are on the last axis, which may have length one. In a change, `x` is sparse.
    `limits` are a tobit's, if they differ from the rows' own: the new ones, NaN where they stay,
    or in a direction their derivatives. An offset of shape (indices, 1) says which index it moves.
    """

    x: Any
    z: Array
    offset: Array
    limits: Array | None = None


class RowView(ABC):
    """What a function of single rows sees. Row-wise arrays have the rows on the last axis.

    `past` has the rows' pasts: as observed, or at a state while expectations run over them. The
    regressors `at` are None if they are the rows' own, at that past.
    """

    rows: Array
    y: Any
    past: Array | None = None

    @property
    @abstractmethod
    def effects(self) -> Series:
        """The effects on the user's scale, of shape (effects, rows)."""

    @property
    def index(self) -> Series | None:
        return None

    @abstractmethod
    def mean(self, at: Regressors | None, change: Regressors | None) -> Series:
        """Return the mean outcome, after a change in the regressors if there is one."""

    @abstractmethod
    def rate(self, at: Regressors | None) -> Callable[[Regressors], Series]:
        """Return a function that gives the mean's derivative in a direction."""

    def in_index(self, at: Regressors | None, change: Regressors | None) -> Series:
        """Return the derivative of `mean` in the index, or in each of several on a first axis."""
        raise NotImplementedError

    def moved(self, by: Regressors) -> Array | Series:
        """Return what a change in the regressors adds to the index."""
        raise NotImplementedError

    def among_ones(self) -> tuple[RowView, Series]:
        """With two equations, return the view given that d is 1, and the probability of that."""
        raise NotImplementedError


RowFunction = Callable[[RowView], list[Any]]
# From the rows (blocks, length), the outcomes (..., blocks, length), the effects
# (effects, blocks, 1) and the index, if there is one, to outputs of shape (..., blocks).
BlockFunction = Callable[[Array, Any, Series, Any], list[Any]]


def stacked(outputs: list[Any], basis: Basis, shape: tuple[int, ...]) -> Series:
    """Put outputs, which may be constants, on a common shape behind a new first axis."""
    parts = [Series.lift(output, basis).broadcast(shape) for output in outputs]
    return Series(basis, np.stack(parts, axis=1))


class Batch(ABC):
    """Some blocks at given parameters and effects, with their projection."""

    where: Array | slice
    blocks: Blocks
    basis: Basis
    projection: Projection
    w: Array
    multipliers: Array
    theta: Array

    @property
    @abstractmethod
    def effects(self) -> Series:
        """The effects on the user's scale, of shape (effects, blocks)."""

    @abstractmethod
    def row_moment(self, function: RowFunction, uses_outcome: bool) -> Moment:
        """Sum a function of single rows within blocks."""

    @abstractmethod
    def block_moment(self, function: BlockFunction, uses_outcome: bool) -> Moment:
        """Evaluate a function of all of a block's outcomes."""

    def orthogonalized(self, moment: Callable[[Batch], Moment]) -> Array:
        """Return a moment's u*_q, of shape (outputs, blocks)."""
        value, gain = moment(self)
        return value + correction(gain, self.multipliers)

    def by_order(self, moment: Callable[[Batch], Moment], count: int) -> list[Array]:
        """Return u*_q for the `count` orders that end with this one, from one evaluation."""
        value, gain = moment(self)
        top = self.basis.order
        out = []
        for order in range(top + 1 - count, top):
            size = int((self.basis.degree[1:] <= order).sum())
            multipliers = self.projection.solve(self.w[:size]) if size else self.w[:0]
            out.append(value + correction(gain[:size], multipliers))
        return [*out, value + correction(gain, self.multipliers)]


class Likelihood(ABC):
    """Effects have shape (effects, blocks), in units that the likelihood chooses."""

    rows: Rows
    rules: Rules
    names: list[str]
    effect_names: list[str]
    coordinates: Coordinates
    effect_scale: Array
    lag_rules = LagRules()
    tolerance = 1e-9
    n_points: int | None = None
    independent_rows = True
    exact_slopes = False  # whether the coefficients' scores are free of the effects
    is_quadratic = False  # in its one effect
    # The value at which the last named parameter stands in for 0, if it may be 0.
    boundary: float | None = None
    precisions: Precisions | None = None  # of a weighted Gaussian's outcomes, for drawing them

    @property
    def dim(self) -> int:
        return len(self.effect_names)

    @property
    def count_size(self) -> float:
        return 1.0

    def caps(self, blocks: Blocks, graph: LevelGraph | None = None) -> Array | None:
        """Return each block's highest usable order, or each level's in a `graph` of their rows.

        A finite support has only so many moments.
        """
        if not self.orders_per_row:
            return None
        counts = self.rows.in_doubt(blocks.rows)
        if graph is None:
            return (blocks.sizes if counts is None else blocks.sum(counts)) * self.orders_per_row
        return (graph.counts if counts is None else graph.by_level(counts)) * self.orders_per_row

    @property
    def orders_per_row(self) -> int:
        return (self.n_points or 1) - 1

    @abstractmethod
    def log_series(self, theta: Array, blocks: Blocks, effects: Array, order: int) -> Array:
        """Expand each block's log-likelihood in its effects, up to a term free of them."""

    @abstractmethod
    def loglike(self, theta: Array, blocks: Blocks, effects: Array) -> Array:
        """Return each block's log-likelihood, times its weight."""

    @abstractmethod
    def batches(self, theta: Array, blocks: Blocks, effects: Array, order: int) -> Iterator[Batch]:
        """Walk through the blocks in pieces of bounded size."""

    @abstractmethod
    def scores(self, theta: Array, blocks: Blocks, effects: Array, order: int) -> Matrix:
        """Return u*_q for theta times the weights, (blocks, parameters); it may be sparse."""

    def total_score(self, theta: Array, blocks: Blocks, effects: Array, order: int) -> Array:
        return self.scores(theta, blocks, effects, order).sum(axis=0)

    @abstractmethod
    def information(self, point: Array, blocks: Blocks, effects: Array, order: int) -> Bordered:
        """Return the expected outer product of u*_q in the coordinates, summed over blocks."""

    @abstractmethod
    def guess(self, theta: Array, blocks: Blocks) -> Array:
        """Return rough effects."""

    @abstractmethod
    def simulate(
        self, theta: Array, blocks: Blocks, effects: Array, rng: np.random.Generator
    ) -> Likelihood:
        """Return the likelihood of outcomes drawn from the model."""

    def effect_map(self, theta: Array) -> tuple[Array, Array]:
        """Return (A, b) such that the user's effects are ``A @ effects + b``."""
        return np.eye(self.dim), np.zeros(self.dim)

    def to_user(self, theta: Array, effects: Values) -> Values:
        matrix, shift = self.effect_map(theta)
        return matrix @ effects + shift[:, None]

    def from_user(self, theta: Array, effects: Array) -> Array:
        matrix, shift = self.effect_map(theta)
        return np.linalg.solve(matrix, effects - shift[:, None])

    def row_information(self, theta: Array, blocks: Blocks, effects: Array) -> Array:
        """Return how much each row weighs, as far as that is known."""
        return np.ones(blocks.starts[-1])

    def for_one_fit(self, units: Blocks) -> Likelihood:
        """Return a likelihood that shares no changing state with other fits."""
        return self

    def unseen_directions(self, units: Blocks, used: Blocks) -> Array | None:
        """Return None if the `used` rows identify theta.

        Else they cannot be left with the levels, nor with these orthonormal columns of named
        coordinates.
        """
        return None

    def with_known_effects(self) -> Likelihood:
        """Return the likelihood to use when the effects do not move with theta."""
        return self

    def with_weighted_density(self) -> Likelihood:
        """Return the likelihood whose maximum in the effects is the weighted MLE."""
        return self

    def absorbed_weights(self, theta: Array) -> Array:
        """Return b, (intercepts, regressors): a unit's intercepts offset b times its mean x."""
        return np.zeros((1, len(self.rows.x)))

    def trusts(self, theta: Array) -> bool:
        """Say whether the far rows that the others predict with certainty are still certain."""
        return True

    def prior_regressors(self, blocks: Blocks) -> Array:
        """Return what the effects' prior mean may depend on: never an outcome of the model."""
        return blocks.mean(self.rows.x[:, blocks.rows])
