"""Whether the results that the check says stand are right, and whether its advice helps.

Usage: python examples/benchmarks/verdicts.py [large] [small]
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import publish, repeat, run_parts
from scipy import stats

from statsmodels_ortho import OrthoFE

BURN_IN, DRAWS = 12, 19
UNKNOWN = np.nan, np.nan
SLOPES = np.array([1.0, 0.5])
KINDS = ["coefficients", "ratios and tests", "marginal effects", "lags", "effects' spread"]


class Design(NamedTuple):
    """`feedback` is the response of x to the last outcome, and `square` the index's curvature."""

    family: str = "probit"
    periods: int = 8
    rho: float = 0.0
    feedback: float = 0.0
    link: str = "probit"
    square: float = 0.0
    alpha: float = 0.0  # of a count's overdispersion
    lag: float = 0.0
    fits_lag: bool = False
    rough: bool = False


STATIC = {
    **{f"probit, serial {rho}": Design(rho=rho) for rho in (0.0, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9)},
    **{f"probit, five periods, serial {rho}": Design(periods=5, rho=rho) for rho in (0.5, 0.9)},
    "probit, weak feedback": Design(feedback=0.2),
    "probit, feedback": Design(feedback=1.0),
    "probit, feedback and serial 0.6": Design(rho=0.6, feedback=1.0),
    "probit, feedback and serial 0.2": Design(rho=0.2, feedback=1.0),
    "probit for a logit": Design(link="logit"),
    "probit for a cloglog": Design(link="cloglog"),
    "probit, a square left out": Design(square=0.15),
    "probit, a lag left out": Design(lag=0.8),
    "probit, rough": Design(rough=True),
    "probit, rough, serial 0.5": Design(rho=0.5, rough=True),
    "gaussian, serial 0.7": Design("gaussian", rho=0.7),
    "gaussian, feedback": Design("gaussian", feedback=0.4),
    "gaussian, feedback and serial 0.6": Design("gaussian", rho=0.6, feedback=0.4),
    "Poisson, overdispersed": Design("poisson", alpha=0.5),
    "Poisson, overdispersed, serial 0.7": Design("poisson", rho=0.7, alpha=0.5),
}
DYNAMIC = {
    f"{family}, a lag, {name}": Design(family, lag=0.5, fits_lag=True, **flaw)
    for family in ("probit", "gaussian")
    for name, flaw in {
        "right": {},
        "serial 0.1": {"rho": 0.1},
        "serial 0.5": {"rho": 0.5},
        "feedback": {"feedback": 0.4},
        "feedback and serial 0.4": {"feedback": 0.4, "rho": 0.4},
    }.items()
}
# Each latent noise has mean 0 and variance 1.
LINKS = {
    "probit": stats.norm(),
    "logit": stats.logistic(scale=np.sqrt(3) / np.pi),
    "cloglog": stats.gumbel_r(-0.4501, np.sqrt(6) / np.pi),
}


def outcome(design, index, errors, rng):
    """Return the outcomes, and the slope of their mean in the index."""
    if design.family == "gaussian":
        return index + errors, np.ones(len(index))
    if design.family == "poisson":
        shocks = stats.gamma.ppf(stats.norm.cdf(errors), 1 / design.alpha) * design.alpha
        return 1.0 * rng.poisson(np.exp(index / 2) * shocks), np.exp(index / 2) / 2
    noise = LINKS[design.link]
    return 1.0 * (index + noise.ppf(stats.norm.cdf(errors)) > 0), noise.pdf(-index)


def panel(design, units, rng):
    """x is persistent, and d is a dummy that comes on in a random period."""
    effects = (
        (rng.gamma(2, size=units) - 2) / np.sqrt(2) if design.rough else rng.normal(size=units)
    )
    (x, y), errors, rows = np.zeros((2, units)), rng.normal(size=units), []
    starts = rng.integers(design.periods + 3, size=units)
    for t in range(-BURN_IN, design.periods + design.fits_lag):
        centred = y - 0.5 * (design.family == "probit") if design.family != "gaussian" else y / 2
        x = 0.5 * x + 0.15 * effects + design.feedback * centred + 0.7 * rng.normal(size=units)
        errors = design.rho * errors + np.sqrt(1 - design.rho**2) * rng.normal(size=units)
        own = SLOPES @ [x, t >= starts]
        index = effects + own + design.square * own**2 + design.lag * y - 0.3
        y, rate = outcome(design, index, errors, rng)
        rate = rate * (1 + 2 * design.square * own)
        columns = {"x": x, "d": 1.0 * (t >= starts), "y": y, "rate": rate}
        rows.append(pd.DataFrame({"id": range(units), "t": t, **columns}))
    data = pd.concat(rows[BURN_IN:], ignore_index=True)
    if design.rough:
        data.loc[data.index[data.y == 1][0], "x"] = 40.0
        data = data[(data.t >= rng.integers(3, size=units)[data.id])].sample(
            frac=0.95, random_state=rng
        )
        data = data[rng.random(len(data)) > 0.1]
    return data


