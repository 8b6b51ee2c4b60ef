"""A result that is described but not yet computed, and computing it in bounded memory.

A `Plan` is cut into pieces, and a `Piece` makes one region of some outputs from a few blocks of the
input. Pieces do not depend on each other, so they can run in this process or as Dask tasks.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.planning.blocks import Block, Region, RegionByDim, each_to_its_own, shape_of

#: Chunks of fewer values than this make a file slow to read, so such pieces do not set its chunks.
_LEAST_CHUNK = 1 << 14


class Values(NamedTuple):
    """One variable's results in a region, and what happened to them."""

    #: Between stages, the value and its derivatives, by `Derivative`. Each has the stage's
    #: dimensions and then any components. In the end, the variable's outputs, by name.
    arrays: dict[Any, Array]
    tally: Tally


#: Turns the values of some variables into the next ones on their way.
Step = Callable[[list[Values]], list[Values]]


@dataclass(frozen=True, eq=False)
class Piece:
    """How to make one region of results.

    Each of the `parts` is a block and a function of its nodes. `finish` turns what those functions
    give into the values of each variable. The functions may run on another thread or another
    machine, so they hold only arrays and recipes.
    """

    region: RegionByDim
    parts: Sequence[tuple[Block, Callable[[Array], Any]]]
    finish: Callable[[list[Any]], list[Values]] = list
    #: The outputs that it gives, once it has all its steps.
    names: tuple[str, ...] = ()

    def then(self, step: Step) -> "Piece":
        """This piece, and then a step on its values."""
        return replace(self, finish=partial(_composed, self.finish, step))

    @staticmethod
    def together(region: RegionByDim, pieces: Sequence["Piece"]) -> "Piece":
        """One piece that gives the values of all these, in one list."""
        parts = [part for piece in pieces for part in piece.parts]
        return Piece(region, parts, partial(_each, [(len(p.parts), p.finish) for p in pieces]))


def _composed(finish: Callable[[list[Any]], list[Values]], step: Step, parts: Any) -> list[Values]:
    return step(finish(parts))


def _each(finishes: list[tuple[int, Callable[..., Any]]], parts: list[Any]) -> list[Values]:
    return [own for values in each_to_its_own(finishes, parts) for own in values]


#: Computes pieces, and gives each with its values, in order.
Runner = Callable[[Iterable[Piece]], Iterator[tuple[Piece, list[Values]]]]


def tallies_of(values: list[Values]) -> dict[str, Tally]:
    """A finished piece's tallies, each under the first output of its variable."""
    return {next(iter(arrays)): tally for arrays, tally in values if tally.results}


@dataclass
class Plan:
    """The variables that a request is to compute, and the pieces that do so."""

    #: By name, a placeholder that has the output's shape, type and attributes, but no memory.
    outputs: dict[str, xr.Variable] = field(default_factory=dict)
    #: For the outputs that are computed together, what yields the pieces that cover them.
    pieces: dict[tuple[str, ...], Callable[[], Iterator[Piece]]] = field(default_factory=dict)
    #: The outputs whose input is a Dask array.
    lazy: set[str] = field(default_factory=set)
    #: The whole result: the placeholders, their coordinates, and variables that are only copied.
    dataset: xr.Dataset = field(init=False)
    #: For each variable, what has happened to its results so far.
    tallies: defaultdict[str, Tally] = field(default_factory=lambda: defaultdict(Tally))

    def piece_shapes(self) -> dict[str, list[int]]:
        """The usual shape in which each output arrives. Chunks of that shape are written once."""
        shapes: dict[str, list[int]] = {}
        # The first comes last, so that what it has prepared is still at hand when work begins.
        for names, pieces in reversed(self.pieces.items()):
            if piece := next(pieces(), None):
                shape = shape_of(piece.region.values())
                if prod(shape) >= _LEAST_CHUNK:
                    shapes |= dict.fromkeys(names, shape)
        return shapes

    def values(self, run: Runner) -> Iterator[tuple[str, Region, Array]]:
        """Compute the outputs, a region at a time."""
        for piece, values in run(piece for pieces in self.pieces.values() for piece in pieces()):
            self.count(tallies_of(values))
            for arrays, _ in values:
                for name, array in arrays.items():
                    yield name, tuple(piece.region.values()), array

    def count(self, tallies: Mapping[str, Tally]) -> None:
        """Add one piece's tallies to the plan's."""
        for name, tally in tallies.items():
            self.tallies[name] += tally

    def arrays(self, run: Runner) -> dict[str, Array]:
        """Compute the outputs whole, in memory."""
        outputs = {name: self.outputs[name] for names in self.pieces for name in names}
        arrays = {name: np.empty(v.shape, v.dtype) for name, v in outputs.items()}
        for name, region, array in self.values(run):
            if array.shape == arrays[name].shape and array.flags.c_contiguous:
                arrays[name] = array
            else:
                arrays[name][region] = array
        return arrays

    def filled(self, arrays: dict[str, Any]) -> xr.Dataset:
        """The result, with these arrays for placeholders."""
        dataset = self.dataset.copy()
        for name, array in arrays.items():
            dataset.variables[name].data = array
        return dataset
