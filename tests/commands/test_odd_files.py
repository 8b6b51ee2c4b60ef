"""On files with odd axes, types and attributes, every command is right or refuses in our words."""

import json
import shlex
import warnings

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from made import store
from odd_files import odd_file

from gridspline_cli.commands.main import gridspline

#: How much a spline may magnify the rounding of stored values, on three uneven axes.
GROWTH = 10


def output_of(command, must_succeed):
    """What a command prints, or None if it refuses. Any other failure or warning is raised."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ResourceWarning)
        result = CliRunner().invoke(gridspline, shlex.split(command), catch_exceptions=False)
    assert not raised, f"{command}: {raised[0].filename}:{raised[0].lineno}: {raised[0].message}"
    if result.exit_code:
        assert not must_succeed, f"{command}: {result.stderr}"
        assert "Error: " in result.stderr
        return None
    return result.stdout


def check_values(made, values, numbers):
    errors = np.abs(values - made.truth(numbers).reshape(values.shape))
    may_be_missing = made.beside_hole(numbers).reshape(values.shape)
    assert ((errors <= GROWTH * made.rounding) | (np.isnan(values) & may_be_missing)).all()


def some(random, axes):
    return [axes[k] for k in random.permutation(len(axes))[: random.integers(1, len(axes) + 1)]]


def check_info(made, _):
    assert output_of("info a.nc", must_succeed=True)
    facts = json.loads(output_of("info a.nc --json", must_succeed=True))
    sizes = {axis["name"]: axis["size"] for axis in facts["axes"]}
    assert all(sizes[axis.dim] == len(axis.numbers) for axis in made.axes)


def check_interpolate(made, random):
    axes = some(random, made.axes)
    point = {}
    for axis in axes:
        ends = axis.numbers if len(axis.numbers) else [0]
        point[axis.dim] = round(random.uniform(min(ends), max(ends)) * 8) / 8
    at = ",".join(f"{axis.dim}={axis.typed(point[axis.dim])}" for axis in axes)
    numbers = [point.get(axis.dim, axis.numbers) for axis in made.axes]
    is_sound = all(axis.is_sound for axis in made.axes)
    if (text := output_of(f"interpolate a.nc --at {at} --var f", is_sound)) is not None:
        cells = [row.rpartition(",")[2] or "nan" for row in text.splitlines()[1:]]
        check_values(made, np.array(cells, float), numbers)
    if output_of(f"interpolate a.nc --at {at} -o p.nc --overwrite", is_sound) is not None:
        check_values(made, xr.load_dataset("p.nc", decode_times=False).f.values, numbers)


def check_resample(made, random):
    axes = some(random, made.axes)
    factors = ",".join(f"{axis.dim}=2" for axis in axes)
    is_sound = all(axis.is_sound for axis in made.axes)
    if output_of(f"resample a.nc --factor {factors} -o b.nc --overwrite", is_sound) is not None:
        result, numbers = xr.load_dataset("b.nc", decode_times=False), []
        for axis in made.axes:
            if any(axis is changed for changed in axes):
                numbers.append(axis.read(result.variables[axis.dim]))
                assert len(numbers[-1]) == 2 * len(set(axis.numbers)) - 1
            else:
                numbers.append(axis.numbers)
        check_values(made, result.f.values, numbers)


def check_compare(made, _):
    if (text := output_of("compare a.nc --var f --json", must_succeed=False)) is not None:
        (variable,) = json.loads(text)["variables"]
        assert variable["schemes"][0]["largest"] <= GROWTH * made.rounding


@pytest.mark.parametrize("seed", range(30))
def test_right_or_refused(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(seed)
    made = odd_file(random)
    store("a.nc", made.dataset)
    for check in (check_info, check_interpolate, check_resample, check_compare):
        check(made, random)
