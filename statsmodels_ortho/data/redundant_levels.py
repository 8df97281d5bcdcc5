"""Which levels of the later group terms repeat what the units and earlier levels already fit.

Each term's first level is its base. Beyond that, a level is dropped if those before it span it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..core.arrays import Array, Blocks
from ..core.dummies import Dummies
from .absorption import TOLERANCE, Absorber

# Entries of a random null vector are of order one over the root of the rows, or else rounding.
_NOT_ZERO = 1e-5
_FIRST_TRY, _SPARE = 4, 3
_MAX_SHIFTS = 1000


def _components(left: Array, n_left: int, right: Array, n_right: int) -> tuple[Array, Array]:
    """Number the connected set of each code, when each row links its two codes."""
    size = n_left + n_right
    graph = sparse.csr_matrix((np.ones(len(left), bool), (left, n_left + right)), (size, size))
    sets = csgraph.connected_components(graph, directed=False)[1]
    return sets[:n_left], sets[n_left:]


def _last_in_each(sets: Array) -> Array:
    """Flag the last member of each set, the very first level counting as the last of all."""
    sets = np.roll(sets, -1)
    last = np.zeros(sets.max() + 1, dtype=np.int64)
    np.maximum.at(last, sets, np.arange(len(sets)))
    return np.roll(last[sets] == np.arange(len(sets)), 1)


def _closing_levels(
    codes: Array, first: Array, blocks: Blocks, used: Array
) -> tuple[Array, sparse.csr_array]:
    """Flag the levels that complete a connected set with the units or with an earlier term.

    Within such a set, the dummies of the two terms add up to the same. Each such difference is
    returned too, as a column.
    """
    terms = [(blocks.owners[used], len(blocks), -1)]
    out, differences = np.zeros(first[-1], dtype=bool), []
    for line, low, high in zip(codes, first, first[1:]):
        levels = line[used] - low
        for earlier, count, start in terms:
            theirs, sets = _components(earlier, count, levels, high - low)
            out[low:high] |= _last_in_each(sets)
            theirs = theirs if start >= 0 else theirs[:0]  # units have no columns
            signs = np.r_[np.ones(len(sets)), -np.ones(len(theirs))]
            cells = np.r_[low:high, start : start + len(theirs)], np.r_[sets, theirs]
            differences.append(sparse.csr_array((signs, cells), (len(out), cells[1].max() + 1)))
        terms.append((levels, high - low, low))
    return out, sparse.csr_array(sparse.hstack(differences))


def _widest(shifts: sparse.csr_array) -> sparse.csr_array | None:
    counts = np.bincount(shifts.indices, minlength=shifts.shape[1])
    chosen = np.argsort(-counts, kind="stable")[: min(_MAX_SHIFTS, (counts > 1).sum())]
    return shifts[:, chosen] if len(chosen) else None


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
    blocks, codes, width = absorber.blocks, absorber.dummies.codes, absorber.dummies.width
    linked = (codes < width) & (absorber.roots > 0)
    units = np.broadcast_to(blocks.owners, codes.shape)
    sets = _components(units[linked], len(blocks), codes[linked], width)[1]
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

    `first` says where each term's codes start, and where the last ends. The two ends of links
    are two lines of one term, and connected sets then do not tell the rank.
    """
    if not len(codes):
        return np.zeros(0, dtype=bool), Absorber(Dummies(codes), slopes, blocks, used)
    closing, differences = np.zeros(first[-1], dtype=bool), None
    if len(codes) < len(first):
        closing, differences = _closing_levels(codes, first, blocks, used)

    def absorber(kept: Array) -> Absorber:
        shifts = _widest(differences[kept]) if differences is not None and len(codes) > 1 else None
        dummies = Dummies(
            numbered(kept)[codes if kept.any() else codes[:0]], int(kept.sum()), shifts
        )
        return Absorber(dummies, slopes, blocks, used)

    kept = ~closing
    out = absorber(kept)
    # For two plain terms, the connected sets are the whole answer.
    if kept.any() and len(codes) + len(slopes) > 1 and (spanned := _spanned_levels(out)).any():
        kept[kept] = ~spanned
        out = absorber(kept)
    return kept, out
