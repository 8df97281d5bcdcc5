"""The linear index, for fits, counterfactuals and predictions alike."""

from __future__ import annotations

from .arrays import Array
from .series import Values


def linear_index(common: Array | float, effects: Values, slopes: Array) -> Values:
    """Add to the `common` part each row's intercept, and its other effects times `slopes`."""
    out = effects[0] + common
    for place, values in enumerate(slopes, start=1):
        out = out + effects[place] * values
    return out
