"""Vertical coordinates from each convention, against the formulas as they are published."""

import pickle

import numpy as np
import pytest
import xarray as xr
from model_levels import hybrid, mountain, pressure_of

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import CallError, DataError
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.fields.vertical.levels import Levels

RNG = np.random.default_rng(0)
SIZES = {"time": 2, "lev": 5, "y": 3, "x": 4}


def spread(low, high, dims="", **attrs):
    """Random numbers on the named dimensions."""
    sizes = [SIZES[dim] for dim in dims.split()]
    return xr.DataArray(RNG.uniform(low, high, sizes), dims=dims.split(), attrs=attrs)


def model(attrs=None, **variables):
    data = {"ta": spread(0, 1, "time lev y x"), **variables}
    return xr.Dataset(data, {"lev": ("lev", np.arange(1.0, 6), attrs or {})})


def cf_model(standard_name, **terms):
    text = " ".join(f"{key}: my_{key}" for key in terms)
    attrs = {"standard_name": standard_name, "formula_terms": text}
    return model(attrs, **{f"my_{key}": term for key, term in terms.items()})


def coordinate_of(dataset, name, variable="ta"):
    return Levels(dataset).coordinate(name, dataset[variable].variable)


def assert_forms(dataset, name, truth, variable="ta"):
    coordinate = coordinate_of(dataset, name, variable)
    blocks = [Packing.of(t).unpacked(t.set_dims(coordinate.dims).values) for t in coordinate.terms]
    for block in blocks:
        block.flags.writeable = False
    formed = pickle.loads(pickle.dumps(coordinate.formula))(blocks)
    np.testing.assert_allclose(formed, truth.transpose(*coordinate.dims), rtol=1e-12, atol=1e-9)
    return coordinate


A, B, B2 = (spread(0, 1, "lev") for _ in range(3))
PS, GROUND = spread(6e4, 1e5, "time y x", units="Pa"), spread(0, 3000, "x y", units="m")
S, C = -A, -B
ETA, DEPTH, HC = spread(-1, 1, "time y x"), spread(50, 900, "y x", units="meter"), spread(9, 20)
G1 = HC * S + (DEPTH - HC) * C
G1 = G1 + ETA * (1 + G1 / DEPTH)
G2 = ETA + (ETA + DEPTH) * (HC * S + DEPTH * C) / (HC + DEPTH)
CURVE = 0.6 * np.sinh(5 * S) / np.sinh(5) + 0.4 * (
    np.tanh(5 * (S + 0.5)) / (2 * np.tanh(2.5)) - 0.5
)
SLEVE = A * 2e4 + B * GROUND + B2 * ETA


@pytest.mark.parametrize(
    ("standard_name", "terms", "truths"),
    [
        ("atmosphere_ln_pressure", {"p0": 9e4, "lev": A}, {"pressure": 9e4 * np.exp(-A)}),
        (
            "atmosphere_sigma",
            {"sigma": A, "ps": PS, "ptop": 50.0},
            {"pressure": 50 + A * (PS - 50)},
        ),
        ("atmosphere_sigma", {"sigma": A, "ps": PS}, {"pressure": A * PS}),
        (
            "atmosphere_hybrid_sigma_pressure",
            {"a": A, "b": B, "ps": PS, "p0": spread(900, 900, units="hPa")},
            {"pressure": A * 9e4 + B * PS},
        ),
        (
            "atmosphere_hybrid_sigma_pressure",
            {"ap": A, "b": B, "ps": (PS / 100).assign_attrs(units="hPa")},
            {"pressure": A + B * PS},
        ),
        (
            "atmosphere_hybrid_height",
            {"a": A.assign_attrs(units="km"), "b": B, "orog": GROUND},
            {"altitude": 1000 * A + B * GROUND, "height": 1000 * A + B * GROUND - GROUND},
        ),
        (
            "atmosphere_sleve",
            {"a": A, "b1": B, "b2": B2, "ztop": 2e4, "zsurf1": GROUND, "zsurf2": ETA},
            {"altitude": SLEVE, "height": SLEVE - GROUND - ETA},
        ),
    ],
)
def test_the_formulas_of_the_atmosphere(standard_name, terms, truths):
    dataset = cf_model(f"{standard_name}_coordinate", **terms)
    assert Levels(dataset).offered == {"lev": list(truths)}
    for name, truth in truths.items():
        assert_forms(dataset, name, truth)


