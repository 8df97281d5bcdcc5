"""`OrthoFE`: panel models in which the effects enter a linear index."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base.model import GenericLikelihoodModel

from .._combinations import Feature, Situation
from .._options import check_keywords
from .._typing import ArrayLike, Column, TimeStep
from .._warnings import Note, SpecificationWarning, silenced
from ..data.arrangement import arranged_panel
from ..data.censoring import without_idle_limits
from ..data.checks.far_rows import Pilot, far_rows, settled
from ..data.checks.situation import situation
from ..data.crossed import is_thin, unchanging_levels
from ..data.inputs.columns import listed
from ..data.inputs.request import Request
from ..data.instruments.stages import with_controls
from ..data.panel import Panel, checked_sample
from ..data.sample import OutcomeKind, Sample
from ..estimation.likelihoods.base import Likelihood
from ..estimation.likelihoods.fast_paths import index_likelihood
from ..families.registry import FamilyLike, plain_family, resolve_family
from ..families.tobit import limits_by_row, with_named_limits
from ..inference.panel_caveats import as_pilot
from ..inference.run import CovarianceType
from ..results.panel import PanelResults
from .correction import (
    Correction,
    bias_notes,
    crowded_levels,
    estimated_terms,
    poisson_notes,
    refuse_many_common_levels,
    wanted_terms,
    with_poisson_cure,
)
from .first_stages import first_stages
from .lag_options import lost_to_spells
from .mixin import OrthoMixin
from .outcome_options import SHAPING, outcome_kind, with_outcome
from .panel_report import index_form

_PILOT_ORDER = 2


class OrthoFE(OrthoMixin, GenericLikelihoodModel):
    r"""A fixed-effect panel model, estimated without incidental-parameter bias.

    Given its unit's effects, each outcome follows `family` with the index

    .. math:: x_{it}'\beta + \eta_i + z_{it}'\eta_i^{z} + \text{offset}_{it},

    plus the effects and slopes of any further group terms, as in ``| worker + firm[white]``. A
    multinomial has such an index for each category but the base, and `scale` adds one. With
    ``| nodes(a, b)``, rows are undirected links and the effect is :math:`\eta_a + \eta_b`.

    Parameters
    ----------
    endog : array_like
    exog : array_like or None
        Without a constant.
    groups : array_like
        Each row's unit. Further columns, or a list of arrays, give further group terms.
    unit : str or int, optional
        The name or position of the group term that is the unit. By default it is the first if
        `slopes` are given, and else the one with most levels among those that are not time.
    family : str, statsmodels family, Tobit or Family
        "gaussian", "probit", "logit", "cloglog", "oprobit", "ologit", "mlogit", "poisson",
        "negbin" (NB2), "gamma", "tobit", "fprobit" or "flogit". Counts and gamma use the log link.
        The two ordered families take whole numbers or an ordered categorical; their thresholds, of
        which the first is 0, follow the coefficients. "mlogit" takes any labels, and names its
        coefficients as in ``"part-time: x"``. The last two are for shares from 0 to 1, with the
        variance ``dispersion * mean * (1 - mean)``.
    slopes : array_like, optional
        The variables z on which each unit has its own slope.
    time : array_like, optional
        Orders a unit's rows. Formulas need it for ``lag()``, ``lead()`` and ``past_sum()``.
    time_step : number, str or Timedelta, optional
        The distance between consecutive periods: a number such as 2 or 0.25 or, for dates,
        such as "2 years", "1 month" or "7 days". By default numbers are 1 apart, and dates, or
        codes such as 201912, show their own step.
    offset, exposure : array_like or float, optional
        Added to the index, the exposure in logs.
    weights : array_like, optional
        One for each row. Their scale does not matter, and a weight of zero drops its row. With a
        lagged outcome, they must not depend on earlier outcomes.
    trials : array_like or int, optional
        For probit, logit and cloglog: the outcome is then the count of successes in so many trials.
    base : label, optional
        The category of an "mlogit" that the others are relative to. By default it is the first.
    choices : pair of str or array_like, optional
        For an "mlogit" on long data: the occasion and the alternative of each row. The outcome is
        then 1 for the chosen alternative, and else 0. A regressor that varies between alternatives
        has one coefficient, and any other one for each. Choice sets may differ.
    scale : str or array_like, optional
        The regressors of the error's log standard deviation, for the gaussian, probit, oprobit and
        tobit families: a formula such as ``"~ x + C(year)"``, or with arrays the columns.
        ``"~ x | id"`` adds a unit effect. The coefficients are named as in ``"scale: x"``.
    treatment : str, optional
        With a formula, for a gaussian or a probit outcome: a probit for an endogenous 0/1
        regressor, such as ``"jailed ~ x | judge"``. Each equation has its own group terms. The
        parameters are named as in ``"treatment: x"``, and ``"rho"`` is the errors' correlation.
    selection : str, optional
        With a formula, for a gaussian outcome: a probit for whether the outcome is seen, such as
        ``"works ~ x + z | id"``. That is Heckman's model. Rows that are not selected stay.
    missing : {"drop", "raise"}

    See Also
    --------
    OrthoMixin : The methods, and models with any likelihood.

    References
    ----------
    Bonhomme, S., K. Jochmans and M. Weidner (2026). A Neyman-Orthogonalization Approach to the
    Incidental Parameter Problem in Likelihood Models. Theorem 1 and section 5.1.

    Examples
    --------
    >>> from statsmodels_ortho import OrthoFE, datasets
    >>> data = datasets.load_wage_panel()
    >>> model = OrthoFE.from_formula("union ~ married + exper | nr", data, family="probit")
    >>> res = model.fit()
    """

    _KEYWORDS = (
        "groups",
        "unit",
        "family",
        "slopes",
        "time",
        "time_step",
        "offset",
        "exposure",
        "weights",
        "trials",
        "base",
        "choices",
        "scale",
        "treatment",
        "selection",
        "missing",
    )
    _ROLES = ("time", "offset", "exposure", "weights", "trials")
    _TAKES_INSTRUMENTS = True

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        groups: Column | None = None,
        *,
        family: FamilyLike = "gaussian",
        unit: str | int | None = None,
        slopes: ArrayLike | None = None,
        time: Column | None = None,
        time_step: TimeStep | None = None,
        offset: Column | float | None = None,
        exposure: Column | float | None = None,
        weights: Column | None = None,
        trials: Column | int | None = None,
        base: Hashable | None = None,
        choices: Sequence[Column] | None = None,
        scale: str | ArrayLike | None = None,
        treatment: str | None = None,
        selection: str | None = None,
        missing: str = "drop",
        **unknown: object,
    ) -> None:
        check_keywords(type(self).__name__, unknown, self._KEYWORDS)
        self.family = self._family = plain_family(family)
        self._distribution, self._base = resolve_family(self.family), base
        shaping = dict(zip(SHAPING, (base, choices, scale, treatment, selection)))
        self._outcome_is = self._outcome_kind({"family": self.family, **shaping})
        if not isinstance(groups, Sample):
            if treatment is not None or selection is not None:
                raise TypeError("treatment= and selection= are formulas: use from_formula.")
            roles = {
                "time": time,
                "offset": offset,
                "exposure": exposure,
                "weights": weights,
                "trials": trials,
                **limits_by_row(self.family),
            }
            groups = self._read(
                endog,
                exog,
                groups,
                slopes,
                missing,
                shaping,
                unit=unit,
                time_step=time_step,
                **roles,
            )
        super().__init__(endog, exog, groups, extra_params_names=self._distribution.shape_names)
        self._own_attributes = frozenset({*vars(self), "formula", "_lacks_exact_rows"})

    @classmethod
    def _outcome_kind(cls, keywords: dict[str, Any]) -> OutcomeKind:
        return outcome_kind(keywords)

    @classmethod
    def _shape(cls, request: Request, keywords: dict[str, Any]) -> None:
        request.set_choices(keywords.get("choices"))
        request.set_scale(keywords.get("scale"))

    @classmethod
    def _roles_of_family(cls, keywords: dict[str, Any]) -> dict[str, Any]:
        return limits_by_row(keywords.get("family"))

    def _recipe(self) -> dict[str, Any]:
        recipe = super()._recipe()
        return {**recipe, "kwargs": {**recipe["kwargs"], "family": self._family}}

    @property
    def _is_exact(self) -> bool:
        """Whether the coefficients are those of least squares or of Poisson pseudo-likelihood."""
        family, sample = self._distribution, self._sample
        cancels = family.linear or not (
            len(sample.slopes) and sample.request.rules.slopes_on_any_term
        )
        return family.exact_slopes and cancels and not sample.outcome_lags

    def _crossing_for(self, places: tuple[int, ...]) -> tuple[int, ...]:
        """Return the terms to arrange the rows for. Exact families need no such arrangement."""
        needed = len(places) > 1 and not self._is_exact
        return places if needed or self._sample.linked else ()

    def _panel_for(self, crossed: tuple[int, ...]) -> tuple[Panel, Likelihood]:
        if crossed not in self._panels:
            panel = arranged_panel(self._sample, self._distribution, crossed)
            self._panels[crossed] = panel, index_likelihood(panel, self._distribution)
        return self._panels[crossed]

    def _arrange(self, sample: Sample) -> tuple[Panel, Likelihood]:
        family = without_idle_limits(sample, resolve_family(self._family))
        sample, self._outcome = with_outcome(sample, family, self._base)
        self._distribution = self._outcome.complete(family)
        self.extra_params_names = list(self._distribution.shape_names)
        self._sample = checked_sample(sample, self._distribution)
        if sample.instruments is not None and not self._distribution.is_gaussian:
            self._sample = with_controls(self._sample)
        self._panels: dict[tuple[int, ...], tuple[Panel, Likelihood]] = {}
        alone = self._hindrance(self._situation) or not sample.request.rules.crossed_by_default
        self._crossed = self._crossing_for(wanted_terms(sample, "first" if alone else "auto"))
        if sample.request.rules.far_rows_judged:
            self._sample = self._with_far_rows_settled(self._sample)
        return self._panel_for(self._crossed)

    def _with_far_rows_settled(self, sample: Sample) -> Sample:
        far, unjudged = far_rows(sample, self._distribution)
        if far is not None:
            sample = settled(sample, self._distribution, far, self._pilot)
        return replace(sample, unjudged=unjudged)

    def _pilot(self, sample: Sample) -> Pilot | None:
        model = self._copy()
        with silenced(), suppress(ValueError):
            model._take_checked(sample)
            run = model._start(model._options("fit()", {})[0])[1]
            if run.converged(_PILOT_ORDER):
                return as_pilot(run, _PILOT_ORDER, model._panel)
        return None

    def _take_checked(self, sample: Sample) -> None:
        self._sample, self._panels = sample, {}
        self._show(*self._panel_for(self._crossed))

    def _on_unit_alone(self, has_scale: bool) -> OrthoFE:
        """Return a copy for `_fit_on` that corrects the unit alone, on a sample with any scale."""
        out = self._copy()
        out._crossed, out._outcome = (), self._outcome._replace(has_scale=has_scale)
        family = without_idle_limits(self._sample, resolve_family(self._family))
        out._distribution = out._outcome.complete(family)
        return out

    def _arranged(self, crossed: tuple[int, ...]) -> OrthoFE:
        if crossed == self._crossed:
            return self
        out = self._copy()
        out._crossed = crossed
        out._show(*self._panel_for(crossed))
        return out

    def _first_stages(self, cov: CovarianceType, use_t: bool) -> dict[str, PanelResults]:
        return first_stages(OrthoFE, self._panel, cov, use_t)

    @property
    def _situation(self) -> Situation:
        return situation(self._sample, self._distribution)

    def _hindrance(self, asked: Situation) -> Feature | None:
        """Return what rules out a correction of several terms. In old models unit slopes did."""
        is_old = len(self._sample.slopes) and not self._sample.request.rules.slopes_on_any_term
        return asked.hindrance or (Feature.SLOPES if is_old else None)

    def _correction(self, options: dict[str, Any], asked: Situation) -> tuple[OrthoFE, Correction]:
        sample, correct = self._sample, options["correct"]
        places, reason = wanted_terms(sample, correct), self._hindrance(asked)
        if reason is not None:
            others = estimated_terms(self._arranged(())._panel, places)[1:]
            names = listed([sample.encoder.terms[place].name for place in others])
            wanted = {
                Feature.ALL_TERMS: others and correct == "all",
                # With a lag, or with weights outside the exact families, earlier releases went on
                # with the unit alone, so that stays a warning.
                Feature.THIN_TERMS: any(is_thin(sample, place) for place in others)
                and reason is Feature.POSTERIOR
                and not sample.outcome_lags
                and not {Feature.WEIGHTS, Feature.INEXACT} <= asked.features,
            }
            asked.plus(others=names).where(wanted).check()
            places, options["correct"] = (0,), "first"
        refuse_many_common_levels(sample, places)
        places, on_gaps = self._despite_gaps(places, options)
        model, family = self._arranged(self._crossing_for(places)), self._distribution
        panel = model._panel
        out = Correction(estimated_terms(panel, places), [])
        if options["correct"] == "first":
            notes = bias_notes(panel, family, None if correct == "first" else reason)
            out = out._replace(notes=notes, obstacles=crowded_levels(panel, notes))
        crossed = estimated_terms(
            panel, wanted_terms(sample, "all" if correct == "all" else "auto")
        )
        if self._is_exact and family.log_link and len(crossed) + sample.linked > 1:
            notes = with_poisson_cure(out.notes or poisson_notes(panel.sample, crossed), asked)
            out = out._replace(notes=notes, keeps_bias=True)
        return model, out._replace(notes=on_gaps + out.notes)

    def _despite_gaps(
        self, places: tuple[int, ...], options: dict[str, Any]
    ) -> tuple[tuple[int, ...], list[Note]]:
        """Return terms to correct under which a gap that many units share loses nothing."""
        lost = lost_to_spells(self._panel_for(self._crossing_for(places))[0], options)
        if lost.regressors:
            text = (
                f"{listed(lost.regressors)} changes only across gaps in the histories, which "
                "terms that are corrected together cannot use. So only the unit is corrected. To "
                "correct the others too, leave that out of the formula."
            )
            return (0,), [Note(text, SpecificationWarning)]
        if lost.levels:
            text = "All group terms are corrected, since gaps cut some periods off from the others."
            return wanted_terms(self._sample, "all"), [Note(text)]
        return places, []

    @property
    def _default_order(self) -> int:
        return self._distribution.default_order(self._likelihood.dim)

    @property
    def _family_name(self) -> str:
        return self._distribution.name

    def _describe(self) -> tuple[list[Note], dict[str, Any]]:
        panel, family = self._panel, self._distribution
        counts = {"unit(s)": panel.n_unchanging}
        if panel.crossing is not None:
            names = [
                panel.sample.encoder.terms[own[0]].name for own in panel.crossing.effect_places
            ]
            flags = unchanging_levels(
                panel.crossing, panel.rows.y, family.with_limits(panel.limits)
            )
            found = np.add.reduceat(flags, panel.crossing.first[:-1], dtype=int)
            counts = {f"level(s) of {name!r}": count for name, count in zip(names, found)}
        text = " and ".join(f"{count} {what}" for what, count in counts.items() if count)
        is_ordered = panel.sample.categories and not family.unordered
        stays = "stays at one end of its scale" if is_ordered else "never changes"
        notes = [Note(f"In {text} the outcome {stays}; they are kept.")] if text else []
        form = {"family": with_named_limits(self._family, panel.sample.request.roles)}
        return notes, form | {"outcome": tuple(self._outcome), **index_form(panel)}
