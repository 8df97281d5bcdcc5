"""How the previous outcome enters the regressors, openly or under another name."""

from __future__ import annotations

import numpy as np

from .._warnings import Note, SpecificationWarning
from ..core.arrays import Array, Blocks
from ..families.base import Distribution
from .sample import Sample
from .syntax import FormulaError


def lag_step(sample: Sample, family: Distribution) -> Array:
    """Return the derivative of the regressors in the lagged outcome."""
    text = sample.encoder.display(sample.lagged_outcome[0])
    if not family.takes_lag:
        raise FormulaError(
            f"{text} is not supported in the {family.name} family. A lagged outcome needs a "
            "binary or the gaussian family."
        )

    def at(value: float) -> Array:
        changed = sample.inputs.assign(**dict.fromkeys(sample.lagged_outcome, value))
        return sample.encoder.build(changed)

    if family.n_points == 2:
        return at(1.0) - at(0.0)
    try:
        zero = at(0.0)
        step = at(1.0) - zero
        lag = sample.inputs[sample.lagged_outcome[0]].to_numpy()
        linear = np.allclose(zero + step * lag, sample.x, rtol=1e-7, atol=1e-9 * np.abs(lag).max())
    except FormulaError:
        linear = False
    if not linear:
        raise FormulaError(f"The regressors must be linear in {text}, as in {text} or {text}:x.")
    return step


def disguised_lags(sample: Sample, order: Array, blocks: Blocks) -> list[Note]:
    """Look, on the first rows, for a regressor that repeats the previous outcome."""
    head = order[:5000]
    follows = blocks.position[1 : len(head)] > 0
    if sample.period is not None:
        gaps = np.diff(sample.period[head])
        follows &= gaps <= gaps[follows].min(initial=np.inf)
    previous, current = sample.y[head[:-1]], sample.y[head[1:]]
    switches = follows & (previous != current)
    notes, allowed = [], 1e-6 * np.abs(previous)
    for name, values in zip(sample.names, sample.x[:, head[1:]]):
        same = np.abs(values - previous) <= allowed
        if switches.sum() >= 15 and min(same[follows].mean(), same[switches].mean()) > 0.9:
            text = (
                f"{name!r} equals the unit's previous outcome. Treated as a fixed regressor it "
                f"stays biased at every q: write lag({sample.request.outcome}) and pass time=."
            )
            notes.append(Note(text, SpecificationWarning))
    return notes
