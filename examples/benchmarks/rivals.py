"""Established estimators, for comparison.

The corrections are of first order, and leave the MLE's asymptotic variance unchanged. So its
standard errors serve for them.
"""

import numpy as np
from scipy import optimize, sparse, special, stats
from scipy.sparse.linalg import lsmr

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
    beta = with_bandwidth(y, x, unit, mle, 0)
    index, weight, _, unit_sum = _at(y, x, unit, beta)
    density, information = stats.norm.pdf(index), unit_sum(weight)
    effect_bias = unit_sum(weight * index) / (2 * information**2)
    bias = -index * density * effect_bias + (index**2 - 1) * density / (2 * information)
    return beta, beta * (density - bias).sum() / len(y)


def with_bandwidth(y, x, unit, mle, bandwidth):
    """The same for the slopes, allowing for feedback (Fernandez-Val and Weidner, 2016).

    Each unit's rows must be consecutive periods, in order.
    """
    index, weight, x_kept, unit_sum = _at(y, x, unit, mle)
    changes = np.bincount(unit, y)[unit] % np.bincount(unit)[unit] > 0
    signs, owner, share = 2 * y[changes] - 1, unit[changes], weight / unit_sum(weight)
    scores = signs * np.exp(stats.norm.logpdf(index) - stats.norm.logcdf(signs * index))
    within = x_kept - np.column_stack([unit_sum(share * column) for column in x_kept.T])
    pulls, length = index / 2, unit_sum(np.ones(len(index)))
    for lag in range(1, bandwidth + 1):
        earlier = np.roll(scores, lag) * (np.roll(owner, lag) == owner)
        pulls -= earlier * length / np.maximum(length - lag, 1)
    return mle - np.linalg.solve(within.T * weight @ within, within.T @ (share * pulls))


def analytical_crossed(mle, x, factors, family):
    """The correction of Fernandez-Val and Weidner (2016), with one sum for each group term.

    `x` has a line for each row that the `mle` used. A factor has the levels of those rows, or
    two lines of them for links.
    """
    index = mle.predict(which="linear").to_numpy()
    kept = np.abs(index) < 30  # the other rows have an infinite effect
    index, x, n = index[kept], x[kept], kept.sum()
    if family == "probit":
        logs = 2 * stats.norm.logpdf(index) - stats.norm.logcdf(index) - stats.norm.logsf(index)
        weight, bend = np.exp(logs), -index
    else:
        weight, bend = special.expit(index) * special.expit(-index), -np.tanh(index / 2)
    blocks = []
    for factor in factors:
        codes = np.unique(np.atleast_2d(factor)[:, kept].ravel(), return_inverse=True)[1]
        blocks.append(sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)) % n, codes))))
    dummies = sparse.hstack(blocks, format="csr")
    totals, roots = dummies.T @ weight, np.sqrt(weight)
    scaled = sparse.diags_array(roots) @ dummies @ sparse.diags_array(totals**-0.5)
    fits = [lsmr(scaled, roots * line, atol=1e-12, btol=1e-12, maxiter=9999)[0] for line in x.T]
    within = x - dummies @ (np.transpose(fits) / np.sqrt(totals)[:, None])
    bias = within.T @ (weight * bend * (dummies @ (1 / totals))) / 2
    return mle.params.to_numpy() + np.linalg.solve(within.T * weight @ within, bias)


def half_panel_jackknife(estimate, whole, n_periods):
    """The jackknife of Dhaene and Jochmans (2015).

    ``estimate(first, last)`` is the MLE on those periods. An odd panel is cut both ways.
    """
    halves = [
        (cut * estimate(1, cut) + (n_periods - cut) * estimate(cut + 1, n_periods)) / n_periods
        for cut in {n_periods // 2, (n_periods + 1) // 2}
    ]
    return 2 * whole - np.mean(halves, axis=0)


def correlated_random_effects(y, x, controls, discrete=False):
    """A probit whose effects are normal, with a mean that is linear in the units' `controls`.

    `y` is (units, periods) and `x` (units, periods, columns). Returns the first coefficient and
    its average effect, a change from 0 to 1 if `discrete`, and then their clustered errors.
    """
    nodes, masses = special.roots_hermitenorm(24)
    n, k, signs = len(y), x.shape[-1], 2.0 * y - 1
    constant = np.column_stack([np.ones(n), controls])[:, None]
    z = np.concatenate([x, np.repeat(constant, y.shape[1], axis=1)], axis=-1)

    def by_unit(params):
        index = signs * (z @ params[:-1] + params[-1] * nodes[:, None, None])
        logs = special.log_ndtr(index)
        joint = logs.sum(axis=-1) + np.log(masses)[:, None]
        slopes = signs * np.exp(-(index**2) / 2 - logs) / np.sqrt(2 * np.pi)
        slopes *= special.softmax(joint, axis=0)[..., None]
        on_z = np.einsum("nt,ntk->nk", slopes.sum(axis=0), z)
        return special.logsumexp(joint, axis=0), np.column_stack([on_z, nodes @ slopes.sum(-1)])

    def average(params):
        spread = np.hypot(1, params[-1])
        index, slope = z @ params[:-1] / spread, params[0] / spread
        if not discrete:
            return slope * stats.norm.pdf(index).mean(axis=1)
        index -= slope * x[..., 0]
        return (special.ndtr(index + slope) - special.ndtr(index)).mean(axis=1)

    start = np.r_[np.zeros(k + constant.shape[-1]), 1.0]
    fit = optimize.minimize(lambda p: [-a.mean(axis=0) for a in by_unit(p)], start, jac=True)
    if not fit.success:
        return np.full(4, np.nan)
    hessian = optimize.approx_fprime(fit.x, lambda p: by_unit(p)[1].mean(axis=0))
    influence, effects = -by_unit(fit.x)[1] @ np.linalg.inv(hessian), average(fit.x)
    on_average = effects + influence @ optimize.approx_fprime(fit.x, lambda p: average(p).mean())
    return np.array([fit.x[0], effects.mean(), *np.std([influence[:, 0], on_average], 1) / n**0.5])
