"""Points in the variables of a NetCDF file."""

import numpy as np
import pandas as pd
import xarray as xr
from made import series, store
from numpy.testing import assert_allclose


def test_units_are_converted_or_refused(read, cli):
    lat = ("p", np.float32([np.pi / 6, np.pi / 2]), {"units": "radians"})
    store("p.nc", xr.Dataset({"lat": lat, "lon": ("p", [1.0, 2])}))
    assert_allclose(cli("interpolate planes.nc --points p.nc").numbers("a"), [30, 90], rtol=2e-7)
    store("p.nc", xr.Dataset({"lat": lat, "lon": ("p", [1.0, 2], {"units": "degrees_west"})}))
    assert "not converted from degrees_west" in cli("interpolate planes.nc --points p.nc", 1).err


def test_times_that_cannot_be_decoded_are_refused(cli):
    store("series.nc", series(np.arange(40.0)))
    store("p.nc", xr.Dataset({"time": ("p", [1.0], {"units": "months since 2000-01-01"})}))
    assert "is not converted" in cli("interpolate series.nc --points p.nc", 1).err


def test_a_columns_form_does_not_depend_on_its_batch(cli):
    store("series.nc", series(np.arange(40.0)))
    seconds, counts = np.arange(100.0), np.arange(100, dtype="i2")
    seconds[90], counts[80] = 90.25, -1
    variables = {
        "time": ("p", seconds, {"units": "seconds since 2000-01-01"}),
        "count": ("p", counts, {"missing_value": np.int16(-1)}),
        "packed": ("p", counts // 99, {"scale_factor": 0.5}),
    }
    store("p.nc", xr.Dataset(variables))
    command = "interpolate series.nc --points p.nc --memory"
    cut = cli(f"{command} 1kB")
    assert cut == cli(f"{command} 1GB")
    assert cut.texts("time")[0] == "2000-01-01T00:00:00.000"
    assert_allclose(cut.numbers("f"), seconds / 86400, atol=1e-14)
    cli(f"{command} 1kB -o out.parquet")
    result = pd.read_parquet("out.parquet")
    assert_allclose(result["count"], np.where(counts < 0, np.nan, counts))
    assert_allclose(result["packed"], counts // 99 / 2)


def test_dates_of_any_unit_in_an_npz(cli):
    store("series.nc", series(np.arange(40.0)))
    np.savez("p.npz", time=np.array(["2000-02", "NaT"], "M8[M]"))
    assert_allclose(cli("interpolate series.nc --points p.npz").numbers("f"), [31, np.nan])
