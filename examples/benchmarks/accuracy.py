"""Bias, RMSE, coverage and failures of probit estimators in short panels.

Usage: python examples/benchmarks/accuracy.py [corrections] [large] [small] [--design NAME ...]

"corrections" sets our orders against other corrections. "large" and "small" try effects of many
shapes, against correlated random effects.
"""

import argparse
from typing import NamedTuple

import numpy as np
from common import publish, repeat
from panel_designs import BUILT_IN, DESIGNS, simulate, truth
from rivals import analytical, correlated_random_effects, half_panel_jackknife

from statsmodels_ortho import OrthoFE

N_SPLITS = 3
ORDERS = [f"{prelim}, q={q}" for prelim in ("split", "shrink") for q in (2, 3, 4)]
SHAPES = ["random effects", "shrink, q=3", "posterior, q=3"]


class Study(NamedTuple):
    n_units: int
    samples: dict[int, int]  # by the number of periods
    designs: list[str]
    estimators: list[str]


STUDIES = {
    "corrections": Study(
        500,
        dict.fromkeys((3, 4, 8), 200),
        [*BUILT_IN, "wrong link"],
        ["MLE", "analytical", "jackknife", *ORDERS],
    ),
    "large": Study(20_000, {4: 12, 3: 4}, DESIGNS, SHAPES),
    "small": Study(1000, {4: 400}, DESIGNS[:-1], SHAPES[1:]),
}


def measure(res):
    """Return the coefficient and the average effect, and then their standard errors."""
    if not res.converged:
        return np.full(4, np.nan)
    effects = res.get_margeff(dummy=True)
    return np.array(
        [res.params.iloc[0], effects.margeff[0], res.bse.iloc[0], effects.margeff_se[0]]
    )


def random_effects(data, dynamic):
    """A dynamic model has the first outcome among its controls, as in Wooldridge (2005)."""
    y, x = (data[name].to_numpy().reshape(data.id.nunique(), -1) for name in "yx")
    if not dynamic:
        return correlated_random_effects(y, x[..., None], x.mean(axis=1))
    controls = np.column_stack([y[:, 0], x[:, 0], x[:, 1:].mean(axis=1)])
    return correlated_random_effects(y[:, 1:], np.dstack([y[:, :-1], x[:, 1:]]), controls, True)


def one_draw(seed, design, n_units, n_periods, estimators):
    data = simulate(design, n_units, n_periods, np.random.default_rng([seed, n_periods]))
    dynamic = design == "dynamic"

    def model(first, last):
        part = data[data.time.between(first - dynamic, last)]
        formula = "y ~ lag(y) + x | id" if dynamic else "y ~ x | id"
        return OrthoFE.from_formula(formula, part, family="probit", time="time")

    def by_mle(first, last):
        return measure(model(first, last).fit(q=0, prelim="mle"))

    whole, mle = model(1, n_periods), by_mle(1, n_periods) if "MLE" in estimators else None

    def estimate(name):
        if name == "MLE":
            return mle
        if name == "analytical":
            arrays = data.y.to_numpy(), data[["x"]].to_numpy(), data.id.to_numpy()
            return [*np.ravel(analytical(*arrays, mle[:1])), *mle[2:]]
        if name == "jackknife":
            return [*half_panel_jackknife(by_mle, mle, n_periods)[:2], *mle[2:]]
        if name == "random effects":
            return random_effects(data, dynamic)
        prelim, q = name.split(", q=")
        splits = {"n_splits": N_SPLITS, "rng": seed} if prelim == "split" and not dynamic else {}
        return measure(whole.fit(q=int(q), prelim=prelim, **splits))

    return [estimate(name) for name in estimators]


def describe(draws, true):
    """Return bias, RMSE and spread in percent of the truth, and coverage, for both quantities."""
    done = draws[np.isfinite(draws).all(axis=1)]
    if not len(done):
        return [*[""] * 8, len(draws)]
    figures = []
    for place, value in enumerate(true):
        error = done[:, place] / value - 1
        covered = np.abs(error) < 1.96 * done[:, place + 2] / value
        figures += [error.mean(), np.sqrt(np.mean(error**2)), error.std(), covered.mean()]
    return [*(f"{100 * x:.1f}" for x in figures), len(draws) - len(done)]


def run(study, designs):
    measures = ["bias", "RMSE", "spread", "cover"]
    header = ["design", "T", "estimator", *measures, *(f"AE {m}" for m in measures), "failed"]
    for n_periods, n_samples in study.samples.items():
        for design in designs:
            skipped = {"analytical"} if design == "dynamic" else set()
            skipped |= {"jackknife"} if n_periods == 3 else set()
            names = [name for name in study.estimators if name not in skipped]
            slow = design == "dynamic" and SHAPES[-1] in names
            draws = repeat(
                one_draw,
                n_samples // (2 if slow else 1),
                -1,
                design,
                study.n_units,
                n_periods,
                names,
            )
            true = truth(design, n_periods)
            rows = [
                [design, n_periods, name, *describe(draws[:, place], true)]
                for place, name in enumerate(names)
            ]
            publish(f"Probit panels of {study.n_units} units", header, rows, labels=3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--design", action="append", choices=DESIGNS)
    options = parser.parse_args()
    for name in options.studies:
        run(STUDIES[name], options.design or STUDIES[name].designs)
