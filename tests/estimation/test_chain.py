"""Every chain over states equals Theorem 1 on a list of all paths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from paths import Listing
from scipy import special

from statsmodels_ortho import Family, OrthoFE
from statsmodels_ortho.estimation.crossed import projection
from statsmodels_ortho.inference.averages import margins

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_ortho.OrthoWarning")
SHAPES = {"oprobit": [0.9], "ologit": [1.3], "gaussian": [0.8], "tobit": [0.8], "negbin": [0.15]}
SHAPES |= {"gamma": [4.0]}
OWN = {
    "probit": Family(lambda y, index: special.log_ndtr((2 * y - 1) * index), support=[0, 1]),
    "poisson": Family(
        lambda y, index: y * index - np.exp(index) - special.gammaln(y + 1), support="count"
    ),
}

# The lists of paths give the projection on whole units, which the spells then use.
BY_UNIT = {"variance": "common", "gaps": "ignore"}


def outcomes(family, n, rng):
    if family in ("gaussian", "tobit"):
        return np.maximum(rng.normal(0.3, 1, n), 0 if family == "tobit" else -9)
    if family == "gamma":
        return rng.gamma(4, 0.3, n)
    if family in ("poisson", "negbin"):
        return rng.poisson(1.5, n)
    return rng.integers(2 + family.startswith("o"), size=n)


def table(family, length, n_units=80):
    rng, n = np.random.default_rng(3), n_units * length
    data = pd.DataFrame({"id": np.arange(n) // length, "t": np.arange(n) % length})
    return data.assign(x=rng.normal(0, 0.7, n), z=rng.normal(size=n), y=outcomes(family, n, rng))


def started(formula, data, family, **options):
    model = OrthoFE.from_formula(formula, data, family=family, time="t", unit="id")
    model, run = model._start(model._options("fit()", options | BY_UNIT)[0])
    return model._panel, run.system


# A formula, its columns on paths y in row t, and their coefficients.
def one_lag(y, t, x):
    return y[:, t - 1], x[t]


ONE = "lag(y) + x", one_lag, [0.6, 0.5]
TWO = (
    "lag(y) + lag(y, 2) + x + lag(y, 2):x",
    lambda y, t, x: (y[:, t - 1], y[:, t - 2], x[t], y[:, t - 2] * x[t]),
    [0.5, 0.2, 0.5, -0.2],
)
THIRD = "lag(y, 3) + x", lambda y, t, x: (y[:, t - 3], x[t]), [0.5, 0.5]
PRODUCT = (
    "lag(y) + I(lag(y, 2) * lag(y) * x)",
    lambda y, t, x: (y[:, t - 1], y[:, t - 2] * y[:, t - 1] * x[t]),
    [0.6, 0.4],
)
TOTAL = (
    "lag(y) + np.sqrt(past_sum(y)) + x",
    lambda y, t, x: (y[:, t - 1], np.sqrt(y[:, :t].sum(axis=1)), x[t]),
    [0.5, 0.3, 0.5],
)
SHARE = (
    "I(past_sum(y) / (t + 1)) + x",
    lambda y, t, x: (y[:, :t].sum(axis=1) / (t + 1), x[t]),
    [1, 0.5],
)
FACTOR = (
    "C(lag(y)) + x",
    lambda y, t, x: (y[:, t - 1] == 1, y[:, t - 1] == 2, x[t]),
    [0.4, 0.8, 0.5],
)
LOG = "np.log1p(lag(y)) + x", lambda y, t, x: (np.log1p(y[:, t - 1]), x[t]), [0.4, 0.3]
HURDLE = (
    "I(lag(y) > 0) + np.log1p(lag(y)) + np.log1p(lag(y)):x",
    lambda y, t, x: (y[:, t - 1] > 0, np.log1p(y[:, t - 1]), np.log1p(y[:, t - 1]) * x[t]),
    [0.2, 0.3, 0.1],
)
CAPPED = (
    "C(np.minimum(lag(y), 2)) + x",
    lambda y, t, x: (y[:, t - 1] == 1, y[:, t - 1] >= 2, x[t]),
    [0.2, 0.5, 0.3],
)
POSITIVE = "np.log(lag(y)) + x", lambda y, t, x: (np.log(y[:, t - 1]), x[t]), [0.4, 0.3]
BENT = "np.arcsinh(lag(y)) + x", lambda y, t, x: (np.arcsinh(y[:, t - 1]), x[t]), [0.5, 0.5]
EXACT, CLOSE = 2e-8, 2e-3
CASES = {
    "probit": ("probit", ONE, 6, [], EXACT),
    "two lags": ("logit", TWO, 7, [], EXACT),
    "two lags and a gap": ("probit", TWO, 9, [4], EXACT),
    "two lags and a long gap": ("cloglog", PRODUCT, 10, [4, 5], EXACT),
    "only the third lag": ("probit", THIRD, 10, [5], EXACT),
    "a total": ("logit", TOTAL, 7, [], EXACT),
    "a total and a gap": ("probit", TOTAL, 8, [3], EXACT),
    "a total alone": ("probit", SHARE, 6, [], EXACT),
    "ordered": ("oprobit", FACTOR, 5, [], EXACT),
    "ordered, two lags, a gap": ("ologit", TWO, 8, [4], EXACT),
    "gaussian, two lags": ("gaussian", TWO, 5, [], EXACT),
    "gaussian, two lags, a gap": ("gaussian", TWO, 6, [3], EXACT),
    "gaussian, bent": ("gaussian", BENT, 4, [], 5 * CLOSE),
    "poisson": ("poisson", LOG, 4, [], CLOSE / 100),
    "poisson, a gap": ("poisson", LOG, 5, [2], CLOSE / 100),
    "poisson, a hurdle": ("poisson", HURDLE, 4, [], CLOSE / 100),
    "poisson, a factor": ("poisson", CAPPED, 4, [], CLOSE / 100),
    "negbin": ("negbin", LOG, 4, [], CLOSE / 10),
    "gamma": ("gamma", POSITIVE, 4, [], CLOSE / 10),
    "tobit": ("tobit", ONE, 4, [], CLOSE),
    "tobit, a hurdle": ("tobit", HURDLE, 4, [], CLOSE),
}


def both(name, q=3, slopes=False, own=False):
    """Return a panel, its system at given effects, theta, and the listing of its first unit."""
    family, (terms, columns, beta), length, gaps, _ = CASES[name]
    data = table(family, length)
    data.loc[(data.id % 2 == 0) & data.t.isin(gaps), "x"] = np.nan
    effects = pd.DataFrame({"Intercept": -0.2, **({"z": 0.3} if slopes else {})}, range(80))
    formula = f"y ~ {terms} | id{'[z]' * slopes}"
    panel, system = started(formula, data, OWN[family] if own else family, prelim=effects)
    unit, shape = data[data.id == 0], SHAPES.get(family, [])
    rows = panel.sample.positions[panel.order[: panel.blocks.sizes[0]]]
    x, z = unit.x.to_numpy(), unit.z.to_numpy()[rows]
    # Pure derivatives along q + 1 directions span the mixed ones.
    directions = [np.cos(a) + np.sin(a) * z for a in np.arange(q + 1 if slopes else 1) * 0.7]
    listing = Listing(
        family, unit, rows, lambda y, t: columns(y, t, x), beta, shape, 0.3 * z * slopes - 0.2,
        directions, q,
    )  # fmt: skip
    return panel, system, np.r_[beta, shape], listing


def check_scores(name, q=3, **options):
    _, system, theta, listing = both(name, q, **options)
    point = system.coordinates.point(theta)
    effects, likelihood, tolerance = (
        system.handling.at(point)[1],
        system.likelihood,
        CASES[name][-1],
    )
    expected = listing.scores()
    variance = expected * listing.weights @ expected.T
    errors = np.sqrt(variance.diagonal())
    found = likelihood.scores(theta, system.blocks, effects, q)[0]
    assert_allclose(found / errors, expected[:, 0] / errors, atol=tolerance)
    first = system.blocks.take(np.arange(1))
    back = np.linalg.inv(system.coordinates.jacobian(point))
    found = back.T @ likelihood.information(point, first, effects[:, :1], q).columns @ back
    scale = np.outer(errors, errors)
    assert_allclose(found / scale, variance / scale, atol=5 * tolerance)


@pytest.mark.parametrize("name", CASES)
def test_scores_and_their_variance(name, request):
    check_scores(name)
    request.getfixturevalue("compiled")
    check_scores(name)


@pytest.mark.parametrize("name", ["two lags and a gap", "ordered", "gaussian, two lags", "poisson"])
@pytest.mark.parametrize("q", [1, 2, 4])
@pytest.mark.slow
def test_other_orders(name, q, compiled):
    check_scores(name, q)


@pytest.mark.parametrize("name", ["a total", "ordered", "gaussian, two lags", "poisson"])
@pytest.mark.slow
def test_unit_slopes(name):
    check_scores(name, 2, slopes=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two lags and a gap", "poisson"])
def test_a_family_of_ones_own(name):
    check_scores(name, own=True)


def normal_density(index):
    return np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)


def slope_of_log(listing):
    """The derivative of a count's mean in its lag, which enters as log(1 + lag)."""
    return lambda index: (np.exp(index - listing.x[:, 0]) * 0.4).sum(axis=0)


