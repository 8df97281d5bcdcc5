"""The results of network regressions and of team production."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._options import check_choice
from .._typing import ArrayLike, Axes, Figure, Names
from .._warnings import ConvergenceWarning, InferenceWarning, Note, PredictionWarning, warn
from ..core.arrays import Array
from ..core.ces import log_output
from ..data.formula.encoder import Encoder
from ..data.formula.new_rows import with_variables
from ..data.formula.pieces import complete_rows
from ..data.inputs.columns import listed
from ..data.inputs.frames import as_frame, column, owned, shown
from ..data.network import code_members
from ..inference import team_checks
from ..inference.averages import team_targets
from ..inference.covariance.draws import Quantity
from ..inference.run import EstimationRun
from .estimates import Source
from .fitted import AverageResults, FitResults, averaging_note, root_notes
from .plots import figures
from .saving.freezing import Deferred
from .saving.replay import exclusive
from .saving.state import State

_OVER_BLOCKS = averaging_note("teams", "teams")
# An interval wider than this spans strong complements and strong substitutes at once.
_WEAK_GAMMA_SE = 0.75


class NetworkResults(FitResults):
    """A fitted `OrthoNonlinear`.

    Attributes
    ----------
    effects : Series
        By member, from all their solo outputs (or those outside your own blocks).
    n_blocks : int
    """

    _kind = "network"

    def __init__(self, state: State, deferred: dict[str, Deferred] | None = None) -> None:
        super().__init__(state, deferred)
        self.n_blocks: int = state["n_blocks"]

    @classmethod
    def _from_run(
        cls,
        run: EstimationRun,
        q: int,
        state: State,
        deferred: dict[str, Deferred],
        first_time: bool,
    ) -> Any:
        system = run.system
        network = system.network
        effects = np.full(len(network.ids), np.nan)
        if run.converged(q):
            effects = system.member_effects(system.coordinates.theta(run.point(q)))
        state = {
            **state,
            **cls._solver_state(run, q),
            "effects": pd.Series(effects, network.ids, name=state["effect_name"]),
            "nobs": len(network.y),
            "n_groups": len(network.ids),
            "n_blocks": len(system.keys),
            "df_resid": len(network.y) - len(network.ids) - len(system.names),
            "group_word": "members",
        }
        notes = root_notes(run, q) + cls._identification_notes(run, q)
        return cls._build(Source(run, run.parameters, q), state, deferred, notes, first_time)

    @staticmethod
    def _identification_notes(run: EstimationRun, q: int) -> list[Note]:
        return []

    @exclusive
    def average(self, h: Callable[..., Any], *, names: Names | None = None) -> AverageResults:
        """Return the average over blocks of a smooth function of their members' effects.

        Parameters
        ----------
        h : callable
            ``h(effects)`` or ``h(effects, params)``, in plain NumPy. ``effects[0]``,
            ``effects[1]``, ... belong to the block's members, and `params` is a Series. Return
            a list or a dict for several averages.
        names : list of str, optional

        Returns
        -------
        AverageResults
        """
        run = self._need_root("average").run
        target = team_targets.BlockAverage(run.system, run.point(self.q), h, names)
        if not np.isfinite(run.value(Quantity(target, self.q, self.q))).all():
            raise ValueError(
                "The function is not finite: it must be defined at any preliminary effect."
            )
        step = ("average", {"h": h, "names": owned(names)})
        return self._derive(AverageResults, target, step, "Orthogonalized Average", [_OVER_BLOCKS])

    def _mean(self, form: dict[str, Any], effects: Array, x: Array, which: str) -> Array:
        return form["mean"](self._state["params"].copy(), effects, x.T)

    def predict(self, exog: ArrayLike | None = None, *, which: str = "mean") -> pd.Series:
        """Predict each output at the estimates and its members' `effects`, without correction.

        Parameters
        ----------
        exog : DataFrame, optional
            New data with the member columns and any covariates. By default, the rows used.
        which : {"mean", "linear"}
            For teams, "linear" is the mean of log output.

        Returns
        -------
        Series
            NaN, with a warning, for unseen members and for team sizes that were not fitted.
        """
        check_choice("which", which, ("mean", "linear"))
        form = self._deferred["form"].get()
        encoder = Encoder.restore(dict(form["encoder"]))
        if exog is None:
            sample, rows = self._with_data._sample, self._state["rows"]
            frame, index = sample.request.frame.iloc[sample.positions[rows]], sample.labels[rows]
            frame = frame.assign(**dict(sample.inputs.iloc[rows].items()))
        else:
            frame, index = as_frame(exog)
            frame = with_variables(encoder, frame, index)
        present = [name for name in form["members"] if name in frame.columns] or form["members"]
        codes, ids = code_members([column(frame, name, "member") for name in present])
        known = self._state["effects"].to_dict()
        effects = np.array([*(known.get(one, np.nan) for one in ids.tolist()), np.nan])[codes]
        sizes = (codes >= 0).sum(axis=1)
        complete = (sizes > 0) & complete_rows(frame, encoder.required)
        usable = (
            complete
            & np.isin(sizes, self._state["sizes"])
            & (np.isfinite(effects).sum(axis=1) == sizes)
        )
        if self.converged and (usable != complete).any():
            warn(
                f"Row(s) {listed(index[usable != complete])} have a member or a team size that the "
                "fit never saw, so their predictions are NaN.",
                PredictionWarning,
            )
        out = np.full(len(frame), np.nan)
        for size in np.unique(sizes[usable]):
            rows = usable & (sizes == size)
            out[rows] = self._mean(form, effects[rows, :size].T, encoder.build(frame[rows]), which)
        return pd.Series(out, shown(index))


class TeamResults(NetworkResults):
    """A fitted `OrthoTeams`.

    Attributes
    ----------
    effects : Series
        By member: the mean of the logs of all their solo outputs, net of covariates.
    n_blocks : int
        The number of teams used.
    """

    _kind = "teams"

    @staticmethod
    def _identification_notes(run: EstimationRun, q: int) -> list[Note]:
        errors = np.sqrt(run.covariance(run.parameters, q).diagonal())
        return [
            Note(
                f"{name} is barely identified at q={q}: its standard error is {se:.2g}. "
                "Team-mates' effects are too noisy or too alike.",
                InferenceWarning,
            )
            for name, se in zip(run.system.names, errors)
            if name in ("gamma(2)", "gamma(3)") and se > _WEAK_GAMMA_SE
        ]

    def _mean(self, form: dict[str, Any], effects: Array, x: Array, which: str) -> Array:
        size = len(effects)
        params = self.params
        columns = self._state["columns"]
        logs = params.to_numpy()[: len(columns)] @ (x[columns] - self._state["origin"][:, None])
        logs = logs + log_output(effects, params.get(f"beta({size})"), params.get(f"gamma({size})"))
        return logs if which == "linear" else np.exp(logs + params[f"sigma2({size})"] / 2)

    @exclusive
    def average_output(
        self, allocation: object = "observed", *, size: int | None = None
    ) -> AverageResults:
        """Return the orthogonalized average output of teams of one size, under an allocation.

        Parameters
        ----------
        allocation : str, list of str, or table of teams
            "observed" is the teams in the data. "random" regroups their members at random.
            "difference" is observed less random. A list of these gives several rows. A table of
            member ids with two or three columns, or a list of tuples, gives your own teams.
        size : {2, 3}, optional
            By default 2, or the number of the table's columns. Three needs ``max_size=3``.

        Returns
        -------
        AverageResults

        Notes
        -----
        With covariates, observed teams keep their own, and any other team gets the mean factor of
        the observed teams of its size.
        """
        run = self._need_root("average").run
        target, size, notes = team_targets.average_output(run.system, allocation, size)
        notes = [_OVER_BLOCKS, *([] if self.cov_type == "bootstrap" else notes)]
        step = ("average_output", {"allocation": owned(allocation), "size": size})
        title = f"Average Output of {team_targets.TEAM_WORDS[size].capitalize()}s"
        return self._derive(AverageResults, target, step, title, notes)

    def _theta(self) -> tuple[Any, Array]:
        run = self._need_root("check").run
        return run.system, self._state["params"]

    @exclusive
    def check_beta(self) -> float:
        """Return beta(2) from the paper's second expression, which is free of the effects.

        It compares the mean of Y**gamma in pairs with that in their members' solo outputs, at
        the estimated gamma and variances. It should be near ``params["beta(2)"]``.
        """
        return team_checks.implied_beta(*self._theta())

    @exclusive
    def check_gamma(self) -> float:
        """Return the paper's quasi-differenced GMM estimate of gamma(2).

        It needs neither the effects nor normal errors, but rests only on cycles in the network
        and is very noisy. The trivial root 0 is divided out. With no root between -5 and 5 the
        result is NaN; with several it is the nearest to the fit's. Both cases warn.
        """
        roots = team_checks.quasi_differenced_roots(*self._theta())
        if not roots:
            warn(
                "The quasi-differenced moment has no root other than the trivial one between "
                f"-{team_checks.GAMMA_RANGE:g} and {team_checks.GAMMA_RANGE:g}. The network may "
                "have "
                "too few cycles.",
                ConvergenceWarning,
            )
            return np.nan
        if len(roots) > 1:
            warn(
                f"The quasi-differenced moment has the roots {listed(np.round(roots, 3))}; the "
                "nearest to the fit's is returned.",
                InferenceWarning,
            )
        return min(roots, key=lambda root: abs(root - self.params["gamma(2)"]))

    def plot_production(self, *, ax: Axes | None = None) -> Figure:
        """Plot a pair's expected output against one member's effect, and return the figure.

        Parameters
        ----------
        ax : Axes, optional
        """
        if not self.converged:
            raise ValueError(
                f"There is nothing to plot, since the fit at q={self.q} found no root."
            )
        beta, gamma, variance = self.params[["beta(2)", "gamma(2)", "sigma2(2)"]]
        return figures.plot_production(self.effects.to_numpy(), beta, gamma, variance, ax)
