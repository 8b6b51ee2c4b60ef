"""File names as text. A name is bytes to the system, and need not be valid UTF-8."""

import re
from collections.abc import Collection
from pathlib import Path


def printable(text: str) -> str:
    r"""A text that any UTF-8 file can hold, with the stray bytes of a file name spelled out.

    Python keeps each such byte as a lone surrogate character, which cannot be encoded.

    >>> print(printable("caf\udce9.nc"))
    caf\xe9.nc
    """
    return re.sub("[\ud800-\udfff]", lambda match: f"\\x{ord(match[0]) & 0xFF:02x}", text)


def variable_name(path: Path, taken: Collection[str]) -> str:
    """The name for a file's only array: that of the file, unless an axis has `taken` it."""
    stem = printable(path.stem)
    return f"{stem}_values" if stem in taken else stem
