"""Zip archives of NetCDF files."""

import os
import subprocess
import zipfile
from pathlib import Path

import numpy as np
from made import line, store
from program import PROGRAM

from gridspline_cli.files.formats import netcdf_zip
from gridspline_cli.files.inputs.field import open_field


def pack(members):
    with zipfile.ZipFile("download.nc", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "About these data")
        for name, dataset in members.items():
            store("member.nc", dataset)
            archive.writestr(name, Path("member.nc").read_bytes())
            Path("member.nc").unlink()


def test_members_are_joined_and_nothing_is_left_behind(cli, tmp_path):
    pack({"a/data.nc": line([0.0, 1, 2]), "../data.nc": line([0.0, 2, 4]).rename(f="g")})
    (tmp_path / "temporary").mkdir()
    before = set(tmp_path.rglob("*"))
    command = [*PROGRAM, "interpolate", "download.nc", "--at", "x=0.5", "--method", "linear"]
    environment = os.environ | {"TMPDIR": str(tmp_path / "temporary")}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.stdout.split() == ["x,f,g", "0.5,0.5,1"]
    assert set(tmp_path.rglob("*")) == before


def test_var_chooses_between_grids(cli):
    coarse = line([0.0, 2, 4]).assign_coords(x=[0.0, 2, 4]).rename(f="waves")
    pack({"oper.nc": line(np.arange(5.0)), "wave.nc": coarse})
    assert open_field([Path("download.nc")], None, (), var=["waves"]).sizes == {"x": 3}


def test_the_limit(cli, monkeypatch):
    pack({"a.nc": line([0.0, 1])})
    monkeypatch.setattr(netcdf_zip, "_MOST_BYTES", 100)
    assert "the limit is 100 bytes; unzip it" in cli("info download.nc", 1).err
