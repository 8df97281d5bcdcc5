"""Each message's cure works when it is followed."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import fit, links, panel, staggered
from numpy.testing import assert_allclose

from statsmodels_ortho import (
    ConvergenceWarning,
    Family,
    InferenceWarning,
    OrthoFE,
    SeparationWarning,
    SpecificationWarning,
    Tobit,
)
from statsmodels_ortho.estimation.panel.system import PanelSystem

quiet = pytest.mark.filterwarnings("ignore::statsmodels_ortho.OrthoWarning")


def cure(pattern, call, *args, **keywords):
    """Return the part of an error that says what to write."""
    with pytest.raises(ValueError, match=pattern) as error:
        call(*args, **keywords)
    return re.search(pattern, str(error.value))[1]


@pytest.mark.parametrize("name", ["robust", "HC1"])
def test_a_robust_covariance_points_to_clusters(name, probit):
    given = cure(r"Use '(\w+)'", probit.model.fit, cov_type=name)
    assert_allclose(probit.model.fit(cov_type=given).bse, probit.bse)


@pytest.mark.parametrize("factor", ["i", "C"])
def test_the_lag_of_a_factor(factor, data):
    term = cure(r"as in (.*)\.$", fit, data, f"y ~ x + lag({factor}(g)) | id", time="time")
    by_hand = data.assign(g=data.groupby("id").g.shift()).dropna()
    found = fit(data, f"y ~ x + {term} | id", time="time")
    assert_allclose(found.params, fit(by_hand, f"y ~ x + {factor}(g) | id").params, atol=1e-7)


@quiet
def test_a_lag_beside_a_top_code_that_differs_by_row():
    data = panel("gaussian", 600).assign(cap=lambda d: d.time / 3)
    data["y"] = np.minimum(data.y, data.cap)
    with pytest.raises(ValueError, match="distance from its limit, with minus the limit as the"):
        fit(data, "y ~ lag(y) + x | id", Tobit(None, "cap"), time="time")
    data["gap"] = data.y - data.cap
    res = fit(data, "gap ~ lag(gap) + x | id", Tobit(None, 0), offset=-data.cap, time="time")
    assert (np.abs(res.params - [0, 1, 1]) < 2.5 * res.bse).all()


def test_successes_and_failures(data):
    data["yes"] = np.random.default_rng(0).binomial(5, 1 / (1 + np.exp(-data.x - data.effect)))
    data["no"] = 5 - data.yes
    keyword = cure(r"their sum as (\w+)=", fit, data, "yes + no ~ x | id", sm.families.Binomial())
    res = fit(data, "yes ~ x | id", sm.families.Binomial(), **{keyword: data.yes + data.no})
    assert abs(res.params["x"] - 1) < 2.5 * res.bse["x"]


@quiet
def test_the_levels_of_a_term_beside_nodes():
    data = pd.concat(
        [links("gaussian", seed=k).assign(year=k) for k in range(2)], ignore_index=True
    )
    res = fit(data, "y ~ x | nodes(a, b) + year", "gaussian")
    term = cure("before the bar, as (.*), and .* with time=", res.term_effects, "year")
    moved = fit(data, f"y ~ x + {term} | nodes(a, b)", "gaussian", time="year")
    assert moved.params["year::1"] == pytest.approx(res.later_effects["year"].diff()[1])


def test_a_reference_can_be_given_as_it_is_listed_or_as_a_set():
    data = staggered().assign(span=lambda d: pd.cut(d.event, [-7, -2, -1, 5]))
    res = fit(data, "y ~ i(span, ref='(-2, -1]') | id + year", "gaussian")
    assert_allclose(res.params[:2], [0, 2], atol=0.1)
    one, other = (
        fit(data, f"y ~ i(event, ref={r}) | id + year", "gaussian")
        for r in ("{-1, -2}", "[-2, -1]")
    )
    assert one.params.equals(other.params)
    with pytest.raises(ValueError, match="never saw: 9. Its levels are -6, -5, .*, 3, 4. Leave"):
        one.predict(data.assign(event=9))


@quiet
def test_clusters_can_be_combined_with_a_colon():
    res = fit(staggered(), "y ~ x | id + year", "gaussian")
    one, other = (res.get_robustcov_results(groups=f"start{sign}year") for sign in ":^")
    assert one.cov_kwds["n_groups"] == [28] and one.bse.equals(other.bse)


@quiet
def test_an_absorbed_term_does_not_stand_in_the_way_of_the_posterior():
    data = panel("probit", 200, 4)
    alone, beside = (
        OrthoFE.from_formula(f"y ~ x | {terms}", data, family="probit").fit(prelim="posterior")
        for terms in ("id", "id + region")
    )
    assert_allclose(beside.params, alone.params)


def test_a_lagged_binary_outcome_needs_a_fourth_wave():
    data, formula = panel("probit", 1200, 4), "y ~ lag(y) + x | id"
    with pytest.warns(SeparationWarning, match="Too few waves: a unit needs 4.*Add a wave"):
        assert not fit(data[data.time <= 3], formula, time="time").converged
    with pytest.raises(ValueError, match="Too few waves.*Add waves"):
        fit(data[data.time <= 2], formula, time="time")
    res = fit(data, formula, time="time")
    assert abs(res.params["lag(y)"]) < 2.5 * res.bse["lag(y)"]


def test_a_column_of_previous_outcomes_gives_way_to_the_lag():
    data = panel("gaussian", 400).assign(past=lambda d: d.groupby("id").y.shift())
    with pytest.warns(SpecificationWarning, match=r"Write lag\(y\) in its place, and pass time="):
        assert fit(data.dropna(), "y ~ x + past | id", "gaussian").tvalues["past"] < -4
    assert abs(fit(data, "y ~ x + lag(y) | id", "gaussian", time="time").tvalues["lag(y)"]) < 2


def test_the_mles_alpha_of_zero_is_blamed_on_the_mle():
    data, rng = panel("poisson", 1000, 3), np.random.default_rng(0)
    data["y"] = rng.poisson(np.exp(data.x / 2 + data.effect / 2) * rng.gamma(7, 1 / 7, len(data)))
    model = OrthoFE.from_formula("y ~ x | id", data, family="negbin")
    with pytest.warns(
        InferenceWarning, match="In the MLE, alpha .* can hide overdispersion; see q=3"
    ):
        model.fit(0, "mle")
    assert model.fit(3).tvalues["alpha"] > 3


@quiet
@pytest.mark.parametrize(
    ("terms", "family"),
    [("id[w]", "logit"), ("id", Family(lambda y, v: y * v - np.logaddexp(0, v), support=[0, 1]))],
)
def test_units_that_the_mle_fits_perfectly_have_residuals_of_zero(terms, family):
    data = panel("logit", 120, 7)
    res = OrthoFE.from_formula(f"y ~ x | {terms}", data, family=family).fit(0, "mle")
    constant = data.groupby("id").y.transform("std") == 0
    assert constant.any() and res.resid.notna().all()
    assert_allclose(res.resid[constant], 0, atol=1e-6)


def test_a_search_that_cannot_succeed_ends_and_says_why(monkeypatch, data):
    passes, equations = [], PanelSystem.equations

    def counted(system, point, order):
        passes.append(order)
        return equations(system, point, order)

    def without_a_root(system, point, order):
        """Always nearer to zero further on, and never there."""
        return np.hypot(counted(system, point, order), 0.05 + 1 / (10 + len(passes)))

    formula = "y ~ x + d + w + i(g) + i(time) | id"
    monkeypatch.setattr(PanelSystem, "equations", counted)
    fit(data, formula)
    normal = len(passes)
    monkeypatch.setattr(PanelSystem, "equations", without_a_root)
    with pytest.warns(ConvergenceWarning, match="gave up after the work of about 25 normal fits"):
        assert not fit(data, formula).converged
    assert len(passes) - normal < 50 * normal
