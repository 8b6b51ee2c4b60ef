"""Opening GeoTIFF files as CF datasets, through rasterio. Each band is a variable, left unread."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from threading import RLock
from typing import Any

import numpy as np
import pyproj
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.cf.attributes import numbers_in
from gridspline_cli.fields.cf.units import DEGREES_EAST, DEGREES_NORTH, conversion_factor
from gridspline_cli.fields.geolocation.crs import mapping_of
from gridspline_cli.files.formats.declared_sizes import check_variable
from gridspline_cli.files.formats.detect import format_of
from gridspline_cli.files.formats.lazy_array import LazyArray
from gridspline_cli.files.formats.text_encoding import variable_name
from gridspline_cli.notes import note, warn
from gridspline_cli.planning.blocks import Region

#: Blocks follow the TIFF's tiles, so GDAL's usual cache, 5% of all memory, would be wasted.
_CACHE_BYTES = 16 << 20
#: GDAL has one cache for all files. A thread that reads may flush a tile that another is filling.
_LOCK = RLock()
#: Corners that differ by less than this fraction of a pixel are the same, as nodes are in a join.
_SAME_PIXEL = 1e-3
#: The tags that mean what CF's attributes of these names do.
TEXT_TAGS = ("units", "long_name", "standard_name", "cell_methods", "flag_meanings")
_RANGE_TAGS = ("valid_range", "valid_min", "valid_max")
_NUMBER_TAGS = (*_RANGE_TAGS, "missing_value", "_FillValue", "flag_values", "flag_masks")
#: The attribute that holds the colours of categories, as ESA's land cover has it.
COLOURS = "flag_colors"

#: A raster's transform and its shape.
_Pixels = tuple[Any, tuple[int, int]]


def open_geotiffs(paths: Sequence[Path], threads: int) -> dict[Path, xr.Dataset]:
    """Each file's dataset, with names under which the files can be joined.

    A band is named after its description, or else its file or its number. Files that lie in
    different places are tiles of one field, so their own names are not used.
    Up to `threads` inflate a compressed file.
    """
    places, projections = [], []
    for path in paths:
        with _opened(path) as raster:
            dtype, tile = _stored_type(raster, 1), raster.block_shapes[0]
            check_variable(path, "the image", raster.shape, dtype, compressed_chunk=tile)
            places.append((raster.transform, raster.shape))
            projections.append(raster.crs)
    if any(crs != projections[0] for crs in projections):
        raise DataError(f"{listing(paths, 3)} differ in projection, so they cannot be joined")
    are_tiles = not all(_is_same_place(place, places[0]) for place in places)
    datasets = {}
    for path in paths:
        with _opened(path) as raster:
            dims, coords = _coordinates(raster, path)
            stem = variable_name(path, [*dims, *coords])
            if are_tiles or (len(paths) == 1 and raster.count > 1):
                stem = "band"
            bands = _band_names(raster, stem, [*dims, *coords])
            data = {
                name: _variable(raster, _Band(raster, path, k, threads), path, dims, coords)
                for k, name in bands.items()
            }
            if raster.subdatasets:
                note(f"{path} holds {len(raster.subdatasets)} images; the first is used")
            attrs = {"AREA_OR_POINT": raster.tags().get("AREA_OR_POINT", "Area")} if coords else {}
        datasets[path] = xr.Dataset(data, xr.Coordinates(coords, indexes={}), attrs)
    return datasets


def _is_same_place(a: _Pixels, b: _Pixels) -> bool:
    """Whether two rasters have the same pixels, but for rounding and the order of their rows."""
    (ours, (rows, columns)), (theirs, shape) = a, b
    edges = [
        np.sort([(t.c, t.f), (t.c + columns * t.a, t.f + rows * t.e)], axis=0)
        for t in (ours, theirs)
    ]
    slack = _SAME_PIXEL * np.abs([ours.a, ours.e])
    return shape == (rows, columns) and bool((np.abs(edges[0] - edges[1]) <= slack).all())


def _stored_type(raster: Any, number: int) -> np.dtype[Any]:
    """The type of a band. NumPy has none for pairs of integers, which rasterio reads as floats."""
    return np.dtype(raster.dtypes[number - 1].replace("complex_int16", "complex64"))


def _alpha_bands(raster: Any) -> list[int]:
    """The numbers of the bands that only mask the others."""
    numbers = [k for k in raster.indexes if raster.colorinterp[k - 1] == ColorInterp.alpha]
    return numbers if len(numbers) < raster.count else []


class _Band(LazyArray):
    """One band. The file is opened anew for each read, as GDAL's handles cannot be shared."""

    def __init__(self, raster: Any, path: Path, number: int, threads: int) -> None:
        self.path, self.number, self.shape = path.resolve(), number, raster.shape
        self.threads = threads if raster.compression else 1
        stored = _stored_type(raster, number)
        flags = raster.mask_flag_enums[number - 1]
        # A float's no-data value is often written with too few digits, which GDAL allows for.
        has_fill_value = MaskFlags.nodata in flags and stored.kind in "iu"
        self.is_masked = not (has_fill_value or {MaskFlags.all_valid, MaskFlags.alpha} & {*flags})
        # GDAL's own mask follows an alpha band only for some types and counts of bands.
        self.alphas = _alpha_bands(raster)
        has_holes = self.is_masked or self.alphas
        self.dtype = np.promote_types(stored, np.float32) if has_holes else stored

    def read(self, region: Region) -> Array:
        ends = tuple((span.start, span.stop) for span in region)
        with _opened(self.path, self.threads) as raster:
            values: Array = raster.read(self.number, window=ends, out_dtype=self.dtype)
            if self.is_masked:
                values[raster.read_masks(self.number, window=ends) == 0] = np.nan
            for alpha in self.alphas:
                values[~(raster.read(alpha, window=ends) > 0)] = np.nan
        return values


