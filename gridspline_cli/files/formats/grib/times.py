"""When a GRIB message holds: the start of its run, its step, and any period that it sums up.

ecCodes cuts times to whole minutes and takes a month for 30 days, so they are counted here from
the numbers that are stored.
"""

import re
from calendar import monthrange
from datetime import datetime, timedelta
from typing import NamedTuple

import eccodes

from gridspline_cli.files.formats.grib.header import GribHeader

#: The units of time by their codes: those of a fixed length in each edition, and the others.
_IN_BOTH = {0: 60, 1: 3600, 2: 86400, 10: 3 * 3600, 11: 6 * 3600, 12: 12 * 3600, 254: 1}
_SECONDS = {1: _IN_BOTH | {13: 900, 14: 1800}, 2: _IN_BOTH | {13: 1, 14: 900, 15: 1800}}
_MONTHS = {3: 1, 4: 12, 5: 120, 6: 360, 7: 1200}
_FIELDS = ("year", "month", "day", "hour", "minute", "second")
#: CF's cell method, by edition 1's time range, by edition 2's statistical process, and by the type
#: of ECMWF's monthly statistics.
_RANGE_METHODS = {
    **dict.fromkeys((3, 6, 7, 51, 113, 115, 117, 123), "mean"),
    **dict.fromkeys((4, 114, 116, 124), "sum"),
}
_PROCESS_METHODS = {
    **{0: "mean", 1: "sum", 2: "maximum", 3: "minimum", 5: "root_mean_square"},
    **{6: "standard_deviation", 11: "sum", 101: "mode", 102: "median"},
}
_MONTHLY_METHODS = {"fcmax": "maximum", "fcmin": "minimum", "fcstdev": "standard_deviation"}


class MessageTime(NamedTuple):
    """A message's times, in seconds."""

    #: The start of the run, since 1970.
    start: int
    #: From `start` to the time that the values are for. That is mostly the end of any period.
    step: int
    #: From `start` to the two ends of the period that is summed up, if there is a known one.
    period: tuple[int, int] | None
    #: CF's word for how it is summed up, or "".
    method: str


#: The time that the values are for, the ends of their period, and the cell method.
_Dates = tuple[datetime, tuple[datetime, datetime] | None, str]


def time_of(header: GribHeader) -> MessageTime:
    """The times of one message. A date that does not exist raises `ValueError`."""
    start = _date(header, "{}")
    valid, period, method = _of_month(header) or (
        _of_edition_1(header, start) if header["edition"] == 1 else _of_edition_2(header, start)
    )

    def seconds(date: datetime, since: datetime = start) -> int:
        return (date - since) // timedelta(seconds=1)

    ends = (seconds(period[0]), seconds(period[1])) if period and period[0] <= period[1] else None
    return MessageTime(seconds(start, datetime(1970, 1, 1)), seconds(valid), ends, method)


def _of_month(header: GribHeader) -> _Dates | None:
    """A seasonal forecast's month, which is stamped as an instant of the next, is at its middle."""
    year, month = divmod(header.integer("verifyingMonth") or 0, 100)
    if not (0 < year < 9999 and 0 < month <= 12):
        return None
    begin = datetime(year, month, 1)
    end = _months_later(begin, 1)
    method = _MONTHLY_METHODS.get(header.text("marsType"), "mean")
    return begin + (end - begin) / 2, (begin, end), method


def _of_edition_1(header: GribHeader, start: datetime) -> _Dates:
    kind, p1, p2 = (header[f"{key}:int"] for key in ("timeRangeIndicator", "P1", "P2"))
    method = _RANGE_METHODS.get(kind, "")

    def after(count: int) -> datetime:
        return _later(header, start, count, "unitOfTimeRange")

    if kind in (0, 1, 10):
        valid = after(256 * p1 + p2 if kind == 10 else p1)
        # ECMWF stamps its sums from the start of the run as instants; its tables know them.
        if header["centre:int"] == 98 and header.text("stepTypeForConversion") == "accum":
            return valid, (start, valid), "sum"
        return valid, None, ""
    if 2 <= kind <= 7:
        if kind == 2 and (word := re.search("m(ax|in)imum", header.text("name").lower())):
            method = word[0]  # this range says only that there is a period
        end = after(-p2 if kind == 6 else p2)
        return end, (after(-p1 if kind >= 6 else p1), end), method
    try:
        valid = _stamped(header)
    except eccodes.CodesInternalError:  # ecCodes gives no step to a climatology, among others
        valid = start
    if kind in (113, 114, 115, 116, 123, 124) and (count := header["numberIncludedInAverage"]):
        first = p1 if kind < 123 else 0  # `count` fields, which are `p2` apart
        return valid, (after(first), after(first + count * p2)), method
    return valid, None, method or ("mean" if header.text("stepType").startswith("avg") else "")


def _of_edition_2(header: GribHeader, start: datetime) -> _Dates:
    # An observation, such as a satellite's, has no forecast time.
    begin = _later(header, start, header.integer("forecastTime"), "indicatorOfUnitOfTimeRange")
    if not header.has("yearOfEndOfOverallTimeInterval"):
        return begin, None, ""
    length = header.integer("lengthOfTimeRange") or 0
    try:
        end = _date(header, "{}OfEndOfOverallTimeInterval")
    except ValueError:  # some writers leave it blank
        end = _later(header, begin, length, "indicatorOfUnitForTimeRange")
    if end <= begin:  # some give the period's end as the forecast time
        begin = _later(header, end, -length, "indicatorOfUnitForTimeRange")
    process = header.number("typeOfStatisticalProcessing")
    return end, (begin, end), "" if process is None else _PROCESS_METHODS.get(int(process), "")


def _date(header: GribHeader, key: str) -> datetime:
    year, month, day, *clock = (header.integer(key.format(field)) or 0 for field in _FIELDS)
    if header["edition"] == 1 and (header["yearOfCentury"] == 255 or day == 255):
        # A climatology has no year, and may have no day.
        return datetime(1 if header["yearOfCentury"] == 255 else year, month, day % 255 or 1)
    # A time of day that is marked as missing is midnight.
    hours, minutes, seconds = (0 if x == 255 else x for x in clock)
    if hours > 24 or minutes > 59 or seconds > 60:
        raise ValueError(f"there is no time {hours}:{minutes:02}:{seconds:02}")
    return datetime(year, month, day) + timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _stamped(header: GribHeader) -> datetime:
    """The valid time that ecCodes gives."""
    return datetime.strptime(
        f"{header['validityDate:int']:08}{header['validityTime:int']:04}", "%Y%m%d%H%M"
    )


def _later(header: GribHeader, date: datetime, count: int | None, unit_key: str) -> datetime:
    """The date that is `count` of the unit that a key names after another."""
    if not count:
        return date
    unit, seconds = header.number(unit_key), _SECONDS[header["edition"]]
    if unit in _MONTHS:
        return _months_later(date, count * _MONTHS[int(unit)])
    if unit not in seconds:
        raise ValueError(f"no unit of time has the code {header.text(unit_key)}")
    return date + timedelta(seconds=count * seconds[int(unit)])


def _months_later(date: datetime, count: int) -> datetime:
    year, month = divmod(12 * date.year + date.month - 1 + count, 12)
    return date.replace(year, month + 1, min(date.day, monthrange(year, month + 1)[1]))
