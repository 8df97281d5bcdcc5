"""Compiled loops of a chain over states. Blocks are the last axis, so that the loops vectorize.

A pair is the coefficient of one monomial in delta times one in delta'.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .kernels import compiled

STENCIL = 6  # the points of a lattice that an interpolation reads
_TILE = 16


@compiled
def advance(
    moments: Array, moves: Array, products: Array, successors: Array, n_states: int
) -> Array:
    """Multiply each state's `moments` by its `moves` to each outcome, and add up by successor.

    The shapes are (states, pairs, blocks) and (states, outcomes, pairs, blocks). A line of
    `products` has a pair, and then one of each factor that multiply to it.
    """
    n = moments.shape[2]
    out = np.zeros((n_states, moments.shape[1], n))
    for state in range(successors.shape[0]):
        for outcome in range(successors.shape[1]):
            target = successors[state, outcome]
            for k in range(len(products)):
                line = out[target, products[k, 0]]
                first, second = (
                    moments[state, products[k, 1]],
                    moves[state, outcome, products[k, 2]],
                )
                for i in range(n):
                    line[i] += first[i] * second[i]
    return out


@compiled
def finite_moves(series: Array, n_states: int) -> Array:
    """Return p(delta) p(delta') / p(0), from probabilities (outcomes, degrees, states * blocks)."""
    n_outcomes, size, n = series.shape[0], series.shape[1], series.shape[2] // n_states
    out, ratio = np.empty((n_states, n_outcomes, size * (size + 1) // 2, n)), np.empty(n)
    inverse = np.empty(n)
    for state in range(n_states):
        low = state * n
        for outcome in range(n_outcomes):
            mass, pair = series[outcome, 0, low : low + n], 0
            for i in range(n):
                inverse[i] = 0.0 if mass[i] < 1e-290 else 1 / mass[i]
            for a in range(size):
                first = series[outcome, a, low : low + n]
                for i in range(n):
                    ratio[i] = first[i] * inverse[i]
                for b in range(a + 1):
                    line, second = out[state, outcome, pair], series[outcome, b, low : low + n]
                    for i in range(n):
                        line[i] = ratio[i] * second[i]
                    pair += 1
    return out


@compiled
def interpolate(table: Array, firsts: Array, fractions: Array) -> Array:
    """Read `table` (lattice, entries) at points (states, blocks), into (states, entries, blocks).

    A point's stencil starts at its entry in `firsts`, and it lies in the middle step of that.
    """
    (n_states, n), width = firsts.shape, table.shape[1]
    out, tile = np.empty((n_states, width, n)), np.empty((_TILE, width))
    for state in range(n_states):
        for low in range(0, n, _TILE):
            count = min(_TILE, n - low)
            for i in range(count):
                t, at, line = fractions[state, low + i], np.uint64(firsts[state, low + i]), tile[i]
                inner, middle, outer = t * (t - 1), (t + 1) * (t - 2), (t + 2) * (t - 3)
                a, b, c = inner * middle / 120, inner * outer / 24, middle * outer / 12
                w0, w5, w1, w4 = a * (3 - t), a * (t + 2), b * (t - 2), -b * (t + 1)
                w2, w3 = c * (1 - t), c * t
                r0, r1, r2 = table[at], table[at + np.uint64(1)], table[at + np.uint64(2)]
                r3, r4 = table[at + np.uint64(3)], table[at + np.uint64(4)]
                r5 = table[at + np.uint64(5)]
                for e in range(width):
                    near = w2 * r2[e] + w3 * r3[e]
                    line[e] = near + (w1 * r1[e] + w4 * r4[e]) + (w0 * r0[e] + w5 * r5[e])
            for e in range(width):
                target = out[state, e, low : low + count]
                for i in range(count):
                    target[i] = tile[i, e]
    return out


@compiled
def recentre(moves: Array, n_atoms: int, shifts: Array, scales: Array) -> None:
    """Turn moments of z into those of ``(z + shift) * scale``, for the outcomes after the atoms."""
    n_states, top, n_pairs, n = moves.shape
    power = np.empty(n)
    for state in range(n_states):
        shift = shifts[state]
        for pair in range(n_pairs):
            for low in range(n_atoms + 1, top):
                for k in range(top - 1, low - 1, -1):
                    line, below = moves[state, k, pair], moves[state, k - 1, pair]
                    for i in range(n):
                        line[i] += shift[i] * below[i]
            power[:] = 1.0
            for k in range(n_atoms + 1, top):
                line = moves[state, k, pair]
                for i in range(n):
                    power[i] *= scales[i]
                    line[i] *= power[i]


@compiled
def expected_products(weights: Array, cross: Array, gaps: Array, products: Array) -> Array:
    """Add up over states the series `weights` times `cross`, and then its first line times `gaps`.

    The shapes are (states, terms, blocks), (terms - 1, scores, states, blocks) and (features,
    states, blocks). `cross` has no constant term, and nor has the result.
    """
    size, n_scores, n_states, n = cross.shape
    out = np.zeros((size, n_scores + len(gaps), n))
    for state in range(n_states):
        for k in range(len(products)):
            term, first = products[k, 0] - 1, weights[state, products[k, 1]]
            for score in range(n_scores):
                line, second = out[term, score], cross[products[k, 2] - 1, score, state]
                for i in range(n):
                    line[i] += first[i] * second[i]
            second = cross[products[k, 2] - 1, 0, state]
            for feature in range(len(gaps)):
                line, gap = out[term, n_scores + feature], gaps[feature, state]
                for i in range(n):
                    line[i] += first[i] * second[i] * gap[i]
    return out
