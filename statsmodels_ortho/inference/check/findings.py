"""The flaws that a check finds, each with its size for every kind of result and with its cure."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._combinations import Feature
from ...core.arrays import Array
from ...data.checks.feedback import feedback_notes
from ...data.halves import least_rows, second_halves, share_cut_at_gaps
from ...data.inputs.columns import listed
from ...estimation.likelihoods.dynamics.gaps import GapRule, spell_starts
from ...families.scaled import takes_a_scale
from ..corrections.reach import ANALYTICAL_REACH, HALF_PANEL_REACH, is_too_large
from ..lag_caveats import persistence_notes, unequal_variance_biases
from .evidence import Evidence
from .harms import (
    COEFFICIENTS,
    EFFECTS,
    KINDS,
    LAGS,
    RATIOS,
    SHARE,
    SPREAD,
    Finding,
    Harm,
    Yardstick,
)
from .patterns import DISPERSION, OVER_TIME, SERIAL, SKEWNESS
from .variance import Comparison, unequal_variances

_ALWAYS = 0.1  # an inflation of all coefficients that matters however imprecise they are
_LASTING = 0.15  # a persistence from which feedback makes a regressor endogenous
# Measured in probits: the powers and factors that turn the share of the errors' variance which the
# effects take up into the coefficients' inflation, and the marginal effects' bias.
_INFLATION, _ON_EFFECTS = 0.55, -0.04
# The variance of the latent noise, where it is not 1.
_LATENT = {"logit": np.pi**2 / 3, "ologit": np.pi**2 / 3, "cloglog": np.pi**2 / 6}
_SHARED_SHOCK = 4.0  # serial errors can multiply the bias from feedback by about this much
_OUTLASTS = 0.1  # a share of the index that is still at work a period later
_BEYOND_DOUBT = 5.0  # standard errors
_SWING = 0.1  # a change in the index's slope from which no one coefficient describes a link
# The least that counts in each of these patterns. A variance's change is over a unit's periods.
_NEGLIGIBLE = {SERIAL: 0.004, DISPERSION: 0.1, SKEWNESS: 0.15, OVER_TIME: 0.4}


_ALL = dict.fromkeys(KINDS, Harm(True))


class Findings:
    """Lists the flaws with the most basic first, since that one's cure is the recommendation.

    `model_based` says that the standard errors assume the likelihood. `poisson_biases` are those
    that a Poisson's crossed terms leave, if it has any, and `with_scale` is a fit with a scale.
    """

    def __init__(
        self,
        evidence: Evidence,
        size: Yardstick,
        model_based: bool,
        poisson_biases: Array | None,
        with_scale: Comparison | None,
    ) -> None:
        self._seen = evidence
        self._size = size
        self._panel = evidence.panel
        self._model_based, self._poisson_biases = model_based, poisson_biases
        self._with_scale = with_scale
        self._family, self._is_dynamic = evidence.likelihood.family, bool(size.lags.any())

    def __iter__(self) -> Iterator[Finding]:
        yield from self._known_from_the_fit()
        yield from self._of_dynamics() if self._is_dynamic else self._of_statics()
        bend = float(self._seen.square.z) * self._seen.square.is_clear
        if self._with_scale and self._family.linear and self._shows(SKEWNESS):
            # Under censoring, skewed errors pass for a variance that follows the index too.
            bend = max(abs(bend), abs(float(self._seen.pattern(SKEWNESS).z)))
        unequal = self._with_scale and unequal_variances(self._with_scale, self._size, bend)
        yield from [unequal] if unequal else self._curvature()
        if not self._is_dynamic:
            yield from self._serial_errors()
        yield from self._of_the_distribution()

    def _shows(self, name: str, scale: float = 1.0) -> bool:
        excess = self._seen.pattern(name)
        return excess.is_clear and abs(float(excess.values)) * scale > _NEGLIGIBLE[name]

    def _known_from_the_fit(self) -> Iterator[Finding]:
        panel, likelihood = self._panel, self._seen.likelihood
        for note in feedback_notes(panel.sample, panel.order, panel.blocks, self._family):
            yield Finding("what the fit warned of", _ALL, note.text)
        if (biases := self._poisson_biases) is not None:
            cure = "Report the results of bias_corrected('analytical')."
            if is_too_large(biases, self._seen.beta, self._size.errors, ANALYTICAL_REACH).any():
                cure = "There is no cure but to drop or coarsen a group term."
            yield Finding("a Poisson's crossed terms", self._size.of_all(biases), cure)
        lagged, ignored = panel.rows.lagged, likelihood.lag_rules.gaps is GapRule.IGNORE
        if lagged is not None and ignored and spell_starts(lagged, panel.blocks, GapRule.CUT).any():
            yield Finding("gaps that are ignored", {LAGS: Harm(True)}, "Fit with gaps='split'.")
        if self._family.is_gaussian and self._chose_one_variance:
            # The lag's bias then passes for serial errors, so this comes before those.
            yield from self._of_one_variance("Fit with variance='row', and check again.")

    @property
    def _chose_one_variance(self) -> bool:
        run = self._seen.run
        return run.options["variance"] == "common" and not run.lacks_row_root

    def _halves(self) -> str | None:
        """Say why the half-panel jackknife cannot help, unless it can."""
        seen, panel = self._seen, self._panel
        assert seen.period is not None
        least = least_rows(seen.likelihood.dim, seen.likelihood.exact_slopes)
        second = second_halves(panel, seen.period, least)
        if 2 * panel.blocks.sizes[panel.blocks.sum(second) > 0].sum() < len(second):
            return f"the half-panel jackknife needs {2 * least} rows a unit, and most have fewer"
        if share_cut_at_gaps(panel, second) > 0.5:
            return "a gap between the units' halves would mislead the half-panel jackknife"
        return None

    def _jackknife(self, caveat: str) -> str:
        first = "Build the model with time=. " * (self._panel.sample.period is None)
        return f"{first}Report the results of bias_corrected('half_panel'). {caveat}"

    def _feedback(self, serial: bool) -> Iterator[Finding]:
        seen = self._seen
        if not seen.feedback.is_clear:
            return
        harms = self._size.of_all(seen.feedback_biases())
        assert seen.patterns.news is not None
        columns = seen.patterns.news.columns[np.abs(seen.feedback.z) > 2]
        cause = f"feedback to {listed([self._panel.names[k] for k in columns])}"
        if serial:
            # A regressor then shares today's shock, and that bias does not fall with the periods.
            sizeable = self._size.of(_SHARED_SHOCK * seen.feedback_biases(), ~self._size.lags)
            harms = dict.fromkeys(KINDS, sizeable._replace(bias=np.nan))
            cure = (
                "There is no cure for feedback and serial errors together: a regressor then "
                "depends on today's error, and needs an instrument."
            )
            yield Finding(f"{cause} beside serial errors", harms, cure)
        elif (obstacle := self._halves()) is not None:
            yield Finding(cause, harms, f"There is no cure here, since {obstacle}.")
        else:
            yield Finding(cause, harms, self._jackknife("About a third of the bias can remain."))

    def _of_statics(self) -> Iterator[Finding]:
        seen = self._seen
        lasting = seen.distances.is_clear and abs(seen.persistence.rho) > _LASTING
        # Each of these two shows a little of the other, so the clearer one counts.
        if seen.earlier.is_clear and seen.earlier.z > np.abs(seen.feedback.z).max(initial=0.0):
            coefficient, biases = seen.omitted_lag()
            harms = self._size.of_all(biases)
            if lasting and coefficient > _OUTLASTS and seen.earlier.z > _BEYOND_DOUBT:
                harms |= {SPREAD: Harm(True)}
                if self._family.n_points is not None:  # the noise then includes the earlier index
                    harms[COEFFICIENTS] = Harm(True)
            added = self._next_lag() if lasting else "lags of the regressors"
            yield Finding(
                "effects that outlast their period", harms, f"Add {added}, and check again."
            )
            if any(harm.matters for harm in harms.values()):
                return
        yield from self._feedback(lasting)

    def _next_lag(self) -> str:
        """Spell the next lag of the outcome if the model can take it, and else the regressors'."""
        sample, family = self._panel.sample, self._family
        asked = [Feature.LAG, *[Feature.FURTHER_LAGS] * bool(sample.n_lags)]
        if not self._seen.run.situation.allows(*asked) or self._panel.blocks.sizes.max() < 4:
            return "lags of the regressors"
        lag = f"lag({sample.request.outcome}{f', {sample.n_lags + 1}' * bool(sample.n_lags)})"
        if sample.categories:
            return "lags of the regressors" if sample.n_lags else f"C({lag})"
        if family.log_link:
            return f"np.log({lag})" if family.outside(np.zeros(1))[0] else f"np.log1p({lag})"
        return lag

    def _of_dynamics(self) -> Iterator[Finding]:
        seen = self._seen
        if self._shows(DISPERSION):
            more = float(seen.pattern(DISPERSION).values) > 0
            cure = f"Fit with family={'negbin' if more else 'oprobit'!r}, and check again."
            yield Finding("a variance that is not a Poisson's", _ALL, cure)
            return
        # Feedback biases the lags, and so leaves some serial correlation by itself.
        feedback = np.abs(seen.feedback.z).max(initial=0.0) * seen.feedback.is_clear
        serial = self._shows(SERIAL) and not -feedback / 2 < seen.pattern(SERIAL).z < feedback / 5
        earlier = seen.earlier.is_clear and abs(seen.earlier.z) > feedback / 2
        coefficient = seen.omitted_lag()[0] if earlier else 0.0
        if coefficient > SHARE / 2:  # lasting errors would give it the other sign
            cure = "Add lags of the regressors, and check again."
            yield Finding("effects that outlast their period", _ALL, cure)
        elif serial or coefficient < -SHARE / 2:
            added = dict.fromkeys([self._next_lag(), "lags of the regressors"])
            cure = (
                "There is no cure that tells state dependence from serial errors. A model with "
                f"{' and '.join(added)} may describe the persistence, if it passes this check."
            )
            yield Finding("persistence that the lags do not capture", _ALL, cure)
        else:
            yield from self._feedback(serial=False)

    def _curvature(self) -> Iterator[Finding]:
        if not self._seen.square.is_clear:
            return
        bend = self._seen.bend()
        beta = self._seen.beta
        others = ~self._size.lags
        weights = 1 / np.nan_to_num(self._size.errors, nan=np.inf) ** 2
        common = (weights * beta) @ bend.coefficients / ((weights * beta) @ beta)
        harms = self._size.of_all(bend.coefficients) | {
            RATIOS: self._size.of(bend.coefficients - common * beta, others),
            EFFECTS: self._size.of(bend.effects, others),
        }
        if self._family.n_points is not None and abs(bend.swing) > _SWING:
            harms |= dict.fromkeys((COEFFICIENTS, LAGS, SPREAD), Harm(True))
        cure = "Add squares or interactions of the regressors, and check again."
        yield Finding("curvature in the index", harms, cure)

    def _serial_errors(self) -> Iterator[Finding]:
        seen = self._seen
        if not seen.distances.is_clear:
            return
        rho, absorbed = seen.persistence
        cause, added = f"serial errors (about {rho:.2f})", absorbed / (1 - absorbed)
        on_tests = {RATIOS: Harm(self._model_based and abs(rho) > _LASTING)}
        values, information = seen.residuals[:2]
        # The variance of one row's noise, on the scale of the index.
        noise = values @ values / (self._panel.blocks.sizes - 1).sum() / information.mean()
        if self._family.n_points is None:
            harms = on_tests | {SPREAD: self._size.on_spread(added * noise)}
            cure = "There is no cure for the effects' spread, nor for a variance or a shape."
            yield Finding(cause, harms, self._with_clusters(cure))
            return
        inflation = (1 - absorbed) ** -_INFLATION - 1
        slopes = self._size.of(seen.beta * inflation / (1 + inflation), ~self._size.lags)
        always = len(seen.beta) > 0 and abs(inflation) > _ALWAYS
        slopes = slopes._replace(matters=slopes.matters or always)
        # The spread is inflated like a coefficient, after it has gained the errors' mean.
        latent = _LATENT.get(self._family.name, 1.0)
        harms = on_tests | {
            COEFFICIENTS: Harm(slopes.matters, inflation if inflation < 1 else np.nan),
            EFFECTS: self._size.of(seen.beta * _ON_EFFECTS * absorbed**2, ~self._size.lags),
            SPREAD: self._size.on_spread(
                2 * _INFLATION * absorbed * (self._size.variance + latent)
            ),
        }
        obstacle = self._halves()
        if seen.likelihood.dim > 1:  # slopes take up far more than a latent AR(1) shows
            slopes = harms[COEFFICIENTS] = Harm(len(seen.beta) > 0)
            obstacle = "the half-panel jackknife does little beside unit slopes"
        if obstacle is None and abs(inflation) > HALF_PANEL_REACH:
            obstacle = "shocks last too long for the half-panel jackknife"
        cure = f"There is no cure for the size of the coefficients, since {obstacle}."
        if obstacle is None:
            cure = self._jackknife("It is needed only for the size of the coefficients.")
        if not slopes.matters:
            cure = "There is no cure for the effects' spread."
        yield Finding(cause, harms, self._with_clusters(cure))

    def _with_clusters(self, cure: str) -> str:
        if self._model_based:
            return "Fit with the default cov_type, and check again."
        return cure

    def _of_the_distribution(self) -> Iterator[Finding]:
        seen = self._seen
        family = self._family
        units = self._panel.blocks
        if self._shows(DISPERSION) and not self._is_dynamic:
            excess = float(seen.pattern(DISPERSION).values)
            noise = np.median(1 / units.sum(seen.residuals.information))
            harms = {
                RATIOS: Harm(self._model_based),
                SPREAD: self._size.on_spread(excess * noise),
            }
            cure = "There is no cure for the effects' spread."
            if family.log_link and excess > 0:
                cure = "For the effects' spread, fit with family='negbin', and check again."
            cause = "overdispersion" if excess > 0 else "underdispersion"
            yield Finding(cause, harms, self._with_clusters(cure))
        if family.is_gaussian:
            yield from self._of_a_gaussian_lag()
        elif self._is_dynamic or family.linear:  # the others' slopes need only the right mean
            if self._shows(SKEWNESS):
                cure = (
                    "Transform the outcome, or write a Family with skewed errors, and check again."
                )
                yield Finding("skewed errors", _ALL, cure)
            if self._shows(OVER_TIME, float(np.median(units.sizes)) - 1):
                cure = "Rescale the outcome so that its spread is stable, and check again."
                if takes_a_scale(family) and seen.run.situation.allows(Feature.SEVERAL_INDICES):
                    time = self._panel.sample.request.roles.get("time", "time").strip("<>")
                    cure = f"Fit with scale='~ C({time})'."
                yield Finding("a variance that changes over time", _ALL, cure)

    def _of_a_gaussian_lag(self) -> Iterator[Finding]:
        run, q = self._seen.run, self._seen.q
        if self._is_dynamic and persistence_notes(run, q):
            cure = "There is no cure for the lags or the long run, short of instruments."
            yield Finding("a root near or beyond 1", {LAGS: Harm(True), SPREAD: Harm(True)}, cure)
        if not self._chose_one_variance:
            cure = "There is no cure for unequal variances in this model."
            yield from self._of_one_variance(cure)

    def _of_one_variance(self, cure: str) -> Iterator[Finding]:
        if not self._is_dynamic or self._seen.likelihood.lag_rules.row_variances:
            return
        if (biases := unequal_variance_biases(self._seen.run, self._seen.q)).any():
            harms = self._size.of_all(biases)  # these are upper bounds, and so are not shown
            harms = {kind: harm._replace(bias=np.nan) for kind, harm in harms.items()}
            yield Finding("unequal variances", harms, cure)
