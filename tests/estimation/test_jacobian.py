"""Derivatives from row slopes equal differences of the whole system, and cost no more passes."""

import numpy as np
import pytest
from helpers import assert_same, fit, links, movers, panel, purchases, spread, statuses, unbalanced
from numpy.testing import assert_allclose
from scipy import special

from statsmodels_ortho import Family, OrthoFE, Tobit
from statsmodels_ortho.core import taylor
from statsmodels_ortho.estimation.panel.system import PanelSystem
from statsmodels_ortho.families.registry import resolve_family
from statsmodels_ortho.inference.targets import Target

pytestmark = [
    pytest.mark.filterwarnings("ignore::statsmodels_ortho.OrthoWarning"),
    pytest.mark.usefixtures("first_term_only"),
]
CONTROLS = "y ~ x + d + w | id + time"
LAGGED = "y ~ lag(y) + lag(y):d + x + w | id + time"
OWN_PROBIT = Family(lambda y, index: special.log_ndtr((2 * y - 1) * index), support="binary")


@pytest.fixture
def always(monkeypatch):
    """Use row slopes however few the columns."""
    for module in ("estimation.panel.roles.equations", "estimation.panel.unit_sums"):
        monkeypatch.setattr(f"statsmodels_ortho.{module}.pays", lambda *_: True)


def system_and_point(model, prelim="shrink"):
    """Return a system, and a point that is not its root."""
    options = model._options("fit()", {"prelim": prelim, "rng": 0})[0]
    if isinstance(prelim, str) and prelim == "split" and "lag" not in model.formula:
        options["n_splits"] = 1
    system = model._start(options)[1].system
    start = system.start()
    return system, start + 0.1 * np.cos(np.arange(len(start)))


def central(function, point, step=1e-4):
    steps = step * np.eye(len(point))
    return np.transpose([function(point + h) - function(point - h) for h in steps]) / (2 * step)


def assert_jacobian(system, point, q):
    assert system.has_jacobian
    found = system.jacobian(point, q).toarray()
    tolerance = 1e-5 * max(2, np.abs(found).max())  # that of the forward differences
    assert_allclose(found, central(lambda at: system.equations(at, q), point), atol=tolerance)


def model_of(family, formula=CONTROLS, n_units=50, n_periods=5, **keywords):
    simulated = family if isinstance(family, str) else "probit"
    data = unbalanced(panel(simulated, n_units, n_periods))
    return OrthoFE.from_formula(formula, data, family=family, **keywords)


@pytest.mark.parametrize(
    "family", ["gaussian", "probit", "cloglog", "poisson", "negbin", "gamma", "tobit", OWN_PROBIT]
)
def test_every_family(family):
    system, point = system_and_point(model_of(family, offset="d"))
    for q in (0, 3):
        assert_jacobian(system, point, q)


@pytest.mark.parametrize(
    "family, formula, prelim",
    [
        ("probit", CONTROLS, "shrink"),
        ("tobit", CONTROLS, "mle"),
        ("poisson", "y ~ x + d | id[w] + time", "shrink"),
        ("probit", LAGGED, "shrink"),
        ("logit", CONTROLS, "posterior"),
    ],
)
def test_weights_that_differ_within_units(family, formula, prelim, compiled, always):
    system, point = system_and_point(model_of(family, formula, weights="w", time="time"), prelim)
    for q in (0, 2):
        assert_jacobian(system, point, q)


@pytest.mark.parametrize("family", ["probit", "logit", "cloglog"])
def test_the_compiled_slopes(family, compiled):
    system, point = system_and_point(model_of(family))
    assert type(system.likelihood).__name__ == "FastBinary"
    for q in (1, 2, 3, 4):
        assert_jacobian(system, point, q)


def test_a_chunk_beyond_the_table_takes_the_general_slopes(compiled, monkeypatch):
    monkeypatch.setattr("statsmodels_ortho.estimation.likelihoods.fast_paths._CHUNK_ROWS", 60)
    data = panel("logit", 50)
    data.loc[data.index[data.y == 0][-1], "x"] = -90.0
    system, point = system_and_point(OrthoFE.from_formula(CONTROLS, data, family="logit"))
    theta, effects = system.handling.at(np.r_[system.coordinates.start([1.0]), point[-1]])
    for parts in (system.likelihood.row_weights, system.likelihood.row_slopes):
        places = [part.where for part in parts(theta, system.blocks, effects, 3)]
        assert [0, *(place.stop for place in places)] == [*(place.start for place in places), 50]


