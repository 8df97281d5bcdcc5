"""NumPy forms of the loops that add up by segment or level, which `batch` cannot express.

Each has the name and the arguments of its loop, and adds in the same order, so that it gives the
same digits. `np.bincount` and `np.add.at` keep that order, where `np.sum` does not.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy import sparse
from scipy.sparse import csgraph

Array = npt.NDArray[Any]


def _owners(starts: Array) -> Array:
    return np.repeat(np.arange(len(starts) - 1), starts[1:] - starts[:-1])


def _totals(values: Array, codes: Array, size: int) -> Array:
    out = np.empty((len(values), size))
    for k, line in enumerate(values):
        out[k] = np.bincount(codes, line, size)
    return out


def segment_sum(values: Array, starts: Array) -> Array:
    return _totals(values[:, starts[0] : starts[-1]], _owners(starts), len(starts) - 1)


def weighted_segment_sums(values: Array, weights: Array, starts: Array) -> Array:
    out = np.empty((len(values), len(weights), len(starts) - 1))
    for m, line in enumerate(weights):
        out[:, m] = segment_sum(values * line, starts)
    return out


def within_squares(values: Array, weights: Array, starts: Array, demeaned: bool) -> Array:
    weighted, totals = values * weights, segment_sum(weights[None], starts) + 1e-300
    sums = segment_sum(weighted, starts) * demeaned
    return segment_sum(weighted * values, starts) - sums * sums / totals


def remove_direction(values: Array, direction: Array, starts: Array) -> None:
    values -= segment_sum(values * direction, starts)[:, _owners(starts)] * direction


def add_pairs(left: Array, right: Array, starts: Array, low: int, out: Array) -> None:
    owners = _owners(starts)
    firsts, sizes = starts[owners], np.diff(starts)[owners]
    for place in range(sizes.max(initial=0)):
        rows = np.flatnonzero(sizes > place)
        total = out[place][:, low + rows]
        for term in left[..., rows] * right[:, None, firsts[rows] + place]:
            total += term
        out[place][:, low + rows] = total


def add_by_level(values: Array, weights: Array, codes: Array, out: Array) -> None:
    for line, totals in zip(values * weights, out):
        for places in codes:
            np.add.at(totals, places, line)


def summed_dummies(
    weights: Array, codes: Array, loadings: Array, width: int, starts: Array
) -> tuple[Array, Array, Array]:
    n_runs, kept = len(starts) - 1, codes < width
    keys = (_owners(starts) * width + codes)[kept]
    distinct, firsts, entries = np.unique(keys, return_index=True, return_inverse=True)
    runs, levels = np.divmod(distinct, max(width, 1))
    order = np.lexsort((firsts, runs))  # a run's levels come as they are first met
    loaded = weights[:, np.nonzero(kept)[1]] * (loadings[kept] if len(loadings) else 1.0)
    data = _totals(loaded, entries, len(order))[:, order]
    ends = np.cumsum(np.tile(np.bincount(runs, minlength=n_runs), len(weights)))
    indices = np.tile(levels[order], len(weights))
    return data.ravel(), indices.astype(np.int32), np.append(0, ends).astype(np.int32)


def weighted_lines(table: Array, lines: Array, weights: Array) -> Array:
    """Add up, for each row of `lines`, those lines of `table` times their `weights`."""
    starts = np.arange(0, lines.size + 1, lines.shape[1])
    matrix = sparse.csr_array((weights.ravel(), lines.ravel(), starts), (len(lines), len(table)))
    return matrix @ table


def by_piece(coefficients: Array, pieces: Array, polynomials: Array) -> Array:
    _, n_degrees, n_entries = coefficients.shape
    table, out = coefficients.reshape(-1, n_entries), np.zeros((len(pieces), n_entries))
    lines = n_degrees * pieces[:, None] + np.arange(5)
    for low in range(0, n_degrees, 5):
        out += weighted_lines(table, lines + low, polynomials[low : low + 5].T)
    return np.ascontiguousarray(out.T)


def _pass_on(blocks: Array, starts: Array, others: Array, own: Array, out: Array) -> None:
    """Add each link's transposed block, times its lower level's entry, to its higher level."""
    lower = own[:, _owners(starts)]
    for a, line in enumerate(out):
        np.add.at(line, others, sum(blocks[b, a] * lower[b] for b in range(len(own))))


def sweep(
    mirror: bool, links: Array, starts: Array, others: Array, inverse: Array, x: Array
) -> Array:
    size, n_apart = len(x), inverse.shape[2]
    if mirror and size == 3:
        first, second = np.sort(np.indices((3, 3)), axis=0)
        links = links[second, first]
    pull = segment_sum(reduce(np.add, (links[:, b] * x[b, others] for b in range(size))), starts)
    own, out = x.copy(), np.zeros(x.shape)
    for b in range(size):
        own[:, :n_apart] -= inverse[:, b] * pull[b, :n_apart]
    _pass_on(links, starts, others, own, out)
    return out + np.hstack([own[:, :n_apart], pull[:, n_apart:]])


def sweep_many(
    links: Array, starts: Array, others: Array, inverse: Array, x: Array, out: Array
) -> None:
    fixed = False, links[None, None], starts, others, inverse[None, None]
    for place in np.flatnonzero(x.any(axis=0)):
        out[:, place] = sweep(*fixed, x[None, :, place])[0]


def add_rows(values: Array, codes: Array, low: int, out: Array) -> None:
    (lines, n), third = values.shape, values.shape[1] // 3
    in_threes = lines - lines % 3
    order = np.append(np.arange(3 * third).reshape(3, third).T, np.arange(3 * third, n))
    for places in codes[:, low : low + n] if n else ():
        starts = np.flatnonzero(np.concatenate([[True], places[1:] != places[:-1], [True]]))
        for line, totals in zip(segment_sum(values[:in_threes], starts), out):
            np.add.at(totals, places[starts[:-1]], line)
        for k in range(in_threes, lines):
            np.add.at(out[k], places[order], values[k, order])


def components(first: Array, second: Array, size: int) -> Array:
    graph = sparse.csr_matrix((np.ones(len(first), bool), (first, second)), (size, size))
    return csgraph.connected_components(graph, directed=False)[1]


def summed_products(lines: Array, count: int) -> Array:
    out = np.zeros((count, *lines.shape[1:]))
    scratch = np.empty(lines.shape[1:])
    for a in range(count):
        for case in lines:
            out[a, a:] += np.multiply(case[a], case[a:], out=scratch[a:])
        out[a + 1 :, a] = out[a, a + 1 : count]
    return out
