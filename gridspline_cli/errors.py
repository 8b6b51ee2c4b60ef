"""The two ways in which a request fails. To Python callers both are a ``ValueError``."""

from collections.abc import Iterable
from importlib.util import find_spec


class GridsplineError(ValueError):
    """A failure whose message is meant for the user."""

    exit_code = 1


class CallError(GridsplineError):
    """The options or arguments are wrong, whatever the data."""

    exit_code = 2


class DataError(GridsplineError):
    """The data, or the place where it is kept, is at fault."""


class UnreadableValue(DataError):
    """One of many values cannot be read; `index` lets a table's reader name the row."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


class OutsidePoint(DataError):
    """A point is outside the grid, under ``--outside error``.

    `key` says along which coordinate, and `index` which point, so that a table can name the cell.
    """

    def __init__(self, message: str, key: str = "", index: int = 0) -> None:
        super().__init__(message)
        self.key, self.index = key, index


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    names = [str(item) for item in items]
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return ", ".join(names) or "none"


def counted(count: int, noun: str) -> str:
    """A number with its noun.

    >>> counted(1, "result"), counted(1200, "result")
    ('1 result', '1,200 results')
    """
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def byte_amount(size: int) -> str:
    """A number of bytes, for a message."""
    return f"{size / 1e9:,.1f} GB" if size >= 10**8 else f"{size:,} bytes"


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Say what to install if an optional dependency is absent."""
    if not all(find_spec(module) for module in modules):
        raise CallError(
            f"{purpose} needs the '{extra}' extra: pip install 'gridspline-cli[{extra}]'"
        )
