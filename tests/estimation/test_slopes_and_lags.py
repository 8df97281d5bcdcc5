import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, fit, panel
from numpy.testing import assert_allclose
from scipy import special, stats

from statsmodels_ortho import FormulaError, OrthoFE, SpecificationWarning

DYNAMIC = "y ~ lag(y) + x | id"


def test_gaussian_slopes_match_least_squares_and_swamys_variance():
    data = panel("gaussian", 50, 7).assign(year=lambda d: d.time + 2000)
    res = fit(data, "y ~ x | id[year, w]", "gaussian")
    ols = smf.ols("y ~ 0 + x + C(id) + C(id):time + C(id):w", data).fit()
    assert_allclose(res.params, [ols.params["x"], ols.ssr / (350 - 150)], rtol=1e-7)
    trends = ols.params.filter(like=":time")
    noise = [
        np.linalg.inv((z := part[["time", "w"]].assign(one=1)).T @ z)[0, 0]
        for _, part in data.groupby("id")
    ]
    moments = res.average(lambda eta: [eta[1], eta[1] ** 2]).params
    assert_allclose(
        moments,
        [trends.mean(), np.mean(trends**2) - res.params["sigma2"] * np.mean(noise)],
        atol=1e-7,
    )
    assert res.get_margeff(variables="year").margeff[0] == pytest.approx(trends.mean(), abs=1e-7)
    assert list(res.effects.columns) == ["Intercept", "year", "w"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["probit", "logit", "cloglog", "poisson", "negbin", "gamma", "tobit"]
)
def test_slopes_in_every_family(family):
    res = fit(panel(family, 400, 8), "y ~ x | id[w]", family)
    assert abs(res.params["x"] - 1) < 3 * res.bse["x"]
    slope = res.average(lambda eta: eta[1])
    assert abs(slope.params.iloc[0]) < 3.5 * slope.bse.iloc[0]


def test_unidentified_slopes_and_large_bases_are_refused(data):
    with pytest.raises(ValueError, match="No unit can identify"):
        fit(data, "y ~ x | id[region]")
    with pytest.raises(ValueError, match="use q=7 or lower"):
        OrthoFE.from_formula("y ~ x | id[w, time]", panel("gaussian")).fit(8)


@pytest.mark.slow
def test_state_dependence_is_corrected():
    model = OrthoFE.from_formula(
        DYNAMIC, panel("probit", 20_000, 6, design="dynamic"), family="probit", time="time"
    )
    assert model.fit().params["lag(y)"] == pytest.approx(0.5, abs=0.04)
    assert model.fit(0, "mle").params["lag(y)"] == pytest.approx(-0.10, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["probit", "gaussian"])
def test_dynamic_models_with_everything(family):
    data = panel(family, 800, 6, design="dynamic")
    model = OrthoFE.from_formula(DYNAMIC, data, family=family, time="time")
    res = model.fit()
    assert abs(res.params["lag(y)"] - 0.5) < 3 * res.bse["lag(y)"]
    assert_allclose(model.fit(cov_type="nonrobust").bse, res.bse, rtol=0.2)
    index = (data.x / 2 + data.effect)[data.time > 0]
    true = (
        0.5
        if family == "gaussian"
        else np.mean(stats.norm.cdf(index + 0.5) - stats.norm.cdf(index))
    )
    margins = res.get_margeff(dummy=True)
    assert abs(margins.margeff[0] - true) < 3 * margins.margeff_se[0]
    assert_allclose(res.get_margeff(dummy=True, variables=True).margeff, margins.margeff, rtol=1e-6)
    drawn = res.bootstrap(8, method="parametric", rng=0).bootstrap_draws
    assert abs(drawn["lag(y)"].mean() - res.params["lag(y)"]) < 2 * res.bse["lag(y)"]
    assert model.fit(2, "split").converged
    with pytest.raises(ValueError, match="forward in time"):
        model.fit(prelim="split", n_splits=5)


