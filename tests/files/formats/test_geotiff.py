"""GeoTIFF fields, in files that rasterio writes."""

import json
import pickle
import sys
from pathlib import Path

import make
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.transform import Affine

from gridspline_cli import interpolate
from gridspline_cli.files.inputs.field import open_file

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
#: Pixels of half a degree, from the corner at 50 N, 10 E.
DEGREES = {"crs": "EPSG:4326", "transform": Affine(0.5, 0, 10, 0, -0.5, 50)}
ROW, COLUMN = np.indices((32, 48))
#: At a pixel's centre this is 4 (100 lat + lon) - 19941.
RAMP = (-200 * ROW + 2 * COLUMN).astype("i2")


def create(name, *bands, **profile):
    height, width = bands[0].shape
    raster = rasterio.open(
        name, "w", "GTiff", width, height, len(bands), dtype=bands[0].dtype, **(DEGREES | profile)
    )
    raster.write(np.array(bands))
    return raster


def ramp_at(lat, lon):
    return 4 * (100 * lat + lon) - 19941


@pytest.mark.parametrize("kind", ["Area", "Point"])
@pytest.mark.parametrize("options", [{}, {"BIGTIFF": "YES", "compress": "lzw"}])
def test_values_belong_to_the_centres_of_pixels(cli, kind, options):
    with create("dem.tif", RAMP, **options) as raster:
        raster.update_tags(AREA_OR_POINT=kind)
        lon, lat = raster.xy(3, 5)
    before = set(Path().iterdir())
    result = cli(f"interpolate dem.tif --at lat={lat},lon={lon} --at lat=41.1,lon=20.3")
    assert_allclose(result.numbers("dem"), [RAMP[3, 5], ramp_at(41.1, 20.3)])
    assert set(Path().iterdir()) == before


def test_bands_with_their_own_descriptions_units_and_scales(cli):
    holed = np.where((ROW == 0) & (COLUMN == 0), -9999, RAMP).astype("i2")
    with create("a.tif", holed, RAMP, nodata=-9999) as raster:
        raster.descriptions, raster.units = ("Snow depth", None), ("cm", None)
        raster.scales, raster.offsets = (0.1, 1), (5, 0)
    result = cli("interpolate a.tif --at lat=49.75,lon=10.25 --at lat=41,lon=20")
    assert_allclose(result.numbers("Snow_depth"), [np.nan, 0.1 * ramp_at(41, 20) + 5])
    assert_allclose(result.numbers("band_2"), [0, ramp_at(41, 20)])
    assert json.loads(cli("info a.tif --json").out)["variables"][0]["units"] == "cm"


@pytest.mark.parametrize("way", ["mask", "alpha", "rounded"])
def test_other_ways_to_mark_missing_pixels(cli, way):
    is_valid, values = ROW != COLUMN, COLUMN.astype("u1")
    if way == "mask":
        with create("a.tif", values) as raster:
            raster.write_mask(is_valid)
    elif way == "alpha":
        create("a.tif", values, (255 * is_valid).astype("u1"), alpha="YES").close()
    else:
        create("a.tif", np.where(is_valid, values, np.finfo("f4").min), nodata=-3.402823e38).close()
    (band,) = open_file(Path("a.tif"), None, ()).values()
    assert_array_equal(band, np.where(is_valid, values, np.nan))


def test_a_colour_table_marks_categories(cli):
    with create("cover.tif", np.where(COLUMN < 20, 10, 50).astype("u1")) as raster:
        raster.write_colormap(1, {10: (0, 99, 0), 50: (250, 0, 0)})
    result = cli("interpolate cover.tif --at lat=45,lon=19.9 --at lat=45,lon=20.1")
    assert_array_equal(result.numbers("cover"), [10, 50])


