"""Solving a system at each order, every order starting from what the others found."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ...core.arrays import Array
from ...core.basis import check_basis_size
from ...core.levels.bordered import Bordered
from ...core.levels.matrix import MAX_DENSE
from .solver import Root, Secant, find_root
from .system import System

_APPROACH_STEPS = _SUBSAMPLE_STEPS = 30
# Up to this many parameters, a failed search is repeated with differences for the Jacobian.
_SECOND_OPINION = 200
# A normal fit takes about this many passes over the data, and two Jacobians. Searches that fail may
# take this many times as much in all, and more if maxiter is above its default.
_NORMAL_PASSES = 12
_PATIENCE = 25
_DEFAULT_MAXITER = 100
_JACOBIAN_PASSES = 4  # of a system's own
_NEARBY = 0.1  # about as far as a subsample's root lies from the whole sample's


class _Exhausted(Exception):
    """The search for one order has taken all the passes that it may."""


@dataclass(frozen=True)
class Solution:
    """The estimate at one order. When splits are averaged, `splits` holds each one's root."""

    root: Root
    splits: list[tuple[System, Array]] = field(default_factory=list)
    n_failed_splits: int = 0


class Ladder:
    """The roots of one system, found on demand. `hints` are roots of a similar system."""

    def __init__(
        self, system: System, maxiter: int, start: Array | None, hints: Mapping[int, Root]
    ) -> None:
        self.system = system
        self._maxiter = maxiter
        self._given = start
        self._hints = hints
        if system.is_subsample:
            self._maxiter = min(maxiter, _SUBSAMPLE_STEPS)
        self._roots: dict[int, Root] = {}
        self._start: Array | None = None
        self._by_differences = False
        self._passes_left: float | None = None  # while an order is being searched for
        coarse = None if hints else system.coarse()
        self._coarse = None if coarse is None else Ladder(coarse, maxiter, start, {})

    def _first_point(self) -> Array:
        if self._start is None:
            with np.errstate(all="ignore"):
                self._start = self.system.start(self._given)
        return self._start

    def _spend(self, passes: float) -> None:
        assert self._passes_left is not None
        self._passes_left -= passes
        if self._passes_left < 0:
            raise _Exhausted

    def _attempt(self, order: int, start: Array, jacobian: Secant | None = None) -> Root:
        free, before = self.system.free(start), self._passes_left

        def whole(part: Array) -> Array:
            point = start.copy()
            point[free] = part
            return point

        def equations(part: Array) -> Array:
            self._spend(1)
            return self.system.equations(whole(part), order)[free]

        def derivative(point: Array, value: Array) -> Bordered:
            self._spend(_JACOBIAN_PASSES if self.system.has_jacobian else len(point))
            return self.system.jacobian(point, order, value)

        root = find_root(
            equations,
            start[free],
            self._maxiter,
            self.system.tolerance,
            jacobian,
            None if self._by_differences or not free.all() else derivative,
        )
        root = root._replace(point=whole(root.point))
        if root.converged and self.system.leaves_boundary(root.point, order):
            return root._replace(converged=False, message="no step brings the equations to zero")
        if self._is_good(root):  # a lower order's root must not cost this one's
            self._passes_left = before
        return root

    def _approach(self, order: int, start: Array) -> Array:
        """Follow the equations as one would a score, which only a maximum attracts.

        Outer-product steps are slow, but unlike Newton's they do not run off to where the
        equations merely flatten out.
        """
        point, free = start.copy(), self.system.free(start)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for _ in range(min(self._maxiter, _APPROACH_STEPS)):
                if not np.isfinite(self.system.equations(point, order)).all():
                    break
                self._spend(3)
                scores = self.system.scores(point, order)
                values = scores.combine(np.eye(len(point))[free])
                if not np.isfinite(values).all():
                    break
                outer = values.T @ values * len(values)
                step = np.linalg.lstsq(outer, values.sum(axis=0), rcond=1e-12)[0]
                point[free] += step / max(1.0, 2 * np.abs(step).max(initial=0))
                if np.abs(step).max(initial=0) < 3e-3:
                    break
        return point

    def _below(self, order: int, solve: bool) -> Array | None:
        """Return the nearest good root below `order`. Order 1 is too erratic to start from."""
        for lower in range(order - 1, -1, -1):
            if lower != 1 and (solve or lower in self._roots):
                root = self.root(lower)
                if self._is_good(root):
                    return root.point
        return None

    def _handed_on(self, order: int) -> Root:
        """Return the root for a finer system, with a subsample's Jacobian from there or nearby."""
        root, system = self.root(order), self.system
        if not (system.is_subsample and root.converged and system.free(root.point).all()):
            return root
        if root.jacobian is not None and root.jacobian.distance < _NEARBY:
            return root._replace(jacobian=Secant(root.jacobian.base))
        with np.errstate(all="ignore"):
            return root._replace(jacobian=Secant(system.jacobian(root.point, order)))

    def _attempts(self, order: int) -> Iterator[Root]:
        rough = self._hints.get(order) or (
            self.system.first_hint() if self._given is None else None
        )
        if self._coarse is not None:
            rough = self._coarse._handed_on(order)
            self.system.learn_from(self._coarse.system)
        if rough is not None and rough.converged:
            free = self.system.free(rough.point)
            start = rough.point if free.all() else np.where(free, rough.point, self._first_point())
            yield self._attempt(order, start, rough.jacobian)
        near = self._below(order, solve=self.system.climbs and self._given is None)
        if near is not None:
            yield self._attempt(order, near)
        yield self._attempt(order, self._first_point())
        if self._given is not None:  # the user's start may lie where the equations are flat
            self._given = self._start = None
            yield self._attempt(order, self._first_point())
        lower = self._below(order, solve=True)
        if lower is not None and lower is not near:
            yield self._attempt(order, lower)
        if self.system.follows_scores and len(self.system.coordinates) <= MAX_DENSE:
            yield self._attempt(order, self._approach(order, self._first_point()))
        for start in self.system.restarts(self._first_point() if lower is None else lower):
            yield self._attempt(order, start)

    def _is_good(self, root: Root) -> bool:
        return root.converged and root.is_maximum and self.system.trusts(root.point)

    def _with_boundary(self, order: int) -> Iterator[Root]:
        """Try the boundary as soon as a search runs towards it, and else last."""
        tried = False
        for root in self._attempts(order):
            yield root
            edge = None if tried else self.system.on_boundary(root.point, only_if_near=True)
            if edge is not None:
                tried = True
                yield self._attempt(order, edge)
        edge = self.system.on_boundary(self._first_point(), only_if_near=False)
        if edge is not None:
            yield self._attempt(order, edge)

    def _candidates(self, order: int) -> Iterator[Root]:
        """A system's own Jacobian is rough where directions of a singular Sigma_ww fade out."""
        self._by_differences = False
        yield from self._with_boundary(order)
        if self.system.has_jacobian and len(self.system.coordinates) <= _SECOND_OPINION:
            self._by_differences = True
            yield from self._with_boundary(order)

    def _budget(self) -> float:
        system = self.system
        jacobian = _JACOBIAN_PASSES if system.has_jacobian else len(system.coordinates) + 2
        return (
            _PATIENCE * (_NORMAL_PASSES + 2 * jacobian) * max(self._maxiter / _DEFAULT_MAXITER, 1)
        )

    def _search(self, order: int) -> Root:
        """A search for a lower order, to start this one from, draws on this one's passes."""
        tried, is_outermost = [], self._passes_left is None
        if is_outermost:
            self._passes_left = self._budget()
        try:
            for root in self._candidates(order):
                tried.append(root)
                if self._is_good(root) or self.system.is_subsample:
                    break
        except _Exhausted:
            if not is_outermost:
                raise
            cause = f"{tried[0].message}, and " if tried else ""
            message = f"{cause}the search gave up after the work of about {_PATIENCE} normal fits"
            last = tried[0] if tried else Root(self._first_point(), False, 0, "")
            tried.insert(0, last._replace(converged=False, message=message))
        finally:
            if is_outermost:
                self._passes_left = None
        best = max(
            tried,
            key=lambda root: (
                root.converged,
                root.converged and root.is_maximum,
                self._is_good(root),
            ),
        )
        trouble = self.system.trouble
        return best if best.converged or trouble is None else best._replace(message=trouble)

    def root(self, order: int) -> Root:
        order = self.system.effective_order(order)
        if order not in self._roots:
            check_basis_size(self.system.dim, order)
            hint = self._hints.get(order)
            near = hint.point if hint is not None and hint.converged else None
            direct = self.system.direct_root(order, self._given, near, self._maxiter)
            if direct is not None and self._given is not None and not self._is_good(direct):
                direct = self.system.direct_root(order, None, None, self._maxiter)
            self._roots[order] = direct or self._search(order)
        return self._roots[order]