def closeness(estimates, errors, truth):
    """Return the share within 5% or one standard error, and what unbiased estimates would have."""
    allowance = np.maximum(0.05 * np.abs(truth), errors)
    chance = np.mean(2 * stats.norm.cdf(allowance / errors) - 1)
    return np.mean(np.abs(estimates - truth) <= allowance), chance


def judged(res, design, data):
    """Return `closeness` for each kind of result; NaN where the design has no truth for it."""
    scale = 0.5 if design.family == "poisson" else 1.0
    beta, cov = res.params[["x", "d"]], res.cov_params().loc[["x", "d"], ["x", "d"]]
    effects, moments = res.get_margeff(), res.effect_moments()
    gradient = np.array([-beta["d"] / beta["x"], 1]) / beta["x"]
    rate = data.rate[data.t >= design.fits_lag].mean()
    out = [
        closeness(beta, res.bse[beta.index], scale * SLOPES),
        closeness(beta["d"] / beta["x"], np.sqrt(gradient @ cov @ gradient), SLOPES[1] / SLOPES[0]),
        closeness(effects.params[beta.index], effects.bse[beta.index], rate * SLOPES),
        closeness(res.params.iloc[0], res.bse.iloc[0], design.lag) if design.fits_lag else UNKNOWN,
        closeness(moments.params.iloc[2], moments.bse.iloc[2], scale),
    ]
    if design.link != "probit":  # another link has another scale
        out[0] = out[4] = UNKNOWN
    return np.ravel(out, order="F")


def sample(seed, design, place, units):
    data = panel(design, units, np.random.default_rng([seed, place]))
    formula = f"y ~ {'lag(y) + ' * design.fits_lag}x + d | id + t"
    res = OrthoFE.from_formula(formula, data, family=design.family, time="t").fit()
    if not res.converged:
        return [np.nan] * (3 * len(KINDS) + 4)
    check = res.check_likelihood(DRAWS, rng=seed, progress=False)
    stands = check.verdict.stands.reindex(KINDS).astype(float)
    advised, advice = None, check.recommendation
    if "half_panel" in advice:
        advised = res.bias_corrected("half_panel")
    elif "Add lag(y)," in advice or "Add squares" in advice:
        more = "lag(y)" if "lag(y)" in advice else "I(x**2) + x:d"
        formula = formula.replace("|", f"+ {more} |")
        advised = OrthoFE.from_formula(formula, data, family=design.family, time="t").fit()
    elif "Add lags of" in advice:
        formula = formula.replace("|", "+ lag(x) + lag(d) |")
        advised = OrthoFE.from_formula(formula, data, family=design.family, time="t").fit()
    elif scale := re.search(r"Fit with scale='(.*)'", advice):
        options = {"family": design.family, "time": "t", "scale": scale[1]}
        advised = OrthoFE.from_formula(formula, data, **options).fit()
    truth = 0.5 if design.family == "poisson" else 1.0
    biases = [np.nan if each is None else each.params["x"] / truth - 1 for each in (res, advised)]
    return [*stands, *judged(res, design, data), *biases, "no cure" in advice, check.persistence]


def advice_cell(before, after):
    followed = ~np.isnan(after)
    if not followed.any():
        return "none"
    return f"{followed.sum()}: {before[followed].mean():+.1%} to {after[followed].mean():+.1%}"


def table(units, samples, jobs):
    """Cells count the right samples among those said to stand. One of two estimates is a half."""
    title, count = f"Verdicts with {units:,} units", len(KINDS)
    totals = np.zeros((3, count))
    for place, (name, design) in enumerate((STATIC | DYNAMIC).items()):
        draws = repeat(sample, samples, jobs, design, place, units)
        draws = draws[~np.isnan(draws[:, 0])]
        stands, close, chance, rest = np.split(draws, [count, 2 * count, 3 * count], axis=1)
        stands = (stands == 1) & ~np.isnan(close)
        counts = np.nansum([stands, stands * close, stands * chance], axis=1)
        totals += counts
        before, after, no_cure, rho = rest.T
        shown = f"{np.nanmedian(rho):.2f}" if np.isfinite(rho).any() else "none"
        cells = [f"{right:g}/{said:g}" for said, right, _ in counts.T]
        header = ["design", "samples", *KINDS, "refits: bias of x", "no cure", "persistence"]
        row = [name, len(draws), *cells, advice_cell(before, after), int(no_cure.sum()), shown]
        publish(title, header, [row])
    said, right, by_chance = totals
    rows = [
        ["all: said to stand", *said.astype(int)],
        ["all: percent right", *(100 * right / said).round(1)],
        ["all: percent if unbiased", *(100 * by_chance / said).round(1)],
    ]
    publish(title, ["design", *KINDS], rows)


def large(options):
    table(20_000, 3, options.jobs)


def small(options):
    table(1000, 10, options.jobs)


if __name__ == "__main__":
    run_parts(__doc__, [large, small], "ignore")
