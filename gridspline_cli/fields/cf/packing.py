"""From stored numbers to values: packing, fill values and valid ranges, as CF defines them.

A file stores *numbers*, and value = number * scale_factor + add_offset. Fill values and the valid
range speak of the numbers, so holes are found by comparing numbers, which is exact.

The commands see a variable as it is stored. The Python functions may get one that xarray has
decoded: unpacked, with its declared fill values masked, but with no regard to its valid range or to
NetCDF's default fill. Its numbers are then recovered by undoing the packing that xarray keeps in
the encoding, so that the same comparisons find the same holes.

Start at `Packing`, which the earlier sections serve. `is_category` tells codes from quantities.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats, Mask
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.attributes import GIVEN_FILLS, attribute, numbers_in, text_attribute
from gridspline_cli.fields.cf.units import conversion_factor, units_of

# --- Valid ranges, and whether they can be believed

#: The least and the greatest valid number. None leaves that side open.
Limits = tuple[Any, Any]
UNLIMITED: Limits = (None, None)


def stated_limits(variable: xr.Variable) -> Limits:
    """The limits as the attributes give them, in their own types."""
    both = (*numbers_in(variable.attrs, "valid_range"), None, None)
    low, high = (
        next(iter(numbers_in(variable.attrs, key)), default)
        for key, default in (("valid_min", both[0]), ("valid_max", both[1]))
    )
    return low, high


def are_integer_limits(limits: Limits) -> bool:
    """Whether the limits have an integer type, and so count packed numbers."""
    return all(limit is None or np.asarray(limit).dtype.kind in "iu" for limit in limits)


def implies_unsigned(limits: Limits, stored: np.dtype[Any]) -> bool:
    """Whether a range marks a signed type as unsigned, as NetCDF-3 has no other way to.

    For a byte that is 0 to 255, which the byte's own type can only write as 0 to -1.
    """
    low, high = limits
    if stored.kind != "i" or low is None or high is None:
        return False
    if not are_integer_limits(limits) or low < 0:
        return False
    largest = 2 ** (8 * stored.itemsize) - 1
    if stored.itemsize == 1:
        return bool(largest // 2 < high <= largest or (low == 0 and -128 <= high < 0))
    return bool(high == largest)


def is_impossible_range(limits: Limits) -> bool:
    """Whether a range holds nothing, or only 0: a placeholder that a model never filled in."""
    low, high = limits
    return low is not None and high is not None and bool(low > high or low == high == 0)


def is_packed_in_file(variable: xr.Variable) -> bool:
    """Whether xarray has unpacked the variable, and kept the packing in its encoding."""
    return "scale_factor" in variable.encoding or "add_offset" in variable.encoding


def has_mixed_packings(variable: xr.Variable) -> bool:
    """Whether xarray has joined unpacked files, and kept the packing of the first alone."""
    shape = variable.encoding.get("original_shape", variable.shape)
    return is_packed_in_file(variable) and variable.size > prod(shape)


def has_lost_encoding(variable: xr.Variable) -> bool:
    """Whether a variable has lost its encoding, as it does in any of xarray's arithmetic."""
    return set(variable.encoding) <= {GIVEN_FILLS}


def has_stale_range(variable: xr.Variable) -> bool:
    """Whether the range counts packed numbers whose packing xarray has since lost or mixed."""
    low, high = stated_limits(variable)
    limit = np.asarray(low if high is None else high)
    if variable.dtype.kind != "f" or limit.dtype.kind not in "iu":
        return False
    return has_mixed_packings(variable) or (limit.itemsize <= 2 and has_lost_encoding(variable))


# --- The stored numbers' type and scaling


class Scaling(NamedTuple):
    """value = number * scale + offset."""

    scale: float
    offset: float

    def value(self, number: Any) -> Any:
        return number * self.scale + self.offset

    def number(self, value: Any) -> Any:
        return (value - self.offset) / self.scale


def _scale_and_offset(store: Any) -> Iterator[Any]:
    """The scale factor and then the offset, each in its own type, or None if it is lacking."""
    for key in ("scale_factor", "add_offset"):
        numbers = numbers_in(store, key)
        if not numbers and isinstance(text := store.get(key), str | bytes) and text.strip():
            raise DataError(f"the attribute {key} is {text!r}; it must be a number")
        yield numbers[0] if numbers else None


def scaling_in(store: Any) -> Scaling:
    """The packing in a variable's attributes or encoding; (1, 0) if there is none."""
    scale, offset = _scale_and_offset(store)
    return Scaling(float(scale or 1), float(offset or 0))


