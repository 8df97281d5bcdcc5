"""The chain of a probit, a logit or an ordered outcome in one loop, written out to order 3.

It is the twin of `FiniteChain`, which is twice as slow since it stores every move. For each state,
m_ab is the coefficient of delta^a delta'^b in E[r(delta) r(delta')] on that state.
"""

from __future__ import annotations

import math

import numba
import numpy as np

from ..arrays import Array
from .kernels import compiled
from .ordered_kernels import between, tail_and_density


@compiled
def _higher_terms(logistic: bool, u: float, tail: float, density: float) -> tuple[float, float]:
    """Return the second and third coefficients of the chance to exceed a cut."""
    slope = -math.copysign(1 - 2 * tail, u) if logistic else -u
    bend = slope * slope - (2 * density if logistic else 1.0)
    return density * slope * 0.5, density * bend * (1 / 6)


@numba.njit(inline="always")
def _move(
    both: Array, state: int, target: int, p0: float, p1: float, p2: float, p3: float
) -> tuple[float, float, float]:
    """Pass a state's moments on, and return its probability's series times r - 1."""
    m00, m10, m11, m20 = both[state, 0], both[state, 1], both[state, 2], both[state, 3]
    m21, m22, m30 = both[state, 4], both[state, 5], both[state, 6]
    m31, m32, m33 = both[state, 7], both[state, 8], both[state, 9]
    inverse = 1 / p0
    r1, r2, r3 = p1 * inverse, p2 * inverse, p3 * inverse
    first, second, third = m00 * r1, m10 * r1 + m00 * r2, m20 * r1 + m10 * r2 + m00 * r3
    h10, h20, h30 = m10 + first, m20 + second, m30 + third
    h21, h31 = m21 + m11 * r1 + m10 * r2, m31 + m21 * r1 + m11 * r2 + m10 * r3
    h32, h33 = m32 + m22 * r1 + m21 * r2 + m20 * r3, m33 + m32 * r1 + m31 * r2 + m30 * r3
    both[target, 0] += m00 * p0
    both[target, 1] += h10 * p0
    both[target, 2] += (m11 + m10 * r1) * p0 + h10 * p1
    both[target, 3] += h20 * p0
    both[target, 4] += h21 * p0 + h20 * p1
    both[target, 5] += (m22 + m21 * r1 + m20 * r2) * p0 + h21 * p1 + h20 * p2
    both[target, 6] += h30 * p0
    both[target, 7] += h31 * p0 + h30 * p1
    both[target, 8] += h32 * p0 + h31 * p1 + h30 * p2
    both[target, 9] += h33 * p0 + h32 * p1 + h31 * p2 + h30 * p3
    return first, second, third


@numba.njit(inline="always")
def _clear(both: Array, first: int, count: int) -> None:
    for state in range(first, first + np.uint64(count)):
        for pair in range(10):
            both[state, pair] = 0.0


@numba.njit(inline="always")
def _add(own: Array, score: int, factor: float, first: float, second: float, third: float) -> None:
    own[0, np.uint64(score)] += factor * first
    own[1, np.uint64(score)] += factor * second
    own[2, np.uint64(score)] += factor * third


@compiled
def walk(
    logistic: bool, cuts: Array, index: Array, observed: Array, slopes: Array, starts: Array,
    table: Array, places: Array, successors: Array, size: int, shifts: Array, latest: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Return the blocks' moments (10, blocks), and the rows' shares of Sigma_wu (3, scores, rows).

    A state's features are the line of `table` that lies so far after the row's entry in `places`.
    There are `size` patterns of lags. Given ones multiply a pattern by `shifts`, and add `latest`.
    """
    top, n_features, growth = len(cuts), len(observed), size * (len(successors) > size)
    totals, cross = np.zeros((10, len(starts) - 1)), np.empty((3, top + n_features, len(index)))
    both, own = np.zeros((2 * (len(successors) + size), 10)), np.empty((3, top + n_features))
    other = np.uint64(len(successors) + size)  # `both` holds this row's states and the next's
    at_cuts, lines = np.empty((len(successors), top, 3)), np.empty(len(successors), np.uint64)
    last = np.uint64(len(table) - 1)
    for block in range(len(starts) - 1):
        here, there, live = np.uint64(0), other, size
        for row in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
            is_first = row == starts[block]
            if is_first or shifts[row] > 1:
                _clear(both, there, live)
                both[there + np.uint64(latest[row]), 0] = 1.0 * is_first
                for state in range(0 if is_first else live):
                    target = state // size * size + (state * shifts[row] + latest[row]) % size
                    for pair in range(10):
                        both[there + np.uint64(target), pair] += both[here + np.uint64(state), pair]
                here, there = there, here
            _clear(both, there, live + growth)
            for score in range(top + n_features):
                own[0, score] = own[1, score] = own[2, score] = 0.0
            # The states' cuts come first, since the processor can then overlap them.
            for state in range(np.uint64(live)):
                line = lines[state] = min(state + np.uint64(places[row]), last)
                at = index[row]
                for m in range(n_features):
                    at += (table[line, m] - observed[m, row]) * slopes[m, row]
                for k in range(top if both[here + state, 0] else 0):
                    at_cuts[state, k, 0] = u = at - cuts[k]
                    at_cuts[state, k, 1], at_cuts[state, k, 2] = tail_and_density(logistic, u)
            for state in range(np.uint64(live)):
                if both[here + state, 0] == 0.0:
                    continue
                line = lines[state]
                high, high_tail, a1, a2, a3, c1, c2, c3 = np.inf, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
                for k in range(top + 1):
                    low, low_tail, b1, b2, b3 = -np.inf, 0.0, 0.0, 0.0, 0.0
                    if k < top:
                        low, low_tail = at_cuts[state, k, 0], at_cuts[state, k, 1]
                        b1 = at_cuts[state, k, 2]
                        b2, b3 = _higher_terms(logistic, low, low_tail, b1)
                    p0, p1 = between(high, high_tail, low, low_tail), a1 - b1
                    if not p0 < 1e-290:
                        target = there + np.uint64(successors[state, k])
                        g1, g2, g3 = _move(both, here + state, target, p0, p1, a2 - b2, a3 - b3)
                        c1, c2, c3 = c1 + g1 * p1, c2 + g2 * p1, c3 + g3 * p1
                        if k > 1:
                            _add(own, k - 1, -a1, g1, g2, g3)
                        if 0 < k < top:
                            _add(own, k, b1, g1, g2, g3)
                    high, high_tail, a1, a2, a3 = low, low_tail, b1, b2, b3
                _add(own, 0, 1.0, c1, c2, c3)
                for m in range(n_features):
                    _add(own, top + m, table[line, m] - observed[m, row], c1, c2, c3)
            for term in range(3):
                for score in range(top + n_features):
                    cross[term, score, row] = own[term, score]
            here, there, live = there, here, live + growth
        for state in range(np.uint64(live)):
            for pair in range(10):
                totals[pair, block] += both[here + state, pair]
    return totals, cross
