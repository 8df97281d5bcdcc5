"""What R and Stata write in a formula, and how it is written here."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

from ..._errors import FormulaError

_NAME = r"([^\W\d]\w*)"
_FIRST = r"\(\s*([^(),]+?)\s*"
_SPELLINGS = {
    rf"(?:as\.)?factor{_FIRST}\)": r"write C(\1) or i(\1), or just \1 after the bar",
    rf"relevel\((?:(?:as\.)?factor\()?{_NAME}": r"write i(\1, ref=...)",
    rf"as\.(?:numeric|integer){_FIRST}\)": r"write \1.astype(float)",
    rf"poly{_FIRST},": r"write each power, as in \1 + I(\1**2)",
    rf"(?:splines::)?ns{_FIRST},": r"write cr(\1, df=...)",
    rf"ln{_FIRST}\)": r"write log(\1)",
    r"ifelse\(": "write np.where(condition, a, b)",
    r"interaction\(": "write a:b",
    r"c\(": "write a list in square brackets, as in ref=[-1, -99]",
    r"offset\(": "pass offset= or exposure= to from_formula",
    r"cbind\(": "make the successes the outcome, and pass trials=",
    r"(?:absorb|fe)\(": "group terms follow a bar, as in 'y ~ x | id + year'",
    r"(?:vce|cluster)\(": "pass cov_kwds={'groups': ...} to fit",
    r"c?sw0?\(": "fit each model by itself",
    r"sunab\(": "write i(event_time, C(cohort), ref=-1), and average the cohorts with t_test",
    rf"l{_FIRST}[,)]": r"write lag(\1) or lag(\1, 2), and pass time=",
    rf"f{_FIRST}[,)]": r"write lead(\1) or lead(\1, 2), and pass time=",
    rf"(?:d|diff){_FIRST}[,)]": r"write I(\1 - lag(\1)), and pass time=",
    rf"i\.{_NAME}": r"write C(\1) or i(\1), or just \1 after the bar",
    rf"i?b(\d+)\.{_NAME}": r"write i(\2, ref=\1)",
    rf"c\.{_NAME}": r"write \1: numbers are continuous unless they are in C() or i()",
    rf"[Ll]\.{_NAME}": r"write lag(\1), and pass time=",
    rf"[Ll](\d+)\.{_NAME}": r"write lag(\2, \1), and pass time=",
    rf"[Ff]\.{_NAME}": r"write lead(\1), and pass time=",
    rf"[Ff](\d+)\.{_NAME}": r"write lead(\2, \1), and pass time=",
    rf"[Dd]\.{_NAME}": r"write I(\1 - lag(\1)), and pass time=",
    r"\(\s*1\s*\|\s*(\w+)\s*\)": r"effects are fixed here, and follow a bar: 'y ~ x | \1'",
    r"TRUE\b|FALSE\b": "write True and False",
}
_ANYWHERE = {
    "##": "write a * b",
    "(?<!#)#(?!#)": "write a:b",
    "%in%": "write x.isin([...])",
}


def _without_quotes(formula: str) -> str:
    return re.sub(r""""[^"]*"|'[^']*'|`[^`]*`""", "''", formula)


def _advice(formula: str, known: set[str]) -> list[str]:
    text, out = _without_quotes(formula), []
    for pattern, cure in _SPELLINGS.items():
        for match in re.finditer(rf"(?<![\w.])(?:{pattern})", text):
            name = match[0].partition("(")[0]
            if name not in known and name.partition(".")[0] not in known:
                shown = f"{name}()" if name and "(" in match[0] else match[0]
                out.append(f"For {shown}, {match.expand(cure)}.")
    for pattern, cure in _ANYWHERE.items():
        out += [f"For {found}, {cure}." for found in re.findall(pattern, text)]
    return list(dict.fromkeys(out))


@contextmanager
def respelling(formula: str) -> Iterator[set[str]]:
    """If a formula fails, say how its foreign parts are written, but for the names put in the set.

    Waiting for the failure leaves alone whatever an engine or the user has defined.
    """
    known: set[str] = set()
    try:
        yield known
    except FormulaError as error:
        advice = _advice(formula, known) if isinstance(formula, str) else []
        if not advice:
            raise
        text = f"The formula seems to be written for R or Stata. {' '.join(advice)}"
        raise FormulaError(f"{text}\n{error}") from error