@pytest.mark.parametrize(
    ("standard_name", "terms", "z"),
    [
        ("ocean_sigma_coordinate", {"sigma": S}, ETA + S * (DEPTH + ETA)),
        (
            "ocean_s_coordinate",
            {"s": S, "a": 5.0, "b": 0.4, "depth_c": HC},
            ETA * (1 + S) + HC * S + (DEPTH - HC) * CURVE,
        ),
        ("ocean_s_coordinate", {"s": S, "a": 0, "b": 0, "depth_c": HC}, ETA + S * (DEPTH + ETA)),
        ("ocean_s_coordinate_g1", {"s": S, "C": C, "depth_c": HC}, G1),
        ("ocean_s_coordinate_g2", {"s": S, "C": C, "depth_c": HC}, G2),
    ],
)
def test_the_formulas_of_the_ocean(standard_name, terms, z):
    dataset = cf_model(standard_name, eta=ETA, depth=DEPTH, **terms)
    assert_forms(dataset, "altitude", z)
    depth = assert_forms(dataset, "depth", -z)
    assert (depth.dims, depth.attrs["positive"]) == (tuple(SIZES), "down")


def test_formula_terms_on_an_auxiliary_coordinate_without_a_standard_name():
    a = A.assign_attrs(formula_terms="a: a b: b orog: orog")
    dataset = model(a=a, b=B, orog=GROUND)
    assert assert_forms(dataset, "altitude", A + B * GROUND).origin == "a + b * orog"


@pytest.mark.parametrize(
    ("variables", "truth"),
    [
        ({"hyam": A, "PS": PS}, 1e5 * A + B * PS),
        ({"hyam": A, "PS": PS, "P0": 9e4}, 9e4 * A + B * PS),
        ({"hyam": A.assign_attrs(units="Pa"), "aps": PS, "P0": 9e4}, A + B * PS),
        ({"hyam": 2e4 * A, "sp": PS}, 2e4 * A + B * PS),
    ],
)
def test_hybrid_coefficients_known_by_their_names(variables, truth):
    assert_forms(model(hybm=B, **variables), "pressure", truth)


def test_cdo_numbers_its_levels_and_may_store_the_logarithm_of_surface_pressure():
    attrs = {"standard_name": "hybrid_sigma_pressure", "formula_terms": "ap: hyam b: hybm ps: aps"}
    lnsp = np.log(PS).expand_dims("lev_2", 1).drop_attrs()
    coefficients = {"hyam": A.rename(lev="nhym"), "hybm": B.rename(lev="nhym")}
    dataset = model(attrs, lnsp=lnsp, **coefficients).isel(lev=[1, 3, 4])
    truth = (A + B * PS).isel(lev=[1, 3, 4])
    assert assert_forms(dataset, "pressure", truth).origin == "hyam + hybm * exp(lnsp)"
    assert Levels(dataset).supporting("lev") == {"lev", "hyam", "hybm"}
    with pytest.raises(DataError, match="must hold level numbers from 1 to 5"):
        coordinate_of(dataset.assign_coords(lev=("lev", [0.1, 0.2, 0.3], attrs)), "pressure")


def test_the_coefficients_that_go_with_the_levels():
    interfaces = {name: ("ilev", np.linspace(0, 1, 6)) for name in ("hyai", "hybi", "ilev")}
    dataset = model(hyam=A, hybm=B, PS=PS, P0=1e5, **interfaces)
    assert Levels(dataset).supporting("lev") == {"lev", "hyam", "hybm", "P0", *interfaces}
    dataset["flux"] = PS * dataset.hyai
    assert Levels(dataset).supporting("lev") == {"lev", "hyam", "hybm"}
    assert_forms(dataset, "pressure", dataset.hyai * 1e5 + dataset.hybi * PS, "flux")

    bounds = {name: (("lev", "nv"), np.ones((5, 2))) for name in ("ap_bnds", "b_bnds", "lev_bnds")}
    dataset = model({"formula_terms": "ap: ap b: b ps: ps", "bounds": "lev_bnds"}, ap=A, b=B, ps=PS)
    dataset = dataset.assign(bounds)
    dataset.lev_bnds.attrs["formula_terms"] = "ap: ap_bnds b: b_bnds ps: ps"
    assert Levels(dataset).supporting("lev") == {"lev", "ap", "b", *bounds}


