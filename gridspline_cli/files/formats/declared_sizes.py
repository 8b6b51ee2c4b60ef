"""Refusing a small file whose header declares more than could be held in memory.

Chunks that were never written take no room, and equal values hardly any, so a few kilobytes can
stand for terabytes. That does no harm to a field, which is read in blocks. But axes, coordinates,
text and single chunks are held whole, so each may pass its limit only in a file of matching size.
"""

from collections.abc import Mapping, Sequence
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.coordinates import coordinate_kind, sphere_kind
from gridspline_cli.files.formats.stamps import files_in

#: A file of any size may have this many nodes on an axis or in a 2-D coordinate (ORCA12 has 13
#: million), this many texts in a variable, and this many bytes in a compressed chunk or NPZ member.
_MOST_NODES = 30_000_000
_MOST_TEXTS = 1_000_000
_MOST_BYTES = 10**9
#: A larger file may have this many for each of its bytes, which real data seldom comes near.
_MOST_PER_BYTE = 100


def check_variable(
    path: Path,
    name: str,
    shape: Sequence[int],
    dtype: np.dtype[Any],
    attrs: Mapping[str, Any] | None = None,
    compressed_chunk: Sequence[int] | None = None,
) -> None:
    """Refuse a variable of the file or store at `path`, before any of it is read."""
    remedy = "the file may be damaged, or may never have been filled"
    _check(path, name, max(shape, default=0), "nodes on one axis", _MOST_NODES, remedy)
    if prod(shape[-2:]) > _MOST_NODES and _gives_places(name, xr.Variable((), 0, attrs)):
        _check(path, name, prod(shape[-2:]), "nodes", _MOST_NODES, remedy)
    if dtype.kind in "OT":
        _check(path, name, prod(shape), "texts", _MOST_TEXTS, remedy)
    if compressed_chunk:
        size, remedy = prod(compressed_chunk) * dtype.itemsize, "store it in smaller chunks"
        _check(path, name, size, "bytes in one chunk", _MOST_BYTES, remedy)


def check_member(path: Path, name: str, size: int) -> None:
    """Refuse to unpack a member of an NPZ that would fill the disk with next to nothing."""
    _check(path, name, size, "bytes when unpacked", _MOST_BYTES, "unzip it first")


def _gives_places(name: str, variable: xr.Variable) -> bool:
    return bool(sphere_kind(name, variable)) or coordinate_kind(name, variable) in ("x", "y")


def _check(path: Path, name: str, count: int, what: str, most: int, remedy: str) -> None:
    if count <= most:
        return
    stored = 0
    for file in files_in(path):
        stored += file.stat().st_size
        if count <= _MOST_PER_BYTE * stored:
            return
    raise DataError(
        f"{name} in {path} has {count:,} {what}, and the limit for a file of {stored:,} bytes is "
        f"{max(most, _MOST_PER_BYTE * stored):,}; {remedy}"
    )
