"""Lags under unequal variances and with gaps.

Most samples here hold every path of the errors once, so that an unbiased equation gives the truth
to the last digit.
"""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from numpy.testing import assert_allclose
from scipy import special

from statsmodels_ortho import InferenceWarning, OrthoFE, OrthoWarning, SpecificationWarning

# Where all paths are listed, an outcome gives away its period, and with it the regressors.
pytestmark = pytest.mark.filterwarnings("ignore:.*(persistence|cluster|follows the unit)")
OLD = {"variance": "common", "gaps": "ignore"}
TRUTH = {"lag(y)": 0.5, "lag(y, 2)": 0.2, "lag(y):z": 0.1, "lag(y):g": -0.2, "x": 1.0, "z": 0.0}


def fitted(data, regressors, terms="id", options=None, **keywords):
    model = OrthoFE.from_formula(f"y ~ {regressors} | {terms}", data, time="t", **keywords)
    return model.fit(**options or {})


def every_path(regressors, absent, trends=False, length=8):
    """Return three kinds of units with their own variances, each with all signs of its errors."""
    rng, signs, rows = np.random.default_rng(0), np.array([*product([-1, 1], repeat=length)]), []
    slope = {name: value * (name in regressors.split(" + ")) for name, value in TRUTH.items()}
    for kind in range(3):
        before, last = np.outer(rng.normal(size=2), np.ones(len(signs)))
        units = kind * len(signs) + np.arange(len(signs))
        rows += [{"id": units, "t": t, "y": y} for t, y in ((-2, before), (-1, last))]
        for t in range(length):
            x, z = rng.normal(0, 2, 2)
            lag = slope["lag(y)"] + slope["lag(y):z"] * z + slope["lag(y):g"] * kind
            error = signs[:, t] * (0.4 + kind / 2) * 1.15**t
            mean = kind + trends * kind * t / 4 + x + lag * last + slope["lag(y, 2)"] * before
            before, last = last, mean + error
            x = np.nan if (kind, t) in absent else x
            rows.append({"id": units, "t": t, "y": last, "x": x, "z": z, "g": kind, "w": z**2 + 1})
    return pd.concat(map(pd.DataFrame, rows), ignore_index=True)


GAPS = {"none": [], "short": [(0, 3), (1, 2)], "long": [(1, 3), (1, 4), (2, 1), (2, 5)]}


@pytest.mark.slow
@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize(
    ("regressors", "terms", "weights"),
    [
        ("lag(y) + x", "id", None),
        ("lag(y) + lag(y, 2) + x", "id + t", None),
        ("lag(y) + lag(y):g + x", "id", None),
        ("lag(y) + lag(y):z + z + x", "id", None),
        ("lag(y) + lag(y, 2) + x", "id", "w"),
        ("lag(y) + lag(y):z + x", "id", "w"),
    ],
)
def test_a_gaussian_lag_is_exact_under_any_variances(regressors, terms, weights, gaps):
    data = every_path(regressors, GAPS[gaps])
    res = fitted(data, regressors, terms, weights=weights)
    truth = pd.Series(TRUTH)[res.params.index[:-1]]
    assert_allclose(res.params[:-1], truth, atol=1e-7)
    assert abs(fitted(data, regressors, terms, OLD, weights=weights).params.iloc[0] - 0.5) > 1e-3


@pytest.mark.parametrize("gaps", ["none", "short"])
def test_so_it_is_with_unit_trends(gaps):
    res = fitted(every_path("lag(y) + x", GAPS[gaps], trends=True), "lag(y) + x", "id[t]")
    assert_allclose(res.params[:2], [0.5, 1.0], atol=1e-7)


def test_so_it_is_with_corrected_periods():
    data = every_path("lag(y) + x", [(0, 3), (1, 3), (2, 3)])
    res = fitted(data, "lag(y) + x", "id + t", {"correct": "all"})
    assert res.corrected_terms == ["id", "t"]
    assert_allclose(res.params[:2], [0.5, 1.0], atol=1e-5)


