"""More of a program written against release 0.2.0: own classes, links, and pairs of options.

With that release (commit ffdceaa) installed, ``python -c "import release_0_2_more as r;
r.record()"`` in this folder wrote ``data/release_0_2_more``. Never rewrite those files, or adapt
this program.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from release_0_1 import fit, moments, table
from scipy import special
from statsmodels.base.model import GenericLikelihoodModel

import statsmodels_ortho
from statsmodels_ortho import OrthoFE, OrthoGMM, OrthoMixin, datasets

FOLDER = Path(__file__).parent / "data" / "release_0_2_more"
# A class that is saved by value holds the bytecode of this Python.
PYTHON = (3, 11)


class Probit(OrthoMixin, GenericLikelihoodModel):
    """Saved by its name, as a class in a user's module is."""

    support = (0, 1)

    def block_loglike(self, params, eta, endog, exog):
        return special.log_ndtr((2 * endog - 1) * (exog @ params + eta))

    def row_mean(self, params, eta, exog):
        return special.ndtr(exog @ params + eta)


def by_value():
    class Logit(OrthoMixin, GenericLikelihoodModel):
        """Saved whole, as a class in a script or a notebook is."""

        support = (0, 1)

        def block_loglike(self, params, eta, endog, exog):
            return -np.logaddexp(0, (1 - 2 * endog) * (exog @ params + eta))

        def row_mean(self, params, eta, exog):
            return special.expit(exog @ params + eta)

    return Logit.from_formula("y ~ x | id", table("logit")).fit()


def links(family, **keywords):
    rng, (a, b) = np.random.default_rng(7), np.triu_indices(16, 1)
    node, x = rng.normal(0, 0.4, 16), rng.normal(size=len(a))
    index = x / 2 + node[a] + node[b]
    y = rng.poisson(np.exp(index + 1)) if family == "poisson" else rng.logistic(index) > 0
    data = pd.DataFrame({"a": a, "b": b, "x": x, "y": y * 1, "w": 1.5 + np.sin(a + b)})
    return OrthoFE.from_formula("y ~ x | nodes(a, b)", data, family=family, **keywords)


def workers(family, regressors="x", **keywords):
    data = datasets.simulate_workers(120, 10, 5, family=family, rng=7)
    data = data[["y", "x", "worker", "firm", "year"]].assign(w=1.5 + np.sin(data.worker))
    return fit(f"y ~ {regressors} | worker + firm", data, family=family, **keywords)


def years():
    return fit("y ~ x | id + time", table("gaussian"))


def treated():
    data = table("gaussian")
    return fit("y ~ C(time, Treatment(2)):treat | id + time", data.assign(treat=data.id % 2))


# The same calls must give the same numbers today.
UNCHANGED = {
    "subclass": lambda: Probit.from_formula("y ~ x | id", table()).fit(),
    "subclass_by_value": by_value,
    "links": lambda: links("logit").fit(),
    "weighted_links": lambda: links("poisson", weights="w").fit(),
    "weighted_crossed": lambda: workers("probit", weights="w"),
    "weighted_crossed_gaussian": lambda: workers("gaussian", weights="w"),
    "lagged_crossed": lambda: workers("probit", "lag(y) + x", time="year"),
}
# These calls now give other numbers. Their files must still give the old ones.
CORRECTED = {
    "links_cluster": lambda: links("poisson").fit(cov_type="cluster"),
    "links_again": lambda: links("poisson").fit().get_robustcov_results(),
    "links_two_ways": lambda: links("poisson").fit(cov_kwds={"groups": ["a", "b"]}),
    "links_two_ways_again": lambda: links("logit").fit().get_robustcov_results(groups="a + b"),
    "moments": lambda: years().effect_moments(),
    "function": lambda: years().average(np.tanh),
    "gmm": lambda: OrthoGMM(years().model, moments, {"mean": 0.0, "variance": 1.0}).fit(),
    "path": lambda: years().model.fit_orders([2, 3], targets="effect_moments"),
    "reference": treated,
    "contrasts": lambda: fit("y ~ C(g, Treatment('b')) | id", table()).get_margeff(variables="g"),
}


def numbers(res):
    """Return what the results hold, and what can be derived from them."""
    if hasattr(res, "orders"):
        return numbers(res.targets["effect_moments"][3])
    found = {"params": res.params, "bse": res.bse, "move": res.q_diagnostic().move}
    if hasattr(res, "get_margeff"):
        effects = res.get_margeff()
        found.update(margeff=effects.params, margeff_se=effects.bse, fitted=res.fittedvalues[:5])
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def record():
    warnings.simplefilter("ignore", statsmodels_ortho.OrthoWarning)
    results = {name: make() for name, make in (UNCHANGED | CORRECTED).items()}
    FOLDER.mkdir()
    for name, res in results.items():
        res.save(FOLDER / f"{name}.pickle")
    contents = {
        "numbers": {name: numbers(res) for name, res in results.items()},
        "summaries": {name: res.summary().as_text() for name, res in results.items()},
    }
    for name, entries in contents.items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
