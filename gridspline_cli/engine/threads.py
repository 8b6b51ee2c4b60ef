"""Work shared among ordinary threads. NumPy and the kernels release the GIL, so they run at once.

One pool serves the whole process. The calling thread always works too, and never waits for a
helper that has not begun, so calls may nest, and may come from Dask's threads, without deadlock.
"""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from functools import cache
from numbers import Integral
from typing import TypeVar

from gridspline_cli.errors import CallError

T = TypeVar("T")
R = TypeVar("R")


def thread_count(threads: int | None) -> int:
    """`threads` or, by default, all the cores that this process may use."""
    if threads is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if not isinstance(threads, Integral) or threads < 1:
        raise CallError(f"threads is {threads!r}; it must be a whole number, 1 or more")
    return int(threads)


@cache
def _pool() -> ThreadPoolExecutor:
    # Threads start only on need. Four a core leave room for helpers that wait on a disk.
    return ThreadPoolExecutor(4 * thread_count(None), "gridspline")


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_threads(work: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """`[work(item) for item in items]`, on up to this many threads.

    Every thread sees the caller's context variables, such as NumPy's handling of errors.
    After an error no further item is begun, and the error of the earliest item is raised.
    """
    if threads == 1 or len(items) <= 1:
        return [work(item) for item in items]
    waiting = deque(enumerate(items))
    results: dict[int, R] = {}
    errors: dict[int, BaseException] = {}

    def take_items() -> None:
        while not errors:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[index] = work(item)
            except BaseException as error:  # raised again by the caller
                errors[index] = error

    helpers = []
    with suppress(RuntimeError):  # at exit no thread can be started, and the caller does it all
        for _ in range(min(threads, len(items)) - 1):
            helpers.append(_pool().submit(copy_context().run, take_items))
    take_items()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    if errors:
        raise errors[min(errors)]
    # Popped, since a cancelled helper refers to `results` until the pool has dropped it.
    return [results.pop(index) for index in range(len(items))]


def ranges(count: int, size: int) -> list[slice]:
    """Spans of at most `size` indices that cover `range(count)`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
