"""The options that commands share, each defined once, and help that shows them in groups."""

from collections.abc import Callable
from typing import Any, get_args

import click

from gridspline_cli.choices import Missing, Precision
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
    ``int``; or None for a flag.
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
    ("--method", "[AXIS=]NAME+", f"{METHODS} VARIABLE=nearest marks categories."),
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
        "Beside missing nodes: fall back to cubic and linear (default); never; or go on to the "
        "cell's valid corners.",
    ),
    ("--clip", "MIN/MAX|cell", "Bound the values, as in 0/1 or 0/; or by the cell's corners."),
    ("--vector", "U,V+", "Turn components along the grid's axes east and north. May be repeated."),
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
QUIET = ("--quiet", None, "No notes, and no progress bar.")
