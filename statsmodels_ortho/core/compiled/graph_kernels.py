"""The compiled loops of `levels/graph.py`, which describes their arrays.

The caller makes any output as long as the rows: NumPy asks for huge pages, and numba does not.
"""

from __future__ import annotations

import numba
import numpy as np

from . import twins
from .compiling import staged, staged_with
from .elementwise import batch
from .kernels import Array
from .packed import load, plus, store, zeros


@numba.njit(inline="always")
def _entry(mirror: bool, links: Array, a: int, b: int, link: int) -> float:
    """Symmetric blocks are read from their lower triangles, which saves a third of the traffic."""
    return links[b, a, link] if mirror and a < b else links[a, b, link]


@numba.njit(inline="always")
def _sweep_sized(
    size: int,
    mirror: bool,
    links: Array,
    starts: Array,
    others: Array,
    inverse: Array,
    x: Array,
    out: Array,
) -> None:
    pull, own = np.empty(size), np.empty(size)
    for level in range(len(starts) - 1):
        low, high = np.uint64(starts[level]), np.uint64(starts[level + 1])
        first = second = third = 0.0  # side by side, so that each neighbour is fetched once
        for link in range(low, high):
            other = np.uint64(others[link])
            one = 0.0
            two = 0.0
            three = 0.0
            for b in range(size):
                value = x[b, other]
                one += _entry(mirror, links, 0, b, link) * value
                two += _entry(mirror, links, min(1, size - 1), b, link) * value
                three += _entry(mirror, links, min(2, size - 1), b, link) * value
            first = first + one
            second = second + two
            third = third + three
        pull[0] = first
        if size > 1:
            pull[1] = second
        if size > 2:
            pull[2] = third
        for a in range(3, size):
            total = 0.0
            for link in range(low, high):
                other, term = np.uint64(others[link]), 0.0
                for b in range(size):
                    term += _entry(mirror, links, a, b, link) * x[b, other]
                total += term
            pull[a] = total
        for a in range(size):
            own[a] = x[a, level]
            if level < inverse.shape[2]:
                for b in range(size):
                    own[a] -= inverse[a, b, level] * pull[b]
            out[a, level] += own[a] if level < inverse.shape[2] else pull[a]
        first = own[0]
        second = own[min(1, size - 1)]
        third = own[min(2, size - 1)]
        for link in range(low, high):
            other = np.uint64(others[link])
            for a in range(size):
                term = _entry(mirror, links, 0, a, link) * first
                if size > 1:
                    term += _entry(mirror, links, 1, a, link) * second
                if size > 2:
                    term += _entry(mirror, links, 2, a, link) * third
                for b in range(3, size):
                    term += _entry(mirror, links, b, a, link) * own[b]
                out[a, other] += term


@staged_with(twins.sweep)
def sweep(
    mirror: bool, links: Array, starts: Array, others: Array, inverse: Array, x: Array
) -> Array:
    """Multiply `x` by the links' blocks, visiting each from its lower level.

    The levels that `inverse` covers first give way to their neighbours: their entry becomes
    ``x - inverse @ pull``, and is returned in place of their product.
    """
    out = np.zeros(x.shape)
    if len(x) == 1:  # a size that is known lets the compiler unroll the inner loops
        _sweep_sized(1, False, links, starts, others, inverse, x, out)
    elif len(x) == 3 and mirror:
        _sweep_sized(3, True, links, starts, others, inverse, x, out)
    elif len(x) == 3:
        _sweep_sized(3, False, links, starts, others, inverse, x, out)
    else:
        _sweep_sized(len(x), False, links, starts, others, inverse, x, out)
    return out


@staged_with(twins.sweep_many)
def sweep_many(
    links: Array, starts: Array, others: Array, inverse: Array, x: Array, out: Array
) -> None:
    """Do as `sweep` with scalar blocks, for a packed table of vectors. `out` starts as zeros."""
    for level in range(len(starts) - 1):
        low, high = np.uint64(starts[level]), np.uint64(starts[level + 1])
        pull, own = zeros(), load(x, level)
        for link in range(low, high):
            pull = plus(pull, links[link], load(x, others[link]))
        if level < len(inverse):
            pull = own = plus(own, -inverse[level], pull)
        store(out, level, plus(load(out, level), 1.0, pull))
        for link in range(low, high):
            store(out, others[link], plus(load(out, others[link]), links[link], own))


