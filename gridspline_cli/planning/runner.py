"""Running a plan's pieces in this process, so that reading, computing and writing overlap."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import partial
from math import prod
from typing import Any
from weakref import WeakSet

from gridspline_cli.engine.arrays import Array
from gridspline_cli.planning.blocks import Block, shape_of
from gridspline_cli.planning.plan import Piece, Runner, Values

#: Small pieces may be under way together until their blocks, or their results, take this much. It
#: comes out of the 400 MB that are allowed beside --memory.
_QUEUED_BYTES = 64 << 20
#: The most parts, and the most pieces, that are under way. Each has steps that use one thread, and
#: with a few at once some other step always fills the idle cores.
_MOST_QUEUED = 4


def local_runner(threads: int, shares_reading: bool = False) -> Runner:
    """What runs pieces here. With one thread, no two are computed at once.

    `shares_reading` says that the files may be read from any thread. Our own readers allow that,
    but a caller's dataset may not.
    """
    return partial(_run, _MOST_QUEUED if threads > 1 else 1, shares_reading and threads > 1)


def run_in_turn(pieces: Iterable[Piece]) -> Iterator[tuple[Piece, list[Values]]]:
    """A `Runner` for small jobs, which would take longer to start a thread than to finish."""
    for piece in pieces:
        yield piece, piece.finish([function(block.read()) for block, function in piece.parts])


def _run(
    depth: int, shares_reading: bool, pieces: Iterable[Piece]
) -> Iterator[tuple[Piece, list[Values]]]:
    """Decode and compute on other threads, while this one reads ahead and its caller writes.

    If blocks and results are large, reading keeps one block ahead and writing one piece behind.
    Small compressed blocks may be read by the other threads too, since each has too few chunks to
    keep all cores inflating. Consecutive parts may share a block. A task waits only for tasks that
    were submitted before it, so none can deadlock.
    """
    computing, unwritten = _Queue(depth), _Queue(depth)
    pool = ThreadPoolExecutor(depth)
    current: Block | None = None
    nodes: Future[Array] | None = None
    reads: WeakSet[Future[Array]] = WeakSet()
    try:
        for piece in pieces:
            parts, result_bytes = [], 4 * prod(shape_of(piece.region.values())) * len(piece.names)
            for block, function in piece.parts:
                size, stored = result_bytes, None
                if block is not current:
                    current, nodes = block, None  # let go of one before reading the next
                    size = max(size, block.stored_bytes)
                    if not (shares_reading and block.is_compressed and 2 * size <= _QUEUED_BYTES):
                        stored = block.stored()
                for _, future in computing.make_room(size):
                    future.result()
                if stored is not None:
                    nodes = pool.submit(copy_context().run, block.decode, stored)
                elif nodes is None:
                    reads.add(nodes := pool.submit(copy_context().run, block.read))
                parts.append(pool.submit(copy_context().run, _applied, function, nodes))
                computing.add(None, parts[-1], size)
            finished = pool.submit(copy_context().run, _finished, piece.finish, parts)
            for done, future in unwritten.make_room(result_bytes):
                yield done, future.result()
            unwritten.add(piece, finished, result_bytes)
        for done, future in unwritten.make_room(_QUEUED_BYTES + 1):
            yield done, future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        wait([read for read in reads if not read.cancelled()])  # no file is in use after the job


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


def _finished(
    finish: Callable[[list[Any]], list[Values]], parts: list[Future[Any]]
) -> list[Values]:
    results = [part.result() for part in parts]
    parts.clear()  # the futures would keep the parts' results until the next piece begins
    return finish(results)
