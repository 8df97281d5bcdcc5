"""Which rows are treated follows from the design, however it is spelled."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, staggered
from numpy.testing import assert_allclose

from statsmodels_ortho import InferenceWarning, SeparationWarning, SpecificationWarning
from statsmodels_ortho.results.plots.series import Estimated

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_ortho.CollinearityWarning")
SATURATED = "y ~ i(event, C(start), ref={}) | id + year"


@pytest.fixture(scope="module")
def data():
    """Shuffled, with gaps, and with effects that grow."""
    data = staggered(120).sample(frac=0.9, random_state=0)
    return data.assign(y=data.y + data.event.clip(lower=0) / 3, event=data.event.clip(-3, 3))


def att(data, formula, variable="event", family="gaussian", **keywords):
    return fit(data, formula, family).treatment_effects(variable, False, **keywords)


def quarters(years):
    return pd.Series([pd.Period("2020Q1") + int(k) for k in years], years.index)


CODINGS = {
    "shifted up": (lambda k: k + 10, "9"),
    "shifted down": (lambda k: k - 10, "-11"),
    "reference at zero": (lambda k: k + 1, "0"),
    "counting down": (lambda k: -k, "1"),
    "binned text": (lambda k: k.map(lambda v: {-3: "<=-3", 3: "3+"}.get(v, str(v))), "'-1'"),
    "words": (lambda k: k.map(lambda v: f"lead{-v}" if v < 0 else f"lag{v}"), "'lead1'"),
    "durations": (lambda k: pd.to_timedelta(7 * k, "D"), "'-7 days'"),
    "periods": (quarters, "'2019Q4'"),
    "differences of periods": (lambda k: quarters(k) - quarters(0 * k), "-1"),
}


@pytest.mark.slow
@pytest.mark.parametrize("coding", CODINGS)
def test_the_coding_of_event_time_does_not_matter(data, coding):
    recode, reference = CODINGS[coding]
    expected = att(data, SATURATED.format(-1), levels=range(4))
    assert_same(att(data.assign(event=recode(data.event)), SATURATED.format(reference)), expected)


def test_the_last_of_two_references_is_the_switch(data):
    expected = att(data, SATURATED.format("[-3, -1]"), levels=range(4))
    assert_same(att(data.assign(event=data.event + 10), SATURATED.format("[7, 9]")), expected)


def test_periods_of_anticipation_are_not_treated(data):
    data = data.assign(event=data.event.mask(data.start == 0, -2))
    found = att(data, SATURATED.format(-2))
    assert_same(found, att(data, SATURATED.format(-2), levels=range(4)))
    assert "Treatment is taken to start at 0, after -1." in " ".join(found.notes)
    for coding, reference in (("binned text", "'-2'"), ("words", "'lead2'")):
        in_words = data.assign(event=CODINGS[coding][0](data.event))
        assert_same(att(in_words, SATURATED.format(reference)), found)


def test_the_zero_of_a_calendar_is_doubted(data):
    data = data.query("start in (0, 4)").assign(year=lambda d: d.year - 5)
    with pytest.warns(InferenceWarning, match="If it starts earlier"):
        att(data, "y ~ i(year, ever, ref=-2) | id + year", "year")


@pytest.mark.slow
@pytest.mark.parametrize("first", [9, 10, 11, 12])
@pytest.mark.parametrize("terms", ["month", "year^month", "year + month"])
def test_months_can_cross_new_year(data, terms, first):
    data = data.query("start in (0, 4)")
    expected = att(data, "y ~ i(year, ever, ref=3) | id + year", "year")
    year, month = np.divmod(first - 1 + data.year, 12)
    formula = f"y ~ i(month, ever, ref={(first + 2) % 12 + 1}) | id + {terms}"
    found = att(data.assign(year=2019 + year, month=month + 1), formula, "month")
    assert_allclose(found.params, expected.params)


@pytest.mark.parametrize("labels", [("untreated", "treated"), ("pre", "post"), ("old", "new")])
def test_the_alphabet_does_not_choose_the_untreated(data, labels):
    expected = att(data.assign(law=1 * (data.event >= 0)), "y ~ i(law) | id + year", "law")
    data = data.assign(law=np.where(data.event >= 0, labels[1], labels[0]))
    doubt = (pytest.warns, InferenceWarning) if "old" in labels else (pytest.raises, ValueError)
    with doubt[0](doubt[1], match=f"ref='{labels[0]}'"):
        att(data, "y ~ i(law) | id + year", "law")
    assert_same(att(data, f"y ~ i(law, ref='{labels[0]}') | id + year", "law"), expected)


@pytest.mark.parametrize("labels", [("absent", "present"), ("no", "yes"), ("alone", "union")])
def test_labels_in_their_natural_order_need_no_reference(data, labels):
    expected = att(data.assign(law=1 * (data.event >= 0)), "y ~ i(law) | id + year", "law")
    data = data.assign(law=np.where(data.event >= 0, labels[1], labels[0]))
    assert_same(att(data, "y ~ i(law) | id + year", "law"), expected)


def test_a_period_without_events_is_no_effect_of_the_treatment():
    """At this size, the rows that are left would have the years corrected."""
    data = staggered(180).query("start in (0, 4)")
    data = pd.concat([data, data.assign(id=data.id + 999, y=data.y + data.x)], ignore_index=True)
    data = data.assign(law=1 * (data.event >= 0), y=1 * (data.y + 2 * data.x > 1) * (data.year < 6))
    expected = att(data.query("year < 6"), "y ~ i(law) | id + year", "law", "logit")
    with pytest.warns(SeparationWarning), pytest.warns(InferenceWarning, match="left out"):
        found = att(data, "y ~ i(law) | id + year", "law", "logit")
    assert_allclose(found.params, expected.params, rtol=1e-2)


def test_controls_that_were_dropped_as_missing_are_named_as_the_cause(data):
    data = data.assign(event=data.event.mask(data.start == 0))
    with pytest.warns(SpecificationWarning), pytest.raises(ValueError, match="dropped for a miss"):
        att(data, SATURATED.format(-1))


def test_cohorts_can_be_periods_with_a_number_for_never(data):
    start = quarters(data.start).astype(object).where(data.start > 0, -1)
    formula = SATURATED.format(-1)
    assert_same(att(data.assign(start=start), formula), att(data, formula))


@pytest.mark.parametrize("labels", [["none", "a", "b"], [0, 1, 2], [3, 1, 2]])
def test_kinds_of_treatment_that_come_and_go_are_all_treated(data, labels):
    data = data.assign(arm=np.random.default_rng(0).choice(labels, len(data)))
    res = fit(data, f"y ~ i(arm, ref={labels[0]!r}) | id + year", "gaussian")
    shares = data.arm[data.arm != labels[0]].value_counts(normalize=True).sort_index()
    assert_allclose(res.treatment_effects("arm", False).params, res.params.to_numpy()[:2] @ shares)


def test_an_order_that_the_data_do_not_show_is_asked_for(data):
    doses = data.assign(arm=np.random.default_rng(0).choice([1, 2, 3], len(data)))
    with pytest.raises(ValueError, match="Which levels.*one order.*levels=, from 1, 3"):
        att(doses, "y ~ i(arm, ref=2) | id + year", "arm")
    text = data.assign(event=CODINGS["words"][0](data.event))[["id", "y", "event"]]
    with pytest.raises(ValueError, match="Which levels.*no time="):
        att(text, "y ~ i(event, ref='lead1') | id")
    windowed = data.assign(event=CODINGS["words"][0](data.event.mask(data.event.abs() == 3, -1)))
    with pytest.raises(ValueError, match="Which levels"):
        att(windowed, "y ~ i(event, ref='lead1') | id + year")


@pytest.mark.parametrize("formula", ["y ~ i(event, ref=-1) | id + year", SATURATED.format(-1)])
def test_controls_whose_clock_stands_at_zero_are_not_treated(data, formula):
    found = att(data.assign(event=data.event.mask(data.start == 0, 0)), formula)
    assert_same(found, att(data, formula))
    assert any("30 unit(s) stay at event = 0" in note for note in found.notes)


def test_units_that_stay_in_the_last_bin_may_be_either(data):
    with pytest.warns(InferenceWarning, match="30 unit.*count as always treated"):
        att(data.assign(event=data.event.mask(data.start == 0, 3)), "y ~ i(event, ref=-1) | id")


@pytest.fixture(scope="module")
def matched():
    """Controls have a date too, and all units have a trend around theirs. The effect is 1."""
    rng, (unit, year) = np.random.default_rng(0), np.indices((200, 8)).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "year": year, "treated": unit % 2, "x": rng.normal(size=1600)})
    data["event"] = year - rng.integers(2, 6, 200)[unit]
    data["post"] = 1 * (data.event >= 0)
    return data.assign(y=data.treated * data.post + np.sin(data.event) + unit / 50 + data.x / 1e3)


@pytest.mark.parametrize(
    ("variable", "terms"),
    [
        ("event", "i(event, treated, ref=-1) + i(event, ref=-1) | id"),
        ("event", "i(event, treated, ref=-1) + i(event, ref=-1) | id + year"),
        ("event", "i(event, C(treated), ref=-1) | id"),
        ("post", "i(post) + i(post):treated + np.sin(event) | id + year"),
    ],
)
def test_a_main_effect_is_the_treatments_only_if_the_user_says_so(matched, variable, terms):
    res = fit(matched, f"y ~ {terms}", "gaussian")
    with pytest.raises(ValueError, match="Who is treated.*treated='treated'.*treated=True"):
        res.treatment_effects(variable, False)
    found = res.treatment_effects(variable, False, treated="treated")
    assert found.params["ATT"] == pytest.approx(1, abs=1e-3)
    assert f"over the {(matched.treated * matched.post).sum()} rows" in found.notes[0]


def test_a_variable_that_the_never_treated_have_too_only_describes_units(data):
    data = data.assign(female=data.id // 4 % 2)
    res = fit(data, "y ~ i(event, ref=-1) + i(event, female, ref=-1) | id + year", "gaussian")
    rows = data[data.event >= 0]
    gains = [
        res.params[f"event::{k}"] + female * res.params[f"event::{k}:female"]
        for k, female in zip(rows.event, rows.female)
    ]
    assert_allclose(res.treatment_effects("event", False).params, np.mean(gains))
    assert_allclose(res.treatment_effects("event", False, treated=True).params, np.mean(gains))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "logit"])
@pytest.mark.parametrize(
    "terms",
    [
        "i(year, treated, ref=3) | id + year",
        "i(year, treated, ref=3) + C(year) | id",
        "i(year, treated, ref=3) + year:x | id + year",
        "i(year, I(treated > 0), ref=3) | id + year",
        "i(year, group, ref=3, ref2='control') | id + year",
    ],
)
def test_calendar_time_by_a_flag_is_an_event_study(matched, terms, family):
    y = np.random.default_rng(1).logistic(matched.treated * (matched.year > 3) + matched.year / 9)
    data = matched.assign(
        y=1 * (y > 1) if family == "logit" else y,
        event=np.where(matched.treated, matched.year - 4, -1),
        group=np.where(matched.treated, "treated", "control"),
    )
    rest = terms.partition(")")[2] if " + year:x" in terms or "C(year)" in terms else " | id + year"
    expected = att(data, f"y ~ i(event, ref=-1){rest}", family=family)
    assert_same(att(data, f"y ~ {terms}", "year", family), expected)


def test_what_calendar_time_leaves_open(data, matched):
    with pytest.raises(ValueError, match="When does each group's treatment start"):
        att(data, "y ~ i(year, C(start), ref=0, ref2=0) | id + year", "year")
    two = "y ~ i(year, treated, ref=3) + i(year, x, ref=3) | id + year"
    with pytest.raises(ValueError, match="Which variable marks the treated"):
        att(matched, two, "year")
    res = fit(matched, two, "gaussian")
    expected = res.params[[f"year::{k}:treated" for k in range(4, 8)]].mean()
    assert_allclose(res.treatment_effects("year", False, treated="treated").params, expected)
    with pytest.raises(ValueError, match="treated must be.*Did you mean 'treated'"):
        res.treatment_effects("year", treated="treatd")


@pytest.mark.parametrize("code", ["inf", "year"])
def test_controls_without_the_reference_are_told_to_take_it(code):
    data = staggered(60).assign(inf=np.inf)
    data["event"] = np.where(data.start > 0, data.event, data[code] + 2000)
    with pytest.raises(ValueError, match="15 unit.*never at the reference.*event = -1, in every"):
        att(data, SATURATED.format(-1))


@pytest.mark.filterwarnings("ignore:The group term")
def test_other_refusals_name_their_own_cause():
    data = staggered(60)
    with pytest.raises(ValueError, match="own trends.*second reference"):
        att(data, "y ~ i(event, C(start), ref=-1) | id[year] + year")
    assert att(data, "y ~ i(event, C(start), ref=[-1, -2]) | id[year] + year").converged
    with pytest.raises(ValueError, match="level.s. of 'ever:year' have no untreated rows"):
        att(data[data.start.isin([0, 4])], "y ~ x + i(event, ref=-1) | id + ever^year")


@pytest.mark.filterwarnings("ignore:With only|One or a few")
def test_clusters_within_few_units_are_told_to_become_the_units():
    data = staggered(240).assign(state=lambda d: d.id % 40, y=lambda d: 1 * (d.y > 1))
    with pytest.raises(ValueError, match=r"as in '\| state \+ year', which absorbs 'start'"):
        fit(data, "y ~ i(event, ref=-1) | start + year", "logit").get_robustcov_results(
            groups="state"
        )


@pytest.fixture(scope="module")
def extinct():
    """From its second period on, the treatment leaves no event."""
    data, rng = staggered(400), np.random.default_rng(0)
    rate = np.exp(rng.normal(size=400)[data.id] / 2) * np.select([data.event > 0], [0.0], 1.0)
    return data.assign(y=rng.poisson(rate), event=data.event.clip(lower=-1))


def separated(data, family):
    with pytest.warns(SeparationWarning):
        return fit(data, SATURATED.format(-1), family)


def test_a_treated_cell_without_events_counts_at_its_limit(extinct):
    """A Poisson's effect is the outcome less a product of the cohort's and the year's factors."""
    totals = extinct.pivot_table("y", "start", "year", "sum").to_numpy()
    untreated = extinct.pivot_table("event", "start", "year").to_numpy() < 0
    cohorts = np.ones(len(totals))
    for _ in range(500):
        years = (totals * untreated).sum(axis=0) / (cohorts @ untreated)
        cohorts = (totals * untreated).sum(axis=1) / (untreated @ years)
    expected = (totals - np.outer(cohorts, years))[~untreated].sum() / (extinct.event >= 0).sum()
    res = separated(extinct, "poisson")
    found = res.treatment_effects("event", False)
    assert found.params["ATT"] == pytest.approx(expected, rel=1e-6)
    assert len(res.treatment_effects("event").params) == 5
    assert_same(pickle.loads(pickle.dumps(found)).bootstrap(3, rng=0), found.bootstrap(3, rng=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "outcome"),
    [
        ("logit", lambda y: 1 * (y > 0)),
        ("probit", lambda y: 1 * (y == 0)),
        ("cloglog", lambda y: 1 * (y == 0)),
        ("negbin", lambda y: y * (1 + np.arange(len(y)) % 3)),
        ("tobit", lambda y: 100.0 * y),
    ],
)
def test_so_it_does_in_every_family(extinct, family, outcome):
    data = extinct.assign(y=outcome(extinct.y))
    found = separated(data, family).treatment_effects("event", False)
    linear = att(data, SATURATED.format(-1))
    assert abs(found.params["ATT"] - linear.params["ATT"]) < 1.5 * linear.bse["ATT"]
    assert 0.5 < found.bse["ATT"] / linear.bse["ATT"] < 1.6


