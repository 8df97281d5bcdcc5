"""Tables as text, LaTeX, HTML and CSV. Whatever the user named stays plain text in each."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

PAGE_WIDTH = 78
_ARTICLE_WIDTH = 66  # the characters that fit a line of LaTeX's article class at full size
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: "{" + char + "}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "\n": " ",
    **{
        char: f"$\\{name}$" for char, name in zip("≤≥≠≈∞", ("leq", "geq", "neq", "approx", "infty"))
    },
    **{
        char: f"$\\{unicodedata.name(char).split()[-1].lower().replace('lamda', 'lambda')}$"
        for char in "αβγδεζηθικλμνξπρστυφχψω"
    },
    "−": "$-$",
}


class Number(NamedTuple):
    """A cell that is shown rounded and exported in full."""

    value: float
    text: str


Cell = str | Number


def number(value: float, decimals: int = 4, template: str = "{}") -> Number:
    """Format with fixed decimals, unless they would hide the leading digits."""
    size = abs(value)
    fixed = size == 0 or not np.isfinite(size) or 10.0 ** (1 - decimals) <= size < 1e6
    return Number(
        float(value), template.format(f"{value:.{decimals}f}" if fixed else f"{value:.2e}")
    )


def rounded(value: float, decimals: int = 3) -> Number:
    return Number(float(value), f"{value:.{decimals}f}")


class Table(NamedTuple):
    """Rows whose first cell is a label. Without `header`, cells are label-value pairs."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[Cell]]
    title: str = ""

    @property
    def lines(self) -> list[Sequence[Cell]]:
        return [*([] if self.header is None else [self.header]), *self.rows]

    @property
    def alignment(self) -> str:
        width = max(map(len, self.lines))
        return ("lr" * width)[:width] if self.header is None else "l" + "r" * (width - 1)

    @property
    def width(self) -> int:
        """The characters that a line of text needs."""
        return sum(_widths(self)) + 2 * len(self.alignment) - 2


def pairs_table(pairs: Sequence[tuple[str, str]], title: str) -> Table:
    """Lay label-value pairs out in two columns, as statsmodels does."""
    half = (len(pairs) + 1) // 2
    cells = [(f"{label}:", value) for label, value in pairs] + [("", "")]
    return Table(None, [[*left, *right] for left, right in zip(cells[:half], cells[half:])], title)


def _text(cell: Cell) -> str:
    return cell.text if isinstance(cell, Number) else cell


def as_latex(text: str) -> str:
    """Escape text, and keep its hyphens from joining into dashes."""
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(char, char) for char in text))


def _latex(cell: Cell) -> str:
    if isinstance(cell, Number):
        return cell.text.replace("-", "$-$")
    return as_latex(cell)


