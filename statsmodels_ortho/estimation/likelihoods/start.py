"""Where the search for an index model's parameters starts, and along which axes it steps.

The axes are inverse(chol(G))', with G the mean products within units of the indices' derivatives in
the coefficients, (coefficients, coefficients). Equal steps along them move the indices equally.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ...core.arrays import Array
from ...data.absorption import Absorber, Variation
from ...data.checks.collinearity import whitening
from ...data.panel import Panel, RoughFit
from ...data.several_indices import within_coefficients
from ...families.base import Distribution, Start
from ...families.fractional import Fractional
from ...families.scaled import Scaled

LeastSquares = tuple[Absorber, Variation]
_ROUNDS = 2


def _from_both_equations(rough: RoughFit, family: Distribution) -> tuple[Array, Start]:
    coefficients, levels, (mean, other_mean), (spread, *other_spreads), rho = rough
    shape = np.array([other_spreads[-1] ** 2, rho])[-len(family.shape_names) :]
    start = Start(mean, shape, spread, (other_mean, 0.0), tuple(other_spreads))
    return np.r_[coefficients, shape, levels], start


def _from_shares(panel: Panel, family: Fractional, start: Start) -> tuple[Array, Array, Start]:
    """Return slopes and levels from least squares on the link's scale, and their dispersion.

    Shares can be so precise that coefficients of zero would overstate it a thousand times.
    """
    rows, blocks, absorber, variation = panel.rows, panel.blocks, panel.absorber, panel.variation
    assert absorber is not None and variation is not None
    units, x = Absorber.of_units(blocks, rows.slopes), panel.basis @ rows.ordinary(blocks, rows.x)
    offset = 0.0 if rows.offset is None else rows.ordinary(blocks, rows.offset)
    y, dispersion = rows.ordinary(blocks, rows.y), start.shape[0]
    freedom = max(1 - (1 + len(rows.slopes)) * len(blocks) / len(y), 0.1)
    for _ in range(_ROUNDS):
        index = family.rough_index(y, dispersion)
        slopes, levels = absorber.regress(units.within(index - offset), x, variation)
        rest = units.within(index - offset - slopes @ x - rows.dummies.times(levels))
        dispersion = family.rough_dispersion(y, index - rest, freedom)
    return slopes, levels, start._replace(shape=np.array([dispersion]))


def rough_fit(
    panel: Panel, family: Distribution, least_squares: LeastSquares | None
) -> tuple[Array, Start]:
    """Start from least squares within units if the index is linear, and else from zero.

    A discrete outcome with a scale starts from least squares too: at coefficients of zero its scale
    would not be identified.
    """
    if panel.rough is not None:
        return _from_both_equations(panel.rough, family)
    rows, blocks = panel.rows, panel.blocks
    slopes, levels = np.zeros(len(panel.basis)), np.zeros(rows.n_levels)
    units = panel.absorber
    if units is None or not panel.informative.all():
        units = Absorber.of_units(blocks, rows.slopes)
    net = rows.y - rows.offset if family.linear and rows.offset is not None else rows.y
    residual = units.within(rows.ordinary(blocks, net))
    squares = float(residual @ residual)
    if least_squares is not None:
        absorber, variation = least_squares
        x = rows.ordinary(blocks, rows.x[: len(slopes)])
        x = x if np.array_equal(panel.basis, np.eye(len(x))) else panel.basis @ x
        slopes, levels = absorber.regress(residual, x, variation)
        explained = slopes @ (x @ residual) + levels @ rows.dummies.totals(residual)
        squares = max(squares - float(explained), 1e-14 * squares)
    if not squares > 0:
        raise ValueError(
            f"The outcome {panel.sample.outcome_name!r} has no variation left within units, "
            "so the sample says nothing about the coefficients."
        )
    y = rows.y if rows.certain is None or not family.linear else rows.ordinary(blocks, rows.y)
    start = family.start(y, squares / max(len(rows.y) - (1 + len(rows.slopes)) * len(blocks), 1))
    if isinstance(family, Fractional):
        slopes, levels, start = _from_shares(panel, family, start)
    coefficients, pilot = slopes @ panel.basis, panel.sample.pilot
    if isinstance(family, Scaled) and not family.linear:
        coefficients = family.from_least_squares(within_coefficients(panel), rows.y)
        if family.pins_a_coefficient:  # which sets the unit of the index
            unit = float(rows.indices.fixed[0, : len(slopes)] @ coefficients)
            coefficients = coefficients / unit
            start = Start(start.level / unit, start.shape, 1 / unit, (-np.log(unit),))
    if rows.indices.several:
        coefficients = rows.indices.places[:, 0, : len(slopes)] @ coefficients
    if pilot is not None:  # roots are found more surely from below, but not from near 0
        share = 1.0 if family.linear else 0.5
        coefficients = share * pilot.reindex(panel.coefficient_names, fill_value=0.0).to_numpy()
    return np.r_[coefficients, start.shape, levels], start


def coefficient_axes(
    panel: Panel, x: Array, variation: Variation, spreads: Array
) -> tuple[Array, Array]:
    """Return steps of the coefficients, as columns, that move the indices alike and independently.

    A step moves them by about 1 within units, in the first index's units. The second array has the
    mean square of the move that each coefficient makes alone.
    """
    rows, indices = panel.rows, panel.rows.indices
    if not indices.several:
        gram = variation.gram / panel.informative.sum()
        return panel.basis.T @ whitening(gram), gram.diagonal()
    basis = linalg.block_diag(panel.basis, np.eye(len(x) - len(panel.basis)))
    x = basis @ x
    within = Absorber.of_units(panel.blocks, rows.slopes[:0]).variation(x).gram / len(rows.y)
    # A scale's level is a shape's to fit, but a second equation may have a constant of its own.
    overall = np.atleast_2d(np.cov(x)) if panel.rough is None else x @ x.T / len(rows.y)
    gram, mix = np.zeros((2, rows.n_coefficients, rows.n_coefficients))
    for place, places in enumerate(indices.places.swapaxes(0, 1)):
        products = within if place < indices.n_moving else overall
        gram += places @ products @ places.T * (spreads[0] / spreads[place]) ** 2
        mix += places @ basis @ places.T
    mix /= np.sum(indices.places**2, axis=(1, 2))[:, None]
    return mix.T @ whitening(gram), gram.diagonal()
