"""Panels in which a root is known to deserve less trust than its standard error suggests."""

from __future__ import annotations

import numpy as np

from .._warnings import InferenceWarning, Note, SpecificationWarning
from ..estimation.likelihoods.index import IndexLikelihood
from ..estimation.panel.system import PanelSystem
from ..estimation.solving.orders import OrderSolver
from ..families.exponential import Poisson
from ..families.ordered import Ordered
from .covariance.draws import Quantity
from .crossed_caveats import thin_level_notes
from .long_run import persistence_weights
from .run import EstimationRun

_PERSISTENT, _DISPERSED = 0.9, 1.1
_DEFAULT_ORDER = 3
_SHORT_PANEL, _VERY_SHORT_PANEL = 8, 3
_SETTLED_ORDER, _LARGE_MOVE = 5, 0.5


def persistence_notes(run: EstimationRun[PanelSystem], q: int) -> list[Note]:
    """At a unit root, the corrected equation of an autoregression is flat (Kruiniger, 2018)."""
    system = run.system
    likelihood, lagged = system.likelihood, system.likelihood.rows.lagged
    if lagged is None or likelihood.n_points is not None or q == 0:
        return []
    assert isinstance(likelihood, IndexLikelihood)
    weights = persistence_weights(likelihood).mean(axis=1)
    k = len(weights)
    found = run.converged(q)
    theta = system.coordinates.theta(np.zeros(len(system.coordinates)))  # least squares
    theta = run.value(Quantity(run.parameters, q, q)) if found else theta
    persistence = weights @ np.nan_to_num(theta[:k])
    advice = (
        "Near a unit root the corrected equations are almost flat, and can have several roots or "
        "none. Model the outcome's change instead, or compare with an estimator that uses "
        "instruments."
    )
    if not found:
        text = f"The outcome is persistent: its lags have {persistence:.2f} before any correction."
        return [Note(f"{text} {advice}", InferenceWarning)] if persistence > 0.5 else []
    error = np.sqrt(weights @ np.nan_to_num(run.covariance(run.parameters, q)[:k, :k]) @ weights)
    if abs(persistence) < _PERSISTENT and not abs(persistence) + 3 * error >= 1:
        return []
    text = (
        f"The outcome's persistence is {persistence:.3f} (standard error {error:.2g}), so a unit "
        "root may be near. If it is, neither the estimates nor their errors can be trusted. "
        f"{advice}"
    )
    return [Note(text, InferenceWarning)]


def _dispersion_notes(run: EstimationRun[PanelSystem], q: int) -> list[Note]:
    """A static Poisson needs only the right mean. With a lag, the correction needs the variance."""
    likelihood, units = run.system.likelihood, run.system.units
    if not isinstance(likelihood, IndexLikelihood) or not isinstance(likelihood.family, Poisson):
        return []
    if likelihood.rows.lagged is None or not q or not run.converged(q):
        return []
    y, means = likelihood.rows.y, np.exp(run.system.handling.fitted_index(run.point(q)))
    means *= units.spread(units.sum(y) / units.sum(means))
    squares = units.sum((y - means) ** 2 / (means + 1e-300)) / likelihood.count_size
    freedom = (units.sizes - 1) * (units.sum(y) > 0)
    excess = squares - _DISPERSED * freedom
    if not excess.sum() > 2 * np.sqrt(len(units)) * excess.std():
        return []
    text = (
        f"Within units the outcome varies {squares.sum() / freedom.sum():.3g} times as much as a "
        "Poisson count would. With a lag the correction rests on that variance, so the lag's "
        "coefficient is too low, and can have the wrong sign. Use family='negbin' for a count, or "
        "'gamma' for the positive values of an amount."
    )
    return [Note(text, SpecificationWarning)]


