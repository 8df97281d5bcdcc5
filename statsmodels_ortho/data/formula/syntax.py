"""The parts of a formula that the engines do not know: group terms, teams and lags."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..._errors import FormulaError

# The keys of the regressors and of a scale's or a second equation's, among the expressions.
REGRESSORS, SECOND = "<regressors>", "<second>"


def cannot_evaluate(text: str, error: Exception) -> FormulaError:
    reason = str(error).splitlines()[0].rstrip(".") if str(error) else type(error).__name__
    if "outside the outermost knots" in reason:
        return FormulaError(
            f"In {text!r}, some values lie outside the range that the spline was fitted on. Leave "
            "them out, or fit with a wider lower_bound= and upper_bound= in bs()."
        )
    return FormulaError(
        f"Cannot evaluate {text!r}: {reason}. Each name must be a column of the data or a "
        "variable where the formula is used; quote unusual names as Q('my column')."
    )


def caret_error(text: str) -> FormulaError:
    cure = text.replace("^", "**")
    cure = cure if re.fullmatch(r"[\w.]+\(.*\)", cure) else f"I({cure})"
    return FormulaError(
        f"In {text!r}, '^' is Python's exclusive or, not a power. For a power write {cure}; for "
        "an interaction, a:b."
    )


class GroupTerm(NamedTuple):
    """If `linked`, the first two factors are the ends of a link, and share one set of levels.

    Once the unit is known, only it keeps its `slopes`. Each slope of a later term becomes a term of
    its own, whose effects multiply the variable in `loading`, which the user wrote as `shown`.
    """

    factors: tuple[str, ...]
    slopes: tuple[str, ...] = ()
    linked: bool = False
    loading: str = ""
    shown: str = ""

    @property
    def name(self) -> str:
        parts = [factor.strip("<>") for factor in self.factors]
        if self.linked:
            parts[:2] = [f"nodes({parts[0]}, {parts[1]})"]
        return ":".join(parts) + (f"[{self.shown}]" if self.loading else "")

    def expanded(self) -> list[GroupTerm]:
        """Return a later term's intercepts, and then each of its slopes."""
        plain = self._replace(slopes=())
        return [plain, *(plain._replace(loading=text, shown=text) for text in self.slopes)]


_NAME = r"[^\W\d]\w*"
_QUOTED = r"""`(?P<tick>[^`]+)`|\bQ\(\s*(?P<mark>["'])(?P<text>(?:(?!(?P=mark)).)+)(?P=mark)\s*\)"""
_STRING = r""""[^"]*"|'[^']*'"""
_CLOSING = {"(": ")", "[": "]", "{": "}"}


def _outside_quotes(text: str) -> Iterator[tuple[int, int]]:
    """Yield each place outside quotes, with the depth of brackets after it."""
    quote, expected = "", []
    for place, char in enumerate(text):
        if quote:
            quote = "" if char == quote else quote
        elif char in "\"'`":
            quote = char
        else:
            if char in _CLOSING:
                expected.append(_CLOSING[char])
            elif char in _CLOSING.values() and (not expected or expected.pop() != char):
                raise FormulaError(f"Unmatched {char!r} in {text!r}.")
            yield place, len(expected)
    if quote or expected:
        raise FormulaError(f"{text!r} lacks a closing {quote or expected[-1]!r}.")


def split(text: str, separators: str) -> list[str]:
    """Split at the separators that stand outside all brackets and quotes."""
    cuts = [
        place for place, depth in _outside_quotes(text) if not depth and text[place] in separators
    ]
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)])]


def _is_group(text: str) -> bool:
    """Say whether `text` is one pair of brackets with whatever is in them."""
    closes = [place for place, depth in _outside_quotes(text) if not depth]
    return text[:1] in ("(", "{") and closes == [len(text) - 1]


def map_factors(text: str, change: Callable[[str], str], operators: str = "") -> str:
    """Apply `change` to each Python expression that the formula's operators join."""
    cuts = [p for p, depth in _outside_quotes(text) if not depth and text[p] in "+-*/:" + operators]
    out = []
    for low, high in zip([-1, *cuts], [*cuts, len(text)]):
        part = text[low + 1 : high]
        core = new = part.strip()
        if _is_group(core):
            inner = core[1:-1]
            inner = change(inner) if core[0] == "{" else map_factors(inner, change, operators)
            new = core[0] + inner + core[-1]
        elif core:
            new = change(core)
        out.append(part.replace(core, new, 1) + text[high : high + 1])
    return "".join(out)


