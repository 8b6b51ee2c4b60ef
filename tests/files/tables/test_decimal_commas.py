"""Decimal commas, and marks that group thousands."""

import numpy as np
import pytest
from made import line, store
from numpy.testing import assert_allclose


def test_thousands_are_not_taken_for_decimals(read):
    store("line.nc", line(np.arange(0.0, 3000, 500), np.arange(0.0, 3000, 500)))
    assert "ambiguous" in read('x\n"1,500"\n', code=1, field="line.nc").err
    assert "ambiguous" in read("id;x\na;1.500\nb;2,5\n", code=1, field="line.nc").err
    assert_allclose(read("x\n1,5\n2,25\n", field="line.nc").numbers("f"), [1.5, 2.25])


@pytest.mark.parametrize("memory", ["1kB", "1GB"])
def test_one_late_cell_decides_for_the_whole_table(read, memory):
    store("line.nc", line(np.arange(0.0, 3000, 500), np.arange(0.0, 3000, 500)))
    options = {"options": f"--memory {memory}", "field": "line.nc"}
    result = read("x\tnote\n" + "1,500\t2,5\n" * 70 + "2,25\t3\n", **options)
    assert_allclose(result.numbers("f"), [1.5] * 70 + [2.25])
    assert result.texts("note")[0] == "2.5"
    assert read("x;note\n" + "1,5;2,5\n" * 70 + "2;b\n", **options).texts("note")[0] == "2,5"
    result = read("x;note\n" + "1.500;a\n" * 70 + "2,5;b\n", code=1, **options)
    assert "row 1 (line 2), column x: '1.500' is ambiguous" in result.err
