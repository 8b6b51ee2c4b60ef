"""GRIB's layers, hybrid levels and members as axes."""

import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr
from made_grib import layer, message, opened, write
from numpy.testing import assert_allclose, assert_array_equal

AT = "--at lat=46,lon=0"
A, B = np.array([0, 4e3, 9e3, 7e3, 2e3, 0]), np.array([0, 0.0625, 0.25, 0.5, 0.875, 1])
needs_cdo = pytest.mark.skipif(not shutil.which("cdo"), reason="needs cdo")


def surface_pressure(lat, lon):
    return 9e4 + 500 * (lat - 46) + 0 * lon


def on_hybrid(values, parameter, level, pv=(*A, *B)):
    keys = {"PVPresent": 1, "pv": np.array(pv)} if pv else {}
    return message(values, paramId=parameter, typeOfLevel="hybrid", level=level, **keys)


def pressure_on(level, **keys):
    a, b = A[level - 1 : level + 1].mean(), B[level - 1 : level + 1].mean()
    return on_hybrid(lambda *place: a + b * surface_pressure(*place), 130, level, **keys)


def lnsp():
    return on_hybrid(lambda *place: np.log(surface_pressure(*place)), 152, 1)


def test_layers_lie_at_their_middles(cli):
    edges = [(0, 10), (10, 40), (40, 100), (100, 200)]
    write("a", *(message(sum(x) / 200, paramId=130, **layer(106, *x, 2)) for x in edges))
    dataset = opened()
    assert_allclose(dataset.depthBelowLandLayer_bnds, np.divide(edges, 100))
    assert dataset.t.cell_methods == "depthBelowLandLayer: mean"
    assert cli(f"interpolate a {AT},depthBelowLandLayer=60cm").numbers("t") == pytest.approx([0.6])


def test_layers_that_overlap_go_by_their_first_bound(cli):
    write("a", *(message(1, paramId=130, **layer(103, top, 0)) for top in (1000, 3000)))
    assert_array_equal(opened().heightAboveGroundLayer, [1000, 3000])
    assert_array_equal(opened().heightAboveGroundLayer_bnds, [[0, 1000], [0, 3000]])


def test_a_models_layers_go_by_their_numbers(cli):
    write("a", *(message(k, paramId=260360, **layer(151, k - 1, k)) for k in (1, 2, 3)))
    assert_array_equal(opened().soilLayer, [1, 2, 3])


@pytest.mark.parametrize("is_logarithm", [False, True])
@pytest.mark.parametrize("var", ["", "--var t"])
def test_some_hybrid_levels_give_pressure(cli, is_logarithm, var):
    write("a", *map(pressure_on, (2, 3, 5)))
    write("b", lnsp() if is_logarithm else message(surface_pressure, paramId=134))
    result = cli(f"interpolate a b {var} --at lat=47.5,lon=0,pressure=600hPa")
    assert result.numbers("t") == pytest.approx([6e4], rel=2e-6)
    cli("resample a b --var t --factor 2 -o out.nc")
    assert cli(f"interpolate out.nc {AT},pressure=6e4").numbers("t") == pytest.approx(6e4, rel=1e-5)


@needs_cdo
def test_hybrid_levels_agree_with_cdo(cli):
    write("a", *(on_hybrid(200 + k**3, 130, k) for k in range(1, 6)), lnsp())
    subprocess.run(["cdo", "-s", "-f", "nc", "ml2pl,70000,50000,20000", "a", "cdo.nc"], check=True)
    cli("resample a --var t --to pressure=70000,50000,20000 --method pressure=linear -o out.nc")
    assert_allclose(xr.load_dataset("out.nc").t, xr.load_dataset("cdo.nc").t[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("pv", "lacking"),
    [((*A, *B), "sp"), ((), "pv"), ((0, 20, 50, 9, 3, 1, 7, 3, 2, 5, 9, 2), "pv")],
)
def test_what_pressure_lacks_is_named(cli, pv, lacking):
    surface = [] if lacking == "sp" else [message(9e4, paramId=134)]
    write("a", *(pressure_on(k, pv=pv) for k in (1, 2, 3)), *surface)
    assert f"variable {lacking}, which is lacking" in cli(f"interpolate a {AT},pressure=2e4", 1).err
    cli("resample a --factor 2 -o out.nc")
    assert "formula_terms" not in xr.load_dataset("out.nc").hybrid.attrs


@needs_cdo
def test_cdo_reads_an_ensemble_on_one_level(cli):
    keys = {"productDefinitionTemplateNumber": 1, "typeOfLevel": "isobaricInhPa", "level": 500}
    write("a", *(message(k, **keys, number=k) for k in (1, 2, 3)))
    cli("resample a --factor 2 -o out.nc")
    means = subprocess.check_output(["cdo", "-s", "output", "-fldmean", "out.nc"], text=True)
    assert means.split() == ["1", "2", "3"]
    assert xr.load_dataset("out.nc").isobaricInhPa == 500
