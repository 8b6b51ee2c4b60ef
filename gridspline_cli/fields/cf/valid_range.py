"""A variable's valid range: what its attributes say, and whether that can be believed."""

from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.fields.cf.attributes import GIVEN_FILLS, numbers_in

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
    if (
        stored.kind != "i"
        or low is None
        or high is None
        or not are_integer_limits(limits)
        or low < 0
    ):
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
