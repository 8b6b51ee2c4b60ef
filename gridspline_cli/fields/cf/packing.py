"""From stored numbers to values: packing, fill values and valid ranges, as CF defines them."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError

#: The attributes that describe stored numbers, not values.
STORAGE = (
    *("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"),
    *("valid_range", "valid_min", "valid_max"),
)
#: What NetCDF leaves where nothing was written.
DEFAULT_FILLS = {
    **{"i1": -127, "i2": -32767, "i4": -2147483647, "i8": -9223372036854775806},
    **{"u1": 255, "u2": 65535, "u4": 4294967295, "u8": 18446744073709551614},
    **{"f4": 9.969209968386869e36, "f8": 9.969209968386869e36},
}
_CATEGORY_NAMES = ("area_type", "region", "soil_type", "land_cover_lccs", "status_flag")


@dataclass(frozen=True)
class Packing:
    """How one variable's numbers are stored. Whatever xarray has decoded is not done again."""

    #: The type of the stored numbers, and of the values.
    stored: np.dtype[Any]
    dtype: np.dtype[Any]
    fills: tuple[Any, ...]
    #: The valid range of the stored numbers, and of the values.
    stored_range: tuple[Any, Any]
    value_range: tuple[Any, Any]
    scale: Any
    offset: Any

    @classmethod
    def of(cls, variable: xr.Variable) -> "Packing":
        """The packing that a variable's attributes describe."""
        attrs, encoding, stored = (
            variable.attrs,
            variable.encoding,
            variable.dtype.newbyteorder("="),
        )
        fills = [*_numbers(attrs, "_FillValue"), *_numbers(attrs, "missing_value")]
        if stored.kind == "f" and not {"scale_factor", "add_offset"} & set(encoding):
            fills += _numbers(encoding, "missing_value")  # xarray misses one of another type
        unfilled = "_FillValue" not in attrs and encoding.get("_FillValue") is None
        if unfilled and "source" in encoding and stored.itemsize > 1:
            fills += [DEFAULT_FILLS[key] for key in [stored.str[1:]] if key in DEFAULT_FILLS]
        if stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
            stored = np.dtype(f"u{stored.itemsize}")
        scale, offset = (_first(attrs, key) for key in ("scale_factor", "add_offset"))
        factors = [np.asarray(factor).dtype for factor in (scale, offset) if factor is not None]
        if stored.kind in "fc":
            dtype = np.promote_types(stored, np.float32) if stored.char != "g" else np.dtype(float)
        else:
            single = factors and set(factors) == {np.dtype("f4")} and stored.itemsize <= 2
            dtype = np.dtype(np.float32 if single else np.float64)

        limits = (*_numbers(attrs, "valid_range"), None, None)[:2]
        low, high = _first(attrs, "valid_min", limits[0]), _first(attrs, "valid_max", limits[1])
        whole = all(x is None or np.asarray(x).dtype.kind in "iu" for x in (low, high))
        stored_range: tuple[Any, Any] = (None, None)
        value_range = stored_range
        if _is_stale(variable, low if high is None else high):
            pass
        elif factors and stored.kind in "iu" and not whole:  # some centres give it unpacked
            slack = abs(scale or 1) / 2
            value_range = (_moved(low, 1, -slack), _moved(high, 1, slack))
        elif "scale_factor" in encoding or "add_offset" in encoding:
            value_range = _decoded_range(low, high, whole, encoding)
        elif encoding.get("_Unsigned") and whole:
            unsigned = np.dtype(f"u{np.dtype(encoding.get('dtype', 'i1')).itemsize}")
            value_range = (_as_stored(low, unsigned), _as_stored(high, unsigned))
        else:
            stored_range = (_as_stored(low, stored), _as_stored(high, stored))
        fills = [_as_stored(fill, stored) for fill in fills if not np.isnan(fill)]
        return cls(
            stored, dtype, tuple(dict.fromkeys(fills)), stored_range, value_range, scale, offset
        )

    @property
    def has_range(self) -> bool:
        """Whether a valid range applies."""
        return any(limit is not None for limit in (*self.stored_range, *self.value_range))

    def unpacked(self, raw: Array) -> Array:
        """The values, NaN where missing. `raw` is never changed, and copied only on need."""
        if raw.dtype.kind == "i" and self.stored.kind == "u":
            raw = raw.astype(self.stored)
        values = raw.astype(self.dtype, copy=False)
        if self.scale is not None:
            values = values * self.dtype.type(self.scale)
        if self.offset is not None:
            values = values + self.dtype.type(self.offset)
        holes = [raw == fill for fill in self.fills]
        for array, (low, high) in ((raw, self.stored_range), (values, self.value_range)):
            holes += [] if low is None else [array < low]
            holes += [] if high is None else [array > high]
        for hole in holes:
            if hole.any():
                values = values.copy() if values is raw else np.asarray(values)
                values[hole] = np.nan
        return values


