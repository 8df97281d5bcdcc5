"""Families with several indices, and slopes, against Theorem 1 on every outcome of a small unit.

Nothing here uses the package's series: derivatives in the effects come from Cauchy's integral.
"""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from statsmodels_ortho import OrthoFE, Tobit
from statsmodels_ortho.core.bivariate import cell

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_ortho.OrthoWarning")
RADIUS, POINTS = 0.12, 10


def taylor(function, dim, order):
    """Return the coefficients of degree 1 to `order` in `dim` variables, at 0."""
    circle = RADIUS * np.exp(2j * np.pi * np.arange(POINTS) / POINTS)
    values = np.array([function(np.array(step)) for step in product(circle, repeat=dim)])
    coef = np.fft.fftn(values.reshape(*[POINTS] * dim, -1), axes=range(dim)).real / POINTS**dim
    powers = [each for each in product(range(order + 1), repeat=dim) if 0 < sum(each) <= order]
    return np.array([coef[each] / RADIUS ** sum(each) for each in powers])


def theorem_1(density, nodes, seen, theta, effects, q):
    """`density(y, theta, effects)` is by row, and `nodes` has each row's outcomes and weights."""
    outcomes = np.array([*product(*(y for y, _ in nodes)), seen])
    measure = np.r_[np.prod([*product(*(weights for _, weights in nodes))], axis=1), 0.0]

    def joint(at=theta, step=0.0):
        return density(outcomes, at, effects + step).prod(axis=1)

    w = taylor(lambda step: joint(step=step), len(effects), q) / joint()
    u = (
        np.array([joint(theta + 1e-20j * each).imag * 1e20 for each in np.eye(len(theta))])
        / joint()
    )
    chance = measure * joint()
    scale = np.sqrt(w**2 @ chance)[:, None]
    w = w / np.where(scale > 1e-7, scale, np.inf)
    return u[:, -1] - u * chance @ w.T @ np.linalg.pinv(w * chance @ w.T, 1e-11) @ w[:, -1]


def first_unit(model, theta, effects, q):
    every = pd.DataFrame(np.tile(effects, (len(set(model.groups)), 1)))
    return np.asarray(model.ortho_score(theta, every, q))[0]


def small_units(periods):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(60), periods), "t": np.tile(range(periods), 60)})
    return data.assign(x=rng.normal(size=len(data)), z=rng.normal(size=len(data))), rng


def chosen(utilities, y):
    shares = np.exp(utilities) / np.exp(utilities).sum(axis=0)
    return shares[y.astype(int), np.arange(y.shape[1])]


@pytest.mark.parametrize(("count", "periods", "q"), [(3, 4, 3), (4, 3, 2), (3, 2, 3), (2, 4, 3)])
def test_a_multinomial(count, periods, q):
    data, rng = small_units(periods)
    data["y"] = np.r_[np.arange(periods) % count, rng.integers(count, size=len(data) - periods)]
    x, theta = data[["x", "z"]].to_numpy()[:periods].T, np.cos(np.arange(2 * count - 2))
    effects = np.sin(1 + np.arange(count - 1))

    def density(y, theta, effects):  # the base is the second category
        return chosen(np.insert(theta.reshape(-1, 2) @ x + effects[:, None], 1, 0, axis=0), y)

    nodes = [(range(count), np.ones(count))] * periods
    expected = theorem_1(density, nodes, data.y[:periods], theta, effects, q)
    model = OrthoFE.from_formula("y ~ x + z | id", data, family="mlogit", base=1)
    assert_allclose(first_unit(model, theta, effects, q), expected, atol=1e-7)


def test_a_multinomial_with_unit_slopes():
    data, rng = small_units(4)
    data["y"] = np.r_[0, 2, 1, 0, rng.integers(3, size=len(data) - 4)]
    (x, z), theta, effects = data[["x", "z"]].to_numpy()[:4].T, np.r_[0.5, -1], np.cos(range(4))

    def density(y, theta, effects):
        index = np.outer(theta, x) + effects[:2, None] + np.outer(effects[2:], z)
        return chosen(np.insert(index, 0, 0, axis=0), y)

    expected = theorem_1(density, [(range(3), np.ones(3))] * 4, data.y[:4], theta, effects, 2)
    model = OrthoFE.from_formula("y ~ x | id[z]", data, family="mlogit")
    assert_allclose(first_unit(model, theta, effects, 2), expected, atol=1e-7)


