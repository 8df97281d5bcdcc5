"""Bias and coverage with crossed effects, beside the MLE and the analytical correction.

Usage: python examples/benchmarks/crossed.py [numbers of the designs]
All of them take under an hour on two cores.
"""

import sys

import numpy as np
import pandas as pd
from common import publish, repeat, with_failures
from crossed_designs import DESIGNS
from rivals import analytical_crossed
from scipy import special, stats

from statsmodels_ortho import OrthoFE

MEAN_SLOPES = {
    "probit": stats.norm.pdf,
    "logit": stats.logistic.pdf,
    "tobit": special.ndtr,
    "negbin": np.exp,
}
# The rivals and the diagnostic are slow, and run on the first samples only.
SAMPLES, MAIN_SAMPLES, RIVAL_SAMPLES = 300, 1000, 100
COLUMNS = [
    "mle",
    "analytical",
    "mle_shape",
    "slope",
    "se",
    "model_se",
    "shape",
    "effect",
    "effect_se",
    "truth",
    "p",
    "effect_p",
]
HEADERS = {
    "bias": ["MLE", "analytical", "q = 3", "its mean (s.e.)", "average effect"],
    "coverage": ["spread", "default", "model-based", "average effect", "S_3 rejects", "no root"],
    "shape parameter": ["MLE", "mean at q = 3"],
}


def rivals(model, data, design):
    """Return the MLE's slope, its analytical correction, and its shape."""
    try:
        mle = model.fit(0, "mle", correct="first", cov_type="nonrobust")
    except ValueError:  # the levels alone predict every outcome
        return [np.nan] * 3
    if not mle.converged or "x" not in mle.params:
        return [np.nan] * 3
    if len(mle.params) > 1:
        return [mle.params["x"], np.nan, mle.params.iloc[1]]
    used = data.loc[mle.predict().index]
    columns = [["a", "b"]] if "nodes" in design.terms else design.terms.split(" + ")
    factors = [used[names].to_numpy().T for names in columns]
    corrected = analytical_crossed(mle, used[["x"]].to_numpy(), factors, design.family)
    return [mle.params["x"], corrected[0], np.nan]


def one_sample(seed, number):
    design = DESIGNS[number]
    data, in_full = design.draw(seed), seed < RIVAL_SAMPLES
    model = OrthoFE.from_formula(f"y ~ x | {design.terms}", data, family=design.family)
    res, ours = model.fit(), [np.nan] * 9
    if res.converged and "x" in res.params:
        margins, by_model = res.get_margeff(), model.fit(cov_type="nonrobust")
        truth = MEAN_SLOPES[design.family](data.true_index).mean()
        ours = [
            res.params["x"], res.bse["x"], by_model.bse["x"], [*res.params, np.nan][1],
            margins.params["x"], margins.bse["x"], truth,
            *(each.q_diagnostic().pvalue if in_full else np.nan for each in (res, margins)),
        ]  # fmt: skip
    return [*(rivals(model, data, design) if in_full else [np.nan] * 3), *ours]


def percent(value, template="{:+.1f}"):
    return "" if np.isnan(value) else template.format(100 * value)


def covered(errors, spreads):
    return percent((errors.abs() < 1.96 * spreads)[errors.notna()].mean(), "{:.1f}")


def rival_cell(values):
    """Its mean is often ruled by a few samples, so this is the median."""
    values = values[:RIVAL_SAMPLES]
    missing = values.isna().sum()
    if missing == len(values):
        return ""
    return with_failures(percent(values.median() - 1), missing)


def rows(design, draws):
    name, error = f"{design.family}, {design.name}", draws.slope - 1
    bias = [
        name, rival_cell(draws.mle), rival_cell(draws.analytical), percent(error.median()),
        f"{percent(error.mean())} ({percent(error.sem(), '{:.1f}')})",
        percent(draws.effect.sum() / draws.truth.sum() - 1),
    ]  # fmt: skip
    rejections = [percent((p.dropna() < 0.05).mean(), "{:.0f}") for p in (draws.p, draws.effect_p)]
    coverage = [
        name, percent(error.std(), "{:.1f}"), covered(error, draws.se),
        covered(error, draws.model_se), covered(draws.effect - draws.truth, draws.effect_se),
        ", ".join(rejections), error.isna().sum(),
    ]  # fmt: skip
    shape = [name, rival_cell(draws.mle_shape), percent(draws["shape"].mean() - 1)]
    return {"bias": bias, "coverage": coverage, "shape parameter": shape}


def samples(number, n_jobs=-1):
    count = MAIN_SAMPLES if number < 6 else SAMPLES
    return pd.DataFrame(repeat(one_sample, count, n_jobs, number), columns=COLUMNS)


if __name__ == "__main__":
    for number in [int(each) for each in sys.argv[1:]] or range(len(DESIGNS)):
        for table, row in rows(DESIGNS[number], samples(number)).items():
            if any(row[1:]):  # most families have no shape
                publish(f"Crossed effects, {table}", ["design", *HEADERS[table]], [row])
