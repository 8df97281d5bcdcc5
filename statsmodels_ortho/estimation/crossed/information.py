"""Least squares on all the terms' dummies, with the rows' information as weights.

`Absorber` does the same by forming the levels' matrix. This twin reuses the projection's graph and
solves only as finely as a step of the search needs, since the weights change at each.
"""

from __future__ import annotations

from enum import Enum
from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ...core.levels.dummies import Dummies
from ...core.levels.graph import LevelGraph
from .projection import FIRST_RIDGE


class Kind(Enum):
    """The rows' expected or observed information, or the former with weighted instruments."""

    EXPECTED, OBSERVED, INSTRUMENTS = range(3)


class Information:
    """The information about theta once the corrected levels are removed, to first order.

    Parameters
    ----------
    graph : LevelGraph
    rows : ndarray of shape (scores, scores, rows)
        Each row's information about its index and the shapes.
    x : ndarray of shape (regressors, rows)
    common : Dummies
    accuracy : float
    """

    def __init__(
        self, graph: LevelGraph, rows: Array, x: Array, common: Dummies, accuracy: float
    ) -> None:
        self._graph = graph
        self._rows = rows
        self._x = x
        self._common = common
        self.weights, self._accuracy = rows[0, 0], accuracy
        self._gram = graph.gram(self.weights, share=FIRST_RIDGE)

    def _on_corrected(self, pull: Array) -> Array:
        """Return the fit of the corrected levels to ``pull / weights``, for one line or several."""
        totals, scales = self._gram.evened(self._graph.by_level(np.atleast_2d(pull)))
        levels = scales * self._gram.solve(totals, self._accuracy)
        return self._graph.at_rows(levels).reshape(pull.shape)

    def _less_corrected(self, values: Array) -> Array:
        return values - self._on_corrected(self.weights * values)

    @cached_property
    def _partly_demeaned(self) -> Array:
        k, on_shapes = len(self._x), self._rows[0, 1:]
        out = np.empty((k + len(on_shapes), len(self.weights)))
        out[k:] = on_shapes
        np.multiply(self.weights, self._x, out=out[:k])
        np.negative(self._on_corrected(out), out=out)
        out[:k] += self._x
        return out

    def products(self, on_index: Array) -> Array:
        """Return the covariance of the named parameters' scores, as weighted in `demeaned`."""
        k, out = len(self._x), (on_index * self.weights) @ on_index.T
        mixed = on_index @ self._rows[0, 1:].T
        out[:, k:] += mixed
        out[k:] += mixed.T
        out[k:, k:] += self._rows[1:, 1:].sum(axis=-1)
        return out

    def _of_common(self, levels: Array) -> Array:
        """Return the rows' weights in a combination of the common levels' equations."""
        return self._less_corrected(self._common.times(levels))

    @cached_property
    def _among_common(self) -> Array:
        common, out = self._common, np.empty((self._common.width,) * 2)
        for place, unit in enumerate(np.eye(common.width)):
            out[:, place] = common.totals(self.weights * self._of_common(unit))
        # A level that a resample lacks, or whose rows say nothing, stays where it is.
        least = 1e-9 * common.totals(self.weights) + 1e-12 * self.weights.mean()
        return out + np.diag(least)

    @property
    def pulls(self) -> Array:
        """How each named equation falls as each row's index rises, given the corrected levels."""
        out = self._partly_demeaned * self.weights
        out[len(self._x) :] += self._rows[0, 1:]
        return out

    @cached_property
    def _with_common(self) -> Array:
        shape = len(self._partly_demeaned), self._common.width
        return np.reshape([*map(self._common.totals, self.pulls)] if shape[1] else [], shape)

    @property
    def matrix(self) -> Array:
        """The information about the named parameters, and then the common levels."""
        named, cross = self.products(self._partly_demeaned), self._with_common
        among = (self._among_common + self._among_common.T) / 2
        return np.block([[named, cross], [cross.T, among]])

    @cached_property
    def _mixes(self) -> Array:
        """What the named equations must lose of the common levels', to be free of those."""
        return np.linalg.solve(self._among_common, self._with_common.T)

    @cached_property
    def on_common(self) -> Array:
        """How much of each named parameter the common levels can stand in for: (levels, named)."""
        return self._mixes

    @cached_property
    def demeaned(self) -> Array:
        """Each named parameter's weights on the index's score, once all levels are removed.

        A shape has its own score besides.
        """
        return self._without_common()

    def _without_common(self) -> Array:
        out = self._partly_demeaned.copy()
        for line, levels in zip(out, self._mixes.T) if self._common.width else ():
            line -= self._of_common(levels)
        return out

    def on_scores(self, mix: Array) -> Array:
        """Return what the rows' scores count for in a mix of the common levels' equations."""
        return self._of_common(mix)

    def fitted(self, pull: Array) -> Array:
        """Return the fit of all the dummies to ``pull / weights``."""
        return self._plus_common(self._on_corrected(pull), pull)

    def fitted_to_levels(self, pull: Array, precision: Array, on_later: Array) -> Array:
        """As `fitted`, with a ridge on all corrected levels.

        `pull` is on the first term's levels, and `on_later` on the sum of the others in each row.
        """
        totals = np.r_[pull, self._graph.by_level(on_later)[len(pull) :]][None]
        fit = self._graph.gram(self.weights, precision, FIRST_RIDGE).solve(totals, self._accuracy)
        return self._plus_common(self._graph.at_rows(fit[0]), on_later)

    def _plus_common(self, fit: Array, pull: Array) -> Array:
        """Add the common levels to a `fit` of the corrected ones."""
        if not self._common.width:
            return fit
        levels = np.linalg.solve(self._among_common, self._common.totals(pull - self.weights * fit))
        return fit + self._of_common(levels)
