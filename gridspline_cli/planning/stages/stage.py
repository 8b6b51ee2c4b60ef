"""A stage: one step on the way to a variable's results, which can make any box of them.

A stage computes nothing itself. For a box of its results it describes the `Work`: which blocks to
read, and the functions that make the results from them. A later stage asks the earlier ones for the
boxes that it needs, and appends a function of its own. So one piece of a plan holds every step for
its region, and no intermediate result is ever whole. The functions may run on another thread or
another machine, so they hold arrays and recipes, and never a stage.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.planning.blocks import (
    Budget,
    between,
    block_edges,
    grown,
    is_compressed,
    laid_out,
    moved,
    shape_of,
    split,
)
from gridspline_cli.planning.plan import Part
from gridspline_cli.planning.query import VALUE, Derivative
from gridspline_cli.planning.sources import Source
from gridspline_cli.planning.tallies import node_tally

#: A slice along each dimension of a stage's results.
Box = dict[str, slice]
#: The slices into which each dimension is cut. The first dimension varies slowest.
Cuts = dict[str, list[slice]]


class Values(NamedTuple):
    """One variable's results in a box."""

    #: The value and its derivatives, each with the stage's dimensions and then any components.
    arrays: dict[Derivative, Array]
    tally: Tally


class Named(NamedTuple):
    """An array whose last axes have these dimensions."""

    dims: Sequence[str]
    array: Array

    def against(self, dims: Collection[str]) -> Array:
        """A view that broadcasts against an array whose last axes have those `dims`."""
        leading = range(self.array.ndim - len(self.dims))
        return laid_out(self.array, [*leading, *self.dims], [*leading, *dims])


class Work(NamedTuple):
    """How to make a box: `finish` turns the results of the `parts` into each variable's values."""

    parts: Sequence[Part]
    finish: Callable[[list[Any]], list[Values]]

    def then(self, step: Callable[[list[Values]], list[Values]]) -> "Work":
        """This work, and then a step on its values."""
        return Work(self.parts, partial(_in_turn, self.finish, step))

    @staticmethod
    def together(works: Sequence["Work"]) -> "Work":
        """All these works, whose values come in one list."""
        finishes = [(len(work.parts), work.finish) for work in works]
        return Work([part for work in works for part in work.parts], partial(_each, finishes))


class Stage(ABC):
    """A step whose results have the dimensions and lengths in `sizes`, in that order."""

    sizes: dict[str, int]
    #: The bytes that a later stage should hold of these results at once.
    room: int

    @abstractmethod
    def cuts(self) -> Cuts:
        """Cuts whose boxes fit in memory, and read the input cheaply."""

    @abstractmethod
    def work(self, box: Box) -> Work:
        """How to make the results in any box. It reads no block that is too large for memory."""

    def works(self) -> Iterator[tuple[Box, Work]]:
        """How to make all the results, a box at a time."""
        if all(self.sizes.values()):
            for box in boxes(self.cuts()):
                yield box, self.work(box)

    def shape(self, box: Box) -> list[int]:
        """The shape of the results in a box."""
        return shape_of([box[dim] for dim in self.sizes])


def boxes(cuts: Cuts) -> Iterator[Box]:
    """Every combination of the cuts."""
    return (dict(zip(cuts, slices, strict=True)) for slices in product(*cuts.values()))


def longest(slices: Sequence[slice]) -> int:
    """The length of the longest of some cuts."""
    return max(shape_of(slices), default=1)


def finer(cuts: Cuts, dims: Collection[str], most: int) -> Cuts:
    """The cuts, divided further along `dims` until a box has at most `most` nodes along those.

    The last of `dims` are kept longest, since they are contiguous in memory and in files.
    """
    tile = grown([longest(cuts[dim]) for dim in dims], [1] * len(dims), most)
    return cuts | {
        dim: [part for rows in cuts[dim] for part in split(rows, size)]
        for dim, size in zip(dims, tile, strict=True)
    }


def in_parts(stage: Stage, box: Box, cuts: Cuts, work_of: Callable[[Box], Work]) -> Work:
    """The work for a box of one variable that may be larger than `cuts` allow: done in parts."""
    within = {dim: _cut(box[dim], cuts.get(dim, [box[dim]])) for dim in stage.sizes}
    parts = list(boxes(within))
    if len(parts) == 1:
        return work_of(box)
    places = [tuple(moved(rows, -box[dim].start) for dim, rows in part.items()) for part in parts]
    return Work.together(list(map(work_of, parts))).then(partial(_pasted, stage.shape(box), places))


def _cut(rows: slice, cuts: list[slice]) -> list[slice]:
    if rows.stop - rows.start <= longest(cuts):
        return [rows]
    overlaps = (slice(max(rows.start, cut.start), min(rows.stop, cut.stop)) for cut in cuts)
    return [part for part in overlaps if part.start < part.stop]


def _pasted(shape: list[int], places: list[tuple[slice, ...]], parts: list[Values]) -> list[Values]:
    first = parts[0].arrays[VALUE]
    full = (*shape, *first.shape[len(shape) :])
    arrays = {derivative: np.empty(full, first.dtype) for derivative in parts[0].arrays}
    for place, part in zip(places, parts, strict=True):
        for derivative, array in part.arrays.items():
            arrays[derivative][place] = array
    return [Values(arrays, sum((part.tally for part in parts), Tally()))]


def _in_turn(first: Callable[[Any], Any], second: Callable[[Any], Any], results: Any) -> Any:
    return second(first(results))


def _each(finishes: list[tuple[int, Callable[..., Any]]], results: list[Any]) -> list[Values]:
    values, start = [], 0
    for count, finish in finishes:
        values += finish(results[start : start + count])
        start += count
    return values


def only(results: list[Values]) -> list[Values]:
    """The `finish` of a work whose one part gives finished values."""
    return results


# --- The stage of a variable that is not interpolated along any of its own axes.


class StoredNodes(Stage):
    """A source's decoded nodes, for a later stage to work on."""

    def __init__(self, source: Source, budget: Budget) -> None:
        self.source, self.budget, self.sizes = source, budget, source.carried_sizes
        # The blocks are the results, so they may take the share of both. That is only worth it if
        # smaller boxes would inflate a chunk several times.
        is_costly = is_compressed(source.variable) or source.is_lazy
        self.room = budget.block + budget.results if is_costly else 2 * budget.preferred

    def cuts(self) -> Cuts:
        variable, shape = self.source.variable, self.source.block_shape(self.budget)
        return {
            dim: between(block_edges(variable, axis, shape[axis]))
            for axis, dim in enumerate(self.sizes)
        }

    def work(self, box: Box) -> Work:
        block = self.source.block([box[dim] for dim in self.sizes])
        return Work([(block, partial(_as_values, self.source.is_data))], only)


def _as_values(is_data: bool, nodes: Array) -> Values:
    return Values({VALUE: nodes}, node_tally(nodes) if is_data else Tally())
