"""CRV2 and CRV3, against their definitions on all the dummies and against refits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import links, panel, states
from numpy.testing import assert_allclose
from release_0_2_more import Probit
from scipy import stats

from statsmodels_ortho import ConvergenceWarning, InferenceWarning, OrthoFE
from statsmodels_ortho.estimation.solving.solver import find_root

REFITS = "statsmodels_ortho.inference.few_clusters.refits"
pytestmark = pytest.mark.filterwarnings("ignore:With only|One or a few")


def fitted(data, cov_type, formula="y ~ law + x | id + year", groups="state", **keywords):
    model = OrthoFE.from_formula(formula, data, **keywords)
    return model.fit(cov_type=cov_type, cov_kwds={"groups": groups})


class Dense:
    """Pustejovsky and Tipton's formulas as they stand, for independent errors of one variance."""

    def __init__(self, data, terms, groups, family="gaussian", weights=None, power=0.5):
        dummies = [pd.get_dummies(data[t], dtype=float, drop_first=t != terms[0]) for t in terms]
        x, y = np.hstack([data[["law", "x"]], *dummies]), data.y.to_numpy(dtype=float)
        w = np.ones(len(y)) if weights is None else data[weights].to_numpy()
        if family == "poisson":
            means = sm.GLM(y, x, sm.families.Poisson(), var_weights=w).fit(tol=1e-13).mu
            x, y = x * np.sqrt(means)[:, None], (y - means) / np.sqrt(means)
        solver = np.linalg.pinv(x * np.sqrt(w)[:, None], 1e-10) * np.sqrt(w)
        left, lines = np.eye(len(y)) - x @ solver, []
        for rows in data.groupby(groups).indices.values():
            if power == 1:
                adjust = np.linalg.pinv(left[np.ix_(rows, rows)], 1e-9)
            else:
                values, vectors = np.linalg.eigh(left[rows] @ left[rows].T)
                adjust = vectors * np.where(values > 1e-9, values, np.inf) ** -0.5 @ vectors.T
            lines.append(solver[:2, rows] @ adjust @ left[rows])
        self.lines, self.true = np.array(lines), solver[:2] @ solver[:2].T
        self.cov = (self.lines @ y).T @ (self.lines @ y)

    def df(self, rows):
        lines = np.atleast_2d(rows) @ self.lines
        white = np.linalg.inv(np.linalg.cholesky(np.einsum("gsn,gtn->st", lines, lines))) @ lines
        pairs, q = np.einsum("gsn,htn->ghst", white, white), white.shape[1]
        total = np.einsum("ghst,ghts->", pairs, pairs) + np.einsum("ghss,ghtt->", pairs, pairs)
        return q * (q + 1) / total


@pytest.mark.parametrize(
    "family, terms, groups, weights, n_people",
    [
        ("gaussian", ["id", "year"], "state", None, 60),
        ("gaussian", ["id", "year"], "id", None, 40),
        ("gaussian", ["id", "year", "cell"], "state", "by_row", 40),
        ("gaussian", ["id", "year"], "state", "by_unit", 120),
        ("gaussian", ["id", "year"], "state", "by_row", 120),
        ("gaussian", ["id", "year", "cell"], "state", "by_unit", 40),
        ("gaussian", ["id"], "mixed", "by_row", 40),
        ("poisson", ["id", "year"], "state", None, 60),
        ("poisson", ["id", "year"], "state", "by_row", 60),
    ],
)
def test_crv2_and_its_degrees_of_freedom(family, terms, groups, weights, n_people):
    data = states(family, n_people).eval("y = y + 1")
    data["cell"] = 10 * data.state + (data.x > 0)
    formula = f"y ~ law + x | {' + '.join(terms)}"
    res = fitted(data, "cluster-crv2", formula, groups, family=family, weights=weights)
    dense = Dense(data, terms, groups, family, weights)
    tolerance = 1e-3 if (weights, n_people) == ("by_row", 120) else 1e-5  # large clusters
    assert_allclose(res.cov_params().iloc[:2, :2], dense.cov, rtol=tolerance)
    assert_allclose(res.df_inference[:2], [dense.df(row) for row in np.eye(2)], rtol=tolerance)
    assert res.t_test("law = 2 * x").df_denom == pytest.approx(dense.df([1, -2]), tolerance)
    whole, joint = dense.df(np.eye(2)), res.wald_test("law = 0, x = 0")
    wald = res.params[:2] @ np.linalg.solve(dense.cov, res.params[:2])
    expected = [whole - 1, wald * (whole - 1) / (2 * whole)]
    assert_allclose([joint.df_denom, joint.fvalue], expected, rtol=2 * tolerance)


