"""NetCDF fields: groups, unusual types, and files that are cut off."""

from pathlib import Path

import numpy as np
import pytest
from made import globe, line, raw, smooth, store
from numpy.testing import assert_array_equal

AT = "--at lat=10,lon=-1"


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
