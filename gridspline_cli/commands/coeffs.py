"""``gridspline coeffs``."""

from pathlib import Path
from typing import Any

import click

from gridspline_cli.choices import PICTURES, Form, Format, Kind
from gridspline_cli.commands import options
from gridspline_cli.errors import CallError, require_extra

_EXAMPLES = """\b
Examples:
  gridspline coeffs --n 5 --q 4 --form factored
  gridspline coeffs --method m2q8 --derivative 1 --format fortran
  gridspline coeffs --kind alpha --n 7 --plot alpha.pdf
"""
_SUFFIXES: dict[str, Format] = {
    ".txt": "text",
    ".json": "json",
    ".tex": "latex",
    ".py": "python",
    ".c": "c",
    ".f90": "fortran",
}


@click.command(cls=options.Command, epilog=_EXAMPLES)
@options.section(
    "Scheme",
    *options.DEGREE,
    ("--method", "NAME", options.METHODS.removeprefix("nearest, ")),
    ("--kind", Kind, "Grid spline weights (default), Hermite weights, or centred differences."),
    ("--derivative", int, "Differentiate this many times."),
)
@options.section(
    "Output",
    ("--form", Form, "Default: expanded; code is always in Horner form."),
    ("--format", Format, "Default: text. Code is a complete function."),
    ("-o --output", "FILE", "A .txt, .json, .tex, .py, .c or .f90 file. Default: stdout."),
    ("--plot", "FILE", "Draw them too: .png, .pdf or .svg."),
    options.OVERWRITE,
    options.QUIET,
)
def coeffs(n: int | None, q: int | None, method: str | None, **given: Any) -> None:
    """Print a scheme's polynomials, with exact coefficients."""
    from gridspline_cli.polynomials import family, printing, scheme

    kind: Kind = given["kind"] or "beta"
    if method is not None and (n, q) != (None, None):
        raise CallError("--method and --n or --q both choose the scheme; give one of them")
    if method is not None:
        chosen = scheme.scheme_named(method)
    else:
        chosen = (
            scheme.hermite_scheme(n) if kind == "alpha" and q is None else scheme.scheme_of(n, q)
        )
    weights = family.family(kind, chosen, given["derivative"])
    if not given["output"] and not given["plot"]:
        click.echo(printing.printed(weights, given["form"], given["format"] or "text"))
    else:
        _to_files(weights, **given)


def _to_files(weights: Any, output: str | None, plot: str | None, **given: Any) -> None:
    from gridspline_cli.files.outputs.destination import Destination
    from gridspline_cli.polynomials.printing import printed

    if plot:
        require_extra("plot", "--plot", "matplotlib")
    picture = Destination(Path(plot), PICTURES, given["overwrite"], ()) if plot else None
    if output:
        destination = Destination(Path(output), _SUFFIXES, given["overwrite"], ())
        text = printed(weights, given["form"], given["format"] or _SUFFIXES[destination.format])
        with destination.writing() as path:
            path.write_text(text + "\n")
    else:
        click.echo(printed(weights, given["form"], given["format"] or "text"))
    if picture:
        from gridspline_cli.files.outputs.plots import plot_family

        plot_family(weights, picture)
