"""How a run's standard errors were made, and what limits them or its estimates."""

from __future__ import annotations

import re

import numpy as np
from scipy import stats

from .._warnings import ConvergenceWarning, InferenceWarning, Note
from ..data.columns import listed
from ..estimation.crossed.system import CrossedSystem
from ..estimation.panel.base import LikelihoodSystem
from .bootstrap import Draws, Quantity
from .clusters import Clusters
from .crossed_caveats import dependence_notes, understated_notes
from .leverage import effective_clusters
from .run import EstimationRun
from .spread import failed
from .targets import Target

_FEW_CLUSTERS = 30
# With fewer effective clusters, the clustered variance is a fifth too small or worse.
_FEW_EFFECTIVE = 5.0
# Clusters that leave this little of the unclustered variance seldom do so for a good reason.
_SMALL_SHARE = 0.02
Category = type[InferenceWarning] | None


def drawing_notes(run: EstimationRun) -> list[Note]:
    """Say what simulated outcomes assume beyond the likelihood."""
    system = run.system
    precisions = system.likelihood.precisions if isinstance(system, LikelihoodSystem) else None
    return [] if precisions is None else [Note(precisions.description)]


def _bootstrap_notes(
    run: EstimationRun, draws: Draws, quantity: Quantity, once: Category
) -> list[Note]:
    clusters, estimated = run.clusters, np.isfinite(run.value(quantity))
    settings, values = draws.settings, draws.of(quantity)
    done, lost = len(values), failed(values)
    kind = "parametric bootstrap" if clusters is None else f"bootstrap over {clusters.label}"
    splits = f", {settings.n_splits} split(s) each" if settings.n_splits else ""
    spread = "interdecile" if settings.robust else "ordinary"
    text = (
        f"Standard errors ({spread}) are from a {kind}: {done} draws{splits}, {lost.sum()} failed, "
        f"rng={settings.seed}."
    )
    notes = [Note(text), *(drawing_notes(run) if clusters is None else [])]
    if lost.sum() > 0.05 * done:
        text = (
            f"{lost.sum()} of {done} bootstrap draws failed at q={quantity.order} and were left "
            "out, so the standard errors may be too small."
        )
        notes.append(Note(text, ConvergenceWarning))
    undefined = (~np.isfinite(values[~lost])).sum(axis=0) * estimated
    if undefined.any():
        counts = [f"{name} in {n}" for name, n in zip(quantity.target.names, undefined) if n]
        text = (
            f"Some draws leave a statistic undefined ({', '.join(counts[:5])} of {done}). Its "
            "standard error is from the other draws, and may be too small; the rest use all draws."
        )
        notes.append(Note(text, InferenceWarning if undefined.max() > 0.05 * done else None))
    if done < settings.n_boot:
        text = f"The bootstrap was interrupted: {done} of {settings.n_boot} draws are kept."
        notes.append(Note(text, once))
    return notes


def _sandwich_notes(run: EstimationRun, clusters: Clusters, quantity: Quantity) -> list[Note]:
    text = f"Standard errors are clustered by {clusters.label}."
    if clusters.correction and not clusters.is_plain:
        text += f" The variances' small-sample factor is {clusters.factor:.4f}."
    if quantity.target is not run.parameters and all(way.n_cut for way in clusters.ways):
        text += " The clusters cut across units, so the errors leave out which units were sampled."
    notes = [Note(text)]
    found, names = run.sandwiches[quantity], np.array(quantity.target.names, dtype=object)
    if found.repaired:
        several = len(clusters.ways) > 1
        text = (
            f"The covariance from clustering {'in several ways' if several else 'by nodes'} was "
            "not positive, and its negative eigenvalues were set to zero; a standard error of zero "
            "is left missing. This happens with few clusters, or many estimates. Compare with "
            f"{'each way alone' if several else 'other covariances'}, through "
            "get_robustcov_results."
        )
        notes.append(Note(text, InferenceWarning))
    # Chance alone makes a variance from few clusters small, too.
    df = max(clusters.count - 1, 1)
    small = (found.shares > 0) & (found.shares < min(_SMALL_SHARE, stats.chi2.ppf(1e-4, df) / df))
    outcomes = {
        "has no standard error": found.cancelled,
        "may have far too small a standard error": small & ~found.cancelled & (not found.repaired),
    }
    for outcome, flags in outcomes.items():
        text = (
            f"{listed(names[flags])} {outcome}: the residuals cancel within the clusters, as they "
            "do for a coefficient of one period under clusters by period. Choose clusters that "
            "each estimate draws on many of, such as the units, with get_robustcov_results."
        )
        notes += [Note(text, InferenceWarning)] if flags.any() else []
    return notes


def _cluster_notes(
    run: EstimationRun, clusters: Clusters, order: int, once: Category
) -> list[Note]:
    notes, system = [], run.system
    if isinstance(system, CrossedSystem):
        found = dependence_notes(system, clusters, resampled=run.draws is not None)
        notes += [Note(text, once) for text in found]
    if clusters.count < _FEW_CLUSTERS:
        text = f"With only {clusters.count} clusters, standard errors tend to be too small."
        notes.append(Note(text, once))
    if order not in run.effective_clusters:
        run.effective_clusters[order] = effective_clusters(system, run.point(order), clusters)
    counts = run.effective_clusters[order]
    thin = [
        system.names[k] for k in np.flatnonzero(counts < min(_FEW_EFFECTIVE, clusters.count / 3))
    ]
    if thin:
        text = (
            f"One or a few clusters dominate what is known about {listed(thin)}: the effective "
            f"number of clusters is as low as {counts.min():.1f}. Clustered standard errors are "
            "then too small; compare them with those of cov_type='nonrobust', or of a parametric "
            "bootstrap."
        )
        # The rare levels of a factor are seldom what a model is fitted for.
        terms = [re.sub(r"\[.*?\]", "[]", name) for name in system.names]
        only_levels = all(terms.count(terms[system.names.index(name)]) > 1 for name in thin)
        notes.append(Note(text, None if only_levels else once))
    return notes


def covariance_notes(
    run: EstimationRun, target: Target, order: int, first_time: bool
) -> list[Note]:
    """Describe the standard errors. What holds for the whole run warns only the `first_time`."""
    quantity, clusters = Quantity(target, order, order), run.clusters
    if not np.isfinite(run.value(quantity)).any():
        return []
    once = InferenceWarning if first_time else None
    if run.draws is not None:
        notes = _bootstrap_notes(run, run.draws, quantity, once)
    elif order in run.undefined:
        notes = [Note(f"There are no standard errors at q={order}. {run.undefined[order]}", once)]
    elif run.model_based:
        notes = [Note("Standard errors assume that the likelihood is correct.")]
        if target is run.parameters and run.system.count_size == 1:
            notes += [Note(text, once) for text in understated_notes(run, order)]
    elif clusters is None:
        notes = [Note("Standard errors allow for dependence between blocks that share a member.")]
    else:
        notes = _sandwich_notes(run, clusters, quantity)
    if clusters is not None:
        notes += _cluster_notes(run, clusters, order, once)
    if clusters is None and run.system.count_size != 1:
        text = (
            "These standard errors take the outcome for a Poisson count, which it does not seem to "
            "be. Use cov_type='cluster', which needs no such assumption."
        )
        notes.append(Note(text, once))
    return notes
