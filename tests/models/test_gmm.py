import numpy as np
import pytest
from helpers import assert_same, fit, panel
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.sandbox.regression.gmm import GMM

from statsmodels_ortho import ConvergenceWarning, InferenceWarning, OrthoFE, OrthoGMM


def normal(z, theta, eta, mu):
    gap = eta - mu[0]
    return [gap, gap**2 - mu[1] ** 2, gap**3]


@pytest.fixture(scope="module")
def gaussian():
    return fit(panel("gaussian", 1500, 4), "y ~ x | id", "gaussian")


@pytest.mark.parametrize("joint", [False, True])
def test_a_just_identified_moment_is_an_average(probit, joint):
    model = OrthoGMM(probit.model, lambda z, theta, eta, mu: [np.tanh(eta) - np.sinh(mu[0])], [0.3])
    res, average = model.fit(joint=joint), probit.average(np.tanh)
    assert isinstance(model, GMM)
    mu = np.arcsinh(average.params.iloc[0])
    assert_allclose(
        [res.params["mu1"], res.bse["mu1"]], [mu, average.bse.iloc[0] / np.cosh(mu)], rtol=1e-4
    )
    assert_allclose(model.momcond([mu], probit).sum(), 0, atol=1e-7)
    if joint:
        assert_allclose(res.bse[["x", "d"]], probit.bse, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["probit", "poisson", "negbin", "gamma", "tobit", "gaussian"])
def test_moments_of_the_outcome_in_every_family(family):
    data = panel(family, 100)
    res = fit(data, "y ~ x | id", family)
    plain = OrthoGMM(res.model, lambda z, theta, eta, mu: [z.y - mu[0]], [1.0]).fit(first_step=res)
    assert plain.params.iloc[0] == pytest.approx(data.y.mean())
    # The score of x is a moment of y, eta and theta whose u*_q sums to zero at the fit.
    distribution, shape = res.model._distribution, res.params.to_numpy()[1:]

    def score(z, theta, eta, mu):
        expansion = distribution.log_series(z.y, z.index.value, shape, 4)[1:]
        slope = z.index.compose(expansion * np.arange(1, 5).reshape(-1, *[1] * z.y.ndim))
        return [slope * z["x"] - mu[0]]

    with pytest.warns(InferenceWarning, match="Almost nothing is left"):
        found = OrthoGMM(res.model, score, [0.1]).fit(first_step=res)
    assert found.params.iloc[0] == pytest.approx(0, abs=1e-6)


def test_a_moment_of_outcome_and_effect_has_the_closed_form(gaussian):
    """The mean of (y - x b) eta estimates the mean of eta^2."""
    model = OrthoGMM(
        gaussian.model, lambda z, theta, eta, mu: [(z.y - theta["x"] * z["x"]) * eta - mu[0]], [0.0]
    )
    assert_same(model.fit(first_step=gaussian), gaussian.average(np.square))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["logit", "gaussian"])
def test_unit_moments_agree_with_row_moments(family):
    model = OrthoFE.from_formula("y ~ x | id", panel(family, 60, 4), family=family)
    rows = OrthoGMM(model, lambda z, theta, eta, mu: [z.y * special.expit(eta) - mu[0]], [0.0]).fit(
        2
    )

    def by_unit(z, theta, eta, mu):
        return [z.y.mean(axis=-1, keepdims=True) * special.expit(eta) - mu[0]]

    units = OrthoGMM(model, by_unit, [0.0], level="unit").fit(2)
    assert_allclose(units.params, rows.params, atol=1e-6 if family == "logit" else 1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"weights": "identity"}, {"weights": np.diag([1, 2, 0.1])}, {"joint": True}]
)
def test_over_identified_moments_recover_the_truth(gaussian, options):
    res = OrthoGMM(gaussian.model, normal, {"mean": 0.5, "sd": 2.0}).fit(
        first_step=gaussian, **options
    )
    assert (np.abs(res.params[["mean", "sd"]] - [0, 1]) < 3 * res.bse[["mean", "sd"]]).all()
    statistic, pvalue, df = res.jtest()
    assert df == 1 and pvalue > 0.01 and f"{statistic:.3f}" in res.summary().as_text()


def test_two_step_weights_are_efficient_and_the_j_test_has_power(gaussian):
    model = OrthoGMM(gaussian.model, normal, [0.0, 1.0])
    assert (model.fit().bse < model.fit(weights="identity").bse).all()
    data = panel("gaussian", 1500, 4, effects="skewed")
    assert (
        OrthoGMM.from_formula("y ~ x | id", data, moment=normal, start_params=[0.0, 1.0])
        .fit()
        .jtest()
        .pvalue
        < 1e-3
    )


@pytest.mark.slow
def test_orders_bootstrap_and_diagnostic(gaussian):
    path = OrthoGMM(gaussian.model, normal, [0.0, 1.0]).fit_orders([2, 3, 4])
    assert path.diagnostics["params"][3].exact and not path.diagnostics["params"][2].exact
    assert_allclose(path[3].bootstrap(40, rng=0, se="ordinary").bse, path[3].bse, rtol=0.35)


def test_bad_moments(gaussian, probit):
    with pytest.raises(ValueError, match="cannot identify"):
        OrthoGMM(gaussian.model, lambda z, theta, eta, mu: [eta - mu[0]], [0.0, 1.0]).fit()
    with pytest.warns(ConvergenceWarning, match="no solution"):
        assert (
            not OrthoGMM(gaussian.model, lambda z, theta, eta, mu: [eta**2 + mu[0] ** 2], [1.0])
            .fit()
            .converged
        )
    with pytest.raises(ValueError, match="positive definite 3 x 3"):
        OrthoGMM(gaussian.model, normal, [0.0, 1.0]).fit(weights=np.eye(2))
    with pytest.raises(ValueError, match="another model"):
        OrthoGMM(gaussian.model, normal, [0.0, 1.0]).fit(first_step=probit)
    with pytest.raises(TypeError, match="prelim"):
        OrthoGMM(gaussian.model, normal, [0.0, 1.0]).fit(first_step=gaussian, prelim="mle")
