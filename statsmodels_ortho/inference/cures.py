"""What to do about each pattern that `check_likelihood` rejects, as far as the model allows it."""

from __future__ import annotations

import numpy as np

from .._combinations import Feature, Situation
from ..core.arrays import Array
from ..data.halves import least_rows, second_halves
from ..data.panel import Panel
from ..estimation.likelihoods.index import IndexLikelihood
from .patterns import CURVATURE, DISPERSION, FEEDBACK, OVER_TIME, SERIAL, SKEWNESS

_ONLY_THE_MEAN = (
    "By itself, that does the coefficients and their clustered errors no harm. The effects' "
    "moments and the model-based errors do suffer."
)


def _further_lag(panel: Panel, likelihood: IndexLikelihood, situation: Situation) -> str | None:
    """Spell the next lag of the outcome, if the model can take it."""
    sample, family = panel.sample, likelihood.family
    asked = [Feature.LAG, *[Feature.FURTHER_LAGS] * bool(sample.n_lags)]
    if not situation.allows(*asked) or panel.blocks.sizes.max() < 4:
        return None
    lag = f"lag({sample.request.outcome}{f', {sample.n_lags + 1}' * bool(sample.n_lags)})"
    if sample.categories:
        return None if sample.n_lags else f"C({lag})"
    if family.log_link:
        return f"np.log({lag})" if family.outside(np.zeros(1))[0] else f"np.log1p({lag})"
    return lag


def cures(
    panel: Panel, likelihood: IndexLikelihood, situation: Situation, period: Array | None
) -> dict[str, str]:
    """Return the advice for each pattern. `period` ranks the times of the panel's rows."""
    family, exact = likelihood.family, likelihood.exact_slopes
    least = least_rows(likelihood.dim, exact)
    first = "" if panel.sample.period is not None else " Build the model with time= for that."
    halves = (
        f"The units are too short for the half-panel jackknife, which needs {2 * least} rows, so "
        "that bias cannot be removed here."
    )
    if period is not None and second_halves(panel, period, least).any():
        halves = "The results' bias_corrected('half_panel') removes most of that bias."
    serial = f"{halves}{first}"
    if panel.sample.outcome_lags:
        serial = (
            "Lags of the outcome pick up serial errors, and no correction undoes that. Leave them "
            "out, and check again."
        )
    if lag := _further_lag(panel, likelihood, situation):
        serial = f"Try adding {lag} to the formula. It may also be that shocks last. {serial}"
    skewed = "Transform the outcome, or write a Family with skewed errors."
    unstable = "Rescale the outcome so that its spread is stable, or fit shorter spans of time."
    dispersion = "Use family='negbin'."
    if family.is_binary:
        dispersion = (
            "A row's trials are not independent. Fit their share with family='gaussian', and the "
            "trials as weights."
        )
    link = " Or try another link." if family.n_points is not None else ""
    return {
        SERIAL: _ONLY_THE_MEAN if exact else serial,
        FEEDBACK: f"{halves}{first}",
        CURVATURE: f"Add powers or interactions of the regressors.{link}",
        DISPERSION: f"{_ONLY_THE_MEAN} For those: {dispersion}" if exact else dispersion,
        SKEWNESS: _ONLY_THE_MEAN if exact else skewed,
        OVER_TIME: _ONLY_THE_MEAN if exact else unstable,
    }