def test_spells_of_a_binary_lag_have_no_bias():
    """Each path counts by its probability, and the offset is missing in the middle."""
    paths, rows = np.array([*product([0, 1], repeat=7)]), []
    for start in (0, 1):
        y = np.column_stack([np.full(len(paths), start), paths])
        chances = special.ndtr((2 * paths - 1) * (1.2 * y[:, :-1] - 0.4)).prod(axis=1)
        unit, t = np.indices(y.shape).reshape(2, -1)
        offset = np.where(t == 4, np.nan, 0.0)
        rows.append(
            {"id": 2 * unit + start, "t": t, "y": y.ravel(), "w": chances[unit], "o": offset}
        )
    data, effects = pd.concat(map(pd.DataFrame, rows)), pd.Series(-0.4, range(256))
    lags = [
        fitted(data, "lag(y)", "id", {"prelim": effects, "gaps": gaps}, family="probit",
               weights="w", offset="o").params.iloc[0]
        for gaps in ("split", "ignore")
    ]  # fmt: skip
    assert lags[0] == pytest.approx(1.2, abs=1e-7) and lags[1] < 1.17


def workers(n_units, family="gaussian", missing=0.15, lag=0.6, firm_spread=0.5):
    """Return eight periods of workers who move among 60 firms."""
    rng, rows = np.random.default_rng(0), []
    effect, firms = rng.normal(0, 0.7, n_units), rng.normal(0, firm_spread, 60)
    y, firm = np.zeros(n_units), rng.integers(60, size=n_units)
    for t in range(-10, 9):
        firm = np.where(rng.random(n_units) < 0.3, rng.integers(60, size=n_units), firm)
        x, noise = rng.normal(size=(2, n_units))
        y = effect + firms[firm] + lag * y + x / 2 + noise
        y = y if family == "gaussian" else 1.0 * (y > 0.5)
        x[rng.random(n_units) < missing] = np.nan
        rows.append(pd.DataFrame({"id": range(n_units), "t": t, "firm": firm, "x": x, "y": y}))
    return pd.concat(rows[10:], ignore_index=True)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "probit"])
def test_crossed_terms_are_projected_within_spells(family):
    data = workers(600, family).sort_values(["id", "t"])
    data["spell"] = 100 * data.id + data.x.isna().groupby(data.id).cumsum()
    res, old = (fitted(data, "lag(y) + x", "id + firm", each, family=family) for each in ({}, OLD))
    by_spell = fitted(data, "lag(y) + x", "spell + firm", family=family)
    assert res.corrected_terms == ["id", "firm"] and len(res.effects) == res.n_groups == 600
    distance, old_distance = (abs(each.params - by_spell.params).iloc[0] for each in (res, old))
    assert distance < 0.3 * res.bse.iloc[0] and old_distance > 2 * distance
    assert_allclose(res.bse, by_spell.get_robustcov_results(groups="id").bse, rtol=0.06)
    assert np.isfinite(res.get_margeff().bse).all()


@pytest.mark.slow
def test_a_gap_that_all_share_loses_no_period_and_no_regressor():
    data = workers(1500, "probit", missing=0.0).assign(late=lambda d: 1 * (d.t > 4))
    data["x"] = data.x.mask(data.t == 4)
    res = fitted(data, "lag(y) + x", "id + firm + t", family="probit")
    assert res.corrected_terms == ["id", "firm", "t"]
    with pytest.warns(SpecificationWarning, match="'late' changes only across gaps"):
        other = fitted(data, "lag(y) + x + late", "id + firm", family="probit")
    for each in (res, other):
        assert abs(each.params.iloc[0] - 0.6) < 2.5 * each.bse.iloc[0] < 0.25
    assert abs(other.params["late"]) < 2.5 * other.bse["late"] < 0.15