def test_long_data_whose_choice_sets_differ():
    trips, rng = small_units(4)
    data = trips.loc[trips.index.repeat(3)].reset_index(drop=True)
    picks = np.r_[1, 2, 0, 0, rng.integers(3, size=len(trips) - 4)]
    data = data.assign(brand=np.tile(range(3), len(trips)), x=rng.normal(size=len(data)))
    data = data.assign(y=1 * (data.brand == picks.repeat(3)), shift=rng.normal(size=len(data)))
    x, shift, z = (data[name][:12].to_numpy().reshape(4, 3).T for name in ("x", "shift", "z"))
    offered = np.ones((3, 4))
    offered[0, 0] = offered[2, 3] = 0  # the base is missing once

    def density(y, theta, effects):
        utilities = theta[0] * x + shift + np.r_[0, theta[1:]][:, None] * z
        weights = np.exp(utilities + np.r_[0, effects][:, None]) * offered
        return (weights / weights.sum(axis=0))[y.astype(int), range(4)]

    nodes = [(np.flatnonzero(each), np.ones(int(each.sum()))) for each in offered.T]
    theta, effects = np.r_[0.7, -0.4, 0.3], np.r_[0.2, -0.5]
    model = OrthoFE.from_formula(
        "y ~ x + z | id",
        data.drop([0, 11]),
        family="mlogit",
        choices=("t", "brand"),
        offset="shift",
    )
    assert model.exog_names == ["x", "1: z", "2: z"]
    expected = theorem_1(density, nodes, picks[:4], theta, effects, 2)
    assert_allclose(first_unit(model, theta, effects, 2), expected, atol=1e-7)


