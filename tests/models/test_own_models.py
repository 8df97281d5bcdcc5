import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, panel, unbalanced
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.base.model import GenericLikelihoodModel

from statsmodels_ortho import Family, OrthoFE, OrthoGMM, OrthoMixin, Tobit
from statsmodels_ortho.families.base import Start
from statsmodels_ortho.families.registry import resolve_family


def normal(y, index, variance):
    return -0.5 * ((y - index) ** 2 / variance + np.log(2 * np.pi * variance))


def tobit(y, index, variance):
    return np.where(y > 0, normal(y, index, variance), special.log_ndtr(-index / np.sqrt(variance)))


def negbin(y, index, alpha):
    size, mean = 1 / alpha, np.exp(index)
    ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
    return ways + y * np.log(mean / (mean + size)) + size * np.log(size / (mean + size))


def gamma(y, index, k):
    return (
        k * np.log(k * y * np.exp(-index)) - k * y * np.exp(-index) - np.log(y) - special.gammaln(k)
    )


OWN = {
    "probit": Family(lambda y, index: special.log_ndtr((2 * y - 1) * index), support="binary"),
    "poisson": Family(
        lambda y, index: y * index - np.exp(index) - special.gammaln(y + 1), support="count"
    ),
    "gaussian": Family(normal, support="real", shape={"sigma2": 1.0}),
    "tobit": Family(tobit, support=[0], bounds=(0, np.inf), shape={"sigma2": 1.0}),
    "negbin": Family(negbin, support="count", shape={"alpha": 1.0}),
    "gamma": Family(gamma, support="positive", shape={"shape": 1.0}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OWN)
def test_a_users_family_gives_the_built_in_estimates(name):
    data = unbalanced(panel(name, 80))
    built_in, own = fit(data, family=name), fit(data, family=OWN[name])
    assert_same(built_in, own, 1e-8 if name == "probit" else 1e-7)
    assert_same(built_in.get_margeff(), own.get_margeff(), 1e-6)
    assert_allclose(built_in.predict(), own.predict(), rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_everything_else_works_with_a_users_family(data):
    own, built_in = (
        OrthoFE.from_formula("y ~ x | id", data, family=f) for f in (OWN["probit"], "probit")
    )
    for options in (
        {"q": 0, "prelim": "mle"},
        {"q": 2, "prelim": "split", "rng": 0, "n_splits": 2},
    ):
        assert_same(own.fit(**options), built_in.fit(**options))
    ours, theirs = own.fit(2), built_in.fit(2)
    assert ours.q_diagnostic().statistic == pytest.approx(theirs.q_diagnostic().statistic, rel=1e-4)
    assert_same(ours.bootstrap(5, rng=0), theirs.bootstrap(5, rng=0))
    drawn = ours.bootstrap(30, method="parametric", rng=0).bootstrap_draws
    assert abs(drawn["x"].mean() - ours.params["x"]) < ours.bse["x"]


def simulated(n_draws):
    def draw(u, index, variance):
        return index + np.sqrt(variance) * special.ndtri(u)

    return Family(normal, draw=draw, n_draws=n_draws, shape={"sigma2": 1.0})


@pytest.mark.slow
def test_the_simulation_rule_approaches_the_exact_one():
    data = panel("gaussian", 50)

    def estimates(family):
        res = OrthoFE.from_formula("y ~ x | id", data, family=family).fit(2)
        moment = OrthoGMM(res.model, lambda z, theta, eta, mu: [z.y**2 * eta - mu[0]], [0.0])
        return np.r_[res.params, moment.fit(first_step=res).params]

    exact = estimates("gaussian")
    errors = np.array([np.abs(estimates(simulated(n)) - exact)[1:] for n in (32, 256, 2048)])
    assert (errors[1:] < errors[:-1] / 2).all() and errors[-1].max() < 0.01


def test_draws_that_disagree_with_the_density_are_refused_in_any_units():
    scale = 1e10
    family = Family(
        lambda y, index: normal(y, index, scale**2),
        draw=lambda u, index: index + scale * (special.ndtri(u) + 0.5),
    )
    start = Start(level=0.0, shape=np.zeros(0), index_scale=scale)
    assert "do not average zero" in resolve_family(family).check_density(start)


@pytest.mark.slow
def test_draws_that_are_not_smooth():
    data = panel("tobit", 80)
    family = Family(
        tobit,
        draw=lambda u, index, v: np.maximum(index + np.sqrt(v) * special.ndtri(u), 0),
        shape={"sigma2": 1.0},
    )
    assert_allclose(fit(data, family=family).params, fit(data, family="tobit").params, atol=0.01)


def test_heavy_tails_pass_the_check():
    def student(y, index, scale):
        return np.log(2 / (np.pi * np.sqrt(3) * scale)) - 2 * np.log1p(
            ((y - index) / scale) ** 2 / 3
        )

    data = panel("gaussian").assign(
        y=lambda d: d.x + d.effect + np.random.default_rng(0).standard_t(3, len(d))
    )
    model = OrthoFE.from_formula(
        "y ~ x | id", data, family=Family(student, support="real", shape={"scale": 1.0})
    )
    assert model.check(2, n_units=1).passed
    res = model.fit()
    assert (np.abs(res.params - 1) < 3 * res.bse).all()


@pytest.mark.parametrize("name", ["poisson", "negbin"])
def test_counts_in_the_thousands(name):
    data = panel("gaussian", 60)
    rng = np.random.default_rng(0)
    data["y"] = rng.poisson(
        np.exp(8 + data.x / 4 + data.effect / 4)
        * (rng.gamma(2, 0.5, 300) if name == "negbin" else 1)
    )
    assert_same(fit(data, family=name), fit(data, family=OWN[name]), 1e-6)


def test_two_sided_and_right_censoring():
    data = panel("tobit")
    left = fit(data, family="tobit")
    right = fit(data.assign(y=5 - data.y), family=Tobit(None, 5))
    assert_allclose(right.params, left.params * [-1, -1, 1], rtol=1e-7)
    assert_allclose(right.get_margeff().margeff, -left.get_margeff().margeff, rtol=1e-6)
    both = fit(panel("tobit", 3000).assign(y=lambda d: d.y.clip(upper=2)), family=Tobit(0, 2))
    assert (np.abs(both.params - [1, 0, 1]) < 3 * both.bse).all()


def test_tobit_is_corrected():
    assert_allclose(fit(panel("tobit", 15_000, 4), "y ~ x | id", "tobit").params, 1, atol=0.03)


@pytest.mark.parametrize(
    "family",
    [
        Family(lambda y, index: -0.5 * (y - index) ** 2, support="real"),
        Family(
            lambda y, index: normal(y, index, 1.0),
            draw=lambda u, index: index + 1 + special.ndtri(u),
        ),
    ],
)
def test_a_density_must_integrate_to_one(family):
    with pytest.raises(ValueError, match="does not integrate to one.*unit 0"):
        fit(panel("gaussian"), family=family)


class BlockProbit(OrthoMixin, GenericLikelihoodModel):
    support = (0, 1)

    def block_loglike(self, params, eta, endog, exog):
        return special.log_ndtr((2 * endog - 1) * (exog @ params + eta)).sum(axis=-1)

    def row_mean(self, params, eta, exog):
        return special.ndtr(exog @ params + eta)


@pytest.mark.slow
def test_a_block_model_gives_the_built_in_estimates():
    data = unbalanced(panel("probit", 100))
    model, built_in = BlockProbit.from_formula("y ~ x + d | id", data), fit(data)
    res = model.fit()
    assert_same(res, built_in)
    assert_same(res.get_margeff(dummy=True), built_in.get_margeff(dummy=True), 1e-6)
    assert_same(model.fit(cov_type="nonrobust"), built_in.model.fit(cov_type="nonrobust"))
    assert_same(res.bootstrap(4, rng=0), built_in.bootstrap(4, rng=0))
    assert_allclose(res.predict(data), built_in.predict(data), atol=1e-7)
    assert model.check().passed and res.bootstrap(4, method="parametric", rng=0).n_boot_failed == 0
    with pytest.raises(ValueError, match="independent_rows"):
        model.fit(prelim="split")


class BlockAutoregression(OrthoMixin, GenericLikelihoodModel):
    """Dependent outcomes, with the initial one in the first column of exog."""

    n_nodes = 5
    extra_params_names = ["sigma2"]

    def block_loglike(self, params, eta, endog, exog):
        first = np.broadcast_to(exog[:, :1, 0], (*endog.shape[:-1], 1))
        lag = np.concatenate([first, endog[..., :-1]], axis=-1)
        return normal(endog, params[0] * lag + params[1] * exog[..., 1] + eta, params[2])

    def block_draw(self, params, eta, noise, exog):
        path = [exog[:, :1, 0]]
        for t in range(noise.shape[-1]):
            path.append(
                params[0] * path[-1]
                + params[1] * exog[:, [t], 1]
                + eta
                + np.sqrt(params[2]) * noise[..., [t]]
            )
        return np.concatenate(path[1:], axis=-1)


def test_the_built_in_autoregression_matches_joint_quadrature():
    data = panel("gaussian", 20, 3, design="dynamic")
    data["first"] = data.groupby("id").y.transform("first")
    block = BlockAutoregression.from_formula("y ~ first + x | id", data[data.time > 0], time="time")
    built_in = OrthoFE.from_formula("y ~ lag(y) + x | id", data, time="time")
    effects = pd.Series(np.cos(np.arange(20)))
    for q in range(1, 5):
        assert_allclose(
            *(m.ortho_score([0.4, 0.6, 1.2], effects, q) for m in (block, built_in)), atol=1e-7
        )


class UnitVariance(OrthoMixin, GenericLikelihoodModel):
    effect_names = ("mean", "log_sd")
    independent_rows = True
    n_nodes = 8

    def block_loglike(self, params, eta, endog, exog):
        return normal(endog, exog @ params + eta[0], np.exp(2 * eta[1]))

    def block_draw(self, params, eta, noise, exog):
        return exog @ params + eta[0] + np.exp(eta[1]) * noise


@pytest.mark.slow
def test_effects_outside_an_index():
    data, rng = panel("gaussian", 300, 8), np.random.default_rng(0)
    data["y"] = rng.normal(data.x + data.effect, np.exp(rng.normal(0, 0.3, 300))[data.id])
    model = UnitVariance.from_formula("y ~ x | id", data)
    assert model.check(2, n_units=1).passed
    corrected, mle = model.fit(2).effect_moments(), model.fit(0, "mle").effect_moments()
    assert abs(corrected.params["mean(log_sd)"]) < 3 * corrected.bse["mean(log_sd)"]
    assert mle.params["mean(log_sd)"] < -4 * mle.bse["mean(log_sd)"]
    assert model.fit(2, "split", n_splits=1, rng=0).params["x"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("scale", [1.0, 500.0])
def test_effects_that_do_not_vary_and_outcomes_in_other_units(scale):
    data = panel("gaussian", 80, 12)
    res = UnitVariance.from_formula("y ~ x | id", data.assign(y=scale * data.y)).fit(2)
    assert abs(res.params["x"] - scale) < 3 * res.bse["x"]


class FromDerivatives(OrthoMixin, GenericLikelihoodModel):
    independent_rows = True
    extra_params_names = ["sigma2"]
    curvature = 1.0

    def block_derivatives(self, params, eta, endog, exog, order):
        index, variance = exog @ params[:-1] + eta, params[-1]
        return [
            normal(endog, index, variance),
            (endog - index) / variance,
            -self.curvature / variance,
            *[0.0] * order,
        ]

    def block_draw(self, params, eta, noise, exog):
        return exog @ params[:-1] + eta + np.sqrt(params[-1]) * noise


@pytest.mark.slow
def test_a_model_from_derivatives_and_the_check_of_them():
    data = panel("gaussian", 60)
    model = FromDerivatives(data.y, data[["x", "d"]], data.id)
    assert_same(model.fit(), fit(data, family="gaussian"))
    assert model.check().passed
    model.curvature = 1.3
    assert not model.check().passed


def test_block_models_are_checked(data):
    class Unnormalized(BlockProbit):
        def block_loglike(self, params, eta, endog, exog):
            return endog * (exog @ params + eta)

    class Redundant(BlockProbit):
        effect_names = ("a", "b")

        def block_loglike(self, params, eta, endog, exog):
            return super().block_loglike(params, eta[0] + eta[1], endog, exog)

    with pytest.raises(ValueError, match=r"unit\(s\) 0, .* does not integrate to one"):
        Unnormalized.from_formula("y ~ x | id", data).fit()
    with pytest.raises(ValueError, match=r"Unit\(s\) 0, .*singular"):
        Redundant.from_formula("y ~ x | id", data).fit()
