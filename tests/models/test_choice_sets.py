"""Long choice data as they come: what differing choice sets and their attributes leave unknown."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, purchases
from numpy.testing import assert_allclose

from statsmodels_ortho import InferenceWarning, OrthoFE, PredictionWarning, SpecificationWarning


def long(data, formula="y ~ price | id", **keywords):
    return OrthoFE.from_formula(
        formula, data, family="mlogit", choices=("time", "brand"), **keywords
    )


def without(data, rows):
    """Take some rows off the shelf, and the occasions on which they were chosen."""
    return data[~rows & ~(rows & (data.y == 1)).groupby([data.id, data.time]).transform("any")]


def shelf(unit, time, brands="abc"):
    return pd.DataFrame({"id": unit, "time": time, "brand": list(brands), "price": 3.0})


def test_a_single_offer_at_even_odds_does_not_blow_up_the_errors_of_averages():
    data = purchases(1500, 3, seed=4, absent=0.3)
    errors = [long(data, base=base).fit(q=2).get_margeff().bse for base in "ac"]
    assert_allclose(*errors, rtol=0.2)  # what three choices cannot correct depends on the base


def test_a_taste_for_a_brand_that_was_never_on_offer_is_not_predicted():
    data = purchases(200)
    data = without(data, (data.brand == "c") & (data.id % 2 == 1)).assign(odd=lambda d: d.id % 2)
    res = long(data).fit()
    with pytest.warns(InferenceWarning, match="Of 200 units, some were never offered.*'c' to 100"):
        res.effect_moments()
    with pytest.warns(InferenceWarning, match="rows that never offer it"):
        effects = res.get_margeff(variables="price[a]", method="eyex", by="odd").params
    assert effects.isna().tolist() == [False] * 5 + [True]
    res.remove_data()
    for each in (res, pickle.loads(pickle.dumps(res))):
        with pytest.warns(PredictionWarning, match="1 row.* never had on offer"):
            found = each.predict(pd.concat([shelf(0, 1), shelf(1, 1), shelf(3, 1, "ab")]))
        assert found.a.isna().tolist() == [False, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("base", "ac")
def test_a_brand_has_no_effects_before_its_launch(base):
    data = purchases(300)
    data = without(data, (data.brand == "c") & (data.time < 3))
    res = long(data, "y ~ price | id + time", base=base).fit()
    unknown = res.later_effects["time"].isna()
    assert unknown.iloc[:, -1].to_dict() == {time: time < 3 for time in unknown.index}
    assert unknown.iloc[:, 0].any() == (base == "c")
    with pytest.warns(PredictionWarning, match="never had on offer"):
        found = res.predict(pd.concat([shelf(0, 1), shelf(0, 2, "ab"), shelf(0, 4)]))
    assert found.a.isna().tolist() == [True, False, False]
    if base == "c":
        return
    with pytest.warns(InferenceWarning, match="Left out the levels of 'c' at .*'2', which are not"):
        levels = res.term_effects("time")
    own = res.later_effects["time"].c.dropna()
    assert_allclose(levels.params.filter(like="c: "), own[own != 0])
    assert f"of 'c' are relative to '{own.abs().idxmin()}'" in levels.summary().as_text()


def test_the_log_odds_of_a_brand_that_is_not_on_offer_are_infinite():
    res = long(purchases(absent=0.1), offset="x").fit()
    new = shelf(0, 1, "ab").assign(x=[0.0, 1.0])
    odds, shares = res.predict(new, which="linear").iloc[0], res.predict(new).iloc[0]
    assert_allclose(odds, [np.log(shares.b / shares.a), -np.inf])


def test_an_attribute_that_the_tastes_absorb_has_no_marginal_effect():
    data = purchases(absent=0.15)
    data["quality"] = data.brand.map({"a": 1, "b": 2, "c": 4}) + data.id % 3
    res = long(data, "y ~ price + price:quality | id").fit()
    with pytest.raises(ValueError, match=r"'quality\[a\]' is not identified"):
        res.get_margeff(variables="quality[a]")
    # The other brands identify the coefficient of a price that never changes.
    res = long(data.assign(price=data.price.mask(data.brand == "a", 3.0)), "y ~ I(2 * price) | id")
    assert res.fit().get_margeff(variables="price[a]").params.iloc[0] < 0


def test_a_value_for_an_attribute_is_one_for_all_alternatives():
    res = long(purchases()).fit()
    each = {f"price[{brand}]": 3 for brand in "abc"}
    assert_allclose(res.average_outcome({"price": 3}).params, res.average_outcome(each).params)


@pytest.mark.slow
@pytest.mark.parametrize(
    "habit",
    [
        lambda past: past.shift(2),
        lambda past: past.cumsum().shift(fill_value=0),
        lambda past: past.expanding().mean().shift(),
        lambda past: past.ewm(alpha=0.3, adjust=False).mean().shift(),
    ],
)
def test_any_loyalty_variable_warns_in_any_order_of_the_rows(habit):
    data = purchases(200, 8)
    data["loyal"] = data.groupby(["id", "brand"]).y.transform(habit)
    with pytest.warns(SpecificationWarning, match="'loyal' follows the unit's earlier choices"):
        long(data.dropna().sample(frac=1, random_state=0), "y ~ price + loyal | id")


def test_rounding_does_not_make_an_attribute_of_a_variable_of_the_occasion():
    data, formula = purchases(), "y ~ price + x | id"
    noisy = data.assign(x=data.x.mask(data.brand == "a", data.x.astype("float32")))
    expected, res = (long(each, formula).fit() for each in (data, noisy))
    assert_same(res, expected, 1e-6)
    assert_allclose(*(each.get_margeff(variables="x").params for each in (res, expected)), 1e-5)
    with pytest.warns(SpecificationWarning, match="'x' hardly differs between the alternatives"):
        long(data.assign(x=data.x.mask(data.brand == "a", data.x.round(2))), formula)


def test_a_treatment_of_one_alternative_is_sent_to_marginal_effects():
    data = purchases()
    data["ad"] = 1 * ((data.brand == "a") & (data.time > 3) & (data.id % 2 == 0))
    with pytest.raises(ValueError, match="differs between their alternatives. Use get_margeff"):
        long(data, "y ~ price + i(ad) | id").fit().treatment_effects("ad")
