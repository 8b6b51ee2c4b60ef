"""Reduced Gaussian grids, classic and octahedral."""

import numpy as np
import pytest
import xarray as xr
from made_grib import reduced, write
from numpy.testing import assert_allclose


def wavy(lat, lon):
    """Short waves on the sphere, so that the error stands above the rounding of float32."""
    phi, lam = np.radians(lat), np.radians(lon)
    return np.sin(9 * np.cos(phi) * np.cos(lam - 1) + 7 * np.sin(phi))


@pytest.mark.parametrize("octahedral", [False, True])
def test_a_smooth_field_keeps_fifth_order_from_pole_to_pole(cli, octahedral):
    errors = []
    for n in (32, 64):
        write("a", reduced(wavy, n, octahedral, paramId=130))
        cli("resample a --like r250x151 -o out.nc --overwrite")
        t = xr.load_dataset("out.nc").t
        errors.append(float(np.abs(t - wavy(t.latitude, t.longitude)).max()))
    assert errors[1] < 2e-5
    # An octahedral row has 16 nodes more than four for each row from the pole.
    assert np.log(errors[0] / errors[1]) / np.log(272 / 144 if octahedral else 2) > 4.7


@pytest.mark.parametrize("edition", [1, 2])
def test_a_wind_in_the_short_rows_beside_a_pole(cli, edition):
    write("a", reduced(lambda lat, lon: np.sin(np.radians(lon)), 48, edition=edition, paramId=131))
    found = cli("interpolate a --at lat=89.3,lon=47 --at lat=-87,lon=-9").numbers("u")
    assert_allclose(found, np.sin(np.radians([47, -9])), atol=3e-7)


def spots(lat, lon):
    return 5.0 * np.random.default_rng(0).integers(0, 2, len(lat))


def test_rows_follow_the_method_and_rain_stays_positive(cli):
    write("a", reduced(spots, paramId=228), reduced(spots, paramId=43))  # rain, and soil's type
    values = {}
    for method in ("quintic", "linear", "tp=nearest"):
        cli(f"resample a --factor 1 --method {method} -o out.nc --overwrite")
        values[method] = xr.load_dataset("out.nc")
        assert set(values[method].slt.values.flat) == {0, 5}
    assert values["quintic"].tp.min() == 0
    assert values["linear"].tp.max() == 5 < values["quintic"].tp.max()
    assert set(values["tp=nearest"].tp.values.flat) == {0, 5}


def test_means_keep_the_mean_of_each_row(cli):
    rows = {}

    def remembered(lat, lon):
        values = spots(lat, lon)
        rows.update({y: values[lat == y].mean() for y in np.unique(lat)})
        return values

    write("a", reduced(remembered, paramId=228))
    cli("resample a --size longitude=1 --method conservative -o out.nc")
    assert_allclose(xr.load_dataset("out.nc").tp[::-1, 0], list(rows.values()), rtol=1e-6)


def test_land_stays_missing(cli):
    write("a", reduced(lambda lat, lon: np.where(lon < 180, wavy(lat, lon), np.nan), paramId=34))
    found = cli("interpolate a --at lat=10,lon=90 --at lat=10,lon=270").texts("sst")
    assert float(found[0]) == pytest.approx(wavy(10, 90), abs=1e-3)
    assert found[1] == "NaN"


def test_a_part_of_such_a_grid_is_refused(cli):
    write("a", reduced(wavy, paramId=130, longitudeOfFirstGridPointInDegrees=20))
    assert "regional reduced Gaussian" in cli("info a", 1).err
