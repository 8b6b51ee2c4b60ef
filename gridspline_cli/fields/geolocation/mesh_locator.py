"""True places on a grid that stores the coordinates of its nodes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gridspline_cli.choices import Outside
from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.mesh.extent import Extent
from gridspline_cli.engine.mesh.mesh import Mesh, MeshPoints
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.geolocation.locator import Located, Locator
from gridspline_cli.fields.geolocation.stored import StoredPair
from gridspline_cli.polynomials.scheme import Scheme


class MeshLocator(Locator):
    """Inverts the spline of stored 2-D coordinates. A place is a fractional stored index."""

    def __init__(
        self, grid: Grid, pair: StoredPair, nodes: tuple[Array, Array], names: tuple[str, str]
    ) -> None:
        self.dims, self.names = pair.dims, names
        self.kind = "curvilinear"
        self.mesh = Mesh(*nodes, pair.on_sphere, pair.variables)
        self.coordinates = {
            dim: Coordinate(dim, replace(axis, name=dim), kept)
            for dim, axis, kept in zip(self.dims, self.mesh.axes, self.mesh.kept, strict=True)
        }
        self._grid = grid

    @property
    def signs(self) -> tuple[int, int]:
        """See `Locator`."""
        y, x = (self._grid.coordinate(dim).direction for dim in self.dims)
        # GRIB has no axes, and its v points up the map even if the rows are stored downward.
        variables = self._grid.dataset.variables.values()
        scans = {v.attrs.get("GRIB_jScansPositively") for v in variables if self.dims[0] in v.dims}
        return -1 if 0 in scans and self._grid.is_indexed(self.dims[0]) else y, x

    @property
    def extent(self) -> Extent:
        """See `Locator`."""
        return self.mesh.extent

    def locate(
        self,
        points: Mapping[str, Floats],
        schemes: Mapping[str, Scheme],
        outside: Outside,
        threads: int,
    ) -> Located:
        """See `Locator`."""
        first, second = (points[name] for name in self.names)
        return self._located(self.mesh.locate(first, second, self._both(schemes), outside, threads))

    def at_places(
        self, places: Mapping[str, Floats], schemes: Mapping[str, Scheme], threads: int
    ) -> Located:
        """See `Locator`."""
        j, i = (places[dim] for dim in self.dims)
        return self._located(self.mesh.at_positions(j, i, self._both(schemes), threads))

    def at_own_axes(
        self, numbers: Mapping[str, Floats], schemes: Mapping[str, Scheme], threads: int
    ) -> Located:
        """See `Locator`."""
        places = {dim: self._indices(dim, numbers[dim]) for dim in self.dims}
        return self.at_places(places, schemes, threads)

    def tangents(self, located: Located, schemes: Mapping[str, Scheme], threads: int) -> Floats:
        """See `Locator`."""
        assert located.steps is not None
        j, i = (located.places[dim] for dim in self.dims)
        points = MeshPoints((j, i), located.outside, located.steps, located.true)
        return self.mesh.tangents(points, self._both(schemes), threads)

    def _indices(self, dim: str, numbers: Floats) -> Floats:
        """Numbers along one of the grid's own axes as fractional stored indices.

        Points beyond the axis take its nearer end, as the grid's bearing is not known past it.
        """
        own = self._grid.coordinate(dim).with_outside("clamp")
        cell, fraction = own.axis.locate(own.place(np.asarray(numbers)))
        indices = np.asarray(own.order)[cell] + own.direction * fraction
        axis = self.coordinates[dim].axis
        return indices if axis.period else np.clip(indices, *axis.domain)

    def _both(self, schemes: Mapping[str, Scheme]) -> tuple[Scheme, Scheme]:
        return schemes[self.dims[0]], schemes[self.dims[1]]

    def _located(self, points: MeshPoints) -> Located:
        places = dict(zip(self.dims, points.positions, strict=True))
        return Located(places, points.outside, points.steps, points.coordinates)
