"""Nothing that happens after a fit changes its results."""

import io
import pickle
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import TEAMS, assert_same, fit, panel
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.iolib.summary2 import summary_col

from statsmodels_ortho import (
    CollinearityWarning,
    Family,
    OrthoFE,
    OrthoGMM,
    OrthoMixin,
    OrthoTeams,
)
from statsmodels_ortho.inference.covariance import draws


def reloaded(res):
    return pickle.loads(pickle.dumps(res))


def derived(res):
    effects = res.get_margeff(variables=True)
    return np.r_[effects.params, effects.bse, res.fittedvalues]


def assert_unchanged(res, before):
    for each in (res, reloaded(res)):
        assert_allclose(derived(each), before, rtol=1e-5)


def test_edits_to_arrays_and_options(data):
    y, x, ids, offset, clusters, start = arrays = [
        np.array(values, dtype=float)
        for values in (data.y, data[["x", "d"]], data.id, data.w, data.region, [1, 0])
    ]
    model = OrthoFE(y, x, ids, family="probit", offset=offset)
    res = model.fit(cov_kwds={"groups": clusters}, start_params=start)
    before = derived(res)
    for values in (*arrays, model.endog, model.exog):
        values[:] = np.nan
    model.family = "logit"
    assert_unchanged(res, before)


@pytest.mark.slow
def test_edits_to_the_frame_and_to_variables_of_the_formula(data):
    knots, scale, mask = [1.0, 1.5], np.ones(1), (data.time > 1).to_numpy().copy()
    res = OrthoFE.from_formula(
        "y ~ I(x * scale) + bs(w, knots=knots) | id", data, mask, family="probit"
    ).fit()
    by = data.d.to_numpy().copy()
    before, means = derived(res), res.average_outcome(by=by)
    data["x"] *= 10
    data.loc[:, ["y", "d", "w"]] = 1
    knots[0], scale[0], mask[:], by[:] = 0.7, 3.0, True, 0
    assert_unchanged(res, before)
    assert_allclose(reloaded(means).bootstrap(3, rng=0).bse, means.bootstrap(3, rng=0).bse)


def test_edits_to_what_results_hand_out(data):
    res = fit(data, "y ~ x | id + time")
    before = derived(res)
    for values in (res.params, res.effects, res.later_effects["time"]):
        values.iloc[:] = 0.0
    assert_unchanged(res, before)


class Noisy(OrthoMixin, GenericLikelihoodModel):
    support, independent_rows = (0, 1), True
    noise = 1.0

    def block_loglike(self, params, eta, y, x):
        return special.log_ndtr((2 * y - 1) * (x @ params + eta) / self.noise)

    def row_mean(self, params, eta, x):
        return special.ndtr((x @ params + eta) / self.noise)


@pytest.mark.slow
@pytest.mark.parametrize("edit", ["instance", "in place", "class"])
def test_edits_to_the_model(edit, monkeypatch):
    model = Noisy.from_formula("y ~ x | id", panel("probit", 60))
    if edit == "in place":
        model.noise = np.ones(1)
    res = model.fit(2)
    before, loaded = derived(res), reloaded(res)
    if edit == "in place":
        model.noise *= 3
    else:
        monkeypatch.setattr(model if edit == "instance" else Noisy, "noise", 3.0)
    loaded.model.noise = 5.0
    assert model.fit(2).params["x"] == pytest.approx(3 * res.params["x"], rel=1e-4)
    assert res.model is model
    assert_unchanged(res, before)
    assert_unchanged(loaded, before)


def test_saving_without_data_strips_nothing_that_the_user_holds(data):
    res = fit(data)
    gmm = OrthoGMM(res.model, lambda z, t, eta, mu: [eta - mu[0]], [0.0]).fit(first_step=res)
    path = res.model.fit_orders([2, 3])
    member = path[3]
    for each in (res, gmm, path):
        each.save(io.BytesIO(), remove_data=True)
    assert gmm.q_diagnostic().df == 1 and path[2].get_margeff().converged
    gmm.remove_data(), path.remove_data()
    assert_same(res.get_margeff(), member.get_margeff())
    with pytest.raises(ValueError, match="remove_data"):
        path[3].get_margeff()


def test_a_first_step_of_another_likelihood_is_refused(data):
    probit, logit = (
        fit(data, family=Family(lambda y, v, f=f: f((2 * y - 1) * v), support="binary"))
        for f in (special.log_ndtr, special.log_expit)
    )
    gmm = OrthoGMM(logit.model, lambda z, t, eta, mu: [eta - mu[0]], [0.0])
    assert_same(gmm.fit(first_step=reloaded(logit)), gmm.fit())
    with pytest.raises(ValueError, match="another model"):
        gmm.fit(first_step=probit)