def test_tiles_are_chunks(cli):
    create("a.tif", RAMP, tiled=True, blockxsize=32, blockysize=16, compress="deflate").close()
    band = pickle.loads(pickle.dumps(open_file(Path("a.tif"), None, ()))).a
    assert band.encoding["preferred_chunks"] == {"lat": 16, "lon": 32}
    assert_array_equal(band[10:20, 30:40], RAMP[10:20, 30:40])


def test_files_are_tiles_or_else_variables(cli):
    create("west.tif", RAMP[:, :24]).close()
    create("east.tif", RAMP[:, 24:], transform=Affine(0.5, 0, 22, 0, -0.5, 50)).close()
    result = cli("interpolate west.tif east.tif --at lat=45,lon=22")
    assert_allclose(result.numbers("band"), [ramp_at(45, 22)])
    create("twice.tif", 2 * RAMP[:, :24]).close()
    result = cli("interpolate west.tif twice.tif --at lat=45,lon=12")
    assert_allclose(result.numbers("twice"), 2 * result.numbers("west"))


@pytest.mark.parametrize(("crs", "units"), [("EPSG:32632", "m"), ("EPSG:2263", None)])
def test_a_projection(cli, crs, units):
    create("a.tif", RAMP, crs=crs, transform=Affine(30, 0, 6e5, 0, -30, 2e5)).close()
    dataset = open_file(Path("a.tif"), None, ())
    assert (dataset.x[0], dataset.y[1], dataset.x.attrs.get("units")) == (600015, 199955, units)
    assert rasterio.CRS.from_wkt(dataset[dataset.a.grid_mapping].crs_wkt) == crs


def test_no_georeferencing_gives_indices(cli):
    create("a.tif", RAMP, crs=None, transform=None).close()
    assert_allclose(cli("interpolate a.tif --at y=2,x=3.5").numbers("a"), [-393])


def test_as_the_target_of_like(cli):
    create("a.tif", RAMP).close()
    cli("resample globe.nc --var t2m --like a.tif -o a.nc")
    expected = make.temperature(0, 49.75 - ROW / 2, 10.25 + COLUMN / 2)
    assert_allclose(xr.load_dataset("a.nc").t2m[0], expected, atol=3e-3)


def test_refusals(cli, monkeypatch):
    create("a.tif", RAMP).close()
    create("turned.tif", RAMP, transform=Affine(1, 0.1, 0, 0.1, -1, 0)).close()
    create("utm.tif", RAMP, crs="EPSG:32632").close()
    Path("cut.tif").write_bytes(Path("a.tif").read_bytes()[:-2000])
    assert "rotated or sheared" in cli("info turned.tif", 1).err
    assert "differ in projection" in cli("info a.tif utm.tif", 1).err
    assert "cut off" in cli("interpolate cut.tif --at lat=36,lon=20", 1).err
    Path("a.tif.msk").write_text("not a mask")
    assert "is not the TIFF mask" in cli("info a.tif", 1).err
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert "pip install 'gridspline-cli[geotiff]'" in cli("info utm.tif", 2).err


@pytest.mark.parametrize(
    ("dtype", "count", "nodata"), [("f4", 1, None), ("i2", 2, None), ("u1", 1, 99), ("u1", 4, None)]
)
def test_an_alpha_band_masks_any_type_and_count_of_bands(cli, dtype, count, nodata):
    is_valid, kinds = ROW != COLUMN, rasterio.enums.ColorInterp
    bands = np.array([*[7 * is_valid] * count, 255 * is_valid], dtype)
    with rasterio.open(
        "a.tif", "w", "GTiff", 48, 32, count + 1, dtype=bands.dtype, **DEGREES
    ) as raster:
        raster.colorinterp = [kinds.gray, *[kinds.undefined] * (count - 1), kinds.alpha]
        raster.nodata = nodata
        raster.write(bands)
    found = list(open_file(Path("a.tif"), None, ()).values())
    assert_array_equal(found, [np.where(is_valid, 7, np.nan)] * count)


