"""The wild cluster bootstrap with the null imposed, from the clusters' sums alone.

Each draw multiplies the clusters' scores under the null by random weights, takes one least-squares
step, and studentizes that by the residual scores. For the Gaussian this is the restricted wild
bootstrap itself. All is linear in the gap between the estimate and the null.

References
----------
Roodman, D., M. Nielsen, J. MacKinnon and M. Webb (2019). Fast and Wild: Bootstrap Inference in
Stata Using boottest. Stata Journal 19(1).

Kline, P. and A. Santos (2012). A Score Based Approach to Wild Bootstrap Inference. Journal of
Econometric Methods 1(1).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._progress import advance
from ...core.arrays import Array, spans
from .parts import ClusterInfluences, Parts

_SIGNS, _WEBB = np.array([-1.0, 1.0]), np.outer([-1, 1], np.sqrt([0.5, 1.0, 1.5])).ravel()
_FEWEST_FOR_SIGNS = 13
_CELLS = 200_000
# Draws in which all weights are equal give the statistic back, and count as reaching it.
_TIE = 1 - 1e-6


class Weights(NamedTuple):
    """The draws' weights. If there are no more than `n_boot` ways to draw, each is taken once."""

    n_clusters: int
    n_boot: int
    seed: int

    @property
    def _points(self) -> Array:
        return _WEBB if self.n_clusters < _FEWEST_FOR_SIGNS else _SIGNS

    @property
    def are_all(self) -> bool:
        return len(self._points) ** min(self.n_clusters, 64) <= self.n_boot

    @property
    def n_draws(self) -> int:
        return len(self._points) ** self.n_clusters if self.are_all else self.n_boot

    @property
    def label(self) -> str:
        return "Webb" if self._points is _WEBB else "Rademacher"

    def batches(self) -> Iterator[Array]:
        points, count, rng = self._points, self.n_clusters, np.random.default_rng(self.seed)
        for part in spans(self.n_draws, _CELLS // count):
            advance("Wild bootstrap", part.stop - part.start, self.n_draws)
            if self.are_all:
                picks = np.arange(part.start, part.stop)[:, None] // len(points) ** np.arange(count)
            else:
                picks = rng.integers(len(points), size=(part.stop - part.start, count))
            yield points[picks % len(points)]


def pvalue(draws: Array, statistic: float, are_all: bool) -> float:
    """Random draws are joined by the sample itself, so that no p-value is 0."""
    count = np.count_nonzero(~(draws < _TIE * statistic))
    return (count + (not are_all)) / (len(draws) + (not are_all))


class WildBootstrap:
    """For the restrictions `rows` on some outputs.

    Attributes
    ----------
    scores : ndarray of shape (clusters, restrictions)
        The clusters' influences on them.
    alone : bool
        Whether one cluster alone informs any.
    """

    def __init__(self, influences: ClusterInfluences, parts: Parts, rows: Array) -> None:
        working, k = influences.working, influences.working.n_slopes
        count, width, q = working.n_clusters, len(working.basis), len(rows)
        loadings, rest = rows @ parts.loadings, parts.rest @ rows.T
        sizes = np.abs(rows) * np.linalg.norm(parts.rest, axis=0) + 1e-300 * (rows != 0)
        shares = parts.shares @ (sizes / sizes.sum(axis=1, keepdims=True)).T
        # Each cluster's sums on the basis and its rest, and how a step in those moves its scores.
        self._sums = np.hstack([np.empty((count, width)), rest])
        self._pulls = np.zeros((count, q, width + q))
        self._pulls[:, range(q), width + np.arange(q)] = shares
        self.alone = bool((shares > 1 - 1e-9).any())
        for batch, axes in working.with_axes():
            across = axes.basis.swapaxes(1, 2)
            self._sums[batch.clusters, :width] = (batch.of(working.residuals[None]) @ across)[:, 0]
            self._pulls[batch.clusters, :, :width] = loadings @ axes.basis[:, :k] @ across
            for directions in working.lost_in(batch, axes).values():
                tested = parts._replace(loadings=loadings, share_of_rest=np.zeros(q))
                self.alone |= bool(tested.rests_on(directions).any())
        self._sums[:, :k] = influences.slopes
        self._reading = np.hstack([loadings, np.zeros((q, width - k)), np.eye(q)])
        self.scores = self._sums @ self._reading.T
        # The null is imposed on the slopes and on the rest, by their shares in the variance.
        squares, through = (rest**2).sum(axis=0), ((self.scores - rest) ** 2).sum(axis=0)
        spread = loadings @ loadings.T
        self._on_slopes = np.linalg.pinv(spread, 1e-10, True) * (
            1 - squares / (squares + through + 1e-300)
        )
        self._on_rest, self._width = np.eye(q) - spread @ self._on_slopes, width

    def _under_null(self, gaps: Array) -> Array:
        """Return what the sums gain when the estimates move by minus `gaps`."""
        pulls, width = self._pulls, self._width
        on_slopes, on_rest = self._on_slopes @ gaps, self._on_rest @ gaps
        return np.hstack([on_slopes @ pulls[..., :width], on_rest @ pulls[..., width:]])

    def _draw(self, weights: Array, sums: Array) -> tuple[Array, Array]:
        """Return the draws' estimates less the null, and their scores by cluster."""
        own, pulls = sums @ self._reading.T, self._pulls.reshape(-1, sums.shape[1])
        fitted = np.linalg.multi_dot([weights, sums, pulls.T]).reshape(*weights.shape, -1)
        return weights @ own, weights[..., None] * own - fitted

    def statistics(self, weights: Weights, gaps: Array) -> Array:
        """Return the draws' Wald statistics."""
        sums, out = self._sums + self._under_null(gaps), []
        for batch in weights.batches():
            estimates, scores = self._draw(batch, sums)
            variances = scores.swapaxes(1, 2) @ scores + 1e-13 * self.scores.T @ self.scores
            solved = np.linalg.solve(variances, estimates[..., None])[..., 0]
            out.append(np.einsum("bq,bq->b", estimates, solved))
        return np.concatenate(out)

    def polynomials(self, weights: Weights) -> Array:
        """For one restriction, return each draw's estimate and variance as powers of the gap."""
        both, out = (self._sums, self._under_null(np.ones(1))), []
        for batch in weights.batches():
            (a, first), (b, second) = (self._draw(batch, sums) for sums in both)
            pairs = (first, first), (2 * first, second), (second, second)
            out.append([a[:, 0], b[:, 0], *(np.einsum("bgq,bgq->b", *pair) for pair in pairs)])
        return np.hstack(out)


def at_gap(polynomials: Array, gap: float) -> Array:
    """Return the draws' squared t statistics, for a null that is `gap` below the estimate."""
    a, b, *variance = polynomials
    with np.errstate(divide="ignore", invalid="ignore"):
        return (a + b * gap) ** 2 / np.abs(np.polyval(variance[::-1], gap))


def furthest_gap(polynomials: Array, side: int, alpha: float, are_all: bool) -> float:
    """Return the furthest gap on one side that is not rejected, in standard errors."""

    def accepted(size: float) -> bool:
        return pvalue(at_gap(polynomials, side * size), size**2, are_all) > alpha

    grid = np.r_[0.0, 2.0 ** np.arange(-2, 10.1, 0.25)]
    place = next((k for k in range(len(grid) - 1, 0, -1) if accepted(grid[k])), 0)
    if place == len(grid) - 1:
        return side * np.inf
    low, high = grid[place : place + 2]
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if accepted(middle) else (low, middle)
    return side * low
