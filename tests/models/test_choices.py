"""The multinomial logit, for a categorical outcome and for long data."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import BRANDS, assert_same, fit, panel, purchases, statuses
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.discrete.conditional_models import ConditionalMNLogit

from statsmodels_ortho import (
    CollinearityWarning,
    FormulaError,
    InferenceWarning,
    OrthoFE,
    PredictionWarning,
    SeparationWarning,
    SpecificationWarning,
)


def wide(data, formula="y ~ x + d | id", **keywords):
    return OrthoFE.from_formula(formula, data, family="mlogit", **keywords)


def long(data, formula="y ~ price + x | id", **keywords):
    return wide(data, formula, choices=("time", "brand"), **keywords)


def picking_all(data):
    """Keep the units whose effects have a finite MLE."""
    return data[data.groupby("id").y.transform("nunique") == 3]


@pytest.fixture(scope="module")
def status():
    return wide(statuses(), "y ~ x + d | id + time").fit()


@pytest.fixture(scope="module")
def bought():
    return long(purchases(absent=0.15)).fit()


def test_at_the_full_order_it_is_the_conditional_logit():
    data = statuses(120, 3)
    with pytest.warns(Warning, match="Dropped"):
        model = ConditionalMNLogit(
            np.searchsorted(BRANDS, data.y), data[["x", "d"]], groups=data.id
        )
    expected = model.fit(np.zeros(4), method="newton", disp=False)
    res = wide(data).fit(q=3, cov_type="nonrobust")
    assert list(res.params.index) == ["b: x", "b: d", "c: x", "c: d"]
    assert_allclose(res.params, np.ravel(expected.params, "F"), atol=1e-6)
    variances = -np.linalg.inv(model.hessian(np.ravel(expected.params))).diagonal()
    assert_allclose(res.bse**2, np.ravel(variances.reshape(2, 2), "F"), rtol=1e-3)


def test_the_mle_is_mnlogit_with_dummies():
    data = picking_all(statuses(60, 10))
    design = pd.get_dummies(data[["x", "id", "time"]], columns=["id", "time"], dtype=float)
    expected = sm.MNLogit(data.y, design.drop(columns="time_1")).fit(disp=False)
    res = wide(data, "y ~ x | id + time").fit(0, "mle", cov_type="nonrobust")
    assert_allclose(res.params, expected.params.loc["x"], atol=1e-6)
    assert_allclose(res.bse, expected.bse.loc["x"], rtol=1e-5)
    assert res.llf == pytest.approx(expected.llf)
    assert_allclose(res.predict(), expected.predict(), atol=1e-6)
    assert_allclose(
        res.later_effects["time"][1:], expected.params.filter(like="time", axis=0), atol=1e-5
    )
    levels = res.term_effects("time")
    assert_allclose(levels.bse, np.ravel(expected.bse.filter(like="time", axis=0), "F"), rtol=1e-4)
    assert_allclose(res.get_margeff().params, expected.get_margeff().margeff[0], atol=1e-6)


def test_the_mle_of_long_data_is_a_poisson_with_an_effect_for_each_trip():
    data = purchases(40, 12, absent=0.1).assign(b=lambda d: d.x * (d.brand == "b"))
    res = long(data).fit(0, "mle")
    cells = data.assign(c=data.x * (data.brand == "c"), trip=data.id * 20 + data.time)
    with pytest.warns():
        expected = OrthoFE.from_formula(
            "y ~ price + b + c | trip + id^brand", cells, family="poisson"
        )
    assert_allclose(res.params, expected.fit(0, "mle").params, atol=1e-5)


@pytest.mark.filterwarnings("ignore::statsmodels_ortho.InferenceWarning")
def test_two_categories_are_a_logit():
    data = panel("logit")
    res, expected = (
        wide(data, "y ~ x + d | id + time").fit(),
        fit(data, "y ~ x + d | id + time", "logit"),
    )
    assert_same(res, expected)
    assert_allclose(res.get_margeff().bse[1::2], expected.get_margeff().bse, rtol=1e-4)
    assert_allclose(res.effect_moments().params, expected.effect_moments().params, rtol=1e-6)
    few = {"cov_type": "cluster-crv3", "groups": data.id // 20}
    found, plain = res.get_robustcov_results(**few), expected.get_robustcov_results(**few)
    assert_allclose(found.pvalues, plain.pvalues, rtol=1e-3)
    two_ways = {"groups": ["id", "time"]}
    assert_same(res.get_robustcov_results(**two_ways), expected.get_robustcov_results(**two_ways))


def test_the_base_changes_no_probability(status):
    other = wide(statuses(), "y ~ x + d | id + time", base="c").fit()
    assert_allclose(other.params["b: x"], status.params["b: x"] - status.params["c: x"], atol=1e-7)
    assert_allclose(other.params["a: d"], -status.params["c: d"], atol=1e-7)
    assert_allclose(other.predict(), status.predict(), atol=1e-7)
    assert_allclose(other.get_margeff().params, status.get_margeff().params, atol=1e-7)
    assert_allclose(other.get_margeff().bse, status.get_margeff().bse, rtol=1e-4)


def test_long_data_without_attributes_are_the_categorical_outcome(status):
    data = statuses()
    rows = data.merge(pd.DataFrame({"brand": BRANDS}), how="cross").sample(frac=1, random_state=0)
    res = long(rows, "I(y == brand) ~ x + d | id + time").fit()
    assert_same(res, status)
    assert_allclose(res.predict().sort_index(), status.predict(), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "recode",
    [
        lambda y: y.map({"a": 3, "b": 10, "c": 70}),
        lambda y: y.map({"a": -1.0, "b": 0.0, "c": 1.0}),
        lambda y: pd.Categorical(y, ["unused", "a", "b", "c"], ordered=True),
        lambda y: y.astype("string"),
    ],
)
def test_any_labels_serve(recode, status):
    data = statuses()
    assert_same(wide(data.assign(y=recode(data.y)), "y ~ x + d | id + time").fit(), status)


def test_arrays(bought):
    data = purchases(absent=0.15)
    model = OrthoFE(
        data.y, data[["price", "x"]], data.id, family="mlogit", choices=(data.time, data.brand)
    )
    assert_same(model.fit(), bought)


def test_it_recovers_the_truth_with_four_periods():
    res = wide(statuses(4000, 4), "y ~ x | id").fit()
    assert_allclose(res.params, [1, -0.5], atol=2.5 * res.bse.max())
    assert res.model.fit(0, "mle").params["b: x"] > 1.3


def test_own_and_cross_effects_are_those_of_the_predictions():
    data = purchases(absent=0.15)
    res = long(data, "y ~ np.exp(price / 3) + x | id").fit(0)
    found, step = res.get_margeff(variables=True).params, 1e-5
    elasticities = res.get_margeff(variables="price", method="eyex").params
    used = data.set_index(["id", "time"]).loc[res.predict().index].reset_index()
    before = res.predict(used)
    for brand in BRANDS:
        moved = step * (used.brand == brand)
        change = res.predict(used.assign(price=used.price + moved)) - before
        assert_allclose(found.filter(like=f"price[{brand}]"), change.mean() / step, atol=1e-5)
        ratio = res.predict(used.assign(price=used.price * (1 + moved))) / before
        expected = np.log(ratio).mean() / step  # over the trips that offer each brand
        assert_allclose(elasticities.filter(like=f"price[{brand}]"), expected, atol=1e-4)
    shares = res.average_outcome(at={"price[b]": 2.0}).params
    cheap = used.assign(price=used.price.mask(used.brand == "b", 2.0))
    assert_allclose(shares, res.predict(cheap).mean(), atol=1e-9)
    change = res.predict(used.assign(x=used.x + step)) - before
    assert_allclose(found.filter(regex="^x:"), change.mean() / step, atol=1e-5)


def test_predictions_follow_the_choice_set(bought):
    data = purchases(absent=0.15).query("id == 0")
    trip = data[data.time == data.time.value_counts().idxmax()]
    effects = np.r_[0, bought.effects.loc[0]] + np.r_[0, bought.params[["b: x", "c: x"]]] * trip.x
    utility = bought.params["price"] * trip.price + effects
    assert_allclose(bought.predict(trip).iloc[0], special.softmax(utility))
    assert_allclose(bought.predict(trip[1:]).iloc[0], [0, *special.softmax(utility[1:])])
    assert bought.predict(trip.assign(price=[1, np.nan, 1])).isna().all(axis=None)
    with pytest.raises(ValueError, match="no alternative 'new'"):
        bought.predict(trip.assign(brand=["a", "b", "new"]))
    with pytest.raises(ValueError, match="'x' differs between the alternatives"):
        bought.predict(trip.assign(x=[1, 2, 3]))


def test_a_unit_that_never_picks_a_category_has_finite_effects(status):
    never = statuses().groupby("id").y.agg(lambda y: "a" not in set(y))
    assert never.sum() > 10 and np.isfinite(status.effects[never]).all(axis=None)
    assert status.nobs == 750 and (status.effects[never].max(axis=1) > 0).all()


def test_a_year_without_a_category_rules_it_out():
    data = statuses(300)
    data["y"] = data.y.mask((data.time == 1) & (data.y == "c"), "a")
    with pytest.warns(SeparationWarning, match="never chosen, as 'c' at 1"):
        res = wide(data, "y ~ x | id + time").fit()
    rows = data.merge(pd.DataFrame({"brand": BRANDS}), how="cross").query(
        "time > 1 or brand != 'c'"
    )
    assert_same(res, long(rows, "I(y == brand) ~ x | id + time").fit())
    assert_allclose(res.predict(data), res.predict())
    assert (res.predict(data.assign(time=1)).c == 0).all()
    assert res.later_effects["time"].loc[1, "c"] == -np.inf


def test_separation_by_a_regressor_is_refused():
    data = statuses()
    with pytest.raises(ValueError, match="Separation: 'c: d' has no finite estimate"):
        wide(data.assign(d=data.d * (data.y != "c")))


def test_what_the_effects_absorb_is_dropped(bought):
    data = purchases(absent=0.15)
    with pytest.warns(CollinearityWarning, match=r"Dropped 'C\(brand\)\[T.b\]'"):
        res = long(data, "y ~ price + x + C(brand) | id").fit()
    assert_same(res, bought)
    assert_allclose(res.predict(data.head(9)), bought.predict(data.head(9)), atol=1e-7)
    data["size"] = data.id * (data.brand == "b")
    with pytest.warns(CollinearityWarning, match="Dropped 'size'"):
        res = long(data, "y ~ price + x + size | id").fit()
    with pytest.warns(PredictionWarning, match="'size' has no coefficient"):
        res.predict(data.head(9))
    with pytest.raises(ValueError, match="not identified"):
        res.get_margeff(variables="size")


def test_a_missing_price_leaves_the_alternative_out():
    data = purchases()
    lost = data.sample(60, random_state=0).index
    res = long(data.assign(price=data.price.drop(lost))).fit()
    kept = data.drop(lost)
    assert_same(res, long(kept[kept.groupby(["id", "time"]).y.transform("max") == 1]).fit())
    gone = kept.groupby(["id", "time"]).y.max() == 0
    assert f"Dropped {gone.sum()} occasion(s) whose chosen" in " ".join(res.notes)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda d: d.assign(y=d.y.mask(d.index == d.y.idxmin(), 1)), {}, "several chosen"),
        (lambda d: d.assign(y=d.y * (d.index > 2)), {}, "add it as an alternative"),
        (lambda d: d.assign(y=d.y * 2), {}, "must be 1 for the chosen"),
        (lambda d: pd.concat([d, d[:1]]), {}, "occurs twice"),
        (lambda d: d, {"formula": "y ~ price | id + brand"}, "leave the alternative out"),
        (lambda d: d, {"formula": "y ~ price | id^brand"}, "leave the alternative out"),
        (lambda d: d, {"formula": "y ~ x | id[price]"}, "slope on an attribute"),
        (lambda d: d, {"weights": "price"}, "weight differs"),
        (lambda d: d, {"base": "d"}, "base='d' is not among"),
        (lambda d: d, {"formula": "y ~ lag(price) | id", "time": "time"}, "a column first"),
    ],
)
def test_bad_long_data(change, keywords, message):
    with pytest.raises((ValueError, FormulaError), match=message):
        long(change(purchases().assign(price=lambda d: d.price.abs())), **keywords)


def test_clusters_and_subgroups_must_describe_whole_occasions(bought):
    with pytest.raises(ValueError, match="differs between the alternatives"):
        bought.get_robustcov_results(groups=["id", "brand"])
    with pytest.raises(ValueError, match="differs between the alternatives"):
        bought.get_margeff(by="brand")


def test_many_categories_lower_the_order_and_then_meet_a_limit():
    data = panel("gaussian", 200, 8)
    draws = np.random.default_rng(0).integers(1000, size=len(data))
    assert [wide(data.assign(y=draws % count)).fit().q for count in (3, 4)] == [3, 2]
    assert wide(data.assign(y=draws % 4)).fit(q=3).q == 3
    with pytest.raises(ValueError, match="16 categories, and the correction can take at most 15"):
        wide(data.assign(y=draws % 16))


def test_rare_and_habitual_choices_warn():
    data = statuses()
    with pytest.warns(InferenceWarning, match="switch between y = 'z'"):
        wide(data.assign(y=data.y.mask(data.index % 160 == 2, "z")), "y ~ x | id")
    data["loyal"] = 1 * (data.groupby("id").y.shift() == "b")
    with pytest.warns(SpecificationWarning, match="'loyal' follows the unit's earlier choices"):
        wide(data[data.time > 1], "y ~ x + loyal | id", time="time")
    data = purchases().assign(loyal=lambda d: d.groupby(["id", "brand"]).y.shift())
    with pytest.warns(SpecificationWarning, match="'loyal' follows the unit's earlier"):
        long(data, "y ~ price + loyal | id")


@pytest.mark.parametrize("far", [1e3, 1e9])
def test_a_far_row_that_is_certain_changes_nothing(far):
    data = statuses(300)
    row = data.index[data.y == "b"][0]
    res = wide(data.assign(x=data.x.mask(data.index == row, far))).fit()
    assert_allclose(res.params, wide(data.drop(row)).fit().params, atol=2e-3)


def test_whole_weights_are_repeated_units():
    data = statuses().assign(times=lambda d: 1 + d.id % 2)
    twice = pd.concat([data, data[data.times == 2].assign(id=lambda d: d.id + 1000)])
    res, expected = wide(data, weights="times").fit(), wide(twice).fit()
    assert_allclose(res.params, expected.params, atol=1e-7)
    assert_allclose(res.get_margeff().params, expected.get_margeff().params, atol=1e-7)


def test_a_term_is_tested_in_all_categories():
    res = wide(statuses(), "y ~ x + g | id").fit()
    table = res.wald_test_terms().table
    assert table.df_constraint.to_dict() == {"g": 4, "x": 2}
    assert table.statistic["x"] == pytest.approx(res.wald_test("`b: x`, `c: x`").statistic)


@pytest.mark.slow
def test_drawn_choices_follow_the_probabilities(bought):
    run = bought._source.run
    rng, point = np.random.default_rng(0), run.point(bought.q)
    draws = np.array([run.system.handling.simulated(point, rng).rows.y for _ in range(300)])
    shares = (draws[..., None] == np.arange(3)).mean(axis=0)
    expected = bought.predict().to_numpy()
    assert (shares[expected == 0] == 0).all() and np.abs(shares - expected).max() < 0.13


def test_saved_results_predict_without_their_data(bought):
    data, loaded = purchases(absent=0.15).head(20), pickle.loads(pickle.dumps(bought))
    assert_same(loaded.get_margeff(), bought.get_margeff())
    loaded.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(loaded)).predict(data), bought.predict(data))


@pytest.mark.filterwarnings("ignore:With only")
def test_the_profile_likelihood_peaks_at_the_mle():
    model = wide(picking_all(statuses(40, 8)), "y ~ x | id + d")
    res = model.fit(0, "mle")
    best = optimize.minimize(lambda theta: -model.loglike(theta), np.zeros(2), tol=1e-6)
    assert_allclose(best.x, res.params, atol=1e-4)
    given = model.loglike(res.params, res.effects, later_effects=res.later_effects)
    assert given == pytest.approx(res.llf)
