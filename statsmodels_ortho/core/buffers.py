"""Large arrays that one step of a search hands on to the next.

Memory that is freed goes back to the system, which must clear it before it is used again. With
arrays of several megabytes at each step, that can take a fifth of the time.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .arrays import Array


class Buffers:
    """It holds arrays only within `reused`, so that results keep none."""

    def __init__(self) -> None:
        self._free: dict[tuple[int, ...], list[Array]] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {"_free": None}

    @contextmanager
    def reused(self) -> Iterator[None]:
        before = self._free
        self._free = {} if before is None else before
        try:
            yield
        finally:
            self._free = before

    def empty(self, shape: tuple[int, ...]) -> Array:
        free = (self._free or {}).get(shape)
        return free.pop() if free else np.empty(shape)

    def zeros(self, shape: tuple[int, ...]) -> Array:
        out = self.empty(shape)
        out.fill(0.0)
        return out

    def release(self, *arrays: Array) -> None:
        """Take back arrays that nothing will read again."""
        if (free := self._free) is not None:
            for each in arrays:
                free.setdefault(each.shape, []).append(each)