def _csv(cell: Cell) -> str:
    if isinstance(cell, Number):
        return repr(cell.value) if not np.isnan(cell.value) else ""
    # A spreadsheet would run these as formulas.
    return "'" + cell if cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def _csv_field(text: str) -> str:
    text = _csv(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",\n]', text) else text


def _widths(table: Table) -> list[int]:
    return [max(len(_text(cell)) for cell in column) for column in zip(*table.lines)]


def _as_table(table: SimpleTable) -> Table:
    lines = tuple(tuple(str(cell.data) for cell in row) for row in table)
    headed = any(cell.datatype == "header" for cell in table[0]) if len(table) else False
    return Table(lines[0] if headed else None, lines[headed:], table.title or "")


def _tabular(table: Table) -> list[str]:
    out = [r"\begin{tabular}{" + table.alignment + "}", r"\hline"]
    for place, line in enumerate(table.lines):
        out.append(" & ".join(map(_latex, line)) + r" \\")
        if place == 0 and table.header is not None:
            out.append(r"\hline")
    return [*out, r"\hline", r"\end{tabular}"]


class TextTable(SimpleTable):
    """One of a summary's `tables`, which exports by itself as it does within the summary."""

    _made: tuple[Table, Table] | None = None  # as it was first shown, and with all digits

    @classmethod
    def of(cls, table: Table) -> TextTable:
        cells = [[_text(cell) for cell in row] for row in table.rows]
        out = cls(
            cells,
            headers=table.header and [h.replace("\n", " ") for h in table.header],
            title=table.title,
        )
        out._made = _as_table(out), table
        return out

    def as_html(self, **options: object) -> str:
        if options:
            return self._escaped(html.escape).as_html(**options)
        return Summary([_current(self)], []).as_html()

    def as_csv(self, **options: object) -> str:
        if options:
            return self._escaped(_csv_field).as_csv(**options)
        return Summary([_current(self)], []).as_csv().rstrip("\n")

    def as_latex_tabular(self, center: bool = True, **options: object) -> str:
        if options:
            escaped = self._escaped(as_latex)
            return escaped.as_latex_tabular(center, **{"replacements": {}, **options})
        lines = _tabular(_current(self))
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        """Return statsmodels' own table, which takes its options for the layout."""
        header, rows, title = _current(self)
        cells = [[escape(c) if isinstance(c, str) else c.text for c in row] for row in rows]
        return SimpleTable(cells, header and list(map(escape, header)), title=escape(title))


def _current(table: SimpleTable) -> Table:
    """Return a table as it is now. One that the user has not edited keeps all digits."""
    now, made = _as_table(table), getattr(table, "_made", None)
    return made[1] if made is not None and made[0] == now else now


class Summary(summary.Summary):
    """A statsmodels summary whose exports escape every name.

    Print it, show it in a notebook, or call `as_text`, `as_latex`, `as_html` or `as_csv`.
    """

    def __init__(
        self, tables: list[Table], notes: Sequence[str], for_csv: list[Table] | None = None
    ) -> None:
        super().__init__()
        self._notes, self._for_csv = list(notes), for_csv
        self.tables += map(TextTable.of, tables)

    @property
    def _parts(self) -> list[Table]:
        return [_current(table) for table in self.tables]

    def _remarks(self) -> list[str]:
        return self._notes + ([self.extra_txt] if self.extra_txt else [])

    def as_text(self) -> str:
        """Return the summary as plain text."""
        parts = self._parts
        width = max(PAGE_WIDTH, *(table.width for table in parts), 0)
        out = []
        for table, following in zip(parts, [*parts[1:], None]):
            widths = _widths(table)
            growing = [k for k, side in enumerate(table.alignment) if side == "r"]
            for k in range(width - sum(widths) - 2 * len(widths) + 2):
                widths[growing[k % len(growing)]] += 1
            if table.title:
                out.append(table.title.center(width).rstrip())
            out.append("=" * width)
            for place, line in enumerate(table.lines):
                cells = zip(map(_text, line), table.alignment, widths)
                out.append(
                    "  ".join(c.ljust(w) if a == "l" else c.rjust(w) for c, a, w in cells).rstrip()
                )
                if place == 0 and table.header is not None:
                    out.append("-" * width)
            if following is None or following.title:
                out.append("=" * width)
        return "\n".join(
            out + [textwrap.fill(note, width, subsequent_indent="  ") for note in self._remarks()]
        )

    def as_latex(self) -> str:
        """Return the summary as LaTeX that needs no package."""
        out, parts = [r"\begin{center}"], self._parts
        if any(table.width > _ARTICLE_WIDTH for table in parts):
            out.append(r"\small\setlength{\tabcolsep}{3pt}")
        for table in parts:
            if table.title:
                out.append(r"\textbf{" + _latex(table.title) + r"}\par\nopagebreak\smallskip")
            out += _tabular(table)
            out[-1] += r"\par\medskip"
        out.append(r"\end{center}")
        if self._remarks():
            out.append(
                r"\noindent{\footnotesize " + " ".join(map(_latex, self._remarks())) + r"\par}"
            )
        return "\n".join(out) + "\n"

    def as_html(self) -> str:
        """Return the summary as HTML."""
        out = []
        for table in self._parts:
            out.append('<table class="simpletable">')
            if table.title:
                out.append(f"<caption>{html.escape(table.title)}</caption>")
            for place, line in enumerate(table.lines):
                heading = place == 0 and table.header is not None
                tags = ["th" if heading or side == "l" else "td" for side in table.alignment]
                cells = (
                    f"<{tag}>{html.escape(_text(cell))}</{tag}>" for tag, cell in zip(tags, line)
                )
                out.append(f"<tr>{''.join(cells)}</tr>")
            out.append("</table>")
        return "\n".join(out + [f"<p>{html.escape(note)}</p>" for note in self._remarks()])

    def as_csv(self) -> str:
        """Return the summary as CSV, with numbers in full precision."""
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        for table in self._for_csv or self._parts:
            if table.title:
                writer.writerow([_csv(table.title)])
            writer.writerows([map(_csv, line) for line in table.lines])
        writer.writerows([_csv(note)] for note in self._remarks())
        return buffer.getvalue()


class FrameSummary(summary2.Summary):
    """A statsmodels ``summary2``, whose tables are DataFrames and whose exports escape names."""

    def __init__(
        self, frames: list[pd.DataFrame], title: str, notes: Sequence[str], float_format: str
    ) -> None:
        super().__init__()
        self.add_title(title)
        self.add_df(frames[0], index=False, header=False, float_format=float_format)
        self.add_df(frames[1], float_format=float_format)
        for note in notes:
            self.add_text(note)

    def _plain(self) -> Summary:
        tables: list[Table] = []
        for frame, setting in zip(self.tables, self.settings):
            form, named = setting["float_format"], not isinstance(frame.index, pd.RangeIndex)
            rows = [
                [Number(v, form % v) if isinstance(v, float) else str(v) for v in line]
                for line in frame.itertuples(index=named)
            ]
            header = [""] * named + [str(name) for name in frame.columns]
            title = "" if tables else self.title or ""
            tables.append(
                Table(None if isinstance(frame.columns, pd.RangeIndex) else header, rows, title)
            )
        return Summary(tables, self.extra_txt)

    def as_text(self) -> str:
        """Return the summary as plain text."""
        return self._plain().as_text()

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX, with a label to refer to if one is given."""
        return self._plain().as_latex() + (f"\\label{{{label}}}\n" if label else "")

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return self._plain().as_html()
