"""The root finder.

Progress is judged by the length of the Newton step, never by the size of the equations, so
the path does not depend on how they are scaled and a minimum is never taken for a root.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.differences import forward_jacobian
from ...core.levels.bordered import Bordered

# Where rounding stops progress, a step this much above the tolerance still counts as a root.
_NOISE_ALLOWANCE = 1e3


Function = Callable[[Array], Array]
# From a point, and the equations' value there, to their derivative.
Derivative = Callable[[Array, Array], Bordered]


class Secant(NamedTuple):
    """A Jacobian with Broyden's updates, which act on its inverse and so leave it sparse."""

    base: Bordered
    updates: tuple[tuple[Array, Array], ...] = ()
    flipped: bool = False  # whether the updates have changed the determinant's sign

    @property
    def distance(self) -> float:
        """How far the search has moved since the Jacobian was taken."""
        return float(np.abs(sum(taken for _, taken in self.updates)).max())

    def newton_step(self, value: Array) -> Array | None:
        if not np.isfinite(value).all():
            return None
        try:
            step = -self.base.solve(value)
        except np.linalg.LinAlgError:
            return None
        for correction, taken in self.updates:
            step += correction * (taken @ step)
        return step if np.isfinite(step).all() else None

    def updated(self, taken: Array, implied: Array) -> Secant:
        """Learn from a step `taken`, whose change in the equations suggested the step `implied`."""
        agreement = taken @ implied
        update = (taken - implied) / agreement, taken
        return Secant(self.base, (*self.updates, update), self.flipped != (agreement < 0))


class Root(NamedTuple):
    """Where a search ended and why, with the Jacobian that the next search may start from."""

    point: Array
    converged: bool
    iterations: int
    message: str
    jacobian: Secant | None = None

    @property
    def is_maximum(self) -> bool:
        """Whether the equations turn through the root as a likelihood's score does."""
        return self.jacobian is None or self.jacobian.base.turns_down != self.jacobian.flipped


def find_root(
    equations: Function,
    start: Array,
    maxiter: int,
    tolerance: float,
    jacobian: Secant | None = None,
    derivative: Derivative | None = None,
) -> Root:
    """Solve by damped Newton steps with Broyden updates, in coordinates of order one.

    `jacobian` is a guess to start with. Without a `derivative`, differences are taken.
    """

    def differences(point: Array, value: Array) -> Bordered:
        return Bordered(forward_jacobian(equations, point, value))

    with np.errstate(all="ignore"):
        point = np.array(start, dtype=float)
        return _iterate(equations, derivative or differences, point, maxiter, tolerance, jacobian)


def _is_plateau(value: Array, step: Array, matrix: Bordered, tolerance: float) -> bool:
    """Say whether the equations vanish, and their step moves only levels of group terms.

    A likelihood is flat in a level whose rows are all predicted almost perfectly. Steps for it
    fail, since they are mostly rounding, and nothing else depends on where it rests.
    """
    if matrix.levels is None:
        return False
    others = np.delete(step, matrix.levels.places) / _NOISE_ALLOWANCE
    return bool(np.abs(np.r_[value, others]).max() < tolerance)


def _iterate(
    equations: Function,
    derivative: Derivative,
    point: Array,
    maxiter: int,
    tolerance: float,
    jacobian: Secant | None,
) -> Root:
    if not len(point):
        return Root(point, True, 0, "nothing to solve")
    value = equations(point)
    if not np.isfinite(value).all():
        return Root(point, False, 0, "the equations are not finite at the starting values")
    radius = 1.0
    crawling = 0
    rate = 1.0
    for iteration in range(1, maxiter + 1):
        fresh = jacobian is None
        if jacobian is None:
            jacobian = Secant(derivative(point, value))
        step = jacobian.newton_step(value)
        if step is None:
            if fresh:
                return Root(point, False, iteration, "the equations are flat in some direction")
            jacobian = None
            continue
        size = np.abs(step).max()
        # Steps have been shrinking at this rate, so this is the error that the step leaves.
        if size * max(rate, 0.02) < tolerance:
            return Root(point + step, True, iteration, "converged", jacobian)

        fraction = min(1.0, radius / size)
        for _ in range(8 if fresh else 1):
            new_value = equations(point + fraction * step)
            rest = jacobian.newton_step(new_value)
            shrink = np.inf if rest is None else np.linalg.norm(rest) / np.linalg.norm(step)
            if shrink <= 1 - fraction / 4:
                break
            if fresh and _is_plateau(value, step, jacobian.base, tolerance):
                return Root(point, True, iteration, "converged", jacobian)
            fraction /= 3
        else:
            if not fresh:
                jacobian = None
                continue
            if size < _NOISE_ALLOWANCE * tolerance:
                return Root(point, True, iteration, "converged", jacobian)
            return Root(point, False, iteration, "no step brings the equations nearer to zero")

        taken = fraction * step
        crawling = crawling + 1 if fraction < 0.02 and fraction * size < radius else 0
        if crawling == 3:
            return Root(point, False, iteration, "the equations level off before reaching zero")
        if fraction < 1:
            radius = max(2 * fraction * size, 0.25)
        jacobian = jacobian.updated(taken, step - rest)
        point = point + taken
        value = new_value
        rate = min(2 * float(shrink), 1.0)
        if shrink > 0.5:
            jacobian = None
    return Root(point, False, maxiter, f"the limit of {maxiter} iteration(s) was reached")