def refuse_misleading(text: str, engine: str) -> None:
    """Refuse what an engine would read, in silence, otherwise than it was meant."""
    for term in split(text, "+-"):
        if "." in split(term, "*/:"):
            raise FormulaError(
                "'.' does not stand for the other columns here. List the regressors, or build the "
                "formula with ' + '.join(columns)."
            )
        top = {place for place, depth in _outside_quotes(term) if not depth}
        for power in re.finditer(r"\*\*|\^(?=\s*[\d.(])", term):
            if power.start() not in top:
                continue
            base = split(term[: power.start()], "*/:")[-1]
            added = split(base[1:-1], "+*") if _is_group(base) else []
            if sum(not re.fullmatch(r"[\d.]*", part) for part in added) < 2:
                raise FormulaError(
                    f"In a formula, {term!r} is not a power: the operator forms interactions. "
                    f"Write I({base}**{term[power.end() :].strip()})."
                )
            if power[0] == "^" and engine == "patsy":
                raise FormulaError(
                    f"Cannot read {term!r}: write {base}**2 for the interactions, or "
                    f"I({base}**2) for the square."
                )
        for part in split(term, "*/:^"):
            if part[:1] == "(" and _is_group(part):
                refuse_misleading(part[1:-1], engine)


class Instrumented(NamedTuple):
    """The parts of ``y ~ exogenous | id | endogenous ~ instruments``."""

    exogenous: str
    endogenous: str
    instruments: str


def split_instruments(formula: str) -> tuple[str, Instrumented | None]:
    """Return the formula with its endogenous regressors first among the others, and its parts."""
    if not isinstance(formula, str):
        return formula, None
    *before, last = split(formula, "|")
    sides = split(last[1:-1] if _is_group(last) else last, "~")
    if not before or len(sides) < 2:
        return formula, None
    if sum(len(split(part, "~")) - 1 for part in before) > 1:
        raise FormulaError("Write all endogenous regressors in one part: '| x + x2 ~ z + z2'.")
    if len(sides) > 2 or not all(sides) or any(side in ("0", "1") for side in sides):
        raise FormulaError(
            "After the last bar, write the endogenous regressors, '~' and their instruments, as "
            f"in 'y ~ w | id | x ~ z'; got {last!r}."
        )
    outcome, exogenous, groups = split_formula(" | ".join(before))
    regressors = sides[0] if exogenous == "1" else f"{sides[0]} + {exogenous}"
    plain = f"{outcome} ~ {regressors}" + ("" if groups is None else f" | {groups}")
    return plain, Instrumented(exogenous, *sides)


