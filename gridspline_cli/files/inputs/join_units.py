"""The units of a variable that several files hold: the same, or times that can be converted."""

from pathlib import Path
from typing import NamedTuple

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.attributes import text_attribute
from gridspline_cli.fields.cf.calendars import same_calendar
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.units import is_time_since, same_units, units_of
from gridspline_cli.files.inputs.join_members import Parts


class TimeConversion(NamedTuple):
    """From one file's time units to those of the joined variable."""

    source: TimeUnits
    target: TimeUnits

    def applied(self, numbers: Array) -> Array:
        """The file's numbers in the joined units."""
        source, target = self
        return target.converted((numbers - source.zero).astype(float), source) + target.zero


def time_conversions(name: str, parts: Parts) -> dict[Path, TimeConversion]:
    """The conversions of those files whose times count otherwise than the first file's.

    Any other units must be the same in all files, however they are spelled.
    """
    spellings = {path: (units_of(v), text_attribute(v, "calendar")) for path, v in parts.items()}
    # A file that gives no units agrees with any, so it cannot be the one to compare with.
    first_path = next((path for path in parts if spellings[path][0]), next(iter(parts)))
    first_units = spellings[first_path][0]
    target = TimeUnits.of(parts[first_path]) if is_time_since(first_units) else None
    conversions = {}
    for path, part in parts.items():
        if spellings[path] == spellings[first_path]:
            continue
        units = spellings[path][0]
        source = TimeUnits.of(part) if is_time_since(units) else None
        if source and target:
            if not same_calendar(source.calendar, target.calendar):
                raise DataError(
                    f"{name} has the {target.calendar} calendar in {first_path}, but "
                    f"{source.calendar} in {path}; give only files of one calendar"
                )
            if units != first_units:
                conversions[path] = TimeConversion(source, target)
        elif not same_units(first_units, units):
            raise DataError(
                f"{name} is in {first_units!r} in {first_path}, but in {units!r} in {path}; "
                "convert one of them first"
            )
    return conversions
