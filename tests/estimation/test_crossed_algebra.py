"""The equations of crossed terms against literal and dense computations."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, links, movers, unbalanced
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special

from statsmodels_ortho import Family, OrthoFE
from statsmodels_ortho.core.levels.graph import GraphMatrix, LevelGraph
from statsmodels_ortho.estimation.crossed import projection
from statsmodels_ortho.inference.averages import margins

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_ortho.SeparationWarning")
TERMS = "y ~ x + d | worker + firm + year"
CIRCLE = 0.3 * np.exp(2j * np.pi * np.arange(32) / 32)


def three_points(y, index, bend):
    """The log-density of an outcome in (0, 1, 2)."""
    return y * index - bend * y**2 - np.log(1 + np.exp(index - bend) + np.exp(2 * index - 4 * bend))


DENSITIES = {
    "probit": lambda y, index: special.ndtr((2 * y - 1) * index),
    "logit": lambda y, index: 1 / (1 + np.exp((1 - 2 * y) * index)),
    "three": lambda y, index, bend: np.exp(three_points(y, index, bend)),
}


def taylor(function, order):
    """Return the coefficients of degree 1 to `order` at 0, by Cauchy's integral."""
    values = np.array([function(z) for z in CIRCLE])
    return np.array([(CIRCLE**-k @ values).real / len(CIRCLE) for k in range(1, order + 1)])


def literal(density, points, y, index, shape, x, dummies, q, ridge):
    """Return the score's u*_q, its variance, and the mean outcome's u*_q, from every outcome."""
    table = np.array(list(product(points, repeat=len(y))), dtype=float)
    seen = (table == y).all(axis=1).argmax()

    def joint(move, *others):
        return density(table, index + move, *(others or shape)).prod(axis=1)

    def mean(move):
        return sum(point * density(point, index + move, *shape) for point in points).mean()

    chance, w, b, degrees = joint(0.0), [], [], []
    for column in dummies.T:
        order = min(q, int(column.sum()) * (len(points) - 1))
        w += list(taylor(lambda z, c=column: joint(z * c), order) / chance)
        b += list(taylor(lambda z, c=column: mean(z * c), order))
        degrees += range(1, order + 1)
    u = [taylor(lambda z: joint(z * x / 4), 1)[0] * 4 / chance]
    u += [taylor(lambda z, s=s: joint(0.0, s + z / 4), 1)[0] * 4 / chance for s in shape]
    w, u = np.array(w), np.array(u)
    sigma = w * chance @ w.T + np.diag(ridge * (np.array(degrees) > 1))
    multipliers = np.linalg.pinv(sigma, 1e-12, hermitian=True) @ w[:, seen]
    gain = u * chance @ w.T
    variance = u * chance @ u.T - gain @ np.linalg.pinv(sigma, 1e-12, hermitian=True) @ gain.T
    return u[:, seen] - gain @ multipliers, variance, mean(0.0) + b @ multipliers


def grid(*sizes):
    return pd.DataFrame(
        np.indices(sizes).reshape(len(sizes), -1).T, columns=list("abc"[: len(sizes)])
    )


def dummies_of(data, terms):
    if "nodes" in terms:
        nodes = np.eye(data.b.max() + 1)
        return nodes[data.a] + nodes[data.b]
    columns = [data.groupby(term.split(":")).ngroup() for term in terms.split(" + ")]
    return np.hstack([pd.get_dummies(column, dtype=float) for column in columns])


