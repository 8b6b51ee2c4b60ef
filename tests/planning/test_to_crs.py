"""Reprojection: the pixels of --to-crs, their values and totals, and the system of a result."""

import pickle
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio.warp
import xarray as xr
from curved_grids import bent, on, rotated, smooth
from numpy.testing import assert_allclose, assert_array_equal
from rasters import CORNERS, read_raster, wavy, write_raster

from gridspline_cli import Regridder, resample
from gridspline_cli.fields.geolocation.projection import Projection
from gridspline_cli.planning.stages import at_points

#: Cutting cells without the kernel takes minutes on grids of this size.
compiled = pytest.mark.parametrize("path", ["compiled"], indirect=True)


def globe(step=2.0):
    """Amounts per cell, south up and from 0 to 360."""
    lat, lon = np.arange(-90 + step / 2, 90, step), np.arange(step / 2, 360, step)
    values = (2 + np.sin(np.radians(3 * lon))) * np.cos(np.radians(lat))[:, None]
    return xr.DataArray(values, {"lat": lat, "lon": lon}, name="people")


def assert_wavy(result, tolerance=1e-5):
    """Two pixels in from the rim, where the line beyond the outer centres has no part."""
    error = result.values[0] - wavy(*result.places)
    windows = np.lib.stride_tricks.sliding_window_view(error, (5, 5))
    inner = error[2:-2, 2:-2][np.isfinite(windows).all(axis=(2, 3))]
    assert inner.size > 0.4 * error.size
    assert np.abs(inner).max() < tolerance


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("EPSG:4326", "EPSG:32632"),
        ("EPSG:32632", "EPSG:4326"),
        ("EPSG:32632", "EPSG:3035"),
        ("EPSG:27700", "EPSG:4326"),
        ("EPSG:27572", "EPSG:2154"),
        ("EPSG:2263", "EPSG:3857"),
        ("EPSG:32760", "EPSG:4326"),
        ("EPSG:32760", "EPSG:3857"),
    ],
)
@pytest.mark.parametrize("output", ["o.tif", "o.nc"])
def test_gdal_finds_each_value_at_its_place(cli, source, target, output):
    values = write_raster("a.tif", source, south_up=output == "o.tif")
    cli(f"resample a.tif --to-crs {target} -o {output}")
    result = read_raster(output)
    assert f"EPSG:{result.profile['crs'].to_epsg()}" == target
    assert result.profile["transform"].a == pytest.approx(-result.profile["transform"].e)
    assert np.isfinite(result.values).sum() == pytest.approx(values.size, rel=0.03)
    assert_wavy(result)


@pytest.mark.parametrize(
    ("source", "target", "step"),
    [("EPSG:4326", "EPSG:32632", 20), ("EPSG:32632", "EPSG:4326", 0.0002)],
)
def test_linear_is_gdals_bilinear(cli, path, source, target, step):
    write_raster("a.tif", source, np.random.default_rng(0).random((60, 80)))
    cli(f"resample a.tif --to-crs {target} --step {step} --method linear -o o.tif")
    ours = read_raster("o.tif")
    assert_allclose(np.divide(ours.bounds, step), np.round(np.divide(ours.bounds, step)), atol=1e-6)
    layout = {key: ours.profile[key] for key in ("crs", "transform", "width", "height", "nodata")}
    bilinear = {"resampling": rasterio.enums.Resampling.bilinear, "tolerance": 1e-12}
    with rasterio.open("a.tif") as file, rasterio.vrt.WarpedVRT(file, **layout, **bilinear) as vrt:
        theirs = vrt.read(1)
    assert (np.isnan(ours.values[0]) != np.isnan(theirs)).mean() < 1e-4  # the very edge
    assert_allclose(ours.values[0, 20:-20, 20:-20], theirs[20:-20, 20:-20], rtol=0, atol=1e-7)


