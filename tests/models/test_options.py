"""Documented options combine."""

import inspect
import pickle

import joblib
import numpy as np
import pytest
from helpers import panel
from numpy.testing import assert_allclose, assert_array_equal

from statsmodels_ortho import OrthoFE, OrthoGMM, OrthoTeams

BOOT = {"n_boot": 3, "rng": 0}
PRELIMS = {
    "shrink": {},
    "mle": {"prelim": "mle"},
    "split": {"prelim": "split", "n_splits": 2, "rng": 0},
    "averaged": {"prelim": "split", "n_splits": 2, "rng": 0, "aggregate": "mean"},
}
COVARIANCES = {
    "clusters": {"cov_kwds": {"groups": "region"}, "use_t": True},
    "model": {"cov_type": "nonrobust"},
    "resampled": {"cov_type": "bootstrap", "cov_kwds": BOOT},
    "parametric": {"cov_type": "bootstrap", "cov_kwds": {**BOOT, "method": "parametric"}},
}


@pytest.fixture(scope="module")
def model():
    return OrthoFE.from_formula("y ~ x | id", panel("logit", 130, 8), family="logit")


@pytest.mark.filterwarnings("ignore:Under prelim=.split., averages")
@pytest.mark.filterwarnings(
    "ignore:The corrections to", "ignore:A corrected variance", "ignore:Some draws leave"
)
@pytest.mark.slow
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("prelim", PRELIMS)
def test_a_path_at_its_default_orders(prelim, covariance, model):
    options = PRELIMS[prelim] | COVARIANCES[covariance]
    if covariance == "model" and "n_splits" in options:
        with pytest.raises(ValueError, match="independent blocks"):
            model.fit_orders(**options)
        return
    targets = ["margeff"] if prelim == "mle" else ["margeff", "effect_moments"]
    path = pickle.loads(pickle.dumps(model.fit_orders(mle=True, targets=targets, **options)))
    text = " ".join(path.summary().as_text().split())
    assert path.params.notna().all(axis=None) and "no root" not in text
    assert_allclose(path[4].bse, model.fit(4, **options).bse, rtol=1e-4)
    lacking = [key for key in path if path[key].bse.isna().any()]
    assert lacking == ([0] if (prelim, covariance) == ("shrink", "model") else [])
    assert path[0].get_margeff().bse.isna().all() == bool(lacking)
    assert ("no standard errors at q=0" in text) == bool(lacking)
    assert ("The MLE has no effect_moments" in text) == (prelim != "mle")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "sequential"])
@pytest.mark.parametrize("n_jobs", [None, 1, 2])
def test_every_joblib_backend_gives_the_same_draws(backend, n_jobs, probit):
    target = probit.average(lambda eta: np.tanh(eta))
    expected = target.bootstrap(9, rng=0).bootstrap_draws
    with joblib.parallel_config(backend=backend, n_jobs=2):
        assert_array_equal(target.bootstrap(9, rng=0, n_jobs=n_jobs).bootstrap_draws, expected)


def test_a_model_without_regressors_has_nothing_to_diagnose():
    model = OrthoFE.from_formula("y ~ 1 | id + time", panel("logit"), family="logit")
    assert model.fit().q_diagnostic().exact and model.fit_orders().params.shape == (5, 0)


@pytest.mark.parametrize("kind", [OrthoFE, OrthoTeams, OrthoGMM])
def test_fit_spells_out_the_defaults_that_fit_orders_uses(kind):
    spelled = {name: p.default for name, p in inspect.signature(kind.fit).parameters.items()}
    shared = spelled.keys() & kind._DEFAULT_OPTIONS.keys()
    assert shared and all(spelled[name] == kind._DEFAULT_OPTIONS[name] for name in shared)
