"""A progress bar for work of unknown length, which appears only once the work has proved long."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ._context import set_within

DELAY = 2.0


class _Counter:
    def __init__(self, forced: bool) -> None:
        self.forced, self.count, self.started = forced, 0, time.monotonic()
        self.bar: Any = None

    def advance(self, stage: str) -> None:
        self.count += 1
        if self.bar is not None:
            self.bar.set_description(stage, refresh=False)
            self.bar.update()
        elif time.monotonic() - self.started >= DELAY:
            from tqdm.auto import tqdm

            hidden = False if self.forced else None  # None hides it when the output is piped
            self.bar = tqdm(
                desc=stage, initial=self.count, unit=" passes", leave=False, disable=hidden
            )


_COUNTER: ContextVar[_Counter | None] = ContextVar("counter", default=None)


@contextmanager
def showing_progress(forced: bool = False) -> Iterator[None]:
    """Count the calls of `advance` within this block. An enclosing block keeps its own bar."""
    if _COUNTER.get() is not None:
        yield
        return
    counter = _Counter(forced)
    try:
        with set_within(_COUNTER, counter):
            yield
    finally:
        if counter.bar is not None:
            counter.bar.close()


@contextmanager
def hiding_progress() -> Iterator[None]:
    """For work that has a bar of its own."""
    with set_within(_COUNTER, None):
        yield


def advance(stage: str) -> None:
    """Report one more pass over the data."""
    counter = _COUNTER.get()
    if counter is not None:
        counter.advance(stage)
