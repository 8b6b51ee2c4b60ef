"""A result that is described but not computed: its pieces, and running them in bounded memory."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.fields.execution.blocks import Block
from gridspline_cli.fields.execution.tiling import Region, shape_of

#: The values of each of a job's outputs in one region, and what happened to them.
Finished = tuple[list[Array], Tally]

_LEAST_CHUNK = 1 << 14


@dataclass(frozen=True, eq=False)
class Piece:
    """One region of a job's outputs: a function of each block, and one of all their results."""

    names: tuple[str, ...]
    region: Region
    parts: Sequence[tuple[Block, Callable[[Array], Any]]]
    finish: Callable[[list[Any]], Finished]


@dataclass(frozen=True)
class Job:
    """The outputs that come from one source. Its pieces tile them, in rows and columns."""

    names: tuple[str, ...]
    pieces: Callable[[], Iterator[Piece]]
    #: Whether the source is a Dask array.
    is_lazy: bool = False


#: Computes pieces, and gives each with its results, in order.
Runner = Callable[[Iterable[Piece]], Iterator[tuple[Piece, Finished]]]


def run_here(pieces: Iterable[Piece]) -> Iterator[tuple[Piece, Finished]]:
    """Compute on a second thread while this one reads, and its caller writes.

    All files are thus used from one thread, which NetCDF's library requires.
    """
    waiting: deque[tuple[Piece, Future[Finished]]] = deque()
    pool = ThreadPoolExecutor(1)
    current, nodes, busy = None, np.empty(0), None
    try:
        for piece in pieces:
            parts = []
            for block, function in piece.parts:
                if block is not current:
                    current, nodes = block, np.empty(0)  # let go of one before reading the next
                    nodes = block.read()
                if busy:
                    busy.result()
                parts.append(busy := pool.submit(function, nodes))
                while waiting:
                    done, future = waiting.popleft()
                    yield done, future.result()
            waiting.append((piece, pool.submit(partial(_finished, piece.finish, parts))))
        for done, future in waiting:
            yield done, future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _finished(finish: Callable[[list[Any]], Finished], parts: list[Future[Any]]) -> Finished:
    return finish([part.result() for part in parts])


def only(results: list[Finished]) -> Finished:
    """Finish a piece whose one block gave finished results."""
    return results[0]


@dataclass
class Plan:
    """`dataset` is the result, with placeholders for the outputs of the `jobs`."""

    dataset: xr.Dataset
    jobs: list[Job]
    tallies: defaultdict[str, Tally] = field(default_factory=lambda: defaultdict(Counter))

    @property
    def outputs(self) -> list[str]:
        """The variables that are still to be computed."""
        return [name for job in self.jobs for name in job.names]

    def piece_shapes(self) -> dict[str, list[int]]:
        """The usual shape in which each output arrives. Chunks of that shape are written once."""
        shapes: dict[str, list[int]] = {}
        for job in self.jobs:
            if piece := next(job.pieces(), None):
                shape = shape_of(piece.region)
                if prod(shape) >= _LEAST_CHUNK:
                    shapes |= dict.fromkeys(job.names, shape)
        return shapes

    def values(self, run: Runner = run_here) -> Iterator[tuple[str, Region, Array]]:
        """Compute the outputs, a region at a time."""
        for piece, (arrays, tally) in run(piece for job in self.jobs for piece in job.pieces()):
            self.tallies[piece.names[0]] += tally
            for name, array in zip(piece.names, arrays, strict=True):
                yield name, piece.region, array

    def gathered(self, run: Runner = run_here) -> xr.Dataset:
        """The result, in memory."""
        variables = self.dataset.variables
        arrays = {
            name: np.empty(variables[name].shape, variables[name].dtype) for name in self.outputs
        }
        for name, region, array in self.values(run):
            if array.shape == arrays[name].shape and array.flags.c_contiguous:
                arrays[name] = array
            else:
                arrays[name][region] = array
        return self.filled(arrays)

    def filled(self, arrays: dict[str, Any]) -> xr.Dataset:
        """The result, with these arrays for placeholders."""
        dataset = self.dataset.copy()
        for name, array in arrays.items():
            dataset.variables[name].data = array
        return dataset
