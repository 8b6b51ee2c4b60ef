"""Quick looks at the bytes of a text table, which tell how carefully it must be read."""

import io
import re
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from gridspline_cli.files.formats.text_encoding import chunks
from gridspline_cli.files.tables.csv_dialect import COMMENT, Dialect

#: Chunks are searched with this much of the one before, which is more than any number takes.
_OVERLAP_BYTES = 1024
#: DOS ended text files with this byte.
END_OF_TEXT = "\x1a"


class TableBytes:
    """The UTF-8 of a seekable `file` from the offset `start` on, for any number of readers."""

    def __init__(self, file: IO[bytes], start: int) -> None:
        self.file, self.start = file, start
        self.has_quotes = True

    def open(self) -> IO[bytes]:
        """A reader with a position of its own."""
        return io.BufferedReader(_Cursor(self.file, self.start))

    def lines(self) -> Iterator[str]:
        """Each line, with its line end."""
        with io.TextIOWrapper(self.open(), "utf-8", newline="") as text:
            yield from (line.rstrip(END_OF_TEXT) for line in text)

    def are_clean(self, dialect: Dialect, header: str) -> bool:
        """Whether the rows are free of all that pyarrow would misread without complaint.

        That is comments, a repeated `header`, padding where spaces delimit or before a quote, and
        a quote that is never closed. If they are, `has_quotes` is left telling if there are any.
        """
        odd = [text.encode() for text in (END_OF_TEXT, header) if text]
        if dialect.delimiter == " " or dialect.width == 1:
            odd += [b"  ", b"\t", b"\n ", b"\r ", b" \n", b" \r", b"\xc2\xa0"]
        last, quotes = b"\n", 0
        for chunk in chunks(self.open()):
            chunk, quotes = last + chunk, quotes + chunk.count(b'"')
            if any(pattern in chunk for pattern in odd) or (quotes and b' "' in chunk):
                return False
            has_sign = dialect.has_comments and any(sign in chunk for sign in b"#%/>")
            if has_sign and re.search(rf"[\r\n]{COMMENT}".encode(), chunk):
                return False
            last = chunk[-1:].replace(b'"', b"")
        self.has_quotes = bool(quotes)
        return quotes % 2 == 0

    def have_comma_before_digit(self, delimiter: str) -> bool:
        """Whether some cell may have a digit after its only comma."""
        if delimiter == "," and not self.has_quotes:
            return False
        pattern = r'"[^",\r\n]*,[0-9][^",\r\n]*"' if delimiter == "," else ",[0-9]"
        last = b""
        for chunk in chunks(self.open()):
            if b"," in (chunk := last + chunk):
                # pyarrow's regular expressions are many times faster than Python's.
                found = pc.match_substring_regex(pa.array([chunk], pa.binary()), pattern)
                if found[0].as_py():
                    return True
            last = chunk[-_OVERLAP_BYTES:]
        return False


class _Cursor(io.RawIOBase):
    """Reads a shared file onward from `position`, wherever other readers have left it."""

    def __init__(self, file: IO[bytes], position: int) -> None:
        self._file: Any = file
        self._position = position

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._position)
        count: int = self._file.readinto(buffer)
        self._position += count
        return count


def quotes_span_lines(text: bytes) -> bool:
    """Whether some line ends within quotes."""
    marks = text.translate(None, bytes(set(range(256)) - set(b'"\n')))
    return b'"' in marks.replace(b'""', b"")
