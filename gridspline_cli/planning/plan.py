"""A result that is described but not yet computed, and computing it in bounded memory.

A `Plan` has jobs, and a `Job` makes some of the output variables. It is cut into pieces, and a
`Piece` makes one region of those outputs from a few blocks of the input. Pieces do not depend on
each other, so they can run in this process or as Dask tasks.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.planning.blocks import Block, Region, shape_of

#: A block, and the function that is applied to its nodes once they are read.
Part = tuple[Block, Callable[[Array], Any]]

#: Chunks of fewer values than this make a file slow to read, so such pieces do not set its chunks.
_LEAST_CHUNK = 1 << 14


class Finished(NamedTuple):
    """What a piece gives."""

    #: The values of each of the job's outputs, in the piece's region.
    arrays: list[Array]
    #: What happened to them, under the name of each variable.
    tallies: dict[str, Tally]


@dataclass(frozen=True, eq=False)
class Piece:
    """One region of the outputs `names`. `finish` makes it from the results of all the `parts`."""

    names: tuple[str, ...]
    region: Region
    parts: Sequence[Part]
    finish: Callable[[list[Any]], Finished]


@dataclass(frozen=True)
class Job:
    """Outputs that are computed together. Its pieces tile them, in rows and columns."""

    names: tuple[str, ...]
    pieces: Callable[[], Iterator[Piece]]
    #: Whether its input is a Dask array.
    is_lazy: bool = False


#: Computes pieces, and gives each with its results, in order.
Runner = Callable[[Iterable[Piece]], Iterator[tuple[Piece, Finished]]]


@dataclass
class Plan:
    """`dataset` is the result, with placeholders that hold no memory for the `jobs`' outputs."""

    dataset: xr.Dataset
    jobs: list[Job]
    #: For each variable, what has happened to its results so far.
    tallies: defaultdict[str, Tally] = field(default_factory=lambda: defaultdict(Tally))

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

    def values(self, run: Runner) -> Iterator[tuple[str, Region, Array]]:
        """Compute the outputs, a region at a time."""
        for piece, (arrays, tallies) in run(piece for job in self.jobs for piece in job.pieces()):
            self.count(tallies)
            for name, array in zip(piece.names, arrays, strict=True):
                yield name, piece.region, array

    def count(self, tallies: Mapping[str, Tally]) -> None:
        """Add one piece's tallies to the plan's."""
        for name, tally in tallies.items():
            self.tallies[name] += tally

    def gathered(self, run: Runner) -> xr.Dataset:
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