def test_each_team_fit_keeps_its_own_names(articles):
    new = np.arange(1000, 1040)
    solos = pd.DataFrame({"quality": 1.0 + new % 3, "author1": new, "grant": 0.0})
    pairs = solos.assign(quality=2.0 + new % 2, author2=new - 1000, grant=1.0)
    table = pd.concat([articles.assign(grant=0.0), solos, pairs], ignore_index=True)
    model = OrthoTeams.from_formula(TEAMS.replace("1 |", "grant |"), table)
    with pytest.warns(CollinearityWarning, match="grant"):
        res = model.fit(2, n_splits=2, rng=0)
    given = model.fit(2, pd.concat([res.effects, pd.Series(0.0, new)]), n_splits=1, rng=0)
    assert "grant" in given.params and "grant" not in res.params
    for each in (res, reloaded(res), given):
        assert each.model.exog_names == list(each.params.index)
        assert ("grant" in summary_col([each]).as_text()) == (each is given)


@pytest.mark.slow
@pytest.mark.parametrize("load", [False, True])
def test_threads_that_share_a_result(load):
    model = OrthoFE.from_formula("y ~ x + d + w | id", panel("probit", 1100), family="probit")
    jobs = [
        lambda r: r.q_diagnostic().statistic,
        lambda r: r.effect_moments().bse["variance"],
        lambda r: r.get_margeff().bse["x"],
        lambda r: r.average(np.tanh).bse.iloc[0],
    ] * 2
    serial = [job(model.fit()) for job in jobs[:4]] * 2
    for _ in range(3):
        res = reloaded(model.fit()) if load else model.fit()
        with ThreadPoolExecutor(8) as pool:
            assert_allclose(list(pool.map(lambda job: job(res), jobs)), serial, rtol=1e-6)  # noqa: B023


def test_a_file_holds_no_variable_that_a_column_hides(data):
    def size(**names):
        return len(pickle.dumps(fit(data, "y ~ x + np.log(w) | id", eval_env=names)))

    with sqlite3.connect(":memory:") as connection:
        assert size(x=np.zeros(10**6), w=connection, id=np.zeros(10**6), log=connection) == size()


def test_a_file_holds_the_data_once():
    res = fit(panel("gaussian", 200, 30).drop(columns="g"), family="gaussian")
    gmm = OrthoGMM(res.model, lambda z, t, eta, mu: [eta - mu[0]], [0.0]).fit(first_step=res)
    path = res.model.fit_orders(cov_kwds={"groups": "region"})
    assert max(len(pickle.dumps(each)) for each in (gmm, path)) < 1.2 * len(pickle.dumps(res))


def test_a_failed_save_leaves_the_old_file(data, tmp_path):
    file = tmp_path / "fit.pickle"
    fit(data).save(file)
    with pytest.raises(TypeError, match="'x'.*cannot be saved"):
        fit(data.assign(x=[threading.Lock()] * len(data)), "y ~ d | id").save(file)
    assert_same(pickle.loads(file.read_bytes()), fit(data))


def test_a_loaded_bootstrap_draws_once_for_each_new_question(probit, monkeypatch):
    drawn = probit.bootstrap(5, rng=0)
    expected = drawn.get_margeff().bootstrap_draws
    member = probit.model.fit_orders([2, 3], targets="margeff").bootstrap(5, rng=0)[3]
    numbers, draw = [], draws.DrawPlan.draw
    monkeypatch.setattr(draws.DrawPlan, "draw", lambda *a: numbers.append(a[1]) or draw(*a))
    for res in (drawn, member):
        numbers.clear()
        assert_allclose(reloaded(res).get_margeff().bootstrap_draws, expected, atol=1e-7)
        assert_array_equal(numbers, range(5))


SCALE = [1.0]


def scaled(values):
    return values * SCALE[0] if np.isfinite(SCALE[0]) else values * 0 + panel("probit").y * 2.0


@pytest.mark.parametrize("scale", [1.01, np.nan], ids=["another root", "no root"])
@pytest.mark.parametrize("path", [False, True])
def test_a_replay_that_gives_other_estimates_is_refused(scale, path, data, monkeypatch):
    model = OrthoFE.from_formula("y ~ scaled(x) | id", data, family="probit")
    loaded = reloaded(model.fit_orders([2, 3]) if path else model.fit())
    monkeypatch.setitem(globals(), "SCALE", [scale])
    with pytest.raises(ValueError, match="other estimates than the saved ones"):
        loaded.bootstrap(3)
