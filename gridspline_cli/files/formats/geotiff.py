"""Opening GeoTIFF files as CF datasets, through rasterio. Each band is a variable, left unread."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.cf.units import DEGREES_EAST, DEGREES_NORTH, conversion_factor
from gridspline_cli.files.formats.declared_sizes import check_variable
from gridspline_cli.files.formats.detect import format_of
from gridspline_cli.files.formats.lazy_array import LazyArray
from gridspline_cli.files.formats.text_encoding import variable_name
from gridspline_cli.notes import note
from gridspline_cli.planning.blocks import Region

#: Blocks follow the TIFF's tiles, so GDAL's usual cache, 5% of all memory, would be wasted.
_CACHE_BYTES = 16 << 20


def open_geotiffs(paths: Sequence[Path]) -> dict[Path, xr.Dataset]:
    """Each file's dataset, with names under which the files can be joined.

    A band is named after its description, or else its file or its number. Files that lie in
    different places are tiles of one field, so their own names are not used.
    """
    places, projections = set(), []
    for path in paths:
        with _opened(path) as raster:
            dtype = np.dtype(raster.dtypes[0].replace("complex_int16", "complex64"))
            tile = raster.block_shapes[0]
            check_variable(path, "the image", raster.shape, dtype, compressed_chunk=tile)
            places.add((raster.transform, raster.shape))
            projections.append(raster.crs)
    if any(crs != projections[0] for crs in projections):
        raise DataError(f"{listing(paths, 3)} differ in projection, so they cannot be joined")
    datasets = {}
    for path in paths:
        with _opened(path) as raster:
            dims, coords = _coordinates(raster, path)
            stem = variable_name(path, [*dims, *coords])
            if len(places) > 1 or (len(paths) == 1 and raster.count > 1):
                stem = "band"
            bands = _band_names(raster, stem, [*dims, *coords])
            data = {name: _variable(raster, path, k, dims, coords) for k, name in bands.items()}
            if raster.subdatasets:
                note(f"{path} holds {len(raster.subdatasets)} images; the first is used")
        datasets[path] = xr.Dataset(data, xr.Coordinates(coords, indexes={}))
    return datasets


class _Band(LazyArray):
    """One band. The file is opened anew for each read, as GDAL's handles cannot be shared."""

    def __init__(self, raster: Any, path: Path, number: int) -> None:
        self.path, self.number, self.shape = path.resolve(), number, raster.shape
        stored = np.dtype(raster.dtypes[number - 1].replace("complex_int16", "complex64"))
        flags = raster.mask_flag_enums[number - 1]
        # A float's no-data value is often written with too few digits, which GDAL allows for.
        has_fill_value = MaskFlags.nodata in flags and stored.kind in "iu"
        self.is_masked = MaskFlags.all_valid not in flags and not has_fill_value
        self.dtype = np.promote_types(stored, np.float32) if self.is_masked else stored

    def read(self, region: Region) -> Array:
        ends = tuple((span.start, span.stop) for span in region)
        with _opened(self.path) as raster:
            values: Array = raster.read(self.number, window=ends, out_dtype=self.dtype)
            if self.is_masked:
                values[raster.read_masks(self.number, window=ends) == 0] = np.nan
        return values


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # GDAL would open a mask beside the file with any driver, even one that fetches other data.
    for mask in (path.with_name(path.name + suffix) for suffix in (".msk", ".MSK")):
        if mask.exists() and format_of(mask) != "geotiff":
            raise DataError(f"{mask} is not the TIFF mask that its name says; remove it")
    try:
        with (
            rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES),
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
    with warnings.catch_warnings(action="ignore"):  # of what CF cannot say, and crs_wkt does
        return list(axes), coords | {"crs": xr.Variable((), np.int32(0), crs.to_cf())}


def _band_names(raster: Any, stem: str, taken: list[str]) -> dict[int, str]:
    """A name for each band, by its number. An alpha band is only the mask of the others."""
    is_alpha = [kind == ColorInterp.alpha for kind in raster.colorinterp]
    masks_others = any(MaskFlags.alpha in flags for flags in raster.mask_flag_enums)
    numbers = [k for k in raster.indexes if not (masks_others and is_alpha[k - 1])]
    words = {k: re.sub(r"\W+", "_", raster.descriptions[k - 1] or "").strip("_") for k in numbers}
    used = [*words.values(), *taken]
    plain = {k: f"{stem}_{k}" if len(numbers) > 1 else stem for k in numbers}
    names = {k: word if word and used.count(word) == 1 else plain[k] for k, word in words.items()}
    return names if len(set(names.values())) == len(names) else plain


def _variable(raster: Any, path: Path, number: int, dims: list[str], coords: Any) -> xr.Variable:
    band, index = _Band(raster, path, number), number - 1
    attrs: dict[str, Any] = {
        "long_name": raster.descriptions[index],
        "units": raster.units[index],
        "grid_mapping": "crs" if "crs" in coords else None,
    }
    attrs = {key: text for key, text in attrs.items() if text}
    fill = raster.nodatavals[index]
    if fill is not None and (band.dtype.kind == "f" or float(fill).is_integer()):
        attrs["_FillValue"] = band.dtype.type(fill)
    if (raster.scales[index], raster.offsets[index]) != (1, 0):
        attrs |= {"scale_factor": raster.scales[index], "add_offset": raster.offsets[index]}
    elif raster.colorinterp[index] == ColorInterp.palette:
        # A table is padded with black up to the size of its type.
        coloured = [code for code, rgba in raster.colormap(number).items() if any(rgba[:3])]
        codes = [code for code in range(max(coloured, default=0) + 1) if code != fill]
        attrs["flag_values"] = np.array(codes, band.dtype)
        attrs["flag_meanings"] = " ".join(f"class_{code}" for code in codes)
    encoding = {
        "preferred_chunks": dict(zip(dims, raster.block_shapes[index], strict=True)),
        "compressors": (raster.compression.name,) if raster.compression else (),
    }
    return band.variable(dims, attrs, encoding)
