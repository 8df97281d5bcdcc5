"""The results of panel models, and their marginal effects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._options import check_choice, check_integer, check_keywords, to_seed
from .._progress import showing_progress
from .._typing import ArrayLike, Column, Names, Seed
from .._warnings import InferenceWarning, Note
from ..data.cluster_columns import as_saved, cluster_columns
from ..data.panel import Panel
from ..data.request import Request
from ..data.tables import owned
from ..estimation.components.decomposition import METHODS
from ..estimation.crossed.system import CrossedSystem
from ..estimation.panel.base import LikelihoodSystem
from ..estimation.posterior.system import PosteriorSystem
from ..inference import averages, margins
from ..inference.bootstrap import Quantity
from ..inference.components import study
from ..inference.covariance_choice import covariance_choice
from ..inference.panel_caveats import panel_notes
from ..inference.run import EstimationRun
from .components import VarianceComponents
from .effects import labelled_effects
from .estimates import Estimates, Source
from .fitted import AverageResults, FitResults, averaging_note, root_notes
from .prediction import Predictor
from .replay import exclusive
from .state import State
from .storage import Deferred
from .unavailable import NotAvailableError


class MarginalEffects(Estimates):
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


def _cap_notes(system: LikelihoodSystem, q: int) -> list[Note]:
    if isinstance(system, CrossedSystem):
        caps, word = system.levels.caps(system.likelihood.n_points), "level(s)"
        capped = 0 if caps is None else (caps < q).sum()
    else:
        caps, word = system.likelihood.caps(system.blocks), "unit(s)"
        capped = 0 if caps is None else len(np.unique(system.blocks.unit[caps < q]))
    text = f"The order is capped below q={q} in {capped} {word} with too few rows."
    return [Note(text)] if capped else []


class PanelResults(FitResults):
    """A fitted `OrthoFE`, or another model with `OrthoMixin`.

    Attributes
    ----------
    effects : Series or DataFrame
        By unit or node: the preliminary effects at the estimate, or under ``prelim="split"`` the
        shrunken effects from all rows. Under "posterior" they are posterior means, and under "mle"
        they can be infinite (NaN with slopes).
    later_effects : dict of Series
        The levels of the other group terms, each relative to its first. Those of a corrected
        term are preliminary effects too.
    corrected_terms : list of str
        The group terms that the estimates are orthogonal to; none at q = 0.
    dropped : list of str
        The columns that could not be estimated.
    """

    _kind = "panel"

    def __init__(self, state: State, deferred: dict[str, Deferred] | None = None) -> None:
        super().__init__(state, deferred)
        self.later_effects: dict[str, pd.Series] = owned(state["later_effects"])
        self.corrected_terms: list[str] = list(state["corrected_terms"])
        self.dropped: list[str] = list(state["dropped"])

    @classmethod
    def _from_run(
        cls,
        run: EstimationRun,
        q: int,
        panel: Panel,
        state: State,
        deferred: dict[str, Deferred],
        first_time: bool,
    ) -> PanelResults:
        system: Any = run.system
        point, found, sample = run.point(q), run.converged(q), panel.sample
        notes = root_notes(run, q) + panel_notes(run, q)
        notes += _cap_notes(system, q)
        is_mle = found and q == 0 and system.plan.kind == "mle"
        n_effects = len(panel.blocks) * system.dim + panel.all_dummies.width
        effects, later_effects = labelled_effects(panel, system, point if found else None)
        corrected = [sample.encoder.terms[place].name for place in system.plan.corrected if q]
        state = {
            **state,
            **cls._solver_state(run, q),
            "effects": effects,
            "later_effects": later_effects,
            "corrected_terms": corrected,
            "columns": panel.columns,
            "dropped": [name for k, name in enumerate(sample.names) if k not in panel.columns],
            "separated": panel.screening.separated,
            "llf": system.loglike(point) if is_mle else None,
            "nobs": len(sample.y),
            "n_groups": len(panel.units),
            "df_resid": len(sample.y) - n_effects - len(system.names),
            "group_word": "nodes" if sample.linked else "units",
        }
        if found and isinstance(system, PosteriorSystem):
            state["density"] = system.prelim.density(system.at(point)[0])
        several = len(sample.factors) > 1 or sample.linked
        state["header"] = [
            *state["header"],
            *([("Corrected", " + ".join(corrected) or "none")] if several else []),
            ("Df Model", str(len(system.names))),
            ("Df Residuals", str(state["df_resid"])),
        ]
        return cls._build(Source(run, run.parameters, q), state, deferred, notes, first_time)

    @property
    def llf(self) -> float:
        """The log-likelihood, which only ``fit(q=0, prelim="mle")`` maximizes."""
        if self._state["llf"] is None:
            raise NotAvailableError(f"llf is not available: {self._NO_LIKELIHOOD}")
        return self._state["llf"]

    @exclusive
    def get_robustcov_results(
        self,
        cov_type: Literal["cluster", "nonrobust"] = "cluster",
        use_t: bool | None = None,
        *,
        groups: Column | None = None,
        use_correction: bool | None = None,
        **unknown: object,
    ) -> PanelResults:
        """Return the same estimates with another covariance, without fitting again.

        Averages and diagnostics of the new results follow that covariance.

        Parameters
        ----------
        cov_type : {"cluster", "nonrobust"}
            As in ``fit``. For the bootstrap, call `bootstrap`.
        use_t : bool, optional
            By default as in these results.
        groups : str, array_like or list of those, optional
            The clusters, in one way or in several; by default the units. In the gaussian and
            poisson families they can be any variables. In the others each must hold whole units,
            or else whole levels of another corrected term beside one that holds whole units.
        use_correction : bool, optional
            Multiply variances by G / (G - 1), where G is the smallest number of clusters in any
            way, as is the default. If every way cuts across units, they are also multiplied by
            the rows over the rows less the effects of the units that are cut.

        Returns
        -------
        PanelResults
        """
        check_keywords("get_robustcov_results()", unknown, ("groups", "use_correction"))
        check_choice("cov_type", cov_type, ("cluster", "nonrobust"))
        if cov_type == "nonrobust" and (groups is not None or use_correction is not None):
            raise ValueError("groups and use_correction would be ignored with 'nonrobust'.")
        run, sample = self._need_root("covariance").run, self._panel.sample
        assert isinstance(run.system, LikelihoodSystem)
        columns = cluster_columns(groups, sample)
        choice = covariance_choice(self._panel, run.system, cov_type, columns, use_correction)
        arguments = {
            "cov_type": cov_type,
            "use_t": use_t,
            "groups": as_saved(columns, sample) if columns else None,
            "use_correction": use_correction,
        }
        out = self._with_run(run.with_covariance(*choice), ("get_robustcov_results", arguments))
        out.use_t = self.use_t if use_t is None else use_t
        return out

    def predict(
        self,
        exog: ArrayLike | None = None,
        *,
        which: str = "mean",
        groups: Column | None = None,
        offset: Column | float | None = None,
        exposure: Column | float | None = None,
        slopes: ArrayLike | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict each row at the estimates and at its unit's `effects`.

        Single predictions are not bias-corrected; `average_outcome` is.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New data. By default, the rows that the fit used.
        which : {"mean", "linear"}
        groups, offset, exposure, slopes : array_like, optional
            Needed when the model has them and `exog` has no such columns. An offset or an
            exposure may be one number.

        Returns
        -------
        Series or DataFrame
            NaN where a value is missing and, with a warning, for units that the fit never saw. The
            mean of an ordered outcome is a column of probabilities for each category, and that of
            successes out of trials is the probability of one.
        """
        check_choice("which", which, ("mean", "linear"))
        predictor = Predictor(self._state, self._deferred["form"].get())
        extras = {"groups": groups, "offset": offset, "exposure": exposure, "slopes": slopes}
        if exog is not None:
            return predictor.new_data(exog, which, extras, self._request)
        if any(values is not None for values in extras.values()):
            raise ValueError(
                "groups, offset, exposure and slopes describe new data: pass exog too."
            )
        sample = self._panel.sample
        if sample.request.version == 1 and self.converged:
            self._need_root("prediction")  # checks that the old data are still read as they were
        return predictor.in_sample(sample, which)

    def _request(self) -> Request | None:
        return self._panel.sample.request if "model" in self._deferred else None

    def _arranged(self, model: Any) -> Any:
        return model._arranged(self._state["crossed"])

    @property
    def _panel(self) -> Panel:
        return self._with_data._panel

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The predicted mean of each row used."""
        return self.predict()

    @property
    def _over_rows(self) -> Note:
        panel, over = self._panel, "all rows"
        if panel.screening.n_separated:
            over += f" but the {panel.screening.n_separated} that were predicted perfectly"
        return averaging_note(over, "rows" if panel.sample.linked else "units")

    def _over_units(self) -> list[Note]:
        notes = [averaging_note("units", "units")]
        if self._source.run.is_crossed:
            text = "The effects' origin, the other terms' first levels, is taken as known."
            notes.append(Note(text))
        elif len(self.corrected_terms) > 1:
            text = "The noise in the other terms' levels is not removed from this average."
            notes.append(Note(text))
        return notes

    def _run_with_units(self) -> EstimationRun:
        run = self._need_root("average").run
        if self._panel.sample.linked:
            raise NotAvailableError(
                "Averages of the nodes' effects are not available. get_margeff() and "
                "average_outcome() average over links."
            )
        return run

    def _checked(self, target: averages.Average) -> averages.Average:
        run = self._source.run
        target.check(run.system, run.point(self.q), self.q, self._panel.units)  # type: ignore[arg-type]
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
        by : str or array, optional
            Average within these subgroups of rows.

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
        }
        arguments = owned(arguments)
        target, notes = margins.marginal_effects(self._panel, **arguments)
        if at != "overall" or atexog:
            text = f"Regressors are held at: {at if at != 'overall' else ''} {atexog or ''}"
            notes = [Note(text.replace("  ", " ").strip() + "."), *notes]
        return self._derive(
            MarginalEffects, self._checked(target), ("get_margeff", arguments),
            "Orthogonalized Marginal Effects", [self._over_rows, *notes],
            margins.METHOD_LABELS[method],
        )  # fmt: skip

    @exclusive
    def average_outcome(
        self, at: Mapping[str, Any] | None = None, *, by: Column | None = None
    ) -> AverageResults:
        """Return the mean of E[y] over rows, with some variables set to chosen values.

        For an ordered outcome it is the mean of each category's probability.

        Parameters
        ----------
        at : dict, optional
            A value, or a list of values, for variables of the formula. Each combination gives
            one mean; compare them with ``t_test``.
        by : str or array, optional
            Average within these subgroups of rows.

        Returns
        -------
        AverageResults
        """
        self._need_root("average")
        target = self._checked(margins.mean_outcomes(self._panel, at, by))
        step = ("average_outcome", owned({"at": at, "by": by}))
        return self._derive(
            AverageResults, target, step, "Orthogonalized Mean Outcome", [self._over_rows]
        )

    @exclusive
    def average(
        self, h: Callable[..., Any], *, names: Names | None = None, by: Column | None = None
    ) -> AverageResults:
        """Return the average over units of a smooth function of their effects.

        Parameters
        ----------
        h : callable
            ``h(eta)``, ``h(eta, params)`` or ``h(eta, params, data)``, in plain NumPy. With
            several effects, ``eta[0]`` is the intercept and ``eta[1]`` the first slope.
            `params` is a Series, and ``data["x"]`` is the unit's mean of a column. Return a
            list or a dict for several averages.
        names : list of str, optional
        by : str or array, optional
            Average within these subgroups of units.

        Returns
        -------
        AverageResults
        """
        run = self._run_with_units()
        target = averages.function_average(self._panel, run.system, run.point(self.q), h, names, by)  # type: ignore[arg-type]
        step = ("average", owned({"h": h, "names": names, "by": by}))
        return self._derive(
            AverageResults,
            self._checked(target),
            step,
            "Orthogonalized Average",
            self._over_units(),
        )

    @exclusive
    def effect_moments(self, *, by: Column | None = None) -> AverageResults:
        """Return the corrected mean, variance and standard deviation of the effects.

        With slopes, each effect has its own rows, and their covariances follow.

        Parameters
        ----------
        by : str or array, optional
            Describe these subgroups of units.

        Returns
        -------
        AverageResults
        """
        run = self._run_with_units()
        target = averages.effect_moments(self._panel, run.system, run.point(self.q), by)  # type: ignore[arg-type]
        self._checked(target.sources[0])  # type: ignore[arg-type]
        notes = self._over_units()
        if np.isnan(run.value(Quantity(target, self.q, self.q))).any():
            text = (
                "A corrected variance is negative, so it has no standard deviation: the data "
                "show no spread beyond noise."
            )
            notes.append(Note(text, InferenceWarning))
        return self._derive(
            AverageResults,
            target,
            ("effect_moments", owned({"by": by})),
            "Distribution of the Effects",
            notes,
        )

    def variance_components(
        self,
        method: Literal["leave_out", "homoskedastic", "plug_in"] = "leave_out",
        leave_out: Literal["row", "match"] = "row",
        *,
        leverages: Literal["auto", "exact", "random"] = "auto",
        n_projections: int | None = None,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> VarianceComponents:
        """Split a Gaussian outcome's variance among the unit and the largest other group term.

        The model is fitted again by least squares, on the largest set that stays connected when
        any one unit is removed. Regressors and further small terms are controls. The fit's order,
        preliminary effects and covariance play no part.

        Parameters
        ----------
        method : {"leave_out", "homoskedastic", "plug_in"}
            What `params` holds: the estimate that is unbiased under any heteroskedasticity, the
            one that assumes equal variances, or the biased moments of the fitted effects. The
            summary shows all three.
        leave_out : {"row", "match"}
            "match" leaves out all of a worker's rows at a firm, and so allows them to correlate.
        leverages : {"auto", "exact", "random"}
            "auto" is exact for up to 4,000 firms, and else uses random projections.
        n_projections : int, optional
            By default as many as bring their noise under 3% of each standard error.
        rng : int or Generator
            Seeds the projections and a small simulated part of the standard errors.
        progress : bool, optional
            By default long work shows its progress in terminals and notebooks.

        Returns
        -------
        VarianceComponents

        References
        ----------
        Kline, P., R. Saggio and M. Solvsten (2020). Leave-Out Estimation of Variance Components.
        Econometrica 88(5).

        Andrews, M., L. Gill, T. Schank and R. Upward (2008). High Wage Workers and Low Wage Firms:
        Negative Assortative Matching or Limited Mobility Bias? Journal of the Royal Statistical
        Society A 171(3).
        """
        check_choice("method", method, METHODS)
        by_match = check_choice("leave_out", leave_out, ("row", "match")) == "match"
        check_choice("leverages", leverages, ("auto", "exact", "random"))
        if n_projections is not None:
            check_integer("n_projections", n_projections, 16)
            if leverages == "exact":
                raise ValueError("n_projections would be ignored with leverages='exact'.")
        family = dict(self._state["header"])["Family"]
        if self._deferred["form"].get()["family"] != "gaussian":
            raise ValueError(
                f"Variance components need the gaussian family, not {family}: the corrections are "
                "those of least squares. For the unit's effects alone, use effect_moments()."
            )
        panel, seed = self._panel, to_seed(rng)
        with showing_progress(progress, at_once=bool(progress)):
            found = study(panel, by_match, leverages, n_projections, seed)
        return VarianceComponents._of(found, panel, method, by_match, seed)
