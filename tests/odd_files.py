"""Small fields with odd axes, types and attributes, drawn from a seed.

Every field is linear in its axes' true numbers, so any scheme must reproduce it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import cftime
import numpy as np
import xarray as xr

EPOCH = datetime(2001, 2, 26)
#: Attributes that mean nothing, name nothing or have the wrong type.
JUNK = [
    *({key: value} for key in ("long_name", "standard_name", "axis") for value in ("", 7, [1, 2])),
    *({key: "gone"} for key in ("bounds", "coordinates", "grid_mapping", "ancillary_variables")),
    *({key: 5} for key in ("bounds", "coordinates", "grid_mapping", "cell_methods", "positive")),
    *({key: "a: gone b:"} for key in ("formula_terms", "cell_measures", "grid_mapping")),
    {"cell_methods": "(: :"},
    {"actual_range": "low high"},
    {"valid_range": "none"},
    {"valid_min": np.nan},
    {"missing_value": "N/A"},
    {"valid_range": [9.0, -9.0]},
]


def pick(random, options):
    return options[random.integers(len(options))]


@dataclass
class OddAxis:
    dim: str
    #: The true number of each stored node.
    numbers: np.ndarray
    variable: xr.Variable | None
    #: How a true number is typed, and the true numbers of a result's coordinate.
    typed: Callable = repr
    read: Callable = lambda variable: variable.values.astype(float)
    #: Whether nothing about it justifies a refusal.
    is_sound: bool = True
    others: dict = field(default_factory=dict)

    def share(self, numbers):
        """What the axis adds to the field: 0 to 10 across its nodes."""
        low, span = self.numbers.min(initial=1e9), np.ptp(self.numbers) if len(self.numbers) else 0
        return 10 * (np.asarray(numbers) - low) / (span or 1)


def _whole_numbers(random):
    """One to nine distinct whole numbers under 30, evenly spaced or not, in some order."""
    size = pick(random, [1, 2, 3, 5, 7, 9, 9])
    steps = random.integers(1, 4, size) if random.random() < 0.5 else np.full(size, 2)
    numbers = np.cumsum(steps).astype(float)
    return pick(random, [numbers, numbers, numbers[::-1], random.permutation(numbers)])


def _plain(random, dim):
    numbers, dtype = _whole_numbers(random), pick(random, ["f8", "f4", "u1", "i2", "i8", "packed"])
    attrs = pick(random, [{}, {"units": "hPa"}, {"units": "km"}, {"units": 1}, {"units": "h"}])
    if dtype == "packed":
        stored = xr.Variable(dim, (4 * numbers - 20).astype("i2"), attrs)
        stored.attrs |= {"scale_factor": 0.25, "add_offset": 5.0}
        return OddAxis(dim, numbers, stored)
    axis = OddAxis(dim, numbers, xr.Variable(dim, numbers.astype(dtype), attrs))
    if random.random() < 0.3:
        axis.variable.attrs["bounds"] = f"{dim}_bnds"
        axis.others[f"{dim}_bnds"] = (dim, "nv"), numbers[:, None] + [-0.5, 0.5]
    return axis


def _indices(random, dim):
    return OddAxis(dim, np.arange(float(random.integers(1, 9))), None)


def _latitude(random, _):
    numbers = _whole_numbers(random) - 10
    attrs = pick(random, [{}, {"units": "degree_N"}, {"units": "Degrees"}])
    return OddAxis("lat", numbers, xr.Variable("lat", numbers.astype("f4"), attrs))


def _longitude(random, _):
    """A region across Greenwich, in either convention."""
    numbers = _whole_numbers(random) - 6
    stored = pick(random, [numbers, numbers % 360])
    variable = xr.Variable("lon", stored, {"units": "degrees_east"})
    return OddAxis("lon", numbers, variable, read=lambda v: (v.values + 180.0) % 360 - 180)


def _time(random, _):
    """Days from the end of February, counted in some unit or coded."""
    days, calendar = _whole_numbers(random), pick(random, ["standard", "noleap", "julian"])
    since = f"since {EPOCH:%Y-%m-%d}"

    def coded(form):
        return np.array([int(f"{EPOCH + timedelta(day):{form}}") for day in days])

    units, stored = pick(
        random,
        [
            (f"days {since}", days.astype("f4")),
            (f"Hours {since.upper()} 00:00:00 UTC", (24 * days).astype("i4")),
            (f"seconds {since}T06:00", 86400 * days - 21600),
            ("day as %Y%m%d.%f", coded("%Y%m%d").astype(float)),
            ("", coded("%Y%m%d%H")),
        ],
    )

    def read(variable):
        if "since" not in variable.attrs["units"].lower():
            return days[[list(stored).index(code) for code in variable.values]]
        dates = cftime.num2date(variable.values, variable.attrs["units"].lower(), calendar)
        return cftime.date2num(dates, f"seconds {since}", calendar) / 86400

    variable = xr.Variable("time", stored, {"units": units, "calendar": calendar})
    return OddAxis("time", days, variable, lambda x: (EPOCH + timedelta(x)).isoformat(), read)


def _faulty(random, dim):
    """An axis that may be refused: with a gap, a repeat, no nodes, labels, or scattered places."""
    numbers, fault = np.arange(6.0), pick(random, ["gap", "repeat", "empty", "labels", "mesh"])
    if fault == "mesh":
        places = {f"{dim}_{a}": (dim, random.random(6), {"units": f"deg{a}"}) for a in "NE"}
        return OddAxis(dim, numbers, None, is_sound=False, others=places)
    numbers = {"repeat": numbers.clip(1), "empty": numbers[:0]}.get(fault, numbers)
    stored = {
        "gap": np.where(
            numbers == 2, pick(random, [np.nan, np.inf, 9.969209968386869e36]), numbers
        ),
        "labels": np.array([f"member {k}" for k in range(6)]),
    }.get(fault, numbers)
    return OddAxis(dim, numbers, xr.Variable(dim, stored), is_sound=False)


def _stored(random, values):
    """The values as a file may hold them: numbers, attributes, a fill value, and the rounding."""
    low = {"scale_factor": np.float32(0.25), "add_offset": np.float32(90)}
    return pick(
        random,
        [
            (values, {}, np.nan, 1e-9),
            (values.astype("f4"), {"_FillValue": np.float32(-999)}, -999, 1e-4),
            (values.astype("f4"), {"missing_value": 1e20, "units": "m/s"}, 1e20, 1e-4),
            (values, {"valid_range": [0.0, 500.0]}, 600, 1e-9),
            (values.astype("f4"), {}, 9.969209968386869e36, 1e-4),
            (np.rint(values * -100).astype("i2"), {"scale_factor": -0.01}, -32767, 0.01),
            (np.rint(values * 1e6).astype("u4"), {"scale_factor": 1e-6}, 2**32 - 1, 1e-6),
            (
                np.rint(4 * (values - 90)).astype("u1").view("i1"),
                {**low, "_Unsigned": "true", "_FillValue": np.int8(-1)},
                -1,
                0.25,
            ),
        ],
    )


@dataclass
class OddFile:
    dataset: xr.Dataset
    axes: list[OddAxis]
    has_hole: bool
    #: How far a stored value may be from the truth.
    rounding: float
    #: The true number, along each axis, of the one node that is missing.
    hole: tuple = ()

    def beside_hole(self, numbers):
        """Which places of the grid of these true numbers lie in a cell that has the hole."""
        is_beside = np.array(bool(self.hole))
        for k, (axis, x) in enumerate(zip(self.axes, numbers, strict=True)):
            nodes, hole = axis.numbers.astype(float), self.hole[k] if self.hole else 0
            below = nodes[nodes < hole].max(initial=-np.inf)
            above = nodes[nodes > hole].min(initial=np.inf)
            is_beside = is_beside[..., None] & (below < np.ravel(x)) & (np.ravel(x) < above)
        return is_beside

    def truth(self, numbers):
        """The field on the grid of these true numbers, given for each axis in turn."""
        shares = np.ix_(*(a.share(np.ravel(x)) for a, x in zip(self.axes, numbers, strict=True)))
        return 100 + sum(shares)


def odd_file(random):
    """A field `f` on one to three axes, with some variables beside it."""
    makers = [_plain, _plain, _plain, _indices, _latitude, _longitude, _time, _faulty]
    chosen = random.choice(len(makers), random.integers(1, 4), replace=False)
    axes = [makers[k](random, dim) for k, dim in zip(chosen, "abc", strict=False)]
    made = OddFile(xr.Dataset(), axes, random.random() < 0.3, 0)
    values, attrs, fill, made.rounding = _stored(random, made.truth([a.numbers for a in axes]))
    if made.has_hole and values.size:
        index = np.unravel_index(random.integers(values.size), values.shape)
        values[index] = fill
        made.hole = tuple(axis.numbers[k] for axis, k in zip(axes, index, strict=True))
    dims = [axis.dim for axis in axes]
    variables = {"f": xr.Variable(dims, values, pick(random, JUNK) | attrs)}
    for axis in axes:
        variables |= axis.others
        if axis.variable is not None:
            axis.variable.attrs = pick(random, JUNK) | axis.variable.attrs
            variables[axis.dim] = axis.variable
    size = len(axes[0].numbers)
    beside = {
        "scalar": ((), 1.5, pick(random, JUNK)),
        "note": (dims[0], np.array(["text"] * size, str)),
        "letters": ((dims[0], "width"), np.full((size, 3), b"x")),
        "kind": (dims[0], np.ones(size, "i1"), {"flag_values": np.int8([1, 2])}),
        "apart": ("elsewhere", np.arange(3)),
    }
    made.dataset = xr.Dataset(
        variables | {k: v for k, v in beside.items() if random.random() < 0.25}
    )
    return made
