"""Bias and coverage with ordered outcomes, weights, trials, and clusters in two ways.

Usage: python examples/benchmarks/features.py [ordered] [weights] [clusters]
"""

import sys

import crossed_designs
import numpy as np
import pandas as pd
from common import publish, repeat
from scipy import special, stats

from statsmodels_ortho import OrthoFE, datasets

SAMPLES = 1000
TITLES = {
    "ordered": "Ordered outcomes",
    "weights": "Weights and trials",
    "clusters": "Clusters in two ways",
}
CUTS = np.array([-1.2, -0.4, 0.4, 1.2])
LAWS = {"oprobit": stats.norm, "ologit": stats.logistic}


def base_panel(n_units, n_periods, rng):
    return datasets.simulate_panel(n_units, n_periods, family="gaussian", rng=rng)


def ordered_sample(seed, family, n_periods, kept):
    rng = np.random.default_rng([seed, n_periods])
    data = base_panel(1000, n_periods, rng)
    data = data[rng.random(len(data)) < kept]
    latent = data.x + data.effect + LAWS[family].rvs(size=len(data), random_state=rng)
    model = OrthoFE.from_formula(
        "y ~ x | id", data.assign(y=np.digitize(latent, CUTS)), family=family
    )
    res = model.fit()
    top = res.get_margeff().summary_frame().iloc[-1, :2]
    mle = model.fit(q=0, prelim="mle").params if seed < 100 else np.nan * res.params
    return np.column_stack([[*res.params, top.iloc[0]], [*res.bse, top.iloc[1]], [*mle, np.nan]])


def cells(estimates, errors, truth, critical=1.96):
    """Return the bias and the coverage, in percent."""
    covered = np.abs(estimates - truth) < critical * errors
    return f"{100 * (np.nanmean(estimates) / truth - 1):+.1f}", f"{100 * covered.mean():.1f}"


def ordered():
    names = ["slope", "second cut", "third cut", "fourth cut", "effect on the top category"]
    index = np.random.default_rng(0).normal(scale=np.sqrt(1 + 1.5**2), size=4_000_000)
    for family, law in LAWS.items():
        truths = [1.0, *(CUTS[1:] - CUTS[0]), law.pdf(CUTS[-1] - index).mean()]
        for n_periods, kept in [(3, 1.0), (4, 1.0), (4, 0.6)]:
            draws = repeat(ordered_sample, SAMPLES, -1, family, n_periods, kept)
            design = f"{family}, T = {n_periods}" + (", 40% missing" if kept < 1 else "")
            for name, truth, (ours, errors, mle) in zip(names, truths, draws.transpose(1, 2, 0)):
                rival = "" if np.isnan(mle).all() else cells(mle, errors, truth)[0]
                yield [design, name, rival, *cells(ours, errors, truth)]


def weighted_sample(seed, kind):
    rng = np.random.default_rng(seed)
    if kind == "trials":
        data = base_panel(1000, 2, rng).assign(n=rng.integers(1, 6, 2000))
        data["y"] = rng.binomial(data.n, special.ndtr(data.x + data.effect))
        options = {"trials": "n"}
    else:  # units with large effects are oversampled four to one
        data = datasets.simulate_panel(1600, 4, rng=rng)
        data["w"] = np.where(data.effect > 0, 1.0, 4.0)
        data, options = data[rng.random(1600)[data.id] < 1 / data.w], {"weights": "w"}
    res = OrthoFE.from_formula("y ~ x | id", data, family="probit", **options).fit()
    mean = res.average_outcome({"x": 1.0})
    return [[*each.params, *each.bse] for each in (res, mean)]


def weights():
    designs = {"weights": "probit, T = 4, sampled on the effect", "trials": "1 to 5 trials, T = 2"}
    truths = {"slope": 1.0, "mean outcome at x = 1": special.ndtr(np.sqrt(0.5))}
    for kind, design in designs.items():
        draws = repeat(weighted_sample, SAMPLES, -1, kind)
        for (name, truth), (estimates, errors) in zip(truths.items(), draws.transpose(1, 2, 0)):
            yield [design, name, "", *cells(estimates, errors, truth)]