@pytest.mark.parametrize(
    ("regressors", "terms"), [("lag(y) + x", "id + firm"), ("lag(y) + np.tanh(lag(y)) + x", "id")]
)
def test_unequal_variances_warn_where_they_are_not_allowed_for(regressors, terms):
    data = workers(500, missing=0.0, lag=0.3, firm_spread=0.0).query("id % 2 == 0 or t < 4")
    fitted(data, regressors, terms)
    with pytest.warns(SpecificationWarning, match="variance differs.*biases 'lag"):
        fitted(data.assign(y=data.y * (1 + 2 * (data.id % 2))), regressors, terms)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("regressors", "terms", "options"),
    [
        ("lag(y) + x", "id + t", {}),
        ("lag(y) + lag(y, 2) + lag(y):x + x", "id", {}),
        ("lag(y) + x", "id[t]", {}),
        ("lag(y) + x", "id", {"variance": "common"}),
        ("lag(y) + x", "id + t", {"correct": "all"}),
    ],
)
def test_model_based_errors_equal_clustered_ones_if_the_model_holds(regressors, terms, options):
    data = workers(4000, missing=0.0, lag=0.4)
    rng, y = np.random.default_rng(1), np.zeros(4000)
    for t in range(9):
        now = data.t == t
        data.loc[now, "y"] = y = 0.4 * y + data.x[now].to_numpy() / 4 + rng.normal(size=4000)
    data["x"] = data.x.mask(rng.random(len(data)) < 0.15)
    res = fitted(data[data.t < 8], regressors, terms, options)
    assert_allclose(res.get_robustcov_results("nonrobust").bse, res.bse, rtol=0.04)


def test_drawn_samples_pass_their_shocks_through_gaps():
    res = fitted(workers(2000, missing=0.25), "lag(y) + x")
    draws = res.bootstrap(12, method="parametric", rng=0).bootstrap_draws
    assert abs(draws["lag(y)"].mean() - res.params["lag(y)"]) < res.bse["lag(y)"]


def test_the_options_are_checked_recorded_and_leave_the_mle_alone():
    data = workers(100)
    with pytest.raises(ValueError, match="variance must be one of 'row', 'common'"):
        fitted(data, "lag(y) + x", options={"variance": "unit"})
    with pytest.raises(ValueError, match="gaps must be one of 'split', 'ignore'"):
        fitted(data, "x", options={"gaps": None})
    old = pickle.loads(pickle.dumps(fitted(data, "lag(y) + x", options=OLD)))
    assert_allclose(old.bootstrap(2, rng=0).params, old.params)
    assert old.mle_settings.items() >= OLD.items() and "biases the lags" in " ".join(old.notes)
    mle = {"q": 0, "prelim": "mle"}
    assert_same(*(fitted(data, "lag(y) + x", options=mle | each) for each in ({}, OLD)))


def test_spells_that_are_too_short_are_refused():
    data = workers(200, "probit", missing=0.0)
    with pytest.raises(ValueError, match="needs 3 rows.*gaps leave at most 2.*gaps='ignore'"):
        fitted(data.assign(x=data.x.mask(data.t % 3 == 0)), "lag(y) + x", family="probit")


@pytest.mark.slow
def test_the_default_takes_a_common_variance_if_only_that_has_a_root():
    data = workers(61, missing=0.0, lag=0.9).query("t < 5")
    with pytest.warns(InferenceWarning, match="take variance='common' instead"):
        res = fitted(data, "lag(y) + x")
    assert_same(res, fitted(data, "lag(y) + x", options={"variance": "common"}))
    assert res.mle_settings["variance"] == "common"
    with pytest.warns(OrthoWarning):
        assert not fitted(data, "lag(y) + x", options={"variance": "row"}).converged


def changing_variance(deviations, lag, n_units):
    rng, rows = np.random.default_rng(0), []
    effect, y = rng.normal(size=n_units), np.zeros(n_units)
    for t in range(-10, len(deviations)):
        x = rng.normal(effect / 2)
        y = effect + lag * y + x / 2 + rng.normal(0, deviations[max(t, 0)], n_units)
        rows.append(pd.DataFrame({"id": range(n_units), "t": t, "x": x, "y": y}))
    return pd.concat(rows[10:], ignore_index=True)


def test_weights_by_period_leave_the_effects_variance_right():
    data = changing_variance([1, 3, 1, 1, 1, 1, 1, 1], 0.5, 8000).assign(w=lambda d: 0.6**d.t)
    moments = fitted(data, "lag(y) + x", weights="w").effect_moments()
    assert moments.params.iloc[1] == pytest.approx(1, abs=0.12)


@pytest.mark.slow
def test_a_root_far_beyond_one_is_not_taken():
    data = changing_variance(0.5 + 0.35 * np.arange(5), 0.3, 2000)
    with pytest.warns(InferenceWarning, match="take variance='common' instead"):
        assert fitted(data, "lag(y) + x", "id[t]").params["lag(y)"] < 0.5
