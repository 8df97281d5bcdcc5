"""Compiled loops of a chain over states. Blocks are the last axis, so that the loops vectorize.

A pair is the coefficient of one monomial in delta times one in delta'.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from . import twins
from .compiling import staged, staged_with
from .elementwise import batch, helper, where

STENCIL = 6  # the points of a lattice that an interpolation reads
_TILE = 32


def _advance_in_numpy(
    moments: Array, moves: Array, products: Array, successors: Array, n_states: int
) -> Array:
    """Take a state's outcomes together, unless two of them share a successor."""
    out = np.zeros((n_states, moves.shape[2], moments.shape[2]))
    lines = [(to, [*zip(rest[::2], rest[1::2])]) for to, *rest in products.tolist()]
    for m, own, targets in zip(moments, moves, successors):
        n_groups = 1 if len(set(targets.tolist())) == len(targets) else len(targets)
        for t, places in zip(
            np.split(own[: len(targets)], n_groups), targets.reshape(n_groups, -1)
        ):
            totals = out[places]
            for to, ((a, b), *rest) in lines:
                total = m[a] * t[:, b]
                for c, d in rest:
                    if c >= 0:
                        total += m[c] * t[:, d]
                totals[:, to] += total
            out[places] = totals
    return out


@staged_with(_advance_in_numpy)
def advance(
    moments: Array, moves: Array, products: Array, successors: Array, n_states: int
) -> Array:
    """Multiply each state's `moments` by its `moves` to each outcome, and add up by successor.

    The shapes are (states, pairs, blocks) and (states, outcomes, pairs, blocks). A line of
    `products` has a pair, and then up to four times two pairs that multiply to it, padded with -1.
    """
    n = moments.shape[2]
    out = np.zeros((n_states, moves.shape[2], n))
    for state in range(successors.shape[0]):
        m = moments[state]
        for outcome in range(successors.shape[1]):
            t, total = moves[state, outcome], out[successors[state, outcome]]
            for k in range(len(products)):
                to, a, b, c, d, e, f, g, h = products[k]
                if g >= 0:  # several products to a store, since stores are what takes the time
                    for i in batch(n):
                        first = m[a, i] * t[b, i] + m[c, i] * t[d, i]
                        total[to, i] += first + m[e, i] * t[f, i] + m[g, i] * t[h, i]
                elif e >= 0:
                    for i in batch(n):
                        total[to, i] += m[a, i] * t[b, i] + m[c, i] * t[d, i] + m[e, i] * t[f, i]
                elif c >= 0:
                    for i in batch(n):
                        total[to, i] += m[a, i] * t[b, i] + m[c, i] * t[d, i]
                else:
                    for i in batch(n):
                        total[to, i] += m[a, i] * t[b, i]
    return out