def test_one_dummy_has_the_degrees_of_freedom_of_welchs_test():
    """With two periods it is a difference of two means, whose CRV2 is their usual variance."""
    data = panel("gaussian", 11, 2).eval("law = 1 * (id < 3) * (time - 1)")
    res = fitted(data, "cluster-crv2", "y ~ law | id + time", "id")
    changes = data.groupby("id").y.diff().dropna().to_numpy()
    variance = changes[:3].var(ddof=1) / 3 + changes[3:].var(ddof=1) / 8
    assert res.bse["law"] ** 2 == pytest.approx(variance)
    assert res.df_inference["law"] == pytest.approx((1 / 3 + 1 / 8) ** 2 / (1 / 18 + 1 / 448))


def without_each(data, groups, call):
    return np.array([call(data[data[groups] != each]) for each in data[groups].unique()])


@pytest.mark.parametrize("refits", [0, 3, 100])
@pytest.mark.parametrize("groups, weights", [("state", None), ("state", "by_row"), ("mixed", None)])
def test_a_gaussians_crv3_is_exact_by_refits_and_by_steps(groups, weights, refits, monkeypatch):
    monkeypatch.setattr(f"{REFITS}._LIMITS", (refits, refits))
    data = states("gaussian", 60)
    res = fitted(data, "cluster-crv3", groups=groups, weights=weights)
    dense, count = (
        Dense(data, ["id", "year"], groups, weights=weights, power=1),
        data[groups].nunique(),
    )
    assert_allclose(res.cov_params().iloc[:2, :2], dense.cov * (count - 1) / count, rtol=1e-6)
    # Hansen's critical value is Satterthwaite's, over the root of the jackknife's excess.
    excess = np.sum(dense.lines[:, 0] ** 2) / dense.true[0, 0] * (count - 1) / count
    critical = stats.t.isf(0.025, dense.df([1, 0])) / np.sqrt(excess)
    critical = max(critical, stats.t.isf(0.025, count - 1))
    assert res.conf_int()[1]["law"] == pytest.approx(res.params["law"] + critical * res.bse["law"])


def test_a_poissons_crv3_has_hardly_more_degrees_of_freedom_than_its_crv2():
    rng, (state, year) = np.random.default_rng(1), np.indices((50, 11)).reshape(2, -1)
    sizes, starts = np.exp(rng.normal(5, 1.1, 50)), np.r_[rng.integers(6, 10, 21), [99] * 29]
    data = pd.DataFrame({"state": state, "year": year, "law": 1 * (year >= starts[state])})
    data["y"] = rng.poisson(sizes[state])
    res = OrthoFE.from_formula("y ~ law | state + year", data, family="poisson").fit()
    low, high = (res.get_robustcov_results(f"cluster-crv{k}").df_inference["law"] for k in (2, 3))
    assert low < high < low + 2


