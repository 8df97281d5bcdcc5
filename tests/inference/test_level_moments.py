"""The moments of any term's effects, and their regression on traits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, fit, movers, pupils
from numpy.testing import assert_allclose

from statsmodels_ortho import (
    CollinearityWarning,
    FormulaError,
    InferenceWarning,
    OrthoFE,
    SpecificationWarning,
)
from statsmodels_ortho.inference.levels import regression


def unequal(rows=(2, 12)):
    """Teachers with few pupils have the larger variance, which one variance for all would miss."""
    data = pupils(rows=rows)
    sizes = data.groupby("id").y.transform("size")
    return data.assign(y=data.truth + (data.y - data.truth - data.x / 2) * 6 / sizes + data.x / 2)


def by_teacher(data, res):
    """Return each teacher's mean residual, and the mean product of two different ones."""
    rest = (data.y - res.params["x"] * data.x).groupby(data.id)
    sizes, sums = rest.size(), rest.sum()
    return sums / sizes, (sums**2 - rest.apply(lambda e: e @ e)) / (sizes * (sizes - 1)), sizes


@pytest.mark.parametrize("weights", ["levels", "rows"])
def test_a_gaussian_takes_each_levels_noise_from_its_own_rows(weights):
    data = unequal()
    res = fit(data, "y ~ x | id", "gaussian")
    means, squares, sizes = by_teacher(data, res)
    counts = sizes if weights == "rows" else None
    mean = np.average(means, weights=counts)
    variance = np.average(squares, weights=counts) - mean**2
    found = res.effect_moments(weights=weights).params
    assert_allclose(found, [mean, variance, variance**0.5], rtol=1e-9)


def test_a_variance_within_groups_takes_off_products_of_two_levels():
    data = unequal()
    res = fit(data, "y ~ x | id", "gaussian")
    means, squares, _ = by_teacher(data, res)
    table = means.to_numpy().reshape(-1, 10)
    products = (table.sum(axis=1) ** 2 - (table**2).sum(axis=1)) / 90
    found = res.effect_moments(within="school").params
    assert list(found.index) == ["variance", "sd"]
    assert found["variance"] == pytest.approx(squares.mean() - products.mean(), rel=1e-9)


@pytest.mark.parametrize("family", ["probit", "oprobit", "tobit", "poisson"])
def test_equal_weights_give_the_plain_average_of_the_units(family):
    res = fit(pupils(family), "y ~ x | id", family)
    plain, by_rows = res.effect_moments(), res.effect_moments(weights="rows")
    assert_allclose(by_rows.params, plain.params, rtol=1e-8)
    assert_allclose(by_rows.bse, plain.bse, rtol=0.03)


def dense_effects(data):
    """Return the centred workers' and firms' effects as linear maps of the outcome."""
    workers, firms = (pd.get_dummies(data[name]).to_numpy(float) for name in ("worker", "firm"))
    inverse = np.linalg.pinv(np.hstack([workers, firms]))
    of_workers, of_firms = np.split(inverse, [workers.shape[1]])
    centre = firms.mean(axis=0) @ of_firms
    return {"worker": of_workers + centre, "firm": of_firms - centre}


@pytest.mark.parametrize("term", ["worker", "firm"])
@pytest.mark.parametrize("is_random", [False, True])
def test_the_noise_of_crossed_levels_is_the_inverse_hessian(term, is_random, monkeypatch):
    if is_random:
        monkeypatch.setattr(regression, "_LIMITS", (48, 48))
    data = movers("gaussian", 400, 60)
    moments = fit(data, "y ~ 1 | worker + firm", "gaussian").effect_moments(term)
    run, maps = moments._source.run, dense_effects(data)[term]
    sample = moments._source.target.sources[0].samples.at(run.system, run.point(3))
    assert sample.regression.noise.is_random == is_random
    assert_allclose(sample.least_squares[0][0], maps @ data.y, atol=1e-7)
    variances = sample.own_noise[0, 0] + np.sum(sample.shared_noise[0] ** 2, axis=1)
    ratios = variances / np.sum(maps**2, axis=1)
    assert abs(ratios.mean() - 1) < (0.05 if is_random else 1e-7)
    assert ratios.std() < (0.2 if is_random else 1e-7)


