"""What all models share: the fitting options, `fit` and `fit_orders`."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from .._errors import NotAvailableError
from .._options import check_choice, check_cov_type, check_integer, check_keywords, to_seed
from .._progress import showing_progress
from .._typing import Environment, Table, Targets
from ..core.arrays import Array
from ..data.formula.foreign_spellings import respelling
from ..data.inputs.columns import listed
from ..data.inputs.frames import owned
from ..data.inputs.request import Request, formula_request
from ..estimation.solving.orders import OrderSolver
from ..estimation.solving.system import System
from ..inference.covariance.bootstrapped import bootstrap_settings
from ..inference.order_choice import chosen_order
from ..inference.run import CovarianceType, EstimationRun
from ..results.path import PARAMETERS, OrderPath
from ..results.saving.freezing import Deferred
from ..results.saving.state import State
from .recorded import Recorded

Fitted = TypeVar("Fitted", bound="FromFormula")

_BOOTSTRAP_OPTIONS = ("n_boot", "method", "se", "n_splits", "rng", "n_jobs", "progress")
_NAMED_TARGETS: dict[str, Callable[[Any], Any]] = {
    "margeff": lambda res: res.get_margeff(),
    "effect_moments": lambda res: res.effect_moments(),
    "observed": lambda res: res.average_output("observed"),
    "random": lambda res: res.average_output("random"),
    "difference": lambda res: res.average_output("difference"),
}


class Unstated(str):
    """A default that can be told from the same word when a caller writes it."""


class UnstatedOrder(int):
    """The same for the order, whose default a family may lower."""


DEFAULT_ORDER: Any = UnstatedOrder(3)
# Left out, the covariance of links is not clustered. Recorded calls hold None for this.
DEFAULT_COV_TYPE: Any = Unstated("cluster")


class FromFormula(Recorded):
    """A model that can be made from a formula with group terms."""

    formula: str
    _TAKES_INSTRUMENTS = False

    @classmethod
    def _through_formula(
        cls: type[Fitted], formula: str, data: Table, eval_env: Environment, options: dict[str, Any]
    ) -> Fitted:
        """Do the work of `from_formula`, and record the call."""
        further = [options.get(name) for name in ("scale", "treatment", "selection")]
        with respelling(formula) as known, showing_progress():
            request, after_bar, names = formula_request(
                formula, data, eval_env, further, cls._TAKES_INSTRUMENTS
            )
            known.update(names, (name for name in request.frame if "." in str(name)))
            model = cls._on_request(request, after_bar, **options)
        model.formula = formula
        model._record("from_formula", (formula, request.original), {**options, "eval_env": names})
        return model

    @classmethod
    def _on_request(
        cls: type[Fitted], request: Request, after_bar: str | None, /, **options: object
    ) -> Fitted:
        """Read what follows the formula's bar, and create the model on the usable rows."""
        raise NotImplementedError


