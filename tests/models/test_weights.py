"""Weights and trials, against repeated rows and against statsmodels with all the dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import TEAMS, links, movers, panel, unbalanced
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.base.model import GenericLikelihoodModel

from statsmodels_ortho import (
    Family,
    FormulaError,
    OrthoFE,
    OrthoGMM,
    OrthoMixin,
    OrthoTeams,
)

PLAIN = {"use_correction": False}


def with_counts(data, unit="id"):
    """Return the data with whole weights k, and the same with each unit repeated k times."""
    data = data.assign(k=1 + data[unit] % 3 + 4 * (data[unit] % 7 == 0), original=data[unit])
    copies = data.loc[data.index.repeat(data.k)]
    ids = copies[unit] * 10 + copies.groupby(level=0).cumcount()
    return data, copies.assign(**{unit: ids}).reset_index(drop=True)


def assert_equal_results(first, second, tolerance=1e-6):
    assert_allclose(first.params, second.params, rtol=tolerance, atol=1e-9)
    assert_allclose(first.bse, second.bse, rtol=100 * tolerance, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, formula",
    [
        ("probit", "y ~ x + d | id"),
        ("logit", "y ~ x + d + C(g) | id + time"),
        ("probit", "y ~ lag(y) + x | id"),
        ("tobit", "y ~ x | id"),
        ("poisson", "y ~ x + d | id + time"),
        ("gaussian", "y ~ x + d + C(g) + w | id"),
        ("gaussian", "y ~ x | id[w]"),
    ],
)
def test_whole_weights_are_repeated_units(family, formula, first_term_only):
    """Copies of a unit are one cluster, so the errors agree too."""
    data = panel(family, 120, 6)
    data, repeated = with_counts(data if "[" in formula else unbalanced(data))
    options = {"family": family, "time": "time"}
    ours = OrthoFE.from_formula(formula, data, weights="k", **options).fit()
    theirs = OrthoFE.from_formula(formula, repeated, **options).fit(cov_kwds={"groups": "original"})
    assert_equal_results(ours, theirs)
    assert_allclose(ours.effects, theirs.effects.loc[ours.effects.index * 10], atol=1e-6)
    for average in (lambda r: r.get_margeff(by="d"), lambda r: r.average(special.expit)):
        assert_equal_results(average(ours), average(theirs))


def test_weights_reach_the_diagnostic_the_bootstrap_and_gmm(compiled):
    data, repeated = with_counts(panel("probit", 100))
    ours = OrthoFE.from_formula("y ~ x + d | id", data, family="probit", weights="k").fit()
    model = OrthoFE.from_formula("y ~ x + d | id", repeated, family="probit")
    theirs = model.fit(cov_kwds={"groups": "original"})
    assert_allclose(ours.q_diagnostic().statistic, theirs.q_diagnostic().statistic, rtol=1e-4)
    draws = [res.bootstrap(4, rng=0).bootstrap_draws for res in (ours, theirs)]
    assert_allclose(*draws, rtol=1e-6)
    for at in ("mean", "median"):
        assert_equal_results(ours.get_margeff(at), theirs.get_margeff(at))
    moment = lambda z, theta, eta, mu: [z.y * eta - mu[0]]  # noqa: E731
    gmm = [OrthoGMM(res.model, moment, [0.0]) for res in (ours, theirs)]
    first = gmm[0].fit(first_step=ours)
    assert_equal_results(first, gmm[1].fit(first_step=theirs))
    assert abs(gmm[0].momcond(first.params, ours).mean()) < 1e-9
    loglike = [res.model.loglike([1.0, 0.1]) / res.nobs for res in (ours, theirs)]
    assert_allclose(*loglike)


def test_a_users_likelihood_takes_weights():
    class Logit(OrthoMixin, GenericLikelihoodModel):
        support, independent_rows = (0, 1), True

        def block_loglike(self, params, eta, endog, exog):
            return special.log_expit((2 * endog - 1) * (exog @ params + eta))

    data = with_counts(panel("logit", 80))[0]
    ours = Logit(data.y, data[["x"]], data.id, weights=data.k).fit()
    built_in = OrthoFE.from_formula("y ~ x | id", data, family="logit", weights="k").fit()
    assert_equal_results(ours, built_in, 1e-5)
    with pytest.raises(ValueError, match="vary within 80 unit.*Your own likelihood"):
        Logit.from_formula("y ~ x | id", data, weights="w")


def with_dummies(formula, data, family, weights):
    model = sm.families.Gaussian() if family == "gaussian" else sm.families.Poisson()
    return smf.glm(formula, data, family=model, var_weights=weights).fit(tol=1e-13)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.filterwarnings("ignore:.*Poisson pseudo-likelihood")
def test_any_row_weights_give_the_weighted_dummy_regression(family, fast, request):
    request.getfixturevalue("compiled") if fast else None
    data = movers(family, 60, 8).query("y.groupby(worker).transform('max') != 0", engine="python")
    data = data.assign(w=np.random.default_rng(0).lognormal(size=len(data)) * 1e4)
    model = OrthoFE.from_formula(
        "y ~ x + d | worker + firm + year", data, family=family, weights="w"
    )
    res, mle = model.fit(cov_kwds=PLAIN), model.fit(q=0, prelim="mle")
    theirs = with_dummies("y ~ x + d + C(worker) + C(firm) + C(year)", data, family, data.w)
    bread = np.linalg.pinv(-theirs.model.hessian(theirs.params.to_numpy(), scale=1.0))[-2:]
    scores = pd.DataFrame(theirs.model.score_obs(theirs.params.to_numpy(), scale=1.0) @ bread.T)
    assert_allclose(res.params[:2], theirs.params[["x", "d"]], rtol=1e-8)
    errors = np.linalg.norm(scores.groupby(data.worker.to_numpy()).sum(), axis=0)
    assert_allclose(res.bse[:2], errors, rtol=1e-5)
    assert_allclose(mle.fittedvalues, theirs.fittedvalues, rtol=1e-6, atol=1e-8)
    assert_allclose(res.average_outcome().params, np.average(data.y, weights=data.w))
    # The closed form solves the general equations.
    run = res._source.run
    assert np.abs(run.system.equations(run.point(3), 3)).max() < 1e-8
    assert "Weighted by:" in str(res.summary())


def test_gaussian_weights_are_precisions_where_the_model_gives_the_errors():
    data = unbalanced(panel("gaussian", 60))
    data["w"] *= data.groupby("id").y.transform("size") ** 2
    model = OrthoFE.from_formula("y ~ x + d | id + time", data, weights="w")
    res = model.fit(cov_type="nonrobust", correct="all")
    theirs = smf.wls("y ~ x + d + C(id) + C(time)", data, weights=data.w).fit()
    assert_allclose(res.bse[:2], theirs.bse[["x", "d"]], rtol=1e-3)
    system, rng = res._source.run.system, np.random.default_rng(0)
    draws = [system.redraw(res._source.run.point(3), rng, 0, None) for _ in range(200)]
    variances = np.var([draw.likelihood.rows.y for draw in draws], axis=0)
    weights = data.sort_values("id", kind="stable").w / data.w.mean()
    assert_allclose(np.mean(variances * weights), res.params["sigma2"], rtol=0.03)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_weighted_links(family):
    data = links(family, 14)
    data["w"] = np.random.default_rng(0).uniform(0.2, 3, len(data))
    res = OrthoFE.from_formula("y ~ x | nodes(a, b)", data, family=family, weights="w").fit()
    design = np.column_stack([data.x, np.eye(14)[data.a] + np.eye(14)[data.b]])
    model = sm.families.Gaussian() if family == "gaussian" else sm.families.Poisson()
    theirs = sm.GLM(data.y, design, model, var_weights=data.w).fit(cov_type="HC0", tol=1e-13)
    assert_allclose(res.params["x"], theirs.params.iloc[0], rtol=1e-6)
    assert_allclose(res.bse["x"], theirs.bse.iloc[0] * np.sqrt(91 / 90), rtol=1e-4)


@pytest.mark.parametrize("family", ["probit", "gaussian"])
@pytest.mark.parametrize("options", [{}, {"prelim": "split", "n_splits": 2, "rng": 0}])
def test_the_scale_of_weights_does_not_matter(family, options):
    data = panel(family, 100, 6)
    weights = data.w if family == "gaussian" else data.groupby("id").w.transform("first")
    first, second = (
        OrthoFE(data.y, data.x, data.id, family=family, weights=weights * scale).fit(**options)
        for scale in (1e-9, 1e12)
    )
    assert_equal_results(first, second)
    assert abs(first.params["x"] - 1) < 3 * first.bse["x"]


def test_zero_and_missing_weights_drop_rows_that_still_supply_lags():
    data = panel("gaussian", 60)
    data.loc[data.time == data.time.min() + 1, "w"], data.loc[4, "w"] = 0.0, np.nan
    res = OrthoFE.from_formula("y ~ lag(x) | id", data, time="time", weights="w").fit()
    assert "Dropped 60 row(s) with zero weights." in res.notes
    assert "Dropped 1 row(s) with missing values (w: 1)." in res.notes
    kept = data.assign(before=data.groupby("id").x.shift()).query("w > 0")
    by_hand = OrthoFE.from_formula("y ~ before | id", kept, weights="w").fit()
    assert res.nobs == by_hand.nobs == 179
    assert_equal_results(res, by_hand)


def test_saved_results_keep_their_weights_and_trials():
    data = with_counts(grouped("logit"))[0]
    model = OrthoFE(data.y, data.x, data.id, family="logit", weights=data.k, trials=data.n)
    res = model.fit()
    loaded = pickle.loads(pickle.dumps(res))
    assert_equal_results(loaded.get_margeff(), res.get_margeff(), 1e-9)
    assert_allclose(loaded.predict(data[["x"]], groups=data.id), res.fittedvalues)


def test_what_cannot_take_weights_says_so(articles):
    data = movers("gaussian").assign(w=lambda d: 1.0 + d.d, b=lambda d: d.worker % 2 + 1)
    res = OrthoFE.from_formula("y ~ x | worker + firm", data, weights="w").fit()
    with pytest.raises(ValueError, match="cannot read z.y"):
        OrthoGMM(res.model, lambda z, t, eta, mu: [z.y - mu[0]], [0.0]).fit(first_step=res)
    with pytest.raises(ValueError, match="'nonrobust' is not available with weights"):
        model = OrthoFE.from_formula("d ~ x | worker", data, family="logit", weights="b")
        model.fit(cov_type="nonrobust")
    lagged = OrthoFE.from_formula("y ~ lag(y) | worker", data, weights="w", time="year")
    with pytest.raises(ValueError, match="not available with weights that vary"):
        lagged.fit(cov_type="nonrobust")
    with pytest.raises(TypeError, match="Only panel models take weights"):
        OrthoTeams.from_formula(TEAMS, articles, weights="quality")
    with pytest.raises(FormulaError, match="not supported with trials"):
        OrthoFE.from_formula("d ~ lag(d) | worker", data, family="logit", trials=2, time="year")


def grouped(family, n_units=80):
    data, rng = unbalanced(panel("gaussian", n_units, 4)), np.random.default_rng(0)
    index = data.x + rng.normal(size=n_units)[data.id]
    n = rng.integers(1, 5, len(data))
    probability = special.expit(index) if family == "logit" else special.ndtr(index)
    return data.assign(n=n, y=rng.binomial(n, probability), firm=rng.integers(12, size=len(data)))


def expanded(data):
    rows = data.loc[data.index.repeat(data.n)]
    return rows.assign(y=(rows.groupby(level=0).cumcount() < rows.y) * 1).reset_index(drop=True)


OWN_LOGIT = Family(lambda y, index: special.log_expit((2 * y - 1) * index), support="binary")


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, formula, options",
    [
        ("probit", "y ~ x + d | id", {}),
        ("cloglog", "y ~ x | id", {"q": 0, "prelim": "mle"}),
        ("logit", "y ~ x + d + C(g) | id + time", {"cov_type": "nonrobust"}),
        ("probit", "y ~ x + d | id + firm", {}),
        (OWN_LOGIT, "y ~ x | id", {}),
    ],
)
def test_trials_are_the_expanded_rows(family, formula, options):
    data = grouped("probit")
    ours = OrthoFE.from_formula(formula, data, family=family, trials="n").fit(**options)
    theirs = OrthoFE.from_formula(formula, expanded(data), family=family).fit(**options)
    assert_equal_results(ours, theirs, 1e-5)
    assert_equal_results(ours.get_margeff(), theirs.get_margeff(), 1e-5)
    assert ours.corrected_terms == theirs.corrected_terms
    assert_allclose(ours.effects, theirs.effects, atol=1e-5)
    assert (ours.nobs, dict(ours._state["header"])["No. Trials"]) == (len(data), str(theirs.nobs))


def test_many_trials_give_the_binomial_glm_and_binomial_draws():
    data = grouped("logit", 40)
    data["n"] = 10**5 * (data.n - 1)
    data["y"] = np.random.default_rng(0).binomial(data.n, special.expit(data.x + data.id / 40))
    model = OrthoFE.from_formula("y ~ x | id", data, family="logit", trials="n")
    mle = model.fit(q=0, prelim="mle", cov_type="nonrobust")
    assert f"Dropped {(data.n == 0).sum()} row(s) with zero trials." in mle.notes
    used = data.assign(failures=data.n - data.y)[data.n > 0]
    theirs = smf.glm("y + failures ~ x + C(id)", used, family=sm.families.Binomial()).fit()
    assert_allclose([mle.params["x"], mle.bse["x"]], [theirs.params["x"], theirs.bse["x"]], 1e-6)
    assert_allclose(mle.llf, theirs.llf, rtol=1e-7)
    drawn = mle.bootstrap(40, method="parametric", se="ordinary", rng=0)
    assert_allclose(drawn.bse, mle.bse, rtol=0.3)
