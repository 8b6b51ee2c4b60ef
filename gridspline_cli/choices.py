"""The named choices that the library and the commands share."""

from typing import Any, Literal, get_args

from gridspline_cli.errors import CallError, listing

Outside = Literal["missing", "error", "clamp", "extrapolate"]
Missing = Literal["narrow", "strict", "partial", "nearest"]
VectorAxes = Literal["east", "target"]
CellMethod = Literal["conservative", "average", "sum"]
Precision = Literal["float32", "float64"]
Kind = Literal["beta", "alpha", "differences"]
Form = Literal["expanded", "factored", "horner"]
Format = Literal["text", "json", "latex", "python", "c", "fortran"]

PICTURES = (".png", ".pdf", ".svg")

#: In a per-axis option, the key of the value that names no axis, and so applies to the others.
BARE = "*"


def check_choice(name: str, value: object, choices: Any) -> None:
    """Refuse a value that is not one of a ``Literal``'s."""
    if value not in get_args(choices):
        raise CallError(f"{name} is {value!r}; it must be one of {listing(get_args(choices))}")
