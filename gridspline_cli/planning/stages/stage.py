"""A stage: one step on the way to a variable's results, which can make any region of them.

A stage computes nothing itself. For a region of its results it describes a `Piece`: which blocks to
read, and the functions that make the results from them. A later stage asks the earlier ones for the
regions that it needs, and appends a function of its own. So one piece of a plan holds every step
for its region, and no intermediate result is ever whole.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.recipe import Clip, Tally
from gridspline_cli.planning.blocks import (
    Budget,
    Region,
    RegionByDim,
    between,
    block_edges,
    grown,
    shape_of,
    split,
)
from gridspline_cli.planning.derivatives import VALUE
from gridspline_cli.planning.plan import Piece, Step, Values
from gridspline_cli.planning.sources import Source
from gridspline_cli.planning.tallies import node_tally

#: The spans into which each dimension is divided. The first dimension varies slowest.
Partition = dict[str, list[slice]]


class Stage(ABC):
    """A step whose results have the dimensions and lengths in `sizes`, in that order."""

    sizes: dict[str, int]
    #: The bytes that a later stage should hold of these results at once.
    room: int

    @abstractmethod
    def partition(self) -> Partition:
        """A partition whose regions fit in memory, and read the input cheaply."""

    @abstractmethod
    def piece(self, region: RegionByDim) -> Piece:
        """How to make the results in any region. It reads no block that is too large for memory."""

    def pieces(self) -> Iterator[Piece]:
        """How to make all the results, a region at a time."""
        return map(self.piece, regions_of(self.partition()) if all(self.sizes.values()) else ())

    def shape(self, region: RegionByDim) -> list[int]:
        """The shape of the results in a region."""
        return shape_of([region[dim] for dim in self.sizes])

    def in_parts(
        self, region: RegionByDim, partition: Partition, piece_of: Callable[[RegionByDim], Piece]
    ) -> Piece:
        """The piece for one variable in a region, done in parts if `partition` has smaller ones."""
        within = {d: _divided(region[d], partition.get(d, [region[d]])) for d in self.sizes}
        return replace(side_by_side(within, piece_of), region=region)


class StoredNodes(Stage):
    """A source's decoded nodes, for a later stage to work on."""

    def __init__(self, source: Source, budget: Budget) -> None:
        self.source, self.budget, self.sizes = source, budget, source.carried_sizes
        # Input and results are one array here, which may take both budgets. That only pays if
        # smaller regions would inflate a chunk several times.
        self.room = budget.block + budget.results if source.is_costly else 2 * budget.preferred

    def partition(self) -> Partition:
        variable, shape = self.source.variable, self.source.block_shape(self.budget)
        return {d: between(block_edges(variable, a, shape[a])) for a, d in enumerate(self.sizes)}

    def piece(self, region: RegionByDim) -> Piece:
        block = self.source.block([region[dim] for dim in self.sizes])
        return Piece(region, [(block, partial(_as_values, self.source.is_data))])


class WithStep(Stage):
    """The results of `inner`, after a step that keeps their shape. `step_for` takes a region."""

    def __init__(self, inner: Stage, step_for: Callable[[RegionByDim], Step]) -> None:
        self.inner, self.step_for, self.sizes, self.room = inner, step_for, inner.sizes, inner.room

    def partition(self) -> Partition:
        return self.inner.partition()

    def piece(self, region: RegionByDim) -> Piece:
        return self.inner.piece(region).then(self.step_for(region))

    def pieces(self) -> Iterator[Piece]:
        return (piece.then(self.step_for(piece.region)) for piece in self.inner.pieces())


def early_clip(clip: Clip) -> Clip:
    """The clip for a stage that is not a variable's last: by cell if asked, but never by range.

    Only the last may clip to a range, as it needs the values as they are. But each holds its
    results to the corners of its own cells, which a later one does not know.
    """
    return clip if clip == "cell" else None


def side_by_side(spans: Partition, piece_of: Callable[[RegionByDim], Piece]) -> Piece:
    """One variable's pieces in every combination of these spans, as one array."""
    pieces = list(map(piece_of, regions_of(spans)))
    if len(pieces) == 1:
        return pieces[0]
    edges = [np.cumsum([0, *shape_of(along)]) for along in spans.values()]
    paste = partial(_pasted, [int(e[-1]) for e in edges], list(product(*map(between, edges))))
    return Piece.together({}, pieces).then(paste)


def regions_of(partition: Partition) -> Iterator[RegionByDim]:
    """Every combination of a partition's spans."""
    return (dict(zip(partition, spans, strict=True)) for spans in product(*partition.values()))


def longest(spans: Sequence[slice]) -> int:
    """The length of the longest span."""
    return max(shape_of(spans), default=1)


def finer(partition: Partition, dims: Collection[str], most: int) -> Partition:
    """The partition, divided further along `dims` until a region has at most `most` nodes there.

    The last of `dims` are kept longest, since they are contiguous in memory and in files.
    """
    shape = grown([longest(partition[dim]) for dim in dims], [1] * len(dims), most)
    return partition | {
        dim: [part for span in partition[dim] for part in split(span, size)]
        for dim, size in zip(dims, shape, strict=True)
    }


def _divided(span: slice, by: list[slice]) -> list[slice]:
    if span.stop - span.start <= longest(by):
        return [span]
    overlaps = (slice(max(span.start, other.start), min(span.stop, other.stop)) for other in by)
    return [part for part in overlaps if part.start < part.stop]


def _pasted(shape: list[int], slots: list[Region], parts: list[Values]) -> list[Values]:
    first = parts[0].arrays[VALUE]
    full = (*shape, *first.shape[len(shape) :])
    arrays = {derivative: np.empty(full, first.dtype) for derivative in parts[0].arrays}
    for slot, part in zip(slots, parts, strict=True):
        for derivative, array in part.arrays.items():
            arrays[derivative][slot] = array
    return [Values(arrays, sum((part.tally for part in parts), Tally()))]


def _as_values(is_data: bool, nodes: Array) -> Values:
    return Values({VALUE: nodes}, node_tally(nodes) if is_data else Tally())
