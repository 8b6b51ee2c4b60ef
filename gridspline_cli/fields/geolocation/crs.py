"""From what a dataset or an option declares to one of pyproj's CRSs.

Importing this module imports pyproj, so others do so only on need.
"""

import re
import warnings
from collections.abc import Iterator
from math import degrees
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pyproj import CRS
from pyproj.exceptions import CRSError

from gridspline_cli.errors import CallError, DataError
from gridspline_cli.fields.geolocation.cf_parameters import CfParameters
from gridspline_cli.fields.geolocation.grid_mapping import (
    PROJ_KEYS,
    WKT_KEYS,
    GridMapping,
    declared_texts,
)

#: What PROJ and GDAL call a datum or a system that has no name.
UNNAMED = re.compile(r"undefined|unknown|unnamed|not.specified", re.IGNORECASE)


class Declaration(NamedTuple):
    """One of the ways in which a mapping gives its system."""

    #: It may have a vertical part, and be bound to WGS 84.
    crs: CRS
    #: False if the Earth is WGS 84 only for want of a word on it.
    has_earth: bool = True
    #: Warnings of what was assumed or left out.
    doubts: tuple[str, ...] = ()


def given_crs(crs: Any, option: str = "--crs") -> CRS:
    """What an option names: text, an EPSG number, or the CRS of pyproj, rasterio or cartopy."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # of the old form +init=epsg:4326
            found = CRS.from_user_input(crs)
    except CRSError:
        found = None
    if found is None or not (horizontal(found).is_projected or horizontal(found).is_geographic):
        raise CallError(
            f"{option} is {str(crs)[:80]!r}, which is no map projection that pyproj knows; give a "
            "code such as EPSG:32632, a PROJ string or WKT"
        )
    return found


def mapping_of(crs: CRS) -> xr.Variable:
    """The grid mapping that declares a system, to CDO by CF's attributes and to GDAL by WKT."""
    with warnings.catch_warnings(action="ignore"):  # of what CF cannot say, and crs_wkt does
        try:
            return xr.Variable((), np.int32(0), crs.to_cf())
        except KeyError:  # a parameter that PROJ takes by default
            return xr.Variable((), np.int32(0), {"crs_wkt": crs.to_wkt()})


def horizontal(crs: CRS) -> CRS:
    """A CRS without its vertical part, and without any shift to another datum."""
    while crs.is_bound or crs.is_compound:
        crs = crs.source_crs if crs.is_bound and crs.source_crs else crs.sub_crs_list[0]
    return crs


def registered_base(crs: CRS) -> CRS | None:
    """The geographic CRS that a system is built on, if it is in degrees and has a name.

    PROJ finds the shifts and projections of a known CRS much sooner than those of a bare datum.
    """
    base = crs.geodetic_crs
    is_plain = base and not base.is_derived and base.axis_info[0].unit_name == "degree"
    return base if base and is_plain and not UNNAMED.match(base.name) else None


def prime_meridian(crs: CRS) -> float:
    """The longitude from which a CRS counts its own, in degrees from Greenwich."""
    meridian = horizontal(crs).prime_meridian
    return degrees(meridian.longitude * float(meridian.unit_conversion_factor)) if meridian else 0.0


def declarations(mapping: GridMapping, metres_per_unit: float) -> Iterator[Declaration]:
    """The declarations of a mapping that can be read, the most trusted first; at least one.

    WKT comes first. CF's attributes come before a PROJ string, unless they leave out the shape of
    the Earth. They give a false origin in the axes' own unit, hence `metres_per_unit`.
    """
    if mapping.given is not None:
        yield Declaration(given_crs(mapping.given))
        return
    attrs, subject = mapping.attrs, f"the grid mapping {mapping.name or 'in the attributes'}"
    cf = CfParameters(attrs, metres_per_unit) if "grid_mapping_name" in attrs else None
    others: list[str | CfParameters] = list(declared_texts(attrs, PROJ_KEYS))
    if cf:
        others.insert(0 if cf.has_earth else len(others), cf)
    forms, reasons = [*declared_texts(attrs, WKT_KEYS), *others], []
    for form in forms:
        try:
            crs = given_crs(form) if isinstance(form, str) else form.crs()
        except DataError as error:
            reasons.append(str(error))
        except CallError:
            reasons.append(f"pyproj does not know {str(form)[:60]!r}")
        except CRSError:
            reasons.append(
                f"pyproj does not know {attrs['grid_mapping_name']!r} with its attributes"
            )
        else:
            is_text = isinstance(form, str)
            doubts = [] if is_text or not cf else cf.doubts
            if cf:
                doubts = [*doubts, *_contradictions(cf, [form] if is_text else forms, is_text)]
            told = tuple(f"{subject} {doubt}; --crs gives another projection" for doubt in doubts)
            yield Declaration(crs, is_text or bool(cf and cf.has_earth), told)
    if len(reasons) == len(forms):
        raise DataError(
            f"{subject} cannot be read: {reasons[0]}; --crs gives the projection outright"
        )


def _contradictions(cf: CfParameters, forms: list[Any], is_text_used: bool) -> Iterator[str]:
    """Say which is used, where CF's attributes and a text among `forms` are different maps."""
    for text in (form for form in forms if isinstance(form, str)):
        try:
            found = cf.contradicted_by(horizontal(given_crs(text)))
        except CallError:
            continue
        if found:
            used = "that text is" if is_text_used else "the attributes are"
            yield f"has {' and '.join(found)}, unlike its {text[:40]!r}: {used} used"
            return
