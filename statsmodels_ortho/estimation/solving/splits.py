"""Random sample splits that do not depend on the order or the labels of the rows."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array, Blocks, offsets


def _kinds(columns: list[Array]) -> Array:
    """Number the distinct rows in sorted order."""
    order = np.lexsort(columns[::-1])
    new = np.any([np.diff(values[order]) != 0 for values in columns], axis=0)
    kinds = np.empty(len(order), dtype=np.int64)
    kinds[order] = np.r_[0, np.cumsum(new)]
    return kinds


def row_ranks(columns: list[Array], blocks: Blocks) -> Array:
    """Rank rows block by block, with blocks and rows ordered by their data alone."""
    kinds = _kinds(columns)
    signature = blocks.sum((kinds + 1) ** 2 % 1000003 * 2654435761 % 1000000007)
    owner = blocks.owners
    return np.argsort(np.lexsort([kinds, owner, blocks.spread(signature)]))


def _halves(blocks: Blocks, rows: Array, dim: int, moments_first: bool) -> tuple[Blocks, Blocks]:
    """Cut each block into held-out rows and rows for the moments.

    The moments get the larger half, and never so few rows that the effects would fit them.
    """
    sizes = blocks.sizes
    used = np.maximum((sizes + 1) // 2, np.minimum(sizes, dim + 1))
    position = blocks.position
    in_moments = (
        position < blocks.spread(used) if moments_first else position >= blocks.spread(sizes - used)
    )
    return (
        Blocks(rows[~in_moments], offsets(sizes - used), blocks.unit),
        Blocks(rows[in_moments], offsets(used), blocks.unit),
    )


def random_folds(
    blocks: Blocks, ranks: Array, dim: int, n_splits: int, rng: np.random.Generator
) -> tuple[Blocks, Blocks]:
    """Return the held-out and the moment blocks. Each split gives two folds, roles swapped."""
    rows, owner = blocks.row_numbers, blocks.owners
    folds = []
    for _ in range(n_splits):
        shuffled = rows[np.argsort(owner + rng.random(len(rows))[ranks], kind="stable")]
        folds += [_halves(blocks, shuffled, dim, first) for first in (True, False)]
    return Blocks.join([held for held, _ in folds]), Blocks.join([used for _, used in folds])


def forward_fold(blocks: Blocks, dim: int) -> tuple[Blocks, Blocks]:
    """Hold out the early rows: later outcomes depend on earlier ones, not the reverse."""
    return _halves(blocks, blocks.row_numbers, dim, moments_first=False)


def held_solos(solos: Blocks, ranks: Array, n_splits: int, rng: np.random.Generator) -> Array:
    """Return the solo output that each split holds for each member: (splits, members).

    Each split is a uniform draw, but a member's outputs take turns, which cuts the noise that
    the splits add.
    """
    places = np.empty((len(solos), n_splits), dtype=np.int64)
    in_order = np.argsort(ranks)
    for size in np.unique(solos.sizes):
        members = in_order[solos.sizes[in_order] == size]
        turns = np.tile(np.arange(size), (len(members), -(-n_splits // size), 1))
        places[members] = rng.permuted(turns, axis=2).reshape(len(members), -1)[:, :n_splits]
    return solos.row_numbers[solos.starts[:-1] + places.T]
