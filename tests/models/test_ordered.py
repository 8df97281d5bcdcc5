"""Ordered probit and logit, against statsmodels, a user's family and the binary fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, panel
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from statsmodels_ortho import Family, FormulaError, InferenceWarning, OrthoFE
from statsmodels_ortho.families.base import Distribution
from statsmodels_ortho.families.registry import resolve_family

CUTS = np.array([-0.8, 0.0, 1.0])
LABELS = ["poor", "fair", "good", "great"]
LAWS = {"oprobit": stats.norm, "ologit": stats.logistic}


def ordered(family="oprobit", n_units=150, n_periods=4, seed=0):
    data, rng = panel("gaussian", n_units, n_periods, seed), np.random.default_rng([seed, 2])
    effects = rng.normal(size=n_units)[data.id]
    x = rng.normal(effects / 2)
    latent = x + effects + LAWS[family].rvs(size=len(data), random_state=rng)
    return data.assign(x=x, index=x + effects, y=np.digitize(latent, CUTS))


def fit(data, formula="y ~ x + d | id", family="oprobit", **options):
    return OrthoFE.from_formula(formula, data, family=family).fit(**options)


@pytest.fixture(scope="module")
def res():
    data = ordered()
    return fit(data.assign(y=pd.Categorical.from_codes(data.y, LABELS, ordered=True)))


def written_out(cdf):
    def logpdf(y, index, second, third):
        below = [0.0, *(cdf(cut - index) for cut in (0.0, second, third)), 1.0]
        return np.log(sum((y == k) * (below[k + 1] - below[k]) for k in range(4)))

    return Family(logpdf, support=range(4), shape={"second": 0.7, "third": 1.6})


@pytest.mark.parametrize("family, cdf", [("oprobit", special.ndtr), ("ologit", special.expit)])
def test_the_closed_forms_are_the_general_sums(family, cdf):
    ours, theirs = (
        resolve_family(family).with_categories(range(4)),
        resolve_family(written_out(cdf)),
    )
    y, index, shape = np.arange(40.0) % 4, np.linspace(-2, 4, 40), np.array([0.6, 1.7])
    for a, b in zip(ours.row_terms(y, index, shape, 6), theirs.row_terms(y, index, shape, 6)):
        assert_allclose(a, b, rtol=1e-7, atol=1e-9)
    assert_allclose(ours.information(index, shape), theirs.information(index, shape), atol=1e-10)
    expected = Distribution.mean_series(theirs, index, shape, 3)
    assert_allclose(np.arange(4) @ ours.mean_series(index, shape, 3), expected, atol=1e-10)


@pytest.mark.parametrize("family", LAWS)
def test_far_tails_stay_accurate(family):
    ours, shape = resolve_family(family).with_categories(range(3)), np.array([0.5])
    index, law = np.array([29.0, 31.0, 60.0, 900.0]), LAWS[family]
    upper, lower = law.logcdf(0.5 - index), law.logcdf(-index)
    expected = upper + np.log1p(-np.exp(lower - upper))
    assert_allclose(ours.logpdf(np.ones(4), index, *shape), expected, rtol=1e-12)
    assert_allclose(ours.logpdf(np.ones(4), 0.5 - index, *shape), expected, rtol=1e-12)
    assert all(np.isfinite(part).all() for part in ours.row_terms(np.zeros(4), index, shape, 3))


@pytest.mark.parametrize("family", LAWS)
def test_the_mle_is_statsmodels_with_dummies(family):
    data = ordered(family, 12, 12)
    data = data[data.groupby("id").y.transform("nunique") > 1]
    with pytest.warns(InferenceWarning):  # of few clusters
        mle = fit(data, "y ~ x | id", family, q=0, prelim="mle")
    design = pd.get_dummies(data[["x", "id"]], columns=["id"], drop_first=True, dtype=float)
    model = OrderedModel(data.y, design, distr=family[1:])
    theirs = model.fit(method="bfgs", gtol=1e-7, maxiter=500, disp=False)
    cuts = model.transform_threshold_params(theirs.params)[1:-1]
    assert_allclose(mle.params, [theirs.params["x"], *(cuts[1:] - cuts[0])], rtol=1e-4)
    assert_allclose(mle.llf, theirs.llf, rtol=1e-8)
    assert_allclose(mle.predict(), theirs.predict(), atol=1e-4)


@pytest.mark.parametrize("family", ["probit", "logit"])
@pytest.mark.parametrize("terms", ["id", "id + firm"])
def test_two_categories_are_the_binary_fit(family, terms, data):
    data = data.assign(rating=2 * data.y + 3, firm=data.index % 13)
    binary = fit(data, f"y ~ x + d | {terms}", family)
    two = fit(data, f"rating ~ x + d | {terms}", f"o{family}")
    assert_same(two, binary)
    assert_allclose(two.predict()[5], binary.predict(), atol=1e-7)
    effects, expected = two.get_margeff(), binary.get_margeff()
    assert_allclose(effects.params[["x: P(rating=5)", "d: P(rating=5)"]], expected.params, 1e-6)
    assert_allclose(effects.bse[["x: P(rating=3)", "d: P(rating=3)"]], expected.bse, 1e-4)
    assert "No row has rating = 4, which is left out." in two.notes


@pytest.mark.parametrize("family", LAWS)
def test_three_periods_are_enough(family):
    data = ordered(family, 5000, 3)
    out, mle = (fit(data, "y ~ x | id", family, **k) for k in ({}, {"q": 0, "prelim": "mle"}))
    truth = [1.0, *(CUTS[1:] - CUTS[0])]
    assert (np.abs(out.params - truth) < 3 * out.bse).all() and (mle.params / truth > 1.3).all()
    densities = LAWS[family].pdf(CUTS[:, None] - data["index"].to_numpy()).mean(axis=1)
    effects = out.get_margeff()
    assert (
        np.abs(effects.params + np.diff(densities, prepend=0, append=0)) < 3 * effects.bse
    ).all()


def test_labels_name_thresholds_predictions_and_averages(res):
    assert list(res.params.index) == ["x", "d", "cut fair/good", "cut good/great"]
    assert res.model.exog_names == list(res.params.index)
    assert_same(res, fit(ordered().assign(y=lambda d: 10 * d.y - 7)))
    new = ordered().head(3).assign(x=[0.0, np.nan, 1.0])
    loaded = pickle.loads(pickle.dumps(res))
    below = special.ndtr(
        np.r_[0, res.params[2:]] - res.predict(new, which="linear").to_numpy()[:, None]
    )
    assert_allclose(loaded.predict(new), np.diff(below, prepend=0, append=1))
    assert list(loaded.predict(new)) == LABELS
    shares = loaded.average_outcome({"d": [0, 1]}).params
    assert shares.index[5] == "d=1: P(y=fair)" and abs(shares.sum() - 2) < 1e-9
    changes = res.get_margeff(variables="d", dummy=True).params
    assert_allclose(changes, shares[4:].to_numpy() - shares[:4].to_numpy(), atol=1e-9)
    assert res.get_margeff(method="eydx", by="g").params.index[1] == "x: P(y=poor) | g=b"
    assert res.t_test("cut good/great = cut fair/good").pvalue < 1e-6


def test_the_declared_order_counts(res):
    data = ordered()
    backwards = pd.Categorical(data.y, [3, 9, 2, 1, 0], ordered=True)
    out = fit(data.assign(y=backwards))
    assert_allclose(out.params[:2], -res.params[:2], rtol=1e-6)
    assert_allclose(out.params["cut 1/0"], res.params["cut good/great"], rtol=1e-6)
    assert "No row has y = 9, which is left out." in out.notes


def test_draws_follow_the_categories_probabilities(res):
    family, shape = resolve_family("ologit").with_categories(range(4)), np.array([0.5, 2.0])
    draws = family.sample(np.full(40_000, 0.3), shape, np.random.default_rng(0))
    expected = np.diff(special.expit(np.r_[0, shape] - 0.3), prepend=0, append=1)
    assert_allclose(np.bincount(draws.astype(int)) / 40_000, expected, atol=0.008)
    assert res.bootstrap(3, method="parametric", rng=0).n_boot_failed == 0


def test_outcomes_that_are_not_ordered_or_not_identified():
    data = ordered()
    steps = data.y.clip(*(data.id % 3 + k for k in (0, 1)))
    for y, message in [
        (data.y / 2, "must be whole numbers or an ordered categorical"),
        (data.y.map(LABELS.__getitem__), "labels without an order"),
        (data.index, "2 to 50 categories"),
        (steps, "No unit has outcomes both below and above y = "),
        (data.y.mask(data.d * (data.time == 1) > 0, 4), "every row with y = 4 is predicted"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(data.assign(y=y, e=data.d * (data.time == 1)), "y ~ x + e | id")
    with pytest.warns(
        InferenceWarning, match="Only 3 (row.*have y = 4|unit.*above y = 3)"
    ) as caught:
        assert fit(data.assign(y=data.y.mask(data.x.rank() > 597, 4).iloc[::-1].values)).converged
    assert len(caught) == 2
    with pytest.raises(FormulaError, match="not supported in the oprobit family"):
        OrthoFE.from_formula("y ~ past_sum(y) | id", data, family="oprobit", time="time")
