"""Vectors along the axes of a new grid."""

import numpy as np
import pytest
import xarray as xr
from curved_grids import LAMBERT, bent, curvilinear, on, projected, unprojected, wrf
from made import globe
from numpy.testing import assert_allclose

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import CallError

ONTO = {"vector": ("u", "v"), "vector_axes": "target"}


def blowing(field):
    """A wind of 3 eastward and 4 northward, on the grid of `t`."""
    return field.assign(
        u=(field.t * 0 + 3).assign_attrs(field.t.attrs, standard_name="eastward_wind"),
        v=(field.t * 0 + 4).assign_attrs(field.t.attrs, long_name="Northward wind"),
    ).drop_vars("t")


@pytest.mark.parametrize(("like_var", "name"), [(None, "U10"), ("U", "U"), ("XLAT_V", "V")])
def test_onto_the_axes_of_a_wrf_grid_at_any_of_its_points(like_var, name):
    template = wrf()
    found = resample(blowing(globe()), like=template, like_var=like_var, **ONTO)
    assert found.u.dims == template[name].dims[1:]
    assert_allclose(found[name[0].lower()], template[name][0], atol=1e-8)
    assert found.u.standard_name == "x_wind"
    assert found.v.long_name == "y wind, in the grid-y direction"


def test_there_and_back_on_a_grid_whose_axes_are_not_square():
    there = resample(blowing(globe()), like=on(bent), **ONTO)
    assert np.abs(there.u - 3).max() > 0.5
    back = resample(there, factor=1, vector=("u", "v"))
    assert_allclose([back.u, back.v], np.ones((2, *back.u.shape)) * [[[3]], [[4]]], atol=1e-12)
    assert (back.u.standard_name, back.v.long_name) == ("eastward_wind", "northward wind")


@pytest.mark.parametrize("memory", ["1GB", 20_000])
def test_from_one_curved_grid_onto_the_axes_of_another(memory):
    target = projected("+proj=stere +lat_0=90 +lon_0=-40 +R=6370000", {}, *STEREO)
    target["crs"].attrs["proj4"] = "+proj=stere +lat_0=90 +lon_0=-40 +R=6370000"
    found = resample(wrf(), like=target, vector=("U", "V"), vector_axes="target", memory=memory)
    angle = np.radians(unprojected(target.crs.proj4, *STEREO)[1] + 40)
    assert_allclose(found.U[0], 3 * np.cos(angle) - 4 * np.sin(angle), atol=1e-6)
    assert_allclose(found.V[0], 3 * np.sin(angle) + 4 * np.cos(angle), atol=1e-6)


STEREO = np.linspace(-2.3e6, -2.2e6, 5), np.linspace(4.5e6, 4.6e6, 6)


def test_onto_a_grid_in_the_same_projection():
    field, target = blowing(projected()), projected(x=np.linspace(-3e5, 5e5, 4))
    found = resample(field, like=target, **ONTO)
    assert_allclose(found.u, resample(blowing(globe()), like=target, **ONTO).u, atol=1e-9)
    assert np.abs(found.u - 3).max() > 0.2
    again = resample(found, like=target, **ONTO)
    assert_allclose(again.v, found.v, atol=1e-12)


def test_the_axes_of_a_regular_target_are_east_and_north():
    lat, lon = (x.ravel() for x in unprojected(LAMBERT, [2e5], [1e6]))
    found = resample(wrf(), to={"lat": lat, "lon": lon}, vector=("U", "V"), vector_axes="target")
    assert_allclose(found.U, 3, atol=1e-7)


def test_beside_nodes_with_no_place_and_where_the_axes_are_parallel(caplog):
    target = on(bent)
    holed = target.copy(deep=True)
    holed["lat"][8:12, 8:12] = np.nan
    whole, found = (resample(blowing(globe()), like=x, **ONTO).u for x in (target, holed))
    assert_allclose(found, whole.where(holed.lat.notnull().values), atol=0.1)  # a line, there
    caplog.clear()
    j, i = np.mgrid[:8, :9]
    assert resample(blowing(globe()), like=curvilinear(j, i + 9 * j), **ONTO).u.isnull().all()
    assert "nearly parallel" in caplog.text


def test_each_component_lies_along_its_own_grid():
    """As beside a fold, where one's axes may be the reverse of the other's."""
    j, i = np.mgrid[:8, :9] / 100
    u = curvilinear(j, i).t.copy(data=3 + 0 * j)
    v = curvilinear(j[::-1], i[:, ::-1], ("j2", "i2")).t.copy(data=-4 + 0 * j)
    field = xr.Dataset({"u": u, "v": v.rename(lat="lat_v", lon="lon_v")})
    found = interpolate(field, {"lat": 0.033, "lon": 0.041}, vector=("u", "v"))
    assert_allclose([found.u, found.v], [[3], [4]], atol=1e-6)


def test_each_component_has_its_own_clip():
    found = resample(wrf(), factor=1, vector=("U10", "V10"), clip={"V10": (0, 1)})
    assert_allclose([found.U10.mean(), found.V10.mean()], [3, 1], atol=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"factor": 2, **ONTO}, "needs a target grid"),
        ({"like": "global_5", "vector_axes": "target"}, "turns the pairs"),
        ({"like": on(bent), **ONTO, "vector": ("v", "u")}, "along x first"),
        ({"factor": 2, "like_var": "t"}, "give that too"),
        ({"like": wrf(), "like_var": "W"}, "no variable 'W'; `like` has"),
        ({"like": wrf().assign(z=("k", [1, 2])), "like_var": "z"}, "not on a horizontal grid"),
    ],
)
def test_what_cannot_apply_is_refused(options, words):
    with pytest.raises(CallError, match=words):
        resample(blowing(globe()), **options)


def test_points_have_no_axes():
    with pytest.raises(CallError, match="needs a target grid"):
        interpolate(blowing(globe()), {"lat": 0, "lon": 0}, **ONTO)


def test_one_of_several_regular_grids_in_a_template():
    template = globe([0.0, 10], [0.0, 10])
    template["u"] = xr.DataArray(np.ones((3, 2)), {"slat": [-5, 5, 15], "lon": template.lon})
    template.slat.attrs["units"] = "degrees_north"
    assert resample(globe(), like=template, like_var="u").lat.values.tolist() == [-5, 5, 15]
    assert resample(globe(), like=template, like_var="t").lat.values.tolist() == [0, 10]
