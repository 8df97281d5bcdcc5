"""Large-sample bias, and the size of intervals and tests, in simulated data.

Usage: python examples/benchmarks/inference.py [--draws 1000] [--jobs 2] [PART ...]
"""

import numpy as np
from common import publish, repeat, run_parts, with_failures
from panel_designs import truth

from statsmodels_ortho import OrthoFE, OrthoGMM, OrthoTeams, datasets

simulate = datasets.simulate_panel


def probit(data, **keywords):
    formula = "y ~ lag(y) + x | id" if keywords else "y ~ x | id"
    return OrthoFE.from_formula(formula, data, family="probit", **keywords)


def shown(res, scale=1.0):
    return ", ".join(f"{b / scale:.3f} ({se / scale:.3f})" for b, se in zip(res.params, res.bse))


def large_samples(options):
    rows = []
    for n_periods in (3, 4, 8):
        model = probit(simulate(40_000, n_periods, rng=n_periods))
        rows.append(
            [f"normal, T = {n_periods}", shown(model.fit(q=0, prelim="mle")), shown(model.fit())]
        )
        if n_periods == 4:
            fits = model.fit(q=0, prelim="mle"), model.fit()
            true = truth("normal", 4)[1]
            rows.append(
                [
                    "normal, T = 4: average effect / truth",
                    *(shown(r.get_margeff(), true) for r in fits),
                ]
            )
    others = {
        "tobit, T = 4, N = 15,000: slope, sigma2": OrthoFE.from_formula(
            "y ~ x | id", simulate(15_000, 4, family="tobit", rng=0), family="tobit"
        ),
        "dynamic, T = 6, N = 20,000: lag, slope (both 0.5)": probit(
            simulate(20_000, 6, design="dynamic", rng=0), time="time"
        ),
    }
    rows += [[name, shown(m.fit(q=0, prelim="mle")), shown(m.fit())] for name, m in others.items()]
    publish("One large sample each", ["design", "MLE", "default fit"], rows)
    fits = [model.fit(q=q, prelim="split", rng=0) for q in range(4)]
    rows = [[f"q = {q}", shown(res)] for q, res in enumerate(fits)]
    publish("One large sample, normal, T = 8, split", ["order", "slope"], rows)


def _family_draw(seed, family, n_periods):
    """Return the estimates over their truths, for the MLE and q = 2, 3, 4."""
    rng, formula, keywords = np.random.default_rng([seed, n_periods]), "y ~ x | id", {}
    if family == "autoregression":
        data = simulate(5000, n_periods, family="gaussian", design="dynamic", rng=rng)
        formula, keywords, true = "y ~ lag(y) + x | id", {"time": "time"}, [0.5, 0.5, 1.0]
    elif family == "probit with slopes":
        data, true = simulate(5000, n_periods, rng=rng), [1.0]
        data["z"] = rng.normal(size=len(data))
        index = data.x + data.effect + data.z * rng.normal(0.5, 0.5, 5000)[data.id]
        data["y"] = (rng.normal(index) > 0).astype(int)
        formula, keywords = "y ~ x | id[z]", {"family": "probit"}
    else:
        true = [1.0, 0.5 if family == "negbin" else 2.0]
        data, keywords = (
            simulate(5000, n_periods, family=family, shape=true[1], rng=rng),
            {"family": family},
        )
    model = OrthoFE.from_formula(formula, data, **keywords)
    return [res.params / true for res in (model.fit(q=0, prelim="mle"), *map(model.fit, (2, 3, 4)))]


def families(options):
    names = {
        "negbin": ["slope", "alpha = 0.5"],
        "gamma": ["slope", "shape = 2"],
        "probit with slopes": ["slope"],
        "autoregression": ["lag = 0.5", "slope = 0.5", "sigma2"],
    }
    rows = []
    for family, parameters in names.items():
        for n_periods in (4, 8):
            draws = repeat(_family_draw, 10, options.jobs, family, n_periods)
            failed = np.isnan(draws[:, :, 0]).sum(axis=0)
            for place, name in enumerate(parameters):
                bias = 100 * (np.nanmean(draws[:, :, place], axis=0) - 1)
                error = 100 * np.nanstd(draws[:, 2, place], ddof=1) / np.sqrt(10 - failed[2])
                cells = [with_failures(f"{b:+.1f}", n) for b, n in zip(bias, failed)]
                rows.append([family, n_periods, name, *cells, f"{error:.1f}"])
    header = ["model", "T", "parameter", "MLE", "q = 2", "q = 3", "q = 4", "s.e. at q = 3"]
    publish("Other families, 10 samples of 5,000 units", header, rows, labels=3)


