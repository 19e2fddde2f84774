"""Settings that belong to the whole process, which a call may hold for a while but must leave as it found them.

Calls on several threads overlap and end in any order. So only the first to begin saves a setting, and it is
restored once.
"""

import contextlib
import functools
import gc
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any


class _SharedSetting:
    """A context that any number of threads may be in. `make` gives the context that they all share."""

    def __init__(self, make: Callable[[], contextlib.AbstractContextManager[Any]]):
        self._make, self._lock, self._stack = make, threading.Lock(), contextlib.ExitStack()
        self._holders = 0
        self.threads: set[int] = set()  # all that have entered since it was last free

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self.threads.clear()
                self._stack.enter_context(self._make())
            self._holders += 1
            self.threads.add(threading.get_ident())

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._stack.close()


@contextlib.contextmanager
def _collector_off() -> Iterator[None]:
    running = gc.isenabled()
    gc.disable()
    yield
    if running:
        gc.enable()


@contextlib.contextmanager
def _filters_restored() -> Iterator[None]:
    """Remove the filters that pandas and others leave behind when two threads are in `catch_warnings` at once."""
    before = list(warnings.filters)
    yield
    if len(_warning_filters.threads) > 1:
        warnings.filters = [each for each in warnings.filters if each in before]


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController  # not at the top: importing it sets an environment variable

    return ThreadpoolController()


# Importing and tracing make millions of lasting objects, which the garbage collector would scan again and again.
paused_collector = _SharedSetting(_collector_off)
_warning_filters = _SharedSetting(_filters_restored)
_limiting_blas = threading.Lock()  # only the thread that has limited BLAS can undo that


@contextlib.contextmanager
def reading_tables() -> Iterator[None]:
    """Surround, or decorate, a public call that uses pandas, so that threads leave no warning filter behind."""
    with _warning_filters:
        yield


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Surround, or decorate, a public call that fits or predicts. It leaves no warning filter behind.

    Meanwhile BLAS has one thread: XLA already spreads the work over the cores, and idle BLAS threads spin against it.
    """
    with _warning_filters, contextlib.ExitStack() as stack:
        if _limiting_blas.acquire(blocking=False):
            stack.callback(_limiting_blas.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield
