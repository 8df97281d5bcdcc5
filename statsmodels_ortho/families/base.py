"""What the estimator needs to know about one outcome given its index.

With f the density and r(delta) = f(y | index + delta) / f(y | index), Theorem 1 needs three things
of each row: log r at its outcome, log E[r(delta) r(delta')], and E[r(delta) score]. `RowTerms`
holds their Taylor coefficients. By default the expectations are sums over the nodes of a `Rule`.
"""

from __future__ import annotations

import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ..core import taylor
from ..core.arrays import Array, Blocks, flat, spans
from ..core.basis import get_basis
from ..core.compiled import ordered_kernels
from ..core.interpolation import GramInterpolant
from ..core.projection import pair_exp
from ..core.series import Numeric, Series, exp_terms
from .rules import FiniteSum, Quadrature, Rule, invert


class RowTerms(NamedTuple):
    """All that Theorem 1 needs of each row, as Taylor coefficients in a step delta of its indices.

    r(delta) = f(y | index + delta) / f(y | index) is the likelihood ratio. The monomials are those
    of degree 1 to q in the moving indices, so there are q of them with one index. The scores are
    the log-density's derivatives in each index, and then in each shape.
    """

    log_ratio: Array  # log r at the observed outcome: (monomials, rows)
    scores: Array  # at the observed outcome: (scores, rows)
    log_kernel: Array  # log E[r(delta) r(delta')]: (monomials, monomials, rows)
    cross: Array  # E[r(delta) score]: (monomials, scores, rows)


class Start(NamedTuple):
    """Starting values, and the spread of the first index that sets the solver's scale."""

    level: float
    shape: Array
    index_scale: float
    further_levels: tuple[float, ...] = ()  # of any further indices
    further_spreads: tuple[float, ...] = ()  # which are 1 if left out

    @property
    def levels(self) -> Array:
        return np.array([self.level, *self.further_levels])

    @property
    def spreads(self) -> Array:
        return np.array(
            [self.index_scale, *(self.further_spreads or [1.0] * len(self.further_levels))]
        )


