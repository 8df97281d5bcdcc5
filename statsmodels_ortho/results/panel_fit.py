"""What the parts of a panel's results share."""

from __future__ import annotations

from typing import Any

from ..data.encoder import Encoder
from ..data.panel import Panel
from .fitted import FitResults
from .unavailable import NotAvailableError


class PanelFit(FitResults):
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

    def _need_index(self, what: str) -> None:
        if self._form["family"] is None:
            raise NotAvailableError(
                f"{what} is not available: it needs a family with a linear index, and this model "
                "has a block likelihood of its own."
            )
