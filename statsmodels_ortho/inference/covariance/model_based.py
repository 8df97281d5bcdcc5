"""Standard errors that take the likelihood to be right."""

from __future__ import annotations

import numpy as np

from ..._combinations import Feature
from ..._warnings import Note
from ...core.arrays import Array
from ..crossed_caveats import understated_notes
from ..run import Category, CovarianceType, Difference, EstimationRun
from ..targets import Expansion
from .caveats import count_notes
from .draws import Quantity


class ModelBased(CovarianceType):
    """Theta's variance is the model's. An average still treats its blocks as sampled."""

    name = "nonrobust"

    def _of(self, run: EstimationRun, expansion: Expansion, at: int) -> Array:
        run.situation.check(Feature.NONROBUST)
        # Under the model, a target's corrections are uncorrelated with theta's equations.
        direct, gradient = expansion
        from_theta = run.linearization(at).model_covariance(gradient)
        return from_theta + (self.dependence.covariance(direct) if direct else 0)

    def matrix(self, run: EstimationRun, quantity: Quantity) -> Array:
        return self._of(run, run.expansion(quantity), quantity.at)

    def of_difference(self, run: EstimationRun, difference: Difference) -> Array:
        run.situation.check(Feature.NONROBUST)
        (low, _), known, rows, expansion = difference
        exact = low.target.last_correction_variance(run.system, run.point(low.at), low.at)
        if exact is None:
            return self._of(run, expansion, low.at)
        from_theta = run.linearization(low.at).model_covariance(expansion.gradient)
        return rows @ exact[np.ix_(known, known)] @ rows.T + from_theta

    def notes(self, run: EstimationRun, quantity: Quantity, once: Category) -> list[Note]:
        q = quantity.order
        if q in run.undefined:
            notes = [Note(f"There are no standard errors at q={q}. {run.undefined[q]}", once)]
        else:
            notes = [Note("Standard errors assume that the likelihood is correct.")]
            if quantity.target is run.parameters and run.system.count_size == 1:
                notes += [Note(text, once) for text in understated_notes(run, q)]
        return notes + count_notes(run, once)
