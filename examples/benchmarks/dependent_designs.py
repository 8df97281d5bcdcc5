"""Seeded panels with serial errors or with feedback, and Poisson outcomes under crossed terms."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmodels_ortho import datasets

PERIODS, BURN_IN = 8, 20


class Design(NamedTuple):
    """`name` is the coefficient to report. Errors have variance 1 and the autocorrelation `rho`."""

    formula: str = "y ~ x | id"
    family: str = "probit"
    name: str = "x"
    truth: float = 1.0
    rho: float = 0.0
    feedback: float | None = None  # None for a static model
    unbalanced: bool = False
    trend: float = 0.0


def autoregression(rng, n_units, length, rho, spread=1.0):
    out = rng.normal(0, spread, (n_units, length))
    for t in range(1, length):
        out[:, t] = rho * out[:, t - 1] + np.sqrt(1 - rho**2) * out[:, t]
    return out


def _dynamic(design, effect, length, rng):
    """The index is half the last outcome plus half of x, which responds to that outcome."""
    x, y = np.zeros((2, len(effect), BURN_IN + length + 1))
    centre = 0.5 * (design.family == "probit")
    for t in range(1, x.shape[1]):
        x[:, t] = rng.normal(
            x[:, t - 1] / 2 + 0.3 * effect + design.feedback * (y[:, t - 1] - centre)
        )
        latent = rng.normal(y[:, t - 1] / 2 + x[:, t] / 2 + effect)
        y[:, t] = latent > 0 if design.family == "probit" else latent
    return x[:, BURN_IN:], y[:, BURN_IN:]


def _workers(design, n_units, rng):
    data = datasets.simulate_workers(n_units, n_units // 10, PERIODS, rng=rng)
    data = data.sort_values(["worker", "year"]).rename(columns={"worker": "id", "year": "t"})
    errors = autoregression(rng, n_units, PERIODS, design.rho).ravel()
    return data.assign(y=(data.x + data.worker_effect + data.firm_effect + errors > 0) * 1)


def panel(design, n_units, rng, length=PERIODS):
    """Unbalanced units have 3 to 13 rows. Treatment starts in period 2, 4 or 6, or never."""
    if "firm" in design.formula:
        return _workers(design, n_units, rng)
    length, effect = length + 5 * design.unbalanced, rng.normal(size=n_units)
    start = rng.choice([2, 4, 6, 99], n_units)
    since = np.where(start[:, None] > length, -1, np.arange(length) - start[:, None]).clip(-3, 2)
    if design.feedback is not None:
        x, y = _dynamic(design, effect, length, rng)
    else:
        x = autoregression(rng, n_units, length, 0.5, np.sqrt(4 / 3)) + effect[:, None] / 2
        x += design.trend * (np.arange(length) - (length - 1) / 2)
        y = x + effect[:, None] + autoregression(rng, n_units, length, design.rho)
        y = (y + ("since" in design.formula) * (since >= 0) > 0) * 1
    unit, t = np.indices(x.shape).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "t": t, "x": x.ravel(), "y": y.ravel()})
    if design.feedback is None:
        data["since"] = since.ravel()
    lost = rng.integers(11, size=n_units)[unit] * design.unbalanced
    return data[t < x.shape[1] - lost]


FEEDBACK = Design("y ~ lag(y) + x | id", truth=0.5, feedback=0.5)
EVENTS = Design("y ~ i(since, ref=-1) + x | id + t", name="since::1")
WORKERS = Design("y ~ x | id + firm")
DESIGNS = {
    "probit, right": Design(),
    "probit, AR(1) of 0.3": Design(rho=0.3),
    "probit, AR(1) of 0.6": Design(rho=0.6),
    "probit with a lag, right": FEEDBACK._replace(feedback=0.0),
    "probit, feedback": FEEDBACK,
    "gaussian, feedback": FEEDBACK._replace(family="gaussian", feedback=0.2),
    "unbalanced, right": Design(unbalanced=True),
    "unbalanced, AR(1) of 0.6": Design(rho=0.6, unbalanced=True),
    "unbalanced, feedback": FEEDBACK._replace(unbalanced=True),
    "trending, right": Design(trend=0.3),
    "trending, AR(1) of 0.6": Design(rho=0.6, trend=0.3),
    "event study, right": EVENTS,
    "event study, AR(1) of 0.6": EVENTS._replace(rho=0.6),
    "workers and firms, right": WORKERS,
    "workers and firms, AR(1) of 0.6": WORKERS._replace(rho=0.6),
}


def gravity(rng, power, n_countries=20, n_years=5):
    """The slope is 1. Outcomes are counts, or else their variance is the mean to this `power`.

    This follows the simulations of Weidner and Zylkin (2021).
    """
    i, j = np.nonzero(~np.eye(n_countries, dtype=bool))
    origins, destinations = rng.normal(0, 0.25, (2, n_countries, n_years))
    effect = origins[i] + destinations[j] + rng.normal(0, 0.25, (len(i), 1))
    x = rng.normal(effect, np.sqrt(0.5))
    for t in range(1, n_years):
        x[:, t] += x[:, t - 1] / 2
    mean = np.exp(x + effect)
    if power is None:
        y = rng.poisson(mean)
    else:
        variance = np.log1p(mean ** (power - 2))
        noise = autoregression(rng, len(i), n_years, 0.3)
        y = mean * np.exp(np.sqrt(variance) * noise - variance / 2)
    pair, t = np.indices(x.shape).reshape(2, -1)
    groups = {"pair": pair, "ex_year": i[pair] * n_years + t, "im_year": j[pair] * n_years + t}
    return pd.DataFrame({**groups, "x": x.ravel(), "y": y.ravel()})


def rare_counts(rng, n_workers=2000, n_firms=300):
    data = datasets.simulate_workers(n_workers, n_firms, 4, family="poisson", rng=rng)
    return data.assign(y=rng.poisson(np.exp(data.x + data.worker_effect + data.firm_effect - 2)))
