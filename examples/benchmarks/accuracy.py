"""Bias, RMSE, coverage and failures of probit estimators in short panels.

Usage: python examples/benchmarks/accuracy.py [--draws 200] [--units 500] [--jobs 2] [DESIGN ...]
"""

import argparse

import numpy as np
from common import print_table, repeat
from rivals import analytical, half_panel_jackknife
from scipy import stats

from statsmodels_ortho import OrthoFE, datasets

LOGISTIC_SD = np.pi / np.sqrt(3)
DESIGNS = {
    "A": {},
    "H": {"design": "trending"},
    "D": {"design": "dynamic"},
    "skewed": {"effects": "skewed"},
    "clusters": {"effects": "clusters"},
    "wrong-link": {},
}
ORDERS = (2, 3, 4)
N_SPLITS = 3
ESTIMATORS = ["MLE", "analytical", "jackknife"] + [
    f"{prelim}, q={q}" for prelim in ("split", "shrink") for q in ORDERS
]


def simulate(design, n_units, n_periods, rng):
    data = datasets.simulate_panel(n_units, n_periods, rng=rng, **DESIGNS[design])
    if design == "wrong-link":  # logistic errors with the probit's variance
        noise = rng.logistic(size=len(data)) / LOGISTIC_SD
        data["y"] = (data.x + data.effect + noise > 0).astype(int)
    return data


def truth(design, n_periods):
    """Return the coefficient and the population's average effect: of x, or in D of the lag."""
    data = simulate(design, 1_000_000, n_periods, np.random.default_rng(10**6))
    if design == "D":
        index = (data.x / 2 + data.effect)[data.time > 0]
        return 0.5, np.mean(stats.norm.cdf(index + 0.5) - stats.norm.cdf(index))
    density = stats.logistic(scale=1 / LOGISTIC_SD) if design == "wrong-link" else stats.norm
    return 1.0, density.pdf(data.x + data.effect).mean()


def measure(res):
    """Return the coefficient and the average effect, and then their standard errors."""
    if not res.converged:
        return np.full(4, np.nan)
    effects = res.get_margeff(dummy=True)
    return np.array(
        [res.params.iloc[0], effects.margeff[0], res.bse.iloc[0], effects.margeff_se[0]]
    )


def one_draw(seed, design, n_units, n_periods):
    data = simulate(design, n_units, n_periods, np.random.default_rng([seed, n_periods]))
    dynamic = design == "D"

    def model(first, last):
        part = data[data.time.between(first - dynamic, last)]
        formula = "y ~ lag(y) + x | id" if dynamic else "y ~ x | id"
        return OrthoFE.from_formula(formula, part, family="probit", time="time")

    whole, rows = model(1, n_periods), np.full((len(ESTIMATORS), 4), np.nan)
    rows[0] = rows[1] = rows[2] = mle = measure(whole.fit(q=0, prelim="mle"))
    rows[1:3, :2] = np.nan
    if not dynamic:
        rows[1, :2] = np.ravel(
            analytical(data.y.to_numpy(), data[["x"]].to_numpy(), data.id.to_numpy(), mle[:1])
        )
    if n_periods > 3:
        rows[2, :2] = half_panel_jackknife(
            lambda first, last: measure(model(first, last).fit(q=0, prelim="mle"))[:2],
            mle[:2],
            n_periods,
        )
    splits = {} if dynamic else {"n_splits": N_SPLITS, "rng": seed}
    rows[3:6] = [measure(whole.fit(q=q, prelim="split", **splits)) for q in ORDERS]
    rows[6:] = [measure(whole.fit(q=q)) for q in ORDERS]
    return rows


def describe(draws, true):
    """Return bias and RMSE in percent of the truth, and coverage, for both quantities."""
    done = draws[np.isfinite(draws).all(axis=1)]
    cells = []
    for place, value in enumerate(true):
        error = done[:, place] - value
        covered = np.abs(error) < 1.96 * done[:, place + 2]
        figures = (
            (error.mean() / value, np.sqrt(np.mean(error**2)) / value, covered.mean())
            if len(done)
            else ()
        )
        cells += [f"{100 * x:.1f}" for x in figures] or ["", "", ""]
    return [*cells, len(draws) - len(done)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--units", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    header = ["T", "estimator", "bias", "RMSE", "cover", "AE bias", "AE RMSE", "AE cover", "failed"]
    for design in options.designs:
        rows = []
        for n_periods in (3, 4, 8):
            draws = repeat(one_draw, options.draws, options.jobs, design, options.units, n_periods)
            true = truth(design, n_periods)
            skipped = {"analytical"} if design == "D" else set()
            skipped |= {"jackknife"} if n_periods == 3 else set()
            rows += [
                [n_periods, name, *describe(draws[:, place], true)]
                for place, name in enumerate(ESTIMATORS)
                if name not in skipped
            ]
        print_table(f"Design {design}", header, rows)


if __name__ == "__main__":
    main()
