"""Crossed terms as users meet them: the choice of terms, results, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, links, movers, unbalanced
from numpy.testing import assert_allclose
from scipy import special, stats

from statsmodels_ortho import (
    CollinearityWarning,
    ConvergenceWarning,
    Family,
    FormulaError,
    InferenceWarning,
    OrthoFE,
    OrthoGMM,
    SeparationWarning,
    SpecificationWarning,
    Tobit,
    datasets,
)

TWO, THREE = "y ~ x | worker + firm", "y ~ x + d | worker + firm + year"
NODES = "y ~ x | nodes(a, b)"


def model_of(formula=THREE, data=None, family="probit", **keywords):
    return OrthoFE.from_formula(
        formula, movers() if data is None else data, family=family, **keywords
    )


@pytest.fixture(scope="module")
def res():
    return model_of().fit()


@pytest.mark.slow
def test_the_bias_is_removed_from_slopes_and_averages():
    data = datasets.simulate_workers(6000, 900, rng=0)
    path = model_of(TWO, data).fit_orders([3], mle=True, targets="margeff")
    truth = stats.norm.pdf(data.x + data.worker_effect + data.firm_effect).mean()
    assert path["mle"].params["x"] > 1.6 and path["mle"].nobs == path[3].nobs == 24000
    assert abs(path[3].params["x"] - 1) < 0.04 and 0.015 < path[3].bse["x"] < 0.025
    assert_allclose(path.targets["margeff"][3].params, truth, 0.03)
    assert abs(path[3].model.fit(2).effect_moments().params["variance"] - 0.49) < 0.06


@pytest.mark.parametrize("family", ["logit", "cloglog", "tobit", "negbin", "gamma"])
def test_every_family(family):
    res = fit(movers(family, 400, 60), TWO, family)
    assert (abs(res.params - 1) < 3 * res.bse).all() and (res.bse < 0.2).all()


def test_a_family_of_ones_own(res):
    own = Family(lambda y, index: special.log_ndtr((2 * y - 1) * index), support="binary")
    found = model_of(family=own).fit()
    # The ridge is on the scale of the index, which such a family finds for itself.
    assert_allclose(found.params, res.params, atol=0.02 * res.bse.min())


def test_a_density_that_is_not_concave():
    def student(y, index, scale):
        return np.log(3 / 8 / scale) - 2.5 * np.log1p(((y - index) / scale) ** 2 / 4)

    data = movers("gaussian")
    noise = np.random.default_rng(0).standard_t(4, len(data))
    data["y"] = data.x + data.worker_effect + data.firm_effect + noise
    res = fit(data, TWO, Family(student, support="real", shape={"scale": 1.0}))
    assert (abs(res.params - 1) < 3 * res.bse).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_ortho.OrthoWarning")
def test_the_choice_of_terms(res):
    expected = {"auto": ["worker", "firm"], "all": ["worker", "firm", "year"], "first": ["worker"]}
    for correct, names in expected.items():
        found = res.model.fit(correct=correct)
        assert found.corrected_terms == names
        assert ("Corrected", " + ".join(names)) in found._header()
        assert len(found.model.endog) == found.nobs
        assert_same(pickle.loads(pickle.dumps(found)).get_margeff(), found.get_margeff())
    assert res.model.fit(0).corrected_terms == []
    assert model_of(data=movers(n_workers=99)).fit().corrected_terms == expected["all"]  # 4 > 3.98
    with pytest.raises(ValueError, match="Did you mean 'first'"):
        res.model.fit(correct="frist")


@pytest.mark.filterwarnings("ignore::statsmodels_ortho.SeparationWarning")
@pytest.mark.parametrize(
    ("reason", "formula", "options"),
    [
        ("prelim='split'", TWO, {"prelim": "split", "n_splits": 1, "rng": 0}),
        ("effects of your own", TWO, {"prelim": pd.Series(0.0, range(80))}),
    ],
)
def test_where_only_the_first_term_can_be_corrected(reason, formula, options):
    model = model_of(formula, movers("gaussian", 80, 6, n_years=6), "gaussian", time="year")
    with pytest.warns(SpecificationWarning, match=f"'firm' has about.*corrected with {reason}"):
        found = model.fit(2, **options)
    assert found.corrected_terms == ["worker"]
    assert_same(found, model.fit(2, correct="first", **options))
    with pytest.raises(ValueError, match=f"correct='all' is not available with {reason}"):
        model.fit(2, correct="all", **options)


def test_gmm_corrects_the_first_term_alone():
    model = model_of(TWO, movers(n_workers=100, n_firms=6))
    gmm = OrthoGMM(model, lambda z, theta, eta, mu: [eta - mu[0]], {"mean": 0.0})
    expected = gmm.fit(correct="first")
    with pytest.warns(SpecificationWarning, match="cannot be corrected with OrthoGMM"):
        assert_same(gmm.fit(), expected)
    with pytest.warns(SpecificationWarning, match="fitted again"):
        assert_same(gmm.fit(first_step=model.fit()), expected)
    with pytest.raises(ValueError, match="not available with OrthoGMM"):
        gmm.fit(correct="all")


def test_levels_whose_outcome_never_changes_stay_in():
    data = movers().assign(y=lambda d: d.y.mask(d.firm < 2, 0))
    res = fit(data, TWO)
    assert res.nobs == len(data) and np.isfinite(res.later_effects["firm"]).all()
    assert "2 level(s) of 'firm' the outcome never changes" in " ".join(res.notes)
    assert_allclose(res.average_outcome().params, data.y.mean(), atol=5e-3)
    mle = res.model.fit(0, "mle")
    assert (mle.later_effects["firm"][:2] == -np.inf).all() and mle.later_effects["firm"][2] == 0
    with pytest.warns(SeparationWarning), pytest.warns(SpecificationWarning):
        assert res.model.fit(correct="first").nobs < len(data)


@pytest.mark.filterwarnings("ignore:.*Poisson pseudo-likelihood")
def test_poisson_averages_say_that_levels_without_events_are_left_out():
    data = movers("poisson").assign(y=lambda d: d.y.mask(d.firm == 0, 0))
    with pytest.warns(SeparationWarning):
        mean = fit(data, TWO, "poisson").average_outcome()
    assert f"all rows but the {len(data) - mean.nobs} that" in mean.notes[0]
    assert_allclose(mean.params * mean.nobs, data.y.sum())


def test_precise_estimates_that_lean_on_the_priors_warn():
    def thinned(n_workers):
        data = movers(n_workers=n_workers, n_firms=30)
        return data.assign(y=data.y.mask(data.worker % 2 == 0, data.worker % 4 // 2))

    assert "bias of 3%" in " ".join(fit(thinned(300), TWO).notes)
    with pytest.warns(InferenceWarning, match="of the rows are in levels whose outcome never"):
        fit(thinned(3000), TWO)


@pytest.mark.slow
def test_effects_that_decide_the_outcome_warn_though_no_level_is_unchanging():
    def trade(spread):
        rng, (i, j, t) = np.random.default_rng(0), np.indices((65, 65, 8)).reshape(3, -1)
        pair, (exporter, importer) = rng.normal(size=(65, 65)), rng.normal(size=(2, 65, 8))
        x, effects = rng.normal(size=len(i)), pair[i, j] + exporter[i, t] + importer[j, t]
        y = 1 * (rng.normal(x / 2 + spread * effects) > 0)
        data = pd.DataFrame({"i": i, "j": j, "t": t, "x": x, "y": y})
        return fit(data, "y ~ x | i^j + i^t + j^t")

    assert "decide" not in " ".join(trade(0.7).notes)
    with pytest.warns(InferenceWarning, match="all but decide"):
        assert trade(2.5).params["x"] < 0.97 * 0.5
    rng, (i, j) = np.random.default_rng(0), np.indices((130, 130)).reshape(2, -1)
    x, effects = rng.normal(size=len(i)), 2 * rng.normal(size=260)
    y = 1 * (rng.normal(x / 2 + effects[i] + effects[130 + j]) > 0)
    ample = fit(pd.DataFrame({"i": i, "j": j, "x": x, "y": y}), "y ~ x | i + j")
    assert "decide" not in " ".join(ample.notes)
    assert abs(ample.params["x"] - 0.5) < 3 * ample.bse["x"]


def test_rows_labels_units_and_arrays_do_not_matter():
    data = unbalanced(movers("tobit"))
    res = fit(data, THREE, "tobit")
    other = data.sample(frac=1, random_state=1).assign(
        firm=lambda d: "f" + (99 - d.firm).astype(str)
    )
    assert_same(fit(other, THREE, "tobit"), res, 1e-6)
    assert_same(
        OrthoFE(data.y, data[["x", "d"]], data[["worker", "firm", "year"]], family="tobit").fit(),
        res,
    )
    scaled = fit(data.assign(y=1e6 + 1e3 * data.y, x=data.x + 1e4), THREE, Tobit(1e6))
    assert_allclose(scaled.params / [1e3, 1e3, 1e6], res.params, 1e-6)
    with pytest.warns(InferenceWarning, match="only 25 clusters"):
        assert_allclose(fit(data, THREE, "tobit", unit="firm").params, res.params, 1e-3)


def test_disconnected_data():
    """Two copies that share no level give the same equations twice, but for the priors' ridge."""
    data = movers()
    copy = data.assign(worker=data.worker + 1000, firm=data.firm + 1000)
    one, two = fit(data, TWO), fit(pd.concat([data, copy], ignore_index=True), TWO)
    assert_allclose(two.params, one.params, 5e-3)
    assert_allclose(two.bse * np.sqrt(2), one.bse, 1e-2)
    assert two.df_resid == 2 * one.df_resid + 1
    assert np.isfinite(two.model.loglike(two.params, two.effects, two.later_effects))


