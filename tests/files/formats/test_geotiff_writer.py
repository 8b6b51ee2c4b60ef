"""GeoTIFF results, as GDAL reads them back."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from curved_grids import rotated
from numpy.testing import assert_allclose, assert_array_equal
from program import PROGRAM
from rasters import read_raster, write_raster

from gridspline_cli import errors
from gridspline_cli.files.formats import geotiff_writer


def formula(lat, lon):
    return lat + 10 * np.sin(np.radians(lon))


def save_map(lat, lon, dims=("lat", "lon")):
    z = xr.DataArray(formula(*np.ix_(lat, lon)), {"lat": lat, "lon": lon}, name="z")
    z.transpose(*dims).to_netcdf("a.nc")


@pytest.mark.parametrize(
    ("lon", "west", "east"),
    [
        (np.arange(0.0, 360, 2), -180.5, 179.5),
        (np.arange(0.0, 361, 2), -180.5, 179.5),
        (np.arange(-179.5, 180, 2), -180, 180),
        (np.arange(358.0, -1, -2), -180.5, 179.5),
        (np.arange(220.0, 301, 2), -140.5, -59.5),
        (np.arange(120.0, 291, 2), 119.5, 290.5),
        (np.arange(-20.0, 21, 2) % 360, -20.5, 20.5),
    ],
)
@pytest.mark.parametrize(("rows", "dims"), [(1, ("lat", "lon")), (-1, ("lon", "lat"))])
def test_north_is_up_and_longitudes_count_from_greenwich(cli, lon, west, east, rows, dims):
    save_map(np.arange(-40.0, 61, 2)[::rows], lon, dims)
    cli("resample a.nc --factor 2 -o o.tif --memory 100kB")
    result = read_raster("o.tif")
    assert (result.bounds, result.profile["crs"]) == ((west, -40.5, east, 60.5), "EPSG:4326")
    assert_allclose(result.values[0], formula(*result.places), atol=1e-6)


def test_the_pixels_of_a_raster_from_0_to_360_are_matched(cli):
    transform = rasterio.Affine(10, 0, 0, 0, -10, 90)
    rasterio.open("t.tif", "w", "GTiff", 36, 18, 1, "EPSG:4326", transform, "uint8").close()
    cli("resample globe.nc --like t.tif -o o.tif")
    assert read_raster("o.tif").profile["transform"] == transform


def test_rounded_nodes_give_round_pixels(cli):
    save_map(np.arange(400, 500).astype("f4") / 10, np.arange(1000, 1200).astype("f4") / 10)
    cli("resample a.nc --factor 1 -o o.tif")
    assert_allclose(read_raster("o.tif").profile["transform"][:6], (0.1, 0, 99.95, 0, -0.1, 49.95))


@pytest.mark.parametrize("options", ["", "--compress", "--memory 200kB"])
def test_a_described_band_for_each_variable_and_slice(cli, options):
    field = xr.load_dataset("globe.nc")[["t2m"]]
    field.assign(other=field.t2m * 2).to_netcdf("a.nc")
    cli("resample a.nc --like global_2 -o o.nc")
    cli(f"resample a.nc --like global_2 -o o.tiff {options}")
    result, expected = read_raster("o.tiff"), xr.load_dataset("o.nc").sortby("lat", False)
    bands = {
        f"{name} time={str(time)[:19]}": variable.sel(time=time).values
        for name, variable in expected.data_vars.items()
        for time in expected.time.values
    }
    assert result.descriptions == tuple(bands)
    assert_allclose(result.values, [*bands.values()], rtol=1e-6)
    assert np.isnan(result.profile["nodata"])
    assert result.profile["tiled"]
    assert result.profile.get("compress") == ("deflate" if "compress" in options else None)
    with rasterio.open("o.tiff") as file:
        assert file.units[0] == next(iter(expected.data_vars.values())).units
    assert not [*Path().glob(".*"), *Path().glob("*.xml")]


def test_bands_follow_two_carried_axes_and_a_copied_variable_is_unpacked(cli):
    values = np.arange(2 * 3 * 4 * 5.0).reshape(4, 2, 5, 3)
    coords = {"lat": np.arange(4.0), "season": ["DJF", "JJA"], "lon": np.arange(5.0)}
    field = xr.DataArray(values, coords | {"level": [1.0, 2, 3]}).to_dataset(name="t")
    field["height"] = field.t[:, 0, :, 0].drop_vars(["season", "level"]).where(field.lon > 0)
    packing = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    field.to_netcdf("a.nc", encoding={"height": packing})
    cli("resample a.nc --to level=1.5,3 -o o.tif")
    result = read_raster("o.tif")
    assert result.descriptions[2:] == ("t season=JJA level=1.5", "t season=JJA level=3", "height")
    assert_allclose(result.values[2], values[::-1, 1, :, 0] + 0.5)
    assert_array_equal(result.values[4], field.height[::-1])


@pytest.mark.parametrize("nodata", [None, 0])
def test_categories_keep_their_type_and_colours(cli, nodata):
    codes = write_raster("a.tif", "EPSG:4326", np.arange(600, dtype="u1").reshape(20, 30) % 3 + 1)
    colours = {1: (255, 0, 0, 255), 2: (0, 90, 0, 255), 3: (1, 2, 3, 255)}
    with rasterio.open("a.tif", "r+") as file:
        file.write_colormap(1, colours)
        file.nodata = nodata
    cli("resample a.tif --to-crs EPSG:3035 -o o.tif --compress")
    with rasterio.open("o.tif") as file:
        found = file.read(1, masked=True)
        assert (file.dtypes, found.mask.any()) == (("uint8",), True)
        assert {code: file.colormap(1)[code] for code in colours} == colours
    assert set(found.compressed()) == set(codes.flat)


@pytest.mark.parametrize(("code", "dtype"), [(254, "uint8"), (255, "int16")])
def test_no_code_in_use_becomes_the_no_data_value(cli, code, dtype):
    write_raster("a.tif", "EPSG:4326", np.full((20, 30), code, "u1"))
    cli("resample a.tif --to-crs EPSG:3035 --method a=nearest -o o.tif")
    with rasterio.open("o.tif") as file:
        assert (file.dtypes[0], set(file.read(masked=True).compressed())) == (dtype, {code})


def test_categories_beside_amounts_are_floats(cli):
    codes = write_raster("kind.tif", "EPSG:4326", np.full((20, 30), 70_000_001, "i4"), nodata=-1)
    write_raster("z.tif", "EPSG:4326", np.ones((20, 30), "f4"))
    told = cli("resample kind.tif z.tif --to-crs EPSG:3035 --method kind=nearest -o o.tif").err
    kind, z = read_raster("o.tif").values
    assert "categories are written as float64" in told
    assert_array_equal(kind, np.where(np.isnan(z), np.nan, codes[0, 0]))


def test_axes_in_kilometres(cli):
    field = xr.DataArray(np.ones((3, 4)), {"y": [5000.0, 5002, 5004], "x": 600 + np.arange(4.0)})
    field.y.attrs["units"] = field.x.attrs["units"] = "km"
    field.to_netcdf("a.nc")
    cli("resample a.nc --crs EPSG:32632 --factor 1 -o o.tif")
    assert read_raster("o.tif").bounds == (599_500, 4_999_000, 603_500, 5_005_000)
    assert "has none; --crs gives one" in cli("resample a.nc --factor 1 -o bare.tif").err
    assert read_raster("bare.tif").profile["crs"] is None


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("curved.nc --factor 2", "curvilinear; --to-crs EPSG:4326"),
        ("globe.nc --like n16", "the nodes of lat are uneven; --to-crs EPSG:4326"),
        ("rotated.nc --factor 2", "cannot declare a rotated pole; --to-crs EPSG:4326"),
        ("globe.nc --to lat=5", "lat has one node"),
        ("globe.nc --size time=70000 --var t2m", "70,000 maps"),
        ("cube.npy --factor 2", "a GeoTIFF holds maps"),
    ],
)
def test_what_the_format_cannot_hold(cli, arguments, words):
    rotated().to_netcdf("rotated.nc")
    before = set(Path().iterdir())
    assert words in cli(f"resample {arguments} -o o.tif", 2).err
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize("options", ["", "--compress"])
def test_a_large_file_is_a_bigtiff(cli, monkeypatch, options):
    cli(f"resample globe.nc --factor 1 -o small.tif {options}")
    monkeypatch.setattr(geotiff_writer, "_MOST_CLASSIC_BYTES", 1000)
    cli(f"resample globe.nc --factor 1 -o large.tif {options}")
    assert [Path(name).read_bytes()[2] for name in ("small.tif", "large.tif")] == [42, 43]
    assert_array_equal(read_raster("small.tif").values, read_raster("large.tif").values)


def test_the_extra_is_named(cli, monkeypatch):
    monkeypatch.setattr(errors, "find_spec", lambda name: name != "rasterio")
    assert "'geotiff' extra" in cli("resample globe.nc --factor 2 -o o.tif", 2).err


def test_what_described_the_old_file_goes_with_it(cli):
    cli("resample globe.nc --factor 1 -o o.tif")
    Path("o.tif.aux.xml").write_text("<PAMDataset><SRS>EPSG:3035</SRS></PAMDataset>")
    assert read_raster("o.tif").profile["crs"] == "EPSG:3035"
    cli("resample globe.nc --factor 2 -o o.tif --overwrite")
    assert read_raster("o.tif").profile["crs"] == "EPSG:4326"


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
@pytest.mark.parametrize("share", [0.3, 0.98])
def test_a_full_disk_leaves_nothing(cli, share):
    import resource

    cli("resample globe.nc --factor 4 -o whole.tif")
    most, before = int(share * Path("whole.tif").stat().st_size), set(Path().iterdir())
    result = subprocess.run(
        [*PROGRAM, "resample", "globe.nc", "--factor", "4", "-o", "o.tif"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most, most)),
        capture_output=True,
        text=True,
    )
    assert (result.returncode, set(Path().iterdir())) == (1, before)
    assert "Error: o.tif cannot be written" in result.stderr


def test_a_tile_that_gdal_lost_in_silence_is_noticed(cli, monkeypatch):
    copy = rasterio.shutil.copy

    def cut_off(source, target, **layout):
        copy(source, target, **layout)
        target.write_bytes(target.read_bytes()[:-9])

    monkeypatch.setattr(rasterio.shutil, "copy", cut_off)
    assert "disk may be full" in cli("resample globe.nc --factor 2 -o o.tif --compress", 1).err
    assert not [*Path().glob("*.tif*"), *Path().glob(".*")]
