"""``gridspline info``."""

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
    """Show a field's variables, and its axes as they are understood."""
    from gridspline_cli.commands.printing import aligned, show
    from gridspline_cli.commands.request import Request
    from gridspline_cli.fields.reports.info import described

    request = Request(**shared)
    destination = request.destination(output, (".txt", ".json")) if output else None
    facts = described(request.grid)
    lines = ["Variables", *aligned([_variable(**variable) for variable in facts["variables"]])]
    lines += ["Axes", *aligned([_axis(axis) for axis in facts["axes"]])]
    if facts["curvilinear"]:
        names = " and ".join(facts["curvilinear"])
        lines.append(f"{names} are curvilinear or unstructured: query the axes above instead")
    show(facts, lines, as_json, destination)


def _variable(name: str, axes: list[str], dtype: str, kind: str, **facts: Any) -> list[str]:
    stored = dtype if kind == "plain" else "text" if kind == "text" else f"{dtype}, {kind}"
    return [name, f"({', '.join(axes)})", stored, facts["units"] or "", facts["long_name"] or ""]


def _axis(axis: dict[str, Any]) -> list[str]:
    size = f"{axis['size']} node" + "s" * (axis["size"] != 1)
    if "problem" in axis:
        return [axis["name"], size, "", axis["problem"]]
    ends = [end if isinstance(end, str) else f"{end:.10g}" for end in (axis["first"], axis["last"])]
    unit = (
        (axis["units"] or "").partition(" since ")[0] if axis["calendar"] else axis["units"] or ""
    )
    extent = " to ".join(ends[: axis["size"]]) + ("" if axis["calendar"] else f" {unit}")
    unit = f" {unit}" if axis["calendar"] else ""
    traits = ["indices, as it has no coordinates"] * axis["indices"]
    traits += [_MEANINGS[axis["meaning"]]] if axis["meaning"] in _MEANINGS else []
    if axis["size"] > 1:
        steps = f"uneven, steps {axis['least_step']:.6g} to {axis['greatest_step']:.6g}"
        traits += [
            (f"even, step {axis['step']:.6g}" if axis["even"] else steps) + unit,
            axis["direction"],
        ]
    traits += ["stored in another order"] * axis["reordered"]
    traits += [f"periodic, period {axis['period']:.10g}{unit}"] if axis["period"] else []
    traits += [f"{axis['calendar']} calendar"] if axis["calendar"] else []
    return [axis["name"], size, extent.rstrip(), ", ".join(traits)]
