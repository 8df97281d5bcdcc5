"""The tables of an order path, laid out to fit a page."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..diagnostic import QDiagnostic
from ..estimates import Estimates
from .summaries import PAGE_WIDTH, Cell, Table, number, rounded

# LaTeX can break a page only between tables.
_MOST_ESTIMATES = 18


class Entry(NamedTuple):
    """One order's results. If it has none, `lacking` says why."""

    res: Estimates | None
    test: QDiagnostic | None
    lacking: str


class Section(NamedTuple):
    """Some estimates of the parameters or of one target, at every order."""

    title: str
    names: list[str]
    labels: list[str]
    entries: list[Entry]

    def cells(self, entry: Entry) -> list[tuple[Cell, Cell]]:
        """Return each estimate over its error, and then S_q over its p-value, and the move."""
        res, test, lacking = entry
        out: list[tuple[Cell, Cell]] = [(lacking, "")] * len(self.names)
        if res is not None and res.converged:
            pairs = zip(res.params[self.names], res.bse[self.names])
            out = [(number(value), number(error, template="({})")) for value, error in pairs]
        if test is None or test._verdict:
            return [*out, ((test and test._verdict) or "", ""), ("", "")]
        move = rounded(test.move[self.names].abs().max(), 2)
        return [*out, (rounded(test.statistic, 2), f"[{test.pvalue:.3f}]"), (move, "")]


def _two_lines(label: str, cells: Sequence[tuple[Cell, Cell]]) -> list[list[Cell]]:
    first, second = ([cell[line] for cell in cells] for line in (0, 1))
    return [[label, *first], ["", *second]] if any(second) else [[label, *first]]


def _orders_down(sections: list[Section], orders: list[str], title: str) -> Table:
    """The paper's layout."""
    header = ["", *(label for part in sections for label in (*part.labels, "S_q", "move"))]
    rows = []
    for place, order in enumerate(orders):
        rows += _two_lines(order, [c for part in sections for c in part.cells(part.entries[place])])
    return Table(header, rows, title)


def _orders_across(section: Section, orders: list[str], first: int = 0) -> list[Table]:
    """Take as many orders as fit, from the `first`, and then the rest likewise."""
    labels, tables = [*section.labels, "S_q", "move"], []
    for last in range(len(orders), first, -1):
        lines = zip(*map(section.cells, section.entries[first:last]))
        pairs = [_two_lines(label, cells) for label, cells in zip(labels, lines)]
        starts = [*range(0, len(section.names), _MOST_ESTIMATES), len(pairs)]
        tables = [
            Table(["", *orders[first:last]], sum(pairs[a:b], []), section.title * (a == 0))
            for a, b in zip(starts, starts[1:])
        ]
        if max(table.width for table in tables) <= PAGE_WIDTH:
            break
    return tables + (_orders_across(section, orders, last) if last < len(orders) else [])


def path_tables(sections: list[Section], orders: list[str], title: str) -> list[Table]:
    """Return one table with a row for each order if that fits, and else a column for each."""
    if not sections:
        return []
    whole = _orders_down(sections, orders, title)
    if whole.width <= PAGE_WIDTH:
        return [whole]
    return [table for section in sections for table in _orders_across(section, orders)]
