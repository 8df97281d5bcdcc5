"""What limits the estimates and the standard errors of terms that are corrected together."""

from __future__ import annotations

import numpy as np

from .._warnings import InferenceWarning, Note
from ..data.crossed import unchanging_levels
from ..estimation.crossed.levels import is_nested
from ..estimation.crossed.system import CrossedSystem
from .clusters import Clusters, Way
from .run import EstimationRun

# Where most rows say nothing by themselves, simulations have left about this much bias.
_BIAS_LEFT = 0.03


def _cuts_levels(system: CrossedSystem, way: Way, by_row: bool) -> bool:
    codes = way.codes if by_row else system.units.spread(way.codes)
    return not is_nested(system.levels.graph.codes, codes)


def dependence_notes(system: CrossedSystem, clusters: Clusters, resampled: bool) -> list[str]:
    """Warn of clusters that share levels, where that is known to matter."""
    cutting = all(_cuts_levels(system, way, clusters.by_row) for way in clusters.ways)
    if system.likelihood.family.exact_slopes or not cutting:
        return []
    names = " and ".join(way.name for way in clusters.ways)
    if resampled:
        text = (
            f"Resampling {names} is not valid when other terms are corrected too: a level "
            "that meets the same rows twice is not corrected as it should be. Use "
            "method='parametric', or the sandwich, or fit with correct='first'."
        )
    elif system.levels.ends == 2:
        text = (
            f"The clusters ({names}) cut across nodes, and standard errors then tend to be "
            "too small in a sparse network. Compare them with the model-based ones."
        )
    else:
        return []
    return [text]


def thin_level_notes(run: EstimationRun, system: CrossedSystem, q: int) -> list[Note]:
    """Warn if the estimates lean on the priors, and are precise enough for that to matter."""
    likelihood, crossing = system.likelihood, system.crossing
    if not q or not run.converged(q) or likelihood.family.exact_slopes:
        return []
    flags = unchanging_levels(crossing, likelihood.rows.y, likelihood.family)
    share = flags[crossing.codes].any(axis=0).mean()
    if share <= 0.5:
        return []
    errors = np.sqrt(run.covariance(run.parameters, q).diagonal())
    precise = (_BIAS_LEFT * np.abs(system.params(run.point(q))) > errors / 2).any()
    text = (
        f"{share:.0%} of the rows are in levels whose outcome never changes. Simulations of such "
        f"data have left a bias of {_BIAS_LEFT:.0%} or more, which the intervals do not allow for. "
        "Compare orders with fit_orders."
    )
    return [Note(text, InferenceWarning if precise else None)]
