"""The stage that fills missing results from the nearest valid nodes, for ``--missing nearest``.

A result takes the value of its donor (see `planning/donors.py`), in each of the maps around it in
time and level, and those are joined linearly. A level with no donor takes the nearest level's.

Which maps that needs is known only from the results. So this is the one stage that reads while it
computes, and a region without holes costs it nothing. xarray's readers have locks for that. Dask
arrays cannot be read so; their pieces name all the blocks that they may need.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.recipe import Clip, Tally, clip_between, value_counts
from gridspline_cli.engine.weights import Basis
from gridspline_cli.fields.geolocation.vectors import inverse_directions
from gridspline_cli.planning.blocks import (
    Budget,
    Region,
    RegionByDim,
    shape_of,
)
from gridspline_cli.planning.derivatives import FILLED, VALUE
from gridspline_cli.planning.donors import DonorMaps, Donors, MapIndex, MapShare
from gridspline_cli.planning.nearest import MapPlaces, NearestSearch
from gridspline_cli.planning.places import Named, Places
from gridspline_cli.planning.plan import Piece, Values
from gridspline_cli.planning.sources import Source
from gridspline_cli.planning.stages.stage import Partition, Stage
from gridspline_cli.polynomials.scheme import LINEAR, NEAREST


class Filled(Stage):
    """The results of `inner`, with their holes filled from the nodes of its source.

    That is the only one of `sources`, unless it is a component along a curved grid: then they are
    both, and `component` says which it is. The vector is taken from its donor as it points on the
    Earth, since the grid's axes may point another way there: across a fold, they are reversed.

    If a later stage `needs_both`, the results stay as they are, and `FILLED` is added to them.
    """

    def __init__(
        self,
        inner: Stage,
        places: Places,
        sources: Sequence[Source],
        component: int = 0,
        clip: Clip = None,
        needs_both: bool = False,
    ) -> None:
        self.inner, self.places, self.sizes, self.room = inner, places, inner.sizes, inner.room
        self.sources, self.component, self.clip = sources, component, clip
        self.needs_both = needs_both
        self.searches = [places.search(source) for source in sources]
        self._widened: tuple[Any, Any] = None, None

    def partition(self) -> Partition:
        return self.inner.partition()

    def piece(self, region: RegionByDim) -> Piece:
        return self._filled(self.inner.piece(region))

    def pieces(self) -> Iterator[Piece]:
        return map(self._filled, self.inner.pieces())

    def _filled(self, piece: Piece) -> Piece:
        region, first = piece.region, self.searches[0].space.coordinates
        varying = {d for dim in first for d in self._positions(self.sources[0], dim, region).dims}
        # The results' dimensions, with those along which the place on the map varies last.
        dims = sorted(self.sizes, key=varying.__contains__)
        shape = [region[dim].stop - region[dim].start for dim in dims]
        split = len(dims) - len(varying)
        terms = [
            self._donors(source, search, region, dims, shape, split)
            for source, search in zip(self.sources, self.searches, strict=True)
        ]
        given = [(k, *own) for k, t in enumerate(terms) if t.source.is_lazy for own in t.blocks()]
        firsts = [(k, first) for k, first, _ in given]
        blocks = Piece({}, [(block, np.asarray) for _, _, block in given])
        if shared := self._with_its_maps(piece, terms[self.component]):
            piece, firsts = shared[0], [(self.component, shared[1]), *firsts]
        order = list(map(list(self.sizes).index, dims))
        bounds = self.clip if isinstance(self.clip, tuple) and not self.needs_both else None
        step = _Fill(terms, self.component, firsts, order, split, bounds, self.needs_both)
        return Piece.together(region, [piece, blocks]).then(step)

    def _with_its_maps(self, piece: Piece, donors: Donors) -> tuple[Piece, MapIndex] | None:
        """If a piece inflates most of some maps: one that hands them on, and the first's index.

        Inflating them again would nearly double the time of a job whose results are few.
        """
        source, on_map = self.sources[self.component], donors.search.space.coordinates
        if len(piece.parts) != 1 or source.is_lazy or source.uncut or source.codec.entries:
            return None
        ((block, function),) = piece.parts
        along = zip(source.dims, block.nodes, strict=True)
        spans = {dim: span for dim, span in along if isinstance(span, slice)}
        is_counted_alike = all(
            axis in block.ascending or np.array_equal(c.order, range(source.variable.shape[axis]))
            for axis, c in donors.source.coordinates.items()
        )
        if not block.is_compressed or not is_counted_alike or len(spans) < len(source.dims):
            return None
        if 2 * prod(shape_of([spans[dim] for dim in on_map])) < prod(donors.search.space.shape):
            return None
        if self._widened[0] is not block:  # consecutive pieces may share one, and must go on so
            nodes = [slice(None) if dim in on_map else x for dim, x in spans.items()]
            self._widened = block, source.block(nodes)
        whole = self._widened[1]
        part = tuple(x if dim in on_map else slice(None) for dim, x in spans.items())
        stored = [slice(None)] * len(spans)
        if poles := source.poles:
            start = int(poles.lat.with_poles.order[0] != poles.lat.order[0])
            stored[source.dims.index(poles.lat.dim)] = slice(start, start + poles.lat.axis.size)
        both = partial(_with_nodes, function, part, tuple(stored))
        first = tuple(spans[dim].start for dim in donors.corners)
        return Piece(piece.region, [(whole, both)], partial(_then_nodes, piece.finish)), first

    def _positions(self, source: Source, dim: str, region: RegionByDim) -> Named:
        """Where the results lie along one of a source's axes, be it interpolated or not."""
        places = self.places
        if source.locator and dim in source.locator.dims:
            return places.shaped(places.located(source.locator, region).places[dim], region)
        return places.positions(dim, region)

    def _donors(
        self,
        source: Source,
        search: NearestSearch,
        region: RegionByDim,
        dims: list[str],
        shape: list[int],
        split: int,
    ) -> Donors:
        places, query, on_map = self.places, self.places.query, search.space.coordinates
        along = [self._positions(source, dim, region).against(dims[split:]) for dim in on_map]
        true = None
        if source.locator:
            found = places.located(source.locator, region).true
            true = [places.shaped(x, region).against(dims[split:]) for x in found]
        key = places.identity, *((d, region[d].start, region[d].stop) for d in dims[split:])
        nodes, corners, level = source.of_nodes(on_map), {}, None
        for axis, dim in enumerate(source.dims):
            if dim in on_map:
                continue
            if c := source.coordinates.get(axis):
                own, x = self._positions(source, dim, region)
                basis = Basis(c.axis, NEAREST if source.bases[axis].nearest else LINEAR)
                stencils = (
                    a.T.reshape(-1, *x.shape) for a in basis.stencil(x.ravel(), within=True)
                )
                indices, weights = (Named(own, a).against(dims) for a in stencils)
            else:
                stored = np.arange(nodes.variable.shape[axis])[places.within.get(dim, slice(None))]
                indices = Named([dim], stored[None, region[dim]]).against(dims)
                weights = np.ones([1] * indices.ndim)
            corners[dim] = list(zip(indices, weights, strict=True))
            if query.lookup.levels.is_vertical(dim) and not query.grid.names.is_labelled(dim):
                heights = c.nodes() if c else query.grid.nodes_in_stored_order(dim)
                level = dim, heights.astype(float)
        budget = Budget.within(query.options.memory_bytes)
        map_places = MapPlaces(key, tuple(shape[split:]), along, true)
        return Donors(nodes, search, map_places, corners, level, budget)


