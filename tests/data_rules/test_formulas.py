"""Formulas mean what they mean to statsmodels, and keep that meaning on other data."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, fit, panel
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_ortho import (
    FormulaError,
    OrthoFE,
    PredictionWarning,
    SpecificationWarning,
)


@pytest.fixture(scope="module")
def table():
    data = panel("gaussian", 40, 6).set_axis(np.random.default_rng(0).permutation(240))
    row = np.arange(240)
    return data.assign(
        y=data.y.mask(row % 23 == 0),
        m=data.x.mask(row % 7 == 0) ** 2,
        h=data.g.mask(row % 11 == 0),
        code=data.g.map({"a": "01", "b": "02", "c": "10"}),
    )


def standardized(values):
    return (values - values.mean()) / values.std()


def winsorized(values):
    return values.clip(*values.quantile([0.05, 0.95]))


NAMES = {"np": np, "pd": pd, "stats": stats, "standardized": standardized, "winsorized": winsorized}


def linear(data, regressors, outcome="y"):
    return OrthoFE.from_formula(f"{outcome} ~ {regressors} | id", data, eval_env=NAMES).fit()


ALONG_TIME = [
    "w.shift(1)",
    "m.shift(2)",
    "np.log(w).groupby(id).diff()",
    "w.groupby(id).shift(-1)",
    "w.groupby(id).cumsum()",
    "w.groupby(id).transform(lambda s: s.rolling(2).mean())",
    "w.groupby(id).rolling(3).mean().reset_index(level=0, drop=True)",
    "I((w - w.mean()).shift()**2)",
    "g.shift()",
    "pd.qcut(m, 3).shift()",
]
FROZEN = [
    "I((w - w.mean()) / w.std())",
    "I(w > w.median())",
    "I(w / np.max(w)) + I((w - w[d == 1].mean())**2)",
    "np.sqrt(w - w.quantile(0.1))",
    "m.fillna(m.mean())",
    "pd.qcut(w, 3)",
    "C(pd.qcut(w, 3, labels=False))",
    "pd.cut(w, 3, right=False)",
    "I((w - w.groupby(id).transform('mean'))**2)",
    "I(w / w.groupby([time, d]).transform('max'))",
    "I(w * g.map(w.groupby(g).mean()))",
    "stats.zscore(w)",
    "standardized(np.log(w))",
]
BY_ROW = [
    "C(pd.cut(w, [0.5, 1, 1.5]))",
    "I(code=='01')",
    "code.isin(['01', '02'])",
    "I(code.str[0] == '0')",
    "code.astype(int)",
    "I(m.fillna(0))*h",
    "C(h, levels=['c', 'a', 'b'])",
    "C(time // 2)",
    "np.where(w > 1, w, 0)",
    "I((w > 1) ^ (d == 1))",
    "(w + d)**2",
    "np.log(Q('w')):C(g, Treatment('b'))",
]


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
@pytest.mark.parametrize("term", FROZEN + BY_ROW + ALONG_TIME[:2])
def test_the_fit_is_that_of_statsmodels_with_dummies(term, table, engine):
    res = linear(table, f"x + {term}")
    ols = smf.ols(f"y ~ x + {term} + C(id)", table).fit()
    expected = ols.params[~ols.params.index.str.contains(r"C\(id\)|Intercept")]
    assert res.nobs == ols.nobs and set(res.params.index) == {*expected.index, "sigma2"}
    assert_allclose(res.params[expected.index], expected, atol=1e-7)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(table)[res.fittedvalues.index], res.fittedvalues, atol=1e-10)
    if term not in ALONG_TIME:
        few = res.fittedvalues.index[[3, 50]]
        assert_allclose(loaded.predict(table.loc[few]), res.fittedvalues[few], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("term", ALONG_TIME)
def test_terms_along_time_equal_columns_made_first(term, table, engine):
    made = table.assign(made=eval(term, {"I": lambda v: v, **NAMES}, dict(table.items())))
    res, expected = linear(table, term), linear(made, "made")
    assert_same(res, expected)
    assert_allclose(res.predict(table), expected.predict(made), atol=1e-10)


def test_a_new_series_in_a_formula_is_read_in_order(table):
    assert_same(linear(table, "pd.Series(np.log(w.values))"), linear(table, "np.log(w)"))


def test_another_table_in_a_formula(table, engine):
    names = {"other": table.assign(z=table.w), "matrix": table[["w", "d"]].to_numpy()}
    expected = fit(table, "y ~ I(x * w) + w + d | id", "gaussian", subset=table.time > 1)
    for terms in ("I(x * other.z) + other['w'] + d", "I(x * matrix[:, 0]) + matrix"):
        res = fit(table, f"y ~ {terms} | id", "gaussian", subset=table.time > 1, eval_env=names)
        assert_same(res, expected)


def test_expressions_see_the_users_index(table):
    indexed = table.set_index(["id", "time"])
    for term in ("w.groupby(level=0).shift()", "w.groupby('id').shift()"):
        assert_same(linear(indexed, term), linear(table, "w.groupby(id).shift()"))


def test_outcomes_slopes_and_lags_take_expressions_too(table, engine):
    made = table.assign(change=table.y.groupby(table.id).diff(), z=standardized(table.w))
    assert_same(linear(table, "x", "y.groupby(id).diff()"), linear(made, "x", "change"))
    for ours, theirs in [
        ("y ~ x | id[I(w - w.mean())]", "y ~ x | id[w]"),
        ("y ~ lag((w - w.mean()) / w.std()) | id", "y ~ lag(z) | id"),
    ]:
        res, expected = (fit(made, each, "gaussian", time="time") for each in (ours, theirs))
        assert_same(res, expected)
        assert_allclose(res.predict(made.head(12)), expected.predict(made.head(12)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "I((x - x.mean()) / x.std())", "stats.zscore(x)"]
)
def test_statistics_are_frozen_for_averages(term, data, engine):
    res = OrthoFE.from_formula(f"y ~ {term} | id", data, family="probit", eval_env=NAMES).fit()
    plain = fit(data, "y ~ x | id")
    assert_same(res.get_margeff(variables=True), plain.get_margeff())
    assert_same(res.average_outcome({"x": [0, 1]}), plain.average_outcome({"x": [0, 1]}))


def test_a_statistic_skips_missing_values(table):
    assert_same(linear(table, "I(m > np.median(m))"), linear(table, "I(m > m.median())"))


@pytest.mark.parametrize("term", ["winsorized(w)", "w.rank()"])
def test_what_cannot_be_frozen_says_so(term, table):
    res = linear(table, f"x + {term}")
    assert_allclose(res.predict(table)[res.fittedvalues.index], res.fittedvalues)
    for new in (table.head(20), table.assign(w=table.w + 1)):
        with pytest.warns(PredictionWarning, match="depends on all rows"):
            res.predict(new)
    with pytest.raises(ValueError, match="depends on other rows"):
        res.average_outcome({"w": 1})
    assert res.get_margeff(variables="x").margeff[0] == pytest.approx(res.params["x"])


def test_a_new_row_outside_the_bins_has_no_prediction(table, engine):
    res = linear(table, "pd.cut(w, [0.5, 1, 1.5])")
    assert res.predict(table.head(2).assign(w=[0.7, 1.9])).isna().tolist() == [False, True]
    with pytest.raises(ValueError, match=r"missing \(.*pd.cut"):
        OrthoFE.from_formula("x ~ pd.cut(w, [0.5, 1]) | id", table, missing="raise")


@pytest.mark.parametrize(
    ("formula", "cure"),
    [
        ("y ~ time + I(time^2)", r"I\(time\*\*2\)"),
        ("y ~ time + time^2", r"I\(time\*\*2\)"),
        ("y ~ time + time**2", r"I\(time\*\*2\)"),
        ("y ~ d*(w + np.log(w) ** 2)", r"I\(np.log\(w\)\*\*2\)"),
        ("y ~ (w - x)**2", r"I\(\(w - x\)\*\*2\)"),
        ("y ~ I(2^time)", r"I\(2\*\*time\)"),
        ("y ~ I(center(w)^2)", r"I\(center\(w\)\*\*2\)"),
        ("time^2 ~ x", r"I\(time\*\*2\)"),
        ("y ~ .", "List the regressors"),
        ("y ~ . - w", "List the regressors"),
    ],
)
def test_habits_from_r_stop_with_the_cure(formula, cure, table, engine):
    with pytest.raises(FormulaError, match=cure):
        OrthoFE.from_formula(formula + " | id", table)


@pytest.mark.parametrize("term", ["np.log(code)", "I(code * 2)", "code:x"])
def test_arithmetic_on_text_codes_is_refused(term, table, engine):
    with pytest.raises(ValueError, match="numbers stored as text"):
        linear(table, term)


@pytest.mark.parametrize("eval_env", [None, 0, 1, 2])
def test_eval_env_counts_frames_as_statsmodels_does(eval_env, table):
    def caller():
        near = 2.0  # noqa: F841
        formula = "y ~ I(far * x) | id" if eval_env == 2 else "y ~ I(near * x) | id"
        return OrthoFE.from_formula(formula, table, eval_env=eval_env).fit()

    far = 2.0  # noqa: F841
    assert 2 * caller().params.iloc[0] == pytest.approx(linear(table, "x").params["x"])


def test_eval_env_still_reaches_the_frame_that_it_did(table):
    def wrapper(formula, both=1.0):
        return OrthoFE.from_formula(formula, table, eval_env=1).fit().params.iloc[0]

    outer, both = 2.0, 2.0  # noqa: F841
    assert 2 * wrapper("y ~ I(outer * x) | id") == pytest.approx(wrapper("y ~ x | id"))
    with pytest.warns(SpecificationWarning, match="'both' is taken from wrapper"):
        assert wrapper("y ~ I(both * x) | id") == pytest.approx(wrapper("y ~ x | id"))
    with pytest.raises(FormulaError, match="outer"):
        OrthoFE.from_formula("y ~ I(outer * x) | id", table, eval_env=-1)


def test_an_outcome_or_a_slope_variable_that_only_the_engine_can_evaluate(engine):
    data = panel("gaussian")
    made = data.assign(y=data.y - data.y.mean(), w=data.w - data.w.mean())
    found = fit(data, "center(y) ~ x | id[center(w)]", "gaussian")
    expected = fit(made, "y ~ x | id[w]", "gaussian")
    assert_allclose(found.params, expected.params)
    assert_allclose(found.effects, expected.effects, atol=1e-8)
    assert_allclose(found.predict(data[:9]), expected.fittedvalues[:9])
    with pytest.raises(FormulaError, match="one numeric column"):
        fit(data, "bs(y, df=4) ~ x | id", "gaussian")
