"""Simulated policy studies: few states, staggered adoption, survey weights and period shocks."""

import numpy as np
import pandas as pd
from scipy import special

SLOPES = np.array([0.8, -0.5])


def _outcome(index, family, rng):
    if family == "poisson":
        return rng.poisson(np.exp(index))
    latent = rng.normal(index)
    return latent if family == "gaussian" else (latent > 0) * 1


def states(rng, family, n_states=12, n_treated=4, n_people=600, n_years=8):
    """Return people in unequal states, some of which pass a law without effect in year 5.

    The largest state has about seven times the people of the smallest, and the treated ones are
    drawn at random. Each state has yearly shocks that follow an AR(1) of 0.7.
    """
    shares = np.exp(2 * np.arange(n_states) / (n_states - 1))
    sizes = np.round(n_people * shares / shares.sum()).astype(int)
    person, year = np.divmod(np.arange(sizes.sum() * n_years), n_years)
    state = np.repeat(np.arange(n_states), sizes)[person]
    treated = (rng.permutation(n_states) < n_treated)[state]
    shocks = rng.normal(0, 0.15, (n_years, n_states))
    for t in range(1, n_years):
        shocks[t] = 0.7 * shocks[t - 1] + np.sqrt(0.51) * shocks[t]
    effect = rng.normal(0, 0.7, sizes.sum())[person]
    x = rng.normal(effect / 2)
    index = x / 2 + effect + (year - 4) / 20 + shocks[year, state]
    columns = {"id": person, "year": year, "state": state, "x": x}
    columns |= {"law": treated * (year >= 5) * 1, "since": np.where(treated, year - 5, -1)}
    return pd.DataFrame({**columns, "y": _outcome(index, family, rng)})


def staggered(rng, n_units=2000, n_years=6):
    """Return a probit whose units are treated from year 2, 3 or 4, or never (cohort 0).

    Earlier cohorts have higher effects and gain more, and all gain more over time. `gain` is each
    row's true change in probability.
    """
    unit, year = np.divmod(np.arange(n_units * n_years), n_years)
    cohort = rng.choice([0, 2, 3, 4], n_units)[unit]
    since = np.where(cohort > 0, year - cohort, -1)
    effect = rng.normal(size=n_units)[unit] + np.where(cohort > 0, 1 - cohort / 4, 0) - 0.5
    index = effect + year / 10
    change = (since >= 0) * (1 - cohort / 8 + since / 10)
    columns = {"id": unit, "year": year, "cohort": cohort, "since": since}
    gain = special.ndtr(index + change) - special.ndtr(index)
    return pd.DataFrame({**columns, "gain": gain, "y": _outcome(index + change, "probit", rng)})


def survey(rng, by_row, with_firms, n_workers=6000):
    """Return a probit of four rows per worker, whose weights rise with the regressor x1.

    There is a firm for every ten workers, of whom 30% draw a new one each year. `rate` is each
    row's true derivative in x1.
    """
    worker, n_firms = np.repeat(np.arange(n_workers), 4), n_workers // 10
    drawn, moves = rng.integers(n_firms, size=(n_workers, 4)), rng.random((n_workers, 4)) < 0.3
    firm = np.take_along_axis(drawn, np.maximum.accumulate(moves * np.arange(4), axis=1), 1).ravel()
    effect = rng.normal(0, 0.8, n_workers)[worker] + with_firms * rng.normal(0, 0.5, n_firms)[firm]
    x1, x2 = rng.normal(effect / 2), rng.normal(size=len(worker))
    weights = np.exp(0.3 * x1 + rng.normal(0, 0.4, len(worker)))
    index = SLOPES @ [x1, x2] + effect
    columns = {"worker": worker, "firm": firm, "x1": x1, "x2": x2}
    columns["w"] = weights if by_row else weights[::4][worker]
    columns["rate"] = SLOPES[0] * np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
    return pd.DataFrame({**columns, "y": _outcome(index, "probit", rng)})


def period_shocks(rng, family, n_units, n_periods):
    """Return a panel in which ten groups of units share shocks to x and to y in each period.

    The shocks to y are part of an error of variance 1, so a probit's slope is still 0.5.
    """
    unit, period = np.divmod(np.arange(n_units * n_periods), n_periods)
    on_x, on_y = rng.normal(size=(2, 10, n_periods))[:, unit % 10, period]
    effect = rng.normal(0, 0.7, n_units)[unit]
    x = rng.normal(effect / 2 + 0.7 * on_x, 0.7)
    latent = x / 2 + effect + rng.normal(0.4 * on_y, np.sqrt(0.84))
    y = {"probit": (latent > 0) * 1, "tobit": np.maximum(latent, 0)}[family]
    return pd.DataFrame({"id": unit, "period": period, "x": x, "y": y})
