"""Refusing regressors too many to hold, before a formula's engine builds them."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping

import pandas as pd

from .syntax import backticks_to_q, calls, column_name

MAX_REGRESSORS = 10_000
# A fit holds the regressors in the data's order, in the panel's order, and as `exog`.
_COPIES = 3


def _memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # the system does not say
        return math.inf


def _terms(text: str, engine: str) -> list[list[str]]:
    """Return the factors of each term; none if the engine cannot read the text, as it will say."""
    try:
        if engine == "patsy":
            import patsy

            terms = patsy.ModelDesc.from_formula(backticks_to_q(text)).rhs_termlist
            return [[factor.code for factor in term.factors] for term in terms]
        import formulaic

        return [[factor.expr for factor in term.factors] for term in formulaic.Formula(text)]
    except Exception:
        return []


def least_columns(text: str, table: pd.DataFrame, engine: str) -> dict[str, int]:
    """Return for each term a number of columns that it has at least."""

    def width(factor: str) -> int:
        wrapped = calls(factor, "C") if factor.startswith("C(") else []
        name = column_name(wrapped[0][1][0] if wrapped else factor)
        if name not in table or not wrapped and table[name].dtype.kind in "fi":
            return 1
        if wrapped and wrapped[0][1][1:] and "treatment" not in factor.lower():
            return 1  # the user's own contrasts can have any width
        return table[name].nunique() - 1

    return {":".join(term): math.prod(map(width, term)) for term in _terms(text, engine) if term}


def check_design_size(columns: Mapping[str, int], n_rows: int) -> None:
    """Refuse a design whose terms have these numbers of columns, if it is beyond the limits."""
    total = sum(columns.values())
    needed = _COPIES * 8 * total * n_rows
    if total <= MAX_REGRESSORS and needed <= _memory():
        return
    limit = f"the limit is {MAX_REGRESSORS:,}"
    if total <= MAX_REGRESSORS:
        limit = f"they need {needed / 1e9:.0f} GB, and this machine has {_memory() / 1e9:.0f} GB"
    widest = max(columns, key=columns.__getitem__)
    cure = "Use fewer."
    if columns[widest] > 1:
        cure = (
            f"{widest!r} alone gives {columns[widest]:,}. Put a factor after the bar, where its "
            "levels have no limit, as in '| id + state^year'."
        )
    raise ValueError(f"The regressors have at least {total:,} columns; {limit}. {cure}")