def test_a_reference_without_events_is_named_as_the_cause():
    data = staggered(200)
    data["y"] = np.random.default_rng(0).poisson(1.0 - ((data.start == 4) & (data.event == -1)))
    with pytest.raises(ValueError, match="no event there"):
        separated(data, "poisson").treatment_effects("event", False)


@pytest.fixture(scope="module")
def flagged():
    """Half of the units are treated from year 4 on, and `f` cuts across them."""
    rng, (unit, year) = np.random.default_rng(0), np.indices((200, 8)).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "year": year, "tr": unit % 2, "f": unit // 2 % 2})
    return data.assign(
        event=np.where(data.tr, year - 4, -1),
        d=data.tr * (year > 3),
        x=rng.normal(size=1600),
        noise=rng.normal(0, 1e-3, 1600),
    )


def assert_att(found, expected):
    assert found.params["ATT"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*follows the unit's outcome")
@pytest.mark.parametrize(
    ("variable", "terms"),
    [
        ("year", "year:tr + i(year, tr, ref=[0, 1, 2, 3])"),
        ("event", "event + i(event, ref=[-1, -2, -3, -4])"),
        ("event", "event + i(event, ref=[-4, -1])"),
    ],
)
def test_a_trend_is_no_effect(flagged, variable, terms):
    data = flagged.assign(y=flagged.eval("d + year * tr / 5 + noise"))
    assert_att(att(data, f"y ~ {terms} | id + year", variable), 1)


def test_the_reference_is_that_of_the_flags_own_term(flagged):
    data = flagged.assign(y=flagged.eval("d + f * sin(year) + noise"))
    res = fit(data, "y ~ i(year, f, ref=0) + i(year, tr, ref=3) | id + year", "gaussian")
    assert_att(res.treatment_effects("year", False, treated="tr"), 1)
    assert res.treatment_effects("year", treated="tr")._state["levels"][0]["references"] == ["3"]


def test_a_triple_difference(flagged):
    data = flagged.assign(y=flagged.eval("d * f + 2 * d + f * year / 5 + noise"))
    res = fit(data, "y ~ i(year, tr, ref=3) * f | id + f^year", "gaussian")
    with pytest.raises(ValueError, match=r"triple difference, pass treated=\['tr', 'f'\]"):
        res.treatment_effects("year", False)
    assert_att(res.treatment_effects("year", False, treated="tr"), 2.5)
    triple = res.treatment_effects("year", False, treated=["tr", "f"])
    assert_att(triple, 1)
    assert "over the 200 rows" in triple.notes[0]


def test_a_cut_and_a_rise_are_both_treatments(flagged):
    data = flagged.assign(kind=(flagged.id % 3 - 1) * (flagged.year > 3))
    data["y"] = data.kind.map({-1: 3, 0: 0, 1: 1}) + data.noise
    assert_att(att(data, "y ~ i(kind, ref=0) | id + year", "kind"), data.y[data.kind != 0].mean())


def test_a_code_for_long_before_is_not_treated(flagged):
    data = flagged.assign(y=flagged.d + flagged.noise, event=flagged.event.replace([-4, -3], 99))
    assert_att(att(data, "y ~ i(event, ref=-1) | id + year"), 1)


def test_the_flag_in_the_place_of_time_is_refused(flagged):
    data = flagged.assign(y=flagged.d + flagged.noise)
    res = fit(data, "y ~ i(tr, C(year), ref=0, ref2=3) | id + year", "gaussian")
    with pytest.raises(ValueError, match=r"Write i\(year, tr, ref=3\)"):
        res.treatment_effects("tr", False)
    assert_allclose(res.treatment_effects("tr", "year").params, [0] * 3 + [1] * 4, atol=1e-3)


def test_a_cohort_without_any_event_counts_with_no_effect():
    data = staggered(200)
    data["y"] = np.random.default_rng(0).poisson((1.0 + (data.event >= 0)) * (data.start != 4))
    others = att(data[data.start != 4], SATURATED.format(-1), family="poisson")
    assert_allclose(att(data, SATURATED.format(-1), family="poisson").params, others.params * 6 / 9)


def test_an_interaction_does_not_hide_a_treatment_that_ends_all_events(flagged):
    data = flagged.assign(y=np.random.default_rng(0).poisson(2.0 * (1 - flagged.d)))
    with pytest.warns(SeparationWarning):
        found = [att(data, f"y ~ i(d) {sign} x | id + year", "d", "poisson") for sign in "*+"]
    assert_same(*found)


def test_a_cohort_that_skips_the_reference_needs_a_second():
    data = staggered(200).query("start != 4 or year % 2 == 0")
    with pytest.raises(ValueError, match="event = -4, -2, 0, 2.*second reference"):
        att(data, SATURATED.format(-1))
    res = fit(data, SATURATED.format("[-1, -2]"), "gaussian")
    assert res.treatment_effects("event", False).params["ATT"] == pytest.approx(2, abs=0.1)
    drawn = Estimated.own(res, 0.05, False)
    assert drawn.references(drawn.points["event::0:start::4"]) == ["-2"]
    assert drawn.references(drawn.points["event::0:start::6"]) == ["-1", "-2"]
