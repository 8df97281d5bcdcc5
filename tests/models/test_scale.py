"""A log standard deviation with regressors, and with a unit effect."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, spread
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from statsmodels_ortho import ConvergenceWarning, FormulaError, InferenceWarning, OrthoFE, Tobit

FAMILIES = ["gaussian", "tobit", "probit", "oprobit"]


def model_of(data, family, scale="~ x + d", formula="y ~ x + d | id", **keywords):
    return OrthoFE.from_formula(formula, data, family=family, scale=scale, **keywords)


def log_density(family, y, mean, sd, cuts):
    if family in ("gaussian", "tobit"):
        censored = (y == 0) & (family == "tobit")
        return np.where(censored, special.log_ndtr(-mean / sd), stats.norm.logpdf(y, mean, sd))
    edges = np.r_[-np.inf, 0, cuts, np.inf]
    return np.log(stats.norm.cdf(edges[y + 1], mean, sd) - stats.norm.cdf(edges[y], mean, sd))


@pytest.mark.filterwarnings("ignore::statsmodels_ortho.InferenceWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_the_mle_maximizes_the_likelihood(family):
    data = spread(family, 8, 40)
    res = model_of(data, family).fit(0, "mle")
    x, y, n = data[["x", "d"]].to_numpy(), data.y.to_numpy(), len(res.params)

    def loss(at):
        shapes = at[4:n]
        sd = np.exp(x @ at[2:4]) * (np.sqrt(shapes[0]) if family in FAMILIES[:2] else 1)
        return -log_density(family, y, x @ at[:2] + at[n:][data.id], sd, shapes).sum()

    found = np.r_[res.params, res.effects]
    best = optimize.minimize(loss, 0.9 * found, tol=1e-9)
    assert_allclose(found, best.x, atol=2e-4)
    assert res.llf == pytest.approx(-best.fun)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_it_recovers_the_truth(family):
    res = model_of(spread(family, 2000), family).fit()
    truth = [1, 0.5, 0.3, 0.5, *{"probit": [], "oprobit": [1, 2]}.get(family, [1])]
    assert list(res.params.index[:4]) == ["x", "d", "scale: x", "scale: d"]
    assert (np.abs(res.params - truth) < 3 * res.bse).all()


@pytest.mark.parametrize(
    "family", ["gaussian", *(pytest.param(each, marks=pytest.mark.slow) for each in FAMILIES[1:])]
)
def test_it_recovers_the_truth_beside_unit_effects_in_the_scale(family):
    res = model_of(spread(family, 1200, unit_sd=0.4), family, "~ x + d | id").fit()
    truth = pd.Series({"x": 1, "d": 0.5, "scale: x": 0.3, "scale: d": 0.5, "cut 2/3": 2})
    assert (np.abs(res.params - truth[res.params.index]) < 3 * res.bse).all()
    assert list(res.effects.columns) == ["mean", "scale"]
    if family == "gaussian":
        moments = res.effect_moments()
        assert abs(moments.params["sd(scale)"] - 0.4) < 3 * moments.bse["sd(scale)"]


def test_a_probit_with_scale_effects_takes_the_sign_of_its_first_regressor():
    data = spread("probit", 300, 8)
    res = model_of(data, "probit", "~ 1 | id").fit(2)
    other = model_of(data.assign(x=-2 * data.x), "probit", "~ 1 | id").fit(2)
    assert "'x' is set to 1" in " ".join(res.notes) and "'x' is set to -1" in " ".join(other.notes)
    assert_allclose(other.params, 2 * res.params, rtol=1e-5)
    assert_allclose(other.get_margeff().params, res.get_margeff().params / [-2, 1], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_an_effect_runs_through_the_mean_and_the_scale(family):
    data = spread(family, 30, 60)
    res, step = model_of(data, family).fit(0), 1e-6
    slope = (res.predict(data.assign(x=data.x + step)) - res.predict()).mean() / step
    jump = (res.predict(data.assign(d=1)) - res.predict(data.assign(d=0))).mean()
    for options in ({}, {"variables": True}):
        assert_allclose(
            res.get_margeff(dummy=True, **options).params, np.r_[slope, jump], atol=1e-5
        )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["tobit", "probit", "oprobit"])
def test_predictions_and_draws_follow_the_latent_normal(family):
    res = model_of(spread(family, 30, 8), family).fit()
    mean, scale = res.predict(which="linear").to_numpy().T
    sd = np.exp(scale) * np.sqrt(res.params.get("sigma2", 1.0))
    latent = mean + sd * special.ndtri((np.arange(20_000) + 0.5) / 20_000)[:, None]
    cuts = [0, *res.params.filter(like="cut")]
    outcomes = latent.clip(0) if family == "tobit" else np.digitize(latent, cuts)
    expected = res.predict() @ np.arange(4) if family == "oprobit" else res.predict()
    assert_allclose(expected, outcomes.mean(axis=0), atol=1e-3)
    if family != "oprobit":
        kept = outcomes.std(axis=0) > 0.2
        assert_allclose(
            (res.resid / res.resid_pearson)[kept], outcomes.std(axis=0)[kept], rtol=5e-3
        )
    run, rng = res._source.run, np.random.default_rng(0)
    draws = [run.system.handling.simulated(run.point(3), rng).rows.y for _ in range(400)]
    assert np.abs((np.mean(draws, axis=0) - expected) / (outcomes.std(axis=0) + 0.1)).max() < 0.25


def test_the_origin_and_the_unit_of_a_tobit_change_nothing_else():
    data = spread("tobit")
    res = model_of(data, "tobit", "~ time").fit()
    moved = data.assign(y=1e4 * data.y + 5, time=data.time + 2000)
    other = model_of(moved, Tobit(left=5), "~ time").fit()
    assert_allclose(other.params[:3], res.params[:3] * [1e4, 1e4, 1], rtol=1e-5)
    assert_allclose(other.bse[:3], res.bse[:3] * [1e4, 1e4, 1], rtol=1e-3)


def test_limits_by_row():
    data = spread("tobit").assign(y=lambda d: d.y.clip(upper=3), cap=3.0)
    res = model_of(data, Tobit(right="cap")).fit()
    assert_same(res, model_of(data, Tobit(right=3)).fit())
    plain = model_of(data, Tobit(right="cap")).fit(0)
    slope = (plain.predict(data.assign(cap=3 + 1e-6)) - plain.predict()).mean() / 1e-6
    assert plain.get_margeff(variables="cap").params.item() == pytest.approx(slope, rel=1e-4)


def test_formulas_arrays_and_missing_values(engine):
    data = spread().assign(log_w=lambda d: np.log(d.w))
    data.loc[:9, ["w", "log_w"]] = np.nan
    res = model_of(data, "probit", "np.log(w) + i(g)").fit()
    assert res.nobs == len(data) - 10 and "scale: g::b" in res.params
    assert res.wald_test_terms().table.df_constraint["scale: i(g)"] == 2
    columns = pd.get_dummies(data[["log_w", "g"]], drop_first=True, dtype=float)
    arrays = OrthoFE(data.y, data[["x", "d"]], data.id, family="probit", scale=columns).fit()
    assert_allclose(
        arrays.params, res.params[["x", "d", "scale: np.log(w)", "scale: g::b", "scale: g::c"]]
    )
    assert_allclose(
        arrays.predict(data.join(columns[["g_b", "g_c"]]), groups=data.id), res.predict(data)
    )


def test_what_moves_only_the_scale():
    data = spread("gaussian").assign(female=lambda d: d.id % 2)
    effects = model_of(data, "gaussian", "~ w").fit().get_margeff()
    assert list(effects.params.index) == ["x", "d"] and "does not move the mean" in str(
        effects.notes
    )
    res = model_of(data.assign(y=data.y > 0), "probit", "~ w + female").fit()
    with pytest.warns(InferenceWarning, match="Left out 'female'"):
        assert list(res.get_margeff().params.index) == ["x", "d", "w"]
    with pytest.raises(ValueError, match="Only its effect on the standard deviation"):
        res.get_margeff(variables="female")


@pytest.mark.parametrize(
    ("family", "scale", "message"),
    [
        ("logit", "~ x", "which the logit family lacks"),
        ("probit", "y ~ x", "Write the scale as"),
        ("probit", "~ x | time", "takes only the unit, 'id'"),
        ("probit", "~ x + I(2 * x)", "cannot be estimated"),
        ("gaussian", "~ region | id", "the scale's unit effects absorb it"),
        ("probit", "~ I(time + 2000)", "Centre it"),
        ("probit", "~ lag(y)", "needs one index"),
    ],
)
def test_bad_scales(family, scale, message):
    with pytest.raises((ValueError, FormulaError), match=message):
        model_of(spread(), family, scale, time="time")


def test_a_unit_with_one_uncensored_row_has_no_mle_of_its_scale():
    with pytest.warns(ConvergenceWarning, match="single uncensored row"):
        assert not model_of(spread("tobit"), "tobit", "~ 1 | id").fit(0, "mle").converged


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES[1:])
def test_the_check_names_the_scale_as_the_cure(family):
    data = spread(family, 1000)
    noise = np.random.default_rng(5).normal(size=len(data))
    verdicts = []
    for log_sd in (0.8 * data.d - 0.4, 0.0):
        latent = data.x / 2 + data.d / 2 + data.effect + np.exp(log_sd) * noise
        seen = {
            "tobit": latent.clip(0),
            "probit": latent > 0,
            "oprobit": np.digitize(latent, [0, 1]),
        }
        res = model_of(data.assign(y=1 * seen[family]), family, None, time="time").fit()
        verdicts.append(res.check_likelihood(19, rng=0))
    unequal, equal = verdicts
    assert unequal.recommendation.endswith("Fit with scale='~ d'.")
    assert not unequal.verdict.stands["coefficients"]
    assert equal.recommendation == "Report the results as they are."


@pytest.mark.slow
def test_the_pinned_coefficient_is_the_first_as_written_in_any_units():
    data = spread("probit", 300, 8, unit_sd=0.2).assign(flag=lambda d: d.d == 1)
    plain, large = (
        model_of(data, "probit", "~ 1 | id", f"y ~ {first} + flag | id").fit()
        for first in ("x", "I(1000 * x)")
    )
    assert list(plain.params.index) == ["flag[T.True]"]
    assert_allclose(large.params, 1000 * plain.params, rtol=1e-5)


def test_the_outcome_cannot_be_in_its_own_scale():
    with pytest.raises(FormulaError, match="scale= holds the outcome"):
        model_of(spread("tobit"), "tobit", "~ x + np.sqrt(y)")


def test_a_treatment_that_the_scale_has_under_another_name_warns():
    data = spread("tobit").assign(law=lambda d: d.d)
    with pytest.warns(InferenceWarning, match="'scale: law' follows from 'd' in the data"):
        model_of(data, "tobit", "~ law + x", "y ~ x + i(d) | id").fit().treatment_effects("d")
    model_of(data, "tobit", "~ d + x", "y ~ x + i(d) | id").fit().treatment_effects("d")
