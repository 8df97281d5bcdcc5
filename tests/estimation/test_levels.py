"""Later group terms with many levels: their rank, and the exact Gaussian and Poisson paths."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, fit, panel, unbalanced
from numpy.testing import assert_allclose
from scipy import linalg, optimize

from statsmodels_ortho import (
    CollinearityWarning,
    ConvergenceWarning,
    OrthoFE,
    OrthoGMM,
    SeparationWarning,
)
from statsmodels_ortho.data.absorption import Variation
from statsmodels_ortho.data.checks.collinearity import independent_columns

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels_ortho.SpecificationWarning", "ignore::statsmodels_ortho.InferenceWarning"
)


def workers(family, n_units=80, n_firms=24, n_periods=4, seed=0):
    """Return workers who move among the firms of three markets that never meet."""
    data, rng = panel(family, n_units, n_periods, seed=seed), np.random.default_rng(seed)
    other = rng.integers(n_firms // 3, size=len(data)) * 3 + data.id % 3
    firm = np.where(rng.random(len(data)) < 0.5, other, data.id % n_firms)
    return data.assign(firm=firm, market=data.id % 3, job=rng.integers(9, size=len(data)))


def dummies(data, terms):
    columns = []
    for term in terms:
        name, _, slope = term.rstrip("]").partition("[")
        codes = data.groupby(name.split("^")).ngroup().to_numpy()
        columns.append(np.eye(codes.max() + 1)[codes])
        columns += [columns[-1] * data[[slope]].to_numpy()] if slope else []
    return np.hstack(columns)


def residuals(values, design, weights):
    roots = np.sqrt(weights)[:, None]
    return values - design @ np.linalg.lstsq(design * roots, values * roots, rcond=1e-9)[0]


def clustered(x, weights, scores, clusters):
    bread = np.linalg.inv(x.T @ (x * weights[:, None]))
    sums = pd.DataFrame(x * scores[:, None]).groupby(np.asarray(clusters)).sum().to_numpy() @ bread
    return np.sqrt((sums**2).sum(axis=0) * len(sums) / (len(sums) - 1))


@pytest.mark.parametrize(
    "terms",
    [
        "id + firm",
        "id + firm + market^time + job",
        "id[time] + firm + market^time",
        "id[time] + market^time",
    ],
)
def test_gaussian_fits_are_least_squares_with_dummies(terms, level_solver):
    data = workers("gaussian", n_periods=5)
    res = fit(data, f"y ~ x + d | {terms}", "gaussian")
    design, ones = dummies(data, terms.split(" + ")), np.ones(len(data))
    y, *x = residuals(data[["y", "x", "d"]].to_numpy(float), design, ones).T
    x = np.transpose(x)
    slopes = np.linalg.lstsq(x, y, rcond=None)[0]
    assert_allclose(res.params[:2], slopes, rtol=1e-9)
    assert_allclose(res.bse[:2], clustered(x, ones, y - x @ slopes, data.id), rtol=1e-8)
    assert res.df_resid == len(data) - np.linalg.matrix_rank(design) - 3
    assert_allclose(data.y - res.model.fit(0, "mle").fittedvalues, y - x @ slopes, atol=1e-7)


def test_three_way_gravity_is_poisson_with_dummies(level_solver):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.indices((7, 7, 3)).reshape(3, -1).T, columns=["a", "b", "year"])
    data = data.query("a != b").assign(x=rng.normal(size=126))
    sizes = 2.5 * rng.normal(size=(2, 7, 3))
    mean = np.exp(data.x / 2 + sizes[0, data.a, data.year] + sizes[1, data.b, data.year])
    data["y"] = mean * rng.gamma(2, size=126)
    res = fit(data, "y ~ x | a^b + a^year + b^year", "poisson")
    design = dummies(data, ["a^b", "a^year", "b^year"])
    glm = sm.GLM(data.y, np.c_[data.x, linalg.orth(design)], sm.families.Poisson()).fit(tol=1e-9)
    x = residuals(data[["x"]].to_numpy(), design, glm.mu)
    assert res.params["x"] == pytest.approx(glm.params.iloc[0], rel=1e-7)
    assert_allclose(
        res.bse, clustered(x, glm.mu, data.y.values - glm.mu, data.a * 7 + data.b), 1e-5
    )
    assert res.df_resid == len(data) - np.linalg.matrix_rank(design) - 1


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    ("q", "prelim"), [(0, "mle"), (1, "mle"), (0, "shrink"), (1, "shrink"), (3, "shrink")]
)
def test_the_exact_path_equals_the_general_one(family, q, prelim, monkeypatch, first_term_only):
    data = unbalanced(panel(family, 80))
    model = OrthoFE.from_formula("y ~ x + d | id + time + g", data, family=family, offset="w")
    found = model.fit(q, prelim)
    assert found._source.run.system.exact is not None
    monkeypatch.setattr("statsmodels_ortho.estimation.panel.system.exact_fit", lambda *_: None)
    expected = model.fit(q, prelim)
    assert_same(found, expected, 1e-8)
    assert_allclose(found.effects, expected.effects, atol=1e-7)
    assert_allclose(found.later_effects["g"], expected.later_effects["g"], atol=1e-8)
    if q == 3:
        assert_same(found.average_outcome(), expected.average_outcome())
        for method in ("cluster", "parametric"):
            draws = (res.bootstrap(2, method=method, rng=0) for res in (found, expected))
            # With so many levels, only the exact path keeps a resample from overfitting sigma2.
            shared = ["x", "d"] if method == "cluster" else found.params.index
            assert_allclose(*(each.bootstrap_draws[shared] for each in draws), rtol=1e-7)


@pytest.mark.parametrize("spread", [0.0, 0.2, 1.0, 1000.0])
def test_the_secant_method_solves_the_priors_own_equation(spread):
    rng = np.random.default_rng(0)
    data = unbalanced(panel("gaussian", 80))
    data["y"] = data.x + spread * rng.normal(size=80)[data.id] + rng.normal(size=len(data))
    data["weight"] = 1.0 + data.id % 3
    run = fit(data, "y ~ x | id", "gaussian", weights="weight")._source.run
    prelim, theta = run.system.handling.prelim, run.system.exact.theta_found
    prior = prelim.scalar_root(theta, None, 1e-9)
    prelim.effects(theta, prior)
    assert prelim.equations(prior).mean() == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_ortho.SeparationWarning")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_resample_that_lacks_levels_still_has_its_slopes(family):
    data = workers(family, 60, 60)
    res = fit(data, "y ~ x | id + firm", family, unit="id")
    draws = res.bootstrap(6, rng=0).bootstrap_draws
    data = data.loc[res.fittedvalues.index]
    units = data.id.unique()
    for number, drawn in enumerate(draws["x"]):
        rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(number,)))
        chosen = enumerate(units[rng.integers(len(units), size=len(units))])
        sample = pd.concat([data[data.id == unit].assign(id=new) for new, unit in chosen])
        assert sample.firm.nunique() < data.firm.nunique()
        expected = fit(sample, "y ~ x | id + firm", family, unit="id")
        assert drawn == pytest.approx(expected.params["x"], rel=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_resample_that_lacks_a_regressor_fails(family):
    data = panel(family, 40).assign(y=lambda d: d.y + 1, rare=lambda d: (d.index == 7) * 1)
    with pytest.warns(ConvergenceWarning, match="draws failed"):
        res = fit(data, "y ~ x + rare | id + time", family).bootstrap(12, rng=0)
    assert 0 < res.n_boot_failed < 12


def test_the_exact_paths_never_fail_in_silence():
    model = OrthoFE.from_formula("y ~ x | id + time", panel("poisson"), family="poisson")
    with pytest.warns(ConvergenceWarning, match="limit of 1 iteration"):
        assert not model.fit(maxiter=1).converged
    assert_same(model.fit(start_params=[25.0]), model.fit())
    data = panel("gaussian").assign(y=lambda d: d.x + d.effect + d.time)
    with pytest.warns(ConvergenceWarning, match="fits the outcome exactly"):
        assert not fit(data, "y ~ x | id + time", "gaussian").converged


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_exact_paths_take_a_cubic_in_the_calendar_year(family):
    data = panel(family, 60, 8).assign(year=lambda d: d.time + 2000.0)
    found, expected = (
        fit(data, f"y ~ x + {t} + I({t}**2) + I({t}**3) | id + g", family) for t in ("year", "time")
    )
    assert found._source.run.system.likelihood.basis is not None
    assert_allclose(
        found.summary_frame().iloc[[0, 3], :2], expected.summary_frame().iloc[[0, 3], :2], 1e-4
    )


def test_rounding_error_does_not_identify_the_oldest_age():
    """Beside periods and cohorts, the last age's few rows are spanned with very large weights."""
    x = np.random.default_rng(0).normal(size=(3, 50))
    x[1] = x[0] + 1e-3 * x[1]
    x[2] = 1e3 * (x[1] - x[0])
    gram = x @ x.T * (1 + 1e-15 * np.eye(3))
    variation = Variation(gram, gram, np.zeros((0, 3)), np.zeros(3, dtype=bool))
    assert independent_columns(variation).tolist() == [True, True, False]


