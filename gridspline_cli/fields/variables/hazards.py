"""Warnings about a variable that can be interpolated, but perhaps not as was meant."""

import re
from math import prod

import xarray as xr

from gridspline_cli.fields.cf.coordinate_kinds import units_of
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.fields.execution.blocks import chunk_shape, is_compressed
from gridspline_cli.fields.notes import caution


def warn_of(name: str, variable: xr.Variable, memory: int) -> None:
    """Give every warning that the variable's attributes and storage call for."""
    words = " ".join(str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    in_degrees = re.fullmatch(r"(deg|degrees?|°)([_ ]?(t|true))?", units_of(variable).lower())
    if in_degrees and re.search(r"dir|azimuth|heading|bearing|phase", f"{name} {words}".lower()):
        caution(
            f"{name} is a direction in degrees, so results between 359 and 1 are wrong; "
            "interpolate its components, or use --method nearest"
        )
    if not variable.encoding and Packing.of(variable).has_range:
        caution(
            f"{name} is missing wherever it is outside its valid range; if it has been computed "
            "from another variable, delete the valid_* attributes that it inherited"
        )
    chunk_bytes = prod(chunk_shape(variable)) * variable.dtype.itemsize
    if is_compressed(variable) and chunk_bytes > max(memory / 3, 100e6):
        caution(
            f"{name} is compressed in chunks of {chunk_bytes / 1e6:,.0f} MB, which are read whole, "
            "so --memory may be exceeded; `nccopy -c` makes smaller ones"
        )
