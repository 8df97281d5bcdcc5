"""Estimates as summaries and plots."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from .._options import check_alpha, check_choice, check_flag
from .._typing import Axes, Figure, Names
from .export.escaped_names import for_summary_col
from .export.maketables_column import TableColumn
from .export.summaries import FrameSummary, Summary, Table, number, pairs_table, rounded
from .plots import figures
from .plots.coefficients import plot_coefficients
from .plots.series import Estimated


class Reported(TableColumn):
    """Gives any tested estimates their summary, their table and their plot."""

    @property
    def _statistic(self) -> str:
        return "t" if self.use_t else "z"

    @property
    def _shows_df(self) -> bool:
        return self.use_t and self._freedom is not None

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
        if self._shows_df:
            header.append("df")
            rows = [[*row, rounded(df, 1)] for row, df in zip(rows, self.df_inference)]
        top = pairs_table(self._header(yname), title or self._state["title"])
        own = Table(header, rows)  # type: ignore[arg-type]
        return Summary([top, own, *self._further_tables(names)], self.notes)

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> FrameSummary:
        """Summarize the results with DataFrames as ``tables``, as statsmodels' ``summary2`` does.

        The other arguments are those of `summary`, and `float_format` formats every number.
        """
        plain = self.summary(yname, xname, title, alpha)
        top, own = plain._parts[:2]
        assert own.header is not None
        estimates = Reported.summary_frame(self, alpha).set_axis([row[0] for row in own.rows])
        if self._shows_df:
            estimates["df"] = self.df_inference.to_numpy()
        estimates.columns = ["Coef.", "Std.Err.", *own.header[3:]]
        return FrameSummary(
            [pd.DataFrame(top.rows), estimates], top.title, self.notes, float_format
        )

    def _further_tables(self, names: list[str]) -> list[Table]:
        return []

    def _chosen(self, names: Names | None) -> list[str]:
        valid = list(self.params.index)
        names = valid if names is None else [names] if isinstance(names, str) else names
        return [check_choice("each name", name, valid) for name in names]

    def plot_coefficients(
        self,
        keep: Names | None = None,
        drop: Names | None = None,
        *,
        others: Mapping[str, Any] | Sequence[Any] | Any = None,
        label: str | None = None,
        alpha: float = 0.05,
        uniform: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the estimates with their intervals, and return the figure.

        If all are levels of one variable in ``i()``, they run along it, as in an event study, and
        each fit's own reference is a hollow point at zero. Without `keep`, parameters such as
        ``sigma2`` are left out where that makes it so. Subgroups, and the members of a stack, each
        have a colour of their own.

        Parameters
        ----------
        keep, drop : str or list of str, optional
            Each is an estimate's name or a variable; failing that, any part of a name, or a
            regular expression.
        others : results, list or dict, optional
            Results to draw beside these, from this package, statsmodels, pyfixest or
            linearmodels. They are matched by name, and show any further levels of a variable. A
            dict's keys label them.
        label : str, optional
            The legend's name for these results.
        alpha : float
        uniform : bool
            Also draw, for each result of this package, the band that holds for all its plotted
            estimates at once.
        ax : Axes, optional
        """
        check_alpha(alpha)
        check_flag("uniform", uniform)
        if not self.converged:
            raise ValueError(
                f"There is nothing to plot, since the fit at q={self.q} found no root."
            )
        named = list(others.items()) if isinstance(others, Mapping) else []
        if others is not None and not isinstance(others, Mapping):
            listed = others if isinstance(others, list | tuple) else [others]
            named = [(getattr(res, "_estimator", type(res).__name__), res) for res in listed]
        fits: dict[str, Estimated] = {}
        for title, res in [(label or self._estimator, self), *named]:
            title = f"{title} ({len(fits) + 1})" if str(title) in fits else str(title)
            fits[title] = (
                Estimated.own(res, alpha, uniform)
                if isinstance(res, Reported)
                else Estimated.foreign(res, alpha, self._state.get("levels", []))
            )
        measure = self._state["label"].replace("coef", "coefficient")
        measure += f", with {100 * (1 - alpha):g}% interval"
        return plot_coefficients(fits, keep, drop, measure, ax)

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
        return figures.plot_histograms(
            self._draws()[self._chosen(names)], self.params, "bootstrap draws", ax
        )

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The rows that statsmodels' ``summary_col`` adds under the estimates."""
        rows = {
            "N": lambda r: str(r._size("nobs")),
            "Units": lambda r: str(r._size("n_groups")),
            "q": lambda r: r._estimator if r._state.get("classical") else r._order_label,
        }
        if self._weights_name:
            rows["Weighted"] = lambda r: "Yes"
        effects = " + ".join(self._group_terms).replace("^", ":")
        if re.fullmatch(r"([^\W_]|[ +:.,()\[\]-])*", effects):
            return rows | {"Effects": lambda r: effects}
        # statsmodels escapes the rows' labels, but not their cells.
        labels = (for_summary_col(f"Effects: {term}") for term in self._group_terms)
        return rows | dict.fromkeys(labels, lambda r: "Yes")
