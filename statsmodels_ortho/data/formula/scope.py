"""The names that a formula takes from the code that wrote it."""

from __future__ import annotations

import numbers
import sys
from collections import ChainMap
from collections.abc import Collection, Mapping
from types import FrameType
from typing import Any

import numpy as np

from ..._typing import Environment
from ..._warnings import SpecificationWarning, warn
from ..inputs.frames import owned
from .syntax import names_in

DEFAULT_NAMES = {"np": np, "log": np.log, "exp": np.exp, "sqrt": np.sqrt, "log1p": np.log1p}


def _caller(depth: int) -> FrameType:
    """Return the frame `depth` calls above the first one outside this package."""
    frame, package = sys._getframe(), __name__.partition(".")[0] + "."
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(package):
        frame = frame.f_back
    for _ in range(depth):
        frame = frame.f_back or frame
    return frame


def _scope(eval_env: Environment, wanted: list[str]) -> Mapping[str, Any]:
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return eval_env.namespace
    depth = 0 if eval_env is None else eval_env
    if not isinstance(depth, numbers.Integral) or int(depth) < -1:
        raise TypeError(
            "eval_env must be None, a dict of names, a patsy EvalEnvironment, -1 for no names, or "
            f"a number of frames; got {eval_env!r}."
        )
    if depth == -1:
        return {}
    # To statsmodels 1 means the caller. Release 0.1 looked one frame higher, so that comes second.
    near, far = _caller(max(int(depth) - 1, 0)), _caller(int(depth))
    first, second = dict(near.f_locals), dict(far.f_locals)
    for name in wanted:
        if name in first and name in second and first[name] is not second[name]:
            warn(
                f"With eval_env={depth}, {name!r} is taken from {near.f_code.co_name}, as in "
                f"statsmodels, and not from {far.f_code.co_name}. Pass a dict to choose.",
                SpecificationWarning,
            )
    return ChainMap(first, second, near.f_globals, far.f_globals)


def caller_names(formula: str, eval_env: Environment, columns: Collection[Any]) -> dict[str, Any]:
    """Return copies of the caller's variables that a formula uses. Columns hide variables."""
    called = names_in(formula)
    wanted = [name for name in called if called[name] or name not in columns]
    scope = _scope(eval_env, wanted)
    return {
        name: owned(scope[name])
        for name in wanted
        if name in scope and (callable(scope[name]) or not called[name])
    }
