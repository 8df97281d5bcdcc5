"""The saved form of results: built-in types only, under a format version.

Pickles name `restore` by this module's path, so neither may ever move. They hold no object of
this package, pandas or NumPy, and so outlive changes in all three. The user's own functions
are the exception; they are packed apart, and unpacked only when they are needed.
"""

from __future__ import annotations

import copy
import os
from typing import IO, Any, ClassVar

from statsmodels.iolib.smpickle import load_pickle, save_pickle

from .saving.freezing import THAW, Deferred, freeze, sharing_arrays, thaw
from .saving.migrations import FORMAT_VERSION, MIGRATIONS
from .saving.state import State


class _Packed:
    """A saved form that unpickles as the results which it describes."""

    def __init__(self, form: dict[str, Any]) -> None:
        self._form = form

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self._form,)


class Saveable:
    """Results that consist of `_state`, which always opens, and of `_deferred` parts."""

    _kinds: ClassVar[dict[str, type[Saveable]]] = {}
    _kind: ClassVar[str]  # the class's name in saved files, fixed for good

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            Saveable._kinds[cls._kind] = cls

    def __init__(self, state: State, deferred: dict[str, Deferred] | None = None) -> None:
        self._state, self._deferred = state, deferred or {}

    def _saved_form(self) -> dict[str, Any]:
        with sharing_arrays():
            return {
                "version": FORMAT_VERSION,
                "kind": self._kind,
                "state": freeze(self._state),
                "deferred": {name: part.frozen() for name, part in self._deferred.items()},
            }

    def __copy__(self) -> Any:
        out = object.__new__(type(self))
        vars(out).update(vars(self), _state=dict(self._state), _deferred=dict(self._deferred))
        return out

    def _without_data(self) -> Any:
        out = copy.copy(self)
        out.remove_data()
        return out

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self._saved_form(),)

    def remove_data(self) -> None:
        """Drop the data, keeping what `summary` and predictions for new data need."""
        self._deferred = {name: part for name, part in self._deferred.items() if name != "model"}

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Save to a path or an open binary file, in a form that later releases will open.

        Parameters
        ----------
        fname : str, path or file
        remove_data : bool
            Save what `remove_data` would leave. These results keep their data.
        """
        # Packing comes first, so that a failure cannot cost an existing file.
        form = (self._without_data() if remove_data else self)._saved_form()
        save_pickle(_Packed(form), fname)

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | IO[bytes]) -> Any:
        """Load saved results. As with any pickle, load only files that you trust."""
        return load_pickle(fname)


def restore(form: dict[str, Any]) -> Any:
    """Rebuild results from their saved form, of this or any earlier version."""
    if form["version"] > FORMAT_VERSION:
        raise ValueError(
            f"These results were saved in format {form['version']}, but this release reads up to "
            f"format {FORMAT_VERSION}. Upgrade statsmodels_ortho."
        )
    for version in range(form["version"], FORMAT_VERSION):
        form = MIGRATIONS[version](form)
    deferred = {name: Deferred(frozen=part) for name, part in form["deferred"].items()}
    return Saveable._kinds[form["kind"]](thaw(form["state"]), deferred)


def rebuild_model(frozen: object) -> Any:
    recipe = thaw(frozen)
    return recipe["class"]._from_recipe(recipe)


THAW.update(saved=restore, model=rebuild_model)
