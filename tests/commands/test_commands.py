"""Each command on the sample data, against the formulas that made it."""

import gc
import json
from pathlib import Path

import make
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from made import globe, line, store
from matplotlib.image import imread
from numpy.testing import assert_allclose

from gridspline_cli.commands.main import gridspline
from gridspline_cli.commands.options import parse_targets


def test_stations_at_every_time(cli, path):
    Path("stations.csv").write_text(make.STATIONS + "Munich,48.1,11.6\n")
    result = cli("interpolate globe.nc --points stations.csv")
    assert list(result.rows[0]) == ["station", "lat", "lon", "time", "t2m", "sst"]
    assert result.texts("time")[:2] == ["2024-01-01T00:00:00", "2024-01-01T06:00:00"]
    lat, lon = result.numbers("lat"), result.numbers("lon")
    assert_allclose(
        result.numbers("t2m"), make.temperature(np.tile([0, 6, 12, 18], 4), lat, lon), atol=2e-3
    )
    assert_allclose(
        result.numbers("sst"),
        np.where(make.is_land(lat, lon), np.nan, make.sst(lat, lon)),
        atol=1e-4,
    )
    assert "sst: of 4 results, 1 missing" in result.err
    assert cli("interpolate globe.nc --points stations.csv --quiet").err == ""


def test_particles_in_a_periodic_cube(cli):
    particles = np.random.default_rng(10).uniform(-2, 2, (50, 3))
    np.save("p.npy", particles)
    field = "cube.npy --dims x,y,z --spacing 0.03125 --periodic all"
    cli(f"interpolate {field} --points p.npy --method m2q8 -o a.npy")
    assert_allclose(np.load("a.npy"), make.cube(*particles.T), atol=1e-6)


def test_a_refined_map(cli, path):
    cli("resample globe.nc --factor 4 -o fine.nc")
    fine = xr.load_dataset("fine.nc", decode_times=False)
    assert fine.t2m.shape == (4, 145, 288)
    assert_allclose(fine.t2m, make.temperature(*np.ix_(fine.time, fine.lat, fine.lon)), atol=3e-3)


def test_a_gradient(cli):
    result = cli("interpolate globe.nc --at lat=-20.5,lon=200.1 --var sst --gradient")
    slope = (make.sst(-20.499, 200.1) - make.sst(-20.501, 200.1)) / 0.002
    assert result.numbers("dsst_dlat") == pytest.approx([slope], abs=1e-5)


def test_info(cli):
    facts = json.loads(cli("info globe.nc --json").out)
    time, lat, lon = facts["axes"]
    assert [variable["name"] for variable in facts["variables"]] == ["t2m", "sst"]
    assert (time["last"], time["calendar"]) == ("2024-01-01T18:00:00", "standard")
    assert (lat["first"], lat["direction"], lat["even"], lat["period"]) == (
        90,
        "descending",
        True,
        None,
    )
    assert lon["period"] == 360
    assert "longitude, even, step 5, ascending, periodic, period 360" in cli("info globe.nc").out
    cli("info globe.nc -o facts.json")
    assert json.loads(Path("facts.json").read_text()) == facts


def test_coeffs(cli):
    printed = json.loads(cli("coeffs --method cubic --format json").out)
    assert printed["polynomials"][0] == {"node": -1, "coefficients": ["0", "-1/2", "1", "-1/2"]}
    assert "C2 smooth, order 3" in cli("coeffs --n 5 --q 4").out
    assert "The nearest is" in cli("coeffs --n 7 --q 4", 2).err
    cli("coeffs --n 3 -o weights.c")
    assert "void beta_n3_q4(double x, double *weights)" in Path("weights.c").read_text()


def compared(cli, arguments):
    (variable,) = json.loads(cli(f"compare {arguments} --json").out)["variables"]
    return variable, {scheme["method"]: scheme["largest"] for scheme in variable["schemes"]}


def test_compare_finds_high_order_in_a_sine(cli):
    np.save("sine.npy", np.sin(np.arange(64) * np.pi / 16))
    variable, largest = compared(cli, "sine.npy --periodic all")
    step = np.pi / 8  # the centred cubic's error at a midpoint is known in closed form
    assert largest["cubic"] == pytest.approx(
        (1 - 9 / 8 * np.cos(step / 2) + np.cos(1.5 * step) / 8) * np.cos(step / 2)
    )
    assert largest["m2q8"] < largest["quintic"] / 10 < largest["cubic"] / 100
    assert variable["recommended"] == "m4q10"
    assert "twice the real spacing" in cli("compare sine.npy").out


def test_compare_does_not_oversell_on_noisy_masked_data(cli):
    random = np.random.default_rng(11)
    field = globe()
    field.t.values += 0.02 * random.normal(size=field.t.shape)
    field.t.values[20:30, 40:60] = -999
    field.t.attrs["_FillValue"] = -999.0
    store("a.nc", field)
    variable, largest = compared(cli, "a.nc")
    assert variable["recommended"] in ("linear", "cubic")
    assert max(largest.values()) < 0.5


def test_compare_stops_at_the_rounding_of_the_data(cli):
    store("a.nc", line(np.linspace(0, 1, 99, dtype="f4") ** 2 + 100))
    assert compared(cli, "a.nc")[0]["recommended"] == "cubic"


