"""The first attempt at a crossed system's root, which takes no derivative of its equations."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ...core.arrays import Array
from ..solving.scoring import score_to_root
from ..solving.solver import Root
from ..solving.system import System
from .equations import CrossedEquations

# The information is kept until theta has moved this far.
_STALE = 0.15
# Theta hardly depends on the priors' variances, so their tolerance is this much wider.
_VARIANCE_SLACK = 100.0


class _Scoring:
    """Gives the equations, as roughly as the last step allows, and their expected Jacobian."""

    def __init__(self, system: System, crossed: CrossedEquations, order: int) -> None:
        self._system = system
        self._crossed = crossed
        self._order = order
        self._taken_at, self._jacobian = np.full(len(system.coordinates), np.inf), np.eye(0)

    def __call__(self, point: Array, last_step: float) -> tuple[Array, Array]:
        crossed, theta = self._crossed, point[: len(self._taken_at)]
        with crossed.roughly(1e-3 * last_step):
            value = self._system.equations(point, self._order)
            if not np.isfinite(value).all():
                return value, value
            if np.abs(theta - self._taken_at).max(initial=0) > _STALE:
                self._taken_at = theta
                self._jacobian = crossed.expected_jacobian(point, self._order)
                holding = self._system.holding
                self._jacobian[: len(holding), : len(holding)] -= holding
            slopes = crossed.variance_equations(point)[1]
        return value, linalg.block_diag(self._jacobian, np.diag(slopes))


def scoring_root(
    system: System, crossed: CrossedEquations, start: Array, order: int, maxiter: int
) -> Root:
    places, size = np.arange(len(start)), len(system.coordinates)
    is_shape = (places >= len(crossed.likelihood.rows.x)) & (places < len(system.names))
    tolerances = system.tolerance * np.where(places < size, 1.0, _VARIANCE_SLACK)
    try:
        with np.errstate(all="ignore"), crossed.buffers.reused():
            scoring, apart = _Scoring(system, crossed, order), is_shape | (places >= size)
            return score_to_root(scoring, start, tolerances, apart, maxiter)
    except np.linalg.LinAlgError as error:
        crossed.note_trouble(error)
        return Root(start, False, 0, str(error))
