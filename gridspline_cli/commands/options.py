"""The options that commands share, each defined once, and help that shows them in groups.

A command lists its options with `section`. The `parse_` functions split what was typed for them,
such as ``x=2,y=4``; what the values mean is the library's business.
"""

import re
from collections.abc import Callable, Iterable
from typing import Any, get_args

import click

from gridspline_cli.choices import BARE, Missing, Precision, VectorAxes
from gridspline_cli.errors import CallError

Decorator = Callable[[Any], Any]


class HeadedOption(click.Option):
    """An option that belongs under a heading, and is not silently replaced by a repeat."""

    def __init__(self, *args: Any, heading: str, **kwargs: Any) -> None:
        self.heading = heading
        if not kwargs.get("multiple") and not kwargs.get("is_flag"):
            kwargs |= {"multiple": True, "callback": _single}
        super().__init__(*args, **kwargs)


def _single(_: click.Context, option: click.Parameter, values: tuple[Any, ...]) -> Any:
    if len(set(values)) > 1:
        raise CallError(f"{option.opts[-1]} is given {len(values)} times; it takes one value")
    return values[0] if values else None


class Command(click.Command):
    """A command whose help groups its options."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := isinstance(parameter, click.Option) and parameter.get_help_record(ctx):
                sections.setdefault(getattr(parameter, "heading", "Output"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records, col_max=26)


def section(heading: str, *options: tuple[str, Any, str] | Decorator) -> Decorator:
    """Options under one heading. Each is its names, its value and its help.

    The value is a metavar, ending in ``+`` if it may be repeated; a ``Literal`` of choices;
    ``int`` or ``float``; or None for a flag.
    """

    def decorate(command: Any) -> Any:
        for option in reversed(options):
            if callable(option):
                command = option(command)
                continue
            names, value, text = option
            declared = click.option(
                *names.split(), cls=HeadedOption, heading=heading, help=text, **_kind(value)
            )
            command = declared(command)
        return command

    return decorate


def _kind(value: Any) -> dict[str, Any]:
    if value is None:
        return {"is_flag": True}
    if value is int:
        return {"type": int, "metavar": "N"}
    if value is float:
        return {"type": float, "metavar": "F"}
    if not isinstance(value, str):
        return {"type": click.Choice(get_args(value), case_sensitive=False)}
    kind = {"metavar": value.removesuffix("+"), "multiple": value.endswith("+")}
    return kind | ({"type": click.Path()} if value.startswith("FILE") else {})


FIELD = section(
    "Field",
    click.argument("field", nargs=-1, required=True, type=click.Path(readable=False)),
    ("--var", "NAME+", "These variables. Default: every numeric one on the axes asked for."),
    ("--group", "PATH", "A NetCDF or Zarr group."),
    ("--dims", "X,Y,Z+", "Names of an array's axes, in array order. Default: dim_0, ..."),
    ("--spacing", "[AXIS=]H+", "The step of axes that have no coordinates. Default: 1."),
    ("--origin", "[AXIS=]X0+", "Their first node. Default: 0."),
    ("--coord", "AXIS=FILE+", "An axis' nodes, from text, NPY or NetCDF."),
    (
        "--periodic",
        "AXIS[=PERIOD]+",
        "Or all, or none. Default period: nodes x step. A full circle of longitude needs no flag.",
    ),
    ("--fill", "VALUE+", "A missing value that the file does not declare, such as -999."),
    ("--crs", "TEXT", "The projection, if it is lacking or wrong: EPSG:3413, PROJ text or WKT."),
)
DEGREE = (
    ("--n", int, "The degree, odd. Default: 5, or q - 1."),
    ("--q", int, "The nodes in a stencil, even. Default: n + 1."),
)
METHODS = "nearest, linear, cubic (3,4), quintic (5,6), or mMqQ such as m2q8."
SCHEME = section(
    "Scheme",
    *DEGREE,
    ("--method", "[AXIS=]NAME+", f"{METHODS} VARIABLE=NAME too; nearest marks categories."),
    ("--hermite", None, "A Hermite spline of degree --n, from variables such as dT_dx."),
    ("--log", "AXIS+", "Interpolate in the logarithm of this axis, such as pressure."),
    (
        "--outside",
        "[AXIS=]POLICY+",
        "Beyond the grid: missing (default), error, clamp or extrapolate.",
    ),
    (
        "--missing",
        Missing,
        "Beside missing nodes: fall back to cubic and linear (default); never; go on to the "
        "cell's valid corners; or then fill from the nearest valid nodes.",
    ),
    ("--reach", "DISTANCE", "With --missing nearest, fill from no farther than this, as in 50km."),
    (
        "--clip",
        "[VARIABLE=]MIN/MAX+",
        "Bound values, as in 0/1 or 0/; cell bounds them by their cell's corners.",
    ),
    ("--vector", "U,V+", "Turn components along the grid's axes east and north. May be repeated."),
    (
        "--vector-axes",
        VectorAxes,
        "Turn them east and north (default) or, in resample, onto the axes of --like or --to-crs.",
    ),
)
DERIVATIVES = section(
    "Derivatives",
    ("--derivative", "AXES+", "Add one derivative: x, x,x or x,y. May be repeated."),
    ("--gradient", None, "Add all first derivatives."),
    ("--hessian", None, "Add all second derivatives."),
)
LIMITS = (
    ("--threads", int, "Default: all usable cores."),
    ("--memory", "SIZE", "What blocks may take, such as 256MB. Default: 1GB."),
)
RESOURCES = section(
    "Resources",
    *LIMITS,
    ("--scheduler", "ADDRESS|local", "A Dask cluster to join, or to start here."),
)
DTYPE = ("--dtype", Precision, "The results' type. Default: float32 stays, else float64.")
JSON = ("--json as_json", None, "Print JSON.")
REPORT = ("-o --output", "FILE", "A .txt or .json file. Default: stdout.")
OVERWRITE = ("--overwrite", None, "Replace an existing output.")
QUIET = ("--quiet", None, "No notes, warnings or progress bar.")


# --- The syntax of options that name axes


def parse_words(option: str, texts: Iterable[str]) -> list[str]:
    """Words that are repeated, or joined by commas."""
    found = [word.strip() for text in texts for word in text.split(",")]
    if not all(found):
        raise CallError(f"{option} has an empty value, in {' '.join(texts)!r}")
    return found


def parse_per_axis(option: str, texts: Iterable[str], named: bool = False) -> dict[str, str]:
    """``AXIS=VALUE`` pairs and, unless they must be `named`, one value for the other axes.

    >>> parse_per_axis("--factor", ["2,time=4"])
    {'*': '2', 'time': '4'}
    """
    values: dict[str, str] = {}
    for word in parse_words(option, texts):
        if named and "=" not in word:
            raise CallError(f"{option} takes AXIS=VALUE, but has {word!r}")
        _add(option, values, *(word.split("=", 1) if "=" in word else (BARE, word)))
    return values


def parse_policies(texts: Iterable[str]) -> dict[str, Any]:
    """``POLICY`` or ``AXIS=POLICY``, in any case. Like other choices, one may be said twice."""
    given = parse_per_axis("--outside", dict.fromkeys(texts))
    return {axis: policy.lower() for axis, policy in given.items()}


def parse_periods(texts: Iterable[str]) -> dict[str, str | None]:
    """``AXIS`` or ``AXIS=PERIOD``."""
    values: dict[str, Any] = {}
    for word in parse_words("--periodic", texts):
        _add("--periodic", values, *(word.split("=", 1) if "=" in word else (word, None)))
    return values


def parse_targets(texts: Iterable[str]) -> dict[str, Any]:
    """``AXIS=FIRST/LAST/STEP`` as a slice, and ``AXIS=A,B,C`` as a list.

    >>> parse_targets(["z=1,2.5,x=0/1/0.1"])
    {'z': ['1', '2.5'], 'x': slice('0', '1', '0.1')}
    """
    values: dict[str, Any] = {}
    for text in texts:
        for axis, items in _lists("--to", text):
            parts = items[0].split("/")
            has_colons = re.fullmatch(r"[-+]?[.0-9]+(:[-+]?[.0-9]+)+", items[0])
            if has_colons or (len(items) == 1 < len(parts) and (len(parts) != 3 or not all(parts))):
                raise CallError(f"--to {text}: a range is FIRST/LAST/STEP, and a date YYYY-MM-DD")
            _add("--to", values, axis, slice(*parts) if len(items) == 1 < len(parts) else items)
    return values


def parse_point(text: str) -> dict[str, str]:
    """``AXIS=VALUE,...``; a comma may be part of a date."""
    values: dict[str, str] = {}
    for axis, items in _lists("--at", text):
        if axis == BARE:
            raise CallError(f"--at {text}: name each axis, as in --at lat=48.1,lon=11.6")
        if len(items) > 1 and all(re.fullmatch(r"[-+0-9]+", item) for item in items):
            raise CallError(f"--at {text}: {axis} takes one number, with a decimal point")
        _add("--at", values, axis, ", ".join(items))
    return values


def _lists(option: str, text: str) -> list[tuple[str, list[str]]]:
    """Each axis with its items, from ``AXIS=A,B,AXIS=C``."""
    lists: list[tuple[str, list[str]]] = []
    for word in parse_words(option, [text]):
        if "=" in word or not lists:
            axis, word = word.split("=", 1) if "=" in word else (BARE, word)
            if not word.strip() or "=" in word:
                raise CallError(f"{option} {text}: give AXIS=VALUE, with commas between axes")
            lists.append((axis, []))
        lists[-1][1].append(word.strip())
    return lists


def _add(option: str, values: dict[str, Any], axis: str, value: Any) -> None:
    axis, value = axis.strip(), value.strip() if isinstance(value, str) else value
    if not axis or value == "":
        raise CallError(f"{option} takes AXIS=VALUE, but has {f'{axis}={value}'!r}")
    if axis in values:
        given = "more than one value without an axis" if axis == BARE else f"{axis} twice"
        raise CallError(f"{option} gives {given}; name each axis once, as in AXIS=VALUE,AXIS=VALUE")
    values[axis] = value
