"""Inputs that are no field, or are damaged."""

import zipfile
from pathlib import Path

import numpy as np

AT = "--at lat=10,lon=-1"


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_other_faulty_inputs(cli):
    Path("empty.nc").touch()
    Path("old.nc").write_bytes(b"\x0e\x03\x13\x01" + bytes(99))
    Path("cut.npy").write_bytes(Path("cube.npy").read_bytes()[:999])
    Path("header.npy").write_bytes(Path("cube.npy").read_bytes()[:30])
    np.save("pickled.npy", np.array([Trap()]))
    np.savez("pickled.npz", a=np.array([Trap()]))
    Path("cut.npz").write_bytes(Path("pickled.npz").read_bytes()[:99])
    with zipfile.ZipFile("sheet.xlsx", "w") as archive:
        archive.writestr("a.xml", "")
    for name, message in {
        "absent.nc": "does not exist",
        "empty.nc": "is empty",
        "old.nc": "it is HDF4",
        "stations.csv": "goes after --points",
        ".": "is a folder",
        "cut.npy": "is cut off",
        "header.npy": "cut off",
        "cut.npz": "cut off",
        "pickled.npy": "never loaded",
        "pickled.npz": "never loaded",
        "sheet.xlsx": "no NumPy arrays",
    }.items():
        assert message in cli(f"info {name}", 1).err
    assert "never loaded" in cli("interpolate cube.npy --points pickled.npy", 1).err
    assert not Path("sprung").exists()
