"""``gridspline info``: the facts of `reports.info`, laid out as text or JSON."""

from collections.abc import Iterator
from typing import Any

import click

from gridspline_cli.commands import options

_EXAMPLES = """\b
Examples:
  gridspline info era5.nc
  gridspline info u.npy --dims x,y,z --spacing 0.05 --periodic all --json
"""
_MEANINGS = {
    "lat": "latitude",
    "lon": "longitude",
    "rlat": "rotated latitude",
    "rlon": "rotated longitude",
    "x": "projected x",
    "y": "projected y",
}


@click.command(cls=options.Command, epilog=_EXAMPLES)
@options.FIELD
@options.section("Output", options.JSON, options.REPORT, options.OVERWRITE, options.QUIET)
def info(as_json: bool, output: str | None, **shared: Any) -> None:
    """Show a field's variables, axes and grid, and what can be queried."""
    from gridspline_cli.commands.console import aligned, show
    from gridspline_cli.commands.request import Request
    from gridspline_cli.reports.info import described

    request = Request(**shared)
    destination = request.destination(output, (".txt", ".json")) if output else None
    facts = described(request.grid)
    lines = ["Variables", *aligned([_variable(**variable) for variable in facts["variables"]])]
    lines += ["Axes", *aligned([_axis(axis) for axis in facts["axes"]])]
    if facts["grids"]:
        lines += ["Grid", *(f"  {line}" for grid in facts["grids"] for line in _grid(grid))]
    elif facts["grid_kind"] != "rectilinear":
        lines += ["Grid", f"  {facts['grid_kind']}, with no cells to interpolate in"]
    if facts["levels"]:
        rows = [[dim, f"gives {', '.join(names)}"] for dim, names in facts["levels"].items()]
        lines += ["Levels", *aligned(rows)]
    if facts["grid_kind"] != "rectilinear" or facts["levels"]:
        lines += ["Can be queried by", f"  {', '.join(facts['queries']) or 'nothing'}"]
    show(facts, lines, as_json, destination)


def _variable(name: str, axes: list[str], dtype: str, kind: str, **facts: Any) -> list[str]:
    stored = dtype if kind == "plain" else "text" if kind == "text" else f"{dtype}, {kind}"
    return [name, f"({', '.join(axes)})", stored, facts["units"] or "", facts["long_name"] or ""]


def _axis(axis: dict[str, Any]) -> list[str]:
    """An axis' row: its name, size, range and traits."""
    from gridspline_cli.fields.cf.units import split_since

    size = "1 node" if axis["size"] == 1 else f"{axis['size']} nodes"
    if "problem" in axis:
        return [axis["name"], size, "", axis["problem"]]
    ends = [end if isinstance(end, str) else f"{end:.10g}" for end in (axis["first"], axis["last"])]
    extent, units = " to ".join(ends[: axis["size"]]), axis["units"] or ""
    # Dates need no unit, but the steps between them do.
    if axis["calendar"]:
        step_unit = f" {split_since(units)[0]}"
    else:
        extent, step_unit = f"{extent} {units}".rstrip(), ""
    return [axis["name"], size, extent, ", ".join(_traits(axis, step_unit))]


def _traits(axis: dict[str, Any], step_unit: str) -> Iterator[str]:
    if axis["indices"]:
        yield "indices, as it has no coordinates"
    if axis["meaning"] in _MEANINGS:
        yield _MEANINGS[axis["meaning"]]
    if axis["least_step"] is not None:
        if axis["even"]:
            yield f"even, step {axis['step']:.6g}{step_unit}"
        else:
            least, greatest = axis["least_step"], axis["greatest_step"]
            yield f"uneven, steps {least:.6g} to {greatest:.6g}{step_unit}"
        yield axis["direction"]
        if axis["reordered"]:
            yield "stored in another order"
    elif axis["size"] > 1:
        yield "all nodes equal"
    if axis["period"]:
        yield f"periodic, period {axis['period']:.10g}{step_unit}"
    if axis["calendar"]:
        yield f"{axis['calendar']} calendar"


def _grid(grid: dict[str, Any]) -> list[str]:
    """Two lines on a grid of true places: what it is, and where it lies or why that is unknown."""
    source = " and ".join(grid["stored"]) or grid["grid_mapping"] or "its projection"
    traits = [f"{grid['kind']} on ({', '.join(grid['axes'])})", f"placed by {source}"]
    if grid["periodic"]:
        traits.append("periodic")
    if grid["fold"]:
        traits.append("with a tripolar fold")
    extent = (f"{name} {a:.6g} to {b:.6g}" for name, (a, b) in (grid["extent"] or {}).items())
    return [", ".join(traits), f"  {grid['problem'] or ', '.join(extent)}"]