def coordinate_values(variable: xr.Variable) -> Array:
    """All of a coordinate's values; integers that need no unpacking stay as they are.

    Its valid range is not applied: longitudes are often moved without it.
    """
    raw = variable.values
    if raw.dtype.kind not in "iuf":
        return raw
    packing = replace(Packing.of(variable), stored_range=(None, None), value_range=(None, None))
    values = packing.unpacked(raw)
    return raw if raw.dtype.kind != "f" and np.array_equal(values, raw) else values


def is_category(variable: xr.Variable) -> bool:
    """Whether a variable's numbers are labels, between which there is nothing."""
    name = str(variable.attrs.get("standard_name", ""))
    flags = any(key in variable.attrs for key in ("flag_values", "flag_masks", "flag_meanings"))
    named = name.endswith((*_CATEGORY_NAMES, "_binary_mask", "quality_flag"))
    is_boolean = variable.dtype.kind == "b" or variable.attrs.get("dtype") == "bool"
    return flags or named or is_boolean or bool(enum_labels(variable))


def enum_labels(variable: xr.Variable) -> dict[str, int]:
    """The number of each label, if the variable is of one of NetCDF's enum types."""
    dtype = np.dtype(variable.encoding.get("dtype", variable.dtype))
    return dict((dtype.metadata or {}).get("enum", {}))


def _is_stale(variable: xr.Variable, limit: Any) -> bool:
    """Whether a valid range is in packed numbers whose packing xarray has since lost or mixed."""
    limit, encoding = np.asarray(limit), variable.encoding
    if variable.dtype.kind != "f" or limit.dtype.kind not in "iu":
        return False
    if "scale_factor" in encoding or "add_offset" in encoding:
        return variable.size > prod(encoding.get("original_shape", variable.shape))
    return limit.itemsize <= 2 and not encoding


def _numbers(attrs: Any, key: str) -> list[Any]:
    value = attrs.get(key, ())
    if isinstance(value, str | bytes):
        try:
            return [float(word.rstrip("fF")) for word in str(value).replace(",", " ").split()]
        except ValueError:
            if key in ("scale_factor", "add_offset"):
                raise DataError(f"the attribute {key} is {value!r}; it must be a number") from None
            return []
    return [x for x in np.ravel(value) if x is not None]


def _first(attrs: Any, key: str, default: Any = None) -> Any:
    return next(iter(_numbers(attrs, key)), default)


def _moved(limit: Any, scale: float, offset: float) -> float | None:
    return None if limit is None else float(limit) * scale + offset


def _decoded_range(low: Any, high: Any, whole: bool, encoding: Any) -> tuple[Any, Any]:
    """xarray unpacks the values, but leaves their valid range as it was."""
    scale = float(_first(encoding, "scale_factor", 1))
    offset, slack = float(_first(encoding, "add_offset", 0)), abs(scale) / 2
    stored = np.dtype(encoding.get("dtype", "i2"))
    if stored.kind == "f":
        slack = 0
    elif not whole:
        scale, offset = 1, 0
    elif encoding.get("_Unsigned"):
        low, high = (_as_stored(x, np.dtype(f"u{stored.itemsize}")) for x in (low, high))
    if scale < 0:
        low, high = high, low
    return _moved(low, scale, offset - slack), _moved(high, scale, offset + slack)


def _as_stored(number: Any, stored: np.dtype[Any]) -> Any:
    """An attribute as the stored numbers would hold it, whatever type it was given."""
    if number is None:
        return None
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            return stored.type(number)
    if stored.kind == "u" and np.asarray(number).dtype.kind == "i" and number < 0:
        return int(number) + 2 ** (8 * stored.itemsize)
    return np.asarray(number).item()
