"""The grid of ``--to-crs``: even pixels in another system, which cover the field.

`grid_in_system` makes it as a dataset, which then serves as the grid of ``--like`` does.
`Footprint` finds where the field lies in that system, and how large its cells are there.
Importing this module imports pyproj, so others do so only on need.
"""

from collections.abc import Mapping
from functools import cached_property
from math import ceil, floor, prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats, Mask
from gridspline_cli.engine.overlaps.corners import outer_corners
from gridspline_cli.errors import CallError, DataError
from gridspline_cli.fields.axes.cells import axis_cells, between_edges, midway_edges
from gridspline_cli.fields.axes.coordinate import POLE, Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.typed_values import CoordinateReader
from gridspline_cli.fields.cf.coordinates import TURN, nearest_turn
from gridspline_cli.fields.cf.units import conversion_factor
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.fields.geolocation.given_system import GivenSystem
from gridspline_cli.fields.geolocation.locator import LAT_LON, Locator
from gridspline_cli.fields.geolocation.own_datum import OwnDatum
from gridspline_cli.fields.text import whole_number
from gridspline_cli.notes import QUIET, note, setting, warn
from gridspline_cli.planning.new_nodes import NodeMaker, as_meant
from gridspline_cli.polynomials.scheme import LINEAR

#: The places along each side of a grid, and each way through its inside, that give its extent.
_OUTLINE, _INSIDE = 2001, 129
#: The places each way at which the size of its cells is measured.
_MEASURED = 12
#: A map's date line is sampled this many degrees inside, so that each side stays on its own.
_RIM = 1e-7
#: What moves a place from the rim of a map to beside it.
_INWARD = 0.99
#: An extent of more Earth radii, twice round, is running off to infinity, as at Mercator's poles.
_MOST_RADII = 4 * np.pi
#: So many pixels are a slip, such as degrees for metres, unless the field is nearly as large.
_MOST_PIXELS, _MOST_REFINEMENT = 1 << 32, 100
#: An extent that passes an edge by less than this part of a pixel gets no further pixel.
_SLIVER = 1e-6

_Range = tuple[float, float]


class _PixelLine(NamedTuple):
    """The pixels along one axis: their lowest edge, their size and their number."""

    edge: float
    step: float
    size: int


