"""Inputs that are no field, or are damaged."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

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


# --- Nodes from a file of their own.


@pytest.mark.parametrize(
    "text",
    ["0\n1,5\n3\n7\n", "\ufeffheight\r\n0\r\n1.5 # second\r\n3\r\n7", "0, 1.5, 3, 7", "0,1.5,3,7"],
)
def test_nodes_from_a_file(cli, text):
    nodes = np.array([0, 1.5, 3, 7])
    np.save("u.npy", nodes**2)
    np.save("z.npy", nodes)
    Path("z.txt").write_text(text, encoding="utf-8")
    for name in ("z.txt", "z.npy"):
        assert cli(f"interpolate u.npy --dims z --coord z={name} --at z=5").numbers(
            "u"
        ) == pytest.approx([25])


def test_a_heading_gives_the_units(cli):
    np.save("u.npy", np.arange(4.0))
    Path("z.txt").write_text("height (km)\n0\n1\n2\n3\n")
    result = cli("interpolate u.npy --dims z --coord z=z.txt --at z=1500m")
    assert result.numbers("u") == pytest.approx([1.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0\n500\n1,200\n2,500\n", "line 3: '1,200' is ambiguous"),
        ("0\n0,5\n1.200\n2.500\n", "line 3: '1.200' is ambiguous"),
        ("level,height\n0,10\n1,20\n2,50\n3,90\n", "has the columns level,height"),
        ("height\n", "has no numbers"),
    ],
)
def test_text_that_would_be_misread(cli, text, message):
    np.save("u.npy", np.arange(4.0))
    Path("z.txt").write_text(text)
    assert message in cli("interpolate u.npy --dims z --coord z=z.txt --at z=1", 1).err
