"""What limits the estimates and the standard errors of terms that are corrected together."""

from __future__ import annotations

import numpy as np
from scipy import stats

from .._warnings import InferenceWarning, Note
from ..core.arrays import Array
from ..data.crossed import unchanging_levels
from ..data.inputs.columns import listed
from ..data.inputs.factors import is_nested
from ..estimation.crossed.handling import Crossed
from ..estimation.panel.system import PanelSystem
from .covariance.clusters import Clusters, Way
from .covariance.influence import Part
from .run import EstimationRun

# Where most rows say nothing by themselves, simulations have left about this much bias.
_BIAS_LEFT = 0.03
# So they have where the effects alone give this share of the rows' outcomes so high a chance,
# unless so many rows per level are left in doubt.
_DECIDED_SHARE, _DECIDED_CHANCE, _ENOUGH_IN_DOUBT = 0.2, 0.95, 15
# With errors too small by this factor, a 95% interval covers 84%.
_MUCH_LARGER, _FALSE_ALARMS = 1.4, 0.001


def dependence_notes(system: PanelSystem, clusters: Clusters, resampled: bool) -> list[str]:
    """Warn of clusters that share levels, where that is known to matter."""
    ways, crossing = clusters.ways, system.crossing
    if crossing is None or any(way.of_nodes for way in ways):
        return []
    by_row = (way.codes if clusters.by_row else system.units.spread(way.codes) for way in ways)
    if any(is_nested(crossing.codes, codes) for codes in by_row):
        return []
    for way in ways if crossing.linked else ():
        if any(is_nested(end[None], way.codes) for end in crossing.codes[:2]):
            text = (
                f"The clusters ({way.name}) follow one end of each link, so they depend on which "
                "end is written first, and miss links that share a node across the two columns. "
                "Use cov_type='cluster' without groups, which clusters by the nodes."
            )
            return [text]
    if system.likelihood.exact_slopes:
        return []
    names = " and ".join(way.name for way in ways)
    if resampled:
        text = (
            f"Resampling {names} is not valid when other terms are corrected too: a level "
            "that meets the same rows twice is not corrected as it should be. Use "
            "method='parametric', or the sandwich, or fit with correct='first'."
        )
    elif crossing.linked:
        text = (
            f"The clusters ({names}) cut across nodes, and standard errors then tend to be "
            "too small in a sparse network. Compare them with those clustered by the nodes."
        )
    else:
        return []
    return [text]


def understated_notes(run: EstimationRun[PanelSystem], q: int) -> list[str]:
    """Warn if robust errors of links' coefficients are much larger than the model-based ones."""
    system, point = run.system, run.point(q)
    if system.crossing is None or not system.crossing.linked:
        return []
    # The model's information stands in for the Jacobian, which would cost as much as the fit.
    m, k = len(system.names), len(system.likelihood.rows.x)
    inverse = run.linearization(q).model_covariance(np.eye(m, len(point)))
    axes = system.coordinates.jacobian(point)[:k]
    scores, modelled = system.scores(point, q), np.einsum("ka,ab,kb->k", axes, inverse, axes)
    influence = [Part(scores.matrix @ (axes @ inverse).T * system.count_size, scores.keys)]
    ends, ratios = system.crossing.codes[:2], np.ones(k)
    for codes in (np.arange(ends.shape[1]), ends):
        way = Way("", codes)
        found = Clusters((way,), correction=False).covariance(influence).diagonal() / modelled
        # What chance allows: the variance by node is twice a sum over nodes, less one over links.
        noise = stats.chi2.isf(_FALSE_ALARMS / max(k, 1), way.count) / way.count - 1
        least = max(_MUCH_LARGER**2, 1 + codes.ndim * noise)
        ratios = np.maximum(ratios, np.where(found > least, found, 1.0))
    if not (ratios > 1).any():
        return []
    text = (
        f"Robust standard errors of {listed(np.array(system.names[:k])[ratios > 1])} are up to "
        f"{np.sqrt(ratios.max()):.1f} times these, which assume the likelihood and independent "
        "links. Use cov_type='cluster', which allows for links that share a node."
    )
    return [text]


def _decided_share(system: PanelSystem, point: Array) -> float:
    """Return the share of outcomes that the effects decide, beyond what their mean does.

    It is 0 if enough outcomes are left in doubt.
    """
    handling = system.handling
    assert isinstance(handling, Crossed)
    family, y, base, shape, _ = handling.found(point).outcomes
    if family.floor is None or family.ceiling is None:
        return 0.0

    def decided(index: Array) -> Array:
        at_bound = (y == family.floor) | (y == family.ceiling)
        return at_bound & (family.logpdf(y, index, *shape) > np.log(_DECIDED_CHANCE))

    index = handling.fitted_index(point)
    if np.sum(~decided(index)) >= _ENOUGH_IN_DOUBT * handling.levels.graph.size:
        return 0.0
    by_effects = index - base + base.mean()
    return float(decided(by_effects).mean() - decided(np.full(len(y), index.mean())).mean())


def thin_level_notes(run: EstimationRun, q: int) -> list[Note]:
    """Warn if the estimates lean on the priors, and are precise enough for that to matter."""
    system = run.system
    likelihood, crossing = system.likelihood, system.crossing
    if crossing is None or not q or not run.converged(q) or likelihood.exact_slopes:
        return []
    flags = unchanging_levels(crossing, likelihood.rows.y, likelihood.family)
    if (share := flags[crossing.codes].any(axis=0).mean()) > 0.5:
        cause = f"{share:.0%} of the rows are in levels whose outcome never changes."
        cure = "Compare orders with fit_orders."
    elif (share := _decided_share(system, run.point(q))) > _DECIDED_SHARE:
        cause = f"The effects are so large that they all but decide {share:.0%} of the outcomes."
        cure = "It is towards 0, and a higher q does not remove it."
    else:
        return []
    errors = np.sqrt(run.covariance(run.parameters, q).diagonal())
    precise = (_BIAS_LEFT * np.abs(system.params(run.point(q))) > errors / 2).any()
    text = (
        f"{cause} Simulations of such data have left a bias of {_BIAS_LEFT:.0%} or more, which the "
        f"intervals do not allow for. {cure}"
    )
    return [Note(text, InferenceWarning if precise else None)]
