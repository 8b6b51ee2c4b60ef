"""The syntax of options that name axes. What the values mean is the library's business."""

import re
from collections.abc import Iterable
from typing import Any

from gridspline_cli.choices import BARE
from gridspline_cli.errors import CallError


def parse_words(option: str, texts: Iterable[str]) -> list[str]:
    """Words that are repeated, or joined by commas."""
    found = [word.strip() for text in texts for word in text.split(",")]
    if not all(found):
        raise CallError(f"{option} has an empty value, in {' '.join(texts)!r}")
    return found


def parse_per_axis(option: str, texts: Iterable[str], named: bool = False) -> dict[str, str]:
    """``AXIS=VALUE`` pairs and, unless they must be `named`, one value for the other axes.

    >>> parse_per_axis("--factor", ["2,time=4"])
    {'*': '2', 'time': '4'}
    """
    values: dict[str, str] = {}
    for word in parse_words(option, texts):
        if named and "=" not in word:
            raise CallError(f"{option} takes AXIS=VALUE, but has {word!r}")
        _add(option, values, *(word.split("=", 1) if "=" in word else (BARE, word)))
    return values


def parse_policies(texts: Iterable[str]) -> dict[str, Any]:
    """``POLICY`` or ``AXIS=POLICY``, in any case. Like other choices, one may be said twice."""
    given = parse_per_axis("--outside", dict.fromkeys(texts))
    return {axis: policy.lower() for axis, policy in given.items()}


def parse_periods(texts: Iterable[str]) -> dict[str, str | None]:
    """``AXIS`` or ``AXIS=PERIOD``."""
    values: dict[str, Any] = {}
    for word in parse_words("--periodic", texts):
        _add("--periodic", values, *(word.split("=", 1) if "=" in word else (word, None)))
    return values


def parse_targets(texts: Iterable[str]) -> dict[str, Any]:
    """``AXIS=FIRST/LAST/STEP`` as a slice, and ``AXIS=A,B,C`` as a list.

    >>> parse_targets(["z=1,2.5,x=0/1/0.1"])
    {'z': ['1', '2.5'], 'x': slice('0', '1', '0.1')}
    """
    values: dict[str, Any] = {}
    for text in texts:
        for axis, items in _lists("--to", text):
            parts = items[0].split("/")
            has_colons = re.fullmatch(r"[-+]?[.0-9]+(:[-+]?[.0-9]+)+", items[0])
            if has_colons or (len(items) == 1 < len(parts) and (len(parts) != 3 or not all(parts))):
                raise CallError(f"--to {text}: a range is FIRST/LAST/STEP, and a date YYYY-MM-DD")
            _add("--to", values, axis, slice(*parts) if len(items) == 1 < len(parts) else items)
    return values


def parse_point(text: str) -> dict[str, str]:
    """``AXIS=VALUE,...``; a comma may be part of a date."""
    values: dict[str, str] = {}
    for axis, items in _lists("--at", text):
        if axis == BARE:
            raise CallError(f"--at {text}: name each axis, as in --at lat=48.1,lon=11.6")
        if len(items) > 1 and all(re.fullmatch(r"[-+0-9]+", item) for item in items):
            raise CallError(f"--at {text}: {axis} takes one number, with a decimal point")
        _add("--at", values, axis, ", ".join(items))
    return values


def _lists(option: str, text: str) -> list[tuple[str, list[str]]]:
    """Each axis with its items, from ``AXIS=A,B,AXIS=C``."""
    lists: list[tuple[str, list[str]]] = []
    for word in parse_words(option, [text]):
        if "=" in word or not lists:
            axis, word = word.split("=", 1) if "=" in word else (BARE, word)
            if not word.strip() or "=" in word:
                raise CallError(f"{option} {text}: give AXIS=VALUE, with commas between axes")
            lists.append((axis, []))
        lists[-1][1].append(word.strip())
    return lists


def _add(option: str, values: dict[str, Any], axis: str, value: Any) -> None:
    axis, value = axis.strip(), value.strip() if isinstance(value, str) else value
    if not axis or value == "":
        raise CallError(f"{option} takes AXIS=VALUE, but has {f'{axis}={value}'!r}")
    if axis in values:
        given = "more than one value without an axis" if axis == BARE else f"{axis} twice"
        raise CallError(f"{option} gives {given}; name each axis once, as in AXIS=VALUE,AXIS=VALUE")
    values[axis] = value
