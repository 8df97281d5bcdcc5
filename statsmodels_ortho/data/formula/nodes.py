"""Undirected links: a group term whose two columns name levels of one kind."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._combinations import Feature, Situation
from ..._errors import FormulaError
from ...core.arrays import Array
from ..inputs.columns import rows_text
from ..inputs.factors import Factor, combined
from ..inputs.request import Request
from .syntax import GroupTerm


def node_factor(columns: dict[str, pd.Series]) -> Factor:
    """Code both ends, which are the first two columns, within the values of any others."""
    ends = list(columns.values())[:2]
    if ends[0].dtype != ends[1].dtype and not all(end.dtype.kind in "iuf" for end in ends):
        ends = [end.astype(object) for end in ends]
    stacked = {"<node>": pd.concat(ends, ignore_index=True)}
    for name, values in list(columns.items())[2:]:
        stacked[name] = pd.concat([values, values], ignore_index=True)
    codes, levels = combined(stacked)
    return Factor(codes.reshape(2, -1), levels)


def nodes_place(request: Request, lagged: bool) -> int:
    """Return the place of the nodes among the terms, refusing what needs a unit instead."""
    places = [place for place, term in enumerate(request.terms) if term.linked]
    name = request.terms[places[0]].name
    if len(places) > 1:
        raise FormulaError("Only one group term can have nodes(). Keep the finest.")
    timed = lagged or request.time_step is not None or request.unit not in (None, name, places[0])
    flags = {Feature.SLOPES: any(term.slopes for term in request.terms), Feature.HISTORY: timed}
    Situation(words={"term": name}).where(flags).check(Feature.LINKS)
    return places[0]


def check_links(term: GroupTerm, ends: Array, occasions: list[Array], labels: pd.Index) -> None:
    """Refuse self-links, and a pair that is listed twice on one occasion."""
    first, second = term.factors[:2]
    loops = ends[0] == ends[1]
    if loops.any():
        raise ValueError(
            f"In {term.name}, a node is linked to itself in {rows_text(labels[loops])}. Leave "
            f"those out, as with subset=data[{first!r}] != data[{second!r}]."
        )
    keys = pd.DataFrame(dict(enumerate([*np.sort(ends, axis=0), *occasions])))
    again = keys.duplicated().to_numpy()
    if again.any():
        raise ValueError(
            f"In {term.name}, a pair is listed again, in one order or the other, in "
            f"{rows_text(labels[again])}, and would count twice. If each link is listed both ways, "
            f"keep one with subset=data[{first!r}] < data[{second!r}]. If links have a direction, "
            f"write '| {first} + {second}'. If pairs are observed repeatedly, tell the occasions "
            "apart with time= or with another group term."
        )