def test_a_tobits_far_tail():
    family, index = resolve_family("tobit"), np.array([-3.0, 7.9, 8.1, 30.0, 300.0])
    expected = taylor.log_ndtr(-index, 3) * np.array([1, -1, 1, -1])[:, None]
    assert_allclose(family.log_series(0 * index, index, np.ones(1), 3), expected, 1e-9, 1e-8)


def test_a_level_that_a_resample_lacks_stays_put():
    data = panel("tobit", 60).assign(place=lambda d: np.where(d.index == d.y.idxmax(), 9, d.time))
    system, point = system_and_point(
        OrthoFE.from_formula("y ~ x | id + place", data, family="tobit")
    )
    drawn = (system.redraw(point, np.random.default_rng(k), 0, np.arange(60)) for k in range(9))
    lacking = next(each for each in drawn if each.equations(point, 3)[-2] == 0)
    step = lacking.jacobian(point, 3).solve(lacking.equations(point, 3))
    assert step[-2] == 0 and np.count_nonzero(step) == len(step) - 1


def test_a_tobit_with_two_limits():
    data = panel("tobit", 50).assign(y=lambda d: d.y.clip(upper=2))
    model = OrthoFE.from_formula(CONTROLS, data, family=Tobit(0, 2))
    assert_jacobian(*system_and_point(model), 4)


@pytest.mark.parametrize("prelim", ["mle", "split", "given", "callable"])
def test_every_kind_of_preliminary_effects(prelim):
    model = model_of("tobit")
    effects = model.fit(0).effects
    kinds = {"given": effects, "callable": lambda params: effects - params["x"] / 2}
    assert_jacobian(*system_and_point(model, kinds.get(prelim, prelim)), 2)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_unit_slopes(family, always):
    model = model_of(family, "y ~ x + d | id[w] + g", 30, 12)
    assert_jacobian(*system_and_point(model), 3)


@pytest.mark.parametrize(
    ("family", "prelim", "q"),
    [("probit", "shrink", 0), ("probit", "shrink", 3), ("gaussian", "shrink", 2),
     ("probit", "split", 2)],
)  # fmt: skip
def test_a_lagged_outcome(family, prelim, q, always):
    model = OrthoFE.from_formula(LAGGED, panel(family, 60, 6), family=family, time="time")
    system, point = system_and_point(model, prelim)
    assert (system.plan.unseen is not None) == (prelim == "split")
    assert_jacobian(system, point, q)


def test_a_negbin_on_its_boundary():
    data = panel("poisson", 60).assign(y=lambda d: d.y.clip(upper=3))
    res = fit(data, CONTROLS, "negbin")
    assert res.params["alpha"] == 0
    run = res._source.run
    assert_jacobian(run.system, run.point(3), 3)
    assert np.count_nonzero(run.system.jacobian(run.point(3), 3).toarray()[3]) == 1


