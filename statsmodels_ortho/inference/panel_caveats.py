"""Panels in which a root is known to deserve less trust than its standard error suggests."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._warnings import InferenceWarning, Note
from ..core.basis import highest_order
from ..data.checks.far_rows import Pilot, pulling_notes
from ..data.inputs.columns import listed
from ..data.panel import Panel
from ..estimation.likelihoods.index import IndexLikelihood
from ..estimation.panel.system import PanelSystem
from ..estimation.solving.orders import OrderSolver
from .crossed_caveats import thin_level_notes
from .lag_caveats import lag_notes
from .run import EstimationRun

_DEFAULT_ORDER = 3
_SHORT_PANEL, _VERY_SHORT_PANEL = 8, 3
_SETTLED_ORDER, _LARGE_MOVE = 5, 0.5


def _split_notes(run: EstimationRun[PanelSystem], system: PanelSystem, q: int) -> list[Note]:
    """Effects from a few held-out rows can be too noisy for any order, above all for a shape."""
    if system.plan.kind != "split" or q < 2 or not run.converged(q):
        return []
    if run.reference is None:
        run.reference = OrderSolver(system.unsplit(), "pool", run.solver.maxiter)
    root = run.reference.solve(min(_DEFAULT_ORDER, highest_order(system.dim))).root
    if not root.converged:
        return []
    split, whole = system.params(run.point(q)), system.params(root.point)
    errors = np.sqrt(np.nan_to_num(run.covariance(run.parameters, q).diagonal()))
    likelihood = system.likelihood
    fragile = isinstance(likelihood, IndexLikelihood) and not likelihood.family.linear
    is_shape = fragile & (np.arange(len(split)) >= likelihood.rows.n_coefficients)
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


def _shape_notes(run: EstimationRun[PanelSystem], system: PanelSystem, q: int) -> list[Note]:
    """With two or three rows, shapes settle only from order 5 if the effects vary much."""
    likelihood, typical = system.likelihood, np.median(system.units.sizes)
    if not isinstance(likelihood, IndexLikelihood) or likelihood.family.exact_slopes:
        return []
    # Without a density, a higher order only leans harder on moments that are not known.
    shapes = likelihood.family.shape_names * likelihood.family.has_density
    shrunken = system.plan.kind == "shrink" and system.dim == 1 and typical > 1
    if not (shapes and shrunken and typical <= _VERY_SHORT_PANEL and q == _DEFAULT_ORDER):
        return []
    if not run.converged(q) or system.effective_order(_SETTLED_ORDER) <= q or run.choice:
        return []
    what = "the thresholds" if shapes[0].startswith("cut ") else listed(shapes)
    text = f"With about {typical:g} rows per unit, q={q} can leave {what} biased"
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


def as_pilot(run: EstimationRun[PanelSystem], q: int, panel: Panel) -> Pilot:
    system, names = run.system, run.system.names
    params = pd.Series(system.params(run.point(q)), names)
    cov = pd.DataFrame(run.covariance(run.parameters, q), names, names)
    return Pilot(params, cov, system.likelihood.effect_scale[0], panel)


def outlier_notes(run: EstimationRun[PanelSystem], q: int, panel: Panel) -> list[Note]:
    """A diagnostic's refit, which has other columns, is passed over."""
    unjudged, likelihood = panel.sample.unjudged, run.system.likelihood
    if unjudged is None or unjudged.sample.names != panel.sample.names or not run.converged(q):
        return []
    assert isinstance(likelihood, IndexLikelihood)
    return pulling_notes(unjudged, as_pilot(run, q, panel), likelihood.family)


def panel_notes(run: EstimationRun[PanelSystem], q: int) -> list[Note]:
    system = run.system
    notes = lag_notes(run, q) + _split_notes(run, system, q)
    notes += thin_level_notes(run, q)
    notes += _shape_notes(run, system, q)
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
    rows = likelihood.rows
    if not q and system.plan.kind != "mle" and rows.within_weights is not None and rows.n_levels:
        text = (
            "The preliminary effects ignore weights that differ within a unit, so at q=0 the "
            "estimates depend on which levels of the later terms are the bases. From q=1, and "
            "under prelim='mle', they do not."
        )
        notes.append(Note(text))
    if system.count_size != 1:
        size = f"{system.count_size:.3g}"
        text = f"The outcome is not a plain count. For the effects, {size} is taken as one event."
        notes.append(Note(text))
    return notes
