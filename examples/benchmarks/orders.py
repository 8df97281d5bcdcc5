"""q="auto" beside the default, in the designs of accuracy.py and in a short ordered panel.

Usage: python examples/benchmarks/orders.py
"""

import numpy as np
import pandas as pd
from accuracy import STUDIES
from common import publish, repeat
from panel_designs import simulate

from statsmodels_ortho import OrthoFE

CUTS = np.array([0, 2.7, 5.6, 8.9])
HEADER = ["RMSE ratio", "bias", "auto's bias", "cover", "auto's cover", "share raised", "failed"]


def both(model, place):
    fits = model.fit(), model.fit(q="auto")
    return [[res.params.iloc[place], res.bse.iloc[place], res.q] for res in fits]


def probit(seed, design, n_units, n_periods):
    data = simulate(design, n_units, n_periods, np.random.default_rng([seed, n_periods]))
    formula = "y ~ lag(y) + x | id" if design == "dynamic" else "y ~ x | id"
    return both(OrthoFE.from_formula(formula, data, family="probit", time="time"), 0)


def ordered(seed, n_units):
    """Two rows of an ordered logit with five categories, whose last threshold is reported."""
    rng, unit = np.random.default_rng(seed), np.repeat(np.arange(n_units), 2)
    x, effect = rng.normal(size=len(unit)), rng.normal(CUTS.mean(), 2.2, n_units)
    data = pd.DataFrame(
        {"id": unit, "x": x, "y": np.digitize(rng.logistic(x + effect[unit]), CUTS)}
    )
    return both(OrthoFE.from_formula("y ~ x | id", data, family="ologit"), -1)


def described(draws, truth):
    done = draws[np.isfinite(draws).all(axis=(1, 2))]
    errors = done[..., 0] / truth - 1
    default, auto = np.sqrt(np.mean(errors**2, axis=0))
    covered = np.mean(np.abs(errors) < 1.96 * done[..., 1] / truth, axis=0)
    shares = [*errors.mean(axis=0), *covered, np.mean(done[:, 1, 2] > 3)]
    return [f"{auto / default:.2f}", *(f"{100 * x:.1f}" for x in shares), len(draws) - len(done)]


if __name__ == "__main__":
    header = ["design", "units", "T", *HEADER]
    for n_units in (3000, 500):
        figures = described(repeat(ordered, 200, -1, n_units), CUTS[-1])
        publish("The order by q='auto'", header, [["ordered logit", n_units, 2, *figures]], 3)
    for study in STUDIES.values():
        for n_periods, count in study.samples.items():
            rows = []
            for design in study.designs:
                draws = repeat(probit, count, -1, design, study.n_units, n_periods)
                figures = described(draws, 0.5 if design == "dynamic" else 1.0)
                rows.append([design, study.n_units, n_periods, *figures])
            publish("The order by q='auto'", header, rows, 3)
