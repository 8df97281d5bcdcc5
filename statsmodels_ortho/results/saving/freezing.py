"""Any value as nested built-in types, and back."""

from __future__ import annotations

import dataclasses
import datetime
import decimal
import importlib
import pickle
import threading
import types
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from ..._context import set_within
from ...data.inputs.columns import is_arrow_object, native

# Equal arrays become one object while results are packed, so that pickle writes them once.
_SEEN: ContextVar[dict[bytes, bytes] | None] = ContextVar("seen", default=None)
_PACKAGE = __name__.partition(".")[0]
_PLAIN = (type(None), bool, int, float, str, bytes)


def sharing_arrays() -> AbstractContextManager[None]:
    return set_within(_SEEN, {} if _SEEN.get() is None else _SEEN.get())


def _is_public(kind: type) -> bool:
    return getattr(importlib.import_module(_PACKAGE), kind.__name__, None) is kind


def _zone_name(zone: object) -> Any:
    """Return a time zone's name, or the zone itself if pandas would not know it by that."""
    try:
        pd.DatetimeTZDtype(tz=str(zone))
    except (KeyError, ValueError):
        return freeze(zone)
    return str(zone)


def _freeze_column(values: Any) -> Any:
    """Freeze the values of a Series or an Index."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        values = pd.Categorical(values)
        return ("categorical", freeze(values.codes), freeze(values.categories), bool(dtype.ordered))
    if isinstance(dtype, pd.PeriodDtype):
        return ("periods", freeze(pd.PeriodIndex(values).asi8), pd.PeriodIndex(values).freqstr)
    if is_arrow_object(dtype):
        return _freeze_column(native(pd.Series(values)))
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = pd.DatetimeIndex(values).tz_convert(None)
        return ("zoned", freeze(utc.to_numpy()), _zone_name(dtype.tz))
    if isinstance(dtype, np.dtype):
        return freeze(values.to_numpy())
    if dtype.kind in "iufb" and not values.isna().any() or dtype.kind == "f":
        return freeze(np.array(values.to_numpy(dtype=object, na_value=np.nan).tolist()))
    return freeze(values.to_numpy(dtype=object, na_value=None))


def _freeze_named_column(name: object, values: pd.Series) -> Any:
    try:
        return _freeze_column(values)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"Column {name!r} of the data cannot be saved ({error}). Drop it before fitting, or "
            "save with remove_data=True."
        ) from error


def freeze(value: Any) -> Any:
    """Return `value` as nested built-in types. Every container is a tuple led by its kind."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return float(value) if value.dtype.kind == "f" else value.item()
    if value is pd.NA or value is pd.NaT:
        return None
    if type(value) in (list, tuple):
        return (type(value).__name__, [freeze(item) for item in value])
    if type(value) is dict:
        return ("dict", [(freeze(key), freeze(item)) for key, item in value.items()])
    if isinstance(value, np.ndarray) and not value.dtype.names:
        if value.dtype == object:
            return ("objects", value.shape, [freeze(item) for item in value.ravel().tolist()])
        if value.dtype == np.longdouble:  # its layout differs between platforms
            value = value.astype(float)
        raw, seen = value.tobytes(), _SEEN.get()
        return (
            "array",
            value.dtype.str,
            value.shape,
            raw if seen is None else seen.setdefault(raw, raw),
        )
    if isinstance(value, pd.MultiIndex):
        return ("levels", [freeze(value.get_level_values(k)) for k in range(value.nlevels)])
    if isinstance(value, pd.RangeIndex):
        return ("range", value.start, value.stop, value.step, freeze(value.name))
    if isinstance(value, pd.Index):
        return ("index", _freeze_column(value), freeze(value.name))
    if isinstance(value, pd.Series):
        return ("series", _freeze_column(value), freeze(value.index), freeze(value.name))
    if isinstance(value, pd.DataFrame):
        columns = [_freeze_named_column(name, part) for name, part in value.items()]
        return ("frame", columns, freeze(value.index), freeze(value.columns))
    if isinstance(value, pd.Categorical):
        return _freeze_column(pd.Series(value))
    if isinstance(value, pd.Timestamp) and value.tz is not None:
        return ("zoned timestamp", value.isoformat(), _zone_name(value.tz))
    if isinstance(value, pd.Timestamp):
        return ("timestamp", value.isoformat())
    if type(value) in (datetime.date, decimal.Decimal):
        return (type(value).__name__, str(value))
    if isinstance(value, pd.Timedelta):
        return ("timedelta", value.isoformat())
    if isinstance(value, pd.Period):
        return ("period", value.ordinal, value.freqstr)
    if isinstance(value, pd.Interval):
        return ("interval", freeze(value.left), freeze(value.right), value.closed)
    if isinstance(value, types.ModuleType):
        return ("module", value.__name__)
    if isinstance(value, type) and _is_public(value):
        return ("class", value.__name__)
    if hasattr(value, "_saved_form") and not isinstance(value, type):
        return ("saved", value._saved_form())
    if hasattr(value, "_recipe") and not isinstance(value, type):
        return ("model", freeze(value._recipe()))
    if dataclasses.is_dataclass(value) and _is_public(type(value)):
        return ("family", type(value).__name__, freeze(dict(vars(value))))
    import cloudpickle

    return ("pickle", cloudpickle.dumps(value))