def normal(y, mean, sd):
    return np.exp(-(((y - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))


def cdf(z):
    """SciPy's complex ndtr loses a tiny imaginary part, so that is carried by the density."""
    tiny = np.abs(np.imag(z)).max() < 1e-15
    return (
        special.ndtr(z.real) + 1j * np.imag(z) * normal(z.real, 0, 1) if tiny else special.ndtr(z)
    )


def between(low, high, count=70):
    nodes, weights = special.roots_legendre(count)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def with_atoms(nodes, *atoms):
    return np.r_[nodes[0], atoms], np.r_[nodes[1], np.ones(len(atoms))]


def censored(y, mean, sd):
    below, above = cdf((0 - mean) / sd + 0j), cdf((mean - 2) / sd + 0j)
    return np.where(y <= 0, below, np.where(y >= 2, above, normal(y, mean, sd)))


def ordered(y, mean, sd, cuts):
    below = np.array([0 * mean, *(cdf((cut - mean) / sd + 0j) for cut in cuts), 1 + 0 * mean])
    return np.diff(below, axis=0)[y.astype(int), np.arange(y.shape[1])]


# The family, its outcome from a latent one, the first unit's outcomes, and each row's nodes.
SCALED = {
    "gaussian": ("gaussian", lambda v: v, [0.3, -0.8], between(-14, 14, 130)),
    "tobit": (
        Tobit(0, 2),
        lambda v: v.clip(0, 2),
        [0, 1.1, 2],
        with_atoms(between(0, 2, 14), 0, 2),
    ),
    "oprobit": ("oprobit", lambda v: np.digitize(v, [0, 1, 2]), [0, 3, 1], (range(4), np.ones(4))),
    "probit": ("probit", lambda v: 1 * (v > 0), [0, 1, 1, 0, 1], (range(2), np.ones(2))),
}


@pytest.mark.slow
@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("unit_effect", [False, True])
@pytest.mark.parametrize("name", SCALED)
def test_a_scale(name, unit_effect, q):
    family, observed, seen, nodes = SCALED[name]
    data, rng = small_units(len(seen))
    data["y"] = np.r_[seen, observed(data.x + 2 * rng.normal(size=len(data)))[len(seen) :]]
    x, z = data[["x", "z"]].to_numpy()[: len(seen)].T
    model = OrthoFE.from_formula(
        "y ~ x + z | id", data, family=family, scale="~ z" + " | id" * unit_effect
    )
    truth = {"x": 1.0, "z": -0.3, "scale: z": 0.2, "sigma2": 1.3, "cut 1/2": 1.0, "cut 2/3": 1.8}
    names = model.exog_names

    def density(y, theta, effects):
        given = truth | {"sigma2": 1.0} | dict(zip(names, theta))
        mean = given["x"] * x + given["z"] * z + effects[0]
        sd = np.sqrt(given["sigma2"]) * np.exp(given["scale: z"] * z + effects[1:].sum())
        if name in ("gaussian", "tobit"):
            out = (normal if name == "gaussian" else censored)(y, mean, sd)
        else:
            out = ordered(y, mean, sd, [0, given["cut 1/2"], given["cut 2/3"]][: len(nodes[0]) - 1])
        return out if np.iscomplexobj(theta) or np.iscomplexobj(effects) else out.real

    theta, effects = np.array([truth[each] for each in names]), np.r_[0.4, 0.1][: 1 + unit_effect]
    pinned = {"gaussian": "sigma2", "tobit": "sigma2", "oprobit": "cut 1/2", "probit": "x"}
    assert (pinned[name] not in names) == unit_effect
    expected = theorem_1(density, [nodes] * len(seen), seen, theta, effects, q)
    assert_allclose(first_unit(model, theta, effects, q), expected, atol=2e-6)


def bivariate_normal(h, k, rho):
    """Add up the density over the correlation, which holds for complex numbers too."""
    nodes, weights = np.polynomial.legendre.leggauss(30)
    r = rho * (nodes[:, None, None] + 1) / 2
    density = np.exp(-(h * h - 2 * r * h * k + k * k) / (2 * (1 - r * r))) / np.sqrt(1 - r * r)
    return special.ndtr(h) * special.ndtr(k) + np.tensordot(weights, density * rho, 1) / (4 * np.pi)


@pytest.mark.parametrize("unit_in", ["both", "outcome", "treatment"])
def test_two_probits(unit_in):
    data, rng = small_units(3)
    data["d"], data["y"] = rng.integers(2, size=(2, len(data)))
    x, z = data.x[:3].to_numpy(), data.z[:3].to_numpy()
    in_outcome, in_treatment = unit_in != "treatment", unit_in != "outcome"
    theta = np.cos(np.arange(5 + (unit_in != "both"))) / 2
    effects = np.array([0.3, -0.4])[: in_outcome + in_treatment]

    def density(cells, theta, effects):
        own, (y, d) = list(theta), (cells % 2, cells // 2)
        a = (effects[0] if in_outcome else own.pop(0)) + own[0] * x + (own[1] + own[2] * x) * d
        b = (effects[-1] if in_treatment else own[3]) + own[-2] * z
        first, second = 2 * y - 1, 2 * d - 1
        return bivariate_normal(first * a, second * b, first * second * own[-1])

    seen = (data.y + 2 * data.d)[:3]
    expected = theorem_1(density, [(range(4), np.ones(4))] * 3, seen, theta, effects, 3)
    model = OrthoFE.from_formula(
        "y ~ x + d + x:d" + " | id" * in_outcome, data, family="probit",
        treatment="d ~ z" + " | id" * in_treatment,
    )  # fmt: skip
    assert_allclose(first_unit(model, theta, effects, 3), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["treatment", "selection"])
def test_a_gaussian_beside_a_probit(kind):
    data, rng = small_units(2)
    data["d"], data["y"] = np.r_[1, 0, rng.integers(2, size=118)], rng.normal(size=120)
    x, z, treats = data.x[:2].to_numpy(), data.z[:2].to_numpy(), kind == "treatment"
    theta, effects = np.array([0.4, *[0.6] * treats, 0.7, 1.3, -0.6]), np.array([0.3, -0.4])
    grid = np.arange(-9, 9, 0.3)
    # Each node stands for an outcome and a d. The last two are the unit's own.
    ys, ds = np.r_[grid, grid, data.y[:2]], np.r_[np.repeat([1, 0], len(grid)), 1, 0]
    count = 2 * len(grid) if treats else len(grid) + 1
    weights = np.where((ds == 1) | treats, 0.3, 1.0)[:count]

    def density(nodes, theta, effects):
        y, d = ys[nodes.astype(int)], ds[nodes.astype(int)]
        sigma, rho, b = np.sqrt(theta[-2]), theta[-1], effects[1] + theta[-3] * z
        e = (y - effects[0] - theta[0] * x - treats * theta[1] * d) / sigma
        given = special.ndtr((2 * d - 1) * (b + rho * e) / np.sqrt(1 - rho**2))
        joint = np.exp(-e * e / 2) / (sigma * np.sqrt(2 * np.pi)) * given
        return np.where((d == 1) | treats, joint, special.ndtr(-b))

    seen = len(ys) - np.array([2, 1])
    expected = theorem_1(density, [(range(count), weights)] * 2, seen, theta, effects, 2)
    model = OrthoFE.from_formula(f"y ~ x{' + d' * treats} | id", data, **{kind: "d ~ z | id"})
    assert_allclose(first_unit(model, theta, effects, 2), expected, atol=1e-6)


@pytest.mark.parametrize("rho", [-0.98, -0.8, -0.5, 0.2, 0.65, 0.9])
def test_bivariate_probabilities_keep_their_digits_in_the_tails(rho):
    h, k = np.array([*product([-30.0, -6.0, -1.0, 0.5, 5.0], repeat=2)]).T
    low, high = np.minimum(h, k)[:, None], np.maximum(h, k)[:, None]
    steps = np.exp(np.linspace(-22, 3, 4001))  # below the lower limit
    t, root = low - steps, np.sqrt(1 - rho**2)
    logs = stats.norm.logpdf(t) + special.log_ndtr((high - rho * t) / root) + np.log(steps)
    expected = special.logsumexp(logs, axis=1) + np.log(25 / 4000)
    assert_allclose(
        cell((h, k), (1.0, 1.0), rho, 1).log_probability, expected, rtol=1e-9, atol=2e-6
    )
