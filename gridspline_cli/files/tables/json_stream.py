"""JSON that is read a value at a time, so that a long list need not fit in memory."""

import json
import re
import sys
from collections.abc import Iterator
from typing import IO, Any

from gridspline_cli.errors import DataError

_BLOCK_CHARACTERS = 1 << 20
#: A fault or a number that ends this near the end of a block may only be cut in two.
_MARGIN = 32
#: DOS ended text files with the last of these.
_BLANKS = re.compile(r"[ \t\r\n\x1a]*")
_DECODER = json.JSONDecoder()


class JsonStream:
    """A cursor in a `file` of JSON. Python's decoder reads each value; `where` is for messages."""

    def __init__(self, where: str, file: IO[str]) -> None:
        self._where, self._file = where, file
        self._text, self._at = "", 0
        #: The characters and the lines that came before `_text`.
        self._characters = self._lines = 0

    @property
    def position(self) -> int:
        """How many characters have been passed."""
        return self._characters + self._at

    def peek(self) -> str:
        """The next character that is not blank, or "" at the end."""
        while True:
            blanks = _BLANKS.match(self._text, self._at)
            assert blanks
            self._at = blanks.end()
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def value(self) -> Any:
        """The next value, whole."""
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                is_cut = error.pos > len(self._text) - _MARGIN or "Unterminated" in error.msg
                if not (is_cut and self._read_more()):
                    raise self._fault(error.msg.removesuffix(" at"), error.pos) from None
            except RecursionError:
                raise self._fault("Nested too deeply", self._at) from None
            except ValueError:
                raise DataError(
                    f"{self._where} has an integer of more than {sys.get_int_max_str_digits():,} "
                    "digits, which is the limit; put it in quotes"
                ) from None
            else:
                if end <= len(self._text) - _MARGIN or not self._read_more():
                    self._at = end
                    return value

    def items(self) -> Iterator[Any]:
        """Each value of the list that comes next."""
        return (self.value() for _ in self._entries("[", "]"))

    def keys(self) -> Iterator[str]:
        """Each key of the object that comes next. Take its value before asking for another."""
        for _ in self._entries("{", "}"):
            if self.peek() != '"':
                raise self._fault("Expecting a name in double quotes", self._at)
            key = self.value()
            self._take(":")
            yield key

    def finish(self) -> None:
        """Refuse anything but blanks from here on."""
        if self.peek():
            raise self._fault("Extra data", self._at)

    def _entries(self, opening: str, closing: str) -> Iterator[None]:
        self._take(opening)
        if self.peek() != closing:
            yield
            while self.peek() == ",":
                self._at += 1
                yield
        self._take(closing)

    def _take(self, mark: str) -> None:
        if self.peek() != mark:
            raise self._fault(f"Expecting {mark!r}", self._at)
        self._at += 1

    def _read_more(self) -> bool:
        """Drop what has been passed, and at least double the rest. False at the file's end."""
        if more := self._file.read(max(_BLOCK_CHARACTERS, len(self._text) - self._at)):
            self._characters += self._at
            self._lines += self._text.count("\n", 0, self._at)
            self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)

    def _fault(self, reason: str, at: int) -> DataError:
        line = self._lines + self._text.count("\n", 0, at) + 1
        return DataError(
            f"{self._where} begins as JSON, but is not valid "
            f"({reason}: line {line}, character {self._characters + at + 1:,} of the file)"
        )
