"""The variable that marks the treated, where the controls have a clock of their own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._options import suggestion
from ...core.arrays import Array
from ...data.formula.indicators import Scale, level_label
from ...data.formula.unit import is_time
from ...data.inputs.columns import listed, native
from ...data.inputs.factors import factorize
from .histories import Histories

Treated = str | Sequence[str] | Literal[True] | None


class Partners:
    """The columns and pieces that share a term of the formula with the treatment variable."""

    def __init__(self, histories: Histories) -> None:
        self._histories, sample = histories, histories.sample
        self._encoder, own = sample.encoder, histories.scale.column
        terms = {
            t: self._encoder.columns_of(t, sample.inputs) for t in self._encoder.regressors.terms
        }
        self._terms = {text: names for text, names in terms.items() if own in names}
        found = [name for names in self._terms.values() for name in names if name != own]
        self.columns = {self._encoder.display(name).strip("<>"): name for name in found}
        self._frame = self._encoder.with_pieces(found, sample.inputs)

    def _values(self, shown: str) -> pd.Series:
        return native(self._frame[self.columns[shown]])

    def _control_value(self, shown: str) -> Any:
        values, scales = self._values(shown), self._encoder.factor_scales
        own = [each for each in scales if each.column == self.columns[shown]]
        for scale in own:
            if scale.references:
                return scale.levels[scale.references[0]]
        if values.dtype.kind in "fi" and not own and len(factorize(values).levels) > 2:
            return 0
        return next((one for one in factorize(values).levels.tolist() if one == 0), None)

    def controls(self, treated: str | Sequence[str]) -> dict[str, Any]:
        """Return the columns, with the value that the controls have in each."""
        flags = list(treated) if isinstance(treated, list | tuple) else [treated]
        if not flags or not all(isinstance(flag, str) for flag in flags):
            raise ValueError("treated must be True, or the name of a variable of the formula.")
        out = dict(self._control(str(flag)) for flag in flags)
        if not any(set(out) <= set(names) for names in self._terms.values()):
            raise ValueError(
                f"No term has all of {listed([self._histories.scale.shown, *flags])}, so there is "
                "no triple difference. Add their interaction to the formula, or name one of them."
            )
        return out

    def _control(self, shown: str) -> tuple[str, Any]:
        name = self._histories.scale.shown
        if shown not in self.columns:
            raise ValueError(
                f"treated must be True, or a variable that the formula interacts with {name!r}, as "
                f"in i({name}, treated, ref=...). It has {listed(list(self.columns)) or 'none'}."
                + suggestion(shown, self.columns)
            )
        if (value := self._control_value(shown)) is None:
            raise ValueError(
                f"Which value of {shown!r} marks the controls? Code them as 0, or name their level "
                f"with ref2= in i({name}, {shown}, ...)."
            )
        return self.columns[shown], value

    def of_calendar(self) -> dict[str, Any]:
        """Return the controls of a variable that all units share, such as the year."""
        own, names = self._histories.scale.column, list(self.columns)
        in_i = [
            each.scales[1].shown
            for each in self._encoder.indicators.values()
            if each.scales[0].column == own and each.scales[0].references and each.scales[1:]
        ]
        names = [name for name in names if name in in_i] or names
        if len(names) > 1:
            raise ValueError(
                f"Which variable marks the treated? {self._histories.scale.shown!r} is interacted "
                f"with {listed(names)}. Name it, as in treated={names[0]!r}. If a row needs "
                f"several to be treated, as in a triple difference, pass treated={names[:2]}."
            )
        if names:
            self._refuse_triple(names[0])
        return self.controls(names) if names else {}

    def _refuse_triple(self, flag: str) -> None:
        for shown, column in self.columns.items():
            together = any({column, self.columns[flag]} <= set(n) for n in self._terms.values())
            if shown != flag and together and self._values(shown).nunique() == 2:
                if self._control_value(flag) is None:
                    raise ValueError(
                        f"Who is treated? If {shown!r} marks the treated rows, pass "
                        f"treated={shown!r}. If {flag!r} does, name the controls' level with ref2=."
                    )
                raise ValueError(
                    f"Who is treated? If {shown!r} only splits the treated in two, pass "
                    f"treated={flag!r}. If a row needs both to be treated, as in a triple "
                    f"difference, pass treated={[flag, shown]}."
                )

    def scale_with(self, controls: dict[str, Any]) -> Scale:
        """Return the variable's references in the call of i() that the `controls` multiply."""
        own = self._histories.scale
        terms = [text for text, names in self._terms.items() if set(controls) <= set(names)]
        for placeholder, call in self._encoder.indicators.items():
            for scale in call.scales if controls else ():
                multiplied = any(f"{placeholder}(" in text for text in terms)
                if multiplied and scale.column == own.column and scale.references:
                    return scale
        return own

    def refuse_swapped(self, controls: dict[str, Any], by: object) -> None:
        """Refuse to average over all periods, if the variable is the flag and time its partner."""
        histories = self._histories
        if histories.switches.any() or not self.several_groups(controls):
            return
        flag, time = histories.scale.shown, self._encoder.display(next(iter(controls)))
        columns = by if isinstance(by, list) else [by]
        if time not in [each for each in columns if isinstance(each, str)]:
            raise ValueError(
                f"{flag!r} never changes within a unit, so it does not tell the rows before "
                f"treatment from those after. Write i({time}, {flag}, ref="
                f"{level_label(next(iter(controls.values())))}), and ask for the effects of "
                f"{time!r}. Or pass by={time!r}."
            )

    def _two_groups(self, shown: str) -> Array | None:
        """Split the rows in two, if a variable looks like a flag or a dose."""
        values, histories = self._values(shown), self._histories
        codes, levels = factorize(values)
        if values.dtype.kind not in "fi" or levels.tolist() == [1, 2]:
            return codes > 0 if len(levels) == 2 else None
        by_unit = (histories.in_unit(codes, "min") == histories.in_unit(codes, "max")).all()
        return values.to_numpy() != 0 if len(levels) == 2 or by_unit else None

    def refuse_doubt(self, moved: Array) -> None:
        """Ask, if some of the rows that have an effect may be controls with a date of their own.

        A variable only describes the units if the never treated have both of its values.
        """
        name, never = self._histories.scale.shown, self._histories.never_treated
        moved = moved & self._histories.in_unit(self._histories.at_reference, "max")
        for shown in self.columns:
            group = self._two_groups(shown)
            if group is None or len(np.unique(group[moved])) < 2 or len(set(group[never])) == 2:
                continue
            raise ValueError(
                f"Who is treated? {name!r} moves the outcome at every value of {shown!r}. If "
                f"{shown!r} tells the treated from controls, pass treated={shown!r}: the effect is "
                "then what the interaction adds. For a triple difference, pass a list of both "
                f"flags. If all units that leave the reference of {name!r} are treated, pass "
                "treated=True."
            )

    def several_groups(self, controls: dict[str, Any]) -> bool:
        """Say whether the treated fall into several groups, which may start at different times."""
        scales = self._encoder.factor_scales
        return any(each.column in controls and len(each.levels) > 2 for each in scales)


def is_calendar(histories: Histories) -> bool:
    """Say whether the treatment variable is time itself, and no other column has a better claim."""
    name = histories.scale.column
    frame = histories.sample.request.frame
    time = histories.time
    if name not in frame or not is_time(name, frame, histories.sample.request.roles.get("time")):
        return False
    return time is None or pd.Series(histories.level).groupby(time).nunique().max() == 1
