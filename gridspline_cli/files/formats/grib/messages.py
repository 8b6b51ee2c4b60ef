"""Listing the messages of a GRIB file, and decoding one. Importing this loads ecCodes."""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cfgrib
import eccodes
import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError, GridsplineError
from gridspline_cli.files.formats.grib.grids import GribGrid

#: Reading a message that holds several fields switches a setting of the whole library.
_LIBRARY_LOCK = threading.Lock()
#: ecCodes prints what it also raises. The file must stay open for as long as it may do so.
_DISCARDED_LOG = Path(os.devnull).open("w")  # noqa: SIM115
eccodes.codes_context_set_logging(_DISCARDED_LOG)

#: What describes a parameter. These are kept as attributes, under cfgrib's names.
_DESCRIPTIVE_KEYS = ("paramId", "shortName", "cfVarName", "cfName", "name", "units", "centre")
#: The numbers of a parameter that ecCodes' tables lack, in each edition.
_NUMBER_KEYS = {
    1: ("table2Version", "indicatorOfParameter"),
    2: ("discipline", "parameterCategory", "parameterNumber"),
}
#: Keys that make different quantities of one parameter, each with the word that names its value.
_VARIANT_KEYS = {
    "percentileValue": "percentile",
    "derivedForecast": "statistic",
    "probabilityType": "probability",
    "lowerLimit": "lower",
    "upperLimit": "upper",
    "constituentType": "constituent",
    "aerosolType": "aerosol",
    "directionNumber": "direction",
    "frequencyNumber": "frequency",
}


@dataclass(frozen=True, slots=True)
class GribMessage:
    """Where one 2-D field is stored, and what its header says of it."""

    path: Path
    #: A byte offset, with the field's number if its message holds several.
    offset: int | tuple[int, int]
    #: The values of `_DESCRIPTIVE_KEYS`, shared by all messages of the parameter.
    parameter: Mapping[str, Any]
    #: Such as "percentile90"; mostly empty.
    variant: str
    grid: GribGrid
    winds_follow_grid: int | None
    level_type: str
    #: One level, or the two that bound a layer.
    level: tuple[float, ...]
    member: int | None
    #: The start of the run, in seconds since 1970.
    start: int
    #: "instant", or how the values sum up a period: "accum", "avg", "max", ...
    step_type: str
    #: Seconds from `start` to the beginning of that period, and to its end or to the instant.
    period_begin: int
    step: int

    @property
    def valid_time(self) -> int:
        """The time that the values are for, in seconds since 1970."""
        return self.start + self.step

    def values(self) -> Array:
        """The field, [y, x] in the order of its grid's coordinates, and NaN where it is missing."""
        with _reading(self.path):
            message = cfgrib.FileStream(str(self.path), errors="raise")[self.offset]
            flat, mark = np.asarray(message["values"], float), message["missingValue:float"]
            del message
            flat[flat == mark] = np.nan
            return self.grid.arranged(flat)


def scan(path: Path) -> list[GribMessage]:
    """All the fields of a file, in one pass over it. No index is written."""
    path = path.resolve()
    parameters: dict[Any, Any] = {}
    grids: dict[str, GribGrid] = {}
    found = []
    with _reading(path):
        for offset, keys in cfgrib.FileStream(str(path), errors="raise").items():
            # Looking up names and grids is slow, so it is done once for each.
            if (identity := keys["paramId"] or _unknown_name(keys)) not in parameters:
                parameters[identity] = _parameter(keys)
            if (digest := keys["md5GridSection"]) not in grids:
                grids[digest] = GribGrid.of(keys)
            found.append(_message(path, offset, keys, parameters[identity], grids[digest]))
    return found


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with _LIBRARY_LOCK:
            yield
    except GridsplineError:
        raise
    except (eccodes.CodesInternalError, EOFError, KeyError, ValueError) as error:
        raise DataError(
            f"{path} cannot be read as GRIB ({error}); it may be damaged or cut off"
        ) from error


def _message(path: Path, offset: Any, keys: Any, parameter: Any, grid: GribGrid) -> GribMessage:
    start, valid = (cfgrib.COMPUTED_KEYS[key][0](keys) for key in ("time", "valid_time"))
    step_type = keys.get("stepType", "instant")
    begin = valid - start
    if step_type != "instant" and (end := keys["endStep:int"]):
        begin = begin * keys["startStep:int"] // end  # whatever unit these two are in
    variants = {word: _number(keys, key) for key, word in _VARIANT_KEYS.items()}
    level_type, level = _level(keys)
    return GribMessage(
        path=path,
        offset=offset,
        parameter=parameter,
        variant="_".join(f"{word}{x:g}" for word, x in variants.items() if x is not None),
        grid=grid,
        winds_follow_grid=keys.get("uvRelativeToGrid:int"),
        level_type=level_type,
        level=level,
        member=keys.get("number:int"),
        start=start,
        step_type=step_type,
        period_begin=begin,
        step=valid - start,
    )


def _level(keys: Any) -> tuple[str, tuple[float, ...]]:
    level_type = keys.get("typeOfLevel", "unknown")
    if level_type == "unknown":
        code = keys.get("typeOfFirstFixedSurface:int") or keys.get("indicatorOfTypeOfLevel:int")
        level_type = f"levelType{code}"
    is_layer = level_type.endswith("Layer")
    if level_type.startswith("isobaricIn") and keys["edition"] == 2:
        # ecCodes cuts these to whole hectopascals, and gives the smallest another type.
        pascals = keys["scaledValueOfFirstFixedSurface"]
        return "isobaricInhPa", (pascals / 10 ** (keys["scaleFactorOfFirstFixedSurface"] + 2),)
    names = ("topLevel", "bottomLevel") if is_layer else ("level",)
    return level_type, tuple(_number(keys, name) or 0.0 for name in names)


def _number(keys: Any, key: str) -> float | None:
    """A key's value, or None if the message lacks it or marks it as missing."""
    if not eccodes.codes_is_defined(keys.codes_id, key):
        return None
    value = keys[f"{key}:float"]
    return None if value in (eccodes.CODES_MISSING_DOUBLE, eccodes.CODES_MISSING_LONG) else value


def _parameter(keys: Any) -> dict[str, Any]:
    known = {key: keys.get(key, "unknown") for key in _DESCRIPTIVE_KEYS}
    known = {key: value for key, value in known.items() if value not in ("unknown", "~")}
    known.setdefault("shortName", _unknown_name(keys))
    known.setdefault("cfVarName", known["shortName"])
    return known


def _unknown_name(keys: Any) -> str:
    return "param" + "_".join(str(keys[f"{key}:int"]) for key in _NUMBER_KEYS[keys["edition"]])
