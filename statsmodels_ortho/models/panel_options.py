"""The user's preliminary effects and clusters, matched to a panel's units."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._options import check_choice
from .._typing import Column
from ..core.arrays import Array
from ..data.columns import listed
from ..data.factors import factorize, locate
from ..data.panel import Panel
from ..data.tables import aligned, as_pandas, column, has_labels, positions
from ..estimation.likelihoods.base import Likelihood
from ..estimation.panel.plan import Plan
from ..inference.sandwich import Clusters
from .base import split_options

_DEFAULT_SPLITS = 10


def effects_by_unit(values: object, units: pd.Index, names: list[str], role: str) -> Array:
    """Return (effects, units) from a Series or DataFrame indexed by unit."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if not isinstance(values, pd.Series | pd.DataFrame):
        raise TypeError(
            f"{role} must be a Series indexed by unit (a DataFrame if units have several effects), "
            f"not {type(values).__name__}. res.effects has the right form."
        )
    table = pd.DataFrame(values)
    if table.shape[1] != len(names):
        raise ValueError(
            f"{role} needs {len(names)} column(s), for {listed(names)}, not {table.shape[1]}."
        )
    table = table[names] if set(table.columns) == set(names) else table
    if not table.index.is_unique:
        raise ValueError(
            f"{role} repeats unit(s) {listed(table.index[table.index.duplicated()])}: give one "
            "row each."
        )
    numbers = np.vstack([table.to_numpy(dtype=float, na_value=np.nan), np.full(len(names), np.nan)])
    out = numbers[locate(table.index, units)].T
    lacking = ~np.isfinite(out).all(axis=0)
    if lacking.any():
        raise ValueError(
            f"{role} has no finite value for {lacking.sum()} unit(s): {listed(units[lacking])}. "
            "Give "
            "one for every unit, with the same labels as in the data."
        )
    return out


def make_plan(options: dict[str, Any], panel: Panel, likelihood: Likelihood) -> Plan:
    prelim, names = options["prelim"], likelihood.names
    kind = "callable" if callable(prelim) else "given"
    if isinstance(prelim, str) or prelim is None:
        kind = check_choice("prelim", prelim, ("shrink", "mle", "split"))
    forward = kind == "split" and panel.rows.lagged is not None
    reason = (
        "a lagged outcome allows one split only, forward in time"
        if forward
        else "only prelim='split' draws splits"
    )
    n_splits = split_options(options, kind == "split" and not forward, _DEFAULT_SPLITS, reason)
    units, effect_names = panel.units, likelihood.effect_names
    if kind == "given":
        fixed = effects_by_unit(prelim, units, effect_names, "prelim")
        return Plan(kind, by_unit=lambda theta: fixed)
    if kind == "callable":

        def by_unit(theta: Array) -> Array:
            values = prelim(pd.Series(theta[: len(names)], names))
            return effects_by_unit(values, units, effect_names, "The result of prelim(params)")

        return Plan(kind, by_unit=by_unit)
    return Plan(kind, n_splits + forward)


def cluster_values(groups: Column, panel: Panel) -> pd.Series:
    """Return the cluster of every row of the user's data."""
    sample, groups = panel.sample, as_pandas(groups)
    request = sample.request
    if isinstance(groups, list | tuple) and len(groups) == 1:
        groups = groups[0]
    if isinstance(groups, str):
        return column(request.frame, groups, "cluster variable")
    if (
        np.ndim(groups) == 2
        and np.shape(groups)[1] > 1
        or isinstance(groups, list | tuple)
        and len(groups) == 2 < len(sample.y)
    ):
        raise ValueError("Clustering in two ways is not supported: pass one cluster variable.")
    if np.ndim(groups) and len(groups) == len(sample.y) != len(request.index):
        labels = sample.labels if has_labels(request.index) else positions(len(groups))
        used = aligned(groups, labels, "cov_kwds['groups']")
        return used.set_axis(sample.positions).reindex(request.frame.index)
    return aligned(groups, request.index, "cov_kwds['groups']")


def make_clusters(values: pd.Series | None, panel: Panel, correction: bool) -> Clusters:
    sample = panel.sample
    if values is None and sample.linked:
        return Clusters(np.arange(len(sample.y)), "link", correction)
    if values is None:
        return Clusters(np.arange(len(panel.units)), sample.encoder.terms[0].name, correction)
    codes, levels = factorize(values.iloc[sample.positions[panel.order]])
    name = "the given groups" if values.name is None else str(values.name)
    first, cut = (panel.blocks.single_rows() if sample.linked else panel.blocks).first_values(codes)
    if cut.any():
        raise ValueError(
            f"The clusters ({name}) cut across {cut.sum()} unit(s): {listed(panel.units[cut])}. A "
            "unit's rows form one block, so each unit must lie in one cluster. Cluster by the unit "
            "or by something coarser, or name another group term as the unit with unit=."
        )
    if len(levels) < 2:
        raise ValueError(f"The clusters ({name}) take one value only; at least two are needed.")
    return Clusters(first, name, correction, given=True)