@pytest.mark.parametrize("source", ["EPSG:4326", "EPSG:32632"])
def test_a_large_grid_asks_proj_little_and_reads_by_squares(cli, monkeypatch, source):
    write_raster("a.tif", source, shape=(300, 300), tiled=True, blockxsize=32, blockysize=32)
    asked, inverse = [], Projection.inverse
    monkeypatch.setattr(
        Projection, "inverse", lambda self, y, x: asked.append(len(y)) or inverse(self, y, x)
    )
    monkeypatch.setattr(at_points, "_SQUARE_POINTS", 1 << 18)
    cli("resample a.tif --to-crs EPSG:3035 --size 1024 -o o.tif --memory 100MB")
    result = read_raster("o.tif")
    assert sum(asked) < 0.1 * result.values.size
    assert_wavy(result._replace(values=np.where(_is_inner(result), result.values, np.nan)))


def _is_inner(result):
    holes = np.pad(np.isnan(result.values[0]), 3, constant_values=True)
    return ~np.lib.stride_tricks.sliding_window_view(holes, (7, 7)).any(axis=(2, 3))


def test_the_lattice_gives_way_at_a_pole_and_a_seam():
    lat, lon = np.linspace(-90, 90, 181), np.arange(360.0)
    field = xr.DataArray(smooth(lat[:, None], lon), {"lat": lat, "lon": lon})
    nodes = slice(-3e6, 3e6, 1e4)
    result = resample(field, to_crs="EPSG:3413", to={"x": nodes, "y": nodes})
    to_true = pyproj.Transformer.from_crs("EPSG:3413", "EPSG:4326").transform
    assert_allclose(result, smooth(*to_true(*np.meshgrid(result.x, result.y))), atol=1e-6)


@pytest.mark.parametrize("field", [on(bent), rotated()], ids=["curvilinear", "rotated"])
def test_any_grid_is_a_source(field):
    result = resample(field, to_crs="EPSG:4326")
    error = (result.t - smooth(result.lat, result.lon)).values
    assert np.isfinite(error).sum() == pytest.approx(field.t.size, rel=0.2)
    assert np.nanmax(np.abs(error)) < 1e-5
    assert np.ptp(result.lon.values) < 180


@pytest.mark.parametrize("crs", CORNERS)
def test_a_fields_own_system_changes_nothing(cli, crs):
    values = write_raster("a.tif", crs)
    cli(f"resample a.tif --to-crs {crs} -o o.tif")
    assert_allclose(read_raster("o.tif").bounds, read_raster("a.tif").bounds, rtol=1e-15)
    assert_allclose(read_raster("o.tif").values[0], values, rtol=0, atol=1e-9)


def test_the_options_that_lay_out_pixels(cli):
    write_raster("a.tif", "EPSG:32632")
    for options, shape, bounds in [
        ("--step 0.7km", (10, 13), (619_500, 5_183_500, 628_600, 5_190_500)),
        ("--step x=500,y=250", (24, 16), (620_000, 5_184_000, 628_000, 5_190_000)),
        ("--size 4 --size y=3", (3, 4), (620_000, 5_184_000, 628_000, 5_190_000)),
        ("--to x=620050/620450/200 --step 2km", (3, 3), (619_950, 5_184_000, 620_550, 5_190_000)),
        ("--step 100km --method sum", (1, 1), (600_000, 5_100_000, 700_000, 5_200_000)),
    ]:
        cli(f"resample a.tif --to-crs EPSG:32632 {options} -o o.tif --overwrite")
        result = read_raster("o.tif")
        assert (result.values.shape[1:], result.bounds) == (shape, bounds)


def test_times_are_resampled_in_the_same_call(cli):
    cli("resample globe.nc --var t2m --to-crs EPSG:8857 --step 2000km --step time=3h -o o.tif")
    assert read_raster("o.tif").descriptions[1] == "t2m time=2024-01-01T03:00:00"


@pytest.mark.parametrize("source", ["EPSG:4326", "EPSG:27700"])
@pytest.mark.parametrize("step", [70, 900])
@compiled
def test_a_population_keeps_its_total(cli, path, source, step):
    people = write_raster("a.tif", source, np.random.default_rng(1).random((30, 40)) ** 8)
    cli(f"resample a.tif --to-crs EPSG:3035 --step {step} --method sum -o o.tif")
    result = read_raster("o.tif").values
    assert np.nansum(result) == pytest.approx(people.sum(), rel=1e-10)
    assert np.nanmin(result) >= 0


