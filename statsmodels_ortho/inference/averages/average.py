"""An average over a panel's units or rows, orthogonalized with Theorem 1's b_q term.

The estimate is the sum of the blocks' weighted u*_q, (pieces, outputs), over the sum of their
counts. Its error has a direct part, each piece's sum less its count times the estimate, and a part
through theta, from the gradient (outputs, point).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from ..._errors import UndefinedError
from ...core.arrays import Array
from ...core.differences import FORWARD_STEP
from ...data.inputs.columns import listed
from ...estimation.likelihoods.base import Moment
from ...estimation.panel.jacobian import with_differences
from ...estimation.panel.roles.averages import RowForm, Summand
from ...estimation.panel.system import PanelSystem
from ..covariance.influence import Influence, Part
from ..targets import COMPARED_ORDERS, Expansion, Target
from .origin import Origin
from .subgroups import Subgroups


class Average(Target[PanelSystem]):
    """The mean of a moment over rows or over units, within each subgroup.

    `moment` is that of a `Summand`. With an `origin`, it is a function of the effects, and is also
    given what to add to those.
    """

    def __init__(
        self,
        names: list[str],
        moment: Callable[..., Moment],
        groups: Subgroups,
        per_unit: bool,
        needs_finite_effects: bool,
        origin: Origin | None = None,
        form: RowForm | None = None,
    ) -> None:
        self.names = groups.names(names)
        self._moment = moment
        self._groups = groups
        self._per_unit = per_unit
        self._needs_finite = needs_finite_effects
        self._form = form
        self._origin, self.reads_effects = origin, origin is not None
        self._last: tuple[object, Array] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_last": None}

    def summand(self, system: PanelSystem, point: Array, nudge: Array | float = 0.0) -> Summand:
        """Return what is added up at this point. `nudge` moves the origin."""
        moment, origin = self._moment, self._origin
        in_later = None
        if origin is not None:
            moment = partial(moment, shift=origin.at(system, point) + nudge)
            in_later = partial(origin.in_later_levels, system, point) if origin.centred else None
        return Summand(moment, self._per_unit, self._groups.masks, in_later, self._form)

    def counts(self, system: PanelSystem) -> Array:
        """Return each piece's weighted count in each output."""
        counts = system.handling.counts(Summand(self._moment, self._per_unit, self._groups.masks))
        return np.tile(counts, len(self.names) // counts.shape[1])

    def _by_order(self, system: PanelSystem, point: Array, order: int, n_orders: int) -> Array:
        """Return the pieces' weighted moments. Checks, notes and errors all ask for the same."""
        place, last = (system, point.tobytes(), system.effective_order(order)), self._last
        if last is not None and last[0] == place and len(last[1]) >= n_orders:
            return last[1][-n_orders:]
        with np.errstate(all="ignore"):
            out = system.handling.sums_by_order(point, order, self.summand(system, point), n_orders)
        if last is None or n_orders >= len(last[1]):
            self._last = place, out
        return out

    def _sums(self, system: PanelSystem, point: Array, order: int) -> Array:
        return self._by_order(system, point, order, 1)[0]

    def by_block(self, system: PanelSystem, point: Array, order: int, n_orders: int = 1) -> Array:
        sums = self._by_order(system, point, order, n_orders)
        return sums.reshape(n_orders, system.handling.n_folds, -1, sums.shape[-1]).sum(axis=1)

    def estimate(self, system: PanelSystem, point: Array, order: int) -> Array:
        sums = self.by_block(system, point, order)[0].sum(axis=0)
        with np.errstate(invalid="ignore"):  # a resample can miss a subgroup
            return sums / self.counts(system).sum(axis=0)

    def check(self, system: PanelSystem, point: Array, order: int, units: pd.Index) -> None:
        """Refuse an average that is not finite, naming units."""
        handling = system.handling
        if self._needs_finite and (unbounded := handling.unbounded(point)).any():
            named = units[unbounded[: len(units)]]
            raise UndefinedError(
                f"Under prelim='mle' the effects of {unbounded.sum()} {handling.level_word} are "
                f"infinite{f' ({listed(named)})' if len(named) else ''}, so this average does not "
                "exist. Use prelim='shrink'."
            )
        n_orders = COMPARED_ORDERS if system.effective_order(order) + 1 >= COMPARED_ORDERS else 1
        finite = np.isfinite(self._by_order(system, point, order, n_orders)[-1]).all(axis=1)
        if len(broken := units[np.unique(handling.owners[~finite])]):
            raise ValueError(
                f"The function is not finite for {len(broken)} unit(s) ({listed(broken)}). It must "
                "be defined at their data and at any preliminary effect, negative ones included. "
                "An elasticity fails where a far regressor puts the expected outcome at 0: leave "
                "such rows out."
            )

    def direct(self, system: PanelSystem, point: Array, order: int) -> Influence:
        counts, summand = self.counts(system), self.summand(system, point)
        with np.errstate(all="ignore"):
            values, keys = system.handling.influence_on_sums(point, order, summand, counts)
        return [Part(values / counts.sum(axis=0), keys)]

    def expand(self, system: PanelSystem, point: Array, order: int) -> Expansion:
        m, coordinates = len(system.names), system.coordinates
        with np.errstate(all="ignore"):
            in_theta = system.handling.sums_in_theta(point, order, self.summand(system, point))
            if in_theta is None:
                return self._by_the_handling(system, point, order)
            slopes = coordinates.gradient(point, in_theta)
            if self._origin is not None and self._origin.centred:
                slopes[:, m:] += self._through_origin(self._origin, system, point, order)
        direct = self.direct(system, point, order)
        slopes /= self.counts(system).sum(axis=0)[:, None]
        others = with_differences(
            np.pad(slopes[:, :m], [(0, 0), (0, len(point) - len(coordinates))]),
            lambda step: self.estimate(system, point + step, order),
            self.estimate(system, point, order),
            coordinates,
            system.handling.beyond_index | (self._form is None),
            system.handling.difference,
        )
        return Expansion(direct, np.hstack([others[:, :m], slopes[:, m:], others[:, m:]]))

    def _by_the_handling(self, system: PanelSystem, point: Array, order: int) -> Expansion:
        handling, direct = system.handling, self.direct(system, point, order)
        known = None
        if len(self.names) < len(system.names):  # else a pass for each parameter is cheaper
            known = handling.sums_in_coefficients(point, order, self.summand(system, point))
        known = None if known is None else known / self.counts(system).sum(axis=0)[:, None]
        estimate = partial(self.estimate, system, order=order)
        return Expansion(direct, handling.gradient(estimate, point, order, known))

    def _through_origin(
        self, origin: Origin, system: PanelSystem, point: Array, order: int
    ) -> Array:
        """Differentiate the sums in the levels' coordinates, as far as those move the origin."""
        likelihood = system.likelihood
        handling = system.handling
        slopes = []
        matrix = likelihood.effect_map(system.coordinates.theta(point))[0]
        for along, step in zip(matrix.T, FORWARD_STEP * likelihood.effect_scale):
            nudged = handling.sums(point, order, self.summand(system, point, step * along[:, None]))
            change = nudged - self._sums(system, point, order)
            slopes.append(change.reshape(handling.n_folds, -1, len(self.names)).sum(axis=0) / step)
        by_output = np.moveaxis(np.array(slopes), -1, 0)
        in_later = (origin.in_later_levels(system, point, each) for each in by_output)
        dummies = [each.take(system.units.rows) for each in likelihood.rows.level_dummies]
        totals = [sum(own.totals(line) for own, line in zip(dummies, each)) for each in in_later]
        return np.array(totals) * system.coordinates.level_scale

    def last_correction_variance(
        self, system: PanelSystem, point: Array, order: int
    ) -> Array | None:
        out = system.handling.last_correction_variance(point, order, self.summand(system, point))
        total = self.counts(system).sum(axis=0)
        return None if out is None else out / np.outer(total, total)
