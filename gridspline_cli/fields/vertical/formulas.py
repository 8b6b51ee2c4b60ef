"""The formulas that place model levels: those of CF's appendix D, and WRF's.

Each function takes blocks of its terms that broadcast against each other, in Pa and m. Terms of one
level or one surface are combined first, so that few operations run over a whole block.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Array

#: The attributes of each quantity as an axis. With these, CDO knows the kind of the levels.
ATTRIBUTES: dict[str, dict[str, Any]] = {
    name: {
        "standard_name": standard_name,
        "long_name": long_name,
        "units": units,
        "positive": positive,
        "axis": "Z",
    }
    for name, standard_name, long_name, units, positive in [
        ("pressure", "air_pressure", "pressure", "Pa", "down"),
        ("altitude", "altitude", "altitude above mean sea level", "m", "up"),
        ("height", "height", "height above the ground", "m", "up"),
        ("depth", "depth", "depth below mean sea level", "m", "down"),
    ]
}

#: The units in which the formulas take their terms. Other terms are taken as they are stored.
TERM_UNITS = {
    **dict.fromkeys(("ps", "p0", "ptop", "ap", "P", "PB"), "Pa"),
    **dict.fromkeys(("orog", "ztop", "zsurf1", "zsurf2", "eta", "depth", "depth_c", "HGT"), "m"),
}
#: Terms that a dataset may leave out: the models' usual reference pressure, and a top at vacuum.
DEFAULTS = {"p0": 100000.0, "ptop": 0.0}
#: The acceleration by which WRF itself turns geopotential into height.
WRF_GRAVITY = 9.81


class Formula(NamedTuple):
    """How one quantity follows from the terms."""

    function: Callable[..., Array]
    #: The names of the function's arguments, as CF's `formula_terms` spells them in lower case.
    terms: tuple[str, ...]
    #: The formula in words, with a place for the name of each term's variable.
    text: str


def _formula(function: Callable[..., Array], terms: str, text: str) -> Formula:
    return Formula(function, tuple(terms.split()), text)


def _plus(fresh: Array, term: Array) -> Array:
    """`fresh + term`, in place if it fits, which saves allocating a block."""
    fits = np.broadcast_shapes(fresh.shape, term.shape) == fresh.shape
    if fits and np.result_type(fresh, term) == fresh.dtype:
        return np.add(fresh, term, out=fresh)
    return fresh + term


def _ln_pressure(p0: Array, lev: Array) -> Array:
    return p0 * np.exp(-lev)


def _sigma_pressure(sigma: Array, ps: Array, ptop: Array) -> Array:
    return _plus(sigma * (ps - ptop), ptop)


def _hybrid(a: Array, b: Array, surface: Array) -> Array:
    return _plus(b * surface, a)


def _hybrid_with_p0(a: Array, b: Array, ps: Array, p0: Array) -> Array:
    return _hybrid(a * p0, b, ps)


def _hybrid_above_ground(a: Array, b: Array, orog: Array) -> Array:
    return _hybrid(a, b - 1, orog)


def _sleve(a: Array, b1: Array, b2: Array, ztop: Array, zsurf1: Array, zsurf2: Array) -> Array:
    return _plus(_hybrid(a * ztop, b1, zsurf1), b2 * zsurf2)


def _sleve_above_ground(a: Array, b1: Array, b2: Array, *heights: Array) -> Array:
    return _sleve(a, b1 - 1, b2 - 1, *heights)


def _ocean_sigma(sigma: Array, eta: Array, depth: Array) -> Array:
    return _plus(sigma * (depth + eta), eta)


def _ocean_s(s: Array, eta: Array, depth: Array, a: Array, b: Array, depth_c: Array) -> Array:
    a = np.maximum(a, 1e-12)  # without stretching, both ratios tend to a limit
    surface = np.sinh(a * s) / np.sinh(a)
    bottom = np.tanh(a * (s + 0.5)) / (2 * np.tanh(0.5 * a)) - 0.5
    at_rest = _hybrid(depth_c * s, (1 - b) * surface + b * bottom, depth - depth_c)
    return _plus(eta * (1 + s), at_rest)


def _ocean_g1(s: Array, c: Array, eta: Array, depth: Array, depth_c: Array) -> Array:
    at_rest = _hybrid(depth_c * s, c, depth - depth_c)
    return _plus(at_rest * (1 + eta / depth), eta)


def _ocean_g2(s: Array, c: Array, eta: Array, depth: Array, depth_c: Array) -> Array:
    stretched = _hybrid(depth_c * s, c, depth)
    return _plus(stretched * ((eta + depth) / (depth_c + depth)), eta)


def _wrf_altitude(ph: Array, phb: Array) -> Array:
    return (ph + phb) / WRF_GRAVITY


def _wrf_height(ph: Array, phb: Array, hgt: Array) -> Array:
    return _plus(_wrf_altitude(ph, phb), -hgt)


def _wrf_mass_altitude(
    ph_below: Array, phb_below: Array, ph_above: Array, phb_above: Array
) -> Array:
    return _plus(ph_below + ph_above, phb_below + phb_above) / (2 * WRF_GRAVITY)


def _wrf_mass_height(hgt: Array, *geopotentials: Array) -> Array:
    return _plus(_wrf_mass_altitude(*geopotentials), -hgt)


def _downward(altitude: Callable[..., Array], *terms: Array) -> Array:
    z = altitude(*terms)
    return np.negative(z, out=z)


def _ocean(function: Callable[..., Array], terms: str, name: str) -> dict[str, Formula]:
    """An ocean formula gives the height over the datum, which is mean sea level."""
    text = f"{name} of " + ", ".join(f"{{{term}}}" for term in terms.split())
    return {
        "altitude": _formula(function, terms, text),
        "depth": _formula(partial(_downward, function), terms, text),
    }


class LevelKind(NamedTuple):
    """One way of placing levels."""

    #: What to call such levels; empty if they do not follow the terrain.
    description: str
    formulas: dict[str, Formula]


HYBRID_PRESSURE = "atmosphere_hybrid_sigma_pressure_coordinate"
#: CF has one name for two forms of hybrid pressure. This stands for the one with `ap`.
HYBRID_PRESSURE_AP = f"{HYBRID_PRESSURE} with ap"
WRF_MASS, WRF_STAGGERED = "WRF's mass levels", "WRF's staggered levels"
_SIGMA = "{ptop} + {sigma} * ({ps} - {ptop})"
_SLEVE_TERMS = "a b1 b2 ztop zsurf1 zsurf2"
_SLEVE = "{a} * {ztop} + {b1} * {zsurf1} + {b2} * {zsurf2}"
_AROUND = "PH_below PHB_below PH_above PHB_above"
_BETWEEN = "({PH_below} + {PHB_below}) / g between staggered levels"

#: By CF's standard name, where there is one.
KINDS = {
    "atmosphere_ln_pressure_coordinate": LevelKind(
        "", {"pressure": _formula(_ln_pressure, "p0 lev", "{p0} * exp(-{lev})")}
    ),
    "atmosphere_sigma_coordinate": LevelKind(
        "sigma", {"pressure": _formula(_sigma_pressure, "sigma ps ptop", _SIGMA)}
    ),
    HYBRID_PRESSURE: LevelKind(
        "hybrid", {"pressure": _formula(_hybrid_with_p0, "a b ps p0", "{a} * {p0} + {b} * {ps}")}
    ),
    HYBRID_PRESSURE_AP: LevelKind(
        "hybrid", {"pressure": _formula(_hybrid, "ap b ps", "{ap} + {b} * {ps}")}
    ),
    "atmosphere_hybrid_height_coordinate": LevelKind(
        "hybrid",
        {
            "altitude": _formula(_hybrid, "a b orog", "{a} + {b} * {orog}"),
            "height": _formula(_hybrid_above_ground, "a b orog", "{a} + ({b} - 1) * {orog}"),
        },
    ),
    "atmosphere_sleve_coordinate": LevelKind(
        "terrain-following",
        {
            "altitude": _formula(_sleve, _SLEVE_TERMS, _SLEVE),
            "height": _formula(
                _sleve_above_ground, _SLEVE_TERMS, _SLEVE + " - {zsurf1} - {zsurf2}"
            ),
        },
    ),
    "ocean_sigma_coordinate": LevelKind(
        "sigma", _ocean(_ocean_sigma, "sigma eta depth", "the ocean sigma formula")
    ),
    "ocean_s_coordinate": LevelKind(
        "terrain-following", _ocean(_ocean_s, "s eta depth a b depth_c", "the ocean s formula")
    ),
    "ocean_s_coordinate_g1": LevelKind(
        "terrain-following", _ocean(_ocean_g1, "s c eta depth depth_c", "the ocean g1 formula")
    ),
    "ocean_s_coordinate_g2": LevelKind(
        "terrain-following", _ocean(_ocean_g2, "s c eta depth depth_c", "the ocean g2 formula")
    ),
    WRF_MASS: LevelKind(
        "terrain-following",
        {
            "pressure": _formula(np.add, "P PB", "{P} + {PB}"),
            "altitude": _formula(_wrf_mass_altitude, _AROUND, _BETWEEN),
            "height": _formula(_wrf_mass_height, f"HGT {_AROUND}", _BETWEEN + ", less {HGT}"),
        },
    ),
    WRF_STAGGERED: LevelKind(
        "terrain-following",
        {
            "altitude": _formula(_wrf_altitude, "PH PHB", "({PH} + {PHB}) / g"),
            "height": _formula(_wrf_height, "PH PHB HGT", "({PH} + {PHB}) / g - {HGT}"),
        },
    ),
}
