"""The results of panel models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from .._combinations import Feature
from .._errors import NotAvailableError
from .._options import check_choice, check_cov_type, check_integer, check_keywords, to_seed
from .._progress import showing_progress
from .._typing import Column, Seed
from .._warnings import InferenceWarning, Note, SpecificationWarning, warn
from ..core.arrays import Array
from ..data.checks.identification import ties
from ..data.cluster_columns import as_saved, cluster_columns
from ..data.crossed import is_thin
from ..data.formula.indicators import Scale, level_label
from ..data.inputs.frames import owned
from ..data.panel import Panel
from ..data.sample import Sample
from ..data.term_slopes import with_its_slopes
from ..estimation.components.decomposition import METHODS
from ..estimation.panel.system import PanelSystem
from ..inference.common_levels import check_term, common_levels
from ..inference.components import study
from ..inference.covariance.choice import CLUSTERED_TYPES, covariance_choice
from ..inference.lag_caveats import persistence_notes
from ..inference.long_run import long_run
from ..inference.panel_caveats import outlier_notes, panel_notes
from ..inference.run import EstimationRun
from .components import VarianceComponents
from .corrections.corrected import BiasCorrections
from .effects import labelled_effects, shown_effects
from .estimates import Source, Step
from .fitted import AverageResults, root_notes
from .panel_check import PanelCheck
from .panel_instruments import PanelInstruments
from .panel_rows import PanelRows
from .saving.freezing import Deferred
from .saving.replay import exclusive
from .saving.state import IndicatorLevels, State
from .testing.term_tests import TermTests
from .testing.wild_test import WildTests


def _cap_notes(system: PanelSystem, q: int) -> list[Note]:
    capped, word = system.handling.n_capped(q), system.handling.level_word
    text = f"The order is capped below q={q} in {capped} {word} with too few rows."
    return [Note(text)] if capped else []


def _by_coefficient(panel: Panel, by_column: Array) -> Array:
    """Spread a direction over the coefficients of each column, unevenly between the indices."""
    indices = panel.rows.indices
    if not indices.several:
        return by_column
    return indices.places @ by_column @ np.sqrt(np.arange(1, len(indices.labels) + 1))


def _indicator_levels(sample: Sample) -> list[IndicatorLevels]:
    out: list[IndicatorLevels] = []
    for first, *second in (each.scales for each in sample.encoder.indicators.values()):
        labels = list(map(level_label, first.levels))
        references = [labels[place] for place in first.references]
        by = second[0].shown if second else ""
        out.append({"variable": first.shown, "by": by, "labels": labels, "references": references})
        out[-1]["floats"] = all(isinstance(level, float) for level in first.levels)
        if references and second and second[0].levels:
            out[-1]["absent"] = _absent_references(sample, first, second[0])
    return out


def _absent_references(sample: Sample, first: Scale, second: Scale) -> list[list[str]]:
    """Return the pairs of a reference and a level of the second variable that no row has."""
    frame = sample.encoder.with_pieces([first.column, second.column], sample.inputs)
    seen = np.zeros((len(first.levels), len(second.levels)), dtype=bool)
    seen[first.codes(frame[first.column]), second.codes(frame[second.column])] = True
    return [
        [level_label(first.levels[place]), second.name(other)]
        for place in first.references
        for other in np.flatnonzero(~seen[place]).tolist()
    ]


class PanelResults(BiasCorrections, PanelCheck, PanelRows, PanelInstruments, TermTests, WildTests):
    """A fitted `OrthoFE`, or another model with `OrthoMixin`.

    Attributes
    ----------
    effects : Series or DataFrame
        By unit or node: the preliminary effects at the estimate, or under ``prelim="split"`` the
        shrunken effects from all rows. Under "posterior" they are posterior means, and under "mle"
        they can be infinite (NaN with slopes).
    later_effects : dict of Series
        The levels of the other group terms, each relative to its first, and their slopes under
        names such as ``"state[year]"``. Those of a corrected term are preliminary effects too. A
        multinomial's are DataFrames, with a column for each category but the base.
    corrected_terms : list of str
        The group terms that the estimates are orthogonal to; none at q = 0. A Poisson's
        coefficients are orthogonal to the unit alone.
    dropped : list of str
        The columns that could not be estimated.
    """

    _kind = "panel"

    def __init__(self, state: State, deferred: dict[str, Deferred] | None = None) -> None:
        super().__init__(state, deferred)
        self.later_effects: dict[str, pd.Series] = owned(
            state.get("shown_later_effects", state["later_effects"])
        )
        self.corrected_terms: list[str] = list(state["corrected_terms"])
        self.dropped: list[str] = list(state["dropped"])

    @classmethod
    def _from_run(
        cls,
        run: EstimationRun[PanelSystem],
        q: int,
        panel: Panel,
        state: State,
        deferred: dict[str, Deferred],
        first_time: bool,
    ) -> PanelResults:
        system = run.system
        point = run.point(q)
        found = run.converged(q)
        sample = panel.sample
        notes = root_notes(run, q) + panel_notes(run, q) + outlier_notes(run, q, panel)
        notes += _cap_notes(system, q)
        is_mle = found and q == 0 and system.plan.kind == "mle" and sample.instruments is None
        n_effects = len(panel.blocks) * system.dim + max(
            panel.all_dummies.width, panel.rows.n_levels
        )
        effects, later_effects = labelled_effects(panel, system, point if found else None)
        places = system.plan.corrected[: not sample.linked if run.keeps_bias else None]
        corrected = [sample.encoder.terms[place].name for place in places if q]
        state = {
            **state,
            **cls._solver_state(run, q),
            "effects": effects,
            "later_effects": later_effects,
            "corrected_terms": corrected,
            "columns": panel.columns,
            "dropped": [name for k, name in enumerate(sample.names) if k not in panel.columns],
            "ties": {
                sample.names[k]: _by_coefficient(panel, moves)
                for k, moves in ties(panel).items()
                if k not in panel.references
            },
            "separated": panel.screening.separated,
            "lost": [sample.names[k] for k in panel.screening.lost],
            "llf": system.handling.loglike(point) if is_mle else None,
            "nobs": len(sample.y),
            "n_groups": len(panel.units),
            "df_resid": len(sample.y) - n_effects - len(system.names),
            "levels": _indicator_levels(sample),
            "group_word": "nodes" if sample.linked else "units",
        }
        if found and (panel.level_numbers is not None or sample.term_loadings):
            state["shown_later_effects"] = shown_effects(later_effects, panel)
        if found and (density := system.handling.density(point)) is not None:
            state["density"] = density
        unbounded = found and not np.isfinite(effects).all(axis=None)
        if unbounded and (far := system.handling.far_effects(point)) is not None:
            state["far_effects"] = pd.DataFrame(far.T, panel.units)
        several = len(sample.factors) > 1 or sample.linked
        state["header"] = [
            *state["header"],
            *([("Corrected", " + ".join(corrected) or "none")] if several else []),
            ("Df Model", str(len(system.names))),
            ("Df Residuals", str(state["df_resid"])),
        ]
        return cls._build(Source(run, run.parameters, q), state, deferred, notes, first_time)

    def _on_first_term(self, asker: str) -> PanelResults:
        """Repeat a fit of crossed terms with the first alone corrected."""
        if self._source.run.system.crossing is None or "correction" in self._state:
            return self
        text = (
            f"{asker} corrects only {self._panel.sample.encoder.terms[0].name!r}, so the model was "
            "fitted again with correct='first'. The bias from the other terms is not corrected."
        )
        warn(text, SpecificationWarning)
        return self._correcting([0])

    @property
    def llf(self) -> float:
        """The log-likelihood, which only ``fit(q=0, prelim="mle")`` maximizes."""
        if self._state["llf"] is None:
            raise NotAvailableError(f"llf is not available: {self._NO_LIKELIHOOD}")
        return self._state["llf"]

    @exclusive
    def get_robustcov_results(
        self,
        cov_type: str = "cluster",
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
        cov_type : {"cluster", "cluster-crv2", "cluster-crv3", "cluster-jk", "nonrobust"}
            "cluster" is the sandwich, and "nonrobust" the model-based covariance. The others are
            for few or uneven clusters, in one way, and give each test its own degrees of freedom.
            CRV2 makes the residuals up for their cluster's leverage, in the gaussian and poisson
            families. CRV3 leaves each cluster out in turn, in any family, and takes the spread of
            the estimates around the whole sample's; "cluster-jk" takes it around their mean. For
            the bootstrap, call `bootstrap`.
        use_t : bool, optional
            By default True for CRV2 and CRV3, and else as in these results.
        groups : str, array_like or list of those, optional
            The clusters, in one way or in several. By default they are the units or, for CRV2 and
            CRV3, those of these results. If that changes the clusters, a warning says so. In the
            gaussian and poisson families they can be any variables. In the others, one way must
            hold whole units.
            ``"nodes(a, b)"`` ties the rows that share a value in either column. For links that is
            the default here, and is also what ``["a", "b"]`` means.
        use_correction : bool, optional
            Multiply variances by G / (G - 1), where G is the smallest number of clusters in any
            way, as is the default. If every way cuts across units, they are also multiplied by
            the rows over the rows less the effects of the units that are cut. CRV3's factor is
            (G - 1) / G, and CRV2 has none.

        Returns
        -------
        PanelResults
        """
        check_keywords("get_robustcov_results()", unknown, ("groups", "use_correction"))
        if cov_type is not None:  # as saved calls spell the fit's default
            check_cov_type(cov_type, (*CLUSTERED_TYPES, "nonrobust"))
        if cov_type == "nonrobust" and (groups is not None or use_correction is not None):
            raise ValueError("groups and use_correction would be ignored with 'nonrobust'.")
        run, sample = self._need_root("covariance").run, self._panel.sample
        columns = cluster_columns(groups, sample)
        choice = covariance_choice(
            self._panel, run.system, cov_type, columns, use_correction, run.situation,
            run.cov.dependence,
        )  # fmt: skip
        before, after = run.cov.clusters, choice.clusters
        if not columns and before and after and before.label != after.label:
            text = (
                f"Without groups=, these errors are clustered by {after.label}, and no longer by "
                f"{before.label}. Pass groups= to keep those clusters, or to confirm the change."
            )
            warn(text, InferenceWarning)
        arguments = {
            "cov_type": cov_type,
            "use_t": use_t,
            "groups": as_saved(columns, sample) if columns else None,
            "use_correction": use_correction,
        }
        out = self._with_run(run.with_covariance(choice), ("get_robustcov_results", arguments))
        out.use_t = choice.uses_t or self.use_t if use_t is None else use_t
        return out

    def _with_levels_as_parameters(self, place: int, name: str) -> tuple[PanelResults, list[Note]]:
        """Repeat the fit without correcting one term. A thin term leaves a bias that matters."""
        if is_thin(self._panel.sample, place):
            return self._on_first_term(f"With so few rows per level of {name!r}, term_effects"), []
        own = with_its_slopes(self._panel.sample.encoder.terms, place)
        others = [each for each in self._source.run.system.plan.corrected if each not in own]
        note = Note(f"These are from a second fit, in which {name!r} is not corrected.")
        return self._correcting(others), [note]

    @exclusive
    def term_effects(self, term: str) -> AverageResults:
        """Return the levels of a small later term, such as the years, with standard errors.

        They are those in `later_effects`, less the first, which is 0. If the fit has corrected the
        term, those are shrunken, so it is repeated with the term's levels as parameters.

        Parameters
        ----------
        term : str
            A key of `later_effects`.

        Returns
        -------
        AverageResults
            Its ``plot_coefficients`` draws them along the term.
        """
        self._need_root("level")
        self._check_offers(Feature.TERM_EFFECTS)
        if not self._state["later_effects"]:
            raise ValueError(
                "term_effects needs a later group term, as the years in '| id + year'."
            )
        name = check_choice("term", str(term).replace("^", ":"), self._state["later_effects"])
        place = 1 + list(self._state["later_effects"]).index(name)
        check_term(self._panel, place)
        fit, notes = self, list[Note]()
        own = with_its_slopes(self._panel.sample.encoder.terms, place)
        if not self._panel.dummy_columns.keys() >= set(own):
            fit, notes = self._with_levels_as_parameters(place, name)
        run = fit._need_root("level").run
        target, labels, references, on_levels = common_levels(fit._panel, run, place)
        notes += on_levels
        step = "term_effects", {"term": term}
        out = fit._derive(AverageResults, target, step, f"Levels of {name}", notes, "coef")
        out._state["levels"] = [
            {"variable": name, "by": "", "labels": labels, "references": references}
        ]
        return out

    @exclusive
    def long_run_effects(self) -> AverageResults:
        """Return the effects of lasting changes in a Gaussian model with lags of its outcome.

        Each is a regressor's coefficient over one less the sum of the lags' coefficients. If a
        variable enters with lags of its own, add up their effects with the results' ``t_test``.

        Returns
        -------
        AverageResults
            With standard errors by the delta method, or by the fit's bootstrap.
        """
        run = self._need_root("long-run effect").run
        self._check_offers(Feature.LONG_RUN)
        target, persistence = long_run(run.system.likelihood, run.parameters, self._state["params"])
        note = Note(
            f"Each slope is divided by one less the sum of the lags, which is {persistence:.4g}."
        )
        notes = [note, *persistence_notes(run, self.q)]
        step: Step = "long_run_effects", {}
        return self._derive(AverageResults, target, step, "Long-Run Effects", notes, "long run")

    def variance_components(
        self,
        method: Literal["leave_out", "homoskedastic", "plug_in"] = "leave_out",
        leave_out: Literal["row", "match"] = "row",
        *,
        terms: Sequence[str] | None = None,
        leverages: Literal["auto", "exact", "random"] = "auto",
        n_projections: int | None = None,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> VarianceComponents:
        """Split a Gaussian outcome's variance among two group terms, such as workers and firms.

        The model is fitted again by least squares, on the largest set that stays connected when
        any one worker is removed. Regressors and further small terms are controls. Weights apply to
        the fit and to the moments. The fit's order, preliminary effects and covariance play no
        part.

        Parameters
        ----------
        method : {"leave_out", "homoskedastic", "plug_in"}
            What `params` holds: the estimate that is unbiased under any heteroskedasticity, the
            one that assumes equal variances, or the biased moments of the fitted effects. The
            summary shows all three.
        leave_out : {"row", "match"}
            "match" leaves out all of a worker's rows at a firm, and so allows them to correlate.
        terms : pair of str, optional
            The terms that stand for the workers and for the firms. By default they are the unit and
            the largest other term.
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
        self._check_offers(Feature.COMPONENTS)
        panel, seed = self._panel, to_seed(rng)
        with showing_progress(progress, at_once=bool(progress)):
            precisions = self._with_data._likelihood.precisions
            sampled = precisions is not None and not precisions.are_weights
            found = study(panel, terms, sampled, by_match, leverages, n_projections, seed)
        out = VarianceComponents._of(found, panel, method, by_match, seed)
        out.use_t = self.use_t
        return out
