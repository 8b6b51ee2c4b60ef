"""The keys of one GRIB message, as ecCodes reads them. Importing this loads ecCodes."""

import os
from pathlib import Path
from typing import Any

import cfgrib
import eccodes

#: ecCodes prints what it also raises. The file must stay open for as long as it may do so.
_DISCARDED_LOG = Path(os.devnull).open("w")  # noqa: SIM115
eccodes.codes_context_set_logging(_DISCARDED_LOG)

_MISSING = (eccodes.CODES_MISSING_DOUBLE, eccodes.CODES_MISSING_LONG)


class GribHeader(cfgrib.Message):  # type: ignore[misc]
    """A message in memory. A key may ask for a type, as ``level:float`` does."""

    @classmethod
    def of(cls, content: bytes) -> "GribHeader":
        """The message that these bytes hold."""
        return cls(eccodes.codes_new_from_message(content), errors="raise")

    def has(self, key: str) -> bool:
        """Whether the message's templates have this key."""
        return bool(eccodes.codes_is_defined(self.codes_id, key))

    def number(self, key: str) -> float | None:
        """A key's first value, or None if the message lacks it or marks it as missing."""
        if not self.has(key):
            return None
        value: Any = self[f"{key}:float"]
        value = value if isinstance(value, float) else float(value[0])
        return None if value in _MISSING else value

    def integer(self, key: str) -> int | None:
        """As `number`, for a code or a count."""
        return None if (value := self.number(key)) is None else int(value)

    def text(self, key: str) -> str:
        """A key's value as text, or "" if the message lacks it."""
        return str(self[f"{key}:str"]) if self.has(key) else ""

    def scaled(self, name: str) -> float | None:
        """A number that edition 2 stores as an integer and a power of ten."""
        if (value := self.number(f"scaledValueOf{name}")) is None:
            return None
        return float(f"{value:.0f}e{-(self.integer(f'scaleFactorOf{name}') or 0)}")
