"""The text of CDO's grid descriptions, as ``cdo griddes`` prints it and as people type it."""

import re
from dataclasses import dataclass
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.errors import DataError
from gridspline_cli.fields.resampling.cdo_grids import MOST_NODES
from gridspline_cli.fields.text.quantities import parse_number
from gridspline_cli.files.formats.text_encoding import read_text

_QUOTED = r""""[^"\n]*"|'[^'\n]*'"""
#: Quoted text is matched first in both, so that a "#" or a "=" within it means nothing.
_COMMENT = re.compile(rf"({_QUOTED})|#.*")
_KEY = re.compile(rf"{_QUOTED}|(?<!\S)([A-Za-z_]\w*)[^\S\n]*=")


@dataclass(frozen=True)
class GridDescription:
    """One grid's ``key = value`` entries, in their order. Keys are in lower case."""

    path: Path
    entries: dict[str, str]

    def text(self, key: str, default: str = "") -> str:
        """An entry, or `default` if it is absent or empty."""
        return self.entries.get(key) or default

    def numbers(self, key: str, count: int) -> Floats | None:
        """An entry that must be `count` numbers, or None if it is absent."""
        if not (text := self.text(key)):
            return None
        # A comma with no space after it is decimal, unless that gives too few numbers.
        found = _numbers_in(text, r"[,;]?\s+")
        if count > 1 and len(found) != count:
            found = _numbers_in(text, r"[\s,;]+")
        if len(found) != count:
            wanted = "a number" if count == 1 else f"{count:,} numbers"
            has = f" ({len(found):,} of them)" if len(found) > 1 else ""
            raise DataError(f"{self.path}: {key} is {text[:60]!r}{has}; it must be {wanted}")
        return np.array(found)

    def number(self, key: str) -> float | None:
        """An entry that must be one number, or None if it is absent."""
        found = self.numbers(key, 1)
        return None if found is None else float(found[0])

    def count(self, key: str) -> int:
        """An entry that must be there, and be a number of nodes."""
        count = self.number(key) or 0
        if not 1 <= count <= MOST_NODES or count % 1:
            raise DataError(f"{self.path} needs {key}, a whole number from 1 to {MOST_NODES:,}")
        return int(count)

    def attribute(self, key: str) -> Any:
        """An entry as a NetCDF attribute: a number, several, or else text."""
        found = _numbers_in(self.text(key), r"[,;]?\s+") or _numbers_in(self.text(key), r"[\s,]+")
        return found[0] if len(found) == 1 else np.array(found) if found else self.text(key)


def read_descriptions(path: Path) -> list[GridDescription]:
    """The grids that a file describes, at least one. Each further gridtype begins another."""
    text = _COMMENT.sub(r"\1", read_text(path))
    keys = [match for match in _KEY.finditer(text) if match[1]]
    ends = [*(match.start() for match in keys), len(text)][1:]
    grids: list[dict[str, str]] = [{}]
    for match, end in zip(keys, ends, strict=True):
        key, value = match[1].lower(), text[match.end() : end].strip().rstrip(",;")
        if re.fullmatch(_QUOTED, value):
            value = value[1:-1]
        if key == "gridtype" and key in grids[-1]:
            grids.append({})
        if grids[-1].setdefault(key, value) != value:
            raise DataError(f"{path} gives {key} twice; keep one")
    return [GridDescription(path, entries) for entries in grids]


def _numbers_in(text: str, separator: str) -> list[float]:
    """The finite numbers that make up a text; none if it holds anything else."""
    found = []
    for word in re.split(separator, text.strip(" ,;")):
        value = parse_number(
            word.replace(",", ".").removesuffix("f")
        )  # CDO marks float32 with an "f"
        if value is None or not isfinite(value):
            return []
        found.append(value)
    return found
