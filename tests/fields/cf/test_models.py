"""Models' habits apply to their own files, with a warning, and to no others."""

import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gridspline_cli import interpolate, resample
from gridspline_cli.fields.cf.models import MODELS, models_of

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


def test_masking_is_warned_of(caplog):
    resample(ocean(), factor={"xi_rho": 2}, method="linear")
    (warning,) = (r.message for r in caplog.records if r.levelname == "WARNING")
    assert "temp, zeta: taken as missing on land" in warning


@pytest.mark.parametrize("on_land", [0, np.nan])
def test_cells_are_missing_while_they_are_dry(on_land):
    field = ocean().drop_vars(["temp", "s_rho"])
    wet = np.ones((2, 7, 9))
    wet[1, :, 6:] = 0
    field["wetdry_mask_rho"] = ("ocean_time", *MAP), wet
    field["zeta"] = field.zeta * xr.where(field.wetdry_mask_rho, 1, 4)
    field["mask_rho"] = field.mask_rho.where(field.mask_rho > 0, on_land)
    result = interpolate(field, {"eta_rho": [3] * 3, "xi_rho": [0.5, 4.5, 7.5]}, var="zeta")
    assert_allclose(result.zeta, [[np.nan, 1, 1], [np.nan, 1, np.nan]], rtol=1e-14)


#: Names that some model gives to what is dropped, or to a mask.
NAMES = (
    "Hz pm pn dndx mask_rho mask_u mask_psi gw w_stag datesec mcsec times Times TAREA DXT HTN dz "
    "dzt e1t e3t e3w_0 MAPFAC_M AREA2D DN RDNW FNM dxC rA drF area_t dxt delp delz hyai U10 ubar "
    "wetdry_mask_rho wetdry_mask_u"
)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(NAMES.split())))
def test_a_models_name_changes_nothing_in_another_file(caplog, seed, name):
    random, sizes = np.random.default_rng(seed), {"time": 3, "z": 4, "y": 5, "x": 4}
    for dims in (["time"], ["z"], ["y"], ["y", "x"], list(sizes)):
        variables = {
            "a": (list(sizes), random.random(list(sizes.values()))),
            "plain": (dims, random.integers(0, 2, [sizes[dim] for dim in dims])),
        }
        field = xr.Dataset(variables, {dim: np.arange(float(n)) for dim, n in sizes.items()})
        factor = {dim: 2 for dim in sizes if dim in dims or random.random() < 0.5}
        renamed, plain = (
            resample(f, factor=factor, method="linear") for f in (field.rename(plain=name), field)
        )
        xr.testing.assert_equal(renamed.rename({name: "plain"}), plain)
    assert "WARNING" not in caplog.text


HABITS = [
    pattern.removeprefix("(?i)")
    for m in MODELS
    for pattern in (m.measures, m.thicknesses, m.date_parts, m.components)
    if pattern
] + ["(wetdry_)?mask_(rho|u|v|psi)"]


@settings(max_examples=20)
@given(
    st.lists(
        st.one_of([st.from_regex(re.compile(habit, re.ASCII), fullmatch=True) for habit in HABITS]),
        min_size=1,
        max_size=3,
        unique=True,
    ),
    st.integers(0, 2**32),
)
def test_no_name_in_any_models_habits_changes_another_file(names, seed):
    random, sizes = np.random.default_rng(seed), {"time": 3, "z": 3, "y": 4, "x": 5}
    field = xr.Dataset({"a": (list(sizes), random.random(list(sizes.values())))})
    renames = {f"plain{k}": name for k, name in enumerate(names)}
    for plain in renames:
        dims = [["z"], ["y", "x"], ["time", "y", "x"], list(sizes)][random.integers(4)]
        field[plain] = dims, random.integers(0, 2, [sizes[dim] for dim in dims])
    assume(not models_of(field.rename(renames)))
    for run in (
        lambda f: resample(f, factor=dict.fromkeys(sizes, 2)),
        lambda f: interpolate(f, {"y": [1.5], "x": [2.25]}),
    ):
        expected = run(field)
        expected = expected.rename({old: new for old, new in renames.items() if old in expected})
        xr.testing.assert_equal(run(field.rename(renames)), expected)


@pytest.mark.parametrize(
    ("name", "dims", "beside", "attrs"),
    [
        ("Hz", "s_rho y x", [], {}),
        ("Hz", "z y x", [], {"type": "ROMS/TOMS history file"}),
        ("pm", "eta_rho xi_rho", [], {}),
        ("MAPFAC_M", "south_north west_east", [], {}),
        ("e1t", "y x", ["e2t"], {}),
        ("e3t", "deptht y x", [], {}),
        ("gw", "y", ["hyam", "hybm"], {}),
        ("gw", "y", [], {"source": "CAM"}),
        ("dz", "z_t", [], {}),
        ("rA", "j i", ["XC", "YC"], {}),
        ("delp", "pfull y x", [], {}),
    ],
)
def test_any_one_sign_shows_a_model_and_dropping_is_warned_of(caplog, name, dims, beside, attrs):
    ones = xr.Variable(dims.split(), np.ones([4] * len(dims.split())))
    field = xr.Dataset({"a": ones, name: ones} | dict.fromkeys(beside, 1.0), attrs=attrs)
    assert name not in resample(field, factor=dict.fromkeys(ones.dims, 2))
    assert any(r.levelname == "WARNING" and f"dropped {name}" in r.message for r in caplog.records)
