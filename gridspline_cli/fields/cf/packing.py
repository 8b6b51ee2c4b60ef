"""From stored numbers to values: packing, fill values and valid ranges, as CF defines them.

A file stores *numbers*, and value = number * scale_factor + add_offset. Fill values and the valid
range speak of the numbers, so holes are found by comparing numbers, which is exact.

The commands see a variable as it is stored. The Python functions may get one that xarray has
decoded: unpacked, with its declared fill values masked, but with no regard to its valid range or to
NetCDF's default fill. Its numbers are then recovered by undoing the packing that xarray keeps in
the encoding, so that the same comparisons find the same holes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats, Mask
from gridspline_cli.fields.cf import valid_range
from gridspline_cli.fields.cf.attributes import GIVEN_FILLS, attribute, numbers_in
from gridspline_cli.fields.cf.categories import missing_flags
from gridspline_cli.fields.cf.fill_values import declared_fills, given_numbers, given_spans
from gridspline_cli.fields.cf.stored_numbers import (
    Scaling,
    as_stored_number,
    decoded_integers,
    meant_type,
    packing_factor,
    scaling_in,
)
from gridspline_cli.fields.cf.units import conversion_factor, units_of
from gridspline_cli.fields.cf.valid_range import UNLIMITED, Limits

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
    #: Spans of values that mean "missing", for given fills that no one stored number stands for.
    fill_spans: tuple[tuple[float, float], ...] = ()
    #: Whether more is missing than the fill value marks: flagged, or named by ``--fill``.
    has_other_fills: bool = False
    #: A valid range that is not applied, since no data could lie in it.
    impossible_range: Limits | None = None

    @classmethod
    def of(cls, variable: xr.Variable) -> "Packing":
        """The packing that a variable's attributes and encoding describe."""
        scale, offset = (
            packing_factor(variable.attrs, key) for key in ("scale_factor", "add_offset")
        )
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
            given_spans(given, scaling) if stored.kind == "f" else (),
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
        if raw.dtype.kind == "i" and self.stored.kind == "u":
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
        masks += [(low <= values) & (values <= high) for low, high in self.fill_spans]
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
    if (
        len(fills) == 1
        and attribute(variable, "missing_value") is None
        and (own is None or own != own)
    ):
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
    stated = valid_range.stated_limits(variable)
    low, high = (as_stored_number(limit, stored) for limit in stated)
    if valid_range.is_impossible_range((low, high)):
        return UNLIMITED, UNLIMITED, stated
    if valid_range.has_stale_range(variable):
        return UNLIMITED, UNLIMITED, None
    if stored.kind in "iu" and scaling != (1, 0) and not valid_range.are_integer_limits(stated):
        slack = abs(scaling.scale) / 2  # some centres give the range unpacked, so not on a step
        return UNLIMITED, (_moved(low, 1, -slack), _moved(high, 1, slack)), None
    if stored.kind == "f" and valid_range.is_packed_in_file(variable):
        low, high = (_moved(limit, *scaling) for limit in stated)
        return UNLIMITED, (low, high) if scaling.scale > 0 else (high, low), None
    return (low, high), UNLIMITED, None


def _moved(limit: Any, scale: float, offset: float) -> float | None:
    return None if limit is None else float(limit) * scale + offset
