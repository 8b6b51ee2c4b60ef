"""Running a plan's pieces in this process, so that reading, computing and writing overlap."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from math import prod
from typing import Any

from gridspline_cli.engine.arrays import Array
from gridspline_cli.fields.execution.blocks import Block
from gridspline_cli.fields.execution.plan import Finished, Piece, Runner
from gridspline_cli.fields.execution.tiling import shape_of

#: Small pieces may be under way together until their blocks, or their results, take this much. It
#: comes out of the 400 MB that are allowed beside --memory.
_QUEUED_BYTES = 64 << 20
#: The most parts, and the most pieces, that are under way. Each has steps that use one thread, and
#: with a few at once some other step always fills the idle cores.
_MOST_QUEUED = 4


def local_runner(threads: int) -> Runner:
    """What runs pieces here. With one thread, no two are computed at once."""
    return partial(_run, _MOST_QUEUED if threads > 1 else 1)


def _run(depth: int, pieces: Iterable[Piece]) -> Iterator[tuple[Piece, Finished]]:
    """Decode and compute on other threads, while this one reads ahead and its caller writes.

    All files are thus used from one thread, which NetCDF's library requires. If blocks and results
    are large, reading keeps one block ahead and writing one piece behind. Consecutive parts may
    share a block. A task waits only for tasks that were submitted before it, so none can deadlock.
    """
    computing, unwritten = _Queue(depth), _Queue(depth)
    pool = ThreadPoolExecutor(depth)
    current: Block | None = None
    nodes: Future[Array] | None = None
    try:
        for piece in pieces:
            parts, result_bytes = [], 4 * prod(shape_of(piece.region)) * len(piece.names)
            for block, function in piece.parts:
                stored = []
                if block is not current:
                    current, nodes = block, None  # let go of one before reading the next
                    stored = block.stored()
                size = max(sum(array.nbytes for array in stored), result_bytes)
                for _, future in computing.make_room(size):
                    future.result()
                nodes = nodes or pool.submit(copy_context().run, block.decode, stored)
                parts.append(pool.submit(_applied, function, nodes))
                computing.add(None, parts[-1], size)
            finished = pool.submit(_finished, piece.finish, parts)
            for done, future in unwritten.make_room(result_bytes):
                yield done, future.result()
            unwritten.add(piece, finished, result_bytes)
        for done, future in unwritten.make_room(_QUEUED_BYTES + 1):
            yield done, future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class _Queue:
    """Tasks that are under way, oldest first, each with the bytes that it holds."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._entries: deque[tuple[Any, Future[Any], int]] = deque()

    def add(self, owner: Any, future: Future[Any], size: int) -> None:
        self._entries.append((owner, future, size))

    def make_room(self, size: int) -> Iterator[tuple[Any, Future[Any]]]:
        """Take out the oldest tasks: those that are done, and those that must be to fit `size`."""
        while entries := self._entries:
            is_full = (
                len(entries) >= self._depth or size + sum(e[2] for e in entries) > _QUEUED_BYTES
            )
            if not is_full and not entries[0][1].done():
                return
            yield entries.popleft()[:2]


def _applied(function: Callable[[Array], Any], nodes: Future[Array]) -> Any:
    return function(nodes.result())


def _finished(finish: Callable[[list[Any]], Finished], parts: list[Future[Any]]) -> Finished:
    results = [part.result() for part in parts]
    parts.clear()  # the futures would keep the parts' results until the next piece begins
    return finish(results)
