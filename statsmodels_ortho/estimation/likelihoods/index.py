"""The likelihood of `OrthoFE`: a family at the rows' linear indices, and its u*_q for theta.

`IndexDesign` makes the indices, and `IndexBatch` applies Theorem 1 to a chunk of blocks. Here the
rows' shares of u*_q, (weights, rows), are summed into theta's equations by `theta_columns`.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import CHUNK, Array, Blocks
from ...core.basis import get_basis
from ...core.differences import FORWARD_STEP
from ...core.levels.bordered import Bordered
from ...core.levels.matrices import Matrix
from ...core.projection import AVERAGE_FLOOR, SCORE_FLOOR
from ...data.panel import Panel
from ...data.weighting import is_weighted
from ...families.base import Distribution
from ...families.pooled import pooled
from .dynamics.law import Histories
from .dynamics.laws import LawMaker, law_maker
from .dynamics.simulation import drawn_in_turn
from .index_batch import IndexBatch
from .index_design import IndexDesign
from .precisions import Precisions
from .reweighting import Reweighting
from .row_slopes import RowSlopes, lagged_slopes, static_slopes
from .theta_columns import CrossProducts, ThetaColumns, theta_totals

_CHUNK_CELLS, _CHAIN_CELLS = 500_000, 140_000


class RowWeights(NamedTuple):
    """A chunk's u*_q: its rows' weights, in the order of `theta_columns`."""

    where: slice
    blocks: Blocks
    weights: Array


class IndexLikelihood(IndexDesign):
    """The likelihood of `OrthoFE`, in general code. `fast_paths.py` has its compiled subclasses."""

    ridge = 0.0  # added to the diagonal of Sigma_ww, for effects on their typical scale
    _law_maker: LawMaker | None = None  # it may hold tables, which belong to one fit

    def __init__(self, panel: Panel, family: Distribution) -> None:
        super().__init__(panel, family)
        family, lagged = self.family, panel.rows.lagged
        self.n_points, self.tolerance = family.n_points, family.root_tolerance
        if lagged is not None:
            self.tolerance = max(self.tolerance, lagged.space.precision / 10)
        self.independent_rows = lagged is None
        self.exact_slopes = family.exact_slopes and self.independent_rows
        self.boundary = family.negligible_shape(self.rows.y)
        if family.is_gaussian and is_weighted(panel.sample):
            start = self.split(self.coordinates.origin)
            self.precisions = Precisions(self.rows, panel.blocks, start.coefficients, start.levels)
        problem = family.check_density(self._start)
        if problem is not None:
            raise ValueError(
                f"The density of family {family.name!r} {problem} (for unit "
                f"{panel.units[:1].tolist()[0]!r} at the starting values). Include every "
                "normalizing term in logpdf, and check the support."
            )

    @property
    def orders_per_row(self) -> int:
        return self.family.orders_per_row or 0

    @property
    def count_size(self) -> float:
        return self.family.count_size

    def for_one_fit(self, units: Blocks) -> IndexLikelihood:
        out = copy.copy(self)
        family, measured = self.family, self.rules.measured_counts
        out.family = family.for_sample(self.rows.y, units) if measured else copy.copy(family)
        out._law_maker = None
        return out

    @property
    def make_law(self) -> LawMaker:
        assert self.rows.lagged is not None
        if self._law_maker is None:
            self._law_maker = law_maker(self.rows.lagged, self.family, self._start.index_scale)
        return self._law_maker

    def histories(self, theta: Array, blocks: Blocks, index: Array) -> Histories:
        rows, (beta, shape, _) = self.rows, self.split(theta)
        assert rows.lagged is not None
        return Histories(self.family, shape, rows.lagged, blocks, rows.y[blocks.rows], index, beta)

    def expected_gaps(self, theta: Array, blocks: Blocks, index: Array) -> Array:
        """Return how far the features of the rows' pasts lie below what the effects predict.

        A row's term is centred on the predicted ones, since later outcomes would give it a mean.
        """
        out = []
        for where, chunk in self.chunks(blocks, 1):
            own = index[blocks.starts[where.start] : blocks.starts[where.stop]]
            histories = self.histories(theta, chunk, own)
            out.append(self.make_law(histories, get_basis(1, 1), None, None, False).expected_gaps())
        return np.hstack(out)

    def with_weighted_density(self) -> IndexLikelihood:
        out, rows = copy.copy(self), self.rows
        if rows.within_weights is not None:
            sizes = rows.totals(slice(None), rows.within_weights)
            out.rows = replace(rows, pooled=sizes, within_weights=None)
        return out

    def family_of(self, rows: Array | slice) -> Distribution:
        """Return the family of some rows, which may each be the mean of several outcomes."""
        return pooled(self.family, self.rows.pooled, rows)

    def sampler(self, blocks: Blocks) -> Distribution:
        """Return what draws the blocks' outcomes. Only a Gaussian's weights can be precisions."""
        if not self.family.exact_slopes:
            return self.family_of(blocks.rows)
        sizes = None if self.precisions is None else self.precisions.values
        return pooled(self.family, sizes, blocks.rows)

    def _chunk_rows(self, usual: int) -> int:
        """Take fewer rows if regressors are many, and more if levels are: a chunk visits all."""
        rows = min(usual, max(1024, _CHUNK_CELLS // max(len(self.rows.x), 1)))
        return max(rows, 2 * self.rows.n_levels)

    def chunks(self, blocks: Blocks, order: int, factor: int = 1) -> Iterator[tuple[slice, Blocks]]:
        terms = len(get_basis(self.dim, order))
        rows = self._chunk_rows(factor * CHUNK)
        rows = max(256, min(rows, 40 * rows // terms**2))
        if self.rows.lagged is not None:  # a chain walks its blocks side by side, period by period
            width = np.clip(_CHAIN_CELLS // (self.rows.lagged.space.n_states * terms**2), 30, 3000)
            rows = int(width * max(blocks.sizes.mean(), 1))
        return blocks.chunks(rows)

    def log_series(self, theta: Array, blocks: Blocks, effects: Array, order: int) -> Array:
        basis = get_basis(self.dim, order)
        out = np.empty((len(basis), len(blocks)))
        for where, chunk in blocks.chunks(CHUNK):
            index = self.index(theta, chunk, effects[:, where])
            coef = self.family_of(chunk.rows).log_series(
                self.rows.y[chunk.rows], index, self.split(theta).shapes, order
            )
            if len(self.rows.slopes):
                coef = self.rows.indices.lift(basis, self.loadings(chunk)).series(coef)
            out[:, where] = chunk.sum(coef)
        return out

    def loglike(self, theta: Array, blocks: Blocks, effects: Array) -> Array:
        index, family = self.index(theta, blocks, effects), self.family_of(blocks.rows)
        by_row = family.logpdf(self.rows.y[blocks.rows], index, *self.split(theta).shapes)
        if self.rows.within_weights is not None:
            by_row = by_row * self.rows.within_weights[blocks.rows]
        return blocks.sum(by_row) * self.rows.block_weights(blocks)

    def batches(
        self, theta: Array, blocks: Blocks, effects: Array, order: int, floor: float = AVERAGE_FLOOR
    ) -> Iterator[IndexBatch]:
        for where, chunk in self.chunks(blocks, order):
            yield IndexBatch(self, theta, where, chunk, effects[:, where], order, floor)

    def _score_batches(
        self, theta: Array, blocks: Blocks, effects: Array, order: int
    ) -> Iterator[IndexBatch]:
        if self.dim == 1 and self.independent_rows:
            order = min(order, self.family.exact_order or order)
        return self.batches(theta, blocks, effects, order, SCORE_FLOOR)

    def row_weights(
        self, theta: Array, blocks: Blocks, effects: Array, order: int
    ) -> Iterator[RowWeights]:
        """Yield the rows' shares of u*_q, with any weights that differ within their units."""
        for part in self._plain_weights(theta, blocks, effects, order):
            if self.rows.within_weights is not None:
                weights = Reweighting(self.rows, part.blocks, order).of_scores(part.weights)
                part = part._replace(weights=weights)
            yield part

    def row_slopes(
        self, theta: Array, blocks: Blocks, effects: Array, order: int
    ) -> Iterator[RowSlopes]:
        """Yield the derivative of `row_weights` in the rows' moving indices."""
        for part in self._plain_slopes(theta, blocks, effects, order):
            plain = self.rows.within_weights is None
            yield part if plain else Reweighting(self.rows, part.blocks, order).of_slopes(part)

    def _plain_weights(
        self, theta: Array, blocks: Blocks, effects: Array, order: int
    ) -> Iterator[RowWeights]:
        for batch in self._score_batches(theta, blocks, effects, order):
            yield RowWeights(batch.where, batch.blocks, batch.row_scores())

    def _plain_slopes(
        self, theta: Array, blocks: Blocks, effects: Array, order: int
    ) -> Iterator[RowSlopes]:
        scale = self._start.index_scale
        for batch in self._score_batches(theta, blocks, effects, order):
            static = self.rows.lagged is None or not order
            yield (
                static_slopes(batch, self.index_steps)
                if static
                else lagged_slopes(batch, FORWARD_STEP * scale)
            )

    def columns(self, blocks: Blocks, weights: Array) -> ThetaColumns:
        return ThetaColumns.of(self.rows, len(self.names), blocks, weights)

    def column_totals(self, blocks: Blocks, weights: Array) -> Array:
        """Return the sum over all blocks of `columns`, for one set of weights."""
        return theta_totals(self.rows, len(self.names), blocks, weights)

    def index_totals(self, blocks: Blocks, in_index: Array) -> Array:
        """Turn derivatives in the rows' indices into those in theta, for several functions.

        `in_index` is (functions, rows), or (functions, moving indices, rows).
        """
        rows, x = self.rows, self.rows.regressors(blocks.rows)
        in_index = in_index if in_index.ndim == 3 else in_index[:, None]
        in_matrix = np.zeros((len(x), len(rows.indices.labels), len(in_index)))
        out = np.zeros((len(in_index), len(self.names) + rows.n_levels))
        for place, lines in enumerate(in_index.swapaxes(0, 1)):
            in_matrix[:, place] = x @ lines.T
        out[:, : rows.n_coefficients] = rows.indices.on_coefficients(in_matrix).T
        for dummies, lines in zip(rows.level_dummies, in_index.swapaxes(0, 1)):
            own = dummies.take(blocks.rows)
            for total, line in zip(out, lines):
                total[len(self.names) :] += own.totals(line)
        return out

    def total_score(self, theta: Array, blocks: Blocks, effects: Array, order: int) -> Array:
        total = np.zeros(len(theta))
        for _, chunk, weights in self.row_weights(theta, blocks, effects, order):
            total += self.column_totals(chunk, self.rows.weighted(chunk, weights))
        return total

    def scores(self, theta: Array, blocks: Blocks, effects: Array, order: int) -> Matrix:
        parts = self.row_weights(theta, blocks, effects, order)
        return ThetaColumns.join(
            [self.columns(c, self.rows.weighted(c, weights)[None]) for _, c, weights in parts]
        ).matrix()

    def information(self, point: Array, blocks: Blocks, effects: Array, order: int) -> Bordered:
        theta = self.coordinates.theta(point)
        products = CrossProducts(len(self.names), self.rows)
        for batch in self._score_batches(theta, blocks, effects, order):
            chunk, single = batch.blocks, batch.blocks.single_rows()
            weights = self.rows.weighted(chunk, batch.information())
            each = np.eye(len(weights))[..., None] * np.ones(len(single))
            products.add(self.columns(single, weights), self.columns(single, each), by_row=True)
            if order:
                projection = batch.projection.take(chunk.owners)
                lines = batch.cross().swapaxes(0, 1)
                white = np.stack([projection.whiten(line) for line in lines], axis=1)
                weighted = self.rows.weighted(chunk, white)
                products.add(self.columns(chunk, -weighted), self.columns(chunk, white))
        # The model as written has counts of size 1. Its weights, as precisions, must average 1
        # over the degrees of freedom that sigma2 has.
        freedom, mean_weight = blocks.sizes - self.dim * (order > 1), 1.0
        if self.rows.unit_weights is not None:
            mean_weight = self.rows.block_weights(blocks) @ freedom / freedom.sum()
        axes, scale = self.coordinates.jacobian(point), self.coordinates.level_scale
        return products.total(axes, scale, mean_weight / self.family.count_size)

    def index_scores(self, theta: Array, blocks: Blocks, effects: Array) -> Array:
        """Return the derivative of each row's log-likelihood in its first index."""
        single = blocks.single_rows()
        return self.log_series(theta, single, blocks.spread(effects), 1)[1]

    def row_information(self, theta: Array, blocks: Blocks, effects: Array) -> Array:
        return self.family_of(blocks.rows).index_information(
            self.index(theta, blocks, effects), self.split(theta).shapes
        )

    def simulate(
        self, theta: Array, blocks: Blocks, effects: Array, rng: np.random.Generator
    ) -> IndexLikelihood:
        return self.drawn(theta, blocks, self.index(theta, blocks, effects), rng)

    def drawn(
        self, theta: Array, blocks: Blocks, index: Array, rng: np.random.Generator
    ) -> IndexLikelihood:
        """Draw outcomes for `blocks`, which must cover the rows in order, from their `index`."""
        rows = self.rows
        out = copy.copy(self)
        beta, shape, _ = self.split(theta)

        def sample(part: Blocks, at: Array) -> Array:
            return self.sampler(part).sample(at, shape, rng)

        static = rows.lagged is None
        out.rows = (
            replace(rows, y=sample(blocks, index))
            if static
            else drawn_in_turn(rows, blocks, index, beta, sample, self.lag_rules.gaps)
        )
        return out
