import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_same, fit, movers, panel, unbalanced
from numpy.testing import assert_allclose
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.numdiff import approx_fprime

from statsmodels_ortho import ConvergenceWarning, OrthoFE, OrthoMixin, datasets
from statsmodels_ortho.estimation.likelihoods import fast_paths

links = sm.families.links
GLM = {
    "probit": sm.families.Binomial(links.Probit()),
    "logit": sm.families.Binomial(),
    "cloglog": sm.families.Binomial(links.CLogLog()),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(links.Log()),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", GLM)
def test_the_mle_matches_a_glm_with_dummies(name):
    data = unbalanced(panel(name, 120, 6, slope=0.5))
    model = OrthoFE.from_formula("y ~ x + d | id + time", data, family=GLM[name], offset=data.w / 4)
    res = model.fit(0, "mle", cov_type="nonrobust")
    movers = data[np.isfinite(res.effects[data.id].to_numpy())]
    glm = smf.glm("y ~ x + d + C(id) + C(time)", movers, family=GLM[name], offset=movers.w / 4)
    # IRLS can diverge with so many dummies, so statsmodels' score is taken at our estimates.
    linear, scale = res.predict(which="linear")[movers.index], 1 / res.params.get("shape", 1.0)
    ours = pd.Series(np.linalg.lstsq(glm.exog, linear - glm.offset, rcond=None)[0], glm.exog_names)
    errors = pd.Series(
        np.sqrt(np.diag(np.linalg.inv(-glm.hessian(ours, scale, observed=False)))), ours.index
    )
    assert_allclose(glm.score(ours, scale), 0, atol=1e-5)
    assert_allclose(res.params[["x", "d"]], ours[["x", "d"]])
    assert_allclose(res.bse[["x", "d"]], errors[["x", "d"]], rtol=1e-5)
    assert_allclose(res.predict()[movers.index], glm.predict(ours), atol=1e-9)
    assert res.llf == pytest.approx(glm.loglike(ours, scale=scale), rel=1e-7)


def test_negbin_mle_matches_statsmodels():
    data = panel("negbin", 40, 8, shape=0.7)
    data = data[data.groupby("id").y.transform("sum") > 0]
    res = OrthoFE.from_formula("y ~ x | id", data, family="negbin").fit(0, "mle")
    start = [*res.effects, *res.params]
    reference = smf.negativebinomial("y ~ 0 + C(id) + x", data).fit(
        np.array(start) * 0.98, "newton", disp=0
    )
    assert_allclose(res.params, reference.params[["x", "alpha"]], atol=1e-6)


@pytest.mark.parametrize("cluster", ["id", "region"])
def test_the_sandwich_matches_clustered_least_squares(cluster):
    data = unbalanced(panel("gaussian"))
    res = OrthoFE.from_formula("y ~ x + d | id", data).fit(
        cov_kwds={"groups": cluster, "use_correction": False}
    )
    within = data[["y", "x", "d"]] - data.groupby("id")[["y", "x", "d"]].transform("mean")
    ols = smf.ols("y ~ 0 + x + d", within).fit(
        cov_type="cluster", cov_kwds={"groups": data[cluster], "use_correction": False}
    )
    assert_allclose(res.cov_params().iloc[:2, :2], ols.cov_params(), rtol=1e-4)


def test_the_model_based_variance_of_sigma2():
    res = OrthoFE.from_formula("y ~ x | id", panel("gaussian")).fit(cov_type="nonrobust")
    assert res.bse["sigma2"] == pytest.approx(res.params["sigma2"] * np.sqrt(2 / 800), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("q", [0, 3])
def test_the_sandwich_matches_the_delete_one_jackknife(q, compiled):
    """Deleting a unit refits the prior too, so this checks the total derivative."""
    data = panel("probit", 200)
    fits = [
        OrthoFE.from_formula("y ~ x | id", data[data.id != i], family="probit").fit(q)
        for i in range(-1, 200)
    ]
    assert fits[0].bse["x"] == pytest.approx(
        np.sqrt(199) * np.std([f.params["x"] for f in fits[1:]]), rel=0.04
    )


@pytest.mark.parametrize(("length", "mle"), [(3, 1.75), (4, 1.52), (8, 1.22)])
def test_the_default_fit_removes_the_probit_bias(length, mle):
    model = OrthoFE.from_formula(
        "y ~ x | id", datasets.simulate_panel(40_000, length, rng=length), family="probit"
    )
    assert model.fit().params["x"] == pytest.approx(1, abs=0.02)
    assert model.fit(0, "mle").params["x"] == pytest.approx(mle, rel=0.04)


@pytest.mark.slow
def test_cross_fitting_needs_order_two():
    model = OrthoFE.from_formula(
        "y ~ x | id", datasets.simulate_panel(20_000, 8, rng=8), family="probit"
    )
    slopes = [model.fit(q, "split", n_splits=2, rng=0).params["x"] for q in range(4)]
    assert np.abs(np.array(slopes[:2]) - 1).min() > 0.07
    assert_allclose(slopes[2:], 1, atol=0.02)


def test_splits_follow_the_seed_that_the_summary_prints(data):
    model = OrthoFE.from_formula("y ~ x | id", data, family="probit")
    first = model.fit(2, "split", n_splits=2, rng=np.random.default_rng(1))
    assert str(first.seed) in first.summary().as_text()
    assert_same(first, model.fit(2, "split", n_splits=2, rng=first.seed))
    assert model.fit(2, "split", n_splits=2, rng=1).params["x"] != first.params["x"]
    # At order 0 every split has a root, whichever seed is drawn.
    assert isinstance(model.fit(0, "split", n_splits=1).seed, int)


def test_a_split_without_a_root_is_left_out_of_the_average(data):
    model = OrthoFE.from_formula("y ~ x | id", data, family="probit")
    with pytest.warns(ConvergenceWarning, match="1 of 10 splits"):
        averaged = model.fit(2, "split", rng=1, aggregate="mean")
    pooled = model.fit(2, "split", rng=1)
    assert averaged.mle_retvals["n_failed_splits"] == 1
    assert 0 < abs(pooled.params["x"] - averaged.params["x"]) < 0.5 * pooled.bse["x"]


def test_known_effects_at_order_zero_are_an_offset(data):
    model = OrthoFE.from_formula("y ~ x + d | id", data, family="probit")
    effects = data.groupby("id").effect.first()
    res = model.fit(0, effects.iloc[::-1], cov_type="nonrobust")
    assert_same(
        res,
        smf.glm("y ~ 0 + x + d", data, family=GLM["probit"], offset=data.effect).fit(tol=1e-12),
        1e-6,
    )
    assert_allclose(res.effects, effects)


def test_a_callable_prelim_is_re_solved():
    data = panel("gaussian")
    model = OrthoFE.from_formula("y ~ x | id", data)
    res = model.fit(0, lambda params: (data.y - params["x"] * data.x).groupby(data.id).mean())
    assert_same(res, model.fit(0, "mle"))


@pytest.mark.slow
def test_arrays_and_every_way_to_name_groups(data, engine):
    expected = fit(data)
    data = data.assign(firm=data.id // 10, seat=data.id % 10)
    assert_same(
        expected,
        OrthoFE(
            data.y.to_numpy(), data[["x", "d"]].to_numpy(), data.id.to_numpy(), family="probit"
        ).fit(),
    )
    assert_same(expected, fit(data, "y ~ x + d", groups="id"))
    assert_same(expected, fit(data, "y ~ x + d", groups=data.id))
    assert_same(expected, fit(data, "y ~ x + d | firm:seat"))
    assert_same(expected, fit(data, "y ~ x + d | firm^seat"))
    later = fit(data, "y ~ x + d | time + id")
    assert later.n_groups == 200
    assert_allclose(
        later.params, fit(data, "y ~ x + d + C(time) | id").params[["x", "d"]], atol=1e-7
    )


def test_formulas_see_the_callers_variables(data, engine):
    power, extra = 2, data.w.to_numpy()  # noqa: F841

    def halve(values):
        return values / 2

    res = OrthoFE.from_formula(
        "y ~ halve(x) + I(extra ** power) | id", data, family="probit", subset=data.id > 9
    ).fit()
    assert_same(res, fit(data[data.id > 9].assign(a=halve(data.x), b=data.w**2), "y ~ a + b | id"))


@pytest.mark.parametrize("formula", ["y ~ x + d | id", "y ~ x | id + time"])
def test_loglike_score_and_hessian_agree(formula):
    model = OrthoFE.from_formula(formula, panel("tobit", 60), family="tobit")
    assert isinstance(model, GenericLikelihoodModel) and isinstance(model, OrthoMixin)
    mle = model.fit(0, "mle")
    at = mle.params.to_numpy() * 1.1
    assert model.loglike(mle.params) == pytest.approx(mle.llf)
    assert_allclose(model.score(mle.params), 0, atol=1e-5)
    assert_allclose(model.score(at), approx_fprime(at, model.loglike, centered=True), rtol=1e-5)
    assert_allclose(
        model.hessian(at), approx_fprime(at, model.score, 1e-4, centered=True), rtol=1e-4, atol=1e-4
    )


def test_tests_and_labels_follow_statsmodels(probit):
    b, v = probit.params, probit.cov_params()
    assert isinstance(b, pd.Series) and list(v.index) == list(probit.conf_int().index) == ["x", "d"]
    z = (b["x"] - b["d"]) / np.sqrt(v.loc["x", "x"] + v.loc["d", "d"] - 2 * v.loc["x", "d"])
    assert np.squeeze(probit.t_test("x = d").tvalue) == pytest.approx(z)
    assert probit.wald_test("x = 0, d = 0").statistic == pytest.approx(b @ np.linalg.solve(v, b))
    assert_allclose(probit.conf_int(0.1)[1], b + 1.6448536 * probit.bse)
    text = probit.summary().as_text()
    assert all(word in text for word in ("probit", "shrink", "Order q", "1000", "200"))


def test_no_root_is_never_silent(data):
    with pytest.warns(ConvergenceWarning, match="No root"):
        res = OrthoFE.from_formula("y ~ x | id", data, family="probit").fit(maxiter=1)
    assert not res.converged and res.params.isna().all()
    assert "No root" in res.summary().as_text()
    with pytest.raises(ValueError, match="no root"):
        res.get_margeff()


@pytest.mark.parametrize("family", ["probit", "logit", "cloglog", "gaussian", "poisson"])
@pytest.mark.parametrize(
    ("q", "prelim"), [(0, "mle"), (1, "shrink"), (2, "split"), (3, "shrink"), (4, "shrink")]
)
def test_the_fast_paths_equal_the_general_one(family, q, prelim, monkeypatch):
    data = unbalanced(panel(family))
    data.loc[(data.id == 5) & (data.y == 0), "x"] = -60.0  # beyond the table
    data["w"] /= 4  # the outcomes have no offset, and a large one leaves a split without a root
    q += (family, prelim) == ("cloglog", "split")  # order 2 has no root in this sample
    fits = []
    for least in (0, np.inf):
        monkeypatch.setattr(fast_paths, "MIN_ROWS", least)
        model = OrthoFE.from_formula("y ~ x + d | id + time", data, family=family, offset="w")
        assert type(model._likelihood).__name__.startswith("Fast") == (least == 0)
        fits.append(model.fit(q, prelim, rng=0))
    assert_same(*fits, tolerance=1e-8)


def test_starting_from_a_subsample_does_not_change_the_root(monkeypatch):
    data = panel("probit", 5000, 4)
    direct = fit(data)
    monkeypatch.setattr("statsmodels_ortho.estimation.panel.by_unit._COARSE_ROWS", 1000)
    assert_same(direct, fit(data), 1e-8)


@pytest.mark.parametrize("family", ["probit", "logit", "cloglog"])
@pytest.mark.parametrize("q", [2, 3])
def test_the_binary_tables_give_crossed_terms_the_same_fit(family, q, monkeypatch):
    def numbers(least_rows):
        monkeypatch.setattr(fast_paths, "MIN_ROWS", least_rows)
        data = movers(family, 150, 15)
        res = OrthoFE.from_formula("y ~ x + d | worker + firm", data, family=family).fit(q)
        assert res._source.run.system.likelihood.family._is_tabulated == (not least_rows)
        return np.r_[res.params, res.bse, res.get_robustcov_results("nonrobust").bse]

    assert_allclose(numbers(0), numbers(10**9), rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "prelim"),
    [("y ~ x | id", "shrink"), ("y ~ x | id", "posterior"), ("y ~ lag(y) + x | id", "shrink")],
)
def test_one_pass_gives_an_average_at_the_lower_orders_too(formula, prelim):
    model = OrthoFE.from_formula(formula, panel("probit", 60, 6), family="probit", time="time")
    source = model.fit(prelim=prelim).average_outcome()._source
    system, point = source.run.system, source.run.point(3)
    summand = source.target.summand(system, point)
    together = system.handling.sums_by_order(point, 3, summand, 4)
    alone = [system.handling.sums(point, order, summand) for order in range(4)]
    assert_allclose(together, alone, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ x + d + w + C(g) | id", "y ~ x + d | id + time"])
@pytest.mark.parametrize("family", ["probit", "tobit"])
def test_the_shortcuts_of_a_large_sample_change_nothing(monkeypatch, family, formula):
    data = panel(family, 9000)
    found = fit(data, formula, family)
    monkeypatch.setattr("statsmodels_ortho.estimation.panel.unit_equations.LARGE", np.inf)
    monkeypatch.setattr("statsmodels_ortho.estimation.panel.by_unit._COARSE_ROWS", 10**9)
    monkeypatch.setattr("statsmodels_ortho.estimation.panel.system._MANY_ROWS", np.inf)
    expected = fit(data, formula, family)
    assert_same(found, expected, 2e-7)
    assert_allclose(found.bse, expected.bse, rtol=1e-6)
