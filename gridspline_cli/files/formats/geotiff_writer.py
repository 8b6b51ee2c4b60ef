"""Writing a result as a tiled GeoTIFF, through rasterio.

A `Raster` is the result as a GeoTIFF sees it: even pixels, north up, and a band for each variable
and slice. Making one refuses what the format cannot hold. `write_geotiff` fills the file.
"""

import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyproj
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio._err import CPLE_BaseError

from gridspline_cli.engine.arrays import Array, Indices
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.cells import stored_bounds
from gridspline_cli.fields.axes.coordinate import Coordinate, coordinate_numbers
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import axis_letter
from gridspline_cli.fields.cf.coordinates import TURN
from gridspline_cli.fields.cf.packing import Packing, coordinate_values
from gridspline_cli.fields.cf.roles import is_numeric, is_text, texts_of
from gridspline_cli.fields.cf.time import TimeUnits
from gridspline_cli.fields.cf.units import conversion_factor, units_of
from gridspline_cli.fields.geolocation.crs import declarations
from gridspline_cli.fields.geolocation.datums import WGS84, from_greenwich
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.fields.geolocation.locator import LAT_LON
from gridspline_cli.fields.geolocation.own_datum import OwnDatum
from gridspline_cli.fields.geolocation.projection import Projection
from gridspline_cli.fields.geolocation.stored import StoredPair
from gridspline_cli.files.formats.geotiff import COLOURS, TEXT_TAGS, using_gdal
from gridspline_cli.notes import note, warn
from gridspline_cli.options import Options
from gridspline_cli.planning.blocks import Region, between, laid_out
from gridspline_cli.planning.new_nodes import as_meant

_TILE = 256
_MOST_BANDS = 65535
#: A classic TIFF ends at 4 GiB. This leaves room for tags, and for noise that deflating enlarges.
_MOST_CLASSIC_BYTES = 4_200_000_000
#: A node may be this part of a pixel from its centre, as one that was stored with few decimals is.
_STRAY = 1e-3
_REMEDY = "--to-crs EPSG:4326, or another system, makes such a grid. Or write .nc"


class _Side(NamedTuple):
    """The pixels along one of a raster's axes."""

    dim: str
    #: The outer edge of the first pixel, and the step to the next, in the units of the CRS.
    edge: float
    step: float
    #: For each pixel, the index of its node in the result.
    order: Indices

    def runs(self, span: slice) -> Iterator[tuple[tuple[int, int], slice]]:
        """Each run of pixels that a span of the result holds, and where in the span it lies."""
        pixels = np.flatnonzero((self.order >= span.start) & (self.order < span.stop))
        nodes = self.order[pixels] - span.start
        breaks = np.flatnonzero((np.diff(pixels) > 1) | (np.abs(np.diff(nodes)) > 1)) + 1
        for run in between(np.unique([0, *breaks, len(pixels)])):
            first, last = int(nodes[run][0]), int(nodes[run][-1])
            step = 1 if last >= first else -1
            within = slice(first, None if last + step < 0 else last + step, step)
            yield (int(pixels[run][0]), int(pixels[run][-1]) + 1), within