def with_few_movers(seed, family="gaussian"):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"worker": np.arange(3000) // 5})
    spells = np.cumsum((data.worker.diff() != 0) | (rng.random(3000) < 0.12))
    data["firm"] = rng.integers(60, size=3001)[spells]
    latent = rng.normal(rng.normal(0, 0.4, 600)[data.worker] + rng.normal(0, 0.3, 60)[data.firm])
    return data.assign(y=latent if family == "gaussian" else 1 * (latent > 0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_ortho.InferenceWarning")
@pytest.mark.parametrize("family", ["gaussian", "probit"])
def test_variances_and_their_errors_are_right_with_few_movers(family):
    fits = [fit(with_few_movers(k, family), "y ~ 1 | worker + firm", family) for k in range(100)]
    for term, truth in ("worker", 0.16), ("firm", 0.09):
        moments = [res.effect_moments(term) for res in fits]
        values, errors = np.array([(m.params["variance"], m.bse["variance"]) for m in moments]).T
        assert abs(values.mean() - truth) < (0.3 if family == "gaussian" else 0.6) * values.std()
        assert 0.83 < np.sqrt(np.mean(errors**2)) / values.std() < 1.3


def test_a_slope_of_a_later_term_has_the_moments_of_its_gaps():
    rng = np.random.default_rng(0)
    job = np.arange(4000) // 2
    data = pd.DataFrame({"job": job, "firm": job // 40, "white": np.arange(4000) % 2})
    data["y"] = rng.normal(
        rng.normal(size=2000)[job] + rng.normal(1, 0.4, 50)[data.firm] * data.white
    )
    gaps = data.assign(y=data.y.diff())[data.white == 1]
    expected = fit(gaps, "y ~ 1 | firm", "gaussian").effect_moments()
    res = fit(data, "y ~ 1 | job + firm[white]", "gaussian")
    for term in "firm", "firm[white]":
        assert_allclose(res.effect_moments(term).params, expected.params, rtol=1e-7)
    assert_allclose(res.effect_moments("firm").bse, expected.bse, rtol=0.03)
    with pytest.raises(ValueError, match=r"not identified.*term='firm\[white\]'"):
        res.effect_table("firm")


@pytest.mark.parametrize("within", [None, "school"])
def test_a_regression_on_traits_is_least_squares_on_the_levels(within):
    data = pupils(rows=(2, 12))
    levels = data.groupby("id").agg({"y": "mean", "senior": "first", "school": "first"})
    res = fit(data, "y ~ 1 | id", "gaussian").get_robustcov_results(groups="school")
    found = res.effect_regression("~ senior", within=within)
    expected = smf.ols("y ~ senior" + " + C(school)" * bool(within), levels).fit(
        cov_type="cluster", cov_kwds={"groups": levels.school, "use_correction": False}
    )
    assert_allclose(found.params, expected.params[found.params.index], rtol=1e-9)
    assert_allclose(found.bse, expected.bse[found.params.index] * np.sqrt(30 / 29), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "probit"])
def test_a_regressions_errors_count_the_first_step(family):
    """Senior teachers' pupils have a far larger x, so the error in its slope is most of theirs."""
    data = pupils(family).assign(x=lambda d: d.x + 6 * d.senior)
    res = fit(data, "y ~ x | id", family)
    found = res.effect_regression("~ senior")
    assert found.bse["senior"] > 6 * 0.9 * res.bse["x"]
    assert_allclose(found.bootstrap(100, rng=0, se="ordinary").bse, found.bse, rtol=0.2)


def test_unconnected_levels_are_compared_within_their_sets():
    """Pupils never leave their school, and senior teachers gather in the good ones."""
    rng = np.random.default_rng(0)
    pupil = np.arange(12_000) // 4
    data = pd.DataFrame({"pupil": pupil, "school": pupil // 100})
    data["teacher"] = 6 * data.school + rng.integers(6, size=len(data))
    senior = rng.random(180) < np.arange(180) / 180
    data["senior"] = 1 * senior[data.teacher]
    data["y"] = rng.normal(data.school / 5 + rng.normal(0.5 * senior, 0.2)[data.teacher])
    res = fit(data, "y ~ 1 | pupil + teacher", "gaussian")
    with pytest.warns(InferenceWarning, match="fall into 30 sets"):
        slope = res.effect_regression("~ senior", "teacher")
    assert_allclose(slope.params, res.effect_regression("~ senior", "teacher", "school").params)
    assert abs(slope.params["senior"] - 0.5) < 2 * slope.bse["senior"] < 0.15
    spread = res.effect_moments("teacher", "school")
    truth = 0.04 + 0.25 * pd.Series(1.0 * senior).groupby(np.arange(180) // 6).var().mean()
    assert abs(spread.params["variance"] - truth) < 2 * spread.bse["variance"] < 0.03


def test_the_interval_and_the_test_of_an_sd_are_those_of_its_variance():
    moments = fit(pupils(n_teachers=60, sd=0.05, seed=1), "y ~ x | id", "gaussian").effect_moments()
    limits = moments.conf_int()
    assert limits.loc["variance", 0] < 0 == limits.loc["sd", 0] < moments.params["sd"]
    assert limits.loc["sd", 1] ** 2 == pytest.approx(limits.loc["variance", 1])
    assert moments.pvalues["sd"] == moments.pvalues["variance"] > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("method", ["effect_moments", "effect_table", "effect_distribution"])
@pytest.mark.parametrize("trials", [None, 10])
def test_dispersion_that_would_pass_for_spread_warns(method, trials):
    rng, data = np.random.default_rng(0), pupils(rows=10)
    chances = rng.beta(2, 2, len(data))
    counts = rng.poisson(14 * chances) if trials is None else rng.binomial(trials, chances)
    family = "poisson" if trials is None else "logit"
    res = fit(data.assign(y=counts), "y ~ x | id", family, trials=trials)
    with pytest.warns(SpecificationWarning, match="passes for spread"):
        getattr(res, method)()


def test_sampling_weights_of_counts_are_no_precisions():
    data = pupils("poisson").assign(w=np.random.default_rng(1).lognormal(size=2400))
    res = fit(data, "y ~ 1 | id", "poisson", weights="w", offset=data.x / 2)
    plain = fit(
        data.assign(w=data.groupby("id").w.transform("mean")),
        "y ~ 1 | id",
        "poisson",
        weights="w",
        offset=data.x / 2,
    )
    assert_allclose(res.effect_moments().params, plain.effect_moments().params, atol=0.02)


def test_thin_levels_that_drown_the_others_are_left_out():
    data = pupils("probit", 600, 60).assign(x=lambda d: d.x + d.truth / 2)
    data = data[data.groupby("id").cumcount() < 60 ** (data.id / 600)].copy()
    data["y"] = 1 * (np.random.default_rng(0).normal(data.x / 2 + data.truth) > 0)
    res = fit(data, "y ~ x | id")
    with pytest.warns(InferenceWarning, match="left out, since they have under 4 rows"):
        moments = res.effect_moments()
    assert (
        abs(moments.params["sd"] - data.groupby("id").truth.first().std())
        < 2 * moments.bse["sd"]
        < 0.1
    )
    assert len(res.effect_table()) == 600


def test_an_absorbed_trait_leads_to_the_regression():
    with pytest.warns(CollinearityWarning, match="'senior'.*effect_regression"):
        OrthoFE.from_formula("y ~ x + senior | id", pupils())


def test_levels_that_lack_a_trait_or_a_colleague_are_named():
    data = pupils().assign(senior=lambda d: d.senior.mask(d.id == 7))
    res = fit(data.assign(school=data.school.mask(data.id == 3, 99)), "y ~ x | id", "gaussian")
    with pytest.warns(InferenceWarning, match="have no 'senior': 7"):
        found = res.effect_regression("~ senior")
    with pytest.warns(InferenceWarning, match="alone in their 'school': 3"):
        res.effect_moments(within="school")
    assert_same(pickle.loads(pickle.dumps(found)), found)


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (ValueError, "trait 'x' changes within", lambda r: r.effect_regression("~ x")),
        (ValueError, "is an outcome", lambda r: r.effect_regression("~ y")),
        (ValueError, "not a column", lambda r: r.effect_regression("~ senor")),
        (FormulaError, "only the traits", lambda r: r.effect_regression("y ~ senior")),
        (FormulaError, "within=", lambda r: r.effect_regression("~ senior | school")),
        (ValueError, "collinear", lambda r: r.effect_regression("~ senior + I(1 - senior)")),
        (ValueError, "constant within", lambda r: r.effect_regression("~ school", None, "school")),
        (ValueError, "not finite", lambda r: r.effect_regression("~ np.log(senior)")),
        (ValueError, "changes within", lambda r: r.effect_moments(within="x")),
        (ValueError, "term must be", lambda r: r.effect_moments("firm")),
        (ValueError, "weights must be", lambda r: r.effect_moments(weights="x")),
    ],
)
def test_bad_calls_name_their_cause(error, message, call):
    with pytest.raises(error, match=message):
        call(fit(pupils(n_teachers=40), "y ~ x | id", "gaussian"))
