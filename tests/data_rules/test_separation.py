"""Rows that no finite estimate fits are dropped with a word, and the rest is fitted."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, fit, panel
from numpy.testing import assert_allclose
from scipy import optimize

from statsmodels_ortho import (
    CollinearityWarning,
    OrthoFE,
    OrthoWarning,
    PredictionWarning,
    SeparationWarning,
)


def separated(make, message):
    with pytest.warns(SeparationWarning, match=message) as record:
        res = make()
    assert len(record) == 1 and str(record[0].message) in res.notes
    return res


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negbin", "tobit", "probit"])
@pytest.mark.parametrize("cell", ["controls after", "treated before"])
@pytest.mark.parametrize("n_units", [80, 320])  # with 80, the periods are corrected too
def test_an_empty_cell_of_a_difference_in_differences(family, cell, n_units):
    data, count = panel(family, n_units, 6), f"{3 * n_units // 2} row"
    treated, post = data.id < n_units / 2, data.time > 3
    zero = ~treated & post if cell == "controls after" else treated & ~post
    data = data.assign(y=data.y.mask(zero, 0), D=(treated & post) * 1)
    res = separated(lambda: fit(data, "y ~ x + D | id + time", family), f"{count}.*identify: 'D'")
    assert_same(res, fit(data[~zero], "y ~ x | id + time", family))
    assert res.dropped == ["D"]
    with pytest.warns(PredictionWarning, match=count):
        predicted = pickle.loads(pickle.dumps(res)).predict(data)
    assert (predicted.isna() == zero).all()
    assert_allclose(predicted[~zero], res.fittedvalues)


def test_three_rows_of_a_base_level_do_not_cost_the_fit(data, engine):
    rare = data.index[(data.y == 0) & (data.groupby("id").y.transform("mean") > 0.5)][:3]
    data.loc[rare, "g"] = "A"
    res = separated(lambda: fit(data, "y ~ x + g | id + time"), "3 row.*measured against")
    expected = fit(data.drop(rare), "y ~ x + g | id + time")
    assert res.params["x"] == pytest.approx(expected.params["x"])
    assert_same(res.get_margeff(variables=True), expected.get_margeff(variables=True), 1e-6)


def test_the_one_row_of_the_youngest_age_is_found_among_many_ages():
    """Long chains of dummies leave rounding errors that must not pass for resistance."""
    data = panel("probit", 900, 8).assign(age=lambda d: 19 + d.id % 38 + d.time - d.time.min())
    first = data.groupby("id").head(1)
    varies = data.groupby("id").y.transform("std")[first.index] > 0
    row = first.index[(first.age == 19) & (first.y == 0) & varies][0]
    data.loc[row, "age"] = 18
    with pytest.warns(SeparationWarning, match="a combination of 'C.age"):
        model = OrthoFE.from_formula("y ~ x + C(age) | id", data, family="probit")
    assert row not in model._panel.sample.labels


def test_a_search_for_separation_that_does_not_settle_says_so(data, monkeypatch):
    monkeypatch.setattr("statsmodels_ortho.data.checks.separation._MAX_STEPS", 1)
    data.loc[
        data.index[(data.y == 0) & (data.groupby("id").y.transform("mean") > 0.5)][:3], "g"
    ] = "A"
    with pytest.warns(SeparationWarning, match="did not settle"):
        OrthoFE.from_formula("y ~ x + g | id", data, family="probit")


def test_rows_that_are_merely_extreme_stay_while_their_neighbours_go():
    data = panel("logit", 300, 4).assign(
        pair=lambda d: (d.id == 0) * (d.time == d.time.min()) * 1.0
    )
    data.loc[data.id == 0, ["x", "y"]] = [[-90, 0], [90, 1], [-90, 0], [90, 1]]
    data.loc[(data.id == 1), ["x", "y", "pair"]] = [
        [90, 1, 1],
        [-90, 0, 0],
        [90, 1, 0],
        [-90, 0, 0],
    ]
    rare = data.index[(data.y == 0) & (data.groupby("id").y.transform("mean") > 0.5)][:3]
    data.loc[rare, "g"] = "A"
    with pytest.warns(SeparationWarning, match="the 3 row"):
        OrthoFE.from_formula("y ~ x + pair + g | id", data, family="logit")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["probit", "logit", "cloglog"])
@pytest.mark.parametrize("correct", ["first", "all"])
def test_the_mle_is_infinite_only_for_units_whose_outcome_never_changes(family, correct):
    data = panel(family)
    parted = data.id < 6
    data.loc[parted, "x"] = 30 * (2 * data.y[parted] - 1)
    model = OrthoFE.from_formula("y ~ x | id + time", data, family=family)
    res = model.fit(q=0, prelim="mle", correct=correct)
    changes = data.groupby("id").y.std() > 0
    assert changes[:6].sum() > 2 and not changes.all()
    assert (np.isfinite(res.effects) == changes).all()
    assert_allclose(res.predict()[parted], data.y[parted], atol=1e-6)


def test_a_continuous_regressor_that_is_positive_only_at_zeros():
    data = panel("poisson")
    rows = (data.y == 0) & (data.d == 1)
    res = separated(lambda: fit(data.assign(z=data.w * rows), "y ~ x + z | id", "poisson"), "'z'")
    assert_same(res, fit(data[~rows], "y ~ x | id", "poisson"))


def rows_with_a_finite_fit(data, regressors, binary):
    """Solve one dense linear program for the largest set of rows that can be separated."""
    design = smf.ols(f"y ~ {regressors} + C(id) + C(time)", data).exog
    sign, n = np.where(data.y > 0, 1.0, -1.0), len(data)
    free = np.ones(n, dtype=bool) if binary else (data.y == 0).to_numpy()
    moved = np.hstack([-sign[:, None] * design, np.eye(n)])
    best = optimize.linprog(
        np.r_[np.zeros(design.shape[1]), -np.ones(n)],
        moved[free], np.zeros(free.sum()), moved[~free], np.zeros((~free).sum()),
        [(None, None)] * design.shape[1] + [(0, int(flag)) for flag in free],
    )  # fmt: skip
    return set(data.index[best.x[-n:] < 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_the_rows_kept_are_those_of_a_dense_linear_program(family, first_term_only):
    outcomes = set()
    for seed in range(25):
        rng = np.random.default_rng(seed)
        data = panel(family, 14, 4, seed=seed).assign(
            x=lambda d: d.x.round(), a=rng.random(56) < 0.1, b=rng.integers(3, size=56) // 2
        )
        if family == "poisson":
            data["y"] *= rng.random(56) < 0.5
        finite = rows_with_a_finite_fit(data, "x + a + b", family == "logit")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OrthoWarning)
            try:
                arranged = OrthoFE.from_formula(
                    "y ~ x + a + b | id + time", data, family=family
                )._panel
            except ValueError as error:
                assert "Complete separation" in str(error)
                arranged = None
        if arranged is None or arranged.screening.obstacle:
            # Only a Poisson unit's last positive row, which its effect fits, may be left.
            assert not data.loc[list(finite)].id.duplicated().any()
            outcomes.add("complete")
            continue
        kept = arranged.sample.labels[arranged.order[arranged.informative]]
        shared = data.loc[list(finite)].loc[lambda d: d.id.duplicated(keep=False)].index
        assert set(kept) == set(shared)
        outcomes.add("some" if len(arranged.order) < 56 else "none")
    assert {"some", "none"} <= outcomes


def test_separation_is_found_in_a_large_panel():
    data = panel("probit", 8000)
    rows = (data.y == 1) & (data.w > 1.998)
    data = data.assign(first=data.d + rows, second=data.d)
    res = separated(lambda: fit(data, "y ~ x + first + second | id"), f"the {rows.sum()} row")
    assert_same(res, fit(data[~rows]))


def test_complete_separation_is_named(data):
    adopted = data.assign(y=(data.time >= data.id % 7) * 1)
    with pytest.raises(ValueError, match="Complete separation.*never switches back"):
        fit(adopted, "y ~ x | id + time")
    for frame, formula in (
        (adopted, "y ~ x + time | id"),
        (data.assign(y=(data.x + data.w > data.effect) * 1), "y ~ x + w | id"),
        (data.assign(copy=data.y), "y ~ x + copy | id"),
    ):
        res = separated(lambda: fit(frame, formula), "Complete separation")  # noqa: B023
        assert not res.converged and res.nobs == len(data)


@pytest.mark.parametrize("family", ["gaussian", "probit"])
def test_units_too_short_for_their_slopes_are_dropped_with_a_count(family):
    data = panel(family, 200, 6)
    data = data[(data.id >= 10) | (data.time == 1)].assign(w=lambda d: d.w.mask(d.id == 20, 1.0))
    with pytest.warns(CollinearityWarning, match=r"Dropped 11 unit\(s\) with 16 row"):
        res = fit(data, "y ~ x | id[w]", family)
    assert_same(res, fit(data[(data.id >= 10) & (data.id != 20)], "y ~ x | id[w]", family))
    with pytest.warns(PredictionWarning):
        assert pd.isna(res.predict(data).iloc[0])