@pytest.mark.parametrize(
    ("family", "data", "terms", "q", "ridge"),
    [
        ("probit", grid(4, 3), "a + b", 3, 0.0),
        ("probit", grid(4, 3), "a + b", 3, 1e-3),
        ("logit", grid(4, 3), "a + b", 1, 0.0),
        ("logit", grid(3, 2, 2)[:-1], "a + b + c", 4, 1e-3),  # pairs share rows; orders are capped
        ("logit", grid(5, 5).query("a < b"), "nodes(a, b)", 3, 0.0),
        ("three", grid(3, 3)[:-2], "a + b", 2, 0.0),
    ],
)
def test_theorem_1_by_listing_all_outcomes(family, data, terms, q, ridge, monkeypatch):
    monkeypatch.setattr(projection, "HIGHER_RIDGE", ridge)
    points, rng = (0, 1, 2) if family == "three" else (0, 1), np.random.default_rng(3)
    data = data.assign(
        y=np.resize([1, 0, 1, 0, len(points) - 1, 1, 0], len(data)), x=rng.normal(size=len(data))
    )
    own = Family(three_points, support=points, shape={"bend": 0.3})
    model = OrthoFE.from_formula(
        f"y ~ x | {terms}", data, family=own if family == "three" else family
    )
    model, run = model._start(model._options("fit()", {"correct": "all"})[0])
    system, shape = run.system, [0.4] * (family == "three")
    point = system.start(np.array([0.6, *shape]))
    data = data.iloc[model._panel.order]
    arguments = data.y.to_numpy(), system.handling.fitted_index(point), shape, data.x.to_numpy()
    score, variance, mean = literal(
        DENSITIES[family], points, *arguments, dummies_of(data, terms), q, ridge
    )
    found = system.equations(point, q)[: len(score)] * len(data)
    assert_allclose(found, score @ system.coordinates.jacobian(point), rtol=2e-6, atol=1e-7)
    target = margins.mean_outcomes(model._panel, None, None)[0]
    assert_allclose(target.estimate(system, point, q), mean, rtol=1e-6)
    axes = system.coordinates.jacobian(point)
    assert_allclose(
        system.handling.equation_variance(point, q), axes.T @ variance @ axes, rtol=1e-5
    )


def mixed_taylor(function, loadings, order):
    """Return the coefficients of degree 1 to `order` in a level's effects, and their degrees."""
    dim, circle = len(loadings), CIRCLE[::4] / 5
    values = np.array([function(np.array(z) @ loadings) for z in product(circle, repeat=dim)])
    coef = np.fft.fftn(values.reshape(*[len(circle)] * dim, -1), axes=range(dim)).real / len(values)
    powers = [each for each in product(range(order + 1), repeat=dim) if 0 < sum(each) <= order]
    return [coef[each] / 0.06 ** sum(each) for each in powers], [*map(sum, powers)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "terms", "q"),
    [
        (grid(3, 4), "a[z] + b", 3),
        (grid(4, 3), "a + b[z]", 3),
        (grid(3, 2, 2), "a[z] + b[v]", 2),
        pytest.param(grid(3, 2, 2), "a + b[z, v]", 2, marks=pytest.mark.slow),
    ],
)
def test_theorem_1_with_slopes(data, terms, q, monkeypatch):
    monkeypatch.setattr(projection, "HIGHER_RIDGE", 1e-3)
    rng, y = np.random.default_rng(4), np.resize([1, 0, 1, 0, 0, 1, 0], len(data))
    z, v = np.linalg.qr(np.c_[np.ones(12), rng.normal(size=(12, 2))])[0].T[1:] * 12**0.5
    data = data.assign(y=y, x=rng.normal(size=12), z=z, v=v)  # the ridge is for standard slopes
    model = OrthoFE.from_formula(f"y ~ x | {terms}", data, family="probit", unit="a")
    model, run = model._start(model._options("fit()", {"correct": "all"})[0])
    system, data = run.system, data.iloc[model._panel.order]
    point = system.start(np.array([0.6]))
    index, table = system.handling.fitted_index(point), np.array([*product((0, 1), repeat=12)])
    seen = (table == data.y.to_numpy()).all(axis=1).argmax()

    def joint(move):
        return DENSITIES["probit"](table, index + move).prod(axis=1)

    chance, w, b, degrees = joint(0.0), [], [], []
    for term in terms.replace("]", "").split(" + "):
        name, _, slopes = term.partition("[")
        lines = np.array([np.ones(12), *(data[each] for each in slopes.split(", ") if each)])
        for _, level in pd.get_dummies(data[name], dtype=float).items():
            loadings = lines * level.to_numpy()
            coef, own = mixed_taylor(joint, loadings, q)
            w, degrees = w + coef, degrees + own
            b += mixed_taylor(lambda move: special.ndtr(index + move).mean(), loadings, q)[0]
    w, u = np.array(w) / chance, taylor(lambda s: joint(s * data.x.to_numpy() / 4), 1) * 4 / chance
    sigma = w * chance @ w.T + np.diag(1e-3 * (np.array(degrees) > 1))
    multipliers = np.linalg.pinv(sigma, 1e-12, hermitian=True) @ w[:, seen]
    score = u[:, seen] - u * chance @ w.T @ multipliers
    found = system.equations(point, q)[:1] * len(data)
    assert_allclose(found, score @ system.coordinates.jacobian(point), rtol=1e-5)
    target = margins.mean_outcomes(model._panel, None, None)[0]
    mean = special.ndtr(index).mean() + np.ravel(b) @ multipliers
    assert_allclose(target.estimate(system, point, q), mean, rtol=1e-5)


