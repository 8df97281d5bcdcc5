"""Fast paths for large binary, Gaussian and Poisson panels with one effect per unit.

Each computes the same log-likelihood series, (monomials, blocks), and the same shares of u*_q,
(scores, rows), as `IndexLikelihood` does with one index and the identity as its lift.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from ...core import taylor
from ...core.arrays import CHUNK, Array, Blocks
from ...core.basis import get_basis
from ...core.compiled import binary_kernels
from ...core.compiled.compiling import LARGE
from ...core.projection import SCORE_FLOOR, Projection
from ...data.panel import Panel
from ...data.rows import Rows
from ...families.base import Distribution
from ...families.binary import Binary, Cloglog, Logit, Probit
from ...families.exponential import Gaussian, Poisson
from .index import IndexLikelihood, RowWeights
from .row_slopes import RowSlopes

MIN_ROWS = LARGE
_CHUNK_ROWS = 4 * CHUNK
_Piece = TypeVar("_Piece", RowWeights, RowSlopes)


class _Kept(NamedTuple):
    """Some values, with the data and the theta that they are for, and the part of those data."""

    rows: Rows
    theta: bytes
    values: Array
    part: object

    def is_for(self, rows: Rows, theta: Array) -> bool:
        return self.rows is rows and self.theta == theta.tobytes()


class _Remembering(IndexLikelihood):
    """Keeps a function of the index without effects, since each theta needs several passes."""

    _known: _Kept | None = None
    _known_few: _Kept | None = None
    _known_sums: _Kept | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_known": None, "_known_few": None, "_known_sums": None}

    def _transform(self, index: Array, rows: Array | slice) -> Array:
        return index

    def _computed(self, theta: Array, rows: Array | slice) -> _Kept:
        values = self._transform(self.common_index(theta, rows), rows)
        return _Kept(self.rows, theta.tobytes(), values, rows)

    def _base(self, theta: Array, rows: Array | slice) -> Array:
        known = self._known
        if known is None or not known.is_for(self.rows, theta):
            if not isinstance(rows, slice) and 16 * len(rows) < len(self.rows.y):
                return self._base_of_few(theta, rows)
            known = self._known = self._computed(theta, slice(None))
        return known.values[rows]

    def _base_of_few(self, theta: Array, rows: Array) -> Array:
        known = self._known_few
        if known is None or not known.is_for(self.rows, theta) or known.part is not rows:
            known = self._known_few = self._computed(theta, rows)
        return known.values

    def _sum_up(self, theta: Array, blocks: Blocks) -> Array:
        """Return all that a block's effect sees of its rows: (statistics, blocks)."""
        raise NotImplementedError

    def _sums(self, theta: Array, blocks: Blocks) -> Array:
        known = self._known_sums
        if known is None or not known.is_for(self.rows, theta):
            sums = self._sum_up(theta, blocks)
            known = self._known_sums = _Kept(self.rows, theta.tobytes(), sums, blocks)
        return known.values if known.part is blocks else self._sum_up(theta, blocks)


class FastGaussian(_Remembering):
    """A block's effect sees only its mean residual."""

    is_quadratic = True

    def _transform(self, index: Array, rows: Array | slice) -> Array:
        return self.rows.y[rows] - index

    def _sum_up(self, theta: Array, blocks: Blocks) -> Array:
        return self.rows.means(blocks, self._base(theta, blocks.rows))[None]

    def log_series(self, theta: Array, blocks: Blocks, effects: Array, order: int) -> Array:
        gap = self._sums(theta, blocks)[0] - effects[0]
        precision = self.rows.counts(blocks) / self.split(theta)[1][0]
        out = np.zeros((order + 1, len(blocks)))
        out[0] = -0.5 * precision * gap**2
        out[1:2] = precision * gap
        out[2:3] = -0.5 * precision
        return out

    def row_information(self, theta: Array, blocks: Blocks, effects: Array) -> Array:
        if self.rows.pooled is not None:
            return super().row_information(theta, blocks, effects)
        return np.full(blocks.starts[-1], 1 / self.split(theta).shapes[0])


class FastPoisson(_Remembering):
    """A block matters only through its totals, and every order from 1 is the conditional score."""

    def _transform(self, index: Array, rows: Array | slice) -> Array:
        # Beyond this range a block's total could overflow or vanish.
        if not np.abs(index).max(initial=0) < 300:
            return np.full(len(index), np.nan)
        return self.rows.totals(rows, np.exp(index))

    def _events(self, blocks: Blocks) -> Array:
        return self.rows.totals(blocks.rows, self.rows.y[blocks.rows])

    def _sum_up(self, theta: Array, blocks: Blocks) -> Array:
        return np.array([*map(blocks.sum, (self._base(theta, blocks.rows), self._events(blocks)))])

    def log_series(self, theta: Array, blocks: Blocks, effects: Array, order: int) -> Array:
        exposure, count = self._sums(theta, blocks)
        if np.isnan(exposure).any():
            return super().log_series(theta, blocks, effects, order)
        out = taylor.exp(effects[0], order)
        out *= -exposure
        out[0] += count * effects[0]
        out[1:2] += count
        out /= self.family.count_size
        return out

    def _plain_weights(
        self, theta: Array, blocks: Blocks, effects: Array, order: int
    ) -> Iterator[RowWeights]:
        if not (order and self.exact_slopes) or np.isnan(self._base(theta, blocks.rows)).any():
            yield from super()._plain_weights(theta, blocks, effects, order)
            return
        for where, chunk in blocks.chunks(_CHUNK_ROWS):
            y, base = self._events(chunk), self._base(theta, chunk.rows)
            residual = y - base * chunk.spread(chunk.sum(y) / chunk.sum(base))
            yield RowWeights(where, chunk, residual[None] / self.family.count_size)


