"""A tobit's limits by row, against shifted outcomes and a likelihood that is written out."""

import pickle

import numpy as np
import pytest
from helpers import assert_same, fit, movers, panel
from numpy.testing import assert_allclose
from scipy import optimize, stats

from statsmodels_ortho import OrthoFE, OrthoGMM, SpecificationWarning, Tobit


def capped(data, left=-np.inf):
    data = data.assign(cap=0.3 + np.random.default_rng(0).integers(4, size=len(data)) / 3)
    return data.assign(y=data.y.clip(left, data.cap)).sample(frac=0.9, random_state=0)


@pytest.mark.parametrize("terms", ["worker", "worker + firm"])
def test_one_limit_by_row_is_a_shift_of_the_outcome(terms):
    data = capped(movers("gaussian"))
    res = fit(data, f"y ~ x | {terms}", Tobit(None, "cap"))
    # The offset would enter the prior's mean, so compare at the MLE and closely by default.
    shifted = fit(data, f"I(y - cap) ~ x | {terms}", Tobit(None, 0), offset=-data.cap)
    assert_allclose([res.params, res.bse], [shifted.params, shifted.bse], rtol=0.01)
    first, second = (each.model.fit(0, "mle") for each in (res, shifted))
    assert_same(first, second, 1e-5)
    assert_same(first.get_margeff(), second.get_margeff(), 1e-5)
    assert_allclose(first.predict(), second.predict() + data.cap, atol=1e-4)
    assert_allclose(first.predict(data[::-1]), first.predict()[::-1], atol=1e-4)
    assert_allclose(first.resid_pearson, second.resid_pearson, atol=1e-3)
    assert res.notes[:-1] == shifted.notes[:-1]
    mirrored = fit(data, f"I(-y) ~ I(-x) | {terms}", Tobit(-data.cap))
    assert_same(mirrored, res, 1e-6)


def test_two_limits_give_the_maximum_of_their_likelihood():
    data = capped(panel("gaussian", 12, 15), left=-1.0)
    data.loc[data.time == 3, "cap"] = np.inf

    def loss(theta):
        index, sd = theta[0] * data.x + theta[2:][data.id], np.exp(theta[1])
        z = (data.y - index) / sd
        inside = np.where(data.y == -1, stats.norm.logcdf(z), stats.norm.logpdf(z) - theta[1])
        return -np.where(data.y == data.cap, stats.norm.logsf(z), inside).sum()

    best = optimize.minimize(loss, np.zeros(14), method="BFGS")
    res = OrthoFE(data.y, data.x, data.id, family=Tobit(-1, data.cap)).fit(
        0, "mle", cov_type="nonrobust"
    )
    assert_allclose(
        [*res.params, res.llf], [best.x[0], np.exp(2 * best.x[1]), -best.fun], rtol=1e-4
    )


def test_a_constant_column_is_that_number():
    data = panel("gaussian", 80).assign(low=-0.5, high=1.0).eval("y = y.clip(-0.5, 1)")
    fixed, by_row = (fit(data, "y ~ x | id", Tobit(*each)) for each in [(-0.5, 1), ("low", "high")])
    moment = lambda z, theta, eta, mu: [z.y * eta - mu[0]]  # noqa: E731
    for call in (
        lambda res: res,
        lambda res: res.average_outcome(by="d"),
        lambda res: res.bootstrap(3, method="parametric", rng=0),
        lambda res: OrthoGMM(res.model, moment, [0.0], level="row").fit(first_step=res),
    ):
        assert_same(call(by_row), call(fixed), 1e-6)
    assert_allclose(*(res.get_prediction(data[:9]).summary_frame() for res in (fixed, by_row)))
    assert by_row.model.check().passed


def test_two_limits_leave_no_bias():
    data = capped(panel("gaussian", 3000, 4), left=-1.0)
    res = fit(data, "y ~ x | id", Tobit(-1, "cap"))
    assert (abs(res.params - 1) < 2.5 * res.bse).all()
    assert res.average_outcome().params.iloc[0] == pytest.approx(data.y.mean(), abs=0.004)


def test_limits_are_read_like_any_column():
    data = capped(panel("gaussian", 60))
    expected = fit(data[1:], "y ~ x | id", Tobit(None, "cap"))
    data = data.assign(cap=data.cap.mask(data.index == data.index[0]).astype("float32"))
    values = data.cap.sort_index()
    res = fit(data, "y ~ x | id", Tobit(None, values))
    values[:] = 9.0
    assert_same(res, expected, 1e-5)
    assert "missing values (cap: 1)" in res.notes[0]
    assert_same(pickle.loads(pickle.dumps(res)).get_margeff(), expected.get_margeff(), 1e-5)
    bare = pickle.loads(pickle.dumps(res._without_data()))
    assert_allclose(bare.predict(data)[1:], expected.predict(), atol=1e-5)
    with pytest.raises(ValueError, match="right limit: add the column 'cap'"):
        res.predict(data.drop(columns="cap"))


def test_limits_that_cannot_be_right():
    data = capped(panel("gaussian", 60))
    with pytest.raises(ValueError, match="between the limits 0 and cap"):
        fit(data, "y ~ x | id", Tobit(right="cap"))
    with pytest.raises(ValueError, match="left limit must lie below its right one"):
        fit(data, "y ~ x | id", Tobit(0.5, "cap"))
    with pytest.raises(ValueError, match="Did you mean 'cap'"):
        fit(data, "y ~ x | id", Tobit(None, "cpa"))
    with pytest.warns(SpecificationWarning, match="No outcome is at its row's right limit"):
        fit(data, "y ~ x | id", Tobit(None, np.exp(data.cap)))