@pytest.mark.parametrize("order", [1, 2, 3, 5])
@pytest.mark.parametrize("apart", [0, 9])
def test_a_matrix_on_the_graph_equals_its_dense_form(order, apart):
    rng = np.random.default_rng(0)
    codes = np.array([np.arange(40) % 9, 9 + np.arange(40) % 4, 13 + rng.permutation(40) % 3])
    graph = LevelGraph(codes, 16, apart)
    blocks = rng.normal(size=(order, order, len(graph.links.others)))
    blocks = blocks + blocks.swapaxes(0, 1)
    diagonal = np.repeat((60 * np.eye(order) + 1)[..., None], 16, axis=2)
    dense = np.einsum("abl,lm->albm", diagonal, np.eye(16))
    for line, (s, t) in zip(graph.links.of_rows, [(0, 1), (0, 2), (1, 2)]):
        for link, low, high in zip(line, codes[s], codes[t]):
            dense[:, low, :, high] = dense[:, high, :, low] = blocks[..., link]
    dense, values = dense.reshape(16 * order, -1), rng.normal(size=(order, 16))
    matrix = GraphMatrix(graph, diagonal, blocks)
    assert_allclose(matrix.times(values).ravel(), dense @ values.ravel())
    assert_allclose(dense @ matrix.solve(values, 1e-12).ravel(), values.ravel(), atol=1e-10)


@pytest.mark.parametrize("count", [0, 1, 3, 7])
@pytest.mark.parametrize("apart", [0, 30])
def test_several_vectors_of_any_size_are_solved_together(count, apart):
    rng = np.random.default_rng(0)
    codes = np.array([np.arange(200) % 30, *(rng.integers(low, low + 15, 200) for low in (30, 45))])
    codes[codes == 0], codes[codes == 30], codes[codes == 45] = 1, 31, 46
    codes[:, 0] = 0, 30, 45  # the largest vector has levels to itself, and is solved at once
    graph, weights = LevelGraph(codes, 60, apart), rng.random(200)
    dummies = np.eye(60)[codes].sum(axis=0)
    dense, matrix = dummies.T * weights @ dummies + np.eye(60), graph.gram(weights, 1.0)
    by_row = rng.normal(size=(count, 200)) * 1e-6 ** np.arange(count)[:, None]
    by_row[:1, 1:] = 0.0
    lines, scales = matrix.evened(graph.by_level(by_row))
    found = scales * matrix.solve(lines, 1e-10)
    assert_allclose(found.T, np.linalg.solve(dense, (by_row @ dummies).T), rtol=1e-5)


