"""Which variables are data, and which only describe others."""

import re
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import xarray as xr

from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.cf.attributes import (
    LINKS,
    bounds_of,
    formula_terms,
    linked,
    text_attribute,
)
from gridspline_cli.fields.cf.coordinates import coordinate_kind, holds_dates, kind_from_name
from gridspline_cli.fields.cf.time import declares_coded_dates
from gridspline_cli.fields.cf.units import is_time_since, units_of

#: The variable in which WRF spells out the date of each time, which often has no coordinate.
WRF_DATES = "Times"
#: What ROMS defines on land too: its grid, and the masks themselves.
_ROMS_GRID = r"(mask|wetdry_mask|lat|lon|x|y)_(rho|u|v|psi)|h|hraw|f|pm|pn|dndx|dmde|angle"


def is_numeric(variable: xr.Variable) -> bool:
    """Whether a variable can be summed."""
    return variable.dtype.kind in "biufc"


def is_text(variable: xr.Variable) -> bool:
    """Whether a variable holds one text for each node of its first dimension."""
    if variable.ndim > 1:  # NetCDF-3 spells a string along a second dimension; xarray adds a third
        return variable.dtype == "S1" and set(variable.shape[2:]) <= {1}
    return variable.ndim == 1 and variable.dtype.kind in "SUTO" and not holds_dates(variable)


def texts_of(variable: xr.Variable) -> list[str]:
    """A variable's entry for each node of its first dimension, as text without padding."""
    entries = variable.values.tolist()
    if variable.ndim > 1:
        entries = [b"".join(np.ravel(row)) for row in entries]
    return [
        (x.decode(errors="replace") if isinstance(x, bytes) else str(x)).strip() for x in entries
    ]


def data_names(dataset: xr.Dataset) -> list[str]:
    """The data variables, whether or not xarray has decoded the others as coordinates."""
    support = {*dataset.coords, *str(dataset.attrs.get("coordinates", "")).split()}
    for name, variable in dataset.variables.items():
        support.update(linked(variable, LINKS))
        terms = [term for term in linked(variable, ["formula_terms"]) if term in dataset.variables]
        support.update(term for term in terms if dataset.variables[term].ndim < 2)
        if variable.dtype.kind != "O" and coordinate_kind(name, variable) in ("lat", "lon"):
            support.add(name)
        if not variable.ndim or re.fullmatch(r".+_(bnds|bounds)", str(name)):
            support.add(name)
    return [str(name) for name in dataset.variables if name not in support]


def asked_names(dataset: xr.Dataset, asked: list[str]) -> list[str]:
    """The variables that were asked for, matched exactly or without case."""
    names = []
    for word in asked:
        found = [n for n in map(str, dataset.variables) if n.casefold() == word.casefold()]
        if word not in found and len(found) != 1:
            raise CallError(
                f"there is no variable {word!r}; the field has {listing(data_names(dataset), 40)}"
            )
        names.append(word if word in found else found[0])
        if not is_numeric(dataset.variables[names[-1]]):
            raise DataError(f"{names[-1]} does not hold numbers, so it cannot be interpolated")
    return list(dict.fromkeys(names))


def with_support(dataset: xr.Dataset, names: list[str]) -> list[str]:
    """These variables and all that describe them, in the dataset's order."""
    dims = {dim for name in names for dim in dataset.variables[name].dims}
    data = set(data_names(dataset))
    kept = set(names) | {
        str(name)
        for name, variable in dataset.variables.items()
        if (name not in data and set(variable.dims) <= dims)
        or (name == WRF_DATES and is_text(variable) and variable.dims[0] in dims)
    }
    while True:
        keys = (*LINKS, "formula_terms")
        more = {n for name in kept for n in linked(dataset.variables[name], keys)}
        more |= {str(dim) for name in kept for dim in dataset.variables[name].dims}
        if not (more := (more & set(map(str, dataset.variables))) - kept):
            return [str(name) for name in dataset.variables if name in kept]
        kept |= more


def formula_terms_of(dataset: xr.Dataset, names: Iterable[str]) -> list[str]:
    """The variables, such as ``ps``, that the vertical coordinates of these variables refer to."""
    dims = {dim for name in names for dim in dataset.variables[name].dims}
    terms = (
        term
        for variable in dataset.variables.values()
        if set(variable.dims) <= dims
        for term in formula_terms(variable).values()
    )
    return [term for term in dict.fromkeys(terms) if term in dataset.variables]


