"""``gridspline coeffs``: a scheme's polynomials, as text, code or a picture."""

from pathlib import Path

import click

from gridspline_cli.choices import PICTURES, Form, Format, Kind
from gridspline_cli.commands import options
from gridspline_cli.errors import require_extra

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
    ("--format text_format", Format, "Default: by the suffix of -o, or else text."),
    ("-o --output", "FILE", "A .txt, .json, .tex, .py, .c or .f90 file. Default: stdout."),
    ("--plot", "FILE", "Draw them too: .png, .pdf or .svg."),
    options.OVERWRITE,
    options.QUIET,
)
def coeffs(
    n: int | None,
    q: int | None,
    method: str | None,
    kind: Kind | None,
    derivative: int | None,
    form: Form | None,
    text_format: Format | None,
    output: str | None,
    plot: str | None,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Print a scheme's polynomials, with exact coefficients."""
    from gridspline_cli.commands.console import show_text
    from gridspline_cli.files.outputs.destination import Destination
    from gridspline_cli.polynomials import family, printing, scheme

    chosen = scheme.chosen_scheme(method, n, q, hermite=kind == "alpha")
    weights = family.family(kind or "beta", chosen, derivative)
    if plot:
        require_extra("plot", "--plot", "matplotlib")
    picture = Destination(Path(plot), PICTURES, overwrite, ()) if plot else None
    destination = Destination(Path(output), _SUFFIXES, overwrite, ()) if output else None
    default_format = _SUFFIXES[destination.format] if destination else "text"
    show_text(printing.printed(weights, form, text_format or default_format), destination)
    if picture:
        from gridspline_cli.files.outputs.plots import plot_family

        plot_family(weights, picture)
