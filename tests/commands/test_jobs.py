"""A result for each input, with {stem} in the output's name."""

import shutil
from pathlib import Path

import curved_grids as grids
import numpy as np
import pytest
import xarray as xr
from made import globe, smooth
from numpy.testing import assert_allclose

from gridspline_cli.engine.mesh.mesh import Mesh

TO = "--to lat=20/35/2.5,lon=170/190/2.5"


def assert_true(path, scale=1):
    found = xr.load_dataset(path).t
    assert_allclose(found, scale * smooth(*np.ix_(found.lat, found.lon)), atol=1e-5)


def test_inputs_on_one_grid_share_their_preparation(cli, monkeypatch):
    fields = {"a.1": grids.on(grids.bent), "b": grids.on(grids.bent, 30), "c": globe()}
    fields["d"] = fields["a.1"]
    for scale, (name, field) in enumerate(fields.items(), 1):
        field.assign(t=scale * field.t).to_netcdf(f"in_{name}.nc")
    made, make = [], Mesh.__init__
    monkeypatch.setattr(Mesh, "__init__", lambda *given: made.append(make(*given)))
    Path("new").mkdir()
    cli(f"resample in_*.nc {TO} -o new/{{stem}}.nc")
    assert len(made) == 2
    for scale, name in enumerate(fields, 1):
        assert_true(f"new/in_{name}.nc", scale)


def test_a_bad_input_is_named_and_the_rest_go_on(cli):
    globe().to_netcdf("a.nc")
    Path("b.nc").write_text("no field")
    globe().to_netcdf("d.nc")
    said = cli(f"resample a.nc b.nc absent.nc cube.npy d.nc {TO} -o {{stem}}_new.nc", code=1).err
    errors = [line.split()[1].strip(":") for line in said.splitlines() if line.startswith("Error")]
    assert errors == ["b.nc", "absent.nc", "cube.npy", "3"]
    assert sorted(path.name for path in Path().glob("*_new*")) == ["a_new.nc", "d_new.nc"]
    assert_true("d_new.nc")


@pytest.mark.parametrize(
    ("inputs", "output", "message"),
    [
        ("globe.nc old/globe.nc", "{stem}_new.nc", "would both give globe_new.nc"),
        ("globe.nc old/GLOBE.nc4", "{stem}_new.nc", "would both give"),
        ("curved.nc globe.nc", "old/{stem}.nc", "globe.nc exists"),
        ("curved.nc globe.nc old/globe.nc", "old/{stem}.nc --overwrite", "is an input"),
        ("curved.nc globe.nc", "{stem}_new.nc --plot new.png", "must both have {stem}"),
    ],
)
def test_a_clash_is_refused_before_any_work(cli, inputs, output, message):
    Path("old").mkdir()
    for name in ("globe.nc", "GLOBE.nc4"):
        shutil.copy("globe.nc", Path("old", name))
    before = set(Path().rglob("*"))
    assert message in cli(f"resample {inputs} --like global_5 -o {output}", code=2).err
    assert set(Path().rglob("*")) == before


def test_points_in_each_input(cli):
    cli("interpolate globe.nc curved.nc --points stations.csv --var sst -o {stem}.csv")
    for name in ("globe", "curved"):
        alone = cli(f"interpolate {name}.nc --points stations.csv --var sst").out
        assert Path(f"{name}.csv").read_text().split() == alone.split()
    piped = cli("interpolate globe.nc curved.nc --points - -o {stem}_2.csv", code=2, stdin="")
    assert "not a pipe" in piped.err


def test_a_call_that_suits_no_input_is_a_wrong_call(cli):
    assert "which grid" in cli("resample globe.nc curved.nc -o {stem}_new.nc", code=2).err
    assert "for resample and interpolate" in cli("info globe.nc -o {stem}.txt", code=2).err


def test_places_on_axes_that_are_not_horizontal_are_not_shared(cli):
    j, i = np.mgrid[:4, :5]
    places = {"b": (("j", "i"), 1 + i + j / 4), "a": (("j", "i"), 1.0 + j)}
    xr.Dataset({"f": (("j", "i"), 0 * j)}, places).to_netcdf("like.nc")
    for name, start in (("first", 3.0), ("second", 0.0)):
        nodes = start + np.arange(8)
        field = xr.DataArray(np.add.outer(nodes, 2 * nodes), {"a": nodes, "b": nodes}, name="f")
        field.to_netcdf(f"{name}.nc")
    cli("resample first.nc second.nc --like like.nc -o {stem}_new.nc")
    found = xr.load_dataset("second_new.nc")
    assert_allclose(found.f, found.a + 2 * found.b)
