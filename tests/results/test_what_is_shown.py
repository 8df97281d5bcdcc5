"""Tables, plots and notes claim no more than the fit has."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, panel, states
from maketables import ETable
from numpy.testing import assert_allclose
from scipy import special

from statsmodels_ortho import (
    CollinearityWarning,
    ConvergenceWarning,
    InferenceWarning,
    OrthoFE,
    OrthoGMM,
    SeparationWarning,
    Tobit,
)
from statsmodels_ortho.data.inputs.columns import listed

pytestmark = pytest.mark.filterwarnings("ignore:With only|One or a few")


def test_a_covariance_that_the_design_makes_zero_has_no_statistic():
    data = panel("gaussian", 100, 12).assign(y=lambda d: d.y + d.time / 3)
    with pytest.warns(InferenceWarning, match="the design fixes it"):
        res = fit(data, "y ~ 1 | id + time", "gaussian").variance_components()
    table = res.summary_frame()
    fixed = ["cov(id, time)", "corr(id, time)", "share(2 cov)"]
    assert (table.coef[fixed] == 0).all() and table.loc[fixed].iloc[:, 1:].isna().all(axis=None)
    assert table.drop(fixed).notna().all(axis=None) and "rounding error" in " ".join(res.notes)


def test_a_reference_whose_rows_were_dropped_is_not_drawn(axis):
    data = panel("poisson", 200, 6).assign(treat=lambda d: d.id % 2)
    data["y"] *= (data.treat == 0) | (data.time != 3)
    with pytest.warns(SeparationWarning):
        fit(data, "y ~ i(time, treat, ref=3) | id + time", "poisson").plot_coefficients(ax=axis)
    hollow = [line.get_xdata() for line in axis.lines if line.get_markerfacecolor() == "white"]
    assert np.concatenate(hollow).tolist() == [6]


@pytest.mark.parametrize("formula", ["y ~ i(law) | id + year", "y ~ i(law) + x | id + year"])
def test_a_point_without_an_error_is_crossed_out(axis, formula):
    res = fit(states("gaussian", 60, n_treated=1), formula, "gaussian")
    with pytest.warns(InferenceWarning):
        res = res.get_robustcov_results("cluster-crv2", groups="state")
    res.plot_coefficients(ax=axis, drop="sigma2")
    (crosses,) = (line for line in axis.lines if line.get_marker() == "x")
    assert len(crosses.get_xdata()) == 1 and res.params["law::1"] in crosses.get_xydata()
    assert [text.get_text() for text in axis.get_legend().get_texts()] == ["no standard error"]


@pytest.mark.parametrize("family", ["gaussian", "probit"])
@pytest.mark.parametrize("terms", ["id + region", "id + region + time"])
def test_a_dropped_term_is_not_listed(family, terms):
    with pytest.warns(CollinearityWarning, match="Dropped the group term 'region'"):
        res = fit(panel(family), f"y ~ x | {terms}", family)
    assert res.__maketables_fixef_string__ == terms.replace(" + region", "").replace(" ", "")
    assert "region" not in res.summary().tables[0].as_text()


def test_tables_name_the_estimator_and_star_no_variance():
    data = panel("negbin")
    fits = [fit(data, family=family) for family in ("gaussian", "poisson", "negbin")]
    fits += [fit(panel("gaussian"), "y ~ x + lag(y) | id", "gaussian", time="time")]
    fits += [fits[0].get_margeff(), fits[0].effect_moments()]
    names = [each.__maketables_stat__("Estimator") for each in fits]
    plain, corrected = "Least squares", "Orthogonal, q=3"
    assert names == [plain, "Poisson PML", corrected, corrected, plain, corrected]
    cells = ETable(fits[:1], coef_fmt="b*").df.droplevel(0).iloc[:, 0]
    assert "***" in cells["x"] and "*" not in cells["sigma2"]


def test_names_are_printed_plainly():
    assert listed(np.array([np.str_("year"), 1], dtype=object)) == "'year', 1"


def test_leaving_the_fits_clusters_warns():
    model = OrthoFE.from_formula("y ~ law | id + year", states("gaussian", 60))
    res = model.fit(cov_kwds={"groups": "state"})
    with pytest.warns(InferenceWarning, match="clustered by id.*no longer by state"):
        res.get_robustcov_results(use_t=True)
    for quiet in ({"groups": "id"}, {"cov_type": "cluster-crv3"}, {"cov_type": "nonrobust"}):
        res.get_robustcov_results(**quiet)
    model.fit().get_robustcov_results(use_t=True)


@pytest.fixture(scope="module")
def capped():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(1500), 6)
    data = pd.DataFrame({"id": unit, "x": rng.normal(size=9000), "cap": rng.uniform(-1, 1, 9000)})
    data["index"] = rng.normal(size=1500)[unit] + data.x / 2
    return data.assign(y=np.minimum(rng.normal(data["index"]), data.cap))


def mean_below(index, cap):
    gap = cap - index
    return np.mean(cap - gap * special.ndtr(gap) - np.exp(-(gap**2) / 2) / np.sqrt(2 * np.pi))


@pytest.mark.parametrize("regressors", ["x", "x + cap"])
def test_a_scenario_moves_the_limit_that_its_column_is(capped, regressors):
    res = fit(capped, f"y ~ {regressors} | id", Tobit(None, "cap"))
    means = res.average_outcome({"cap": [-1, 1]})
    truth = [mean_below(capped["index"], cap) for cap in (-1, 1)]
    assert (abs(means.params - truth) < 2.5 * means.bse).all() and (means.bse < 0.04).all()
    at_zero = res.get_margeff(variables="cap", atexog={"cap": 0.0})
    around = res.average_outcome({"cap": [-1e-3, 1e-3]}).t_test([[-500, 500]])
    assert_allclose([*at_zero.params, *at_zero.bse], [*around.effect, *np.ravel(around.sd)], 1e-3)
    effect = res.get_margeff(variables="cap")
    assert abs(effect.params["cap"] - np.mean(capped.y == capped.cap)) < 2.5 * effect.bse["cap"]


def test_what_stays_behind_is_named(capped):
    with pytest.warns(InferenceWarning, match="'cap' is also the limit.*variables=True"):
        fit(capped, "y ~ x + cap | id", Tobit(None, "cap")).get_margeff()
    res = fit(panel("probit"), "y ~ x + lag(x) | id", time="time")
    assert any("'lag(x)' stays" in note for note in res.average_outcome({"x": 1}).notes)
    assert not any("stays" in n for n in res.average_outcome({"x": 1, "lag(x)": 1}).notes)


def instrumented(endogeneity):
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(500), 4)
    level, shock = rng.normal(size=500)[unit], rng.normal(size=2000)
    z = rng.normal(2 + level)
    y = rng.normal(z + (1 + endogeneity) * shock + rng.normal(size=500)[unit])
    data = pd.DataFrame({"id": unit, "z": z, "level": level, "x": z + shock, "y": y})
    return data.assign(within=data.z - data.groupby("id").z.transform("mean"))


def by_instrument(data, name, level="row"):
    def moment(z, theta, eta, mu):
        rows = (z.y - z.index + (theta["x"] - mu[0]) * z["x"]) * z[name]
        return [rows if level == "row" else rows.sum(axis=-1, keepdims=True)]

    model = OrthoFE.from_formula("y ~ x | id", data)
    return OrthoGMM(model, moment, {"slope": 0.0}, level=level).fit()


@pytest.mark.slow
@pytest.mark.parametrize("level", ["row", "unit"])
def test_a_moment_that_contradicts_the_likelihood_changes_its_meaning(level):
    with pytest.warns(InferenceWarning, match="changes the meaning of moment 1.*demeaning"):
        assert by_instrument(instrumented(1), "z", level).params["slope"] > 1.3
    for data, name in [(instrumented(1), "within"), (instrumented(0), "z")]:
        found = by_instrument(data, name, level)
        assert abs(found.params["slope"] - 1) < 2.5 * found.bse["slope"]


@pytest.mark.parametrize("name", ["level", "x"])
def test_a_moment_that_the_fit_makes_hold_is_empty(name):
    model = OrthoFE.from_formula("y ~ x | id", instrumented(0))
    with pytest.warns(InferenceWarning) as record:
        OrthoGMM(model, lambda z, _, eta, mu: [(z.y - z.index) * z[name] - mu[0]], [0.0]).fit()
    assert any("Almost nothing is left of moment 1" in str(each.message) for each in record)


@pytest.mark.parametrize("level", [0, 2000, 1e6])
def test_an_exact_fit_tests_nothing(level):
    data = panel("gaussian").assign(y=lambda d: d.effect / 10 + (d.time + level) / 10)
    with pytest.warns(ConvergenceWarning, match="fits the outcome exactly"):
        assert fit(data, "y ~ x | id + time", "gaussian").pvalues.isna().all()
    counts = data.assign(y=(1 + data.id % 5) * 2 ** (data.time + data.d))
    with pytest.warns(InferenceWarning, match="variance is rounding error"):
        res = fit(counts, "y ~ x + d | id + time", "poisson")
    assert_allclose(res.params, [0, np.log(2)], atol=1e-12)
    assert res.summary_frame().iloc[:, 2:4].isna().all(axis=None)


@pytest.mark.parametrize("cov_type", ["cluster", "cluster-crv2", "bootstrap"])
def test_leads_that_are_zero_for_everyone_are_not_tested(cov_type):
    data = panel("probit", 60, 6).assign(since=lambda d: np.where(d.id % 2, d.time - 3, -1))
    data["y"] *= data.since >= 0
    model = OrthoFE.from_formula("y ~ i(since, ref=-1) | id + time", data)
    keywords = {"cov_kwds": {"n_boot": 20}, "rng": 0} if cov_type == "bootstrap" else {}
    with pytest.warns(InferenceWarning, match="variance is rounding error"):
        res = model.fit(cov_type=cov_type, **keywords)
        effects = res.treatment_effects("since")
    for each in (res, effects):
        leads = each.params.index.str.contains("::-")
        assert each.pvalues[leads].isna().all() and each.pvalues[~leads].notna().all()
    for test in (res.wald_test, res.wild_test):
        with pytest.raises(ValueError, match="no standard error"):
            test("since::-2 = 0")


def test_the_mean_effect_in_demeaned_data_is_not_tested():
    data = panel("gaussian")
    data[["x", "y"]] -= data.groupby("id")[["x", "y"]].transform("mean")
    with pytest.warns(InferenceWarning):
        assert np.isnan(fit(data, "y ~ x | id", "gaussian").effect_moments().pvalues["mean"])


@pytest.mark.parametrize("square", ["lag(w**2)", "lag(I(w * w))", "I(lag(w, 1)**2)"])
def test_a_lag_moves_the_lags_that_are_made_of_it(square):
    data = panel("probit")
    expected, found = (
        fit(data, f"y ~ lag(w) + {each} | id", time="time") for each in ("I(lag(w)**2)", square)
    )
    assert_same(*(each.get_margeff(variables="lag(w)") for each in (found, expected)), 1e-6)
    assert_same(*(each.average_outcome({"lag(w)": [1, 2]}) for each in (found, expected)), 1e-6)


def test_an_outcomes_lag_is_one_variable_in_two_spellings():
    data = panel("probit")
    expected, found = (
        fit(data, f"y ~ lag(y) + x:{each} | id", time="time") for each in ("lag(y)", "lag(y, 1)")
    )
    assert_same(*(each.average_outcome({"lag(y)": [0, 1]}) for each in (found, expected)), 1e-6)


def test_what_a_variable_feeds_but_cannot_move_is_warned_of():
    data = panel("poisson").assign(logs=lambda d: np.log(d.w))
    for offset in (np.log(data.w), "logs"):
        with pytest.warns(InferenceWarning, match="offset follows from 'w'"):
            fit(data, "y ~ w | id", "poisson", offset=offset).get_margeff(variables="w")
    res = fit(data, "y ~ lag(w) + lag(w * x) | id", "poisson", time="time")
    with pytest.warns(InferenceWarning, match="made of the same values"):
        res.get_margeff(variables="lag(w)")
    assert res.average_outcome({"lag(w)": 1, "lag(w * x)": 0}).converged


def test_an_offset_that_cannot_follow_a_scenario_is_named():
    data = panel("poisson")
    for offset, said in (data.x / 9, True), ("w", False), (0.5, False):
        notes = fit(data, "y ~ w | id", "poisson", offset=offset).average_outcome(at={"w": 1}).notes
        assert any("offset was given as values" in note for note in notes) == said
    res = fit(panel("tobit"), "y ~ w | id", Tobit(left=0.0))
    assert not any("as values" in note for note in res.average_outcome(at={"w": 1}).notes)
