"""Anything that is estimated from a solved system: its parameters, or an average."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from .._errors import UndefinedError
from .._warnings import InferenceWarning, Note
from ..core.arrays import Array
from ..data.checks.identification import Unknown
from ..data.inputs.columns import listed
from ..estimation.solving.system import Solved, System
from .covariance.influence import Influence, Part, mapped

# A correction is reported when its sum of squares is this many times those of the two orders
# before it, and is at least this share of the estimate's own.
_GROWTH, _MATERIAL = 2.0, 0.15
COMPARED_ORDERS = 4


class Expansion(NamedTuple):
    """An estimate to first order: the blocks' direct influence, and its gradient in the point."""

    direct: Influence
    gradient: Array

    def take(self, outputs: Array) -> Expansion:
        direct = [Part(values[:, outputs], keys) for values, keys in self.direct]
        return Expansion(direct, self.gradient[outputs])


class Target(ABC, Generic[Solved]):
    """A vector of named estimates. A run asks it for values and influences, on any sample."""

    names: list[str]
    has_moments = True  # of its own; else it is a function of the parameters alone
    # Whether it sees the effects by themselves, and not only in the index of observed rows.
    reads_effects = False
    # Flags the means of the index or of its parts, whose rounding error its spread shows.
    in_index_units: Array | bool = False

    @abstractmethod
    def estimate(self, system: Solved, point: Array, order: int) -> Array:
        """Return the target, orthogonalized to `order`, at a root of the system."""

    @abstractmethod
    def direct(self, system: Solved, point: Array, order: int) -> Influence:
        """Return each block's influence with theta held fixed."""

    def expand(self, system: Solved, point: Array, order: int) -> Expansion:
        def estimate(at: Array) -> Array:
            return self.estimate(system, at, order)

        direct = self.direct(system, point, order)
        return Expansion(direct, system.gradient(estimate, point, order))

    def last_correction_variance(self, system: Solved, point: Array, order: int) -> Array | None:
        """Return the model's covariance of what `order` adds to the order below, if it is known."""
        return None

    def check(self, system: Solved, point: Array, order: int, units: pd.Index) -> None:
        """Refuse a target that does not exist at this root, naming some of the `units`."""

    def settled(self, corrected: Target) -> Target:
        """Restore any ties among the outputs, once each has been `corrected` by itself."""
        return corrected

    def counts(self, system: Solved) -> Array | None:
        """Return what each block counts for in each output, if the outputs are means."""
        return None

    def by_block(self, system: Solved, point: Array, order: int, n_orders: int = 1) -> Array | None:
        """Return the blocks' shares at the last few orders, for targets that the user shapes."""
        return None

    def notes(self, system: Solved, point: Array, order: int) -> list[Note]:
        """Say whether the corrections grow with the order, so that a higher q does harm."""
        order = system.effective_order(order)
        enough = order + 1 >= COMPARED_ORDERS
        shares = self.by_block(system, point, order, COMPARED_ORDERS) if enough else None
        if shares is None:
            return []
        top, sizes = shares[-1], (np.diff(shares, axis=0) ** 2).sum(axis=1)
        noise = ((top - top.mean(axis=0)) ** 2).sum(axis=0)
        growing = (sizes[-1] > _GROWTH * sizes[:-1].max(axis=0)) & (sizes[-1] > _MATERIAL * noise)
        if not growing.any():
            return []
        names = ", ".join(dict.fromkeys(name for name, flag in zip(self.names, growing) if flag))
        text = (
            f"The corrections to {names} grow with q: that of order {order} is larger than the two "
            "before it. Each order then adds more noise, as for log(eta) near 0. Compare orders "
            "with fit_orders, and prefer a lower q."
        )
        return [Note(text, InferenceWarning)]


class Parameters(Target):
    """The model's named parameters, whose whole error comes through the equations."""

    has_moments = False

    def __init__(self, names: list[str]) -> None:
        self.names = names

    def estimate(self, system: System, point: Array, order: int) -> Array:
        return system.params(point)

    def direct(self, system: System, point: Array, order: int) -> Influence:
        return []

    def expand(self, system: System, point: Array, order: int) -> Expansion:
        gradient = np.zeros((len(self.names), len(point)))
        gradient[:, : len(self.names)] = system.coordinates.jacobian(point)
        return Expansion([], gradient)


