"""Each series of a coefficient plot is drawn from its own fit."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit, staggered
from numpy.testing import assert_allclose

from statsmodels_ortho import CollinearityWarning


def study(ref, data=None):
    data = staggered() if data is None else data
    return fit(data, f"y ~ i(event, ref={ref!r}) | id + year", "gaussian")


def drawn(axis):
    """Return each series' estimates by place, and the places of its hollow points."""
    solid = [{round(x): y for x, y in each[0].get_xydata()} for each in axis.containers]
    hollow = [line for line in axis.lines if line.get_markerfacecolor() == "white"]
    return solid, [np.round(line.get_xdata()).tolist() for line in hollow]


def by_level(res):
    return {int(name.split("::")[1]): value for name, value in res.params[:-1].items()}


def test_each_fit_has_its_own_reference_and_levels(axis):
    short, long = study(-1, staggered().query("-3 <= event <= 1")), study(-3)
    short.plot_coefficients(others={"_long": long}, label="short", ax=axis)
    assert drawn(axis) == ([by_level(short), by_level(long)], [[-1], [-3]])
    assert [text.get_text() for text in axis.get_legend().get_texts()] == ["short", "_long"]
    assert axis.get_xlabel() == "event"


def test_a_level_that_was_dropped_is_a_second_reference(axis):
    with pytest.warns(CollinearityWarning):
        res = study(-1, staggered().query("ever == 1"))
    res.plot_coefficients(ax=axis)
    dropped = [int(name.split("::")[1]) for name in res.dropped]
    assert dropped and drawn(axis) == ([by_level(res)], [[-1, *dropped]])


@pytest.mark.parametrize("form", ["{}", "t{}"])
def test_levels_that_are_text_run_in_their_natural_order(form, axis):
    data = staggered().assign(event=lambda d: d.event.map(form.format))
    study(form.format(-1), data).plot_coefficients(ax=axis)
    assert [t.get_text() for t in axis.get_xticklabels()] == [form.format(k) for k in range(-6, 5)]


def test_cohorts_are_series_in_their_own_order(axis):
    res = fit(staggered(), "y ~ i(event, C(start), ref=-1) | id + year", "gaussian")
    res.plot_coefficients(ax=axis)
    assert [text.get_text()[-1] for text in axis.get_legend().get_texts()] == ["2", "4", "6"]
    assert [max(series) for series in drawn(axis)[0]] == [4, 2, 0]


def test_a_declared_order_stands(axis):
    order = ["long before", "before", "just after", "later"]
    data = staggered().assign(event=lambda d: pd.cut(d.event, [-9, -3, -1, 1, 9], labels=order))
    study("before", data).plot_coefficients(ax=axis)
    assert [text.get_text() for text in axis.get_xticklabels()] == order


def test_other_packages_intervals_have_the_level_that_the_label_says(axis):
    data = staggered()
    ols = smf.ols("y ~ x", data).fit()

    def by_level(level=0.95):  # as linearmodels has it
        return ols.conf_int(1 - level)

    others = [ols, SimpleNamespace(params=ols.params, conf_int=by_level)]
    res = fit(data, "y ~ x | id", "gaussian")
    res.plot_coefficients("x", others=others, alpha=0.1, ax=axis)
    for series in axis.containers[1:]:
        assert_allclose(series[2][0].get_segments()[0][:, 0], ols.conf_int(0.1).loc["x"])
    with pytest.raises(TypeError, match="others must hold"):
        res.plot_coefficients(others=SimpleNamespace(params=ols.params, conf_int=lambda size: 0))
