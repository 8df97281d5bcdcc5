"""Fisher scoring with Anderson's acceleration, for equations whose Jacobian is dear.

It takes no derivative and seldom fails, but promises nothing: the root finder backs it up.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...core.arrays import Array
from .solver import Root

_MEMORY = 6
# Earlier points that lie further off than this say little about the equations here.
_REACH = 0.7

# From a point and the length of the last step, which tells how accurate the answer need be, to the
# equations and a rough Jacobian.
Scoring = Callable[[Array, float], tuple[Array, Array]]


def _bounded(step: Array, apart: Array) -> Array:
    """Shorten a step to 1. The entries flagged `apart` do not hold back the others."""
    longest = np.abs(step[~apart]).max(initial=1.0)
    return np.where(apart, np.clip(step, -1.0, 1.0), step / longest)


def score_to_root(
    evaluate: Scoring, start: Array, tolerances: Array, apart: Array, maxiter: int
) -> Root:
    """Iterate until every entry of the step is within its tolerance."""
    point, size = start.copy(), 1.0
    history: list[tuple[Array, Array]] = []
    for iteration in range(1, maxiter + 1):
        value, jacobian = evaluate(point, size)
        if not (np.isfinite(value).all() and np.isfinite(jacobian).all()):
            return Root(point, False, iteration, "the equations are not finite")
        near = [old for old in history[-_MEMORY:] if (np.abs(old[0] - point) < _REACH).all()]
        points, values = (np.column_stack(part) for part in zip(*near, (point, value)))
        try:
            steps = -np.linalg.solve(jacobian, values)
        except np.linalg.LinAlgError:
            return Root(point, False, iteration, "the equations are flat in some direction")
        step = steps[:, -1]
        moves = np.diff(points)
        changes = np.diff(steps)
        lengths = np.linalg.norm(changes, axis=0) + 1e-300
        mix = np.linalg.lstsq(changes / lengths, step, rcond=1e-3)[0] / lengths
        faster = step - (moves + changes) @ mix
        if (np.maximum(np.abs(step), np.abs(faster)) < tolerances).all() and size < 1e-3:
            return Root(point + faster, True, iteration, "converged")
        # A step against the score would be drawn to a minimum, or to where the equations fade.
        if faster @ step > 0:
            step = faster
        else:
            near = []
        history, step = [*near, (point, value)], _bounded(step, apart)
        point, size = point + step, float(np.abs(step).max(initial=0.0))
    return Root(point, False, maxiter, f"the limit of {maxiter} iteration(s) was reached")