def test_what_the_effects_absorb_is_dropped(res):
    data = movers().assign(industry=lambda d: d.firm // 9, size=lambda d: np.sqrt(d.firm))
    with pytest.warns(CollinearityWarning, match="'size'|'industry'") as caught:
        found = fit(data, "y ~ x + size + d | worker + firm + year + industry")
    assert len(caught) == 2
    assert_same(found, res)
    with pytest.warns(CollinearityWarning, match="'region'"):
        assert_same(fit(data, "y ~ x | worker + region"), fit(data, "y ~ x | worker"))


def test_separation():
    data = movers().assign(never=lambda d: ((d.y == 0) & (d.index % 9 == 0)) * 1)
    with pytest.warns(SeparationWarning, match="by 'never'"):
        res = fit(data, "y ~ x + never | worker + firm")
    assert_same(res, fit(data[data.never == 0], TWO))
    with pytest.warns(SeparationWarning, match="no finite MLE"):
        model = model_of(TWO, movers(n_workers=60, n_firms=60, mobility=1))
    assert model.fit().converged and not model.fit(0, "mle").converged


def test_effects_and_predictions(res):
    data, later = movers(), res.later_effects
    index = data[["x", "d"]] @ res.params + data.worker.map(res.effects)
    index += data.firm.map(later["firm"]) + data.year.map(later["year"])
    assert later["firm"][0] == later["year"][1] == 0
    assert_allclose(res.predict(data, which="linear"), index)
    run = res._source.run
    assert_allclose(index, run.system.handling.fitted_index(run.point(3)), atol=1e-7)
    expected = special.log_ndtr((2 * data.y - 1) * index).sum()
    assert_allclose(res.model.loglike(res.params, res.effects, later), expected)


def test_subgroups_add_up_and_the_diagnostic_runs(res):
    whole, parts = res.get_margeff(), res.get_margeff(by="year")
    assert_allclose(parts.params.to_numpy().reshape(2, 4).mean(axis=1), whole.params)
    means = np.kron(np.eye(2), np.full(4, 0.25))
    assert_allclose(means @ parts.cov_params().to_numpy() @ means.T, whole.cov_params(), 1e-4)
    assert [each.q_diagnostic().df for each in (res, whole)] == [2, 1]  # effects are proportional


@pytest.mark.slow
def test_the_bootstrap_is_parametric_and_agrees_with_the_sandwich():
    res = fit(movers(), TWO)
    drawn = res.bootstrap(40, rng=0, se="ordinary")
    assert "parametric bootstrap" in drawn.notes[-1] and not drawn.n_boot_failed
    assert_allclose(drawn.bse, res.bse, 0.3)
    assert_allclose(res.model.fit(cov_type="nonrobust").bse, res.bse, 0.25)
    with pytest.warns(InferenceWarning, match="Resampling worker is not valid"):
        res.bootstrap(2, method="cluster", rng=0)


def test_resampling_clusters_that_share_no_level():
    parts = [links(n_nodes=6, seed=k).assign(village=k) for k in range(30)]
    data, formula = pd.concat(parts, ignore_index=True), "y ~ x | nodes(a, b):village"
    res = model_of(formula, data, "logit").fit(cov_kwds={"groups": "village"})
    drawn = res.bootstrap(2, rng=0)
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0,)))
    again = [parts[k].assign(village=new) for new, k in enumerate(rng.integers(30, size=30))]
    expected = fit(pd.concat(again, ignore_index=True), formula, "logit")
    assert_allclose(drawn.bootstrap_draws.iloc[0], expected.params, 1e-6)


