"""A user's own family: a log-density with its support or a way to draw from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from .._options import check_choice, check_integer
from ..core.arrays import Array
from ..core.density import is_off_centre, lacks_unit_mass
from ..core.series import NotSmoothError, Numeric, Series
from .base import Distribution, Start
from .rules import CountSum, FiniteSum, Quadrature, Rule, Simulation

_NAMED_SUPPORTS: dict[str, Rule] = {
    "binary": FiniteSum((0.0, 1.0)),
    "count": CountSum(),
    "real": Quadrature(-np.inf, np.inf),
    "positive": Quadrature(0.0, np.inf),
    "unit": Quadrature(0.0, 1.0),
}


@dataclass(frozen=True)
class Family:
    """A family of your own, for ``OrthoFE(..., family=...)``.

    Parameters
    ----------
    logpdf : callable
        ``logpdf(y, index, *shape)``: the log-density, in plain NumPy and
        ``scipy.special``, elementwise. `index` is x'beta plus the effects and the offset.
    support : {"binary", "count", "real", "positive", "unit"} or list of float, optional
        Where the outcome lies. Expectations are then sums or quadrature. A list gives the
        points of a discrete outcome or, with `bounds`, the points that carry mass.
    bounds : (float, float), optional
        The interval on which the outcome has a density.
    draw : callable, optional
        ``draw(u, index, *shape)`` turns uniform numbers into outcomes, as a quantile
        function does. Without a support, expectations are simulated with it. The
        parametric bootstrap uses it whenever it is given.
    n_draws : int, optional
        The number of simulation draws, 4096 by default.
    shape : dict, optional
        The names and starting values of further parameters, which are kept positive.
    signed : list of str, optional
        The names in `shape` that may take either sign.
    name : str
        The name shown in summaries.

    Examples
    --------
    >>> from scipy.special import log_ndtr
    >>> probit = Family(lambda y, index: log_ndtr((2 * y - 1) * index), support="binary")
    """

    logpdf: Callable[..., Any]
    _: KW_ONLY
    support: str | Sequence[float] | None = None
    bounds: tuple[float, float] | None = None
    draw: Callable[..., Any] | None = None
    n_draws: int | None = None
    shape: Mapping[str, float] = field(default_factory=dict)
    signed: Sequence[str] = ()
    name: str = "custom"

    def __post_init__(self) -> None:
        if not isinstance(_rule_for(self), Simulation) and self.n_draws is not None:
            raise ValueError("n_draws has no use once a support is given: remove one of them.")
        for name in self.signed:
            check_choice("each name in signed", name, list(self.shape))
        for name, value in self.shape.items():
            if name not in self.signed and not value > 0:
                raise ValueError(
                    f"Shape parameter {name!r} must start above 0, or be listed in signed=."
                )


def _rule_for(spec: Family) -> Rule:
    if isinstance(spec.support, str):
        if spec.bounds is not None:
            raise ValueError("Give either a named support or bounds, not both.")
        return _NAMED_SUPPORTS[check_choice("support", spec.support, _NAMED_SUPPORTS)]
    points = () if spec.support is None else tuple(sorted({float(x) for x in spec.support}))
    if not np.isfinite(points).all():
        raise ValueError("support lists points; give an interval as bounds=(low, high).")
    if spec.bounds is not None:
        low, high = spec.bounds
        if not low < high:
            raise ValueError(f"bounds must be (low, high) with low < high, not {spec.bounds}.")
        return Quadrature(float(low), float(high), points)
    if points:
        return FiniteSum(points)
    if spec.draw is None:
        raise ValueError("A family needs support=, bounds= or draw= to take expectations.")
    return Simulation(4096 if spec.n_draws is None else check_integer("n_draws", spec.n_draws, 16))


class CustomDistribution(Distribution):
    """The distribution behind a user's `Family`."""

    def __init__(self, spec: Family) -> None:
        super().__init__()
        self._spec = spec
        self.name, self.rule = spec.name, _rule_for(spec)
        self.shape_names = tuple(spec.shape)
        self.shape_start = tuple(float(value) for value in spec.shape.values())
        self.positive = tuple(name not in spec.signed for name in spec.shape)
        self.support_text = f"within its support ({spec.bounds or spec.support})"
        if self.is_binary:
            self.floor, self.ceiling = 0.0, 1.0
        elif isinstance(self.rule, CountSum):
            self.floor = 0.0
        elif isinstance(self.rule, Simulation):
            # Draws of a discrete or censored outcome are rough in the parameters.
            self._table_accuracy, self.root_tolerance = (1e-6, 2), 1e-6

    def logpdf(self, y: Array, index: Array, *shape: float) -> Array:
        with np.errstate(all="ignore"):  # np.where evaluates the branch that it discards
            return self._spec.logpdf(y, index, *shape)

    def draw(self, uniform: Array, index: Numeric, *shape: Numeric) -> Numeric:
        assert self._spec.draw is not None
        return self._spec.draw(uniform, index, *shape)

    def outside(self, y: Array) -> Array:
        rule = self.rule
        if isinstance(rule, FiniteSum):
            return ~np.isin(y, rule.points)
        if isinstance(rule, CountSum):
            return (y < 0) | (y != np.round(y))
        if isinstance(rule, Quadrature):
            return ((y <= rule.low) | (y >= rule.high)) & ~np.isin(y, rule.atoms)
        return super().outside(y)

    def moving_nodes(self, index: Series, shape: Array) -> Series | None:
        if not isinstance(self.rule, Simulation):
            return None
        try:
            return Series.lift(self.draw(self.rule.uniforms, index, *shape), index.basis)
        except NotSmoothError:  # such draws are reweighted instead of moved
            return None

    def mean_series(self, index: Array, shape: Array, order: int) -> Array:
        probe = Series.variables(index[None, :1], order)[0]
        if self.moving_nodes(probe, shape) is None:
            return super().mean_series(index, shape, order)
        parts = []
        for some in np.array_split(index, 1 + len(index) // 128):
            outcomes = self.moving_nodes(Series.variables(some[None], order)[0], shape)
            assert outcomes is not None
            parts.append(outcomes.coef.mean(axis=1))
        return np.concatenate(parts, axis=1)

    def quantiles(self, uniforms: Array, index: Array, shape: Array) -> Array | None:
        return self._spec.draw and np.asarray(self.draw(uniforms, index, *shape), dtype=float)

    def sample(self, index: Array, shape: Array, rng: np.random.Generator) -> Array:
        y = super().sample(index, shape, rng)
        return np.round(y) if isinstance(self.rule, CountSum) else y

    def start(self, y: Array, within_variance: float) -> Start:
        start = super().start(y, within_variance)
        self._table_width = max(2.0 * start.index_scale, 1.0 if self.floor is not None else 0.0)
        return start

    def check_density(self, start: Start) -> str | None:
        index = start.level + start.index_scale * np.array([0.0, -0.1, 0.1])
        gram = self._exact_gram(index, start.shape, 2)
        if isinstance(self.rule, Simulation):
            # Draws cannot show the total mass, but they show whether scores have mean zero.
            squares, allowed = np.einsum("aan->an", gram)[:-1], 3 / np.sqrt(self.rule.n_draws)
            if np.isfinite(gram).all() and not is_off_centre(gram[:-1, -1], squares, allowed).any():
                return None
            return (
                "does not integrate to one, or is not the density of draw(): its scores do "
                "not average zero over the draws"
            )
        mass = gram[-1, -1]
        worst = mass[np.argmax(np.abs(mass - 1))]
        if not lacks_unit_mass(worst):
            return None
        return f"does not integrate to one over its support, but to {worst:.6g}"