def test_regressors_that_products_would_blur_take_differences():
    data = panel("probit", 100).assign(far=lambda d: d.w + 1e7 * np.sin(d.id))
    for name, expected in (("far", False), ("w", True)):
        model = OrthoFE.from_formula(f"y ~ x + {name} + d + g | id", data, family="probit")
        assert system_and_point(model)[0].has_jacobian == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "prelim"), [(CONTROLS, "shrink"), (CONTROLS, "split"), (LAGGED, "shrink")]
)
def test_the_gradients_of_averages(formula, prelim, always):
    model = OrthoFE.from_formula(
        formula, unbalanced(panel("probit", 80, 7)), family="probit", time="time"
    )
    res = model.fit(2, prelim, rng=0, **({"n_splits": 1} if prelim == "split" else {}))
    run = res._source.run
    for average in (res.get_margeff(by="d"), res.effect_moments()):
        arguments = run.system, run.point(2), 2
        target = average._source.target
        expected = Target.expand(target, *arguments).gradient
        assert_allclose(target.expand(*arguments).gradient, expected, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, formula, prelim, weights",
    [
        ("probit", "y ~ x + I(x**2) + i(g) + d | id + time", "shrink", "w"),
        ("tobit", "y ~ x + i(g) | id[w]", "mle", None),
        ("oprobit", "y ~ x + i(g) | id", "shrink", None),
        ("logit", "y ~ x + i(g) | id", "posterior", None),
        ("poisson", "y ~ np.log1p(lag(y)) * x + i(g) | id", "shrink", None),
    ],
)
def test_the_gradient_of_every_kind_of_effect(family, formula, prelim, weights, always):
    data = panel(family.replace("oprobit", "gaussian"), 40, 5)
    data["y"] = np.digitize(data.y, [-1, 1]) if family == "oprobit" else data.y
    model = OrthoFE.from_formula(formula, data, family=family, time="time", weights=weights)
    res = model.fit(2, prelim)
    averages = [res.get_margeff(dummy=True, by="d"), res.treatment_effects("g")]
    if prelim == "shrink":
        averages += [res.get_margeff(method="eyex"), res.get_margeff(method="eydx", variables=True)]
        averages += [res.average_outcome({"x": [0, 1]}), res.get_margeff("mean")]
    for average in averages:
        system, point, target = (
            res._source.run.system,
            res._source.run.point(2),
            average._source.target,
        )
        expected = central(lambda at: target.estimate(system, at, 2), point)  # noqa: B023
        found = target.expand(system, point, 2).gradient
        assert_allclose(found, expected, atol=3e-5 * max(1, np.abs(expected).max()))


@pytest.mark.parametrize(
    "family, terms, weights",
    [
        ("probit", "worker + firm + year", "w"),
        ("tobit", "worker + firm + job", None),
        ("logit", "nodes(a, b)", None),
    ],
)
def test_the_adjoint_gives_an_average_of_crossed_terms_its_errors(
    family, terms, weights, monkeypatch
):
    monkeypatch.setattr("statsmodels_ortho.models.correction.LEVELS_PER_ROOT_OF_ROWS", 0.2)
    data, rng = (
        links(family, 40) if "nodes" in terms else movers(family, 300, 30),
        np.random.default_rng(0),
    )
    data = data.assign(**{name: rng.uniform(0.5, 2, len(data)) for name in "uvw"})
    data = data.assign(d=rng.integers(2, size=len(data)), job=rng.integers(12, size=len(data)))
    res = fit(data, f"y ~ x + u + v + w + d | {terms}", family, weights=weights)
    run, found = res._source.run, res.get_margeff(dummy=True)
    average = found._source.target._source
    totals = run.system.handling.sums_in_coefficients(
        run.point(3), 3, average.summand(run.system, run.point(3))
    )
    assert totals.shape == (2, 5)
    monkeypatch.setattr("statsmodels_ortho.estimation.crossed.handling._FEW_COLUMNS", 99)
    assert_allclose(found.bse, res.get_margeff(dummy=True).bse, rtol=1e-4)


@pytest.mark.slow
def test_each_solver_of_the_levels_gives_the_fit_by_differences(level_solver, monkeypatch):
    data = panel("probit", 120).assign(state=lambda d: d.id % 2)
    model = OrthoFE.from_formula("y ~ x + d | id + state^time + g", data, family="probit")
    dummies = OrthoFE.from_formula("y ~ x + d + C(g) | id + state^time", data, family="probit")
    found = model.fit(), model.fit(0, "mle", cov_type="nonrobust")
    assert found[0]._source.run.solver.solve(3).root.jacobian.base.levels is not None
    assert model.loglike(found[1].params) == pytest.approx(found[1].llf)
    monkeypatch.setattr(PanelSystem, "has_jacobian", False)
    assert_same(found[0], model.fit())
    expected = dummies.fit(0, "mle", cov_type="nonrobust")
    assert_allclose(found[1].params, expected.params[["x", "d"]], rtol=1e-7)
    assert_allclose(found[1].bse, expected.bse[["x", "d"]], rtol=1e-6)


