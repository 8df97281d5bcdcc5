"""Seeded panels whose outcomes depend on their past."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

BURN_IN = 20


class Design(NamedTuple):
    """`columns(earlier)` gives the terms in the past, from the outcomes so far, latest first."""

    family: str
    terms: str
    columns: Callable
    truth: dict[str, float]
    n_lags: int = 1
    variance_growth: float = 1.0  # of normal errors, in each period of the sample

    @property
    def slopes(self):
        """The coefficients of the columns, and then that of x."""
        values = list(self.truth.values())
        return values[: list(self.truth).index("x") + 1]


def outcome(design, index, period, rng):
    family = design.family
    if family in ("poisson", "negbin"):
        mixing = rng.gamma(2.0, 0.5, index.shape) if family == "negbin" else 1.0
        return rng.poisson(np.exp(index) * mixing)
    if family == "gamma":
        return rng.gamma(2.0, np.exp(index) / 2)
    latent = rng.normal(index, design.variance_growth ** (period / 2))
    if family == "oprobit":
        return np.digitize(latent, [0.0, 1.0])
    return {"probit": (latent > 0) * 1, "tobit": np.maximum(latent, 0), "gaussian": latent}[family]


def last(earlier):
    return [earlier[0]]


def last_two(earlier):
    return earlier[:2]


def in_logs(earlier):
    return [np.log1p(earlier[0])]


LOG, TWO = "np.log1p(lag(y))", "lag(y) + lag(y, 2)"
DESIGNS = {
    "probit, two lags": Design(
        "probit", TWO, last_two, {"lag(y)": 0.6, "lag(y, 2)": 0.3, "x": 0.5}, 2
    ),
    "probit, a total": Design(
        "probit", "lag(y) + past_sum(y)", lambda earlier: [earlier[0], sum(earlier)],
        {"lag(y)": 0.5, "past_sum(y)": 0.15, "x": 0.5},
    ),
    "ordered probit": Design(
        "oprobit", "C(lag(y))", lambda earlier: [earlier[0] == 1, earlier[0] == 2],
        {"C(lag(y))[T.1.0]": 0.4, "C(lag(y))[T.2.0]": 0.8, "x": 0.5, "cut 1/2": 1.0},
    ),
    "poisson": Design("poisson", LOG, in_logs, {LOG: 0.4, "x": 0.3}),
    "tobit": Design("tobit", "lag(y)", last, {"lag(y)": 0.4, "x": 0.5, "sigma2": 1.0}),
    "negbin": Design("negbin", LOG, in_logs, {LOG: 0.4, "x": 0.3, "alpha": 0.5}),
    "gamma": Design(
        "gamma", "np.log(lag(y))", lambda earlier: [np.log(earlier[0])],
        {"np.log(lag(y))": 0.4, "x": 0.3, "shape": 2.0},
    ),
    "gaussian, two lags": Design(
        "gaussian", TWO, last_two, {"lag(y)": 0.5, "lag(y, 2)": 0.2, "x": 0.5, "sigma2": 1.0}, 2
    ),
}  # fmt: skip
ONE_LAG = Design("probit", "lag(y)", last, {"lag(y)": 0.5, "x": 1.0})


def histories(design, effects, rng, n_regressors=1):
    """Return a panel from effects of shape (periods, units), the given periods included.

    x is an AR(1) of 0.5 around half the effect. Without a total, the outcomes have run for a while
    before the first period, so the given ones depend on the effects.
    """
    n_periods, n = effects.shape
    start = 0 if "past_sum" in design.terms else BURN_IN
    noise, earlier, rows = rng.normal(size=n), [np.full(n, design.family == "gamma") * 1.0] * 2, []
    for t in range(-start, n_periods):
        effect = effects[max(t, 0)]
        noise = noise / 2 + np.sqrt(0.75) * rng.normal(size=n)
        x = noise + effect / 2
        index = np.dot(design.slopes, [*design.columns(earlier), x]) + effect
        y = outcome(design, index, max(t, 0), rng)
        earlier.insert(0, y)
        others = {f"x{k}": rng.normal(size=n) for k in range(2, n_regressors + 1)}
        rows += [pd.DataFrame({"id": range(n), "t": t, "y": y, "x": x, **others})] * (t >= 0)
    return pd.concat(rows, ignore_index=True)


def panel(design, law, n_units, n_periods, rng, n_regressors=1):
    """The effects have variance 1, or 1/4 under a log link. Skewed ones are chi-squared(4)."""
    effects = (
        rng.normal(size=n_units) if law == "normal" else (rng.chisquare(4, n_units) - 4) / 8**0.5
    )
    if design.family in ("poisson", "negbin", "gamma"):
        effects = effects / 2
    elif design.family == "probit":
        effects = effects - 0.4  # which keeps about half of the outcomes at 1
    effects = np.tile(effects, (n_periods + design.n_lags, 1))
    return histories(design, effects, rng, n_regressors)


def gravity(design, n_countries, n_periods, rng):
    """Pairs, exporter-years and importer-years each have effects with a deviation of 1/2."""
    a, b = np.nonzero(~np.eye(n_countries, dtype=bool))
    sides = rng.normal(0, 0.5, (2, n_periods + design.n_lags, n_countries))
    effects = rng.normal(-0.25, 0.5, len(a)) + sides[0][:, a] + sides[1][:, b]
    data = histories(design, effects, rng)
    return data.assign(a=a[data.id], b=b[data.id]), "id + a^t + b^t"


def states(design, n_units, n_states, n_periods, rng):
    shocks = rng.normal(0, 0.5, (n_periods + design.n_lags, n_states))
    effects = rng.normal(-0.25, 1, n_units) + shocks[:, np.arange(n_units) % n_states]
    data = histories(design, effects, rng)
    return data.assign(state=data.id % n_states), "id + state^t" if n_states > 1 else "id + t"


def workers(design, n_workers, n_firms, n_periods, rng):
    """A fifth of the workers move to a random firm each period."""
    firm = rng.integers(n_firms, size=(n_periods + design.n_lags, n_workers))
    for t in range(1, len(firm)):
        firm[t] = np.where(rng.random(n_workers) < 0.2, firm[t], firm[t - 1])
    effects = rng.normal(-0.25, 0.7, n_workers) + rng.normal(0, 0.5, n_firms)[firm]
    return histories(design, effects, rng).assign(firm=firm.ravel()), "id + firm"