def decoded_integers(variable: xr.Variable) -> Scaling | None:
    """The packing that xarray applied, if it made this variable's floats from integers."""
    was_integer = np.dtype(variable.encoding.get("dtype", variable.dtype)).kind in "iu"
    if variable.dtype.kind != "f" or not was_integer or has_mixed_packings(variable):
        return None
    if "scale_factor" in variable.attrs or "add_offset" in variable.attrs:
        return None
    # Files that were unpacked to be joined keep a type in their encoding, but none of these.
    marks = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
    is_decoded = not marks.isdisjoint(variable.encoding)
    return scaling_in(variable.encoding) if is_decoded else None


def meant_type(variable: xr.Variable, in_file: np.dtype[Any]) -> np.dtype[Any]:
    """The type of the stored numbers, with the sign that `_Unsigned` or the valid range gives."""
    marked = str(attribute(variable, "_Unsigned")).lower()
    implied = implies_unsigned(stated_limits(variable), in_file)
    if in_file.kind == "i" and (marked == "true" or (implied and marked != "false")):
        return np.dtype(f"u{in_file.itemsize}")
    if in_file.kind == "u" and marked == "false":
        return np.dtype(f"i{in_file.itemsize}")
    return in_file


def as_stored_number(number: Any, stored: np.dtype[Any]) -> Any:
    """An attribute as the stored numbers would hold it, whatever type it was given."""
    if number is None:
        return None
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            return stored.type(number)
    if stored.kind == "u" and np.asarray(number).dtype.kind == "i" and number < 0:
        return int(number) + 2 ** (8 * stored.itemsize)
    if stored.kind == "i" and np.asarray(number).dtype == f"u{stored.itemsize}":
        return np.asarray(number).astype(stored).item()
    return np.asarray(number).item()


# --- Fill values: the file's own, and those of ``--fill``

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
    if in_file.kind == "f" and not is_packed_in_file(variable):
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


def given_intervals(given: Sequence[float], scaling: Scaling) -> tuple[tuple[float, float], ...]:
    """The values that ``--fill`` may mean among floats, where equality would miss them."""
    intervals = [(fill, _TYPED_DIGITS) for fill in given if _HUGE < abs(fill) < 1e38]
    if scaling != (1, 0):  # 1e-6 allows for unpacking in float32
        intervals += [
            (x, 1e-6) for fill in given for x in (fill, scaling.value(fill)) if abs(x) < _HUGE
        ]
    return tuple((x - abs(x) * slack, x + abs(x) * slack) for x, slack in intervals)


# --- Categories: codes, such as soil types, between which there is nothing

FLAG_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings")
_STANDARD_ENDINGS = (
    *("area_type", "region", "soil_type", "land_cover_lccs"),
    *("status_flag", "quality_flag", "_binary_mask"),
)
#: How GRIB's tables and WRF's registry describe such fields, which have no flag attributes.
_CODE_TABLE = re.compile(r"(code|flag)[ _]?table", re.I)
_DESCRIPTION = re.compile(
    r"(dominant )?(soil|vegetation|land[ -]?(use|cover)|precipitation) (type|category|class)"
    r"( \(.*\))?|type of (low|high) vegetation|land mask \(1 for land.*",
    re.I,
)


def is_category(variable: xr.Variable) -> bool:
    """Whether a variable's numbers are codes, so that only the nearest node's has a meaning."""
    if variable.dtype.kind == "b" or str(variable.attrs.get("dtype")) == "bool":
        return True
    if any(key in variable.attrs for key in FLAG_ATTRIBUTES) and not missing_flags(variable):
        return True
    return (
        text_attribute(variable, "standard_name").endswith(_STANDARD_ENDINGS)
        or any(_CODE_TABLE.search(text_attribute(variable, k)) for k in ("units", "GRIB_units"))
        or any(
            _DESCRIPTION.fullmatch(text_attribute(variable, key))
            for key in ("long_name", "description")
        )
        or bool(enum_members(variable))
    )


def missing_flags(variable: xr.Variable) -> list[float]:
    """The `flag_values` of a quantity, whose flags only say why a value is missing; else none.

    Sea ice products store 0 to 100 percent, and 251 to 255 for land, lakes and the like. Such
    flags lie outside the valid range or, if there is none, are stored numbers of scaled data.
    """
    flags = numbers_in(variable.attrs, "flag_values")
    if not flags or "flag_masks" in variable.attrs or has_stale_range(variable):
        return []
    low, high = limits = stated_limits(variable)
    if limits != UNLIMITED and not is_impossible_range(limits):
        are_invalid = (
            (low is not None and x < low) or (high is not None and x > high) for x in flags
        )
        return flags if all(are_invalid) else []
    # A mask that a tool has packed keeps its flags in their old type, as unpacked numbers.
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    given = np.asarray(flags[0]).dtype
    are_stored = given.kind in "iu" and stored.kind in "iu" and given.itemsize == stored.itemsize
    scale = attribute(variable, "scale_factor")
    return flags if are_stored and scale is not None and np.any(scale != 1) else []


