import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, fit, panel, unbalanced
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.discrete.discrete_model import Probit

from statsmodels_ortho import InferenceWarning, OrthoFE, datasets


@pytest.mark.parametrize("q", range(7))
@pytest.mark.parametrize(
    ("h", "derivative"),
    [
        (np.exp, lambda eta, k: np.exp(eta)),
        (lambda eta: eta**4, lambda eta, k: math.perm(4, k) * eta ** max(4 - k, 0)),
    ],
)
def test_the_hermite_closed_form(q, h, derivative):
    data = panel("gaussian", slope=0.0)
    eta = data.groupby("id").effect.first() + 0.3 * np.cos(np.arange(200))
    res = OrthoFE.from_formula("y ~ 1 | id", data).fit(q, eta)
    noise = np.sqrt(res.params["sigma2"] / 5)
    z = (data.groupby("id").y.mean() - eta) / noise
    terms = [
        noise**k / math.factorial(k) * derivative(eta, k) * special.eval_hermitenorm(k, z)
        for k in range(q + 1)
    ]
    assert res.average(h).params.iloc[0] == pytest.approx(sum(terms).mean(), rel=1e-10)


@pytest.mark.parametrize("q", [2, 4])
def test_the_second_moment_of_gaussian_effects(q):
    data = panel("gaussian", 500)
    res = OrthoFE.from_formula("y ~ 1 | id", data).fit(q)
    units = data.groupby("id").y
    each = units.mean() ** 2 - units.var() / 5
    square = res.average(lambda eta: eta**2)
    assert square.params.iloc[0] == pytest.approx(each.mean(), abs=1e-8)
    # This holds only if the error in sigma2 is counted.
    assert square.bse.iloc[0] == pytest.approx(each.sem(), rel=1e-5)
    variance = each.mean() - units.mean().mean() ** 2
    moments = res.effect_moments()
    assert_allclose(moments.params, [units.mean().mean(), variance, np.sqrt(variance)])
    assert moments.bse["sd"] == pytest.approx(
        moments.bse["variance"] / (2 * np.sqrt(variance)), rel=1e-4
    )


@pytest.mark.parametrize(("column", "level"), [("x", 2000), ("y", 1e6)])
def test_the_spread_of_effects_ignores_a_variables_level(column, level):
    data = panel("gaussian")
    near, far = (
        fit(data.assign(**{column: data[column] + shift}), family="gaussian").effect_moments()
        for shift in (0, level)
    )
    assert_allclose(near.params[1:], far.params[1:], rtol=1e-7)
    assert_allclose(near.bse[1:], far.bse[1:], rtol=1e-3)


def test_vector_functions_of_parameters_and_data():
    data = panel("gaussian")
    res = fit(data, "y ~ x | id", "gaussian")
    both = res.average(
        lambda eta, params, data: {"level": eta + params["x"] * data["x"], "eta": eta}
    )
    assert both.params["level"] == pytest.approx(data.y.mean())
    for h in (
        lambda e: np.stack([e, e * e]),
        lambda e: np.column_stack([e, e * e]),
        lambda e: [e, e * e],
        lambda e: np.array([e, e * e]),
        lambda e: np.log(np.exp(np.array([e, e * e]))),
    ):
        assert_allclose(
            res.average(h).params, [both.params["eta"], res.average(np.square).params.iloc[0]]
        )
    halves = res.average(lambda eta: eta, by=data.id % 2)
    assert halves.params.mean() == pytest.approx(both.params["eta"])
    with pytest.raises(ValueError, match="OrthoGMM"):
        res.average(lambda eta, params, data: eta * data["y"])
    with pytest.raises(ValueError, match="changes within"):
        res.average(np.exp, by="d")


def test_constants_joined_on_by_diff_stay_constants():
    res = fit(panel("gaussian"), family="gaussian")
    for by_diff in (
        lambda eta: np.diff(eta[:, None], prepend=5.0)[:, 0],
        lambda eta: np.diff(eta[:, None], axis=1, append=5.0)[:, 0],
        lambda eta: np.diff(np.full((len(eta), 1), 5.0), append=eta[:, None])[:, 0],
    ):
        square = res.average(lambda eta: by_diff(eta) ** 2)  # noqa: B023
        assert_same(square, res.average(lambda eta: (eta - 5.0) ** 2))


def test_growing_corrections_warn():
    rng = np.random.default_rng(0)
    eta = pd.Series(rng.uniform(0.3, 1.5, 1000))
    unit = np.repeat(eta.index, 4)
    res = OrthoFE(rng.normal(eta[unit]), None, unit).fit(6, eta)
    with pytest.warns(InferenceWarning, match="grow with q"):
        res.average(np.log)
    assert res.average(np.exp).converged
    with pytest.raises(ValueError, match="not finite for"):
        res.average(lambda eta: np.log(eta - 1))


