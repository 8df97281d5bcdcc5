"""The compiled loops. The batch is the last axis, so that the inner loop vectorizes.

They serve `series.py` and `projection.py`, with coefficients of shape (monomials, batch), and sums
within blocks and levels, with values of shape (lines, rows).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import numpy.typing as npt

from . import twins
from .compiling import staged, staged_with
from .elementwise import batch, where

Array = npt.NDArray[Any]


@staged_with(twins.segment_sum)
def segment_sum(values: Array, starts: Array) -> Array:
    out = np.empty((values.shape[0], len(starts) - 1))
    for k in range(values.shape[0]):
        line = values[k]
        for block in range(len(starts) - 1):
            total = 0.0
            for row in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
                total += line[row]
            out[k, block] = total
    return out


@staged
def multiply(left: Array, right: Array, pairs: Array, bounds: Array) -> Array:
    size, n = left.shape
    out = np.empty((size, n))
    for i in batch(n):
        out[0, i] = left[0, i] * right[0, i]
    for c in range(1, size):
        for i in batch(n):
            out[c, i] = left[0, i] * right[c, i] + left[c, i] * right[0, i]
        for p in range(bounds[c], bounds[c + 1]):
            a, b = pairs[p, 0], pairs[p, 1]
            for i in batch(n):
                out[c, i] += left[a, i] * right[b, i]
    return out


@staged
def exp_or_log(given: Array, pairs: Array, bounds: Array, degree: Array, take_log: bool) -> Array:
    """exp(L) - 1 or log(1 + E), by deg(c) E_c = sum deg(a) L_a E_b. No constant term is stored."""
    out = given.copy()
    logs, exps = (out, given) if take_log else (given, out)
    for c in range(given.shape[0]):
        for p in range(bounds[c + 1], bounds[c + 2]):
            a, b = pairs[p, 0] - 1, pairs[p, 1] - 1
            weight = (-1.0 if take_log else 1.0) * degree[a + 1] / degree[c + 1]
            for i in batch(given.shape[1]):
                out[c, i] += weight * logs[a, i] * exps[b, i]
    return out


@staged
def pair_exp_or_log(
    given: Array, pairs: Array, bounds: Array, degree: Array, take_log: bool, symmetric: bool
) -> Array:
    """`exp_or_log` for a series in (delta, delta') that vanishes when either is 0."""
    size, _, n = given.shape
    out = given.copy()
    logs, exps = (out, given) if take_log else (given, out)
    for c in range(size):
        for d in range(c + 1 if symmetric else size):
            line = out[c, d]
            for p in range(bounds[c + 1], bounds[c + 2]):
                a, b = pairs[p, 0] - 1, pairs[p, 1] - 1
                weight = (-1.0 if take_log else 1.0) * degree[a + 1] / degree[c + 1]
                for r in range(bounds[d + 1], bounds[d + 2]):
                    first, second = logs[a, pairs[r, 0] - 1], exps[b, pairs[r, 1] - 1]
                    for i in batch(n):
                        line[i] += weight * first[i] * second[i]
            for i in batch(n if symmetric else 0):
                out[d, c, i] = line[i]
    return out


@staged
def factor(matrix: Array, sizes: Array, floor: float) -> tuple[Array, Array, Array]:
    """LDL' of the matrices over their diagonals' `sizes`: L, the inverse pivots and the scales."""
    size, _, n = matrix.shape
    lower = np.empty((size, size, n))
    inverse = np.empty((size, n))
    scale = np.empty((size, n))
    work = np.empty((size, n))
    for a in range(size):
        for i in batch(n):
            variance = sizes[a, i]
            scale[a, i] = where(variance < 1e-280, 0.0, 1.0 / np.sqrt(variance))
        for b in range(a + 1):
            line = work[b]
            for i in batch(n):
                line[i] = matrix[a, b, i] * scale[a, i] * scale[b, i]
            for k in range(b):
                first, second = work[k], lower[b, k]
                for i in batch(n):
                    line[i] -= first[i] * second[i]
            if b < a:
                for i in batch(n):
                    lower[a, b, i] = line[i] * inverse[b, i]
        for i in batch(n):
            pivot = where(work[a, i] < 0.0, 0.0, work[a, i])
            inverse[a, i] = pivot / (pivot * pivot + floor * floor)
    return lower, inverse, scale


@staged
def positive_inverse(matrices: Array) -> tuple[Array, Array]:
    """Invert symmetric matrices by sweeping, and flag those whose pivots are all positive."""
    size, _, n = matrices.shape
    out, is_positive = matrices.copy(), np.ones(n, dtype=np.bool_)
    for k in range(size):
        for i in batch(n):
            is_positive[i] &= out[k, k, i] > 0
            out[k, k, i] = where(is_positive[i], 1.0 / out[k, k, i], 0.0)
        for b in range(size):
            for i in batch(n if b != k else 0):
                out[k, b, i] *= out[k, k, i]
        for a in range(size):
            for b in range(size if a != k else 0):
                for i in batch(n if b != k else 0):
                    out[a, b, i] -= out[a, k, i] * out[k, b, i]
            for i in batch(n if a != k else 0):
                out[a, k, i] *= -out[k, k, i]
    return out, is_positive


@staged
def substitute(lower: Array, vector: Array, transpose: bool) -> Array:
    """Solve with the leading part of the unit triangle L, or of its transpose."""
    size, n = vector.shape
    out = vector.copy()
    for step in range(size):
        a = size - 1 - step if transpose else step
        line = out[a]
        for k in range(step):
            b = size - 1 - k if transpose else k
            weights, known = lower[max(a, b), min(a, b)], out[b]
            for i in batch(n):
                line[i] -= weights[i] * known[i]
    return out


@staged_with(twins.weighted_segment_sums)
def weighted_segment_sums(values: Array, weights: Array, starts: Array) -> Array:
    """Sum the product of each line of `values` and each of `weights` within segments."""
    out = np.empty((values.shape[0], weights.shape[0], len(starts) - 1))
    last = values.shape[0] - 1
    for k in range(0, last + 1, 4):  # four sums at once keep the processor busy; the last repeats
        ka = min(k + 1, last)
        kb = min(k + 2, last)
        kc = min(k + 3, last)
        for m in range(weights.shape[0]):
            for block in range(len(starts) - 1):
                total = a = b = c = 0.0
                for row in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
                    weight = weights[m, row]
                    total += values[k, row] * weight
                    a += values[ka, row] * weight
                    b += values[kb, row] * weight
                    c += values[kc, row] * weight
                out[k, m, block], out[ka, m, block] = total, a
                out[kb, m, block], out[kc, m, block] = b, c
    return out


@staged_with(twins.within_squares)
def within_squares(values: Array, weights: Array, starts: Array, demeaned: bool) -> Array:
    """Sum each line's weighted squares within segments, if `demeaned` around its mean there."""
    out = np.empty((len(values), len(starts) - 1))
    for k in range(len(values)):
        for block in range(len(starts) - 1):
            total = linear = square = 0.0
            for row in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
                weighted = values[k, row] * weights[row]
                total += weights[row]
                linear += weighted
                square += weighted * values[k, row]
            linear *= demeaned
            out[k, block] = square - linear * linear / (total + 1e-300)
    return out


@staged_with(twins.remove_direction)
def remove_direction(values: Array, direction: Array, starts: Array) -> None:
    """Make each line orthogonal, in place, to a direction of unit length within segments."""
    for k in range(values.shape[0]):
        line = values[k]
        for block in range(len(starts) - 1):
            low = np.uint64(starts[block])
            high = np.uint64(starts[block + 1])
            total = 0.0
            for row in range(low, high):
                total += line[row] * direction[row]
            for row in range(low, high):
                line[row] -= total * direction[row]


@staged_with(twins.add_pairs)
def add_pairs(left: Array, right: Array, starts: Array, low: int, out: Array) -> None:
    """Add each row's `left` times the `right` of each row in its segment, summed over the lines.

    `left` is (lines, weights, rows), and `out` is (place in the segment, weights, `low` + rows).
    """
    for line in range(left.shape[0]):
        for weight in range(left.shape[1]):
            own = left[line, weight]
            for block in range(len(starts) - 1):
                first, last = np.uint64(starts[block]), np.uint64(starts[block + 1])
                for other in range(first, last):
                    factor = right[line, other]
                    for row in range(first, last):
                        out[other - first, weight, np.uint64(low) + row] += own[row] * factor


@staged_with(twins.add_by_level)
def add_by_level(values: Array, weights: Array, codes: Array, out: Array) -> None:
    """Add each line's weighted values to its line of `out`, at the rows' codes."""
    for k in range(values.shape[0]):
        line, totals = values[k], out[k]
        for term in range(codes.shape[0]):
            for row in range(len(weights)):
                totals[np.uint64(codes[term, row])] += line[row] * weights[row]


@staged_with(twins.summed_dummies)
def summed_dummies(
    weights: Array, codes: Array, loadings: Array, width: int, starts: Array
) -> tuple[Array, Array, Array]:
    """Return the arrays of `Dummies.summed`. All lines of `weights` share one pattern.

    Empty `loadings` stand for ones.
    """
    n_lines, n_runs = weights.shape[0], len(starts) - 1
    last = np.full(width + 1, -1)  # each level's latest entry
    entry = np.empty(codes.shape, dtype=np.int64)
    indices = np.empty(codes.size, dtype=np.int32)
    ends = np.zeros(n_runs + 1, np.int64)
    count = 0
    for run in range(n_runs):
        for term in range(codes.shape[0]):
            for row in range(starts[run], starts[run + 1]):
                code = codes[term, row]
                if code < width and last[code] < ends[run]:
                    last[code], indices[count] = count, code
                    count += 1
                entry[term, row] = last[code]
        ends[run + 1] = count
    data, all_indices = np.zeros(n_lines * count), np.empty(n_lines * count, dtype=np.int32)
    indptr = np.zeros(n_lines * n_runs + 1, dtype=np.int32)
    for line in range(n_lines):
        for place in range(count):
            all_indices[line * count + place] = indices[place]
        for run in range(n_runs):
            indptr[line * n_runs + run + 1] = line * count + ends[run + 1]
        for term in range(codes.shape[0]):
            for row in range(codes.shape[1]):
                if entry[term, row] >= 0:
                    loading = loadings[term, row] if len(loadings) else 1.0
                    data[line * count + entry[term, row]] += weights[line, row] * loading
    return data, all_indices, indptr


@staged_with(twins.by_piece)
def by_piece(coefficients: Array, pieces: Array, polynomials: Array) -> Array:
    """Return (entries, rows), from (pieces, degrees, entries) and the rows' (degrees, rows).

    The degrees are taken five at a time, so their number must be a multiple of that.
    """
    _, n_degrees, n_entries = coefficients.shape
    out, own = np.empty((n_entries, len(pieces))), np.empty((16, n_entries))
    for first in range(0, len(pieces), 16):  # so many rows fill whole cache lines of the result
        count = min(16, len(pieces) - first)
        own[:] = 0.0
        for i in range(count):
            row, piece = first + i, pieces[first + i]
            for k in range(0, n_degrees, 5):
                a, b, c = polynomials[k, row], polynomials[k + 1, row], polynomials[k + 2, row]
                d, e = polynomials[k + 3, row], polynomials[k + 4, row]
                for entry in range(n_entries):
                    own[i, entry] += (
                        a * coefficients[piece, k, entry]
                        + b * coefficients[piece, k + 1, entry]
                        + c * coefficients[piece, k + 2, entry]
                        + d * coefficients[piece, k + 3, entry]
                        + e * coefficients[piece, k + 4, entry]
                    )
        for entry in range(n_entries):
            for i in range(count):
                out[entry, first + i] = own[i, entry]
    return out


@staged_with(twins.summed_products)
def summed_products(lines: Array, count: int) -> Array:
    """Add up over (cases, lines, rows) the products of the first `count` lines with all."""
    n_cases, size, n = lines.shape
    out = np.zeros((count, size, n))
    for a in range(count):
        for b in range(a, size):
            total = out[a, b]
            for case in range(n_cases):
                first, second = lines[case, a], lines[case, b]
                for i in batch(n):
                    total[i] += first[i] * second[i]
            if a < b < count:
                out[b, a] = total
    return out
