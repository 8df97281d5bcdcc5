"""The paper's Monte Carlo for team production (its Tables 3 and 4), on a simulated network.

Usage: python examples/benchmarks/teams_monte_carlo.py [--draws 300] [--jobs 2]
"""

import argparse

import numpy as np
from common import publish, repeat

from statsmodels_ortho import OrthoTeams, datasets

FORMULA = "quality ~ 1 | team(author1, author2)"
NAMES = ["beta(2)", "gamma(2)", "sigma2(1)", "sigma2(2)"]
# Median, mean, 2.5% and 97.5% for q = 0 to 6, from Bonhomme, Jochmans and Weidner (2026).
PAPER = {
    "beta(2)": "1.058 1.060 1.028 1.100, 1.046 1.047 0.997 1.104, 1.003 1.001 0.930 1.061, "
    "1.001 0.998 0.925 1.058, 1.001 0.998 0.923 1.059, 1.001 0.998 0.920 1.057, "
    "1.001 0.998 0.921 1.057",
    "gamma(2)": "0.505 0.509 0.415 0.597, 0.972 0.986 0.752 1.326, 1.031 1.063 0.779 1.557, "
    "1.010 1.041 0.746 1.580, 0.996 1.023 0.736 1.556, 0.990 1.016 0.736 1.490, "
    "0.990 1.015 0.736 1.490",
    "sigma2(1)": "1.336 1.337 1.284 1.386, 1.273 1.272 1.214 1.330, 1.016 1.018 0.948 1.093, "
    "1.009 1.012 0.944 1.084, 1.000 1.003 0.934 1.076, 0.998 1.000 0.932 1.073, "
    "0.998 0.999 0.927 1.072",
    "sigma2(2)": "1.162 1.162 1.128 1.194, 1.182 1.183 1.146 1.223, 0.996 0.997 0.962 1.033, "
    "1.000 1.001 0.967 1.037, 1.000 1.001 0.964 1.037, 0.999 1.000 0.964 1.037, "
    "0.998 1.000 0.964 1.037",
}


def one_split(seed):
    """Return, by order, the parameters and the two average outputs relative to their truths."""
    data = datasets.simulate_teams(rng=seed)
    pairs = data.dropna()
    members = np.r_[pairs.author1, pairs.author2]
    levels = np.exp(np.r_[pairs.effect1, pairs.effect2])
    # With gamma = 1, a pair's expected output is the mean of its members' times exp(1/2).
    true = np.exp(0.5) * np.array(
        [levels.mean(), levels[np.unique(members, return_index=True)[1]].mean()]
    )
    model, rows = OrthoTeams.from_formula(FORMULA, data), np.full((7, 6), np.nan)
    for q in range(7):
        res = model.fit(q=q, n_splits=1, rng=seed)
        rows[q, :4] = res.params
        if res.converged and q in (0, 6):
            rows[q, 4:] = res.average_output(["observed", "random"]).params / true
    return rows


def covers(seed):
    res = OrthoTeams.from_formula(FORMULA, datasets.simulate_teams(rng=seed)).fit(
        q=4, n_splits=10, rng=seed
    )
    return (np.abs(res.params - 1) < 1.96 * res.bse).to_numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    draws = repeat(one_split, options.draws, options.jobs)
    header = [
        "q",
        "median",
        "mean",
        "2.5%",
        "97.5%",
        "no root",
        "paper: median",
        "paper: mean",
        "paper: 2.5%",
        "paper: 97.5%",
    ]
    for place, name in enumerate(NAMES):
        rows = []
        for q, paper in enumerate(PAPER[name].split(",")):
            values = draws[:, q, place]
            done = values[np.isfinite(values)]
            ours = [np.median(done), done.mean(), *np.quantile(done, [0.025, 0.975])]
            rows.append(
                [
                    q or "plug-in",
                    *(f"{x:.3f}" for x in ours),
                    len(values) - len(done),
                    *paper.split(),
                ]
            )
        publish(f"Teams, {name}", header, rows)
    rows = [
        [
            q or "plug-in",
            *(f"{f(draws[:, q, k]):.3f}" for k in (4, 5) for f in (np.nanmedian, np.nanmean)),
        ]
        for q in (0, 6)
    ]
    publish(
        "Teams, average output over its truth",
        ["q", "observed: median", "observed: mean", "random: median", "random: mean"],
        rows,
    )
    coverage = repeat(covers, options.draws, options.jobs).mean(axis=0)
    rows = [[name, f"{100 * share:.1f}"] for name, share in zip(NAMES, coverage)]
    publish("Teams, q = 4, 10 splits pooled", ["parameter", "coverage"], rows)


if __name__ == "__main__":
    main()
