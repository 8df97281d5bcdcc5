"""A normal outcome censored on either side, in closed form."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .._typing import Column
from ..core import taylor
from ..core.arrays import Array, flat
from ..core.compiled import censored_kernels
from ..core.series import Series
from .base import Distribution, RowTerms, Start
from .rules import Quadrature, legendre


@dataclass(frozen=True)
class Tobit:
    """A tobit family with chosen censoring limits. ``family="tobit"`` means ``Tobit()``.

    Parameters
    ----------
    left, right : float, str, array_like or None
        The outcome is recorded as `left` when the latent outcome is below it, and as `right`
        when above. None means no censoring on that side. A limit that differs by row is a column's
        name or its values, with an infinite value where a row has none.

    Examples
    --------
    >>> top_coded = Tobit(left=None, right=100.0)
    >>> by_year = Tobit(right="top_code")
    """

    left: Column | float | None = 0.0
    right: Column | float | None = None

    def __post_init__(self) -> None:
        for side, values in limits_by_row(self).items():
            object.__setattr__(self, side, copy.deepcopy(values))
        low, high = _limits(self)
        if not (limits_by_row(self) or low < high and np.isfinite([low, high]).any()):
            raise ValueError(
                f"Tobit needs at least one limit, and left < right; got left={self.left}, "
                f"right={self.right}. Without censoring use family='gaussian'."
            )


def _number(limit: Any) -> float | None:
    try:
        return None if np.ndim(limit) else float(limit)
    except (TypeError, ValueError):
        return None


def limits_by_row(family: object) -> dict[str, Any]:
    """Return the names or values of a tobit's limits that differ by row, by side."""
    sides = vars(family).items() if isinstance(family, Tobit) else ()
    return {side: limit for side, limit in sides if limit is not None and _number(limit) is None}


def with_named_limits(family: Any, columns: Mapping[str, str]) -> Any:
    """Replace any limits by row with their columns' names, as results without data must."""
    names = {side: columns[side] for side in limits_by_row(family)}
    return replace(family, **names) if names else family


def _limits(spec: Tobit) -> tuple[float, float]:
    """A side is infinite if it has no limit, or none that all rows share."""
    low, high = _number(spec.left), _number(spec.right)
    return -np.inf if low is None else low, np.inf if high is None else high


class CensoredNormal(Distribution):
    """The distribution behind `Tobit`: a normal, with an atom at each limit."""

    shape_names = ("sigma2",)
    positive = (True,)
    linear = True

    def __init__(self, spec: Tobit) -> None:
        super().__init__()
        self.low: Any
        self.high: Any
        self._set_limits(*_limits(spec))
        self._describe(f"{self.low:g}", f"{self.high:g}")

    def _set_limits(self, low: float, high: float) -> None:
        self.low, self.high = low, high
        self.floor = self.low if np.isfinite(self.low) else None
        self.ceiling = self.high if np.isfinite(self.high) else None
        atoms = tuple(each for each in (self.floor, self.ceiling) if each is not None)
        self.rule = Quadrature(self.low, self.high, atoms)

    def within_reach(self, low: float, high: float) -> Distribution:
        if self.low >= low and self.high <= high:
            return self
        out = copy.copy(self)
        out._set_limits(
            self.low if self.low >= low else -np.inf, self.high if self.high <= high else np.inf
        )
        return out

    def _describe(self, low: str, high: str) -> None:
        self.name = "tobit" if (low, high) == ("0", "inf") else f"tobit [{low}, {high}]"
        self.support_text = (
            f"between the limits {low} and {high} (set them with family=Tobit(left=..., right=...))"
        )

    def _limits_near(self, index: Array, sd: float) -> tuple[Any, Any]:
        """Bring limits that are too far to matter nearer, so that no digits are lost on them."""
        low = np.maximum(self.low, np.minimum(index, self.high) - 40 * sd)
        return low, np.minimum(self.high, np.maximum(index, low) + 40 * sd)

    def _atoms(self, low: Any, high: Any) -> list[tuple[Any, float]]:
        """Return each limit with the side on which the censored mass lies."""
        sides = (self.floor, low, -1.0), (self.ceiling, high, 1.0)
        return [(limit, side) for bound, limit, side in sides if bound is not None]

    def outside(self, y: Array) -> Array:
        return (y < self.low) | (y > self.high)

    def logpdf(self, y: Array, index: Array, *shape: float) -> Array:
        return self.log_series(y, index, np.array(shape), 0)[0]

    def log_series(self, y: Array, index: Array, shape: Array, order: int) -> Array:
        size = np.broadcast_shapes(y.shape, index.shape)
        y, index = (
            each if each.shape == size else np.broadcast_to(each, size) for each in (y, index)
        )
        out = censored_kernels.log_series(
            flat(y, 0), flat(index, 0), float(np.sqrt(shape[0])), self.low, self.high, order
        )
        return out.reshape(order + 1, *y.shape)

    def _shape_score(self, y: Array, index: Array, shape: Array, score: Array) -> Array:
        interior = (y > self.low) & (y < self.high)
        return ((score * (y - index) - interior) / (2 * shape[0]))[None]

    def shape_scores(self, y: Array, index: Array, shape: Array) -> Array:
        return self._shape_score(y, index, shape, self.log_series(y, index, shape, 1)[1])

    def observed_terms(
        self, y: Array, index: Array, shape: Array, order: int
    ) -> tuple[Array, Array]:
        log_ratio = self.log_series(y, index, shape, order)[1:]
        return log_ratio, self._shape_score(y, index, shape, log_ratio[0])

    def _second_moments(self, index: Array, shape: Array, order: int) -> Array:
        sd = np.sqrt(shape[0])
        limits = self._limits_near(index, sd)
        atoms = self._atoms(*limits)
        low, high = (np.clip((limit - index) / sd, -40, 40) for limit in limits)
        # Mirror where the mass lies above the interval, so that tails are not differenced.
        mirror = low + high < 0 if len(atoms) == 2 else np.full(len(low), self.floor is None)
        # r_k is h_k / sd^k, and the score of sigma2 is h_2 / sd^2.
        signs, degrees = np.where(mirror, -1.0, 1.0), np.array([*range(1, order + 1), 2])
        scales = sd ** -np.add.outer(degrees, degrees)
        gram = np.zeros((order + 1, order + 1, len(low)))
        ends = (np.where(mirror, -high, low), scales), (np.where(mirror, -low, high), -scales)
        for (limit, side), (cut, weights) in zip(atoms, ends):
            censored_kernels.add_upper_tail(gram, degrees, cut, signs, weights)
            censored_kernels.add_atom(gram, (limit - index) / sd, side, scales)
        return gram

    def row_terms(self, y: Array, index: Array, shape: Array, order: int) -> RowTerms:
        return self.terms_from_gram(y, index, shape, self._second_moments(index, shape, order))

    def information(self, index: Array, shape: Array) -> Array:
        return self._second_moments(index, shape, 1)

    def mean_series(self, index: Array, shape: Array, order: int) -> Array:
        sd = np.sqrt(shape[0])
        latent = Series.variables(index[None], order)[0]

        def excess(gap: object) -> Any:
            """E[max(gap + sd Z, 0)]"""
            return gap * special.ndtr(gap / sd) + sd * taylor.normal_density(gap / sd)

        low, high = self._limits_near(index, sd)
        if self.floor is None:
            return (high - excess(high - latent)).coef
        mean = low + excess(latent - low)
        return (mean if self.ceiling is None else mean - excess(latent - high)).coef

    def nodes(self, index: Array, shape: Array) -> tuple[Array, Array]:
        sd = np.sqrt(shape[0])
        low, high = (np.clip((limit - index) / sd, -10, 10) for limit in (self.low, self.high))
        z, steps = legendre(low, high, 6)
        y = [np.clip(index + sd * z, self.low, self.high)]
        weights = [taylor.normal_density(z) * steps]
        for limit, side in self._atoms(*self._limits_near(index, sd)):
            y.append(np.full((1, len(index)), limit))
            weights.append(special.ndtr(side * (index - limit) / sd)[None])
        return np.concatenate(y), np.concatenate(weights)

    def quantiles(self, uniforms: Array, index: Array, shape: Array) -> Array:
        return np.clip(index + np.sqrt(shape[0]) * special.ndtri(uniforms), self.low, self.high)

    def start(self, y: Array, within_variance: float) -> Start:
        variance = within_variance / max(float(np.mean((y > self.low) & (y < self.high))), 0.05)
        return Start(y.mean(), np.array([variance]), np.sqrt(variance))


