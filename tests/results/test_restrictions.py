"""Tests of restrictions: any name, any units, and only where the covariance can bear them."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, movers, panel, staggered
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_ortho import ConvergenceWarning, InferenceWarning, OrthoFE, OrthoGMM

quiet = pytest.mark.filterwarnings("ignore::statsmodels_ortho.OrthoWarning")


def chi2(res, names):
    t = res.tvalues[names]
    correlation = res.cov_params().loc[names, names] / np.outer(res.bse[names], res.bse[names])
    return t @ np.linalg.solve(correlation, t)


def event_study():
    return fit(staggered(), "y ~ i(event, ref=-1) | id + year", "gaussian")


def test_every_printed_name_can_be_tested(engine):
    data = panel("gaussian")
    data["g"] = data.g.map({"a": "0-5", "b": "a, b = c", "c": "(1, 2]"})
    data = data.assign(k=data.time - 2, **{"x 2": data.w})
    res = fit(data, "y ~ x:d + I(x**2) + `x 2` + i(k, ref=0) + C(g) | id", "gaussian")
    for each in (res, res.get_margeff(variables=["g", "k"], by="d")):
        a, b, *_ = names = list(each.params.index)
        for name in names:
            assert each.t_test(f"{name} = 0").pvalue == pytest.approx(each.pvalues[name])
        found = each.t_test(f"2 * {a} - `{b}` = 1")
        weights = np.array([2, -1])
        error = np.sqrt(weights @ each.cov_params().iloc[:2, :2] @ weights)
        assert_allclose(found.tvalue, (weights @ each.params[:2] - 1) / error)
    names = list(res.params.index)
    assert res.wald_test(", ".join(names)).statistic == pytest.approx(chi2(res, names))


def test_labelled_weights_and_covariances_are_matched_by_label(probit):
    assert probit.t_test(pd.Series({"d": 1.0, "x": 0.0})).pvalue == pytest.approx(probit.pvalues.d)
    found = probit.wald_test(pd.DataFrame({"d": [1.0]}), cov_p=probit.cov_params().iloc[::-1, ::-1])
    assert found.pvalue == pytest.approx(probit.pvalues.d)
    with pytest.raises(ValueError, match="no estimate named 'z'"):
        probit.t_test(pd.Series({"z": 1.0, "x": 0.0}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("event::-1 = 0", "it is the reference"),
        ("event::10 = 0", "no estimate named 'event::10'.*'event::4'"),
        ("event::1 * event::2 = 0", "Write linear equations"),
        ("event::1 = 0, event::1 = 1", "contradict"),
    ],
)
def test_a_restriction_that_cannot_be_read_says_why(text, message, engine):
    with pytest.raises(ValueError, match=message):
        event_study().wald_test(text)


@pytest.mark.parametrize("scale", [1e-9, 3e7, 1e12])
def test_a_joint_test_does_not_depend_on_units(scale):
    data = panel("gaussian")
    expected = chi2(fit(data, family="gaussian"), ["x", "d"])
    res = fit(data.assign(x=data.x * scale), family="gaussian")
    for text in ("x = 0, d = 0", "x = d = 0", "x + d = 0, x - d = 0"):
        assert res.wald_test(text).statistic == pytest.approx(expected, rel=1e-4)


def test_a_restriction_that_the_others_imply_does_not_count(probit):
    with pytest.warns(ValueWarning, match="Only 2 of the 3"):
        found = probit.wald_test("x = 0, d = 0, x = d")
    assert found.pvalue == pytest.approx(stats.chi2.sf(chi2(probit, ["x", "d"]), 2))


@quiet
def test_clusters_bear_one_restriction_less_than_their_number():
    res, leads = event_study(), [f"event::{k}" for k in range(-6, -1)]
    few = res.get_robustcov_results(groups=staggered().id % 5)
    with pytest.raises(ValueError, match="5 clusters can bear at most 4"):
        few.wald_test(leads)
    assert few.wald_test(leads[:4]).statistic == pytest.approx(chi2(few, leads[:4]))
    with pytest.warns(InferenceWarning, match="is NaN. There is no such test"):
        assert few.wald_test_terms().table.statistic.isna().all()
    with pytest.raises(ValueError, match="4 bootstrap draws can bear at most 3"):
        res.bootstrap(4, rng=0).wald_test(leads)


@quiet
def test_few_clusters_give_neither_gmm_weights_nor_a_j_test():
    def moments(z, theta, eta, mu):
        return [eta - mu[0], (eta - mu[0]) ** 3, np.tanh(eta - mu[0])]

    data = panel("gaussian")
    gmm = OrthoGMM(OrthoFE.from_formula("y ~ x | id", data), moments, [0])
    with pytest.raises(ValueError, match="3 clusters cannot give .* 3 moments.*'identity'"):
        gmm.fit(cov_kwds={"groups": data.id % 3})
    with pytest.raises(ValueError, match="no more clusters than moments"):
        gmm.fit(weights="identity", cov_kwds={"groups": data.id % 3}).jtest()
    assert gmm.fit(cov_kwds={"groups": data.id % 40}).jtest().df == 2


def test_more_averages_than_coefficients_behind_them_are_not_tested_jointly():
    data = panel("gaussian", 150)
    data["y"] = np.digitize(data.y, [-1, 0, 1])
    res = fit(data, "y ~ x + i(g) | id", "oprobit")
    with pytest.raises(ValueError, match="all but singular.*test those coefficients"):
        res.get_margeff(variables="g").wald_test(np.eye(8)[[0, 1, 2, 4, 5, 6]])
    assert res.wald_test("g::b, g::c").statistic == pytest.approx(chi2(res, ["g::b", "g::c"]))


def test_averages_that_the_model_makes_equal_have_no_test():
    slopes = fit(panel("gaussian"), family="gaussian").get_margeff(variables="x", by="d")
    with pytest.warns(InferenceWarning, match="rounding error"):
        assert np.isnan(slopes.t_test([1, -1]).pvalue)
    with pytest.raises(ValueError, match="rounding error"):
        slopes.wald_test([1, -1])


@quiet
def test_an_estimate_without_an_error_spoils_only_its_own_tests(engine):
    data = panel("poisson")
    data["y"] = np.random.default_rng(0).binomial(4, stats.norm.cdf(data.x / 4))
    res = fit(data, "y ~ x + i(g) | id", "negbin")
    assert res.wald_test("g::b, g::c").statistic == pytest.approx(chi2(res, ["g::b", "g::c"]))
    assert np.isnan(res.t_test("alpha = 0").pvalue)
    with pytest.raises(ValueError, match="'alpha' has no standard error"):
        res.wald_test("alpha, x")


def test_without_a_root_single_tests_are_nan_and_joint_ones_are_refused(data):
    with pytest.warns(ConvergenceWarning):
        res = OrthoFE.from_formula("y ~ x + i(g) | id", data, family="probit").fit(maxiter=1)
    assert np.isnan(res.t_test("x = 0").pvalue)
    with pytest.raises(ValueError, match="found no root"):
        res.wald_test_terms()


@quiet
def test_a_negative_variance_gives_no_diagnostic():
    reasons = []
    for seed in range(6):
        model = OrthoFE.from_formula("y ~ x | id", panel("logit", 90, 4, seed), family="logit")
        ids = model.fit(q=2).get_robustcov_results
        found = ids(groups=[np.arange(360) // 120, np.arange(360) // 4 % 3]).q_diagnostic()
        reasons.append("negative variance" in found.summary().as_text().replace("\n ", ""))
        assert np.isnan(found.pvalue) if reasons[-1] else found.pvalue > 0
    assert any(reasons) and not all(reasons)


@quiet
def test_use_t_reaches_predictions_and_components():
    data = movers("gaussian", 300)
    model = OrthoFE.from_formula("y ~ x | worker + firm", data)
    res = model.fit(use_t=True, cov_kwds={"groups": data.worker % 6})
    found = res.get_prediction(data.head())
    assert_allclose(found.conf_int()[1] - found.predicted, stats.t.isf(0.025, 5) * found.se)
    parts = res.variance_components()
    quantile = stats.t.isf(0.025, parts.df_resid_inference)
    assert_allclose(parts.conf_int()[1] - parts.params, quantile * parts.bse, rtol=1e-9)
