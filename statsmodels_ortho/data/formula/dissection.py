"""Taking the Python inside a formula apart, so that the engine sees only plain columns.

Each expression becomes a `Piece` under a placeholder's name. Statistics of the sample, such as
``x.mean()``, are frozen into constants. What still reads other rows, such as ``x.shift()``,
becomes a piece of its own, which is computed once, before any row is dropped.
"""

from __future__ import annotations

import ast
import copy
import datetime
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..inputs.columns import is_categorical, native, numbers, refuse_numbers_as_text, value_labels
from ..inputs.factors import combined
from ..inputs.frames import column
from .evaluation import evaluate, free_names, is_known, quoted_name
from .pieces import VECTORS, Piece, as_column, complete_rows, on_all_rows
from .syntax import backticks_to_q, cannot_evaluate, caret_error, map_factors

_ALONG_TIME = re.compile(
    r"\.(shift|diff|pct_change|rolling|expanding|ewm|cum(sum|prod|max|min|count)|[fb]fill"
    r"|interpolate|index)\b"
)
_STATISTICS = (*VECTORS, tuple, dict, pd.DataFrame, datetime.date, datetime.timedelta, pd.Period)


def _same(first: pd.Series, second: pd.Series) -> bool:
    first, second = (native(values.reset_index(drop=True)) for values in (first, second))
    if first.dtype.kind in "fib" and second.dtype.kind in "fib":
        return np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)
    return first.astype(object).fillna("").equals(second.astype(object).fillna(""))


