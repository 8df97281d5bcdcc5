"""u*_q against a literal evaluation of Theorem 1, stored in data/reference_moments.json."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference_generator import generated

from statsmodels_ortho import OrthoFE, OrthoNonlinear, OrthoTeams
from statsmodels_ortho.estimation.network.teams import Allocation
from statsmodels_ortho.estimation.panel.plan import Plan
from statsmodels_ortho.estimation.panel.system import PanelSystem
from statsmodels_ortho.inference.averages.margins import mean_outcomes

CASES = json.loads((Path(__file__).parents[1] / "data" / "reference_moments.json").read_text())
PANELS = [case for case in CASES if case["model"] != "ces"]
PAIRS = [case for case in CASES if case["model"] == "ces"]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["model"])
def test_the_generator_gives_the_stored_values(case):
    fresh = generated(case)
    for q, expected in case["score"].items():
        assert_allclose(fresh["score"][q], expected, atol=5e-7, rtol=0)
        assert fresh["mean_outcome"][q] == pytest.approx(case["mean_outcome"][q], abs=5e-7)


def embed(case):
    """Make the case unit 0 of a panel that is large enough to pass the data checks."""
    rng, length, n = np.random.default_rng(0), len(case["y"]), 60
    data = pd.DataFrame(rng.normal(size=(n * length, 3)), columns=["a", "b", "z"])
    data["y"] = rng.choice([*case["y"], *[0.0, 1.0] * (case["model"] != "gamma")], len(data))
    data["id"], data["t"] = np.divmod(np.arange(len(data)), length)
    data.loc[: length - 1, ["a", "b"]] = case["x"]
    data.loc[: length - 1, "y"] = case["y"]
    data.loc[: length - 1, "z"] = case.get("slope", 0.0)
    formula = "y ~ a + b | id[z]" if "slope" in case else "y ~ a + b | id"
    if "y0" in case:
        first = data[data.t == 0].assign(t=-1, y=float(case["y0"]))
        data, formula = pd.concat([data, first]), "y ~ lag(y) + a + b | id"
    model = OrthoFE.from_formula(formula, data, family=case["model"], time="t")
    return model, pd.DataFrame([case["eta"]] * n)


@pytest.mark.parametrize("case", PANELS, ids=lambda case: case["model"])
def test_panel_scores_and_mean_outcomes(case):
    model, effects = embed(case)
    plan = Plan("given", by_unit=lambda theta: effects.to_numpy().T)
    system = PanelSystem.by_unit(model._likelihood, model._panel.blocks, plan, None)
    point = system.start(np.array(case["theta"]))
    for q, expected in case["score"].items():
        assert_allclose(
            model.ortho_score(case["theta"], effects, int(q)).loc[0], expected, atol=1e-6, rtol=0
        )
        if case["mean_outcome"][q] is not None:
            total = mean_outcomes(model._panel, None, None)[0].by_block(system, point, int(q))[
                0, 0, 0
            ]
            assert total / len(case["y"]) == pytest.approx(case["mean_outcome"][q], abs=1e-6)


def one_pair(case):
    return np.array(case["y"]), [[1, None], [2, None], [1, 2]], pd.Series(case["eta"], [1, 2])


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("case", PAIRS)
def test_pair_scores_and_output(case, fast):
    y, members, effects = one_pair(case)
    system = OrthoTeams(np.exp(y), None, members)._system(effects, 1, 0, "effects")
    system.use_fast_path = fast
    point = system.start(np.array(case["theta"]))
    units = np.diag(system.coordinates.jacobian(point))
    for q, expected in case["score"].items():
        assert_allclose(system.equations(point, int(q)) / units, expected, atol=1e-6, rtol=0)
        assert_allclose(system.scores(point, int(q)).matrix[0], expected, atol=1e-6, rtol=0)
        assert system.mean_output(point, int(q), Allocation("observed")) == pytest.approx(
            case["mean_outcome"][q], abs=1e-6
        )


@pytest.mark.parametrize("case", PAIRS)
def test_ces_written_by_a_user(case):
    def mean(params, effects, exog):
        premium = np.log(params[0]) * (len(effects) > 1)
        return premium + np.log(np.exp(params[1] * effects).mean(axis=0)) / params[1]

    y, members, effects = one_pair(case)
    start = dict(zip(["beta", "gamma", "solo", "pair"], case["theta"]))
    model = OrthoNonlinear(
        y, None, members, mean=mean, sd=lambda params, size, exog: np.sqrt(params[1 + size]),
        start_params=start, blocks=[[0, 1, 2]],
    )  # fmt: skip
    for q, expected in case["score"].items():
        assert_allclose(
            model.ortho_score(start, effects, int(q)).iloc[0], expected, atol=1e-6, rtol=0
        )
