"""Helpers that the benchmark scripts share."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from statsmodels_ortho import OrthoWarning

FIGURES = Path(__file__).parents[2] / "docs" / "accuracy.csv"


def _quietly(function, *arguments):
    with warnings.catch_warnings():
        # Failures come back as NaN and are counted.
        warnings.simplefilter("ignore", OrthoWarning)
        return function(*arguments)


def repeat(function, n_draws, n_jobs, *arguments):
    """Return the array of ``function(seed, *arguments)`` for the seeds 0, 1, ..."""
    jobs = (delayed(_quietly)(function, seed, *arguments) for seed in range(n_draws))
    return np.array(Parallel(n_jobs=n_jobs)(jobs), dtype=float)


def seconds(call, repeats=3):
    """Return the median time, after a first call that compiles and warms up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:] or times))


def with_failures(cell, count):
    """Add to a table's cell the number of samples that it leaves out, if any."""
    return f"{cell} ({count} failed)" if count else cell


def print_table(title, header, rows):
    """Print a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n")
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), flush=True)


def read_figures():
    return pd.read_csv(FIGURES, dtype=str, keep_default_na=False)


def publish(title, header, rows, labels=1):
    """Print a table, and put its rows in place of the same ones in the manual's CSV file.

    The first `labels` columns name a row.
    """
    print_table(title, header, rows)
    cells = [
        (title, "; ".join(map(str, row[:labels])), measure, str(value))
        for row in rows
        for measure, value in zip(header[labels:], row[labels:])
    ]
    table = pd.DataFrame(cells, columns=["table", "row", "measure", "value"])
    table = pd.concat([read_figures(), table]) if FIGURES.exists() else table
    table = table.groupby(["table", "row", "measure"], sort=False, as_index=False).last()
    table.to_csv(FIGURES, index=False, lineterminator="\n")


def run_parts(description, parts, warn):
    """Run the parts that the command line names, or all. `warn` is a filter's action."""
    parts = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    warnings.simplefilter(warn, OrthoWarning)
    for name in options.parts:
        parts[name](options)
