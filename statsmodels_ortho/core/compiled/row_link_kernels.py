"""The sweeps of `levels/graph.py` where every link is one row, whose block serves all its links.

`later` has the codes of the second and third terms, (rows, 2), and `starts` says where the rows of
each level of the first begin. The results are those of `graph_kernels.sweep`.
"""

from __future__ import annotations

import numba
import numpy as np

from .compiling import compiled
from .kernels import Array
from .packed import load, plus, store, zeros

Triple = tuple[float, float, float]


@numba.njit(inline="always")
def _at(x: Array, level: int) -> Triple:
    return x[0, level], x[1, level], x[2, level]


@numba.njit(inline="always")
def _added(a: Triple, b: Triple) -> Triple:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@numba.njit(inline="always")
def _add_to(out: Array, level: int, a: Triple) -> None:
    out[0, level] += a[0]
    out[1, level] += a[1]
    out[2, level] += a[2]


@numba.njit(inline="always")
def _times(blocks: Array, place: int, a: Triple) -> Triple:
    """Multiply by a symmetric block, which is read from its lower triangle."""
    b10, b20, b21 = blocks[1, 0, place], blocks[2, 0, place], blocks[2, 1, place]
    return (
        blocks[0, 0, place] * a[0] + b10 * a[1] + b20 * a[2],
        b10 * a[0] + blocks[1, 1, place] * a[1] + b21 * a[2],
        b20 * a[0] + b21 * a[1] + blocks[2, 2, place] * a[2],
    )


@compiled
def sweep_triples(blocks: Array, starts: Array, later: Array, inverse: Array, x: Array) -> Array:
    """Sweep with blocks of three monomials."""
    out = np.zeros(x.shape)
    for unit in range(np.uint64(len(starts) - 1)):
        rows = range(np.uint64(starts[unit]), np.uint64(starts[unit + np.uint64(1)]))
        pull, own = (0.0, 0.0, 0.0), _at(x, unit)
        for row in rows:
            others = _added(_at(x, later[row, 0]), _at(x, later[row, 1]))
            pull = _added(pull, _times(blocks, row, others))
        if inverse.shape[2]:
            pull = own = _added(own, _times(inverse, unit, (-pull[0], -pull[1], -pull[2])))
        _add_to(out, unit, pull)
        for row in rows:
            second, third = later[row, 0], later[row, 1]
            on_second = _times(blocks, row, _added(own, _at(x, third)))
            on_third = _times(blocks, row, _added(own, _at(x, second)))
            _add_to(out, second, on_second)
            _add_to(out, third, on_third)
    return out


@compiled
def sweep_one(weights: Array, starts: Array, later: Array, inverse: Array, x: Array) -> Array:
    """Sweep one vector with scalar blocks."""
    out = np.zeros(x.shape)
    for unit in range(len(starts) - 1):
        rows = range(np.uint64(starts[unit]), np.uint64(starts[unit + 1]))
        pull, own = 0.0, x[unit]
        for row in rows:
            pull += weights[row] * (x[later[row, 0]] + x[later[row, 1]])
        if len(inverse):
            pull = own = own - inverse[unit] * pull
        out[unit] = pull
        for row in rows:
            second, third, weight = later[row, 0], later[row, 1], weights[row]
            out[second] += weight * (own + x[third])
            out[third] += weight * (own + x[second])
    return out


@compiled
def sweep_many(
    weights: Array, starts: Array, later: Array, inverse: Array, x: Array, out: Array
) -> None:
    """Do as `sweep_one` for a packed table of vectors. `out` starts as zeros."""
    for unit in range(len(starts) - 1):
        rows = range(np.uint64(starts[unit]), np.uint64(starts[unit + 1]))
        pull, own = zeros(), load(x, unit)
        for row in rows:
            others = plus(load(x, later[row, 0]), 1.0, load(x, later[row, 1]))
            pull = plus(pull, weights[row], others)
        if len(inverse):
            pull = own = plus(own, -inverse[unit], pull)
        store(out, unit, pull)
        for row in rows:
            second, third, weight = later[row, 0], later[row, 1], weights[row]
            store(out, second, plus(load(out, second), weight, plus(own, 1.0, load(x, third))))
            store(out, third, plus(load(out, third), weight, plus(own, 1.0, load(x, second))))
