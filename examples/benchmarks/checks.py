"""Size and power of the check of the likelihood, and coverage of the intervals for single rows.

Usage: python examples/benchmarks/checks.py [likelihood] [predictions]
"""

import sys

import dependent_designs
import numpy as np
from common import publish, repeat
from scipy import special

from statsmodels_ortho import OrthoFE, datasets

UNITS, PERIODS, SAMPLES = 1000, 5, 400
# The fewest draws that allow a test of exactly 5%. The default, 199, has more power.
DRAWS = 19


def panel(rng, family="probit", **options):
    return datasets.simulate_panel(UNITS, PERIODS, family=family, rng=rng, **options)


def as_simulated(family, formula="y ~ x | id", **options):
    return lambda rng: (panel(rng, family, **options), formula, {"family": family})


def ordered(rng):
    data = panel(rng, "gaussian")
    return data.assign(y=np.digitize(data.y, [-1, 0, 1])), "y ~ x | id", {"family": "oprobit"}


def trials(rng):
    data = panel(rng).assign(n=5)
    data["y"] = rng.binomial(5, special.ndtr(data.x + data.effect))
    return data, "y ~ x | id", {"family": "probit", "trials": "n"}


def workers(rng):
    data = datasets.simulate_workers(rng=rng).rename(columns={"year": "time"})
    data["effect"] = data.worker_effect + data.firm_effect
    return data, "y ~ x | worker + firm", {"family": "probit"}


def autocorrelated(rng):
    data, errors = panel(rng), rng.normal(size=(UNITS, PERIODS))
    for t in range(1, PERIODS):
        errors[:, t] = 0.3 * errors[:, t - 1] + np.sqrt(1 - 0.3**2) * errors[:, t]
    y = data.x + data.effect + errors.ravel() > 0
    return data.assign(y=y * 1), "y ~ x | id", {"family": "probit"}


def skewed_errors(rng):
    data = panel(rng)
    y = np.maximum(data.x + data.effect + (rng.gamma(4, size=len(data)) - 4) / 2, 0)
    return data.assign(y=y), "y ~ x | id", {"family": "tobit"}


def overdispersed(rng):
    return panel(rng, "negbin", shape=0.1), "y ~ x | id", {"family": "poisson"}


def responding(name):
    """3,000 units of six modelled rows."""
    design = dependent_designs.DESIGNS[name]

    def draw(rng):
        data = dependent_designs.panel(design, 3000, rng, 6).rename(columns={"t": "time"})
        return data, design.formula, {"family": design.family}

    return draw


RIGHT = {
    "probit": as_simulated("probit"),
    "probit, two clusters": as_simulated("probit", effects="clusters"),
    "probit, trending, skewed": as_simulated("probit", design="trending", effects="skewed"),
    "gaussian": as_simulated("gaussian"),
    "poisson": as_simulated("poisson"),
    "tobit": as_simulated("tobit"),
    "ordered probit": ordered,
    "five trials": trials,
    "probit, workers and firms": workers,
    "probit, dynamic": as_simulated("probit", "y ~ lag(y) + x | id", design="dynamic"),
    "probit, dynamic, 3,000 units": responding("probit with a lag, right"),
}
WRONG = {
    "probit, errors AR(1) of 0.3": autocorrelated,
    "probit, lag of 0.5 left out": as_simulated("probit", design="dynamic"),
    "tobit, skewed errors": skewed_errors,
    "poisson, negbin of alpha 0.1": overdispersed,
    "probit, feedback, 3,000 units": responding("probit, feedback"),
}
SLOW = ("probit, workers and firms", "probit, dynamic", "probit, dynamic, 3,000 units")


def fitted(seed, name):
    data, formula, options = (RIGHT | WRONG)[name](np.random.default_rng([seed, 17]))
    return data, OrthoFE.from_formula(formula, data, time="time", **options).fit()


def rejections(seed, name):
    check = fitted(seed, name)[1].check_likelihood(DRAWS, rng=seed, progress=False)
    return np.r_[check.pvalue, check.table.pvalue[["serial correlation", "feedback"]]] <= 0.05


def likelihood():
    for name in RIGHT | WRONG:
        count = SAMPLES // 4 if name in (*WRONG, *SLOW) else SAMPLES
        shares = 100 * repeat(rejections, count, -1, name).mean(axis=0)
        header = ["design", "samples", "all patterns", "serial correlation", "feedback"]
        title = "Likelihood check, " + ("power" if name in WRONG else "size")
        publish(title, header, [[name, count, *(f"{share:.1f}" for share in shares)]])


def covered(seed, name):
    data, res = fitted(seed, name)
    limits = res.get_prediction(which="linear").conf_int()
    truth = (data.x + data.effect + (name == "ordered probit")).loc[limits.index]
    return truth.between(limits[0], limits[1]).mean()


def predictions():
    names = [name for name in RIGHT if "dynamic" not in name]
    rows = [[name, f"{100 * repeat(covered, 20, -1, name).mean():.1f}"] for name in names]
    publish("Intervals for single rows", ["design", "coverage"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["likelihood", "predictions"]:
        {"likelihood": likelihood, "predictions": predictions}[part]()
