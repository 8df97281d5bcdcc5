"""The table of a term's levels, and the distribution of their effects."""

import pickle

import numpy as np
import pytest
from helpers import assert_same, fit, movers, pupils
from numpy.testing import assert_allclose
from scipy import special, stats

from statsmodels_ortho import InferenceWarning, NotSmoothError, SpecificationWarning
from statsmodels_ortho.estimation.posterior.marginal import Fit


def covers(table, truth):
    truth = truth[table.index]
    ranks = stats.rankdata(-truth)
    of_ranks = (table["rank lower"] <= ranks) & (ranks <= table["rank upper"])
    return ((table.lower <= truth) & (truth <= table.upper)).mean(), of_ranks.mean()


def test_normal_effects_of_a_gaussian_get_the_usual_shrinkage():
    effects = 0.5 * special.ndtri((np.arange(3000) + 0.5) / 3000)
    data = pupils(n_teachers=3000, rows=(2, 12), effects=effects)
    table = fit(data, "y ~ x | id", "gaussian").effect_table()
    variances = 1 / (4 + table.rows)
    expected = (data.y - data.x / 2).groupby(data.id).sum() * variances
    assert np.std(table.effect - expected) < 0.025
    assert_allclose(np.median(table["std err"] / np.sqrt(variances)), 1, atol=0.03)
    assert_allclose(table.outcome - table.effect, data.x.mean() / 2, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["probit", "oprobit", "tobit", "poisson", "gaussian"])
def test_intervals_cover_skewed_effects_and_their_ranks(family):
    effects = np.random.default_rng(1).gamma(2, 0.45, 1500) - 0.9
    table = fit(pupils(family, 1500, (1, 25), effects=effects), "y ~ x | id", family).effect_table()
    assert all(0.925 < share < 0.972 for share in covers(table, effects))
    assert table["rank"].equals(
        table.effect.round(9).rank(ascending=False, method="min").astype(int)
    )


@pytest.mark.parametrize("family", ["probit", "poisson", "gaussian"])
@pytest.mark.filterwarnings("ignore:.*incidental-parameter bias")
def test_firms_intervals_count_their_workers_noise(family):
    """With one move in ten years, the inverse of the Hessian's diagonal would cover under 80%."""
    rng = np.random.default_rng(0)
    data = pupils(family, 3000, 6).rename(columns={"id": "worker"})
    data["firm"] = rng.integers(300, size=18_001)[
        np.cumsum((data.worker.diff() != 0) | (rng.random(18_000) < 0.1))
    ]
    firms = rng.normal(0, 0.6, 300)
    firms -= firms[data.firm].mean()
    index = data.truth + firms[data.firm] + (family == "poisson")
    y = {"poisson": rng.poisson(np.exp(index)), "gaussian": rng.normal(index)}
    data["y"] = y.get(family, 1 * (y["gaussian"] > 0))
    table = fit(data, "y ~ 1 | worker + firm", family).effect_table("firm")
    assert all(0.915 < share < 0.985 for share in covers(table, firms))


