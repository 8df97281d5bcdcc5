"""Any moment's u*_q by block, kept for a while since its estimate, checks and errors all ask."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._progress import advance
from ...core.arrays import Array, Blocks
from ..likelihoods.base import Batch, Likelihood, Moment

_KEPT_NUMBERS = 2**23


class MomentValues:
    """For some blocks of one likelihood. It remembers only the moment and the theta last given."""

    def __init__(self, likelihood: Likelihood, blocks: Blocks) -> None:
        self.likelihood, self._blocks = likelihood, blocks
        self._subject: object = None
        self._kept: dict[tuple[int, bytes], Array] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_subject": None, "_kept": {}}

    def __call__(
        self, moment: Callable[[Batch], Moment], theta: Array, effects: Array, order: int,
        n_orders: int = 1,
    ) -> Array:  # fmt: skip
        """Return those of the last few orders: (orders, blocks, outputs). Do not change them."""
        if self._subject != (moment, theta.tobytes()):
            self._subject, self._kept = (moment, theta.tobytes()), {}
        key = order, effects.tobytes()
        if n_orders == 1 and key in self._kept:
            return self._kept[key]
        out = None
        for batch in self.likelihood.batches(theta, self._blocks, effects, order):
            values = batch.by_order(moment, n_orders)
            out = np.empty((n_orders, len(values[0]), len(self._blocks))) if out is None else out
            out[..., batch.where] = values
        assert out is not None
        advance("Averaging")
        out = out.swapaxes(1, 2)
        if sum(each.size for each in (out[-1], *self._kept.values())) <= _KEPT_NUMBERS:
            self._kept[key] = out[-1:].copy(order="K")
        return out
