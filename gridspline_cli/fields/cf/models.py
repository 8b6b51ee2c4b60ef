"""What we know of particular models' files, and how to tell whose a file is.

Models say much by bare names, where CF would use attributes: to ROMS, `Hz` is the thickness of its
layers and `mask_rho` its land. Elsewhere `Hz` may be a magnetic field. So the names by which a
variable is dropped or masked belong to a `Model`, and count only in a file that `models_of` finds
to be that model's. To add a model, add it to `MODELS`.

The names at the end of this file count in any dataset. They only help to find coordinates, dates
and levels, and are checked against the variable's shape, units or values where they are used.
"""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.fields.cf.attributes import linked


class Model(NamedTuple):
    """The signs of one model's files, and its habits. Each is a regular expression."""

    #: How a title or a source names it.
    title: str
    #: Dimensions that only it has. One of them is a sign.
    dims: str
    #: Variables that are typical of it. One may be chance, so it takes two to make a sign.
    variables: str
    #: Its cells' areas, widths, weights and map factors.
    measures: str = ""
    #: The thicknesses of its layers.
    thicknesses: str = ""
    #: The integers in which it repeats the dates of its time axis.
    date_parts: str = ""
    #: The components of vectors that it gives along the grid's axes.
    components: str = ""


WRF = Model(
    title="WRF|GEOGRID|METGRID|REAL_EM",
    dims=r"(west_east|south_north|bottom_top)\w*|soil_layers_stag|DateStrLen",
    variables=r"XL(AT|ONG)(_[MUVC])?|MAPFAC_\w+|ZN[UW]|PHB",
    measures=r"MAPFAC_\w+|MF_VX_INV|AREA2D|DX2D",
    thicknesses="R?DNW?|FN[MP]|DZS",
    components="[UV](10)?|UU|VV",
)
ROMS = Model(
    title="ROMS|CROCO",
    dims="(xi|eta)_(rho|u|v|psi)|s_(rho|w)|ocean_time",
    variables="(lat|lon)_(rho|psi)|Cs_[rw]|Vtransform|Vstretching|dndx|dmde",
    measures="pm|pn|dndx|dmde",
    thicknesses="Hz",
    components="[uv](bar|ice)?|[sb][uv]str",
)
NEMO = Model(
    title=r"NEMO|e?ORCA\w*|ocean [TUVW] grid",
    dims="time_counter|depth[tuvw]|nav_lev|[xy]_grid_[TUVW]",
    variables="nav_(lat|lon|lev)|time_counter|(gphi|glam|e1|e2|e1e2)[tuvf]|e3[tuvwf](_0|_1d)?|"
    "[tuvf]mask",
    measures="(e1|e2|e1e2)[tuvf]",
    thicknesses="e3[tuvwf](_0|_1d)?",
)
#: With its forerunner CCM, its offshoot E3SM, and the land model that shares its habits.
CAM = Model(
    title="CAM|CESM|CCSM|CCM|CLM|E3SM",
    dims="slat|slon|levgrnd",
    variables="hy[ab][mi]|date|datesec|[nm][ds]cur|mcdate|mcsec",
    measures="gw|w_stag",
    date_parts="(?i)datesec|[nm][ds]cur|mcdate|mcsec",
)
POP = Model(
    title="POP|CICE",
    dims=r"z_t(_150m)?|z_w(_top|_bot)?",
    variables="[TU](LAT|LONG?|AREA)|KM[TU]|D[XY][TU]|HT[NE]|HU[SW]",
    measures="[TU]AREA|D[XY][TU]|HT[NE]|HU[SW]",
    thicknesses="dzw?",
)
MOM = Model(
    title="MOM|GFDL",
    dims="[xy][tu]_ocean|s[tw]_ocean|[xy][hq]|z_[li]",
    variables=r"geol(at|on)(_[tcuv])?|area_?[tuv]|d[xy](t|Cu|Cv)",
    measures="area_?[tuv]|d[xy](t|Cu|Cv)",
    thicknesses="dz[tw]?",
)
MITGCM = Model(
    title="MITgcm|ECCO",
    dims="[XY][CG]|[XYZ]p1|Z[lu]|[ij]_g|k_(l|u|p1)",
    variables="[XY][CG]|hFac[CWS]|d[xy][CGFUV]|dr[CF]|rA[wsz]?",
    measures="d[xy][CGFUV]|rA[wsz]?",
    thicknesses="dr[CF]",
)
FV3 = Model(
    title="FV3|FV3GFS|UFS|GEOS",
    dims="pfull|phalf|grid_[xy]t",
    variables="del[pz]|[abp]k",
    thicknesses="del[pz]",
)
MODELS = (WRF, ROMS, NEMO, CAM, POP, MOM, MITGCM, FV3)

#: The global attributes that say what wrote a file. `history` may name any file that a tool read.
_TITLE_KEYS = ("title", "source", "source_id", "type", "model", "model_id", "description")


def models_of(dataset: xr.Dataset) -> list[Model]:
    """The models whose signs a dataset shows: usually one or none, but more for a coupled run.

    Any one sign will do, since a subset may have lost its global attributes or most of its
    variables. Coordinates that a variable names count, though they may have been left behind.
    """
    title = " ".join(str(v) for key, v in dataset.attrs.items() if str(key).lower() in _TITLE_KEYS)
    names = {*dataset.variables}
    names.update(*(linked(variable, ["coordinates"]) for variable in dataset.variables.values()))
    return [
        model
        for model in MODELS
        if re.search(rf"(?<![A-Za-z])({model.title})(?![A-Za-z])", title)
        or _count(model.dims, dataset.sizes)
        or _count(model.variables, names) > 1
    ]


