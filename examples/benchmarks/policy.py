"""Tests with few clusters, effects on the treated, survey weights and clusters by period.

Usage: python examples/benchmarks/policy.py [--draws 1000] [--jobs 2] [PART ...]
"""

import timeit

import numpy as np
import policy_designs as designs
from common import print_table, publish, repeat, run_parts

from statsmodels_ortho import OrthoFE

FAMILIES = ("gaussian", "poisson", "probit")
METHODS = ("cluster", "cluster-crv2", "cluster-crv3", "wild_test")
TESTS = {
    "one coefficient": ("law", "law = 0"),
    "four leads": ("i(since, ref=-1)", ", ".join(f"since::{k} = 0" for k in range(-5, -1))),
}
# The number of states, and how many of them are treated.
STATES = [(12, 4), (6, 3), (50, 16), (12, 1)]


def _pvalue(res, method, hypothesis):
    """NaN if the test is refused."""
    try:
        if method == "wild_test":
            return res.wild_test(hypothesis, 999, rng=0).pvalue
        other = res if method == "cluster" else res.get_robustcov_results(method)
        return other.wald_test(hypothesis).pvalue
    except ValueError:
        return np.nan


def _pvalues(seed, family, n_states, n_treated, test, methods):
    data = designs.states(np.random.default_rng([seed, n_states]), family, n_states, n_treated)
    term, hypothesis = TESTS[test]
    model = OrthoFE.from_formula(f"y ~ {term} + x | id + year", data, family=family)
    res = model.fit(cov_kwds={"groups": "state"})
    return [_pvalue(res, each, hypothesis) if each in methods else -1 for each in METHODS]


def _size(pvalues):
    known = pvalues[pvalues >= 0]
    if not len(known):
        return "refused" if np.isnan(pvalues).all() else ""
    refused = np.isnan(pvalues).mean()
    return f"{100 * np.mean(known <= 0.05):.1f}" + f" ({refused:.0%} refused)" * bool(
        refused > 0.005
    )


def sizes(options):
    """The jackknife, which refits, is left out of the joint test with 50 states to save time."""
    for n_states, n_treated in STATES:
        rows, main = [], (n_states, n_treated) == STATES[0]
        draws = options.draws if main else 2 * options.draws // 5
        for family in FAMILIES:
            for test in TESTS if n_treated > 1 else list(TESTS)[:1]:
                slow = n_states == 50 and test == "four leads"
                methods = [each for each in METHODS if not (slow and each == "cluster-crv3")]
                arguments = family, n_states, n_treated, test, methods
                found = repeat(_pvalues, draws, options.jobs, *arguments)
                label = f"{n_treated} of {n_states}"
                rows.append([label, family, test, draws, *map(_size, found.T)])
        header = ["treated states", "family", "test", "samples", *METHODS]
        publish("Few clusters: rejections of a true null at 5%", header, rows, labels=3)


def _bias_and_coverage(draws, truth):
    """`draws` has estimates and errors: (samples, 2, estimates)."""
    estimates, errors = draws[:, 0], draws[:, 1]
    bias = 100 * (estimates.mean(axis=0) / truth - 1)
    covered = 100 * (np.abs(estimates - truth) < 1.96 * errors).mean(axis=0)
    return [[f"{b:+.1f}", f"{c:.1f}"] for b, c in zip(bias, covered)]


def _on_treated(seed):
    data = designs.staggered(np.random.default_rng(seed))
    formula = "y ~ i(since, C(cohort), ref=-1) | id + year"
    model, out = OrthoFE.from_formula(formula, data, family="probit"), []
    for res in (model.fit(), model.fit(q=0, prelim="mle")):
        parts = [res.treatment_effects("since", False)]
        parts.append(res.treatment_effects("since", levels=range(4)))
        out.append([np.hstack([getattr(p, name) for p in parts]) for name in ("params", "bse")])
    return out


