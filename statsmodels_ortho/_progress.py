"""Progress bars. For work of unknown length, one appears only once the work has proved long."""

from __future__ import annotations

import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

from ._context import set_within

DELAY, _TICK = 2.0, 1.0


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _is_shown(wanted: bool | None) -> bool:
    """By default progress is shown in terminals and notebooks, and not when piped."""
    if wanted is not None:
        return wanted
    return _in_notebook() or bool(getattr(sys.stderr, "isatty", bool)())


def _new_bar(**options: object) -> Any:
    if _in_notebook() and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm
    # tqdm's monitor is a thread that would outlive the bar.
    return type("Bar", (tqdm,), {"monitor_interval": 0})(**options)


class _Counter:
    """Shows the stage last reported. A thread keeps the clock running through long steps."""

    def __init__(self, delay: float) -> None:
        self._due = time.monotonic() + delay
        self._lock = threading.Lock()
        self._done = threading.Event()
        self._counts: Counter[str] = Counter()
        self._stage, self._shown = "Working", ""
        self._total: int | None = None
        self._bar: Any = None
        self._paused = False
        threading.Thread(target=self._tick, daemon=True).start()

    def _tick(self) -> None:
        while not self._done.wait(_TICK):
            self._show(redraw=True)

    def _show(self, redraw: bool = False) -> None:
        with self._lock:
            if self._paused or self._done.is_set() or time.monotonic() < self._due:
                return
            stage = self._stage
            count = self._counts[stage]
            if stage != self._shown:
                self._hide()
                self._shown, self._bar = stage, _new_bar(
                    desc=stage, initial=count, total=self._total, unit=" passes", leave=False,
                    bar_format=None if count else "{desc} [{elapsed}]",
                )  # fmt: skip
            self._bar.total = self._total
            self._bar.update(count - self._bar.n)
            if redraw:
                self._bar.refresh()

    def _hide(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._shown = None, ""

    def advance(self, stage: str, count: int, total: int | None) -> None:
        self._counts[stage] += count
        self._stage, self._total = stage, total
        self._show()

    def pause(self, paused: bool) -> None:
        with self._lock:
            self._paused, self._due = paused, time.monotonic() + DELAY
            self._hide()

    def close(self) -> None:
        self._done.set()
        self.pause(True)


# False within a block whose progress is not shown.
_COUNTER: ContextVar[_Counter | bool | None] = ContextVar("counter", default=None)


@contextmanager
def showing_progress(wanted: bool | None = None, at_once: bool = False) -> Iterator[None]:
    """Show the calls of `advance` within this block. An enclosing block keeps its own choice."""
    if _COUNTER.get() is not None:
        yield
        return
    counter = _is_shown(wanted) and _Counter(0.0 if at_once else DELAY)
    try:
        with set_within(_COUNTER, counter):
            yield
    finally:
        if counter:
            counter.close()


@contextmanager
def hiding_progress() -> Iterator[None]:
    """For work that is counted as a whole."""
    with set_within(_COUNTER, False):
        yield


@contextmanager
def counting_draws(
    total: int, title: str, wanted: bool | None, unit: str = "draw"
) -> Iterator[Any]:
    """Yield a bar of known length, in the place of any other."""
    counter = _COUNTER.get()
    if isinstance(counter, _Counter):
        counter.pause(True)
    try:
        with _new_bar(total=total, desc=title, unit=unit, disable=not _is_shown(wanted)) as bar:
            yield bar
    finally:
        if isinstance(counter, _Counter):
            counter.pause(False)


def advance(stage: str, count: int = 1, total: int | None = None) -> None:
    """Report further passes over the data, and how many the stage is now expected to take."""
    counter = _COUNTER.get()
    if isinstance(counter, _Counter):
        counter.advance(stage, count, total)
