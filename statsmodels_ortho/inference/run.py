"""One model on one set of splits: its roots, and the covariance of any target at any order."""

from __future__ import annotations

import copy
import threading

import numpy as np

from .._options import check_choice, check_integer, to_seed
from .._typing import Seed
from .._warnings import Note
from ..core.arrays import Array
from ..estimation.crossed.system import CrossedSystem
from ..estimation.panel.base import LikelihoodSystem
from ..estimation.solving.orders import OrderSolver
from ..estimation.solving.system import UndefinedError
from .bootstrap import BootstrapSettings, Draws, Job, Quantity, evaluate
from .clusters import Clusters, Covariance
from .sandwich import Dependence, Linearization
from .spread import covariance_of
from .targets import Equations, Expansion, Parameters, Target

_BOOTSTRAP_SPLITS = 10


class EstimationRun:
    def __init__(
        self, solver: OrderSolver, dependence: Dependence, model_based: bool, seed: int | None
    ) -> None:
        self.solver, self.system, self.seed = solver, solver.system, seed
        self.parameters, self.equations = (
            Parameters(self.system.names),
            Equations(self.system.names),
        )
        # In a path, one order without a covariance must not cost the others.
        self.lenient = False
        self.reference: OrderSolver | None = None  # the default fit, where it serves as a check
        self.notes: list[Note] = []  # on the choices that the options led to
        self.announced = False
        self.obstacles: list[str] = []  # what in the model could keep it from having a root
        self.keeps_bias = False  # whether a Poisson's crossed terms leave a bias that no order sees
        self.centres_terms = True  # for averages of the effects; earlier formats did not
        self.lock = threading.RLock()
        self._values: dict[Quantity, Array] = {}
        self._set_covariance(dependence, model_based)

    def _set_covariance(self, dependence: Dependence, model_based: bool) -> None:
        self.dependence, self.model_based = dependence, model_based
        self.draws: Draws | None = None
        self.undefined: dict[int, str] = {}
        self.effective_clusters: dict[int, Array] = {}
        self.sandwiches: dict[Quantity, Covariance] = {}
        self._linearizations: dict[int, Linearization] = {}
        self._expansions: dict[Quantity, Expansion] = {}

    def with_covariance(self, dependence: Dependence, model_based: bool) -> EstimationRun:
        """Return a run with the same roots and another analytic covariance."""
        out = copy.copy(self)
        out._set_covariance(dependence, model_based)
        return out

    @property
    def is_crossed(self) -> bool:
        return isinstance(self.system, CrossedSystem)

    def point(self, order: int) -> Array:
        return self.solver.solve(order).root.point

    def converged(self, order: int) -> bool:
        return self.solver.solve(order).root.converged

    def linearization(self, order: int) -> Linearization:
        if order not in self._linearizations:
            point, system = self.point(order), self.system
            if isinstance(self.dependence, Clusters) and self.dependence.by_row:
                system = system.by_rows()
            self._linearizations[order] = Linearization(system, point, order)
        return self._linearizations[order]

    def value(self, quantity: Quantity) -> Array:
        if quantity not in self._values:
            self._values[quantity] = evaluate(quantity, self.system, self.solver.solve(quantity.at))
        return self._values[quantity]

    def expansion(self, quantity: Quantity) -> Expansion:
        if quantity not in self._expansions:
            fit = self.linearization(quantity.at)
            self._expansions[quantity] = quantity.target.expand(
                fit.system, fit.point, quantity.order
            )
        return self._expansions[quantity]

    def analytic_covariance(self, expansion: Expansion, at: int) -> Array:
        direct, gradient = expansion
        fit = self.linearization(at)
        if self.model_based:
            # Under the model, a target's corrections are uncorrelated with theta's equations.
            return fit.model_covariance(gradient) + (
                self.dependence.covariance(direct) if direct else 0
            )
        return self.dependence.covariance([*direct, fit.influence(gradient)])

    def _positive_covariance(self, quantity: Quantity) -> Array:
        expansion, clusters, system = self.expansion(quantity), self.clusters, self.system
        if clusters is None:
            return self.analytic_covariance(expansion, quantity.at)
        assert isinstance(system, LikelihoodSystem)
        influence = self.linearization(quantity.at).influence(expansion.gradient)
        slopes = len(system.likelihood.rows.x) if quantity.target is self.parameters else 0
        out = clusters.positive_covariance([*expansion.direct, influence], slopes)
        self.sandwiches[quantity] = out
        return out.matrix

    def drawn(self, quantity: Quantity) -> Array | None:
        """Return a quantity's bootstrap draws, if there are any.

        A parametric bootstrap draws at estimated effects, whose averages are not the true ones.
        Its draws of an average are therefore moved, to have the estimate as their median.
        """
        if self.draws is None:
            return None
        draws = self.draws.of(quantity)
        if self.draws.settings.method == "cluster" or quantity.target is self.parameters:
            return draws
        medians = np.ma.median(np.ma.masked_invalid(draws), axis=0).filled(np.nan)
        return draws + np.nan_to_num(self.value(quantity) - medians)

    def covariance(self, target: Target, order: int) -> Array:
        quantity = Quantity(target, order, order)
        known, out = np.isfinite(self.value(quantity)), np.full((len(target.names),) * 2, np.nan)
        if not known.any():
            return out
        if target is self.parameters:
            known &= ~self.system.pinned(self.point(order))
        if self.draws is not None:
            out = covariance_of(self.draws.of(quantity), self.draws.settings.robust)
        else:
            try:
                with np.errstate(invalid="ignore"):
                    out = self._positive_covariance(quantity)
            except UndefinedError as error:
                if not self.lenient:
                    raise
                self.undefined[order] = str(error)
        return np.where(np.outer(known, known), out, np.nan)

    @property
    def clusters(self) -> Clusters | None:
        """The clusters that the covariance rests on, if it does."""
        parametric = self.draws is not None and self.draws.settings.method != "cluster"
        assumed = self.model_based if self.draws is None else parametric
        return self.dependence if isinstance(self.dependence, Clusters) and not assumed else None

    @property
    def cov_type(self) -> str:
        return "bootstrap" if self.draws else "nonrobust" if self.model_based else "cluster"

    def _bootstrap_methods(self) -> tuple[str, ...]:
        """Return the methods on offer, the default first."""
        system, clusters = self.system, self.dependence
        if not isinstance(clusters, Clusters):
            return ("parametric",)
        if isinstance(system, CrossedSystem) and not clusters.given:
            return ("parametric", "cluster") if system.levels.ends == 1 else ("parametric",)
        return "cluster", "parametric"

    def bootstrap_settings(
        self,
        n_boot: int = 200,
        method: str | None = None,
        se: str = "robust",
        n_splits: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapSettings:
        system, methods = self.system, self._bootstrap_methods()
        method = methods[0] if method is None else check_choice("method", method, methods)
        clusters = self.dependence
        if method == "cluster" and isinstance(clusters, Clusters) and not clusters.is_plain:
            raise ValueError(
                "A cluster bootstrap resamples whole units in one way, so it cannot follow the "
                f"clusters {clusters.label}. Keep the sandwich, choose other clusters with "
                "get_robustcov_results, or use method='parametric'."
            )
        if method == "parametric" and not system.can_simulate:
            raise ValueError(
                "A callable prelim cannot see redrawn outcomes, so a parametric bootstrap would "
                "miss its noise. Use method='cluster'."
            )
        if n_splits is None:
            n_splits = min(system.n_splits, _BOOTSTRAP_SPLITS)
        elif not system.random_splits:
            raise ValueError("n_splits has no use here, since the fit draws no splits.")
        else:
            check_integer("n_splits", n_splits, 1)
        return BootstrapSettings(
            n_boot=check_integer("n_boot", n_boot, 2),
            seed=to_seed(self.seed if rng is None else rng),
            method=method,
            robust=check_choice("se", se, ("robust", "ordinary")) == "robust",
            n_splits=n_splits,
            n_jobs=n_jobs,
            progress=progress,
        )

    def bootstrapped(
        self, settings: BootstrapSettings, quantities: list[Quantity]
    ) -> EstimationRun:
        """Return this run with bootstrap covariances, from one pass for all `quantities`."""
        quantities = [quantity for quantity in quantities if self.converged(quantity.at)]
        if not quantities:
            raise ValueError("There is nothing to bootstrap, since the fit found no root.")
        roots = {quantity.at: self.solver.solve(quantity.at).root for quantity in quantities}
        # Order 1 is too erratic to draw outcomes from when there is another.
        source = roots[max(roots, key=lambda order: (order != 1, order))].point
        clusters = self.dependence.ways[0].codes if settings.method == "cluster" else None  # type: ignore[attr-defined]
        hints = {self.system.effective_order(order): root for order, root in roots.items()}
        job = Job(
            self.system,
            self.solver.aggregate,
            self.solver.maxiter,
            source,
            clusters,
            hints,
            settings,
            [],
        )
        out = copy.copy(self)
        out.draws = Draws(job, [{} for _ in range(settings.n_boot)])
        out.draws.compute(quantities, first_run=True)
        return out
