"""For ``gridspline compare``: which scheme suits a field best.

Every other node is withheld, and each scheme predicts it from those that are kept. A large field is
sampled in a few regions that fit in memory. `comparisons` gives the errors for each variable.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Mask
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.grids import on_grid
from gridspline_cli.engine.mesh.cells import corners_of
from gridspline_cli.engine.recipe import MAX_STENCIL, Recipe
from gridspline_cli.engine.threads import thread_count
from gridspline_cli.engine.weights import Basis
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.typed_values import CoordinateReader
from gridspline_cli.fields.cf.packing import Packing, is_category
from gridspline_cli.fields.cf.roles import is_numeric
from gridspline_cli.fields.cf.units import units_of
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.fields.geolocation.locator import Locator
from gridspline_cli.fields.geolocation.stored import StoredPair
from gridspline_cli.notes import note
from gridspline_cli.planning.blocks import Budget, Region, chunk_shape, grown
from gridspline_cli.planning.checks import warn_of_land_masks
from gridspline_cli.planning.sources import Source
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, QUINTIC, Scheme

#: From the cheapest to the dearest.
SCHEMES = (LINEAR, CUBIC, QUINTIC, Scheme(5, 8), Scheme(7, 8), Scheme(9, 10))
#: A scheme is as good as the best if its RMS error is within this fraction of it.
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
    #: The withheld nodes that were predicted, and the fraction of the field that was read.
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
    found, skipped, masks = [], [], dict[str, list[str]]()
    for name in names.data:
        variable = dataset.variables[name].isel(within, missing_dims="ignore")
        usable = is_numeric(variable) and not is_category(variable) and variable.size
        comparison = None
        if usable and not set(variable.dims).isdisjoint(coordinates):
            source = Source.for_reading(variable, coordinates)
            for mask in names.roles.land_masks(name):
                masks.setdefault(name, []).append(mask)
                land = dataset.variables[mask]
                source = source.masked_by(land.isel(within, missing_dims="ignore"))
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
    warn_of_land_masks(masks)
    return found


def _mesh(geolocation: Geolocation, name: str, dims: list[str]) -> Locator | None:
    """A variable's curvilinear grid, if it is usable and nodes are withheld along both its axes.

    Its axes know the grid's halos and its period, which the stored ones do not.
    """
    variable = geolocation.grid.dataset.variables[name]
    found = geolocation.georeference(variable.dims, variable)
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
    for region in sample_regions(source, Budget.within(grid.options.memory_bytes)):
        block = source.block(region).read()
        if mesh:
            block = np.where(beside_gaps(source, region, mesh), np.nan, block)
        read += block.size // source.components
        truth, errors = prediction_errors(source, block, region, schemes, threads)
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


# --- Sampling regions, and predicting their withheld nodes

#: The most nodes that are read of one variable, which keeps the answer to a few seconds.
_SAMPLE_NODES = 1 << 22
#: A sample has this many regions, so that no one part of the field decides the answer.
_REGIONS = 8
#: Where a region ends inside the field, this many nodes would show the edge rule's error.
_MARGIN = max(scheme.q for scheme in SCHEMES) - 2


def node_counts(source: Source) -> list[int]:
    """The length of each of a source's axes, without halos and repeated nodes."""
    along = source.coordinates
    return [along[a].axis.size if a in along else n for a, n in enumerate(source.variable.shape)]


