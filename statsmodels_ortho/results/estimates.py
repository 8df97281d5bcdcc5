"""What all results share: estimates with a covariance, tests, a summary and a bootstrap."""

from __future__ import annotations

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults

from .._options import check_alpha, check_choice
from .._typing import ArrayLike, Axes, Figure, Names, Seed
from .._warnings import Note, announce
from ..inference.bootstrap import BootstrapSettings, Quantity
from ..inference.caveats import covariance_notes
from ..inference.diagnostic import gap_quantities, q_gap
from ..inference.run import EstimationRun
from ..inference.spread import failed
from ..inference.targets import Target
from . import plots
from .diagnostic import QDiagnostic
from .replay import check_replayed, exclusive, replay
from .state import State
from .storage import LOADING, Deferred, Saveable
from .tables import Summary, Table, number, pairs_table, rounded
from .unavailable import Unavailable

Self = TypeVar("Self", bound="Estimates")
Step = tuple[str, dict[str, Any]]


@dataclass(frozen=True)
class Source:
    """The live computation behind results."""

    run: EstimationRun
    target: Target
    q: int

    @property
    def quantity(self) -> Quantity:
        return Quantity(self.target, self.q, self.q)


def bootstrap_step(settings: BootstrapSettings, run: EstimationRun) -> Step:
    assert run.draws is not None
    arguments = {
        "n_boot": len(run.draws.roots),
        "method": settings.method,
        "se": "robust" if settings.robust else "ordinary",
        "n_splits": settings.n_splits if run.system.random_splits else None,
        "rng": settings.seed,
        "n_jobs": settings.n_jobs,
        "progress": settings.progress,
    }
    return "bootstrap", arguments


