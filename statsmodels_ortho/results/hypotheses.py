"""Estimates with a covariance matrix: their errors, tests and intervals."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults

from .._options import check_alpha, check_choice
from .._typing import ArrayLike
from ..inference.spread import failed
from .state import State
from .storage import Deferred, Saveable
from .unavailable import Unavailable


class Tested(Saveable, Unavailable, LikelihoodModelResults):
    scale = 1.0
    k_constant = 0

    def __init__(self, state: State, deferred: dict[str, Deferred] | None = None) -> None:
        Saveable.__init__(self, state, deferred)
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
    def cov_kwds(self) -> dict[str, Any]:
        """The clusters' names (``groups``) and counts (``n_groups``), and a ``description``."""
        clusters = self._state.get("clusters", [])
        return {
            "groups": [name for name, _ in clusters],
            "n_groups": [count for _, count in clusters],
            "description": " ".join(self._state["cov_notes"]),
        }

    @property
    def _distribution(self) -> Any:
        return stats.t(self.df_resid_inference) if self.use_t else stats.norm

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
