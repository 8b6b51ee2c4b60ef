"""True places on a grid whose axes are those of a map projection or a rotated pole.

`Projection` converts between true degrees and the numbers on the grid's axes, by the CRS that
`crs.py` makes of a grid mapping. `ProjectionLocator` places points by that.
Importing this module imports pyproj, so others do so only on need.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from math import degrees
from typing import Literal

import numpy as np
import xarray as xr
from pyproj import Transformer
from pyproj.crs import GeographicCRS
from pyproj.exceptions import ProjError

from gridspline_cli.choices import Outside
from gridspline_cli.engine.arrays import Floats, Mask
from gridspline_cli.engine.lattice import at_points
from gridspline_cli.engine.mesh.mesh import Located
from gridspline_cli.engine.mesh.outline import Extent
from gridspline_cli.engine.overlaps.corners import cells_of_axes
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.axes.cells import bounds_in_stored_order
from gridspline_cli.fields.axes.coordinate import POLE, Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.coordinates import TURN, nearest_turn
from gridspline_cli.fields.cf.units import conversion_factor
from gridspline_cli.fields.geolocation.crs import (
    declarations,
    horizontal,
    prime_meridian,
    registered_base,
)
from gridspline_cli.fields.geolocation.grid_mapping import GridMapping
from gridspline_cli.fields.geolocation.locator import (
    LAT_LON,
    GridCells,
    Locator,
    OverNodes,
    tolerance,
)
from gridspline_cli.options import Options
from gridspline_cli.polynomials.scheme import Scheme

# --- Between true degrees and the numbers on a grid's axes

#: A point must come back from the map within this many degrees, about 100 m. Truncated series
#: miss by less, and a point that was drawn over another, from the far side, by far more.
_ROUND_TRIP = 1e-3
#: So many cells from a pointed pole, a map's cells are too bent to have arcs for sides.
_CAP_CELLS = 2


class Projection:
    """Converts (lat, lon) to and from a grid's (y, x), in the `units` of those two axes.

    Latitudes and longitudes are on the projection's own datum, from which `datums.py` takes them
    to another. They are degrees, and count from Greenwich.
    """

    def __init__(self, mapping: GridMapping, units: tuple[str, str]) -> None:
        self.declaration = next(declarations(mapping, conversion_factor(units[1], "m") or 1.0))
        self.crs = crs = horizontal(self.declaration.crs)
        self.kind = (
            "projected" if crs.is_projected else "rotated" if crs.is_derived else "geographic"
        )
        #: For y and x, how many of the CRS's units one of the axis' own is.
        self.scales = tuple(map(self._scale, mapping.dims, units))
        ellipsoid = crs.ellipsoid
        assert ellipsoid is not None
        self._radius = ellipsoid.semi_major_metre if self.kind == "projected" else 1.0
        self._meridian = prime_meridian(crs)
        try:
            true = registered_base(crs) or GeographicCRS(datum=crs.datum)
            self._transformer = Transformer.from_crs(true, crs, always_xy=True, force_over=True)
        except ProjError:
            raise DataError(
                f"pyproj cannot apply the projection {crs.name!r}; --crs gives another"
            ) from None

    def forward(self, lat: Floats, lon: Floats, centre: float) -> tuple[Floats, Floats]:
        """The (y, x) of points; NaN for those that the projection does not show.

        Longitudes are taken on the turn nearest to `centre`, so that a cylindrical map may run on
        past its own date line.
        """
        lon = nearest_turn(lon, centre)
        y, x = self.drawn(lat, lon)
        if self.kind == "projected":
            back_lat, back_lon = self.inverse(y, x)
            east = (nearest_turn(back_lon, lon) - lon) * np.cos(np.radians(lat))
            shown = np.hypot(back_lat - lat, east) < _ROUND_TRIP
        else:
            shown = np.isfinite(x) & np.isfinite(y) & (np.abs(lat) <= 90)
        return np.where(shown, y, np.nan), np.where(shown, x, np.nan)

    def inverse(self, y: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The (lat, lon) of places on the map; NaN for those that are off the Earth."""
        lon, lat = self._transformer.transform(
            x * self.scales[1], y * self.scales[0], direction="INVERSE"
        )
        lon, shown = lon + self._meridian, np.isfinite(lat) & np.isfinite(lon)
        if self.outline == "oval":  # beyond it, PROJ would draw the world again
            shown &= np.abs(lon - self.central_meridian) <= TURN / 2 + 1e-9
        return np.where(shown, lat, np.nan), np.where(shown, lon, np.nan)

    def inverse_of_corners(
        self, is_cut: bool, size: float, y: Floats, x: Floats
    ) -> tuple[Floats, Floats]:
        """As `inverse`, but a place off a map of the world moves onto its `outline`.

        The cells along that then cover their part of the Earth, and no more. A rectangle may run
        on past its date line, unless it `is_cut` there. What lies within a few cells of this `size`
        of a pointed pole moves onto that, as the arcs between such corners would cross.
        """
        if self.outline is None:
            return self.inverse(y, x)
        centre = self.central_meridian
        (south, north, equator), (_, tip, middle) = self.drawn(
            np.array([-POLE, POLE, 0]), centre + np.array([0, TURN / 4, 0])
        )
        rows, row = np.unique(y, return_inverse=True)
        lat = self.inverse(rows, np.full(len(rows), middle))[0]
        quarter = self.drawn(lat, np.full(len(rows), centre + TURN / 4))[1] - middle
        with np.errstate(all="ignore"):  # Mercator's poles may be infinitely far
            half, is_pointed = abs(north - south) / 2, abs(tip - middle) < size
            cap = min(_CAP_CELLS * size, half / 4) if is_pointed else 0
            is_pole = np.abs(rows - (north + south) / 2) >= half - cap
            lat[is_pole] = np.where((rows > equator) == (north > south), POLE, -POLE)[is_pole]
            east = (x - middle) / np.where(is_pole, np.inf, quarter)[row] * TURN / 4
        most = TURN / 2 if is_cut or self.outline == "oval" else np.inf
        return lat[row], centre + east.clip(-most, most)

    @cached_property
    def outline(self) -> Literal["rectangle", "oval"] | None:
        """The shape of the world, on a map whose parallels are straight and evenly divided."""
        if self.kind != "projected":
            return None
        lat, lon = np.meshgrid([-20.0, 50.0], self.central_meridian + np.array([-150, 10, 170]))
        y, x = self.drawn(lat, lon)
        slack = 1e-9 * abs(self.earth_radii[0])
        with np.errstate(invalid="ignore"):
            if not (np.abs([*np.ptp(y, axis=0), *np.diff(x, 2, axis=0)[0]]) < slack).all():
                return None
        return "rectangle" if np.ptp(x[0]) < slack else "oval"

    def drawn(self, lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
        """Where PROJ draws points, whether or not they could be read back from there."""
        x, y = self._transformer.transform(lon - self._meridian, lat)
        return y / self.scales[0], x / self.scales[1]

    @cached_property
    def central_meridian(self) -> float:
        """The longitude that lies opposite the map's own date line."""
        operation = self.crs.coordinate_operation if self.kind == "projected" else None
        for parameter in operation.params if operation else ():
            if parameter.name.lower().startswith("longitude of"):
                radians = float(parameter.value) * parameter.unit_conversion_factor
                return self._meridian + degrees(radians)
        return self._meridian

    @property
    def earth_radii(self) -> Floats:
        """About how far along y and x one radian of arc goes."""
        return self._radius / self.crs.axis_info[0].unit_conversion_factor / np.array(self.scales)

    def _scale(self, dim: str, units: str) -> float:
        """An axis' unit, in the CRS's units. An axis without units is taken to have those."""
        if not units:
            return 1.0
        size = conversion_factor(units, "m" if self.kind == "projected" else "rad")
        if size is None and (height := self._satellite_height()):
            angle = conversion_factor(units, "rad")
            size = angle and angle * height
        if not size:
            wanted = "a length, such as m or km" if self.kind == "projected" else "degrees"
            raise DataError(
                f"the axis {dim} is in {units!r}, but a {self.kind} grid's must be in {wanted}; "
                "--coord can replace its nodes, and --crs the projection"
            )
        scale = size / self.crs.axis_info[0].unit_conversion_factor
        return 1.0 if abs(scale - 1) < 1e-12 else scale

    def _satellite_height(self) -> float | None:
        """Of a geostationary imager, whose axes are scanning angles: the metres in one radian."""
        operation = self.crs.coordinate_operation
        for parameter in operation.params if operation else ():
            if parameter.name.lower() == "satellite height":
                return float(parameter.value) * parameter.unit_conversion_factor
        return None


# --- The locator

#: A place within this many cells of a node is on it. A node's own latitude and longitude come back
#: from PROJ that near, and must still give its value beside a missing one.
_ON_NODE = 1e-6
#: A place within this many cells of the edge is inside, as an outer node rounded to float32 is.
_ON_EDGE = 1e-3
#: The half-width of centred differences, in radians of arc. Truncation and rounding then each
#: cost about 1e-10.
_DIFFERENCE = 1e-5
#: The most nodes along each side, and each way through the inside, from which the extent is found.
_OUTLINE_NODES, _INNER_NODES = 4000, 150


class ProjectionLocator(Locator):
    """Applies a projection. A place is a number on the grid's own axis, in that axis' units."""

    def __init__(self, grid: Grid, mapping: GridMapping) -> None:
        self.dims, self.names = mapping.dims, LAT_LON
        if indexed := [dim for dim in self.dims if grid.is_indexed(dim)]:
            raise DataError(
                f"the grid has a projection, but no coordinates for {listing(indexed)}; "
                "--spacing and --origin, or --coord, give them"
            )
        y, x = map(grid.coordinate, self.dims)
        self._dataset = grid.dataset
        self.projection = Projection(mapping, (y.units, x.units))
        self.kind = self.projection.kind
        if self.kind != "projected" and not x.is_angle and self.projection.scales == (1, 1):
            y, x = map(_as_angles(grid, self.dims).coordinate, self.dims)
        self.coordinates = {c.dim: _tolerant(c) for c in (y, x)}
        middle = [np.array([(c.axis.start + c.axis.stop) / 2]) for c in (y, x)]
        self._centre = float(np.nan_to_num(self.projection.inverse(*middle)[1][0]))

    def locate(
        self,
        points: Mapping[str, Floats],
        schemes: Mapping[str, Scheme],
        outside: Outside,
        threads: int,
    ) -> Located:
        """See `Locator`."""
        lat, lon = (np.asarray(points[name], np.float64) for name in self.names)
        places, off = self._placed(lat, lon, threads)
        if outside == "clamp" and off.any():
            lat, lon = lat.copy(), lon.copy()
            for c, x in zip(self.coordinates.values(), places, strict=True):
                if not c.axis.period:
                    np.clip(x, *c.axis.domain, out=x)
            lat[off], lon[off] = self.projection.inverse(*places[:, off])
        elif outside != "extrapolate":
            places[:, off] = np.nan
        return Located(dict(zip(self.dims, places, strict=True)), off, None, (lat, lon))

    def locate_nodes(self, over_nodes: OverNodes) -> tuple[dict[str, Floats], Mask]:
        """See `Locator`."""
        axes = [self.coordinates[dim].axis for dim in self.dims]
        radii = self.projection.earth_radii
        y, x = over_nodes(self._on_map, list(map(tolerance, (a.step for a in axes), radii)))
        x = self.coordinates[self.dims[1]].place(x)
        off = self._is_off(y, x)
        y[off] = x[off] = np.nan
        return dict(zip(self.dims, (y, x), strict=True)), off

    def _on_map(self, lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
        """The (y, x) of places. For one that the projection does not show, y is infinite."""
        y, x = self.projection.forward(lat, lon, self._centre)
        return np.where(np.isnan(y) & ~(np.isnan(lat) | np.isnan(lon)), np.inf, y), x

    def at_places(
        self, places: Mapping[str, Floats], schemes: Mapping[str, Scheme], threads: int
    ) -> Located:
        """See `Locator`."""
        y, x = (np.asarray(places[dim], np.float64) for dim in self.dims)
        lat, lon = at_points(self.projection.inverse, y, x, threads)
        off = self._is_off(y, x) | (np.isnan(lat) & ~np.isnan(y + x))
        return Located(dict(zip(self.dims, (y, x), strict=True)), off, None, (lat, lon))

    def at_own_axes(
        self, numbers: Mapping[str, Floats], schemes: Mapping[str, Scheme], threads: int
    ) -> Located:
        """See `Locator`."""
        return self.at_places(numbers, schemes, threads)

    def tangents(self, located: Located, schemes: Mapping[str, Scheme], threads: int) -> Floats:
        """See `Locator`. Differences are taken between unit vectors, which are smooth at a pole."""
        places = np.array([located.places[dim] for dim in self.dims])
        with np.errstate(invalid="ignore"):
            phi, lam = np.radians(located.true)
            sin_phi, cos_phi = np.sin(phi), np.cos(phi)
        out = np.zeros((2, *places.shape))
        for k, half in enumerate(_DIFFERENCE * self.projection.earth_radii):
            for shift in (half, -half):
                y, x = places + shift * np.eye(2)[k][:, None]
                lat, lon = np.radians(at_points(self.projection.inverse, y, x, threads))
                north = np.sin(lat) * cos_phi - np.cos(lat) * sin_phi * np.cos(lon - lam)
                east = np.cos(lat) * np.sin(lon - lam)
                out[:, k] += np.degrees([north, east]) / (2 * shift)
        return out

    @cached_property
    def extent(self) -> Extent:
        """See `Locator`. The inside is sampled too: a satellite's image may end off the Earth."""
        axes = [self.coordinates[dim].axis for dim in self.dims]

        def lattice(*most: int) -> Floats:
            lines = (
                np.linspace(a.start, a.stop, min(a.size, n))
                for a, n in zip(axes, most, strict=True)
            )
            return np.reshape(np.meshgrid(*lines), (2, -1))

        parts = [(2, _OUTLINE_NODES), (_OUTLINE_NODES, 2), (_INNER_NODES, _INNER_NODES)]
        lat, lon = self.projection.inverse(*np.hstack([lattice(*most) for most in parts]))
        if not (known := ~np.isnan(lat)).any():
            raise DataError(
                f"no node of {listing(self.dims)} is on the Earth under the grid's projection; "
                "check their units, or give --crs"
            )
        poles = np.array([-90.0, 90.0])
        has_pole = ~self._placed(poles, np.full(2, self._centre), 1)[1]
        south, north = np.where(has_pole, poles, (lat[known].min(), lat[known].max()))
        lon = nearest_turn(lon[known], self._centre)
        west, east = float(lon.min()), float(lon.max())
        # A pole on the edge is seen from some meridians only; one inside leaves just small gaps.
        if (has_pole.any() and east - west > 300) or axes[1].period:
            west, east = -180.0, 180.0
        turns = (west + 180) // TURN * TURN
        return (float(south), float(north)), (west - turns, east - turns)

    @cached_property
    def cells(self) -> GridCells:
        """See `Locator`."""
        axes = [self.coordinates[dim] for dim in self.dims]
        y, x = (bounds_in_stored_order(self._dataset, c) for c in axes)
        ends = self.projection.inverse(
            np.full(2, np.nanmean(y)), np.array([np.nanmin(x), np.nanmax(x)])
        )
        goes_round = np.abs(ends[1] - self.projection.central_meridian).min() > TURN / 2
        is_cut = bool(goes_round and np.ptp(ends[1]) > TURN)
        to_true = partial(
            self.projection.inverse_of_corners, is_cut, max(c.axis.step for c in axes)
        )
        polygons = cells_of_axes((y, x), True, to_true, axes[1].is_angle)
        return GridCells(polygons, {axes[0].name: y, axes[1].name: x}.copy)

    def _placed(self, lat: Floats, lon: Floats, threads: int) -> tuple[Floats, Mask]:
        """The places as `[y or x, point]`, and which points are off the grid."""
        with np.errstate(invalid="ignore"):
            places = at_points(
                lambda a, b: self.projection.forward(a, b, self._centre), lat, lon, threads
            )
        places[1] = self.coordinates[self.dims[1]].place(places[1])
        hidden = np.isnan(places[0]) & ~(np.isnan(lat) | np.isnan(lon))
        return places, hidden | self._is_off(*places)

    def _is_off(self, y: Floats, x: Floats) -> Mask:
        along_y, along_x = (self.coordinates[dim].axis for dim in self.dims)
        return along_y.is_outside(y) | along_x.is_outside(x)


def _as_angles(grid: Grid, dims: tuple[str, str]) -> Grid:
    """The two axes relabelled as angles, so that they get a period and poles."""
    coords = {}
    for dim, name in zip(dims, ("grid_latitude", "grid_longitude"), strict=True):
        coords[dim] = xr.Variable(dim, grid.nodes_in_stored_order(dim), {"standard_name": name})
    blank = np.broadcast_to(0, [grid.dataset.sizes[dim] for dim in dims])
    attrs = {"node_offset": int(grid.has_area_pixels)}
    return Grid(xr.Dataset({"blank": (dims, blank)}, coords, attrs), Options())


def _tolerant(c: Coordinate) -> Coordinate:
    """An axis that forgives the rounding which a trip through the projection brings."""
    axis = c.axis
    low, high = (max(allowed, _ON_EDGE * axis.step) for allowed in axis.allowance)
    near = max(axis.near, _ON_NODE) if axis.knots is None else np.maximum(axis.near, _ON_NODE)
    return replace(c, axis=replace(axis, near=near, allowance=(low, high)))
