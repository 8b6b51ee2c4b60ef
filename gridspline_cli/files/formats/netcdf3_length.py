"""How long a NetCDF 3 file must be. Its library reads one that is cut off as zeros, silently."""

from math import prod
from pathlib import Path
from typing import IO

from gridspline_cli.errors import DataError

#: The size of each of the format's types, by its number in the header.
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_length(path: Path) -> None:
    """Refuse a classic file that ends before its data does."""
    with path.open("rb") as file:
        if (magic := file.read(4))[:3] != b"CDF":
            return
        size = path.stat().st_size
        try:
            needed = _Header(file, magic[3], size).end_of_data()
        except (EOFError, LookupError):
            raise DataError(f"{path} is damaged or cut off within its header") from None
    if size < needed:
        raise DataError(f"{path} is cut off: it has {size:,} of {needed:,} bytes; fetch it again")


class _Header:
    """Reads the header of versions 1, 2 (64-bit offsets) and 5 (64-bit counts too)."""

    def __init__(self, file: IO[bytes], version: int, size: int) -> None:
        self.file, self.size = file, size
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def end_of_data(self) -> int:
        """The offset just after the last value.

        The header gives the number of records, then lists the dimensions, the attributes and the
        variables, each variable with the offset at which it begins. One whose first dimension has
        length 0 is a record variable: it has a share of each record, and these follow all else.
        """
        records = self._count()
        if records == 256**self.count_bytes - 1:  # a stream, whose length is the file's
            records = 0
        dims = [self._named_count() for _ in self._list()]
        self._skip_attributes()
        fixed, recorded = [0], []
        for _ in self._list():
            shape = [dims[self._count()] for _ in range(self._named_count())]
            self._skip_attributes()
            length = _TYPE_BYTES[self._integer(4)] * prod(filter(None, shape))
            self._count()
            begin = self._integer(self.offset_bytes)
            if shape[:1] == [0]:
                recorded.append((begin, length))
            else:
                fixed.append(begin + length)
        # Each variable's share of a record is padded to four bytes, unless it is alone.
        record = sum(n if len(recorded) == 1 else _padded(n) for _, n in recorded)
        return max(fixed + [begin + (records - 1) * record + n for begin, n in recorded if records])

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_TYPE_BYTES[self._integer(4)] * self._count())

    def _list(self) -> range:
        self._integer(4)
        return range(self._count())

    def _named_count(self) -> int:
        self._skip(self._count())
        return self._count()

    def _count(self) -> int:
        return self._integer(self.count_bytes)

    def _integer(self, length: int) -> int:
        if len(data := self.file.read(length)) < length:
            raise EOFError
        return int.from_bytes(data, "big")

    def _skip(self, length: int) -> None:
        if length > self.size:
            raise EOFError
        self.file.seek(_padded(length), 1)


def _padded(length: int) -> int:
    return -(-length // 4) * 4
