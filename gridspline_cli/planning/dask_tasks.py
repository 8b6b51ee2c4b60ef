"""A plan's pieces as Dask tasks. Imported only when Dask is in use."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any
from uuid import uuid4

import dask
import dask.array
import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.handover import AT_ONCE
from gridspline_cli.engine.threads import ranges
from gridspline_cli.notes import setting
from gridspline_cli.planning.blocks import Block
from gridspline_cli.planning.plan import Piece, Plan, Values, tallies_of

#: Pieces under way for each thread of a cluster: enough that none waits, and no more to hold.
_AHEAD = 2


def lazy_outputs(plan: Plan, names: tuple[str, ...]) -> tuple[dict[str, Any], list[Any]]:
    """Some outputs that are computed together, as Dask arrays; and each piece's delayed tallies."""
    tasks, variables = _Tasks(), {name: plan.outputs[name] for name in names}
    finished = {
        tuple((span.start, span.stop) for span in piece.region.values()): tasks.of(piece)
        for piece in plan.pieces[names]()
    }
    if not finished:
        return {name: dask.array.empty(v.shape, dtype=v.dtype) for name, v in variables.items()}, []
    partition = [sorted(set(spans)) for spans in zip(*finished, strict=True)]
    arrays = {}
    for name, variable in variables.items():
        chunks = [
            dask.array.from_delayed(
                _task("output", partial(_output, name), finished[spans]),
                [stop - start for start, stop in spans],
                variable.dtype,
            )
            for spans in product(*partition)
        ]
        for spans in reversed(partition):  # one level of nested lists for each axis
            chunks = [chunks[rows] for rows in ranges(len(chunks), len(spans))]
        array = dask.array.block(chunks[0])
        arrays[name] = array.rechunk(array.chunksize)  # even chunks, which Zarr requires
    return arrays, [_task("tally", tallies_of, task) for task in finished.values()]


def run_on(client: Any, pieces: Iterable[Piece]) -> Iterator[tuple[Piece, list[Values]]]:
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
                self._block, self._read = block, _reading(block)
            parts.append(_task("sum", function, self._read))
        return _task("finish", piece.finish, parts)


def _reading(block: Block) -> Any:
    """The task that reads a block, some of whose slices may be Dask arrays.

    It depends on their chunks as they stand. Given the arrays, Dask would optimise each alone, and
    so compute a chunk of the input again for every block that overlaps it.
    """
    chunks = [
        [part.data.to_delayed(optimize_graph=False).tolist() for part in parts if part.chunks]
        for parts in block.slices
    ]
    # The task gets the chunks' values, so it must not carry their graphs as well.
    slices = [[_blank(part) if part.chunks else part for part in parts] for parts in block.slices]
    return _task("read", partial(_read, replace(block, slices=slices)), chunks)


def _output(name: str, values: list[Values]) -> Array:
    return next(arrays[name] for arrays, _ in values if name in arrays)


def _blank(variable: xr.Variable) -> xr.Variable:
    return xr.Variable(variable.dims, np.empty([0] * variable.ndim))


def _read(block: Block, chunks: list[list[Any]]) -> Array:
    slices = [
        [xr.Variable(parts[0].dims, np.block(nested)) for nested in computed] or parts
        for parts, computed in zip(block.slices, chunks, strict=True)
    ]
    return replace(block, slices=slices).read()


def _at_once(function: Callable[[Any], Any], argument: Any) -> Any:
    """Apply a function on the compiled code, as the call that described it would have."""
    with setting(AT_ONCE, True):
        return function(argument)


def _task(name: str, function: Callable[[Any], Any], argument: Any) -> Any:
    if AT_ONCE.get():
        function = partial(_at_once, function)
    # Named outright: hashing a function with its points or targets would cost more than it saves.
    key = f"gridspline-{name}-{uuid4().hex}"
    return dask.delayed(function, name=f"{key}-code", traverse=False)(argument, dask_key_name=key)
