"""Averages on a network: output under an allocation, or any function of a block's effects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._options import check_choice, check_integer
from ..._typing import Names
from ..._warnings import InferenceWarning, Note
from ...core.arrays import Array
from ...core.series import Series
from ...data.inputs.columns import listed
from ...data.inputs.frames import as_pandas
from ...data.network import member_id
from ...estimation.network.system import NetworkSystem
from ...estimation.network.teams import Allocation, TeamSystem
from ..covariance.influence import Influence, Part
from ..targets import Derived, Target
from .averages import as_outputs, count_arguments, output_names

ALLOCATIONS = ("observed", "random", "difference")
TEAM_WORDS = {2: "pair", 3: "triple"}
_FEW_TEAMS = 30


class AverageOutput(Target[TeamSystem]):
    """Mean output under one allocation."""

    def __init__(self, allocation: Allocation) -> None:
        self._allocation, (teams, size) = allocation, allocation
        self.names = [teams if isinstance(teams, str) else f"given {TEAM_WORDS[size]}s"]

    def estimate(self, system: TeamSystem, point: Array, order: int) -> Array:
        return np.array([system.mean_output(point, order, self._allocation)])

    def direct(self, system: TeamSystem, point: Array, order: int) -> Influence:
        group = system.blocks_of(self._allocation)
        values = system.outputs(point, order, group)
        keys = np.empty((group.owner.max() + 1, self._allocation.size), dtype=np.int64)
        keys[group.owner] = group.members.T
        return [Part(np.bincount(group.owner, values - values.mean())[:, None] / len(values), keys)]


def _checked_size(system: TeamSystem, size: object) -> int:
    size = check_integer("size", size, 2)
    if size not in system.regression.sizes:
        cure = "Fit with max_size=3." if size == 3 else "Use 2 or 3."
        raise ValueError(f"The fit has no technology for teams of {size}. {cure}")
    return size


def _listed_teams(system: TeamSystem, teams: object, size: int | None) -> Allocation:
    table = pd.DataFrame(as_pandas(teams), dtype=object)
    if table.shape[1] not in TEAM_WORDS or not len(table):
        raise ValueError(
            f"allocation must be one of {listed(ALLOCATIONS)}, or a table of pairs with two "
            "columns, or of triples with three."
        )
    if size not in (None, table.shape[1]):
        raise ValueError(f"The table has {table.shape[1]} columns, so leave out size={size}.")
    size, word = _checked_size(system, table.shape[1]), TEAM_WORDS[table.shape[1]]
    if (gaps := table.isna().any(axis=1)).any():
        raise ValueError(
            f"{gaps.sum()} {word}(s) have an empty seat. Pass full teams of one size, as "
            "table.dropna() does."
        )
    number = {one: place for place, one in enumerate(system.network.ids.tolist())}
    ids = [[member_id(one) for one in values] for _, values in table.items()]
    unknown = list(dict.fromkeys(one for side in ids for one in side if one not in number))
    if unknown:
        raise ValueError(
            f"{len(unknown)} member(s) of the {word}s are not in the estimation sample: "
            f"{listed(unknown)}. res.effects lists those who are."
        )
    twice = [max(team, key=team.count) for team in zip(*ids) if len(set(team)) < size]
    if twice:
        raise ValueError(f"{len(twice)} {word}(s) list the same member twice: {listed(twice)}.")
    return Allocation(tuple(tuple(number[one] for one in side) for side in ids), size)


def average_output(
    system: TeamSystem, allocation: object, size: int | None
) -> tuple[Target, int, list[Note]]:
    """Return the target for named allocations or for a table of teams, and the teams' size."""
    named = [allocation] if isinstance(allocation, str) else allocation
    if not (isinstance(named, list | tuple) and named and all(isinstance(n, str) for n in named)):
        given = _listed_teams(system, allocation, size)
        count = len(given.teams[0])
        text = (
            f"With {count} {TEAM_WORDS[given.size]}(s), the analytic standard error misses most of "
            "the noise in their members' effects. Use the bootstrap."
        )
        notes = [Note(text, InferenceWarning)] * (count < _FEW_TEAMS)
        return AverageOutput(given), given.size, notes
    size = _checked_size(system, 2 if size is None else size)
    weights = dict(zip(ALLOCATIONS, ([1.0, 0.0], [0.0, 1.0], [1.0, -1.0])))
    matrix = np.array([weights[check_choice("allocation", name, ALLOCATIONS)] for name in named])
    used = np.flatnonzero(matrix.any(axis=0))
    sources: list[Target] = [AverageOutput(Allocation(ALLOCATIONS[place], size)) for place in used]
    target = Derived(sources, list(named), lambda means: (matrix[:, used] @ means, matrix[:, used]))
    return target, size, []


class BlockAverage(Target[NetworkSystem]):
    """The mean over blocks of ``function(effects[, params])``."""

    def __init__(
        self, system: NetworkSystem, point: Array, function: Callable[..., Any], names: Names | None
    ) -> None:
        self._function, self._count = function, count_arguments(function, 2)
        self._parameter_names = system.names
        theta = system.coordinates.theta(point)
        one = system.member_effects(theta)[system.groups[0].members[:, :1]]
        with np.errstate(all="ignore"):
            trial = self._call(Series.variables(np.nan_to_num(one), 1), theta)
        self.names = output_names(trial, len(as_outputs(trial, 1)), names)

    def _call(self, effects: Series, theta: Array) -> Any:
        return self._function(*[effects, pd.Series(theta, self._parameter_names)][: self._count])

    def by_block(self, system: NetworkSystem, point: Array, order: int, n_orders: int = 1) -> Array:
        orders = range(order + 1 - n_orders, order + 1)
        return np.array([self._values(system, point, each) for each in orders])

    def _values(self, system: NetworkSystem, point: Array, order: int) -> Array:
        theta = system.coordinates.theta(point)

        def evaluate(batch: Any, _: Any) -> Array:
            return batch.orthogonalized(as_outputs(self._call(batch.effects, theta), 1))

        with np.errstate(all="ignore"):
            return system.by_owner(theta, order, system.groups, len(system.keys), evaluate)

    def estimate(self, system: NetworkSystem, point: Array, order: int) -> Array:
        return self._values(system, point, order).mean(axis=0)

    def direct(self, system: NetworkSystem, point: Array, order: int) -> Influence:
        values = self._values(system, point, order)
        return [Part((values - values.mean(axis=0)) / len(values), system.keys)]
