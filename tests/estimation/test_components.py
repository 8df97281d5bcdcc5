"""Variance components against dense computations from their definitions."""

import pickle
import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import fit, movers, unbalanced
from numpy.testing import assert_allclose
from scipy.sparse import csgraph

from statsmodels_ortho import CollinearityWarning, OrthoFE
from statsmodels_ortho.data.leave_out import leave_out_set
from statsmodels_ortho.estimation.components.estimators import Estimators

PLAIN, CONTROLLED = "y ~ 1 | worker + firm", "y ~ x + d | worker + firm + year"
METHODS = ["plug_in", "homoskedastic", "leave_out"]
OTHER_WAYS = [{"leave_out": "match"}, {"n_projections": 200}]


def wages(n_workers=90, n_firms=30, seed=0):
    data = unbalanced(movers("gaussian", n_workers, n_firms, seed))
    noise = data.y - data.x - data.worker_effect - data.firm_effect
    return data.assign(y=data.y + 4 - noise * (0.4 + 0.5 * data.d))


def components(formula, data, **options):
    return fit(data, formula, "gaussian").variance_components(**options)


class Dense:
    """The hat matrix and each form's B, by generalized inverses of the whole design."""

    def __init__(self, data, controls, weights=None):
        """With `weights` of mean 1, outcomes must be multiplied by their `roots`."""
        w = np.ones(len(data)) if weights is None else weights
        self.roots = np.sqrt(w)
        parts = [pd.get_dummies(data[name], dtype=float).to_numpy() for name in ("worker", "firm")]
        years = pd.get_dummies(data.year, dtype=float, drop_first=True)
        self.x = np.c_[years, data[["x", "d"]]] if controls else np.zeros((len(data), 0))
        self.x = self.x * self.roots[:, None]
        design = np.hstack([*(part * self.roots[:, None] for part in parts), self.x])
        n, solver = len(data), np.linalg.pinv(design, 1e-10)
        *effects, self.slopes = np.split(solver, np.cumsum([part.shape[1] for part in parts]))
        centred = ((part - w @ part / n) * self.roots[:, None] for part in parts)
        a, b = (part @ own for part, own in zip(centred, effects))
        self.forms = np.array([a.T @ a, b.T @ b, (a.T @ b + b.T @ a) / 2]) / n
        self.design, self.left = design, np.eye(n) - design @ solver

    def left_out(self, y, rows):
        """Return the errors of predicting some rows from a fit to the others."""
        return y[rows] - self.design[rows] @ np.linalg.lstsq(self.design[~rows], y[~rows], 1e-10)[0]

    def net(self, y):
        """Return the outcome less the controls' part and its mean."""
        y = y - self.x @ self.slopes @ y
        return y - self.roots * np.mean(self.roots * y)

    def estimates(self, y, sets, spreads=1.0):
        plug_in, centred = self.forms @ y @ y, self.net(y)
        variance = y @ self.left @ y / np.sum(self.left.diagonal() * spreads)
        traces = (np.einsum("fnn->fn", self.forms) * spreads).sum(axis=1)
        bias = sum(self.forms[:, s][..., s] @ centred[s] @ self.left_out(y, s) for s in sets)
        return np.c_[plug_in, plug_in - variance * traces, plug_in - bias]


@pytest.mark.slow
@pytest.mark.parametrize("formula", [PLAIN, CONTROLLED])
def test_each_method_equals_a_dense_computation_that_refits_without_each_row(formula):
    data = wages()
    found = components(formula, data)
    kept = data.loc[found.rows]
    assert len(kept) < len(data)
    expected = Dense(kept, formula == CONTROLLED).estimates(
        kept.y.to_numpy(), np.eye(len(kept)) > 0
    )
    assert list(found.comparison) == METHODS
    assert_allclose(found.comparison[:3], expected, rtol=1e-8)
    a, b, c = expected[:, 2]
    assert_allclose(
        found.params[3:], [c / np.sqrt(a * b), *np.r_[a, b, 2 * c] / kept.y.var(ddof=0)]
    )
    for method in METHODS:
        one = components(formula, data, method=method)
        assert_allclose(
            [one.params, one.bse], [found.comparison[method], found.comparison_bse[method]]
        )


