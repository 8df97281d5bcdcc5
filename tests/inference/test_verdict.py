"""The check's verdict, on samples whose flaws and truth are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
import release_0_2
from helpers import fit, panel
from scipy import stats

from statsmodels_ortho import InferenceWarning, OrthoFE, SpecificationWarning

COEFFICIENTS, RATIOS, EFFECTS = "coefficients", "ratios and tests", "marginal effects"
LAGS, SPREAD = "lags", "effects' spread"


def flawed(family, n_units=1500, length=8, rho=0.0, feedback=0.0, lag=0.0, square=0.0, alpha=0.0):
    """Return a panel in which the slope of x is 1, or a half for counts."""
    rng, rows = np.random.default_rng(0), []
    (effect, error), (x, y) = rng.normal(size=(2, n_units)), np.zeros((2, n_units))
    for t in range(-8, length):
        x = x / 2 + feedback * (y - 0.5) + rng.normal(0, 0.7, n_units)
        error = rho * error + np.sqrt(1 - rho**2) * rng.normal(size=n_units)
        shown = np.exp(x) / 2 if square else x  # skewed, so that curvature moves the average effect
        index = effect + shown + square * shown**2 + lag * y
        if family == "poisson":
            shock = stats.gamma.ppf(stats.norm.cdf(error), 1 / alpha) * alpha
            y = rng.poisson(np.exp(1 + index / 2) * shock)
        else:
            y = index + error if family == "gaussian" else 1 * (index + error > 0.3)
        rows.append(pd.DataFrame({"id": range(n_units), "t": t, "x": shown, "y": y}))
    return pd.concat(rows[8:], ignore_index=True)


def checked(family, regressors="x", data=None, **flaws):
    data = flawed(family, **flaws) if data is None else data
    res = fit(data, f"y ~ {regressors} | id", family, time="t")
    return res, res.check_likelihood(19, rng=0)


def standing(check):
    return list(check.verdict.index[check.verdict.stands])


@pytest.mark.slow
@pytest.mark.parametrize(("regressors", "lag"), [("x", 0.0), ("lag(y) + x", 0.5)])
def test_all_stands_in_a_right_model(regressors, lag):
    check = checked("probit", regressors, n_units=500, lag=lag)[1]
    assert standing(check) == [COEFFICIENTS, RATIOS, EFFECTS, *[LAGS] * bool(lag), SPREAD]
    assert check.recommendation == "Report the results as they are."
    assert np.isnan(check.persistence)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rho", "length", "cure"), [(0.4, 8, True), (0.8, 8, False), (0.4, 5, False)]
)
def test_serial_errors_are_measured_and_cured_only_where_that_works(rho, length, cure):
    res, check = checked("probit", rho=rho, length=length)
    assert standing(check) == [RATIOS, EFFECTS]
    assert check.persistence == pytest.approx(rho, abs=0.1)
    assert res.params["x"] / (1 + check.verdict.bias[COEFFICIENTS]) == pytest.approx(1, abs=0.12)
    assert ("half_panel" in check.recommendation) == cure
    assert ("no cure" in check.recommendation) != cure
    text = repr(pickle.loads(pickle.dumps(check)))
    assert text == repr(check) and text.index("do NOT stand") < text.index("serial correlation")


@pytest.mark.slow
@pytest.mark.parametrize(("terms", "prelim"), [("id[t]", "shrink"), ("id", "split")])
def test_persistence_under_unit_trends_and_under_splits(terms, prelim):
    model = OrthoFE.from_formula(f"y ~ x | {terms}", flawed("gaussian", 400, rho=0.5), time="t")
    check = model.fit(2, prelim, rng=0).check_likelihood(19, rng=0)
    assert check.persistence == pytest.approx(0.5, abs=0.1)


def test_the_bias_from_a_regressors_lag_that_is_left_out():
    rng, (x, rows) = np.random.default_rng(0), (np.zeros(8000), [])
    for t in range(-20, 5):
        before, x = x, 0.9 * x + rng.normal(size=8000)
        y = x + before / 2 + rng.normal(size=8000)
        rows.append(pd.DataFrame({"id": range(8000), "t": t, "x": x, "y": y}))
    res, check = checked("gaussian", data=pd.concat(rows[20:], ignore_index=True))
    assert check.verdict.bias[COEFFICIENTS] == pytest.approx(1 - 1 / res.params["x"], rel=0.4)


def test_feedback_beside_a_lag_is_not_taken_for_serial_errors():
    check = checked("gaussian", "lag(y) + x", lag=0.4, feedback=0.2)[1]
    assert "half_panel" in check.recommendation


@pytest.mark.slow
def test_a_pattern_that_is_certain_but_small_does_no_harm():
    check = checked("probit", n_units=8000, rho=0.07)[1]
    assert check.persistence > 0 and {COEFFICIENTS, RATIOS, EFFECTS} <= set(standing(check))


def test_the_size_of_feedback():
    res, check = checked("gaussian", n_units=8000, feedback=0.3)
    assert not standing(check) and "half_panel" in check.recommendation
    assert check.verdict.bias[COEFFICIENTS] == pytest.approx(1 - 1 / res.params["x"], rel=0.35)


@pytest.mark.parametrize("family", ["probit", "gaussian"])
def test_feedback_with_serial_errors_has_no_cure(family):
    check = checked(family, rho=0.6, feedback=0.4)[1]
    assert not standing(check)
    assert "no cure" in check.recommendation and "half_panel" not in repr(check)


@pytest.mark.slow
def test_a_lag_that_is_left_out_is_not_taken_for_serial_errors():
    assert checked("probit", lag=0.8)[1].recommendation.endswith("Add lag(y), and check again.")


def test_serial_errors_beside_a_lag_have_no_cure():
    check = checked("probit", "lag(y) + x", rho=0.4)[1]
    assert not standing(check) and "no cure" in check.recommendation


@pytest.mark.filterwarnings("ignore:One or a few")
def test_how_far_curvature_moves_the_marginal_effect():
    data = flawed("gaussian", square=0.1)
    res, check = checked("gaussian", data=data)
    truth = 1 + 0.2 * data.x.mean()
    assert check.verdict.bias[EFFECTS] == pytest.approx(1 - truth / res.params["x"], abs=0.02)
    assert EFFECTS not in standing(check) and "Add squares" in check.recommendation


def test_overdispersion_harms_the_spread_alone():
    res, check = checked("poisson", alpha=0.8)
    assert standing(check) == [COEFFICIENTS, RATIOS, EFFECTS] and "negbin" in check.recommendation
    assert RATIOS not in standing(
        res.get_robustcov_results("nonrobust").check_likelihood(19, rng=0)
    )


@pytest.mark.slow
def test_overdispersion_sets_off_no_other_pattern():
    rejected = []
    for seed in range(60):
        data, rng = panel("poisson", 150, 8, seed), np.random.default_rng(seed)
        data["y"] = rng.poisson(np.exp(2 + data.effect + data.x / 3) * rng.gamma(4, 0.25, 1200))
        check = fit(data, "y ~ x | id", "poisson", time="time").check_likelihood(19, rng=seed)
        rejected.append(check.table.pvalue.drop("dispersion") <= 0.05)
    assert (pd.DataFrame(rejected).mean() < 0.15).all()


def test_without_time_nothing_is_vouched_for():
    check = fit(flawed("probit", 200, rho=0.6), "y ~ x | id").check_likelihood(19, rng=0)
    assert check.verdict.stands.isna().all() and "time=" in check.recommendation


def test_a_check_that_an_earlier_release_saved_has_no_verdict():
    saved = pickle.loads((release_0_2.FOLDER / "check.pickle").read_bytes())
    with pytest.raises(NotImplementedError, match="Run it again"):
        saved.verdict  # noqa: B018


def durations():
    data = panel("logit", 600, 8).assign(y=lambda d: 1 * (d.y * d.d * (d.w > 1) > 0))
    return data[data.groupby("id").y.cumsum() - data.y == 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "outcome", "time"),
    [("logit", "y", "time"), ("gaussian", "I(1 - y)", "time"), ("poisson", "y", None)],
)
def test_units_that_leave_at_their_first_event_are_flagged(family, outcome, time):
    data = durations().sample(frac=1, random_state=0)
    with pytest.warns(SpecificationWarning, match="first event.*no cure"):
        res = fit(data, f"{outcome} ~ x | id", family, time=time)
    assert not standing(res.check_likelihood(19, time="time", rng=0))


def test_so_are_samples_that_most_units_leave():
    data = panel("logit", 600, 8)
    stays = (data.groupby("id").y.cumsum() - data.y == 0) | (data.id % 8 == 0)
    with pytest.warns(SpecificationWarning, match="first event"):
        fit(data[stays], "y ~ x | id", "logit", time="time")


def test_one_choice_in_each_set_is_no_such_case():
    data = panel("gaussian", 200, 5).sample(frac=0.8, random_state=0)
    data["y"] = 1 * (data.y == data.groupby("id").y.transform("max"))
    assert fit(data, "y ~ x | id", "logit").converged
    with pytest.raises(ValueError, match="first event"):
        fit(durations(), "y ~ x | id + time", "logit", time="time")


@pytest.mark.filterwarnings("ignore::statsmodels_ortho.SeparationWarning")
def test_a_poisson_with_few_events_in_two_terms_warns_and_so_does_its_correction():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 4, 3))
    utility = x + rng.normal(size=(500, 1, 3)) + rng.gumbel(size=x.shape)
    unit, trip, brand = np.indices(x.shape).reshape(3, -1)
    data = pd.DataFrame({"id": unit, "trip": 4 * unit + trip, "brand": brand, "x": x.ravel()})
    data["y"] = 1 * (utility == utility.max(axis=2, keepdims=True)).ravel()
    with pytest.warns(SpecificationWarning, match="so few events"):
        res = fit(data, "y ~ x | trip + id^brand", "poisson")
    with pytest.warns(InferenceWarning, match="moves 'x' by over 10%"):
        res.bias_corrected("analytical")


def test_halves_with_a_gap_between_them_warn():
    data = flawed("gaussian", 100, 10)
    fit(data[data.t != 1], "y ~ x | id", "gaussian", time="t").bias_corrected("half_panel")
    res = fit(data[~data.t.isin([4, 5])], "y ~ x | id", "gaussian", time="t")
    with pytest.warns(InferenceWarning, match="gap in time lies between the halves"):
        res.bias_corrected("half_panel")


def test_a_shape_from_two_periods_warns():
    rng, unit = np.random.default_rng(0), np.arange(8000) // 2
    x = rng.normal(size=8000)
    y = np.exp(3 * rng.normal(size=4000)[unit] + x / 2) * rng.gamma(2, 0.5, 8000)
    with pytest.warns(InferenceWarning, match="q=3 can leave 'shape' biased"):
        OrthoFE(y, x, unit, family="gamma").fit()


@pytest.mark.slow
@pytest.mark.parametrize("is_skewed", [False, True])
def test_a_tobits_skewed_errors_are_named(is_skewed):
    data, rng = panel("tobit", 1000), np.random.default_rng(0)
    errors = (rng.gamma(4, size=len(data)) - 4) / 2 if is_skewed else rng.normal(size=len(data))
    data["y"] = np.maximum(data.x + data.effect + errors, 0)
    check = fit(data, "y ~ x | id", "tobit", time="time").check_likelihood(39, rng=0)
    assert (check.table.pvalue["skewness"] <= 0.05) == is_skewed
    assert ("skewed errors" in " ".join(str(check.summary()).split())) == is_skewed
    assert "scale=" not in str(check.summary())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_ortho.OrthoWarning")
def test_a_gaussian_lag_under_one_variance_is_sent_to_a_variance_by_row():
    rng = np.random.default_rng(0)
    effect, y, rows = rng.normal(size=8000), np.zeros(8000), []
    for t in range(6):
        y = effect + y / 2 + rng.normal(0, 0.4 + 0.5 * t, 8000)
        rows.append(pd.DataFrame({"id": range(8000), "t": t, "y": y}))
    model = OrthoFE.from_formula("y ~ lag(y) | id", pd.concat(rows, ignore_index=True), time="t")
    common, by_row = model.fit(variance="common"), model.fit(variance="row")
    check = common.check_likelihood(19, rng=0)
    assert abs(common.params.iloc[0] - 0.5) > 3 * common.bse.iloc[0]
    assert LAGS not in standing(check) and "variance='row'" in check.recommendation
    assert abs(by_row.params.iloc[0] - 0.5) < 3 * by_row.bse.iloc[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_ortho.OrthoWarning")
def test_a_crossed_poissons_own_bias_is_named():
    rng, (i, j, t) = np.random.default_rng(0), np.indices((16, 16, 4)).reshape(3, -1)
    x = rng.normal(size=len(i))
    data = pd.DataFrame({"i": i, "j": j, "t": t, "x": x, "y": rng.poisson(np.exp(x - 1))})
    res = fit(data, "y ~ x | i^j + i^t + j^t", "poisson")
    check, mended = res.check_likelihood(19, rng=0), res.bias_corrected("analytical")
    assert COEFFICIENTS not in standing(check) and "'analytical'" in check.recommendation
    share = 1 - mended.params["x"] / res.params["x"]
    assert check.verdict.bias[COEFFICIENTS] == pytest.approx(share)
