"""A limit on the threads of the linear algebra libraries, which the whole process shares."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_LOCK = threading.Lock()
_LIMITS: list[Any] = []  # those in force; only the first knows the user's own settings


@cache
def _pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep to one thread. If such blocks overlap, the last to end restores the user's settings."""
    with _LOCK:
        _LIMITS.append(_pools().limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            _LIMITS.pop().restore_original_limits()
