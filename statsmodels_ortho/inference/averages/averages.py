"""Averages over a panel's units or rows, orthogonalized with Theorem 1's b_q term."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import UndefinedError
from ..._typing import Column, Names
from ...core.arrays import Array
from ...core.differences import FORWARD_STEP, forward_jacobian
from ...core.series import Series
from ...data.checks.identification import TOLERANCE, Unknown
from ...data.inputs.columns import listed, numbers
from ...data.panel import Panel
from ...estimation.likelihoods.base import Batch, Moment, stacked
from ...estimation.likelihoods.block import as_argument
from ...estimation.panel.base import LikelihoodSystem
from ...estimation.panel.jacobian import STATIC_PASSES, pays
from ...estimation.panel.system import PanelSystem
from ..covariance.influence import Influence, Part
from ..targets import Derived, Expansion, Target
from .crossed_averages import CrossedAverage
from .origin import Origin
from .subgroups import SubgroupMean, Subgroups, exogenous, refuse_broken, subgroups


class PanelAverage(SubgroupMean[PanelSystem]):
    """Each block's moment is corrected for its unit's effects."""

    _last: tuple[object, int, Array] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_last": None}

    def _row_counts(self, system: PanelSystem) -> Array:
        blocks = system.blocks
        return system.likelihood.rows.totals(blocks.rows, self._groups.masks(blocks.row_numbers))

    def _weights(self, system: PanelSystem) -> tuple[Array, Array]:
        """Return each block's weight, and its weighted count in each output."""
        blocks, rows = system.blocks, system.likelihood.rows
        weights = rows.block_weights(blocks)
        if self._per_unit:
            counts = self._groups.masks(blocks.unit) * weights
        else:
            # Under splitting, a block's rows stand for all the rows of its unit.
            weights = (
                weights * np.tile(rows.counts(system.units), system.n_folds) / rows.counts(blocks)
            )
            counts = blocks.sum(self._row_counts(system)) * weights
        return weights, np.tile(counts.T, len(self.names) // len(counts))

    def _sums(self, system: PanelSystem, point: Array, order: int) -> Array:
        """Return the blocks' weighted moments. Checks, notes and errors all ask for the same."""
        place, last = (system, point.tobytes()), self._last
        if last is not None and last[:2] == (place, order):
            return last[2]
        with np.errstate(all="ignore"):
            out = system.moments(point, order, self.moment_at(system, point))
            out = out * self._weights(system)[0][:, None]
        if last is None or last[0] != place or order > last[1]:
            self._last = place, order, out
        return out

    def estimate(self, system: PanelSystem, point: Array, order: int) -> Array:
        sums = self.by_block(system, point, order).sum(axis=0)
        with np.errstate(invalid="ignore"):  # a resample can miss a subgroup
            return sums / self._weights(system)[1].sum(axis=0)

    def check(self, system: PanelSystem, point: Array, order: int, units: pd.Index) -> None:
        """Refuse an average that is not finite, naming units."""
        sums, prelim = self._sums(system, point, order), system.prelim
        if self._needs_finite and prelim.unbounded.any():
            raise UndefinedError(
                f"Under prelim='mle' the effects of {prelim.unbounded.sum()} unit(s) are infinite "
                f"({listed(units[prelim.unbounded])}), so this average does not exist. Use "
                "prelim='shrink'."
            )
        broken = ~np.isfinite(sums).all(axis=1)
        refuse_broken(units[np.unique(system.blocks.unit[broken])])

    def direct(self, system: PanelSystem, point: Array, order: int) -> Influence:
        (weights, counts), moment = self._weights(system), self.moment_at(system, point)
        with np.errstate(all="ignore"):
            sums, through_prior = system.moments_with_prior(point, order, moment, weights)
        total = counts.sum(axis=0)
        mean = sums.sum(axis=0) / total
        values = sums - counts * mean + through_prior
        if not system.by_row:
            return [Part(values / total, system.blocks.unit)]
        return [Part(self._by_row(system, point, mean, values) / total, system.blocks.row_numbers)]

    def _by_row(self, system: PanelSystem, point: Array, mean: Array, by_block: Array) -> Array:
        """Divide the blocks' influence on the sums among their rows."""
        shares, blocks, moment = (
            system.row_shares(point),
            system.blocks,
            self.moment_at(system, point),
        )
        with np.errstate(all="ignore"):
            out = shares.through_effects(moment)
            if not self._per_unit:
                counts = self._row_counts(system)
                counts = np.tile(counts, (len(mean) // len(counts), 1))
                out += shares.plugged_in(moment) - counts * mean[:, None]
        return shares.completed(out * blocks.spread(self._weights(system)[0]), by_block)

    def expand(self, system: PanelSystem, point: Array, order: int) -> Expansion:
        sizes, n_dummies = system.blocks.sizes, system.likelihood.rows.dummies.width
        if not pays(n_dummies, n_dummies, STATIC_PASSES + sizes @ sizes / sizes.sum()):
            return super().expand(system, point, order)
        direct, m = self.direct(system, point, order), len(system.names)
        (weights, counts), moment = self._weights(system), self.moment_at(system, point)
        with np.errstate(all="ignore"):
            in_levels = system.moments_in_levels(point, order, moment, weights)
            if self._origin is not None and self._origin.centred:
                in_levels = in_levels + self._through_origin(self._origin, system, point, order)
        levels = point[m : len(system.coordinates)]

        def estimate(others: Array) -> Array:
            return self.estimate(system, np.r_[others[:m], levels, others[m:]], order)

        others = np.r_[point[:m], point[m + len(levels) :]]
        gradient = forward_jacobian(estimate, others, estimate(others))
        parts = [gradient[:, :m], in_levels / counts.sum(axis=0)[:, None], gradient[:, m:]]
        return Expansion(direct, np.hstack(parts))

    def _through_origin(
        self, origin: Origin, system: PanelSystem, point: Array, order: int
    ) -> Array:
        """Differentiate the sums in the levels' coordinates, as far as those move the origin."""
        likelihood, weights = system.likelihood, self._weights(system)[0][:, None]
        matrix, slopes = likelihood.effect_map(system.coordinates.theta(point))[0], []
        for along, step in zip(matrix.T, FORWARD_STEP * likelihood.effect_scale):
            moment = self.moment_at(system, point, step * along[:, None])
            change = system.moments(point, order, moment) * weights - self._sums(
                system, point, order
            )
            slopes.append(change.reshape(system.n_folds, -1, len(self.names)).sum(axis=0) / step)
        pulls = map(origin.centring(system, point).pull, np.moveaxis(np.array(slopes), -1, 0))
        totals = [*map(likelihood.rows.dummies.take(system.units.rows).totals, pulls)]
        return np.array(totals) * system.coordinates.level_scale

    def by_block(self, system: PanelSystem, point: Array, order: int) -> Array:
        sums = self._sums(system, point, order)
        return sums.reshape(system.n_folds, -1, sums.shape[1]).sum(axis=0)

    def last_correction_variance(self, system: PanelSystem, point: Array, order: int) -> Array:
        weights, counts = self._weights(system)
        (theta, effects), out = system.at(point), np.zeros((len(self.names),) * 2)
        used, moment = system.effective_order(order), self.moment_at(system, point)
        for batch in system.likelihood.batches(theta, system.blocks, effects, used):
            gains = moment(batch).gain.swapaxes(0, 1) * weights[batch.where]
            white = np.array([batch.projection.whiten(gain) for gain in gains])
            last = white[:, batch.basis.degree[1:] == order]
            out += np.einsum("akn,bkn->ab", last, last)
        return out / np.outer(counts.sum(axis=0), counts.sum(axis=0))


Average = PanelAverage | CrossedAverage


def average_type(panel: Panel) -> type[Average]:
    return PanelAverage if panel.crossing is None else CrossedAverage


def count_arguments(function: Callable[..., Any], most: int) -> int:
    """Count the positional arguments that a function requires; a ufunc takes one."""
    if not callable(function):
        raise TypeError(
            f"Pass a function of the effect, such as lambda eta: eta**2, not {function!r}."
        )
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return 1
    count = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    if count > most:
        raise TypeError(f"The function needs {count} arguments, but is given at most {most}.")
    return max(count, 1)


def as_outputs(result: Any, ndim: int, last: bool = False) -> list[Any]:
    """Return a function's result as a list of outputs, each with at most `ndim` axes."""
    if isinstance(result, Mapping):
        return list(result.values())
    boxed = isinstance(result, np.ndarray) and result.dtype == object and result.ndim == 1
    if boxed or isinstance(result, list | tuple):
        return list(result)
    if np.ndim(result) <= ndim:
        return [result]
    return list(np.moveaxis(result, -1, 0) if last else result)


def output_names(result: Any, count: int, names: Names | None) -> list[str]:
    if names is None:
        keyed = isinstance(result, Mapping)
        names = (
            result
            if keyed
            else ["average"]
            if count == 1
            else [f"average{k + 1}" for k in range(count)]
        )
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(names) != count:
        raise ValueError(f"The function has {count} output(s), but names has {len(names)}.")
    return names


class _UnitData:
    """The units' means of any numeric column."""

    def __init__(self, panel: Panel, units: Array, known: dict[str, Array]) -> None:
        self._panel, self._units, self._known = panel, units, known

    def __getitem__(self, name: str) -> Array:
        if name not in self._known:
            values = numbers(exogenous(self._panel, name, "variable"), f"variable {name!r}")
            self._known[name] = self._panel.rows.means(self._panel.blocks, values)
        return self._known[name][self._units]


def _unit_average(
    panel: Panel,
    names: list[str],
    outputs: Callable[[Batch, Series], list[Any]],
    groups: Subgroups,
    origin: Origin,
) -> Average:
    def moment(batch: Batch, shift: Array) -> Moment:
        n, units = len(batch.blocks), batch.blocks.unit
        found = outputs(batch, batch.effects + shift[:, units])
        coef = stacked(found, batch.basis, (n,)).coef[:, :, None] * groups.masks(units)
        coef = coef.reshape(len(coef), -1, n)
        return Moment(coef[0], coef[1:])

    return average_type(panel)(names, moment, groups, True, True, origin)


def function_average(
    panel: Panel,
    system: LikelihoodSystem,
    point: Array,
    function: Callable[..., Any],
    names: Names | None,
    by: Column | None,
    origin: Origin,
) -> Average:
    """Return the average over units of ``function(eta[, params[, data]])``."""
    count, parameter_names = count_arguments(function, 3), system.names
    known: dict[str, Array] = {}

    def call(theta: Array, effects: Series, units: Array) -> Any:
        params = pd.Series(theta[: len(parameter_names)], parameter_names)
        return function(*[as_argument(effects), params, _UnitData(panel, units, known)][:count])

    # A trial on one unit shows the number of outputs, and which axis they lie on.
    theta, effects = system.at(point)
    one = system.likelihood.to_user(theta, Series.variables(effects[:, :1], 1))
    with np.errstate(all="ignore"):
        trial = call(theta, one, system.blocks.unit[:1])
    last = isinstance(trial, Series | np.ndarray) and trial.ndim == 2 and trial.shape[1] > 1
    return _unit_average(
        panel,
        output_names(trial, len(as_outputs(trial, 1, last)), names),
        lambda batch, eta: as_outputs(call(batch.theta, eta, batch.blocks.unit), 1, last),
        subgroups(panel, by, per_unit=True),
        origin,
    )


def effect_moments(
    panel: Panel, system: LikelihoodSystem, point: Array, by: Column | None, origin: Origin
) -> Derived:
    """Return the mean, variance and standard deviation of each effect, and their covariances."""
    likelihood, groups = system.likelihood, subgroups(panel, by, per_unit=True)
    effects, dim = likelihood.effect_names, likelihood.dim
    pairs = [(a, a) for a in range(dim)] + list(combinations(range(dim), 2))
    typical = np.median(system.at(point)[1], axis=1, keepdims=True)

    moved = np.median(origin.at(system, point), axis=1, keepdims=True)

    def outputs(batch: Batch, eta: Series) -> list[Any]:
        # Taking out the effects' level keeps second moments from cancelling.
        near = eta - (likelihood.to_user(batch.theta, typical) + moved)
        return [*eta, *near, *(near[a] * near[b] for a, b in pairs)]

    def combine(raw: Array) -> tuple[Array, Array]:
        table: Any = Series.variables(raw, 1)
        table = np.reshape(table, (-1, len(groups.labels)))
        second = [
            table[2 * dim + k] - table[dim + a] * table[dim + b] for k, (a, b) in enumerate(pairs)
        ]
        with np.errstate(invalid="ignore"):
            rows = [row for a in range(dim) for row in (table[a], second[a], np.sqrt(second[a]))]
        out: Any = np.concatenate(rows + second[dim:])
        return out.value, out.coef[1:].T

    suffixes = [""] if dim == 1 else [f"({name})" for name in effects]
    names = [kind + suffix for suffix in suffixes for kind in ("mean", "variance", "sd")]
    names += [f"covariance({effects[a]}, {effects[b]})" for a, b in pairs[dim:]]
    labels = ["the effects' moments"] * (2 * dim + len(pairs))
    raw = _unit_average(panel, labels, outputs, groups, origin)
    return Derived([raw], groups.names(names), combine)


def moved_by_origin(
    build: Callable[[Origin], Target], origin: Origin, system: LikelihoodSystem, point: Array
) -> list[Unknown]:
    """Flag the averages of the effects that would differ under an origin that fits as well."""
    alternatives, out = origin.alternatives(system, point), []
    own = build(origin).estimate(system, point, 0) if alternatives else np.zeros(0)
    # A step of the same size for all units shows how much each average can move at all.
    step = 0.1 * system.likelihood.effect_scale[:, None] * np.ones(len(system.units))
    matrix = system.likelihood.effect_map(system.coordinates.theta(point))[0]
    for cause, other in alternatives:
        usual = np.abs(build(origin.plus(matrix @ step)).estimate(system, point, 0) - own)
        change = np.abs(build(other).estimate(system, point, 0) - own)
        out.append(Unknown(~(change <= TOLERANCE * (usual + np.abs(own))), cause))
    return out
