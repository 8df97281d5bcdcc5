"""A value's meaning survives the dtype that holds it."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_same, fit, panel
from numpy.testing import assert_allclose

from statsmodels_ortho import OrthoFE, SpecificationWarning, Tobit


@pytest.fixture(scope="module")
def table():
    data = panel("gaussian", 100)
    days = pd.to_timedelta(data.time * 200 + data.id % 7, "D")
    return data.assign(date=pd.Timestamp("2020-01-01") + days, spell=days)


def linear(data, regressors):
    return fit(data, f"y ~ {regressors} | id", "gaussian")


@pytest.mark.slow
@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("limit", [0.1, np.log(1.5), np.log(2.5)])
def test_single_precision_reaches_the_censoring_limit(side, limit, table):
    family = Tobit(**{"left": None, side: limit})
    data = table.assign(y=table.y.clip(*((limit, None) if side == "left" else (None, limit))))
    expected = fit(data, family=family)
    single = data.astype({"y": "float32"})
    for stored in (single, single.astype({"y": float})):
        assert_same(fit(stored, family=family), expected, 1e-5)
    logged = data.assign(y=np.exp(data.y).astype("float32"))
    assert_same(fit(logged, "np.log(y) ~ x + d | id", family), expected, 1e-5)


def test_a_mass_point_beside_the_limit_warns(table):
    with pytest.warns(SpecificationWarning, match="No outcome is at the censoring limit"):
        fit(table.assign(y=table.y.clip(0.92)), family=Tobit(np.log(2.5)))


def test_single_precision_compares_as_written_and_computes_in_double(table):
    data = table.assign(rate=table.time / 10, year=table.time + 5000.0)
    single = data.astype({"rate": "float32", "year": "float32"})
    for term in ("I(rate == 0.1)", "I(rate > 0.3)", "year + I(year**2)", "year + np.square(year)"):
        assert_same(linear(single, term), linear(data, term))


@pytest.mark.slow
@pytest.mark.parametrize(
    "term", ["I(big**2)", "I(big * big)", "np.square(big)", "big.pow(3)", "big:huge", "I(small**2)",
             "np.log(big**2)", "I(big**-1)", "I(unsigned - 5)", "beyond"],
)  # fmt: skip
def test_integers_do_not_wrap_round(term, table, engine):
    big = (table.w * 4e9).astype("int64")
    data = table.assign(big=big, huge=big[::-1].to_numpy(), small=(table.w * 60).astype("int8"))
    data = data.assign(unsigned=data.time.astype("uint8"), beyond=big.astype("uint64") * 2**31)
    doubles = data.astype(dict.fromkeys(["big", "huge", "small", "unsigned", "beyond"], float))
    ours, expected = linear(data, term), linear(doubles, term)
    assert_allclose(ours.params, expected.params, rtol=1e-7)


@pytest.mark.parametrize(
    "spelling", [str, lambda k: f"{k}.0", lambda k: f" {k}", lambda k: f"{k:05d}", float]
)
def test_ids_that_change_their_type_between_waves(spelling, table):
    late = table.time > 2
    ids = pd.Series([spelling(k) if flag else k for k, flag in zip(table.id, late)], dtype=object)
    mixed, expected = table.assign(id=ids), linear(table, "x")
    res = linear(mixed, "x")
    assert_same(res, expected)
    assert_allclose(res.predict(table), expected.predict())
    assert_allclose(expected.predict(mixed[late]), expected.predict()[late])
    assert_same(expected.model.fit(cov_kwds={"groups": ids}), expected)


def test_text_ids_that_differ_stay_apart(table):
    ids = np.where(table.id % 2, "0", "") + (table.id // 2).astype(str).to_numpy(dtype=object)
    assert linear(table.assign(id=ids), "x").n_groups == 100


@pytest.mark.slow
@pytest.mark.parametrize("holder", ["pandas", "polars", "polars alone", "arrow"])
def test_categories_keep_their_order(holder, table, engine, monkeypatch):
    levels, code = ["low", "unused", "mid", "high"], table.g.map({"a": 0, "b": 2, "c": 3})
    data = table[["id", "x", "y"]].assign(
        g=pd.Categorical.from_codes(code, levels, ordered=True),
        out=pd.Categorical.from_codes(table.d, ["rejected", "hired"], ordered=True),
    )
    if holder == "arrow":
        import pyarrow

        data = pyarrow.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)
    elif holder != "pandas":
        enums = {n: pl.Enum(data[n].cat.categories.tolist()) for n in ("g", "out")}
        data = pl.from_pandas(data.astype(dict.fromkeys(enums, object))).cast(enums)
    if holder == "polars alone":
        monkeypatch.setattr(pl.Series, "to_pandas", lambda self: __import__("no_pyarrow"))
    numbers = table.assign(code=code)
    for term, same in {"g.cat.codes": "code", "I(g >= 'mid')": "I(code >= 2)", "g": "g"}.items():
        res, expected = linear(data, term), linear(numbers, same)
        assert_same(res, expected)
        as_text = table.assign(g=np.array(levels)[code]).tail(3)
        assert_allclose(pickle.loads(pickle.dumps(res)).predict(as_text), expected.predict()[-3:])
    assert_same(fit(data, "out ~ x | id"), fit(table, "d ~ x | id"))


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_polars_times_keep_their_nanoseconds_without_pyarrow(zone, data, monkeypatch):
    stamps = pl.Series(data.id.to_numpy() + 10**18).cast(pl.Datetime("ns", zone))
    table = pl.DataFrame({"y": data.y.to_numpy(), "x": data.x.to_numpy(), "id": stamps})
    monkeypatch.setattr(pl.Series, "to_pandas", lambda self: __import__("no_pyarrow"))
    assert_same(fit(table, "y ~ x | id"), fit(data, "y ~ x | id"))


def test_an_outcome_of_zeros_and_ones_ignores_the_order_of_its_categories(data):
    assert_same(fit(data.assign(y=pd.Categorical(data.y, [1, 0]))), fit(data))


DATES = {
    "numpy": lambda dates: dates,
    "seconds": lambda dates: dates.astype("datetime64[s]"),
    "objects": lambda dates: dates.dt.date,
    "arrow": lambda dates: dates.astype("date32[pyarrow]"),
    "zoned": lambda dates: dates.dt.tz_localize("Asia/Tokyo"),
}


@pytest.mark.slow
@pytest.mark.parametrize("holder", DATES)
def test_dates_and_durations_work_inside_expressions(holder, table, engine):
    data = table.assign(date=DATES[holder](table.date))
    numbers = table.assign(post=table.date >= "2021-06-01", days=table.spell.dt.days)
    for term, same in {
        "I(date >= '2021-06-01')": "post",
        "I((date - date.min()).dt.days)": "days",
        "spell.dt.days": "days",
    }.items():
        res, expected = linear(data, term), linear(numbers, same)
        assert_same(res, expected)
        loaded = pickle.loads(pickle.dumps(res))
        assert_allclose(loaded.predict(data.tail(3)), expected.predict().tail(3))
        assert_allclose(loaded.fittedvalues, expected.predict())


def test_dates_compare_with_date_objects(table):
    start = datetime.date(2021, 6, 1)
    data = table.assign(date=table.date.dt.date)
    res = OrthoFE.from_formula("y ~ I(date >= start) | id", data, eval_env={"start": start}).fit()
    assert_same(res, linear(table, "I(date >= '2021-06-01')"))
    means = res.average_outcome({"date": ["2020-01-01", "2022-01-01"]}).params
    assert np.diff(means)[0] == pytest.approx(res.params.iloc[0])


@pytest.mark.parametrize(
    "term", ["date", "x:date", "spell", "month", "text", "center(date)", "I(date - date.min())"]
)
def test_a_bare_date_is_refused_with_the_cure(term, table, engine):
    data = table.assign(month=table.date.dt.to_period("M"), text=table.date.astype(str))
    with pytest.raises(ValueError, match=r"dates or durations.*\.dt\..*C\("):
        linear(data, term)


def test_dates_in_c_are_dummies(table, engine):
    data = table.assign(date=pd.to_datetime(table.time, unit="D"))
    assert_same(linear(data, "C(date)"), linear(data, "C(time)"))
