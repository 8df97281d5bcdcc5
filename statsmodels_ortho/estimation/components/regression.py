"""The regression on workers, firms and controls, and its three quadratic forms.

An observation is a cell of rows from one match. Its value is their weighted mean times the root of
their total weight, so that least squares needs no weights.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, flat, spans
from ...core.compiled.graph_kernels import add_rows
from ...data.absorption import Variation
from ...data.checks.collinearity import independent_columns, whitening
from ...data.checks.identification import TOLERANCE
from .leverages import Leverages
from .mobility import Mobility

_ACCURACY = 1e-10
BATCH_CELLS = 2**23


class Fit(NamedTuple):
    """Each variable's effects and residuals, with one line for each variable."""

    workers: Array
    firms: Array
    residuals: Array


class Overlap(NamedTuple):
    """The free directions: for each dropped control, a mix of controls that the effects fit."""

    kept: Array
    controls: Array  # (directions, controls): how much each takes part, in its standard deviations
    workers: Array
    firms: Array


class Regression:
    """`match` and `sizes` describe the cells. Only cells of one row can have controls."""

    def __init__(self, network: Mobility, match: Array, sizes: Array | None = None) -> None:
        self.network, self.match = network, match
        self.roots: Array = np.ones(1) if sizes is None else np.sqrt(sizes)
        self._worker, self._firm = network.matches.owners[match], network.firm[match]
        # What the effects leave of the controls, made orthonormal, and the effects that they took.
        self._controls = self._by_dummies(np.zeros((0, len(match))), _ACCURACY)

    @property
    def n_parameters(self) -> int:
        return len(self.network.matches) + self.network.n_firms - 1 + len(self._controls.firms)

    def _at_cells(self, workers: Array, firms: Array) -> Array:
        return (workers.take(self._worker, 1) + firms.take(self._firm, 1)) * self.roots

    def _by_dummies(self, values: Array, accuracy: float) -> Fit:
        network, weighted = self.network, flat(values * self.roots)
        totals = [np.zeros((len(values), n)) for n in (len(network.matches), network.n_firms)]
        for codes, out in zip((self._worker, self._firm), totals):
            add_rows(weighted, codes[None], 0, out)
        workers, firms = network.solve(totals[0], totals[1], accuracy) if len(values) else totals
        return Fit(workers, firms, values - self._at_cells(workers, firms))

    def centre(self, values: Array) -> None:
        """Take the mean from variables of single rows, and put them on the cells' scale."""
        weights = np.broadcast_to(self.roots**2, len(self.match))
        values -= (values @ weights / len(weights))[..., None]
        values *= self.roots

    def control_for(self, x: Array) -> Overlap:
        """Add the controls, overwriting `x`, and say which of them the effects overlap."""
        self.centre(x)
        gram, effects = x @ x.T, [self._controls[:2]]
        for part in spans(len(x), BATCH_CELLS // x.shape[1]):
            workers, firms, x[part] = self._by_dummies(x[part], _ACCURACY)
            effects.append((workers, firms))
        net = x @ x.T
        kept = independent_columns(Variation(gram, net, np.zeros(0), gram.diagonal() == 0))
        white = np.zeros((kept.sum(), len(x)))
        white[:, kept] = whitening(net[np.ix_(kept, kept)]).T
        workers, firms = (np.vstack(part) for part in zip(*effects))
        self._controls = Fit(white @ workers, white @ firms, white @ x)
        free = np.eye(len(x))[~kept] - net[~kept] @ white.T @ white
        free /= np.sqrt(gram.diagonal()[~kept] / x.shape[1])[:, None] + 1e-300
        spreads = np.abs(free) * np.sqrt(gram.diagonal() / x.shape[1])
        return Overlap(kept, spreads, *self.network.centred(free @ workers, free @ firms))

    def fit(self, values: Array, accuracy: float = _ACCURACY) -> Fit:
        slopes = values @ self._controls.residuals.T
        plain = self._by_dummies(values, accuracy)
        if not slopes.size:
            return plain
        return Fit(*(own - slopes @ theirs for own, theirs in zip(plain, self._controls)))

    def without_controls(self, values: Array, overlap: Overlap) -> Array:
        """Return a centred variable less all that the controls could explain."""
        fit = self.fit(values[None])
        out = (self._at_cells(fit.workers, fit.firms) + fit.residuals)[0]
        free = self._at_cells(overlap.workers, overlap.firms)
        free = free[np.abs(free).max(axis=1, initial=0.0) > TOLERANCE]
        return out - np.linalg.lstsq(free.T, out, rcond=TOLERANCE)[0] @ free

    def forms(self, fit: Fit) -> Array:
        """Return var(worker), var(firm) and their covariance, for each pair of lines of `fit`."""
        gradients = self.network.halved_gradients(fit.workers, fit.firms)
        return np.array([a @ fit.workers.T + b @ fit.firms.T for a, b in gradients])

    def times_forms(self, fit: Fit, accuracy: float) -> Array:
        """Return B times the one variable that was fitted, for each form: (3, cells)."""
        pulls = [np.vstack(part) for part in zip(*self.network.halved_gradients(*fit[:2]))]
        slopes = pulls[0] @ self._controls.workers.T + pulls[1] @ self._controls.firms.T
        out = self._at_cells(*self.network.solve(pulls[0], pulls[1], accuracy))
        return out - slopes @ self._controls.residuals

    def from_controls(self) -> tuple[Array, Array]:
        """Return what the controls add to the diagonals of the hat matrix and of each form's B."""
        controls, out = self._controls, np.zeros((3, len(self.match)))
        among = self.forms(controls)
        for place, line in enumerate(controls.residuals):
            one = Fit(*(part[place : place + 1] for part in controls))
            # Its residuals have no effects, so `times_forms` gives the cross term less the square.
            out -= line * (
                2 * self.times_forms(one, _ACCURACY) + among[:, place] @ controls.residuals
            )
        return np.einsum("kn,kn->n", controls.residuals, controls.residuals), out

    def diagonals(self, leverages: Leverages) -> tuple[Array, Array]:
        """Return the diagonals of the hat matrix and of each form's B, but for the controls."""
        network = self.network
        hat = leverages.fit + network.shares / network.sizes
        own, spread = leverages.own, leverages.spread
        # A row's responses in both terms add up to a column of the hat matrix.
        forms = np.array([hat - 1 / network.n_rows - 2 * own + spread, spread, own - spread])
        sizes = self.roots**2
        return hat[self.match] * sizes, forms.take(self.match, 1) * (sizes / network.n_rows)

    def slopes_in_leverages(self, weights: Array, in_hat: Array) -> Leverages:
        """Differentiate each B's diagonal times `weights`; `in_hat` is the slope in the hat's."""
        sizes, count = self.roots**2, len(self.network.firm)
        total = np.bincount(self.match, weights * sizes, count) / self.network.n_rows
        fit = np.array([np.bincount(self.match, line * sizes, count) for line in in_hat])
        fit[0] += total
        return Leverages(fit, np.outer([-2, 0, 1], total), np.outer([1, 1, -1], total))