def sample_regions(source: Source, budget: Budget) -> Iterator[Region]:
    """The whole of a small field; of a large one, seeded regions spread along every axis."""
    sizes, axes = node_counts(source), list(source.coordinates)
    # A node takes about 16 results' room: its float64 error under each scheme, and their copies.
    most = min(_SAMPLE_NODES, max(budget.results // 16, 1 << 16))
    if prod(sizes) <= most:
        yield tuple(slice(0, size) for size in sizes)
        return
    most //= _REGIONS
    shape = [min(size, 3 * _MARGIN) if a in axes else 1 for a, size in enumerate(sizes)]
    while open_axes := [a for a in axes if shape[a] < sizes[a] and 2 * prod(shape) <= most]:
        axis = min(open_axes, key=shape.__getitem__)
        shape[axis] = min(2 * shape[axis], sizes[axis])
    chunks = chunk_shape(source.variable)
    carried = [a for a in range(len(sizes)) if a not in axes]
    extents = grown([sizes[a] for a in carried], [chunks[a] for a in carried], most // prod(shape))
    for axis, extent in zip(carried, extents, strict=True):
        shape[axis] = extent
    random = np.random.default_rng(0)
    strata = [(random.permutation(_REGIONS) + random.random(_REGIONS)) / _REGIONS for _ in sizes]
    for fractions in zip(*strata, strict=True):
        starts = [int(s * (n - t + 1)) for s, n, t in zip(fractions, sizes, shape, strict=True)]
        yield tuple(slice(start, start + t) for start, t in zip(starts, shape, strict=True))


def prediction_errors(
    source: Source, block: Array, region: Region, schemes: list[Scheme], threads: int
) -> tuple[Floats, Floats]:
    """The withheld values that every scheme can predict, and each scheme's errors there.

    Every other node is kept along each axis, and a node is withheld if it is dropped along any.
    The results are `[node]` and `[scheme, node]`. Beside missing values each scheme narrows, as
    it does in use.
    """
    kept, judged = [slice(None)] * block.ndim, [slice(None)] * block.ndim
    axes, targets = [], {}
    withheld = np.zeros([1] * block.ndim, bool)
    for a, c in source.coordinates.items():
        axis, nodes, judged[a] = _every_other_node(c, region[a])
        axes.append(axis)
        kept[a], targets[a] = slice(None, None, 2), nodes[judged[a]]
        odd = np.arange(len(nodes))[judged[a]] % 2 == 1
        withheld = withheld | odd.reshape(-1, *[1] * (block.ndim - a - 1))
    truth = block[tuple(judged)].astype(np.float64)
    errors = np.empty((len(schemes), *truth.shape))
    for error, scheme in zip(errors, schemes, strict=True):
        recipe = Recipe(tuple(Basis(axis, scheme) for axis in axes), ((0,) * len(axes),))
        with np.errstate(invalid="ignore"):
            error[:] = on_grid(recipe, block[tuple(kept)], targets, float, threads)[0][0] - truth
    valid = withheld & np.isfinite(errors).all(axis=0)
    return truth[valid], errors[:, valid]


def _every_other_node(c: Coordinate, rows: slice) -> tuple[Axis, Floats, slice]:
    """For a span of an axis: the coarse axis, all the nodes, and those that may be judged."""
    size, count = c.axis.size, rows.stop - rows.start
    nodes = c.nodes(rows)
    if c.axis.knots is None:  # as the engine sees them, free of their stored rounding
        nodes = c.axis.start + c.axis.step * np.arange(rows.start, rows.stop)
    if count == size:
        return Axis.through(c.name, nodes[::2], c.axis.period), nodes, slice(None)
    is_inner = (bool(rows.start or c.axis.period), bool(rows.stop < size or c.axis.period))
    judged = slice(_MARGIN * is_inner[0], count - _MARGIN * is_inner[1])
    return Axis.through(c.name, nodes[::2]), nodes, judged


def beside_gaps(source: Source, region: Region, locator: Locator) -> Mask:
    """The nodes of a region that are corners of cells which are no part of a curvilinear grid.

    Nothing is ever interpolated across such a cell, as between a swath's two halves, so errors
    there say nothing of a scheme. The mask broadcasts against the region.
    """
    axes = [source.variable.get_axis_num(dim) for dim in locator.dims]
    centres = [source.coordinates[a].nodes(region[a])[:-1] + 0.5 for a in axes]
    places = np.meshgrid(*centres, indexing="ij")
    flat = {dim: x.ravel() for dim, x in zip(locator.dims, places, strict=True)}
    unusable = locator.at_places(flat, dict.fromkeys(flat, LINEAR), 1).outside
    nodes = corners_of(unusable.reshape(places[0].shape))
    return np.moveaxis(nodes.reshape(*nodes.shape, *[1] * (len(region) - 2)), (0, 1), axes)