def land_mask_of(dataset: xr.Dataset, name: str) -> str | None:
    """ROMS' mask for a variable, if it has one: 0 on land, where the variable may hold zeros."""
    variable = dataset.variables[name]
    if re.fullmatch(_ROMS_GRID, name):
        return None
    grids = [
        grid
        for grid in ("rho", "u", "v", "psi")
        if (mask := dataset.variables.get(f"mask_{grid}")) is not None
        and mask.ndim == 2
        and set(mask.dims) <= set(variable.dims)
    ]
    # Some tools give all the grids the same dimensions.
    named = [grid for grid in grids if f"lon_{grid}" in linked(variable, ["coordinates"])]
    return next((f"mask_{grid}" for grid in named or grids), None)


def lacks_land_mask(dataset: xr.Dataset, name: str) -> bool:
    """Whether a variable of ROMS has lost the marks of its land, and has no mask in their place.

    Packing it into integers loses them, since it keeps a fill value that those cannot hold.
    """
    variable = dataset.variables[name]
    stored = variable.encoding | variable.attrs
    dtype = np.dtype(variable.encoding.get("dtype", variable.dtype))
    is_on_roms_grid = any(re.fullmatch(r"xi_(rho|u|v|psi)", str(dim)) for dim in variable.dims)
    if not is_on_roms_grid or dtype.kind != "i" or re.fullmatch(_ROMS_GRID, name):
        return False
    fills = np.ravel(stored.get("_FillValue", 0))
    is_lost = fills.dtype.kind == "f" and bool((abs(fills) > np.iinfo(dtype).max + 1).any())
    return is_lost and land_mask_of(dataset, name) is None


# --- Variables that belong to a grid's cells, and so cannot be carried to other cells by a spline.
#
# Halving the cells would leave each with the area of the old one, and the weights would sum to
# twice
# what they did. Such variables are dropped with a note, as a wrong one is worse than none.

#: Areas, volumes, weights, widths and map factors, by the names of the models that have them.
_MEASURES = re.compile(
    r"areacell[aor]|volcello|cell_(area|volume|weights)|grid_area|"  # CMIP, CDO, SCRIP
    r"w_stag|gaussian_weights?|area_?weights?|"  # CAM, NCO
    r"[TU]AREA|D[XY][TU]|HT[NE]|HU[SW]|"  # POP
    r"e[12][tuvf]|e1e2[tuvf]|"  # NEMO
    r"dndx|dmde|"  # ROMS
    r"MAPFAC_\w+|MF_VX_INV|AREA2D|DX2D|"  # WRF
    r"d[xy][CGFUV]|rA[wsz]?|"  # MITgcm
    r"area_?[tuv]|d[xy](t|Cu|Cv)"  # MOM
)
_DESCRIBED = re.compile(
    r"(gauss\w*|area|latitude|quadrature|cell|grid)[- _]weights?|"
    r"(grid[- _]?)?(cell|box)[- _](area|volume)|"
    r"(area|volume) of (\w+ ){0,2}(grid ?)?(cell|box)(e?s)?",
    re.I,
)
#: The thickness of layers, which is a field like any other until the levels change.
_THICKNESSES = re.compile(
    r"thkcello|dz[tw]?|dr[CF]|e3[tuvwf](_0|_1d)?|Hz|del[pz]|R?DNW?|FN[MP]|DZS"
)
#: The hybrid coefficients of CAM, ECHAM and CDO: at the middles of layers, and at their interfaces.
#: The two pairs often have dimensions apart.
HYBRID_PAIRS = (("hyam", "hybm"), ("hyai", "hybi"))
_MIDPOINTS, _INTERFACES = HYBRID_PAIRS
#: Parts of a date, as CAM and others write beside their time axis.
_DATE_PARTS = ("date", "datesec", "ndcur", "nscur", "mcdate", "mcsec", "mdcur", "mscur", "times")


