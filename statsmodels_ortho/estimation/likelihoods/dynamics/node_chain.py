"""The chain of a count or a continuous outcome with one lag.

Its states are the outcome's atoms, and a few nodes in a window that follows each row's law. An
outcome between the nodes is shared among them as polynomial interpolation would share it, so a
state's probability can be negative, but sums over the states are accurate.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ....core.arrays import Array
from ....core.basis import Basis
from ....core.compiled import chain_kernels
from .chain import Chain, Step
from .law import Histories
from .node_table import NodeTable, n_nodes

# Half of a window, in the table's spreads.
_WINDOW = 2.0


@cache
def _unit_nodes(count: int) -> tuple[Array, Array]:
    """Return nodes within -1 and 1, and what turns moments into their weights."""
    nodes = chebyshev.chebpts1(count)
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True).T)


class NodeChain(Chain):
    """A row whose lag is given has that as its first state, with all the probability."""

    def __init__(
        self, histories: Histories, basis: Basis, left: Array | None, right: Array | None,
        table: NodeTable,
    ) -> None:  # fmt: skip
        super().__init__(histories, basis, left, right)
        self._table, (self._nodes, self._to_weights) = table, _unit_nodes(n_nodes(basis.order))
        self._outcomes = np.zeros((1, len(self.blocks)))  # of the period before, by state

    def _enter(self, moments: Array, rows: Array, kept: Array | slice) -> tuple[Array, Array]:
        past, reset = self._outcomes[:, kept], np.flatnonzero(self.given[rows])
        past[:, reset] = self.past[0, rows[reset]]
        moments[0][:, reset] = moments[..., reset].sum(axis=0)
        moments[1:, :, reset] = 0.0
        return past[None], moments

    def _step(self, index: Array, probabilities: Array) -> Step:
        table, n_atoms = self._table, len(self._table.atoms)
        moves, cross, centres, spreads = table.at(index, self.shape, self.basis.order)
        shares = probabilities**2 / np.sum(probabilities**2, axis=0)
        middle = np.sum(shares * centres, axis=0)
        spread = np.sqrt(np.sum(shares * (spreads**2 + 4 * (centres - middle) ** 2), axis=0))
        half, (least, most) = _WINDOW * spread + table.least_width, table.limits
        low = np.clip(middle - half, least, most - table.least_width)
        high = np.clip(middle + half, low + table.least_width, most)
        middle, half = (low + high) / 2, (high - low) / 2
        chain_kernels.recentre(moves, n_atoms, centres - middle, 1 / half)
        inside = table.outcomes(middle + half * self._nodes[:, None])
        self._outcomes = np.vstack([np.tile(table.atoms[:, None], len(half)), inside])
        successors = np.tile(np.arange(len(self._outcomes)), (len(index), 1))
        return Step(moves, successors, len(self._outcomes), cross, n_atoms + 1)

    def _left(self, moments: Array) -> Array:
        inside = moments[len(self._table.atoms) :]
        inside[:] = np.tensordot(self._to_weights, inside, 1)
        return moments
