"""Which regressors keep variation of their own once the effects are removed."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array
from ..absorption import TOLERANCE, Absorber, Variation

_ROUNDING = 3e-14
_SINGLE = 1.2e-7  # the spacing of numbers in single precision, relative to their size


def standardized(slopes: Array, decorrelate: bool) -> tuple[Array, Array, Array]:
    """Return ``W @ (slopes - centre)``, with unit variances, and the centre and W.

    Decorrelating keeps a calendar year apart from its square. A variable that repeats the ones
    before it becomes zero.
    """
    centre, matrix = slopes.mean(axis=1), np.eye(len(slopes))
    out = slopes - centre[:, None]
    for place in range(len(out)):
        for earlier in [*range(place)] * 2 if decorrelate else ():
            share = np.mean(out[place] * out[earlier])
            out[place] -= share * out[earlier]
            matrix[place] -= share * matrix[earlier]
        spread = np.sqrt(np.mean(out[place] ** 2))
        spread = spread if spread > 1e-14 * np.abs(slopes[place]).max() else np.inf
        out[place] /= spread
        matrix[place] /= spread
    return out, centre, matrix


def storage_noise(x: Array) -> Array:
    """Bound the squares that rounding has added to each regressor held in single precision."""
    out = np.zeros(len(x))
    for place, line in enumerate(x):
        with np.errstate(over="ignore"):
            if (line.astype(np.float32) == line).all() and (line % 0.25).any():
                out[place] = _SINGLE**2 * (line @ line)
    return out


def independent_columns(variation: Variation, noise: Array | None = None) -> Array:
    """Keep each column, in order, that the effects and the earlier kept ones do not span.

    What is left of it must exceed any `storage_noise`.
    """
    size, absorbed = len(variation.net), variation.absorbed
    least = np.full(size, _ROUNDING) if noise is None else _ROUNDING + noise * variation.scale**2
    if variation.all_keep(max(TOLERANCE, least.max(initial=0.0))):
        return ~absorbed
    unit = variation.shares
    white, kept = np.zeros((size, size)), np.zeros(size, dtype=bool)
    for place in np.flatnonzero(~absorbed):
        # The combination that leaves of this column what the earlier ones do not fit.
        earlier = white[:place, : place + 1]
        weights = -(earlier @ unit[: place + 1, place]) @ earlier
        weights[place] = 1.0
        rest = float(weights @ unit[: place + 1, : place + 1] @ weights)
        # Large weights, as among ages, periods and cohorts, magnify the rounding error.
        if rest > max(TOLERANCE, float(least[: place + 1] @ weights**2)):
            kept[place], white[place, : place + 1] = True, weights / np.sqrt(rest)
    return kept


def aliases(gram: Array, kept: Array, others: Array) -> Array:
    """Return the combinations of the kept columns that equal the others: (others, kept)."""
    white = whitening(gram[np.ix_(kept, kept)])
    return gram[np.ix_(others, kept)] @ white @ white.T


def has_distant_origin(values: Array) -> bool:
    """Say whether the values other than 0 are large beside their spread, as calendar years are."""
    values = values[values != 0]
    return bool(len(values) and np.ptp(values) > 0 and 10 * values.std() < abs(values.mean()))


def sharpened(
    x: Array, absorber: Absorber, variation: Variation, kept: Array
) -> tuple[Array | None, Variation, Array]:
    """Take a second look at regressors that only their distant origin makes seem collinear.

    Cross-products cannot tell the cube of a calendar year from its lower powers, but its residual
    on them can. Returns B, or None, and the variation and kept columns of ``B @ x``.
    """
    basis = None
    for place in np.flatnonzero(~(kept | variation.absorbed)):
        if not has_distant_origin(x[place]):
            continue
        earlier, column = np.flatnonzero(kept[:place]), np.array([place])
        trial = np.eye(len(x)) if basis is None else basis.copy()
        trial[place] -= aliases(variation.net, earlier, column)[0] @ trial[earlier]
        again = absorber.variation(trial @ x)
        fitted = aliases(again.net, earlier, column)[0] @ again.net[earlier, place]
        rounding = x.shape[1] * (1e-12 * np.abs(x[place]).max()) ** 2
        if again.net[place, place] - fitted > max(1e-6 * again.gram[place, place], rounding):
            basis = trial
            variation = again
            kept = independent_columns(again)
    return basis, variation, kept


def whitening(gram: Array) -> Array:
    """Return W, upper triangular, such that W' gram W is the identity."""
    if not len(gram):
        return np.zeros((0, 0))
    scale = np.sqrt(gram.diagonal())
    # SciPy's routines would wake a second pool of threads, which then fights NumPy's.
    upper = np.linalg.cholesky(gram / np.outer(scale, scale)).T
    return np.linalg.inv(upper) / scale[:, None]