@staged
def finite_moves(series: Array, n_states: int) -> tuple[Array, Array]:
    """Return p(delta) p(delta') / p(0), from probabilities (outcomes, degrees, states * blocks).

    Its terms below the top degree are by outcome, and those of degree 1 and up are added over them.
    """
    n_outcomes = series.shape[0]
    size = series.shape[1]
    n = series.shape[2] // n_states
    n_pairs = size * (size - 1) // 2
    ratio = np.empty(n)
    inverse = np.empty(n)
    moves, kernels = np.empty((n_states, n_outcomes, n_pairs, n)), np.zeros((n_states, n_pairs, n))
    for state in range(n_states):
        low = state * n
        for outcome in range(n_outcomes):
            mass = series[outcome, 0, low : low + n]
            for i in batch(n):
                inverse[i] = where(mass[i] < 1e-290, 0.0, 1 / mass[i])
            for a in range(size):
                first = series[outcome, a, low : low + n]
                for i in batch(n):
                    ratio[i] = first[i] * inverse[i]
                for b in range(a + 1):
                    second = series[outcome, b, low : low + n]
                    if a < size - 1:
                        line = moves[state, outcome, a * (a + 1) // 2 + b]
                        for i in batch(n):
                            line[i] = ratio[i] * second[i]
                    if b:
                        line = kernels[state, a * (a - 1) // 2 + b - 1]
                        for i in batch(n):
                            line[i] += ratio[i] * second[i]
    return moves, kernels


@staged
def at_states(
    features: Array, observed: Array, slopes: Array, index: Array, rows: Array
) -> tuple[Array, Array]:
    """Return `features` (features, states, rows or 1) less the observed, and the index there."""
    (size, n_states, width), n = features.shape, len(rows)
    gaps, out = np.empty((size, n_states, n)), np.empty((n_states, n))
    own, slope = np.empty(n), np.empty(n)
    for i in batch(n):
        own[i] = index[np.uint64(rows[i])]
    out[:] = own
    for m in range(size):
        for i in batch(n):
            own[i], slope[i] = observed[m, np.uint64(rows[i])], slopes[m, np.uint64(rows[i])]
        for state in range(n_states):
            gap = gaps[m, state]
            line = out[state]
            values = features[m, state]
            for i in batch(n):
                gap[i] = (values[0] if width == 1 else values[i]) - own[i]
                line[i] += gap[i] * slope[i]
    return gaps, out


@helper
def _lagrange(t: float) -> tuple[float, ...]:
    """Return the weights of the points -2, ..., 3 in the polynomial through them, at `t`."""
    inner = t * (t - 1)
    middle = (t + 1) * (t - 2)
    outer = (t + 2) * (t - 3)
    a, b = inner * middle * (1 / 120), inner * outer * (1 / 24)
    c = middle * outer * (1 / 12)
    return a * (3 - t), b * (t - 2), c * (1 - t), c * t, -b * (t + 1), a * (t + 2)


def _interpolate_in_numpy(table: Array, size: int, firsts: Array, fractions: Array) -> Array:
    lines, weights = firsts.reshape(-1, 1) + np.arange(STENCIL), _lagrange(fractions.ravel())
    out = twins.weighted_lines(table[:, :size], lines, np.column_stack(weights))
    return np.ascontiguousarray(out.reshape(*firsts.shape, size).swapaxes(1, 2))


@staged_with(_interpolate_in_numpy)
def interpolate(table: Array, size: int, firsts: Array, fractions: Array) -> Array:
    """Read the first entries of `table` at points (states, blocks), into (states, size, blocks).

    A point's stencil starts at its entry in `firsts`, and it lies in the middle step of that.
    """
    (n_states, n), width = firsts.shape, np.uint64(table.shape[1])
    out, tile = np.empty((n_states, size, n)), np.empty((_TILE, size))
    values = table.ravel()
    for state in range(n_states):
        for low in range(0, n, _TILE):
            count = min(_TILE, n - low)
            for i in range(count):
                t, r0 = fractions[state, low + i], np.uint64(firsts[state, low + i]) * width
                w0, w1, w2, w3, w4, w5 = _lagrange(t)
                r1, r2 = r0 + width, r0 + width + width
                r3 = r2 + width
                r4 = r2 + width + width
                r5 = r2 + width + width + width
                for e in range(np.uint64(size)):
                    first = w0 * values[r0 + e] + w1 * values[r1 + e] + w2 * values[r2 + e]
                    second = first + w3 * values[r3 + e] + w4 * values[r4 + e]
                    tile[i, e] = second + w5 * values[r5 + e]
            for e in range(np.uint64(size)):
                for j in range(np.uint64(count)):
                    out[state, e, np.uint64(low) + j] = tile[j, e]
    return out


def _recentre_in_numpy(moves: Array, n_atoms: int, shifts: Array, scales: Array) -> None:
    top, power = moves.shape[1], np.ones(len(scales))
    for own, shift in zip(moves, shifts):
        for low in range(n_atoms + 1, top):
            own[low:] += shift * own[low - 1 : -1]
    for k in range(n_atoms + 1, top):
        power = power * scales
        moves[:, k] *= power


@staged_with(_recentre_in_numpy)
def recentre(moves: Array, n_atoms: int, shifts: Array, scales: Array) -> None:
    """Turn moments of z into those of ``(z + shift) * scale``, for the outcomes after the atoms."""
    n_states, top, n_pairs, n = moves.shape
    powers = np.ones((top, n))
    for k in range(n_atoms + 1, top):
        powers[k] = powers[k - 1] * scales
    for state in range(n_states):
        for pair in range(n_pairs):
            for low in range(n_atoms + 1, top):
                for k in range(top - 1, low - 1, -1):
                    for i in range(n):
                        moves[state, k, pair, i] += shifts[state, i] * moves[state, k - 1, pair, i]
            for k in range(n_atoms + 1, top):
                for i in range(n):
                    moves[state, k, pair, i] *= powers[k, i]


@staged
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
                for i in batch(n):
                    line[i] += first[i] * second[i]
            second = cross[products[k, 2] - 1, 0, state]
            for feature in range(len(gaps)):
                line, gap = out[term, n_scores + feature], gaps[feature, state]
                for i in batch(n):
                    line[i] += first[i] * second[i] * gap[i]
    return out