@pytest.mark.parametrize("band", [0, 1])
@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({"valid_range": "{0,100}"}, [30, np.nan]),
        ({"valid_range": "[  0 100]", "scale_factor": "0.5", "add_offset": "1"}, [16, np.nan]),
        ({"valid_max": "100"}, [30, np.nan]),
        ({"missing_value": "254"}, [30, np.nan]),
        ({"_FillValue": "254.0"}, [30, np.nan]),
        ({"flag_values": "30, 254", "flag_meanings": "land water"}, [30, 254]),
    ],
)
def test_tags_of_the_band_or_the_file_count_as_attributes(cli, band, tags, expected):
    with create("a.tif", np.where(COLUMN < 20, 30, 254).astype("u1"), nodata=255) as raster:
        raster.update_tags(band, **tags)
    result = cli("interpolate a.tif --at lat=45,lon=19.6 --at lat=45,lon=25")
    assert_allclose(result.numbers("a"), expected)


def test_a_scale_in_the_tags_is_not_applied_twice(cli):
    with create("packed.tif", RAMP) as raster:
        raster.scales = (0.5,)
        raster.update_tags(1, scale_factor=0.5)
    with create("unpacked.tif", RAMP / 2) as raster:
        raster.update_tags(1, scale_factor=0.5)
    result = cli("interpolate packed.tif unpacked.tif --at lat=45,lon=20")
    assert_allclose([result.numbers("packed"), result.numbers("unpacked")], ramp_at(45, 20) / 2)
    assert "taken as unpacked" in result.err


def test_one_grid_within_rounding_holds_two_variables_and_a_shifted_one_is_refused(cli):
    create("a.tif", RAMP).close()
    create("b.tif", 2 * RAMP[::-1], transform=Affine(0.5, 0, 10 + 1e-9, 0, 0.5, 34)).close()
    create("c.tif", RAMP, transform=Affine(0.5, 0, 10.25, 0, -0.5, 50)).close()
    result = cli("interpolate a.tif b.tif --at lat=45,lon=20")
    assert_allclose([result.numbers("a"), result.numbers("b") / 2], ramp_at(45, 20))
    assert "a.tif and c.tif overlap along lon" in cli("info a.tif c.tif", 1).err


@pytest.mark.parametrize("kind", ["Area", "Point"])
@pytest.mark.parametrize("method", ["nearest", "quintic"])
def test_pixels_that_are_areas_answer_out_to_their_edges(cli, path, kind, method):
    for name, west in (("west.tif", 0), ("east.tif", 24)):
        transform = Affine(0.5, 0, 10 + west / 2, 0, -0.5, 50)
        with create(name, RAMP[:, west : west + 24], transform=transform) as raster:
            raster.update_tags(AREA_OR_POINT=kind)
    points = "--at lat=49.9,lon=10 --at lat=34,lon=33.9 --at lat=50.01,lon=20"
    found = cli(f"interpolate west.tif east.tif {points} --method {method}").numbers("band")
    corners = RAMP[0, 0], RAMP[-1, -1]
    expected = corners if method == "nearest" else (ramp_at(49.9, 10), ramp_at(34, 33.9))
    assert_allclose(found, [*(expected if kind == "Area" else [np.nan] * 2), np.nan])


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"AREA_OR_POINT": "Area"}, -0.25),
        ({"node_offset": np.int32(1)}, -0.25),
        ({"node_offset": np.int32(0)}, np.nan),
        ({}, np.nan),
    ],
)
def test_rasters_from_other_readers_say_so_by_an_attribute(attrs, expected):
    axes = {name: np.arange(4.0) for name in ("band", "y", "x")}
    field = xr.DataArray(np.indices((4, 4, 4))[2] * 1.0, axes, attrs=attrs)
    found = interpolate(field, {"band": [0, -0.25], "y": 3.5, "x": -0.25})
    assert_allclose(found, [expected, np.nan])