@pytest.mark.parametrize("cov_type", ["cluster-crv3", "cluster-jk"])
def test_crv3_is_that_of_statsmodels(cov_type):
    data = states("gaussian", 60)
    within = data[["y", "law", "x"]] - data.groupby("id")[["y", "law", "x"]].transform("mean")
    try:
        ols = sm.OLS(within.y, within[["law", "x"]])
        ols = ols.fit(cov_type=cov_type, cov_kwds={"groups": data.state.to_numpy()})
    except ValueError:
        pytest.skip("needs statsmodels 0.15")
    assert_allclose(fitted(data, cov_type, "y ~ law + x | id").bse[:2], ols.bse)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, terms, tolerance",
    [
        ("probit", "id + year", 0.01),
        ("poisson", "id + year", 1e-6),
        ("tobit", "id + state^year", 0.02),
    ],
)
def test_crv3_is_the_spread_of_refits_for_parameters_and_averages(family, terms, tolerance):
    """Refits made by hand choose their prior's regressors anew, so they differ a little."""
    data, formula = states(family, 200), f"y ~ {'law + ' * ('state' not in terms)}x | {terms}"

    def both(res):
        return np.r_[res.params, res.get_margeff().params]

    def refit(part):
        return both(OrthoFE.from_formula(formula, part, family=family).fit(correct="first"))

    with pytest.warns() if "state" in terms else np.errstate():  # of thin levels
        model = OrthoFE.from_formula(formula, data, family=family)
        res = model.fit(correct="first", cov_type="cluster-crv3", cov_kwds={"groups": "state"})
        squares = ((without_each(data, "state", refit) - both(res)) ** 2).sum(axis=0)
    assert_allclose(np.r_[res.bse, res.get_margeff().bse], np.sqrt(squares * 7 / 8), rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("prelim", ["shrink", "split"])
def test_newton_steps_come_close_to_refits(prelim, monkeypatch):
    data = states("probit", 300, n_states=20, n_years=8)
    model = OrthoFE.from_formula("y ~ law + x | id + year", data, family="probit")
    options = {"n_splits": 1, "rng": 0} if prelim == "split" else {}
    res = model.fit(2, prelim, cov_kwds={"groups": "state"}, **options)
    refitted = res.get_robustcov_results("cluster-crv3")
    monkeypatch.setattr(f"{REFITS}._LIMITS", (0, 0))
    stepped = res.get_robustcov_results("cluster-crv3")
    assert "Newton step" in stepped.notes[-1] and "Newton step" not in refitted.notes[-1]
    assert_allclose(stepped.bse, refitted.bse, rtol=0.02 if prelim == "shrink" else 0.06)
    assert refitted.bse["law"] > 1.05 * res.bse["law"]
    if prelim == "shrink":
        assert_allclose(*(each.average_outcome().bse for each in (stepped, refitted)), rtol=0.02)


def test_your_own_likelihood_has_the_jackknife_of_the_family():
    data = states("probit", 80, n_years=4)
    options = {"cov_type": "cluster-crv3", "cov_kwds": {"groups": "state"}}
    own = Probit.from_formula("y ~ law + x | id", data).fit(**options)
    built_in = OrthoFE.from_formula("y ~ law + x | id", data, family="probit").fit(**options)
    assert_allclose(own.bse, built_in.bse, rtol=1e-4)
    assert_allclose(own.df_inference, built_in.df_inference, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, cov_type, correct",
    [
        ("gaussian", "cluster-crv2", "auto"),
        ("gaussian", "cluster-crv3", "auto"),
        ("poisson", "cluster-crv3", "auto"),
        ("probit", "cluster-crv3", "first"),
        ("probit", "cluster-crv3", "all"),
    ],
)
def test_one_treated_state_has_no_standard_error(family, cov_type, correct):
    data = states(family, 120, n_treated=1)
    model = OrthoFE.from_formula("y ~ law + x | id + year", data, family=family)
    with pytest.warns(InferenceWarning, match="'law' has no standard error.*single cluster"):
        res = model.fit(correct=correct, cov_type=cov_type, cov_kwds={"groups": "state"})
        margins = res.get_margeff()
    assert res.bse.isna().tolist()[:2] == margins.bse.isna().tolist() == [True, False]
    assert np.isnan(res.df_inference["law"]) and res.params.notna().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, terms, tolerance",
    [("gaussian", "id + year", 1e-5), ("probit", "id", 0.02), ("probit", "id + year", 0.02)],
)
def test_cohorts_of_one_state_leave_their_average_a_jackknife(family, terms, tolerance):
    data = states(family, 80 if family == "gaussian" else 140)
    data["cohort"] = data.state.map({1: 2, 3: 3, 6: 4}).fillna(0)
    data["since"] = np.where(data.cohort > 0, data.year - data.cohort, -1).clip(-1, 0)
    formula = f"y ~ i(since, C(cohort), ref=-1) | {terms}"

    def average(part):
        res = OrthoFE.from_formula(formula, part, family=family).fit(correct="all")
        return res.treatment_effects("since", False).params

    with pytest.warns(InferenceWarning, match="no standard error"):
        res = fitted(data, "cluster-crv3", formula, family=family)
    found = res.treatment_effects("since", False)
    squares = ((without_each(data, "state", average) - found.params["ATT"]) ** 2).sum()
    assert found.bse["ATT"] == pytest.approx(np.sqrt(squares * 7 / 8), tolerance)
    assert 1 < found.df_inference["ATT"] < 4
    with pytest.warns(InferenceWarning, match="no standard error"):
        assert res.treatment_effects("since", "cohort").bse.isna().all()


def test_what_one_cluster_informs_is_held_without_it():
    data = states("probit", 120, n_treated=1)
    run = fitted(data, "cluster", "y ~ law + x | id", "id", family="probit")._source.run
    system, point = run.system, run.point(3)
    free = np.linalg.inv(system.coordinates.matrix)[:, :1]
    sample = system.without((data.state == 7).to_numpy(), point, free / np.linalg.norm(free))
    root = find_root(lambda at: sample.equations(at, 3), point, 100, 1e-9)
    others = OrthoFE.from_formula("y ~ x | id", data[data.state != 7], family="probit").fit()
    assert root.converged
    assert system.params(root.point)[1] == pytest.approx(others.params["x"], abs=2e-3)


def test_a_refit_without_a_root_is_reported():
    data = states("probit", 120, n_treated=2)
    data.loc[(data.law == 1) & (data.state == data.state[data.law == 1].min()), "y"] = 1
    with pytest.warns(ConvergenceWarning, match="Without 1 of the clusters the fit has no root"):
        assert fitted(data, "cluster-crv3", "y ~ law + x | id", family="probit").bse.notna().all()


