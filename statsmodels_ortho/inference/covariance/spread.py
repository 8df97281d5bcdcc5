"""The covariance of bootstrap draws, in which some statistics may be undefined."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...core.arrays import Array

_INTERDECILE = 2 * special.ndtri(0.9)
# A draw further out than this many robust standard errors is pulled in.
_WILD = 3.0
# Estimates that correlate above 0.99 leave a direction this weak, which is not adjusted.
_REDUNDANT = 0.02


def failed(draws: Array) -> Array:
    """Flag the draws that gave no statistic at all."""
    return ~np.isfinite(draws).any(axis=1) & (draws.shape[1] > 0)


def _ordinary(draws: Array) -> Array:
    """Take each variance over its own draws, and each correlation over the draws in common."""
    known = np.isfinite(draws)
    centred = np.where(known, draws - np.nanmean(draws, axis=0), 0.0)
    scaled = centred / np.sqrt(known.sum(axis=0) - 1)
    attenuated = scaled.T @ scaled
    if known.all():
        return attenuated
    counts = np.maximum(known.T.astype(float) @ known, 1)
    sums, squares = centred.T @ known, (centred**2).T @ known
    spread = np.sqrt(np.maximum(squares - sums**2 / counts, 0.0))
    pairwise = (centred.T @ centred - sums * sums.T / counts) / (spread * spread.T + 1e-300)
    if np.linalg.eigvalsh(pairwise)[0] < -1e-10:
        return attenuated
    errors = np.sqrt(attenuated.diagonal())
    return pairwise * np.outer(errors, errors)


def _with_errors(covariance: Array, errors: Array) -> Array:
    """Bring the standard errors to `errors` by the least distortion of all linear combinations.

    Scaling rows and columns would instead ruin contrasts of strongly correlated estimates.
    """
    for _ in range(50):
        now = np.sqrt(covariance.diagonal())
        correlation = covariance / np.outer(now, now)
        values, vectors = np.linalg.eigh(correlation**2)
        vectors, values = vectors[:, values > _REDUNDANT], values[values > _REDUNDANT]
        weights = vectors @ (vectors.T @ np.log(errors / now) / values)
        stretch = correlation * weights
        size = np.abs(stretch).sum(axis=1).max()
        change = np.eye(len(now)) + stretch / max(1.0, 2 * np.abs(np.linalg.eigvals(stretch)).max())
        covariance = change @ correlation @ change.T * np.outer(now, now)
        if size < 1e-12:
            break
    return (covariance + covariance.T) / 2


def _robust(draws: Array) -> Array:
    low, middle, high = np.nanquantile(draws, [0.1, 0.5, 0.9], axis=0)
    errors, out = (high - low) / _INTERDECILE, np.zeros((draws.shape[1],) * 2)
    moving = errors > 0
    if moving.any():
        scores = (draws - middle)[:, moving] / errors[moving]
        # A draw shrinks as a whole, which keeps any linear relation among its statistics.
        scores /= np.maximum(np.nan_to_num(np.abs(scores)).max(axis=1, keepdims=True) / _WILD, 1.0)
        unit = _with_errors(_ordinary(scores), np.ones(moving.sum()))
        out[np.ix_(moving, moving)] = unit * np.outer(errors[moving], errors[moving])
    return out


def covariance_of(draws: Array, robust: bool) -> Array:
    """Return the covariance; NaN for a statistic that is finite in fewer than two draws.

    The robust one has the interdecile range over 2.5631 as its standard errors.
    """
    draws = np.where(np.isfinite(draws), draws, np.nan)[~failed(draws)]
    usable = np.isfinite(draws).sum(axis=0) > 1
    out = np.full((draws.shape[1],) * 2, np.nan)
    if usable.any():
        out[np.ix_(usable, usable)] = (_robust if robust else _ordinary)(draws[:, usable])
    return out
