"""Which variables hold categories: codes, such as soil types, between which there is nothing."""

import re

import numpy as np
import xarray as xr

from gridspline_cli.fields.cf import valid_range
from gridspline_cli.fields.cf.attributes import attribute, numbers_in, text_attribute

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
    if not flags or "flag_masks" in variable.attrs or valid_range.has_stale_range(variable):
        return []
    low, high = limits = valid_range.stated_limits(variable)
    if limits != valid_range.UNLIMITED and not valid_range.is_impossible_range(limits):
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