def test_infinite_effects_have_no_average(probit):
    with pytest.raises(ValueError, match="infinite.*shrink"):
        probit.model.fit(0, "mle").effect_moments()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dummy": True},
        {"method": "eyex"},
        {"method": "eydx"},
        {"method": "dyex"},
        {"count": True},
    ],
)
def test_plug_in_margins_match_statsmodels(options):
    data = panel("probit", 40, 12).assign(n=lambda d: (3 * d.w).round())
    data = data[data.groupby("id").y.transform("std") > 0]
    dummies = pd.get_dummies(data.id).to_numpy(dtype=float)
    # Scaled so that statsmodels takes them for neither dummies nor counts.
    exog = np.column_stack([data[["x", "d", "n"]], dummies / 2])
    expected = Probit(data.y.to_numpy(), exog).fit(disp=0).get_margeff(**options)
    ours = (
        OrthoFE.from_formula("y ~ x + d + n | id", data, family="probit")
        .fit(0, "mle")
        .get_margeff(**options)
    )
    assert_allclose(ours.margeff, expected.margeff[:3], atol=1e-6)
    assert list(ours.summary_frame().columns) == list(expected.summary_frame().columns)


def test_regressors_held_at_values(probit):
    res = probit.model.fit(0)
    data, b = panel("probit"), res.params
    effect = res.effects[data.id].to_numpy()
    held = res.get_margeff(atexog={0: 0.5}).margeff
    assert_allclose(held, b * stats.norm.pdf(0.5 * b["x"] + b["d"] * data.d + effect).mean())
    assert_allclose(held, res.get_margeff(atexog={"x": 0.5}, variables=True).margeff)
    assert_allclose(
        res.get_margeff("mean").margeff,
        b * stats.norm.pdf(b @ data[["x", "d"]].mean() + effect).mean(),
    )


@pytest.mark.parametrize(
    "family", ["gaussian", "probit", "logit", "cloglog", "poisson", "negbin", "gamma", "tobit"]
)
def test_the_margin_is_the_slope_of_the_mean_outcome(family):
    res = fit(panel(family), family=family)
    means = res.average_outcome({"x": [0.299, 0.301]}).params
    assert res.get_margeff(atexog={"x": 0.3}).margeff[0] == pytest.approx(
        np.diff(means)[0] / 0.002, rel=1e-5
    )


@pytest.mark.slow
def test_effects_by_variable_go_through_the_formula(engine):
    data = unbalanced(panel("gaussian"))
    res = fit(data, "y ~ x + I(x**2) + x:d + np.log(w) + g | id", "gaussian")
    b = res.params.rename(lambda name: name.replace(" ", ""))
    effects = res.get_margeff(variables=True).params
    assert effects["x"] == pytest.approx(
        b["x"] + 2 * b["I(x**2)"] * data.x.mean() + b["x:d"] * data.d.mean()
    )
    assert effects["w"] == pytest.approx(b["np.log(w)"] * (1 / data.w).mean())
    assert effects["g: c vs a"] == pytest.approx(b["g[T.c]"])
    by_dummy = res.get_margeff(variables="x", by="d").params
    assert by_dummy["x | d=1"] == pytest.approx(
        b["x"] + 2 * b["I(x**2)"] * data.x[data.d == 1].mean() + b["x:d"]
    )
    with pytest.raises(ValueError, match="not a variable.*Did you mean 'x'"):
        res.get_margeff(variables="xx")


def test_a_contrast_is_a_difference_of_mean_outcomes(probit):
    means, contrast = probit.average_outcome({"d": [0, 1]}), probit.get_margeff(dummy=True)
    test = means.t_test([-1, 1])
    assert_allclose(
        np.ravel([test.effect[0], np.squeeze(test.sd)]),
        [contrast.params["d"], contrast.bse["d"]],
        rtol=1e-4,
    )


def test_linear_margins_inherit_the_fits_covariance():
    model = OrthoFE.from_formula("y ~ x | id", unbalanced(panel("gaussian")))
    for options in (
        {"cov_kwds": {"groups": "region"}},
        {"prelim": "split", "rng": 0},
        {"cov_type": "nonrobust"},
    ):
        res = model.fit(**options)
        assert_allclose(
            [*res.get_margeff().margeff, *res.get_margeff().margeff_se],
            [res.params["x"], res.bse["x"]],
            rtol=1e-5,
        )


def test_the_mean_outcome_of_a_logit_is_the_sample_mean():
    data = unbalanced(panel("logit"))
    ols = smf.ols("y ~ 1", data).fit(cov_type="cluster", cov_kwds={"groups": data.id})
    ols.converged = True
    assert_same(fit(data, family="logit").average_outcome(), ols, 1e-6)


def test_the_average_effect_is_unbiased_in_a_short_panel():
    data = datasets.simulate_panel(40_000, 4, rng=4)
    true = stats.norm.pdf(0, scale=np.sqrt(1 + 1 + 1.5**2))
    assert fit(data, "y ~ x | id").get_margeff().margeff[0] == pytest.approx(true, rel=0.02)
