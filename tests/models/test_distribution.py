"""Distribution regression, its CDFs and its quantile effects."""

import pickle

import numpy as np
import pytest
from helpers import fit, panel
from numpy.testing import assert_allclose
from scipy import special, stats

from statsmodels_ortho import InferenceWarning, OrthoDistribution, OrthoFE, OrthoWarning, stack
from statsmodels_ortho.data.thresholds import Grid
from statsmodels_ortho.inference.joint.quantiles import inverted, quantile_effects

SHARES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


def shifted(n_units=300, outcome=lambda latent: latent):
    """Return a panel in which d adds 1.5 to a latent outcome with logistic errors."""
    data = panel("gaussian", n_units, 4)
    noise = np.random.default_rng(3).logistic(size=len(data))
    data["rest"] = data.x / 2 + data.effect + noise
    return data.assign(y=outcome(data.rest + 1.5 * data.d))


def regression(data, formula="y ~ x + d | id", thresholds=(-1, 0.5, 2), **keywords):
    return OrthoDistribution.from_formula(formula, data, thresholds=thresholds, **keywords)


def test_it_is_a_stack_of_logits_and_of_their_mean_outcomes():
    data = shifted()
    data["region"] = data.region.mask(data.id == 7)
    options = {"cov_kwds": {"groups": "region"}}
    res = regression(data, weights="w").fit(**options)
    logits = {
        c: OrthoFE.from_formula(f"I(y <= {c}) ~ x + d | id", data, family="logit", weights="w").fit(
            **options
        )
        for c in (-1, 0.5, 2)
    }
    expected = stack(logits)
    assert_allclose(res.params, expected.params)
    assert_allclose(res.cov_params(), expected.cov_params(), rtol=1e-6)
    assert res.coefficients.loc[0.5, "d"] == res.params["y<=0.5: d"] and res.nobs == len(data) - 4
    means = stack({c: each.average_outcome({"d": [0, 1]}) for c, each in logits.items()})
    cdf, order = res.cdf({"d": [0, 1]}), [0, 2, 4, 1, 3, 5]
    assert_allclose(cdf.params, means.params.iloc[order])
    assert_allclose(cdf.cov_params(), means.cov_params().iloc[order, order], rtol=1e-5)
    assert_allclose(regression(data, weights="w").fit(n_jobs=1, **options).params, res.params)


def test_logistic_cdfs_invert_exactly_and_have_the_delta_methods_errors():
    thresholds = np.linspace(-4, 5, 12)
    grid = Grid.of(special.logit(np.arange(1, 200_000) / 200_000), thresholds)
    cdfs = special.expit([thresholds, thresholds - 1])
    assert_allclose(inverted(grid, cdfs, SHARES), special.logit(SHARES) + [[0], [1]], atol=1e-3)
    moves = np.r_[np.zeros(12), cdfs[1] * (1 - cdfs[1]) * 0.01]  # of a shift with an error of 0.01
    found = quantile_effects(grid, cdfs, np.outer(moves, moves), SHARES)
    assert_allclose(found.covariance, 0.01**2, rtol=0.02)


@pytest.mark.slow
def test_quantile_effects_are_those_of_the_potential_outcomes():
    data = shifted(3000, lambda latent: np.exp(latent / 4))
    res = regression(data, thresholds=15).fit()

    def truth(step, rest):
        return np.diff([np.quantile(np.exp((rest + s) / 4), SHARES) for s in (0, step)], axis=0)[0]

    cases = [
        (res.quantile_effects("d", SHARES), truth(1.5, data.rest)),
        (res.quantile_effects("x", SHARES, change=-2), truth(-1, data.rest + 1.5 * data.d)),
        (res.quantile_effects("d", SHARES, values=(1, 0)), -truth(1.5, data.rest)),
    ]
    for effects, expected in cases:
        band = effects.conf_int(0.005, uniform=True)
        assert ((band[0] < expected) & (expected < band[1])).all()
        assert (effects.bse < 0.1 * np.abs(expected)).all()


def test_few_thresholds_give_the_same_quantiles_in_logs_and_in_levels():
    data = shifted(1000)
    logs, levels = (
        regression(each, thresholds=5).fit().quantile_effects("d", SHARES).quantiles
        for each in (data, data.assign(y=np.exp(data.y)))
    )
    assert_allclose(np.log(levels), logs, atol=1e-3)
    assert_allclose(logs["d=1"] - logs["d=0"], 1.5, atol=0.25)


@pytest.mark.slow
def test_whole_numbers_with_small_steps_keep_their_errors():
    fine, plain = (shifted(outcome=f) for f in (lambda y: (25 * y).round(), lambda y: 25 * y))
    errors = [
        regression(d, thresholds=10).fit().quantile_effects("d", SHARES).bse for d in (fine, plain)
    ]
    assert_allclose(*errors, rtol=0.2)


def test_effects_on_the_treated_start_from_their_own_quantiles():
    data = shifted(1500)
    data["d"] = 1 * (np.random.default_rng(0).normal(data.effect) > 0.5)
    data["y"] = data.rest + 1.5 * data.d
    effects = regression(data, thresholds=15).fit().quantile_effects("d", 0.5, among="treated")
    assert effects.quantiles["d=1"].item() == pytest.approx(data.y[data.d == 1].median(), abs=0.05)


