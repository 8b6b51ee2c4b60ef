"""The new cells of a request, and their overlaps with the field's. Variables share them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from math import prod, sqrt
from operator import mul

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.overlaps.along_axis import AxisCells, AxisOverlaps
from gridspline_cli.engine.overlaps.corners import cells_of_axes, coordinates_of
from gridspline_cli.engine.overlaps.polygons import Overlaps, PolygonOverlaps, Polygons
from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.cells import axis_cells, bounds_in_stored_order
from gridspline_cli.fields.geolocation.locator import Locator
from gridspline_cli.fields.geolocation.stored import StoredPair
from gridspline_cli.notes import warn
from gridspline_cli.planning.blocks import shape_of
from gridspline_cli.planning.query import Query
from gridspline_cli.planning.sources import Source

#: A map's scale counts as constant if it changes by less than this across a new cell.
_EVEN_SCALE = 1e-4
#: What is kept of an overlap; and of its centroid, with its place and position.
_OVERLAP_BYTES, _CENTROID_BYTES = 32, 68

#: Centroids on a source's grid: their positions by dimension, and their steps.
Placed = tuple[dict[str, Floats], Array | None]


@dataclass(eq=False)
class RegionOverlaps:
    """The overlaps under a region of the new grid, and their centroids as `[3, overlap]`."""

    overlaps: Overlaps
    centroids: Floats
    #: By the schemes that located them.
    placed: dict[object, Placed] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """The number of centroids. An old cell that is not split has none."""
        return self.centroids.shape[1]

    @property
    def nbytes(self) -> int:
        """About the memory that they take."""
        return len(self.overlaps.old) * _OVERLAP_BYTES + self.count * _CENTROID_BYTES


class TrueAreas:
    """How much area a unit of the own axes has, in each cell of a projected or curvilinear grid."""

    def __init__(self, query: Query, locator: Locator) -> None:
        self.dims, self._polygons = locator.dims, locator.cells.polygons
        dataset = query.grid.dataset
        self._sizes = [
            axis_cells(dataset, query.grid.coordinate(dim)).stored_sizes(dataset.sizes[dim])
            for dim in self.dims
        ]
        self._last: tuple[list[slice], Floats] | None = None

    def __call__(self, rows: slice, columns: slice) -> Floats:
        spans = [rows, columns]
        if (last := self._last) is None or last[0] != spans:
            sizes = np.outer(self._sizes[0][rows], self._sizes[1][columns])
            self._last = last = spans, np.nan_to_num(self._polygons.areas(rows, columns) / sizes)
        return last[1]

    def steepest_change(self) -> float:
        """The greatest relative change between neighbours, at the corners, sides and middle."""
        shape, changes = self._polygons.shape, []
        for at in np.ndindex(3, 3):
            starts = [max(k * (size - 2) // 2, 0) for k, size in zip(at, shape, strict=True)]
            spans = [slice(a, min(a + 2, size)) for a, size in zip(starts, shape, strict=True)]
            areas = self(*spans)
            changes.append(np.ptp(areas) / areas.max() if areas.all() else np.inf)
        return float(max(changes))


class NewCells:
    """The cells over which means are wanted.

    `axes` has the old cells and the new bounds of each of the field's own axes that has any. `grid`
    has the polygons of a new horizontal grid in the field's true coordinates `names`, of which the
    results take the rows and columns that are `picked`. `keys` says which of those names each of
    the query's coordinates is.
    """

    def __init__(
        self,
        query: Query,
        axes: Mapping[str, tuple[AxisCells, Floats]],
        grid: Polygons | None,
        picked: list[range],
        names: tuple[str, ...],
        keys: Mapping[str, str],
    ) -> None:
        self._query, self._axes, self._grid, self._picked = query, axes, grid, picked
        self.names, self._keys = names, keys
        self._along: dict[str, AxisOverlaps] = {}
        kept = query.grid.preparation.kept
        self._cutters: dict[object, PolygonOverlaps] = kept("cutters", dict)
        self._sizes: dict[object, list[xr.Variable]] = kept("sizes", dict)
        self._areas: dict[Locator, TrueAreas] = kept("areas", dict)
        self._regions: dict[object, RegionOverlaps] = kept("overlaps", dict)

    def along(self, dim: str) -> AxisOverlaps:
        """The overlaps along one of the field's own axes."""
        if dim not in self._along:
            self._along[dim] = AxisOverlaps(*self._axes[dim])
        return self._along[dim]

    def true_areas(self, query: Query, source: Source) -> TrueAreas | None:
        """What weighs the cells that are merged along a map's own axes, if their areas differ."""
        geolocation, rules = query.lookup.geolocation, source.cell_rules
        found = None if self._grid else geolocation.georeference(source.dims, source.variable)
        if found is None or any(d in source.summed_dims and d not in rules for d in found.dims):
            return None
        means = [dim for dim in found.dims if dim in rules and not rules[dim].is_sum]
        if (merged := max((self.along(dim).old_counts[1] for dim in means), default=1)) == 1:
            return None
        if isinstance(found, StoredPair):  # a formula has none of the rounding of stored places
            found = geolocation.mapping_beside(found) or found
        try:
            locator = geolocation.locator_of(found)
            if locator.kind in ("rotated", "geographic"):  # sizes along their axes are true ones
                return None
            areas = self._areas.get(locator) or TrueAreas(query, locator)
        except DataError as error:
            warn(f"cells are weighed by their size along the axes, not by area, since {error}")
            return None
        is_even = locator.kind == "projected" and areas.steepest_change() * merged < _EVEN_SCALE
        return None if is_even else self._areas.setdefault(locator, areas)

    # --- Between two horizontal grids

    def old_dims(self, source: Source) -> tuple[str, str]:
        """The (y, x) of a source that goes to the new grid."""
        if source.locator:
            return source.locator.dims
        y, x = (next(d for d in source.dims if self._keys.get(d) == name) for name in self.names)
        return y, x

    def size_ratio(self, source: Source) -> float:
        """About how many old cells make a new one."""
        return self._cutter(source).ratio

    def overlaps_a_cell(self, source: Source) -> float:
        """About how many overlaps one result has, with those of any cells that are skipped."""
        skipped = prod(abs(indices.step) for indices in self._picked)
        return (sqrt(self.size_ratio(source)) + 1) ** 2 * skipped

    def overlaps(self, source: Source, rows: slice, columns: slice) -> RegionOverlaps:
        """The overlaps under a region. They are kept while they fit in a quarter of the memory."""
        cutter = self._cutter(source)
        is_smooth = source.cell_rules[self.old_dims(source)[0]].is_smooth
        key = cutter, self._picked[0][rows], self._picked[1][columns], is_smooth
        if (found := self._regions.get(key)) is None:
            kept = list(self._regions.items())
            if sum(own.nbytes for _, own in kept) > self._query.options.memory_bytes // 4:
                # The earlier ones are the first that are needed again.
                self._regions.pop(kept.pop()[0], None)
            found = self._regions[key] = RegionOverlaps(*cutter.of(*key[1:]))
        return found

    def placed(self, query: Query, source: Source, found: RegionOverlaps) -> Placed:
        """Where the centroids lie on a source's grid."""
        locator = source.locator
        schemes = query.schemes_of(locator) if locator else {}
        if (key := tuple(schemes.values())) not in found.placed:
            centroids = coordinates_of(found.centroids, self._cutter(source).old.on_sphere)
            if locator:
                true = dict(zip(locator.names, centroids, strict=True))
                located = locator.locate(true, schemes, "missing", query.options.thread_count)
                found.placed[key] = located.places, located.steps
            else:
                axes = [query.coordinates[d].with_outside("missing") for d in self.old_dims(source)]
                pairs = zip(axes, centroids, strict=True)
                found.placed[key] = {c.dim: c.place(x) for c, x in pairs}, None
        return found.placed[key]

    def old_sizes(self, source: Source) -> list[xr.Variable]:
        """Variables whose product is in proportion to the areas of neighbouring old cells."""
        dims, locator, dataset = self.old_dims(source), source.locator, self._query.grid.dataset
        if (key := locator or dims) not in self._sizes:
            if locator and locator.kind == "curvilinear":
                whole = (slice(0, dataset.sizes[dim]) for dim in dims)
                self._sizes[key] = [xr.Variable(dims, locator.cells.polygons.areas(*whole))]
            else:
                own = locator.coordinates if locator else self._query.coordinates
                self._sizes[key] = [
                    xr.Variable(d, axis_cells(dataset, own[d]).stored_sizes(dataset.sizes[d]))
                    for d in dims
                ]
        return self._sizes[key]

    def sizes_at_centroids(self, source: Source, found: RegionOverlaps) -> Floats:
        """For each centroid, the product of `old_sizes` in its cell."""
        spans = found.overlaps.source
        cells = np.unravel_index(found.overlaps.old[: found.count], shape_of(spans))
        index = {
            dim: xr.Variable("overlap", own + span.start)
            for dim, own, span in zip(self.old_dims(source), cells, spans, strict=True)
        }
        sizes = (v.isel(index, missing_dims="ignore").values for v in self.old_sizes(source))
        return reduce(mul, sizes)  # type: ignore[no-any-return]

    def _cutter(self, source: Source) -> PolygonOverlaps:
        assert self._grid
        dims, query = self.old_dims(source), self._query
        if (key := source.locator or dims) not in self._cutters:
            if source.locator:
                old = source.locator.cells.polygons
            else:
                dataset, on_sphere = query.grid.dataset, self._grid.on_sphere
                y, x = (bounds_in_stored_order(dataset, query.coordinates[d]) for d in dims)
                old = cells_of_axes((y, x), on_sphere, None, are_angles=on_sphere)
            self._cutters[key] = PolygonOverlaps(old, self._grid, query.options.thread_count)
        return self._cutters[key]
