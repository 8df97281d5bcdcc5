"""Which covariance a panel's fit may have: the clusters that it can bear, or the model's own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.columns import listed, rows_text
from ..data.factors import factorize
from ..data.panel import Panel
from ..data.weighting import is_weighted
from ..estimation.crossed.levels import is_nested
from ..estimation.likelihoods.index import IndexLikelihood
from ..estimation.panel.base import LikelihoodSystem
from ..families.base import Distribution
from .clusters import Clusters, Way

# Each further way doubles the terms of the covariance.
_MAX_WAYS = 6


class Choice(NamedTuple):
    clusters: Clusters
    model_based: bool


def _by_rows(values: pd.Series, name: str, panel: Panel, system: LikelihoodSystem) -> Way:
    sample = panel.sample
    codes, levels = factorize(values.iloc[sample.positions[panel.order]])
    if (codes < 0).any():
        raise ValueError(
            f"The clusters ({name}) are missing in "
            f"{rows_text(sample.labels[panel.order[codes < 0]])} of the fit. Fill them in, or fit "
            "again with them in cov_kwds, which drops those rows."
        )
    if len(levels) < 2:
        raise ValueError(f"The clusters ({name}) take one value only; at least two are needed.")
    return Way(name, codes, int(system.units.first_values(codes)[1].sum()))


def _exact_family(system: LikelihoodSystem) -> Distribution | None:
    """Return the family if it is the Gaussian or the Poisson."""
    likelihood = system.likelihood
    exact = isinstance(likelihood, IndexLikelihood) and likelihood.family.exact_slopes
    return likelihood.family if exact else None  # type: ignore[attr-defined]


def _obstacle(way: Way, ways: list[Way], panel: Panel, system: LikelihoodSystem) -> str | None:
    """Say why a way may not cut across units, and what to do."""
    unit = panel.sample.encoder.terms[0].name
    beside_units = any(not other.n_cut for other in ways)
    add_unit = f"Cluster by {unit!r} as well, as in groups=[{unit!r}, {way.name!r}]."
    if _exact_family(system) is not None:
        if panel.rows.lagged is None or beside_units:
            return None
        return f"A lagged outcome ties a unit's rows together. {add_unit}"
    crossing = panel.crossing
    if crossing is None or not any(is_nested(line[None], way.codes) for line in crossing.codes):
        return (
            "Outside the gaussian and poisson families, a cluster must hold whole levels of a "
            "corrected term, since the correction ties their rows together. Cluster by the unit or "
            "by something coarser; or make the clusters a group term, and fit with correct='all'."
        )
    if beside_units:
        return None
    return f"The correction ties a unit's rows together. {add_unit}"


def _given_clusters(
    columns: list[pd.Series], panel: Panel, system: LikelihoodSystem, correction: bool
) -> Clusters:
    if len(columns) > _MAX_WAYS:
        raise ValueError(
            f"groups has {len(columns)} columns, and clusters can run in at most {_MAX_WAYS} ways. "
            "Pass one column for each way."
        )
    unnamed = ["the given groups"] if len(columns) == 1 else [f"groups[{k}]" for k in range(9)]
    ways = [
        _by_rows(values, default if values.name is None else str(values.name), panel, system)
        for values, default in zip(columns, unnamed)
    ]
    units = system.units
    for way in ways:
        obstacle = _obstacle(way, ways, panel, system) if way.n_cut else None
        if obstacle is not None:
            cut = panel.units[units.first_values(way.codes)[1]]
            raise ValueError(
                f"The clusters ({way.name}) cut across {way.n_cut} unit(s): {listed(cut)}. "
                + obstacle
            )
    if not any(way.n_cut for way in ways):
        ways = [way._replace(codes=way.codes[units.starts[:-1]]) for way in ways]
    n_rows, absorbed = len(panel.order), system.dim * min(way.n_cut for way in ways)
    return Clusters(tuple(ways), correction, True, n_rows / max(n_rows - absorbed, 1))


def _has_precisions(system: LikelihoodSystem) -> bool:
    family = _exact_family(system)
    return family is not None and family.linear


def covariance_choice(
    panel: Panel,
    system: LikelihoodSystem,
    cov_type: str,
    columns: list[pd.Series],
    use_correction: bool | None,
) -> Choice:
    """`columns` are the user's cluster variables. Without any, the units are the clusters."""
    sample, correction = panel.sample, use_correction is None or bool(use_correction)
    if columns:
        return Choice(_given_clusters(columns, panel, system, correction), False)
    weighted = is_weighted(sample)
    if weighted and cov_type == "nonrobust" and not _has_precisions(system):
        raise ValueError(
            "cov_type='nonrobust' is not available with weights, which are no part of the "
            "likelihood outside the gaussian family. Use the default cov_type."
        )
    model_based = cov_type == "nonrobust" or sample.linked and not weighted
    if model_based and use_correction is not None:
        raise ValueError("use_correction would be ignored: links have no default clusters.")
    name = "link" if sample.linked else sample.encoder.terms[0].name
    return Choice(Clusters((Way(name, np.arange(len(system.units))),), correction), model_based)