@pytest.mark.slow
def test_counts_and_censored_outcomes_have_intervals_by_inversion():
    counts = shifted(1000, lambda latent: np.floor(np.exp(latent / 2.5)).clip(0, 9))
    res = regression(counts, thresholds=25).fit()
    effects = res.quantile_effects("d", SHARES)
    assert res.thresholds.index.tolist() == [*range(9)] and effects.bse.isna().all()
    untreated, treated = (np.floor(np.exp((counts.rest + s) / 2.5)) for s in (0, 1.5))
    truth = np.quantile(treated, SHARES) - np.quantile(untreated, SHARES)
    for limits in effects.conf_int(), effects.conf_int(uniform=True):
        assert ((limits[0] <= truth) & (truth <= limits[1]) & (limits[1] - limits[0] <= 3)).all()

    censored = shifted(1000, lambda latent: np.maximum(latent, 0))
    effects = regression(censored, thresholds=12).fit().quantile_effects("d", [0.1, 0.4, 0.8])
    assert effects.quantiles.loc[0.1].tolist() == [0, 0] == effects.conf_int().iloc[0].tolist()
    assert effects.quantiles.loc[0.4, "d=0"] == 0 and effects.bse.notna().tolist() == [0, 1, 1]


def test_thresholds_without_events_and_quantiles_beyond_them_are_reported():
    with pytest.warns(InferenceWarning, match="Left out y<=-9, y<=50: too few events"):
        res = regression(shifted(), thresholds=[50, -9, -1, 0.5, 2]).fit()
    assert res.thresholds.status.eq("fitted").tolist() == [False, True, True, True, False]
    assert res.coefficients.loc[50].isna().all()
    with pytest.warns(InferenceWarning, match=r"quantile\(0.05\).* beyond the outer thresholds"):
        effects = res.quantile_effects("d", [0.05, 0.5])
    assert (
        effects.params.isna().tolist()
        == effects.conf_int(uniform=True)[0].isna().tolist()
        == [1, 0]
    )
    with pytest.raises(ValueError, match="No threshold could be fitted"):
        regression(shifted(), thresholds=[50]).fit()


def test_a_year_without_events_counts_at_its_limit_and_a_separating_law_is_reported():
    data = shifted(600)
    data["y"] = data.y.mask((data.time == 0) & (data.y <= -1), -0.9)
    data["y"] = data.y.mask((data.d == 0) & (data.y > 3), 2.9)
    with pytest.warns(OrthoWarning, match="Separation"):
        res = regression(data, "y ~ x + d | id + time", [-1, 0.5, 3]).fit()
    observed = stats.ecdf(data.y).cdf.evaluate([-1, 0.5, 3])
    assert_allclose(res.cdf().params, observed, atol=1e-4)
    with pytest.warns(InferenceWarning, match="y<=3: Left out of the curves"):
        assert res.cdf({"d": 1}).curves.index.tolist() == [-1, 0.5]


@pytest.mark.slow
def test_saving_the_bootstrap_stacking_and_plots(axis):
    data = shifted()
    res = regression(data, thresholds=[-2, -0.5, 1, 2.5]).fit()
    effects = res.quantile_effects("d", [0.4, 0.6])
    loaded = pickle.loads(pickle.dumps(res)).quantile_effects("d", [0.4, 0.6])
    assert_allclose(loaded.cov_params(), effects.cov_params(), rtol=1e-4)
    small = pickle.loads(pickle.dumps(effects._without_data()))
    assert_allclose(small.conf_int(uniform=True), effects.conf_int(uniform=True))
    drawn = effects.bootstrap(60, rng=0, se="ordinary")
    assert drawn.cov_type == "bootstrap"
    assert_allclose(drawn.bse, effects.bse, rtol=0.3)
    twice = stack(
        {
            "a": effects,
            "b": pickle.loads(pickle.dumps(effects)),
            "c": fit(data, "y ~ d | id", "gaussian"),
        }
    )
    correlations = twice.cov_params().iloc[0] / twice.bse / twice.bse.iloc[0]
    assert correlations["b: quantile(0.4)"] > 0.97 and correlations["c: d"] > 0.5
    effects.plot(ax=axis)
    assert_allclose(axis.lines[0].get_ydata(), effects.params)
    assert len(axis.collections) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: regression(d, "y ~ lag(y) | id", time="time"), "no lag of the outcome"),
        (lambda d: regression(d, "y ~ 1 | id | x ~ d"), "instrument"),
        (lambda d: regression(d, thresholds=0.5), "list of finite values"),
        (lambda d: regression(d, family="tobit"), "family"),
        (lambda d: regression(d).fit(cov_type="bootstrap"), r"fit\(\).bootstrap"),
        (lambda d: regression(d).fit(q=-1), "q must"),
        (lambda d: regression(d).fit().quantile_effects("d", 50), "between 0 and 1"),
        (lambda d: regression(d).fit().quantile_effects("w"), "not a variable"),
        (lambda d: regression(d, "y ~ g | id").fit().quantile_effects("g"), "Name the two"),
        (lambda d: regression(d).fit().quantile_effects("x", among="treated"), "needs a dummy"),
    ],
)
def test_bad_input_is_refused_with_its_cure(call, message):
    with pytest.raises(ValueError, match=message):
        call(shifted(100))