@pytest.mark.parametrize("family", ["probit", "tobit"])
def test_the_modes_after_small_steps_are_those_that_a_search_finds(family):
    run = OrthoFE.from_formula(TERMS, movers(family, 200, 20), family=family).fit()._source.run
    crossed, point, step = run.system.handling, run.point(3), 1e-5
    points = dict(enumerate(point + step * np.eye(len(point))))
    modes, before = crossed._modes_near(point, points), crossed.found(point).mode
    assert len(modes) == len(point) - (family == "tobit")
    for place, mode in modes.items():
        for old, new, searched in zip(before, mode, crossed.found(points[place]).mode):
            assert_allclose((new - old) / step, (searched - old) / step, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_the_effects_are_the_posterior_mode_at_the_fixed_point_of_em():
    data = unbalanced(movers("logit", 60, 12))
    res = OrthoFE.from_formula("y ~ x | worker + firm", data, family="logit").fit()
    variances = np.exp(res._source.run.point(3)[-2:])
    d, n = dummies_of(data, "worker + firm"), data.worker.nunique()
    means = d.T @ data.x / d.sum(axis=0)
    z = [(part - part.mean()) / part.std() for part in (means[:n], means[n:])]

    def gaps(v):
        return v[:n] - v[-3] - v[-2] * z[0], v[n:-3] - v[-1] * z[1]

    def loss(v):
        index = res.params["x"] * data.x.to_numpy() + d @ v[:-3]
        squares = [gap @ gap + slope**2 for gap, slope in zip(gaps(v), v[-2:])]
        return np.logaddexp(0, (1 - 2 * data.y.to_numpy()) * index).sum() + squares @ (
            0.5 / variances
        )

    best = optimize.minimize(loss, np.zeros(len(means) + 3), jac="3-point", tol=1e-9).x
    chance = special.expit(res.params["x"] * data.x + d @ best[:-3])
    assert_allclose(res.predict(), chance, atol=1e-5)
    for gap, own, variance in zip(
        gaps(best), np.split(d.T @ (chance * (1 - chance)), [n]), variances
    ):
        assert_allclose(np.mean(gap**2 + 1.02 / (own + 1 / variance)), variance, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["probit", "tobit", "negbin"])
def test_the_mle_and_its_errors_are_those_with_the_levels_as_parameters(family):
    model = OrthoFE.from_formula(TERMS, movers(family, 200, 10, mobility=0.6), family=family)
    for cov_type in ("cluster", "nonrobust"):
        found, expected = (
            model.fit(0, "mle", correct=c, cov_type=cov_type) for c in ("auto", "first")
        )
        assert found._source.run.system.crossing and found.nobs == expected.nobs
        assert_same(found, expected, 1e-6)
    assert_allclose(found.llf, expected.llf)
    assert_allclose(found.effects, expected.effects, atol=1e-4)
    for name in ("firm", "year"):
        assert_allclose(found.later_effects[name], expected.later_effects[name], atol=1e-5)
    assert_same(*(model.fit(0, "mle", correct=c).get_margeff() for c in ("auto", "first")), 1e-6)


@pytest.mark.parametrize(
    ("family", "glm", "options"),
    [
        ("logit", sm.families.Binomial(), {"q": 0, "prelim": "mle"}),
        ("gaussian", sm.families.Gaussian(), {}),
        ("poisson", sm.families.Poisson(), {}),
    ],
)
def test_links_against_a_fit_on_dummies(family, glm, options):
    data = links(family)
    res = OrthoFE.from_formula("y ~ x | nodes(a, b)", data, family=family).fit(**options)
    expected = sm.GLM(data.y.to_numpy(), np.c_[data.x, dummies_of(data, "nodes")], glm).fit(
        tol=1e-12
    )
    assert_allclose([res.params["x"], res.bse["x"]], [expected.params[0], expected.bse[0]], 1e-6)
    assert res.df_resid == expected.df_resid - (family == "gaussian")
    if family == "gaussian":
        assert_allclose(res.params["sigma2"], expected.scale, 1e-6)
    if family == "logit":
        assert_allclose(res.effects, expected.params[1:], atol=1e-6)
        assert_allclose(res.predict(), expected.fittedvalues, atol=1e-6)


def test_the_mle_of_many_separated_firms_takes_few_steps(monkeypatch):
    monkeypatch.setattr("statsmodels_ortho.core.levels.graph.MAX_STEPS", 250)
    model = OrthoFE.from_formula(
        "y ~ x | worker + firm", movers("probit", 2000, 400), family="probit"
    )
    assert_same(model.fit(0, "mle"), model.fit(0, "mle", correct="first"), 1e-6)


def test_a_gaussian_variance_counts_every_level():
    data = unbalanced(movers("gaussian"))
    res = OrthoFE.from_formula(TERMS, data).fit(cov_type="nonrobust")
    # A basis of the dummies, since a pseudo-inverse can take their rounding for a direction.
    design = np.c_[data[["x", "d"]], linalg.orth(dummies_of(data, "worker + firm + year"), 1e-9)]
    ols = sm.OLS(data.y.to_numpy(), design).fit()
    assert not res._source.run.system.crossing and res.corrected_terms == ["worker", "firm"]
    assert_allclose(res.params, [*ols.params[:2], ols.scale])
    assert_allclose(res.bse[:2], ols.bse[:2])
    run = res._source.run
    assert_allclose(run.system.equations(run.point(3), 3), 0, atol=1e-8)


@pytest.mark.parametrize("family", ["probit", "tobit"])
def test_the_sandwich_has_the_total_derivative(family):
    """Tilting the equations moves the root, with all else solved again, as the bread says."""
    data = movers(family, 200, 20)
    data["y"] = data.y.mask((data.year == 2) & (data.d == 1) & (data.x < 0), 0)
    res = OrthoFE.from_formula(TERMS, data, family=family).fit()
    system, point, m = res._source.run.system, res._source.run.point(3), len(res.params)
    inverse = np.linalg.inv(system.jacobian(point, 3).columns)[:m, :m]
    assert len(system.coordinates) == m + 3
    assert_allclose(
        np.linalg.inv(system.named_gradient(point, 3)[:, :m]),
        inverse,
        atol=5e-3 * np.abs(inverse).max(),
    )


def three_way(n=9, n_years=4):
    """Return pairs of countries by year, with gaps."""
    rng, (i, j, year) = np.random.default_rng(0), np.indices((n, n, n_years)).reshape(3, -1)
    data = pd.DataFrame({"pair": i * n + j, "ex": i * n_years + year, "im": j * n_years + year})
    data["x"] = rng.normal(size=len(data)) + np.sin(data.ex) / 2
    data["y"] = 1 * (rng.normal(data.x / 2 + np.sin(data.ex) / 2 + np.cos(data.pair) / 2) > 0)
    return unbalanced(data[i != j])


@pytest.mark.slow
@pytest.mark.parametrize("repeated", [0, 1])
def test_links_held_by_row_give_the_same_fit(monkeypatch, repeated):
    data = three_way()
    data = pd.concat([data, data.iloc[:repeated]], ignore_index=True)
    model = OrthoFE.from_formula("y ~ x | pair + ex + im", data, family="probit")
    expected = model.fit()
    margins_expected, gap_expected = expected.get_margeff(), expected.q_diagnostic()
    monkeypatch.setattr("statsmodels_ortho.core.levels.graph.MIN_ROWS", 0)
    found = model.fit()
    assert (found._source.run.system.handling.levels.graph.row_links is None) == repeated
    assert_same(found, expected, 1e-6)
    assert_same(found.get_margeff(), margins_expected, 1e-6)
    assert_allclose(found.q_diagnostic().statistic, gap_expected.statistic, rtol=1e-3)
