"""A treatment or a selection beside the outcome."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, two_equations
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from statsmodels_ortho import (
    ConvergenceWarning,
    InferenceWarning,
    OrthoFE,
    SeparationWarning,
    SpecificationWarning,
)

SECOND = "s ~ x + z | id"


def selection(data, formula="wage ~ x | id", second=SECOND, **keywords):
    return OrthoFE.from_formula(formula, data, selection=second, **keywords)


def treatment(data, formula="y ~ x + s | id", second=SECOND, family="probit", **keywords):
    return OrthoFE.from_formula(formula, data, family=family, treatment=second, **keywords)


def uncorrected(model):
    """Noise keeps the effects from fitting the errors, which would leave no root."""
    effects = model.fit().effects
    return model.fit(q=0, prelim=effects + np.random.default_rng(0).normal(0, 0.5, effects.shape))


@pytest.fixture(scope="module")
def selected():
    return selection(two_equations()).fit()


@pytest.fixture(scope="module")
def plugged_in():
    """Without a correction, the averages are plain means of functions of the fitted indices."""
    return uncorrected(treatment(two_equations(), "y ~ x * s | id"))


def both_below(h, k, rho):
    return stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).cdf(np.column_stack([h, k]))


@pytest.mark.filterwarnings("ignore::statsmodels_ortho.InferenceWarning")
def test_the_mle_is_heckmans_with_dummies_in_each_equation():
    data = two_equations(5, 80).assign(year=lambda d: d.time % 2, wage=lambda d: 100 * d.wage)
    res = selection(data, "wage ~ x | id + year", "s ~ x + z | id + year").fit(0, "mle")
    x, z, year, y = (data[name].to_numpy() for name in ("x", "z", "year", "wage"))
    units = np.r_[100, 1, 1, 1e4, 1, 100, 1, [100] * 5, [1] * 5]

    def loss(at):
        at = at * units
        b, rho = at[1] * x + at[2] * z + at[6] * year + at[12:][data.id], at[4]
        e = (y - at[0] * x - at[5] * year - at[7:12][data.id]) / np.sqrt(at[3])
        seen = stats.norm.logpdf(e) + special.log_ndtr((b + rho * e) / np.sqrt(1 - rho**2))
        return -np.where(data.s, seen - np.log(at[3]) / 2, special.log_ndtr(-b)).sum()

    found = np.r_[res.params, res.later_effects["year"].iloc[1], np.ravel(res.effects.T)] / units
    assert_allclose(optimize.minimize(loss, 0.95 * found, tol=1e-9).x, found, atol=2e-5)
    assert_allclose(res.llf, -loss(found))
    assert_allclose(res.term_effects("year").params, (found * units)[5:7])


def test_the_effects_of_a_treatment_are_those_of_its_indices(plugged_in):
    data, params = two_equations(), plugged_in.params
    untreated, b = plugged_in.predict(data.assign(s=0), which="linear").to_numpy().T
    treated = untreated + params["s"] + params["x:s"] * data.x
    on_treated = both_below(treated, b, params["rho"]) - both_below(untreated, b, params["rho"])
    expected = (
        np.mean(special.ndtr(treated) - special.ndtr(untreated)),
        on_treated.sum() / special.ndtr(b).sum(),
    )
    assert_allclose(plugged_in.treatment_effects().params[["ATE", "ATT"]], expected, atol=1e-4)
    assert_allclose(plugged_in.get_margeff().params["s"], expected[0])
    assert_allclose(plugged_in.get_margeff(among="treated").params["s"], expected[1], atol=1e-4)
    assert_allclose(plugged_in.predict(), special.ndtr(np.where(data.s, treated, untreated)))
    ends = [plugged_in.average_outcome({"x": 1 + step}).params.iloc[0] for step in (1e-4, -1e-4)]
    slope = plugged_in.get_margeff(variables="x", atexog={"x": 1.0}).params["x"]
    assert_allclose(slope, (ends[0] - ends[1]) / 2e-4, rtol=1e-5)


def test_the_outcome_of_the_selected_follows_the_selection_too():
    res = uncorrected(selection(two_equations()))
    params, b = res.params, res.predict(which="linear").selection
    chance = special.ndtr(b)
    mills = stats.norm.pdf(b) / chance
    bend = params["rho"] * params["sigma2"] ** 0.5 * np.average(mills * (b + mills), weights=chance)
    expected = params["x"] - bend * params["selection: x"], -bend * params["selection: z"]
    assert_allclose(res.get_margeff(among="selected").params[["x", "z"]], expected)
    assert_allclose(res.get_margeff().params, params[["x"]])
    with pytest.raises(ValueError, match="'z' has no effect on the outcome.*among='selected'"):
        res.get_margeff(variables="z")


def test_rows_that_are_not_selected_stay_whatever_their_outcome(selected):
    data = two_equations()
    assert selected.nobs == len(data) and selected.resid.isna().equals(data.wage.isna())
    assert list(selected.params.index) == ["x", "selection: x", "selection: z", "sigma2", "rho"]
    data = data.assign(pay=np.exp(data.wage).fillna(0.0), s=np.where(data.s, "yes", "no"))
    assert_same(selection(data, "np.log(pay) ~ x | id").fit(), selected)
    loaded = pickle.loads(pickle.dumps(selected))
    assert_allclose(loaded.effect_moments().params, selected.effect_moments().params, rtol=1e-6)


@pytest.mark.slow
def test_a_regressor_that_only_the_selected_have_is_not_read_in_the_others():
    data = two_equations(600)
    hours = np.exp(data.effect / 2 + data.z / 2 + np.cos(data.index))
    data["wage"] += np.log(hours)
    fits = [
        selection(
            data.assign(hours=hours.where(data.s == 1, filler)), "wage ~ x + log(hours) | id"
        ).fit()
        for filler in (np.nan, 0.0)
    ]
    assert_same(*fits)
    known = selection(data.assign(hours=hours), "wage ~ x + log(hours) | id").fit()
    assert (abs(fits[0].params - known.params) < 0.5 * known.bse).all()
    assert fits[0].predict().isna().equals(data.s == 0) and fits[0].nobs == len(data)
    with pytest.warns(InferenceWarning, match="'hours' in the rows that are not selected"):
        assert fits[0].get_margeff().params.isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="not identified"):
        fits[0].average_outcome()


def test_a_selected_row_without_its_outcome_still_counts_as_selected(selected):
    data = two_equations()
    res = selection(data.assign(wage=data.wage.mask(data.index % 3 == 0))).fit()
    names = ["selection: x", "selection: z"]
    assert res.nobs == len(data) and "count for the selection alone" in " ".join(res.notes)
    assert (abs(res.params - selected.params)[names] < 0.3 * res.bse[names]).all()


def test_each_equation_has_its_own_terms():
    data = two_equations(300).assign(court=lambda d: d.time % 3)
    res = treatment(data, "y ~ x + s | court", "s ~ x + z | id").fit()
    dummies = treatment(data, "y ~ x + s + C(court)", "s ~ x + z | id").fit()
    assert list(res.params.index) == ["Intercept", "x", "s", "treatment: x", "treatment: z", "rho"]
    assert list(res.effects) == ["treatment"] and list(res.later_effects["court"]) == ["outcome"]
    # The dummies' means enter the judges' prior, and the levels' do not.
    assert_allclose(res.params, dummies.params[res.params.index], atol=2e-3)
    assert_allclose(res.term_effects("court").bse, dummies.bse.filter(like="court"), rtol=1e-2)


def test_a_level_in_which_all_are_treated_is_dropped():
    data = two_equations().assign(s=lambda d: d.s.mask(d.time == 1, 1))
    with pytest.warns(SeparationWarning, match="'s' is predicted perfectly by time = 1"):
        model = treatment(data, "level ~ x + s | id", "s ~ z | id + time", "gaussian")
    assert len(model.endog) == 800


def test_no_excluded_variable_and_a_correlation_at_its_boundary_warn():
    data = two_equations()
    with pytest.warns(SpecificationWarning, match="No variable or group term is excluded"):
        selection(data, "wage ~ x + z | id")
    with pytest.warns((InferenceWarning, ConvergenceWarning), match="rho runs to its boundary"):
        selection(data.assign(wage=data.x + data.effect + data.v)).fit(maxiter=20)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ x | id", {"treatment": SECOND}, "must be among the outcome's regressors"),
        ("y ~ x + s | id", {"treatment": SECOND, "family": "logit"}, "needs a normal error"),
        ("y ~ x | id", {"selection": SECOND, "family": "probit"}, "Heckman's model"),
        ("y ~ x + z | id", {"treatment": "z ~ x | id"}, "must take the two values 0 and 1"),
        ("y ~ x + s + lag(y) | id", {"treatment": SECOND}, "lagged outcome is not corrected"),
        ("y ~ x + s | id", {"treatment": "s ~ lag(s) + z | id"}, "is a lagged outcome of the"),
        ("y ~ x + s | id", {"treatment": "s ~ y + z | id"}, "cannot have 's' or the outcome"),
        ("y ~ x + s | id", {"treatment": "~ z | id"}, "Write treatment= as a formula"),
        ("y ~ s | id | x ~ v", {"treatment": SECOND}, "does not go with instruments"),
        ("y ~ x + s | id", {"treatment": "s ~ I(s2 * z**2) | id"}, "Separation"),
        ("y ~ x + s | id[z]", {"treatment": SECOND}, "does not go with slopes"),
        ("y ~ x + s", {"treatment": "s ~ z"}, "no group term"),
        ("wage ~ x | id + job", {"selection": SECOND}, "'job' is known only in the selected"),
        ("wage ~ lag(job) | id", {"selection": SECOND}, "its lag tells of earlier selection"),
        ("wage ~ job", {"selection": SECOND}, "needs the unit's effect in the outcome"),
        ("wage ~ x | id", {"selection": SECOND, "treatment": SECOND}, "not both"),
    ],
)
def test_each_fault_has_its_message(formula, keywords, message):
    data = two_equations(60).assign(job=lambda d: (d.time % 2).where(d.s == 1), s2=lambda d: d.s)
    with pytest.raises(ValueError, match=message):
        OrthoFE.from_formula(formula, data, time="time", **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["selection", "treatment"])
def test_the_correction_removes_the_bias_of_the_mle(kind):
    data = two_equations(6000, 4)
    model = selection(data) if kind == "selection" else treatment(data)
    res, truth = model.fit(), {"x": 1.0, f"{kind}: z": 1.0, "rho": 0.5}
    for name, value in truth.items():
        assert abs(res.params[name] - value) < 2.5 * res.bse[name]
    # With four rows, the stationary point of the selection's likelihood is no maximum.
    with (
        pytest.warns(InferenceWarning, match="wrong way") if kind == "selection" else nullcontext()
    ):
        assert model.fit(0, "mle").params[f"{kind}: z"] > 1.3


def test_what_no_selected_row_shows_never_counts_as_zero():
    data = two_equations().assign(s=lambda d: d.s * (d.time != 1))
    with pytest.warns(SeparationWarning, match="'wage' is never seen at time = 1"):
        assert len(selection(data, "wage ~ x | id + time").endog) == 800
    with pytest.raises(ValueError, match=r"selected rows cannot estimate 'C\(time\)"):
        selection(data, "wage ~ x + C(time) | id")


@pytest.mark.parametrize("codes", [[0] * 99 + [1.5], [-9, -8]])
def test_a_few_codes_or_a_stray_value_still_mark_a_regressor_of_the_selected(codes):
    data, formula = two_equations(), "wage ~ x + w | id"
    coded = data.w.where(data.s == 1, np.resize(codes, len(data)))
    expected = selection(data.assign(w=data.w.where(data.s == 1)), formula).fit()
    assert_same(selection(data.assign(w=coded), formula).fit(), expected)


def test_labels_must_say_which_is_the_treated():
    data = two_equations().assign(s=lambda d: np.where(d.s, "treated", "untreated"))
    with pytest.raises(ValueError, match="Which of 'treated', 'untreated' is 1"):
        treatment(data)
    data["s"] = pd.Categorical(data.s, ["untreated", "treated"])
    effects = [treatment(each).fit().treatment_effects() for each in (data, two_equations())]
    assert_same(*effects, 1e-6)


def test_rows_that_are_lost_for_their_selection_are_not_lost_in_silence():
    data = two_equations()
    with pytest.raises(ValueError, match=r"100% of the rows with s = 0 were dropped.*\(w: "):
        selection(data.assign(w=data.w.where(data.s == 1)), weights="w")
    with pytest.warns(SpecificationWarning, match="biases the equation of 's'"):
        selection(data.assign(z=data.z.where((data.s == 1) | (data.d == 1))))


@pytest.mark.filterwarnings("ignore::statsmodels_ortho.CollinearityWarning")
@pytest.mark.parametrize(
    ("formula", "second", "message"),
    [
        ("y ~ x + s | id", "s ~ x + region | id", "No variable or group term is excluded"),
        ("y ~ x + s | id", "s ~ twice | id", "No variable or group term is excluded"),
        ("y ~ x + s + both | id", SECOND, "'both' is 0 in all treated rows, or in all others"),
        ("y ~ x + stays | id", "stays ~ z | id", "switches in one direction only"),
    ],
)
def test_each_doubt_has_its_warning(formula, second, message):
    data = two_equations()
    data = data.assign(twice=2 * data.x, both=data.x * data.s, stays=data.groupby("id").s.cummax())
    with pytest.warns(SpecificationWarning, match=message):
        treatment(data, formula, second)
