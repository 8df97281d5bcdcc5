"""The analytical correction of a Poisson, against its formula on dense dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import fit, links, movers, panel
from numpy.testing import assert_allclose
from scipy import linalg

from statsmodels_ortho import OrthoFE, SpecificationWarning
from statsmodels_ortho.inference.corrections import level_products

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_ortho.OrthoWarning")
GRAVITY = "y ~ x + z | pair + out + into"


def gravity(n=7, length=4):
    rng, cells = np.random.default_rng(0), np.indices((n, n, length)).reshape(3, -1)
    i, j, t = cells[:, cells[0] != cells[1]]
    x, z, w = rng.normal(size=(3, len(t)))
    data = pd.DataFrame({"pair": i * n + j, "out": i * length + t, "into": j * length + t})
    y = rng.gamma(2, np.exp(x - z / 2 + rng.normal(size=n * n)[data.pair] / 2))
    return data.assign(i=i, j=j, x=x, z=z, y=y, w=np.exp(w / 3)).sample(frac=0.9, random_state=0)


def dummies(values):
    return pd.get_dummies(values).to_numpy(dtype=float)


def literally(y, x, on_units, on_levels, units, weights):
    """Return the corrected slopes, and each unit's influence with its two kinds of residual."""
    design = np.column_stack([x, linalg.orth(np.column_stack([on_units, on_levels]))])
    ppml = sm.GLM(y, design, sm.families.Poisson(), var_weights=weights).fit(tol=1e-12)
    mu, e = ppml.mu * weights, (y - ppml.mu) * weights

    def projection(d):
        return d @ np.linalg.pinv(d.T * mu @ d, 1e-11) @ d.T

    big_p = projection(on_levels - projection(on_units) * mu @ on_levels)
    within = x - projection(design[:, x.shape[1] :]) * mu @ x
    left_out = np.zeros(len(y))
    for unit in np.unique(units):  # one Newton step without the unit, and then its own effect anew
        own, rest = units == unit, design[units != unit]
        step = np.linalg.pinv(rest.T * mu[~own] @ rest, 1e-11) @ (rest.T @ e[~own])
        moved = design[own] @ step
        moved -= on_units[own].any() * mu[own] @ moved / mu[own].sum()
        left_out[own] = e[own] - mu[own] * moved
    same = units[:, None] == units
    omega = np.outer(e, left_out) * same
    inner = (big_p * same) @ e + np.diag(big_p @ omega @ big_p) / 2
    bread = np.linalg.inv(within.T * mu @ within)
    covariance = bread @ within.T @ omega @ within @ bread
    return ppml.params[: x.shape[1]] + bread @ within.T @ (mu * inner), covariance


def corrected(res):
    return res.bias_corrected("analytical").get_robustcov_results(use_correction=False)


@pytest.mark.parametrize("weights", [None, "w"])
def test_three_terms(weights):
    data = gravity()
    with pytest.warns(SpecificationWarning, match=r"bias_corrected\('analytical'\) removes it"):
        res = fit(data, GRAVITY, "poisson", weights=weights)
    levels = np.column_stack([dummies(data.out), dummies(data.into)])
    slopes, covariance = literally(
        data.y.to_numpy(), data[["x", "z"]].to_numpy(), dummies(data.pair), levels,
        data.pair.to_numpy(), data[weights].to_numpy() if weights else np.ones(len(data)),
    )  # fmt: skip
    found = corrected(res)
    assert_allclose(found.params, slopes, rtol=1e-6)
    assert (abs(found.params - res.params) > 1e-3).all()
    # The residuals are scaled halfway on both sides, which agrees to first order in the leverage.
    plain = res.get_robustcov_results(use_correction=False).bse
    assert_allclose(found.bse, np.sqrt(covariance.diagonal()), rtol=0.03)
    assert (found.bse > 1.2 * plain).all()
    assert found.corrected_terms == ["pair", "out", "into"] and found.q_diagnostic().exact
    assert "keeps an incidental" not in " ".join(found.notes)


