"""Predicting withheld nodes from the others, in windows of a field that fit in memory."""

from collections.abc import Iterator
from math import prod

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Mask
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.grids import on_grid
from gridspline_cli.engine.mesh.cells import corners_of
from gridspline_cli.engine.recipe import Recipe
from gridspline_cli.engine.weights import Basis
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.execution.tiling import Budget, Region, chunk_shape, grown
from gridspline_cli.fields.geolocation.locator import Locator
from gridspline_cli.fields.variables.source import Source
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, QUINTIC, Scheme

#: From the cheapest to the dearest.
SCHEMES = (LINEAR, CUBIC, QUINTIC, Scheme(5, 8), Scheme(7, 8), Scheme(9, 10))
#: The most nodes that are read of one variable, which keeps the answer to a few seconds.
_SAMPLE_NODES = 1 << 22
#: A sample is cut into this many windows, so that no one region decides the answer.
_WINDOWS = 8
#: Where a window is cut from a longer axis, this many nodes would show the edge rule's error.
_MARGIN = max(scheme.q for scheme in SCHEMES) - 2


def node_counts(source: Source) -> list[int]:
    """The length of each of a source's axes, without halos and repeated nodes."""
    along = source.coordinates
    return [along[a].axis.size if a in along else n for a, n in enumerate(source.variable.shape)]


def sample_windows(source: Source, budget: Budget) -> Iterator[Region]:
    """The whole of a small field; of a large one, seeded windows spread along every axis."""
    sizes, axes = node_counts(source), list(source.coordinates)
    # A node takes about 16 results' room: its float64 error under each scheme, and their copies.
    most = min(_SAMPLE_NODES, max(budget.results // 16, 1 << 16))
    if prod(sizes) <= most:
        yield tuple(slice(0, size) for size in sizes)
        return
    most //= _WINDOWS
    tile = [min(size, 3 * _MARGIN) if a in axes else 1 for a, size in enumerate(sizes)]
    while open_axes := [a for a in axes if tile[a] < sizes[a] and 2 * prod(tile) <= most]:
        axis = min(open_axes, key=tile.__getitem__)
        tile[axis] = min(2 * tile[axis], sizes[axis])
    chunks = chunk_shape(source.variable)
    carried = [a for a in range(len(sizes)) if a not in axes]
    extents = grown([sizes[a] for a in carried], [chunks[a] for a in carried], most // prod(tile))
    for axis, extent in zip(carried, extents, strict=True):
        tile[axis] = extent
    random = np.random.default_rng(0)
    strata = [(random.permutation(_WINDOWS) + random.random(_WINDOWS)) / _WINDOWS for _ in sizes]
    for shares in zip(*strata, strict=True):
        starts = [int(s * (n - t + 1)) for s, n, t in zip(shares, sizes, tile, strict=True)]
        yield tuple(slice(start, start + t) for start, t in zip(starts, tile, strict=True))


def prediction_errors(
    source: Source, block: Array, window: Region, schemes: list[Scheme], threads: int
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
        axis, nodes, judged[a] = _coarse(c, window[a])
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


def _coarse(c: Coordinate, rows: slice) -> tuple[Axis, Floats, slice]:
    """The axis of every other node of a window, all its nodes, and those that may be judged."""
    size, count = c.axis.size, rows.stop - rows.start
    nodes = c.nodes(rows)
    if c.axis.knots is None:  # as the engine sees them, free of their stored rounding
        nodes = c.axis.start + c.axis.step * np.arange(rows.start, rows.stop)
    if count == size:
        return Axis.through(c.name, nodes[::2], c.axis.period), nodes, slice(None)
    cut = (bool(rows.start or c.axis.period), bool(rows.stop < size or c.axis.period))
    return (
        Axis.through(c.name, nodes[::2]),
        nodes,
        slice(_MARGIN * cut[0], count - _MARGIN * cut[1]),
    )


def beside_gaps(source: Source, window: Region, locator: Locator) -> Mask:
    """The nodes of a window that are corners of cells which are no part of a curvilinear grid.

    Nothing is ever interpolated across such a cell, as between a swath's two halves, so errors
    there say nothing of a scheme. The mask broadcasts against the window.
    """
    axes = [source.variable.get_axis_num(dim) for dim in locator.dims]
    centres = [source.coordinates[a].nodes(window[a])[:-1] + 0.5 for a in axes]
    places = np.meshgrid(*centres, indexing="ij")
    flat = {dim: x.ravel() for dim, x in zip(locator.dims, places, strict=True)}
    unusable = locator.at_places(flat, dict.fromkeys(flat, LINEAR), 1).outside
    nodes = corners_of(unusable.reshape(places[0].shape))
    return np.moveaxis(nodes.reshape(*nodes.shape, *[1] * (len(window) - 2)), (0, 1), axes)
