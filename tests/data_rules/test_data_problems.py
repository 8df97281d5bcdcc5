"""Problems that are handled with one named warning, and those that are refused."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import TEAMS, assert_same, fit, panel

from statsmodels_ortho import (
    CollinearityWarning,
    FormulaError,
    InferenceWarning,
    OrthoFE,
    OrthoTeams,
    SeparationWarning,
    SpecificationWarning,
    datasets,
)


def warned_once(category, message, make):
    with pytest.warns(category, match=message) as record:
        res = make()
    assert len(record) == 1 and record[0].filename.endswith(("test_data_problems.py", "helpers.py"))
    assert str(record[0].message) in res.notes
    return res


@pytest.mark.parametrize(
    ("extra", "reason"),
    [("region", "absorbed"), ("I(2*x - d)", "collinear"), ("stayers_only", "varies only in units")],
)
def test_redundant_regressors_are_dropped_by_name(extra, reason, data):
    data["stayers_only"] = data.w * (data.groupby("id").y.transform("std") == 0)
    res = warned_once(CollinearityWarning, reason, lambda: fit(data, f"y ~ x + d + {extra} | id"))
    assert_same(res, fit(data))
    assert [name.replace(" ", "") for name in res.dropped] == [extra.replace(" ", "")]


def test_experience_beside_year_effects():
    wages = datasets.load_wage_panel()
    formula = "union ~ married + exper + I(exper**2) | nr + year"
    res = warned_once(CollinearityWarning, "'exper'", lambda: fit(wages, formula))
    assert_same(res, fit(wages, formula.replace(" exper +", "")))
    rest = warned_once(InferenceWarning, "'exper'", lambda: res.get_margeff(variables=True))
    assert list(rest.params.index) == ["married"]
    with pytest.raises(ValueError, match="not identified"):
        res.average_outcome({"exper": 3})


@pytest.mark.parametrize("family", ["probit", "poisson", "tobit"])
@pytest.mark.parametrize("flip", [False, True])
def test_a_separating_dummy_is_dropped_with_its_rows(family, flip):
    data = panel(family)
    rows = (data.y == 0) & (data.w < 0.7)
    data["never"] = (rows ^ flip) * 1
    res = warned_once(
        SeparationWarning, "'never'", lambda: fit(data, "y ~ x + never + d | id", family)
    )
    assert_same(res, fit(data[~rows], family=family))


def test_a_separating_level(data):
    data.loc[data.time == 1, "y"] = 0
    res = warned_once(SeparationWarning, "time = 1", lambda: fit(data, "y ~ x + d | id + time"))
    assert_same(res, fit(data[data.time > 1], "y ~ x + d | id + time"))
    with pytest.warns((SeparationWarning, CollinearityWarning)) as record:
        base_level = fit(data, "y ~ x + d + C(time) | id")
    assert record[0].category is SeparationWarning
    assert base_level.params["x"] == pytest.approx(res.params["x"])


def test_separation_by_a_continuous_regressor_gives_no_number(data):
    data["leak"] = (2 * data.y - 1) * data.w + data.id
    res = warned_once(SeparationWarning, "'leak'", lambda: fit(data, "y ~ x + leak | id"))
    assert not res.converged and res.params.isna().all()


def test_a_second_term_with_few_rows_per_level_that_is_not_corrected():
    data = panel("gaussian").assign(place=np.arange(1000) % 97)
    res = warned_once(
        SpecificationWarning,
        "'place'.*sigma2 does not count these levels, and is too small by up to 12%",
        lambda: OrthoFE.from_formula("y ~ x | id + place", data).fit(correct="first"),
    )
    assert res.n_groups == 200
    counts = panel("poisson", 100).assign(place=np.arange(500) % 23)
    model = OrthoFE.from_formula("y ~ x | id + place", counts, family="poisson")
    warned_once(SpecificationWarning, "'place'.*not corrected", lambda: model.fit(correct="first"))


def test_few_clusters(probit, data):
    warned_once(
        InferenceWarning,
        "only 5 clusters",
        lambda: probit.model.fit(cov_kwds={"groups": data.id % 5}),
    )


def with_value(column, value):
    return lambda data: data.assign(**{column: data[column].mask(data.index == 7, value)})


@pytest.mark.parametrize(
    ("change", "formula", "keywords", "message"),
    [
        (
            with_value("w", 0.0),
            "y ~ np.log(w) | id",
            {},
            r"'np.log\(w\)' is infinite in 1 row \(index 7\).*subset=",
        ),
        (with_value("x", np.inf), "y ~ x | id", {}, "'x' is infinite"),
        (
            with_value("w", 0.0),
            "y ~ x | id",
            {"family": "poisson", "exposure": "w"},
            "exposure must be positive.*index 7",
        ),
        (
            lambda d: d.assign(w=d.w.round(2).astype(str).str.replace(".", ",", regex=False)),
            "y ~ w | id",
            {},
            "'w' holds numbers stored as text.*to_numeric",
        ),
        (with_value("y", 2), "y ~ x | id", {}, "'y' must be 0 or 1.*index 7"),
        (with_value("y", -1), "y ~ x | id", {"family": "poisson"}, "'y' must be zero or positive"),
        (lambda d: d, "w ~ x | id", {"family": "negbin"}, "'w' must be a count"),
        (lambda d: d, "y ~ x | id", {"family": "gamma"}, "'y' must be positive"),
        (lambda d: d, "x ~ d | id", {"family": "tobit"}, "Tobit"),
        (lambda d: d, "g ~ x | id", {}, "'g' must be numeric"),
        (lambda d: d.assign(row=d.index), "y ~ x | row", {}, "'row' has one row per value"),
        (lambda d: d.assign(y=d.id % 2), "y ~ x | id", {}, "never changes"),
        (lambda d: d.assign(id=d.id + 1e17), "y ~ x | id", {}, "as integers or text"),
        (lambda d: d.iloc[:0], "y ~ x | id", {}, "sample is empty"),
        (lambda d: d.assign(x=np.nan), "y ~ x | id", {}, "sample is empty.*x: 1000"),
        (lambda d: d, "y ~ x", {}, "no group term"),
        (lambda d: d, "y ~ x | id", {"groups": "id"}, "twice"),
        (lambda d: d, "y ~ x | ids", {}, "'ids' is not a column.*Did you mean 'id'"),
        (lambda d: d, "y ~ xx | id", {}, "xx"),
        (lambda d: d, "y ~ x | id", {"family": "probt"}, "Did you mean 'probit'"),
        (lambda d: d, "y ~ x | id", {"family": sm.families.Gamma()}, "link is not built in"),
        (lambda d: d, "y ~ x | id", {"exposure": "w"}, "log link"),
        (lambda d: d, "y ~ x | id", {"missing": "skip"}, "missing must be one of"),
    ],
)
def test_bad_data_is_refused(change, formula, keywords, message, data, engine):
    with pytest.raises(ValueError, match=message):
        fit(change(data), formula, **keywords)


def test_text_codes_are_dummies_when_wrapped(data):
    data["code"] = data.g.map({"a": "01", "b": "02", "c": "03"})
    assert_same(fit(data, "y ~ x + C(code) | id"), fit(data, "y ~ x + g | id"))


@pytest.mark.slow
@pytest.mark.parametrize("term", ["C(row)", "label", "C(row, Treatment(3))", "C(a):C(b)"])
def test_too_many_regressors_are_refused_before_they_are_built(term, engine):
    data = panel("gaussian", 6000, 2).assign(row=np.arange(12000), a=lambda d: d.row % 110)
    data = data.assign(label="r" + data.row.astype(str), b=data.row // 110)
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"limit is 10,000.* alone gives 11,.*after the bar"):
        fit(data, f"y ~ x + {term} | id", "gaussian")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7


def test_regressors_that_cannot_fit_in_memory_are_refused(data, monkeypatch):
    monkeypatch.setattr("statsmodels_ortho.data.formula.design_size._memory", lambda: 30_000)
    assert fit(data, "y ~ x | id").converged
    with pytest.raises(ValueError, match="at least 2 columns; they need .* GB"):
        OrthoFE(data.y, data[["x", "d"]], data.id)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"q": -1}, ValueError, "q must be an integer of at least 0"),
        ({"q": 2.5}, ValueError, "q must be an integer"),
        ({"prelim": "shrunk"}, ValueError, "Did you mean 'shrink'"),
        ({"prelim": pd.Series(0.0, range(199))}, ValueError, "no finite value for 1 unit.*199"),
        ({"n_splits": 5}, ValueError, "n_splits would be ignored"),
        ({"aggregate": "mean"}, ValueError, "aggregate would be ignored"),
        ({"cov_type": "HC0"}, ValueError, "cov_type must be one of"),
        ({"cov_kwds": {"group": "id"}}, TypeError, "Did you mean 'groups'"),
        (
            {"cov_type": "nonrobust", "cov_kwds": {"groups": "id"}},
            TypeError,
            "unknown keyword 'groups'",
        ),
        ({"cov_kwds": {"groups": "time"}}, ValueError, r"\(time\) cut across 200 unit"),
        ({"cov_kwds": {"groups": ["g", "time"]}}, ValueError, "Cluster by 'id' as well"),
        ({"cov_type": "CRV3"}, ValueError, "is written 'cluster-crv3' here"),
        ({"prelim": "split", "cov_type": "nonrobust"}, ValueError, "independent blocks"),
        ({"start_params": [1.0]}, ValueError, "must hold 2"),
        ({"n_split": 3}, TypeError, "Did you mean 'n_splits'"),
        ({"method": "bfgs"}, TypeError, "unknown keyword 'method'"),
    ],
)
def test_no_option_is_ignored(options, error, message, probit):
    with pytest.raises(error, match=message):
        probit.model.fit(**options)


@pytest.mark.parametrize("keyword", ["var_weights", "freq_weights", "famly"])
def test_no_model_keyword_is_ignored(keyword, data, articles):
    for make in (
        lambda **k: OrthoFE.from_formula("y ~ x | id", data, **k),
        lambda **k: OrthoFE(data.y, data.x, data.id, **k),
        lambda **k: OrthoTeams.from_formula(TEAMS, articles, **k),
    ):
        with pytest.raises(TypeError, match=f"unknown keyword '{keyword}'"):
            make(**{keyword: data.w})


def test_a_formula_error_is_our_own(data, engine):
    with pytest.raises(FormulaError, match="Cannot evaluate"):
        fit(data, "y ~ x + + * | id")