def is_model_component(name: str, variable: xr.Variable) -> bool:
    """Whether a variable has a model's dimensions, and its name for a component along the grid."""
    return any(re.fullmatch(m.components, name) and _count(m.dims, variable.dims) for m in MODELS)


def _count(pattern: str, names: Iterable[Hashable]) -> int:
    return sum(bool(re.fullmatch(pattern, str(name))) for name in names)


# --- ROMS's land

#: What ROMS defines on land too: its grid, and the masks themselves.
_ROMS_GRID = r"(mask|wetdry_mask|lat|lon|x|y)_(rho|u|v|psi)|h|hraw|f|pm|pn|dndx|dmde|angle"


def roms_land_masks(dataset: xr.Dataset, name: str) -> tuple[str, ...]:
    """The masks for a variable of ROMS: that of its land, and that of cells that have fallen dry.

    They are 0 there, where the variable may hold zeros, or the height of the mud.
    """
    variable = dataset.variables[name]
    if re.fullmatch(_ROMS_GRID, name):
        return ()
    masks = {
        grid: tuple(
            mask_name
            for mask_name, rank in ((f"mask_{grid}", 2), (f"wetdry_mask_{grid}", 3))
            if (mask := dataset.variables.get(mask_name)) is not None
            and 2 <= mask.ndim <= rank
            and set(mask.dims) <= set(variable.dims)
        )
        for grid in ("rho", "u", "v", "psi")
    }
    grids = [grid for grid in masks if masks[grid]]
    # Some tools give all the grids the same dimensions.
    named = [grid for grid in grids if f"lon_{grid}" in linked(variable, ["coordinates"])]
    return next((masks[grid] for grid in named or grids), ())


def has_lost_roms_land(name: str, variable: xr.Variable) -> bool:
    """Whether a ROMS variable was packed into integers too small for its land's fill value."""
    dtype = np.dtype(variable.encoding.get("dtype", variable.dtype))
    is_on_grid = _count("xi_(rho|u|v|psi)", variable.dims)
    if not is_on_grid or dtype.kind != "i" or re.fullmatch(_ROMS_GRID, name):
        return False
    fills = np.ravel((variable.encoding | variable.attrs).get("_FillValue", 0))
    return fills.dtype.kind == "f" and bool((abs(fills) > np.iinfo(dtype).max + 1).any())


# --- Names of coordinates and dimensions

_PREFIX = r"([xtuvce]|nav_|geo|grid_?|grid_center_)?"
_SUFFIX = r"(2d|c|cell|edge|vertex|_\w{1,4})?"
#: True coordinates, in lower case: XLAT_M, nav_lon, lat_rho, TLONG, gphit, clat, latCell.
LATITUDE_NAMES = rf"{_PREFIX}lat(itude)?s?{_SUFFIX}|gphi[tuvf]"
LONGITUDE_NAMES = rf"{_PREFIX}lon(g|gitude)?s?{_SUFFIX}|glam[tuvf]"
#: What NEMO and ROMS write for the coordinates of nodes that they did not compute.
PLACEHOLDER_DEGREES = (0, -1)

#: A grid's x and y, in lower case and before any mark of a staggered copy: xi_u, srlon, x_2.
XY_DIMS = {
    "x": r"(n?[xi]|x[chqtu]|xgrid|xi|im|[nsr]*lon|longitude|west_east|easting|col(umn)?s?)",
    "y": r"(n?[yj]|y[chqtu]|ygrid|eta|jm|[nsr]*lat|latitude|south_north|northing|rows?)",
}
#: How the horizontal dimensions of WRF and of ROMS begin. They have no coordinate variables.
WRF_HORIZONTAL, ROMS_HORIZONTAL = ("west_east", "south_north"), ("xi_", "eta_")
#: The dimensions of cells' sides and corners, in WRF, ROMS and COSMO.
STAGGERED_DIMS = r".*_(stag|u|v|psi)|srl(at|on)"
#: The lists of cells in ICON, MPAS, FESOM and FVCOM, whose output often has no coordinates.
MESH_DIMS = ("ncells", "nedges", "nvertices", "nod2", "nod2d", "nele")

#: The text in which WRF spells out the date of each time, which often has no coordinate.
WRF_DATES = "Times"
#: The dates at which data hold, in lower case: ECMWF's, WRF's and MPAS's.
VALID_TIME_NAMES = ("valid_time", "times", "xtime")

# --- Names of model levels, for files that lack CF's `formula_terms`

#: The hybrid coefficients of CAM, ECHAM and CDO: at the middles of layers, and at their interfaces.
HYBRID_PAIRS = (("hyam", "hybm"), ("hyai", "hybi"))
#: The dimensions on which CDO keeps those pairs. No data lie on them.
CDO_HYBRID_DIMS = ("nhym", "nhyi")
#: The attributes by which NCAR's older files name the terms of their hybrid levels.
NCAR_TERM_KEYS = ("A_var", "B_var", "P0_var", "PS_var")
#: The logarithm of the surface pressure in Pa, which ECMWF stores in its place.
LOG_SURFACE_PRESSURE = "lnsp"
SURFACE_PRESSURES = ("PS", "ps", "aps", "sp", LOG_SURFACE_PRESSURE)
#: WRF's mass levels, and the staggered ones between them.
WRF_LEVELS = ("bottom_top", "bottom_top_stag")
#: For each of ROMS's level dimensions: the stretching curve, and the old name of its coordinate.
ROMS_LEVELS = {"s_rho": ("Cs_r", "sc_r"), "s_w": ("Cs_w", "sc_w")}
#: How the names of levels of any kind begin, in lower case.
LEVEL_PREFIXES = ("lev", "plev", "depth", "height", "altitude", *WRF_LEVELS, *ROMS_LEVELS)
