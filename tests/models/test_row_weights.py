"""Weights on any row, outside the models whose likelihood can hold them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import fit, links, movers, panel
from numpy.testing import assert_allclose
from scipy import special, stats

from statsmodels_ortho import OrthoFE, OrthoGMM

PLAIN = {"use_correction": False}


def weighted(data, seed=0):
    """Heavier rows have a larger x, so that weighted averages differ from plain ones."""
    noise = np.random.default_rng([seed, 2]).normal(0, 0.4, len(data))
    return data.assign(w=np.exp(0.3 * data.x + noise))


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("correct", ["first", "all"])
def test_the_mle_is_the_weighted_glm(correct, compiled):
    data = weighted(movers("probit", 60, 4, n_years=8))
    data = data[data.groupby("worker").y.transform("nunique") > 1]
    model = OrthoFE.from_formula("y ~ x + d | worker + firm", data, family="probit", weights="w")
    res = model.fit(0, "mle", correct=correct, cov_kwds=PLAIN)
    family, weights = sm.families.Binomial(sm.families.links.Probit()), data.w / data.w.mean()
    glm = smf.glm("y ~ C(worker) + C(firm) + x + d", data, family=family, var_weights=weights)
    glm = glm.fit(method="newton", cov_type="cluster", cov_kwds={"groups": data.worker, **PLAIN})
    assert_allclose([res.params, res.bse], [glm.params[-2:], glm.bse[-2:]], rtol=1e-4)
    assert res.llf == pytest.approx(glm.llf)
    rates = glm.params["x"] * stats.norm.pdf(glm.predict(which="linear"))
    assert res.get_margeff().params["x"] == pytest.approx(np.average(rates, weights=data.w), 1e-5)


@pytest.mark.parametrize("lag", [0.0, 0.6])
def test_the_weighted_score_has_mean_zero_and_is_orthogonal(lag):
    """Each unit is one path of a probit, so that sums over units are exact expectations."""
    x, w = np.array([0.0, 0.9, -0.7, 0.4, 1.5]), np.array([1.0, 3.0, 0.5, 1.0, 2.0])
    paths = np.c_[np.ones(16), np.indices([2] * 4).reshape(4, -1).T]
    unit, time = np.divmod(np.arange(80), 5)
    data = pd.DataFrame({"id": unit, "t": time, "y": paths.ravel(), "x": x[time], "w": w[time]})
    formula = "y ~ lag(y) + x | id" if lag else "y ~ x | id"
    data, theta = (data, [lag, 0.8]) if lag else (data[data.t > 0], [0.8])
    model = OrthoFE.from_formula(formula, data, family="probit", weights="w", time="t")
    index = 0.2 + 0.8 * x[1:] + lag * paths[:, :-1]
    chances = special.ndtr((2 * paths[:, 1:] - 1) * index).prod(axis=1)

    def mean(error):
        effects = pd.Series(0.2 + error, range(16))
        return chances @ np.asarray(model.ortho_score(theta, effects, q=2))

    assert np.abs(mean(0.0)).max() < 1e-12
    assert_allclose(mean(0.02) / mean(0.01), 2**3, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, formula",
    [
        ("probit", "y ~ x + d | worker"),
        ("tobit", "y ~ x + d | worker + firm + year"),
        ("gaussian", "y ~ lag(y) + x | worker + firm"),
    ],
)
def test_the_sandwich_agrees_with_refits_and_ignores_origins(family, formula, monkeypatch):
    """The jackknife sees the estimates alone, so it checks every step of the influences."""
    monkeypatch.setattr("statsmodels_ortho.inference.few_clusters.refits._LIMITS", (40, 40))
    data = weighted(movers(family, 400, 20, n_years=5)).assign(area=lambda d: d.worker % 40)
    data["w"] *= 1 + data.worker % 3
    options = {"family": family, "weights": "w", "time": "year"}
    res = OrthoFE.from_formula(formula, data, **options).fit(cov_kwds={"groups": "area"})
    assert len(res.corrected_terms) == 1 + ("firm" in formula)
    jackknife = res.get_robustcov_results("cluster-crv3")
    assert_allclose(jackknife.bse, res.bse * 1.02, rtol=0.05)
    means = [each.average_outcome({"x": [0, 1]}) for each in (res, jackknife)]
    assert_allclose(means[1].bse, means[0].bse * 1.01, rtol=0.05)
    moved = fit(data.assign(x=data.x + 50, w=data.w * 7), formula, **options)
    assert_allclose(moved.params, res.params, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("terms", ["worker", "worker + firm + year"])
def test_nearly_equal_weights_are_no_weights(terms):
    data = weighted(movers("probit")).eval("w = 1 + w / 10_000")
    plain, near = (fit(data, f"y ~ x + d | {terms}", weights=each) for each in (None, "w"))
    for call in (lambda r: r, lambda r: r.get_margeff(), lambda r: r.effect_moments()):
        assert_allclose(call(near).params, call(plain).params, rtol=2e-3)
        assert_allclose(call(near).bse, call(plain).bse, rtol=2e-3)


@pytest.mark.parametrize(
    "by_row, terms", [(1, "worker"), (1, "worker + firm"), (0, "worker + firm")]
)
def test_the_weighted_probit_has_no_bias(by_row, terms):
    data = weighted(
        movers("probit", 6000, 400 if "firm" in terms else 2, mobility=0.3 * ("firm" in terms))
    )
    data["w"] = data.w if by_row else data.groupby("worker").w.transform("first")
    res = fit(data, f"y ~ x | {terms}", weights="w")
    assert abs(res.params["x"] - 1) < 2.5 * res.bse["x"] < 0.07
    rates = stats.norm.pdf(data.x + data.worker_effect + data.firm_effect)
    margins = res.get_margeff()
    assert abs(margins.params["x"] - np.average(rates, weights=data.w)) < 2.5 * margins.bse["x"]
    mean = res.average_outcome().params.iloc[0]
    assert mean == pytest.approx(np.average(data.y, weights=data.w), abs=0.008)
    assert mean > data.y.mean() + 0.03


def test_what_the_effects_absorb_of_a_regressor_does_not_reach_the_score():
    data, effects = weighted(panel("probit", 20)), pd.Series(0.1, range(20))
    scores = [
        OrthoFE.from_formula(
            "y ~ x | id", data.assign(x=data.x + step * data.id), family="probit", weights="w"
        ).ortho_score([0.5], effects - 0.5 * step * effects.index, q=2)
        for step in (0, 1)
    ]
    assert_allclose(*scores, atol=1e-10)


@pytest.mark.slow
def test_a_lag_has_no_bias_under_weights_and_crossed_terms():
    data = movers("gaussian", 8000, 300).eval("w = 1 + 9 * (year == year.max() - 1)")
    res = fit(data, "y ~ lag(y) + x | worker + firm", "gaussian", weights="w", time="year")
    assert res.corrected_terms == ["worker", "firm"]
    assert (abs(res.params - [0, 1, 1]) < 3 * res.bse).all()


def test_links_take_weights():
    data = weighted(links("logit", 70))
    res = fit(data, "y ~ x | nodes(a, b)", "logit", weights="w")
    design = np.c_[data.x, np.eye(70)[data.a] + np.eye(70)[data.b]]
    glm = sm.GLM(data.y, design, sm.families.Binomial(), var_weights=data.w).fit()
    assert res.model.fit(0, "mle").params["x"] == pytest.approx(glm.params.iloc[0], rel=1e-5)
    assert 0.9 < res.params["x"] / glm.params.iloc[0] < 0.98
    assert abs(res.params["x"] - 1) < 2.5 * res.bse["x"]


def test_moments_of_the_outcome_are_weighted():
    data = weighted(panel("probit"))
    res = fit(data, weights="w")
    moment = lambda z, theta, eta, mu: [z.y * z["x"] - mu[0]]  # noqa: E731
    found = OrthoGMM(res.model, moment, [0.0], level="row").fit(0, prelim="shrink")
    assert found.params.iloc[0] == pytest.approx(np.average(data.y * data.x, weights=data.w))
