"""Arguments that are not columns of a formula's data: who lines up with whom."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_same, fit, panel
from numpy.testing import assert_allclose

from statsmodels_ortho import OrthoFE, OrthoTeams, PredictionWarning


@pytest.fixture(scope="module")
def counts():
    """The index is a permutation of 0, ..., n - 1, so labels and positions both fit."""
    return panel("poisson", 120).sample(frac=1, random_state=0)


UNLABELLED = {
    "arrays": lambda d, **k: OrthoFE(d.y.to_numpy(), d[["x"]].to_numpy(), d.id, **k),
    "lists": lambda d, **k: OrthoFE(d.y.tolist(), [d.x.to_numpy()], d.id, **k),
    "polars": lambda d, **k: OrthoFE(pl.Series(d.y), pl.from_pandas(d[["x"]]), d.id, **k),
    "polars formula": lambda d, **k: OrthoFE.from_formula(
        "y ~ x", pl.from_pandas(d), groups=d.id, **k
    ),
    "dict formula": lambda d, **k: OrthoFE.from_formula(
        "y ~ x", {"y": d.y.to_numpy(), "x": d.x.to_numpy()}, groups=d.id, **k
    ),
}


@pytest.mark.parametrize("form", UNLABELLED)
def test_a_series_beside_unlabelled_data_goes_by_position(form, counts):
    d, options = counts, {"cov_kwds": {"groups": counts.region}}
    expected = fit(d, "y ~ x | id", "poisson", exposure="w").model.fit(**options)
    res = UNLABELLED[form](d, family="poisson", exposure=d.w).fit(**options)
    assert_same(res, expected)
    assert_same(res.average_outcome(by=d.g), expected.average_outcome(by="g"))
    new = {"x": d.x.to_numpy()} if "formula" in form else d[["x"]].to_numpy()
    predicted = res.predict(new, groups=d.id, exposure=d.w)
    assert_allclose(predicted, expected.predict())
    assert predicted.index.name is None and res.predict().index.name is None


def test_unlabelled_arguments_beside_pandas_go_by_position(counts):
    expected = fit(counts, "y ~ x | id", "poisson", subset=counts.time > 1)
    for groups in (pl.Series(counts.id), pd.Index(counts.id), counts.id.tolist()):
        res = fit(counts, "y ~ x", "poisson", groups=groups, subset=pl.Series(counts.time > 1))
        assert_same(res, expected)


def test_labels_rule_when_both_sides_have_them(counts):
    res = OrthoFE(counts.y, counts.x.sort_index(), counts.id.iloc[::-1], family="poisson").fit()
    assert_same(res, fit(counts, "y ~ x | id", "poisson"))


def test_several_columns_in_any_container(counts):
    d, indexed = counts, counts.set_index(["id", "time"])
    expected = fit(d, "y ~ x | id + time", "gaussian")
    for groups in (
        [d.id.to_numpy(), d.time.to_numpy()],
        (d.id.tolist(), d.time.tolist()),
        [d.id.rename("a"), d.time.rename("a")],
        indexed.index,
    ):
        res = OrthoFE(d.y, d.x, groups).fit()
        assert_same(res, expected)
        assert_allclose(res.predict(d[["x"]], groups=groups), expected.predict())
    slopes = OrthoFE(d.y, d.x, d.id, slopes=[d.w.to_numpy(), d.time.to_numpy()]).fit()
    assert_same(slopes, fit(d, "y ~ x | id[w, time]", "gaussian"))


def test_members_as_a_list_of_arrays(articles, teams):
    members = [articles.author1.to_numpy(), articles.author2.to_numpy()]
    assert_same(OrthoTeams(articles.quality, None, members).fit(n_splits=4, rng=0), teams)


def test_one_number_as_exposure_or_offset(counts):
    res = fit(counts, "y ~ x + w | id", "poisson", exposure="w")
    assert_allclose(res.predict(counts, exposure=2.0), 2 * res.predict() / counts.w)
    plain, doubled = (fit(counts, "y ~ x | id", "poisson", exposure=size) for size in (1, 2.0))
    assert_allclose(doubled.effects, plain.effects - np.log(2), atol=1e-7)
    assert_allclose(doubled.predict(counts), doubled.predict())
    assert_allclose(doubled.predict(counts, exposure=4), 2 * doubled.predict())


def test_the_exposure_of_one_prediction_does_not_outlast_it(counts):
    res = fit(counts, "y ~ x | id", "poisson", exposure="w")
    res.predict(counts, exposure=2.0)
    assert_allclose(res.predict(counts), res.predict())
    assert_allclose(res.model.fit().predict(counts), res.predict())


@pytest.mark.parametrize("role", ["offset", "groups"])
def test_a_series_name_is_not_taken_for_a_column(role, counts):
    d = counts
    given = {"groups": d.id} | {role: {"offset": np.log(d.w), "groups": d.id // 2}[role]}
    res = OrthoFE(d.y, d[["x"]], family="poisson", **given).fit()
    for new in (d, d.head(9), d.assign(x=0.0)):
        with pytest.raises(ValueError, match=f"holds other values.*{role}="):
            res.predict(new)
    assert_allclose(res.predict(d, **given), res.predict())
    with pytest.raises(ValueError, match="not a variable"):
        res.average_outcome({"w": 1.0})


def test_a_series_that_is_the_column_still_serves_new_data(counts):
    res = OrthoFE(counts.y, counts[["x"]], counts.id, family="poisson").fit()
    assert_allclose(res.predict(counts.head(9)), res.predict().head(9))
    with pytest.warns(PredictionWarning, match="Series named 'id'"):
        fresh = res.predict(counts.head(2).set_axis(["a", "b"]))
    assert_allclose(fresh, res.predict().head(2))