class BlockTerms(NamedTuple):
    """The results of `binary_kernels.block_terms`, with lambda padded to order 3."""

    w: Array
    sigma: Array
    by_row: Array
    projection: Projection
    multipliers: Array


class FastBinaryModes(_Remembering):
    """Compiled loops read each row's terms off a table that the family's own code fills.

    A chunk with an index beyond the table, or an order above 3, takes the general path.
    """

    family: Binary

    def __init__(self, panel: Panel, family: Binary) -> None:
        super().__init__(panel, family.tabulated())

    def index(self, theta: Array, blocks: Blocks, effects: Array) -> Array:
        return self._base(theta, blocks.rows) + blocks.spread(effects[0])

    def _arguments(self, theta: Array, chunk: Blocks, effects: Array) -> tuple[Array | int, ...]:
        y, base = self.rows.y[chunk.rows], self._base(theta, chunk.rows)
        return self.family.table, self.family.code, y, base, np.array(effects[0]), chunk.starts

    def log_series(self, theta: Array, blocks: Blocks, effects: Array, order: int) -> Array:
        if order > 3 or self.rows.pooled is not None:
            return super().log_series(theta, blocks, effects, order)
        out = np.empty((order + 1, len(blocks)))
        for where, chunk in blocks.chunks(_CHUNK_ROWS):
            sums, covered = binary_kernels.log_series(
                *self._arguments(theta, chunk, effects[:, where])
            )
            out[:, where] = (
                sums[: order + 1]
                if covered
                else super().log_series(theta, chunk, effects[:, where], order)
            )
        return out


class FastBinary(FastBinaryModes):
    """Without a lagged outcome, the projection is compiled too."""

    def block_terms(
        self, theta: Array, chunk: Blocks, effects: Array, order: int, floor: float = SCORE_FLOOR
    ) -> BlockTerms | None:
        if not 0 < order <= 3:
            return None
        w, sigma, by_row, covered = binary_kernels.block_terms(
            *self._arguments(theta, chunk, effects)
        )
        if not covered:
            return None
        projection = Projection(sigma[:order, :order], get_basis(1, order), self.caps(chunk), floor)
        multipliers = np.zeros(w.shape)
        multipliers[:order] = projection.solve(w[:order])
        return BlockTerms(w, sigma, by_row, projection, multipliers)

    def _by_chunk(
        self,
        compiled: Callable[[slice, Blocks, BlockTerms], _Piece],
        general: Callable[[Array, Blocks, Array, int], Iterator[_Piece]],
        theta: Array,
        blocks: Blocks,
        effects: Array,
        order: int,
    ) -> Iterator[_Piece]:
        for where, chunk in blocks.chunks(self._chunk_rows(_CHUNK_ROWS)):
            terms = self.block_terms(theta, chunk, effects[:, where], order)
            if terms is not None:
                yield compiled(where, chunk, terms)
                continue
            for part in general(theta, chunk, effects[:, where], order):
                low, high = where.start + part.where.start, where.start + part.where.stop
                yield part._replace(where=slice(low, high))

    def _plain_weights(
        self, theta: Array, blocks: Blocks, effects: Array, order: int
    ) -> Iterator[RowWeights]:
        def compiled(where: slice, chunk: Blocks, terms: BlockTerms) -> RowWeights:
            weights = binary_kernels.project_rows(terms.by_row, terms.multipliers, chunk.starts)
            return RowWeights(where, chunk, weights[None])

        return self._by_chunk(compiled, super()._plain_weights, theta, blocks, effects, order)

    def _plain_slopes(
        self, theta: Array, blocks: Blocks, effects: Array, order: int
    ) -> Iterator[RowSlopes]:
        return self._by_chunk(self.slopes_of, super()._plain_slopes, theta, blocks, effects, order)

    def slopes_of(self, where: slice, chunk: Blocks, terms: BlockTerms) -> RowSlopes:
        """Their `right` is minus the derivative of lambda in each row's index."""
        order, inverse = terms.projection.basis.order, np.zeros(terms.sigma.shape)
        for place, unit in enumerate(np.eye(order)):
            inverse[:order, place] = terms.projection.solve(unit[:, None])
        diagonal, left, right = binary_kernels.row_slopes(
            self.family.code, terms.by_row, terms.w, terms.sigma, terms.multipliers, inverse,
            chunk.starts,
        )  # fmt: skip
        return RowSlopes(
            where, chunk, diagonal[None, None], left[:order, None], right[:order, None]
        )

    def row_information(self, theta: Array, blocks: Blocks, effects: Array) -> Array:
        _, _, by_row, covered = binary_kernels.block_terms(*self._arguments(theta, blocks, effects))
        return by_row[:, 1] if covered else super().row_information(theta, blocks, effects)


def index_likelihood(panel: Panel, family: Distribution) -> IndexLikelihood:
    """Return the fastest likelihood that suits the panel."""
    rows, kind = panel.rows, IndexLikelihood
    if not len(rows.slopes) and len(rows.y) >= MIN_ROWS:
        fast: dict[type, type[IndexLikelihood]] = {Gaussian: FastGaussian, Poisson: FastPoisson}
        if rows.pooled is None:
            binary = FastBinary if rows.lagged is None else FastBinaryModes
            fast |= dict.fromkeys((Probit, Logit, Cloglog), binary)
        kind = fast.get(type(family), kind)
    return kind(panel, family)
