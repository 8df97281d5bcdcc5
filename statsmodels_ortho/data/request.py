"""What the user asked for, from a formula or from arrays, before any row is looked at."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._options import check_choice
from ..core.arrays import Array
from .columns import aligned, as_frame, as_pandas, as_table, column, subset_positions
from .design import current_engine
from .syntax import FormulaError, GroupTerm, names_in, parse_groups, split_formula

DEFAULT_NAMES = {"np": np, "log": np.log, "exp": np.exp, "sqrt": np.sqrt, "log1p": np.log1p}


@dataclass
class Request:
    """The user's table, with array arguments added as columns named ``<role>``."""

    frame: pd.DataFrame
    index: pd.Index
    outcome: str
    regressors: str | list[str]
    formula: str | None = None
    terms: list[GroupTerm] = field(default_factory=list)
    members: list[str] = field(default_factory=list)
    roles: dict[str, str] = field(default_factory=dict)  # offset, exposure, time, cluster
    env: dict[str, Any] = field(default_factory=dict)
    engine: str = "patsy"
    subset: Array | None = None
    drop_missing: bool = True
    original: pd.DataFrame | None = None  # the data of a formula, with the user's index

    def attach(self, role: str, values: Any) -> str:
        """Return the name of the column that holds `values`, adding it if need be."""
        if isinstance(values, str):
            column(self.frame, values, role)
            return values
        values = aligned(values, self.index, role)
        free = isinstance(values.name, str) and values.name not in self.frame.columns
        same = not free and isinstance(values.name, str) and values.equals(self.frame[values.name])
        name = values.name if free or same else f"<{role}>"
        if not same:
            self.frame = self.frame.assign(**{name: values})
        return name

    def attach_all(self, role: str, values: Any) -> tuple[str, ...]:
        """Attach one column or several."""
        values = as_pandas(values)
        if isinstance(values, list | tuple) and len(values) != len(self.frame):
            return tuple(self.attach(role, name) for name in values)
        if isinstance(values, str) or np.ndim(values) != 2:
            return (self.attach(role, values),)
        table = pd.DataFrame(values)
        labelled = isinstance(values, pd.DataFrame)
        return tuple(
            self.attach(f"{role}{k + 1}", part if labelled else part.to_numpy())
            for k, (_, part) in enumerate(table.items())
        )

    def configure(self, missing: str, subset: Any = None, **roles: Any) -> None:
        self.drop_missing = check_choice("missing", missing, ("drop", "raise", "none")) == "drop"
        if subset is not None:
            self.subset = subset_positions(subset, self.index)
        for role, values in roles.items():
            if values is not None:
                self.roles[role] = self.attach(role, values)

    def set_groups(self, text: str | None, groups: Any, slopes: Any = None) -> None:
        """Take the group terms from the formula or from `groups`."""
        if text is not None and groups is not None:
            raise FormulaError("The groups are given twice: use '| id' or groups=, not both.")
        if text is not None:
            self.terms = parse_groups(text)
        elif groups is not None:
            names = self.attach_all("group", groups)
            extra = () if slopes is None else self.attach_all("slope", slopes)
            self.terms = [GroupTerm(names[:1], extra), *(GroupTerm((n,)) for n in names[1:])]
        else:
            raise FormulaError(
                "The model has no group term. Say whose effects to remove, as in "
                "'y ~ x | id', or pass groups=."
            )


def caller_names(formula: str, eval_env: Any) -> dict[str, Any]:
    """Return the variables that a formula uses from the code that called `from_formula`."""
    if isinstance(eval_env, Mapping):
        scope = eval_env
    elif hasattr(eval_env, "namespace"):
        scope = eval_env.namespace
    elif eval_env == -1:
        scope = {}
    else:
        frame = sys._getframe()
        package = __name__.partition(".")[0] + "."
        while frame.f_back and frame.f_globals.get("__name__", "").startswith(package):
            frame = frame.f_back
        for _ in range(eval_env):
            frame = frame.f_back or frame
        scope = {**frame.f_globals, **frame.f_locals}
    return {name: scope[name] for name in names_in(formula) if name in scope}


def formula_request(formula: str, data: Any, eval_env: Any) -> tuple[Request, str | None]:
    """Return the request, and the text after the bar."""
    outcome, regressors, after_bar = split_formula(formula)
    original = as_table(data)
    frame, index = as_frame(original)
    env = {}
    called = names_in(formula)
    for name, value in caller_names(formula, eval_env).items():
        if name in frame.columns and not called[name] or called[name] and not callable(value):
            continue
        # As a column, a vector is subset and dropped along with the other columns.
        if isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (len(frame),):
            frame[name] = aligned(value, index, f"variable {name!r}")
        else:
            env[name] = value
    request = Request(frame, index, outcome, regressors, formula, env=env, engine=current_engine())
    request.original = original
    return request, after_bar


def array_request(endog: Any, exog: Any) -> Request:
    endog, exog = as_pandas(endog), as_pandas(exog)
    labelled = [x.index for x in (endog, exog) if isinstance(x, pd.Series | pd.DataFrame)]
    index = labelled[0] if labelled else pd.RangeIndex(len(endog), name="<position>")
    y = aligned(endog, index, "endog")
    columns = {}
    if exog is not None:
        table = pd.DataFrame(exog)
        for k, (name, values) in enumerate(table.items()):
            values = values if isinstance(exog, pd.Series | pd.DataFrame) else values.to_numpy()
            columns[name if isinstance(name, str) else f"x{k + 1}"] = aligned(values, index, "exog")
        if len(columns) < table.shape[1]:
            raise ValueError("exog has several columns of one name: rename them.")
    outcome = y.name if isinstance(y.name, str) else "y"
    outcome = outcome if outcome not in columns else "<endog>"
    return Request(pd.DataFrame({outcome: y, **columns}), index, outcome, list(columns))