class Distribution:
    """A density with an index and shape parameters.

    With one index, `logpdf` and `rule` are enough: everything else follows from them here. The
    built-in families override methods with closed forms. A family with several indices takes them
    as (indices, rows), and expands in the first `n_moving`, which are those with unit effects.
    """

    name: str
    rule: Rule
    support_text: str
    n_indices = n_moving = 1
    unordered = False  # whether the outcomes are the codes of categories without an order
    # Whether the effects leave the index without a unit of measurement, so that something is set
    # to 1, and whether that is a coefficient, for lack of a threshold.
    pins_its_unit = pins_a_coefficient = False
    shape_names: tuple[str, ...] = ()
    positive: tuple[bool, ...] = ()
    shape_start: tuple[float, ...] = ()
    # A unit whose outcomes all equal `floor`, or all `ceiling`, has no finite effect.
    floor: float | None = None
    ceiling: float | None = None
    log_link = False
    # The index is measured in the outcome's units, so least squares gives good starts.
    linear = False
    is_gaussian = False
    has_density = True  # else only its mean and variance are modelled, and it has no `nodes`
    # The order from which the scores no longer change, with one effect per unit.
    exact_order: int | None = None
    # From order 1 the coefficients' equations are free of the effects, and of a concave objective.
    exact_slopes = False
    # How much of the outcome is taken for one count.
    count_size = 1.0
    root_tolerance = 1e-9
    _table_accuracy = (1e-10, 8)
    _table_width = 2.0

    def __init__(self) -> None:
        self._tables: dict[tuple[Any, ...], GramInterpolant] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_tables": {}}

    def for_sample(self, y: Array, units: Blocks) -> Distribution:
        """Return a copy to fit these outcomes with."""
        return copy.copy(self)

    def with_limits(self, limits: Array | None) -> Distribution:
        """Return the family of rows with these censoring limits, (2, rows), if it takes any."""
        return self

    def within_reach(self, low: float, high: float) -> Distribution:
        """Return the family without any censoring limit that lies beyond these values."""
        return self

    def with_new_limits(self, limits: Array) -> Distribution:
        """Return the family of the same rows with other limits, except where those are NaN."""
        raise NotImplementedError

    def rate_in_limits(self, index: Series, shape: Array, direction: Array) -> Series:
        """Return the mean outcome's derivative as the left and the right limit move."""
        raise NotImplementedError

    def on_rows(self, rows: Array | slice) -> Distribution:
        """Return the family of some of the rows that `with_limits` was given."""
        return self

    def given_lines(self) -> list[Array]:
        """Return what of the rows' limits the effects' prior may depend on."""
        return []

    def pushes(self, y: Array, sides: Array, moves: Array) -> Array:
        """Return by how much some moves of the indices favour outcomes at a bound on `sides`."""
        return sides * (moves if moves.ndim == 1 else moves[0])

    def bounded(self, y: Array) -> Array:
        """Return the outcomes with those that are censored at `floor` or at `ceiling`."""
        return y

    @property
    def extremes(self) -> tuple[Any, Any]:
        """The mean outcome as the index falls and as it rises without end."""
        low, high = self.floor, self.ceiling
        return np.nan if low is None else low, np.nan if high is None else high

    def negligible_shape(self, y: Array) -> float | None:
        """Return the size at which the last shape is as good as 0, if 0 is a valid limit."""
        return None

    def logpdf(self, y: Array, index: Array, *shape: float) -> Array:
        raise NotImplementedError

    def outside(self, y: Array) -> Array:
        """Flag the outcomes that the family cannot produce."""
        return np.zeros(len(y), dtype=bool)

    @property
    def is_poisson(self) -> bool:
        return self.exact_slopes and self.log_link

    @property
    def has_bounds(self) -> bool:
        """Whether some outcomes can be certain, as those at a floor or in a category can."""
        return self.unordered or self.floor is not None or self.ceiling is not None

    def rough_intercepts(self, y: Array, index: Array, blocks: Blocks, start: Start) -> Array:
        """Return (moving indices, blocks), from the indices without effects, (indices, rows)."""
        index = index[: self.n_moving]
        if self.log_link:
            expected = np.exp(index[0] - index.mean())
            prior = 0.1 * y.mean()  # events, which keep a unit without any from minus infinity
            pooled = y.mean() / expected.mean()
            shares = (blocks.sum(y) + prior) / (blocks.sum(expected) + prior / pooled)
            return np.log(shares)[None] - index.mean()
        gaps = start.levels[: self.n_moving, None] - index
        if self.linear:
            gaps[0] = y - index[0]
        return np.where(blocks.sizes, blocks.mean(gaps), gaps.mean(axis=1, keepdims=True))

    @property
    def has_index_axis(self) -> bool:
        """Whether the family takes (indices, rows), as a multinomial does even with one index."""
        return self.unordered or self.n_indices > 1

    @property
    def n_points(self) -> int | None:
        """The size of the support, if finite."""
        return len(self.rule.points) if isinstance(self.rule, FiniteSum) else None

    def default_order(self, n_effects: int) -> int:
        """Return the order of a fit that names none, given the number of a unit's effects."""
        return 3

    @property
    def orders_per_row(self) -> int | None:
        """By how much each row raises the highest order that a unit can use, if it has one."""
        return None if self.n_points is None else self.n_points - 1

    @property
    def atoms(self) -> tuple[float, ...]:
        """The points that carry mass, other than counts."""
        if isinstance(self.rule, FiniteSum):
            return () if self.is_binary else self.rule.points
        return self.rule.atoms if isinstance(self.rule, Quadrature) else ()

    @property
    def is_binary(self) -> bool:
        return self.rule == FiniteSum((0.0, 1.0))

    def draw(self, uniform: Array, index: Numeric, *shape: Numeric) -> Numeric:
        raise NotImplementedError

    def nodes(self, index: Array, shape: Array) -> tuple[Array, Array]:
        """Return outcomes and weights, of shape (nodes, rows), for taking expectations."""
        return self.rule.nodes(
            lambda y: self.logpdf(y, index, *shape),
            lambda uniform: self.draw(uniform, index, *shape),
            len(index),
        )

    def quantiles(self, uniforms: Array, index: Array, shape: Array) -> Array | None:
        """Return the outcomes at given quantiles, where a formula for them is at hand."""
        return None

    def moving_nodes(self, index: Series, shape: Array) -> Series | None:
        """Return the nodes as smooth functions of the effects, where the rule has such."""
        return None

    def sample(self, index: Array, shape: Array, rng: np.random.Generator) -> Array:
        uniforms = rng.random(len(index))
        direct = self.quantiles(uniforms, index, shape)
        if direct is not None:
            return direct
        parts = [invert(*self.nodes(index[s], shape), uniforms[s]) for s in spans(len(index), 2048)]
        return np.concatenate(parts)

    def log_series(self, y: Array, index: Array, shape: Array, order: int) -> Array:
        """Expand the log-density in the index; the first axis runs over degrees 0 to `order`."""
        step = Series.variables(index[None], order)[0]
        out = Series.lift(self.logpdf(y, step.as_array(), *shape), step.basis)
        return out.broadcast(np.broadcast_shapes(y.shape, index.shape))

    def shape_scores(self, y: Array, index: Array, shape: Array) -> Array:
        size = np.broadcast_shapes(y.shape, index.shape)
        if not len(shape):
            return np.zeros((0, *size))
        steps = Series.variables(shape, 1)
        return Series.lift(self.logpdf(y, index, *steps.as_array()), steps.basis).broadcast(size)[
            1:
        ]

    def scores(self, y: Array, index: Array, shape: Array) -> Array:
        """Return the scores of the index, then of each shape."""
        slope = self.log_series(y, index, shape, 1)[1:]
        return np.concatenate([slope, self.shape_scores(y, index, shape)])

    def _exact_gram(
        self, index: Array, shape: Array, order: int, with_outcome: bool = False
    ) -> Array:
        y, weights = self.nodes(index, shape)
        ratio = exp_terms(self.log_series(y, index, shape, order)[1:], get_basis(1, order))
        others = y[None] if with_outcome else self.shape_scores(y, index, shape)
        features = np.concatenate([ratio, others, np.ones_like(y)[None]])
        return np.einsum("amn,bmn->abn", features * weights, features)

    def gram(self, index: Array, shape: Array, order: int, with_outcome: bool = False) -> Array:
        """Return the second moments of r_1, ..., r_order, the shape scores (or else y), and 1."""
        exact = partial(
            self._exact_gram, shape=shape.copy(), order=order, with_outcome=with_outcome
        )
        if self.n_points is not None and self.n_points <= 8:
            return exact(index)
        if not np.isfinite(index).all():
            return np.full(
                (order + (1 if with_outcome else len(shape)) + 1,) * 2 + index.shape, np.nan
            )
        key = (order, with_outcome, *shape)
        table = self._tables.get(key)
        if table is None:
            table = GramInterpolant(exact, self._table_width, *self._table_accuracy)
            self._tables = {**dict(list(self._tables.items())[-3:]), key: table}
        return table(index)

    def observed_terms(
        self, y: Array, index: Array, shape: Array, order: int
    ) -> tuple[Array, Array]:
        """Return the coefficients of log r at the observed outcomes, and the shapes' scores."""
        return self.log_series(y, index, shape, order)[1:], self.shape_scores(y, index, shape)

    def terms_from_gram(self, y: Array, index: Array, shape: Array, gram: Array) -> RowTerms:
        """Assemble row terms from the second moments of (r_1, ..., r_q, the shape scores)."""
        order = len(gram) - len(shape)
        log_ratio, shape_scores = self.observed_terms(y, index, shape, order)
        return RowTerms(
            log_ratio,
            np.concatenate([log_ratio[:1], shape_scores]),
            pair_exp(gram[:order, :order], get_basis(1, order), take_log=True),
            gram[:order, [0, *range(order, len(gram))]],
        )

    def row_terms(self, y: Array, index: Array, shape: Array, order: int) -> RowTerms:
        return self.terms_from_gram(y, index, shape, self.gram(index, shape, order)[:-1, :-1])

    def as_ordered(self, shape: Array) -> tuple[bool, Array] | None:
        """For a probit, a logit or an ordered outcome: whether it is logistic, and its cuts."""
        return None

    def outcome_series(self, index: Array, shape: Array, order: int) -> tuple[Array, Array]:
        """Return a finite support's probabilities, (points, degrees, rows), and `cross`."""
        if (link := self.as_ordered(shape)) is not None:
            series, densities = ordered_kernels.probabilities(
                link[0], flat(index, 0), link[1], order
            )
            return series, ordered_kernels.expected(series, densities)[1]
        assert isinstance(self.rule, FiniteSum)
        y = np.tile(np.array(self.rule.points)[:, None], len(index))
        with np.errstate(all="ignore"):
            logs = self.log_series(y, index, shape, order)
            out = np.exp(logs[0]) * np.concatenate(
                [np.ones((1, *y.shape)), exp_terms(logs[1:], get_basis(1, order))]
            )
            scores = np.concatenate([logs[1:2], self.shape_scores(y, index, shape)])
        impossible = np.exp(logs[0]) == 0
        out[:, impossible], scores[:, impossible] = 0.0, 0.0
        return out.swapaxes(0, 1), np.einsum("ayn,syn->asn", out[1:], scores)

    def information(self, index: Array, shape: Array) -> Array:
        """Return the expected outer product of the scores of the index and the shapes."""
        return self.gram(index, shape, 1)[:-1, :-1]

    def index_information(self, index: Array, shape: Array) -> Array:
        return self.information(index, shape)[0, 0]

    def mean_series(self, index: Array, shape: Array, order: int) -> Array:
        """Expand E[y] in the index."""
        gram = self.gram(index, shape, max(order, 1), with_outcome=True)
        return np.concatenate([gram[-1:, -2], gram[:order, -2]])

    def rate_series(self, index: Array, shape: Array, order: int) -> Array:
        """Expand the derivative of E[y] in the index."""
        return taylor.derivative(self.mean_series(index, shape, order + 1))

    def mean(self, index: Series, shape: Array) -> Series:
        """Return E[y] as a series in the effects, with one index."""
        return index.compose(self.mean_series(index.value, shape, index.basis.order))

    def variance(self, index: Array, shape: Array) -> Array:
        """Return the outcome's variance."""
        out = np.empty(len(index))
        for part in spans(len(index), 2048):
            y, weights = self.on_rows(part).nodes(index[part], shape)
            out[part] = np.sum(weights * (y - np.sum(weights * y, axis=0)) ** 2, axis=0)
        return out

    def start(self, y: Array, within_variance: float) -> Start:
        """Return a rough fit with one index for all rows."""
        y = (
            np.quantile(y, np.linspace(0, 1, 401)[1::2], method="nearest")
            if self.n_points is None
            else y
        )
        y, counts = np.unique(y, return_counts=True)
        positive = np.array(self.positive, dtype=bool)

        def shape_of(point: Array) -> Array:
            return np.where(positive, np.exp(point[1:]), point[1:])

        def loss(point: Array) -> float:
            value = -np.sum(counts * self.logpdf(y, np.full(len(y), point[0]), *shape_of(point)))
            return float(value) if np.isfinite(value) else 1e300

        with np.errstate(all="ignore"):
            given = np.array(self.shape_start)
            first = np.where(positive, np.log(given), given)
            grid = [np.r_[index, first] for index in np.sinh(np.linspace(-20, 20, 161))]
            best = min(grid, key=loss)
            # Shapes stay near the user's values: without effects they can run to a boundary.
            reach = [(None, None)] + [(x - 1, x + 1) for x in first]
            point = optimize.minimize(loss, best, method="Nelder-Mead", bounds=reach).x
            if loss(point) >= 1e300:
                raise ValueError(
                    f"The log-density of family {self.name!r} is not finite at the observed "
                    "outcomes. Check its formula, its support and the starting values in shape=."
                )
            score = self.log_series(y, np.full(len(y), point[0]), shape_of(point), 2)
            curvature = -2 * np.average(score[2], weights=counts)
        scale = 1 / np.sqrt(curvature) if curvature > 0 else 1.0
        return Start(float(point[0]), shape_of(point), float(scale))

    def check_density(self, start: Start) -> str | None:
        """Say what is wrong with the density near a rough fit, if anything."""
        return None