def enum_members(variable: xr.Variable) -> dict[str, int]:
    """The number of each name, if the variable is of one of NetCDF's enum types."""
    dtype = np.dtype(variable.encoding.get("dtype", variable.dtype))
    return dict((dtype.metadata or {}).get("enum", {}))


# --- Unpacking

#: The attributes that describe stored numbers, not values.
STORAGE = (
    *("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"),
    *("valid_range", "valid_min", "valid_max"),
)


@dataclass(frozen=True)
class Packing:
    """How to turn blocks of one variable into values, with NaN for the missing ones.

    `Packing.of(variable)` reads the attributes once, and `unpacked` then serves every block. Two
    variables with equal packings can have their stored numbers joined as they are.
    """

    #: The type of the stored numbers, unsigned if they are meant so, and the type of the values.
    stored: np.dtype[Any]
    dtype: np.dtype[Any]
    #: The stored numbers that mean "missing", those that the file declares first.
    fills: tuple[Any, ...]
    #: The valid range, in stored numbers as CF wants it, or else in values.
    stored_range: Limits
    value_range: Limits
    #: The packing that is still to be applied; None where there is none.
    scale: Any
    offset: Any
    #: If xarray has made floats of stored integers, the packing that it applied.
    decoded: Scaling | None = None
    #: Whether xarray read them as signed, though the valid range says that they are not.
    has_wrong_sign: bool = False
    #: Intervals of missing values, for given fills that no one stored number stands for.
    fill_intervals: tuple[tuple[float, float], ...] = ()
    #: Whether more is missing than the fill value marks: flagged, or named by ``--fill``.
    has_other_fills: bool = False
    #: A valid range that is not applied, since no data could lie in it.
    impossible_range: Limits | None = None

    @classmethod
    def of(cls, variable: xr.Variable) -> "Packing":
        """The packing that a variable's attributes and encoding describe."""
        scale, offset = _scale_and_offset(variable.attrs)
        native = variable.dtype.newbyteorder("=")
        decoded = decoded_integers(variable)
        in_file = np.dtype(variable.encoding["dtype"]) if decoded else native
        stored = meant_type(variable, in_file.newbyteorder("="))
        scaling = scaling_in(
            variable.encoding if scale is None and offset is None else variable.attrs
        )

        given = variable.encoding.get(GIVEN_FILLS, ())
        flags = missing_flags(variable)
        fills = [*declared_fills(variable, in_file), *flags]
        fills = [as_stored_number(fill, stored) for fill in fills if not np.isnan(fill)]
        fills += given_numbers(given, stored, scaling if decoded or native.kind != "f" else None)
        stored_range, value_range, impossible = _ranges(variable, stored, scaling)
        return cls(
            stored,
            _value_type(native, scale, offset),
            tuple(dict.fromkeys(fills)),
            stored_range,
            value_range,
            scale,
            offset,
            decoded,
            bool(decoded) and stored.kind != in_file.kind and "_Unsigned" not in variable.encoding,
            given_intervals(given, scaling) if stored.kind == "f" else (),
            bool(given or flags),
            impossible,
        )

    @property
    def has_range(self) -> bool:
        """Whether a valid range applies."""
        return any(limit is not None for limit in (*self.stored_range, *self.value_range))

    @property
    def may_have_holes(self) -> bool:
        """Whether values may be missing though the variable has no fill value to mark them."""
        return self.has_range or self.has_other_fills

    def unpacked(self, raw: Array) -> Array:
        """The values, NaN where missing. `raw` is never changed, and copied only on need."""
        if {raw.dtype.kind, self.stored.kind} == {"i", "u"}:
            raw = raw.astype(self.stored)
        numbers, values = raw, raw.astype(self.dtype, copy=False)
        if self.decoded and (self.fills or self.has_range or self.has_wrong_sign):
            numbers, values = self._recovered(self.decoded, values)
        if self.scale is not None:
            with np.errstate(over="ignore", invalid="ignore"):  # as a fill value may
                values = values * self.dtype.type(self.scale)
        if self.offset is not None:
            values = values + self.dtype.type(self.offset)
        for hole in list(self._holes(numbers, values)):
            values = values.copy() if values is raw else np.asarray(values)
            values[hole] = np.nan
        return values

    def _recovered(self, decoded: Scaling, values: Array) -> tuple[Array, Array]:
        """The stored numbers behind xarray's values, and those values with the right sign."""
        numbers = np.rint(decoded.number(values.astype(np.float64)))
        if self.has_wrong_sign and (wrapped := numbers < 0).any():
            numbers = np.where(wrapped, numbers + 2.0 ** (8 * self.stored.itemsize), numbers)
            values = np.where(wrapped, decoded.value(numbers), values).astype(self.dtype)
        return numbers, values

    def _holes(self, numbers: Array, values: Array) -> Iterator[Mask]:
        """A mask for each rule that finds something missing."""
        masks = [numbers == fill for fill in self.fills]
        masks += [(low <= values) & (values <= high) for low, high in self.fill_intervals]
        for array, (low, high) in ((numbers, self.stored_range), (values, self.value_range)):
            masks += [] if low is None else [array < low]
            masks += [] if high is None else [array > high]
        return (mask for mask in masks if mask.any())


