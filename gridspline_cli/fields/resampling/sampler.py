"""The sampler of results on a new grid."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.recipe import Clip
from gridspline_cli.fields.execution.tiling import Region
from gridspline_cli.fields.geolocation.locator import Located, Locator
from gridspline_cli.fields.interpolation.placement import PointSet
from gridspline_cli.fields.interpolation.sampler import PointSampler
from gridspline_cli.fields.resampling.after_points import AfterPoints, first_part
from gridspline_cli.fields.resampling.pieces import OnGrid
from gridspline_cli.fields.resampling.targets import Targets
from gridspline_cli.fields.stages.sampler import Sampler
from gridspline_cli.fields.stages.stage import Box, Named, Stage
from gridspline_cli.fields.variables.derivatives import Derivative
from gridspline_cli.fields.variables.source import Source


class GridSampler(Sampler):
    """Results on a target grid, whose new dimensions stand where the old ones stood.

    Axes that each get their own new nodes are summed one at a time. A horizontal grid that is not
    separable is a set of points, and is summed first. `picks` takes only part of the result.
    """

    def __init__(self, targets: Targets, picks: Mapping[str, slice] | None = None) -> None:
        query, picks = targets.query, picks or {}
        new_dims = {*targets.axes, *targets.new_sizes}
        super().__init__(query, {dim: rows for dim, rows in picks.items() if dim not in new_dims})
        self.targets = targets
        self._dims = {dim: dim for dim in targets.axes}
        self._numbers: dict[str, Array] = {dim: t.nodes for dim, t in targets.axes.items()}
        if key := query.vertical:
            self._dims[key] = query.lookup.name_of(key)
            self._numbers[key] = query.vertical_numbers(targets.levels)
        for key, dim in self._dims.items():
            self._numbers[key] = self._numbers[key][picks.get(dim, slice(None))]
        #: Where the engine is to evaluate along each axis that has its own new nodes.
        self.axis_places = {dim: query.place(dim, self._numbers[dim]) for dim in targets.axes}
        self._points = targets.grid and PointSampler(query, self._point_set(picks), self.within)

    def sums(
        self, source: Source, derivatives: Sequence[Derivative], dtype: np.dtype[Any], clip: Clip
    ) -> Stage:
        options, places = self.query.options, self.axis_places
        later = [dim for dim in source.summed_dims if dim in places]
        earlier = [dim for dim in source.summed_dims if dim not in places]
        if not earlier:
            return OnGrid(source, places, derivatives, dtype, clip, options)
        assert self._points
        if not later:
            return self._points.sums(source, derivatives, dtype, clip)
        firsts = list(dict.fromkeys(first_part(derivative, later) for derivative in derivatives))
        # Only the last step may clip to a range, as it needs the values as they are.
        first_clip = clip if clip == "cell" else None
        inner = self._points.sums(source.along(earlier), firsts, np.dtype(np.float64), first_clip)
        threads = options.thread_count
        return AfterPoints(inner, source.along(later), places, derivatives, dtype, clip, threads)

    def sizes_along(self, key: str) -> dict[str, int]:
        if key in self._dims:
            return {self._dims[key]: len(self._numbers[key])}
        assert self._points
        return self._points.sizes_along(key)

    def numbers(self, key: str, box: Box) -> Named:
        if key in self._dims:
            return Named([self._dims[key]], self._numbers[key][box[self._dims[key]]])
        assert self._points
        return self._points.numbers(key, box)

    def places(self, dim: str, box: Box) -> Named:
        if dim in self.axis_places:
            return Named([dim], self.axis_places[dim][box[dim]])
        assert self._points
        return self._points.places(dim, box)

    def located(self, locator: Locator, box: Box) -> tuple[list[str], Located]:
        assert self._points
        return self._points.located(locator, box)

    def may_lose(self, source: Source) -> bool:
        places = self.axis_places
        pairs = zip(source.summed_dims, source.coordinates.values(), strict=True)
        if any(c.axis.is_lost(places[dim]).any() for dim, c in pairs if dim in places):
            return True
        earlier = [dim for dim in source.summed_dims if dim not in places]
        return bool(earlier and self._points and self._points.may_lose(source.along(earlier)))

    def output_dims(self, source: Source, stage: Stage) -> list[str]:
        horizontal = iter(self.targets.grid.dims if self.targets.grid else ())
        dims = []
        for dim in source.dims:
            if dim in source.summed_dims and dim not in self.axis_places:
                dims.append(next(horizontal))
            elif dim in self.query.level_dims:
                dims.append(self._dims[str(self.query.vertical)])
            else:
                dims.append(dim)
        return dims

    def _point_set(self, picks: Mapping[str, slice]) -> PointSet:
        grid, names = self.targets.grid, self.targets.grid_names
        assert grid
        lines = [
            range(n)[picks.get(d, slice(None))] for d, n in zip(grid.dims, grid.shape, strict=True)
        ]

        def numbers(region: Region) -> dict[str, Array]:
            y, x = (line[rows] for line, rows in zip(lines, region, strict=True))
            points = grid.points((slice(y.start, y.stop, y.step), slice(x.start, x.stop, x.step)))
            return {key: points[name] for key, name in names.items()}

        return PointSet(dict(zip(grid.dims, map(len, lines), strict=True)), numbers)
