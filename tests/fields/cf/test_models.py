"""ROMS' land, which its files may fill with ordinary numbers."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from gridspline_cli import interpolate, resample

MAP = ("eta_rho", "xi_rho")


def ocean():
    """A flat sea of 10 degrees whose surface is at 1 m, with zeros in two columns of land."""
    water = np.broadcast_to(np.arange(9) >= 2, (7, 9)).astype(float)
    formula = {
        "standard_name": "ocean_sigma_coordinate",
        "formula_terms": "sigma: s_rho eta: zeta depth: h",
    }
    variables = {
        "temp": (("s_rho", *MAP), np.stack([10 * water] * 2)),
        "zeta": (MAP, water),
        "h": (MAP, np.full(water.shape, 50.0)),
        "mask_rho": (MAP, water),
    }
    return xr.Dataset(variables, {"s_rho": ("s_rho", [-0.75, -0.25], formula)})


@pytest.mark.parametrize("coords", [[], ["zeta", "h"]])
def test_the_sea_surface_is_masked_as_data_or_as_a_term(coords):
    field, columns = ocean().set_coords(coords), [1, 2.5]
    at_points = interpolate(field, {"eta_rho": [3, 3], "xi_rho": columns}, var="temp")
    on_grid = resample(field, to={"xi_rho": columns}).isel(eta_rho=3)
    for result in (at_points, on_grid):
        assert_allclose(result.zeta, [np.nan, 1], rtol=1e-14)
        assert_allclose(result.h, 50, rtol=1e-14)


@pytest.mark.parametrize(("fill", "is_lost"), [(np.float32(1e37), True), (np.int16(-32767), False)])
def test_a_packed_variable_without_its_mask_is_warned_of(caplog, fill, is_lost):
    field, at = ocean(), {"eta_rho": [3], "xi_rho": [1]}
    field.temp.encoding = {"dtype": np.dtype("i2"), "scale_factor": 0.01, "_FillValue": fill}
    interpolate(field, at)
    assert "land is taken" not in caplog.text
    interpolate(field.temp, at)
    assert ("temp: land is taken for water" in caplog.text) is is_lost
