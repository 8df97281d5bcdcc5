"""The results of `OrthoGMM`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from ..inference.averages.gmm import JTest
from .estimates import Estimates
from .saving.freezing import Deferred
from .saving.state import State


class MomentResults(Estimates):
    """A fitted `OrthoGMM`.

    Attributes
    ----------
    params : Series
        mu, after theta if the two were estimated jointly.
    first_step : PanelResults
        The orthogonalized fit of the likelihood, with ``effects`` and ``predict``.
    weights : ndarray
        The weight matrix on the user's moments.
    """

    _kind = "gmm"

    def __init__(self, state: State, deferred: dict[str, Deferred] | None = None) -> None:
        super().__init__(state, deferred)
        self.first_step = state["first_step"]
        self.weights = state["weights"].copy()

    def remove_data(self) -> None:
        """Drop the data, keeping what `summary` and predictions for new data need."""
        super().remove_data()
        self.first_step = self._state["first_step"]._without_data()
        self._state = {**self._state, "first_step": self.first_step}

    def predict(self, *args: object, **kwargs: object) -> Any:
        """Predict from the likelihood's fit, as ``first_step.predict`` does."""
        return self.first_step.predict(*args, **kwargs)

    def jtest(self) -> JTest:
        """Test the over-identifying restrictions.

        The statistic allows for the estimation of theta, and holds under any weights. Its
        variance is always the clustered analytic one.

        Returns
        -------
        statistic, pvalue, df
        """
        statistic, df = self._state["j_statistic"], self._state["j_df"]
        if df == 0:
            raise ValueError("There is no J test, since there are as many moments as parameters.")
        if statistic is None:
            raise ValueError(
                "There is no J test, since the moments' covariance is singular: some repeat each "
                "other, or there are no more clusters than moments. Use fewer, or finer clusters."
            )
        return JTest(statistic, float(stats.chi2.sf(statistic, df)), df)

    def _header(self, outcome: str | None = None) -> list[tuple[str, str]]:
        header = super()._header(outcome)
        if self._state["j_df"] and np.isfinite(self._state["j_statistic"] or np.nan):
            statistic, pvalue, df = self.jtest()
            header += [
                (f"Hansen J ({df} df)", f"{statistic:.3f}"),
                ("Prob (Hansen J)", f"{pvalue:.3f}"),
            ]
        return header
