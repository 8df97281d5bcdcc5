"""Two established corrections of the fixed-effect probit MLE, for comparison.

Each returns the coefficients and the average effects. Both are first-order corrections, which
leave the MLE's asymptotic variance unchanged, so its standard errors serve for them.
"""

import numpy as np
from scipy import stats

from statsmodels_ortho import OrthoFE


def _at(y, x, unit, beta):
    """Return the index, with effects re-solved, on the units whose outcome changes."""
    fit = OrthoFE(y, None, unit, family="probit", offset=x @ beta).fit(q=0, prelim="mle")
    index = fit.predict(which="linear").to_numpy()
    kept = np.isfinite(index)
    index = np.clip(index, -30, 30)
    index, codes = index[kept], np.unique(unit[kept], return_inverse=True)[1]
    weight = np.exp(
        2 * stats.norm.logpdf(index) - stats.norm.logcdf(index) - stats.norm.logsf(index)
    )
    return index, weight, x[kept], lambda values: np.bincount(codes, values)[codes]


def analytical(y, x, unit, mle):
    """The analytical correction of Fernandez-Val (2009), for strictly exogenous regressors."""
    index, weight, x_kept, unit_sum = _at(y, x, unit, mle)
    share = weight / unit_sum(weight)
    within = x_kept - np.column_stack([unit_sum(share * column) for column in x_kept.T])
    beta = mle - np.linalg.solve(within.T * weight @ within, within.T @ (share * index) / 2)

    index, weight, _, unit_sum = _at(y, x, unit, beta)
    density, information = stats.norm.pdf(index), unit_sum(weight)
    effect_bias = unit_sum(weight * index) / (2 * information**2)
    bias = -index * density * effect_bias + (index**2 - 1) * density / (2 * information)
    return beta, beta * (density - bias).sum() / len(y)


def half_panel_jackknife(estimate, whole, n_periods):
    """The jackknife of Dhaene and Jochmans (2015).

    ``estimate(first, last)`` is the MLE on those periods. An odd panel is cut both ways.
    """
    halves = [
        (cut * estimate(1, cut) + (n_periods - cut) * estimate(cut + 1, n_periods)) / n_periods
        for cut in {n_periods // 2, (n_periods + 1) // 2}
    ]
    return 2 * whole - np.mean(halves, axis=0)
