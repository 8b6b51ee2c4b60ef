"""The pieces of a source's results on a target grid. Each block holds its targets' stencils."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.grids import on_grid
from gridspline_cli.engine.recipe import Recipe
from gridspline_cli.engine.weights import Basis
from gridspline_cli.fields.execution.plan import Finished, Job, Piece, only
from gridspline_cli.fields.execution.tiling import Budget, Region, between, edges_of, grown, moved
from gridspline_cli.fields.variables.codecs import Codec
from gridspline_cli.fields.variables.source import Source


class _Stretch(NamedTuple):
    """Along one axis: some of the targets, and the nodes that they need."""

    targets: slice
    nodes: slice | Indices


def grid_job(source: Source, places: dict[str, Floats], budget: Budget, threads: int) -> Job:
    """The job that takes a source to these places along each of its interpolated axes."""
    targets = {axis: places[c.dim] for axis, c in source.coordinates.items()}
    pieces = partial(_pieces, source, targets, budget, threads)
    return Job(tuple(source.outputs), pieces, source.variable.chunks is not None)


def _pieces(
    source: Source, targets: dict[int, Floats], budget: Budget, threads: int
) -> Iterator[Piece]:
    variable, recipe = source.variable, source.recipe
    if not variable.size:
        return
    bases = dict(zip(targets, recipe.bases, strict=True))
    stretches = []
    for axis, extent in enumerate(source.tile(budget)):
        if axis in targets:
            edges = edges_of(variable, axis, extent, source.coordinates[axis].order)
            stretches.append(_stretches(bases[axis], targets[axis], edges))
        else:
            edges = edges_of(variable, axis, extent, range(variable.shape[axis]))
            stretches.append([_Stretch(rows, rows) for rows in between(edges)])
    largest = [max(s.targets.stop - s.targets.start for s in along) for along in stretches]
    result_bytes = source.codec.real.itemsize * len(recipe.nus) * source.components
    room = budget.modest if variable.chunks is None else budget.results
    shape = grown(largest, [1] * len(largest), room // result_bytes)
    results = prod(along[-1].targets.stop for along in stretches) * len(recipe.nus)
    handover.expect(handover.grid_seconds(results, max(b.width for b in recipe.bases)))

    for tile in product(*stretches):
        block = source.block([stretch.nodes for stretch in tile])
        held = [_entries(tile[axis].nodes, basis) for axis, basis in bases.items()]
        cuts = [
            between(np.append(np.arange(s.targets.start, s.targets.stop, size), s.targets.stop))
            for s, size in zip(tile, shape, strict=True)
        ]
        for region in product(*cuts):
            within = tuple(
                slice(None) if axis in targets else moved(rows, -stretch.targets.start)
                for axis, (rows, stretch) in enumerate(zip(region, tile, strict=True))
            )
            own = {axis: x[region[axis]] for axis, x in targets.items()}
            compute = partial(_computed, recipe, source.codec, within, own, held, threads)
            yield Piece(tuple(source.outputs), region, [(block, compute)], only)


def _stretches(basis: Basis, x: Floats, edges: Indices) -> list[_Stretch]:
    """Cut the targets wherever their stencils begin in another block."""
    axis, width = basis.axis, basis.width // basis.entries
    # A target that has no answer goes with the nearest one that has.
    cell, _ = axis.bounded("clamp").locate(x, basis.nearest)
    first = basis.first(cell) // basis.entries
    tile = np.searchsorted(edges, np.maximum(first, 0), "right")
    stretches = []
    for rows in between(np.flatnonzero(np.diff(tile, prepend=-1, append=-1))):
        low, high = int(first[rows].min()), int(first[rows].max()) + width
        if high - low >= axis.size:
            stretches.append(_Stretch(rows, slice(0, axis.size)))
        elif low >= 0 and high <= axis.size:
            stretches.append(_Stretch(rows, slice(low, high)))
        else:
            stretches.append(_Stretch(rows, np.sort(np.arange(low, high) % axis.size)))
    return stretches


def _entries(nodes: slice | Indices, basis: Basis) -> Indices:
    indices = np.arange(nodes.start, nodes.stop) if isinstance(nodes, slice) else nodes
    return (indices[:, None] * basis.entries + np.arange(basis.entries)).ravel()


def _computed(
    recipe: Recipe,
    codec: Codec,
    within: Region,
    targets: dict[int, Floats],
    held: list[Indices],
    threads: int,
    block: Array,
) -> Finished:
    block = block[within]
    results, tally = on_grid(recipe, block, targets, codec.real, threads, held)
    tally += codec.tally(results)
    if tally["negative"]:
        tally["negative nodes"] = int(np.fmin.reduce(block, axis=None) < 0)
    inside = tally["results"]
    for x, basis in zip(targets.values(), recipe.bases, strict=True):
        inside = inside // len(x) * int(np.count_nonzero(~basis.axis.is_outside(x)))
    tally["outside"] = tally["results"] - inside
    return codec.encode(results), tally
