"""One model on one set of splits: its roots, and the covariance of any target at any order."""

from __future__ import annotations

import copy
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, cast

import numpy as np

from .._combinations import Situation
from .._errors import UndefinedError
from .._warnings import InferenceWarning, Note
from ..core.arrays import Array
from ..data.inputs.columns import listed
from ..estimation.panel.system import PanelSystem
from ..estimation.solving.orders import OrderSolver
from ..estimation.solving.system import Solved, System
from .covariance.clusters import Clusters
from .covariance.draws import Quantity, evaluate
from .covariance.influence import Dependence, Influence, Linearization, Part
from .freedom import Freedom
from .targets import Equations, Expansion, Parameters, Target
from .wald import Capacity, capacities

# In the search's coordinates, which are of order 1, so small a standard error is rounding error.
_ROUNDING = 1e-10

Category = type[InferenceWarning] | None


class Difference(NamedTuple):
    """``rows`` times the `known` outputs of one quantity less another, at the same root."""

    quantities: list[Quantity]
    known: Array
    rows: Array
    expansion: Expansion


class CovarianceType(ABC):
    """One way to get standard errors. It serves parameters, averages and the diagnostic alike.

    `dependence` says which blocks are dependent, and `clusters` is set if the errors rest on those.
    """

    name: ClassVar[str]
    clusters: Clusters | None = None
    uses_t = False  # whether Student's t is the default
    has_own_factor = False  # whether `influence` holds a small-sample factor already

    def __init__(self, dependence: Dependence) -> None:
        self.dependence = dependence

    @abstractmethod
    def matrix(self, run: EstimationRun, quantity: Quantity) -> Array:
        """Return a quantity's covariance."""

    @abstractmethod
    def of_difference(self, run: EstimationRun, difference: Difference) -> Array:
        """Return the covariance that the diagnostic needs. It need not be positive."""

    @abstractmethod
    def notes(self, run: EstimationRun, quantity: Quantity, once: Category) -> list[Note]:
        """Describe the errors. What holds for the whole run has the category `once`."""

    def influence(self, run: EstimationRun, quantity: Quantity) -> Influence:
        """Return each block's contribution to a quantity's error, which joins it to others."""
        return influence_of(run, run.expansion(quantity), quantity.at)

    def prepare(self, quantities: list[Quantity]) -> None:  # noqa: B027
        """Announce what will be asked for, if that saves work."""

    def freedom(self, quantity: Quantity) -> Freedom | None:
        """Return what gives each test its own degrees of freedom, once `matrix` has been asked."""
        return None

    def drawn(self, run: EstimationRun, quantity: Quantity) -> Array | None:
        """Return the draws of a quantity that results keep, if there are any."""
        return None

    @property
    def capacities(self) -> list[Capacity]:
        """What limits the number of restrictions in a joint test."""
        return capacities([way.count for way in self.clusters.ways] if self.clusters else [], None)