class CensoredByRow(CensoredNormal):
    """A tobit whose limits differ by row. It serves the rows whose limits it has been given.

    Such a side's `floor` or `ceiling` is infinite, and `bounded` moves censored outcomes there.
    """

    def __init__(self, spec: Tobit) -> None:
        super().__init__(spec)
        by_row = limits_by_row(spec)
        self._by_row = [side in by_row for side in ("left", "right")]
        self.floor = -np.inf if "left" in by_row else self.floor
        self.ceiling = np.inf if "right" in by_row else self.ceiling
        shown = {"left": f"{self.low:g}", "right": f"{self.high:g}"}
        for side, limit in by_row.items():
            shown[side] = limit if isinstance(limit, str) else "by row"
        self._describe(*shown.values())

    def within_reach(self, low: float, high: float) -> Distribution:
        return self  # only lags need that, and it takes none

    def with_limits(self, limits: Array | None) -> CensoredByRow:
        assert limits is not None
        out, sides = copy.copy(self), zip(self._by_row, limits, (self.low, self.high))
        out.low, out.high = (own if flag else np.full(own.shape, each) for flag, own, each in sides)
        return out

    def with_new_limits(self, limits: Array) -> CensoredByRow:
        out, sides = copy.copy(self), zip(limits, (self.low, self.high))
        out.low, out.high = (np.where(np.isnan(new), own, new) for new, own in sides)
        if not (out.low < out.high).all():
            raise ValueError("At those values the tobit's left limit is not below its right one.")
        return out

    def rate_in_limits(self, index: Series, shape: Array, direction: Array) -> Series:
        """The mean moves with a limit by the chance of being censored there."""
        sd = np.sqrt(shape[0])
        low, high = self._limits_near(index.value, sd)
        below: Any = (low - index) / sd
        above: Any = (index - high) / sd
        return special.ndtr(below) * direction[0] + special.ndtr(above) * direction[1]

    def on_rows(self, rows: Array | slice) -> CensoredByRow:
        out = copy.copy(self)
        out.low, out.high = self.low[rows], self.high[rows]
        return out

    def bounded(self, y: Array) -> Array:
        for bound, censored in ((self.floor, y <= self.low), (self.ceiling, y >= self.high)):
            y = y if bound is None else np.where(censored, bound, y)
        return y

    @property
    def extremes(self) -> tuple[Any, Any]:
        return self.low, self.high

    def log_series(self, y: Array, index: Array, shape: Array, order: int) -> Array:
        """Each row is shifted, so that its outcome is -1 or 1 if it is censored, and else 0."""
        coded = (y >= self.high) * 1.0 - (y <= self.low)
        return _UNIT_LIMITS.log_series(coded, index - y + coded, shape, order)


_UNIT_LIMITS = CensoredNormal(Tobit(-1.0, 1.0))
