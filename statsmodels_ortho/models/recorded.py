"""Models that remember the call that made them, and are copied and saved by it."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._warnings import silenced
from ..data.inputs.frames import owned
from ..data.inputs.rules import Dialect, current_dialect, using_dialect
from ..data.sample import Sample
from ..results.saving.freezing import freeze
from ..results.saving.migrations import FORMAT_VERSION, rules_of
from ..results.storage import rebuild_model

Model = TypeVar("Model", bound="Recorded")

# Class attributes of these types are a subclass's settings.
_SETTINGS = (int, float, str, tuple, list, dict, np.ndarray, pd.Series, pd.DataFrame)


def _snapshot(value: object, deep: bool = False) -> Any:
    if isinstance(value, Recorded):
        return value._copy()
    if deep and hasattr(value, "__dict__") and not callable(value):
        with contextlib.suppress(Exception):  # what cannot be copied is shared
            return copy.deepcopy(value)
    return owned(value)


class Recorded:
    """A model that remembers how it was made, and is pickled as just that."""

    _call: dict[str, Any]
    _own_attributes: frozenset[str] = frozenset()

    def __new__(cls: type[Model], *args: object, **kwargs: object) -> Model:
        self = super().__new__(cls)
        # With a Sample the call comes from `from_formula`, which records its own.
        inner = any(isinstance(value, Sample) for value in (*args, *kwargs.values()))
        self._record(None, *(((), {}) if inner else (args, kwargs)))
        return self

    def _record(
        self, constructor: str | None, args: Iterable[Any], kwargs: Mapping[str, Any]
    ) -> None:
        engine, rules = current_dialect()
        self._call = {
            "constructor": constructor,
            "version": FORMAT_VERSION,
            "engine": engine,
            "rules": rules._asdict(),
            "args": [_snapshot(value) for value in args],
            "kwargs": {name: _snapshot(value) for name, value in kwargs.items()},
        }

    def _copy(self: Model) -> Model:
        """Return the model as it is now, whatever is done to it later."""
        out = object.__new__(type(self))
        for kind in reversed(type(self).__mro__):
            if not kind.__module__.startswith(("statsmodels", "builtins")):
                settings = {n: v for n, v in vars(kind).items() if isinstance(v, _SETTINGS)}
                vars(out).update({n: v for n, v in settings.items() if not n.startswith("_")})
        vars(out).update(vars(self))
        vars(out).update({name: _snapshot(v, True) for name, v in out._users_attributes().items()})
        if "data" in vars(self):  # statsmodels keeps the names there
            data = vars(out)["data"] = copy.copy(vars(self)["data"])
            vars(data).update({n: owned(v) for n, v in vars(data).items() if isinstance(v, dict)})
        return out

    def _named_for(self, names: list[str]) -> Any:
        """Return the model that results with these parameters should show."""
        return self

    def _users_attributes(self) -> dict[str, Any]:
        """Return what a subclass or its user has set on the model."""
        return {k: v for k, v in vars(self).items() if k not in self._own_attributes}

    def _recipe(self) -> dict[str, Any]:
        return {"class": type(self), **self._call, "attributes": self._users_attributes()}

    @classmethod
    def _from_recipe(cls, recipe: dict[str, Any]) -> Any:
        make = cls if recipe["constructor"] is None else getattr(cls, recipe["constructor"])
        # Warnings were issued the first time.
        with using_dialect(Dialect(recipe["engine"], rules_of(recipe))), silenced():
            model = make(*recipe["args"], **recipe["kwargs"])
        vars(model).update(recipe["attributes"])
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild_model, (freeze(self._recipe()),)
