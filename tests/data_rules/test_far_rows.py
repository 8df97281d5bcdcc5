"""A row that carries no information changes nothing, however far out it lies."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, movers, panel
from numpy.testing import assert_allclose

from statsmodels_ortho import OrthoFE, SpecificationWarning, Tobit

FAMILIES = ["probit", "logit", "cloglog", "poisson", "negbin", "tobit", "oprobit"]


def at_floor(data, unit="id", changing=True):
    """Return a row at the lowest outcome, in a unit that has others or that has none."""
    others = data.groupby(unit).y.transform("max") > data.y.min()
    return data.index[(data.y == data.y.min()) & (others == changing)][3]


def moved(data, row, column, value):
    return data.assign(**{column: data[column].mask(data.index == row, value)})


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_far_regressor_or_offset(family):
    data = panel(family.replace("oprobit", "gaussian")).assign(o=0.0)
    if family == "oprobit":
        data["y"] = np.digitize(data.y, [-1, 1])
    row = at_floor(data)
    expected = fit(data.drop(row), family=family)
    for value in (-99, -999, -1e9, -1e300):
        assert_same(fit(moved(data, row, "x", value), family=family), expected, 1e-4)
        assert_same(fit(moved(data, row, "o", value), family=family, offset="o"), expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | worker + firm", {}),
        ("y ~ x | worker", {"prelim": "posterior"}),
        ("y ~ x | worker", {"q": 0, "prelim": "mle"}),
        ("y ~ x | worker", {"start_params": [0.0]}),
    ],
)
def test_under_other_options(formula, options):
    data = movers("logit")
    row = at_floor(data, "worker")
    found, expected = (
        OrthoFE.from_formula(formula, each, family="logit").fit(**options)
        for each in (moved(data, row, "x", -999), data.drop(row))
    )
    assert_same(found, expected, 1e-4)


@pytest.mark.parametrize("value", [-999, 999])
def test_in_a_unit_whose_outcome_never_changes(value):
    data = panel("probit")
    row = at_floor(data, changing=False)
    assert_same(fit(moved(data, row, "x", value)), fit(data.drop(row)), 1e-4)


@pytest.mark.parametrize(("family", "seed"), [("probit", 5), ("logit", 0)])
def test_a_false_root_is_passed_over(family, seed):
    """Near a slope of 0 the far rows cancel all the others, and the equations cross zero."""
    data = panel(family, 60, 4, seed=seed)
    rows = data[data.y == 0].sample(5, random_state=seed).index
    data.loc[rows, "x"] = -999.0
    model = OrthoFE.from_formula("y ~ x | id", data, family=family)
    assert_same(model.fit(start_params=[0.0]), fit(data.drop(rows), "y ~ x | id", family), 1e-4)


def test_such_rows_count_in_averages_unless_they_are_absurd():
    data = panel("probit")
    far = data[data.y == 0].sample(50, random_state=0).assign(x=-99.0)
    clean, both = fit(data), fit(pd.concat([data, far]))
    assert both.nobs == 1050
    assert_allclose(both.get_margeff().params, clean.get_margeff().params / 1.05, rtol=1e-4)
    absurd = fit(pd.concat([data, far.assign(x=-1e9)]))
    assert absurd.nobs == 1000 and any("Dropped 50 row(s) that say" in n for n in absurd.notes)


def test_a_far_row_that_the_others_contradict_is_named():
    data = panel("probit")
    with pytest.warns(SpecificationWarning, match=f"'x' lies far.*row.* {at_floor(data)}.*NaN"):
        OrthoFE.from_formula("y ~ x | id", moved(data, at_floor(data), "x", 999), family="probit")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["probit", "cloglog", "negbin"])
@pytest.mark.parametrize("terms", ["worker", "worker + firm"])
def test_a_start_where_the_equations_are_flat(family, terms):
    model = OrthoFE.from_formula(f"y ~ x | {terms}", movers(family), family=family)
    expected = model.fit()
    assert_same(model.fit(start_params=np.r_[200.0, expected.params[1:]]), expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("huge", [1e10, 1e30, 1e300])
def test_a_huge_limit_is_none(huge):
    data = panel("tobit")
    none = (data.y > 0) & (data.d == 1)

    def numbers(family, far):
        res = fit(data.assign(low=np.where(none, -far, 0.0), high=far), family=family(far))
        averages = res, res.average_outcome(), res.get_margeff()
        return np.concatenate([res.predict(), *(np.r_[a.params, a.bse] for a in averages)])

    for family in (lambda far: Tobit("low", "high"), lambda far: Tobit(0.0, far)):
        assert_allclose(numbers(family, huge), numbers(family, np.inf), rtol=1e-6)


def test_with_weights_that_differ_within_units():
    data = panel("probit")
    row = at_floor(data)
    expected = fit(data.drop(row), weights="w")
    assert_same(fit(moved(data, row, "x", -3000), weights="w"), expected, 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:One or a few")
@pytest.mark.parametrize("degree", [2, 4])
def test_a_polynomial_in_a_long_tail_has_no_outliers(degree):
    rng, unit = np.random.default_rng(1), np.arange(3200) // 8
    x = rng.lognormal(0, 1.1, 3200)
    index = 0.5 * x - 0.01 * x**2 + rng.normal(size=400)[unit]
    data = pd.DataFrame({"id": unit, "x": x, "y": 1 * (index > rng.logistic(size=3200))})
    res = fit(data, f"y ~ {' + '.join(f'I(x**{k + 1})' for k in range(degree))} | id", "logit")
    truth = np.r_[0.5, -0.01, 0, 0][:degree]
    assert res.nobs == 3200 and (abs(res.params - truth) < 3 * res.bse).all()


@pytest.mark.slow
@pytest.mark.parametrize("far", [15.0, 40.0])
@pytest.mark.parametrize("scale", [None, "~ d"])
def test_a_row_that_is_far_only_for_its_units_prior(far, scale):
    """It is a small part of its column's variation, but most of its unit's mean."""
    data = panel("gaussian", 3000, 5).assign(y=lambda d: np.digitize(d.y, [0, 1, 2]))
    low = data.groupby("id").y.transform("sum") == 4
    row = data.index[(data.y == 3) & low][0]
    expected = fit(data.drop(row), family="oprobit", scale=scale)
    res = fit(moved(data, row, "x", far), family="oprobit", scale=scale)
    assert_allclose(res.params, expected.params, atol=0.1 * expected.bse.min())
    assert_allclose(res.bse, expected.bse, rtol=0.01)


@pytest.mark.filterwarnings("ignore:The corrections to average grow")
def test_a_far_row_in_a_unit_of_two_leaves_the_effects_average_alone():
    data = panel("probit", 3000, 5)
    data = pd.concat(
        [data, data.iloc[:2].assign(id=-1, x=[40.0, 0.0], y=[1, 0])], ignore_index=True
    )
    with_it, without = (fit(d).average(lambda eta: eta) for d in (data, data[data.x < 40]))
    assert_allclose(with_it.params, without.params, atol=0.1 * without.bse.min())


@pytest.mark.parametrize("family", ["probit", "tobit"])
@pytest.mark.parametrize(
    ("n_units", "n_far", "value"), [(20, 2, -999), (200, 2, -999), (200, 1, -1e9)]
)
def test_many_far_rows_in_a_panel_of_two_periods(family, n_units, n_far, value):
    data = panel(family, 200, 2)
    far = data[(data.id < n_units) & (data.time < n_far)].assign(x=value, y=0)
    found = fit(pd.concat([data, far], ignore_index=True), family=family)
    assert_same(found, fit(data, family=family), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "keywords"),
    [("y ~ lag(y) + x | id", {"time": "time"}), ("y ~ x | id", {"scale": "~ w"})],
)
def test_a_huge_limit_is_none_with_a_lag_or_a_scale(formula, keywords):
    data = panel("tobit", 100).assign(top=1e250)
    expected = fit(data, formula, Tobit(0), **keywords)
    for limit in (1e6, 1e250, "top")[: 2 + ("scale" in keywords)]:
        assert_same(fit(data, formula, Tobit(0, limit), **keywords), expected, 1e-6)
    uncensored = fit(data, formula, Tobit(None, 1e250), **keywords)
    assert_allclose(
        uncensored.params, fit(data, formula, Tobit(None, 50), **keywords).params, atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["probit", "logit"])
@pytest.mark.parametrize("terms", ["worker", "worker + firm"])
def test_a_contrary_row_is_named_though_it_is_one_among_very_many(family, terms):
    data = movers(family, n_workers=10_000, n_firms=100)
    row, formula = at_floor(data, "worker"), f"y ~ x | {terms}"
    with pytest.warns(SpecificationWarning, match=f"rest on outliers: 'x'.*index {row}"):
        pulled = fit(moved(data, row, "x", 45), formula, family)
    assert pulled._panel.sample.unjudged is not None
    assert "outliers" not in " ".join(fit(moved(data, row, "x", -45), formula, family).notes)