def test_degrees_of_freedom_reach_all_that_follows(axis):
    default = fitted(states("gaussian", 60), "cluster")
    assert (default.df_inference == 7).all() and "df" not in default.summary().as_text().split()
    res = default.get_robustcov_results("cluster-crv2")  # which keeps the clusters
    df = res.df_inference
    assert res.use_t and df["law"] != df["x"] and df.max() < 7
    assert_allclose(res.pvalues, 2 * stats.t.sf(abs(res.tvalues), df))
    assert_allclose(res.conf_int(0.1)[1], res.params + stats.t.isf(0.05, df) * res.bse)
    assert_allclose(res.t_test(np.eye(3)).conf_int(), res.conf_int())
    assert_allclose(
        res.wald_test_terms().table[["pvalue", "df_denom"]].T, [res.pvalues[:2], df[:2]]
    )
    assert f"{df['law']:.1f}" in res.summary().as_text().split()
    assert_allclose(res.summary2().tables[1]["df"], df)
    res.plot_coefficients("law", ax=axis)
    assert_allclose(axis.dataLim.intervalx, res.conf_int().loc["law"])
    margins = res.get_margeff()
    assert_allclose([margins.bse, margins.df_inference], [res.bse[:2], df[:2]], rtol=1e-5)
    bare = pickle.loads(pickle.dumps(res._without_data()))
    assert bare.t_test("law = x").pvalue == res.t_test("law = x").pvalue
    assert_allclose(pickle.loads(pickle.dumps(res)).get_margeff().bse, margins.bse)
    assert (res.bootstrap(5, rng=0).df_inference == 7).all()
    normal = default.get_robustcov_results("cluster-crv2", use_t=False)
    assert_allclose(normal.pvalues, 2 * stats.norm.sf(abs(res.tvalues)))


def test_the_half_panel_jackknife_is_left_out_with_each_cluster():
    data = states("gaussian", 60, n_years=8)

    def corrected(part):
        model = OrthoFE.from_formula("y ~ x | id", part, time="year")
        return model.fit(cov_kwds={"groups": "state"}).bias_corrected("half_panel")

    res = corrected(data).get_robustcov_results("cluster-crv3")
    found = without_each(data, "state", lambda part: corrected(part).params)
    assert_allclose(res.bse**2, ((found - res.params.to_numpy()) ** 2).sum(axis=0) * 7 / 8, 1e-6)
    assert res.df_inference["x"] == pytest.approx(
        fitted(data, "cluster-crv3", "y ~ x | id").df_inference["x"]
    )
    other = fitted(data, "cluster-crv3", "y ~ x | id", time="year").bias_corrected("half_panel")
    assert_allclose([other.bse, other.df_inference], [res.bse, res.df_inference])


def test_too_many_shared_levels(monkeypatch):
    data = states("gaussian", 60)
    expected = fitted(data, "cluster-crv3")
    monkeypatch.setattr("statsmodels_ortho.inference.few_clusters.working.MAX_SHARED_LEVELS", 2)
    assert_allclose(fitted(data, "cluster-crv3").bse, expected.bse)
    with pytest.raises(ValueError, match="too many levels.*Use 'cluster-crv3'"):
        fitted(data, "cluster-crv2")


def test_the_warnings_name_the_cures_that_apply():
    with pytest.warns(InferenceWarning, match=r"only 8.*wild_test.*crv3' or 'cluster-crv2'\.$"):
        fitted(states("gaussian", 60), "cluster")
    with pytest.warns(InferenceWarning, match=r"dominate.*wild_test.*with 'cluster-crv3'\.$"):
        fitted(states("probit", 120, n_treated=1), "cluster", family="probit")


def test_what_is_refused():
    data = states("probit", 60)
    res = fitted(data, "cluster", family="probit")
    for call, message in [
        (lambda: res.get_robustcov_results("cluster-crv2"), "Use cov_type='cluster-crv3'"),
        (lambda: fitted(data, "cluster-crv3", groups=["state", "year"]), "several ways"),
        (lambda: fitted(links(), "cluster-jk", "y ~ x | nodes(a, b)", None), r"with nodes\(\)"),
        (lambda: fitted(data, "cluster-crv2", "y ~ lag(y) | id", time="year"), "a lagged outcome"),
        (lambda: fitted(data, "cluster").get_robustcov_results("cluster-crv2", use_correction=True),
         "would be ignored"),
        (lambda: fitted(data, "cluster-crv2", "y ~ i(since, ref=-1) + x + by_row | id + year")
         .wald_test(np.eye(8)[:7]), "cannot bear 7 restrictions.*wild_test"),
    ]:  # fmt: skip
        with pytest.raises(ValueError, match=message):
            call()
