"""The same estimates as on clean data, whatever form the data takes."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import TEAMS, assert_same, fit, panel
from numpy.testing import assert_allclose

from statsmodels_ortho import InferenceWarning, OrthoFE, OrthoTeams, PredictionWarning

FORMULA = "y ~ x + d + g | id"
FORMS = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "duplicated index": lambda d: d.set_axis(d.index % 7),
    "string index": lambda d: d.set_axis([f"row {k}" for k in d.index]),
    "MultiIndex": lambda d: d.set_index(["id", "time"]),
    "string ids": lambda d: d.assign(id=d.id.astype(str)),
    "mixed ids": lambda d: d.assign(id=[k if k % 2 else f"n{k}" for k in d.id]),
    "unused levels": lambda d: d.assign(
        id=pd.Categorical(d.id, range(-5, 300)), g=pd.Categorical(d.g, list("zabc"))
    ),
    "float ids": lambda d: d.assign(id=d.id / 4),
    "huge ids": lambda d: d.assign(id=d.id + 10**15),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "polars": pl.from_pandas,
    "boolean outcome": lambda d: d.assign(y=d.y == 1),
    "text outcome": lambda d: d.assign(y=d.y.map({0: "no", 1: "yes"})),
    "categorical outcome": lambda d: d.assign(y=pd.Categorical.from_codes(d.y, ["out", "in"])),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_same_data(form, data, engine):
    messy = FORMS[form](data)
    before = messy.clone() if form == "polars" else messy.copy()
    res, clean = fit(messy, FORMULA), fit(data, FORMULA)
    assert_same(res, clean)
    assert list(res.params.index) == list(clean.params.index)
    assert_allclose(np.sort(res.predict(messy)), np.sort(clean.predict()), atol=1e-7)
    assert messy.equals(before)


def test_the_summary_says_which_value_is_one(data):
    assert (
        "coded 1 for 'in' and 0 for 'out'"
        in fit(FORMS["categorical outcome"](data)).summary().as_text()
    )


@pytest.mark.slow
def test_unusual_column_names(data, engine):
    messy = data.rename(columns={"y": "is in", "x": "âge ~ net", "id": "person | id", "d": "déjà"})
    for quoted in (
        "Q('is in') ~ Q('âge ~ net') + déjà | Q('person | id')",
        "`is in` ~ `âge ~ net` + déjà | `person | id`",
    ):
        res = fit(messy, quoted)
        assert_allclose(np.sort(res.params), np.sort(fit(data).params))
        assert_allclose(
            res.get_margeff(variables="âge ~ net").margeff, fit(data).get_margeff().margeff[0]
        )


@pytest.mark.slow
@pytest.mark.parametrize("column", ["y", "x", "g", "id", "region", "w", "time"])
@pytest.mark.parametrize("nullable", [False, True])
def test_missing_values_anywhere(column, nullable, data, engine):
    data = data.sample(frac=1, random_state=0).set_axis(np.arange(len(data)) % 500)
    gone = ((data.id < 6) | (np.arange(len(data)) % 17 == 0)).to_numpy()
    messy = data.convert_dtypes() if nullable else data.copy()
    messy[column] = messy[column].mask(gone)

    def run(table, **keywords):
        model = OrthoFE.from_formula(
            "y ~ center(x) + I(center(x)**2) + g | id",
            table,
            family="probit",
            offset=table.w.to_numpy(float, na_value=np.nan),
            time="time",
            **keywords,
        )
        return model.fit(cov_kwds={"groups": table.region})

    res, clean = run(messy), run(data[~gone])
    assert_same(res, clean)
    assert (res.nobs, res.n_groups) == ((~gone).sum(), 194)
    assert f"Dropped {gone.sum()} row(s) with missing" in " ".join(res.notes)
    pd.testing.assert_series_equal(res.predict(), clean.predict(), atol=1e-7)
    with pytest.raises(ValueError, match="missing='drop'"):
        run(messy, missing="raise")


def test_subsets_and_series_are_matched_by_label(data):
    kept = data[data.time > 1]
    clean = fit(kept, offset="w")
    for subset in (
        data.time > 1,
        (data.time > 1).to_numpy(),
        kept.index,
        (data.time > 1).iloc[::-1],
    ):
        assert_same(fit(data, subset=subset, offset=data.w.iloc[::-1]), clean)
    model = OrthoFE.from_formula("y ~ x + d | id", data, family="probit", subset=data.time > 1)
    by_name = model.fit(cov_kwds={"groups": "region"})
    for groups in (data.region.to_numpy(), kept.region.to_numpy(), kept.region):
        assert_same(model.fit(cov_kwds={"groups": groups}), by_name)


def test_missing_values_in_teams(articles, engine):
    table = articles.assign(z=np.cos(np.arange(len(articles))))
    gone = np.arange(len(table)) % 50 == 0
    formula = TEAMS.replace("1 |", "z |")
    fits = [
        OrthoTeams.from_formula(formula, part).fit(2, n_splits=2, rng=0)
        for part in (
            table[~gone],
            table.assign(z=table.z.mask(gone)),
            pl.from_pandas(table.assign(quality=table.quality.mask(gone))),
        )
    ]
    assert_same(fits[0], fits[1])
    assert_same(fits[0], fits[2])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["probit", "negbin", "tobit"])
@pytest.mark.parametrize("prelim", ["shrink", "mle", "split"])
def test_scale_and_level_of_regressors(family, prelim):
    data = panel(family, 200, 8)
    options = {"n_splits": 2, "rng": 0} if prelim == "split" else {}
    clean, messy = (
        OrthoFE.from_formula("y ~ x + I(time**2) + time | id", table, family=family).fit(
            2, prelim, **options
        )
        for table in (data, data.assign(x=data.x * 1e6, time=data.time + 2000))
    )
    same = [name for name in clean.params.index if name != "time"]
    factor = np.where(np.array(same) == "x", 1e6, 1.0)
    assert_allclose(messy.params[same] * factor, clean.params[same], rtol=1e-5, atol=1e-8)
    assert_allclose(messy.bse[same] * factor, clean.bse[same], rtol=1e-3)


@pytest.mark.parametrize("family", ["logit", "gaussian"])
def test_one_long_unit_needs_no_padding(family):
    data = pd.concat([panel(family, 3000, 3), panel(family, 1, 5000, seed=1).assign(id=3000)])
    fit(data.head(6000), family=family)
    tracemalloc.start()
    with pytest.warns(InferenceWarning, match="dominate"):
        res = fit(data, family=family)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6 and res.params["x"] == pytest.approx(1, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["probit", "logit", "cloglog", "poisson", "tobit"])
def test_rows_far_in_the_tails_add_nothing(family):
    data = panel(family)
    far = data[(data.y == 0) & (data.time == 1)].head(5).assign(x=-300.0)
    clean, messy = (
        OrthoFE.from_formula("y ~ x | id", t, family=family) for t in (data, pd.concat([data, far]))
    )
    assert_allclose(messy.fit(2, "mle").params, clean.fit(2, "mle").params, rtol=1e-6)
    res = messy.fit()
    assert_allclose(res.params, clean.fit().params, rtol=0.02)
    assert np.isfinite(res.get_margeff().margeff_se).all()


def test_singletons_and_constant_outcomes_are_counted_and_kept(data):
    data = data[(data.id >= 10) | (data.time == 1)]
    constant = (data[data.id >= 10].groupby("id").y.nunique() == 1).sum()
    res = fit(data)
    assert (res.nobs, res.n_groups) == (len(data), 200) and np.isfinite(res.effects).all()
    assert "10 unit(s) are singletons" in " ".join(
        res.notes
    ) and f"In {constant} unit(s)" in " ".join(res.notes)


def test_predictions_on_new_data(data, engine):
    res = fit(data, "y ~ center(x) + bs(w, df=4) + g | id + time", offset="d")
    new = data.iloc[[40, 3, 11]].set_axis(list("pqr"))
    expected = res.predict().iloc[[40, 3, 11]].to_numpy()
    pd.testing.assert_series_equal(res.predict(new), pd.Series(expected, new.index))
    assert_allclose(res.predict(new.assign(x=[np.nan, *new.x[1:]])), [np.nan, *expected[1:]])
    with pytest.warns(PredictionWarning, match="999"):
        assert_allclose(res.predict(new.assign(id=[999, *new.id[1:]])), [np.nan, *expected[1:]])
    with pytest.raises(ValueError, match="never saw: 'z'"):
        res.predict(new.assign(g="z"))
    with pytest.raises(ValueError, match="offset"):
        res.predict(new.drop(columns="d"))


def test_predictions_from_arrays(data):
    x = data[["x", "d"]].to_numpy()
    res = OrthoFE(
        data.y.to_numpy(), x, data.id.to_numpy(), family="probit", offset=data.w.to_numpy()
    ).fit()
    assert_allclose(
        res.predict(x[:7], groups=data.id[:7].to_numpy(), offset=data.w[:7].to_numpy()),
        res.predict()[:7],
    )


def test_degrees_of_freedom_count_the_shape():
    res = fit(panel("negbin"), "y ~ x + d | id + time", "negbin")
    assert (res.df_model, res.df_resid) == (3, 1000 - 200 - 4 - 3)


@pytest.mark.parametrize("name", ["aic", "bic", "llf", "llr", "compare_lr_test", "prsquared"])
def test_likelihood_statistics_say_why_they_are_missing(name, probit, teams):
    for res in (probit, teams):
        with pytest.raises(NotImplementedError, match="maximize no likelihood"):
            getattr(res, name)
