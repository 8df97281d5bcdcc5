"""Time this package and a baseline, and print the ratios.

Usage: python examples/benchmarks/speed.py [panels] [analyses] [growth] [scaling] [teams] [startup]
"panels" and "analyses" need R with fixest, or else pyfixest.
"""

import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import peer
from common import print_table, seconds
from speed_jobs import ANALYSES, JOBS

from statsmodels_ortho import OrthoFE, OrthoTeams, OrthoWarning, datasets

FIRST_FIT = (
    "from statsmodels_ortho import OrthoFE, datasets; OrthoFE.from_formula("
    "'union ~ married + exper | nr', datasets.load_wage_panel(), family='probit').fit()"
)


def fit(job, data):
    def run():
        model = OrthoFE.from_formula(job.formula(data), data, family=job.family)
        return model.fit(correct=job.correct).bse

    return run


def row(job, ours, baseline, theirs):
    return [job, f"{ours:.2f} s", baseline, f"{theirs:.2f} s", f"{ours / theirs:.2f}"]


def panels():
    for job in JOBS:
        data, family = job.data(), job.rival or job.family
        formula = job.formula(data, "positive" if family == "probit" else "y")
        repeats = 3 if len(data) > 100_000 else 7
        theirs = peer.seconds(formula, data, family, repeats)
        yield row(job.name, seconds(fit(job, data), repeats), f"{peer.name()}, {family}", theirs)


def analyse(job, data, margins=True):
    def run():
        time = "year" if job.lagged else None
        model = OrthoFE.from_formula(job.formula(data), data, family="probit", time=time)
        fitted = model.fit(prelim=job.prelim)
        return (fitted.get_margeff() if margins else fitted).bse

    return run


def analyses():
    for job in ANALYSES:
        data = job.data(1, job.n_regressors)
        alone, ours = (seconds(analyse(job, data, margins), 5) for margins in (False, True))
        if job.lagged:  # the peer is given its lag ready made
            data = data.assign(last=data.groupby("id").y.shift()).dropna()
        theirs = peer.seconds(job.formula(data, "last"), data, "probit", 5)
        cells = [f"{each:.2f} s" for each in (alone, ours, theirs)]
        yield [job.name, *cells, f"{ours / theirs:.2f}"]


def growth():
    def times(job, units, regressors, margins, repeats=3):
        return seconds(
            analyse(job, job.data(units, regressors * job.n_regressors), margins), repeats
        )

    for job in ANALYSES:
        alone, whole = times(job, 1, 1, False), times(job, 1, 1, True)
        ratios = times(job, 1, 3, False) / alone, times(job, 1, 3, True) / whole
        ratios += (times(job, 10, 1, True, 0) / (10 * whole),)
        yield [job.name, *(f"{each:.2f}" for each in ratios)]


def per_row(job, times):
    """Return the microseconds and the peak bytes that a fit takes for each row."""
    data = job.data(times)
    elapsed = seconds(fit(job, data), 2 if times > 1 else 5)
    tracemalloc.start()
    fit(job, data)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([1e6 * elapsed, peak]) / len(data)


def scaling():
    for job in JOBS:
        small, large = per_row(job, 1), per_row(job, 10)
        (time_ratio, memory_ratio), cost = large / small, f"{small[1]:.0f}"
        yield [job.name, cost, f"{time_ratio:.2f}", f"{memory_ratio:.2f}"]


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
    triples = datasets.simulate_teams(
        3000, 1500, n_triples=1500, beta=1.3, gamma=0.5, sigma2=(0.3, 0.4), rng=0
    )
    of_three = OrthoTeams.from_formula(
        "quality ~ 1 | team(author1, author2, author3)", triples, max_size=3
    )
    ours = seconds(lambda: of_three.fit(n_splits=10, rng=0).bse)
    yield row("1,500 pairs and 1,500 triples, q = 4, 10 splits", ours, name, baseline)
    yield row("the paper's whole job, 2 workers", seconds(whole_job, 0), name, baseline)


def startup():
    def process(code):
        return lambda: subprocess.run([sys.executable, "-c", code], check=True)

    baseline, name = seconds(process("import statsmodels.api"), 5), "import statsmodels.api"
    yield row("import and first wage-panel fit", seconds(process(FIRST_FIT), 5), name, baseline)


HEADERS = {
    "analyses": ["probit", "the fit", "with marginal effects", "the peer's fit", "ratio"],
    "growth": ["probit", "three times the regressors: fit", "both", "ten times the rows, per row"],
    "scaling": ["job", "bytes per row", "time at ten times the rows", "memory"],
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", OrthoWarning)
    parts = {part.__name__: part for part in (panels, analyses, growth, scaling, teams, startup)}
    for name in sys.argv[1:] or parts:
        header = HEADERS.get(name, ["job", "ours", "baseline", "its figure", "ratio"])
        print_table(name, header, list(parts[name]()))
