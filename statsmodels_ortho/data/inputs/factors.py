"""Ids and other labels as integer codes, with each label spelled in one way."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from ...core.arrays import Array

_WHOLE = re.compile(r"(0|-?[1-9]\d*)(\.0*)?")
_PADDED = re.compile(r"0\d+")
_INVISIBLE = dict.fromkeys(map(ord, "\x00\u00ad\u200b\u200e\u200f\u2060\ufeff"))


class Factor(NamedTuple):
    """`codes` has one entry per row, or two lines of them for the ends of links."""

    codes: Array
    levels: pd.Index


def tidy(text: str) -> str:
    """Return text as it looks: with single plain spaces, nothing invisible and accents composed."""
    return " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split())


def spelled(value: Hashable) -> Hashable:
    """Spell an id in one way: 7, 7.0, "7" and " 7" are the same."""
    if isinstance(value, str):
        whole = _WHOLE.fullmatch(value.strip())
        return int(whole[1]) if whole else value.strip()
    if isinstance(value, float | np.floating) and float(value).is_integer():
        if abs(float(value)) >= 2**53:
            raise ValueError(f"The id {value!r} is too large for a float: read ids as text.")
        return int(value)
    return value.item() if isinstance(value, np.generic) else value


def _spellings(levels: list[Any]) -> list[Any]:
    """Spell each level. "007" is 7 too, but only if 7 is held as a number and never as "7"."""
    out = [spelled(level) for level in levels]
    as_text = {one for one, level in zip(out, levels) if isinstance(level, str)}
    only_numbers = set(out) - as_text
    return [
        int(one) if isinstance(one, str) and _PADDED.fullmatch(one) and int(one) in only_numbers
        else one
        for one in out
    ]  # fmt: skip


def _joined(factor: Factor) -> Factor:
    """Join the levels that are one id in several spellings."""
    kind = types.infer_dtype(factor.levels)
    if kind == "string":
        if not factor.levels.str.contains(r"^\s|\s$|\.0*$").any():
            return factor
    elif kind not in ("mixed", "mixed-integer"):
        return factor
    ids = pd.Series(_spellings(factor.levels.tolist()), dtype=object)
    if ids.is_unique:
        return factor
    # Each keeps its place in the order of the levels, unless all turn out to be numbers.
    ids = ids.infer_objects()
    codes, levels = pd.factorize(ids, sort=ids.dtype.kind in "if")
    return Factor(np.append(codes, -1)[factor.codes], levels)


def _sorted_by_kind(values: pd.Series) -> Factor:
    """Put the numbers first, and order each other kind by its text."""
    codes, levels = pd.factorize(values)
    keys = [
        ("", one, "") if types.is_number(one) else (type(one).__name__, 0, str(one))
        for one in levels
    ]
    order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    return Factor(np.append(np.argsort(order), -1)[codes], levels[order])


def _by_counting(values: pd.Series) -> Factor | None:
    """Code integers that lie close together, which is several times faster than hashing them."""
    if values.dtype not in (np.int32, np.int64) or not len(values):
        return None
    numbers = values.to_numpy()
    low = numbers.min()
    if int(numbers.max()) - int(low) > len(numbers):
        return None
    places = numbers - low
    occurs = np.bincount(places) > 0
    levels = (np.flatnonzero(occurs) + low).astype(numbers.dtype)
    return Factor((np.cumsum(occurs) - 1)[places], pd.Index(levels))


def factorize(values: pd.Series) -> Factor:
    """Code the levels that occur, in sorted order; missing values get -1."""
    if (counted := _by_counting(values)) is not None:
        return counted
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:  # levels of several kinds, as dates with -1 for never
        codes, levels = _sorted_by_kind(values)
    if not isinstance(levels.dtype, np.dtype):
        levels = pd.Index(levels.tolist(), tupleize_cols=False)
    if types.is_float_dtype(levels.dtype) and np.isnan(levels.to_numpy()).any():
        return factorize(pd.Series(values.to_numpy(dtype=float, na_value=np.nan)))
    return _joined(Factor(codes, levels))


def combined(columns: dict[str, pd.Series]) -> Factor:
    """Code the combinations of group variables; a row with a missing value gets -1."""
    parts = [factorize(values) for values in columns.values()]
    names = [name.strip("<>") for name in columns]
    for name, (_, levels) in zip(names, parts):
        if levels.dtype.kind == "f" and len(levels):
            largest = np.abs(levels.to_numpy()).max()
            if not largest < 2.0 ** (np.finfo(levels.dtype).nmant + 1):
                raise ValueError(
                    f"The ids in {name!r} are floats as large as {largest:g}, which cannot tell "
                    "neighbouring integers apart. Read the column as integers or text."
                )
    if len(parts) == 1:
        return Factor(parts[0].codes, parts[0].levels.rename(names[0]))
    complete = np.all([part.codes >= 0 for part in parts], axis=0)
    shape = [max(len(part.levels), 1) for part in parts]
    cells = np.ravel_multi_index([part.codes[complete] for part in parts], shape)
    occurring, places = np.unique(cells, return_inverse=True)
    codes = np.full(len(complete), -1)
    codes[complete] = places
    levels = [part.levels[at] for part, at in zip(parts, np.unravel_index(occurring, shape))]
    return Factor(codes, pd.MultiIndex.from_arrays(levels, names=names))


def restrict(factor: Factor, rows: Array) -> Factor:
    """Keep some rows, and only the levels that they use."""
    codes = factor.codes[..., rows]
    used = np.bincount(codes.ravel(), minlength=len(factor.levels)) > 0
    return Factor((np.cumsum(used) - 1)[codes], factor.levels[used])


def locate(known: pd.Index, wanted: pd.Index) -> Array:
    """Return the place of each wanted level among the known ones, in any spelling, or -1."""
    if isinstance(known, pd.MultiIndex) and isinstance(wanted, pd.MultiIndex):
        if known.nlevels == wanted.nlevels:
            parts = zip(known.levels, wanted.levels, wanted.codes)
            codes = [locate(ours, theirs)[at] for ours, theirs, at in parts]
            known, wanted = (pd.MultiIndex.from_arrays(list(c)) for c in (known.codes, codes))
        return known.get_indexer(wanted)
    places = known.get_indexer(wanted)
    lost = np.flatnonzero(places < 0)
    if len(lost) and "O" in (known.dtype.kind, wanted.dtype.kind):
        given = [*known, *wanted[lost]]
        ids = _spellings([tidy(one) if isinstance(one, str) else one for one in given])
        number = {one: place for place, one in enumerate(ids[: len(known)])}
        places[lost] = [number.get(one, -1) for one in ids[len(known) :]]
    return places


def locate_rows(known: pd.Index, factor: Factor) -> Array:
    """Return the place of each row's level among the known ones; -1 if it is new or missing."""
    return np.append(locate(known, factor.levels), -1)[factor.codes]


def is_nested(codes: Array, clusters: Array) -> bool:
    """Say whether each level in the lines of `codes` lies in one of the rows' `clusters`."""
    home = np.zeros(codes.max() + 1, dtype=clusters.dtype)
    home[codes] = clusters
    return bool((home[codes] == clusters).all())
