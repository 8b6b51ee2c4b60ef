"""What the user is told beside the results, through the logger ``gridspline_cli``."""

import logging
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar, get_args

from gridspline_cli.choices import Missing, Outside
from gridspline_cli.errors import GridsplineError

T = TypeVar("T")

# --- Options in messages: flags for the command line, and keywords for Python.
#
# Every message is written with flags. The public functions run inside `python_wording`, where notes
# and errors name the keywords instead.

#: The keywords of the Python function that is running; none while a command is.
KEYWORDS: ContextVar[Collection[str]] = ContextVar("keywords", default=())

_CHOICE = "|".join([*get_args(Outside), *get_args(Missing), "target", "linear", "cubic", "cell"])
_NUMBER = r"-?[0-9.]*[0-9](?:e[-+]?[0-9]+)?"
#: What can follow a flag and cannot be the next word of the sentence: a number, a size or a range,
#: some names with commas, or a PLACEHOLDER.
_VALUE = (
    rf"EPSG:\d+|{_NUMBER}(?![\w/])(?!\.\d)|[-0-9][\w./]*(?<!\.)|\w+(?:,\w+)+|[A-Z]+\b(?:/[A-Z]+)*"
)
#: A flag, and then a value for one axis, one or more choices, or another value.
_FLAG = re.compile(
    rf"(?<![\w-])--(?P<name>[a-z]+(?:-[a-z]+)*)\b(?: (?:(?P<axis>\w+)=(?P<of_axis>[\w./+-]*[\w/])"
    rf"|(?P<choices>(?:{_CHOICE})\b(?:(?:,| or) (?:{_CHOICE})\b)*)|(?P<value>{_VALUE})))?"
)
#: What a Python caller does in place of the flags that have no keyword.
_WITHOUT_KEYWORD = {"dims": "rename()", "at": "points", "column": "points", "points": "points"}


@contextmanager
def python_wording(keywords: Collection[str]) -> Iterator[None]:
    """Have notes and errors name these keywords, and not the flags of the same names.

    >>> with python_wording(["clip", "factor", "periodic"]):
    ...     print(worded("--factor is 0; give --periodic x=PERIOD, --clip 0/ or --clip cell"))
    `factor` is 0; give periodic={"x": PERIOD}, clip="0/" or clip="cell"
    """
    with setting(KEYWORDS, keywords):
        try:
            yield
        except GridsplineError as error:
            error.args = (worded(str(error)),)
            raise


def worded(message: str) -> str:
    """A message as the present caller should see it."""
    return _FLAG.sub(_as_keyword, message) if KEYWORDS.get() else message


def _as_keyword(flag: re.Match[str]) -> str:
    name = flag["name"].replace("-", "_")
    if name not in KEYWORDS.get():
        return flag[0].replace(f"--{name}", _WITHOUT_KEYWORD.get(name, f"--{name}"))
    if flag["axis"]:
        return f'{name}={{"{flag["axis"]}": {_literal(flag["of_axis"])}}}'
    if flag["choices"]:
        return f"{name}=" + re.sub(_CHOICE, r'"\g<0>"', flag["choices"])
    return f"{name}={_literal(flag['value'])}" if flag["value"] else f"`{name}`"


def _literal(value: str) -> str:
    """A value as Python code has it: numbers and PLACEHOLDERS bare, and text in quotes."""
    if value == "FIRST/LAST/STEP":
        return "slice(FIRST, LAST, STEP)"
    return value if re.fullmatch(rf"{_NUMBER}|[A-Z]+", value) else f'"{value}"'


# --- What the user is told beside the results, through the logger ``gridspline_cli``.

_LOGGER = logging.getLogger("gridspline_cli")

#: A note or a warning that is yet to be told: its level of logging, and its words.
Note = tuple[int, str]


#: Whether nothing is to be told, as in a solver's inner loop.
QUIET = ContextVar("quiet", default=False)
#: The warnings that a prepared object has given, if one is running. It does not repeat them.
WARNED: ContextVar[set[str] | None] = ContextVar("warned", default=None)


def note(message: str) -> None:
    """Say what was assumed or done."""
    if not QUIET.get():
        _LOGGER.info(worded(message))


def warn(message: str) -> None:
    """Say that a result may not be what was meant. Python shows this unasked."""
    warned = WARNED.get()
    if QUIET.get() or message in (warned or ()):
        return
    if warned is not None:
        warned.add(message)
    _LOGGER.warning(worded(message))


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give a context variable a value for a while."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def withheld_notes() -> Iterator[list[Note]]:
    """Collect the notes and warnings of all threads, to `tell` them later or not at all."""
    notes: list[Note] = []

    def withhold(record: logging.LogRecord) -> bool:
        notes.append((record.levelno, record.getMessage()))
        return False

    _LOGGER.addFilter(withhold)
    try:
        yield notes
    finally:
        _LOGGER.removeFilter(withhold)


def tell(notes: Iterable[Note]) -> None:
    """Say what was withheld."""
    for level, message in notes:
        _LOGGER.log(level, message)