class Footprint:
    """Where a field's cells lie in a `system`. Pairs are (y, x), in the units of that.

    If the y of the new `rows` is given, the map need show only what lies between them.
    """

    def __init__(self, grid: Grid, system: GivenSystem, rows: Floats | None) -> None:
        self._grid, self._system, self._rows = grid, system, rows
        geolocation = Geolocation(grid, LAT_LON)
        self._locator: Locator | None = None
        if tuple(geolocation.names) == LAT_LON:
            self._locator = geolocation.main_locator
            self._axes = [self._locator.coordinates[dim] for dim in self._locator.dims]
        elif grid.names.has_true_axes:
            self._axes = list(map(grid.coordinate, grid.names.true_dims))
        else:
            raise CallError(
                f"--to-crs needs to know where the field lies, but its axes, {grid.names.listing}, "
                "have no projection and no latitudes; --crs gives their system"
            )
        if lone := [c.name for c in self._axes if c.axis.size < 2]:
            raise DataError(
                f"{lone[0]} has one node, so --to-crs finds no area that the field covers"
            )
        self._has_cells = grid.options.has_cells
        with setting(QUIET, True):  # any doubt is told of the way back, which the values take
            self._shift = OwnDatum(geolocation).shift_to(system.datum)
        #: The field's nodes on one map.
        self.size = prod(c.axis.size for c in self._axes)

    @cached_property
    def extent(self) -> list[_Range]:
        """The least and the greatest y, and x."""
        projection, (west, east) = self._system.projection, self._longitudes
        lat, lon = self._places()
        if not lat.size:
            raise DataError("--to-crs finds no node of the field that is on the Earth")
        # A region across the map's date line stays in one piece, if the map can run on past that.
        y = x = np.array([np.nan])
        if east - west < (TURN if projection.kind == "geographic" else TURN / 2):
            centre = float(nearest_turn(np.array((west + east) / 2), projection.central_meridian))
            is_astride = centre - (east - west) / 2 < projection.central_meridian - TURN / 2 - 1
            y, x = self._on_map(lat, lon, centre + TURN * is_astride)
        if np.isnan(y).any():
            lat, lon = np.hstack([(lat, lon), self._rim_of_map()])
            y, x = self._on_whole_map(lat, lon)
        rows = self._rows
        if rows is not None and (wanted := (y >= rows.min()) & (y <= rows.max())).any():
            lat, lon, y, x = lat[wanted], lon[wanted], y[wanted], x[wanted]
        if (hidden := np.isnan(y)).any():
            raise self._refusal(lat[hidden][0], lon[hidden][0])
        if (np.ptp([y, x], axis=1) > _MOST_RADII * projection.earth_radii).any():
            farthest = np.hypot(y - np.median(y), x - np.median(x)).argmax()
            raise self._refusal(lat[farthest], lon[farthest])
        is_round = self._system.has_degrees and np.ptp(x) > TURN - 2
        return [(y.min(), y.max()), (-TURN / 2, TURN / 2) if is_round else (x.min(), x.max())]

    @cached_property
    def _sides(self) -> Floats:
        """The sides of some of the field's cells, as `[side, y or x, cell]`."""
        lines = (np.linspace(*ends, 2 * _MEASURED + 1)[1::2] for ends in self._ends)
        places = np.reshape(np.meshgrid(*lines), (2, -1))
        centre, sides = self._system.projection.central_meridian, []
        for half in np.diag([c.axis.step / 2 for c in self._axes])[..., None]:
            low, high = (self._shifted(*self._true(*at)) for at in (places - half, places + half))
            sides.append(np.subtract(self._on_map(*high, centre), self._on_map(*low, centre)))
        found = np.array(sides)
        found = found[..., np.isfinite(found).all(axis=(0, 1))]
        if not found.any():
            raise DataError("--to-crs cannot tell the size of the field's cells; give --step")
        return nearest_turn(found, 0) if self._system.has_degrees else found

    @property
    def own_steps(self) -> Floats | None:
        """The steps along y and x, if the field's own cells are even pixels in this system."""
        sides = np.abs(self._sides)
        steps = np.median(sides[[0, 1], [0, 1]], axis=1)
        is_even = np.abs(sides - np.diag(steps)[..., None]).max() < _SLIVER * steps.min()
        return steps if is_even and all(c.axis.knots is None for c in self._axes) else None

    @property
    def step(self) -> float:
        """The side of a square pixel that has about the area of a cell, as a round number."""
        (a, b), (c, d) = self._sides
        step = float(np.sqrt(np.median(np.abs(a * d - b * c))))
        if self._system.has_degrees and np.ptp(self.extent[1]) == TURN:  # whole pixels fill it
            return POLE / max(round(POLE / step), 1)
        return float(f"{step:.3g}")

    @cached_property
    def _ends(self) -> list[_Range]:
        """The outer edges along the field's own axes; of a curvilinear grid, its outer nodes."""
        return [self._ends_of(c) for c in self._axes]

    def _ends_of(self, c: Coordinate) -> _Range:
        if self._locator and self._locator.kind == "curvilinear":
            return c.axis.start, c.axis.stop
        if self._has_cells:
            edges = axis_cells(self._grid.dataset, c).edges
        else:
            edges = midway_edges(c.nodes()[: c.axis.size], c.kind, c.axis.period)
        return float(edges[0]), float(edges[-1])

    @cached_property
    def _longitudes(self) -> _Range:
        if self._locator:
            return self._locator.extent[1]
        west, east = self._true(*np.array(self._ends))[1]
        return west, east

    def _true(self, y: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The latitudes and longitudes of places along the field's own axes."""
        if locator := self._locator:
            places = dict(zip(locator.dims, (y, x), strict=True))
            return locator.at_places(places, dict.fromkeys(locator.dims, LINEAR), 1).true
        lat, lon = (conversion_factor(c.units, "degrees") or 1 for c in self._axes)
        return y * lat, x * lon

    def _shifted(self, lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
        return self._shift(lat, lon) if self._shift else (lat, lon)

    def _places(self) -> Floats:
        """The (lat, lon) of places round the field and across it, on the system's datum."""
        places = np.array(self._true(*_over_box(self._ends[0], self._ends[1])))
        if self._has_cells and self._locator and self._locator.kind == "curvilinear":
            places = np.hstack([places, outer_corners(self._locator.cells.polygons)])
        return np.array(self._shifted(*places[:, np.isfinite(places).all(axis=0)]))

    def _rim_of_map(self) -> Floats:
        """The places of the field that lie on the map's date line, or at its poles."""
        projection = self._system.projection
        half = np.array([-1, 1]) * (TURN / 2 - _RIM) + projection.central_meridian
        places = _over_box((-POLE, POLE), (half[0], half[1]), inside=0)
        if projection.kind == "rotated":
            places = np.hstack([places, projection.inverse(np.array([-POLE, POLE]), np.zeros(2))])
        return places[:, self._holds(*places)]

    def _holds(self, lat: Floats, lon: Floats) -> Mask:
        if locator := self._locator:
            points = dict(zip(LAT_LON, (lat, lon), strict=True))
            schemes = dict.fromkeys(locator.dims, LINEAR)
            return ~locator.locate(points, schemes, "missing", 1).outside
        (south, north), (west, east) = self._true(*np.array(self._ends))
        return (lat >= south) & (lat <= north) & ((lon - west) % TURN <= east - west)

    def _on_map(self, lat: Floats, lon: Floats, centre: float) -> tuple[Floats, Floats]:
        with np.errstate(invalid="ignore"):
            return self._system.projection.forward(lat, lon, centre)

    def _on_whole_map(self, lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
        """As `_on_map`. PROJ cannot read back a map's very rim, so a place beside it is tried."""
        projection = self._system.projection
        centre = projection.central_meridian
        lon = nearest_turn(lon, centre)
        y, x = projection.drawn(lat, lon)
        inner = projection.forward(lat * _INWARD, centre + (lon - centre) * _INWARD, centre)[0]
        shown = np.isfinite(y + x + inner)
        y, x = np.where(shown, y, np.nan), np.where(shown, x, np.nan)
        if self._has_cells and shown.all() and self._meets_rim(y, x):
            warn(
                "--to-crs has pixels that lie partly off the Earth, and those get no share of the "
                "field's total; EPSG:6933 and Mollweide's projection keep all of it"
            )
        return y, x

    def _meets_rim(self, y: Floats, x: Floats) -> bool:
        """Whether these places come near the rim of a map whose cells cannot follow that."""
        projection = self._system.projection
        if projection.kind != "projected" or projection.outline:
            return False
        beside = (1 - _INWARD) * np.ptp(x) * np.array([-1, 1])
        return any(
            np.isnan(projection.inverse(y + a, x + b)[0]).any() for a in beside for b in beside
        )

    def _refusal(self, lat: float, lon: float) -> CallError:
        system, hint = self._system, ""
        y, x = map(system.name_of, LAT_LON)
        if area := system.projection.crs.area_of_use:
            east = area.east + TURN * (area.east < area.west)
            box = _over_box((area.south, area.north), (area.west, east))
            ys, xs = self._on_map(box[0], box[1], system.projection.central_meridian)
            hint = "; the system is meant for " + " and ".join(
                f"{name} from {np.nanmin(z):.0f} to {np.nanmax(z):.0f}"
                for name, z in ((x, xs), (y, ys))
            )
        return CallError(
            f"--to-crs cannot show all of the field, which reaches lat {lat:.4g}, lon "
            f"{nearest_turn(np.array(lon), 0):.4g}. Choose a part, with --to {x}=FIRST/LAST/STEP "
            f"and --to {y}=FIRST/LAST/STEP{hint}"
        )


def _over_box(ys: _Range, xs: _Range, inside: int = _INSIDE) -> Floats:
    """Places as `[y or x, place]`, close together round a box and farther apart across it."""
    counts = (2, _OUTLINE), (_OUTLINE, 2), (inside, inside)
    lattices = (np.meshgrid(np.linspace(*ys, a), np.linspace(*xs, b)) for a, b in counts)
    return np.hstack([np.reshape(lattice, (2, -1)) for lattice in lattices])


def grid_in_system(
    grid: Grid, system: GivenSystem, rules: Mapping[str, tuple[str, Any]]
) -> xr.Dataset:
    """The grid in a system that covers a field, north up.

    `rules` may have an option and its value, for what stands in the place of "lat" or of "lon".
    """
    is_rotated = system.kind == "rotated" and system.has_degrees
    if not (system.kind == "projected" or system.is_true or is_rotated):
        raise CallError("--to-crs must be a map, or count its angles in degrees from Greenwich")
    nodes, edges, variables = dict[str, Floats](), dict[str, Floats](), {}
    for name in (name for name in LAT_LON if rules.get(name, ("",))[0] == "to"):
        c = system.coordinate(name)
        maker = NodeMaker(c, f"--to for {c.name}", grid.options.memory_bytes)
        nodes[name] = maker.to(rules[name][1])
    footprint = Footprint(grid, system, nodes.get("lat"))
    # Counted before any is made, so that an absurd number is refused at once.
    layouts = {
        name: _layout(footprint, system, name, *rules.get(name, ("", None)))
        for name in LAT_LON
        if name not in nodes
    }
    rows, columns = (layouts[n].size if n in layouts else len(nodes[n]) for n in LAT_LON)
    if rows * columns > (most := max(_MOST_PIXELS, _MOST_REFINEMENT * footprint.size)):
        raise CallError(
            f"--to-crs would make {rows:,} x {columns:,} pixels, and the limit is {most:,}; give "
            f"a larger --step, which is in {system.unit}"
        )
    for name, (first, step, count) in layouts.items():
        edges[name] = (first + step * np.arange(count + 1))[:: -1 if name == "lat" else 1]
        nodes[name] = (first + step * (np.arange(count) + 0.5))[:: -1 if name == "lat" else 1]
    for name, letter in zip(LAT_LON, "YX", strict=True):
        dim, attrs = system.name_of(name), system.attributes(name) | {"axis": letter}
        if name in edges and len(nodes[name]) == 1:  # nothing else would tell its size
            attrs["bounds"] = f"{dim}_bnds"
            variables[attrs["bounds"]] = xr.Variable((dim, "bnds"), between_edges(edges[name]))
        variables[dim] = xr.Variable(dim, nodes[name], attrs)
    if len(layouts) == 2:
        high, wide = (f"{layouts[name].step:.6g}" for name in LAT_LON)
        note(f"the pixel is {wide} wide and {high} high, in {system.unit}")
    blank = np.broadcast_to(0, (rows, columns))
    variables["pixels"] = xr.Variable(map(system.name_of, LAT_LON), blank, {"grid_mapping": "crs"})
    return xr.Dataset(variables | {"crs": system.mapping()})


def _layout(
    footprint: Footprint, system: GivenSystem, name: str, option: str, value: Any
) -> _PixelLine:
    """The pixels that an option asks for along one axis; with no option, the default ones."""
    axis, c = LAT_LON.index(name), system.coordinate(name)
    what, (low, high) = f"--{option} for {c.name}", footprint.extent[axis]
    if option == "step":
        if not (step := CoordinateReader(c).length(what, value)) > 0:
            raise CallError(f"{what} is {value}; it must be positive")
        if system.has_degrees and step > 2 * np.ptp(footprint.extent, axis=1).max():
            raise CallError(
                f"{what} is {value} degrees, but the field spans {high - low:.3g}; give a smaller "
                "one, or a system in metres"
            )
    elif option == "size":
        return _spanning(low, high, whole_number(what, value))
    elif (steps := footprint.own_steps) is not None:
        return _spanning(low, high, max(round((high - low) / steps[axis]), 1))
    else:
        step = footprint.step
    if not max(abs(low), abs(high)) / step < 2**52:
        raise CallError(f"{what} is {value}; give a larger one, in {system.unit}")
    first, last = floor(low / step + _SLIVER), ceil(high / step - _SLIVER)
    if system.has_degrees and name == "lon":
        last = min(last, first + ceil(TURN / step - _SLIVER))
    elif system.has_degrees:  # no pixel has its centre beyond a pole
        most = floor(POLE / step + 0.5)
        first, last = max(first, -most), min(last, most)
    return _PixelLine(first * step, step, max(last - first, 1))


def _spanning(low: float, high: float, count: int) -> _PixelLine:
    low, high = (as_meant(end, _SLIVER * (high - low) / count) for end in (low, high))
    return _PixelLine(low, (high - low) / count, count)
