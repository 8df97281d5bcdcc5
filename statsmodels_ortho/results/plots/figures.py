"""Plots. matplotlib is optional, so it is imported only here and only when needed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Axes, Figure
from ...core.arrays import Array
from ...core.ces import log_output


def new_axes(
    ax: Axes | None, count: int, single: tuple[float, float] = (5.5, 3.8)
) -> tuple[Any, list[Any]]:
    if not count:
        raise ValueError("There is nothing to draw: the result has no estimates.")
    if ax is not None:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) != count:
            raise ValueError(
                f"This plot has {count} panel(s) but ax holds {len(axes)}. Pass one each, or "
                "choose names."
            )
        return axes[0].figure, axes
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = single if count == 1 else (3.8 * columns, 2.9 * rows)
    figure, grid = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.ravel()[count:]:
        spare.remove()
    return figure, list(grid.ravel()[:count])


def plain_text(text: object) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(text).replace("$", r"\$")


def plot_orders(
    frame: pd.DataFrame, labels: Sequence[str], alpha: float, ax: Axes | None
) -> Figure:
    """Draw estimates and intervals; `frame` has one row per name and order."""
    names = list(dict.fromkeys(frame["name"]))
    figure, axes = new_axes(ax, len(names))
    places = np.arange(len(labels))
    for axis, name in zip(axes, names):
        part = frame[frame["name"] == name]
        estimate = part["estimate"].to_numpy()
        axis.errorbar(places, estimate, part["upper"].to_numpy() - estimate, fmt="o", capsize=3)
        for place in places[np.isnan(estimate)]:
            axis.text(
                place,
                0.5,
                "no root",
                transform=axis.get_xaxis_transform(),
                rotation=90,
                ha="center",
                va="center",
                color="gray",
            )
        axis.set_xticks(places, labels)
        axis.set(
            title=plain_text(name),
            xlabel="order q",
            ylabel=f"estimate, {1 - alpha:.0%} interval",
            xlim=(-0.5, len(labels) - 0.5),
        )
    return figure


def _bins(count: int) -> int:
    return int(np.clip(np.sqrt(count) * 1.5, 8, 60))


def plot_histograms(
    values: pd.DataFrame, marks: pd.Series | None, unit: str, ax: Axes | None
) -> Figure:
    figure, axes = new_axes(ax, values.shape[1])
    for axis, (name, column) in zip(axes, values.items()):
        finite = column[np.isfinite(column)]
        axis.hist(finite, bins=_bins(len(finite)), edgecolor="white", linewidth=0.4)
        left_out = f" ({len(column) - len(finite)} not finite)" * (len(finite) < len(column))
        axis.set(xlabel=plain_text(name), ylabel=f"{unit}{left_out}")
        if marks is not None:
            axis.axvline(marks[name], color="black", linestyle="--", label="estimate")
            axis.legend(frameon=False)
    return figure


def plot_distribution(means: pd.Series, density: pd.Series, ax: Axes | None) -> Figure:
    figure, (axis,) = new_axes(ax, 1)
    axis.hist(means, bins=_bins(len(means)), density=True, color="0.8", label="posterior means")
    axis.plot(density.index, density, label="fitted distribution")
    seen = density.index[density > 2e-3 * density.max()]
    axis.set(xlabel="effect", ylabel="density", xlim=(seen[0], seen[-1]))
    axis.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2)
    return figure


def plot_production(
    effects: Array, beta: float, gamma: float, variance: float, ax: Axes | None
) -> Figure:
    figure, (axis,) = new_axes(ax, 1)
    low, high = np.exp(np.quantile(effects, [0.02, 0.95]))
    first = np.linspace(low, high, 200)
    for share in (0.9, 0.75, 0.5, 0.25, 0.1):
        partner = np.full(len(first), np.quantile(effects, share))
        output = np.exp(log_output(np.array([np.log(first), partner]), beta, gamma) + variance / 2)
        axis.plot(first, output, label=f"{np.exp(partner[0]):.3g} ({share:.0%})")
    axis.set(
        xlabel="first member's effect, in levels",
        ylabel="expected output of the pair",
        title=f"Production function, gamma = {gamma:.2f}",
    )
    axis.legend(
        title="partner's effect (percentile)",
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        ncols=2,
    )
    return figure