class EstimationRun(Generic[Solved]):
    """A system with its solver and its type of covariance. Results ask it for all their numbers."""

    def __init__(
        self, solver: OrderSolver, cov: CovarianceType, options: Mapping[str, Any]
    ) -> None:
        self.solver = solver
        self.options = options
        self.seed = options["rng"]
        self.system = cast(Solved, solver.system)
        self.parameters: Target = Parameters(self.system.names)
        self.equations = Equations(self.system.names)
        self.correction: Any = None  # what `bias_corrected` applies to every target
        # In a path, one order without a covariance must not cost the others.
        self.lenient = False
        self.reference: OrderSolver | None = None  # the default fit, where it serves as a check
        self.notes: list[Note] = []  # on the choices that the options led to
        self.choice: Note | None = None  # on the order, under q="auto"
        self.situation = Situation()  # what later calls must combine with
        self.announced = False
        self.obstacles: list[str] = []  # what in the model could keep it from having a root
        self.keeps_bias = False  # whether a Poisson's crossed terms leave a bias that no order sees
        self.lacks_row_root = False  # whether it takes one variance since the default had no root
        self.centres_terms = True  # for averages of the effects; earlier formats did not
        # What says how strong any instruments are, which depends on the covariance.
        self.on_instruments: Callable[[EstimationRun, Category], list[Note]] | None = None
        self.fits_some_exactly = False  # whether a parameter has proved to have no variance
        self.lock = threading.RLock()
        self._values: dict[Quantity, Array] = {}
        self.cov = cov
        self._forget_influences()

    def _forget_influences(self) -> None:
        self.undefined: dict[int, str] = {}  # why an order has no covariance
        self.exact: dict[Quantity, Array] = {}  # flags the estimates without any variance
        self.effective_clusters: dict[int, Array] = {}
        self._linearizations: dict[int, Linearization] = {}
        self._expansions: dict[Quantity, Expansion] = {}

    def with_covariance(self, cov: CovarianceType) -> EstimationRun:
        """Return a run with the same roots and another covariance."""
        out = copy.copy(self)
        out.cov = cov
        if cov.dependence is not self.cov.dependence:
            out._forget_influences()
        return out

    def point(self, order: int) -> Array:
        return self.solver.solve(order).root.point

    def converged(self, order: int) -> bool:
        return self.solver.solve(order).root.converged

    def linearization(self, order: int) -> Linearization:
        if order not in self._linearizations:
            point, system = self.point(order), self.system
            if self.cov.dependence.by_row:
                system = cast(Solved, system.by_rows())
            self._linearizations[order] = Linearization(system, point, order)
        return self._linearizations[order]

    def value(self, quantity: Quantity) -> Array:
        if quantity not in self._values:
            self._values[quantity] = evaluate(quantity, self.system, self.solver.solve(quantity.at))
        return self._values[quantity]

    def _expanded(self, quantity: Quantity, system: System, point: Array) -> Expansion:
        target, order, _ = quantity
        direct, gradient = out = target.expand(system, point, order)
        if target is self.equations:  # a first stage moves those of all orders alike
            return out
        estimate = partial(target.estimate, order=order) if target.has_moments else None
        first = system.first_stage_influence(point, gradient, estimate)
        return out if first is None else Expansion([*direct, Part(*first)], gradient)

    def expansion(self, quantity: Quantity) -> Expansion:
        if quantity not in self._expansions:
            fit = self.linearization(quantity.at)
            self._expansions[quantity] = self._expanded(quantity, fit.system, fit.point)
        return self._expansions[quantity]

    def covariance(self, target: Target, order: int) -> Array:
        quantity = Quantity(target, order, order)
        known, out = np.isfinite(self.value(quantity)), np.full((len(target.names),) * 2, np.nan)
        if not known.any():
            return out
        if target is self.parameters:
            known &= ~self.system.pinned(self.point(order))
        try:
            with np.errstate(invalid="ignore"):
                out = self.cov.matrix(self, quantity)
        except UndefinedError as error:
            if not self.lenient:
                raise
            self.undefined[order] = str(error)
        self.exact[quantity] = known & self._is_rounding(quantity, out.diagonal())
        self.fits_some_exactly |= target is self.parameters and bool(self.exact[quantity].any())
        known &= ~self.exact[quantity]
        return np.where(np.outer(known, known), out, np.nan)

    def _is_rounding(self, quantity: Quantity, variances: Array) -> Array:
        """Flag the variances that are nothing beside the estimates' slopes in the coordinates."""
        target, sizes = quantity.target, np.zeros(len(variances))
        if target is self.parameters:
            sizes = _largest(self.system.coordinates.jacobian(self.point(quantity.at)))
        elif self.fits_some_exactly:
            sizes = _largest(self.expansion(quantity).gradient)
        if np.any(target.in_index_units):
            likelihood = cast(PanelSystem, self.system).likelihood
            sizes = sizes + target.in_index_units * likelihood.effect_scale[0]
        return np.sqrt(np.abs(variances)) < _ROUNDING * sizes

    def covariance_notes(self, quantity: Quantity, first_time: bool) -> list[Note]:
        """Describe the standard errors. What holds for the whole run warns the `first_time`."""
        if not np.isfinite(self.value(quantity)).any():
            return []
        once = InferenceWarning if first_time else None
        notes = self.cov.notes(self, quantity, once)
        if np.any(exact := self.exact.get(quantity, False)):
            text = (
                f"{listed(np.array(quantity.target.names, dtype=object)[exact])} has no standard "
                "error, since its variance is rounding error. That happens if its rows are fitted "
                "exactly, as when the outcome is 0 for everyone before treatment."
            )
            notes = [*notes, Note(text, InferenceWarning)]
        return notes if self.on_instruments is None else notes + self.on_instruments(self, once)


def _largest(slopes: Array) -> Array:
    return np.abs(slopes).max(axis=1, initial=0.0)


def influence_of(run: EstimationRun, expansion: Expansion, at: int) -> Influence:
    """Return the direct influence, and that through the root of order `at`."""
    return [*expansion.direct, run.linearization(at).influence(expansion.gradient)]