def _parsed(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


class Learnt(NamedTuple):
    """What dissections find, by placeholder."""

    pieces: dict[str, Piece]
    constants: dict[str, Any]
    constant_texts: dict[str, str]  # of the constants that the engine sees


class Dissection:
    """Fills `learnt` from the rows of `frame`, and adds to it the pieces that read other rows."""

    def __init__(
        self,
        learnt: Learnt,
        frame: pd.DataFrame,
        labels: pd.Index,
        env: dict[str, Any],
        engine: str,
        strict: bool,
    ) -> None:
        self.frame = frame
        self._labels = labels
        self._engine = engine
        self._strict = strict
        self.pieces, self.constants, self.constant_texts = learnt
        self._env = dict(env)
        self._tables = {n for n, v in env.items() if np.ndim(v) == 2 and len(v) == len(frame)}
        self._placeholders: dict[str, str] = {}

    def formula(self, text: str) -> str:
        """Return a right-hand side with placeholders for its Python."""
        return map_factors(text, self.expression, "^" if self._engine == "formulaic" else "")

    def expression(self, text: str) -> str:
        """Return one Python expression with placeholders for all that needs no engine."""
        source = backticks_to_q(text).replace("\n", " ").strip()
        try:
            tree = _parsed(source)
        except (SyntaxError, ValueError):  # the engine may know it, or else will say what is wrong
            return text
        if self._strict:
            self._refuse_carets(tree, text)
        raw, found = source.encode(), list(self._outermost(tree))
        for node, placeholder in sorted(found, key=lambda item: -item[0].col_offset):
            raw = raw[: node.col_offset] + placeholder.encode() + raw[node.end_col_offset :]
            written = str(ast.get_source_segment(source, node))
            self._name(placeholder, written, text)
        return raw.decode() if found else text

    def _name(self, placeholder: str, written: str, whole: str) -> None:
        if self._engine == "patsy":
            import patsy

            name = patsy.EvalFactor(written).name()
        else:
            name = ast.unparse(_parsed(written))
            for quoted in re.findall("`([^`]+)`", whole):
                name = name.replace(f"Q({quoted!r})", f"`{quoted}`")
        if placeholder in self.pieces:
            self.pieces[placeholder] = self.pieces[placeholder]._replace(text=name)
        else:
            self.constant_texts[placeholder] = name

    def _reads(self, node: ast.AST) -> list[str]:
        return [n for n, called in free_names(node).items() if n in self.frame and not called]

    def _uses_data(self, node: ast.AST) -> bool:
        return bool(self._reads(node) or self._tables & set(free_names(node)))

    def _can_evaluate(self, node: ast.AST) -> bool:
        reads = self._reads(node)
        own = isinstance(node, ast.expr) and not isinstance(node, ast.Starred | ast.Slice)
        return own and all(n in reads or is_known(n, self._env) for n in free_names(node))

    def _value(self, node: ast.AST) -> Any:
        code, reads = ast.unparse(node), self._reads(node)
        try:
            return on_all_rows(code, reads, self.frame, self._labels, self._env)
        except Exception as error:  # a formula can run any code
            for name in reads:
                values = column(self.frame, name, "variable")
                refuse_numbers_as_text(values, self._labels)
                is_ordered = is_categorical(values) and values.cat.ordered
                if value_labels(values) or is_ordered and isinstance(error, TypeError):
                    numbers(values, f"variable {name!r}")
            raise cannot_evaluate(code, error) from error

    def _refuse_carets(self, tree: ast.AST, text: str) -> None:
        for node in ast.walk(tree):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
                for side in (node.left, node.right):
                    known = self._can_evaluate(side)
                    values = as_column(self._value(side), self._labels) if known else None
                    if values is None or not values.dropna().isin([0, 1, True, False]).all():
                        raise caret_error(text)

    def _is_statistic(self, value: object) -> bool:
        if not isinstance(value, _STATISTICS):
            return bool(np.isscalar(value))
        return getattr(value, "shape", ())[:1] != (len(self.frame),)

    def _outermost(self, node: ast.AST) -> Iterator[tuple[ast.expr, str]]:
        """Yield the largest parts that give a column or a statistic, with their placeholders."""
        if isinstance(node, ast.Name) or quoted_name(node) or not self._uses_data(node):
            return
        if isinstance(node, ast.expr) and self._can_evaluate(node):
            key = ast.dump(node)
            if key not in self._placeholders:
                value = self._value(node)
                values = as_column(value, self._labels)
                if values is not None:
                    self._placeholders[key] = self._column_piece(node, value)
                elif self._is_statistic(value) and not isinstance(node, ast.List | ast.Tuple):
                    self._placeholders[key] = self._constant(value)
            if key in self._placeholders:
                yield node, self._placeholders[key]
                return
        for child in ast.iter_child_nodes(node):
            yield from self._outermost(child)

    def _constant(self, value: object) -> str:
        name = f"frozen_{len(self.constants)}_"
        self.constants[name] = self._env[name] = value
        return name

    def _add_piece(self, node: ast.AST, text: str, reach: str) -> str:
        name = f"piece_{len(self.pieces)}_"
        self.pieces[name] = Piece(text, ast.unparse(node), self._reads(node), reach)
        return name

    def _column_piece(self, node: ast.expr, value: object) -> str:
        inner = self._by_row(copy.deepcopy(node), value)
        if isinstance(inner, ast.Name) and inner.id in self.pieces:
            return inner.id
        uses_methods = any(isinstance(part, ast.Attribute) for part in ast.walk(node))
        if pd.Series(value).dtype.kind == "O" and not uses_methods:  # such as I(code * 2)
            for name in self._reads(inner):
                refuse_numbers_as_text(self.frame[name], self._labels)
        return self._add_piece(inner, ast.unparse(node), "row")

    def _by_row(self, node: Any, value: object = None, owner: bool = False) -> Any:
        """Rewrite an expression so that each row's value needs no other row.

        `owner` says that an attribute of the value is taken next.
        """
        if isinstance(node, ast.Name | ast.Lambda) or quoted_name(node):
            return node
        if not self._uses_data(node):
            return node
        reaching = isinstance(node, ast.Call | ast.Attribute | ast.Subscript | ast.ListComp)
        if reaching or self._tables & set(free_names(node)) and self._can_evaluate(node):
            value = self._value(node) if value is None else value
            on_the_way = isinstance(value, pd.Series) and _ALONG_TIME.search(ast.unparse(node))
            if (
                not on_the_way
                and as_column(value, self._labels) is None
                and self._is_statistic(value)
            ):
                return ast.Name(self._constant(value), ast.Load())
        text = ast.unparse(node)
        for name, part in ast.iter_fields(node) if not hasattr(node, "generators") else ():
            if isinstance(part, list):
                setattr(node, name, [self._by_row(p) if p is not None else p for p in part])
            elif isinstance(part, ast.AST):
                setattr(node, name, self._by_row(part, owner=isinstance(node, ast.Attribute)))
        if value is not None and ast.unparse(node) != text:  # statistics now skip missing values
            value = self._value(node)
        values = as_column(value, self._labels)
        if values is None or owner and isinstance(value, pd.Index):
            return node
        frozen = self._as_bins(node, values) or self._as_lookup(node, values)
        if frozen is None and self._own_row(node, values):
            return node
        along_time = _ALONG_TIME.search(ast.unparse(node))
        frozen = frozen or (None if along_time else self._as_line(node, values))
        if frozen is not None:
            return _parsed(frozen)
        name = self._add_piece(node, text, "history" if along_time else "sample")
        self.frame = self.frame.assign(**{name: values.set_axis(self.frame.index)})
        return ast.Name(name, ast.Load())

    def _own_row(self, node: ast.AST, values: pd.Series) -> bool:
        """Try whether some of the rows, alone and in another order, give the same values."""
        if self._tables & set(free_names(node)):
            return False
        code, reads = ast.unparse(node), self._reads(node)
        known = np.flatnonzero(complete_rows(self.frame, reads))
        if len(known) < len(values) and _ALONG_TIME.search(code):
            return False
        if not len(known):
            return True
        some = np.random.default_rng(0).choice(known, min(len(known) // 2 + 1, 2000), replace=False)
        found = native(values.iloc[known])
        ranks = found.to_numpy() if found.dtype.kind in "fib" else pd.factorize(found)[0]
        for rows in (some, known[[np.argmin(ranks)]], known[[np.argmax(ranks)]]):
            part = self.frame[reads].iloc[rows].reset_index(drop=True)
            try:
                again = as_column(evaluate(code, part, reads, self._env), part.index)
            except Exception:  # a formula can run any code
                return False
            if again is None or not _same(again, values.iloc[rows]):
                return False
        return True

    def _as_bins(self, node: ast.AST, values: pd.Series) -> str | None:
        """Freeze the edges that pd.cut or pd.qcut took from the sample."""
        if not (isinstance(node, ast.Call) and node.args):
            return None
        function = self._value(node.func)
        if function is not pd.cut and function is not pd.qcut:
            return None
        counts = [*node.args[1:2], *(k.value for k in node.keywords if k.arg == "bins")]
        if function is pd.cut and not np.isscalar(self._value(counts[0])):
            return None
        asked = ast.keyword("retbins", ast.Constant(True))
        edges = self._value(ast.Call(node.func, node.args, [*node.keywords, asked]))[1]
        right = all(k.arg != "right" or self._value(k.value) for k in node.keywords)
        bins: Any = np.arange(len(edges) - 1)
        if isinstance(values.dtype, pd.CategoricalDtype):
            if len(values.cat.categories) != len(bins):
                return None
            bins = pd.Series(pd.Categorical.from_codes(bins, dtype=values.dtype))
        names = self._constant(edges[1:-1]), self._constant(bins)
        return f"binned_({ast.unparse(node.args[0])}, {names[0]}, {right}, {names[1]})"

    def _as_lookup(self, node: ast.AST, values: pd.Series) -> str | None:
        """Freeze a statistic by group, such as x.groupby(id).transform("mean")."""
        match node:
            case ast.Call(
                ast.Attribute(ast.Call(ast.Attribute(_, "groupby"), [by, *_]), "transform")
            ):
                keys = by.elts if isinstance(by, ast.List) else [by]
            case _:
                return None
        keys = [
            _parsed(f"Q({key.value!r})") if isinstance(key, ast.Constant) else key for key in keys
        ]
        columns = [as_column(self._value(key), self._labels) for key in keys if self._reads(key)]
        if len(columns) < len(keys) or any(part is None for part in columns):
            return None
        codes, levels = combined({str(k): part for k, part in enumerate(columns)})
        grouped = values[codes >= 0].groupby(codes[codes >= 0])
        if grouped.nunique(dropna=False).max() > 1:
            return None
        table = self._constant(grouped.first().set_axis(levels))
        return f"looked_up_({table}, {', '.join(map(ast.unparse, keys))})"

    def _as_line(self, node: ast.AST, values: pd.Series) -> str | None:
        """Freeze a function that only moves and scales its argument, such as a z-score."""
        if not (isinstance(node, ast.Call) and node.args and self._reads(node.args[0])):
            return None
        given = as_column(self._value(node.args[0]), self._labels)
        if given is None or {native(part).dtype.kind for part in (given, values)} - set("fi"):
            return None
        x, y = (part.to_numpy(dtype=float, na_value=np.nan) for part in (given, values))
        low, high = np.nanargmin(x), np.nanargmax(x)
        with np.errstate(all="ignore"):
            slope = (y[high] - y[low]) / (x[high] - x[low])
            line = y[low] + slope * (x - x[low])
        if not np.allclose(line, y, rtol=0, atol=1e-9 * abs(y[high] - y[low]), equal_nan=True):
            return None
        level, scale, origin = (self._constant(float(v)) for v in (y[low], slope, x[low]))
        return f"{level} + {scale} * (({ast.unparse(node.args[0])}) - {origin})"
