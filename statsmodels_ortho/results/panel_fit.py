"""What the parts of a panel's results share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from .._combinations import Feature
from .._warnings import InferenceWarning, Note, PredictionWarning, warn
from ..data.checks.identification import TOLERANCE, FreeDirection, free_directions, rests_on_dropped
from ..data.checks.unknown_effects import Undetermined, free_tastes, offered_cells
from ..data.formula.encoder import Encoder
from ..data.panel import Panel
from ..estimation.panel.plan import PLACES
from ..inference.panel_caveats import split_average_notes
from .fitted import FitResults
from .saving.freezing import Deferred
from .saving.replay import replay
from .testing.restrictions import Restrictions

Self = TypeVar("Self", bound="PanelFit")


class PanelFit(FitResults):
    """The base of a panel's results: its model, arranged for the terms that were corrected."""

    def _arranged(self, model: Any) -> Any:
        return model._arranged(self._state["crossed"])

    @property
    def _panel(self) -> Panel:
        return self._with_data._panel

    @property
    def _form(self) -> dict[str, Any]:
        """What reads new data. It outlasts `remove_data`."""
        return self._deferred["form"].get()

    @property
    def _encoder(self) -> Encoder:
        return Encoder.restore(dict(self._form["encoder"]))

    @property
    def _on_averages(self) -> list[Note]:
        return split_average_notes(self._source.run)

    def _correcting(self: Self, places: Sequence[int]) -> Self:
        """Repeat the calls that led to these results, with the terms at `places` corrected."""
        (method, arguments), *rest = self._deferred["steps"].get()
        correct = {PLACES: list(places)} if places[1:] else "first"
        steps = Deferred([(method, {**arguments, "correct": correct}), *rest])
        out = replay({**self._deferred, "steps": steps}, postpone=False)
        out.use_t = self.use_t
        return out

    def _free_directions(self) -> Undetermined:
        """Return what the data leave undetermined. It is found once, and outlasts `remove_data`."""
        if "free" not in self._state and "model" in self._deferred:
            found = free_directions(self._panel) if self._form["family"] is not None else []
            self._state = {**self._state, "free": [tuple(each) for each in found]}
            if self._panel.is_multinomial and not offered_cells(self._panel).all():
                self._state["free_tastes"] = [tuple(each) for each in free_tastes(self._panel)]
        if "free" not in self._state and self._state["dropped"]:
            text = (
                "These results were saved without their data, so they cannot tell whether new rows "
                f"need {rests_on_dropped(self._state['dropped'])}. Fit again to have that checked."
            )
            warn(text, PredictionWarning)
        return Undetermined(
            [FreeDirection(*each) for each in self._state.get("free", [])],
            [FreeDirection(*each) for each in self._state.get("free_tastes", [])],
        )

    def remove_data(self) -> None:
        """Drop the data, keeping what `summary` and predictions for new data need."""
        if "model" in self._deferred and self.converged:
            self._free_directions()
        super().remove_data()

    @property
    def _absent(self) -> dict[str, str]:
        reason = "it was dropped, as the summary's notes explain. Leave it out of the test."
        return super()._absent | dict.fromkeys(self._state["dropped"], reason)

    def _check_rests_on_data(self, restrictions: Restrictions) -> None:
        (matrix, values), moved = restrictions, []
        for name, direction in self._state.get("ties", {}).items():
            k = len(direction)
            weights, tied = matrix[:, :k], direction != 0
            moves = np.abs(weights @ direction) > TOLERANCE * (np.abs(weights) @ np.abs(direction))
            # That all of the tied columns do nothing means the same whichever of them is dropped.
            all_zero = not values.any() and np.linalg.matrix_rank(matrix) == np.linalg.matrix_rank(
                np.vstack([matrix, np.eye(k, matrix.shape[1])[tied]])
            )
            moved += [name] if moves.any() and not all_zero else []
        if moved:
            text = (
                f"This test is not identified: it rests on {rests_on_dropped(moved)}, and would "
                "differ if another collinear column had been dropped. If 0 is what you assume for "
                "that, remove it from the formula or make it a reference."
            )
            warn(text, InferenceWarning)

    def _check_offers(self, method: Feature) -> None:
        """Refuse a method that does not combine with this fit."""
        if "correction" in self._state:
            self._source.run.situation.check(method)
        else:
            self._with_data._situation.with_prelim(self.prelim).check(method)
