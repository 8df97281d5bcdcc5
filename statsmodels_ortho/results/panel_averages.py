"""The averages that a panel's results offer."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from .._combinations import Feature
from .._options import check_choice
from .._typing import Column, Names
from .._warnings import Note
from ..data.checks.identification import Unknown
from ..data.formula.indicators import level_label
from ..data.inputs.frames import owned
from ..inference.averages import averages, margins
from ..inference.averages.counterfactuals import CURE
from ..inference.averages.origin import CURE as ORIGIN_CURE
from ..inference.averages.origin import Origin
from ..inference.averages.subgroups import pooled_notes
from ..inference.run import EstimationRun
from ..inference.targets import Target, identified
from ..inference.treatment import measures
from ..inference.treatment.effects import Treatment
from ..inference.treatment.measures import Measure
from .estimates import Step
from .fitted import AverageResults, averaging_note
from .panel_fit import PanelFit
from .saving.freezing import Deferred
from .saving.replay import exclusive, replay
from .saving.state import State
from .testing.wild_test import WildTests

Among = Literal["all", "treated", "selected"]
_IN_UNITS = "Use measure='difference'."
_OVER = {
    "all": "all rows",
    "treated": "the treated, with each row weighted by its chance of that",
    "selected": "the selected, with each row weighted by its chance of that",
}


class MarginalEffects(WildTests):
    """Average marginal effects, with the names that statsmodels' margins use.

    Attributes
    ----------
    margeff, margeff_se, margeff_cov : ndarray
        The same numbers as ``params``, ``bse`` and ``cov_params()``.
    """

    _kind = "margeff"

    def __init__(self, state: State, deferred: dict[str, Deferred] | None = None) -> None:
        super().__init__(state, deferred)
        self.margeff, self.margeff_se = self.params.to_numpy(), self.bse.to_numpy()
        self.margeff_cov = self.cov_params().to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects as a DataFrame, with the columns of statsmodels' margins."""
        names = [
            "Std. Err.",
            self._statistic,
            f"Pr(>|{self._statistic}|)",
            "Conf. Int. Low",
            "Cont. Int. Hi.",
        ]
        return super().summary_frame(alpha).set_axis([self._state["label"], *names], axis=1)


