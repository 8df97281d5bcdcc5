"""Roots on a boundary, and roots that deserve less trust than their errors suggest."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, movers, panel
from numpy.testing import assert_allclose
from scipy import sparse, stats

from statsmodels_ortho import InferenceWarning, OrthoFE, OrthoWarning
from statsmodels_ortho.core.levels.bordered import Bordered, LevelBlock
from statsmodels_ortho.core.levels.matrix import LevelMatrix
from statsmodels_ortho.estimation.solving.solver import find_root
from statsmodels_ortho.families.exponential import NegativeBinomial


@pytest.fixture(scope="module")
def underdispersed():
    data = panel("poisson", 100)
    share = np.clip(0.2 * np.exp(0.3 * data.x + 0.3 * data.effect), 0, 0.9)
    return data.assign(y=np.random.default_rng(0).binomial(5, share))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"q": 0, "prelim": "mle"}, {"q": 1}, {"q": 2}, {}, {"cov_type": "nonrobust"},
     {"prelim": "split", "n_splits": 2, "rng": 0}],
)  # fmt: skip
def test_negbin_without_overdispersion_is_poisson(options, underdispersed):
    negbin, poisson = (
        OrthoFE.from_formula("y ~ x + d | id", underdispersed, family=family)
        for family in ("negbin", "poisson")
    )
    with pytest.warns(InferenceWarning, match="alpha is on its boundary"):
        res = negbin.fit(**options)
    expected = poisson.fit(**options)
    assert res.converged and res.params["alpha"] == 0 and np.isnan(res.bse["alpha"])
    assert_allclose(res.params[:2], expected.params, atol=1e-6)
    assert_allclose(res.bse[:2], expected.bse, rtol=1e-4)
    assert res.wald_test("x = d").pvalue == pytest.approx(expected.wald_test("x = d").pvalue, 1e-2)


def test_a_fit_on_the_boundary_does_all_that_others_do(underdispersed):
    with pytest.warns(InferenceWarning, match="boundary"):
        res = pickle.loads(pickle.dumps(fit(underdispersed, family="negbin")))
    poisson = fit(underdispersed, family="poisson")
    assert_allclose(res.get_margeff().bse, poisson.get_margeff().bse, rtol=1e-4)
    assert_allclose(res.fittedvalues, poisson.fittedvalues, rtol=1e-5)
    drawn, expected = (each.bootstrap(6, rng=0) for each in (res, poisson))
    assert_allclose(drawn.bse[:2], expected.bse, rtol=1e-4)
    assert np.isnan(res.t_test("alpha = 1").pvalue)


def test_slight_overdispersion_is_not_put_on_the_boundary():
    res = fit(panel("negbin", 400, 6, shape=0.02), family="negbin")
    assert res.params["alpha"] > 0 and abs(res.params["alpha"] - 0.02) < 3 * res.bse["alpha"]


@pytest.mark.parametrize("alpha", [1e-9, 1e-4, 0.002, 0.5])
def test_the_score_of_alpha_near_the_poisson_limit(alpha):
    y, mean = np.array([0.0, 1, 4, 30]), np.array([2.0, 0.5, 4, 20])
    score = NegativeBinomial().shape_scores(y, np.log(mean), np.array([alpha]))[0]
    logs = [stats.nbinom.logpmf(y, 1 / a, 1 / (1 + a * mean)) for a in (alpha * 0.99, alpha * 1.01)]
    expected = ((y - mean) ** 2 - y) / 2 if alpha < 1e-6 else np.diff(logs, axis=0)[0] / alpha * 50
    assert_allclose(score, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("family", ["negbin", "gamma"])
def test_a_split_fit_that_is_far_off_warns(family):
    model = OrthoFE.from_formula("y ~ x | id", panel(family, 1500, 4, slope=0.2), family=family)
    with pytest.warns(InferenceWarning, match="differs from prelim='shrink'.*(alpha|shape) is"):
        res = model.fit(3, "split", n_splits=2, rng=0)
    assert abs(res.params.iloc[-1] - 1) > 2 * res.bse.iloc[-1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_ortho.SeparationWarning")
@pytest.mark.parametrize("seed", [0, 8, 12, 18])
def test_the_mle_is_found_where_the_likelihood_is_flat_in_a_level(seed):
    data = movers(n_workers=400, n_firms=60, seed=seed)
    errors = np.random.default_rng(seed).normal(size=len(data))
    data["y"] = 1 * (3 * data.x + data.worker_effect + data.firm_effect + errors > 0)
    model = OrthoFE.from_formula("y ~ x | worker + firm", data, family="probit")
    # The same maximum, with firms as parameters of the search and as effects found within it.
    assert_same(model.fit(0, "mle", correct="first"), model.fit(0, "mle"), 1e-6)


def test_a_step_that_overshoots_a_level_is_not_taken_for_a_plateau():
    def derivative(point, value):
        one, none = sparse.csr_array(np.ones((1, 1))), np.zeros((0, 1))
        core = LevelMatrix([(one, one * (-9 / (1 + 81 * point[0] ** 2)))])
        return Bordered(none.T, LevelBlock(slice(0, 1), none, core, none.T, none))

    root = find_root(lambda at: -np.arctan(9 * at), np.array([0.3]), 50, 1e-9, None, derivative)
    assert root.converged and root.point[0] == pytest.approx(0, abs=1e-8)


def autoregression(persistence, seed):
    rng, y = np.random.default_rng(seed), np.zeros((6, 80))
    effects, y[0] = 0.1 * rng.normal(size=80), 3 * rng.normal(size=80)
    for t in range(1, 6):
        y[t] = persistence * y[t - 1] + effects + rng.normal(size=80)
    data = pd.DataFrame(y).stack().rename_axis(["t", "id"]).rename("y").reset_index()
    return OrthoFE.from_formula("y ~ lag(y) | id", data, time="t")


@pytest.mark.slow
def test_a_persistent_outcome_warns_with_or_without_a_root():
    found = set()
    for seed in range(6):
        with pytest.warns(OrthoWarning) as record:
            found.add(autoregression(0.95, seed).fit().converged)
        assert any("unit root" in str(warning.message) for warning in record)
    assert found == {True, False}
    assert autoregression(0.5, 0).fit().params["lag(y)"] == pytest.approx(0.5, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["| id + time", "+ C(time) | id"])
def test_a_forward_split_in_which_few_units_are_short(terms):
    data = panel("probit", 500, 8, design="dynamic").query("id >= 6 or time <= 3 + id // 2")
    fits = [
        OrthoFE.from_formula(f"y ~ lag(y) + x {each}", data, family="probit", time="time").fit(
            3, "split"
        )
        for each in (terms, "| id")
    ]
    assert fits[0].params["lag(y)"] == pytest.approx(fits[1].params["lag(y)"], abs=0.04)
    assert [any("whole units" in note for note in res.notes) for res in fits] == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["probit", "gaussian"])
def test_a_forward_split_with_period_effects(family):
    data = panel(family, 400, 6, design="dynamic", slope=0.5)
    after_bar, as_factor = (
        OrthoFE.from_formula(formula, data, family=family, time="time").fit(3, "split")
        for formula in ("y ~ lag(y) + x | id + time", "y ~ lag(y) + x + C(time) | id")
    )
    names = ["lag(y)", "x"]
    assert (np.abs(after_bar.params[names] - 0.5) < 3 * after_bar.bse[names]).all()
    assert_allclose(
        as_factor.params[names], after_bar.params[names], atol=0.2 * after_bar.bse.min()
    )
    periods = as_factor.tvalues.filter(like="C(time)")
    assert len(periods) == 5 and (periods.abs() < 3.5).all()
    if family == "gaussian":
        assert_allclose(as_factor.bootstrap(40, rng=0, se="ordinary").bse, as_factor.bse, rtol=0.4)