@pytest.fixture
def wrf():
    mass = ("Time", "bottom_top", "south_north", "west_east")
    staggered = ("Time", "bottom_top_stag", *mass[2:])
    return xr.Dataset(
        {name: (mass, RNG.random((2, 5, 3, 4))) for name in ("P", "PB", "T")}
        | {name: (staggered, RNG.random((2, 6, 3, 4))) for name in ("PH", "PHB", "W")}
        | {"U": ((*mass[:3], "west_east_stag"), np.ones((2, 5, 3, 5)))}
        | {"HGT": (mass[2:], RNG.random((3, 4))), "ZNU": (mass[:2], np.ones((2, 5)))}
    )


def test_wrf(wrf):
    z = (wrf.PH + wrf.PHB) / 9.81
    middle = xr.DataArray((z.values[:, 1:] + z.values[:, :-1]) / 2, dims=wrf["T"].dims)
    assert assert_forms(wrf, "pressure", wrf.P + wrf.PB, "U").dims == wrf["T"].dims
    for variable, altitude in (("T", middle), ("W", z)):
        assert_forms(wrf, "altitude", altitude, variable)
        assert_forms(wrf, "height", altitude - wrf.HGT, variable)
    levels = Levels(wrf)
    assert levels.coordinate("pressure", wrf.W.variable).origin == "P + PB"
    assert levels.coordinate("height", wrf.U.variable) is levels.coordinate(
        "height", wrf["T"].variable
    )
    assert levels.supporting("bottom_top") == {"ZNU"}
    assert "you can use pressure, altitude, height" in levels.level_note("bottom_top")


def test_terms_stay_unread(wrf, tmp_path, monkeypatch):
    wrf.to_netcdf(tmp_path / "wrf.nc")
    with xr.open_dataset(tmp_path / "wrf.nc") as dataset:
        terms = coordinate_of(dataset, "height", "T").terms
        assert all("values with dtype" in repr(term) for term in terms)


@pytest.mark.parametrize(("transform", "z"), [(1, G1), (2, G2)])
def test_roms_without_formula_terms(transform, z):
    dataset = model(Cs_r=C, zeta=ETA, h=DEPTH, hc=HC, Vtransform=transform)
    dataset = dataset.assign_coords(lev=S.values).rename(lev="s_rho")
    assert_forms(dataset, "depth", -z.rename(lev="s_rho"))
    with pytest.raises(DataError, match="no Vtransform"):
        coordinate_of(dataset.drop_vars("Vtransform"), "depth")


def test_a_stored_pressure_by_its_standard_name_and_by_its_own():
    stored = spread(1, 900, "time lev y x", standard_name="air_pressure", units="hPa")
    dataset = model(pres=stored, t2m=PS)
    assert assert_forms(dataset, "pressure", 100 * stored).attrs["units"] == "Pa"
    assert assert_forms(dataset, "pres", stored).attrs["units"] == "hPa"
    assert coordinate_of(dataset, "pressure", "t2m") is None
    words = ["Pressure", "PRES", "ta", "t2m", "lev", "depth"]
    assert list(map(Levels(dataset).name_of, words)) == ["pressure", "pres", "ta", None, None, None]


def test_the_levels_of_a_variable_are_its_only_other_dimension():
    dataset = model().rename(lev="k")
    assert coordinate_of(dataset, "ta").level_dim == "k"
    with pytest.raises(CallError, match="any of member, k"):
        coordinate_of(dataset.expand_dims("member"), "ta")


def test_an_unknown_formula_or_a_lacking_term_is_named():
    whole = cf_model("atmosphere_hybrid_sigma_pressure_coordinate", ap=A, b=B, ps=PS)
    for dataset, words in [
        (cf_model("ocean_double_sigma_coordinate", sigma=S), "ocean_double_sigma_coordinate"),
        (cf_model("atmosphere_sigma_coordinate", sigma=A), "the term ps"),
        (whole.drop_vars("my_ps"), "the variable my_ps"),
        (whole.assign(my_ps=PS.assign_attrs(units="K")), "my_ps has the units 'K'"),
    ]:
        levels = Levels(dataset)
        assert (levels.offered, levels.name_of("pressure")) == ({}, "pressure")
        assert "is not a pressure" in levels.level_note("lev")
        with pytest.raises(DataError, match=words):
            levels.coordinate("pressure", dataset.ta.variable)


