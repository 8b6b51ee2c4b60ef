"""Python callers read of keywords, and never of flags."""

import inspect
import re

import numpy as np
import pytest
from curved_grids import wrf
from made import line
from model_levels import hybrid

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import GridsplineError
from gridspline_cli.notes import python_wording, worded


@pytest.mark.parametrize(
    ("message", "python"),
    [
        ("give --fill -999", "give fill=-999"),
        ("give --fill 1e+20", "give fill=1e+20"),
        ("give --fill -9.99e+08.", "give fill=-9.99e+08."),
        ("as in --vector U,V", 'as in vector="U,V"'),
        ("--vector U10,V10: U10 is", 'vector="U10,V10": U10 is'),
        ("--vector uo,vo: uo is", 'vector="uo,vo": uo is'),
        ("--method code=linear: a variable", 'method={"code": "linear"}: a variable'),
        ("leave it out with --var", "leave it out with `var`"),
        ("--outside missing, clamp or error do", 'outside="missing", "clamp" or "error" do'),
        ("--outside clamp would", 'outside="clamp" would'),
    ],
)
def test_flags_become_keywords_only_for_python(message, python):
    assert worded(message) == message
    with python_wording(["fill", "vector", "method", "var", "outside"]):
        assert worded(message) == python


def test_errors_and_warnings_name_keywords(caplog):
    with pytest.raises(GridsplineError, match="`log` needs an axis"):
        resample(line(np.arange(5.0)), factor=2, log="x")
    interpolate(wrf(), {"lat": [45.0], "lon": [22.0]})
    assert 'vector="U,V" turns a pair' in caplog.text


def test_errors_that_come_at_compute_name_keywords():
    pytest.importorskip("dask")
    lazy = resample(hybrid().chunk(), to={"pressure": [2e5]}, outside="error")
    with pytest.raises(GridsplineError, match='outside="missing"'):
        lazy.compute()


@pytest.mark.parametrize("function", [interpolate, resample])
def test_help_describes_every_keyword(function):
    headings = re.findall(r"^(\w+(?:, \w+)*)(?: :.*)?$", inspect.getdoc(function), re.MULTILINE)
    described = {name for heading in headings for name in heading.split(", ")}
    assert set(inspect.signature(function).parameters) <= described
