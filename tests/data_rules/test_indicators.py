"""i() in formulas, and the advice on spellings from R and Stata."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, events, fit
from numpy.testing import assert_allclose

from statsmodels_ortho import FormulaError, OrthoFE, SpecificationWarning

LEVELS = [-3, -2, 0, 1, 2]


@pytest.fixture(scope="module")
def study():
    data = events()
    return data, fit(data, "y ~ i(event, ref=[-1, -99]) + x | id + time")


def test_the_columns_are_the_levels_dummies(engine):
    data = events()
    dummies = {f"e{k}": (data.event == level) * 1.0 for k, level in enumerate(LEVELS)}
    res = fit(data.assign(i=data.id), "y ~ i(event, ref=[-1, -99]) | i + time")
    assert list(res.params.index) == [f"event::{level}" for level in LEVELS]
    assert_same(res, fit(data.assign(**dummies), f"y ~ {' + '.join(dummies)} | id + time"))
    loaded = pickle.loads(pickle.dumps(res._without_data()))
    assert_allclose(loaded.predict(data.assign(i=data.id)[::-7]), res.predict()[::-7])


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("i(g)", {"g::b": "g == 'b'", "g::c": "g == 'c'"}),
        ("i(g, ref='b'):x", {"g::a:x": "(g == 'a') * x", "g::c:x": "(g == 'c') * x"}),
        ("i(d, x)", {"d::0:x": "(d == 0) * x", "d::1:x": "d * x"}),
        ("i(g, C(d), ref=['a', 'b'], ref2=0)", {"g::c:d::1": "(g == 'c') * d"}),
        ("i(d, x, '0')", {"d::1:x": "d * x"}),
        ("i(`the g (a)`, ref=['a', 'c'])", {"the g (a)::b": "g == 'b'"}),
        ("i(day, w, ref='2001-01-01')", {"day::2000-01-01:w": "(d == 0) * w"}),
        ("i(time.clip(4), ref=time.max())", {"time.clip(4)::4": "time < 5"}),
    ],
)
def test_other_forms(term, columns, engine):
    data = events(60)
    data = data.assign(**{"the g (a)": data.g, "day": pd.to_datetime((2000 + data.d).astype(str))})
    model = OrthoFE.from_formula(f"y ~ {term} | id", data, family="probit")
    assert model.exog_names == list(columns)
    expected = [eval(code, dict(data)) for code in columns.values()]
    assert_allclose(model.exog, np.transpose(expected))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("i(event, ref=7)", "reference 7 does not occur.*-99.0, -3.0"),
        ("i(event, bin=2)", "clip"),
        ("i(event, -1)", "ref=-1"),
        ("i(event, ref2=1)", "ref2= would be ignored"),
        ("i(d, ref=[0, 1])", "every row is at a reference"),
        ("factor(g)", r"write C\(g\)"),
        ("i.time", r"write C\(time\)"),
        ("L.y", r"write lag\(y\)"),
        ("L2.x", r"write lag\(x, 2\)"),
        ("x##d", r"write a \* b"),
        ("i(event, ref=c(-1, -99))", r"ref=\[-1, -99\]"),
        ("x | id | region", "cov_kwds"),
    ],
)
def test_errors_name_the_cure(term, message, engine):
    with pytest.raises(FormulaError, match=message):
        OrthoFE.from_formula(f"y ~ {term}" + " | id" * ("|" not in term), events(30))


def test_names_that_have_a_meaning_keep_it():
    data, names = events(30), {"i": np.square, "factor": np.abs}
    model = OrthoFE.from_formula("y ~ i(x) + factor(x) | id", data, eval_env=names)
    assert_allclose(model.exog, np.c_[data.x**2, data.x.abs()])
    with pytest.raises(FormulaError, match=r"x \+ I\(x\*\*2\)") as caught:
        OrthoFE.from_formula("y ~ factor(x) + poly(x, 2) | id", data, eval_env=names)
    assert "For factor" not in str(caught.value)


def test_controls_without_an_event_time_are_not_lost_in_silence():
    data = events()
    never = data[data.event == -99].id.nunique()
    with pytest.warns(SpecificationWarning, match=f"every row of {never} unit"):
        OrthoFE.from_formula("y ~ i(event, ref=-1) | id", data.replace({"event": {-99: np.nan}}))


def test_a_new_level_has_no_prediction(study):
    data, res = study
    with pytest.raises(ValueError, match="never saw: 9"):
        res.predict(data.assign(event=9))


def test_effects_compare_each_level_with_the_reference(study):
    _, res = study
    means = res.average_outcome({"event": [-1, *LEVELS]}).params
    for effects in (res.get_margeff(variables="event"), res.get_margeff(dummy=True)):
        assert list(effects.params.index[:5]) == list(res.params.index[:5])
        assert_allclose(effects.params[:5], means[1:] - means.iloc[0], rtol=1e-8)


@pytest.mark.parametrize("function", ["i", "C"])
def test_the_effect_of_a_variable_that_is_binned_in_a_factor(function):
    res = fit(events(), f"y ~ {function}(time.clip(3)) | id")
    means = res.average_outcome({"time": [1, 2, 3, 4, 5]}).params
    assert_allclose(res.get_margeff(variables="time").params, means[1:] - means.iloc[0], atol=1e-12)


def points(axis):
    """Return the estimates that each series draws, and the hollow points."""
    drawn = [container[0].get_xydata() for container in axis.containers]
    hollow = [line for line in axis.lines if line.get_markerfacecolor() == "white"]
    return drawn, np.vstack([np.zeros((0, 2)), *(line.get_xydata() for line in hollow)])


def test_an_event_study_runs_along_its_levels(study, axis):
    _, res = study
    pickle.loads(pickle.dumps(res)).plot_coefficients("event", alpha=0.1, ax=axis)
    (drawn,), hollow = points(axis)
    assert_allclose(drawn, np.c_[LEVELS, res.params[:5]])
    assert hollow.tolist() == [[-1, 0]]
    bars = np.array(axis.containers[0][2][0].get_segments())[..., 1]
    assert_allclose(bars, res.conf_int(0.1)[:5])


def test_overlays_and_subgroups_are_series(study, axis):
    _, res = study
    fits = res, res.model.fit(q=0, prelim="mle")
    ours, mle = (each.get_margeff(variables="event", by="d") for each in fits)
    ours.plot_coefficients(drop="event::2", others=mle, ax=axis)
    drawn, hollow = points(axis)
    labels = [text.get_text() for text in axis.get_legend().get_texts()]
    assert labels == ["Orthogonal, q=3, d=0", "Orthogonal, q=3, d=1", "MLE, d=0", "MLE, d=1"]
    assert_allclose(drawn[3][:, 1], mle.params[1:8:2])
    assert np.round(drawn[3][:, 0]).tolist() == LEVELS[:4] and len(hollow) == 4


def test_other_estimates_are_listed_by_name(study, axis):
    _, res = study
    res.plot_coefficients(["x", r"::[01]$"], ax=axis)
    assert [label.get_text() for label in axis.get_yticklabels()] == ["x", "event::0", "event::1"]
    drawn = {place: value for value, place in points(axis)[0][0]}
    assert drawn == dict(enumerate(res.params[["x", "event::0", "event::1"]]))
    with pytest.raises(ValueError, match="matches none"):
        res.plot_coefficients("year")
    with pytest.raises(ValueError, match="none of the estimates"):
        res.plot_coefficients("x", others={"mean": res.average_outcome()})
