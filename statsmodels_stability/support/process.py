"""Borrow process-wide settings so that overlapping threads leave them as they were."""

import os
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

_WARNINGS, _STREAMS = threading.RLock(), threading.RLock()


@contextmanager
def silenced(message: str = "") -> Iterator[None]:
    """Ignore floating-point errors, and warnings that start with `message`."""
    with _WARNINGS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", message)
        yield


@contextmanager
def muted() -> Iterator[None]:
    """Discard what compiled code writes to the terminal, which no Python stream sees."""
    with _STREAMS, open(os.devnull, "wb", buffering=0) as void, ExitStack() as restoring:
        for stream in (1, 2):
            with suppress(OSError):  # A windowed program may have no such stream.
                original = os.dup(stream)
                restoring.callback(os.close, original)
                restoring.callback(os.dup2, original, stream)
                os.dup2(void.fileno(), stream)
        yield


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SharedLimit:
    """Holds a process-wide BLAS to one thread, from the first entry to the last exit.

    A thread of its own sets and lifts the limit, as threadpoolctl ties a limit to its thread.
    """

    def __init__(self) -> None:
        self._lock, self._holding, self._users = threading.Lock(), ExitStack(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                holder, limits = self._holding.enter_context(ThreadPoolExecutor(1)), ExitStack()
                self._holding.callback(lambda: holder.submit(limits.close).result())
                holder.submit(lambda: limits.enter_context(_blas().limit(limits=1))).result()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._holding.close()


_SHARED_LIMIT = _SharedLimit()


@contextmanager
def one_thread() -> Iterator[None]:
    """Run BLAS on one thread, whether its setting is shared or belongs to the calling thread."""
    # With no other thread, no other audit can overlap this one.
    shared = _SHARED_LIMIT if threading.active_count() > 1 else nullcontext()
    with shared, _blas().limit(limits=1):
        yield
