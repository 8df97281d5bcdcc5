"""What read_stata and read_csv return gives the fit of the clean data, or an error with a cure."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, links, panel
from numpy.testing import assert_allclose

from statsmodels_ortho import CollinearityWarning, OrthoFE, SpecificationWarning

FORMULA = "y ~ x + C(g) | id + time"


@pytest.fixture
def data():
    return panel("gaussian", 120).drop(columns="effect")


def with_gaps(data, name):
    return data.assign(**{name: data[name].where(np.arange(len(data)) % 11 > 0)})


def through_stata(data, labels=None, **how):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **how)


@np.errstate(invalid="ignore")  # NumPy 1.24 warns of turning NaN into text
def as_csv(data, missing_code):
    return data.to_csv(index=False, na_rep=missing_code)


def through_csv(text, **how):
    return pd.read_csv(io.StringIO(text), **how)


def clustered(data, formula=FORMULA):
    model = OrthoFE.from_formula(formula, data, weights="w", time="time")
    return model.fit(cov_kwds={"groups": "region"})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["y", "x", "id", "time", "w", "region"])
def test_statas_missing_objects_are_missing(data, name):
    data = with_gaps(data, name)
    loaded = through_stata(data, convert_missing=True)
    assert loaded[name].dtype == object
    res, clean = clustered(loaded), clustered(data)
    assert_same(res, clean)
    assert_allclose(res.predict(loaded.iloc[1:9]), clean.predict(data.iloc[1:9]))
    assert_same(pickle.loads(pickle.dumps(res)).get_margeff(), clean.get_margeff())


def test_statas_missing_objects_are_missing_in_arrays(data):
    data = with_gaps(data, "x")
    loaded = through_stata(data, convert_missing=True)
    assert_same(
        OrthoFE(loaded.y, loaded[["x"]], loaded.id).fit(), fit(data, "y ~ x | id", "gaussian")
    )


@pytest.mark.parametrize("dtype", [object, "str", "category"])
@pytest.mark.parametrize("name", ["id", "region"])
def test_statas_blank_text_is_missing(data, name, dtype):
    data = with_gaps(data.assign(**{name: "k" + data[name].astype(str)}), name)
    loaded = through_stata(data.fillna({name: ""})).astype({name: dtype})
    assert_same(clustered(loaded), clustered(data))


def test_a_blank_level_of_a_regressor_is_missing_unless_the_formula_reads_it(data):
    blank = data.assign(g=data.g.replace("c", ""))
    with pytest.warns(SpecificationWarning, match="blank in .* give it a name"):
        assert_same(clustered(blank), clustered(data[data.g != "c"]))
    read = clustered(blank, "y ~ x + I(g == '') | id")
    assert_same(read, clustered(data, "y ~ x + I(g == 'c') | id"))


@pytest.mark.slow
@pytest.mark.parametrize("code", [".", ".a", "-", "?", "n.a."])
@pytest.mark.parametrize("name", ["id", "region"])
def test_a_missing_code_among_ids_is_refused_with_a_cure_that_works(data, name, code):
    data = with_gaps(data, name)
    text = as_csv(data, code)
    with pytest.raises(ValueError, match="na_values=") as caught:
        clustered(through_csv(text))
    assert f"na_values={[code]}" in str(caught.value)
    assert_same(clustered(through_csv(text, na_values=[code])), clustered(data))


@pytest.mark.parametrize("name", ["time", "g", "y"])
def test_a_dot_is_refused_in_other_columns_but_not_outside_the_subset(data, name):
    loaded = through_csv(as_csv(with_gaps(data, name), "."))
    with pytest.raises(ValueError, match=rf"'{name}' holds '\.' in 55 rows"):
        clustered(loaded)
    if name != "y":
        assert OrthoFE.from_formula(FORMULA, loaded, subset=loaded[name] != ".").fit().nobs == 545


def test_namibia_and_a_level_called_none_are_labels(data):
    named = data.assign(
        id=data.id.map(lambda k: f"c{k}" if k else "NA"), g=data.g.replace("c", "none")
    )
    assert_same(clustered(named), clustered(data))


@pytest.mark.parametrize("name", ["id", "time", "region"])
@pytest.mark.parametrize("code", [-99, 9999])
def test_a_number_for_unknown_is_warned_of(data, name, code):
    with pytest.warns(SpecificationWarning, match=f"'{name}' is {code}.* in 55 row"):
        clustered(with_gaps(data, name).fillna(code))


def test_ids_that_only_look_like_codes_are_not_warned_of(data):
    cohort = np.array([9999, 9999, 9999, 3, 4])[data.id % 5]
    assert clustered(data.assign(id=data.id + 880, c=cohort), "y ~ x | id + c^time").converged


def test_a_labelled_id_for_unknown_is_warned_of(data):
    coded = with_gaps(data, "id").fillna(500).astype({"id": int})
    with pytest.warns(SpecificationWarning, match="'id' is 'refused' in 55 row"):
        clustered(through_stata(coded, {"id": {500: "refused"}}))


def test_value_labels_on_numbers_name_their_cure(data):
    data = data.assign(kids=np.random.default_rng(0).poisson(2, len(data)))
    loaded = through_stata(data, {"kids": {0: "none"}})
    cure = "'none'.*convert_categoricals=False"
    for formula, keywords in [
        ("kids ~ x | id", {"family": "poisson"}),
        ("y ~ np.log1p(kids) | id", {}),
        ("y ~ x | id[kids]", {}),
        ("y ~ x | id", {"weights": "kids"}),
    ]:
        with pytest.raises(ValueError, match=cure):
            OrthoFE.from_formula(formula, loaded, **keywords)
    with pytest.warns(SpecificationWarning, match=cure):
        OrthoFE.from_formula("y ~ kids | id", loaded)
    assert_same(clustered(loaded, "y ~ C(kids) | id"), clustered(data, "y ~ C(kids) | id"))


def test_a_refusal_to_answer_is_not_ranked_in_silence(data):
    data = data.assign(y=np.digitize(data.y, [-1, 0, 1]))
    loaded = through_stata(data, {"y": dict(enumerate(["Refused", "poor", "fair", "good"]))})
    with pytest.warns(SpecificationWarning, match="'Refused', which are ranked"):
        OrthoFE.from_formula("y ~ x | id", loaded, family="oprobit")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [object, "str", "category"])
@pytest.mark.parametrize("odd", ["é\xa0", "é  ", "é\t", "é \u200b", "e\u0301 "])
def test_labels_that_look_alike_are_one(data, odd, dtype):
    start = np.where(data.time > 3, odd, "é ").astype(object)
    texts = {name: start + data[name].astype(str) for name in ("id", "region", "g")}
    mixed = data.assign(**texts).astype(dict.fromkeys(texts, dtype))
    res, clean = clustered(mixed), clustered(data)
    assert_same(res, clean)
    assert "Joined 120 label(s) of 'id'" in str(res.summary())
    assert_allclose(res.predict(mixed), clean.predict(data))


def test_the_two_ends_of_links_share_their_spellings():
    data, formula = links("gaussian"), "y ~ x | nodes(a, b)"
    named = data.assign(a="n " + data.a.astype(str), b="n\xa0" + data.b.astype(str))
    assert_same(fit(named, formula, "gaussian"), fit(data, formula, "gaussian"), 1e-6)


@pytest.mark.parametrize("separator", [";", "\t", "|"])
def test_the_wrong_separator_is_named(data, separator):
    with pytest.raises(ValueError, match="read the file with") as caught:
        clustered(through_csv(data.to_csv(index=False, sep=separator)))
    assert f"sep={separator!r}" in str(caught.value)


@pytest.mark.parametrize(
    ("old", "new", "cure"),
    [
        (",x,", ", x,", "columns.str.strip"),
        ("id,", "ï»¿id,", "utf-8-sig"),
        ("id,", "Wages" + "," * 7 + "\nid,", "skiprows="),
    ],
)
def test_a_misread_header_is_named(data, old, new, cure):
    with pytest.raises(ValueError, match=cure):
        clustered(through_csv(data.to_csv(index=False).replace(old, new, 1)))


def test_labels_that_look_alike_are_one_after_the_fit_too(data):
    data = data.assign(id="Firm " + data.id.astype(str), g="New " + data.g)
    odd = data.assign(
        **{n: data[n].where(data.time < 2, data[n].str.replace(" ", "\xa0")) for n in ("id", "g")}
    )
    formula = "y ~ past_sum(d) + x + x:I(g == 'New a') | id"
    found, expected = (fit(each, formula, "gaussian", time="time") for each in (odd, data))
    assert_same(found, expected)
    assert_allclose(found.predict(odd), expected.predict(data))
    by_g = (fit(each, "y ~ x | id", "gaussian").average_outcome(by="g") for each in (odd, data))
    assert_same(*by_g)


@pytest.mark.parametrize("term", ["I((d == 1) | (k == 2))", "k.isin([1, 3])", "I(1 != k)"])
@pytest.mark.filterwarnings("ignore::statsmodels_ortho.CollinearityWarning")
def test_a_number_that_is_sought_among_value_labels_is_warned_of(data, term):
    data = through_stata(data.assign(k=1 + data.time % 3), {"k": {1: "North", 2: "South"}})
    with pytest.warns(SpecificationWarning, match="never the number.*convert_categoricals=False"):
        fit(data, f"y ~ x + {term} | id", "gaussian")


def test_what_single_precision_leaves_of_an_absorbed_column_is_dropped(data):
    size = 12 + np.sin(data.id) + 0.03 * data.time
    data = data.assign(size=size.astype("float32"), small=(size + 1e-4 * data.w).astype("float32"))
    with pytest.warns(CollinearityWarning, match="'size'"):
        found = fit(data, "y ~ x + size | id + time", "gaussian")
    assert_same(found, fit(data, "y ~ x | id + time", "gaussian"))
    assert "small" in fit(data, "y ~ x + small | id + time", "gaussian").params


@pytest.mark.parametrize(("name", "code"), [("x", -99), ("w", 9999), ("d", 9), ("y", -999)])
def test_a_far_code_in_a_regressor_or_the_outcome_is_warned_of(data, name, code):
    with pytest.warns(SpecificationWarning, match=f"'{name}' is {code} in 55 row"):
        fit(with_gaps(data, name).fillna(code), "y ~ x + w + d | id", "gaussian")


def test_numbers_as_text_are_noticed_in_an_instrument_and_in_i(data):
    data = pd.concat([data.assign(id=data.id + 999 * k, w=data.w + k / 7) for k in range(3)])
    read = through_csv(as_csv(with_gaps(data, "w"), " "))
    with pytest.raises(ValueError, match="numbers stored as text"):
        fit(read, "y ~ d | id | x ~ w", "gaussian")
    commas = data.assign(w=data.w.round(1).astype(str).str.replace(".", ",", regex=False))
    with pytest.warns(SpecificationWarning, match="numbers stored as text"):
        OrthoFE.from_formula("y ~ i(d, w) | id", commas)
