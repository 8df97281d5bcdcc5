"""Errors for rows that share a node, in either column."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import links

from statsmodels_ortho import InferenceWarning, OrthoFE

N, LINKS = 36, "y ~ x | nodes(a, b)"
quiet = pytest.mark.filterwarnings("ignore::statsmodels_ortho.OrthoWarning")


def dependent(family="gaussian", seed=0, n=N):
    """Return links whose slope has a part from each end, with the ends in any order."""
    rng, (a, b) = np.random.default_rng(seed), np.triu_indices(n, 1)
    own, x, swap = rng.normal(0, 0.3, n), rng.normal(size=len(a)), rng.random(len(a)) < 0.5
    index = (0.5 + own[a] + own[b]) * x
    y = rng.normal(index, 0.5) if family == "gaussian" else rng.poisson(np.exp(index + 1))
    return pd.DataFrame({"a": np.where(swap, b, a), "b": np.where(swap, a, b), "x": x, "y": y})


def by_pairs_of_rows(data, dummies, family):
    """Return the slope's error from every two rows that have a node in common."""
    design = np.c_[data.x, dummies]
    glm = sm.GLM(data.y.to_numpy(), design, getattr(sm.families, family.title())()).fit(tol=1e-12)
    bread = np.linalg.pinv(design.T * glm.family.weights(glm.mu) @ design, rcond=1e-10)
    influence = design @ bread[0] * glm.resid_response
    ends = np.eye(N)[data.a] + np.eye(N)[data.b]
    return np.sqrt(influence @ (ends @ ends.T > 0) @ influence)


@quiet
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_every_spelling_gives_the_dyadic_sandwich(family):
    data = dependent(family)
    expected = by_pairs_of_rows(data, np.eye(N)[data.a] + np.eye(N)[data.b], family)
    expected *= np.sqrt(N / (N - 1))
    model = OrthoFE.from_formula(LINKS, data, family=family)
    spellings = ["nodes(a, b)", "nodes(b, a)", ["a", "b"], "a + b", data[["b", "a"]]]
    found = [model.fit(cov_kwds={"groups": groups}) for groups in spellings]
    found += [model.fit(cov_type="cluster"), model.fit().get_robustcov_results()]
    for res in found:
        assert res.cov_type == "cluster" and res.bse["x"] == pytest.approx(expected, rel=1e-5)
    replayed = pickle.loads(pickle.dumps(found[-2])).get_margeff()
    assert replayed.bse["x"] == pytest.approx(found[0].get_margeff().bse["x"])
    assert model.fit().cov_type == "nonrobust"


@quiet
def test_directed_flows_can_be_clustered_by_nodes():
    there = dependent("poisson")
    back = dependent("poisson", seed=1).assign(a=there.b, b=there.a)
    data = pd.concat([there, back], ignore_index=True)
    res = OrthoFE.from_formula("y ~ x | a + b", data, family="poisson").fit(
        cov_kwds={"groups": "nodes(a, b)", "use_correction": False}
    )
    dummies = np.c_[np.eye(N)[data.a], np.eye(N)[data.b][:, 1:]]
    assert res.bse["x"] == pytest.approx(by_pairs_of_rows(data, dummies, "poisson"), rel=1e-5)


def test_model_based_errors_warn_if_robust_ones_are_much_larger():
    with pytest.warns(InferenceWarning, match="'x' are up to .* Use cov_type='cluster'"):
        OrthoFE.from_formula(LINKS, dependent()).fit()
    for family in ("gaussian", "poisson", "logit"):
        assert OrthoFE.from_formula(LINKS, links(family, N), family=family).fit().converged


def test_clusters_by_one_end_warn():
    with pytest.warns(InferenceWarning, match="follow one end of each link"):
        OrthoFE.from_formula(LINKS, dependent()).fit(cov_kwds={"groups": "a"})


@quiet
@pytest.mark.slow
def test_intervals_by_nodes_cover_where_model_based_ones_do_not():
    fits = [OrthoFE.from_formula(LINKS, dependent(seed=seed, n=50)).fit() for seed in range(200)]
    by_nodes = [res.get_robustcov_results() for res in fits]
    model, nodes = (
        np.mean([abs(res.params["x"] - 0.5) < 1.96 * res.bse["x"] for res in each])
        for each in (fits, by_nodes)
    )
    assert model < 0.6 and 0.89 < nodes < 0.99
