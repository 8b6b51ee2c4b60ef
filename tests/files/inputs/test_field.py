"""Fields in each format, in groups, in several files, and damaged."""

import zipfile
from pathlib import Path

import make
import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from made import globe, line, raw, series, smooth, store
from numpy.testing import assert_allclose, assert_array_equal
from program import ROOT

from gridspline_cli.files.formats.npy_reader import NpyArray

AT = "--at lat=10,lon=-1"


def test_the_sample_data_is_what_its_script_writes(tmp_path):
    make.write(tmp_path)
    xr.testing.assert_allclose(raw(tmp_path / "globe.nc"), raw(ROOT / "sample_data/globe.nc"))
    assert_allclose(
        np.load(tmp_path / "cube.npy"), np.load(ROOT / "sample_data/cube.npy"), atol=1e-14
    )


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([(5,), (3, 4, 5), (3, 2, 2500), (40, 60, 2)]), st.sampled_from("CF"), st.data()
)
def test_any_region_of_an_npy_file(tmp_path, shape, order, data):
    array = np.arange(np.prod(shape)).reshape(shape).astype(">f8", order=order)
    np.save(tmp_path / "a.npy", array)
    key = tuple(data.draw(st.slices(size).filter(lambda s, n=size: range(n)[s])) for size in shape)
    assert_array_equal(
        NpyArray(tmp_path / "a.npy").variable(list("abc"[: len(shape)]))[key], array[key]
    )


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_has_its_own_coordinates(cli, save):
    x, y = np.array([0, 1, 3, 4, 6.0]), np.linspace(5, 0, 6)
    save("a.npz", x=x, y=y, u=np.outer(x, y), dt=0.1)
    assert cli("interpolate a.npz --at x=2,y=1.5").numbers("u") == pytest.approx([3])
    cli("resample a.npz --factor 2 -o b.npz")
    with np.load("b.npz") as fine:
        assert_allclose(fine["u"], np.outer(fine["x"], fine["y"]), atol=1e-13)
        assert (fine["u"].shape, fine["dt"]) == ((9, 11), 0.1)


@pytest.mark.parametrize(
    "text",
    ["0\n1,5\n3\n7\n", "\ufeffheight\r\n0\r\n1.5 # second\r\n3\r\n7", "0, 1.5, 3, 7", "0,1.5,3,7"],
)
def test_nodes_from_a_file(cli, text):
    nodes = np.array([0, 1.5, 3, 7])
    np.save("u.npy", nodes**2)
    np.save("z.npy", nodes)
    Path("z.txt").write_text(text, encoding="utf-8")
    for name in ("z.txt", "z.npy"):
        assert cli(f"interpolate u.npy --dims z --coord z={name} --at z=5").numbers(
            "u"
        ) == pytest.approx([25])


def test_groups_inherit_coordinates(cli):
    import netCDF4

    store("g.nc", globe().drop_vars("t"))
    with netCDF4.Dataset("g.nc", "a") as root:
        root.createGroup("a/b").createVariable("t", "f8", ("lat", "lon"))[:] = globe().t
    assert cli(f"interpolate g.nc {AT}").numbers("t") == pytest.approx(smooth(10, -1), abs=1e-6)
    store("g.nc", line([1.0, 2]), group="c", mode="a")
    assert "/a/b, /c" in cli(f"interpolate g.nc {AT}", 2).err
    assert cli(f"interpolate g.nc --group a/b {AT}").numbers("t") == pytest.approx(
        smooth(10, -1), abs=1e-6
    )
    assert "no group /d" in cli(f"interpolate g.nc --group d {AT}", 2).err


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


@pytest.mark.parametrize("version", [2, 3])
def test_a_lone_zarr_array_keeps_its_fill_value(cli, version):
    field = line([0, 1, np.nan, 3])
    field.to_zarr(
        "a.zarr", zarr_format=version, consolidated=False, encoding={"f": {"_FillValue": -99.0}}
    )
    assert_allclose(cli("interpolate a.zarr/f --at x=0.5 --at x=1.5").numbers("f"), [0.5, np.nan])


def test_enums_and_ragged_variables(cli):
    import netCDF4

    store("a.nc", line([1.0, 2, 3]))
    with netCDF4.Dataset("a.nc", "a") as root:
        kind = root.createEnumType("u1", "cover_t", {"sea": 0, "ice": 4})
        root.createVariable("cover", kind, "x")[:] = np.array([0, 4, 4], "u1")
        root.createVariable("ragged", root.createVLType("i4", "ragged_t"), "x")[0] = np.arange(
            2, dtype="i4"
        )
    assert "left out ragged" in cli("resample a.nc --factor 3 -o b.nc").err
    assert_array_equal(raw("b.nc").cover, [0, 0, 4, 4, 4, 4, 4])
    assert raw("b.nc").cover.flag_meanings == "sea ice"


def test_large_members_of_archives(cli):
    values = np.arange(2_200_000.0)
    np.savez_compressed("a.npz", u=values)
    assert cli("interpolate a.npz --at dim_0=2000000.5").numbers("u") == pytest.approx([2000000.5])
    store("a.nc", line([1.0, 2]).assign(kept=("k", values, {"scale_factor": 2.0})))
    cli("resample a.nc --factor x=2 -o b.npz")
    with np.load("b.npz") as arrays:
        assert_array_equal(arrays["kept"], 2 * values)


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


@pytest.mark.parametrize(
    "format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
@pytest.mark.parametrize("unlimited", [(), ("lat",)])
def test_a_netcdf_file_that_is_cut_off(cli, format, unlimited):
    field = globe()
    field.encoding["unlimited_dims"] = unlimited
    store("a.nc", field, format)
    whole = Path("a.nc").read_bytes()
    assert cli(f"interpolate a.nc {AT}").numbers("t") == pytest.approx(smooth(10, -1), abs=1e-6)
    for size in (40, len(whole) // 2, len(whole) - 8):
        Path(f"{size}.nc").write_bytes(whole[:size])
        assert "cut off" in cli(f"interpolate {size}.nc {AT}", 1).err


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_other_faulty_inputs(cli):
    Path("empty.nc").touch()
    Path("grib.nc").write_bytes(b"GRIB" + bytes(99))
    Path("cut.npy").write_bytes(Path("cube.npy").read_bytes()[:999])
    Path("header.npy").write_bytes(Path("cube.npy").read_bytes()[:30])
    np.save("pickled.npy", np.array([Trap()]))
    np.savez("pickled.npz", a=np.array([Trap()]))
    Path("cut.npz").write_bytes(Path("pickled.npz").read_bytes()[:99])
    with zipfile.ZipFile("sheet.xlsx", "w") as archive:
        archive.writestr("a.xml", "")
    for name, message in {
        "absent.nc": "does not exist",
        "empty.nc": "is empty",
        "grib.nc": "it is GRIB",
        "stations.csv": "goes after --points",
        ".": "is a folder",
        "cut.npy": "is cut off",
        "header.npy": "cut off",
        "cut.npz": "cut off",
        "pickled.npy": "never loaded",
        "pickled.npz": "never loaded",
        "sheet.xlsx": "no NumPy arrays",
    }.items():
        assert message in cli(f"info {name}", 1).err
    assert "never loaded" in cli("interpolate cube.npy --points pickled.npy", 1).err
    assert not Path("sprung").exists()
