"""Which supporting variables belong to the old cells, and which go with a field."""

import numpy as np
import pytest
import xarray as xr

from gridspline_cli.fields.cf.roles import Roles, formula_terms_of


def model(**variables):
    """A dataset of zeros, from "dim dim" or ("dim dim", attributes) for each variable."""
    described = {n: (v, {}) if isinstance(v, str) else v for n, v in variables.items()}
    return xr.Dataset(
        {
            name: (dims.split(), np.zeros([2] * len(dims.split()), int), attrs)
            for name, (dims, attrs) in described.items()
        }
    )


CLIMATE = model(
    ta=("time lev y x", {"cell_measures": "area: a volume: v"}),
    area="y x",
    a="y x",
    v="time lev y x",
    gw="y",
    wts=("y", {"long_name": "Gaussian weights"}),
    MAPFAC_M="time y x",
    e3t="time lev y x",
    y=("y", {"edges": "y_edges"}),
    y_edges="y_edges",
    lev=("lev", {"formula_terms": "a: hyam b: hybm ps: ps", "bounds": "lev_bnds"}),
    lev_bnds=("lev nv", {"formula_terms": "a: a_edges b: b_bnds ps: ps"}),
    **dict.fromkeys(("a_edges", "b_bnds"), "lev nv"),
    **dict.fromkeys(("hyam", "hybm"), "lev"),
    **dict.fromkeys(("hyai", "hybi", "ilev"), "ilev"),
    ps="time y x",
    date="time",
).assign_attrs(source="WRF coupled to NEMO")


@pytest.mark.parametrize(
    ("dim", "expected"),
    [
        ("x", "a v MAPFAC_M"),
        ("y", "a v MAPFAC_M gw wts y_edges"),
        ("lev", "v e3t a_edges b_bnds hyai hybi ilev"),
        ("time", "date"),
    ],
)
def test_what_a_change_makes_wrong(dim, expected):
    assert Roles(CLIMATE).cell_quantities([dim]) == set(expected.split())


def test_interfaces_stay_for_the_fields_on_them():
    with_flux = CLIMATE.assign(flux=(("ilev", "x"), np.zeros((2, 2))))
    assert "hyai" not in Roles(with_flux).cell_quantities(["lev"])


def test_formula_terms_go_with_fields_on_the_levels():
    assert formula_terms_of(CLIMATE, ["ta"]) == ["hyam", "hybm", "ps"]
    assert formula_terms_of(CLIMATE, ["area"]) == []


def test_each_roms_variable_has_the_mask_of_its_own_grid():
    rho, u = "eta_rho xi_rho", "eta_rho xi_u"
    roms = model(mask_rho=rho, mask_u=u, h=rho, temp=f"t s {rho}", ubar=f"t {u}", Cs_r="s")
    masks = {name: Roles(roms).land_masks(name) for name in roms}
    assert {k: v for k, v in masks.items() if v} == {"temp": ("mask_rho",), "ubar": ("mask_u",)}


def test_a_field_that_only_the_formula_of_bounds_names_is_no_cell_quantity():
    field = model(lev="lev", lev_edges="lev two", b_edges="lev two", ps="y x", t="lev y x")
    field.lev.attrs["bounds"] = "lev_edges"
    field.lev_edges.attrs["formula_terms"] = "b: b_edges ps: ps"
    assert Roles(field).cell_quantities(["lev", "y", "x"]) == {"b_edges"}
