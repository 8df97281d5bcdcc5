"""`OrthoTeams`: CES team production, the paper's application."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import FormulaError
from .._options import check_keywords
from .._typing import ArrayLike, Table
from ..core.arrays import Array
from ..data.formula.syntax import names_in, split_formula
from ..data.inputs.columns import listed, rows_text
from ..data.network import apply_sample_rules, long_to_wide, screen_covariates
from ..estimation.network.system import Layout
from ..estimation.network.teams import TeamSystem
from ..estimation.network.technology import CES
from ..results.network import TeamResults
from ..results.saving.state import State
from .network_model import NetworkModel, Prepared


class OrthoTeams(NetworkModel):
    r"""Team production with a CES technology and an effect for each member.

    A team of size s produces

    .. math:: Y = \beta(s) \Big(\frac1s \sum_r \eta_r^{\gamma(s)}\Big)^{1/\gamma(s)}
              \exp(x'b + \sigma(s) \varepsilon),

    with :math:`\varepsilon` standard normal and :math:`\beta(1) = 1`. Members with fewer than
    two solo outputs are dropped with their teams, as are teams above `max_size`; the summary
    counts them.

    Parameters
    ----------
    endog : array_like
        Output in levels, which must be positive.
    exog : array_like or None
        Covariates of log output, without a constant.
    members : array_like
        One row per output and one column per seat; an empty seat means a smaller team.
    max_size : {2, 3}
    missing : {"drop", "raise"}

    References
    ----------
    Bonhomme, S., K. Jochmans and M. Weidner (2026). A Neyman-Orthogonalization Approach to the
    Incidental Parameter Problem in Likelihood Models. Sections 5.2 and 6.

    Examples
    --------
    >>> from statsmodels_ortho import OrthoTeams, datasets
    >>> articles = datasets.simulate_teams(rng=0)
    >>> model = OrthoTeams.from_formula("quality ~ 1 | team(author1, author2)", articles)
    >>> res = model.fit(q=4, n_splits=10, rng=0)
    """

    _DEFAULT_SPLITS = 100
    _TARGET_NAMES = ("observed", "random", "difference")
    _RESULTS = TeamResults
    _TITLE = "Orthogonalized Team Production Results"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        members: ArrayLike | None = None,
        *,
        max_size: int = 2,
        missing: str = "drop",
        **unknown: object,
    ) -> None:
        check_keywords("OrthoTeams", unknown, ("members", "max_size", "missing"))
        if max_size not in (2, 3):
            raise ValueError(f"max_size must be 2 or 3, not {max_size!r}.")
        self.max_size = int(max_size)
        network, sample = self._read(endog, exog, members, missing), self._sample
        wrong = sample.y <= 0
        if wrong.any():
            raise ValueError(
                f"The outcome {sample.outcome_name!r} must be positive, since its log is modelled, "
                f"but is {listed(sample.y[wrong], 3)} in {rows_text(sample.labels[wrong])}. Pass "
                "it "
                "in levels; for counts, add one."
            )
        self._network = replace(network, y=np.log(network.y))
        self._prepared[True] = self._prepare(known_effects=True)
        self._finish(self._prepared[True].regression.names)

    @classmethod
    def from_long(
        cls, formula: str, data: Table, *, output: str, member: str, **keywords: Any
    ) -> OrthoTeams:
        """Create the model from a table with one row per output and member.

        Parameters
        ----------
        formula : str
            Without a team term: ``"quality ~ 1"`` or ``"quality ~ C(year)"``.
        data : DataFrame
        output, member : str
            The columns that identify the output and the member.
        **keywords
            Those of `from_formula`. A `subset` refers to the outputs' ids.
        """
        if split_formula(formula)[2] is not None:
            raise FormulaError(
                "from_long takes the teams from member=: leave out the bar and what follows."
            )
        wide, seats = long_to_wide(data, output, member, list(names_in(formula)))
        return cls.from_formula(
            f"{formula} | team({', '.join(f'Q({seat!r})' for seat in seats)})", wide, **keywords
        )

    def _prepare(self, known_effects: bool) -> Prepared:
        sample = self._sample
        network = apply_sample_rules(
            self._network, sample.labels, self.max_size, 1 if known_effects else 2
        )
        for size in range(2, self.max_size + 1):
            if not (network.sizes == size).any():
                raise ValueError(
                    f"max_size={self.max_size} needs usable teams of {size}, and there are none. "
                    "List "
                    "all the member columns in team(...), or lower max_size."
                )
        columns, from_solos, notes = screen_covariates(network, sample.names)
        network = replace(network, x=network.x[columns])
        ces = CES(network, [sample.names[place] for place in columns], from_solos)
        state: State = {"columns": columns, "origin": ces.origin, "effect_name": "log effect"}
        return Prepared(network, ces, network.notes + notes, state)

    def _make_system(
        self, prepared: Prepared, effects: Array | None, n_splits: int, rng: np.random.Generator
    ) -> TeamSystem:
        return TeamSystem(
            prepared.regression, prepared.network, Layout(effects=effects), n_splits, rng
        )