def _covers(seed, true):
    res = probit(simulate(1000, 4, rng=seed)).fit()
    return [
        abs(r.params.iloc[0] - t) < 1.96 * r.bse.iloc[0]
        for r, t in zip((res, res.get_margeff()), true)
    ]


def normal_moments(z, theta, eta, mu):
    gap = eta - mu[0]
    return [gap, gap**2 - mu[1] ** 2, gap**3]


def _j_test(seed):
    data = simulate(1000, 4, family="gaussian", rng=seed)
    res = OrthoGMM.from_formula(
        "y ~ x | id", data, moment=normal_moments, start_params=[0.0, 1.0]
    ).fit()
    return [res.jtest().pvalue < 0.05]


def _diagnostic(seed):
    data = simulate(1000, 6, rng=seed)
    accurate = data.groupby("id").effect.first() + np.random.default_rng([seed, 1]).normal(
        0, 0.05, 1000
    )
    res = probit(data).fit(q=2, prelim=accurate)
    return [r.q_diagnostic().pvalue < 0.05 for r in (res, res.get_margeff())]


def sizes(options):
    coverage = repeat(_covers, options.draws, options.jobs, truth("normal", 4)).mean(axis=0)
    j_test = repeat(_j_test, options.draws // 2, options.jobs).mean(axis=0)
    rejection = repeat(_diagnostic, options.draws // 2, options.jobs).mean(axis=0)
    rows = [
        ["normal, T = 4: 95% intervals cover the slope", options.draws, f"{coverage[0]:.1%}"],
        ["95% intervals cover the average effect", options.draws, f"{coverage[1]:.1%}"],
        ["5% J test rejects a true null", options.draws // 2, f"{j_test[0]:.1%}"],
        [
            "normal, T = 6, effects known to 0.05: the 5% test of q = 2 rejects",
            options.draws // 2,
            f"{rejection[0]:.1%}",
        ],
        ["the same test for the average effect", options.draws // 2, f"{rejection[1]:.1%}"],
    ]
    publish("Intervals and tests, 1,000 units", ["what", "draws", "share"], rows)


def bootstrap(options):
    panel = probit(simulate(1000, 4, rng=0)).fit()
    teams = OrthoTeams.from_formula(
        "quality ~ 1 | team(author1, author2)", datasets.simulate_teams(rng=0)
    )
    cases = [
        ("probit, normal, T = 4", panel, "cluster"),
        ("probit, normal, T = 4", panel, "parametric"),
        ("teams, q = 4, 10 splits", teams.fit(n_splits=10, rng=0), "parametric"),
    ]
    rows = []
    for name, res, method in cases:
        drawn = res.bootstrap(400, method=method, rng=0, n_jobs=options.jobs)
        rows.append(
            [name, method, ", ".join(f"{k} {v:.2f}" for k, v in (drawn.bse / res.bse).items())]
        )
    publish(
        "Bootstrap over analytic standard errors, 400 draws",
        ["model", "method", "ratio"],
        rows,
        labels=2,
    )


def _percentile_covers(seed, design, method):
    """Say whether the 95% percentile interval holds the true average."""
    if design == "teams":
        data = datasets.simulate_teams(2000, 2000, sigma2=(0.7, 0.7), rng=seed)
        pairs = data.dropna(subset="author2")
        true = np.exp(pairs[["effect1", "effect2"]]).mean(axis=None) * np.exp(0.35)
        model = OrthoTeams.from_formula("quality ~ 1 | team(author1, author2)", data)
        res, name = model.fit(n_splits=4, rng=seed).average_output(), "observed"
    else:
        data = simulate(1000, design, family="gaussian", shape=2.0, rng=seed)
        true = data.effect.var() if method == "parametric" else 1.0
        res, name = OrthoFE.from_formula("y ~ x | id", data).fit().effect_moments(), "variance"
    low, high = res.bootstrap(100, method=method, rng=seed).conf_int(method="percentile").loc[name]
    return low < true < high


def percentiles(options):
    cases = [
        ("variance of Gaussian effects, T = 2", 2, "cluster"),
        ("variance of Gaussian effects, T = 2", 2, "parametric"),
        ("average output of teams, 4 splits", "teams", "parametric"),
    ]
    samples, rows = options.draws // 10, []
    for name, design, method in cases:
        covered = repeat(_percentile_covers, samples, options.jobs, design, method)
        rows.append([name, method, f"{covered.mean():.0%}"])
    title = f"Coverage of 95% percentile intervals, {samples} samples of 100 draws"
    publish(title, ["average", "method", "coverage"], rows, labels=2)


if __name__ == "__main__":
    run_parts(__doc__, [large_samples, families, sizes, bootstrap, percentiles], "once")