@pytest.mark.parametrize("method", ["average", "conservative"])
@compiled
def test_a_density_keeps_its_total(cli, path, method):
    density = write_raster("a.tif", "EPSG:32632", lambda *at: 3 + wavy(*at), (30, 40))
    cli(f"resample a.tif --to-crs EPSG:3035 --step 500 --method {method} --cover -o o.tif")
    means, cover = read_raster("o.tif").values
    scale = pyproj.Proj("EPSG:32632").get_factors(*read_raster("a.tif").places[::-1]).areal_scale
    # Cells are weighed on a sphere, and the equal areas of the map are the ellipsoid's.
    assert np.nansum(means * cover) * 25 == pytest.approx((density / scale).sum(), rel=1e-5)


@pytest.mark.parametrize(
    "crs", ["ESRI:54009", "EPSG:6933", "ESRI:54008", "ESRI:54030", "+proj=moll +lon_0=150"]
)
@compiled
def test_a_map_of_the_world_keeps_the_total_up_to_its_rim(path, crs, caplog):
    field = globe(4)
    assert resample(field, to_crs=crs, method="sum").sum() == pytest.approx(
        field.values.sum(), rel=1e-9
    )
    assert not caplog.records


@pytest.mark.parametrize("crs", ["ESRI:54009", "ESRI:54008"])
@pytest.mark.parametrize("step", [200e3, 333e3, 445e3, 1e6])
@compiled
def test_so_it_does_at_a_pointed_pole(path, crs, step):
    field = xr.ones_like(globe(4))
    total = resample(field, to_crs=crs, step=step, method="sum").sum()
    assert total == pytest.approx(field.size, rel=1e-9)


def test_a_band_of_mercators_map():
    result = resample(globe(), to_crs="EPSG:3857", to={"y": slice(1e7, -1e7, 1e6)}, step=1e6)
    assert (result.shape, result.x[-1]) == ((21, 42), 20.5e6)


def test_a_field_that_is_stored_by_columns_comes_out_by_rows():
    result = resample(globe().T, to_crs="EPSG:4326")
    xr.testing.assert_allclose(result, resample(globe(), to_crs="EPSG:4326"))


def test_another_planet_stays_itself(cli):
    write_raster("a.tif", "EPSG:4326")
    with rasterio.open("a.tif", "r+") as file:
        file.crs = "IAU_2015:49900"
    cli("resample a.tif --to-crs IAU_2015:49910 -o map.tif")
    cli("resample map.tif --step lat=0.01,lon=0.01 -o o.tif")
    assert "Mars" in read_raster("o.tif").profile["crs"].to_wkt()
    assert "PROJ has no way" in cli("resample a.tif --to-crs EPSG:32632 -o earth.tif", 1).err


@compiled
def test_a_round_map_says_that_it_loses_some(path, caplog):
    resample(globe(4), to_crs="+proj=laea +lat_0=40", method="sum")
    assert "partly off the Earth" in caplog.text


def test_the_world_is_drawn_once():
    result = resample(globe(), to_crs="+proj=sinu +R=6371000")
    half_width = np.pi * 6371000 * np.cos(result.y / 6371000).clip(0)
    assert_array_equal(result.isnull(), (abs(result.x) > half_width).T)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("a.tif --to-crs EPSG:99999", "--to-crs is 'EPSG:99999', which is no map projection"),
        ("a.tif --to-crs EPSG:4978", "no map projection"),
        ("a.tif --to-crs EPSG:4807", "in degrees from Greenwich"),
        ("a.tif --to-crs EPSG:4806", "in degrees from Greenwich"),
        ("a.tif --to-crs EPSG:32632 --step 0.001", "pixels, and the limit is 4,294,967,296"),
        ("a.tif --to-crs EPSG:32632 --step 1e-300", "give a larger one, in m"),
        ("a.tif --to-crs EPSG:32632 --size 1000000", "pixels, and the limit is"),
        ("a.tif --to-crs EPSG:32632 --step -30", "it must be positive"),
        ("a.tif --to-crs EPSG:4326 --step 30", "30 degrees, but the field spans"),
        ("a.tif --to-crs EPSG:32632 --step 30 --size 9", "both set the pixels"),
        (
            "a.tif --to-crs EPSG:32632 --step lat=1",
            "has the axes x and y, so --step cannot set lat",
        ),
        ("a.tif --to-crs EPSG:32632 --factor 2", "the pixels are set by --step"),
        ("a.tif --to-crs EPSG:32632 --like a.tif", "give one of them"),
        ("a.tif --to-crs '+proj=ortho +lon_0=-170'", "cannot show all of the field"),
        ("globe.nc --to-crs EPSG:3857", "is meant for x from -20037508 to 20037508"),
        ("globe.nc --to-crs EPSG:3413", "which reaches lat -90"),
        ("globe.nc --to-crs EPSG:32632", "Choose a part, with --to x="),
        ("cube.npy --to-crs EPSG:32632", "--crs gives their system"),
    ],
)
def test_refusals(cli, arguments, words):
    write_raster("a.tif", "EPSG:4326")
    assert words in cli(f"resample {arguments} -o o.tif", 2).err
    assert not Path("o.tif").exists()


