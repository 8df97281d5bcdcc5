"""Residuals and intervals for single rows, against fits with dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import fit, links, movers, panel, unbalanced
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_ortho import OrthoFE

GLMS = {
    "poisson": sm.families.Poisson(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
}


def varying(data):
    return data[data.groupby("id").y.transform("nunique") > 1]


@pytest.mark.parametrize("family", GLMS)
def test_the_mle_has_the_residuals_of_a_glm(family):
    data = varying(unbalanced(panel(family, 40, 8)))
    res = OrthoFE.from_formula("y ~ x | id + time", data, family=family).fit(
        q=0, prelim="mle", cov_type="nonrobust"
    )
    glm = smf.glm("y ~ x + C(id) + C(time)", data, family=GLMS[family]).fit(tol=1e-12)
    assert res.resid.index.equals(data.index)
    assert_allclose(res.resid, glm.resid_response, atol=1e-5)
    assert_allclose(res.resid_pearson, glm.resid_pearson, atol=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "negbin", "gamma", "tobit"])
def test_pearson_residuals_divide_by_the_standard_deviation(family):
    res = fit(panel(family, 60), "y ~ x | id", family)
    mean, index, shape = res.predict(), res.predict(which="linear"), res.params.iloc[-1]
    z = index / np.sqrt(shape)
    censored = (index**2 + shape) * stats.norm.cdf(z) + index * np.sqrt(shape) * stats.norm.pdf(z)
    variance = {
        "gaussian": shape,
        "negbin": mean + shape * mean**2,
        "gamma": mean**2 / shape,
        "tobit": censored - mean**2,
    }
    assert_allclose(res.resid_pearson, res.resid_response / np.sqrt(variance[family]), rtol=1e-5)


def test_residuals_of_trials_and_of_categories():
    data = panel("gaussian", 60).assign(n=4)
    data["k"] = np.digitize(data.y, [-1, 0, 1])
    res = fit(data, "k ~ x | id", "logit", trials="n")
    p = res.predict()
    assert_allclose(res.resid_pearson, (data.k - 4 * p) / np.sqrt(4 * p * (1 - p)))
    res = fit(data, "k ~ x | id", "oprobit")
    assert_allclose(res.resid[2], (data.k == 2) - res.predict()[2])


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_within_r_squared(weights):
    data = unbalanced(panel("gaussian", 40)).assign(one=1.0)
    full, bare = (
        smf.wls(f"I(y - d) ~ {x} + C(id) + C(time)", data, weights=data[weights or "one"]).fit()
        for x in ("x + C(g)", "1")
    )
    res = fit(data, "y ~ x + C(g) | id + time", "gaussian", weights=weights, offset="d")
    assert res.rsquared_within == pytest.approx(1 - full.ssr / bare.ssr)
    assert not hasattr(fit(panel("poisson", 40), family="poisson"), "rsquared_within")


@pytest.mark.parametrize(
    ("family", "terms", "dummies"),
    [
        ("poisson", "id", "C(id)"),
        ("poisson", "id + time + g", "C(id) + C(time) + g"),
        ("probit", "id + time", "C(id) + C(time)"),
        ("poisson", "id[w]", "C(id) + C(id):w"),
    ],
)
def test_the_mles_intervals_are_those_of_a_glm(family, terms, dummies, first_term_only):
    data = varying(unbalanced(panel(family, 30, 14)))
    data = data.assign(y=data.y + 1) if "[" in terms else data
    model = OrthoFE.from_formula(f"y ~ x | {terms}", data, family=family)
    res = model.fit(q=0, prelim="mle", cov_type="nonrobust")
    glm = smf.glm(f"y ~ x + {dummies}", data, family=GLMS[family]).fit(tol=1e-12)
    new = data[:50].assign(x=data.x[:50] + 0.5)
    ours = pickle.loads(pickle.dumps(res)).get_prediction(new).summary_frame(alpha=0.1)
    assert ours.index.equals(new.index)
    assert_allclose(ours, glm.get_prediction(new).summary_frame(alpha=0.1), rtol=2e-3, atol=1e-6)


def test_intervals_for_links():
    data = links("poisson", 12)
    model = OrthoFE.from_formula("y ~ x | nodes(a, b)", data, family="poisson")
    design = np.c_[data.x, np.eye(12)[data.a] + np.eye(12)[data.b]]
    glm = sm.GLM(data.y, design, GLMS["poisson"]).fit(tol=1e-12)
    ours = model.fit(q=0, prelim="mle").get_prediction().summary_frame()
    assert_allclose(ours, glm.get_prediction().summary_frame(), rtol=1e-3)


def test_shrunken_intervals_cover_the_true_index():
    data = panel("gaussian", 2000, 2)
    workers = movers("tobit", 500, 80)
    cases = [
        (fit(data, "y ~ x | id", "gaussian"), data.x + data.effect),
        (
            fit(workers, "y ~ x | worker + firm", "tobit"),
            workers.x + workers.worker_effect + workers.firm_effect,
        ),
    ]
    # Crossed terms fall a little short, as the manual's figures show.
    for (res, truth), least in zip(cases, [0.78, 0.72]):
        limits = res.get_prediction(which="linear").conf_int(0.2)
        assert least < truth.between(limits[0], limits[1]).mean() < 0.83


def test_rows_without_a_prediction_have_no_interval(probit, data):
    new = data[:4].assign(x=[0.0, np.nan, 1.0, 1.0], id=[0, 0, -5, 3])
    with pytest.warns(UserWarning, match="no effect"):
        table = probit.get_prediction(new).summary_frame()
    assert table.isna().all(axis=1).tolist() == [False, True, True, False]
    assert_allclose(table[3:], probit.get_prediction(new[3:]).summary_frame())


@pytest.mark.parametrize("precisions", [False, True])
def test_a_weighted_predictions_error_is_that_of_weighted_least_squares(precisions):
    """With the coefficients' covariance set aside, the effects' part has a closed form."""
    data = unbalanced(panel("gaussian", 40, 30))
    w = data.w = data.w**2 * (1 + data.id % 3)
    variances = 1 / w if precisions else 0 * w + 1
    data["y"] = data.effect + np.random.default_rng(0).normal(0, np.sqrt(variances))
    model = OrthoFE.from_formula("y ~ 1 | id + time", data, weights="w")
    design = np.hstack([pd.get_dummies(data[name], dtype=float) for name in ("id", "time")])
    hat = design @ np.linalg.pinv(design * np.sqrt(w).to_numpy()[:, None]) * np.sqrt(w).to_numpy()
    ratio = model.fit(prelim="mle").get_prediction().se / np.sqrt(hat**2 @ variances)
    assert_allclose(ratio, ratio.mean(), rtol=1e-5)
    assert ratio.mean() == pytest.approx(1, abs=0.06)


def test_weighted_intervals_cover_the_true_index():
    data = panel("tobit", 1500, 3).eval("w = w * (1 + id % 4)")
    limits = fit(data, "y ~ x | id", "tobit", weights="w").get_prediction(which="linear")
    assert 0.77 < (data.x + data.effect).between(*limits.conf_int(0.2).T.to_numpy()).mean() < 0.83


def test_the_intervals_of_ordered_categories_cover_their_probabilities():
    data, cuts = panel("gaussian", 600, 6), np.array([-np.inf, -1, 0, 1, np.inf])
    data["k"] = np.digitize(data.y, cuts[1:-1])
    res = fit(data, "k ~ x | id", "oprobit")
    found = res.get_prediction()
    truth = np.diff(stats.norm.cdf(cuts - (data.x + data.effect).to_numpy()[:, None]))
    table = found.summary_frame(0.2).assign(truth=truth.ravel())
    assert_allclose(table.predicted.unstack(), res.predict())
    assert_allclose(found.conf_int(0.2), table[["ci_lower", "ci_upper"]])
    covered = table.truth.between(table.ci_lower, table.ci_upper).groupby("k").mean()
    assert covered[[0, 3]].between(0.77, 0.84).all() and covered[[1, 2]].between(0.8, 0.9).all()
    spread = np.sqrt(((found.predicted - truth) ** 2).mean() / (found.se**2).mean())
    assert_allclose(spread, 1, atol=0.15)
    new = data[:3].assign(x=[0.0, np.nan, 1.0])
    assert res.get_prediction(new).se.isna().all(axis=1).tolist() == [False, True, False]