@pytest.mark.slow
def test_levels_are_measured_and_ranked_within_their_groups():
    rng = np.random.default_rng(1)
    own = rng.normal(0, 0.3, 2000)
    data = pupils("probit", 2000, 25, effects=own + rng.normal(0, 0.6, 200).repeat(10))
    res = fit(data, "y ~ x | id")
    table, ranks = res.effect_table(within="school"), stats.rankdata(-own.reshape(-1, 10), axis=1)
    gaps = own - own.reshape(-1, 10).mean(axis=1).repeat(10)
    assert 0.935 < ((table.lower <= gaps) & (gaps <= table.upper)).mean() < 0.965
    assert table["rank"].max() == 10 and (table.school == table.index // 10).all()
    assert (
        (table["rank lower"] <= ranks.ravel()) & (ranks.ravel() <= table["rank upper"])
    ).mean() > 0.95
    found = res.effect_distribution(within="school").quantiles([0.1, 0.9])
    assert_allclose(found.params, np.quantile(own, [0.1, 0.9]), atol=0.03)


def test_the_outcome_is_the_mean_if_all_rows_had_the_effect():
    data = pupils("probit", 60, 400).assign(x=lambda d: d.x + 3)
    res = fit(data, "y ~ x | id")
    table = res.effect_table()
    expected = special.ndtr(table.effect.to_numpy()[:, None] + res.params["x"] * data.x.to_numpy())
    assert_allclose(table.outcome, expected.mean(axis=1), atol=1e-3)
    assert (table["outcome lower"] < table.outcome).all()


def test_a_regressor_far_from_zero_widens_the_effects_but_not_the_ranks():
    data = pupils()
    res = fit(data.assign(x=data.x + 50), "y ~ x | id", "gaussian")
    near, far = fit(data, "y ~ x | id", "gaussian").effect_table(), res.effect_table()
    assert_allclose(far.effect, near.effect - 50 * res.params["x"], atol=1e-5)
    assert_allclose(far["std err"], np.hypot(near["std err"], 50 * res.bse["x"]), rtol=0.03)
    assert_allclose(far.iloc[:, 5:], near.iloc[:, 5:], atol=1e-4)


def test_the_share_below_a_value_is_found_where_a_smoothed_step_fails():
    effects = np.random.default_rng(1).normal(0.5, 0.5, 6000)
    res, cut = fit(pupils("probit", 6000, 13, effects=effects), "y ~ x | id"), 0.5 - 1.645 * 0.5
    with pytest.raises(NotSmoothError, match="effect_distribution"):
        res.average(lambda eta: eta < cut)
    share = res.effect_distribution().cdf(cut)
    assert abs(share.params.item() - 0.05) < 2 * share.bse.item() < 0.03
    assert (res.effects < cut).mean() < 0.025


@pytest.mark.slow
def test_two_clusters_are_found_even_if_the_regressor_follows_the_effects():
    rng = np.random.default_rng(1)
    effects = rng.normal(rng.choice([-0.7, 0.7], 4000), 0.25)
    data = pupils("probit", 4000, (4, 16), effects=effects)
    data["x"] += data.truth
    data["y"] = 1 * (rng.normal(data.x / 2 + data.truth) > 0)
    shares = np.array([0.2, 0.35, 0.5, 0.65, 0.8])
    found = fit(data, "y ~ x | id").effect_distribution().cdf(np.quantile(effects, shares))
    normal = stats.norm.cdf(np.quantile(effects, shares), effects.mean(), effects.std())
    assert np.abs(found.params - shares).max() < 0.05 < 0.1 < np.abs(normal - shares).max()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "probit", "poisson"])
def test_replacing_the_lowest_gains_what_the_true_effects_would(family):
    data = pupils(family, 3000, (10, 40))
    mean = {"gaussian": lambda at: at, "probit": special.ndtr, "poisson": np.exp}[family]
    truth = data.groupby("id").truth.first()
    replaced = data.truth.mask(data.truth < truth.quantile(0.1), truth.mean())
    gain = np.mean(mean(data.x / 2 + replaced) - mean(data.x / 2 + data.truth))
    found = fit(data, "y ~ x | id", family).effect_distribution().replace_lowest(0.1)
    assert found.params.item() == pytest.approx(gain, rel=0.05)


def test_the_masses_slopes_are_their_differences():
    law = fit(pupils("probit", rows=(2, 20)), "y ~ x | id").effect_distribution()._law
    fitted, weights = law.fit, law.weights / law.weights.sum()
    step = 1e-6 * np.random.default_rng(0).normal(size=len(fitted.coefficients))
    before, expected = law.masses(weights), law.mass_slopes(weights) @ step
    law.fit = Fit(fitted.marginal, law._loglike, fitted.coefficients + step)
    del law._posteriors
    assert before.sum() == pytest.approx(1)
    assert_allclose(law.masses(weights) - before, expected, atol=1e-3 * np.abs(expected).max())


def test_well_measured_levels_have_the_errors_of_a_plain_sample():
    data = pupils(n_teachers=400, rows=2)
    data["y"] = data.truth + (data.y - data.truth - data.x / 2) / 100
    truth = data.groupby("id").truth.first()
    shares = fit(data, "y ~ 1 | id", "gaussian").effect_distribution().cdf([-0.5, 0.2])
    assert_allclose(shares.params, [(truth < -0.5).mean(), (truth < 0.2).mean()], atol=0.005)
    assert_allclose(shares.bse, np.sqrt(shares.params * (1 - shares.params) / 400), rtol=0.05)
    expected = stats.binomtest(round(400 * shares.params.iloc[0]), 400).proportion_ci(
        method="wilson"
    )
    assert_allclose(shares.conf_int().iloc[0], expected, atol=0.004)


def test_a_tail_of_units_that_never_change_is_said_to_be_hidden():
    law = fit(pupils("probit", 1000, 6, sd=1.2), "y ~ x | id").effect_distribution()
    assert sum("cannot show" in note for note in law.notes) == 2
    law.quantiles(0.5)
    with pytest.warns(InferenceWarning, match="Above .* cannot show"):
        law.quantiles(0.99)


def test_no_spread_gives_no_ranking():
    table = fit(pupils(effects=np.zeros(300)), "y ~ x | id", "gaussian").effect_table()
    assert ((table.lower < 0) & (table.upper > 0)).all()
    assert (table["rank upper"] - table["rank lower"]).median() > 250


