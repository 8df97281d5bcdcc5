"""Draw the manual's chart of bias from the figures that the other benchmarks wrote.

Usage: python examples/benchmarks/chart.py
"""

import matplotlib.pyplot as plt
import numpy as np
from common import FIGURES, read_figures

STYLES = {
    "MLE": ("x", "0.45"),
    "analytical": ("+", "C1"),
    "random effects": ("^", "C4"),
    "default": ("o", "C0"),
    'prelim="posterior"': ("D", "C2"),
}
CROSSED = {
    "probit, workers": "workers and firms",
    "probit, workers, effects in two clusters": "the same, two clusters",
    "probit, gravity, 20 countries x 4 years": "three-way gravity",
    "probit, directed, 30 nodes, 6% links": "directed links",
    "probit, undirected, 30 nodes, 10% links": "undirected links",
    "probit, 20 units x 8 periods": "20 units, 8 periods",
    "probit, 56 units x 14 periods": "56 units, 14 periods",
}


def wide(title):
    cells = read_figures().query("table == @title")
    numbers = cells.value.str.extract(r"^([-+]?[\d.]+)")[0].astype(float)
    table = cells.assign(value=numbers).pivot(index="row", columns="measure", values="value")
    return table.loc[cells.row.unique()]


def four_periods(n_units, names):
    bias = wide(f"Probit panels of {n_units} units").bias
    bias.index = bias.index.str.split("; ", expand=True)
    table = bias.xs("4", level=1).unstack(sort=False)
    return table[list(names)].rename(columns=names)


def draw(axis, table, title):
    for place, name in enumerate(table):
        marker, colour = STYLES[name]
        rows = np.arange(len(table)) + 0.18 * (place - 1)
        axis.plot(table[name], rows, marker, color=colour, label=name, markersize=5)
    axis.axvspan(-3, 3, color="0.92", zorder=0)
    axis.set_xscale("symlog", linthresh=10)
    axis.set_xticks(ticks := [-100, -10, -3, 0, 3, 10, 100], map(str, ticks))
    axis.set_yticks(range(len(table)), table.index)
    axis.set(title=title, xlim=(-2000, 400), ylim=(len(table) - 0.5, -0.5))
    axis.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))


if __name__ == "__main__":
    ours = {"shrink, q=3": "default"}
    rivals = {"MLE": "MLE", "analytical": "analytical"}
    shapes = {"random effects": "random effects", **ours, "posterior, q=3": 'prelim="posterior"'}
    crossed = wide("Crossed effects, bias").loc[list(CROSSED)].rename(index=CROSSED)
    tables = {
        "Four periods, 500 units": four_periods(500, rivals | ours),
        "Four periods, 20,000 units": four_periods(20000, shapes),
        "Crossed effects (medians)": crossed[[*rivals, "q = 3"]].rename(
            columns={"q = 3": "default"}
        ),
    }
    heights = [len(table) for table in tables.values()]
    figure, axes = plt.subplots(3, figsize=(8, 8), height_ratios=heights, layout="constrained")
    for axis, (title, table) in zip(axes, tables.items()):
        draw(axis, table, title)
    axes[-1].set_xlabel("bias of a probit slope, in percent (in logs beyond 10; the band is 3)")
    figure.savefig(FIGURES.with_suffix(".png"), dpi=100)
