"""Variables that belong to a grid's cells, and so cannot be carried to other cells by a spline.

Halving the cells would leave each with the area of the old one, and the weights would sum to twice
what they did. Such variables are dropped with a note, as a wrong one is worse than none.
"""

import re
from collections.abc import Collection, Iterator

import xarray as xr

from gridspline_cli.fields.cf import coded_dates
from gridspline_cli.fields.cf.attributes import bounds_of, formula_terms, linked, text_attribute
from gridspline_cli.fields.cf.coordinate_kinds import coordinate_kind, kind_from_name
from gridspline_cli.fields.cf.units import is_time_since, units_of
from gridspline_cli.fields.cf.variable_roles import is_text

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
    return is_named or coded_dates.declares_coded_dates(variable)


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