class Fitting(FromFormula):
    """Subclasses say how options become an `EstimationRun`, and a run's order becomes results."""

    _DEFAULT_OPTIONS: dict[str, Any]
    _TARGET_NAMES: tuple[str, ...] = ()
    _COV_TYPES: tuple[str, ...] = ("cluster", "nonrobust", "bootstrap")
    _CLUSTER_OPTIONS: tuple[str, ...] = ()

    @property
    def _default_order(self) -> int:
        return int(DEFAULT_ORDER)

    def _start(self, options: dict[str, Any]) -> tuple[Any, EstimationRun]:
        """Return the model to report, which has fewer rows if clusters are missing, and its run."""
        raise NotImplementedError

    def _results(
        self, run: EstimationRun, q: int, options: dict[str, Any], first_time: bool
    ) -> Any:
        raise NotImplementedError

    def _options(
        self, where: str, given: Mapping[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any] | None]:
        """Return the options of the analytic fit, and those of the bootstrap if one is wanted."""
        check_keywords(where, given, self._DEFAULT_OPTIONS)
        options = {**self._DEFAULT_OPTIONS, **owned(dict(given))}
        if options["use_t"] not in (None, False, True):
            raise ValueError(f"use_t must be True or False, not {options['use_t']!r}.")
        check_integer("maxiter", options["maxiter"], 1)
        stated = options["cov_type"] is not None and not isinstance(options["cov_type"], Unstated)
        cov_type = check_cov_type(options["cov_type"], self._COV_TYPES) if stated else "cluster"
        cov_kwds = dict(options["cov_kwds"] or {})
        special = {"nonrobust": (), "bootstrap": _BOOTSTRAP_OPTIONS + self._CLUSTER_OPTIONS[:1]}
        valid = special.get(cov_type, self._CLUSTER_OPTIONS)
        check_keywords(f"cov_kwds for cov_type={cov_type!r}", cov_kwds, valid)
        bootstrap = None
        if cov_type == "bootstrap":
            if cov_kwds.get("method") == "parametric" and "groups" in cov_kwds:
                raise ValueError(
                    "A parametric bootstrap has no use for cov_kwds['groups']: remove one."
                )
            bootstrap = {
                name: cov_kwds.pop(name) for name in _BOOTSTRAP_OPTIONS if name in cov_kwds
            }
        options["cov_type"] = cov_type if stated and bootstrap is None else None
        options["cov_kwds"] = cov_kwds
        options["rng"] = None if options["rng"] is None else to_seed(options["rng"])
        return options, bootstrap

    def _deferred(self, method: str, arguments: dict[str, Any]) -> dict[str, Deferred]:
        arguments = {name: value for name, value in arguments.items() if name != "disp"}
        return {"model": Deferred(self), "steps": Deferred([(method, arguments)])}

    def _fit(self, q: int | str, given: Mapping[str, Any]) -> Any:
        if isinstance(q, str):
            check_choice("q, unless it is an integer,", q, ("auto",))
        else:
            q = self._default_order if isinstance(q, UnstatedOrder) else check_integer("q", q, 0)
        options, bootstrap = self._options("fit()", given)
        private = self._copy()
        with _progress(options):
            model, run = private._start(options)
            if bootstrap is not None:
                bootstrap_settings(run, **bootstrap)  # refuse bad options before the work
            if isinstance(q, str):  # results record the order itself, and so replay without this
                q, run.choice = chosen_order(run, self._default_order)
            with run.system.reusing_memory():
                res = model._results(run, q, options, first_time=bootstrap is None)
        res._users_model = self if model is private else None
        _report(options, run, [q])
        return res.bootstrap(**bootstrap) if bootstrap is not None and res.converged else res

    def _targets(self, targets: Targets | None) -> dict[str, Callable[[Any], Any]]:
        listed_alone = [targets] if isinstance(targets, str) or callable(targets) else targets or []
        if not isinstance(targets, Mapping):
            targets = {
                t if isinstance(t, str) else f"target{k + 1}": t for k, t in enumerate(listed_alone)
            }
        if PARAMETERS in targets:
            raise ValueError(f"A target cannot be named {PARAMETERS!r}: choose another name.")
        return {
            str(name): t
            if callable(t)
            else _NAMED_TARGETS[check_choice("A target that is no function", t, self._TARGET_NAMES)]
            for name, t in targets.items()
        }

    def _fit_orders(
        self, orders: Iterable[int], targets: Targets | None, mle: bool, given: Mapping[str, Any]
    ) -> OrderPath:
        if not isinstance(orders, Iterable):
            raise TypeError(f"orders must list the orders, as range(7) does, not be {orders!r}.")
        orders = sorted({check_integer("Each order", q, 0) for q in orders})
        if not orders:
            raise ValueError("orders is empty: pass, for example, range(5).")
        computations = self._targets(targets)
        options, bootstrap = self._options("fit_orders()", given)
        private = self._copy()
        fits: dict[Any, Any] = {}
        with _progress(options):
            model, run = private._start(options)
            run.solver.expect(orders[-1])
            run.lenient = True
            if bootstrap is not None:
                bootstrap_settings(run, **bootstrap)
            if mle:
                plain = {**options, "prelim": "mle", "n_splits": None, "aggregate": None}
                fits["mle"] = model._results(model._start(plain)[1], 0, plain, first_time=False)
            for q in orders:
                last = q == orders[-1] and bootstrap is None
                fits[q] = model._results(run, q, options, first_time=last)
        for q in run.undefined:  # fit() alone would refuse these
            alone = ("fit_orders", {"orders": [q], **options})
            fits[q]._deferred["steps"] = Deferred(
                [alone, ("_member", {"name": PARAMETERS, "key": q})]
            )
        for res in fits.values():
            res._users_model = self if model is private else None
        _report(options, run, orders)
        extras = {name: value for name, value in (("targets", targets), ("mle", mle)) if value}
        arguments = {"orders": orders, **extras, **options}
        with _progress(options):
            path = OrderPath._build(fits, computations, model._deferred("fit_orders", arguments))
        return path if bootstrap is None else path.bootstrap(**bootstrap)

    def initialize(self) -> None:
        """Do nothing: statsmodels' degrees of freedom would not count the effects."""

    def predict(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available on the model: predictions need the effects, which the results hold."""
        raise NotAvailableError(
            "Predictions need the effects: call predict on the results of fit()."
        )


def _progress(options: Mapping[str, Any]) -> contextlib.AbstractContextManager[None]:
    """With `disp`, long work shows its progress even when the output is piped."""
    return showing_progress(True if options["disp"] else None)


def _report(options: Mapping[str, Any], run: EstimationRun, orders: list[int]) -> None:
    for q in orders if options["disp"] else []:
        root = run.solver.solve(q).root
        print(f"q={q}: {root.message} after {root.iterations} iteration(s).")


def split_options(options: dict[str, Any], random: bool, default: int, reason: str) -> int:
    """Return the number of random splits, and fix a seed for them in `options`."""
    if not random:
        for name in ("n_splits", "aggregate"):
            if options[name] is not None:
                raise ValueError(f"{name} would be ignored: {reason}. Leave it out.")
        return 0
    options["rng"] = to_seed(options["rng"])
    return (
        default
        if options["n_splits"] is None
        else check_integer("n_splits", options["n_splits"], 1)
    )


def parameter_vector(values: Any, names: list[str], role: str) -> Array:
    """Return one finite number per parameter; a Series or a dict is matched by name."""
    keys = list(values.keys()) if isinstance(values, Mapping | pd.Series) else []
    if any(isinstance(key, str) for key in keys):
        if set(keys) != set(names):
            raise ValueError(f"{role} must name exactly these parameters: {listed(names, 30)}.")
        values = [values[name] for name in names]
    values = np.atleast_1d(np.asarray(values, dtype=float))
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(
            f"{role} must hold {len(names)} finite number(s), for {listed(names, 30)}."
        )
    return values


def make_run(system: System, cov: CovarianceType, options: Mapping[str, Any]) -> EstimationRun:
    aggregate = check_choice("aggregate", options["aggregate"] or "pool", ("pool", "mean"))
    start = options["start_params"]
    start = None if start is None else parameter_vector(start, system.names, "start_params")
    solver = OrderSolver(system, aggregate, options["maxiter"], start)
    return EstimationRun(solver, cov, options)


def naming(request: Request) -> State:
    """Return what tables need to know about a model's names."""
    return {"from_formula": request.formula is not None, "variable_labels": request.labels}


def split_header(run: EstimationRun) -> list[tuple[str, str]]:
    """Return the summary's lines on the random splits."""
    if not run.system.random_splits:
        return []
    how = "pooled" if run.solver.aggregate == "pool" else "averaged"
    return [("Splits", f"{run.system.n_splits}, {how}"), ("Seed (rng)", str(run.seed))]


COMMON_OPTIONS: dict[str, Any] = {
    "n_splits": None,
    "aggregate": None,
    "rng": None,
    "cov_type": DEFAULT_COV_TYPE,
    "cov_kwds": None,
    "start_params": None,
    "maxiter": 100,
    "disp": False,
    "use_t": None,
}
