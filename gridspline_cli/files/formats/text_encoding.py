"""Text in any encoding, made into UTF-8: the contents of files, and their names.

`open_text` takes text as people save it: gzipped, piped, in UTF-16 or in a Windows code page. Its
readers then need only handle one seekable file of UTF-8.
"""

import codecs
import gzip
import io
import re
import shutil
import sys
import zlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

from gridspline_cli.errors import CallError, DataError, byte_amount
from gridspline_cli.notes import warn

STDIN = Path("-")
_BLOCK_BYTES = 4 << 20
#: A gzipped file may unpack to this many bytes, or to this many times its size. Tables of
#: numbers unpack to between 3 and 20 times theirs.
_MOST_UNPACKED, _MOST_RATIO = 10**9, 100
_GZIP_SIGNATURE = b"\x1f\x8b"
#: Of Microsoft's compound files, which hold .xls workbooks and any that have a password.
_COMPOUND_SIGNATURE = b"\xd0\xcf\x11\xe0"
#: UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("gridspline-cp1252", _as_cp1252)
#: Files that were pasted together may be UTF-8 in part, so only the other bytes are Windows-1252.
_MIXED = {"UTF-8 or cp1252": ("utf-8", "gridspline-cp1252")}


def open_text(path: Path, stack: ExitStack, encoding: str | None = None) -> IO[bytes]:
    """A file's text as seekable UTF-8, positioned at its first character. `stack` closes it.

    A pipe, a gzipped file or one in another encoding is copied to a temporary file. Unless an
    `encoding` is named, it is found from the bytes.
    """
    file: IO[bytes] = sys.stdin.buffer if path == STDIN else stack.enter_context(path.open("rb"))
    if path == STDIN or not file.seekable():
        file = _spooled(file, stack)
    if _head(file).startswith(_GZIP_SIGNATURE):
        file = _unzipped(path, file, stack)
    encoding = _checked_encoding(encoding) if encoding else _encoding_of(path, file)
    if encoding:
        recoded = stack.enter_context(TemporaryFile())  # noqa: SIM115
        try:
            for text in codecs.iterdecode(byte_blocks(file), *_MIXED.get(encoding, (encoding,))):
                recoded.write(text.encode())
        except UnicodeError as error:
            raise DataError(f"{path} is not text in {encoding}; name its --encoding") from error
        file = recoded
    if _head(file).startswith(codecs.BOM_UTF8):
        file.seek(len(codecs.BOM_UTF8))
    return file


def read_text(path: Path, encoding: str | None = None) -> str:
    """All of a small file, with plain line ends."""
    with ExitStack() as stack:
        text = open_text(path, stack, encoding).read().decode()
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def byte_blocks(file: IO[bytes]) -> Iterator[bytes]:
    """The rest of a file, a few megabytes at a time."""
    return iter(lambda: file.read(_BLOCK_BYTES), b"")


def _checked_encoding(encoding: str) -> str:
    try:
        b"\0\0\0\0".decode(encoding)
    except (LookupError, UnicodeError):
        raise CallError(
            f"there is no encoding {encoding!r}; try cp1252, cp1251 or utf-16"
        ) from None
    return encoding


def _encoding_of(path: Path, file: IO[bytes]) -> str | None:
    """The encoding that a file's bytes show, or None for UTF-8."""
    head = _head(file)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.startswith(_COMPOUND_SIGNATURE):
        raise DataError(
            f"{path} is an old .xls workbook, or one with a password; save it as XLSX or CSV"
        )
    if b"\0" in head:
        # In UTF-16 with no mark, every other byte of Latin text is zero, and few of the rest are.
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 > 8 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le"
        before = head.partition(b"\0")[0]
        if b"\n" in before and not re.search(rb"[\x01-\x08\x0e-\x1f]", head):
            line = before.count(b"\n") + 1
            raise DataError(f"{path}, line {line} has a zero byte, which is not text; remove it")
        if path == STDIN:
            raise DataError("standard input is not text; give other formats by their file's name")
        raise DataError(f"{path} is not text; a spreadsheet must be saved as XLSX or CSV")
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in byte_blocks(file):
            if not block.isascii() or decoder.getstate()[0]:
                decoder.decode(block)
        decoder.decode(b"", final=True)
        return None
    except UnicodeError:
        warn(f"{path} is not all UTF-8: reading the rest as Windows-1252; see --encoding")
        return "UTF-8 or cp1252"
    finally:
        file.seek(0)


def _head(file: IO[bytes]) -> bytes:
    """The first bytes of a file, which is left at its start."""
    file.seek(0)
    head = file.read(4096)
    file.seek(0)
    return head


def _spooled(stream: Any, stack: ExitStack) -> IO[bytes]:
    file = stack.enter_context(TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(stream, file, _BLOCK_BYTES)
    return file


def _unzipped(path: Path, packed: IO[bytes], stack: ExitStack) -> IO[bytes]:
    most = max(_MOST_UNPACKED, _MOST_RATIO * packed.seek(0, io.SEEK_END))
    packed.seek(0)
    file = stack.enter_context(TemporaryFile())  # noqa: SIM115
    try:
        with gzip.GzipFile(fileobj=packed) as stream:
            while block := stream.read(_BLOCK_BYTES):
                if file.tell() + len(block) > most:
                    raise DataError(
                        f"{path} unpacks to more than {byte_amount(_MOST_UNPACKED)} and "
                        f"{_MOST_RATIO} times its size, which is the limit; if it is meant to, "
                        "gunzip it first"
                    )
                file.write(block)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise DataError(f"{path} is damaged or cut off ({error})") from error
    return file


# --- File names as text. A name is bytes to the system, and need not be valid UTF-8.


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
