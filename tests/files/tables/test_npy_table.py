"""Points in NPY files."""

import numpy as np
import pytest


def test_a_field_of_several_values_gives_a_column_for_each(read, cli):
    fields = [("lat", ">f4"), ("v", "f8", (2, 2)), ("tag", [("a", "i2"), ("b", "S2")])]
    fields += [("z", "c16"), ("raw", "V2"), ("at", "M8[h]"), ("lon", "g")]
    record = (1.5, [[1, 2], [3, 4]], (7, b"ab"), 1 + 2j, b"\0\xff", "2001-01-01T06", 2)
    np.save("p.npy", np.array([record], fields))
    (row,) = cli("interpolate planes.nc --points p.npy").rows
    assert (float(row.pop("a")), float(row.pop("b"))) == pytest.approx((1.5, 2))
    assert row == {
        **{"lat": "1.5", "v_0_0": "1", "v_0_1": "2", "v_1_0": "3", "v_1_1": "4"},
        **{"tag_a": "7", "tag_b": "ab", "z_real": "1", "z_imag": "2", "raw": "00ff"},
        **{"at": "2001-01-01 06:00:00", "lon": "2"},
    }


@pytest.mark.parametrize("array", [np.ones((2, 2), complex), np.ones((2, 0)), np.ones((2, 2, 2))])
def test_arrays_that_are_no_points(read, cli, array):
    np.save("p.npy", array)
    assert "points" in cli("interpolate planes.nc --points p.npy", 1).err
