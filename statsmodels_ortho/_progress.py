"""A progress bar for work of unknown length, which appears only once the work has proved long."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ._context import set_within

DELAY = 2.0


class _Counter:
    def __init__(self, wanted: bool | None, delay: float) -> None:
        self._wanted, self._due = wanted, time.monotonic() + delay
        self._counts: Counter[str] = Counter()
        self._stage = ""
        self._bar: Any = None

    def advance(self, stage: str, count: int, total: int | None) -> None:
        self._counts[stage] += count
        if self._wanted is False or time.monotonic() < self._due:
            return
        if stage != self._stage:
            from tqdm.auto import tqdm

            self.close()
            hidden = False if self._wanted else None  # None hides it when the output is piped
            self._stage, self._bar = stage, tqdm(
                desc=stage, initial=self._counts[stage], total=total, unit=" passes", leave=False,
                disable=hidden,
            )  # fmt: skip
        else:
            self._bar.total = total
            self._bar.update(count)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


_COUNTER: ContextVar[_Counter | None] = ContextVar("counter", default=None)


@contextmanager
def showing_progress(wanted: bool | None = None, at_once: bool = False) -> Iterator[None]:
    """Count the calls of `advance` within this block. An enclosing block keeps its own bar.

    By default the count is shown in terminals and notebooks, and not when piped.
    """
    if _COUNTER.get() is not None:
        yield
        return
    counter = _Counter(wanted, 0.0 if at_once else DELAY)
    try:
        with set_within(_COUNTER, counter):
            yield
    finally:
        counter.close()


@contextmanager
def hiding_progress() -> Iterator[None]:
    """For work that has a bar of its own."""
    with set_within(_COUNTER, None):
        yield


def advance(stage: str, count: int = 1, total: int | None = None) -> None:
    """Report further passes over the data, and how many the stage is now expected to take."""
    counter = _COUNTER.get()
    if counter is not None:
        counter.advance(stage, count, total)