def two_way(seed, family, n_rows, n_columns, dependent):
    """Return a grid. If `dependent`, errors and x share a factor within each row and each column.

    The errors stay standard normal, so the slope is 1 throughout.
    """
    rng = np.random.default_rng(seed)
    i, j = np.indices((n_rows, n_columns)).reshape(2, -1)
    effect = 0.5 * (rng.normal(size=n_rows)[i] + rng.normal(size=n_columns)[j])
    along, across = rng.choice([-1, 1], n_columns)[j], rng.choice([-1, 1], n_rows)[i]

    def noise(share):
        shared = rng.normal(size=n_rows)[i] * along + rng.normal(size=n_columns)[j] * across
        return np.sqrt(share / 2) * shared + np.sqrt(1 - share) * rng.normal(size=len(i))

    x = effect / 2 + noise(0.5 * dependent)
    latent = x + effect + noise(0.3 * dependent)
    outcomes = {"probit": latent > 0, "gaussian": latent}
    y = outcomes[family] if family in outcomes else rng.poisson(np.exp(latent - 2))
    return pd.DataFrame({"a": i, "b": j, "x": x, "y": y * 1}), "a + b"


def trade(seed, family, n_countries, n_years):
    data = crossed_designs.gravity(seed, family, n_countries, n_years)
    a, b = np.divmod(data.pair, n_countries)
    return data.assign(a=a, b=b), "pair + ex_year + im_year"


def workers(seed, family):
    data = datasets.simulate_workers(family=family, rng=seed)
    return data.assign(a=data.worker, b=data.firm), "a + b"


def dynamic(seed, family, n_units, n_periods):
    """Return an autoregression whose units share a shock in each period. Its lag has 0.5."""
    rng = np.random.default_rng(seed)
    effect, y, rows = rng.normal(size=n_units), np.zeros(n_units), []
    for t in range(-30, n_periods + 1):
        x = rng.normal(size=n_units) + 0.5 * rng.normal()
        y = y / 2 + x + effect + rng.normal(size=n_units) + 0.3 * rng.normal()
        rows.append(pd.DataFrame({"a": range(n_units), "b": t, "x": x, "y": y}))
    return pd.concat(rows[30:]), "a"


CLUSTERED = [
    ("50 x 50, independent", "probit", two_way, 50, 50, False),
    ("50 x 50, dependent", "probit", two_way, 50, 50, True),
    ("50 x 50, dependent", "gaussian", two_way, 50, 50, True),
    ("50 x 50, dependent", "poisson", two_way, 50, 50, True),
    ("100 x 10, independent", "probit", two_way, 100, 10, False),
    ("gravity, 30 countries x 4 years, by exporter and importer", "probit", trade, 30, 4),
    ("workers, by worker and firm", "probit", workers),
    ("100 x 40 with a lag and shocks to periods", "gaussian", dynamic, 100, 40),
]


def clustered_sample(seed, number):
    _, family, make, *sizes = CLUSTERED[number]
    data, terms = make(seed, family, *sizes)
    lag = {"time": "b"} if make is dynamic else {}
    formula = f"y ~ x {'+ lag(y)' * bool(lag)} | {terms}"
    res = OrthoFE.from_formula(formula, data, family=family, **lag).fit(use_t=True)
    both = res.get_robustcov_results(groups=["a", "b"])
    return [res.params["x"], *(r.conf_int().loc["x", 1] - r.params["x"] for r in (res, both))]


def clusters():
    for number, (name, family, *_) in enumerate(CLUSTERED):
        slopes, one, both = repeat(clustered_sample, SAMPLES // 2, -1, number).T
        yield [f"{family}, {name}", *cells(slopes, one, 1.0, 1.0), cells(slopes, both, 1.0, 1.0)[1]]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ordered, weights, clusters)}
    for name in sys.argv[1:] or parts:
        header = ["design", "estimate", "MLE's bias", "bias", "coverage"]
        if name == "clusters":
            header = ["design", "bias", "coverage by unit", "in two ways"]
        publish(TITLES[name], header, list(parts[name]()), labels=1 + (name != "clusters"))
