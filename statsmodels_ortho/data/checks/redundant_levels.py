"""Which levels of the later group terms repeat what the units and earlier levels already fit.

Each term's first level is its base. Beyond that, a level is dropped if those before it span it.

Where a term needs several bases, their choice moves the units' effects against each other, which
the prior would see. The most typical levels are then the bases, so that no label has a say.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...core.arrays import Array, Blocks
from ...core.compiled.graph_kernels import components
from ...core.levels.dummies import Dummies
from ..absorption import TOLERANCE, Absorber

# Entries of a random null vector are of order one over the root of the rows, or else rounding.
_NOT_ZERO = 1e-5
_FIRST_TRY, _MOST_TRIED, _SPARE = 4, 64, 3
_MAX_SHIFTS = 1000
# From a term's place among the lines of codes, to the ranks of its levels.
Ranking = Callable[[int], Array]


def connected_sets(left: Array, n_left: int, right: Array, n_right: int) -> tuple[Array, Array]:
    """Number the connected set of each code, when each row links its two codes."""
    ends = left.astype(np.int64), np.add(right, n_left, dtype=np.int64)
    sets = components(*ends, int(n_left + n_right))
    return sets[:n_left], sets[n_left:]


def _last_in_each(sets: Array, ranks: Array) -> Array:
    """Flag the member of each set that has the highest rank."""
    last = np.full(sets.max() + 1, -1)
    np.maximum.at(last, sets, ranks)
    return last[sets] == ranks


def typical_last(codes: Array, size: int, weights: Array, variables: Iterable[Array]) -> Array:
    """Rank a term's levels, with the one whose mean is surest to be near zero as the last.

    The first of the `variables`, which are demeaned within units, decides. The others break ties.
    """
    counts = np.bincount(codes, weights, size) + 1e-300
    keys: list[Array] = []
    for values in variables:
        means = np.bincount(codes, weights * values, size) / counts
        means /= np.abs(values).max() + 1e-300
        if not keys:
            noise = np.mean(means**2) * np.minimum(counts.mean() / counts, 1e6)
            keys.append(-np.sqrt(means**2 + noise))
        keys.append(means)
    return np.argsort(np.lexsort(np.round(keys[::-1], 10)))


def ranking_by(
    codes: Array, first: Array, blocks: Blocks, weights: Array, lines: list[Array]
) -> Ranking:
    """Return what ranks each line's levels by `typical_last`, from their means of some `lines`."""

    def ranking(line: int) -> Array:
        low, high = first[line : line + 2]
        totals = blocks.sum(weights) + 1e-300
        variables = (each - blocks.spread(blocks.sum(each * weights) / totals) for each in lines)
        return typical_last(codes[line] - low, high - low, weights, variables)

    return ranking


def _constant_within(values: Array, levels: Array, size: int) -> Array:
    """Flag the levels in which standardized values do not vary."""
    some = np.zeros(size)
    some[levels] = values
    return np.bincount(levels, np.abs(values - some[levels]) > 1e-9, size) == 0


def _closing_levels(
    codes: Array, first: Array, blocks: Blocks, used: Array, ranks: Array, typical: Ranking | None,
    loadings: Array | None,
) -> tuple[Array, sparse.csr_array]:  # fmt: skip
    """Flag the levels that complete a connected set with the units or with an earlier term.

    Within such a set, the dummies of the two terms add up to the same. Each such difference is
    returned too, as a column. The `ranks` of a term with several bases become `typical` ones. A
    slope closes no set, but is flagged where its variable does not vary within a level.
    """
    terms = [(blocks.owners[used], len(blocks), -1)]
    out, differences = np.zeros(first[-1], dtype=bool), [sparse.csr_array((first[-1], 0))]
    for place, (line, low, high) in enumerate(zip(codes, first, first[1:])):
        levels = line[used] - low
        if loadings is not None and (loadings[place] != 1).any():
            out[low:high] = _constant_within(loadings[place, used], levels, high - low)
            continue
        found = [connected_sets(earlier, count, levels, high - low) for earlier, count, _ in terms]
        if typical is not None and any(np.ptp(sets) for _, sets in found):
            ranks[low:high] = low + typical(place)
        for (theirs, sets), (_, _, start) in zip(found, terms):
            out[low:high] |= _last_in_each(sets, ranks[low:high])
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


def _sets_of_levels(absorber: Absorber) -> Array:
    blocks, codes, width = absorber.blocks, absorber.dummies.codes, absorber.dummies.width
    linked = (codes < width) & (absorber.roots > 0)
    units = np.broadcast_to(blocks.owners, codes.shape)
    return connected_sets(units[linked], len(blocks), codes[linked], width)[1]


