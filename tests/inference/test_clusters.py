"""Clusters in several ways and across units, against sums over pairs of rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import movers, panel, unbalanced
from numpy.testing import assert_allclose

from statsmodels_ortho import InferenceWarning, OrthoFE, OrthoGMM
from statsmodels_ortho.inference.covariance.clustered import Clustered
from statsmodels_ortho.inference.covariance.clusters import Clusters, Way
from statsmodels_ortho.inference.covariance.influence import Part


def over_pairs(influence, *ways):
    """Add up the products of all pairs of rows that share a cluster."""
    shared = np.any([np.equal.outer(*[np.asarray(way)] * 2) for way in ways], axis=0)
    return influence.T @ shared @ influence


def grid(family, size=32):
    data = unbalanced(panel(family, size, size))
    rng = np.random.default_rng(0)
    return data.assign(
        x=data.x + rng.normal(size=size + 1)[data.time] * data.id / size, c=data.index % 31
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("ways", [["id", "time"], ["time"], ["id", "time", "c"], ["c", "time"]])
def test_any_clusters_give_the_dummy_regressions_errors(family, ways):
    data = grid(family)
    model = OrthoFE.from_formula("y ~ x + d | id + time", data, family=family, weights="w")
    res = model.fit(cov_kwds={"groups": ways, "use_correction": False})
    kind = sm.families.Gaussian() if family == "gaussian" else sm.families.Poisson()
    dense = smf.glm("y ~ x + d + C(id) + C(time)", data, family=kind, var_weights=data.w)
    params = dense.fit(tol=1e-13).params.to_numpy()
    bread = np.linalg.inv(-dense.hessian(params, scale=1.0))[-2:]
    expected = over_pairs(dense.score_obs(params, scale=1.0) @ bread.T, *(data[w] for w in ways))
    assert_allclose(res.cov_params().iloc[:2, :2], expected, rtol=1e-5)

    count, n = data[ways].nunique().min(), len(data)
    factor = count / (count - 1) * (1 if "id" in ways else n / (n - 32))
    corrected = res.get_robustcov_results(groups=ways, use_t=True)
    assert_allclose(corrected.cov_params(), res.cov_params() * factor)
    assert f"small-sample factor is {factor:.4f}" in " ".join(corrected.notes)
    assert corrected.use_t and corrected.df_resid_inference == count - 1 and not res.use_t


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("terms", ["id", "id + time"])
def test_the_mean_outcome_has_the_two_way_error_of_a_mean(family, terms):
    data = grid(family)
    model = OrthoFE.from_formula(f"y ~ x + d | {terms}", data, family=family, weights="w")
    res = model.fit(cov_kwds={"groups": "id + time", "use_correction": False})
    shares = (data.w / data.w.sum()).to_numpy()
    influence = shares * (data.y.to_numpy() - shares @ data.y)
    expected = over_pairs(influence, data.id, data.time)
    assert_allclose(res.average_outcome().bse ** 2, expected, rtol=1e-4)
    if family == "gaussian":  # these go through the general equations, not the closed form
        assert_allclose(res.get_margeff().bse, res.bse[:2], rtol=1e-4)
    assert res.q_diagnostic().df == 0


@pytest.mark.parametrize(
    "family, formula, options",
    [
        ("gaussian", "y ~ lag(y) + x | id", {}),
        ("gaussian", "y ~ x | id[w]", {"prelim": "split", "n_splits": 2, "rng": 0}),
        ("poisson", "y ~ x | id[w]", {}),
        ("probit", "y ~ x + d | id + time", {}),
    ],
)
def test_the_rows_influences_add_up_to_the_units(family, formula, options):
    """Clusters within units add nothing to those of the units."""
    data = grid(family)
    res = OrthoFE.from_formula(formula, data, family=family, time="time").fit(**options)
    run = res._source.run
    rows = run.system.units.owners
    ways = Way("id", rows), Way("row", np.arange(len(rows)), n_cut=32)
    by_row = res._with_run(run.with_covariance(Clustered(Clusters(ways))), None, first_time=False)
    for derived in (lambda r: r, lambda r: r.get_margeff(), lambda r: r.average(np.square)):
        assert_allclose(derived(by_row).bse, derived(res).bse, rtol=1e-5)


def test_shocks_to_a_period_widen_the_errors_of_a_dynamic_model():
    """The lag's error is near that of least squares with dummies, whose bias is small here."""
    data = panel("gaussian", 40, 40)
    rng = np.random.default_rng(0)
    data["y"] += 2 * rng.normal(size=41)[data.time]
    data["before"] = data.groupby("id").y.shift()
    options = {"cov_kwds": {"groups": ["id", "time"]}}
    model = OrthoFE.from_formula("y ~ lag(y) + x | id", data, time="time")
    res = model.fit(**options)
    with pytest.warns(Warning, match="previous outcome"):
        static = OrthoFE.from_formula("y ~ before + x | id", data).fit(**options)
    assert_allclose(res.bse, static.bse, rtol=0.1)
    assert res.bse.iloc[0] > 3 * res.get_robustcov_results(groups="id").bse.iloc[0]
    with pytest.raises(ValueError, match=r"lagged outcome.*groups=\['id', 'time'\]"):
        res.get_robustcov_results(groups="time")


