"""An effect by variable is the change in mean prediction, or else is refused."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, panel
from numpy.testing import assert_allclose

from statsmodels_ortho import CollinearityWarning, InferenceWarning, OrthoFE, datasets
from statsmodels_ortho.inference.averages import margins


@pytest.fixture(scope="module")
def table():
    data, rng = panel("poisson", 100), np.random.default_rng(0)
    money = np.where(rng.random(500) < 0.3, 0, np.exp(rng.normal(11, 1.5, 500)))
    return data.assign(money=money, status=rng.integers(1, 4, 500), age=rng.integers(20, 70, 500))


def plug_in(data, regressors, **keywords):
    """Without a correction, an average is the mean of the predictions."""
    return OrthoFE.from_formula(f"y ~ {regressors} | id", data, family="poisson", **keywords).fit(0)


def mean_at(res, data, **values):
    return res.predict(data.assign(**values)).mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_ortho.CollinearityWarning")
@pytest.mark.parametrize(
    ("regressors", "variable", "keywords"),
    [
        ("bs(x, df=4)", "x", {}),
        ("bs(x, knots=[x.median()]):d", "x", {}),
        ("cr(x, df=4)", "x", {}),
        ("np.log1p(money)", "money", {}),
        ("np.arcsinh(money)", "money", {}),
        ("np.log(money + 0.001)", "money", {}),
        ("x + I((x > 0) * x)", "x", {}),
        ("I(age**2) + np.sqrt(age)", "age", {}),
        ("x + np.log(w)", "w", {"exposure": "w"}),
        ("x", "w", {"exposure": "w"}),
        ("x + I(w**2)", "w", {"offset": "w"}),
    ],
)
def test_a_derivative_is_that_of_the_mean_prediction(regressors, variable, keywords, table, engine):
    res, values = plug_in(table, regressors, **keywords), table[variable]
    step = np.where(values == values.max(), -1, 1) * 1e-7 * (1e-3 + values.abs())
    slopes = (res.predict(table.assign(**{variable: values + step})) - res.predict(table)) / step
    assert res.get_margeff(variables=variable).margeff[0] == pytest.approx(slopes.mean(), rel=1e-4)
    low, high = values.quantile([0.4, 0.8])
    assert_allclose(
        res.average_outcome({variable: [low, high]}).params,
        [mean_at(res, table, **{variable: value}) for value in (low, high)],
    )


@pytest.mark.parametrize(
    "term", ["I(status == 1)", "I((status > 1) * 1.0):x", "C(status // 2)", "status.isin([1])"]
)
def test_codes_in_an_indicator_give_contrasts(term, table, engine):
    res = plug_in(table, f"x + {term}")
    effects = res.get_margeff(variables=True, dummy=True).params
    for code in (2, 3):
        expected = mean_at(res, table, status=code) - mean_at(res, table, status=1)
        assert effects[f"status: {code} vs 1"] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "variable", "message"),
    [
        ("age + I(age >= 65)", "age", "jumps"),
        ("I(w > 1.99):d", "w", "jumps"),
        ("pd.cut(w, 3)", "w", "jumps"),
        ("I(w + (w > 1))", "w", "jumps"),
        ("np.log1p(money) + I(money == 0)", "money", "jumps"),
        ("np.sqrt(money)", "money", "no finite derivative"),
    ],
)
def test_a_derivative_that_does_not_exist_is_refused(term, variable, message, table):
    res = plug_in(table, f"x + {term}", eval_env={"pd": pd})
    with pytest.raises(ValueError, match=f"{message}.*average_outcome"):
        res.get_margeff(variables=variable)
    with pytest.warns(InferenceWarning, match=message):
        assert variable not in res.get_margeff(variables=True).params


def test_a_transform_in_single_precision_has_its_derivative(table):
    single, double = (plug_in(table, term) for term in ("x.astype('float32')", "x"))
    assert_allclose(single.get_margeff(variables=True).params, double.get_margeff().params, 1e-3)


def test_a_count_goes_through_its_steps(table):
    res = plug_in(table, "age + I(age >= 65)")
    expected = (mean_at(res, table, age=table.age + 1) - mean_at(res, table, age=table.age - 1)) / 2
    assert res.get_margeff(variables="age", count=True).margeff[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "variable"),
    [
        ("exper + exper:educ | nr", "educ"),
        ("exper:C(black) | nr", "black"),
        ("I(exper**2) | nr + year", "exper"),
        ("married:late | nr + year", "late"),
    ],
)
def test_a_variable_that_the_effects_absorb_has_no_effect(formula, variable):
    wages = datasets.load_wage_panel().assign(late=lambda d: (d.year > 1983) * 1)
    res = fit(wages, f"lwage ~ union + {formula}", "gaussian")
    with pytest.raises(ValueError, match="not identified"):
        res.get_margeff(variables=variable)
    with pytest.raises(ValueError, match="not identified"):
        res.average_outcome({variable: 1})
    with pytest.warns(InferenceWarning, match=f"{variable!r} is not identified"):
        rest = res.get_margeff(variables=True)
    assert not any(name.startswith(variable) for name in rest.params.index)
    assert f"{variable!r} is not identified" in " ".join(rest.notes)


def test_a_variable_tied_to_a_dropped_column_has_no_effect(table):
    with pytest.warns(CollinearityWarning):
        res = plug_in(table.assign(total=table.x + table.w), "x + w + total + d")
    for variable in ("x", "total"):
        with pytest.raises(ValueError, match="enters 'total'"):
            res.get_margeff(variables=variable)
    assert_same(
        res.get_margeff(variables="d"), plug_in(table, "x + w + d").get_margeff(variables="d")
    )


def test_memory_is_linear_in_a_factors_levels(table):
    def held(levels):
        data = pd.concat([table] * 4).assign(f=lambda d: np.arange(len(d)) % levels)
        arranged = OrthoFE.from_formula("y ~ x + C(f) | id", data, family="poisson")._panel
        tracemalloc.start()
        target = margins.marginal_effects(arranged, "overall", "dydx", None, 0, 0, "f", None)[0]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert len(target.names) == levels - 1
        return peak

    assert held(44) < 5 * held(11)


@pytest.mark.parametrize(
    ("family", "terms", "keywords", "options"),
    [
        ("logit", "id", {}, {}),
        ("probit", "id + time", {"weights": "w"}, {"q": 2}),
        ("cloglog", "id", {"weights": "by_unit"}, {}),
        ("logit", "id", {}, {"prelim": "split", "n_splits": 1, "rng": 0}),
        ("probit", "id", {}, {"cov_kwds": {"groups": "id + time"}}),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels_ortho.InferenceWarning")
def test_the_compiled_means_equal_the_general_ones(
    family, terms, keywords, options, compiled, monkeypatch
):
    data = panel(family, 100, 12).assign(by_unit=lambda d: 1 + d.id % 3).iloc[3:]
    model = OrthoFE.from_formula(f"y ~ x * d | {terms}", data, family=family, **keywords)
    res = model.fit(correct="first", **options)

    def averages():
        return res.average_outcome({"x": [0, 1]}, by="g"), res.get_margeff(
            variables="d", dummy=True
        )

    fast = averages()
    monkeypatch.setattr("statsmodels_ortho.estimation.panel.by_unit.ByUnit._plugs_in_modes", False)
    for ours, general in zip(fast, averages()):
        assert_allclose(ours.params, general.params, rtol=1e-7)
        assert_allclose(ours.cov_params(), general.cov_params(), rtol=1e-3, atol=1e-8)
        assert (ours.bse != general.bse).any()  # so the two took different ways