def _ends_of(null: Array, absorber: Absorber, ranks: Array) -> tuple[Array, int]:
    """Flag the levels at which null vectors end, and count the most in one connected set."""
    found = np.zeros(len(null), dtype=bool)
    if not (np.linalg.norm(null, axis=1) > _NOT_ZERO).any():
        return found, 0
    order, sets = np.argsort(ranks), _sets_of_levels(absorber)
    found[order] = _last_entries(null[order], sets[order])
    return found, int(np.bincount(sets[found]).max())


def _spanned_along_shifts(absorber: Absorber, ranks: Array) -> Array:
    """Flag those of the `spanned_levels` that an iterative solver knows of without iterating."""
    assert absorber.levels is not None
    if not absorber.levels.is_iterative or _without_variation(absorber).any():
        return np.zeros(len(ranks), dtype=bool)
    return _ends_of(absorber.levels.null_along_shifts(_MOST_TRIED), absorber, ranks)[0]


def spanned_levels(absorber: Absorber, ranks: Array) -> Array:
    """Flag the dummies that earlier ones span, from random vectors of their null space."""
    assert absorber.levels is not None
    out, count = _without_variation(absorber), _FIRST_TRY
    while True:
        matrix = absorber.levels.without(out) if out.any() else absorber.levels
        found, most = _ends_of(matrix.null_vectors(count), absorber, ranks)
        out |= found
        if most <= count - _SPARE:
            return out
        count = min(2 * count, _MOST_TRIED)


def numbered(kept: Array) -> Array:
    """Return each level's column among the kept ones; their number stands for none."""
    return np.where(kept, np.cumsum(kept) - 1, kept.sum())


def independent_levels(
    codes: Array,
    first: Array,
    slopes: Array,
    blocks: Blocks,
    used: Array,
    typical: Ranking | None = None,
    loadings: Array | None = None,
) -> tuple[Array, Absorber]:
    """Flag the levels that the `used` rows can estimate, and return the absorber of those.

    `first` says where each term's codes start, and where the last ends. The two ends of links
    are two lines of one term, and connected sets then do not tell the rank.
    """
    if not len(codes):
        return np.zeros(0, dtype=bool), Absorber(Dummies(codes), slopes, blocks, used)
    every = Dummies(codes, int(first[-1]), loadings=loadings)
    if len(codes) == len(first):
        return _independent(every, slopes, blocks, used, np.arange(first[-1]), None)[:2]
    ranks = np.arange(first[-1])
    ranks[first[:-1]] = first[1:] - 1  # the first level counts as its term's last
    ranks[np.delete(np.arange(first[-1]), first[:-1])] -= 1
    closing = _closing_levels(codes, first, blocks, used, ranks, typical, loadings)
    kept, out, n_spanned = _independent(every, slopes, blocks, used, ranks, closing)
    # The prior's mean takes up one direction for each slope, such as a trend in the years.
    if typical is not None and n_spanned > len(slopes):
        again = np.concatenate([low + typical(place) for place, low in enumerate(first[:-1])])
        if (again != ranks).any():
            closing = _closing_levels(codes, first, blocks, used, again, None, loadings)
            kept, out, _ = _independent(every, slopes, blocks, used, again, closing)
    return kept, out


def _independent(
    every: Dummies,
    slopes: Array,
    blocks: Blocks,
    used: Array,
    ranks: Array,
    closing: tuple[Array, sparse.csr_array] | None,
) -> tuple[Array, Absorber, int]:
    """Drop the `closing` levels and any more that others span, and count the latter."""
    kept, differences = (~closing[0], closing[1]) if closing else (np.ones(len(ranks), bool), None)

    n_lines = len(every.codes)

    def absorber(kept: Array) -> Absorber:
        shifts = _widest(differences[kept]) if differences is not None and n_lines > 1 else None
        return Absorber(replace(every.only(kept), shifts=shifts), slopes, blocks, used)

    out, n_kept = absorber(kept), kept.sum()
    # For two plain terms, the connected sets are the whole answer.
    if n_lines + len(slopes) > 1 or every.loadings is not None:
        for find in (_spanned_along_shifts, spanned_levels):
            if kept.any() and (spanned := find(out, ranks[kept])).any():
                kept[kept] = ~spanned
                out = absorber(kept)
    return kept, out, int(n_kept - kept.sum())
