"""Averages on a network: output under an allocation, or any function of a block's effects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._options import check_choice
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
_FEW_PAIRS = 30


class AverageOutput(Target[TeamSystem]):
    """Mean output of the "observed" pairs, of "random" ones, or of listed members."""

    def __init__(self, label: Allocation) -> None:
        self._label = label
        self.names = [label if isinstance(label, str) else "given pairs"]

    def estimate(self, system: TeamSystem, point: Array, order: int) -> Array:
        return np.array([system.mean_output(point, order, self._label)])

    def direct(self, system: TeamSystem, point: Array, order: int) -> Influence:
        group = system.allocation(self._label)
        values = system.outputs(point, order, group)
        keys = np.empty((group.owner.max() + 1, 2), dtype=np.int64)
        keys[group.owner] = group.members.T
        return [Part(np.bincount(group.owner, values - values.mean())[:, None] / len(values), keys)]


def _listed_pairs(system: TeamSystem, pairs: object) -> tuple[tuple[int, ...], ...]:
    table = pd.DataFrame(as_pandas(pairs), dtype=object)
    if table.shape[1] != 2 or not len(table):
        raise ValueError(
            f"allocation must be one of {listed(ALLOCATIONS)}, or a table of pairs with two "
            "columns."
        )
    number = {one: place for place, one in enumerate(system.network.ids.tolist())}
    ids = [[member_id(one) for one in values] for _, values in table.items()]
    unknown = list(dict.fromkeys(one for side in ids for one in side if one not in number))
    if unknown:
        raise ValueError(
            f"{len(unknown)} member(s) of the pairs are not in the estimation sample: "
            f"{listed(unknown)}. res.effects lists those who are."
        )
    twice = [a for a, b in zip(*ids) if a == b]
    if twice:
        raise ValueError(f"{len(twice)} pair(s) list the same member twice: {listed(twice)}.")
    return tuple(tuple(number[one] for one in side) for side in ids)


def average_output(system: TeamSystem, allocation: object) -> tuple[Target, list[Note]]:
    """Return the target for one or more named allocations, or for a table of pairs."""
    named = [allocation] if isinstance(allocation, str) else allocation
    if not (isinstance(named, list | tuple) and named and all(isinstance(n, str) for n in named)):
        pairs = _listed_pairs(system, allocation)
        if len(pairs[0]) >= _FEW_PAIRS:
            return AverageOutput(pairs), []
        text = (
            f"With {len(pairs[0])} pair(s), the analytic standard error misses most of the noise "
            "in their members' effects. Use the bootstrap."
        )
        return AverageOutput(pairs), [Note(text, InferenceWarning)]
    weights = dict(zip(ALLOCATIONS, ([1.0, 0.0], [0.0, 1.0], [1.0, -1.0])))
    matrix = np.array([weights[check_choice("allocation", name, ALLOCATIONS)] for name in named])
    used = np.flatnonzero(matrix.any(axis=0))
    sources: list[Target] = [AverageOutput(ALLOCATIONS[place]) for place in used]
    return Derived(
        sources, list(named), lambda means: (matrix[:, used] @ means, matrix[:, used])
    ), []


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
