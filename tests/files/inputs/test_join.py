"""Several files as one field."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from curved_grids import LAMBERT, LAMBERT_CF, projected
from made import globe, line, series, smooth, store
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli.files.formats.netcdf.reader import open_netcdf
from gridspline_cli.files.inputs import join_values
from gridspline_cli.files.inputs.join import joined

AT = "--at lat=10,lon=-1"


def test_a_series_in_files_of_their_own_units_and_packing(cli):
    days = np.arange(12.0)
    for k, name in enumerate("bca"):
        part = series(24 * days[:4], f"hours since 2000-01-{1 + 4 * k:02}")
        part["f"] = (
            "time",
            (days[4 * k :][:4] ** 2 * (k + 1)).astype("i2"),
            {"scale_factor": 1 / (k + 1)},
        )
        store(f"part_{name}.nc", part)
    assert cli("interpolate part_*.nc --at time=2000-01-04T12:00").numbers("f") == pytest.approx(
        [3.5**2]
    )
    cli("resample part_*.nc --step 12h -o all.nc")
    result = xr.load_dataset("all.nc")
    assert_allclose(result.f, np.arange(0, 11.1, 0.5) ** 2, atol=1e-12)
    assert result.time[-1] == np.datetime64("2000-01-12")
    assert "leave a gap" in cli("interpolate part_a.nc part_b.nc --at time=2000-01-02").err


def test_tiles_and_variables_in_separate_files(cli):
    field = globe(np.arange(90.0, -91, -3))
    store("whole.nc", field.assign(u=-field.t))
    store("u.nc", (-field).rename(t="u"))
    for k, (lat, lon) in enumerate([(0, 0), (30, 0), (0, 60), (30, 60)]):
        store(f"t{k}.nc", field.isel(lat=slice(lat, lat + 31), lon=slice(lon, lon + 60)))
    assert (
        cli(f"interpolate t3.nc t1.nc t0.nc t2.nc u.nc {AT}").out
        == cli(f"interpolate whole.nc {AT}").out
    )
    assert "do not fill" in cli(f"interpolate t0.nc t1.nc t2.nc {AT}", 1).err
    store("other.nc", field.copy(data={"t": field.t + 1}))
    assert "different values of t" in cli(f"interpolate whole.nc other.nc {AT}", 1).err


def test_files_that_store_one_grid_in_other_ways(cli):
    lat = np.linspace(-88.1, 88.1, 60)
    store("t.nc", globe(lat))
    store("u.nc", globe(lat[::-1].astype("f4")).rename(t="u"))
    result = cli(f"interpolate t.nc u.nc {AT}")
    assert_allclose([result.numbers("t"), result.numbers("u")], smooth(10, -1), atol=1e-6)


def test_files_are_joined_by_coordinates_of_any_name(cli):
    for name, start in (("a", 0.0), ("b", 5.0), ("c", 20.0), ("d", 40.0)):
        store(f"{name}.nc", series(start + np.arange(6)).rename_dims(time="t"))
    result = cli("interpolate d.nc b.nc c.nc a.nc --at time=2000-01-05T12")
    assert result.numbers("f") == pytest.approx([4.5])
    assert "leave a gap" in result.err


def test_overlapping_files_whose_times_round_differently(cli):
    days = np.arange(288) / 144
    for k in (0, 1):
        part = series(days, f"days since 2000-01-0{1 + k}")
        store(f"{k}.nc", part.assign(f=("time", 144.0 * k + np.arange(288))))
    assert "432 nodes" in cli("info 1.nc 0.nc").out


def test_many_files_of_one_moment_each(cli):
    resource = pytest.importorskip("resource")
    for day in range(150):
        moment = line([day, day + 1.0]).assign(
            time=((), 1.0 * day, {"units": "days since 2000-01-01"})
        )
        store(f"day{day}.nc", moment, "NETCDF3_CLASSIC")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (120, limits[1]))
    try:
        result = cli("interpolate day*.nc --at x=0.5")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert_allclose(result.numbers("f"), np.arange(150) + 0.5)
    assert result.texts("time")[31] == "2000-02-01T00:00:00"


def test_files_of_other_calendars_are_refused(cli):
    store("a.nc", series([0.0, 1]))
    store("b.nc", series([2.0, 3], calendar="noleap"))
    assert "noleap in b.nc" in cli("info a.nc b.nc", 1).err


def maps(values, dim="time"):
    """Maps on 6 x 6 nodes, each of one value."""
    values = np.asarray(values, float)
    dims = (dim, "y", "x")[-values.ndim - 2 :]
    return xr.Variable(dims, values[..., None, None] + np.zeros((6, 6)))


def bent_grid():
    j, i = np.mgrid[:6, :6]
    return 40.0 + j + 0.1 * i, 10.0 + i - 0.1 * j


def wrf_times(*texts):
    return ("Time", "DateStrLen"), np.array(texts, "S19").view("S1").reshape(-1, 19)


def opened(*names):
    return joined({Path(name): open_netcdf(Path(name), None) for name in names})


@pytest.mark.parametrize("seed", range(12))
def test_any_tiling_in_any_order_gives_the_whole(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(join_values, "_THREADED_CHUNK_BYTES", range(1 << 30))
    nodes = {dim: np.arange(float(size)) for dim, size in zip("zyx", (7, 6, 5), strict=True)}
    whole = xr.Dataset({"f": (list(nodes), rng.random((7, 6, 5)), {}, {"zlib": True})}, nodes)
    cut, overlap = rng.integers(2, 5), seed % 2
    ways = {
        "z": [[0, 3, 4], [1, 2, 6], [5]],
        "y": [slice(cut + overlap), slice(cut, None)],
        "x": [slice(None, None, -1 if seed % 3 else 1)],
    }
    tiles = [whole.isel(dict(zip(ways, pick, strict=True))) for pick in product(*ways.values())]
    tiles = [tiles[k].transpose(*rng.permutation(list(nodes))) for k in rng.permutation(6)]
    result = joined({Path(str(k)): tile for k, tile in enumerate(tiles)}, threads=2).f
    region = {dim: slice(rng.integers(3), rng.integers(3, 8)) for dim in nodes}
    for part in (result.isel(region), result):
        expected = whole.f.sel({dim: part[dim].values for dim in nodes}).transpose(*part.dims)
        assert_array_equal(part.values, expected.values)
    assert result.size == whole.f.size


def test_units_that_are_only_spelled_otherwise(cli):
    for day, units in enumerate(["m s-1", "m/s", "m s**-1", "km/h"]):
        part = series([float(day)])
        part.f.attrs["units"] = units
        store(f"{day}.nc", part)
    assert cli("interpolate [012].nc --at time=2000-01-02T12").numbers("f") == pytest.approx([1.5])
    assert "'km/h' in 3.nc" in cli("info ?.nc", 1).err


def test_metadata_that_each_file_gives_in_its_own_way(cli):
    first, second = series([0.0, 1, 2]), series([3.0, 4])
    first["expver"], second["expver"] = ("time", ["0001"] * 3), ((), "0005")
    first["remark"] = "letter", np.array([*"abc"], "S1")
    second["remark"] = "letter", np.array([*"abcde"], "S1")
    first["time_bnds"] = ("time", "two"), np.zeros((3, 2))
    store("a.nc", first)
    store("b.nc", second)
    assert opened("b.nc", "a.nc").expver.values.tolist() == ["0001"] * 3 + ["0005"] * 2
    result = cli("interpolate b.nc a.nc --at time=2000-01-03T12")
    assert result.numbers("f") == pytest.approx([2.5])
    assert "dropped remark" in result.err
    assert "dropped time_bnds" in result.err


@pytest.mark.parametrize(
    "dating",
    [
        {"time_coverage_start": "2022-04-0{}T06:00:00.000Z"},
        {"time_coverage_start": "2022040{}T060000Z", "start_date": "1999-01-0{}"},
        {"RangeBeginningDate": "2022-04-0{}", "RangeBeginningTime": "06:00:00.000000"},
        {"start_time": "2022-04-0{} 06:00"},
    ],
)
@pytest.mark.parametrize("has_record", [False, True])
def test_files_that_are_dated_only_in_their_attributes(cli, dating, has_record):
    for name, day in zip("abc", (3, 1, 2), strict=True):
        attrs = {key: text.format(day) for key, text in dating.items()}
        store(f"{name}.nc", xr.Dataset({"f": maps([day] if has_record else day)}, attrs=attrs))
    result = cli("interpolate ?.nc --at x=1,y=1,time=2022-04-02T18:00")
    assert result.numbers("f") == pytest.approx([2.5])
    assert f"placed at its {next(iter(dating))}" in result.err
    assert next(iter(dating)) not in opened("a.nc", "b.nc").attrs


def test_dates_in_attributes_do_not_part_tiles_or_variables(cli):
    field = line(np.arange(8.0))
    parts = [field.isel(x=slice(4)), field.isel(x=slice(4, 8)), field.rename(f="g")]
    for k, part in enumerate(parts):
        store(f"{k}.nc", part.assign_attrs(time_coverage_start=f"2022-04-0{k + 1}"))
    assert opened("0.nc", "1.nc", "2.nc").sizes == {"x": 8}
    store("3.nc", parts[0].assign_attrs(time_coverage_start="soon"))
    assert "3.nc has no time coordinate" in cli("info 0.nc 3.nc", 1).err


@pytest.mark.parametrize("hours", [([6], [0], [3]), ([6, 9], [0, 3])])
def test_wrf_files_are_placed_by_their_text_dates(cli, hours):
    lat, lon = bent_grid()
    for k, own in enumerate(hours):
        variables = {
            "Times": wrf_times(*(f"2024-03-31_{hour:02}:00:00" for hour in own)),
            "T2": maps(own, "Time") + xr.Variable(("y", "x"), lat),
            "XLAT": (("Time", "y", "x"), [lat] * len(own), {"units": "degree_north"}),
            "XLONG": (("Time", "y", "x"), [lon] * len(own), {"units": "degree_east"}),
        }
        store(f"wrfout{k}.nc", xr.Dataset(variables))
    field = opened(*(f"wrfout{k}.nc" for k in range(len(hours))))
    assert_allclose(field.T2[:, 0, 0], 40 + np.sort(np.concatenate(hours)))
    assert_array_equal(field.XLAT[-1], lat)
    assert field.Times.values[1].tobytes() == b"2024-03-31_03:00:00"


@pytest.mark.parametrize("style", ["wrf", "nemo", "dated", "roms"])
@pytest.mark.parametrize("order", [1, -1])
def test_true_coordinates_from_a_grid_file(cli, style, order):
    lat, lon = bent_grid()
    dim = "Time" if style == "wrf" else "time"
    grid = xr.Dataset({"lat_u": (("y", "x"), lat), "lon_u": (("y", "x"), lon), "mask": maps(1)})
    grid = (grid if style == "roms" else grid.expand_dims(dim)).assign_attrs(MAP_PROJ=1)
    data = xr.Dataset({"f": maps([1, 2, 3], dim)})
    data[dim] = dim, [1.0, 2, 3], {"units": "days since 2000-01-01"}
    if style == "wrf":
        grid["Times"], grid["height"] = wrf_times("0000-00-00_00:00:00"), maps([5], dim)
        data["height"] = maps([7, 7, 7], dim)
    elif style == "nemo":
        grid["time"] = [0.0]
        data["lat_u"] = ("y", "x"), np.where(lon < 12, -1, lat)
    elif style == "dated":
        grid["time"] = "time", [0.0], {"units": "seconds since 1900-01-01"}
    store("data.nc", data)
    store("grid.nc", grid)
    field = opened(*["data.nc", "grid.nc"][::order])
    assert_array_equal(field[dim], [1, 2, 3])
    assert_array_equal(field.lat_u, lat)
    assert (field.mask.dims, field.attrs["MAP_PROJ"]) == (("y", "x"), 1)
    assert style != "wrf" or (field.height == 7).all()


def test_a_grid_file_of_another_grid_is_refused(cli):
    lat, lon = bent_grid()
    grid = xr.Dataset({"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)})
    store("data.nc", grid.assign(f=maps([1, 2]), time=series([0.0, 1]).time))
    store("grid.nc", grid + 0.01)
    assert "on different grids" in cli("info data.nc grid.nc", 1).err


def test_data_of_one_moment_is_not_taken_to_hold_at_all_times(cli):
    lat, lon = bent_grid()
    grid = xr.Dataset({"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)})
    store("f.nc", grid.assign(f=maps([1, 2]), time=series([0.0, 1]).time))
    store("g.nc", grid.assign(g=maps([1]), time=series([0.0]).time))
    assert "do not fill" in cli("info f.nc g.nc", 1).err


def test_bounds_do_not_make_a_grid_file(cli):
    moment = globe().expand_dims(time=1).assign(time=series([5.0]).time)
    moment["lat_bnds"] = ("lat", "two"), np.zeros((61, 2)), {"units": "degrees_north"}
    store("moment.nc", moment)
    store("u.nc", globe().rename(t="u").expand_dims(time=2).assign(time=series([0.0, 1]).time))
    assert "do not fill" in cli("info moment.nc u.nc", 1).err


@pytest.mark.parametrize("is_scalar", [False, True])
def test_a_constant_field_beside_files_of_one_moment(cli, is_scalar):
    store("0.nc", line([7.0, 8]).rename(f="height"))
    for day in (1, 2):
        time = (), day - 1.0, {"units": "days since 2000-01-01"}
        part = line([day, day + 0.0]).assign_attrs(time_coverage_start=f"2000-01-0{day}")
        store(f"{day}.nc", part.assign(time=time) if is_scalar else part)
    field = opened("0.nc", "2.nc", "1.nc")
    assert (list(field), field.height.dims) == (["height", "f"], ("x",))
    assert_array_equal(field.f, [[1, 1], [2, 2]])


def test_the_odd_file_of_a_series_is_named(cli):
    def on_day(day, field):
        time = ("time", [float(day)], {"units": "days since 2000-01-01"})
        store(f"{day}.nc", field.expand_dims("time").assign_coords(time=time))

    field = globe()
    for day in range(6):
        on_day(day, field)
    on_day(4, field.assign_coords(lon=field.lon.copy(data=field.lon.values + 1)))
    assert "lon is unlike the others' in 4.nc;" in cli("info ?.nc", 1).err
    on_day(4, field.rename(t="u"))
    assert "it is not in 4.nc;" in cli("info ?.nc", 1).err


# --- Files whose nodes fit together, but mean other places.

PLACE = "--at lat=45,lon=11"
MOVED = LAMBERT.replace("lon_0=10", "lon_0=12")


def on_day(field, day):
    time = ("time", [float(day)], {"units": "days since 2000-01-01"})
    return field.assign(t=field.t.expand_dims("time")).assign_coords(time=time)


def by_variable(proj):
    return projected(proj, {"proj4": proj})


def by_own_name(proj):
    name = "moved" if proj == MOVED else "first"
    field = by_variable(proj).rename(crs=name)
    field.t.attrs["grid_mapping"] = name
    return field


def by_attribute(proj):
    field = projected(proj).drop_vars("crs").assign_attrs(proj4=proj)
    del field.t.attrs["grid_mapping"]
    return field


@pytest.mark.parametrize("declared", [by_variable, by_own_name, by_attribute])
def test_a_series_in_two_projections_is_refused(cli, declared):
    for day, proj in enumerate((LAMBERT, LAMBERT, MOVED)):
        store(f"{day}.nc", on_day(declared(proj), day))
    assert len(cli(f"interpolate 0.nc 1.nc {PLACE}").rows) == 2
    assert "0.nc and 2.nc differ in projection" in cli(f"interpolate ?.nc {PLACE}", 1).err


def test_two_variables_are_joined_only_if_each_keeps_its_projection(cli):
    store("t.nc", by_variable(LAMBERT))
    store("shared.nc", by_variable(MOVED).rename(t="u"))
    store("own.nc", by_own_name(MOVED).rename(t="u"))
    assert "differ in projection" in cli(f"interpolate t.nc shared.nc {PLACE}", 1).err
    result = cli(f"interpolate t.nc own.nc {PLACE}")
    assert_allclose(result.numbers("u"), result.numbers("t"), rtol=1e-8)


def test_one_projection_may_be_declared_in_two_ways(cli):
    store("0.nc", on_day(projected(LAMBERT, LAMBERT_CF), 0))
    store("1.nc", on_day(by_variable(LAMBERT), 1))
    first, second = cli(f"interpolate 0.nc 1.nc {PLACE}").numbers("t")
    assert first == second


def test_a_series_on_other_model_levels_is_refused(cli):
    def levels(day, b):
        formula = {
            "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
            "formula_terms": "ap: ap b: b ps: ps",
        }
        variables = {
            "t": (("lev", "x"), np.outer(b, [1e5, 1e5])),
            "ps": ("x", [1e5, 1e5], {"units": "Pa"}),
            "ap": ("lev", np.zeros(3), {"units": "Pa"}),
            "b": ("lev", b),
        }
        return on_day(xr.Dataset(variables, {"lev": ("lev", [1, 2, 3], formula), "x": [0, 1]}), day)

    b = np.array([0.1, 0.6, 0.9])
    for day, own in enumerate((b, b.astype("f4"), b**2)):
        store(f"{day}.nc", levels(day, own))
    at = "--at x=0,pressure=500hPa --var t"
    assert_allclose(cli(f"interpolate 0.nc 1.nc {at}").numbers("t"), 5e4, rtol=1e-6)
    assert "on different levels: b differs" in cli(f"interpolate ?.nc {at}", 1).err
