"""Estimates with their intervals, by name or along the levels of one variable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._typing import Axes, Figure
from ..data.columns import listed
from .plots import new_axes, plain_text
from .state import Levels

_MARKERS, _MOST_TICKS = "osD^vP", 16


class _Along(NamedTuple):
    """Names as points: each one's series and place, and each series' reference places."""

    variable: str
    points: dict[str, tuple[str, float]]
    references: dict[str, list[float]]
    ticks: dict[float, str]


def intervals(res: Any, alpha: float, respell: bool) -> pd.DataFrame:
    """Return the estimates and the limits of any results of statsmodels or pyfixest, by name."""
    if isinstance(getattr(res, "params", None), pd.Series) and hasattr(res, "conf_int"):
        parts = [res.params, res.conf_int(alpha)]
    elif hasattr(res, "coef") and hasattr(res, "confint"):
        parts = [res.coef(), res.confint(alpha)]
    else:
        raise TypeError(
            f"others must hold results whose estimates have names, not {type(res).__name__}."
        )
    out = pd.concat(parts, axis=1).set_axis(["estimate", "lower", "upper"], axis=1)
    if not respell:
        return out
    # pyfixest writes a level that is held as a float with its decimal point.
    return out.set_axis(out.index.astype(str).str.replace(r"(::-?\d+)\.0\b", r"\1", regex=True))


def _parsed(name: str, terms: Sequence[Levels]) -> tuple[Levels, str, str] | None:
    """Split a name into its term, its level, and the rest, which tells series apart."""
    for term in sorted(terms, key=lambda term: -len(term["by"])):
        before, found, after = name.partition(f"{term['variable']}::")
        for label in sorted(term["labels"], key=len, reverse=True) if found else ():
            rest = after.removeprefix(label)
            whole = before[-1:] in ("", ":") and rest[:1] in ("", ":", " ")
            if rest != after and whole and (term["by"] in rest or not rest.startswith(":")):
                return term, label, (before + rest).strip(":| ")
    return None


def _places(labels: list[str], used: set[str], references: set[str]) -> dict[str, float]:
    """Place the levels to draw. A reference far from the others only marks the never treated."""
    values = pd.to_numeric(pd.Series(labels, labels), errors="coerce")
    shown = [label for label in labels if label in used | references]
    if not values.isna().any():
        own = np.sort(values[list(used)].to_numpy(dtype=float))
        gaps = np.diff(own[np.isfinite(own)])
        reach = 2 * (np.median(gaps) if len(gaps) else 1.0)
        near = [one for one in references if own[0] - reach <= values[one] <= own[-1] + reach]
        if not near and len(references) == 1 and np.isfinite(values[list(references)]).all():
            near = list(references)
        shown = [label for label in labels if label in used or label in near]
        steps = np.diff(values[shown].to_numpy(dtype=float))
        regular = not len(steps) or steps.min() > 0 and steps.max() <= 10 * np.median(steps)
        if regular and np.isfinite(values[shown]).all():
            return values[shown].astype(float).to_dict()
    return {label: float(place) for place, label in enumerate(shown)}


def _along(names: list[str], terms: Sequence[Levels]) -> _Along | None:
    """Arrange the names along one variable, if all of them are its levels."""
    parts = [part for name in names if (part := _parsed(name, terms))]
    if len(parts) < len(names) or len({term["variable"] for term, _, _ in parts}) > 1:
        return None
    references = {series: term["references"] for term, _, series in parts}
    used, first = {label for _, label, _ in parts}, parts[0][0]
    places = _places(first["labels"], used, set().union(*references.values()))
    return _Along(
        first["variable"],
        {name: (series, places[label]) for name, (_, label, series) in zip(names, parts)},
        {key: [places[one] for one in each if one in places] for key, each in references.items()},
        {place: label for label, place in places.items()},
    )


def _offsets(count: int, step: float) -> np.ndarray:
    return (np.arange(count) - (count - 1) / 2) * step * min(0.18, 0.7 / count)


def _errors(table: pd.DataFrame) -> list[pd.Series]:
    return [table["estimate"] - table["lower"], table["upper"] - table["estimate"]]


def _draw_along(axis: Any, tables: Mapping[str, pd.DataFrame], along: _Along) -> None:
    lines = []
    for title, table in tables.items():
        for series, references in along.references.items():
            part = table.loc[[name for name in table.index if along.points[name][0] == series]]
            words = [title] if len(tables) > 1 else []
            words += [series] if len(along.references) > 1 else []
            if len(part):
                lines.append((", ".join(words), part, references))
    ticks = sorted(along.ticks)
    offsets = _offsets(len(lines), np.diff(ticks).min() if len(ticks) > 1 else 1.0)
    for k, ((label, part, references), offset) in enumerate(zip(lines, offsets)):
        places = np.array([along.points[name][1] for name in part.index]) + offset
        style = {"marker": _MARKERS[k % len(_MARKERS)], "color": f"C{k}", "linestyle": ""}
        axis.errorbar(places, part["estimate"], _errors(part), label=plain_text(label), **style)
        axis.plot(
            np.add(references, offset), np.zeros(len(references)), markerfacecolor="white", **style
        )
    for place in set().union(*along.references.values()):
        axis.axvline(place, color="0.75", linestyle=":", zorder=0)
    ticks = ticks[:: -(-len(ticks) // _MOST_TICKS)]
    labels = [plain_text(along.ticks[place]) for place in ticks]
    slanted = {"rotation": 45, "ha": "right"} if sum(map(len, labels)) > 44 else {}
    axis.set_xticks(ticks, labels, **slanted)
    axis.axhline(0, color="0.5", linewidth=0.8, zorder=0)
    axis.set_xlabel(plain_text(along.variable))


def _draw_by_name(axis: Any, tables: Mapping[str, pd.DataFrame], names: list[str]) -> None:
    for k, ((title, table), offset) in enumerate(zip(tables.items(), _offsets(len(tables), 1.0))):
        places = np.array([names.index(name) for name in table.index]) + offset
        axis.errorbar(
            table["estimate"], places, xerr=_errors(table), fmt=_MARKERS[k % len(_MARKERS)],
            color=f"C{k}", label=plain_text(title) if len(tables) > 1 else "",
        )  # fmt: skip
    axis.set_yticks(range(len(names)), [plain_text(name) for name in names])
    axis.set_ylim(len(names) - 0.5, -0.5)
    axis.axvline(0, color="0.5", linewidth=0.8, zorder=0)


def plot_coefficients(
    tables: Mapping[str, pd.DataFrame],
    names: list[str],
    terms: Sequence[Levels],
    measure: str,
    ax: Axes | None,
) -> Figure:
    """Draw the named rows of each table of `intervals`."""
    for title, table in tables.items():
        if not table.index.isin(names).any():
            raise ValueError(
                f"{title!r} has none of the estimates to plot ({listed(names, 3)}); it has "
                f"{listed(table.index, 3)}."
            )
    tables = {title: table[table.index.isin(names)] for title, table in tables.items()}
    along = _along(names, terms)
    height = 1.2 + len(names) * (0.18 + 0.1 * len(tables))
    figure, (axis,) = new_axes(ax, 1, (6.0, 3.8 if along else max(height, 2.2)))
    if along is None:
        _draw_by_name(axis, tables, names)
    else:
        _draw_along(axis, tables, along)
    axis.set(**{"ylabel" if along else "xlabel": plain_text(measure)})
    if count := len(axis.get_legend_handles_labels()[1]):
        axis.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(count, 3))
    return figure
