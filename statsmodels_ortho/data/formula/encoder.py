"""The learnt map from a table to the model's columns, for the sample and for new data."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import FormulaError
from ...core.arrays import Array
from ..inputs.columns import (
    is_categorical,
    known_codes,
    native,
    numbers,
    plain,
    refuse_dates,
    refuse_numbers_as_text,
)
from ..inputs.factors import factorize
from ..inputs.frames import column
from .clock import Clock, clock_of_format_1
from .design import Design, learn_design, restore_design
from .design_size import check_design_size, least_columns
from .evaluation import evaluate
from .indicators import PENDING, Indicators, Scale, learn_indicators
from .lags import Lag, Timeline
from .pieces import Piece, complete_rows, row_values
from .scope import DEFAULT_NAMES
from .syntax import (
    REGRESSORS,
    SECOND,
    GroupTerm,
    calls,
    cannot_evaluate,
    column_name,
    names_in,
    split,
)
from .unit import group_factor


@dataclass
class Encoder:
    """Everything that was learnt from the sample about the formula, and none of its rows.

    Columns pass through three stages. The *variables* are the user's columns, with lags and the
    pieces that read other rows. Row-wise pieces are computed from them. The engine then sees
    only bare columns and pieces, which are its *inputs*.
    """

    env: dict[str, Any]
    engine: str
    terms: list[GroupTerm]  # the unit's term comes first
    roles: dict[str, str]
    lags: list[Lag]
    variables: list[str] = field(default_factory=list)  # those of the regressors and slopes
    required: list[str] = field(default_factory=list)  # those of them that may not be missing
    levels: dict[str, list[Any]] = field(default_factory=dict)  # of the inputs that are factors
    outcome_levels: dict[str, list[Any]] = field(default_factory=dict)
    designs: dict[str, Design] = field(default_factory=dict)
    pieces: dict[str, Piece] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    constant_texts: dict[str, str] = field(default_factory=dict)
    rewritten: dict[str, str] = field(default_factory=dict)  # expressions, with placeholders
    categories: dict[str, tuple[list[Any], bool]] = field(default_factory=dict)  # of variables
    casts: dict[str, str] = field(default_factory=dict)  # the dtypes that inputs must take
    clock: Clock | None = None
    indicators: dict[str, Indicators] = field(default_factory=dict)
    controls: list[str] = field(default_factory=list)  # last columns, which a first stage supplies
    second_name: str = "scale"  # or the kind of a second equation
    joins_labels: bool = False  # whether those that look alike are one, as from format 5

    def state(self) -> dict[str, Any]:
        """Return the encoder as built-in types and arrays."""
        state = {item.name: getattr(self, item.name) for item in fields(self)}
        state["terms"] = [tuple(term) for term in self.terms]
        state["lags"] = [tuple(lag) for lag in self.lags]
        state["pieces"] = {name: tuple(piece) for name, piece in self.pieces.items()}
        state["indicators"] = {name: each.state() for name, each in self.indicators.items()}
        state["clock"] = self.clock and tuple(self.clock)
        state["designs"] = {text: design.state() for text, design in self.designs.items()}
        state["env"] = {k: v for k, v in self.env.items() if not isinstance(v, pd.DataFrame)}
        return state

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Encoder:
        out = cls(**state)
        out.terms = [GroupTerm(*term) for term in out.terms]
        out.lags = [Lag(*lag) for lag in out.lags]
        out.pieces = {name: Piece(*piece) for name, piece in out.pieces.items()}
        out.indicators = {n: Indicators.restore(*each) for n, each in out.indicators.items()}
        out.clock = out.clock and Clock(*out.clock)
        out.designs = {text: restore_design(d, out.names) for text, d in state["designs"].items()}
        return out

    @property
    def names(self) -> dict[str, Any]:
        """What a formula can use besides columns."""
        return {**DEFAULT_NAMES, **self.env, **self.constants, **self.indicators}

    def display(self, name: str) -> str:
        """Put the user's own expressions back into a column's name."""
        for placeholder, indicators in self.indicators.items():
            name = indicators.shown_in(name, placeholder)
        name = name.replace(f"{PENDING}(", "i(")
        texts = {placeholder: piece.text for placeholder, piece in self.pieces.items()}
        texts |= self.constant_texts | {lag.placeholder: lag.text for lag in self.lags}
        for placeholder, text in texts.items():
            name = name.replace(placeholder, text)
        return name

    def term_text(self, term: str) -> str:
        """Return one of the regressors' terms as the user wrote it."""
        for placeholder, indicators in self.indicators.items():
            term = indicators.shown_in(term, placeholder, as_term=True)
        return self.display(term)

    @contextmanager
    def _in_users_words(self) -> Iterator[None]:
        try:
            yield
        except FormulaError as error:
            raise FormulaError(self.display(str(error))) from error.__cause__

    def columns_of(self, text: str, frame: pd.DataFrame) -> list[str]:
        """Return the columns and placeholders that stand in `text` itself."""
        if text in frame.columns:
            return [text]
        made = {*self.pieces, *(lag.placeholder for lag in self.lags)}
        return [
            name
            for name, called in names_in(text).items()
            if (name in frame or name in made) and not called
        ]

    def inputs_of(self, key: str, frame: pd.DataFrame) -> list[str]:
        """Return what the engine is given for the regressors, or for a lone expression."""
        if key in (REGRESSORS, SECOND) and key not in self.rewritten:  # they were given as arrays
            return self.variables
        return self.columns_of(self.rewritten.get(key, key), frame)

    def variables_of(self, inputs: list[str], required: bool = False) -> list[str]:
        """Return the variables behind some inputs, or only those that may not be missing."""
        found: list[str] = []
        for name in inputs:
            piece = self.pieces.get(name)
            if piece is None or piece.reach != "row":
                found.append(name)
            else:
                found += piece.required if required else piece.reads
        return list(dict.fromkeys(found))

    def with_outcome_coded(self, frame: pd.DataFrame) -> pd.DataFrame:
        for name, levels in self.outcome_levels.items():
            if name in frame:
                codes = pd.Index(levels).get_indexer(frame[name].astype(object))
                frame = frame.assign(**{name: np.where(codes < 0, np.nan, codes)})
        return frame

    def _codes(self, values: pd.Series, levels: list[Any], name: str) -> Array:
        return known_codes(values, levels, self.display(name))

    def timeline(self, frame: pd.DataFrame, labels: pd.Index) -> Timeline:
        time = column(frame, self.roles["time"], "time variable")
        unit = group_factor(frame, self.terms[0]).codes
        return Timeline(unit, time, self.clock or clock_of_format_1(time), labels)

    def earlier(self, lag: Lag, frame: pd.DataFrame, timeline: Timeline) -> pd.Series:
        """Return a lag's values, with an outcome's labels as their codes."""
        name = column_name(self.rewritten.get(lag.inner, lag.inner))
        if name is None or lag.is_total:
            source = pd.Series(self.expression(lag.inner, frame, "lagged expression"))
        else:
            source = native(column(self.with_pieces([name], frame), name, "lagged variable"))
        if lag.is_total:
            return pd.Series(timeline.earlier_totals(source.to_numpy()), frame.index)
        earlier = timeline.earlier(lag.periods)
        source = source.astype(float) if source.dtype == bool else source
        return source.iloc[earlier].where(earlier >= 0).set_axis(frame.index)

    def labelled(self, lag: Lag, values: Array | pd.Series) -> Array | pd.Series | pd.Categorical:
        """Give the lag of an ordered outcome its labels back. Two labels stay 0 and 1."""
        levels = self.outcome_levels.get(column_name(lag.inner) or lag.inner, [])
        if len(levels) <= 2 or lag.is_total:
            return values
        return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), levels, True)

    def lagged(
        self, lag: Lag, frame: pd.DataFrame, timeline: Timeline
    ) -> Array | pd.Series | pd.Categorical:
        return self.labelled(lag, self.earlier(lag, frame, timeline))

    def with_pieces(self, inputs: list[str], frame: pd.DataFrame) -> pd.DataFrame:
        """Add the row-wise pieces among `inputs`."""
        wanted = [name for name in inputs if name in self.pieces and name not in frame]
        with self._in_users_words():
            made = {name: row_values(self.pieces[name], frame, self.names) for name in wanted}
        return frame.assign(**made) if made else frame

    def _learn_inputs(
        self, text: str, inputs: dict[str, pd.Series], labels: pd.Index, strict: bool
    ) -> None:
        wrapped = {
            name: any(argument.startswith("levels") for argument in arguments[1:])
            for _, arguments in calls(text, "C")
            for name in names_in(arguments[0])
        }
        wrapped = {scale.column: False for scale in self.factor_scales} | wrapped
        for name in inputs:
            values = native(inputs[name])
            if name not in wrapped and values.dtype.kind not in "fib":
                if strict:
                    refuse_dates(values, self.display(name))
                if name not in self.pieces:
                    refuse_numbers_as_text(values.rename(self.display(name)), labels)
            if values.dtype.kind not in "fib":
                self.levels[name] = factorize(values).levels.tolist()
                if wrapped.get(name):  # patsy takes no levels= for a categorical
                    self.casts[name] = "object"
            elif values.dtype.kind == "i" and name not in wrapped:
                self.casts[name] = "float"  # an engine's products of integers could overflow

    def _for_engine(self, inputs: list[str], frame: pd.DataFrame) -> pd.DataFrame:
        out = {}
        for name in inputs:
            values = column(frame, name, "variable")
            if name in self.levels:
                codes = self._codes(values, self.levels[name], name)
                levels = pd.Index(self.levels[name], tupleize_cols=False)
                values = pd.Series(pd.Categorical.from_codes(codes, levels), frame.index)
            else:
                values = plain(values)
                if is_categorical(values) and self.rewritten:
                    values = pd.Series(numbers(frame[name], f"variable {name!r}"), frame.index)
            out[name] = values.astype(self.casts[name]) if name in self.casts else values
        return pd.DataFrame(out, frame.index, copy=False)

    @property
    def factor_scales(self) -> list[Scale]:
        """The arguments of i() that have levels."""
        return [scale for each in self.indicators.values() for scale in each.scales if scale.levels]

    @property
    def named_as_factors(self) -> set[str]:
        """The inputs that the regressors' formula passes to C() or i()."""
        text = " ".join(self.rewritten.get(key, "") for key in (REGRESSORS, SECOND))
        found = [*calls(text, "C"), *calls(text, PENDING)]
        return {name for call, _ in found for name in names_in(call)}

    @property
    def multipliers(self) -> set[str]:
        """The inputs that stand bare as the z of i(x, z), where numbers would act as numbers."""
        text = " ".join(self.rewritten.get(key, "") for key in (REGRESSORS, SECOND))
        plain = [own for call, own in calls(text, PENDING) if own[1:] and "ref2" not in call]
        return {name for own in plain if (name := column_name(own[1]))}

    def _learn_indicators(self, text: str, frame: pd.DataFrame) -> str:
        """Give each call of i() its levels, and a placeholder that the engine can call."""

        def value_of(code: str) -> Any:
            try:
                return evaluate(code, frame, [], self.names)
            except Exception as error:  # a formula can run any code
                raise cannot_evaluate(code, error) from error

        for call, arguments in dict(calls(text, PENDING)).items():
            placeholder = f"{PENDING}{len(self.indicators)}_"
            self.indicators[placeholder], passed = learn_indicators(
                self.display(call), arguments, frame, value_of, self.display
            )
            text = text.replace(call, f"{placeholder}({', '.join(passed)})")
        check_design_size({i.text: len(i.cells) for i in self.indicators.values()}, len(frame))
        return text

    def learn(self, key: str, frame: pd.DataFrame, labels: pd.Index, strict: bool) -> None:
        """Learn the levels and the engine's transforms, from rows that have no missing input."""
        text, inputs = self.rewritten[key], self.inputs_of(key, frame)
        frame = self.with_pieces(inputs, frame)
        is_formula = key in (REGRESSORS, SECOND)
        if is_formula:
            text = self.rewritten[key] = self._learn_indicators(text, frame)
        self._learn_inputs(text, {n: column(frame, n, "variable") for n in inputs}, labels, strict)
        table = self._for_engine(inputs, frame)
        # A sum of numeric columns needs no engine, which would copy them several times.
        numeric = all(n.isidentifier() and kind.kind == "f" for n, kind in table.dtypes.items())
        if is_formula and numeric and split(text, "+") == inputs:
            self.designs[key] = Design(inputs)
            return
        if is_formula and (self.levels or calls(text, "C")):
            widths = least_columns(text, table, self.engine)
            check_design_size({self.display(term): n for term, n in widths.items()}, len(table))
        names = self.names
        for name, value in self.env.items():
            if np.ndim(value) == 2 and len(value) > frame.index.max() and name in names_in(text):
                names[name] = getattr(value, "iloc", value)[frame.index.to_numpy()]  # its rows
        with self._in_users_words():
            text = text if is_formula else f"0 + I({text.strip('{}')})"
            self.designs[key] = learn_design(text, table, names, self.engine)

    def build(self, frame: pd.DataFrame) -> Array:
        """Return the regressors and then a second formula's, (columns, rows); NaN if missing."""
        x = self._built(frame, REGRESSORS)
        if self.controls:
            x = np.vstack([x, frame[self.controls].to_numpy(dtype=float).T])
        return np.vstack([x, self._built(frame, SECOND)]) if SECOND in self.designs else x

    def _built(self, frame: pd.DataFrame, key: str) -> Array:
        design, inputs = self.designs[key], self.inputs_of(key, frame)
        frame = self.with_pieces(inputs, frame)
        # In saved formulas of format 1 the engine evaluates everything, fillna included.
        known = complete_rows(frame, [n for n in inputs if self.rewritten or n in self.required])
        for scale in self.factor_scales if key in (REGRESSORS, SECOND) else ():
            if scale.column in frame:  # an engine would bury the error on a new level
                scale.codes(frame[scale.column])
        with self._in_users_words():
            if known.all():
                return design.build(self._for_engine(inputs, frame))
            out = np.full((len(design.names), len(frame)), np.nan)
            if known.any():
                out[:, known] = design.build(self._for_engine(inputs, frame[known]))
            return out

    def in_empty_cells(self, frame: pd.DataFrame) -> Array:
        """Flag the rows whose regressors need a pair of levels that i() has no column for."""
        if not any(each.empty_cells.any() for each in self.indicators.values()):
            return np.zeros(len(frame), dtype=bool)
        marking = {
            name: partial(each.__call__, marking=True) for name, each in self.indicators.items()
        }
        designs = {
            key: restore_design(design.state(), self.names | marking)
            for key, design in self.designs.items()
            if key in (REGRESSORS, SECOND)
        }
        marked = replace(self, designs=designs).build(frame)
        return (np.abs(marked - self.build(frame)) > 0).any(axis=0)

    def names_alone(self, factor: str, frame: pd.DataFrame) -> list[str]:
        """Return the engine's names for the columns of one factor of the regressors."""
        inputs = self.columns_of(factor, frame)
        table = self._for_engine(inputs, self.with_pieces(inputs, frame))
        try:
            return learn_design(factor, table, self.names, self.engine).names
        except FormulaError:  # not every engine's name for a factor is valid code
            return []

    def expression(self, text: str, frame: pd.DataFrame, role: str) -> Array:
        """Evaluate one numeric expression; NaN where a variable in it is missing."""
        name = text if text in frame.columns else column_name(self.rewritten.get(text, text))
        if name is not None:
            values = column(self.with_pieces([name], frame), name, role)
            return numbers(values.rename(self.display(name)), f"{role} {self.display(name)!r}")
        inputs = self.inputs_of(text, frame)
        frame = self.with_pieces(inputs, frame)
        known = complete_rows(frame, inputs)
        if text not in self.designs:
            self.learn(text, frame[known], frame.index[known], strict=True)
        columns = self.designs[text].names
        if len(columns) != 1 and not columns[-1].endswith("True]"):
            raise FormulaError(f"The {role} {text!r} must give one numeric column.")
        out = np.full(len(frame), np.nan)
        out[known] = self._built(frame[known], text)[-1]
        return out

    @property
    def regressors(self) -> Design:
        return self.designs[REGRESSORS]

    @property
    def column_names(self) -> list[str]:
        """The names of what `build` returns."""
        scale = self.designs[SECOND].names if SECOND in self.designs else []
        return [
            *map(self.display, self.regressors.names),
            *self.controls,
            *(f"{self.second_name}: {self.display(n)}" for n in scale),
        ]

    @property
    def terms_of_columns(self) -> list[tuple[str, list[int], bool]]:
        """Each term as the engine sees it, its columns in `build`, and if it is a second one's."""
        out = [(term, list(columns), False) for term, columns in self.regressors.terms.items()]
        for term, columns in self.designs[SECOND].terms.items() if SECOND in self.designs else ():
            out.append((term, [len(self.regressors.names) + k for k in columns], True))
        return out

    @property
    def term_columns(self) -> dict[str, list[int]]:
        """The columns of each term, as the user wrote it."""
        controls = {name: [len(self.regressors.names) + k] for k, name in enumerate(self.controls)}
        return {
            f"{self.second_name}: " * is_second + self.term_text(term): columns
            for term, columns, is_second in self.terms_of_columns
        } | controls

    @property
    def slope_texts(self) -> list[str]:
        """The unit's slope variables, and then those of the later terms."""
        later = [term.loading for term in self.terms if term.loading]
        return [*(self.terms[0].slopes if self.terms else ()), *later]

    def term_loadings(self, frame: pd.DataFrame) -> dict[int, Array]:
        """Return the variables of the later terms' slopes, by their places among the terms."""
        return {
            place: self.expression(term.loading, frame, "slope variable")
            for place, term in enumerate(self.terms)
            if term.loading
        }

    def slopes(self, frame: pd.DataFrame) -> Array:
        texts = self.terms[0].slopes if self.terms else ()
        values = [self.expression(text, frame, "slope variable") for text in texts]
        return np.array(values).reshape(len(texts), len(frame))

    def limits(self, frame: pd.DataFrame) -> Array | None:
        """Return a tobit's limits, (2, rows), if any differ by row. Other sides are NaN."""
        if not {"left", "right"} & self.roles.keys():
            return None
        out = np.full((2, len(frame)), np.nan)
        for line, side in zip(out, ("left", "right")):
            if (name := self.roles.get(side)) is not None:
                line[:] = numbers(column(frame, name, f"{side} limit"), f"{side} limit {name!r}")
        return out

    def shift(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Return what the offset and the exposure add to the index."""
        out: dict[str, Array] = {}
        for role in ("offset", "exposure"):
            if role in self.roles:
                name = self.roles[role]
                values = numbers(column(frame, name, role), f"{role} {name!r}")
                with np.errstate(all="ignore"):
                    logged = np.where(values <= 0, -np.inf, np.log(values))
                out[role] = logged if role == "exposure" else values
        return out


def in_scale(name: str) -> str:
    return f"scale: {name}"
