"""The stored numbers that mean "missing": those of the file, and those that ``--fill`` names."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.fields.cf import valid_range
from gridspline_cli.fields.cf.attributes import GIVEN_FILLS, numbers_in
from gridspline_cli.fields.cf.stored_numbers import Scaling, as_stored_number

#: What NetCDF leaves where nothing was written, by type.
DEFAULT_FILLS = {
    **{"i1": -127, "i2": -32767, "i4": -2147483647, "i8": -9223372036854775806},
    **{"u1": 255, "u2": 65535, "u4": 4294967295, "u8": 18446744073709551614},
    **{"f4": 9.969209968386869e36, "f8": 9.969209968386869e36},
}
#: A given fill beyond this is no measurement, and is matched to the three digits that people type.
_HUGE, _TYPED_DIGITS = 1e15, 1e-3


def with_given_fills(dataset: xr.Dataset, names: Iterable[str], fills: list[float]) -> xr.Dataset:
    """A dataset in which `fills` are missing too in these variables. Nothing is read or copied.

    They go in the encoding, which follows a variable through slicing but is written to no file.
    """
    if not (finite := tuple(fill for fill in fills if not np.isnan(fill))):
        return dataset
    dataset = dataset.copy(deep=False)
    for name in names:
        variable = dataset.variables[name]
        variable.encoding = {**variable.encoding, GIVEN_FILLS: finite}
    return dataset


def declared_fills(variable: xr.Variable, in_file: np.dtype[Any]) -> list[Any]:
    """The fill values that the file has, and that xarray has not already masked."""
    attrs, encoding = variable.attrs, variable.encoding
    fills = [*numbers_in(attrs, "_FillValue"), *numbers_in(attrs, "missing_value")]
    if in_file.kind == "f" and not valid_range.is_packed_in_file(variable):
        fills += numbers_in(encoding, "missing_value")  # xarray misses one of another type
    # NetCDF's default holds in a file that sets no other, except for bytes, which need every code.
    is_default = "_FillValue" not in attrs and encoding.get("_FillValue") is None
    if is_default and "source" in encoding and in_file.itemsize > 1:
        fills += [fill for key, fill in DEFAULT_FILLS.items() if key == in_file.str[1:]]
    return fills


def given_numbers(
    given: Sequence[float], stored: np.dtype[Any], scaling: Scaling | None
) -> list[Any]:
    """The stored numbers that ``--fill`` may mean: itself, or the one that unpacks to it."""
    if stored.kind == "f":  # a double may hold what was once a single, as -99.90000153
        return [
            as_stored_number(x, stored)
            for fill in given
            for x in (fill, as_stored_number(fill, np.dtype("f4")))
        ]
    if stored.kind not in "iu":
        return list(given)
    numbers = [fill for fill in given if fill % 1 == 0]
    if scaling and scaling != (1, 0):
        numbers += [np.rint(scaling.number(fill)) for fill in given]
    limits = np.iinfo(stored)
    return [int(number) for number in numbers if limits.min <= number <= limits.max]


def given_spans(given: Sequence[float], scaling: Scaling) -> tuple[tuple[float, float], ...]:
    """The values that ``--fill`` may mean among floats, where equality would miss them."""
    spans = [(fill, _TYPED_DIGITS) for fill in given if _HUGE < abs(fill) < 1e38]
    if scaling != (1, 0):  # 1e-6 allows for unpacking in float32
        spans += [
            (x, 1e-6) for fill in given for x in (fill, scaling.value(fill)) if abs(x) < _HUGE
        ]
    return tuple((x - abs(x) * slack, x + abs(x) * slack) for x, slack in spans)
