"""Tests on whole terms, the levels of small terms, and subgroups by several columns."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import fit, movers, panel, unbalanced
from numpy.testing import assert_allclose

from statsmodels_ortho import OrthoFE

BY_ID = {"cov_type": "cluster", "cov_kwds": {"use_correction": False}}


@pytest.fixture(scope="module")
def pair():
    """Return our fit and least squares with dummies, both clustered without a factor."""
    data = unbalanced(panel("gaussian", 60))
    ours = OrthoFE.from_formula("y ~ x + C(g) | id + time", data).fit(**BY_ID)
    options = {"groups": data.id, "use_correction": False}
    theirs = smf.ols("y ~ x + C(g) + C(time) + C(id)", data).fit("pinv", "cluster", options)
    return ours, theirs


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
def test_wald_tests_by_term(pair):
    ours, theirs = pair
    table = ours.wald_test_terms(extra_constraints=[("one", "x = 1")]).table
    expected = theirs.wald_test_terms(scalar=True).table.loc[["C(g)", "x"]]
    assert_allclose(table[:2], expected.astype(float), rtol=1e-5, atol=1e-12)
    assert table.statistic["one"] == pytest.approx(ours.t_test("x = 1").tvalue.item() ** 2)
    with_t = ours.get_robustcov_results(use_t=True).wald_test_terms(True, combine_terms="g")
    assert with_t.table[["df_constraint", "df_denom"]].to_numpy().tolist() == [[2, 59], [2, 59]]
    assert "P>F" in str(with_t)


def test_terms_leave_out_dropped_columns(data):
    with pytest.warns(UserWarning, match="absorbed"):
        res = fit(data, "y ~ region + i(d) + i(g, x) | id")
    table = res.wald_test_terms().table
    assert table.df_constraint.to_dict() == {"i(d)": 1, "i(g, x)": 3}
    assert table.statistic["i(d)"] == pytest.approx(res.tvalues["d::1"] ** 2)


def test_pairs_of_levels(pair, data):
    ours, theirs = (res.t_test_pairwise("C(g)").result_frame for res in pair)
    assert list(ours.index) == list(theirs.index)
    assert_allclose(ours.astype(float), theirs.astype(float), rtol=1e-5)
    res = fit(data, "y ~ x + i(g, ref='b') | id")
    table = res.t_test_pairwise("i(g, ref='b')").result_frame
    assert list(table.index) == ["a-b", "c-b", "c-a"]
    with pytest.raises(ValueError, match="not one factor"):
        res.t_test_pairwise("x")


def test_the_levels_of_a_small_term(pair):
    ours, theirs = pair
    levels = pickle.loads(pickle.dumps(ours.term_effects("time")))
    assert list(levels.params.index) == [f"time::{t}" for t in range(2, 6)]
    assert_allclose(levels.params, theirs.params.filter(like="time"), rtol=1e-6)
    assert_allclose(levels.bse, theirs.bse.filter(like="time"), rtol=1e-4)
    assert_allclose(levels.bootstrap(100, rng=0).bse, levels.bse, rtol=0.3)


@pytest.mark.parametrize("prelim", ["shrink", "posterior"])
def test_a_probits_levels_are_like_coefficients(data, prelim):
    after, before = (
        OrthoFE.from_formula(formula, data, family="probit").fit(prelim=prelim, correct="first")
        for formula in ("y ~ x | id + time", "y ~ x + i(time) | id")
    )
    levels = after.term_effects("time")
    assert_allclose(levels.params, before.params[1:], atol=2e-3)
    assert_allclose(levels.bse, before.bse[1:], rtol=1e-2)


@pytest.mark.filterwarnings("ignore::statsmodels_ortho.InferenceWarning")
def test_levels_without_valid_errors_are_refused(pair):
    with pytest.raises(ValueError, match="one cluster of 'time'"):
        pair[0].get_robustcov_results(groups=["id", "time"]).term_effects("time")


@pytest.mark.filterwarnings("ignore::statsmodels_ortho.SeparationWarning")
def test_what_weights_allowed_beside_a_thin_term_still_works():
    data = movers().eval("w = 1 + worker % 3")
    model = OrthoFE.from_formula("y ~ x | worker + firm", data, family="probit", weights="w")
    with pytest.warns(UserWarning, match="bias from 'firm' is not corrected"):
        first = model.fit(correct="first")
        assert model.fit(prelim="posterior").corrected_terms == ["worker"]
    with pytest.warns(UserWarning, match="so few rows.*fitted again with correct='first'"):
        assert_allclose(model.fit().term_effects("firm").bse, first.term_effects("firm").bse)


@pytest.mark.parametrize("correct", ["auto", "all"])
def test_the_mles_levels_beside_crossed_terms_are_those_of_the_dummy_logit(correct):
    data = movers("logit", 60, 8, n_years=12).assign(half=lambda d: d.year % 3)
    data = data[data.groupby("worker").y.transform("nunique") > 1]
    model = OrthoFE.from_formula("y ~ x | worker + firm + half", data, family="logit")
    res = model.fit(0, "mle", correct=correct, cov_kwds={"use_correction": False})
    kwds = {"groups": data.worker, "use_correction": False}
    dense = smf.logit("y ~ x + C(worker) + C(firm) + C(half)", data)
    dense = dense.fit(disp=False, cov_type="cluster", cov_kwds=kwds)
    for term in ("firm", "half"):
        levels = res.term_effects(term)
        assert_allclose(levels.params, dense.params.filter(like=term), atol=1e-5)
        assert_allclose(levels.bse, dense.bse.filter(like=term), rtol=1e-3)


def test_the_levels_of_a_corrected_term_are_not_shrunken():
    data = panel("gaussian", 100, 8)
    data["y"] = (data.y + np.cos(data.time) / 4 > 0) * 1
    model = OrthoFE.from_formula("y ~ x | id + time", data, family="probit")
    res, first = model.fit(), model.fit(correct="first").term_effects("time")
    levels = res.term_effects("time")
    assert res.corrected_terms == ["id", "time"]
    assert_allclose([levels.params, levels.bse], [first.params, first.bse])
    assert (res.later_effects["time"].to_numpy()[1:] - first.params).abs().max() > 0.05


def test_subgroups_by_several_columns(probit, data):
    both = probit.get_margeff(variables="x", by=["g", "d"])
    joined = probit.get_margeff(variables="x", by=data.g + data.d.astype(str))
    assert list(both.params.index[:2]) == ["x | g=a, d=0", "x | g=a, d=1"]
    assert_allclose(both.cov_params(), joined.cov_params())
    table = data.assign(odd=data.id % 2, high=data.id > 99)[["odd", "high"]]
    means = probit.average(lambda eta: eta, by=table)
    assert_allclose(means.params, probit.average(lambda eta: eta, by=table @ [2, 1]).params)
    assert_allclose(
        pickle.loads(pickle.dumps(means)).q_diagnostic().move, means.q_diagnostic().move
    )
    with pytest.raises(ValueError, match="'d' changes within"):
        probit.average(np.exp, by=["region", "d"])


@pytest.mark.slow
def test_the_errors_of_weighted_levels_beside_crossed_terms_are_those_of_refits():
    data = movers("probit", 300, 20, n_years=5).eval("w = exp(x / 3)\narea = worker % 30")
    model = OrthoFE.from_formula("y ~ x | worker + firm + year", data, family="probit", weights="w")
    res = model.fit(cov_kwds={"groups": "area"})
    jackknife = res.get_robustcov_results("cluster-crv3").term_effects("year")
    assert (jackknife.bse / res.term_effects("year").bse).between(1, 1.12).all()