def test_a_crossed_mle_has_the_two_way_errors_of_the_dummy_logit():
    data = grid("logit")
    model = OrthoFE.from_formula("y ~ x + d | id + time", data, family="logit")
    res = model.fit(q=0, prelim="mle", cov_kwds={"groups": ["id", "time"], "use_correction": False})
    data = data[data.groupby("id").y.transform("nunique") > 1]
    dense = smf.logit("y ~ x + d + C(id) + C(time)", data).fit(disp=False)
    influence = dense.model.score_obs(dense.params) @ dense.cov_params().to_numpy()[:, -2:]
    assert_allclose(res.cov_params(), over_pairs(influence, data.id, data.time), rtol=1e-3)
    with pytest.raises(ValueError, match="by 'id' as well"):
        res.get_robustcov_results(groups="time")
    # The same holds if the periods are not corrected, or are no term at all.
    for terms, dummies in [("id + time", "C(id) + C(time)"), ("id", "C(id)")]:
        model = OrthoFE.from_formula(f"y ~ x + d | {terms}", data, family="logit")
        kwds = {"groups": ["id", "time"], "use_correction": False}
        res = model.fit(q=0, prelim="mle", correct="first", cov_kwds=kwds)
        dense = smf.logit(f"y ~ x + d + {dummies}", data).fit(disp=False)
        influence = dense.model.score_obs(dense.params) @ dense.cov_params().to_numpy()[:, -2:]
        assert_allclose(res.cov_params(), over_pairs(influence, data.id, data.time), rtol=1e-3)