@pytest.mark.parametrize("family", ["logit", "gaussian"])
def test_averages_run_over_the_lag_too(family):
    """With wrong effects, the corrected mean outcome must stay near the sample mean."""
    data = panel(family, 4000, 4, design="dynamic")
    effects = data.groupby("id").effect.first() + 0.4
    res = OrthoFE.from_formula(DYNAMIC, data, family=family, time="time").fit(3, effects)
    assert res.average_outcome().params.iloc[0] == pytest.approx(
        data.y[data.time > 0].mean(), abs=0.003
    )


def test_averages_in_a_parametric_draw_use_the_drawn_lags():
    res = fit(panel("logit", 300, 5, design="dynamic"), DYNAMIC, "logit", time="time")
    source = res.average_outcome()._source
    point = source.run.point(3)
    drawn = source.run.system.redraw(point, np.random.default_rng(0), 0, None)
    theta, effects = drawn.handling.at(point)
    index = drawn.likelihood.index(theta, drawn.blocks, effects)
    assert source.target.estimate(drawn, point, 0)[0] == pytest.approx(special.expit(index).mean())


def test_lags_follow_the_time_within_the_unit(engine):
    data = panel("probit", 200, 7).sample(frac=0.9, random_state=0)
    earlier = data.assign(time=data.time + 1, previous=np.log(data.w))[["id", "time", "previous"]]
    expected = fit(data.merge(earlier, on=["id", "time"]), "y ~ x + previous | id")
    res = fit(data, "y ~ x + lag(np.log(w)) | id", time="time")
    assert_same(res, expected)
    assert list(res.params.index) == ["x", "lag(np.log(w))"]
    assert_allclose(res.predict(data).dropna(), res.predict())


@pytest.mark.parametrize(
    "clock",
    [
        lambda t: pd.to_datetime((2000 + t).astype(str)),
        lambda t: pd.period_range("2000Q1", periods=9, freq="Q")[t],
        lambda t: (
            pd.period_range("2000-01", periods=9, freq="M")[t].to_timestamp(how="end").normalize()
        ),
        lambda t: pd.Timestamp("2000-01-03", tz="UTC") + pd.to_timedelta(7 * t, unit="D"),
    ],
)
def test_dates_and_periods_as_time(clock):
    data = panel("probit", 150, 6, design="dynamic").sample(frac=0.95, random_state=0)
    assert_same(
        fit(data.assign(time=clock(data.time)), DYNAMIC, time="time"),
        fit(data, DYNAMIC, time="time"),
    )


def test_a_lag_under_another_name_warns():
    data = panel("probit", design="dynamic")
    data["before"] = data.groupby("id").y.shift()
    with pytest.warns(SpecificationWarning, match=r"'before'.*lag\(y\)"):
        fit(data, "y ~ before + x | id")


@pytest.mark.parametrize(
    ("formula", "family", "keywords", "message"),
    [
        (DYNAMIC, "poisson", {"time": "time"}, "explosive"),
        (DYNAMIC, "probit", {}, "time="),
        ("y ~ lag(y, 2) | id", "tobit", {"time": "time"}, "first lag"),
        ("y ~ I(lag(y, 2)**2) | id", "gaussian", {"time": "time"}, "linear in"),
        ("y ~ lag(x, -1) | id", "probit", {"time": "time"}, "Cannot read"),
        ("y ~ lag(x - lag(x)) | id", "probit", {"time": "time"}, "do not nest"),
    ],
)
def test_unsupported_lags_are_refused(formula, family, keywords, message, engine):
    with pytest.raises(FormulaError, match=message):
        fit(panel(family), formula, family, **keywords)


def test_duplicate_times_are_refused(data):
    with pytest.raises(ValueError, match=r"2 rows \(index 3, 3\) repeat"):
        fit(pd.concat([data, data.iloc[[3]]]), DYNAMIC, time="time")