def _with_nodes(
    function: Callable[[Array], Any], part: Region, stored: Region, nodes: Array
) -> tuple[Any, Array]:
    return function(nodes[part]), nodes[stored]


def _then_nodes(finish: Callable[[list[Any]], list[Values]], parts: list[Any]) -> list[Any]:
    ((result, nodes),) = parts
    return [*finish([result]), nodes]


@dataclass(frozen=True, eq=False)
class _Fill:
    """Fills a region. It is given the results, and then any blocks of maps."""

    terms: list[Donors]
    component: int
    #: For each of those blocks, its term and the index of its first map.
    blocks: list[tuple[int, MapIndex]]
    #: The results' axes, with those of the places on the map from `split` on.
    order: list[int]
    split: int
    bounds: tuple[float, float] | None
    needs_both: bool

    def __call__(self, given: list[Any]) -> list[Values]:
        (arrays, tally), *blocks = given
        if not np.isnan(arrays[VALUE].min(initial=0)):
            return [Values(arrays, tally)]
        maps = list(map(DonorMaps, self.terms))
        for (k, first), block in zip(self.blocks, blocks, strict=True):
            maps[k].add(first, block)
        order = [*self.order, *range(len(self.order), arrays[VALUE].ndim)]
        moved = np.array(arrays[VALUE].transpose(order), order="C", copy=self.needs_both or None)
        planes = moved.reshape(*moved.shape[: self.split], -1, self.terms[0].source.components)
        added = Tally()
        for outer in np.ndindex(moved.shape[: self.split]):
            plane = planes[outer]
            if (holes := np.flatnonzero(np.isnan(plane[:, 0]))).size:
                terms = (self._term(maps, k, outer, holes) for k in range(len(maps)))
                values = sum(terms, start=-0.0).astype(plane.dtype)  # type: ignore[union-attr]
                added += clip_between(values, *self.bounds) if self.bounds else Tally()
                counts = value_counts(values[:, 0])
                added += Tally(filled=len(holes) - counts.missing, negative=counts.negative)
                plane[holes] = values
        filled = moved.transpose(np.argsort(order))
        if self.needs_both:
            return [Values(arrays | {FILLED: filled}, tally)]
        added = (
            replace(added, missing=-added.filled) if tally.results else replace(added, negative=0)
        )
        return [Values(arrays | {VALUE: filled}, tally + added)]

    def _term(self, maps: list[DonorMaps], k: int, outer: tuple[int, ...], holes: Indices) -> Array:
        """What the source `k` adds to the values of some holes; NaN where it has no donor."""
        donors = self.terms[k]
        parts: list[tuple[MapShare, Array]] = []
        for corner in donors.around(outer, holes):
            values, nodes = maps[k].values(corner.at, holes[corner.rows])
            if len(self.terms) > 1:
                values = values * self._share(k, holes[corner.rows], nodes)[:, None]
            parts.append((corner, values))
        if len(parts) == 1 and len(parts[0][1]) == len(holes):
            return parts[0][1]
        total, weight = np.zeros((2, len(holes), donors.source.components))
        for (_, rows, weights), values in parts:
            is_valid = ~np.isnan(values)
            total[rows] += np.where(is_valid, values * weights[:, None], 0)
            weight[rows] += is_valid * weights[:, None]
        return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0)

    def _share(self, k: int, holes: Indices, nodes: Indices) -> Floats:
        """How much of the component `k` at some donors lies along this one at their places."""
        axes = [
            t.search.place_directions(t.places, holes)[:, c].T for c, t in enumerate(self.terms)
        ]
        here = inverse_directions(np.array(axes))[self.component].T
        there = self.terms[k].search.node_directions(nodes.clip(0))[:, k]
        share = np.einsum("ij,ij->i", here, there)
        # Beside a cell that is no part of the grid, a donor's axes are not known.
        return np.where(np.isnan(share), k == self.component, share)