class Raster:
    """The pixels and the bands of a result.

    The variables that were `computed` come as values, and the others as they were stored.
    Longitudes begin between -180 and 180, where GDAL looks for them, unless it `keeps_turn`.
    """

    def __init__(self, result: xr.Dataset, computed: Iterable[str], keeps_turn: bool) -> None:
        self._result, self._grid = result, Grid(result, Options())
        dims, self.crs, scales = self._map()
        y, x = (self._side(dim, scale) for dim, scale in zip(dims, scales, strict=True))
        self.rows = _Side(y.dim, y.edge + y.step * len(y.order), -y.step, y.order[::-1])
        is_longitude = self._grid.names.kinds[x.dim] == "lon"
        self.columns = _about_greenwich(x) if is_longitude and not keeps_turn else x
        self.transform = rasterio.Affine(
            self.columns.step, 0, self.columns.edge, 0, self.rows.step, self.rows.edge
        )
        #: The number of each variable's first band.
        self.first_bands, self.count = dict[str, int](), 0
        for name in self._names(dims):
            self.first_bands[name] = self.count + 1
            self.count += prod(self._carried(name).values())
        if not 0 < self.count <= _MOST_BANDS:
            raise CallError(
                f"the result has {self.count:,} maps, and a GeoTIFF holds from 1 to "
                f"{_MOST_BANDS:,}; choose some with --var or --to, or write .nc"
            )
        self._packings = {name: Packing.of(result.variables[name]) for name in self.first_bands}
        self._computed = set(computed)
        self.dtype, self.nodata = self._type()
        if self.crs is not None:
            self._require_storable(self.crs)

    @property
    def profile(self) -> dict[str, Any]:
        """How GDAL is to lay out the file."""
        tiles = (min(_TILE, 16 * (len(s.order) // 16 + 1)) for s in (self.rows, self.columns))
        layout = dict(zip(("blockysize", "blockxsize"), tiles, strict=True))
        return layout | {"driver": "GTiff", "tiled": True, "interleave": "band"}

    @property
    def nbytes(self) -> int:
        """The size of the tiles, uncompressed."""
        tile = self.profile["blockysize"], self.profile["blockxsize"]
        sides = zip((self.rows, self.columns), tile, strict=True)
        pixels = prod(-(-len(side.order) // size) * size for side, size in sides)
        return int(pixels * self.count * self.dtype.itemsize)

    def describe(self, file: Any) -> None:
        """Give each band of an open file its description, units, tags and any colours."""
        if history := self._result.attrs.get("history"):
            file.update_tags(history=_plain(history))
        for name, first in self.first_bands.items():
            variable = self._result.variables[name]
            attrs = variable.attrs
            tags = {key: _plain(attrs[key]) for key in TEXT_TAGS if key in attrs}
            for key in {"flag_values", "flag_masks"} & set(attrs):
                tags[key] = " ".join(map(str, np.ravel(attrs[key])))
            labels = [self._labels(dim) for dim in self._carried(name)]
            for band, words in enumerate(product(*labels), first):
                file.set_band_description(band, _plain(" ".join([name, *words])))
                file.set_band_unit(band, _plain(units_of(variable)))
                file.update_tags(band, **tags)
            if self.count == 1 and self.dtype.name in ("uint8", "uint16"):
                codes, colours = np.ravel(attrs.get("flag_values", ())), attrs.get(COLOURS, "")
                with suppress(ValueError):  # the colours are not one #rrggbb for each code
                    rgb = (tuple(bytes.fromhex(word[1:])) for word in str(colours).split())
                    if table := dict(zip(codes.tolist(), rgb, strict=True)):
                        file.write_colormap(1, table)
            elif COLOURS in attrs:
                note(f"{name} loses its colours, which only a lone band of unsigned codes can have")

    def windows(
        self, name: str, region: Region, array: Array
    ) -> Iterator[tuple[list[int], Any, Array]]:
        """The bands and windows that a region of a variable fills, each with its pixels."""
        variable, carried = self._result.variables[name], self._carried(name)
        if self.dtype.kind in "fc" and not (name in self._computed and array.dtype.kind in "fc"):
            array = self._packings[name].unpacked(array)
        spans = dict(zip(variable.dims, region, strict=True))
        array = laid_out(array, variable.dims, [*carried, self.rows.dim, self.columns.dim])
        bands = np.arange(prod(carried.values())).reshape([*carried.values()])
        bands = np.asarray(bands[tuple(spans[dim] for dim in carried)]) + self.first_bands[name]
        runs = (side.runs(spans[side.dim]) for side in (self.rows, self.columns))
        for (rows, ys), (columns, xs) in product(*runs):
            pixels = np.ascontiguousarray(array[..., ys, xs], self.dtype)
            yield bands.ravel().tolist(), (rows, columns), pixels.reshape(-1, *pixels.shape[-2:])

    def _map(self) -> tuple[tuple[str, str], pyproj.CRS | None, tuple[float, ...]]:
        """The (y, x), their system, and how many of its units one of each axis' own is."""
        grid, geolocation = self._grid, Geolocation(self._grid)
        found = geolocation.georeferences()[0] if geolocation.names else None
        if isinstance(found, StoredPair) and not (found := geolocation.mapping_beside(found)):
            raise CallError(
                f"a GeoTIFF needs an even, rectilinear grid, but this one is curvilinear; {_REMEDY}"
            )
        if found:
            y, x = (grid.coordinate(dim).units for dim in found.dims)
            projection = Projection(found, (y, x))
            return found.dims, projection.declaration.crs, projection.scales
        by_letter = {axis_letter(grid.names, dim): dim for dim in reversed(grid.names.dims)}
        if not {"x", "y"} <= set(by_letter):
            raise CallError(
                f"a GeoTIFF holds maps, but the result's axes are {grid.names.listing}; write .nc"
            )
        dims = by_letter["y"], by_letter["x"]
        if tuple(map(grid.names.kinds.get, dims)) != LAT_LON:
            warn("the field declares no projection, so the GeoTIFF has none; --crs gives one")
            return dims, None, (1, 1)
        scales = tuple(conversion_factor(grid.coordinate(d).units, "degrees") or 1 for d in dims)
        own = OwnDatum(geolocation)
        if own.datum is None and own.mapping and own.mapping.texts:  # a sphere, by its own word
            with suppress(DataError):
                crs = next(declarations(own.mapping, 1)).crs
                if crs.is_geographic and not crs.is_derived:
                    return dims, from_greenwich(crs), scales
        return dims, from_greenwich(own.datum or WGS84), scales

    def _side(self, dim: str, scale: float) -> _Side:
        """The pixels along an axis, from the lowest coordinate up."""
        c = self._grid.coordinate(dim)
        nodes, step = c.nodes()[: c.axis.size], c.axis.step
        if len(nodes) == 1:
            step = self._lone_width(c)
        elif c.axis.knots is not None:
            step = float(np.ptp(nodes)) / (len(nodes) - 1)
            if np.abs(nodes - np.linspace(nodes[0], nodes[-1], len(nodes))).max() > _STRAY * step:
                raise CallError(
                    f"a GeoTIFF needs an even, rectilinear grid, but the nodes of {c.name} are "
                    f"uneven; {_REMEDY}"
                )
        # Rounded nodes were meant to be the centres of pixels with round edges.
        slack = min(max(c.axis.allowance), _STRAY * step)
        step = as_meant(step, slack / len(nodes))
        edge = as_meant(nodes[0] - step / 2, slack)
        order = np.asarray(c.order)
        if scale < 0:
            edge, step, order = edge + step * len(order), -step, order[::-1]
        return _Side(dim, edge * scale, step * scale, order)

    def _lone_width(self, c: Coordinate) -> float:
        variable = self._result.variables.get(c.name)
        if variable is None or (bounds := stored_bounds(self._result, variable)) is None:
            raise CallError(f"{c.name} has one node, so a GeoTIFF's pixel has no size; write .nc")
        return float(np.ptp(coordinate_values(bounds)))

    def _names(self, dims: tuple[str, str]) -> list[str]:
        """The variables that are maps. One that lies on another grid is refused."""
        variables, lookup = self._result.variables, self._grid.names
        names = [n for n in lookup.data if set(dims) <= set(variables[n].dims)]
        names = [n for n in names if is_numeric(variables[n])]
        rest = [name for name in lookup.data if name not in names]
        horizontal = {*dims, *lookup.horizontal}
        if others := [n for n in rest if len(horizontal & set(variables[n].dims) - set(dims))]:
            raise CallError(
                f"a GeoTIFF has one grid, but {listing(others)} lie on another than "
                f"{listing(names)}; choose with --var, or bring them together with --to-crs"
            )
        if rest:
            note(f"left out {listing(rest)}, as a GeoTIFF holds only maps of numbers")
        return names

    def _carried(self, name: str) -> dict[str, int]:
        sizes = self._result.variables[name].sizes
        return {str(d): n for d, n in sizes.items() if d not in (self.rows.dim, self.columns.dim)}

    def _labels(self, dim: str) -> list[str]:
        """What each node of a carried axis is called in a band's description."""
        lookup = self._grid.names
        name = lookup.coordinate_names.get(dim) or lookup.date_names.get(dim)
        if name is None:
            return [f"{dim}={k}" for k in range(self._result.sizes[dim])]
        variable = self._result.variables[name]
        if is_text(variable):
            return [f"{name}={text}" for text in texts_of(variable)]
        time_units = TimeUnits.of(variable)
        numbers = coordinate_numbers(variable, time_units)[0]
        texts = time_units.texts(numbers) if time_units else map(str, numbers)
        return [f"{name}={text.removesuffix('.0')}" for text in texts]

    def _type(self) -> tuple[np.dtype[Any], Any]:
        """The one type and no-data value of all bands. Categories keep theirs, if they agree."""
        kinds = set()
        for name, packing in self._packings.items():
            variable = self._result.variables[name]
            is_raw = packing.scale is None and packing.offset is None
            is_raw &= name in self._computed or not packing.may_have_holes
            if variable.dtype.kind in "biu" and is_raw:
                is_marked = not {"_FillValue", "missing_value"}.isdisjoint(variable.attrs)
                fill = packing.fills[0] if is_marked and packing.fills else None
                kinds.add((np.dtype("u1") if variable.dtype.kind == "b" else packing.stored, fill))
            else:
                kinds.add((np.promote_types(packing.dtype, np.float32), np.nan))
        if len(kinds) == 1:
            return kinds.pop()
        dtype = np.result_type(np.float32, *(dtype for dtype, _ in kinds))
        if any(own.kind in "iu" for own, _ in kinds):
            note(f"a GeoTIFF has one type, so categories are written as {dtype}; --var parts them")
        return dtype, np.nan

    def _require_storable(self, crs: pyproj.CRS) -> None:
        """Refuse a system that a GeoTIFF's keys cannot say, as GDAL would silently drop it."""
        with _writing(), rasterio.MemoryFile() as memory:
            arguments = {"crs": crs.to_wkt(), "transform": self.transform, "dtype": "uint8"}
            memory.open(driver="GTiff", width=1, height=1, count=1, **arguments).close()
            with memory.open() as file:
                stored = file.crs
        if stored:
            sides = self.columns, self.rows
            x, y = np.meshgrid(*(s.edge + s.step * np.linspace(0, len(s.order), 5) for s in sides))
            with suppress(pyproj.exceptions.ProjError):
                back = pyproj.Transformer.from_crs(crs, stored.to_wkt(), always_xy=True)
                moved = np.hypot(*np.subtract(back.transform(x, y), (x, y)))
                if not (moved[np.isfinite(moved)] > _STRAY * self.columns.step).any():
                    return
        kind = "a rotated pole" if crs.is_geographic and crs.is_derived else "this projection"
        raise CallError(f"a GeoTIFF cannot declare {kind}; {_REMEDY}")


def _about_greenwich(x: _Side) -> _Side:
    """Longitudes that begin at or past -180 and before 180. A whole circle begins about at -180."""
    turned = x._replace(edge=(x.edge + x.step + TURN / 2) % TURN - x.step - TURN / 2)
    turned = x if abs(turned.edge - x.edge) < 1 else turned._replace(edge=round(turned.edge, 12))
    is_circle = abs(x.step * len(x.order) - TURN) < _STRAY * x.step
    if is_circle and (count := int((turned.edge + TURN / 2) / x.step + 0.5 + _STRAY)):
        edge = round(turned.edge - count * x.step, 12)
        turned = _Side(x.dim, edge, x.step, np.roll(x.order, count))
    if turned.edge != x.edge:
        note(f"the GeoTIFF begins at longitude {turned.edge:g}, since GDAL counts from -180")
    return turned


def _plain(text: Any) -> str:
    """Text that GDAL can take: UTF-8, though it may quote a file's name that is not."""
    return str(text).encode(errors="replace").decode()


@contextmanager
def _writing() -> Iterator[None]:
    """Use GDAL, which is to write no file beside the one that it is given."""
    try:
        with using_gdal(GDAL_PAM_ENABLED=False):
            yield
    except (rasterio.errors.RasterioError, CPLE_BaseError) as error:
        raise OSError(errno.EIO, f"{error.__cause__ or error}; its disk may be full") from error


def write_geotiff(
    raster: Raster,
    path: Path,
    compress: bool,
    threads: int,
    regions: Iterable[tuple[str, Region, Array]],
) -> None:
    """Write the regions of a raster's variables, which may come in any order.

    A compressed tile can be written only once, so those are copied from a plain file in the end.
    """
    plain = path.with_suffix(".plain.part") if compress else path
    layout = raster.profile | {"bigtiff": "YES" if raster.nbytes > _MOST_CLASSIC_BYTES else "NO"}
    try:
        with _writing():
            file = rasterio.open(
                plain,
                "w",
                width=len(raster.columns.order),
                height=len(raster.rows.order),
                count=raster.count,
                dtype=raster.dtype,
                nodata=raster.nodata,
                crs=raster.crs and raster.crs.to_wkt(),
                transform=raster.transform,
                photometric="minisblack",
                **layout,
            )
        try:
            with _writing():
                raster.describe(file)
            for name, region, array in regions:
                if name in raster.first_bands:
                    with _writing():
                        for bands, window, pixels in raster.windows(name, region, array):
                            file.write(pixels, bands, window=window)
        finally:
            with _writing():
                file.close()
        _require_whole(plain)
        if compress:
            layout |= {"compress": "deflate", "zlevel": 1, "num_threads": threads}
            layout["predictor"] = {"f": 3, "c": 1}.get(raster.dtype.kind, 2)
            with _writing():
                rasterio.shutil.copy(plain, path, **layout)
            _require_whole(path)
    finally:
        if compress:
            plain.unlink(missing_ok=True)


def _require_whole(path: Path) -> None:
    """Check that each tile was written. GDAL does not report what fails while it closes a file."""
    size = path.stat().st_size
    with _writing(), rasterio.open(path, driver="GTiff") as file:
        tiles = [index for index, _ in file.block_windows(1)]
        for band, (j, i) in product(file.indexes, tiles):
            start, length = (
                int(file.get_tag_item(f"BLOCK_{key}_{i}_{j}", "TIFF", band) or 0)
                for key in ("OFFSET", "SIZE")
            )
            if not length or start + length > size:
                raise OSError(errno.EIO, "a tile was lost; its disk may be full")
