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