@contextmanager
def using_gdal(**settings: Any) -> Iterator[None]:
    """The context of every call into GDAL: one thread at a time, under these settings."""
    with _LOCK, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, **settings):
        yield


@contextmanager
def _opened(path: Path, threads: int = 1) -> Iterator[Any]:
    # GDAL would open a mask beside the file with any driver, even one that fetches other data.
    for mask in (path.with_name(path.name + suffix) for suffix in (".msk", ".MSK")):
        if mask.exists() and format_of(mask) != "geotiff":
            raise DataError(f"{mask} is not the TIFF mask that its name says; remove it")
    try:
        with (
            using_gdal(GDAL_NUM_THREADS=threads),
            rasterio.open(path.resolve(), driver="GTiff") as raster,
        ):
            yield raster
    except UnicodeError as error:
        raise DataError(f"GDAL cannot open {path}: its name or tags are not UTF-8") from error
    except rasterio.errors.RasterioError as error:
        raise DataError(
            f"{path} cannot be read ({error.__cause__ or error}); it may be damaged or cut off"
        ) from error


def _coordinates(raster: Any, path: Path) -> tuple[list[str], dict[str, xr.Variable]]:
    """The names of the rows' and the columns' axis, and their coordinates and grid mapping."""
    transform = raster.transform
    if transform.is_identity:
        if raster.gcps[0] or raster.rpcs:
            note(f"{path} is placed by control points, which are not used; `gdalwarp` applies them")
        return ["y", "x"], {}
    if transform.b or transform.d:
        raise DataError(f"the pixels of {path} are rotated or sheared; `gdalwarp` straightens them")
    # GDAL's transform is of the pixels' corners, whether the file says they are areas or points.
    y = transform.f + (np.arange(raster.height) + 0.5) * transform.e
    x = transform.c + (np.arange(raster.width) + 0.5) * transform.a
    crs = pyproj.CRS.from_wkt(raster.crs.to_wkt(version="WKT2_2019")) if raster.crs else None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        return ["y", "x"], {"y": xr.Variable("y", y), "x": xr.Variable("x", x)}
    unit = crs.axis_info[0].unit_name
    is_from_greenwich = not (crs.prime_meridian and crs.prime_meridian.longitude)
    is_true = crs.is_geographic and not crs.is_derived and is_from_greenwich
    axes: dict[str, Any]
    if is_true and conversion_factor(unit, DEGREES_EAST) == 1:
        axes = {
            "lat": (y, {"standard_name": "latitude", "units": DEGREES_NORTH}),
            "lon": (x, {"standard_name": "longitude", "units": DEGREES_EAST}),
        }
    else:
        units = {"units": "m"} if unit == "metre" else {}  # with none, those of the mapping hold
        axes = {
            letter: (nodes, {"standard_name": f"projection_{letter}_coordinate", **units})
            for letter, nodes in (("y", y), ("x", x))
        }
    coords = {name: xr.Variable(name, *axis) for name, axis in axes.items()}
    return list(axes), coords | {"crs": mapping_of(crs)}


def _band_names(raster: Any, stem: str, taken: list[str]) -> dict[int, str]:
    """A name for each band, by its number. An alpha band is only the mask of the others."""
    numbers = [k for k in raster.indexes if k not in _alpha_bands(raster)]
    words = {k: re.sub(r"\W+", "_", raster.descriptions[k - 1] or "").strip("_") for k in numbers}
    used = [*words.values(), *taken]
    plain = {k: f"{stem}_{k}" if len(numbers) > 1 else stem for k in numbers}
    names = {k: word if word and used.count(word) == 1 else plain[k] for k, word in words.items()}
    return names if len(set(names.values())) == len(names) else plain