@pytest.mark.slow
@pytest.mark.parametrize("formula", [PLAIN, CONTROLLED])
def test_leaving_out_matches_equals_refitting_without_each(formula):
    data = wages()
    found = components(formula, data, leave_out="match")
    kept = data.loc[found.rows]
    whole = Dense(kept, formula == CONTROLLED)
    y = kept.y.to_numpy() - whole.x @ whole.slopes @ kept.y.to_numpy()
    moves = kept.groupby("worker").firm.transform("nunique") > 1
    cell = np.where(moves, kept.groupby(["worker", "firm"]).ngroup(), -1 - np.arange(len(kept)))
    expected = Dense(kept, False).estimates(y, cell == np.unique(cell)[:, None])
    assert_allclose(found.params[:3], expected[:, 2], rtol=1e-8)
    assert_allclose(
        found.comparison[METHODS[:2]], components(formula, data).comparison[METHODS[:2]]
    )
    assert "var(worker) is then too large" in " ".join(found.notes)


@pytest.mark.slow
@pytest.mark.parametrize("precisions", [False, True])
def test_weights_reach_the_fit_and_the_moments(precisions):
    data, rng = wages(), np.random.default_rng(0)
    data["w"] = rng.lognormal(size=len(data))
    data["y"] += rng.normal(0, data.w**-0.5 if precisions else 1, len(data))
    res = fit(data, CONTROLLED, "gaussian", weights="w")
    found = res.variance_components("homoskedastic")
    kept = data.loc[found.rows]
    w = (kept.w / kept.w.mean()).to_numpy()
    dense, y = Dense(kept, True, w), kept.y.to_numpy() * np.sqrt(w)
    expected = dense.estimates(y, np.eye(len(kept)) > 0, 1.0 if precisions else w)
    assert_allclose(found.comparison[:3], expected, rtol=1e-8)
    total = np.cov(kept.y, aweights=w, bias=True)
    assert_allclose(found.params.iloc[4], expected[0, 1] / total)
    assert_allclose(found.residual_share["plug_in"], y @ dense.left @ y / len(y) / total)

    moves = kept.groupby("worker").firm.transform("nunique") > 1
    cell = np.where(moves, kept.groupby(["worker", "firm"]).ngroup(), -1 - np.arange(len(kept)))
    net, sets = y - dense.x @ dense.slopes @ y, cell == np.unique(cell)[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a negative variance
        by_match, drawn = (res.variance_components(**each) for each in OTHER_WAYS)
    assert_allclose(
        by_match.params[:3], Dense(kept, False, w).estimates(net, sets)[:, 2], rtol=1e-8
    )
    assert (abs(drawn.params[:3] - expected[:, 2]) < 4 * drawn.noise[:3]).all()


def test_the_shares_add_up_with_the_residuals():
    data = movers("gaussian", 2000, 50).eval("y = y - x")
    found = components(PLAIN, data)
    assert_allclose(found.comparison[4:].sum() + found.residual_share, 1)
    assert_allclose(found.residual_share[1:], 1 / data.y.var(), rtol=0.03)  # the errors' is 1
    assert f"{found.residual_share['leave_out']:.4f}" in found.summary().as_text()


@pytest.mark.filterwarnings("ignore:With only 9")
def test_terms_choose_the_pair():
    data = wages(n_firms=6).assign(job=lambda d: np.random.default_rng(0).integers(9, size=len(d)))
    data["y"] += np.cos(data.job)
    res = fit(data, "y ~ x | worker + firm + job", "gaussian")
    assert res.variance_components().params.index[1] == "var(job)"
    found = res.variance_components(terms=("worker", "firm"))
    expected = components("y ~ x + C(job) | worker + firm", data)
    assert_allclose(found.comparison, expected.comparison, rtol=1e-7)
    later = res.variance_components(terms=["job", "firm"])
    with pytest.warns(CollinearityWarning, match="leave-out set"):  # two workers have one row
        expected = components("y ~ x + C(worker) | job + firm", data)
    assert_allclose(later.comparison, expected.comparison, rtol=1e-7)
    for terms, message in [("firm", "must name two"), (("worker", "frim"), "Did you mean 'firm'")]:
        with pytest.raises(ValueError, match=message):
            res.variance_components(terms=terms)


def test_standard_errors_are_those_of_the_quadratic_forms(monkeypatch):
    """With known variances, the covariance has a closed form for normal errors."""
    monkeypatch.setattr(Estimators, "_smooth_variances", lambda self: np.full(len(self.left), 0.04))
    monkeypatch.setattr(
        "statsmodels_ortho.estimation.components.estimators._NOISE_DRAWS", (200, 200)
    )
    data = wages()
    found = components(CONTROLLED, data)
    kept = data.loc[found.rows]
    dense = Dense(kept, True)
    y = dense.net(kept.y.to_numpy())
    diagonals, left = np.einsum("fnn->fn", dense.forms), dense.left
    constant = diagonals.sum(axis=1, keepdims=True) / np.trace(left)
    for method, weights in zip(METHODS, [0 * constant, constant, diagonals / left.diagonal()]):
        forms = dense.forms - (weights[..., None] * left + left * weights[:, None]) / 2
        variance = 4 * 0.04 * ((forms @ y) ** 2).sum(axis=1) - 2 * 0.04**2 * (forms**2).sum((1, 2))
        assert_allclose(found.comparison_bse[method][:3], np.sqrt(variance), rtol=3e-3)


@pytest.mark.slow
def test_intervals_cover_under_heteroskedasticity():
    data = movers("gaussian", 400, 40)
    data = data.loc[components(PLAIN, data).rows]
    spread = np.where(data.groupby("worker").firm.transform("nunique") > 1, 0.8, 0.3)
    truth = np.cov(data.worker_effect, data.firm_effect, ddof=0)[[0, 1, 0], [0, 1, 1]]
    scores, rng = [], np.random.default_rng(0)
    for _ in range(25):
        y = rng.normal(data.worker_effect + data.firm_effect, spread)
        found = components(PLAIN, data.assign(y=y))
        scores.append((found.params[:3] - truth) / found.bse[:3])
    assert np.abs(np.mean(scores, axis=0)).max() < 0.6
    assert_allclose(np.std(scores, axis=0), 1, atol=0.35)


def is_leave_out_set(worker, firm):
    def n_sets(rows):
        links = np.zeros((20, 20))
        links[worker[rows], 10 + firm[rows]] = 1
        return len(set(csgraph.connected_components(links, directed=False)[1][10 + firm]))

    sizes = np.bincount(worker)[worker]
    whole = sizes.min() > 1 and np.ptp(firm) > 0 and n_sets(worker >= 0) == 1
    return whole and all(n_sets(worker != one) == 1 for one in set(worker))


def test_the_set_is_the_largest_of_all_that_survive_the_loss_of_any_worker():
    sizes = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        worker, firm = rng.integers(4, size=10), rng.integers(5, size=10)
        kept = leave_out_set(worker, firm, rng.normal(size=10))
        assert not kept.any() or is_leave_out_set(worker[kept], firm[kept])
        for size in range(kept.sum() + 1, 11):
            larger = map(list, combinations(range(10), size))
            assert not any(is_leave_out_set(worker[rows], firm[rows]) for rows in larger)
        sizes.append(kept.sum())
    assert len(set(sizes)) > 4


@pytest.mark.slow
@pytest.mark.parametrize("leave_out", ["row", "match"])
def test_random_projections_are_as_noisy_as_they_say(leave_out):
    res = fit(wages(400, 80), CONTROLLED, "gaussian")
    exact = res.variance_components(leave_out=leave_out)
    assert not exact.noise.any()
    auto = res.variance_components(leave_out=leave_out, leverages="random")
    assert (auto.noise[:3] < 0.035 * auto.bse[:3]).all() and "projections" in str(auto.summary())
    assert (abs(auto.comparison - exact.comparison) <= 0.1 * exact.comparison_bse).all(axis=None)
    draws = [
        res.variance_components(leave_out=leave_out, n_projections=64, rng=k) for k in range(12)
    ]
    scores = np.array([((each.params - exact.params) / each.noise)[:3] for each in draws])
    assert_allclose(np.sqrt(np.mean(scores**2)), 1, atol=0.4)


def test_counts_summary_and_saving():
    data = wages().rename(columns={"worker": "pupil_&", "firm": "teacher"})
    res = fit(data, "y ~ x | teacher + `pupil_&`", "gaussian", unit="pupil_&")
    found = pickle.loads(pickle.dumps(res)).variance_components()
    for column, part in (("data", data), ("kept", data.loc[found.rows])):
        n_movers = (part.groupby("pupil_&").teacher.nunique() > 1).sum()
        expected = [len(part), part["pupil_&"].nunique(), part.teacher.nunique(), n_movers]
        assert found.counts[column].tolist() == expected
    assert found.params.index[2] == "cov(pupil_&, teacher)" and found.nobs == len(found.rows)
    summary = found.summary()
    assert all(word in summary.as_text() for word in ("Plug-in", "Homoskedastic", "movers"))
    assert r"pupil\_\&" in summary.as_latex() and "pupil_&amp;" in summary.as_html()
    assert repr(float(found.comparison.iloc[0, 0])) in summary.as_csv()
    loaded = pickle.loads(pickle.dumps(found))
    assert loaded.summary().as_text() == summary.as_text() and loaded.rows.equals(found.rows)
    loaded.remove_data()
    assert pickle.loads(pickle.dumps(loaded)).rows is None
    assert_allclose(loaded.t_test(np.eye(7)[1]).sd, found.bse.iloc[1])


def test_an_offset_the_origin_and_the_order_of_rows_do_not_matter():
    data = wages()
    expected = components(CONTROLLED, data)
    other = data.sample(frac=1, random_state=0).assign(
        y=lambda d: d.y + 1e4 + np.sin(d.x), o=lambda d: np.sin(d.x)
    )
    found = fit(other, CONTROLLED, "gaussian", offset="o").variance_components()
    assert_allclose(found.params[:4], expected.params[:4], 1e-7)
    assert_allclose(found.bse[:4], expected.bse[:4], 0.05)


@pytest.mark.filterwarnings("ignore:One or a few clusters")
@pytest.mark.parametrize("leverages", ["exact", "random"])
def test_controls_that_the_set_cannot_support(leverages):
    data = wages()
    rows = components(PLAIN, data).rows
    longest = data.loc[rows].groupby(["worker", "firm"]).x.transform("size").idxmax()
    data = data.assign(rare=data.index == longest, outside=data.x**2 * ~data.index.isin(rows))
    with pytest.warns(CollinearityWarning, match="'outside', which cannot"):
        found = components("y ~ x + rare + outside | worker + firm", data, leverages=leverages)
    expected = components("y ~ x | worker + firm", data.drop(longest), leverages=leverages)
    assert "1 row(s) were left out" in " ".join(found.notes)
    assert_allclose(found.params, expected.params, 1e-6)


def test_a_negative_variance_is_reported_as_it_is(recwarn):
    """Without firm effects, about half of all samples have one."""
    signs = set()
    for seed in range(4):
        recwarn.clear()
        found = components(CONTROLLED, wages(seed=seed).assign(y=lambda d: d.y - d.firm_effect))
        negative = bool(found.params["var(firm)"] < 0)
        assert any("var(firm) came out negative" in str(w.message) for w in recwarn) == negative
        assert found.params.isna().tolist() == [False] * 3 + [negative] + [False] * 3
        assert found.bse["var(firm)"] > 0
        signs.add(negative)
    assert signs == {False, True}


def test_progress(capsys):
    res = fit(wages(), PLAIN, "gaussian")
    res.variance_components(n_projections=200)
    assert not capsys.readouterr().err
    res.variance_components(n_projections=200, progress=True)
    assert "Random projections" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::statsmodels_ortho.OrthoWarning")
@pytest.mark.parametrize(
    ("text", "formula", "family", "options"),
    [
        ("gaussian family, not poisson", "d ~ x | worker + firm", "poisson", {}),
        ("two group terms", "y ~ x | worker", "gaussian", {}),
        ("'cell' has 1", "y ~ x | worker + firm^d + cell", "gaussian", {}),
        ("Too few movers", "y ~ x | worker + region", "gaussian", {}),
        ("lagged outcome", "y ~ lag(y) | worker + firm", "gaussian", {}),
        ("unit slopes", "y ~ d | worker[x] + firm", "gaussian", {}),
        ("'leave_out'", PLAIN, "gaussian", {"method": "leaveout"}),
        ("ignored", PLAIN, "gaussian", {"leverages": "exact", "n_projections": 50}),
    ],
)
def test_what_is_refused(text, formula, family, options):
    data = wages(300, 80).assign(cell=lambda d: d.index % 111)
    res = OrthoFE.from_formula(formula, data, family=family, time="year").fit()
    with pytest.raises(ValueError, match=text):
        res.variance_components(**options)
