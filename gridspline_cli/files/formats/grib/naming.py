"""Grouping GRIB messages into variables, so that no two that differ come to lie in one place."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.geolocation.vectors import is_along_grid
from gridspline_cli.files.formats.grib.messages import HYBRID_TYPES, GribMessage
from gridspline_cli.notes import note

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
    """The variables that some messages make up, each under a name of its own.

    A variable has cfgrib's name, such as ``t2m``. If several would share one, each adds whatever
    tells them apart: ``t_isobaricInhPa`` and ``t_tropopause``, or ``prate_instant`` and
    ``prate_avg``. One that is not a value of its parameter always says so: ``tp_probability``.
    """
    messages = _with_shared_pv(messages)
    variables = grouped(messages, lambda message: str(message.parameter["cfVarName"]))
    grids = list(dict.fromkeys(message.grid for message in messages))
    variables = _split(variables, lambda m: m.level_type)
    variables = _split(variables, lambda m: m.step_type)
    variables = _split(variables, lambda m: m.variant)
    variables = _split(variables, lambda m: f"grid{grids.index(m.grid) + 1}")
    variables = _split(variables, lambda m: f"param{m.parameter.get('paramId')}")
    # The layers 0-10 and 0-100 cannot share an axis, nor can two sums that end at one time.
    variables = _split(variables, _layer, _has_layers_with_one_top)
    variables = _split(variables, _period, _has_periods_with_one_end)
    variables = _with_quantities(variables)
    for key in dict.fromkeys(key for message in messages for key in message.traits):
        variables = _split(variables, partial(_trait, key))
    level_sets = list(dict.fromkeys(message.pv for message in messages if message.pv))
    variables = _split(variables, lambda m: f"levels{level_sets.index(m.pv) + 1}" if m.pv else "")
    variables = _split(variables, lambda m: "along_grid" if is_turned_component(m) else "")
    variables = _with_members_apart(variables)
    for key in dict.fromkeys(key for message in messages for key in message.origin):
        origin = partial(_origin, key)
        variables = _split(variables, origin, partial(_clash, origin))
    return variables


def is_turned_component(message: GribMessage) -> bool:
    """Whether a message is a vector's component along an axis that does not point east or north."""
    is_upright = message.grid.grid_type.startswith(("regular", "mercator"))
    if is_upright or not message.winds_follow_grid or message.quantity.word:
        return False
    return _is_component(message.parameter["shortName"], message.parameter.get("name"))


@cache
def _is_component(short_name: str, long_name: str | None) -> bool:
    attrs = {"GRIB_uvRelativeToGrid": 1, "long_name": long_name}
    return is_along_grid(short_name, xr.Variable((), 0, attrs))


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


def _split(
    variables: Variables,
    trait: Callable[[GribMessage], str],
    is_needed: Callable[[list[GribMessage]], bool] = lambda _: True,
) -> Variables:
    """Part each variable whose messages differ in a trait, and add its value to the names."""
    result: Variables = {}
    for name, messages in variables.items():
        parts = grouped(messages, trait)
        if len(parts) == 1 or not is_needed(messages):
            parts = {"": messages}
        result |= {f"{name}_{word}" if word else name: part for word, part in parts.items()}
    return result


def _with_shared_pv(messages: Sequence[GribMessage]) -> list[GribMessage]:
    """The messages, with one `pv` for all in which it differs only by the editions' rounding.

    If there is only one set of hybrid levels, it serves for those that state none.
    """
    shared: dict[Any, Any] = {}
    for pv in dict.fromkeys(message.pv for message in messages if message.pv):
        alike = (x for x in shared.values() if len(x) == len(pv) and np.allclose(x, pv, rtol=1e-5))
        shared[pv] = next(alike, pv)
    distinct = set(shared.values())
    shared[()] = distinct.pop() if len(distinct) == 1 else ()
    return [replace(m, pv=shared[m.pv]) if m.level_type in HYBRID_TYPES else m for m in messages]


def _with_quantities(variables: Variables) -> Variables:
    """Part off probabilities, spreads and the like, and have each name tell of them."""
    result: Variables = {}
    for name, messages in variables.items():
        for word, part in grouped(messages, lambda message: message.quantity.word).items():
            is_told = not word or (part[0].variant and part[0].variant in name)
            result[name if is_told else f"{name}_{word}"] = part
    return result


def _with_members_apart(variables: Variables) -> Variables:
    """Part off the messages with no member's number from those of an ensemble.

    Edition 1 gives the number 0 to fields that are of no ensemble, so those two may be one series.
    """
    result: Variables = {}
    for name, messages in variables.items():
        parts = grouped(messages, lambda message: message.member is None)
        if len(parts) == 1:
            result[name] = messages
            continue
        as_one = [replace(message, member=message.member or 0) for message in messages]
        if not any(m.member for m in messages) and not _clash(id, as_one):
            result[name] = as_one
        else:
            result |= {name: parts[False], f"{name}_deterministic": parts[True]}
            note(f"the GRIB messages of {name} with no member's number are {name}_deterministic")
    return result


def _trait(key: str, message: GribMessage) -> str:
    return message.traits.get(key, "")


def _origin(key: str, message: GribMessage) -> str:
    return message.origin.get(key, "")


def _clash(trait: Callable[[GribMessage], Hashable], messages: list[GribMessage]) -> bool:
    """Whether two messages for one member, time and level differ in a trait, and in value."""
    places = grouped(messages, lambda m: (m.member, m.time.start, m.time.step, m.level))
    return any(
        trait(first) != trait(other)
        and not np.array_equal(first.values(), other.values(), equal_nan=True)
        for first, *others in places.values()
        if not first.grid.unusable_kind
        for other in others
    )


def _layer(message: GribMessage) -> str:
    return "_".join(f"{level:g}" for level in message.level)


def _has_layers_with_one_top(messages: list[GribMessage]) -> bool:
    layers = {message.level for message in messages}
    return len({layer[0] for layer in layers}) < len(layers)


def _period(message: GribMessage) -> str:
    """The length of the period that is summed up, unless it began with the run."""
    begin, end = message.time.period or (0, 0)
    return f"{(end - begin) / 3600:g}h" if begin else "total"


def _has_periods_with_one_end(messages: list[GribMessage]) -> bool:
    periods = {(m.time.start, m.time.step, m.time.period) for m in messages if m.time.period}
    return len({period[:2] for period in periods}) < len(periods)


def _other_names(message: GribMessage) -> list[str]:
    names = [message.parameter["cfVarName"], message.parameter["shortName"]]
    return [*names, *(f"{name}_{message.level_type}" for name in names)]
