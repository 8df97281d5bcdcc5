"""Data and comparisons that several test files use."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from statsmodels_ortho import OrthoFE, datasets

TEAMS = "quality ~ 1 | team(author1, author2)"


def panel(family, n_units=200, n_periods=5, seed=0, **keywords):
    """Return a simulated panel with a dummy d, a factor g, a positive w and a coarser region."""
    data = datasets.simulate_panel(n_units, n_periods, family=family, rng=seed, **keywords)
    rng = np.random.default_rng([seed, 1])
    n = len(data)
    return data.assign(
        d=rng.integers(2, size=n),
        g=rng.choice(list("abc"), n),
        w=rng.uniform(0.5, 2, n),
        region=data.id // 4,
    )


def movers(family="probit", n_workers=150, n_firms=25, seed=0, **keywords):
    """Return simulated workers with a dummy d and a coarser region."""
    data = datasets.simulate_workers(n_workers, n_firms, family=family, rng=seed, **keywords)
    d = np.random.default_rng([seed, 1]).integers(2, size=len(data))
    return data.assign(d=d, region=data.worker // 3)


def links(family="logit", n_nodes=24, seed=0):
    """Return every pair of some nodes once."""
    rng, (a, b) = np.random.default_rng(seed), np.triu_indices(n_nodes, 1)
    effects = 0.5 * rng.normal(size=n_nodes)
    x = rng.normal((effects[a] + effects[b]) / 2)
    index = x + effects[a] + effects[b] - 0.5
    outcomes = {"logit": rng.logistic(index) > 0, "gaussian": rng.normal(index)}
    y = outcomes.get(family, rng.poisson(np.exp(index)))
    return pd.DataFrame({"a": a, "b": b, "x": x, "y": y * 1})


def unbalanced(data, seed=0):
    return data.sample(frac=0.8, random_state=seed)


def fit(data, formula="y ~ x + d | id", family="probit", **keywords):
    return OrthoFE.from_formula(formula, data, family=family, **keywords).fit()


def assert_same(first, second, tolerance=1e-7):
    assert first.converged and second.converged
    assert_allclose(first.params, second.params, rtol=tolerance, atol=tolerance)
    assert_allclose(first.bse, second.bse, rtol=1e-4)


def events(n_units=200):
    """Return a probit panel whose units are treated in period 3 or 4, or never (event -99)."""
    data = panel("probit", n_units)
    start = np.array([3, 4, np.nan])[data.id % 3]
    noise = np.random.default_rng(2).normal(size=len(data))
    y = data.x + data.effect + 0.5 * (data.time >= start) + noise > 0
    return data.assign(event=(data.time - start).fillna(-99), y=y * 1)
