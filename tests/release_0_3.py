"""A program written against release 0.3.0, on what that release added.

With that release installed, ``python -c "import release_0_3 as r; r.record()"`` in this folder
wrote ``data/release_0_3``. As for release 0.1: never rewrite those files, or adapt this program.
"""

import json
import warnings
from pathlib import Path

import numpy as np
from release_0_1 import fit, interface, table

import statsmodels_ortho
from statsmodels_ortho import OrthoFE, OrthoTeams, Tobit, datasets

FOLDER = Path(__file__).parent / "data" / "release_0_3"
KINDS = ["lags", "margeff", "treated", "wild", "triples"]


def dynamic(past, family, **keywords):
    data = table(family, 80, 6)
    return fit(f"y ~ {past} + x | id", data, family=family, time="time", **keywords)


def workers(formula, family, **keywords):
    data = datasets.simulate_workers(80, 10, 4, family=family, rng=7)
    data = data[["y", "x", "worker", "firm", "year"]].assign(w=1.5 + np.sin(data.index))
    return fit(formula, data, family=family, time="year", **keywords)


def policy(family):
    data = table(family, 96, 4).assign(state=lambda d: d.id % 12)
    data["cohort"] = np.array([3, 4, 0])[data.state % 3]
    data["since"] = np.where(data.cohort > 0, data.time - data.cohort, -1).clip(-1)
    formula = "y ~ i(since, C(cohort), ref=-1) + x | id + time"
    model = OrthoFE.from_formula(formula, data, family=family, time="time", weights="w")
    return model.fit(cov_kwds={"groups": "state"})


def links():
    data = table("gaussian", 20, 8).assign(a=lambda d: d.id, b=lambda d: (d.id + d.time) % 20)
    return fit("y ~ x | a + b", data).get_robustcov_results(groups="nodes(a, b)")


def top_coded():
    data = table("gaussian").assign(top=lambda d: d.time / 2)
    return fit("y ~ x | id", data.assign(y=data.y.clip(upper=data.top)), family=Tobit(None, "top"))


def triples():
    data = datasets.simulate_teams(150, 100, n_triples=100, sigma2=(0.2, 0.2), rng=7)
    formula = "quality ~ 1 | team(author1, author2, author3)"
    return OrthoTeams.from_formula(formula, data, max_size=3).fit(2, n_splits=1, rng=0)


PROGRAM = {
    "lags": lambda: dynamic("lag(y) + lag(y, 2)", "probit"),
    "margeff": lambda: dynamic("lag(y) + past_sum(y)", "logit").get_margeff(dummy=True),
    "counts": lambda: dynamic("np.log1p(lag(y))", "poisson"),
    "long_run": lambda: dynamic("lag(y) + lag(y, 2)", "gaussian", weights="w").long_run_effects(),
    "lag_crossed": lambda: workers("y ~ lag(y) + x | worker + firm", "probit"),
    "row_weights": lambda: workers("y ~ x | worker + firm", "probit", weights="w"),
    "half_panel": lambda: dynamic("w", "probit").bias_corrected("half_panel"),
    "analytical": lambda: workers("y ~ x | worker + firm", "poisson").bias_corrected("analytical"),
    "auto": lambda: OrthoFE.from_formula("y ~ x | id", table(), family="logit").fit(q="auto"),
    "crv2": lambda: policy("gaussian").get_robustcov_results("cluster-crv2", groups="state"),
    "crv3": lambda: policy("poisson").get_robustcov_results("cluster-crv3", groups="state"),
    "treated": lambda: policy("probit").treatment_effects("since"),
    "wild": lambda: policy("gaussian").wild_test("x = 1", 199, rng=0),
    "nodes": links,
    "top_coded": top_coded,
    "triples": triples,
}


def numbers(res):
    """Return what the results hold, and some of what can be derived from them."""
    if not hasattr(res, "params"):
        found = {"pvalue": res.pvalue, "statistic": res.statistic, "interval": res.conf_int()}
    else:
        found = {"params": res.params, "bse": res.bse, "df": res.df_inference}
        if hasattr(res, "get_margeff"):
            effects = res.get_margeff()
            found.update(margeff=effects.params, margeff_se=effects.bse)
        elif hasattr(res, "average_output"):
            output = res.average_output(size=3)
            found.update(output=output.params, output_se=output.bse)
        else:
            found["move"] = res.q_diagnostic().move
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
        "interface": interface({name: results[name] for name in KINDS}),
    }
    for name, entries in contents.items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