def cell_quantities(dataset: xr.Dataset, changed_dims: Collection[str]) -> set[str]:
    """The variables that are wrong once these dimensions have other nodes.

    Some have none of the dimensions, such as the interfaces between levels.
    """
    times = {dim for dim in changed_dims if _is_time(dataset, dim)}
    spatial = set(changed_dims) - times
    measures = {n for v in dataset.variables.values() for n in linked(v, ["cell_measures"])}
    found = set(_on_other_dims(dataset, changed_dims)) | set(
        _bounds_of_terms(dataset, changed_dims)
    )
    for key, variable in dataset.variables.items():
        name, dims = str(key), variable.dims
        if dims == (name,):
            continue
        standard_name = text_attribute(variable, "standard_name")
        if standard_name == "cell_thickness" or _THICKNESSES.fullmatch(name):
            levels = dims[:-2] if len(dims) > 2 else dims if _is_column(dataset, dims) else ()
            is_stale = not spatial.isdisjoint(levels)
        elif name in measures or standard_name == "cell_area" or _is_measure(name, variable):
            is_stale = not spatial.isdisjoint(dims)
        else:
            is_stale = not times.isdisjoint(dims) and _is_date_part(name, variable)
        if is_stale:
            found.add(name)
    return found


def _is_time(dataset: xr.Dataset, dim: str) -> bool:
    along = (coordinate_kind(n, v) for n, v in dataset.variables.items() if v.dims == (dim,))
    return kind_from_name(dim) == "time" or "time" in along


def _is_column(dataset: xr.Dataset, dims: tuple[object, ...]) -> bool:
    """Whether dimensions are one of levels, and perhaps time."""
    return sum(not _is_time(dataset, str(dim)) for dim in dims) == 1


def _is_measure(name: str, variable: xr.Variable) -> bool:
    if name == "gw":  # Gaussian weights, and not groundwater
        return variable.ndim == 1
    if name in ("pm", "pn"):  # ROMS' inverse widths, and not particulate matter
        return "curvilinear" in text_attribute(variable, "long_name") or "xi_rho" in variable.dims
    return bool(
        _MEASURES.fullmatch(name) or _DESCRIBED.fullmatch(text_attribute(variable, "long_name"))
    )


def _is_date_part(name: str, variable: xr.Variable) -> bool:
    """Whether a variable spells or codes the dates of a time axis, or a part of them."""
    if variable.ndim > 1 and not is_text(variable):
        return False
    is_plain = variable.dtype.kind in "iu" and not is_time_since(units_of(variable))
    is_named = name.lower() in _DATE_PARTS and (is_plain or is_text(variable))
    return is_named or declares_coded_dates(variable)


def _bounds_of_terms(dataset: xr.Dataset, changed_dims: Collection[str]) -> Iterator[str]:
    """Bounds on a changed dimension that no coordinate has as its own, such as ``b_bnds``."""
    variables = dataset.variables
    own = {bounds for name in variables if (bounds := bounds_of(dataset, str(name)))}
    terms = {term for name in own for term in formula_terms(variables[name]).values()}
    terms -= {
        term for name in set(variables) - own for term in formula_terms(variables[name]).values()
    }
    for name in map(str, variables):
        is_bounds = name in terms or re.fullmatch(r".+_(bnds|bounds)", name)
        if is_bounds and name not in own and set(variables[name].dims) & set(changed_dims):
            yield name


def _on_other_dims(dataset: xr.Dataset, changed_dims: Collection[str]) -> Iterator[str]:
    """The edges and coefficients of a changed axis that lie on a dimension of their own.

    They stay if fields lie on that dimension too, as fluxes do on interfaces.
    """
    variables = dataset.variables
    names: list[str] = []
    for name, variable in variables.items():
        if variable.ndim == 1 and variable.dims[0] in changed_dims:
            names += linked(variable, ["edges", "bounds", "formula_terms"])
            if name in _MIDPOINTS or set(_MIDPOINTS) & set(linked(variable, ["formula_terms"])):
                names += _INTERFACES
    used = {dim for variable in variables.values() if variable.ndim > 1 for dim in variable.dims}
    dims = {variables[n].dims for n in names if n in variables and variables[n].ndim == 1}
    dims = {(dim,) for (dim,) in dims if dim not in used and dim not in changed_dims}
    return (str(name) for name, variable in variables.items() if variable.dims in dims)