@pytest.mark.parametrize("options", [{}, {"method": "average"}])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:4230", "EPSG:32632"])
@compiled
def test_a_data_array_stays_one(path, crs, options):
    field = globe().sel(lat=slice(40, 60), lon=slice(0, 20))
    result = resample(field, to_crs=crs, **options)
    assert isinstance(result, xr.DataArray)
    assert pyproj.CRS.from_cf(result[result.grid_mapping].attrs) == crs
    again = pickle.loads(pickle.dumps(Regridder(field, to_crs=crs, **options)))
    xr.testing.assert_allclose(again(field), result)


def test_a_field_with_no_datum_is_on_wgs_84():
    lat, lon = np.linspace(52, 52.1, 99), np.linspace(-2, -1.9, 99)
    field = xr.DataArray(wavy(lat[:, None], lon), {"lat": lat, "lon": lon})
    result = resample(field, to_crs="EPSG:27700")[9:-9, 9:-9]
    to_true = pyproj.Transformer.from_crs("EPSG:27700", "EPSG:4326").transform
    assert_allclose(result, wavy(*to_true(*np.meshgrid(result.x, result.y))), atol=1e-6)


# --- The system that a result declares


@pytest.mark.parametrize("source", ["EPSG:32632", "EPSG:27700", "EPSG:27572"])
@pytest.mark.parametrize("output", ["o.nc", "o.tif"])
def test_latitudes_and_longitudes_declare_the_fields_datum(cli, source, output):
    write_raster("a.tif", source)
    cli(f"resample a.tif --step lat=0.001,lon=0.001 -o {output}")
    # PROJ's shifts from a datum and from its twin that counts from Paris differ by decimetres.
    assert_wavy(read_raster(output), 1e-3 if source == "EPSG:27572" else 1e-5)


def test_a_data_array_on_latitudes_and_longitudes_stays_one():
    field = rotated().set_coords("pole").t
    result = resample(field, step={"lat": 1, "lon": 1})
    assert isinstance(result, xr.DataArray)
    assert (result.grid_mapping, set(result.coords)) == ("crs", {"lat", "lon", "crs"})


def test_a_field_and_a_template_that_declare_nothing_get_nothing():
    assert set(resample(on(bent), like="global_2").variables) == {"t", "lat", "lon"}


def test_a_result_declares_the_system_of_its_template(cli):
    write_raster("a.tif", "EPSG:4326")
    with rasterio.open("a.tif", "r+") as file:
        file.crs = "EPSG:4258"
    cli("resample globe.nc --var t2m --like a.tif -o o.tif")
    for key in ("crs", "transform"):
        assert read_raster("o.tif").profile[key] == read_raster("a.tif").profile[key]


@pytest.mark.parametrize("output", ["o.nc", "o.tif"])
def test_a_result_declares_the_system_that_was_given(cli, output):
    write_raster("a.tif", "EPSG:32632")
    cli(f"resample a.tif --crs EPSG:32633 --factor 2 -o {output}")
    assert read_raster(output).profile["crs"].to_epsg() == 32633
