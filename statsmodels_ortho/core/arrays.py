"""The array type, and ragged blocks of rows that are walked in chunks.

Values by row are (..., rows), in the order of the blocks. `Blocks.sum` takes them to (..., blocks),
and `Blocks.spread` repeats a block's value for each of its rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from .compiled import kernels

Array = kernels.Array

# Rows that are worked on together. The lines of an array of 8192 would compete for the same places
# in the processor's cache, which makes some loops three times slower.
CHUNK = 8000


def flat(values: Array, leading: int = 1) -> Array:
    """Return a writable C-ordered float array whose trailing axes are merged into one."""
    flags = values.flags
    if not (flags.c_contiguous and flags.writeable and values.dtype == np.float64):
        values = np.array(values, dtype=np.float64, order="C")
    return values.reshape(*values.shape[:leading], prod(values.shape[leading:]))


def by_lines(values: Array) -> Array:
    """Return lines that a compiled loop can read. Unlike `flat`, it copies no slice of columns."""
    is_ready = values.ndim == 2 and values.dtype == np.float64 and values.strides[1] == 8
    return values if is_ready and values.flags.writeable else flat(values)


def in_order(values: Array, order: Array) -> Array:
    """Return ``values[:, order]`` for row numbers, several times faster."""
    out = np.empty((len(values), len(order)), values.dtype)
    for line, own in zip(values, out):
        line.take(order, out=own, mode="clip")  # any other mode fills a buffer first
    return out


def dot(first: Array, second: Array) -> float:
    """Sum the products of two arrays of one shape, for which BLAS would wake its threads."""
    axes = list(range(first.ndim))
    return float(np.einsum(first, axes, second, axes, []))


def spans(length: int, width: int) -> Iterator[slice]:
    """Cut ``range(length)`` into slices of at most `width`."""
    width = max(1, width)
    for low in range(0, length, width):
        yield slice(low, min(low + width, length))


def offsets(sizes: Array) -> Array:
    """Return where each of consecutive runs starts, and where the last ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


@dataclass(frozen=True)
class Blocks:
    """Sets of rows, each tied to one unit's effects.

    Block ``b`` holds ``rows[starts[b]:starts[b + 1]]``. A row may be in several blocks,
    which is how splits and resamples share one copy of the data.
    """

    rows: Array | slice
    starts: Array
    unit: Array

    def __len__(self) -> int:
        return len(self.unit)

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    @property
    def row_numbers(self) -> Array:
        rows = self.rows
        return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows

    @property
    def position(self) -> Array:
        """Each row's place within its block."""
        return np.arange(self.starts[-1]) - self.spread(self.starts[:-1])

    @property
    def owners(self) -> Array:
        """Each row's block."""
        return self.spread(np.arange(len(self)))

    def sum(self, values: Array) -> Array:
        """Add up the last axis, one entry per row, within blocks."""
        table = flat(values.reshape(prod(values.shape[:-1]), values.shape[-1]))
        return kernels.segment_sum(table, self.starts).reshape(*values.shape[:-1], len(self))

    def weighted_sums(self, values: Array, weights: Array) -> Array:
        """Sum each line of `values` times each of `weights`: (values, weights, blocks)."""
        return kernels.weighted_segment_sums(by_lines(values), flat(weights), self.starts)

    def mean(self, values: Array) -> Array:
        return self.sum(values) / np.maximum(self.sizes, 1)

    def spread(self, values: Array) -> Array:
        """Repeat the last axis, one entry per block, over the blocks' rows."""
        return np.repeat(values, self.sizes, axis=-1)

    def first_values(self, values: Array) -> tuple[Array, Array]:
        """Return each block's first value, and whether any other of its rows differs."""
        first = values[self.starts[:-1]]
        return first, self.sum(values != self.spread(first)) > 0

    def take(self, chosen: Array) -> Blocks:
        sizes = self.sizes[chosen]
        starts = offsets(sizes)
        places = np.arange(starts[-1]) + np.repeat(self.starts[chosen] - starts[:-1], sizes)
        rows = places + self.rows.start if isinstance(self.rows, slice) else self.rows[places]
        return Blocks(rows, starts, self.unit[chosen])

    def cut_before(self, flags: Array) -> Blocks:
        """Return the same rows in shorter blocks: each flagged row starts one."""
        starts = np.union1d(self.starts, np.flatnonzero(flags))
        return Blocks(self.rows, starts, self.spread(self.unit)[starts[:-1]])

    def as_one(self) -> Blocks:
        """Return all these rows as a single block."""
        return Blocks(self.rows, self.starts[[0, -1]], np.arange(1))

    def single_rows(self) -> Blocks:
        """Return each row as a block of its own."""
        return Blocks(self.rows, np.arange(self.starts[-1] + 1), self.spread(self.unit))

    def renumbered(self) -> Blocks:
        """Return the same blocks, for arrays that hold just their rows."""
        return Blocks(slice(0, int(self.starts[-1])), self.starts, self.unit)

    def chunks(self, max_rows: int) -> Iterator[tuple[slice, Blocks]]:
        """Yield runs of whole blocks with about `max_rows` rows, so that memory is bounded."""
        if len(self) and self.starts[0] == 0 and self.starts[-1] <= max_rows:
            yield slice(0, len(self)), self
            return
        low = 0
        while low < len(self):
            reach = int(np.searchsorted(self.starts, self.starts[low] + max_rows, "right")) - 1
            high = max(reach, low + 1)
            first, last = int(self.starts[low]), int(self.starts[high])
            rows = (
                slice(self.rows.start + first, self.rows.start + last)
                if isinstance(self.rows, slice)
                else self.rows[first:last]
            )
            starts = self.starts[low : high + 1] - first
            yield slice(low, high), Blocks(rows, starts, self.unit[low:high])
            low = high

    def by_length(self) -> Iterator[tuple[Array, Array]]:
        """Yield the blocks of each length, and their rows as a (blocks, length) table."""
        rows = self.row_numbers
        for size in np.unique(self.sizes[self.sizes > 0]):
            chosen = np.flatnonzero(self.sizes == size)
            yield chosen, rows[self.starts[chosen, None] + np.arange(size)]

    @staticmethod
    def join(parts: list[Blocks]) -> Blocks:
        return Blocks(
            np.concatenate([part.row_numbers for part in parts]),
            offsets(np.concatenate([part.sizes for part in parts])),
            np.concatenate([part.unit for part in parts]),
        )


def as_slice(rows: Array) -> Array | slice:
    """Return consecutive rows as a slice, which sparse matrices take several times faster."""
    if rows.ndim == 1 and len(rows) and (np.diff(rows) == 1).all():
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return rows
