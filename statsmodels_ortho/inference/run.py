"""One model on one set of splits: its roots, and the covariance of any target at any order."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from .._options import check_choice, check_integer, to_seed
from .._warnings import ConvergenceWarning, InferenceWarning, Note
from ..core.arrays import Array
from ..estimation.orders import Solver
from .bootstrap import Draws, Job, Settings, Task, covariance_of, evaluate, usable
from .sandwich import Clusters, Dependence, Linearization
from .targets import Equations, Expansion, Parameters, Target

_BOOTSTRAP_SPLITS = 10
_FEW_CLUSTERS = 30


def _bootstrap_notes(
    draws: Draws, task: Task, clusters: Clusters | None, once: type[InferenceWarning] | None
) -> list[Note]:
    settings, done = draws.settings, len(draws.roots)
    failed = done - len(usable(draws.values[task]))
    kind = "parametric bootstrap" if clusters is None else f"bootstrap over {clusters.label}"
    splits = f", {settings.n_splits} split(s) each" if settings.n_splits else ""
    spread = "interdecile" if settings.robust else "ordinary"
    text = (
        f"Standard errors ({spread}) are from a {kind}: {done} draws{splits}, {failed} failed, "
        f"rng={settings.seed}."
    )
    notes = [Note(text)]
    if failed > 0.05 * done:
        text = (
            f"{failed} of {done} bootstrap draws failed at q={task.order} and were left out, so "
            "the standard errors may be too small."
        )
        notes.append(Note(text, ConvergenceWarning))
    if done < settings.n_boot:
        text = f"The bootstrap was interrupted: {done} of {settings.n_boot} draws are kept."
        notes.append(Note(text, once))
    return notes


class Run:
    def __init__(
        self, solver: Solver, dependence: Dependence, model_based: bool, seed: int | None
    ) -> None:
        self.solver, self.system, self.dependence = solver, solver.system, dependence
        self.model_based, self.seed = model_based, seed
        self.parameters, self.equations = (
            Parameters(self.system.names),
            Equations(self.system.names),
        )
        self.draws: Draws | None = None
        self._linearizations: dict[int, Linearization] = {}
        self._values: dict[Task, Array] = {}
        self._expansions: dict[Task, Expansion] = {}

    def point(self, order: int) -> Array:
        return self.solver.solve(order).root.point

    def converged(self, order: int) -> bool:
        return self.solver.solve(order).root.converged

    def linearization(self, order: int) -> Linearization:
        if order not in self._linearizations:
            self._linearizations[order] = Linearization(self.system, self.point(order), order)
        return self._linearizations[order]

    def value(self, task: Task) -> Array:
        if task not in self._values:
            self._values[task] = evaluate(task, self.system, self.solver.solve(task.at))
        return self._values[task]

    def expansion(self, task: Task) -> Expansion:
        if task not in self._expansions:
            self._expansions[task] = task.target.expand(
                self.system, self.point(task.at), task.order
            )
        return self._expansions[task]

    def analytic_covariance(self, expansion: Expansion, at: int) -> Array:
        direct, gradient = expansion
        fit = self.linearization(at)
        if self.model_based:
            # Under the model, a target's corrections are uncorrelated with theta's equations.
            return fit.model_covariance(gradient) + (
                self.dependence.covariance(direct) if direct else 0
            )
        return self.dependence.covariance([*direct, fit.influence(gradient)])

    def drawn(self, task: Task) -> Array | None:
        if self.draws is None:
            return None
        self.draws.compute([task])
        return self.draws.values[task]

    def covariance(self, target: Target, order: int) -> Array:
        task = Task(target, order, order)
        if not np.isfinite(self.value(task)).any():
            return np.full((len(target.names),) * 2, np.nan)
        draws = self.drawn(task)
        if draws is not None and self.draws is not None:
            return covariance_of(draws, self.draws.settings.robust)
        with np.errstate(invalid="ignore"):
            return self.analytic_covariance(self.expansion(task), order)

    @property
    def cov_type(self) -> str:
        return "bootstrap" if self.draws else "nonrobust" if self.model_based else "cluster"

    def covariance_notes(self, target: Target, order: int, first_time: bool) -> list[Note]:
        """Say how the standard errors were made, and what limits them.

        What holds for the whole run is a warning only the `first_time`.
        """
        task = Task(target, order, order)
        if not np.isfinite(self.value(task)).any():
            return []
        clusters = self.dependence if isinstance(self.dependence, Clusters) else None
        once = InferenceWarning if first_time else None
        if self.draws is not None:
            clusters = clusters if self.draws.settings.method == "cluster" else None
            notes = _bootstrap_notes(self.draws, task, clusters, once)
        elif self.model_based:
            return [Note("Standard errors assume that the likelihood is correct.")]
        elif clusters is None:
            return [
                Note("Standard errors allow for dependence between blocks that share a member.")
            ]
        else:
            notes = [Note(f"Standard errors are clustered by {clusters.label}.")]
        if clusters is not None and clusters.count < _FEW_CLUSTERS:
            text = f"With only {clusters.count} clusters, standard errors tend to be too small."
            notes.append(Note(text, once))
        return notes

    def bootstrap_settings(
        self,
        n_boot: int = 200,
        method: str | None = None,
        se: str = "robust",
        n_splits: int | None = None,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Settings:
        system, panel = self.system, isinstance(self.dependence, Clusters)
        methods = ("cluster", "parametric") if panel else ("parametric",)
        method = methods[0] if method is None else check_choice("method", method, methods)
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
        return Settings(
            n_boot=check_integer("n_boot", n_boot, 2),
            seed=to_seed(self.seed if rng is None else rng),
            method=method,
            robust=check_choice("se", se, ("robust", "ordinary")) == "robust",
            n_splits=n_splits,
            n_jobs=n_jobs,
            progress=progress,
        )

    def bootstrapped(self, settings: Settings, tasks: list[Task]) -> Run:
        """Return this run with bootstrap covariances, from one pass that serves all `tasks`."""
        tasks = [task for task in tasks if self.converged(task.at)]
        if not tasks:
            raise ValueError("There is nothing to bootstrap, since the fit found no root.")
        roots = {task.at: self.solver.solve(task.at).root for task in tasks}
        # Order 1 is too erratic to draw outcomes from when there is another.
        source = roots[max(roots, key=lambda order: (order != 1, order))].point
        clusters = self.dependence.codes if settings.method == "cluster" else None  # type: ignore[attr-defined]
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
        out.draws.compute(tasks)
        return out