def test_compare_samples_a_large_field_and_takes_a_slice(cli):
    np.save("big.npy", np.outer(np.sin(np.arange(900) / 5), np.cos(np.arange(800) / 5)))
    variable, largest = compared(cli, "big.npy --memory 1MB")
    assert variable["share_read"] < 0.1
    assert largest["quintic"] < 1e-4
    whole, one = (
        compared(cli, f"globe.nc --var t2m {at}")[0] for at in ("", "--at time=2024-01-01T06")
    )
    assert whole["withheld"] == 4 * one["withheld"]


@pytest.mark.parametrize(
    "command",
    [
        "coeffs",
        "coeffs --kind alpha --derivative 1",
        "coeffs --kind differences",
        "compare globe.nc",
        "resample globe.nc --factor 2 --var sst",
        "resample globe.nc --step time=1h",
        "resample globe.nc --to lat=12.5 --to time=3",
    ],
)
def test_pictures(cli, command):
    cli(f"{command} --plot a.png")
    colours = imread("a.png")[..., :3]
    assert (np.ptp(colours, axis=-1) > 0.2).mean() > 0.001


@pytest.mark.parametrize("command", ["interpolate", "resample", "info", "compare", "coeffs"])
def test_help_has_groups_and_ends_with_examples(cli, command):
    text = cli(f"{command} --help").out
    assert "\nOutput:\n" in text
    assert text.split("Examples:")[1].split()[:2] == ["gridspline", command]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("globe.nc", "there is no command"),
        ("interpolate globe.nc", "either --points"),
        ("interpolate globe.nc --at lat=1 --points stations.csv", "lat is given twice"),
        ("interpolate globe.nc --at 48,11", "name each axis"),
        ("interpolate globe.nc --at lat=1 --at lon=2", "same axes"),
        ("interpolate globe.nc --at lat=1,latitude=2", "once each"),
        ("interpolate globe.nc --at lat=north", "'north' is not a number"),
        ("interpolate globe.nc --at lat=1 --n 3 --n 5", "given 2 times"),
        ("interpolate globe.nc --at lat=1 --n 3 --method cubic", "give one of them"),
        ("interpolate globe.nc --at lat=1 --n 43", "at most 41"),
        ("interpolate globe.nc --at lat=1 --clip 5", "MIN/MAX"),
        ("interpolate globe.nc --at lat=1 --memory lots", "such as 256MB"),
        ("interpolate globe.nc --at lat=1 --threads 0", "1 or more"),
        ("interpolate globe.nc --at lat=1 --dims a,b,c", "these have names"),
        ("interpolate cube.npy --at x=1 --dims x,y", "3 different names"),
        ("interpolate cube.npy --at dim_0=1 --group a", "leave it out"),
        ("resample globe.nc --factor 2", "-o FILE"),
        ("resample globe.nc --factor 2,3 -o a.nc", "more than one value"),
        ("resample globe.nc --to lat=0/10 -o a.nc", "FIRST/LAST/STEP"),
        ("resample globe.nc --to lat=0:10:1 -o a.nc", "FIRST/LAST/STEP"),
        ("interpolate globe.nc --at lat=48,1,lon=11,6", "decimal point"),
        ("interpolate globe.nc --at lat=48.1 lon=11.6", "by commas"),
        ("resample globe.nc --like r360 -o a.nc", "no grid name"),
    ],
)
def test_wrong_calls(cli, command, message):
    assert message in cli(command, 2).err


NAMES = st.text("abXY_", min_size=1, max_size=3)


@given(
    st.dictionaries(NAMES, st.lists(st.floats(-9, 9).map(str), min_size=1, max_size=3), min_size=1)
)
def test_lists_parse_alike_joined_or_repeated(lists):
    texts = [f"{axis}={','.join(items)}" for axis, items in lists.items()]
    assert parse_targets(texts) == parse_targets([", ".join(texts)]) == lists


WORDS = "lat lon time all none cell cubic m2q4 r4x2 2024-01-01 nan inf 1e9"
WORDS += " = = , , / / - 0 1 2 .5 h N é *"
OPTIONS = "factor step size to like method periodic clip derivative memory var spacing at"


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(OPTIONS.split()), st.lists(st.sampled_from(WORDS.split()), max_size=7))
def test_any_option_value_works_or_is_our_own_error(cli, option, words):
    value = "".join(words)
    arguments = ["interpolate", "globe.nc", "--at=lat=1,lon=2"][: 2 + (option != "at")]
    if option in OPTIONS.split()[:5]:
        arguments = ["resample", "globe.nc", "--to=time=3,lon=4", "-o", "a.nc", "--overwrite"]
    result = CliRunner().invoke(
        gridspline, [*arguments, f"--{option}={value}"], catch_exceptions=False
    )
    assert (result.exit_code != 0) == ("Error: " in result.stderr)


@pytest.mark.parametrize(
    "command",
    [
        "info a.nc --var absent",
        "compare a.nc --var absent",
        "interpolate a.nc --at absent=1",
        "resample a.nc --factor absent=2 -o b.nc",
    ],
)
def test_a_failed_command_leaves_no_input_open(cli, command):
    """The error's traceback holds the file in a cycle, and the collector may be long in coming."""
    store("a.nc", line(np.arange(1000.0)))  # too long to be read with the header
    gc.disable()
    try:
        assert "absent" in cli(command, 2).err
        store("a.nc", line([1.0, 2.0]))  # which HDF5 refuses while the file is open
    finally:
        gc.enable()
