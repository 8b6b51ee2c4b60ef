"""Which scheme a field supports: withhold every other node, and predict it with each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from gridspline_cli.engine.recipe import MAX_STENCIL
from gridspline_cli.engine.threads import thread_count
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.reader import CoordinateReader
from gridspline_cli.fields.cf.categories import is_category
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.fields.cf.units import units_of
from gridspline_cli.fields.cf.variable_roles import is_numeric, land_mask_of
from gridspline_cli.fields.execution.tiling import Budget
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.fields.geolocation.locator import Locator
from gridspline_cli.fields.geolocation.stored import StoredPair
from gridspline_cli.fields.notes import note
from gridspline_cli.fields.reports.withholding import (
    SCHEMES,
    beside_gaps,
    node_counts,
    prediction_errors,
    sample_windows,
)
from gridspline_cli.fields.variables.source import Source
from gridspline_cli.polynomials.scheme import Scheme

#: A scheme is as good as the best if its RMS error is within this share of it.
TOLERANCE = 0.1
#: With fewer, an axis would keep two nodes, and all schemes would be the same line.
_LEAST_NODES = 5


class Score(NamedTuple):
    """One scheme's errors at the withheld nodes."""

    scheme: Scheme
    rms: float
    largest: float


@dataclass(frozen=True)
class Comparison:
    """The scores of one variable."""

    name: str
    units: str
    axes: list[str]
    #: The withheld nodes that were predicted, and the share of the field that was read.
    withheld: int
    share: float
    scores: list[Score]
    #: The RMS error that the stored numbers' rounding alone would cause.
    noise: float

    @property
    def recommended(self) -> Scheme:
        """The cheapest scheme that is as good as the best."""
        best = min(score.rms for score in self.scores)
        return next(
            s.scheme for s in self.scores if s.rms <= max((1 + TOLERANCE) * best, self.noise)
        )


def comparisons(grid: Grid, axes: Sequence[str], at: Mapping[str, str]) -> list[Comparison]:
    """Compare the schemes on each variable, along `axes` or, by default, the usual ones.

    `at` picks one node of other axes.
    """
    names, dataset = grid.names, grid.dataset
    within = {
        d: _node(grid.coordinate(d, at_points=True), text)
        for d, text in names.resolved("--at", at).items()
    }
    dims = [names.require(word) for word in axes] or names.default_dims or names.dims
    if not (dims := [dim for dim in dims if dim not in within]):
        raise CallError("--at leaves no axis along which to withhold nodes; give --axis")
    if short := [dim for dim in dims if dataset.sizes[dim] < _LEAST_NODES]:
        message = f"{listing(map(names.name_of, short))}: fewer than {_LEAST_NODES} nodes"
        if axes or len(short) == len(dims):
            raise DataError(f"nodes cannot be withheld along {message}; choose with --axis")
        note(f"withholding nothing along {message}")
    dims = [dim for dim in names.dims if dim in dims and dim not in short]
    geolocation = Geolocation(grid)
    meshes = {name: _mesh(geolocation, name, dims) for name in names.data}
    of_meshes = {d: c for mesh in meshes.values() if mesh for d, c in mesh.coordinates.items()}
    coordinates = of_meshes | grid.coordinates([dim for dim in dims if dim not in of_meshes])
    found, skipped = [], []
    for name in names.data:
        variable = dataset.variables[name].isel(within, missing_dims="ignore")
        usable = is_numeric(variable) and not is_category(variable) and variable.size
        comparison = None
        if usable and not set(variable.dims).isdisjoint(coordinates):
            source = Source.for_reading(variable, coordinates)
            if mask := land_mask_of(dataset, name):
                source = source.masked_by(
                    dataset.variables[mask].isel(within, missing_dims="ignore")
                )
            comparison = _compared(name, source, grid, meshes[name])
        if comparison:
            found.append(comparison)
        else:
            skipped.append(name)
    reason = f"{listing(skipped)}: flags, text, or too few values along {listing(coordinates)}"
    if not found:
        raise (CallError if names.asked else DataError)(f"nothing to compare in {reason}")
    if skipped:
        note(f"skipped {reason}")
    return found


def _mesh(geolocation: Geolocation, name: str, dims: list[str]) -> Locator | None:
    """A variable's curvilinear grid, if it is usable and nodes are withheld along both its axes.

    Its axes know the grid's halos and its period, which the stored ones do not.
    """
    variable = geolocation.grid.dataset.variables[name]
    found = geolocation.georeference(list(map(str, variable.dims)), variable)
    if not isinstance(found, StoredPair) or not set(found.dims) <= set(dims):
        return None
    try:
        locator = geolocation.locator_of(found)
    except DataError:
        return None
    is_long = all(c.axis.size >= _LEAST_NODES for c in locator.coordinates.values())
    return locator if is_long and locator.kind == "curvilinear" else None


def _node(c: Coordinate, text: str) -> slice:
    """The stored index of the node that ``--at`` names."""
    cell, fraction = c.axis.locate(c.place(CoordinateReader(c).read([text])))
    if fraction[0] not in (0, 1):
        raise CallError(
            f"{c.name} has no node at {text}; it has {listing(c.texts(c.nodes(slice(99))))}"
        )
    index = int(c.order[int(cell[0] + fraction[0])])
    return slice(index, index + 1)


def _compared(name: str, source: Source, grid: Grid, mesh: Locator | None) -> Comparison | None:
    """The scores of one variable, or None if it has no withheld node that can be predicted."""
    schemes = [s for s in SCHEMES if s.q ** len(source.coordinates) <= MAX_STENCIL]
    squares, largest = np.zeros((2, len(schemes)))
    count, read, magnitude = 0, 0, 0.0
    threads = thread_count(grid.options.threads)
    for window in sample_windows(source, Budget.within(grid.options.memory_bytes)):
        block = source.block(window).read()
        if mesh:
            block = np.where(beside_gaps(source, window, mesh), np.nan, block)
        read += block.size // source.components
        truth, errors = prediction_errors(source, block, window, schemes, threads)
        count += truth.size
        magnitude += float(np.square(truth).sum())
        squares += np.square(errors).sum(axis=1)
        largest = np.maximum(largest, np.abs(errors).max(axis=1, initial=0))
    if not count:
        return None
    packing = Packing.of(source.variable)
    # A withheld node and its prediction each carry the rounding of the stored numbers.
    quantum = 2 * float(np.finfo(packing.dtype).eps) * (magnitude / count) ** 0.5
    if packing.stored.kind in "iu":
        quantum = abs(float(packing.scale or 1))
    return Comparison(
        name,
        units_of(source.variable),
        [grid.names.name_of(c.dim) for c in source.coordinates.values()],
        count,
        min(read / prod(node_counts(source)), 1.0),
        list(map(Score, schemes, np.sqrt(squares / count).tolist(), largest.tolist())),
        quantum / 2,
    )
