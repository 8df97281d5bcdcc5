"""The result of the diagnostic for the order q."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from .._warnings import ConvergenceWarning, InferenceWarning, warn
from ..inference.diagnostic import Gap
from .export.summaries import Summary, Table, pairs_table, rounded
from .saving.freezing import Deferred
from .saving.state import State
from .storage import Saveable


class QDiagnostic(Saveable):
    """The paper's S_q: a test that the moments of orders q and q + 1 have the same mean.

    In large samples it rejects even when the estimates barely move, so read it with `move`.

    Attributes
    ----------
    q : int
    statistic, pvalue : float
        NaN when order q + 1 has no root, or when there is no test; the summary then says why.
    df : int
        The number of directions in which the two orders differ.
    exact : bool
        Whether they differ in none. The statistic is then 0 and the p-value 1.
    capped : bool
        Whether that is only because no unit has the rows for order q + 1.
    move : Series
        The estimate at q + 1 less that at q, in standard errors of the latter.
    """

    _kind = "diagnostic"

    def __init__(self, state: State, deferred: dict[str, Deferred] | None = None) -> None:
        super().__init__(state, deferred)
        self.q: int = state["q"]
        self.statistic: float = state["statistic"]
        self.df: int = state["df"]
        self.move: pd.Series = state["move"]
        self.capped: bool = state["capped"]
        self.exact = self.df == 0 and not self._reason
        self.pvalue = 1.0 if self.exact else float(stats.chi2.sf(self.statistic, self.df))

    @classmethod
    def _build(cls, q: int, gap: Gap, move: pd.Series, capped: bool, cov_type: str) -> QDiagnostic:
        reason = gap.reason and f"There is no diagnostic for q={q}: {gap.reason}"
        if reason and gap.df:
            warn(reason, InferenceWarning)
        elif np.isnan(gap.statistic) and not reason:
            warn(
                f"There is no diagnostic for q={q}: it needs an estimate at q={q + 1}.",
                ConvergenceWarning,
            )
        state: State = {"q": q, "statistic": gap.statistic, "df": gap.df, "reason": reason}
        return cls({**state, "move": move, "capped": capped, "cov_type": cov_type})

    @property
    def _reason(self) -> str | None:
        return self._state.get("reason")

    @property
    def _verdict(self) -> str | None:
        """The word that stands in for the statistic, if any."""
        if self._reason:
            return "none"
        return "capped" if self.capped else "exact" if self.exact else None

    def summary(self) -> Summary:
        """Summarize the test and the move of each estimate."""
        pairs = [
            ("Orders", f"{self.q} and {self.q + 1}"),
            ("Variance", self._state["cov_type"]),
            ("S_q", self._verdict or f"{self.statistic:.3f}"),
            ("Degrees of freedom", str(self.df)),
            ("P>chi2", f"{self.pvalue:.3f}"),
        ]
        rows = [[str(name), rounded(value)] for name, value in self.move.items()]
        notes = {
            "capped": (
                "No unit has the rows for a higher order, so remaining bias cannot be tested."
            ),
            "none": self._reason or "",
            "exact": "The two orders give the same moments: the higher one changes nothing.",
            None: (
                "A rejection matters only if the estimates also move by a good part of a "
                "standard error."
            ),
        }
        moves = Table(["", "move in standard errors"], rows)  # type: ignore[arg-type]
        return Summary(
            [pairs_table(pairs, "Diagnostic for the order q"), moves], [notes[self._verdict]]
        )

    def __repr__(self) -> str:
        test = (
            self._verdict
            or f"statistic={self.statistic:.4g}, df={self.df}, pvalue={self.pvalue:.3g}"
        )
        return f"QDiagnostic(q={self.q}, {test}, largest move={self.move.abs().max():.2f} s.e.)"