def test_the_passes_do_not_grow_with_the_columns(monkeypatch):
    data, passes = panel("probit", 400).assign(state=lambda d: d.id % 10), []
    data = data.assign(**{f"z{k}": np.random.default_rng(k).normal(size=2000) for k in range(30)})
    equations = PanelSystem.equations
    monkeypatch.setattr(PanelSystem, "equations", lambda *a: passes.append(0) or equations(*a))
    res = fit(data, f"y ~ x + {' + '.join(data.filter(like='z'))} | id + state^time")
    assert res.converged and len(passes) < 30


def test_a_subsample_that_lacks_a_control_is_given_up_at_once(monkeypatch):
    data, passes = panel("probit", 4000, 3).assign(rare=lambda d: d.d * (d.id % 4 == 1)), []
    monkeypatch.setattr("statsmodels_ortho.estimation.panel.by_unit._COARSE_ROWS", 3000)
    equations = PanelSystem.equations
    monkeypatch.setattr(
        PanelSystem, "equations", lambda *a: passes.append(a[0].is_subsample) or equations(*a)
    )
    assert fit(data, "y ~ x + w + g + rare | id").converged
    assert 0 < sum(passes) < 100


def test_a_search_that_fails_is_repeated_with_differences(monkeypatch):
    model = model_of("probit", n_units=100)
    expected = model.fit().params
    jacobian = PanelSystem.jacobian

    def useless(self, point, q, value=None):
        out = jacobian(self, point, q, value)
        return out if value is None else type(out)(-out.toarray())

    monkeypatch.setattr(PanelSystem, "jacobian", useless)
    assert_allclose(model.fit().params, expected, rtol=1e-7)


@pytest.mark.parametrize("terms", ["id", "id[w]"])
def test_the_priors_columns_from_the_slopes_that_the_sandwich_has(terms):
    run = fit(panel("probit", 200, 8), f"y ~ x | {terms}")._source.run
    point = run.point(3)
    run.system.scores(point, 3)
    found, expected = (
        each.jacobian(point, 3).columns for each in (run.system, run.system.unsplit())
    )
    assert abs(expected[0, 1:]).max() > 1e-3
    assert_allclose(found, expected, rtol=2e-3, atol=2e-5)


LONG = {"family": "mlogit", "choices": ("time", "brand")}
SEVERAL_INDICES = {
    "multinomial": ("y ~ x + d | id + time", statuses, {"family": "mlogit"}),
    "its slopes": ("y ~ x | id[w] + d[time]", statuses, {"family": "mlogit"}),
    "its weights": ("y ~ x + d | id + time", statuses, {"family": "mlogit", "weights": "w"}),
    "long data": ("y ~ price + x | id + time", lambda n: purchases(n, absent=0.1), LONG),
    "a scale": (CONTROLS, lambda n: spread("oprobit", n), {"family": "oprobit", "scale": "~ d"}),
    "its effects": (
        "y ~ x + d | id[w] + time",
        lambda n: spread("tobit", n, 9),
        {"family": "tobit", "scale": "~ x | id", "weights": "w"},
    ),
    "later slopes": (
        "y ~ x | id + time + g[w]",
        lambda n: panel("probit", n),
        {"family": "probit"},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SEVERAL_INDICES)
def test_several_indices_and_later_slopes(name, always):
    formula, draw, options = SEVERAL_INDICES[name]
    model = OrthoFE.from_formula(formula, draw(60), **options)
    res = model.fit(2)
    system, point = res._source.run.system, res._source.run.point(2)
    for q in (0, 2):
        assert_jacobian(system, point + 0.05 * np.cos(np.arange(len(point))), q)
    for average in (
        res.get_margeff(dummy=True),
        res.get_margeff(method="dyex" if "scale" in options else "eyex"),
        res.average(np.tanh),
    ):
        target = average._source.target
        expected = central(lambda at, target=target: target.estimate(system, at, 2), point)
        found = target.expand(system, point, 2).gradient
        assert_allclose(found, expected, atol=2e-4 * np.abs(expected).max())
