"""prelim="posterior", against closed forms, differences, the jackknife and whole populations."""

import itertools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import links, movers, panel, unbalanced
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from statsmodels_ortho import InferenceWarning, OrthoFE, OrthoGMM, datasets
from statsmodels_ortho.estimation.solving.orders import OrderSolver
from statsmodels_ortho.estimation.solving.system import System
from statsmodels_ortho.inference.averages.margins import mean_outcomes
from statsmodels_ortho.inference.targets import Target


def fit(data, formula="y ~ x + d | id", family="probit", weights=None, **options):
    model = OrthoFE.from_formula(formula, data, family=family, time="time", weights=weights)
    return model.fit(prelim="posterior", **options)


@pytest.fixture(scope="module")
def res():
    return fit(panel("probit", 100))


def test_two_clusters_of_effects_are_no_longer_a_problem():
    """Every outcome of some units, weighted by its probability, stands for a population."""
    units = datasets.simulate_panel(250, 4, effects="clusters", rng=0)
    x, index = (values.to_numpy().reshape(-1, 1, 4) for values in (units.x, units.x + units.effect))
    paths = np.array(list(itertools.product([0, 1], repeat=4)))
    chances = special.ndtr((2 * paths - 1) * index).prod(axis=-1, keepdims=True)
    columns = np.broadcast_arrays(np.arange(4000).reshape(-1, 16, 1), x, paths, chances)
    data = pd.DataFrame(dict(zip(["id", "x", "y", "w"], map(np.ravel, columns))))
    model = OrthoFE.from_formula("y ~ x | id", data, family="probit", weights="w")
    default, ours = model.fit(), model.fit(prelim="posterior")
    assert default.params["x"] > 1.07 and abs(ours.params["x"] - 1) < 0.03
    assert_allclose(ours.get_margeff().params, stats.norm.pdf(index).mean(), rtol=0.03)
    density = ours._state["density"]
    left, middle, right = np.interp([-1.5, 0, 1.5], density.index, density)
    assert middle < min(left, right) / 2


@pytest.mark.parametrize(
    "family, formula, q",
    [
        ("gaussian", "y ~ x | id + time", 2),
        ("poisson", "y ~ x | id", 1),
        ("logit", "y ~ x | id", 4),
    ],
)
def test_equations_that_are_free_of_the_effects_are_not_changed(family, formula, q):
    data = panel(family, 150, 4)
    ours = fit(data, formula, family, q=q)
    default = ours.model.fit(q=q)
    assert_allclose([ours.params, ours.bse], [default.params, default.bse], rtol=1e-5)
    run = ours._source.run
    assert np.abs(run.system.equations(run.point(q), q)).max() < 1e-7


def test_gaussian_effects_and_their_fitted_distribution():
    data = panel("gaussian", 600, 3).assign(y=lambda d: 1e3 * d.y + 5e4, x=lambda d: d.x + 100)
    ours = fit(data, "y ~ x | id", "gaussian")
    default = ours.model.fit()
    moments, expected = ours.effect_moments(), default.effect_moments()
    assert_allclose([moments.params, moments.bse], [expected.params, expected.bse], rtol=5e-3)
    assert np.corrcoef(ours.effects, default.effects)[0, 1] > 0.995
    figure = ours.plot_effects()
    values, density = figure.axes[0].lines[0].get_data()
    plt.close(figure)
    mass, mean = (integrate.trapezoid(density * values**k, values) for k in (0, 1))
    spread = np.sqrt(integrate.trapezoid(density * (values - mean / mass) ** 2, values))
    assert_allclose([mass, mean, spread], [1, *expected.params[["mean", "sd"]]], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, formula",
    [
        ("probit", "y ~ x + d | id + time"),
        ("negbin", "y ~ x | id + time"),
        ("logit", "y ~ lag(y) + x | id + time"),
    ],
)
def test_the_derivatives_in_the_index_are_the_differences(family, formula, monkeypatch):
    data = unbalanced(panel(family, 80, 5)).assign(w=lambda d: 1 + d.id % 4 / 3)
    model = OrthoFE.from_formula(formula, data, family=family, time="time", weights="w")
    run = model._start(model._options("", {"prelim": "posterior", "correct": "first"})[0])[1]
    system, point = run.system, run.system.start() + 0.02
    for module in ("estimation.panel.roles.equations", "estimation.panel.unit_sums"):
        monkeypatch.setattr(f"statsmodels_ortho.{module}.pays", lambda *_: True)
    expected = System.jacobian(system, point, 3).toarray()
    assert_allclose(system.jacobian(point, 3).toarray(), expected, atol=2e-5)
    monkeypatch.setattr("statsmodels_ortho.estimation.posterior.slopes._SHORT", 2)  # as if long
    assert_allclose(system.jacobian(point, 3).toarray(), expected, atol=2e-5)
    target = mean_outcomes(model._arranged(())._panel, {"x": 1.0}, None)[0]
    expected = Target.expand(target, system, point, 2).gradient
    assert_allclose(target.expand(system, point, 2).gradient, expected, atol=2e-5)


