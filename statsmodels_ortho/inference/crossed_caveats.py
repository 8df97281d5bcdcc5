"""What limits the estimates and the standard errors of terms that are corrected together."""

from __future__ import annotations

from ..estimation.crossed.levels import is_nested
from ..estimation.crossed.system import CrossedSystem
from .sandwich import Clusters


def _cuts_levels(system: CrossedSystem, clusters: Clusters) -> bool:
    return not is_nested(system.levels.graph.codes, system.units.spread(clusters.codes))


def dependence_notes(system: CrossedSystem, clusters: Clusters, resampled: bool) -> list[str]:
    """Warn of clusters that share levels, where that is known to matter."""
    if system.likelihood.family.exact_slopes or not _cuts_levels(system, clusters):
        return []
    if resampled:
        text = (
            f"Resampling {clusters.name} is not valid when other terms are corrected too: a level "
            "that meets the same rows twice is not corrected as it should be. Use "
            "method='parametric', or the sandwich, or fit with correct='first'."
        )
    elif system.levels.ends == 2:
        text = (
            f"The clusters ({clusters.name}) cut across nodes, and standard errors then tend to be "
            "too small in a sparse network. Compare them with the model-based ones."
        )
    else:
        return []
    return [text]
