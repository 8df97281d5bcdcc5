"""Weighted least squares that absorbs the units' effects and the other terms' levels.

The units are removed exactly, row by row. That leaves a sparse system on the levels, which is
solved once for every regressor (Frisch, Waugh and Lovell).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..core.arrays import Array, Blocks, flat
from ..core.compiled import kernels
from ..core.levels.dummies import Dummies
from ..core.levels.matrix import ACCURACY, LevelMatrix
from ..core.levels.within import WithinMatrix

# A column with less than this share of its variation left is spanned by the others.
TOLERANCE = 1e-11
# Below this share, differences of cross-products are checked against the residuals themselves.
_IN_DOUBT = 1e-6


class Variation(NamedTuple):
    """What is left of some regressors once the effects are removed."""

    gram: Array  # cross-products within units
    net: Array  # the same once the levels are removed too
    on_levels: Array  # (levels, regressors): their coefficients on the dummies
    absorbed: Array  # flags those that do not vary within units

    def take(self, columns: Array) -> Variation:
        cells = np.ix_(columns, columns)
        return Variation(
            self.gram[cells], self.net[cells], self.on_levels[:, columns], self.absorbed[columns]
        )

    @property
    def scale(self) -> Array:
        """Return one over each regressor's length within units, or 0 if it has none."""
        return np.where(self.absorbed, np.inf, self.gram.diagonal()) ** -0.5

    @property
    def shares(self) -> Array:
        """Return `net` for regressors of unit length within units."""
        return self.net * np.outer(self.scale, self.scale)

    def all_keep(self, share: float) -> bool:
        """Say whether every combination of those that vary keeps this share of its variation."""
        unit = self.shares + np.diag(self.absorbed - share)
        try:
            np.linalg.cholesky(unit)
        except np.linalg.LinAlgError:
            return False
        return True


def unit_basis(
    slopes: Array, blocks: Blocks, roots: Array | None = None
) -> tuple[list[Array], Array]:
    """Orthonormalize (1, slopes) within units, and flag the units where that fails.

    `roots` multiply the rows: they are the square roots of weights.
    """
    if roots is None:
        basis = [blocks.spread(blocks.sizes**-0.5)]
    else:
        squares = blocks.weighted_sums(roots[None], roots[None])[0, 0]
        basis = [blocks.spread(1 / (np.sqrt(squares) + 1e-300))]
        basis[0] *= roots
    deficient = np.zeros(len(blocks), dtype=bool)
    for values in slopes if roots is None else slopes * roots:
        rest = values.copy()
        for direction in 2 * basis:
            kernels.remove_direction(rest[None], direction, blocks.starts)
        length = np.sqrt(blocks.sum(rest**2))
        constant = length <= 1e-9 * np.sqrt(blocks.sum(values**2))
        deficient |= constant
        basis.append(rest / blocks.spread(np.where(constant, np.inf, length)))
    return basis, deficient