@staged_with(twins.add_rows)
def add_rows(values: Array, codes: Array, low: int, out: Array) -> None:
    """Add each line of `values`, which start at row `low`, to `out` at every line of codes."""
    n, lines = values.shape[1], values.shape[0]
    for term in range(codes.shape[0]):
        places = codes[term, low:]
        # Rows in a run share a level, and each sum waits for the last. So three go side by side,
        # and reach memory only where the run ends.
        for k in range(0, lines - 2, 3):
            one = two = three = 0.0
            for row in range(n):
                one += values[k, row]
                two += values[k + 1, row]
                three += values[k + 2, row]
                if row == n - 1 or places[row + 1] != places[row]:
                    place = np.uint64(places[row])
                    out[k, place] += one
                    out[k + 1, place] += two
                    out[k + 2, place] += three
                    one = two = three = 0.0
        for k in range(lines - lines % 3, lines):
            line = values[k]
            totals = out[k]
            third = n // 3
            for row in range(np.uint64(third)):
                for at in (row, row + np.uint64(third), row + np.uint64(2 * third)):
                    totals[np.uint64(places[at])] += line[at]
            for row in range(3 * third, n):
                totals[np.uint64(places[row])] += line[row]


@staged
def sum_levels(values: Array, codes: Array, low: int, out: Array) -> None:
    """Fill `out`, which starts at row `low`, with each line's sum over every line of codes."""
    n = out.shape[1]
    for k in range(values.shape[0]):
        line, sums = values[k], out[k]
        sums[:] = 0.0
        for term in range(1, len(codes), 2):  # two at a time, which halves the stores
            first, second = codes[term - 1, low:], codes[term, low:]
            for row in batch(n):
                sums[row] += line[np.uint64(first[row])] + line[np.uint64(second[row])]
        if len(codes) % 2:
            last = codes[len(codes) - 1, low:]
            for row in batch(n):
                sums[row] += line[np.uint64(last[row])]


@staged
def block_products(blocks: Array, values: Array) -> Array:
    """Multiply each level's block by its vector."""
    out = np.zeros(values.shape)
    for a in range(len(values)):
        for b in range(len(values)):
            line = out[a]
            factors = blocks[a, b]
            own = values[b]
            for level in batch(len(line)):
                line[level] += factors[level] * own[level]
    return out


@staged
def third_order_moments(logs: Array, out: Array) -> None:
    """Do what `pair_exp` does, in one pass, for packed lower triangles of order 3."""
    for i in batch(logs.shape[1]):
        k11 = logs[0, i]
        k21 = logs[1, i]
        k22 = logs[2, i]
        out[0, 0, i], out[1, 1, i] = k11, k22 + k11 * k11 / 2
        out[1, 0, i] = out[0, 1, i] = k21
        out[2, 0, i] = out[0, 2, i] = logs[3, i]
        out[2, 1, i] = out[1, 2, i] = logs[4, i] + k11 * k21
        out[2, 2, i] = logs[5, i] + k21 * k21 + k11 * (k22 + k11 * k11 * (1 / 6))


@staged_with(twins.components)
def components(first: Array, second: Array, size: int) -> Array:
    """Number the connected sets of a graph by their lowest nodes, from the ends of its links."""
    lower = np.arange(size)  # a node of the same set; the lowest one points to itself
    for link in range(len(first)):
        a, b = first[link], second[link]
        while lower[a] != lower[b]:
            if lower[a] < lower[b]:
                a, b = b, a
            onward = lower[a]
            lower[a] = lower[b]
            a = onward
    out, count = np.empty(size, np.int32), 0
    for node in range(size):
        out[node] = count if lower[node] == node else out[lower[node]]
        count += lower[node] == node
    return out
