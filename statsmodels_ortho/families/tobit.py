"""A normal outcome censored on either side, in closed form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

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
    left, right : float or None
        The outcome is recorded as `left` when the latent outcome is below it, and as `right`
        when above. None means no censoring on that side.

    Examples
    --------
    >>> top_coded = Tobit(left=None, right=100.0)
    """

    left: float | None = 0.0
    right: float | None = None

    def __post_init__(self) -> None:
        try:
            low, high = _limits(self)
        except (TypeError, ValueError):
            raise ValueError(
                "Each limit of Tobit must be one number, or None. For a limit that differs by row, "
                "take it from the outcome and the index: with a top code in the column cap, fit "
                "'I(y - cap) ~ x | id' with family=Tobit(None, 0) and offset=-data.cap."
            ) from None
        if not low < high or np.isinf([low, high]).all():
            raise ValueError(
                f"Tobit needs at least one limit, and left < right; got left={self.left}, "
                f"right={self.right}. Without censoring use family='gaussian'."
            )


def _limits(spec: Tobit) -> tuple[float, float]:
    return (
        -np.inf if spec.left is None else float(spec.left),
        np.inf if spec.right is None else float(spec.right),
    )


class CensoredNormal(Distribution):
    """The distribution behind `Tobit`: a normal, with an atom at each limit."""

    shape_names = ("sigma2",)
    positive = (True,)
    linear = True

    def __init__(self, spec: Tobit) -> None:
        super().__init__()
        self.low, self.high = _limits(spec)
        self.floor = self.low if np.isfinite(self.low) else None
        self.ceiling = self.high if np.isfinite(self.high) else None
        # Each limit with the side on which the censored mass lies.
        self._atoms = [(x, s) for x, s in ((self.low, -1.0), (self.high, 1.0)) if np.isfinite(x)]
        self.rule = Quadrature(self.low, self.high, tuple(x for x, _ in self._atoms))
        self.name = "tobit" if spec == Tobit() else f"tobit [{self.low:g}, {self.high:g}]"
        self.support_text = (
            f"between the limits {self.low:g} and {self.high:g} (set them with "
            "family=Tobit(left=..., right=...))"
        )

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
        low, high = (np.clip((limit - index) / sd, -40, 40) for limit in (self.low, self.high))
        # Mirror where the mass lies above the interval, so that tails are not differenced.
        mirror = low + high < 0 if len(self._atoms) == 2 else np.full(len(low), self.floor is None)
        # r_k is h_k / sd^k, and the score of sigma2 is h_2 / sd^2.
        signs, degrees = np.where(mirror, -1.0, 1.0), np.array([*range(1, order + 1), 2])
        scales, gram = (
            sd ** -np.add.outer(degrees, degrees),
            np.zeros((order + 1, order + 1, len(low))),
        )
        ends = (np.where(mirror, -high, low), scales), (np.where(mirror, -low, high), -scales)
        for (limit, side), (cut, weights) in zip(self._atoms, ends):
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

        if self.floor is None:
            return (self.high - excess(self.high - latent)).coef
        mean = self.low + excess(latent - self.low)
        return (mean if self.ceiling is None else mean - excess(latent - self.high)).coef

    def nodes(self, index: Array, shape: Array) -> tuple[Array, Array]:
        sd = np.sqrt(shape[0])
        low, high = (np.clip((limit - index) / sd, -10, 10) for limit in (self.low, self.high))
        z, steps = legendre(low, high, 6)
        y = [np.clip(index + sd * z, self.low, self.high)]
        weights = [taylor.normal_density(z) * steps]
        for limit, side in self._atoms:
            y.append(np.full((1, len(index)), limit))
            weights.append(special.ndtr(side * (index - limit) / sd)[None])
        return np.concatenate(y), np.concatenate(weights)

    def quantiles(self, uniforms: Array, index: Array, shape: Array) -> Array:
        return np.clip(index + np.sqrt(shape[0]) * special.ndtri(uniforms), self.low, self.high)

    def start(self, y: Array, within_variance: float) -> Start:
        variance = within_variance / max(float(np.mean((y > self.low) & (y < self.high))), 0.05)
        return Start(y.mean(), np.array([variance]), np.sqrt(variance))
