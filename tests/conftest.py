import os

# The suite runs in several processes, so each keeps to one thread.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402
import statsmodels.formula  # noqa: E402
from helpers import TEAMS, panel  # noqa: E402

from statsmodels_ortho import OrthoFE, OrthoTeams, datasets  # noqa: E402


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request):
    options = getattr(statsmodels.formula, "options", None)
    if options is None:
        if request.param != "patsy":
            pytest.skip("statsmodels before 0.15 has only patsy")
        yield request.param
        return
    before, options.formula_engine = options.formula_engine, request.param
    yield request.param
    options.formula_engine = before


@pytest.fixture
def data():
    return panel("probit")


@pytest.fixture(scope="session")
def probit():
    return OrthoFE.from_formula("y ~ x + d | id", panel("probit"), family="probit").fit()


@pytest.fixture
def articles():
    return datasets.simulate_teams(600, 900, sigma2=(0.3, 0.3), rng=0)


@pytest.fixture(scope="session")
def teams():
    table = datasets.simulate_teams(600, 900, sigma2=(0.3, 0.3), rng=0)
    return OrthoTeams.from_formula(TEAMS, table).fit(n_splits=4, rng=0)