def test_plain_levels_need_no_note():
    levels = Levels(model({"units": "hPa"}))
    assert (levels.offered, levels.level_note("lev"), levels.supporting("lev")) == ({}, None, set())


# --- A computed coordinate as a variable, WRF's staggered levels, and plain axes by their kind


def wrf_with_pressure():
    field, rng = mountain(), np.random.default_rng(0)
    field["PB"] = 1e5 * np.exp((field["T"] - 300) / 40)
    field["P"] = field.PB.copy(data=rng.normal(0, 100, field.PB.shape))
    return field.assign(W=field.W.copy(data=rng.normal(size=field.W.shape)))


@pytest.mark.parametrize("name", ["altitude", "height", "W"])
def test_at_a_pressure_as_a_column_that_is_destaggered_by_hand(name, path):
    field = wrf_with_pressure()
    found = resample(field, var=name, to={"pressure": [5e4]}, method="linear")[name]
    column = field.isel(Time=1, south_north=2, west_east=5)
    z = (column.PH + column.PHB).values / 9.81
    edges = {"altitude": z, "height": z - z[0], "W": column.W.values}[name]
    expected = np.interp(-5e4, -(column.P + column.PB), (edges[1:] + edges[:-1]) / 2)
    assert found.dims == ("Time", "pressure", "south_north", "west_east")
    assert found[1, 0, 2, 5].item() == pytest.approx(expected, rel=1e-13)


def test_a_computed_variable_on_its_own_levels_and_beside_itself_as_a_coordinate():
    field = hybrid()
    found = resample(field.chunk(lat=3), var=["Pressure", "t"], factor=1)
    assert found.pressure.chunks
    assert found.pressure.attrs["units"] == "Pa"
    assert np.allclose(found.pressure, pressure_of(field), rtol=1e-14)
    both = resample(field, var=["pressure", "t"], to={"pressure": [5e4]})
    assert both.t.equals(resample(field, var="t", to={"pressure": [5e4]}).t)
    with pytest.raises(CallError, match="no variable 'depth'"):
        resample(field, var="depth", factor=1)


def profile(name, nodes=(0.0, 10, 30), **attrs):
    return xr.Dataset(
        {f"on_{name}": (name, np.array(nodes) * 2)}, {name: (name, list(nodes), attrs)}
    )


@pytest.mark.parametrize(
    ("field", "word"),
    [
        (profile("deptht", units="m"), "depth"),
        (profile("lev", units="m", standard_name="depth"), "depth"),
        (profile("st_ocean", units="meters", positive="down"), "depth"),
        (profile("z_t", (0, 1e3, 3e3), units="centimeters", positive="down"), "depth"),
        (profile("heightAboveGround", units="m"), "height"),
        (profile("z", units="m", positive="up"), "height"),
        (profile("z", units="m", standard_name="altitude"), "altitude"),
    ],
)
def test_a_plain_axis_is_found_by_its_kind(field, word):
    (found,) = interpolate(field, {word: "5m"}).data_vars.values()
    assert found.item() == pytest.approx(1000 if "z_t" in field.dims else 10)
    assert resample(field, step={word: "5m"}).sizes[next(iter(field.dims))] == 7


@pytest.mark.parametrize(
    ("field", "word"),
    [
        (profile("x", units="m"), "depth"),
        (profile("Z", (0, -10, -30), units="m", long_name="depth", positive="up"), "depth"),
        (profile("lev", units="hPa", positive="down"), "depth"),
        (profile("z", units="m", standard_name="altitude", positive="up"), "height"),
        (profile("deptht", units="m"), "height"),
    ],
)
def test_another_axis_is_not_taken_for_it(field, word):
    with pytest.raises(CallError, match="no axis"):
        interpolate(field, {word: 5})


def test_twin_axes_are_one_depth_and_others_are_not():
    twins = xr.merge([profile("deptht", units="m"), profile("depthu", units="m")])
    assert resample(twins, to={"depth": [5]}).on_depthu.values == pytest.approx([10])
    with pytest.raises(CallError, match="any of deptht, depthw"):
        interpolate(twins.merge(profile("depthw", (5, 20), units="m")), {"depth": 5})
