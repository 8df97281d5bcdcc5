"""Getting the live computation back from results that were saved."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..._progress import showing_progress
from ..._warnings import silenced
from ...inference.covariance.draws import postponed_draws
from .freezing import Deferred

Method = TypeVar("Method", bound=Callable[..., Any])


def model_of(deferred: dict[str, Deferred]) -> Any:
    if "model" not in deferred:
        raise ValueError(
            "This needs the data, which remove_data() has dropped. Compute it before removing "
            "the data, or fit again."
        )
    return deferred["model"].get()


def replay(deferred: dict[str, Deferred], postpone: bool = True) -> Any:
    """Repeat the calls that led from a model to saved results. Draws can wait until needed."""
    with silenced(), postponed_draws() if postpone else nullcontext():
        current = model_of(deferred)
        for method, arguments in deferred["steps"].get():
            current = getattr(current, method)(**arguments)
    return current


def check_replayed(saved: pd.Series, errors: pd.Series, again: pd.Series) -> None:
    """Refuse to go on from a replay that does not give the saved estimates."""
    if len(saved) == len(again):
        again = again.set_axis(saved.index)
        allowed = 1e-3 * errors.fillna(0.0) + np.where(errors > 0, 1e-9, 1e-6) * saved.abs()
        if (((again - saved).abs() <= allowed) | saved.isna() & again.isna()).all():
            return
    raise ValueError(
        "Fitting the saved data again gives other estimates than the saved ones, so nothing more "
        "can be derived from these results. A function of yours has changed, or the release that "
        "saved them misread the data. Fit again, with res.model.fit() for a fitted model."
    )


def exclusive(method: Method) -> Method:
    """Let one thread at a time use a fit's computation, which keeps warm starts and caches."""

    @functools.wraps(method)
    def locked(self: Any, *args: Any, **kwargs: Any) -> Any:
        if not self.converged:
            return method(self, *args, **kwargs)
        with showing_progress(), self._source.run.lock:
            return method(self, *args, **kwargs)

    return locked  # type: ignore[return-value]