@pytest.fixture(scope="module")
def nested():
    data = panel("probit", 400, 4)
    data = data.assign(cohort=data.id % 37, region=data.id // 11)
    return data, OrthoFE.from_formula("y ~ x + d | id", data, family="probit").fit()


def test_two_ways_of_whole_units_in_any_family(nested, monkeypatch):
    data, res = nested
    monkeypatch.setattr("statsmodels_ortho.estimation.solving.orders.find_root", None)  # no refit
    both, first, second, cells = (
        res.get_robustcov_results(groups=groups, use_correction=False).get_margeff().cov_params()
        for groups in (["cohort", "region"], "cohort", "region", "cohort^region")
    )
    assert_allclose(both, first + second - cells, rtol=1e-6)


def test_every_way_to_pass_clusters_gives_the_same(nested):
    data, res = nested
    columns = data[["cohort", "region"]]
    fitted = res.model.fit(cov_kwds={"groups": ["cohort", "region"]})
    for groups in (columns, columns.to_numpy(), (data.cohort, "region"), columns.iloc[::-1]):
        assert_allclose(res.get_robustcov_results(groups=groups).bse, fitted.bse)
    assert_allclose(fitted.get_robustcov_results(groups="id").bse, res.bse)
    assert_allclose(
        fitted.get_robustcov_results("nonrobust").bse, res.model.fit(cov_type="nonrobust").bse
    )
    changed = res.bootstrap(3, rng=0).get_robustcov_results(groups=columns)
    assert changed.cov_type == "cluster" and changed.bootstrap_draws is None
    for saved in (changed, fitted):
        loaded = pickle.loads(pickle.dumps(saved))
        assert_allclose(loaded.get_margeff().bse, fitted.get_margeff().bse)
    gmm = OrthoGMM(res.model, lambda z, theta, eta, mu: [eta - mu[0]], [0.0], level="unit")
    assert_allclose(gmm.fit(first_step=changed).bse, fitted.effect_moments().bse["mean"], 1e-4)


def test_missing_clusters_drop_rows_in_a_fit_and_are_refused_after_it():
    data = grid("gaussian")
    data = data.assign(a=data.id.mask(data.index % 50 == 0), b=data.time.mask(data.index % 70 == 1))
    model = OrthoFE.from_formula("y ~ x | id", data)
    res = model.fit(cov_kwds={"groups": ["a", "b"]})
    complete = OrthoFE.from_formula("y ~ x | id", data.dropna()).fit(cov_kwds={"groups": "a + b"})
    assert res.nobs == complete.nobs < len(data)
    assert_allclose(pickle.loads(pickle.dumps(res)).get_margeff().bse, complete.get_margeff().bse)
    with pytest.raises(ValueError, match=r"\(a\) are missing in .* fit again"):
        model.fit().get_robustcov_results(groups="a")


def test_what_clusters_rule_out(nested):
    res = nested[1]
    with pytest.raises(ValueError, match="resamples whole units in one way"):
        res.get_robustcov_results(groups="cohort + region").bootstrap(2)
    with pytest.raises(ValueError, match="would be ignored"):
        res.get_robustcov_results("nonrobust", groups="region")
    with pytest.raises(TypeError, match="Did you mean 'groups'"):
        res.get_robustcov_results(group="region")
    with pytest.raises(ValueError, match="'regoin' is not a column"):
        res.get_robustcov_results(groups=["cohort", "regoin"])


def two_way(values, leading):
    ways = tuple(Way(name, codes) for name, codes in zip("ab", np.divmod(np.arange(16), 4)))
    clusters, influence = Clusters(ways, False), [Part(values, np.arange(16))]
    return clusters.covariance(influence), *clusters.positive_covariance(influence, leading)[:2]


def test_negative_eigenvalues_become_zero_in_any_units():
    values = np.random.default_rng(0).normal(size=(16, 4))
    raw, fixed, changed = two_way(values, 0)
    cells = values.reshape(4, 4, 4)
    scale = np.sqrt((cells.sum(0) ** 2).sum(0) + (cells.sum(1) ** 2).sum(0))
    eigenvalues, vectors = np.linalg.eigh(raw / np.outer(scale, scale))
    assert changed and eigenvalues[0] < 0
    expected = vectors * np.maximum(eigenvalues, 0) @ vectors.T * np.outer(scale, scale)
    assert_allclose(fixed, expected, atol=1e-10)
    units = np.array([1e-9, 1, 1e9, 1])
    assert_allclose(two_way(values * units, 0)[1] / np.outer(units, units), fixed, atol=1e-9)
    # Slopes are repaired alike with and without a shape beside them.
    apart = two_way(values, 3)[1]
    assert_allclose(apart[:3, :3], two_way(values[:, :3], 0)[1], atol=1e-10)
    assert np.linalg.eigvalsh(np.nan_to_num(apart))[0] > -1e-10


def test_a_repair_warns_and_a_negative_variance_is_missing():
    checkerboard = (-1.0) ** np.add(*np.divmod(np.arange(16), 4))
    assert np.isnan(two_way(checkerboard[:, None] + 0.01, 0)[1]).all()
    data = movers("gaussian")
    noise = np.random.default_rng(0).normal(size=(len(data), 8))
    model = OrthoFE(data.y, pd.DataFrame(noise), data.worker)
    with pytest.warns(InferenceWarning) as caught:
        res = model.fit(cov_kwds={"groups": [data.index % 3, data.year]})
    assert any("negative eigenvalues were set to zero" in str(w.message) for w in caught)
    assert np.linalg.eigvalsh(res.cov_params().fillna(0.0))[0] > -1e-12