class Absorber:
    """The effects of a sample whose rows `blocks` cover in order. `weights` may be a mask.

    Dummies that repeat others do no harm: their coefficients are just not unique. `like` is an
    absorber of the same effects at nearly the same weights, which saves some work.
    """

    def __init__(
        self,
        dummies: Dummies,
        slopes: Array,
        blocks: Blocks,
        weights: Array,
        like: Absorber | None = None,
    ) -> None:
        self.dummies = dummies
        self.blocks = blocks
        self.roots = np.sqrt(weights, dtype=float)
        self.unit_basis = unit_basis(slopes, blocks, self.roots)[0]
        self.levels: LevelMatrix | None = None
        self.level_weights = dummies.squares(weights)
        earlier = None if like is None else like.levels
        if isinstance(earlier, WithinMatrix):
            self.levels = WithinMatrix(dummies, blocks, weights, self.level_weights, earlier)
        elif like is None and not len(slopes) and WithinMatrix.suits(dummies, blocks):
            self.levels = WithinMatrix(dummies, blocks, weights, self.level_weights)
        elif dummies.width:
            if len(dummies.codes) == 1:  # no two levels share a row
                plain = sparse.diags_array(np.sqrt(self.level_weights), format="csr")
            else:
                plain = dummies.summed(self.roots, np.arange(len(weights) + 1))
            fitted = dummies.summed(np.multiply(self.unit_basis, self.roots), blocks.starts)
            factors = [(plain, plain), (-fitted, fitted)]
            self.levels = LevelMatrix(factors, dummies.shifts, self.level_weights, symmetric=True)

    @classmethod
    def of_units(cls, blocks: Blocks, slopes: Array) -> Absorber:
        """Return the absorber of the units' effects alone, without weights."""
        return cls(Dummies.none(slopes.shape[1]), slopes, blocks, np.ones(slopes.shape[1]))

    def within(self, values: Array) -> Array:
        """Return the residuals from the units' effects alone, times the roots of the weights."""
        out = values * self.roots
        for direction in self.unit_basis:
            kernels.remove_direction(out[None], direction, self.blocks.starts)
        return out

    def residuals(self, lines: Array) -> tuple[Array, Array]:
        """Return what all effects leave of some lines, times the roots, and their levels."""
        out, width = flat(lines * self.roots), self.dummies.width
        for direction in self.unit_basis:
            kernels.remove_direction(out, direction, self.blocks.starts)
        totals = np.zeros((len(out), width + 1))
        if width:
            self.dummies.add_totals(out, self.roots, totals)
        levels = self._solve(totals[:, :-1].T)
        for line, own in zip(out, levels.T) if width else ():
            line -= self.within(self.dummies.times(own))
        return out, levels

    def _solve(self, totals: Array, accuracy: float = ACCURACY) -> Array:
        if self.levels is None or not totals.size:
            return totals
        return self.levels.solve(totals, accuracy=accuracy)

    def _products(self, x: Array, less: Array | None = None) -> tuple[Array, Array, Array]:
        """Return products within units with `x` and with the dummies, and the plain squares."""
        k, width = len(x), self.dummies.width
        gram = np.zeros((k, k))
        cross = np.zeros((k, width + 1))
        total = np.zeros(k)
        for _, chunk in self.blocks.chunks(max(4096, 2**17 // max(k, 1), width)):
            roots, dummies = self.roots[chunk.rows], self.dummies.take(chunk.rows)
            rest = x[:, chunk.rows]
            rest = flat((rest if less is None else rest - dummies.times(less.T)) * roots)
            total += np.einsum("kn,kn->k", rest, rest)
            for direction in self.unit_basis:
                kernels.remove_direction(rest, direction[chunk.rows], chunk.starts)
            gram += rest @ rest.T
            if width:
                dummies.add_totals(rest, roots, cross)
        return gram, cross[:, :-1].T, total

    def variation(self, x: Array, accuracy: float = ACCURACY) -> Variation:
        return self.variation_beside(x, np.zeros((self.dummies.width, 0)), accuracy)[0]

    def variation_beside(
        self, x: Array, totals: Array, accuracy: float = ACCURACY
    ) -> tuple[Variation, Array]:
        """Also solve for some `totals`, (levels, columns). One solve for all is the faster."""
        gram, cross, total = self._products(x)
        absorbed = gram.diagonal() <= 1e-22 * total
        both = self._solve(np.hstack([cross * ~absorbed, totals]), accuracy)
        on_levels, solved = np.split(both, [len(x)], axis=1)
        return self._checked(x, gram, cross, on_levels, absorbed), solved

    def _checked(
        self, x: Array, gram: Array, cross: Array, on_levels: Array, absorbed: Array
    ) -> Variation:
        if self.levels is None:
            return Variation(gram, gram, on_levels, absorbed)
        # In this form, an error in the levels' coefficients counts only by its square.
        net = gram - on_levels.T @ (2 * cross - self.levels.times(on_levels))
        out = Variation(gram, _symmetric(net), on_levels, absorbed)
        if out.all_keep(_IN_DOUBT):
            return out
        rest, cross, _ = self._products(x, less=on_levels)
        more = self._solve(cross * ~absorbed)
        return out._replace(net=_symmetric(rest - cross.T @ more), on_levels=on_levels + more)

    def regress(
        self,
        values: Array,
        x: Array,
        variation: Variation,
        ridge: float = 0.0,
        solved: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return the coefficients on `x` and on the dummies, from the result of `within`.

        `solved` has those on the dummies alone, if they are known.
        """
        scores, scale = values * self.roots, variation.scale
        by_level = self.dummies.totals(scores)
        unit = variation.shares + ridge * np.eye(len(x))
        slopes = scale * np.linalg.solve(
            unit, scale * (x @ scores - by_level @ variation.on_levels)
        )
        solved = self._solve(by_level) if solved is None else solved
        return slopes, solved - variation.on_levels @ slopes


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
