"""A program written against release 0.2.0, on what that release added.

With that release installed, ``python -c "import release_0_2 as r; r.record()"`` in this folder
wrote ``data/release_0_2``. As for release 0.1: never rewrite those files, or adapt this program.
"""

import json
import warnings
from pathlib import Path

import numpy as np
from release_0_1 import fit, interface, table

import statsmodels_ortho
from statsmodels_ortho import OrthoFE, datasets

FOLDER = Path(__file__).parent / "data" / "release_0_2"


def workers(family):
    data = datasets.simulate_workers(80, 10, 3, family=family, rng=7)
    return fit("y ~ x | worker + firm", data[["y", "x", "worker", "firm"]], family=family)


def weighted():
    model = OrthoFE.from_formula(
        "y ~ x | id + time", table("poisson"), family="poisson", weights="w"
    )
    return model.fit().get_robustcov_results(groups=["id", "time"])


def ordered():
    data = table("gaussian")
    return fit("y ~ x | id", data.assign(y=np.digitize(data.y, [-1, 1])), family="oprobit")


def indicators():
    return fit("y ~ i(time, ref=2) + i(g, x) | id", table(), family="logit", time="time")


PROGRAM = {
    "crossed": lambda: workers("probit"),
    "components": lambda: workers("gaussian").variance_components(),
    "weighted": weighted,
    "ordered": ordered,
    "trials": lambda: fit("I(y + (w > 2)) ~ x | id", table(), family="logit", trials=2),
    "posterior": lambda: OrthoFE.from_formula("y ~ x | id", table(), family="probit").fit(
        prelim="posterior"
    ),
    "indicators": indicators,
    "subgroups": lambda: indicators().average_outcome(by=["g", "time"]),
    "levels": lambda: fit("y ~ x | id + time", table("gaussian")).term_effects("time"),
    "check": lambda: indicators().check_likelihood(19, rng=0),
}


def numbers(res):
    """Return what the results hold, and some of what can be derived from them."""
    found = {name: getattr(res, name) for name in ("params", "bse", "table") if hasattr(res, name)}
    if hasattr(res, "get_margeff"):
        found.update(margeff=res.get_margeff().params, resid=res.resid_pearson[:5])
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def record():
    warnings.simplefilter("ignore", statsmodels_ortho.OrthoWarning)
    results = {name: make() for name, make in PROGRAM.items()}
    FOLDER.mkdir()
    for name, res in results.items():
        res.save(FOLDER / f"{name}.pickle")
    contents = {
        "numbers": {name: numbers(res) for name, res in results.items()},
        "summaries": {name: res.summary().as_text() for name, res in results.items()},
        "interface": interface(
            {name: results[name] for name in ("crossed", "components", "check")}
        ),
    }
    for name, entries in contents.items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
