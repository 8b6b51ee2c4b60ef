"""Nodes from a file of their own."""

from pathlib import Path

import numpy as np
import pytest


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
