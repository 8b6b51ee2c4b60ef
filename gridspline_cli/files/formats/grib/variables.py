"""Grouping GRIB messages into variables, and giving each a name of its own.

A variable has cfgrib's name, such as ``t2m``. If several would share one, each adds whatever tells
them apart, in the order of `_traits`: ``t_isobaricInhPa`` and ``t_tropopause``, or
``prate_instant`` and ``prate_avg``.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

from gridspline_cli.errors import CallError, listing
from gridspline_cli.files.formats.grib.grids import GribGrid
from gridspline_cli.files.formats.grib.messages import GribMessage

#: The messages of each variable, by its name.
Variables = dict[str, list[GribMessage]]
_Key = TypeVar("_Key", bound=Hashable)


def grouped(
    messages: Iterable[GribMessage], key: Callable[[GribMessage], _Key]
) -> dict[_Key, list[GribMessage]]:
    """The messages that have each value of `key`, in the order in which these first occur."""
    groups = defaultdict(list)
    for message in messages:
        groups[key(message)].append(message)
    return dict(groups)


def named_variables(messages: Sequence[GribMessage]) -> Variables:
    """The variables that some messages make up."""
    variables = grouped(messages, lambda message: str(message.parameter["cfVarName"]))
    for trait in _traits(list(dict.fromkeys(message.grid for message in messages))):
        variables = _split(variables, trait, lambda _: True)
    # The layers 0-10 and 0-100 cannot share an axis, nor can two sums that end at one time.
    variables = _split(variables, _layer, _has_layers_with_one_top)
    return _split(variables, _period, _has_periods_with_one_end)


def with_asked_names(variables: Variables, words: Sequence[str]) -> tuple[Variables, list[str]]:
    """The variables, with those that ``--var`` means renamed to its words; and these names.

    Besides its own name, a variable answers to GRIB's short name (``2t``) and to its name with its
    kind of level, so that one command serves for files that hold more or less.
    """
    renamed = {}
    for word in words:
        found = [name for name in variables if name == word] or [
            name
            for name, messages in variables.items()
            if word.casefold() in map(str.casefold, (name, *_other_names(messages[0])))
        ]
        if len(found) > 1:
            raise CallError(f"--var {word} could be any of {listing(found, 40)}; name one of these")
        if found:
            renamed[found[0]] = found[0] if word.casefold() == found[0].casefold() else word
    return {renamed.get(n, n): own for n, own in variables.items()}, list(renamed.values())


def _traits(grids: list[GribGrid]) -> list[Callable[[GribMessage], str]]:
    return [
        lambda message: message.level_type,
        lambda message: message.step_type,
        lambda message: message.variant,
        lambda message: f"grid{grids.index(message.grid) + 1}",
        lambda message: f"param{message.parameter.get('paramId')}",
    ]


def _split(
    variables: Variables,
    trait: Callable[[GribMessage], str],
    is_needed: Callable[[list[GribMessage]], bool],
) -> Variables:
    """Part each variable whose messages differ in a trait, and add its value to the names."""
    result: Variables = {}
    for name, messages in variables.items():
        parts = grouped(messages, trait)
        if len(parts) == 1 or not is_needed(messages):
            parts = {"": messages}
        result |= {f"{name}_{word}" if word else name: part for word, part in parts.items()}
    return result


def _layer(message: GribMessage) -> str:
    return "_".join(f"{level:g}" for level in message.level)


def _has_layers_with_one_top(messages: list[GribMessage]) -> bool:
    layers = {message.level for message in messages}
    return len({layer[0] for layer in layers}) < len(layers)


def _period(message: GribMessage) -> str:
    """The length of the period that is summed up, unless it began with the run."""
    return f"{(message.step - message.period_begin) / 3600:g}h" if message.period_begin else "total"


def _has_periods_with_one_end(messages: list[GribMessage]) -> bool:
    periods = {(message.start, message.step, message.period_begin) for message in messages}
    return len({period[:2] for period in periods}) < len(periods)


def _other_names(message: GribMessage) -> list[str]:
    names = [message.parameter["cfVarName"], message.parameter["shortName"]]
    return [*names, *(f"{name}_{message.level_type}" for name in names)]