def staggered(options):
    people = designs.staggered(np.random.default_rng(0), 1_000_000).query("since >= 0")
    truth = np.r_[people.gain.mean(), people.groupby("since").gain.mean()]
    draws = repeat(_on_treated, options.draws // 2, options.jobs)
    ours, mle = (_bias_and_coverage(draws[:, k], truth) for k in range(2))
    names = ["all treated rows", *(f"year {k} of treatment" for k in range(4))]
    rows = [[name, f"{true:.3f}", *a, *b] for name, true, a, b in zip(names, truth, ours, mle)]
    header = ["effect", "truth", "bias", "coverage", "MLE's bias", "MLE's coverage"]
    publish(f"Staggered probit, T = 6, 2,000 units, {len(draws)} samples", header, rows)


def _weighted(seed, by_row, with_firms):
    data = designs.survey(np.random.default_rng(seed), by_row, with_firms)
    formula = "y ~ x1 + x2 | worker" + " + firm" * with_firms
    res = OrthoFE.from_formula(formula, data, family="probit", weights="w").fit()
    margins = res.get_margeff(variables="x1")
    true = np.average(data.rate, weights=data.w)
    return [[*res.params, *margins.params], [*res.bse, *margins.bse], [*designs.SLOPES, true]]


def weights(options):
    cases = {
        "by row, one term": (True, False),
        "by row, workers and firms": (True, True),
        "by worker, workers and firms": (False, True),
    }
    rows, count = [], options.draws
    for name, case in cases.items():
        draws = repeat(_weighted, count, options.jobs, *case)
        found = _bias_and_coverage(draws, draws[:, 2].mean(axis=0))
        rows += [[name, *row] for row in np.c_[["x1", "x2", "average effect of x1"], found]]
    title = f"Weighted probit, T = 4, 6,000 workers, {count:,} samples"
    publish(title, ["weights and terms", "estimate", "bias", "coverage"], rows, labels=2)


def _two_way(seed, family, n_periods):
    data = designs.period_shocks(np.random.default_rng(seed), family, 200, n_periods)
    res = OrthoFE.from_formula("y ~ x | id", data, family=family).fit(use_t=True)
    both = res.get_robustcov_results(groups=["id", "period"])
    return [each.t_test("x = 0.5").pvalue > 0.05 for each in (res, both)]


def two_way(options):
    rows, count = [], options.draws // 2
    for family in ("probit", "tobit"):
        for n_periods in (5, 10, 30):
            covered = repeat(_two_way, count, options.jobs, family, n_periods).mean(axis=0)
            rows.append([family, n_periods, *(f"{100 * each:.1f}" for each in covered)])
    title = f"Coverage under shocks by period, 200 units, {count} samples"
    publish(title, ["family", "T", "by unit", "by unit and period"], rows, labels=2)


def costs(options):
    """Print each method's time over that of the fit, without building the model."""

    def seconds(call):
        return np.median(timeit.repeat(call, number=1, repeat=5))

    data, rows = designs.states(np.random.default_rng(0), "poisson", 50, 16, 12_500), []
    data["w"] = np.random.default_rng(1).lognormal(0, 0.5, len(data))
    for family, weights in [*((name, None) for name in FAMILIES), ("gaussian", "w")]:
        outcome = "I(y > 0)" if family == "probit" else "y"
        formula = f"{outcome} ~ law + x | id + year"
        model = OrthoFE.from_formula(formula, data, family=family, weights=weights)
        res = model.fit(cov_kwds={"groups": "state"})
        calls = [
            lambda model=model: model.fit(cov_kwds={"groups": "state"}),
            (lambda res=res: res.get_robustcov_results("cluster-crv2")) if outcome == "y" else None,
            lambda res=res: res.get_robustcov_results("cluster-crv3"),
            lambda res=res: res.wild_test("law = 0").conf_int(),
        ]
        fit, *others = (call and seconds(call) for call in calls)
        ratios = (f"{each / fit:.1f}" if each else "" for each in others)
        rows.append([family + ", weights by row" * bool(weights), f"{fit:.3f}", *ratios])
    header = ["model", "fit, seconds", "CRV2", "CRV3", "9,999 wild draws"]
    print_table("Cost in fits, 50 states and 100,000 rows", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, [sizes, staggered, weights, two_way, costs], "ignore")
