"""Simulated and resampled data are like those that were fitted."""

import numpy as np
import pandas as pd
import pytest
from helpers import panel

from statsmodels_ortho import OrthoFE

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_ortho.InferenceWarning")


def weighted(precisions, seed=0, n_units=300):
    data, rng = panel("gaussian", n_units, 4, seed), np.random.default_rng([seed, 5])
    w = rng.lognormal(0, 0.9, n_units)[data.id]
    y = data.x + data.effect + rng.normal(size=len(data)) / (np.sqrt(w) if precisions else 1)
    return OrthoFE.from_formula("y ~ x | id", data.assign(y=y, w=w), weights="w", time="time"), w


@pytest.mark.slow
@pytest.mark.parametrize("precisions", [False, True])
def test_parametric_draws_have_the_spread_that_the_weights_imply(precisions):
    (model, w), data = weighted(precisions), panel("gaussian", 300, 4)
    res = model.fit().bootstrap(300, method="parametric", rng=0)
    squares = (data.x - data.groupby("id").x.transform("mean")) ** 2
    error = np.sqrt(squares @ (w if precisions else w**2)) / (squares @ w)
    assert res.bootstrap_draws["x"].std() == pytest.approx(error, rel=0.12)
    assert res.bootstrap_draws["sigma2"].mean() == pytest.approx(res.params["sigma2"], rel=0.02)
    said = "with the weights as precisions" if precisions else "with equal variances"
    assert any(said in note for note in res.notes)


@pytest.mark.slow
@pytest.mark.parametrize("precisions", [False, True])
def test_the_check_of_a_weighted_likelihood_has_its_size(precisions):
    checks = (weighted(precisions, k, 150)[0].fit().check_likelihood(39, rng=k) for k in range(60))
    assert sum(check.pvalue <= 0.05 for check in checks) <= 7


def test_resampled_sigma2_is_centred_on_the_estimate_under_crossed_terms():
    rng = np.random.default_rng(1)
    cells = pd.MultiIndex.from_product([range(12), range(14), range(4)], names=["a", "b", "t"])
    data = cells.to_frame(index=False).assign(x=rng.normal(size=len(cells)))
    data["y"] = rng.normal(data.x + data.a / 5)
    res = OrthoFE.from_formula("y ~ x | a^b + a^t + b^t", data).fit()
    draws = res.bootstrap(100, rng=0).bootstrap_draws["sigma2"]
    assert abs(draws.mean() - res.params["sigma2"]) < 0.3 * res.bse["sigma2"]
    assert draws.std() == pytest.approx(res.bse["sigma2"], rel=0.25)
