"""The check of a panel's likelihood against samples that are drawn from it."""

from __future__ import annotations

from itertools import compress

import numpy as np
import pandas as pd

from .._warnings import ConvergenceWarning, Note, announce
from ..core.arrays import Array
from ..data.inputs.columns import listed
from ..inference.patterns import FEEDBACK, SERIAL, Patterns, distances_from_mean, simulated_pvalues
from .export.summaries import Cell, Summary, Table, pairs_table, rounded
from .saving.freezing import Deferred
from .saving.state import State
from .storage import Saveable

_COLUMNS = ["observed", "simulated", "lower", "upper", "pvalue"]
_LEVEL = 0.05


def _advice(table: pd.DataFrame, feedback: pd.DataFrame, cures: dict[str, str]) -> list[Note]:
    """Name the patterns that are rejected, those with the same cure together."""
    by_cure: dict[str, list[str]] = {}
    for name in table.index[table.pvalue <= _LEVEL]:
        shown = name
        if name == FEEDBACK:
            shown += f" to {listed(feedback.index[feedback.pvalue <= _LEVEL], 10)}"
        by_cure.setdefault(cures[name], []).append(shown)
    return [Note(f"The data show {' and '.join(names)}. {cure}") for cure, names in by_cure.items()]


class LikelihoodCheck(Saveable):
    """Patterns within units, as observed and in samples from the fitted model.

    Attributes
    ----------
    table : DataFrame
        For each pattern: its ``observed`` size, the ``simulated`` mean, the ``lower`` and ``upper``
        limits of 95% of the simulated ones, and the ``pvalue``.
    feedback : DataFrame
        The same for each regressor whose next value could respond to the outcome. These p-values
        allow for the number of regressors, and the most extreme line is also in `table`.
    pvalue : float
        That of all patterns together. None can be below 1 / (n_draws + 1).
    n_draws : int
    notes : list of str
    """

    _kind = "likelihood_check"

    def __init__(self, state: State, deferred: dict[str, Deferred] | None = None) -> None:
        super().__init__(state, deferred)
        self.table, self.notes = state["table"].copy(), list(state["notes"])
        self.feedback = state.get("feedback", self.table.iloc[:0]).copy()
        self.pvalue, self.n_draws = state["pvalue"], state["n_draws"]

    @classmethod
    def _of(
        cls,
        target: Patterns,
        observed: Array,
        draws: Array,
        fit: State,
        seed: int,
        remarks: list[Note],
        cures: dict[str, str],
    ) -> LikelihoodCheck:
        defined, notes = np.isfinite(observed), []
        if not defined.any():
            raise ValueError(
                "The units have too few rows, or too little variation, for any pattern."
            )
        names = [*compress(target.patterns, defined)]
        regressors = [*compress(target.regressors, defined[len(target.patterns) :])]
        observed, draws = observed[defined], draws[:, defined]
        kept = draws[np.isfinite(draws).all(axis=1)]
        if len(kept) < len(draws) / 2:
            raise ValueError(
                f"Only {len(kept)} of {len(draws)} simulated samples have a fit: too few."
            )
        if len(kept) < len(draws):
            text = f"{len(draws) - len(kept)} simulated sample(s) have no fit, and are left out."
            notes.append(Note(text, ConvergenceWarning if len(kept) < 0.95 * len(draws) else None))
        if SERIAL not in names:
            timed = SERIAL in target.patterns
            why = "three rows in a unit, and consecutive times" if timed else "time="
            notes.append(
                Note(f"Serial correlation and feedback are NOT checked: that needs {why}.")
            )
        pvalues, joint = simulated_pvalues(observed, kept, len(regressors))
        columns = [observed, kept.mean(axis=0), *np.quantile(kept, [0.025, 0.975], axis=0), pvalues]
        table = pd.DataFrame(np.transpose(columns), names + regressors, _COLUMNS)
        table, feedback = table.iloc[: len(names)].copy(), table.iloc[len(names) :]
        if regressors:
            distances = distances_from_mean(observed, kept)[0]
            table.loc[FEEDBACK] = feedback.iloc[distances[len(names) :].argmax()]
        notes += remarks + _advice(table, feedback, cures)
        header = [
            ("Dep. Variable", fit["outcome"]),
            ("Family", dict(fit["header"])["Family"]),
            ("Simulated Samples", str(len(kept))),
            ("Seed (rng)", str(seed)),
            ("P, All Patterns", f"{joint:.3f}"),
        ]
        announce(notes)
        state: State = {
            "table": table,
            "feedback": feedback,
            "pvalue": joint,
            "n_draws": len(kept),
            "header": header,
            "notes": [note.text for note in notes],
        }
        return cls(state)

    def summary(self) -> Summary:
        """Summarize the patterns and their p-values."""
        table = self._state["table"]
        rows: list[list[Cell]] = [
            [name, *map(rounded, line)] for name, line in zip(table.index, table.to_numpy())
        ]
        header = ["", "observed", "simulated", "[0.025", "0.975]", "p-value"]
        feedback = "Feedback is a z statistic for whether they foretell a regressor's next value. "
        feedback *= FEEDBACK in table.index
        legend = (
            "Patterns are in the standardized residuals within units. Serial correlation is that "
            f"of neighbouring periods beyond that of any two. {feedback}"
            "A large sample also rejects flaws that are too small to matter, so read the sizes too."
        )
        top = pairs_table(self._state["header"], "Check of the Likelihood")
        return Summary([top, Table(header, rows)], [legend, *self._state["notes"]])

    def __repr__(self) -> str:
        return self.summary().as_text()