class OrderSolver:
    """Solves the splits pooled, or each alone and then averages."""

    def __init__(
        self,
        system: System,
        aggregate: str,
        maxiter: int,
        start: Array | None = None,
        hints: Mapping[int, Root] | None = None,
    ) -> None:
        self.system = system
        self.aggregate = aggregate
        self.maxiter = maxiter
        systems = [system]
        if aggregate == "mean":
            systems = [system.single_split(split) for split in range(system.n_splits)]
        self._ladders = [Ladder(each, maxiter, start, hints or {}) for each in systems]
        self._solutions: dict[int, Solution] = {}
        self.obstacle: str | None = None  # set when the data rule out an estimate

    def expect(self, order: int) -> None:
        """Announce the highest order, and refuse it at once if its basis is too large."""
        check_basis_size(self.system.dim, self.system.effective_order(order))
        for system in (self.system, *(ladder.system for ladder in self._ladders)):
            system.top_order = max(system.top_order, order)

    def solve(self, order: int) -> Solution:
        if order not in self._solutions:
            self.expect(order)
            self._solutions[order] = self._solve(order)
        return self._solutions[order]

    def _solve(self, order: int) -> Solution:
        if self.obstacle is not None:
            return Solution(Root(np.zeros(len(self.system.coordinates)), False, 0, self.obstacle))
        roots = [ladder.root(order) for ladder in self._ladders]
        if self.aggregate == "pool":
            return Solution(roots[0])
        good = [
            (ladder.system, root.point)
            for ladder, root in zip(self._ladders, roots)
            if root.converged and root.is_maximum
        ]
        if not good:
            failure = roots[0]._replace(converged=False, message="no single split has a root")
            return Solution(failure, [], len(roots))
        coordinates = self.system.coordinates
        point = np.mean([each for _, each in good], axis=0)
        theta = np.mean([coordinates.theta(each) for _, each in good], axis=0)
        point[: len(theta)] = coordinates.point(theta)
        iterations = max(root.iterations for root in roots)
        return Solution(Root(point, True, iterations, "converged"), good, len(roots) - len(good))