def split_formula(formula: str) -> tuple[str, str, str | None]:
    """Return the outcome, the regressors and what follows the bar."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string, not {type(formula).__name__}.")
    sides = split(formula, "~")
    if len(sides) != 2 or not sides[0]:
        second = " In OrthoFE, instruments come last: 'y ~ w | id | x ~ z'." * (len(sides) > 2)
        raise FormulaError(
            f"Write the formula as 'y ~ x | id', with one '~'; got {formula!r}.{second}"
        )
    if sides[0] != split(sides[0], "+|")[0]:
        raise FormulaError(
            f"There must be one outcome, not {sides[0]!r}. For a sum write I(a + b). For "
            "successes and failures, make the successes the outcome, and pass their sum as trials=."
        )
    parts = split(sides[1], "|")
    if len(parts) > 2:
        raise FormulaError(
            f"{formula!r} has two '|'. Join group terms with '+': '| id + year'. Clusters go to "
            "fit(cov_kwds={'groups': ...}), and instruments come last: '| id | x ~ z'."
        )
    return sides[0], parts[0] or "1", parts[1] if len(parts) == 2 else None


def split_scale(text: str) -> tuple[str, list[GroupTerm]]:
    """Return the regressors and the group terms of ``scale="~ x | id"``."""
    *before, right = split(text, "~")
    regressors, *groups = split(right, "|")
    if any(before) or len(before) > 1 or len(groups) > 1 or not (regressors or groups):
        raise FormulaError(
            f"Write the scale as '~ x', or with a unit effect as '~ x | id'; got {text!r}."
        )
    return regressors or "1", parse_groups(groups[0]) if groups else []


class SecondEquation(NamedTuple):
    """The probit of ``treatment=`` or ``selection=``, which is its `kind`."""

    kind: str
    variable: str
    regressors: str
    terms: list[GroupTerm]


def parse_second_equation(kind: str, text: object) -> SecondEquation:
    sides = split(text, "~") if isinstance(text, str) else []
    variable = column_name(sides[0]) if len(sides) == 2 else None
    regressors, *groups = split(sides[-1], "|") if variable else [""]
    if variable is None or len(groups) > 1:
        raise FormulaError(
            f"Write {kind}= as a formula for a 0/1 column, such as 'd ~ x + z | id'; got {text!r}. "
            "If it is a condition, make that a column first."
        )
    return SecondEquation(
        kind, variable, regressors or "1", parse_groups(groups[0]) if groups else []
    )


def column_name(text: str) -> str | None:
    """Return the name if `text` is just one, bare or quoted."""
    if re.fullmatch(_NAME, text):
        return text
    quoted = re.fullmatch(_QUOTED, text)
    return quoted and (quoted["tick"] or quoted["text"])


def _factor(text: str, term: str) -> str:
    wrapped = re.fullmatch(r"C\((.*)\)", text)
    name = column_name(wrapped[1].strip() if wrapped else text)
    if name is None:
        raise FormulaError(
            f"Cannot read the group term {term!r}. Write column names, as in '| id', "
            "'| id + year', '| firm:year', '| id[x]' or '| nodes(a, b)'."
        )
    return name


def _group_term(parts: list[str], slopes: list[str], term: str) -> GroupTerm:
    links = [part for part in parts if re.fullmatch(r"nodes\s*\(.*\)", part, flags=re.DOTALL)]
    ends = [end for part in links for end in calls(part, "nodes")[0][1]]
    names = [_factor(part, term) for part in (*ends, *(p for p in parts if p not in links))]
    if links and (len(ends) != 2 or len(set(names)) < len(names)):
        raise FormulaError(
            f"Cannot read {term!r}. Name the two different columns that hold a link's ends, as in "
            "'| nodes(a, b)'."
        )
    return GroupTerm(tuple(names), tuple(slopes), bool(links))


def parse_groups(text: str) -> list[GroupTerm]:
    """Parse ``id[x] + firm:year``, or ``nodes(a, b) + year``."""
    terms = []
    for term in split(text, "+"):
        opening = [p for p, depth in _outside_quotes(term) if depth == 1 and term[p] == "["]
        head, slopes = term, []
        if opening and term.endswith("]"):
            head, slopes = term[: opening[0]], split(term[opening[0] + 1 : -1], ",")
            if slopes[0].startswith("["):
                raise FormulaError(
                    f"Slopes come with their term's intercepts here. For {term!r}, write "
                    f"{head}{slopes[0]}, or put {head}'s slopes before the bar with i()."
                )
            if not all(slopes) or len(set(slopes)) < len(slopes):
                raise FormulaError(f"{term!r} has an empty or repeated slope; write 'id[x, z]'.")
        terms.append(_group_term(split(head, ":^"), slopes, term))
    if len({(frozenset(term.factors), term.linked) for term in terms}) < len(terms):
        raise FormulaError(f"A group term is repeated in {text!r}: write each once.")
    return terms


def parse_team(text: str | None) -> list[str]:
    """Parse ``team(author1, author2)`` into the columns of members."""
    call = re.fullmatch(r"team\s*\((.*)\)", text or "", flags=re.DOTALL)
    names = [column_name(part) for part in split(call[1], ",")] if call else []
    if len(names) < 2 or None in names:
        raise FormulaError(
            "Name the columns of members after the bar, as in 'y ~ 1 | team(author1, author2)'."
        )
    return [str(name) for name in names]


def names_in(text: str) -> dict[str, bool]:
    """Return the names that `text` uses, each with whether it is called as a function."""
    found: dict[str, bool] = {}
    pattern = rf"{_QUOTED}|{_STRING}|(?<![\w.])(?P<name>{_NAME})(?!\w)(?!\s*=[^=])(?P<call>\s*\()?"
    for match in re.finditer(pattern, text):
        name = match["tick"] or match["text"] or match["name"]
        if name:
            found[name] = found.get(name, True) and bool(match["call"])
    return found


def calls(text: str, function: str) -> list[tuple[str, list[str]]]:
    """Return the text and the arguments of each call of `function`, outermost first."""
    depths = dict(_outside_quotes(text))
    found = []
    for match in re.finditer(rf"(?<![\w.]){function}\s*\(", text):
        opening = match.end() - 1
        if opening in depths:
            end = next(p for p, depth in depths.items() if p > opening and depth < depths[opening])
            found.append((text[match.start() : end + 1], split(text[opening + 1 : end], ",")))
    return found


def backticks_to_q(text: str) -> str:
    """Quote names in the way that both engines understand."""
    return re.sub(rf"{_STRING}|`([^`]+)`", lambda m: f"Q({m[1]!r})" if m[1] else m[0], text)


def same_expression(first: str, second: str) -> bool:
    return (column_name(first) or "".join(first.split())) == (
        column_name(second) or "".join(second.split())
    )
