import math

import numpy as np
import pytest
from helpers import assert_same, fit, panel
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

from statsmodels_ortho import ConvergenceWarning, OrthoFE
from statsmodels_ortho.estimation.panel.system import PanelSystem


@pytest.mark.parametrize("q", [1, 2, 3])
def test_the_supplements_closed_forms_for_the_neyman_scott_average(q):
    n, length = 4000, 4
    data = panel("gaussian", n, length, slope=0.0)
    units = data.groupby("id")
    eta = units.effect.first() / 2 + np.random.default_rng(5).normal(0, 0.1, n)
    data["y"] -= data.effect / 2
    average = (
        OrthoFE.from_formula("y ~ 1 | id", data).fit(q, eta, cov_type="nonrobust").average(np.exp)
    )
    units, slope = data.groupby("id").y, np.exp(eta)
    z = (units.mean() - eta) * np.sqrt(length / units.var().mean())
    variance = math.factorial(q + 1) * (slope**2).sum()
    if q == 1:
        variance += 2 * slope.sum() ** 2 / (n * (length - 1))
    expected = (slope * special.eval_hermitenorm(q + 1, z)).sum() ** 2 / variance
    # The closed forms leave out terms of relative order 1 / n.
    assert average.q_diagnostic().statistic == pytest.approx(expected, rel=2e-3)


def test_the_statistic_for_scores_by_hand():
    data = panel("probit", 2000, 6)
    effects = data.groupby("id").effect.first()
    model = OrthoFE.from_formula("y ~ x + d | id", data, family="probit")
    low, high = model.fit(2, effects), model.fit(3, effects)

    def scores(q, params=high.params):
        return model.ortho_score(params, effects, q).to_numpy()

    slopes = {
        q: approx_fprime(
            high.params.to_numpy(), lambda at, q=q: scores(q, at).sum(0), centered=True
        )
        for q in (2, 3)
    }
    gap = scores(2) - scores(3)
    influence = gap - scores(3) @ np.linalg.solve(slopes[3].T, (slopes[2] - slopes[3]).T)
    test = low.q_diagnostic()
    assert test.df == 2
    assert test.statistic == pytest.approx(
        gap.sum(0) @ np.linalg.solve(influence.T @ influence, gap.sum(0)), rel=1e-3
    )
    assert_allclose(test.move, (high.params - low.params) / low.bse, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "q", "df"),
    [("poisson", 1, 0), ("gaussian", 2, 0), ("gaussian", 1, 1), ("probit", 1, 2)],
)
@pytest.mark.parametrize("variance", ["analytic", "bootstrap"])
def test_directions_in_which_orders_coincide_are_dropped(family, q, df, variance):
    res = OrthoFE.from_formula("y ~ x + d | id", panel(family), family=family).fit(q)
    test = (res if variance == "analytic" else res.bootstrap(25, rng=0)).q_diagnostic()
    assert (test.df, test.exact) == (df, df == 0)
    assert "exact" in test.summary().as_text() if test.exact else test.pvalue < 0.01


def test_a_capped_order_is_not_called_exact():
    assert "capped" in repr(fit(panel("probit", 400, 3)).q_diagnostic())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Under prelim=.split., averages")
def test_a_path_repeats_the_single_fits(probit):
    options = {"prelim": "split", "n_splits": 2, "rng": 4}
    path = probit.model.fit_orders([0, 1, 2], mle=True, targets={"AME": "margeff"}, **options)
    assert path.orders == ["mle", 0, 1, 2]
    assert_same(path["mle"], probit.model.fit(0, "mle"))
    single = probit.model.fit(1, **options)
    assert_same(path[1], single)
    assert_same(path.targets["AME"][1], single.get_margeff())
    frame = path.to_frame().set_index(["table", "q", "name"])
    assert frame.statistic["params", 1, "x"] == pytest.approx(
        single.q_diagnostic().statistic, rel=1e-4
    )
    assert frame.estimate["AME", 1, "d"] == pytest.approx(single.get_margeff().params["d"])
    drawn = path.bootstrap(6, rng=0)
    assert all(drawn[key].cov_type == "bootstrap" for key in drawn)


def test_an_order_without_a_root_spoils_no_other(probit, monkeypatch):
    equations = PanelSystem.equations
    monkeypatch.setattr(
        PanelSystem,
        "equations",
        lambda self, point, q: (
            equations(self, point, q) ** 2 + 1 if q == 2 else equations(self, point, q)
        ),
    )
    with pytest.warns(ConvergenceWarning, match="q=2"):
        path = probit.model.fit_orders(range(4), targets=["margeff"]).bootstrap(5, rng=0)
    assert [path[q].converged for q in path] == [True, True, False, True]
    assert_allclose(path[3].params, probit.params)
    assert "no root" in path.summary().as_text() and len(path.plot().axes) == 2