class Equations(Parameters):
    """The parameters' estimating equations, which the diagnostic compares across orders."""

    def estimate(self, system: System, point: Array, order: int) -> Array:
        return system.equations(point, order)[: len(self.names)]

    def direct(self, system: System, point: Array, order: int) -> Influence:
        scores = system.scores(point, order)
        return [Part(scores.combine(np.eye(len(self.names), len(point))), scores.keys)]

    def expand(self, system: System, point: Array, order: int) -> Expansion:
        return Expansion(self.direct(system, point, order), system.named_gradient(point, order))


class Composed(Target[Solved]):
    """A target whose expansion is made from those of others."""

    @abstractmethod
    def expand(self, system: Solved, point: Array, order: int) -> Expansion: ...

    def direct(self, system: Solved, point: Array, order: int) -> Influence:
        return self.expand(system, point, order).direct


class Derived(Composed):
    """A smooth function of other targets, with its Jacobian."""

    def __init__(
        self,
        sources: list[Target],
        names: list[str],
        function: Callable[[Array], tuple[Array, Array]],
    ) -> None:
        self.sources = sources
        self.names = names
        self._function = function
        self.has_moments = any(each.has_moments for each in sources)
        self.reads_effects = any(each.reads_effects for each in sources)

    def notes(self, system: System, point: Array, order: int) -> list[Note]:
        return [note for each in self.sources for note in each.notes(system, point, order)]

    def check(self, system: System, point: Array, order: int, units: pd.Index) -> None:
        for each in self.sources:
            each.check(system, point, order, units)

    def _inputs(self, system: System, point: Array, order: int) -> Array:
        return np.concatenate([each.estimate(system, point, order) for each in self.sources])

    def estimate(self, system: System, point: Array, order: int) -> Array:
        return self._function(self._inputs(system, point, order))[0]

    def expand(self, system: System, point: Array, order: int) -> Expansion:
        jacobian = self._function(self._inputs(system, point, order))[1]
        ends = np.cumsum([len(each.names) for each in self.sources])[:-1]
        direct, gradient = [], np.zeros(())
        for source, block in zip(self.sources, np.split(jacobian, ends, axis=1)):
            used = np.flatnonzero(block.any(axis=0))  # an undefined input must not spoil the rest
            part = source.expand(system, point, order).take(used)
            direct += mapped(part.direct, block[:, used])
            gradient = gradient + block[:, used] @ part.gradient
        return Expansion(direct, gradient)


class Withheld(Composed):
    """A target with NaN in the place of the outputs that are not identified."""

    def __init__(self, source: Target, flags: Array) -> None:
        self.source = source
        self.names = source.names
        self._flags = flags
        self.has_moments, self.reads_effects = source.has_moments, source.reads_effects
        self.in_index_units = source.in_index_units

    def settled(self, corrected: Target) -> Target:
        return self.source.settled(corrected)

    def notes(self, system: System, point: Array, order: int) -> list[Note]:
        return self.source.notes(system, point, order)

    def counts(self, system: System) -> Array | None:
        return self.source.counts(system)

    def estimate(self, system: System, point: Array, order: int) -> Array:
        return np.where(self._flags, np.nan, self.source.estimate(system, point, order))

    def expand(self, system: System, point: Array, order: int) -> Expansion:
        direct, gradient = self.source.expand(system, point, order)
        direct = [Part(np.where(self._flags, 0.0, values), keys) for values, keys in direct]
        return Expansion(direct, np.where(self._flags[:, None], 0.0, gradient))

    def last_correction_variance(self, system: System, point: Array, order: int) -> Array | None:
        return self.source.last_correction_variance(system, point, order)


def unknown_notes(names: list[str], unknowns: list[Unknown], cure: str) -> list[Note]:
    """Say which outputs are not identified. If none is, refuse them all."""
    texts = [
        f"{listed(np.array(names, dtype=object)[flags])} is not identified: it rests on {cause}."
        for flags, cause in unknowns
        if flags.any()
    ]
    if texts and np.any([flags for flags, _ in unknowns], axis=0).all():
        raise UndefinedError(" ".join([*texts, cure]))
    return [Note(f"{text} It is NaN. {cure}", InferenceWarning) for text in texts]


def identified(target: Target, unknowns: list[Unknown], cure: str) -> tuple[Target, list[Note]]:
    """Withhold the outputs that are not identified, and say why."""
    notes = unknown_notes(target.names, unknowns, cure)
    flags = np.any([flags for flags, _ in unknowns], axis=0)
    return (Withheld(target, flags) if notes else target), notes