class Estimates(Saveable, Unavailable, LikelihoodModelResults):
    """Estimates with a covariance matrix.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        All NaN when no root was found.
    q : int
    converged : bool
    nobs, n_groups : int
        The rows and the units (or members) used.
    cov_type : str
    df_resid_inference : int
        The degrees of freedom of t and F tests: the clusters less one, or else ``df_resid``.
    notes : list of str
        The remarks under the summary.
    bootstrap_draws : DataFrame or None
        One row per draw, NaN where the draw failed or the statistic is undefined.
    n_boot_failed : int
    """

    scale = 1.0
    k_constant = 0

    def __init__(self, state: State, deferred: dict[str, Deferred] | None = None) -> None:
        Saveable.__init__(self, state, deferred)
        self._live: Source | None = None
        self._users_model: Any = None
        names = state["names"]
        self.params = pd.Series(state["params"], names, dtype=float, copy=True)
        self.normalized_cov_params = pd.DataFrame(
            state["cov"], names, names, dtype=float, copy=True
        )
        self.q: int = state["q"]
        self.converged: bool = state["converged"]
        self.nobs: int = state["nobs"]
        self.n_groups: int = state["n_groups"]
        self.cov_type: str = state["cov_type"]
        self.notes: list[str] = state["notes"] + state["cov_notes"]
        self.df_model, self.df_resid = len(names), state["df_resid"]
        self.df_resid_inference: int = state["df_inference"]
        draws = state["draws"]
        self.bootstrap_draws = (
            None if draws is None else pd.DataFrame(draws, columns=names, copy=True)
        )
        self.n_boot_failed = 0 if draws is None else int(failed(draws).sum())

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t and F. It can be set."""
        return self._state["use_t"]

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._state = {**self._state, "use_t": bool(value)}

    @property
    def _distribution(self) -> Any:
        return stats.t(self.df_resid_inference) if self.use_t else stats.norm

    @classmethod
    def _build(
        cls: type[Self],
        source: Source,
        state: State,
        deferred: dict[str, Deferred],
        notes: list[Note],
        first_time: bool = True,
    ) -> Self:
        """Estimate the source's target. `notes` are issued, and added to those in `state`."""
        run, target, q = source.run, source.target, source.q
        params, cov = run.value(source.quantity), run.covariance(target, q)
        found = bool(np.isfinite(params).any()) or not len(params) and run.converged(q)
        cov_notes = covariance_notes(run, target, q, first_time)
        state = {
            **state,
            "names": list(target.names),
            "params": params,
            "cov": cov,
            "q": q,
            "converged": found,
            "cov_type": run.cov_type,
            "df_inference": state["df_resid"] if run.clusters is None else run.clusters.count - 1,
            "draws": run.drawn(source.quantity) if found else None,
            "notes": state["notes"] + [note.text for note in notes],
            "cov_notes": [note.text for note in cov_notes],
        }
        out = cls(state, deferred)
        out._live = source
        announce(notes + cov_notes)
        return out

    @property
    def _source(self) -> Source:
        if self._live is None:
            with LOADING:
                if self._live is None:
                    again, saved = replay(self._deferred), type(self)(self._state)
                    check_replayed(saved.params, saved.bse, again.params)
                    self._live = again._source
        return self._live

    def _then(self, step: Step) -> dict[str, Deferred]:
        """Return the deferred parts of results that follow from these by one more call."""
        return {**self._deferred, "steps": Deferred([*self._deferred["steps"].get(), step])}

    def _need_root(self, what: str) -> Source:
        if not self.converged:
            raise ValueError(f"There is no {what}, since the fit at q={self.q} found no root.")
        return self._source

    def remove_data(self) -> None:
        """Drop the data, keeping what `summary` and predictions for new data need."""
        Saveable.remove_data(self)
        self._deferred["steps"], self._live, self._users_model = Deferred([]), None, None

    def _names_only(self) -> SimpleNamespace:
        names = list(self.params.index)
        data = SimpleNamespace(param_names=names, cov_names=names, xnames=names)
        return SimpleNamespace(
            endog_names=self._state["outcome"], exog_names=names, data=data, endog=None, exog=None
        )

    @property
    def model(self) -> Any:
        """The names of the outcome and of the estimates, where table makers look for them."""
        return self._names_only()

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.diag(self.normalized_cov_params)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates divided by their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the normal distribution unless `use_t` is set."""
        return pd.Series(2 * self._distribution.sf(np.abs(self.tvalues)), self.params.index)

    def _plain(self, r_matrix: str | ArrayLike | None = None) -> LikelihoodModelResults:
        """Return statsmodels' own results on arrays, which run the tests.

        An estimate without a standard error must not spoil the tests that leave it out.
        """
        params, cov = self.params.to_numpy(), self.normalized_cov_params.to_numpy()
        lacking = ~np.isfinite(params + cov.diagonal())
        if r_matrix is not None and lacking.any() and not lacking.all():
            import patsy

            weights = patsy.DesignInfo(list(self.params.index)).linear_constraint(r_matrix).coefs
            if not weights[:, lacking].any():
                params, cov = np.nan_to_num(params), np.nan_to_num(cov)
        out = LikelihoodModelResults(self._names_only(), params, cov, use_t=self.use_t)
        out.df_resid, out.df_resid_inference = self.df_resid, self.df_resid_inference
        return out

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance as a DataFrame. The arguments are those of statsmodels."""
        return (
            self._plain().cov_params(*args, **kwargs)
            if args or kwargs
            else self.normalized_cov_params.copy()
        )

    def t_test(
        self, r_matrix: str | ArrayLike, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> Any:
        """Test linear restrictions one by one, as in statsmodels: ``"x1 = x2"``."""
        return self._plain(r_matrix).t_test(r_matrix, cov_p=cov_p, use_t=use_t)

    def wald_test(
        self, r_matrix: str | ArrayLike, *args: Any, scalar: bool = True, **kwargs: Any
    ) -> Any:
        """Test linear restrictions jointly, as in statsmodels: ``"x1 = 0, x2 = 0"``."""
        return self._plain(r_matrix).wald_test(r_matrix, *args, scalar=scalar, **kwargs)

    def conf_int(self, alpha: float = 0.05, *, method: str = "normal") -> pd.DataFrame:
        """Return confidence intervals, with the limits in columns 0 and 1.

        Parameters
        ----------
        alpha : float
        method : {"normal", "percentile"}
            "normal" uses Student's t if `use_t` is set. "percentile" takes quantiles of the
            bootstrap draws.
        """
        check_alpha(alpha)
        if check_choice("method", method, ("normal", "percentile")) == "percentile":
            draws = self._draws().replace([np.inf, -np.inf], np.nan)
            return draws.quantile([alpha / 2, 1 - alpha / 2]).set_axis([0, 1]).T
        margin = self._distribution.isf(alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def _draws(self) -> pd.DataFrame:
        if self.bootstrap_draws is None:
            raise ValueError("These results have no bootstrap draws: call .bootstrap() first.")
        return self.bootstrap_draws

    @property
    def _statistic(self) -> str:
        return "t" if self.use_t else "z"

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, standard errors, tests and intervals as a DataFrame."""
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.concat(columns, axis=1).set_axis(
            ["coef", "std err", self._statistic, f"P>|{self._statistic}|", "lower", "upper"], axis=1
        )

    def _header(self, outcome: str | None = None) -> list[tuple[str, str]]:
        return [
            ("Dep. Variable", outcome or self._state["outcome"]),
            *self._state["header"],
            ("Order q", str(self.q)),
            ("Covariance Type", self.cov_type),
            ("Converged", "yes" if self.converged else "NO"),
        ]

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarize the results.

        Parameters
        ----------
        yname, xname, title : optional
            Other labels for the outcome, the rows and the table.
        alpha : float
            The level of the intervals.

        Returns
        -------
        Summary
            With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
        """
        names = list(self.params.index if xname is None else xname)
        if len(names) != len(self.params):
            raise ValueError(f"xname must hold {len(self.params)} names, not {len(names)}.")
        rows = [
            [str(name), number(b), number(se), rounded(z), rounded(p), number(low), number(high)]
            for name, (b, se, z, p, low, high) in zip(names, self.summary_frame(alpha).to_numpy())
        ]
        header = [
            "",
            self._state["label"],
            "std err",
            self._statistic,
            f"P>|{self._statistic}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        top = pairs_table(self._header(yname), title or self._state["title"])
        own = Table(header, rows)  # type: ignore[arg-type]
        return Summary([top, own, *self._further_tables(names)], self.notes)

    def _further_tables(self, names: list[str]) -> list[Table]:
        return []

    def _with_run(
        self: Self, run: EstimationRun, step: Step | None, first_time: bool = True
    ) -> Self:
        deferred = self._deferred if step is None else self._then(step)
        out = self._build(
            replace(self._source, run=run), self._state, dict(deferred), [], first_time
        )
        out._users_model = self._users_model
        return out

    @exclusive
    def bootstrap(
        self: Self,
        n_boot: int = 200,
        *,
        method: str | None = None,
        se: str = "robust",
        n_splits: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Return new results with the same estimates and a bootstrap covariance.

        Averages and diagnostics of the new results use the same draws. Ctrl-C stops the run
        and keeps the finished draws.

        Parameters
        ----------
        n_boot : int
        method : {"cluster", "parametric"}, optional
            "cluster" resamples the fit's clusters, or its units, and is the default for panels.
            "parametric" redraws outcomes at the estimates and effects; networks have only this.
            It is the default if several terms are corrected and no clusters were given, since
            resampling is then valid only for clusters that share no level.
        se : {"robust", "ordinary"}
            The interdecile range over 2.5631, as in the paper, or the standard deviation.
        n_splits : int, optional
            The splits within each draw: by default the fit's, but at most 10.
        rng : int or Generator, optional
            By default the fit's seed, or a new one that the summary prints.
        n_jobs : int, optional
            The number of joblib workers. It never changes the draws.
        progress : bool, optional
            By default a bar is shown in terminals and notebooks, and not when piped.
        """
        source = self._need_root("bootstrap")
        settings = source.run.bootstrap_settings(
            n_boot, method, se, n_splits, rng, n_jobs, progress
        )
        run = source.run.bootstrapped(settings, [source.quantity])
        return self._with_run(run, bootstrap_step(settings, run))

    @exclusive
    def q_diagnostic(self) -> QDiagnostic:
        """Test whether the moments of order q differ from those of order q + 1.

        The variance follows the results' own covariance: analytic, or from the bootstrap.

        Returns
        -------
        QDiagnostic
        """
        source = self._need_root("diagnostic")
        return self._diagnose(source.run, source.target)

    def _diagnose(self, run: EstimationRun, target: Target) -> QDiagnostic:
        q = self.q
        following = run.value(Quantity(target, q + 1, q + 1))
        if run.draws is not None and run.converged(q + 1):
            run.draws.compute(gap_quantities(run, target, q))
        return QDiagnostic._build(
            q,
            q_gap(run, target, q),
            (following - self.params) / self.bse,
            capped=run.system.effective_order(q + 1) <= q,
            cov_type=self.cov_type,
        )

    def _chosen(self, names: Names | None) -> list[str]:
        valid = list(self.params.index)
        names = valid if names is None else [names] if isinstance(names, str) else names
        return [check_choice("each name", name, valid) for name in names]

    def plot_bootstrap(
        self, names: str | list[str] | None = None, *, ax: Axes | None = None
    ) -> Figure:
        """Plot histograms of the bootstrap draws, and return the figure.

        Parameters
        ----------
        names : str or list of str, optional
            The estimates to show; all by default.
        ax : Axes or array of Axes, optional
            One for each name.
        """
        return plots.plot_histograms(
            self._draws()[self._chosen(names)], self.params, "bootstrap draws", ax
        )

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The rows that statsmodels' ``summary_col`` adds under the estimates."""
        return {
            "N": lambda r: str(r.nobs),
            "Units": lambda r: str(r.n_groups),
            "q": lambda r: str(r.q),
        }
