"""Time this package and a baseline in one process, and print the ratios.

Usage: python examples/benchmarks/speed.py [panels] [scaling] [teams] [startup]
The panels part needs pyfixest.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from common import print_table

from statsmodels_ortho import OrthoFE, OrthoTeams, datasets

FORMULA = "y ~ x1 + x2 + x3 + x4 + x5 | id"
FIRST_FIT = (
    "from statsmodels_ortho import OrthoFE, datasets; OrthoFE.from_formula("
    "'union ~ married + exper | nr', datasets.load_wage_panel(), family='probit').fit()"
)


def seconds(job, repeats=3):
    """Return the median time, after a first call that compiles and warms up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:] or times))


def panel(family, n_units=125_000, n_periods=8):
    rng = np.random.default_rng(0)
    effect = np.repeat(rng.normal(size=n_units), n_periods)
    x = rng.normal(size=(len(effect), 5)) + effect[:, None] / 2
    index = x @ [0.5, -0.25, 0.125, -0.125, 0.0] + effect
    if family == "poisson":
        y = rng.poisson(np.exp(index / 2))
    else:
        y = (rng.normal if family == "probit" else rng.logistic)(index) > 0
    data = pd.DataFrame(x, columns=[f"x{k}" for k in range(1, 6)])
    return data.assign(id=np.repeat(np.arange(n_units), n_periods), y=y.astype(int))


def fit(data, family="probit"):
    return lambda: OrthoFE.from_formula(FORMULA, data, family=family).fit().bse


def row(job, ours, baseline, theirs):
    return [job, f"{ours:.2f} s", baseline, f"{theirs:.2f} s", f"{ours / theirs:.2f}"]


def panels():
    import pyfixest

    def rival(data, family):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if family == "poisson":
                return pyfixest.fepois(FORMULA, data, vcov={"CRV1": "id"})
            return pyfixest.feglm(FORMULA, data, family=family, vcov={"CRV1": "id"})

    for family in ("probit", "logit", "poisson"):
        data = panel(family)
        theirs = seconds(lambda data=data, family=family: rival(data, family))
        name = f"pyfixest {pyfixest.__version__}, uncorrected"
        yield row(
            f"{family}, 125,000 units x 8 rows, 5 regressors",
            seconds(fit(data, family)),
            name,
            theirs,
        )


def scaling():
    base = seconds(fit(panel("probit")))
    for name, shape in (
        ("ten times the units", (1_250_000, 8)),
        ("four times the rows per unit", (125_000, 32)),
    ):
        data = panel("probit", *shape)
        yield row(
            f"{name}, per million rows",
            seconds(fit(data), 2) * 1e6 / len(data),
            "the probit job",
            base,
        )
        tracemalloc.start()
        fit(data)()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        allowed = 5 * data.memory_usage().sum() / 1e6 + 400
        yield [
            f"{name}, peak memory",
            f"{peak:.0f} MB",
            "5 x the input + 400 MB",
            f"{allowed:.0f} MB",
            f"{peak / allowed:.2f}",
        ]


def teams():
    rng = np.random.default_rng(0)
    matrices, vectors = rng.normal(size=(9163, 27, 27)), rng.normal(size=(9163, 27, 1))
    baseline = seconds(lambda: [np.linalg.solve(matrices, vectors) for _ in range(100)], 1)
    data, name = datasets.simulate_teams(rng=0), "solving 916,300 systems of 27 x 27"

    def model():
        return OrthoTeams.from_formula("quality ~ 1 | team(author1, author2)", data)

    def whole_job():
        options = {"n_boot": 200, "n_splits": 10, "n_jobs": 2}
        path = model().fit_orders(
            range(7), targets=["observed", "random"], rng=0, cov_type="bootstrap", cov_kwds=options
        )
        return path.summary()

    yield row(
        "teams, EconLit size, q = 6, 100 splits",
        seconds(lambda: model().fit(q=6, rng=0).bse),
        name,
        baseline,
    )
    yield row("the paper's whole job, 2 workers", seconds(whole_job, 0), name, baseline)


def startup():
    def process(code, **environment):
        return lambda: subprocess.run(
            [sys.executable, "-c", code], check=True, env={**os.environ, **environment}
        )

    baseline, name = seconds(process("import statsmodels.api"), 5), "import statsmodels.api"
    yield row("import and first wage-panel fit", seconds(process(FIRST_FIT), 5), name, baseline)
    with tempfile.TemporaryDirectory() as empty:
        yield row(
            "the same when the loops compile",
            seconds(process(FIRST_FIT, NUMBA_CACHE_DIR=empty), 0),
            name,
            baseline,
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (panels, scaling, teams, startup)}
    rows = [line for name in sys.argv[1:] or parts for line in parts[name]()]
    print_table("Speed", ["job", "ours", "baseline", "its figure", "ratio"], rows)
