"""Helpers that the benchmark scripts share."""

import warnings

import numpy as np
from joblib import Parallel, delayed

from statsmodels_ortho import OrthoWarning


def _quietly(function, *arguments):
    with warnings.catch_warnings():
        # Failures come back as NaN and are counted.
        warnings.simplefilter("ignore", OrthoWarning)
        return function(*arguments)


def repeat(function, n_draws, n_jobs, *arguments):
    """Return the array of ``function(seed, *arguments)`` for the seeds 0, 1, ..."""
    jobs = (delayed(_quietly)(function, seed, *arguments) for seed in range(n_draws))
    return np.array(Parallel(n_jobs=n_jobs)(jobs), dtype=float)


def print_table(title, header, rows):
    """Print a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n")
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), flush=True)
