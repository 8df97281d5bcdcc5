"""Weights and trials: which of them a model can take, and their parts by row and by unit."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Array, Blocks
from ..families.base import Distribution
from .columns import listed, rows_text
from .sample import Sample
from .syntax import FormulaError

# Weights that agree this closely are the same, as after a round trip through single precision.
_ALIKE = 1e-6


def shares_of_trials(sample: Sample, family: Distribution) -> Array:
    """Turn counts of successes into shares of their trials."""
    y, trials, name = sample.y, sample.trials, sample.outcome_name
    assert trials is not None
    if not family.is_binary:
        raise ValueError(
            f"trials= is for probit, logit and cloglog, not {family.name}. For counts over time at "
            "risk use exposure=, and for means of groups weights=."
        )
    if sample.lagged_outcome:
        raise FormulaError("A lagged outcome is not supported with trials=: remove one of them.")
    whole = np.round(y)
    wrong = (np.abs(y - whole) > _ALIKE * np.maximum(whole, 1)) | (whole < 0) | (whole > trials)
    if wrong.any():
        is_share = ((y >= 0) & (y <= 1)).all()
        cure = (
            "Multiply a share by its trials, and round it." if is_share else "Check both columns."
        )
        raise ValueError(
            f"With trials=, the outcome {name!r} must count the successes, from 0 to the trials, "
            f"but it is {listed(y[wrong], 3)} of {listed(trials[wrong].astype(int), 3)} in "
            f"{rows_text(sample.labels[wrong])}. {cure}"
        )
    return whole / trials


def _varies(weights: Array, reference: Array | float) -> Array:
    return np.abs(weights - reference) > _ALIKE * reference


def is_weighted(sample: Sample) -> bool:
    """Say whether the rows differ in weight."""
    return sample.weights is not None and bool(_varies(sample.weights, sample.weights[0]).any())


def _why_not_by_row(sample: Sample, family: Distribution | None) -> str | None:
    """Name what makes the coefficients lean on the likelihood of a unit's rows together."""
    if family is None or not family.exact_slopes:
        return "With your own likelihood" if family is None else f"In the {family.name} family"
    if sample.lagged_outcome:
        return "With a lagged outcome"
    return (
        "With unit slopes in the poisson family" if len(sample.slopes) and family.log_link else None
    )


def check_weights(sample: Sample, family: Distribution | None) -> None:
    """Refuse weights that vary within a unit, unless the coefficients are free of the effects."""
    case = _why_not_by_row(sample, family)
    if case is None or not is_weighted(sample):
        return
    assert sample.weights is not None
    if sample.linked:
        raise ValueError(
            f"{case}, links cannot be weighted: they form one block, which is corrected as a "
            "whole. Leave weights out, or use the gaussian or the poisson family."
        )
    codes, units = sample.factors[0]
    some = np.empty(len(units))
    some[codes] = sample.weights
    varying = np.unique(codes[_varies(sample.weights, some[codes])])
    if len(varying):
        term = sample.encoder.terms[0].name
        counts = " If they count trials, use trials=." if family and family.is_binary else ""
        raise ValueError(
            f"The weights vary within {len(varying)} unit(s) of {term!r}: "
            f"{listed(units[varying])}. {case}, the correction rests on the joint likelihood of a "
            "unit's rows, so a weight can only apply to the whole unit. Give each unit one weight, "
            f"such as its first or its mean.{counts}"
        )


def divided(sample: Sample, order: Array, blocks: Blocks) -> tuple[Array | None, Array | None]:
    """Return the `pooled` and the `unit_weights` of the sample's rows, in the panel's order."""
    pooled = None if sample.trials is None else sample.trials[order]
    if not is_weighted(sample):
        return pooled, None
    assert sample.weights is not None
    weights = sample.weights[order] / sample.weights.max()
    weights /= weights.mean()
    if sample.linked:
        return weights, None
    by_unit = blocks.mean(weights)
    within = weights / blocks.spread(by_unit)
    return within if _varies(within, 1.0).any() else pooled, by_unit


def weight_of_one(unit_weights: Array | None) -> float:
    """Return the smallest weight if all are whole multiples of it, as counts are, and else 1."""
    if unit_weights is None:
        return 1.0
    counts = unit_weights / unit_weights.min()
    are_counts = counts.max() < 0.01 / _ALIKE and not _varies(counts, np.round(counts)).any()
    return float(unit_weights.min()) if are_counts else 1.0
