"""The half-panel jackknife, against fits on data that are cut by hand and against closed forms."""

import pickle

import helpers
import numpy as np
import pandas as pd
import pytest
from helpers import fit, movers, staggered
from numpy.testing import assert_allclose
from release_0_2_more import Probit
from scipy import stats

from statsmodels_ortho import InferenceWarning, OrthoFE, OrthoGMM, SeparationWarning


def panel(*arguments, **keywords):
    """Return a panel whose periods start at 0."""
    return helpers.panel(*arguments, **keywords).assign(time=lambda d: d.time - d.time.min())


def corrected(data, formula="y ~ x + d | id", family="gaussian", **keywords):
    res = fit(data, formula, family, **{"time": "time"} | keywords)
    return res, res.bias_corrected("half_panel")


def cut(data, first, n_lags=0):
    """Give the rows from period `first` a unit of their own, with those that supply their lags."""
    late = data[data.time >= first - n_lags]
    return pd.concat([data[data.time < first], late.assign(id=late.id + 10**6)], ignore_index=True)


def workers():
    data = movers(n_years=6).rename(columns={"worker": "id", "year": "time"})
    return data.assign(time=data.time - data.time.min())


CASES = {
    "probit": (lambda: panel("probit", 300, 6), "x + d | id", 3, {}),
    "poisson": (lambda: panel("poisson", 100, 4), "x + d | id + time", 2, {"weights": "w"}),
    "tobit": (lambda: panel("tobit", 100, 7), "x | id", 3, {"weights": "by_unit"}),
    "gaussian": (lambda: panel("gaussian", 100, 6), "x | id[w]", 3, {}),
    "logit": (lambda: panel("logit", 300, 6, design="dynamic"), "lag(y) + x | id", 4, {}),
    "cloglog": (workers, "x | id + firm", 3, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", CASES)
def test_twice_the_fit_less_that_on_halves(family):
    make, right, first, keywords = CASES[family]
    data = make().assign(by_unit=lambda d: 1 + d.id % 3)
    res, found = corrected(data.sample(frac=1, random_state=0), f"y ~ {right}", family, **keywords)
    halves = fit(cut(data, first, "lag" in right), f"y ~ {right}", family, time="time", **keywords)
    assert_allclose(found.params, 2 * res.params - halves.params, atol=1e-5)
    assert_allclose(found.correction.change, res.params - halves.params, atol=1e-5)
    for call in (lambda r: r.get_margeff(dummy=True), lambda r: r.average_outcome({"x": [0, 1]})):
        assert_allclose(call(found).params, 2 * call(res).params - call(halves).params, atol=1e-5)


def within(data, units):
    """Return the within estimator of one slope, and each row's influence on it."""
    x, y = (data[name] - data[name].groupby(units).transform("mean") for name in "xy")
    slope = x @ y / (x @ x)
    return slope, x * (y - slope * x) / (x @ x)


def variance(influence, groups):
    return (influence.groupby(groups).sum() ** 2).sum()


def by_hand(data, late, factor=1.0):
    (whole, first), (halves, second) = within(data, data.id), within(data, [data.id, late])
    return whole + factor * (whole - halves), first + factor * (first - second), first - second


def test_errors_and_the_test_follow_the_original_clusters():
    data = panel("gaussian", 160, 8).assign(shift=lambda d: (d.id + d.time) % 40)
    found = corrected(data, "y ~ x | id")[1]
    assert found.correction_test().pvalue == pytest.approx(found.correction.pvalue["x"])
    slope, influence, change = by_hand(data, data.time >= 4)
    assert found.params["x"] == pytest.approx(slope)
    for groups in ("id", "region", "shift"):
        other = found.get_robustcov_results(groups=groups, use_correction=False)
        assert other.bse["x"] ** 2 == pytest.approx(variance(influence, data[groups]))
        assert other.correction["std err"]["x"] ** 2 == pytest.approx(
            variance(change, data[groups])
        )
        assert other.get_margeff().bse["x"] == pytest.approx(other.bse["x"], rel=1e-4)


def test_the_joint_test_of_one_change_is_its_own():
    found = corrected(panel("probit", 300, 6), "y ~ x | id", "probit")[1]
    change, error = found.correction.loc["x", ["change", "std err"]]
    expected = 2 * stats.norm.sf(abs(change) / error)
    assert found.correction_test().pvalue == pytest.approx(expected)
    assert f"joint p-value {expected:.3f}" in found.summary().as_text()


@pytest.mark.filterwarnings("ignore:The correction moves")
def test_short_units_stay_whole_and_the_change_is_scaled_up():
    """A third each have 1, 3 and 8 rows, and bring 0, 2/3 and 7/8 of a long unit's bias."""
    data = panel("gaussian", 150, 8)
    data = data[data.time < np.array([1, 3, 8])[data.id % 3]]
    res, found = corrected(data, "y ~ x | id")
    factor = (2 / 3 + 7 / 8) / (7 / 8)
    slope, influence, _ = by_hand(data, data.time >= 4, factor)
    assert found.params["x"] == pytest.approx(slope)
    assert found.bse["x"] ** 2 == pytest.approx(variance(influence, data.id) * 150 / 149)
    assert "50 of 150 units were cut" in " ".join(found.notes)
    # Each unit still counts once in an average over units, however many parts it has.
    assert_allclose(found.average(lambda eta, b, z: z["region"] + 0 * eta).params, 18.253333)
    with pytest.warns(InferenceWarning, match="rests on few units"):
        corrected(data[(data.time < 3) | (data.id < 30)], "y ~ x | id")


def test_weights_act_as_copies_of_units():
    data = panel("gaussian", 90, 8).query("time < 3 or id % 2 == 0")
    copies = data[data.id % 2 == 0].assign(id=lambda d: d.id + 1000)
    weighted = corrected(data, weights=2 - data.id % 2)[1]
    copied = corrected(pd.concat([data, copies], ignore_index=True))[1]
    assert_allclose(weighted.params, copied.params)


def test_the_mean_of_one_split_draws_as_the_pool_does():
    model = corrected(panel("gaussian", 60, 8))[0].model
    fits = (model.fit(2, "split", n_splits=1, aggregate=how, rng=0) for how in ("mean", "pool"))
    mean, pool = (res.bias_corrected("half_panel").bootstrap(3).bootstrap_draws for res in fits)
    assert_allclose(mean, pool, rtol=1e-6)


def test_a_cut_falls_between_periods():
    data = panel("gaussian", 60, 8).assign(
        time=lambda d: np.array([0, 0, 1, 1, 1, 2, 2, 2])[d.time]
    )
    found = corrected(data.sample(frac=1, random_state=0), "y ~ x | id")[1]
    assert found.params["x"] == pytest.approx(by_hand(data, data.time == 2)[0])


def test_a_unit_stays_whole_if_a_half_could_not_have_its_slope():
    data = panel("gaussian", 60, 8)
    data["z"] = data.w.where((data.id >= 10) | (data.time >= 4), 1.0)
    found = corrected(data, "y ~ x | id[z]")[1]
    assert "50 of 60 units were cut" in " ".join(found.notes)
    assert found.get_margeff().params["x"] == pytest.approx(found.params["x"])


def test_the_bias_from_feedback_goes():
    """If x answers the last error one for one, the within slope tends to 1 - 1 / (2 T)."""
    rng, n, length = np.random.default_rng(0), 20_000, 6
    errors, noise = rng.normal(size=(2, n, length + 1))
    x = (errors[:, :-1] + noise[:, 1:]).ravel()
    unit, time = np.divmod(np.arange(n * length), length)
    data = pd.DataFrame({"id": unit, "time": time, "x": x, "y": x + errors[:, 1:].ravel()})
    res, found = corrected(data, "y ~ x | id")
    assert res.params["x"] == pytest.approx(1 - 1 / 12, abs=3 * res.bse["x"])
    assert found.params["x"] == pytest.approx(1, abs=3 * found.bse["x"])
    assert found.correction_test().pvalue < 1e-6


@pytest.mark.parametrize("n_jobs", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_draw_cuts_the_units_that_were_drawn(n_jobs):
    data = panel("gaussian", 160, 8)
    res = corrected(data, "y ~ x | id")[0].get_robustcov_results(groups="region")
    found = res.bias_corrected("half_panel").bootstrap(5, rng=3, n_jobs=n_jobs)
    regions = np.random.default_rng(np.random.SeedSequence(3, spawn_key=(0,))).integers(40, size=40)
    parts = [data[data.region == each] for each in regions]
    drawn = pd.concat(
        [d.assign(id=d.id + 1000 * k) for k, d in enumerate(parts)], ignore_index=True
    )
    assert found.bootstrap_draws["x"][0] == pytest.approx(by_hand(drawn, drawn.time >= 4)[0])
    other_way = res.bootstrap(5, rng=3).bias_corrected("half_panel")
    assert_allclose(other_way.correction, found.correction)
    assert_allclose(found.get_margeff().bootstrap_draws["x"], found.bootstrap_draws["x"])


def test_a_law_from_the_middle_has_no_corrected_value():
    data = panel("probit", 300, 6).assign(law=lambda d: (d.time >= 3) * (d.id % 2))
    with pytest.warns(InferenceWarning, match="'law' has no corrected value"):
        res, found = corrected(data, "y ~ x + law | id", "probit")
    halves = fit(cut(data, 3), "y ~ x | id")
    assert_allclose(found.params, [2 * res.params["x"] - halves.params["x"], np.nan], atol=1e-6)
    assert found.bse.isna().tolist() == [False, True] and found.correction_test().df_denom == 1
    with pytest.warns(InferenceWarning, match="'law' has no corrected value"):
        assert found.get_margeff().bse.isna().tolist() == [False, True]
    assert_allclose(found.get_prediction().summary_frame(), res.get_prediction().summary_frame())
    for call in (
        found.effect_moments,
        lambda: found.get_margeff("mean"),
        lambda: found.average_outcome({"law": 1}),
    ):
        with pytest.raises(ValueError, match="no half-panel correction"):
            call()
    with pytest.raises(ValueError, match="nothing to correct"):
        corrected(data, "y ~ law | id", "probit")


def test_what_the_halves_measure_against_another_period_is_withheld():
    data = (
        staggered().query("start in (0, 4)").assign(event=lambda d: d.event.where(d.ever > 0, -2))
    )
    with pytest.warns(InferenceWarning, match="no corrected value"):
        _, found = corrected(data, "y ~ i(event, ref=-2) + x | id + year", time="year")
    # The years 0 to 2 are the first half, which holds the reference.
    assert found.params.dropna().index.tolist() == ["event::-4", "event::-3", "x", "sigma2"]
    with pytest.warns(InferenceWarning, match="no corrected value"):
        assert found.get_margeff(by="ever").params.notna().sum() == 6


def test_rows_that_only_the_halves_predict_perfectly_are_reported():
    data = panel("probit", 300, 6)
    early, whole = (part.groupby("id").y.sum() for part in (data[data.time < 3], data))
    # One such row has y = 0, but in a half that never changes, and so tells the halves nothing.
    zero = (data.id == ((early == 0) & (whole > 0)).idxmax()) & (data.time == 0)
    ones = data.index[(data.time < 3) & (data.y == 1) & data.id.map(early < 3)][:3]
    data["rare"] = 1 * (zero | data.index.isin(ones))
    with pytest.warns(InferenceWarning, match="a few clusters dominate"):
        res = fit(data, "y ~ x + rare | id", time="time")
    with pytest.warns(InferenceWarning) as said:
        found = res.bias_corrected("half_panel")
    assert "predicts perfectly" in str(said[0].message) and np.isnan(found.params["rare"])
    assert not any(each.category is SeparationWarning for each in said)
    with pytest.raises(ValueError, match="drops . row"):
        found.average_outcome()


def test_functions_of_corrected_estimates():
    data = panel("gaussian", 200, 8, design="dynamic")
    res, found = corrected(data, "y ~ lag(y) + x | id")
    rho, slope = found.params[:2]
    gradient = np.array([slope / (1 - rho) ** 2, 1 / (1 - rho), 0])
    lasting = found.long_run_effects()
    assert lasting.params["x"] == pytest.approx(slope / (1 - rho))
    assert lasting.bse["x"] ** 2 == pytest.approx(gradient @ found.cov_params() @ gradient)
    halves, moments = fit(cut(data, 5, 1), "y ~ lag(y) + x | id", "gaussian", time="time"), {}
    for name, each in {"found": found, "whole": res, "halves": halves}.items():
        moments[name] = each.effect_moments().params
    assert_allclose(moments["found"][:2], (2 * moments["whole"] - moments["halves"])[:2], rtol=1e-6)
    assert moments["found"]["sd"] ** 2 == pytest.approx(moments["found"]["variance"])


@pytest.mark.filterwarnings("ignore::statsmodels_ortho.InferenceWarning")
def test_a_variance_below_zero_leaves_the_other_moments_their_errors():
    data = panel("gaussian", 100, 4)
    data["y"] -= 0.9 * data.groupby("id").y.transform("mean")
    moments = corrected(data, "y ~ 1 | id")[1].effect_moments()
    assert moments.params["variance"] < 0 and moments.bse.isna().tolist() == [False, False, True]


def test_the_warning_of_a_unit_root_is_for_the_corrected_lag():
    data = panel("gaussian", 300, 9).assign(y=lambda d: (d.y - d.effect).groupby(d.id).cumsum())
    with pytest.warns(InferenceWarning, match="unit root"):
        found = corrected(data.assign(x=data.x - data.effect / 2), "y ~ lag(y) + x | id")[1]
    (note,) = [text for text in found.notes if "unit root" in text]
    assert f"persistence is {found.params['lag(y)']:.3f}" in note


def test_a_model_of_ones_own():
    data = panel("probit", 120, 6)
    own = Probit.from_formula("y ~ x | id", data, time="time").fit().bias_corrected("half_panel")
    expected = corrected(data, "y ~ x | id", "probit")[1]
    assert_allclose([own.params, own.bse], [expected.params, expected.bse], rtol=0.02)


def test_saving_and_tables():
    res, found = corrected(panel("probit", 200, 6), family="probit")
    loaded = pickle.loads(pickle.dumps(found))
    assert_allclose(loaded.get_margeff().bse, found.get_margeff().bse)
    assert_allclose(loaded.predict(), res.predict())
    loaded.remove_data()
    assert loaded.summary().as_text() == found.summary().as_text()
    assert "stable over time" in " ".join(loaded.notes) and "correction" not in res._state
    for each in (found, found.get_margeff()):
        assert each.__maketables_stat__("Estimator") == "Orthogonal, q=3, half-panel"
    member = res.model.fit_orders([2, 3])[3].bias_corrected("half_panel")
    assert_allclose(
        pickle.loads(pickle.dumps(member)).get_margeff().bse, found.get_margeff().bse, 1e-4
    )


@pytest.mark.filterwarnings("ignore::statsmodels_ortho.SpecificationWarning")
def test_what_is_refused():
    data = panel("gaussian", 60, 6)
    res, found = corrected(data, "y ~ x | id + time")
    model, moments = res.model, lambda z, theta, eta, mu: [eta - mu[0]]
    refused = {
        "Did you mean 'half_panel'": lambda: res.bias_corrected("halfpanel"),
        "again with time=": lambda: corrected(data, time=None),
        "halves of 2 rows": lambda: corrected(data[data.time < 3]),
        "halves of 3 rows each, besides": lambda: corrected(data, "y ~ lag(y) | id"),
        "corrected already": lambda: found.bias_corrected("half_panel"),
        "yours are for whole": lambda: model.fit(prelim=res.effects).bias_corrected("half_panel"),
        "go with cov_type": lambda: model.fit(cov_type="nonrobust").bias_corrected("half_panel"),
        "does not go with cov_type": lambda: found.get_robustcov_results("nonrobust"),
        "go with the parametric": lambda: found.bootstrap(method="parametric"),
        "not go with the p": lambda: res.bootstrap(3, method="parametric").bias_corrected(
            "half_panel"
        ),
        "check_likelihood is not": found.check_likelihood,
        "term_effects is not": lambda: found.term_effects("time"),
        "OrthoGMM is not": lambda: OrthoGMM(model, moments, [0]).fit(first_step=found),
        "beside later group terms": found.effect_moments,
        "call bias_corrected": res.correction_test,
    }
    for message, call in refused.items():
        with pytest.raises((ValueError, NotImplementedError), match=message):
            call()
    assert not hasattr(OrthoFE(data.y, data.x, data.id).fit(), "correction")
