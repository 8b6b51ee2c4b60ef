"""Several files as one field."""

import numpy as np
import pytest
import xarray as xr
from made import globe, line, series, smooth, store
from numpy.testing import assert_allclose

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
