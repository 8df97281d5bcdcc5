"""The defining property, and the cases in which u*_q is a known estimator."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import panel, unbalanced
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.discrete.conditional_models import ConditionalLogit

from statsmodels_ortho import OrthoFE, Tobit

PRELIMS = ["shrink", "mle", "arbitrary"]


def choose(prelim, data):
    ids = data.id.unique()
    return pd.Series(np.cos(ids), ids) if prelim == "arbitrary" else prelim


@pytest.mark.parametrize("q", [1, 2, 3])
@pytest.mark.parametrize(
    ("formula", "rho"), [("y ~ x | id", []), ("y ~ lag(y) + x | id", [0.7]), ("y ~ x | id[z]", [])]
)
def test_wrong_effects_bias_the_score_at_order_q_plus_one(q, formula, rho):
    """Sum over every outcome path of a probit unit."""
    x, z = np.array([0, 0.9, -1.2, 0.3, 1.6, -0.5]), np.array([0, 1.0, -0.5, 0.2, -1.1, 0.8])
    paths = np.array([(1, *path) for path in itertools.product([0, 1], repeat=5)])
    data = pd.DataFrame({"y": paths.ravel(), "x": np.tile(x, 32), "z": np.tile(z, 32)})
    data["id"], data["t"] = np.divmod(np.arange(len(data)), 6)
    model = OrthoFE.from_formula(
        formula, data if rho else data[data.t > 0], family="probit", time="t"
    )
    true = np.array([0.2, -0.4] if "[z]" in formula else [0.2])
    index = 0.8 * x[1:] + true[0] + true[1:].sum() * z[1:] + sum(rho) * paths[:, :-1]
    probability = stats.norm.cdf((2 * paths[:, 1:] - 1) * index).prod(axis=1)

    def drift(delta):
        effects = pd.DataFrame([true + delta * np.array([1, 0.6])[: len(true)]] * 32)
        return np.abs(probability @ model.ortho_score([*rho, 0.8], effects, q)).max()

    assert drift(0.0) < 1e-12
    assert np.log2(drift(0.02) / drift(0.01)) == pytest.approx(q + 1, abs=0.15)


@pytest.mark.parametrize(
    "family",
    ["gaussian", "probit", "logit", "cloglog", "poisson", "negbin", "gamma", "tobit", Tobit(0, 2)],
)
@pytest.mark.parametrize("q", [1, 3])
def test_every_family_passes_the_public_check(family, q):
    data = panel(family if isinstance(family, str) else "tobit", 40)
    data["y"] = data.y if isinstance(family, str) else data.y.clip(upper=2)
    check = OrthoFE.from_formula("y ~ x | id", data, family=family).check(q, n_units=1)
    assert check.passed, check.table
    assert_allclose(check.table.mass, 1, atol=1e-9)


@pytest.mark.parametrize("q", [2, 3, 6])
@pytest.mark.parametrize("prelim", PRELIMS)
def test_gaussian_gives_the_within_estimator_and_the_corrected_variance(q, prelim):
    data = unbalanced(panel("gaussian", 60))
    model = OrthoFE.from_formula("y ~ x + d | id + time", data)
    res = model.fit(q, choose(prelim, data), correct="first")
    ols = smf.ols("y ~ x + d + C(id) + C(time)", data).fit()
    within_dof = len(data) - data.id.nunique()
    assert_allclose(res.params, [*ols.params[["x", "d"]], ols.ssr / within_dof], rtol=1e-8)
    assert_allclose(res.later_effects["time"].iloc[1:], ols.params.filter(like="time"), atol=1e-8)


def test_neyman_scott():
    data = panel("gaussian", 300, 3, slope=0.0)
    model = OrthoFE.from_formula("y ~ 1 | id", data)
    within = data.groupby("id").y.var().mean()
    assert model.fit(0, "mle").params["sigma2"] == pytest.approx(within * 2 / 3, rel=1e-8)
    assert model.fit(1, "mle").params["sigma2"] == pytest.approx(within * 2 / 3, rel=1e-8)
    assert model.fit(2).params["sigma2"] == pytest.approx(within, rel=1e-8)


@pytest.mark.parametrize("q", [1, 4])
@pytest.mark.parametrize("prelim", PRELIMS)
def test_poisson_gives_the_conditional_mle(q, prelim):
    data = unbalanced(panel("poisson", 60))
    data.loc[data.id == 3, "y"] = 2  # a constant positive count is informative
    res = OrthoFE.from_formula("y ~ x + d | id", data, family="poisson", exposure="w").fit(
        q, choose(prelim, data)
    )
    data = data[data.groupby("id").y.transform("sum") > 0]
    dummies = smf.glm("y ~ x + d + C(id)", data, family=sm.families.Poisson(), exposure=data.w).fit(
        tol=1e-12
    )
    assert_allclose(res.params, dummies.params[["x", "d"]], atol=1e-8)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("prelim", PRELIMS)
@pytest.mark.parametrize(("length", "q"), [(3, 3), (4, 6), (6, 6)])
def test_logit_at_a_high_order_gives_the_conditional_logit(prelim, length, q):
    data = unbalanced(panel("logit", 150, length))
    res = OrthoFE.from_formula("y ~ x + d | id", data, family="logit").fit(q, choose(prelim, data))
    conditional = ConditionalLogit(data.y, data[["x", "d"]], groups=data.id).fit(
        method="newton", disp=0
    )
    assert_allclose(res.params, conditional.params, atol=1e-6)


def test_the_order_is_capped_at_the_number_of_rows():
    model = OrthoFE.from_formula("y ~ x | id", panel("probit", 500, 3), family="probit")
    high = model.fit(6)
    assert_allclose(high.params, model.fit(3).params)
    assert "capped below q=6 in 500 unit(s)" in " ".join(high.notes)
