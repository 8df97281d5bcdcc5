"""Seeded samples with crossed effects. The slope is 1, and x is N(0, 1) plus half the effects."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from statsmodels_ortho import datasets


def _with_outcome(groups, effect, family, rng, share=None):
    """Add x, the true index and a binary y, which is 1 in about `share` of the rows if given."""
    x = rng.normal(effect / 2)
    index, chance = x + effect, special.ndtr if family == "probit" else special.expit
    if share is not None:
        index += optimize.brentq(lambda shift: chance(index + shift).mean() - share, -20, 20)
    y = (rng.random(len(x)) < chance(index)).astype(int)
    return pd.DataFrame({**groups, "x": x, "y": y, "true_index": index})


def gravity(seed, family, n_countries, n_years, spread=0.5):
    rng = np.random.default_rng(seed)
    cells = np.indices((n_countries, n_countries, n_years)).reshape(3, -1)
    i, j, t = cells[:, cells[0] != cells[1]]
    groups = {"pair": i * n_countries + j, "ex_year": i * n_years + t, "im_year": j * n_years + t}
    effect = sum(spread * rng.normal(size=codes.max() + 1)[codes] for codes in groups.values())
    return _with_outcome(groups, effect, family, rng)


def panel(seed, family, n_units, n_periods):
    rng = np.random.default_rng(seed)
    i, t = np.indices((n_units, n_periods)).reshape(2, -1)
    effect = 0.7 * rng.normal(size=n_units)[i] + 0.5 * rng.normal(size=n_periods)[t]
    return _with_outcome({"id": i, "period": t}, effect, family, rng)


def directed(seed, family, n_nodes, share):
    rng = np.random.default_rng(seed)
    i, j = np.nonzero(~np.eye(n_nodes, dtype=bool))
    effect = 0.5 * (rng.normal(size=n_nodes)[i] + rng.normal(size=n_nodes)[j])
    return _with_outcome({"sender": i, "receiver": j}, effect, family, rng, share)


def undirected(seed, family, n_nodes, share):
    rng = np.random.default_rng(seed)
    (a, b), effects = np.triu_indices(n_nodes, 1), 0.5 * rng.normal(size=n_nodes)
    return _with_outcome({"a": a, "b": b}, effects[a] + effects[b], family, rng, share)


def workers(seed, family, *sizes, **options):
    data = datasets.simulate_workers(*sizes, family=family, rng=seed, **options)
    return data.assign(true_index=data.x + data.worker_effect + data.firm_effect)


def extreme_workers(seed, family, factor=1.0, share=None, **options):
    """Multiply the effects by `factor`, or make the outcome rare."""
    rng = np.random.default_rng(seed)
    data = datasets.simulate_workers(rng=rng, **options)
    effect = factor * (data.worker_effect + data.firm_effect).to_numpy()
    return _with_outcome(dict(data[["worker", "firm"]]), effect, family, rng, share)


class Design(NamedTuple):
    name: str
    family: str
    terms: str
    draw: Callable[[int], pd.DataFrame]


def design(name, family, make, *sizes, **options):
    terms = {
        gravity: "pair + ex_year + im_year",
        panel: "id + period",
        directed: "sender + receiver",
        undirected: "nodes(a, b)",
    }
    return Design(
        name,
        family,
        terms.get(make, "worker + firm"),
        lambda seed: make(seed, family, *sizes, **options),
    )


# The first six get more samples.
DESIGNS = [
    design("gravity, 20 countries x 4 years", "probit", gravity, 20, 4),
    design("gravity, 30 countries x 5 years", "logit", gravity, 30, 5),
    design("workers", "probit", workers),
    design("directed, 30 nodes, 6% links", "probit", directed, 30, 0.06),
    design("20 units x 8 periods", "probit", panel, 20, 8),
    design("56 units x 14 periods", "probit", panel, 56, 14),
    design("undirected, 60 nodes, 6% links", "logit", undirected, 60, 0.06),
    design("undirected, 30 nodes, 10% links", "probit", undirected, 30, 0.1),
    design("undirected, 200 nodes, 1% links", "probit", undirected, 200, 0.01),
    design("workers, skewed effects", "probit", workers, effects="skewed"),
    design("workers, effects in two clusters", "probit", workers, effects="clusters"),
    design("workers, sorting of 0.7", "probit", workers, sorting=0.7),
    design("workers, 10% mobility", "probit", workers, mobility=0.1),
    design("workers", "tobit", workers),
    design("workers", "negbin", workers),
    design("2,000 workers x 2 years", "probit", workers, 2000, 150, 2),
    design("workers in 800 firms", "probit", workers, 1000, 800),
    design("workers, effects twice as large", "probit", extreme_workers, 2),
    design(
        "workers, clusters twice as far apart", "probit", extreme_workers, 2, effects="clusters"
    ),
    design("workers, y = 1 in 4% of rows", "probit", extreme_workers, share=0.04),
    design("gravity, 30 countries x 6 years, effects of 2", "probit", gravity, 30, 6, 2.0),
]
