"""How the previous outcome enters the regressors."""

from __future__ import annotations

import numpy as np

from .._errors import FormulaError
from ..core.arrays import Array
from ..families.base import Distribution
from .sample import Sample


def lag_step(sample: Sample, family: Distribution) -> Array:
    """Return the derivative of the regressors in the lagged outcome."""
    text = sample.encoder.display(sample.lagged_outcome[0])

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
