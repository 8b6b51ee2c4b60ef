"""Finding the fields of a GRIB file by the lengths of their sections, without ecCodes.

ecCodes trusts these lengths. A wrong one makes it crash, or end the file early without a word. So
it is only given messages that have been checked here, each with one field.
"""

import os
import re
from collections.abc import Iterator
from typing import IO

from gridspline_cli.files.formats.detect import GRIB_START

#: The offset and the length of each run of bytes that makes up one field, but for its end mark.
Spans = tuple[tuple[int, int], ...]

_END = b"7777"
#: What lies between messages is searched this many bytes at a time.
_STRIDE = 4096
#: Bulletin headers and padding have none of these bytes, and every message has some.
_BINARY = re.compile(rb"[^\x00\x01\x03\t\r\n -~]")
#: Other codes that may share a file with GRIB, and that end as it does.
_OTHER_CODES = re.compile(rb"BUFR|BUDG|TIDE|DIAG")
#: In edition 2, the sections that may follow each one, and the fewest bytes that each has.
_FOLLOWERS = {0: (1,), 1: (2, 3), 2: (3,), 3: (4,), 4: (5,), 5: (6,), 6: (7,), 7: (2, 3, 4)}
_SHORTEST = {1: 21, 2: 5, 3: 14, 4: 11, 5: 11, 6: 6, 7: 5}
#: A bitmap section with this code stands for the last one that had a bitmap.
_EARLIER_BITMAP = 254


class DamagedMessage(ValueError):
    """A message contradicts itself. The text says how."""


def field_spans(file: IO[bytes]) -> Iterator[Spans]:
    """Where each field of an open file is stored."""
    size, end = file.seek(0, os.SEEK_END), 0
    while (start := _next_message(file, end)) is not None:
        is_first_edition = _number(file, start + 7, 1) == 1
        end = (
            _end_of_edition_1(file, start)
            if is_first_edition
            else start + _number(file, start + 8, 8)
        )
        if not start + 16 < end <= size or _read(file, end - 4, 4) != _END:
            raise DamagedMessage(f"the message at byte {start:,} does not end where it says")
        if is_first_edition:
            yield ((start, end - 4 - start),)
        else:
            yield from _fields_of_edition_2(file, start, end - 4)


def field_bytes(file: IO[bytes], spans: Spans) -> bytes:
    """A message that holds only the field at `spans`."""
    parts = [*(_read(file, *span) for span in spans), _END]
    if len(spans) > 1:
        parts[0] = parts[0][:8] + sum(map(len, parts)).to_bytes(8)
    return b"".join(parts)


def _read(file: IO[bytes], offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)


def _number(file: IO[bytes], offset: int, count: int) -> int:
    return int.from_bytes(_read(file, offset, count))


def _next_message(file: IO[bytes], offset: int) -> int | None:
    """The first start of a message from `offset` on. The remains of one on the way are refused."""
    is_binary = is_other_code = False
    while True:
        block = _read(file, offset, _STRIDE + 8)  # so that no mark is cut in two
        found = GRIB_START.search(block)
        gap = block[: found.start()] if found else block
        is_other_code = is_other_code or bool(_OTHER_CODES.search(gap))
        before, mark, _ = gap.rpartition(_END)
        if mark and not is_other_code and (is_binary or _BINARY.search(before)):
            end = offset + len(before) + 4
            raise DamagedMessage(f"the message that ends at byte {end:,} has no beginning")
        if found:
            return offset + found.start()
        if len(block) < _STRIDE + 8:
            if re.search(rb"GRIB.{0,3}\Z|\AG(RI?)?\Z", block, re.DOTALL):
                raise DamagedMessage("its last message has only a beginning")
            return None
        is_binary = is_binary or bool(_BINARY.search(gap))
        offset += _STRIDE


def _end_of_edition_1(file: IO[bytes], start: int) -> int:
    total, flags = _number(file, start + 4, 3), _number(file, start + 15, 1)
    offset = start + 8
    # The product, then the grid and the bitmap if there are any, and then the data.
    for shortest, is_there in ((28, True), (32, flags & 128), (6, flags & 64)):
        if is_there:
            if (length := _number(file, offset, 3)) < shortest:
                raise _wrong_sections(start)
            offset += length
    length = _number(file, offset, 3)
    if total >> 23 and length < 120:  # ECMWF counts a message of over 8 MB in 120s of bytes
        return start + (total & 0x7FFFFF) * 120 - length + 4
    # Some writers pad the data by a few bytes that they do not count.
    if length < 11 or not 0 <= start + total - 4 - (offset + length) < 8:
        raise _wrong_sections(start)
    return start + total


def _fields_of_edition_2(file: IO[bytes], start: int, stop: int) -> Iterator[Spans]:
    """A message may hold several fields. Each has the latest section of every number."""
    sections, bitmap = {0: (start, 16)}, None
    offset, last = start + 16, 0
    while offset < stop:
        head = _read(file, offset, 6)
        length, number = int.from_bytes(head[:4]), head[4]
        if number not in _FOLLOWERS[last] or not _SHORTEST[number] <= length <= stop - offset:
            raise _wrong_sections(start)
        sections[number] = (offset, length)
        if number == 6 and head[5] == 0:
            bitmap = sections[6]
        elif number == 6 and head[5] == _EARLIER_BITMAP and bitmap:
            sections[6] = bitmap
        elif number == 7:
            yield tuple(sections[k] for k in sorted(sections))
        offset, last = offset + length, number
    if last != 7:
        raise _wrong_sections(start)


def _wrong_sections(start: int) -> DamagedMessage:
    return DamagedMessage(f"the sections of the message at byte {start:,} do not add up")
