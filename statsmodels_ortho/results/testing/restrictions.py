"""Linear restrictions R b = q, read by name or by label whatever the formula engine."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._options import suggestion
from ...core.arrays import Array
from ...data.inputs.columns import listed

_QUOTED = re.compile(r"""`([^`]+)`|Q\(\s*(["'])(.+?)\2\s*\)""")
_END = r"(?=[\s,=+\-*/)]|$)"
_SYNTAX = re.compile(rf"[\s,=+\-*/()]|(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?{_END}")
_UNKNOWN = re.compile(r"(?:\([^()]*\)|\[[^\]]*\]|[^=,])+?(?=\s+[-+*/]\s|\s*[=,]|\s*$)|.+")


class Restrictions(NamedTuple):
    """The hypothesis ``matrix @ params = values``."""

    matrix: Array
    values: Array


class Names:
    """The estimates' names. `absent` says why some others have no estimate."""

    def __init__(self, names: list[str], absent: Mapping[str, str]) -> None:
        self._names, self._absent = names, absent
        self._places = {name: place for place, name in enumerate(names)}

    def place(self, name: object) -> int:
        if name in self._places:
            return self._places[name]
        for other, reason in self._absent.items():
            if name == other or str(name).startswith((f"{other}:", f"{other} | ")):
                raise ValueError(f"{name!r} has no estimate: {reason}")
        raise ValueError(
            f"There is no estimate named {name!r}.{suggestion(name, self._names)} The names are: "
            f"{listed(self._names, 40) or 'none'}."
        )

    def in_order(self, table: Any, axis: int) -> Any:
        """Arrange a pandas object that is labelled by name. Names that it lacks get a 0."""
        labels: Any = table.axes[axis] if isinstance(table, pd.Series | pd.DataFrame) else ()
        if not any(isinstance(label, str) for label in labels):
            return table
        if len({self.place(label) for label in labels}) < len(labels):
            raise ValueError(f"The labels {listed(labels[labels.duplicated()])} are repeated.")
        return table.reindex(self._names, axis=axis % table.ndim, fill_value=0.0)

    def covariance(self, matrix: Any) -> Array:
        out = np.asarray(self.in_order(self.in_order(matrix, 0), -1), dtype=float)
        if np.shape(matrix) != (len(self._names),) * 2:
            raise ValueError(f"cov_p needs a row and a column for each of {listed(self._names)}.")
        return out

    def _with_placeholders(self, text: str) -> str:
        """Replace each name, which may hold any character, by one that a parser can read."""
        longest_first = sorted([*self._names, *self._absent], key=len, reverse=True)
        known = re.compile(f"(?:{'|'.join(map(re.escape, longest_first)) or '(?!)'}){_END}")
        out, at = [], 0
        while at < len(text):
            if found := known.match(text, at):
                out.append(f" b{self.place(found[0])} ")
            elif found := _QUOTED.match(text, at):
                out.append(f" b{self.place(found[1] or found[3])} ")
            elif found := _SYNTAX.match(text, at):
                out.append(found[0])
            else:
                found = _UNKNOWN.match(text, at)
                assert found is not None
                out.append(f" b{self.place(found[0])} ")
            at = found.end()
        return "".join(out)

    def _from_text(self, text: str) -> Restrictions:
        import patsy

        code = self._with_placeholders(text)
        try:
            design = patsy.DesignInfo([f"b{place}" for place in range(len(self._names))])
            found = design.linear_constraint(code)
        except patsy.PatsyError as error:
            raise ValueError(
                f"Cannot read the restriction {text!r}: {error.message}. Write linear equations in "
                "the estimates, with commas between them, as in 'a = b, 2 * c = 1'."
            ) from None
        return Restrictions(found.coefs, found.constants[:, 0])

    def _from_item(self, key: Any, value: float) -> Restrictions:
        is_place = isinstance(key, int | np.integer) and 0 <= key < len(self._names)
        matrix, values = self._from_text(self._names[key] if is_place else str(key))
        return Restrictions(matrix, values + value)

    def _from_weights(self, weights: object, values: object) -> Restrictions:
        if isinstance(weights, pd.DataFrame) and isinstance(values, pd.Series):
            alike = values.index.is_unique and set(values.index) == set(weights.index)
            values = values.loc[weights.index] if alike else values
        if isinstance(weights, list) and any(isinstance(row, pd.Series) for row in weights):
            weights = [self.in_order(row, 0) for row in weights]
        matrix = np.atleast_2d(np.asarray(self.in_order(weights, -1), dtype=float))
        values = np.ravel(np.asarray(values, dtype=float))
        if matrix.shape[1:] != (len(self._names),) or len(values) not in (1, len(matrix)):
            raise ValueError(
                f"Restrictions need {len(self._names)} weight(s) each, for {listed(self._names)}, "
                f"and one value; these have the shapes {matrix.shape} and {values.shape}."
            )
        return Restrictions(matrix, np.broadcast_to(values, len(matrix)))

    def restrictions(self, given: Any) -> Restrictions:
        """Read text, a list of texts, a dict of values, weights, or weights and values."""
        given = [given] if isinstance(given, str) else given
        if hasattr(given, "coefs") and hasattr(given, "constants"):  # patsy's LinearConstraint
            given = pd.DataFrame(given.coefs, columns=given.variable_names), given.constants
        if isinstance(given, Mapping):
            parts = [self._from_item(*item) for item in given.items()]
        elif np.iterable(given) and all(isinstance(text, str) for text in _cells(given)):
            parts = [self._from_text(text) for text in given]
        elif isinstance(given, tuple) and len(given) == 2:
            parts = [self._from_weights(*given)]
        else:
            parts = [self._from_weights(given, 0.0)]
        if not parts:
            raise ValueError("There is no restriction to test: name at least one estimate.")
        matrix, values = (np.concatenate(part) for part in zip(*parts))
        if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
            raise ValueError("The restrictions must be finite: give a weight of 0 for no weight.")
        return Restrictions(matrix, values)


def _cells(given: object) -> Any:
    """A DataFrame would yield its columns' names."""
    return given.to_numpy() if isinstance(given, pd.DataFrame) else given