def test_links():
    data = links("poisson", 16).assign(y=lambda d: d.y + 0.5)
    res = fit(data, "y ~ x | nodes(a, b)", "poisson")
    nodes, rows = np.eye(16)[data.a] + np.eye(16)[data.b], np.arange(len(data))
    arrays = data.y.to_numpy(), data[["x"]].to_numpy(), np.zeros((len(data), 1)), nodes
    slopes, covariance = literally(*arrays, rows, np.ones(len(data)))
    found = res.bias_corrected("analytical")
    assert_allclose(found.params, slopes, rtol=1e-6)
    assert found.cov_kwds["n_groups"] == [16]
    by_link = found.get_robustcov_results(groups=rows, use_correction=False)
    assert_allclose(by_link.cov_params(), covariance, rtol=1e-5)


def test_clusters_by_row_add_up_to_those_by_unit():
    data = gravity(12)
    found = corrected(fit(data, GRAVITY, "poisson"))
    both = found.get_robustcov_results(groups=["pair", np.arange(len(data))], use_correction=False)
    assert_allclose(both.bse, found.bse)


def test_averages_follow_the_corrected_coefficients():
    data = gravity(10)
    res = fit(data, GRAVITY, "poisson")
    found = pickle.loads(pickle.dumps(res.bias_corrected("analytical")))
    margins = found.get_margeff(method="eydx")
    assert_allclose([margins.params, margins.bse], [found.params, found.bse], rtol=1e-4)
    # The levels follow the slopes, so a mean is that of a fit with those as an offset.
    index = data[["x", "z"]] @ found.params
    held = fit(data, "y ~ 1 | pair + out + into", "poisson", offset=index).model.fit(0, "mle")
    expected = np.mean(held.predict() * np.exp(found.params["x"] * (1 - data.x)))
    before, after = (each.average_outcome({"x": 1}).params.item() for each in (res, found))
    assert abs(after - expected) < 0.02 * abs(before - expected)


def test_random_projections_stand_in_for_the_inverse(monkeypatch):
    data = movers("poisson", 1500, 200)
    data["y"] = np.random.default_rng(0).poisson(np.exp(data.x + data.firm_effect - 2))
    res = fit(data, "y ~ x | worker + firm", "poisson")
    exact = res.bias_corrected("analytical")
    monkeypatch.setattr(level_products, "MAX_EXACT_LEVELS", 10)
    rough = res.bias_corrected("analytical")
    assert "random projections" in " ".join(rough.notes) and exact.correction.change["x"] < -0.01
    assert_allclose(rough.correction.change, exact.correction.change, rtol=0.1)
    assert_allclose(rough.bse, exact.bse, rtol=0.02)


def test_what_is_refused():
    data = panel("poisson", 60)
    model = OrthoFE.from_formula("y ~ x | id + time", data, family="poisson", time="time")
    refused = {
        "other than the poisson": fit(data, "y ~ x | id + time", "gaussian"),
        "Without further group terms": fit(data, "y ~ x | id", "poisson"),
        "Without regressors": fit(data, "y ~ 1 | id + time", "poisson"),
        "up to 2,000 rows": fit(panel("poisson", 3, 2001), "y ~ x | id + g", "poisson", unit="id"),
        "with unit slopes": fit(data, "y ~ x | id[w] + time", "poisson"),
        "only with prelim='mle'": model.fit(0),
        "'split' does not give": model.fit(prelim="split", n_splits=1, rng=0),
        "go with cov_type": model.fit(cov_type="nonrobust"),
        "go with the bootstrap": model.fit().bootstrap(3, rng=0),
    }
    for message, res in refused.items():
        with pytest.raises(ValueError, match=message):
            res.bias_corrected("analytical")
    found = model.fit(0, "mle").bias_corrected("analytical")
    assert_allclose(found.params, model.fit().bias_corrected("analytical").params)
    with pytest.raises(ValueError, match="go with the bootstrap"):
        found.bootstrap()
    with pytest.raises(NotImplementedError, match="only for"):
        found.correction_test()
