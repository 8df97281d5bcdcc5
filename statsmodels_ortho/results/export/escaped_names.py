"""Names on their way through maketables and ``summary_col``, which were not made for any text.

Neither says which format it will write. maketables escapes HTML but not LaTeX, and reads colons,
brackets and plus signs as a formula's. It does translate the finished table by its table of
symbols, so the names stay as they are, and their escapes are entered there.
"""

from __future__ import annotations

import re
import sys
import threading
from collections.abc import Iterable, Sequence
from itertools import product

from ..saving.state import Levels
from .summaries import as_latex

# Look-alikes that maketables does not take for syntax. Every format gets the true sign back.
_STAND_INS = {":": "∶", "[": "［", "]": "］", "(": "（", ")": "）", "+": "＋"}
# What stands before a name in the LaTeX. Without these, a user's own "$x_1$" would be escaped too.
_BEFORE = ("\n", "× ", "=", "{c}{", "[l]{", "by: ", "+")
_NEEDS_ESCAPE = re.compile(r"[&%$#_{}\\~^<>|`]|^[\[*]")
_SYMBOLS = threading.Lock()
_entered: dict[str, dict[str, str]] = {}

_UNSEEN = "\N{ZERO WIDTH NON-JOINER}"
# Signs that statsmodels leaves to LaTeX, with look-alikes that pdflatex and browsers both print.
_FOR_STATSMODELS = str.maketrans("^~{}\\\n", "ˆ˜⟨⟩⁄ ")


def disguised(text: str, signs: str = "".join(_STAND_INS)) -> str:
    return text.translate({ord(sign): _STAND_INS[sign] for sign in signs})


def row_name(name: str, levels: Sequence[Levels], from_formula: bool) -> str:
    """Return a name that maketables shows as a level or an interaction only if it is one."""
    name = name.replace("\n", " ")
    for term in levels:
        for label in (label for label in term["labels"] if ":" in label):
            name = name.replace(f"::{label}", "::" + disguised(label, ":"))
        if term.get("floats") and "pyfixest" in sys.modules:  # as that names them, to share a row
            name = re.sub(rf"({re.escape(term['variable'])}::-?\d+)(?=:|$)", r"\1.0", name)
    outside = re.sub(r"\[.*\]", "", name)
    in_a_call = re.search(r"^(?!C\()[^\[]*\([^)]*\[", name)
    is_plain = in_a_call or not from_formula or re.search(r": | \| ", outside)
    return disguised(name) if is_plain and re.search(r"[:\[]", name) else name


def pieces(name: str) -> list[str]:
    """Return the texts that may start a label or follow a separator, once `name` is relabelled."""
    cuts = [0, *(found.end() for found in re.finditer(r"::|:|\[T\.|\[|^C\(|(?<=:)C\(", name))]
    ends = [*(found.start() for found in re.finditer(r":|\[|\]|,|\)", name)), len(name)]
    return [name[a:b] for a in cuts for b in ends if a < b]


def enter_symbols(texts: Iterable[str]) -> None:
    """Have maketables escape these texts in LaTeX, and restore the signs that were disguised."""
    symbols = getattr(sys.modules.get("maketables.symbols"), "SYMBOLS", None)
    if symbols is None:
        return
    with _SYMBOLS:
        for text in filter(_NEEDS_ESCAPE.search, texts):
            # One that starts as LaTeX's own commands do is only taken as a whole.
            for start, end in product(_BEFORE, (" &", "=", "}") if text[0] in "\\{}" else ("",)):
                _entered[start + text + end] = {"tex": start + as_latex(text) + end}
        for sign, stand_in in _STAND_INS.items():
            in_formats = dict.fromkeys(("html", "docx", "plain"), sign)
            in_typst = "\\" + sign if sign in "[]" else sign
            _entered[stand_in] = {**in_formats, "tex": as_latex(sign), "typst": in_typst}
        # Each is replaced in turn, so a text must come before those that it contains.
        merged = {key: _entered[key] for key in sorted(_entered, key=len, reverse=True)} | symbols
        symbols.clear()
        symbols.update(merged)


def for_summary_col(name: str) -> str:
    """Return a name that ``summary_col`` prints as text in LaTeX and in HTML."""
    name = re.sub(r"<(?=[A-Za-z/!?])|&(?=#|\w+;)|\$(?=\$)|^(?=[\[*])", rf"\g<0>{_UNSEEN}", name)
    return name.translate(_FOR_STATSMODELS)


class Heading(str):
    """The outcome's name, which ``summary_col`` passes through `str`."""

    def __str__(self) -> str:
        return for_summary_col(self[:])
