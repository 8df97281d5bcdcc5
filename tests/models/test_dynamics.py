"""Lags of the outcome as a user meets them: fits, what follows them, and the messages."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same
from numpy.testing import assert_allclose
from scipy import special

from statsmodels_ortho import (
    Family,
    FormulaError,
    InferenceWarning,
    OrthoFE,
    OrthoGMM,
    SpecificationWarning,
)

TWO, LOG = "lag(y) + lag(y, 2)", "np.log1p(lag(y))"
# The terms in the past, their part in the index, and the outcome at an index.
MODELS = {
    "probit": (
        f"{TWO} + past_sum(y)",
        lambda y: 0.5 * y[-1] + 0.3 * y[-2] + 0.1 * sum(y) - 0.5,
        lambda rng, index: (rng.normal(index) > 0) * 1,
        [0.5, 0.3, 0.1],
    ),
    "oprobit": (
        "C(lag(y))",
        lambda y: 0.4 * y[-1],
        lambda rng, index: np.digitize(rng.normal(index), [0, 1]),
        [0.4, 0.8],
    ),
    "gaussian": (
        TWO,
        lambda y: 0.4 * y[-1] + 0.2 * y[-2],
        lambda rng, v: rng.normal(v),
        [0.4, 0.2],
    ),
    "tobit": ("lag(y)", lambda y: 0.4 * y[-1], lambda rng, v: rng.normal(v).clip(0), [0.4]),
    "poisson": (LOG, lambda y: 0.4 * np.log1p(y[-1]), lambda rng, v: rng.poisson(np.exp(v)), [0.4]),
    "negbin": (
        LOG,
        lambda y: 0.4 * np.log1p(y[-1]),
        lambda rng, index: rng.poisson(np.exp(index) * rng.gamma(2, 0.5, len(index))),
        [0.4],
    ),
    "gamma": (
        "np.log(lag(y))",
        lambda y: 0.4 * np.log(np.maximum(y[-1], 1e-3)),
        lambda rng, index: rng.gamma(2, np.exp(index) / 2),
        [0.4],
    ),
}


def histories(family, n_units=300, length=7, n_firms=0, seed=0):
    rng, (_, of_past, outcome, _) = np.random.default_rng(seed), MODELS[family]
    effect, firms = rng.normal(0, 0.5, n_units), rng.normal(0, 0.5, n_firms + 1) * bool(n_firms)
    y, rows, firm = [np.zeros(n_units)] * 2, [], rng.integers(n_firms + 1, size=n_units)
    for t in range(length):
        firm = np.where(rng.random(n_units) < 0.3, rng.integers(n_firms + 1, size=n_units), firm)
        x = rng.normal(effect / 2)
        y.append(outcome(rng, of_past(y) + x / 2 + effect + firms[firm]))
        rows.append(pd.DataFrame({"id": range(n_units), "t": t, "firm": firm, "x": x, "y": y[-1]}))
    return pd.concat(rows, ignore_index=True)


def model_of(family, data=None, past=None, terms="id", **keywords):
    formula = f"y ~ {past or MODELS[family][0]} + x | {terms}"
    data = histories(family) if data is None else data
    return OrthoFE.from_formula(formula, data, **{"family": family, "time": "t"} | keywords)


@pytest.mark.slow
@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize("n_firms", [0, 300])
def test_the_bias_of_the_mle_is_gone(family, n_firms):
    data, truth = histories(family, 3000, n_firms=n_firms), [*MODELS[family][-1], 0.5]
    res = model_of(family, data, terms="id + firm" if n_firms else "id").fit()
    assert len(res.corrected_terms) == 1 + bool(n_firms)
    # The cases together make 36 comparisons.
    assert (abs(res.params[: len(truth)] - truth) < 3.5 * res.bse[: len(truth)]).all()
    if not n_firms:
        assert truth[0] - res.model.fit(0, "mle").params.iloc[0] > 6 * res.bse.iloc[0]
        # The default's errors and the model's own agree when the model is right.
        assert_allclose(res.get_robustcov_results("nonrobust").bse, res.bse, rtol=0.15)


def with_columns(data):
    by_unit = data.groupby("id").y
    lags = {"one": by_unit.shift(), "two": by_unit.shift(2), "total": by_unit.cumsum() - data.y}
    return data.assign(**lags)


def test_the_mle_is_that_of_dummies():
    data = with_columns(histories("probit", 60, 12)).dropna()
    data = data[data.groupby("id").y.transform("std") > 0]
    expected = smf.probit("y ~ one + two + total + x + C(id)", data).fit(disp=0, tol=1e-12)
    found = model_of("probit", histories("probit", 60, 12)).fit(0, "mle")
    assert_allclose(found.params, expected.params[-4:], rtol=1e-5)


def test_a_total_goes_by_time_and_skips_what_is_missing():
    data = histories("probit", 200).sample(frac=0.9, random_state=0).astype({"y": float})
    data.loc[data.index[:20], "y"] = np.nan
    model = model_of("probit", data, "past_sum(y)")
    known = data.dropna()
    expected = [
        known.y[(known.id == row.id) & (known.t < row.t)].sum() for row in known.itertuples()
    ]
    assert_allclose(model.exog[:, 0], expected)
    res = model.fit()
    assert_allclose(res.predict(data)[known.index], res.predict())


def test_a_function_of_the_users_own_keeps_its_name():
    def past_sum(values):
        return values**2

    data = histories("gaussian")
    model = OrthoFE.from_formula("y ~ past_sum(x) | id", data)
    assert_allclose(model.exog[:, 0], data.x**2)


@pytest.mark.slow
def test_the_coding_of_categories_does_not_matter(engine):
    data, labels = histories("oprobit"), ["poor", "fair", "good"]
    expected = model_of("oprobit", data).fit()
    named = data.assign(y=pd.Categorical.from_codes(data.y, labels, ordered=True))
    res = model_of("oprobit", named, "lag(y)").fit()
    assert res.params.index[:2].tolist() == ["lag(y)[T.fair]", "lag(y)[T.good]"]
    for other in (res, model_of("oprobit", data.assign(y=data.y**2 + 3)).fit()):
        assert_allclose([other.params, other.bse], [expected.params, expected.bse], rtol=1e-5)
        assert_allclose(
            other.bootstrap(3, method="parametric", rng=0).bse,
            expected.bootstrap(3, method="parametric", rng=0).bse,
            rtol=1e-4,
        )
    assert_allclose(res.predict(named), expected.predict(data), rtol=1e-6)
    assert_allclose(
        res.average_outcome({"lag(y)": "good"}).params,
        expected.average_outcome({"lag(y)": 2}).params,
        rtol=1e-6,
    )


def test_a_category_that_only_the_first_wave_has():
    data = histories("oprobit")
    data.loc[(data.t == 0) & (data.id < 60), "y"] = 7
    res = model_of("oprobit", data).fit()
    assert res.converged and res.params.index[2] == "C(lag(y))[T.7.0]"


@pytest.mark.parametrize(("family", "scale"), [("tobit", 1e4), ("gamma", 1e-3)])
def test_the_outcomes_units_do_not_matter(family, scale):
    data = histories(family, 150, 5)
    expected, found = (model_of(family, data.assign(y=data.y * k)).fit() for k in (1, scale))
    assert_allclose(found.tvalues, expected.tvalues, rtol=1e-4)


@pytest.mark.slow
def test_a_family_that_only_draws():
    own = Family(
        lambda y, index, sd: -(((y - index) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi)),
        draw=lambda uniform, index, sd: index + sd * special.ndtri(uniform),
        shape={"sd": 1.0},
    )
    data = histories("gaussian", 150, 6)
    expected = model_of("gaussian", data, "lag(y)").fit(2, variance="common")
    found = OrthoFE.from_formula("y ~ lag(y) + x | id", data, family=own, time="t").fit(2)
    assert (abs(found.params[:2] - expected.params[:2]) < 0.2 * expected.bse[:2]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The outcome's persistence")
@pytest.mark.parametrize("family", ["probit", "oprobit", "gaussian", "poisson"])
@pytest.mark.parametrize("terms", ["id", "id + firm"])
def test_drawn_samples_follow_their_own_outcomes(family, terms):
    """After a gap, the lags that skip it are drawn ones, and those within it stay as observed."""
    data = histories(family, 150, 9, n_firms=10).sort_values(["id", "t"], ignore_index=True)
    data.loc[(data.t == 4) & (data.id % 2 == 0), "x"] = np.nan
    model = model_of(family, data, terms=terms)
    run = model.fit(variance="common")._source.run
    rows = run.system.redraw(run.point(3), np.random.default_rng(0), 0, None).likelihood.rows
    assert (rows.y != run.system.likelihood.rows.y).mean() > 0.2
    data.loc[model._sample.positions, "y"] = rows.y.astype(data.y.dtype)
    assert_allclose(rows.x.T + rows.centre, model_of(family, data, terms=terms).exog, atol=1e-7)


@pytest.mark.parametrize("family", ["probit", "poisson"])
def test_a_weight_repeats_its_unit(family):
    data = histories(family, 200).assign(w=lambda d: 1 + d.id % 2)
    twice = pd.concat([data, data[data.w == 2].assign(id=lambda d: d.id + 1000)])
    expected = model_of(family, twice).fit()
    found = model_of(family, data, weights="w").fit()
    assert (abs(found.params - expected.params) < 0.02 * expected.bse).all()


@pytest.mark.slow
def test_moments_read_each_lag():
    model = model_of("gaussian", histories("gaussian"))

    def moment(z, theta, eta, mu):
        return [(z.y - z.index) * z[name] - mu[k] for k, name in enumerate(["lag(y)", "lag(y,2)"])]

    first = model.fit(variance="common")
    with pytest.warns(InferenceWarning, match="Almost nothing is left"):
        res = OrthoGMM(model, moment, [0.0, 0.0], level="row").fit(first_step=first)
    # These are the lags' scores, so their corrected means are zero at the estimate.
    assert_allclose(res.params, 0, atol=1e-7)


def test_averages_say_that_they_cover_one_period():
    data = histories("gaussian").assign(law=lambda d: 1 * (d.x > 0))
    for past, says_so in [("lag(y)", True), ("lag(x)", False)]:
        res = OrthoFE.from_formula(f"y ~ {past} + i(law) | id", data, time="t").fit()
        for found in (res.get_margeff(), res.average_outcome(), res.treatment_effects("law")):
            assert any("covers one period" in note for note in found.notes) == says_so


@pytest.mark.slow
def test_long_run_effects():
    res = model_of("gaussian", past=f"{TWO} + lag(x)").fit()
    rest = 1 - res.params["lag(y)"] - res.params["lag(y, 2)"]
    found = res.long_run_effects()
    assert found.params.index.tolist() == ["lag(x)", "x"]
    assert_allclose(found.params, res.params[["lag(x)", "x"]] / rest)
    gradient = np.array([found.params["x"], found.params["x"], 0, 1, 0]) / rest
    assert_allclose(found.bse["x"] ** 2, gradient @ res.cov_params() @ gradient)
    assert found.q_diagnostic().statistic == res.q_diagnostic().statistic
    assert_same(pickle.loads(pickle.dumps(found)), found)
    assert_same(pickle.loads(pickle.dumps(res)).long_run_effects(), found)
    drawn = res.bootstrap(60, rng=0).long_run_effects()
    assert drawn.cov_type == "bootstrap" and drawn.bse["x"] == pytest.approx(
        found.bse["x"], rel=0.35
    )
    # The same model in other words has the same long run.
    other = model_of("gaussian", past="I(lag(y) - lag(y, 2)) + I(2 * lag(y, 2)) + lag(x)").fit()
    assert_allclose(other.long_run_effects().summary_frame(), found.summary_frame(), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The errors' variance differs")  # under a wrong curve
@pytest.mark.parametrize(
    ("family", "past", "message"),
    [
        ("gaussian", "lag(x)", "no lag of its outcome"),
        ("gaussian", "lag(y) + lag(y):x", r"'lag\(y\):x' the persistence differs"),
        ("gaussian", "np.tanh(lag(y))", "persistence differs"),
        ("probit", "lag(y)", "not available in the probit family"),
    ],
)
def test_where_there_is_no_long_run(family, past, message):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        model_of(family, past=past).fit().long_run_effects()


def test_persistence_is_the_sum_of_the_lags():
    data = histories("gaussian", 200, 25)
    data["y"] = data.groupby("id").y.transform(lambda y: y.ewm(alpha=0.15, adjust=False).mean())
    with pytest.warns(InferenceWarning, match="persistence is 0.9"):
        res = model_of("gaussian", data).fit()
    assert res.params["lag(y)"] > 1.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The errors' variance differs")  # under a wrong curve
@pytest.mark.parametrize(
    ("family", "past", "message", "cure"),
    [
        ("poisson", "lag(y)", r"explosive.*Write np.log1p\(lag\(y\)\)", LOG),
        ("gamma", "np.sqrt(lag(y))", r"explosive.*Write np.log\(lag\(y\)\)", "np.log(lag(y))"),
        ("poisson", "lag(np.log1p(y))", "Put any transformation outside", LOG),
        ("negbin", "C(lag(y))", r"C\(np.minimum\(lag\(y\), 2\)\)", "C(np.minimum(lag(y), 2))"),
        ("tobit", "I(lag(y) > 1)", "smooth.*only at a censoring limit", "I(lag(y) > 0)"),
        ("tobit", "np.minimum(lag(y), 1)", "Use a smooth function", "np.tanh(lag(y))"),
        ("tobit", TWO, "Keep the first lag", "lag(y)"),
        ("gaussian", "np.tanh(lag(y)) + lag(y, 2)", "keep the first lag alone", "np.tanh(lag(y))"),
        ("oprobit", "lag(y, 6)", "Too many states: 6 lag.*729.*256. Use fewer", "lag(y, 2)"),
        ("oprobit", "past_sum(y)", r"Use lag\(\)", "lag(y)"),
        ("probit", "past_sum(y, 2)", r"write I\(lag\(y\) \+ lag\(y, 2\)\)", f"I({TWO})"),
        ("probit", "lag(y, 8)", "Too few waves: the lags use up 8", "lag(y, 4)"),
        ("probit", "lag(y).fillna(0)", r"cannot be filled in.*plain lag\(\)", "lag(y)"),
    ],
)
def test_each_refusal_has_a_cure(family, past, message, cure):
    data = histories(family, 120, 9)
    with pytest.raises(ValueError, match=message):
        model_of(family, data, past)
    assert model_of(family, data, cure).fit(2).converged


def test_a_lag_must_be_defined_at_every_possible_outcome():
    data = histories("poisson").assign(y=lambda d: d.y + 1)
    with pytest.raises(FormulaError, match="not finite at 0.*np.log1p"):
        model_of("poisson", data, "np.log(lag(y))")


def test_the_given_outcomes_are_checked_too():
    data = histories("probit")
    data.loc[3, "y"] = 9
    with pytest.raises(ValueError, match=r"lag\(y\) is 9.* which the probit family cannot"):
        model_of("probit", data, "lag(y)")


@pytest.mark.slow
def test_a_dispersed_count_warns_and_the_negbin_mends_it():
    data = histories("negbin", 1500)
    with pytest.warns(SpecificationWarning, match="times as much as a Poisson.*'negbin'"):
        wrong = model_of("poisson", data).fit()
    right = model_of("negbin", data).fit()
    assert wrong.params[LOG] < 0.4 - 4 * wrong.bse[LOG]
    assert abs(right.params[LOG] - 0.4) < 2.5 * right.bse[LOG]


def test_a_column_of_totals_or_of_second_lags_names_its_cure():
    data = with_columns(histories("probit")).dropna()
    for column, cure in (("total", r"past_sum\(y\)"), ("two", r"lag\(y, 2\)")):
        with pytest.warns(SpecificationWarning, match=f"Write {cure} in its place"):
            model_of("probit", data, column)


@pytest.mark.slow
def test_what_release_0_2_allowed_beside_many_levels_still_works():
    data = histories("gaussian", 40, 20).assign(w=lambda d: 1 + d.id % 3)
    model = model_of("gaussian", data, "lag(y)", "id + t")
    res, first = model.fit(), model.fit(correct="first")
    assert (res.corrected_terms, first.corrected_terms) == (["id", "t"], ["id"])
    assert_same(res.term_effects("t"), first.term_effects("t"))
    with pytest.warns(SpecificationWarning, match="cannot be corrected with prelim='posterior'"):
        assert model.fit(prelim="posterior").corrected_terms == ["id"]
    weighted = model_of("gaussian", data, "lag(y)", "id + t", weights="w").fit()
    assert weighted.corrected_terms == ["id", "t"]
    assert_allclose(weighted.get_robustcov_results("nonrobust").bse, weighted.bse, rtol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["probit", "gaussian"])
def test_errors_under_crossed_terms_agree_with_each_other(family):
    data = histories(family, 1200, n_firms=80)
    res = model_of(family, data, terms="id + firm").fit()
    assert_allclose(res.get_robustcov_results("nonrobust").bse, res.bse, rtol=0.15)
    assert_allclose(res.get_robustcov_results(groups=["id", "firm"]).bse, res.bse, rtol=0.25)


@pytest.mark.parametrize("past", ["C(lag(y))", "I(lag(y) > 0)", "I(lag(y) ** 2)"])
def test_any_function_of_two_values_is_linear(past):
    """As in a linear probability model."""
    data = histories("probit")
    found, expected = (model_of("gaussian", data, each).fit() for each in (past, "lag(y)"))
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["lag(y):`w 1`", "i(lag(y), z, ref=0)", "I(lag(y) * outside)"])
def test_every_spelling_of_an_interaction_is_corrected(term, engine):
    data = histories("probit").assign(z=lambda d: np.cos(d.id))
    outside = data["w 1"] = data.z  # noqa: F841
    expected = model_of("probit", data, "lag(y):z").fit()
    model = OrthoFE.from_formula(f"y ~ {term} + x | id", data, family="probit", time="t")
    assert_allclose(sorted(model.fit().params), sorted(expected.params), rtol=1e-6)


def test_an_outcome_just_above_the_limit():
    data = histories("tobit", 150, 5)
    near = data.y.mask(data.index == data.y[data.y > 0].idxmin(), 1e-17)
    found, expected = (model_of("tobit", data.assign(y=y)).fit() for y in (near, data.y))
    assert (abs(found.params - expected.params) < 0.01 * expected.bse).all()


@pytest.mark.filterwarnings("ignore::statsmodels_ortho.InferenceWarning")
def test_an_amount_over_many_orders_of_magnitude():
    data = histories("gamma", 150, 5)
    data["y"] *= 10.0 ** (data.id % 14 - 4) * (data.index % 9 > 0)
    with pytest.warns(SpecificationWarning, match="times as much as a Poisson"):
        assert model_of("poisson", data).fit().converged


@pytest.mark.parametrize("terms", ["id", "id + firm"])
def test_the_rows_of_a_period_have_no_influence_on_average(terms):
    """Else clusters by period would take that mean for noise."""
    data = histories("gaussian", 3000, 6, n_firms=100 * (terms != "id"))
    run = model_of("gaussian", data, terms=terms).fit()._source.run
    system, point = run.system.by_rows(), run.point(3)
    by_row = system.scores(point, 3).combine(np.eye(2, len(point)))
    by_period = by_row.reshape(3000, 4, 2)
    assert (abs(by_period.mean(axis=0)) < 4 * by_period.std(axis=0) / np.sqrt(3000)).all()
