"""CDO's grid descriptions, as ``cdo griddes`` prints them and as people type them."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.errors import DataError
from gridspline_cli.fields.resampling.cdo_grids import MOST_NODES, gaussian_latitudes, lonlat
from gridspline_cli.fields.text.quantities import number
from gridspline_cli.files.formats.text_encoding import read_text


def open_griddes(path: Path) -> xr.Dataset:
    """The first grid that a file describes."""
    entries = _entries(path)
    kind = entries.get("gridtype", "").lower()
    if kind not in ("lonlat", "gaussian", "generic", "projection"):
        reason = f"its gridtype is {kind}" if kind else "it has no gridtype"
        raise DataError(
            f"{path} is neither a field nor the description of a rectilinear grid: {reason}; "
            "allowed: lonlat, gaussian, projection, generic"
        )
    x, y = (_nodes(path, entries, letter, kind) for letter in "xy")
    mapping = entries.get("grid_mapping_name", "")
    if kind in ("lonlat", "gaussian") and "xnpole" not in entries:
        return lonlat(x, y)
    is_rotated = "rotated" in mapping or "xnpole" in entries
    standard = (
        ("grid_longitude", "grid_latitude")
        if is_rotated
        else [f"projection_{a}_coordinate" for a in "xy"]
    )
    coords = {}
    for letter, nodes, standard_name in zip("xy", (x, y), standard, strict=True):
        attrs = {"units": entries.get(f"{letter}units", "")}
        attrs |= {} if kind == "generic" else {"standard_name": standard_name}
        name = entries.get(f"{letter}name", letter)
        coords[name] = xr.Variable(name, nodes, attrs)
    numbers = {key: value for key, text in entries.items() if (value := number(text)) is not None}
    crs = {"crs": xr.Variable((), 0, {**numbers, "grid_mapping_name": mapping})} if mapping else {}
    return xr.Dataset(coords=coords | crs)


def _entries(path: Path) -> dict[str, str]:
    text = re.sub(r"#.*", "", read_text(path))
    words = re.split(
        r"(?:^|(?<=\s))([A-Za-z_]\w*)[ \t]*=(?=(?:[^\"\n]*\"[^\"\n]*\")*[^\"\n]*$)",
        text,
        flags=re.M,
    )
    entries: dict[str, str] = {}
    for key, value in zip(map(str.lower, words[1::2]), words[2::2], strict=True):
        if key == "gridtype" and key in entries:
            break
        if key in entries and entries[key] != value.strip().strip("\"'"):
            raise DataError(f"{path} gives {key} twice; keep one")
        entries[key] = value.strip().strip("\"'")
    return entries


def _nodes(path: Path, entries: dict[str, str], letter: str, kind: str) -> Floats:
    def numbers(key: str, most: int = 1) -> list[float]:
        text = entries.get(letter + key, "")
        words = re.split(r"\s+|,\s+", text.strip(" ,;")) if text else []
        if most > 1 and len(words) != most:  # so commas separate, and are not decimal
            words = re.split(r"[\s,]+", text.strip(" ,;")) if text else []
        found = [number(word.replace(",", ".").rstrip("f")) for word in words]
        if len(found) > most or not all(x is not None and np.isfinite(x) for x in found):
            raise DataError(f"{path}: {letter}{key} is {text[:60]!r}; it must be {most} number(s)")
        return [x for x in found if x is not None]

    size = next(iter(numbers("size")), 0)
    if not 1 <= size <= MOST_NODES or size % 1:
        raise DataError(f"{path} needs {letter}size, a whole number from 1 to {MOST_NODES:,}")
    size = int(size)
    values, first, step = numbers("vals", size), numbers("first"), numbers("inc")
    if len(values) == size:
        return np.array(values)
    if not values and kind == "gaussian" and letter == "y":
        return gaussian_latitudes(size)[:: -1 if first and first[0] < 0 else 1]
    if not values and kind == "gaussian" and not step:
        first, step = first or [0], [360 / size]
    if values or not first or not (size == 1 or any(step)):
        raise DataError(f"{path} needs {letter}first and {letter}inc, or {size} {letter}vals")
    return np.round(first[0] + np.arange(size, dtype=np.float64) * (step or [0])[0], 12)