def _split_notes(run: EstimationRun[PanelSystem], system: PanelSystem, q: int) -> list[Note]:
    """Effects from a few held-out rows can be too noisy for any order, above all for a shape."""
    if system.plan.kind != "split" or q < 2 or not run.converged(q):
        return []
    if run.reference is None:
        run.reference = OrderSolver(system.unsplit(), "pool", run.solver.maxiter)
    root = run.reference.solve(_DEFAULT_ORDER).root
    if not root.converged:
        return []
    split, whole = system.params(run.point(q)), system.params(root.point)
    errors = np.sqrt(np.nan_to_num(run.covariance(run.parameters, q).diagonal()))
    likelihood = system.likelihood
    fragile = isinstance(likelihood, IndexLikelihood) and not likelihood.family.linear
    is_shape = fragile & (np.arange(len(split)) >= len(likelihood.rows.x))
    gap = np.abs(split - whole)
    far = (gap > np.where(is_shape, 2, 4) * errors) & (gap > 0.05 * np.abs(whole))
    if not far.any():
        return []
    pairs = "; ".join(
        f"{system.names[k]} is {split[k]:.3g} against {whole[k]:.3g}"
        for k in np.flatnonzero(far)[:3]
    )
    text = (
        f"prelim='split' differs from prelim='shrink' by well over its standard error: {pairs}. "
        "With few rows per unit it can be far off, above all for the shape of a negbin or a gamma, "
        "which 'shrink' gets right. Do not rely on this estimate or its error."
    )
    return [Note(text, InferenceWarning)]


def _threshold_notes(run: EstimationRun[PanelSystem], system: PanelSystem, q: int) -> list[Note]:
    """With two or three rows, thresholds settle only from order 5 if the effects vary much."""
    likelihood, typical = system.likelihood, np.median(system.units.sizes)
    ordered = isinstance(likelihood, IndexLikelihood) and isinstance(likelihood.family, Ordered)
    shrunken = system.plan.kind == "shrink" and system.dim == 1 and typical > 1
    if not (ordered and shrunken and typical <= _VERY_SHORT_PANEL and q == _DEFAULT_ORDER):
        return []
    if not run.converged(q) or system.effective_order(_SETTLED_ORDER) <= q or run.choice:
        return []
    text = f"With about {typical:g} rows per unit, q={q} can leave the thresholds biased"
    if not run.converged(_SETTLED_ORDER):
        return [Note(f"{text}. Compare with prelim='posterior'.", InferenceWarning)]
    moves = system.params(run.point(_SETTLED_ORDER)) - system.params(run.point(q))
    errors = np.sqrt(run.covariance(run.parameters, q).diagonal())
    moves = np.nan_to_num(np.abs(moves) / errors)
    text += (
        f": q={_SETTLED_ORDER} moves {system.names[moves.argmax()]!r} by {moves.max():.1f} "
        "standard errors."
    )
    if moves.max() < _LARGE_MOVE:
        return [Note(text)]
    return [Note(f"{text} Fit with q={_SETTLED_ORDER}, or with q='auto'.", InferenceWarning)]


def split_average_notes(run: EstimationRun) -> list[Note]:
    """An outcome that held-out rows make unlikely can get an enormous correction."""
    system = run.system
    if system.plan.kind != "split":
        return []
    typical = np.median(system.likelihood.rows.counts(system.units))
    if system.likelihood.n_points != 2 or typical > _SHORT_PANEL:
        return []
    text = (
        f"Under prelim='split', averages in a binary panel of about {typical:g} rows per unit can "
        "be far off, by more than their standard errors show. Use prelim='shrink' or 'posterior'."
    )
    return [Note(text, InferenceWarning)]


def panel_notes(run: EstimationRun[PanelSystem], q: int) -> list[Note]:
    system = run.system
    notes = persistence_notes(run, q) + _split_notes(run, system, q)
    notes += thin_level_notes(run, q) + _dispersion_notes(run, q)
    notes += _threshold_notes(run, system, q)
    if system.plan.unseen is not None:
        text = (
            "The later rows of the split cannot identify the first periods' effects, so period "
            "effects come from whole units, as under prelim='shrink'."
        )
        notes.append(Note(text))
    likelihood = system.likelihood
    if likelihood.exact_slopes and likelihood.rows.pooled is not None:
        text = (
            "Weights that differ within a unit count as precisions for the effects and for any "
            "sigma2. The coefficients do not rest on that."
        )
        notes.append(Note(text))
    if system.count_size != 1:
        size = f"{system.count_size:.3g}"
        text = f"The outcome is not a plain count. For the effects, {size} is taken as one event."
        notes.append(Note(text))
    return notes
