"""The numbers that a panel's likelihood reads.

These are y, x, the slope variables and the later terms' dummies of docs/notation.md, with the
weights.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..core.arrays import Array, Blocks, in_order
from ..core.index import ONE_INDEX, Indices
from ..core.levels.dummies import Dummies
from .history.lagged import Lagged
from .instruments.first_stage import FirstStage


@dataclass(frozen=True)
class Rows:
    """Rows are sorted by unit, and matrices are (columns, rows).

    A row counts for the product of three things. `pooled` belongs to the block's likelihood.
    `within_weights` multiply what the row adds to a sum once it is corrected, and `unit_weights`
    all that its block adds.
    """

    y: Array
    x: Array  # less `centre`
    centre: Array
    slopes: Array  # standardized
    dummies: Dummies  # of the later terms
    offset: Array | None = None
    lagged: Lagged | None = None
    # How many outcomes each row is the mean of: its trials, or its weight over its unit's.
    pooled: Array | None = None
    unit_weights: Array | None = None  # they average 1 over the rows
    within_weights: Array | None = None  # each row's weight over its unit's, unless it is pooled
    certain: Array | None = None  # as in the sample
    indices: Indices = ONE_INDEX
    # With several indices, each grouped one has its own columns for the later terms' levels.
    dummies_by_index: tuple[Dummies, ...] = ()
    first_stage: FirstStage | None = None
    # The places in x of a gaussian's endogenous columns, or of another family's controls.
    endogenous: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    controls: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    # Under selection, the places of the columns that only the rows with an outcome have.
    unseen: Array = field(default_factory=lambda: np.zeros(0, dtype=int))

    @property
    def n_coefficients(self) -> int:
        return len(self.indices.names) if self.indices.several else len(self.x)

    @property
    def moving_coefficients(self) -> Array:
        """The places of the coefficients that enter only indices with a unit effect."""
        indices = self.indices
        if not indices.several:
            return np.arange(len(self.x))
        return np.flatnonzero(~indices.places[:, indices.n_moving :].any(axis=(1, 2)))

    @property
    def has_row_slopes(self) -> bool:
        """Whether derivatives in the moving indices give those of u*_q in all the levels."""
        others = self.level_dummies[self.indices.n_moving :]
        return not len(self.unseen) and not any((each.codes < each.width).any() for each in others)

    @property
    def level_dummies(self) -> tuple[Dummies, ...]:
        """The dummies of the levels in theta, for each grouped index. All have the same width."""
        return self.dummies_by_index or (self.dummies,)

    @property
    def n_levels(self) -> int:
        return self.level_dummies[0].width

    def of_levels(self, levels: Array, rows: Array | slice) -> Array:
        """Return what some values of the levels, on the last axis, add to the rows' indices."""
        parts = [dummies.take(rows).times(levels) for dummies in self.level_dummies]
        if not self.indices.several:
            return parts[0]
        parts += [np.zeros(parts[0].shape)] * (len(self.indices.labels) - len(parts))
        return np.stack(parts, axis=-2)

    def ordinary(self, blocks: Blocks, values: Array) -> Array:
        """Put the mean of its block's other rows in the place of each certain row's values.

        Starts, scales and priors are made from these, so that such a row changes nothing.
        """
        if self.certain is None:
            return values
        usual = self.certain[blocks.rows] == 0
        counts, sums = blocks.sum(1.0 * usual), blocks.sum(values * usual)
        overall = sums.sum(axis=-1, keepdims=True) / max(counts.sum(), 1)
        means = np.where(counts > 0, sums / np.maximum(counts, 1), overall)
        return np.where(usual, values, blocks.spread(means))

    def regressors(self, rows: Array | slice) -> Array:
        """Return ``x[:, rows]``, by a way that is several times faster for scattered rows."""
        return self.x[:, rows] if isinstance(rows, slice) else in_order(self.x, rows)

    def totals(self, rows: Array | slice, values: Array) -> Array:
        """Turn values for one outcome of each row into those for all of its outcomes."""
        return values if self.pooled is None else values * self.pooled[rows]

    def in_averages(self, rows: Array | slice, values: Array) -> Array:
        """Return the `totals`, as they count within their unit."""
        values = self.totals(rows, values)
        return values if self.within_weights is None else values * self.within_weights[rows]

    def counts(self, blocks: Blocks) -> Array:
        """Return the number of outcomes in each block."""
        return blocks.sizes if self.pooled is None else blocks.sum(self.pooled[blocks.rows])

    def in_doubt(self, rows: Array | slice) -> Array | None:
        """Return each row's number of outcomes that are not certain, unless that is always 1."""
        if self.certain is None:
            return None if self.pooled is None else self.pooled[rows]
        return self.totals(rows, 1.0 * (self.certain[rows] == 0))

    def means(self, blocks: Blocks, values: Array) -> Array:
        """Average the rows' values over each block's outcomes; 0 if it has none."""
        sums = blocks.sum(self.totals(blocks.rows, values))
        return sums / np.where(blocks.sizes, self.counts(blocks), 1)

    def block_weights(self, blocks: Blocks) -> Array:
        return np.ones(len(blocks)) if self.unit_weights is None else self.unit_weights[blocks.unit]

    def weighted(self, blocks: Blocks, values: Array) -> Array:
        """Multiply values by row, on the last axis, by their units' weights."""
        if self.unit_weights is None:
            return values
        return values * blocks.spread(self.block_weights(blocks))

    def outer_weights(self, blocks: Blocks) -> Array | None:
        """Return the part of each row's weight that the likelihood does not hold, if any."""
        if self.within_weights is None:
            return None if self.unit_weights is None else blocks.spread(self.block_weights(blocks))
        return self.weighted(blocks, self.within_weights[blocks.rows])

    def weights(self, blocks: Blocks) -> Array | None:
        """Return what each row counts for, unless all count alike."""
        outer = self.outer_weights(blocks)
        if outer is None:
            return None if self.pooled is None else self.pooled[blocks.rows]
        return self.totals(blocks.rows, outer)
