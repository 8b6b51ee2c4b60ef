"""A plan's pieces as Dask tasks. Imported only when Dask is in use."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import product
from typing import Any
from uuid import uuid4

import dask
import dask.array

from gridspline_cli.fields.execution.blocks import Block
from gridspline_cli.fields.execution.plan import Finished, Job, Piece, Plan

#: Pieces under way for each thread of a cluster: enough that none waits, and no more to hold.
_AHEAD = 2


def lazy_outputs(plan: Plan, job: Job) -> tuple[dict[str, Any], list[Any]]:
    """A job's outputs as Dask arrays, and the delayed tally of each piece."""
    tasks = _Tasks()
    finished = {tuple((s.start, s.stop) for s in p.region): tasks.of(p) for p in job.pieces()}
    variables = [plan.dataset.variables[name] for name in job.names]
    if not finished:
        empty = {
            n: dask.array.empty(v.shape, dtype=v.dtype)
            for n, v in zip(job.names, variables, strict=True)
        }
        return empty, []
    cuts = [sorted(set(spans)) for spans in zip(*finished, strict=True)]
    arrays = {}
    for index, (name, variable) in enumerate(zip(job.names, variables, strict=True)):
        nested = [
            dask.array.from_delayed(
                finished[spans][0][index], [stop - start for start, stop in spans], variable.dtype
            )
            for spans in product(*cuts)
        ]
        for spans in reversed(cuts):
            nested = [nested[i : i + len(spans)] for i in range(0, len(nested), len(spans))]
        array = dask.array.block(nested[0])
        arrays[name] = array.rechunk(array.chunksize)  # even chunks, which Zarr requires
    return arrays, [task[1] for task in finished.values()]


def run_on(client: Any, pieces: Iterable[Piece]) -> Iterator[tuple[Piece, Finished]]:
    """A `Runner` whose workers read their own blocks, and send back only results."""
    tasks = _Tasks()
    ahead = _AHEAD * max(sum(client.nthreads().values()), 1)
    waiting: deque[tuple[Piece, Any]] = deque()
    for piece in pieces:
        waiting.append((piece, client.compute(tasks.of(piece), optimize_graph=False)))
        if len(waiting) > ahead:
            done, future = waiting.popleft()
            yield done, future.result()
    while waiting:
        done, future = waiting.popleft()
        yield done, future.result()


class _Tasks:
    """Turns pieces into tasks. Consecutive ones that share a block share the task that reads it."""

    def __init__(self) -> None:
        self._block: Block | None = None
        self._read: Any = None

    def of(self, piece: Piece) -> Any:
        parts = []
        for block, function in piece.parts:
            if block is not self._block:
                self._block, self._read = block, _task("read", block.assemble, block.slices)
            parts.append(_task("sum", function, self._read))
        return _task("finish", piece.finish, parts)


def _task(name: str, function: Callable[[Any], Any], argument: Any) -> Any:
    # Named outright: hashing a function with its points or targets would cost more than it saves.
    key = f"gridspline-{name}-{uuid4().hex}"
    return dask.delayed(function, name=f"{key}-code", traverse=False)(argument, dask_key_name=key)
