"""Which levels of the later group terms repeat what the units and earlier levels already fit.

Each term's first level is its base. Beyond that, a level is dropped if those before it span it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..core.arrays import Array, Blocks
from .absorption import TOLERANCE, Absorber

# Entries of a random null vector are of order one over the root of the rows, or else rounding.
_NOT_ZERO = 1e-5
_FIRST_TRY, _SPARE = 4, 3


def _components(left: Array, n_left: int, right: Array, n_right: int) -> Array:
    """Number the connected sets of `right`, when each row links its two codes."""
    size = n_left + n_right
    graph = sparse.csr_matrix((np.ones(len(left), bool), (left, n_left + right)), (size, size))
    return csgraph.connected_components(graph, directed=False)[1][n_left:]


def _last_in_each(sets: Array) -> Array:
    """Flag the last member of each set, the very first level counting as the last of all."""
    sets = np.roll(sets, -1)
    last = np.zeros(sets.max() + 1, dtype=np.int64)
    np.maximum.at(last, sets, np.arange(len(sets)))
    return np.roll(last[sets] == np.arange(len(sets)), 1)


def _closing_levels(codes: Array, first: Array, blocks: Blocks, used: Array) -> Array:
    """Flag the levels that complete a connected set with the units or with an earlier term.

    Within such a set, the dummies of the two terms add up to the same.
    """
    terms = [(blocks.spread(np.arange(len(blocks)))[used], len(blocks))]
    out = np.zeros(first[-1], dtype=bool)
    for line, low, high in zip(codes, first, first[1:]):
        term = line[used] - low, high - low
        for earlier in terms:
            out[low:high] |= _last_in_each(_components(*earlier, *term))
        terms.append(term)
    return out


def _last_entries(null: Array, sets: Array) -> Array:
    """Flag, by elimination within each connected set, the levels at which null vectors end."""
    found = np.zeros(len(null), dtype=bool)
    for _ in range(null.shape[1]):
        live = np.flatnonzero(np.linalg.norm(null, axis=1) > _NOT_ZERO)
        if not len(live):
            break
        last = np.zeros(sets.max() + 1, dtype=np.int64)
        np.maximum.at(last, sets[live], live)
        found[last[sets[live]]] = True
        pivots = null[last[sets[live]]]
        null[live] -= pivots * ((null[live] * pivots).sum(1) / (pivots**2).sum(1))[:, None]
    return found


def _without_variation(absorber: Absorber) -> Array:
    assert absorber.levels is not None
    return absorber.levels.diagonal <= TOLERANCE * absorber.level_weights


def has_redundant_levels(absorber: Absorber) -> bool:
    if absorber.levels is None:
        return False
    return bool(
        _without_variation(absorber).any()
        or np.abs(absorber.levels.null_vectors(2)).max() > _NOT_ZERO
    )


def _spanned_levels(absorber: Absorber) -> Array:
    """Flag the dummies that earlier ones span, from random vectors of their null space."""
    assert absorber.levels is not None
    blocks, codes, width = absorber.blocks, absorber.codes, absorber.n_dummies
    linked = (codes < width) & (absorber.roots > 0)
    units = np.broadcast_to(blocks.spread(np.arange(len(blocks))), codes.shape)
    sets = _components(units[linked], len(blocks), codes[linked], width)
    out, count = _without_variation(absorber), _FIRST_TRY
    while True:
        found = _last_entries(absorber.levels.without(out).null_vectors(count), sets)
        out |= found
        if np.bincount(sets[found], minlength=1).max() <= count - _SPARE:
            return out
        count = min(4 * count, 64)


def numbered(kept: Array) -> Array:
    """Return each level's column among the kept ones; their number stands for none."""
    return np.where(kept, np.cumsum(kept) - 1, kept.sum())


def independent_levels(
    codes: Array, first: Array, slopes: Array, blocks: Blocks, used: Array
) -> tuple[Array, Absorber]:
    """Flag the levels that the `used` rows can estimate, and return the absorber of those.

    `first` says where each term's codes start, and where the last ends.
    """

    def absorber(kept: Array) -> Absorber:
        return Absorber(numbered(kept)[codes], int(kept.sum()), slopes, blocks, used)

    kept = ~_closing_levels(codes, first, blocks, used) if len(codes) else np.zeros(0, dtype=bool)
    out = absorber(kept)
    # For two plain terms, the connected sets are the whole answer.
    if kept.any() and len(codes) + len(slopes) > 1 and (spanned := _spanned_levels(out)).any():
        kept[kept] = ~spanned
        out = absorber(kept)
    return kept, out
