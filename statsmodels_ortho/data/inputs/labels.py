"""Ids, periods and other labels as files hold them: with missing codes, blanks and odd spaces."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._warnings import Note, SpecificationWarning
from ...core.arrays import Array
from .columns import NUMBER_LIKE, is_categorical, listed, native, rows_text
from .factors import factorize, tidy

# Stata, SAS, spreadsheets and astype(str) write these for a missing value, and none is a name.
_MISSING_TEXT = r"\.[a-z.]?|nan|NaN|NaT|<NA>|#N/A|#NULL!|NULL|\\N"
# These can be names, as NA is Namibia's, but not among numbers.
_MISSING_AMONG_NUMBERS = r"n[./]?a\.?|none|null|missing|unknown|-+|\?+|\*+"
_MISSING_NUMBER = r"-[1-9]|-?9+[789]|-77+|-88+"
_NO_ANSWER = (
    r"refus|don.?t know|do not know|missing|not appl|inappl|no answer|not in universe"
    r"|\b(dk|niu|n/?a)\b"
)
_FAR_CODE = r"-?9+[789]?|-77+|-88+"
_CODE_GAP = 1.5  # in ranges of the other values
# Among fewer levels, such as cohorts, 9999 or -1 is as likely a level of its own.
_MANY_LEVELS = 20


def _refuse_missing_text(values: pd.Series, texts: pd.Series, labels: pd.Index) -> None:
    stripped = texts.str.strip()
    suspect = stripped.str.fullmatch(_MISSING_AMONG_NUMBERS, case=False)
    codes = stripped.str.fullmatch(_MISSING_TEXT)
    if suspect.any():
        others = stripped[~codes & ~suspect & (stripped != "")]
        codes |= suspect & (len(others) >= _MANY_LEVELS and others.str.fullmatch(NUMBER_LIKE).all())
    found = texts[codes].tolist()
    if found and (rows := values.isin(found).to_numpy(dtype=bool)).any():
        raise ValueError(
            f"{values.name!r} holds {listed(found)} in {rows_text(labels[rows])}. That is how "
            "files mark a missing value, but here those rows would be pooled as one level. Read "
            f"the file with na_values={found}, or rename the level if it is one."
        )


def _texts(values: pd.Series) -> pd.Series:
    """Return the distinct values that are text."""
    if values.dtype.kind != "O" and not pd.api.types.is_string_dtype(values.dtype):
        return pd.Series([], dtype=str)
    levels = values.dropna().unique()
    if is_categorical(values) or values.dtype == object:
        return pd.Series([level for level in levels if isinstance(level, str)], dtype=str)
    return pd.Series(levels if pd.api.types.is_string_dtype(values.dtype) else [], dtype=str)


def _respelled(texts: pd.Series) -> dict[str, Any]:
    """Map blanks to None, and spellings that look alike to the plainest of them."""
    odd = texts[texts.str.contains(r"[^ -~]|  |^ ?$")].tolist()
    out: dict[str, Any] = {text: None for text in odd if not tidy(text)}
    alike: dict[str, list[str]] = {}
    for text in texts.tolist() if len(odd) > len(out) else ():
        alike.setdefault(tidy(text), []).append(text)
    for plain, group in alike.items():
        if plain and len({text.strip() for text in group}) > 1:
            kept = min(group, key=lambda text: (text != plain, text))
            out |= {text: kept for text in group if text != kept}
    return out


def read_labels(
    values: pd.Series,
    labels: pd.Index,
    used: Array | slice = slice(None),
    beside: Sequence[pd.Series] = (),
) -> tuple[pd.Series, list[Note]]:
    """Return the column with blanks as missing, and with one spelling for labels that look alike.

    A missing code in the `used` rows is refused. `labels` names the rows. The columns `beside` it
    share its levels, as the two ends of links do.
    """
    if values.dtype.kind in "fib" or not len(texts := _texts(values)):
        return values, []
    _refuse_missing_text(values.iloc[used], texts, labels[used])
    shared = pd.concat([texts, *map(_texts, beside)]).drop_duplicates() if beside else texts
    changes = _respelled(shared)
    return _changed(values, {text: changes[text] for text in texts[texts.isin(list(changes))]})


def alike_joined(values: pd.Series) -> tuple[pd.Series, list[Note]]:
    """Return the column with one spelling for labels that look alike, and blanks as they are."""
    changes = _respelled(texts) if len(texts := _texts(values)) else {}
    return _changed(values, {text: kept for text, kept in changes.items() if kept is not None})


def _changed(values: pd.Series, changes: dict[str, Any]) -> tuple[pd.Series, list[Note]]:
    if not changes:
        return values, []
    changed, out = values.isin(list(changes)).to_numpy(dtype=bool), values.copy()
    if is_categorical(out):
        out = out.cat.add_categories(sorted(set(changes.values()) - {None, *out.cat.categories}))
    out[changed] = [changes[text] for text in values[changed]]
    if is_categorical(out):
        out = out.cat.remove_categories(list(changes))
    joined = [text for text, kept in changes.items() if kept is not None]
    text = (
        f"Joined {len(joined)} label(s) of {values.name!r} to others that differ only in their "
        f"spaces or in how an accent is stored: {listed(joined, 3)}."
    )
    return out, [Note(text)] * bool(joined)


def pooled_code_notes(values: pd.Series, is_time: bool) -> list[Note]:
    """Warn of an id or a period, such as -99 or a label among numbers, that stands for unknown."""
    values = native(values)
    if values.dtype.kind in "fi":
        ends = pd.Series([values.min(), values.max()]).dropna()
        if not any(re.fullmatch(_MISSING_NUMBER, f"{end:.15g}") for end in ends):
            return []
    elif not is_categorical(values) or values.cat.categories.dtype != object:
        return []
    codes, levels = factorize(values)
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    amounts = pd.to_numeric(pd.Series(levels), errors="coerce").to_numpy(dtype=float)
    suspect = (amounts < 0) | (
        np.nan_to_num(amounts) % 100 >= 97
    )  # spares the pattern most of a million ids
    suspect[suspect] = [bool(re.fullmatch(_MISSING_NUMBER, f"{k:.15g}")) for k in amounts[suspect]]
    others = amounts[~suspect & ~np.isnan(amounts)]
    if len(others) < 2:
        return []
    suspect &= (amounts < others.min()) | (amounts > others.max())
    if is_time:
        suspect &= np.abs(amounts - np.median(others)) > 2 * np.ptp(others) + 5
    elif len(others) >= _MANY_LEVELS:
        suspect |= np.isnan(amounts) & (len(others) > len(levels) / 2)
        suspect &= counts > 2 * counts[~suspect].max()
    else:
        return []
    text = (
        f"{values.name!r} is {listed(levels[suspect])} in {counts[suspect].sum()} row(s), which "
        "are pooled as if they shared a level. If that is a code for a missing value, make it NaN, "
        "as with na_values= when reading the file."
    )
    return [Note(text, SpecificationWarning)] * bool(suspect.any())


def far_code_notes(name: str, values: Array, ends: tuple[float, float], y: Array) -> list[Note]:
    """Warn of a number such as -99 at one of a variable's `ends`, far from all its other values.

    Rows that all have the lowest or the highest outcome are left to the check of far rows.
    """
    codes = [end for end in ends if re.fullmatch(_FAR_CODE, f"{end:.15g}")]
    for code in codes:
        rows, others = values == code, values[~np.isin(values, codes)]
        if not len(others) or rows.sum() < 2 and abs(code) < 99:
            continue
        low, high = others.min(), others.max()
        is_far = max(low - code, code - high) > _CODE_GAP * (high - low) > 0
        at_a_bound = values is not y and any((y[rows] == end).all() for end in (y.min(), y.max()))
        if is_far and not at_a_bound:
            text = (
                f"{name!r} is {code:.15g} in {rows.sum()} row(s), and otherwise between {low:.3g} "
                f"and {high:.3g}. If that is a code for a missing value, make it NaN, as with "
                "na_values= when reading the file."
            )
            return [Note(text, SpecificationWarning)]
    return []


def no_answer_notes(name: str, levels: list[Any]) -> list[Note]:
    """Warn of an outcome's category, such as "refused", that is no outcome."""
    found = [one for one in levels if isinstance(one, str) and re.search(_NO_ANSWER, one.lower())]
    text = (
        f"The outcome {name!r} has the categories {listed(found)}, which are ranked among the "
        "others. If they mark a missing answer, leave those rows out with subset=."
    )
    return [Note(text, SpecificationWarning)] * bool(found and len(levels) > 2)