@pytest.mark.filterwarnings("ignore:.*Poisson pseudo-likelihood")
def test_a_negbin_on_its_boundary():
    data = movers("poisson").assign(y=lambda d: d.y.clip(upper=3))
    with pytest.warns(InferenceWarning, match="boundary.*no overdispersion"):
        res = fit(data, TWO, "negbin")
    assert res.params["alpha"] == 0 and np.isnan(res.bse["alpha"])
    assert abs(res.params["x"] - fit(data, TWO, "poisson").params["x"]) < res.bse["x"]


def test_the_root_finder_backs_up_the_scoring(res, monkeypatch):
    monkeypatch.setattr(type(res._source.run.system), "direct_root", lambda *_: None)
    assert_same(res.model.fit(), res, 1e-6)


def test_a_solver_that_stops_short_says_so(res, monkeypatch):
    with pytest.warns(ConvergenceWarning, match="limit of 1 iteration"):
        assert not res.model.fit(maxiter=1).converged
    monkeypatch.setattr("statsmodels_ortho.core.levels.graph.MAX_STEPS", 8)
    with pytest.warns(ConvergenceWarning, match="not solved in 8 steps"):
        assert res.model.fit().params.isna().all()


def test_long_fits_show_progress(res, monkeypatch, capsys):
    res.model.fit(disp=True)
    assert not capsys.readouterr().err
    monkeypatch.setattr("statsmodels_ortho._progress.DELAY", 0)
    res.model.fit()
    assert not capsys.readouterr().err  # the output is piped
    res.model.fit(disp=True)
    assert "Crossed effects, q=3" in capsys.readouterr().err


