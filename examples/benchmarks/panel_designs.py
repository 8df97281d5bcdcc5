"""Seeded probit panels. The slope is 1, except in the dynamic design, whose lag has 0.5."""

import numpy as np
from scipy import stats

from statsmodels_ortho import datasets

LOGISTIC_SD = np.pi / np.sqrt(3)
BUILT_IN = {
    "normal": {},
    "trending": {"design": "trending"},
    "dynamic": {"design": "dynamic"},
    "skewed": {"effects": "skewed"},
    "two clusters": {"effects": "clusters"},
}
# From the unit's mean of x, and normal noise, to its effect.
FROM_MEANS = {
    "heteroskedastic": lambda mean, noise: mean / 2 + np.exp(mean / 2) * noise,
    "nonlinear": lambda mean, noise: mean**2 - 0.5 + np.sqrt(0.5) * noise,
}
DESIGNS = [*BUILT_IN, "heavy-tailed", *FROM_MEANS, "wrong link"]


def simulate(design, n_units, n_periods, rng):
    data = datasets.simulate_panel(n_units, n_periods, rng=rng, **BUILT_IN.get(design, {}))
    if design in BUILT_IN:
        return data
    if design == "heavy-tailed":
        effect = (rng.standard_t(3, n_units) / np.sqrt(3))[data.id]
        data = data.assign(x=data.x + (effect - data.effect) / 2, effect=effect)
    elif design in FROM_MEANS:
        means = data.groupby("id").x.transform("mean")
        data["effect"] = FROM_MEANS[design](means, rng.normal(size=n_units)[data.id])
    if design == "wrong link":  # logistic errors with the probit's variance
        noise = rng.logistic(size=len(data)) / LOGISTIC_SD
    else:
        noise = rng.normal(size=len(data))
    return data.assign(y=(data.x + data.effect + noise > 0).astype(int))


def truth(design, n_periods):
    """Return the coefficient and the population's average effect: of x, or else of the lag."""
    data = simulate(design, 1_000_000, n_periods, np.random.default_rng(10**6))
    if design == "dynamic":
        index = (data.x / 2 + data.effect)[data.time > 0]
        return 0.5, np.mean(stats.norm.cdf(index + 0.5) - stats.norm.cdf(index))
    density = stats.logistic(scale=1 / LOGISTIC_SD) if design == "wrong link" else stats.norm
    return 1.0, density.pdf(data.x + data.effect).mean()
