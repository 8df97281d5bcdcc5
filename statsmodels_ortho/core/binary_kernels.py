"""Compiled loops for probit and logit blocks, written out to order 3.

With s a row's score and I its information, r(delta) = 1 + s rho(delta) and
E[r(delta) r(delta')] = 1 + I rho(delta) rho(delta'), where rho = delta + b delta^2 + c delta^3
is the change of the probability over its derivative. Each loop also says whether all rows lay
within the table.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .kernels import compiled

# The table covers indices from -REACH to REACH in CELLS pieces.
REACH, CELLS = 32.0, 4096
_VALUE, _SCORE, _INFORMATION = 0, 1, 2


@compiled
def _read(table: Any, y: float, place: float, function: int) -> float:
    cell, outcome = np.int64(place), np.uint64(np.int64(y))
    t, at = place - cell, np.uint64(cell)
    value = table[at, outcome, function, 4]
    for power in (3, 2, 1, 0):
        value = value * t + table[at, outcome, function, np.uint64(power)]
    return value


@compiled
def _shape(logit: bool, y: float, index: float, score: float) -> tuple[float, float]:
    """Return b and c."""
    slope = 1 - 2 * (y - score) if logit else -index
    return slope / 2, (3 * slope * slope - 1) * (1 / 12) if logit else (slope * slope - 1) * (1 / 6)


@compiled
def log_series(table: Any, logit: bool, y: Any, base: Any, effects: Any, starts: Any) -> Any:
    out = np.empty((4, len(effects)))
    for block in range(len(effects)):
        value = first = second = third = 0.0
        for row in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
            index = base[row] + effects[block]
            if not abs(index) < REACH - 1:
                return out, False
            place = (index + REACH) * (CELLS / (2 * REACH))
            s = _read(table, y[row], place, _SCORE)
            b, c = _shape(logit, y[row], index, s)
            value += _read(table, y[row], place, _VALUE)
            first += s
            second += s * (b - s / 2)
            third += s * (c - s * (b - s * (1 / 3)))
        out[0, block], out[1, block], out[2, block], out[3, block] = value, first, second, third
    return out, True


@compiled
def block_terms(table: Any, logit: bool, y: Any, base: Any, effects: Any, starts: Any) -> Any:
    """Return w, the lower triangle of Sigma_ww, and each row's (s, I, b, c)."""
    w, sigma = np.empty((3, len(effects))), np.zeros((3, 3, len(effects)))
    by_row = np.empty((len(y), 4))
    for block in range(len(effects)):
        w1 = w2 = w3 = s11 = s21 = s22 = s31 = s32 = s33 = 0.0
        for row in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
            index = base[row] + effects[block]
            if not abs(index) < REACH - 1:
                return w, sigma, by_row, False
            place = (index + REACH) * (CELLS / (2 * REACH))
            s, info = _read(table, y[row], place, _SCORE), _read(table, y[row], place, _INFORMATION)
            b, c = _shape(logit, y[row], index, s)
            by_row[row, 0], by_row[row, 1], by_row[row, 2], by_row[row, 3] = s, info, b, c
            w3 += s * (c + w1 * b + w2)
            w2 += s * (b + w1)
            w1 += s
            s33 += info * (c * c + b * (s11 * b + 2 * s21) + s22)
            s32 += info * (b * (c + s11) + s21)
            s22 += info * (b * b + s11)
            s31 += info * c
            s21 += info * b
            s11 += info
        w[0, block], w[1, block], w[2, block] = w1, w2, w3
        sigma[0, 0, block], sigma[1, 0, block], sigma[1, 1, block] = s11, s21, s22
        sigma[2, 0, block], sigma[2, 1, block], sigma[2, 2, block] = s31, s32, s33
    return w, sigma, by_row, True


@compiled
def project_rows(by_row: Any, multipliers: Any, starts: Any) -> Any:
    """Return each row's score less its projection, s - I rho . lambda."""
    out = np.empty(len(by_row))
    for block in range(len(starts) - 1):
        first, second, third = multipliers[0, block], multipliers[1, block], multipliers[2, block]
        for row in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
            rho = first + by_row[row, 2] * second + by_row[row, 3] * third
            out[row] = by_row[row, 0] - by_row[row, 1] * rho
    return out