def _tagged(raster: Any, path: Path, number: int) -> dict[str, Any]:
    """The CF attributes among a band's tags, or else among the file's."""
    index, of_file = number - 1, raster.tags()
    if raster.count > 1:
        of_file.pop("long_name", None)  # rioxarray lists those of all the bands here
    tags = of_file | raster.tags(number)
    stored = _stored_type(raster, number)
    attrs: dict[str, Any] = {key: tags[key] for key in TEXT_TAGS if tags.get(key)}
    for key in (key for key in (*_NUMBER_TAGS, "scale_factor", "add_offset") if key in tags):
        if (numbers := _numbers(tags[key], stored)).size:
            attrs[key] = numbers
        else:
            warn(f"the tag {key} of {path} is {tags[key]!r}, which is no number, so it is ignored")
    # The fill value is the TIFF's own no-data value.
    if fills := [x for key in ("missing_value", "_FillValue") for x in attrs.pop(key, ())]:
        attrs["missing_value"] = np.array(fills)
    scale, offset = (
        float(attrs.pop(k, [x])[0]) for k, x in (("scale_factor", 1), ("add_offset", 0))
    )
    if (scale, offset) == (1, 0) or (raster.scales[index], raster.offsets[index]) != (1, 0):
        return attrs
    packing = f"the tags of {path} give a scale_factor of {scale:g} and an add_offset of {offset:g}"
    # GDAL takes a NetCDF variable's packing as its own, and leaves the tags behind if it unpacks.
    if stored.kind in "iu" and "NETCDF_VARNAME" not in tags:
        warn(f"{packing}, which are applied as CF defines them, though GDAL does not apply them")
        return attrs | {"scale_factor": scale, "add_offset": offset}
    warn(
        f"{packing}, but its values are taken as unpacked already; if they are not, set the scale "
        "with `gdal_translate -a_scale -a_offset`"
    )
    return {key: value for key, value in attrs.items() if key not in _RANGE_TAGS}


def _numbers(text: str, stored: np.dtype[Any]) -> Array:
    """The numbers in a tag, such as ``{0,100}`` or ``[0 100]``; in the band's type if they fit."""
    words = re.sub(r"np\.\w+|[][(){},]", " ", text)
    numbers = np.array(numbers_in({"": words}, ""), float)
    if stored.kind not in "iu" or not (np.abs(numbers) < 2**53).all() or (numbers % 1).any():
        return numbers
    whole = numbers.astype(np.int64)
    return whole.astype(stored) if np.array_equal(whole.astype(stored), whole) else whole


def _variable(raster: Any, band: _Band, path: Path, dims: list[str], coords: Any) -> xr.Variable:
    number, index = band.number, band.number - 1
    attrs: dict[str, Any] = {
        "long_name": raster.descriptions[index],
        "units": raster.units[index],
        "grid_mapping": "crs" if "crs" in coords else None,
    }
    attrs = _tagged(raster, path, number) | {key: text for key, text in attrs.items() if text}
    fill, has_palette = raster.nodatavals[index], raster.colorinterp[index] == ColorInterp.palette
    if fill is not None and (band.dtype.kind == "f" or float(fill).is_integer()):
        attrs["_FillValue"] = band.dtype.type(fill)
    if (raster.scales[index], raster.offsets[index]) != (1, 0):
        attrs |= {"scale_factor": raster.scales[index], "add_offset": raster.offsets[index]}
    elif has_palette and "scale_factor" not in attrs:
        table = raster.colormap(number)
        if "flag_values" not in attrs:
            # A table is padded with black up to the size of its type.
            coloured = [code for code, rgba in table.items() if any(rgba[:3])]
            codes = [code for code in range(max(coloured, default=0) + 1) if code != fill]
            attrs["flag_values"] = np.array(codes, band.dtype)
            attrs["flag_meanings"] = " ".join(f"class_{code}" for code in codes)
        colours = (table.get(code, (0, 0, 0))[:3] for code in attrs["flag_values"].tolist())
        attrs[COLOURS] = " ".join(f"#{bytes(rgb).hex()}" for rgb in colours)
    encoding = {
        "preferred_chunks": dict(zip(dims, raster.block_shapes[index], strict=True)),
        "compressors": (raster.compression.name,) if raster.compression else (),
    }
    return band.variable(dims, attrs, encoding)