def _objects(shape: tuple[int, ...], items: list[Any]) -> Any:
    out = np.empty(len(items), dtype=object)
    for place, item in enumerate(items):
        out[place] = thaw(item)
    return out.reshape(shape)


def _frame(columns: list[Any], index: object, names: object) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(thaw, columns))), index=pd.RangeIndex(len(thaw(index))))
    return frame.set_axis(thaw(index)).set_axis(thaw(names), axis=1)


def _public(name: str) -> Any:
    return getattr(importlib.import_module(_PACKAGE), name)


# `storage` adds the kinds of whole results and models.
THAW: dict[str, Callable[..., Any]] = {
    "list": lambda items: [thaw(item) for item in items],
    "tuple": lambda items: tuple(thaw(item) for item in items),
    "dict": lambda items: {thaw(key): thaw(item) for key, item in items},
    "objects": _objects,
    "array": lambda dtype, shape, raw: np.frombuffer(raw, dtype).reshape(shape).copy(),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(
        thaw(codes), thaw(levels), ordered
    ),
    "periods": lambda ordinals, freq: pd.arrays.PeriodArray(
        thaw(ordinals), dtype=pd.PeriodDtype(freq)
    ),
    "levels": lambda levels: pd.MultiIndex.from_arrays([thaw(level) for level in levels]),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=thaw(name)),
    "index": lambda values, name: pd.Index(thaw(values), name=thaw(name)),
    "series": lambda values, index, name: pd.Series(thaw(values), thaw(index), name=thaw(name)),
    "frame": _frame,
    "timestamp": pd.Timestamp,
    "zoned": lambda utc, zone: pd.DatetimeIndex(thaw(utc), tz="UTC").tz_convert(thaw(zone)).array,
    "zoned timestamp": lambda text, zone: pd.Timestamp(text).tz_convert(thaw(zone)),
    "date": datetime.date.fromisoformat,
    "Decimal": decimal.Decimal,
    "timedelta": pd.Timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": lambda left, right, closed: pd.Interval(thaw(left), thaw(right), closed),
    "module": importlib.import_module,
    "class": _public,
    "family": lambda name, fields: _public(name)(**thaw(fields)),
    "pickle": pickle.loads,
}


def thaw(frozen: object) -> Any:
    return THAW[frozen[0]](*frozen[1:]) if isinstance(frozen, tuple) else frozen


# Held while saved parts are brought back to life, so that two threads do not both do it.
LOADING = threading.RLock()


class Deferred:
    """A value that may still be in its saved form."""

    def __init__(self, value: object = None, frozen: object = None) -> None:
        self._value, self._frozen = value, frozen

    def get(self) -> Any:
        if self._value is None:
            with LOADING:
                if self._value is None:
                    self._value = thaw(self._frozen)
        return self._value

    def frozen(self) -> Any:
        return freeze(self._value) if self._frozen is None else self._frozen