def test_a_long_chain_of_firms_is_solved_in_full():
    """Each firm meets only its neighbours, which leaves eigenvalues near the solver's ridge."""
    unit, second = np.divmod(np.arange(120_000), 2)
    noise = np.random.default_rng(0).normal(size=(2, len(unit)))
    data = pd.DataFrame({"id": unit, "firm": unit // 2 + second, "x": noise[0]})
    data = data.assign(size=data.firm / 7, root=data.firm**0.9, y=data.x + data.firm + noise[1])
    with pytest.warns(CollinearityWarning, match="'size'.*'root'"):
        res = fit(data, "y ~ x + size + root | id + firm", "gaussian")
    spanned = res.model._panel.absorber.variation(data[["size", "root"]].to_numpy().T)
    assert np.abs(spanned.net / spanned.gram).max() < 1e-15
    # Two movers share each link, so only the difference between their changes is left.
    x, y = (
        np.diff(np.diff(data[name].to_numpy().reshape(-1, 2, 2)), axis=1).ravel() for name in "xy"
    )
    assert res.params["x"] == pytest.approx(x @ y / (x @ x), rel=1e-10)


def test_uneven_gravity_takes_few_steps(monkeypatch):
    for name, value in (("MAX_DENSE", 0), ("_MAX_FILL", 0)):
        monkeypatch.setattr(f"statsmodels_ortho.core.levels.matrix.{name}", value)
    monkeypatch.setattr("statsmodels_ortho.core.levels.solvers._MAX_STEPS", 150)
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.indices((25, 25, 6)).reshape(3, -1).T, columns=["a", "b", "year"])
    sizes, data["x"] = 2.5 * rng.normal(size=(2, 25)), rng.normal(size=len(data))
    data["y"] = np.exp(data.x / 2 + sizes[0, data.a] + sizes[1, data.b]) * rng.gamma(9, size=3750)
    res = fit(data, "y ~ x | a^b + a^year + b^year", "poisson")
    assert abs(res.params["x"] - 0.5) < 0.1


def test_a_regressor_that_the_levels_span_is_dropped(level_solver):
    data = workers("gaussian").assign(
        size=lambda d: 1e6 * np.sin(d.firm) + d.time**2 + d.effect,
        near=lambda d: np.cos(d.firm) + 1e-4 * d.w,
        twin=lambda d: d.x + np.cos(d.job),
    )
    with pytest.warns(CollinearityWarning, match="'size' .*'twin' "):
        res = fit(data, "y ~ x + size + near + twin | id + firm + time + job", "gaussian")
    expected = fit(data, "y ~ x + w | id + firm + time + job", "gaussian")
    assert res.dropped == ["size", "twin"]
    assert_allclose(res.params * [1, 1e-4, 1], expected.params, rtol=1e-6)


def test_the_levels_kept_span_each_term_without_repeating_earlier_ones():
    """Few rows for three terms leave many repeats that no pair of terms shows."""
    rng = np.random.default_rng(1)
    data = panel("gaussian", 40, 2).assign(**{name: rng.integers(22, size=80) for name in "abc"})
    with pytest.warns(CollinearityWarning):
        arranged = OrthoFE.from_formula("y ~ x | id + a + b + c", data)._panel
    design = dummies(data, ["id"])
    for place, numbers in arranged.dummy_columns.items():
        columns = dummies(data, [" abc"[place]])
        rank = np.linalg.matrix_rank(np.c_[design, columns])
        design = np.c_[design, columns[:, numbers < arranged.rows.dummies.width]]
        assert np.linalg.matrix_rank(design) == design.shape[1] == rank


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_ortho.CollinearityWarning")
def test_separation_among_many_firms_is_that_of_a_linear_program(level_solver, first_term_only):
    data = workers("logit", 150, 90, 3)
    with pytest.warns(SeparationWarning, match=r"by firm = [^;]*; a combination of 'firm'"):
        arranged = OrthoFE.from_formula("y ~ x | id + firm", data, family="logit")._panel
    design = np.c_[data.x, dummies(data, ["id", "firm"])] * (1 - 2 * data[["y"]].to_numpy())
    n, width = design.shape
    best = optimize.linprog(
        np.r_[np.zeros(width), -np.ones(n)], np.c_[design, np.eye(n)], np.zeros(n),
        bounds=[(None, None)] * width + [(0, 1)] * n,
    )  # fmt: skip
    kept = arranged.sample.labels[arranged.order[arranged.informative]]
    assert set(kept) == set(data.index[best.x[width:] < 0.5]) != set()


def test_thousands_of_levels_take_memory_in_proportion_to_the_rows():
    data = workers("gaussian", 6000, 4500)
    tracemalloc.start()
    res = fit(data, "y ~ x | id + firm + time", "gaussian")
    results = [res.model.fit(cov_type="nonrobust"), res.get_margeff(), res.q_diagnostic()]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4500**2 / 3
    assert abs(res.params["x"] - 1) < 3 * res.bse["x"]
    assert_allclose(results[1].summary_frame().iloc[0, :2], res.summary_frame().iloc[0, :2], 1e-4)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(data.iloc[:50]), res.fittedvalues[:50])
    assert np.isfinite(pickle.loads(pickle.dumps(res._source.run.system)).start()).all()
    with pytest.raises(ValueError, match="limit is 1,000. Use joint=False"):
        OrthoGMM(res.model, lambda z, theta, eta, mu: [eta - mu[0]], [0.0]).fit(joint=True)


def test_a_long_panel_has_more_periods_than_units():
    data = panel("poisson", 8, 1700).assign(y=lambda d: d.y + 1)
    res = fit(data, "y ~ x | id + time", "poisson")
    swapped = fit(data, "y ~ x | id + time", "poisson", unit="time")
    assert (res.n_groups, swapped.n_groups) == (8, 1700)
    assert_allclose(res.params, swapped.params, rtol=1e-9)


def test_levels_that_cannot_be_solved_are_named_as_the_cause(monkeypatch):
    for name, value in (
        ("matrix.MAX_DENSE", 0),
        ("matrix._MAX_FILL", 0),
        ("solvers._MAX_STEPS", 1),
    ):
        monkeypatch.setattr(f"statsmodels_ortho.core.levels.{name}", value)
    with pytest.raises(ValueError, match="could not be absorbed.*coarsen"):
        fit(workers("gaussian"), "y ~ x | id + firm", "gaussian")