def test_a_far_level_keeps_its_estimate_and_leaves_the_others_alone():
    data = pupils()
    expected = fit(data[data.id > 0], "y ~ 1 | id", "gaussian").effect_table()
    with pytest.warns(InferenceWarning, match="far from all others: 0"):
        table = fit(
            data.assign(y=data.y + 1e4 * (data.id == 0)), "y ~ 1 | id", "gaussian"
        ).effect_table()
    assert table.effect[0] == pytest.approx(1e4 + data.y[data.id == 0].mean(), abs=0.01)
    assert_allclose(table.effect[1:], expected.effect, atol=0.02)


def test_variances_that_follow_the_effects_do_not_hide_the_high_ones():
    rng, data = np.random.default_rng(0), pupils(n_teachers=1000, rows=(5, 30))
    chances = rng.beta(1.5, 9, 1000)
    res = fit(data.assign(y=rng.binomial(1, chances[data.id])), "y ~ 1 | id", "gaussian")
    with pytest.warns(SpecificationWarning, match="follow their effects"):
        assert res.effect_table().effect.mean() == pytest.approx(chances.mean(), abs=0.01)


def test_ties_in_a_rounded_outcome_do_not_hide_the_spread():
    data = pupils(n_teachers=1000, rows=(2, 4))
    table = fit(
        data.assign(y=(data.y - data.x / 2).round()), "y ~ 1 | id", "gaussian"
    ).effect_table()
    assert covers(table, data.groupby("id").truth.first())[0] > 0.92


def test_the_table_is_of_the_sample_whatever_its_weights():
    data = pupils().assign(w=lambda d: 1 + 9 * d.senior)
    plain, weighted = (fit(data, "y ~ 1 | id", "gaussian", weights=w) for w in (None, "w"))
    assert_allclose(weighted.effect_table().effect, plain.effect_table().effect, atol=0.01)
    medians = [res.effect_distribution().params.iloc[3] for res in (plain, weighted)]
    assert medians[1] > medians[0] + 0.05


@pytest.mark.slow
def test_a_distribution_saves_and_bootstraps():
    law = fit(pupils("probit", 150, 12), "y ~ x | id").effect_distribution()
    loaded = pickle.loads(pickle.dumps(law))
    assert_same(loaded.cdf([0.0, 0.5]), law.cdf([0.0, 0.5]))
    assert_allclose(pickle.loads(pickle.dumps(law.cdf(0.0))).conf_int(), law.cdf(0.0).conf_int())
    drawn = law.bootstrap(30, rng=0, se="ordinary").cdf(0.2)
    assert drawn.cov_type == "bootstrap" and 0.5 < drawn.bse.item() / law.cdf(0.2).bse.item() < 1.4


@pytest.mark.parametrize("n_teachers", [30, 300])
def test_the_plots_draw_the_table_and_the_law(n_teachers):
    figures = pytest.importorskip("matplotlib.figure")
    data = pupils(n_teachers=n_teachers).assign(id=lambda d: "$" + d.id.astype(str))
    res = fit(data, "y ~ x | id", "gaussian")
    table, axes = res.effect_table().sort_values("rank"), figures.Figure().subplots(1, 2)
    res.plot_ranks(ax=axes)
    assert_allclose(axes[0].lines[0].get_xdata(), table.effect)
    drawn = np.array(axes[1].collections[0].get_segments())[..., 0]
    assert_allclose(drawn, table[["rank lower", "rank upper"]])
    assert (axes[0].get_yticklabels()[0].get_text() == "\\" + table.index[0]) == (n_teachers == 30)
    law, axes = res.effect_distribution(), figures.Figure().subplots(1, 2)
    law.plot(ax=axes)
    effects, shares = axes[1].lines[0].get_data()
    assert_allclose(shares[::20], law.cdf(effects[::20]).params)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("between 0 and 1", lambda law: law.quantiles(5)),
        ("between 0 and 1", lambda law: law.replace_lowest(0)),
        ("finite number", lambda law: law.cdf([np.nan])),
        ("far outside the effects", lambda law: law.cdf(70)),
    ],
)
def test_bad_values_are_refused(message, call):
    with pytest.raises(ValueError, match=message):
        call(fit(pupils(n_teachers=40), "y ~ x | id", "gaussian").effect_distribution())


def test_a_term_that_the_units_absorb_leads_to_within():
    with pytest.warns(match="Dropped the group term 'region'"):
        res = fit(movers("gaussian"), "y ~ x | worker + region", "gaussian")
    with pytest.raises(ValueError, match="within='region'"):
        res.effect_table("region")