def test_links_have_no_direction():
    data = links()
    res, swap = fit(data, NODES, "logit"), data.index % 2 == 0
    assert (res.cov_type, res.n_groups, res.corrected_terms) == ("nonrobust", 24, ["nodes(a, b)"])
    mixed = data.assign(a=data.a.mask(swap, data.b).astype(str), b=data.b.mask(swap, data.a) * 1.0)
    assert_same(fit(mixed, NODES, "logit"), res)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(mixed), res.predict())
    assert_same(loaded.get_margeff(), res.get_margeff())
    with pytest.warns(InferenceWarning, match="cut across nodes"):
        assert res.model.fit(cov_kwds={"groups": np.arange(len(data))}).cov_type == "cluster"


def test_repeated_pairs_need_occasions():
    data = pd.concat([links(seed=k).assign(year=k) for k in range(2)], ignore_index=True)
    data.loc[data.year == 1, ["a", "b"]] = data.loc[data.year == 1, ["b", "a"]].to_numpy()
    with pytest.raises(ValueError, match=r"listed again.*276 rows.*subset="):
        model_of(NODES, data, "logit")
    assert fit(data, NODES, "logit", time="year").nobs == 552
    by_term, by_column = (
        fit(data, f, "logit") for f in ("y ~ x | year + nodes(a, b)", "y ~ x | nodes(a, b)^year")
    )
    assert (by_term.n_groups, by_column.n_groups, list(by_term.later_effects)) == (24, 48, ["year"])


@pytest.mark.parametrize(
    ("error", "text", "call"),
    [
        (ValueError, "linked to itself", lambda d: fit(d.assign(b=d.b.shift(fill_value=0)), NODES)),
        (FormulaError, "two different columns", lambda d: fit(d, "y ~ x | nodes(a)")),
        (FormulaError, "two different columns", lambda d: fit(d, "y ~ x | nodes(a, a)")),
        (FormulaError, "slopes", lambda d: fit(d, "y ~ 1 | nodes(a, b)[x]")),
        (FormulaError, "no unit", lambda d: fit(d, "y ~ lag(x) | nodes(a, b)", time="a")),
        (ValueError, "prelim='split'", lambda d: model_of(NODES, d).fit(2, "split")),
        (ValueError, "'parametric'", lambda d: fit(d, NODES).bootstrap(method="cluster")),
        (ValueError, "OrthoGMM", lambda d: OrthoGMM(model_of(NODES, d), print, [0])),
        (AttributeError, "nodes' effects", lambda d: fit(d, NODES).effect_moments()),
        (AttributeError, "fall into units", lambda d: model_of(NODES, d).loglike([1.0])),
    ],
)
def test_what_links_refuse(error, text, call):
    with pytest.raises(error, match=text):
        call(links(n_nodes=12))


def test_averages_of_the_effects_ignore_what_no_row_can_see():
    """A solver may move the workers' multipliers up and the firms' down, as far as it likes."""
    res = OrthoFE.from_formula("y ~ x | worker + firm", movers(), family="probit").fit()
    before, run = res.average(special.expit), res._source.run
    projection = run.system.handling.projection(run.point(3), 3)
    projection.multipliers[0] += 0.01 * np.where(np.arange(175) < 150, 1, -1)
    vars(projection).pop("settled_multipliers", None)
    assert_allclose(before._source.target.estimate(run.system, run.point(3), 3), before.params)