def test_a_units_influence_counts_its_part_in_the_prior():
    """At q = 0 the prior matters most. The influence is the derivative in the unit's weight."""
    data = panel("probit", 100).assign(w=lambda d: 1 + d.id % 7 / 5)
    res = fit(data, "y ~ x | id", weights="w", q=0)
    run, average = res._source.run, res.average(special.expit)._source
    expansion = run.expansion(average.quantity)
    influences = [
        run.linearization(0).influence(run.expansion(res._source.quantity).gradient).values,
        run.linearization(0).influence(expansion.gradient).values + expansion.direct[0].values,
    ]
    system, weights = run.system, run.system.likelihood.rows.unit_weights
    for unit in (3, 10):
        before = weights.copy()
        weights *= 1 + 0.01 * ((np.arange(100) == unit) - weights[unit] / weights.sum())
        anchor, near = system.handling.prelim.anchor, system.first_hint()
        moved = type(system)(type(system.handling)(system.likelihood, system.units, anchor, near))
        point = OrderSolver(moved, "pool", 100).solve(0).root.point
        after = [moved.params(point), average.target.estimate(moved, point, 0)]
        weights[:] = before
        changes = np.subtract(after, [res.params, run.value(average.quantity)]) / 0.01
        assert_allclose(changes, [each[unit] for each in influences], rtol=0.02)


def test_units_and_origins_do_not_matter(res):
    data = panel("probit", 100).sample(frac=1, random_state=0)
    other = fit(data.assign(x=1e4 + data.x / 1e3, y=1 - data.y))
    assert_allclose(-other.params * [1e-3, 1], res.params, rtol=1e-4)
    assert_allclose(other.bse * [1e-3, 1], res.bse, rtol=1e-3)


def test_regressors_that_vary_mostly_between_units():
    data = panel("tobit", 150)
    plain = fit(data, "y ~ x | id", "tobit")
    shifted = fit(data.assign(x=data.x + 500 * np.sin(data.id)), "y ~ x | id", "tobit")
    assert (np.abs(shifted.params - plain.params) < 0.5 * plain.bse).all()
    assert len(shifted._source.run.system.handling.prelim.anchor.shape.lattice) < 200


def test_whole_weights_are_repeated_units():
    data = panel("probit", 60).assign(k=lambda d: 1 + d.id % 2)
    repeated = pd.concat([data, data[data.k == 2].assign(id=lambda d: -d.id)])
    assert_allclose(fit(data, weights="k").params, fit(repeated).params, rtol=1e-6)


@pytest.mark.slow
def test_it_serves_the_diagnostic_gmm_the_bootstrap_and_saving(res):
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.prelim == "posterior" and loaded._state["density"].equals(res._state["density"])
    mean = loaded.average(special.ndtr)
    gmm = OrthoGMM(
        res.model, lambda z, t, eta, mu: [special.ndtr(eta) - mu[0]], [0.5], level="unit"
    )
    found = gmm.fit(first_step=res)
    assert_allclose([found.params, found.bse], [mean.params, mean.bse], rtol=1e-4)
    diagnostic = res.q_diagnostic()
    assert diagnostic.df == 2 and diagnostic.pvalue > 0.01
    for method in ("cluster", "parametric"):
        drawn = res.bootstrap(8, method=method, se="ordinary", rng=0)
        assert drawn.n_boot_failed == 0
        assert 0.5 < np.mean(drawn.bse / res.bse) < 2
    again = loaded.bootstrap(2, method="parametric", rng=0)
    assert_allclose(again.bootstrap_draws, drawn.bootstrap_draws[:2], rtol=1e-6)


def test_elsewhere_it_is_refused_with_the_reason(res):
    for data, formula, options, message in [
        (panel("probit"), "y ~ x | id[w]", {}, "one effect for each unit in a linear index"),
        (movers(), "y ~ x | worker + firm", {}, "'firm' has so few rows.*correct='first'"),
        (links(), "y ~ x | nodes(a, b)", {}, "not available with prelim='posterior'"),
        (panel("probit", 40), "y ~ x | id", {"cov_type": "nonrobust"}, "estimation of the prior"),
    ]:
        with pytest.raises(ValueError, match=message):
            OrthoFE.from_formula(formula, data, family="probit").fit(prelim="posterior", **options)


def test_split_averages_in_a_short_binary_panel_warn(res):
    split = res.model.fit(q=2, prelim="split", n_splits=2, rng=0)
    with pytest.warns(InferenceWarning, match="binary panel of about 5 rows per unit"):
        split.get_margeff()


def test_the_years_of_a_small_panel_are_left_as_parameters():
    model = OrthoFE.from_formula("y ~ x | id + time", panel("probit", 80, 8), family="probit")
    assert model.fit().corrected_terms == ["id", "time"]
    with pytest.warns(UserWarning, match="bias from 'time' is not corrected"):
        found = model.fit(prelim="posterior")
    assert_allclose(found.params, model.fit(prelim="posterior", correct="first").params)
