"""``gridspline compare``: each scheme's error at withheld nodes, as a table or JSON."""

from typing import TYPE_CHECKING, Any

import click

from gridspline_cli.choices import PICTURES
from gridspline_cli.commands import options
from gridspline_cli.commands.options import parse_point, parse_words
from gridspline_cli.errors import require_extra

if TYPE_CHECKING:
    from gridspline_cli.reports.compare import Comparison

_EXAMPLES = """\b
Examples:
  gridspline compare era5.nc --var t2m
  gridspline compare era5.nc --var z --at level=500 --plot errors.png
"""
_CAVEAT = "These errors are for twice the real spacing; on the full grid they are smaller."


@click.command(cls=options.Command, epilog=_EXAMPLES)
@options.section(
    "Test",
    ("--axis", "AXIS+", "Withhold along these. Default: as for resample --factor."),
    ("--at", "AXIS=VALUE,...", "Use only this node of other axes, as in level=500."),
)
@options.FIELD
@options.section("Resources", *options.LIMITS)
@options.section(
    "Output",
    options.JSON,
    options.REPORT,
    ("--plot", "FILE", "Draw error by scheme: .png, .pdf or .svg."),
    options.OVERWRITE,
    options.QUIET,
)
def compare(
    axis: tuple[str, ...],
    at: str | None,
    as_json: bool,
    output: str | None,
    plot: str | None,
    **shared: Any,
) -> None:
    """Find which scheme a field supports.

    Withholds every other node, predicts it with each scheme, and names the cheapest that is as
    good as the best. A large field is sampled.
    """
    if plot:
        require_extra("plot", "--plot", "matplotlib")
    axes = parse_words("--axis", axis)
    nodes = parse_point(at) if at else {}

    from gridspline_cli.commands.console import show
    from gridspline_cli.commands.request import Request
    from gridspline_cli.reports.compare import comparisons

    request = Request(**shared)
    destination = request.destination(output, (".txt", ".json")) if output else None
    picture = request.destination(plot, PICTURES) if plot else None
    found = comparisons(request.grid, axes, nodes)
    facts = {"note": _CAVEAT, "variables": list(map(_facts, found))}
    show(facts, [*(line for c in found for line in _lines(c)), _CAVEAT], as_json, destination)
    if picture:
        from gridspline_cli.files.outputs.plots import plot_comparisons

        plot_comparisons(found, picture)


def _facts(comparison: "Comparison") -> dict[str, Any]:
    return {
        "name": comparison.name,
        "units": comparison.units or None,
        "axes": comparison.axes,
        "withheld": comparison.withheld,
        "share_read": comparison.share,
        "schemes": [
            {"method": scheme.name, "n": scheme.n, "q": scheme.q, "rms": rms, "largest": largest}
            for scheme, rms, largest in comparison.scores
        ],
        "recommended": comparison.recommended.name,
    }


def _lines(comparison: "Comparison") -> list[str]:
    from gridspline_cli.commands.console import aligned

    units = f" ({comparison.units})" if comparison.units else ""
    sample = f", in a sample of {comparison.share:.2%}" if comparison.share < 1 else ""
    rows = [
        [s.name, str(s), f"{rms:.3g}", f"{largest:.3g}"] for s, rms, largest in comparison.scores
    ]
    return [
        f"{comparison.name}{units}: {comparison.withheld:,} nodes withheld along "
        f"{', '.join(comparison.axes)}{sample}",
        *aligned([["method", "(n,q)", "RMS error", "largest error"], *rows]),
        f"  Recommended: --method {comparison.recommended.name}, the cheapest as good as the best",
        "",
    ]