def declare_given_fills(variable: xr.Variable) -> None:
    """Turn ``--fill`` into an attribute, in place, on a variable that is copied as it is stored."""
    if not variable.encoding.get(GIVEN_FILLS):
        return
    with_given = Packing.of(variable)
    given = variable.encoding.pop(GIVEN_FILLS)
    known = Packing.of(variable).fills
    added = [fill for fill in with_given.fills if fill not in known]
    added = added[: len(given)] if variable.dtype.kind == "f" and len(given) == 1 else added
    if not added or variable.dtype.kind not in "iuf" or with_given.decoded:
        return
    fills = np.array(added, with_given.stored).astype(variable.dtype)
    own = attribute(variable, "_FillValue")
    has_none = attribute(variable, "missing_value") is None and (own is None or own != own)
    if len(fills) == 1 and has_none:
        store = variable.encoding if "_FillValue" in variable.encoding else variable.attrs
        store["_FillValue"] = fills[0]  # the one that every tool reads
    elif "missing_value" not in variable.encoding:
        declared = np.array(numbers_in(variable.attrs, "missing_value")).astype(variable.dtype)
        variable.attrs["missing_value"] = np.append(declared, fills)


def coordinate_values(variable: xr.Variable) -> Array:
    """All of a coordinate's values; integers that need no unpacking stay as they are.

    Its valid range is not applied: longitudes are often moved without it.
    """
    raw = variable.values
    if raw.dtype.kind not in "iuf":
        return raw
    packing = replace(Packing.of(variable), stored_range=UNLIMITED, value_range=UNLIMITED)
    if packing.decoded:
        return raw  # and without its packing too
    values = packing.unpacked(raw)
    return raw if raw.dtype.kind != "f" and np.array_equal(values, raw) else values


def as_degrees(values: Array, variable: xr.Variable) -> Array:
    """A latitude's or longitude's values in degrees north or east, and in their own type."""
    factor = conversion_factor(units_of(variable), "degrees")
    return values if factor in (None, 1) else values * factor


def degrees_of(variable: xr.Variable) -> Floats:
    """All of a latitude's or longitude's values, in degrees north or east, as float64."""
    return as_degrees(coordinate_values(variable).astype(np.float64), variable)


def _value_type(native: np.dtype[Any], scale: Any, offset: Any) -> np.dtype[Any]:
    """Floats keep their precision. Short integers take that of their packing, as in CF."""
    if native.kind in "fc":
        return np.promote_types(native, np.float32) if native.char != "g" else np.dtype(float)
    factors = {np.asarray(factor).dtype for factor in (scale, offset) if factor is not None}
    is_single = factors == {np.dtype("f4")} and native.itemsize <= 2
    return np.dtype(np.float32 if is_single else np.float64)


def _ranges(
    variable: xr.Variable, stored: np.dtype[Any], scaling: Scaling
) -> tuple[Limits, Limits, Limits | None]:
    """The valid range in stored numbers, the one in values, and one that is impossible."""
    stated = stated_limits(variable)
    low, high = (as_stored_number(limit, stored) for limit in stated)
    if is_impossible_range((low, high)):
        return UNLIMITED, UNLIMITED, stated
    if has_stale_range(variable):
        return UNLIMITED, UNLIMITED, None
    if stored.kind in "iu" and scaling != (1, 0) and not are_integer_limits(stated):
        slack = abs(scaling.scale) / 2  # some centres give the range unpacked, so not on a step
        return UNLIMITED, (_moved(low, 1, -slack), _moved(high, 1, slack)), None
    if stored.kind == "f" and is_packed_in_file(variable):
        low, high = (_moved(limit, *scaling) for limit in stated)
        return UNLIMITED, (low, high) if scaling.scale > 0 else (high, low), None
    return (low, high), UNLIMITED, None


def _moved(limit: Any, scale: float, offset: float) -> float | None:
    return None if limit is None else float(limit) * scale + offset