def slope_in_x(density):
    return lambda one: lambda index: (density(index) * (0.5 - 0.2 * one.x[:, 1])).sum(axis=0)


def second_lag_on(one):
    def moved(index, value):
        return special.ndtr(index + (value - one.x[:, 1]) * (0.2 - 0.2 * one.x[:, 2]))

    return lambda index: (moved(index, 1) - moved(index, 0)).sum(axis=0)


def elasticity(one):
    return lambda index: (0.4 * (1 - np.exp(-one.x[:, 0])) + 0 * index).sum(axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "function"),
    [
        ("two lags and a gap", {"variables": "x"}, slope_in_x(normal_density)),
        ("two lags and a gap", {"variables": "lag(y, 2)", "dummy": True}, second_lag_on),
        ("gaussian, two lags", {"variables": "x"}, slope_in_x(lambda index: 1 + 0 * index)),
        ("poisson", {"variables": "lag(y)"}, slope_of_log),
        ("poisson, a gap", {"variables": "lag(y)"}, slope_of_log),
        ("poisson", {"variables": "lag(y)", "method": "eyex"}, elasticity),
        ("tobit", {}, lambda one: lambda index: 0.6 * special.ndtr(index / 0.8**0.5).sum(axis=0)),
        (
            "a total and a gap",
            {},
            lambda one: lambda index: 0.5 * normal_density(index).sum(axis=0),
        ),
    ],
)
@pytest.mark.parametrize("is_large", [False, True])
def test_marginal_effects(name, options, function, is_large, request):
    if is_large:
        request.getfixturevalue("compiled")
    panel, system, theta, listing = both(name)
    default = {"method": "dydx", "atexog": None, "dummy": False, "count": False, "variables": None}
    target = margins.marginal_effects(panel, "overall", **default | options, by=None)[0]
    found = target.by_block(system, system.coordinates.point(theta), 3)[0, 0, 0]
    assert_allclose(found, listing.average(function(listing)), rtol=10 * CASES[name][-1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian, two lags", "gaussian, two lags, a gap"])
@pytest.mark.parametrize("slopes", [False, True])
def test_a_polynomial_in_gaussian_lags(name, slopes):
    _, system, theta, listing = both(name, 2, slopes)
    first = system.blocks.take(np.arange(1))
    effects = system.handling.at(system.coordinates.point(theta))[1][:, :1]
    batch = next(system.likelihood.batches(theta, first, effects, 2))

    def moment(batch):
        return batch.row_moment(lambda v: [v.index**2 * v.past[0]], uses_outcome=False)

    expected = listing.average(lambda index: (index**2 * listing.x[:, 0]).sum(axis=0))
    assert_allclose(batch.orthogonalized(moment)[0, 0], expected, rtol=1e-6)


def dummies_of(data, terms):
    return [(data[t] == level) * 1.0 for t in terms for level in data[t].unique()]


# Some small units that share levels only with each other, in a panel that has many more.
FIRMS = [0, 0, 0, 1, 1, 1, 1, 0, 1, 0, 0, 1, 1, 1, 0]
CROSSED = {
    "periods": ("probit", ONE, 5, 3, ["period"]),
    "firms": ("logit", ONE, 5, 3, ["firm"]),
    "periods and firms": ("probit", TOTAL, 5, 3, ["period", "firm"]),
    "two kinds of firm": ("logit", TWO, 6, 2, ["firm", "plant"]),
    "three ways": ("probit", ONE, 4, 3, ["period", "other"]),
    "ordered": ("oprobit", FACTOR, 4, 2, ["firm"]),
    "gaussian": ("gaussian", ONE, 4, 1, ["firm"]),
    "poisson": ("poisson", LOG, 4, 1, ["firm"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CROSSED)
def test_crossed_terms(name):
    family, (terms, columns, beta), length, n_small, later = CROSSED[name]
    data, shape, q = table(family, length, 60), SHAPES.get(family, []), 3
    rng, small = np.random.default_rng(0), data.id < n_small
    data["period"] = data.t + length * ~small
    data["other"] = np.where(
        small, (data.t + (data.id == 1)) % length, 9 + rng.permutation(len(data)) % 30
    )
    data["other"] += np.where(small, 0, 50 * data.t)
    for column, known in (("firm", FIRMS), ("plant", FIRMS[::-1])):
        data[column] = np.where(small, np.resize(known, len(data)), rng.integers(2, 9, len(data)))
    panel, system = started(f"y ~ {terms} | id + {' + '.join(later)}", data, family, correct="all")
    point, handling = system.start(np.r_[beta, shape]), system.handling
    assert len(panel.crossing.places) == 1 + len(later)
    used = system.blocks.starts[n_small]
    rows, x = panel.sample.positions[panel.order[:used]], data.x.to_numpy()

    def regressors(y, row):
        start = row - row % length
        return columns(y[:, start:], row - start, x[start:])

    rest = (handling.fitted_index(point) - beta @ panel.sample.x[:, panel.order])[:used]
    directions = dummies_of(data.iloc[rows], ["id", *later])
    listing = Listing(family, data[small], rows, regressors, beta, shape, rest, directions, q)
    # Higher orders have a ridge, on the scale of the index.
    scale = system.likelihood.effect_scale[0]
    ridge = projection.HIGHER_RIDGE * np.r_[0.0, scale ** (-2.0 * np.arange(2, q + 1))]
    expected, tolerance = listing.scores(ridge), 1e-4

    weights = handling.row_scores(point, q) * (np.arange(len(panel.order)) < used)
    weights = system.likelihood.column_totals(system.units, weights)
    weights[: len(beta)] += panel.rows.centre * handling.row_scores(point, q)[0, :used].sum()
    assert_allclose(weights[: len(expected)], expected[:, 0], atol=tolerance)

    mean = {"probit": special.ndtr, "logit": lambda v: 1 / (1 + np.exp(-v)), "poisson": np.exp}
    if family in mean:
        target = margins.mean_outcomes(panel, None, None)[0]
        found = target.by_block(system, point, q)[0, :n_small].sum()
        expected = listing.average(lambda index: mean[family](index).sum(axis=0), ridge)
        assert_allclose(found, expected, atol=tolerance)