class PanelAverages(PanelFit):
    """The methods of a panel's results that average over rows or units."""

    def _over_rows(self, over: str = "all rows", all_but_separated: bool = True) -> list[Note]:
        panel = self._panel
        if all_but_separated and panel.screening.n_separated:
            over += f" but the {panel.screening.n_separated} that were predicted perfectly"
        notes = [averaging_note(over, "rows" if panel.sample.linked else "units")]
        if panel.sample.lagged_outcome:
            text = (
                "Past outcomes are taken as given, so this covers one period. It leaves out what "
                "a change passes on through the lags."
            )
            notes.append(Note(text))
        return notes

    @property
    def _cure(self) -> str:
        """What to do about an average that is not identified."""
        if not len(self._panel.rows.unseen):
            return CURE
        return (
            "Even an average for the selected runs over all rows, each by its chance. Only "
            "get_margeff() of a variable that enters linearly does not need it there."
        )

    def _of_effects(
        self, build: Callable[[Origin], Target], step: Step, title: str, more: Sequence[Note] = ()
    ) -> AverageResults:
        """Return an average of the units' effects, as far as they are identified."""
        run, notes = self._source.run, [averaging_note("units", "units"), *more]
        origin, point = Origin(self._panel, run.centres_terms), run.point(self.q)
        unknown = averages.moved_by_origin(build, origin, run.system, point)
        target, withheld = identified(build(origin), unknown, ORIGIN_CURE)
        if run.system.crossing is None and len(run.system.plan.corrected) > 1:
            notes.append(
                Note("The noise in the other terms' levels is not removed from this average.")
            )
        return self._derive(AverageResults, target, step, title, notes + origin.notes + withheld)

    def _run_with_units(self) -> EstimationRun:
        run = self._need_root("average").run
        self._check_offers(Feature.EFFECT_AVERAGES)
        return run

    def _checked(self, target: Target) -> Target:
        run = self._source.run
        target.check(run.system, run.point(self.q), self.q, self._panel.units)
        return target

    @exclusive
    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        variables: bool | str | list[str] | None = None,
        by: Column | None = None,
        among: Among = "all",
    ) -> MarginalEffects:
        """Return marginal effects on E[y], averaged over rows and orthogonalized to order q.

        For an ordered outcome they are those on each category's probability. Rows count by their
        weights and trials.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Where the regressors are held. The units' effects are always averaged over.
        method : {"dydx", "eyex", "dyex", "eydx"}
            A derivative, an elasticity or a semi-elasticity.
        atexog : dict, optional
            Values to hold columns at, by name or position; with `variables`, by variable.
        dummy : bool
            Use the change from 0 to 1 for what is always 0 or 1.
        count : bool
            Use half the change from x - 1 to x + 1 for what is always a count.
        variables : True, str or list of str, optional
            Give one effect per variable, differentiating through the formula, instead of one
            per column. Factors, and codes in a comparison such as ``I(status == 1)``, give
            contrasts with their first level. True takes all that have an effect.
        by : str, array_like or list of those, optional
            Average within these subgroups of rows.
        among : {"all", "treated", "selected"}
            With ``treatment=`` or ``selection=``: for all rows, or for the outcome of those that
            are treated or selected.

        Returns
        -------
        MarginalEffects
        """
        self._need_root("marginal effect")
        arguments = {
            "at": at,
            "method": method,
            "atexog": atexog,
            "dummy": dummy,
            "count": count,
            "variables": variables,
            "by": by,
            "among": among,
        }
        arguments = owned(arguments)
        average, unknown, notes = margins.marginal_effects(self._panel, **arguments)
        target, withheld = identified(self._checked(average), unknown, self._cure)
        if at != "overall" or atexog:
            text = f"Regressors are held at: {at if at != 'overall' else ''} {atexog or ''}"
            notes = [Note(text.replace("  ", " ").strip() + "."), *notes]
        notes += pooled_notes(self._panel, by)
        return self._derive(
            MarginalEffects, target, ("get_margeff", arguments),
            "Orthogonalized Marginal Effects", [*self._over_rows(_OVER[among]), *notes, *withheld],
            margins.METHOD_LABELS[method],
        )  # fmt: skip

    @exclusive
    def average_outcome(
        self, at: Mapping[str, Any] | None = None, *, by: Column | None = None, among: Among = "all"
    ) -> AverageResults:
        """Return the mean of E[y] over rows, with some variables set to chosen values.

        For an ordered outcome it is the mean of each category's probability.

        Parameters
        ----------
        at : dict, optional
            A value, or a list of values, for variables of the formula. Each combination gives
            one mean; compare them with ``t_test``.
        by : str, array_like or list of those, optional
            Average within these subgroups of rows.
        among : {"all", "treated", "selected"}
            With ``treatment=`` or ``selection=``: for all rows, or for the outcome of those that
            are treated or selected.

        Returns
        -------
        AverageResults
        """
        self._need_root("average")
        average, unknown, notes = margins.mean_outcomes(self._panel, at, by, among)
        target, withheld = identified(self._checked(average), unknown, self._cure)
        notes += pooled_notes(self._panel, by) if at else []
        step = ("average_outcome", owned({"at": at, "by": by, "among": among}))
        return self._derive(
            AverageResults,
            target,
            step,
            "Orthogonalized Mean Outcome",
            [*self._over_rows(_OVER[among]), *notes, *withheld],
        )

    @exclusive
    def treatment_effects(
        self,
        variable: str | None = None,
        by: Column | Literal[False] | None = None,
        *,
        levels: object = None,
        treated: str | Sequence[str] | Literal[True] | None = None,
        measure: Measure = "difference",
    ) -> AverageResults:
        """Return the average effects on the treated of a variable in ``i()``.

        Each row's effect is the change in its mean outcome from the variable's reference to its own
        level. With ``i(since, C(cohort), ref=-1)`` this is Sun and Abraham's estimator in a
        Gaussian model, and Wooldridge's in the others. Rows count by their weights. The standard
        errors treat the units as sampled, and so include the noise in the cohorts' shares.

        With ``treatment=``, it returns that treatment's average effect, "ATE", and its effect on
        the treated, "ATT". It then needs no argument, and takes only `by` and `measure`.

        Parameters
        ----------
        variable : str
            Such as the time since treatment, a 0/1 treatment, or the year in
            ``i(year, treated, ref=2002)``.
        by : None, False, str, array_like or list of those
            By default there is one effect for each level, those before treatment included. False
            gives one number for all treated rows, and a column one for each of its values.
        levels : list, optional
            The levels to use. By default the treated ones are those that the units reach after the
            reference or, if that is a negative number, those from 0 on. If the data leave the
            order open, an error asks for them.
        treated : str, list of str or True, optional
            Needed only if an error asks who is treated. A variable that is 0 for the controls: the
            effect is then what its interactions with `variable` add. Two such variables for a
            triple difference. Or True, if all units that leave the reference are treated.
        measure : {"difference", "percent", "link"}
            In the outcome's units; in percent of the mean that the same rows would have had
            untreated, so that 5 is 5%; or the mean change in the index, which is in logs for a
            count and in log odds for a logit.

        Returns
        -------
        AverageResults
            For an ordered outcome, the effects on each category's probability.

        References
        ----------
        Sun, L. and S. Abraham (2021). Estimating Dynamic Treatment Effects in Event Studies with
        Heterogeneous Treatment Effects. Journal of Econometrics 225(2).

        Wooldridge, J. (2023). Simple Approaches to Nonlinear Difference-in-Differences with Panel
        Data. Econometrics Journal 26(3).
        """
        self._need_root("treatment effect")
        if check_choice("measure", measure, measures.LABELS) == "link":
            self._check_offers(Feature.ON_LINK)
        if self._panel.sample.equations is not None:
            is_plain = levels is None and treated is None
            return self._of_second_equation(variable, by, is_plain, measure)
        if variable is None:
            raise TypeError(
                "treatment_effects needs a variable that enters the formula through i()."
            )
        levels = list(levels) if isinstance(levels, range | set) else levels
        arguments = owned({"variable": variable, "by": by, "levels": levels, "treated": treated})
        fit = self
        model = self._with_data
        separated = self._panel.screening.n_separated
        whole = model._sample if separated else self._panel.sample
        treatment = Treatment(self._panel, whole, *arguments.values())
        if separated and (sample := treatment.at_limits(model._distribution)) is not None:
            model = model._copy()
            model._take_checked(sample)
            fit = replay({**self._deferred, "model": Deferred(model)}, postpone=False)
            fit.use_t, places = self.use_t, self._source.run.system.plan.corrected
            # On fewer rows "auto" may correct another term, whose empty levels would then count.
            if fit._source.run.system.plan.corrected != places:
                fit = fit._correcting(places)
            fit._need_root("treatment effect")
        step = "treatment_effects", arguments | {"measure": measure}
        return self._on_treated(fit, treatment, step, measure)

    def _on_percentages(
        self, targets: list[Target], measure: Measure
    ) -> tuple[list[Unknown], list[Note]]:
        if measure != "percent":
            return [], []
        return measures.on_untreated_means(targets, self._panel, self._source.run, self.q)

    def _of_second_equation(
        self,
        variable: str | None,
        by: Column | Literal[False] | None,
        is_plain: bool,
        measure: Measure,
    ) -> AverageResults:
        equations = self._panel.sample.equations
        assert equations is not None
        if (
            equations.kind != "treatment"
            or variable not in (None, equations.variable)
            or not is_plain
        ):
            raise ValueError(
                "With two equations, treatment_effects is for the variable of treatment=, and "
                "takes only by= and measure=. For other variables, use "
                "get_margeff(variables=..., by=...)."
            )
        by = None if by is False else by
        parts = measures.of_second_equation(self._panel, by, measure)
        average, unknown = measures.side_by_side(parts)
        self._checked(average)
        undefined, notes = self._on_percentages([part.target for part in parts], measure)
        target, withheld = identified(average, unknown + undefined, CURE if unknown else _IN_UNITS)
        text = (
            f"ATE is the effect of {equations.variable} = {equations.values[1]!r} on the mean "
            "outcome of all rows, and ATT that on the treated."
        )
        text += " Both are in percent of the untreated mean." * (measure == "percent")
        step = "treatment_effects", owned({"variable": variable, "by": by, "measure": measure})
        notes = [Note(text), *notes, *self._over_rows("the rows"), *withheld]
        notes += pooled_notes(self._panel, by)
        title = "Orthogonalized Treatment Effects"
        return self._derive(AverageResults, target, step, title, notes, measures.LABELS[measure])

    @exclusive
    def _treatment_effects_by_spelling(self, **arguments: Any) -> AverageResults:
        """Replay a call that release 0.3 saved, when the levels' names decided who is treated."""
        panel, name, by, levels = self._panel, *map(arguments.get, ("variable", "by", "levels"))
        treatment = Treatment(panel, panel.sample, str(name), by, levels, True, by_spelling=True)
        return self._on_treated(self, treatment, ("_treatment_effects_by_spelling", arguments))

    def _on_treated(
        self, fit: PanelAverages, treatment: Treatment, step: Step, measure: Measure = "difference"
    ) -> AverageResults:
        """`fit` is this one, or its repetition with the treated rows that it had to drop."""
        average, unknown, cure, notes = treatment.effects(fit._panel, measure)
        undefined, doubts = fit._on_percentages([fit._checked(average)], measure)
        target, withheld = identified(average, unknown + undefined, cure or _IN_UNITS)
        notes += [*doubts, *fit._over_rows("these rows", all_but_separated=False), *withheld]
        notes += pooled_notes(self._panel, step[1]["by"])
        title = "Orthogonalized Effects on the Treated"
        out = fit._derive(AverageResults, target, step, title, notes, measures.LABELS[measure])
        out._deferred, scale = self._then(step), treatment.scale
        references = [level_label(scale.levels[place]) for place in scale.references]
        out._state["levels"] = [
            term | {"references": references} if term["variable"] == scale.shown else term
            for term in out._state["levels"]
        ]
        return out

    @exclusive
    def average(
        self, h: Callable[..., Any], *, names: Names | None = None, by: Column | None = None
    ) -> AverageResults:
        """Return the average over units of a smooth function of their effects.

        Any later terms are centred, as in `effect_moments`.

        Parameters
        ----------
        h : callable
            ``h(eta)``, ``h(eta, params)`` or ``h(eta, params, data)``, in plain NumPy. With
            several effects, ``eta[0]`` is the intercept and ``eta[1]`` the first slope.
            `params` is a Series, and ``data["x"]`` is the unit's mean of a column. Return a
            list or a dict for several averages.
        names : list of str, optional
        by : str, array_like or list of those, optional
            Average within these subgroups of units.

        Returns
        -------
        AverageResults
        """
        run = self._run_with_units()
        panel = self._panel
        system = run.system
        point = run.point(self.q)

        def build(origin: Origin) -> Target:
            return self._checked(
                averages.function_average(panel, system, point, h, names, by, origin)
            )

        step = ("average", owned({"h": h, "names": names, "by": by}))
        return self._of_effects(build, step, "Orthogonalized Average")
