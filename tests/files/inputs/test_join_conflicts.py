"""Files whose nodes fit together, but mean other places."""

import numpy as np
import pytest
import xarray as xr
from curved_grids import LAMBERT, LAMBERT_CF, projected
from made import store
from numpy.testing import assert_allclose

AT = "--at lat=45,lon=11"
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
    assert len(cli(f"interpolate 0.nc 1.nc {AT}").rows) == 2
    assert "0.nc and 2.nc differ in projection" in cli(f"interpolate ?.nc {AT}", 1).err


def test_two_variables_are_joined_only_if_each_keeps_its_projection(cli):
    store("t.nc", by_variable(LAMBERT))
    store("shared.nc", by_variable(MOVED).rename(t="u"))
    store("own.nc", by_own_name(MOVED).rename(t="u"))
    assert "differ in projection" in cli(f"interpolate t.nc shared.nc {AT}", 1).err
    result = cli(f"interpolate t.nc own.nc {AT}")
    assert_allclose(result.numbers("u"), result.numbers("t"), rtol=1e-8)


def test_one_projection_may_be_declared_in_two_ways(cli):
    store("0.nc", on_day(projected(LAMBERT, LAMBERT_CF), 0))
    store("1.nc", on_day(by_variable(LAMBERT), 1))
    first, second = cli(f"interpolate 0.nc 1.nc {AT}").numbers("t")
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
