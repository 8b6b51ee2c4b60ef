"""Which variables a request applies to, and what is to be done with each.

A `Treatment` says how one variable is read and summed, and which outputs come of it. Data get the
request's scheme, derivatives and clipping; categories take the nearest node; coordinates and
formula terms get the scheme alone. `Selection` makes the treatments of all the data variables.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.recipe import Clip
from gridspline_cli.errors import CallError, DataError, GridsplineError, listing
from gridspline_cli.fields.cf.attributes import text_attribute
from gridspline_cli.fields.cf.models import has_lost_roms_land
from gridspline_cli.fields.cf.packing import (
    DEFAULT_FILLS,
    STORAGE,
    Packing,
    enum_members,
    is_category,
)
from gridspline_cli.fields.geolocation import vectors
from gridspline_cli.notes import note, warn
from gridspline_cli.planning import sources
from gridspline_cli.planning.checks import warn_of_land_masks, warn_of_variable
from gridspline_cli.planning.metadata import fresh_attributes, fresh_encoding
from gridspline_cli.planning.query import (
    VALUE,
    Derivative,
    Query,
    derivative_attributes,
    derivative_name,
    derivatives_along,
)
from gridspline_cli.planning.sources import CategoryCodec, Source, SphereCodec


@dataclass(frozen=True, eq=False)
class Treatment:
    """What is to be done with one variable: how it is read and summed, and what comes of it.

    It holds no points and no values, so one treatment serves every batch and every target grid.
    """

    name: str
    source: Source
    #: Each output, with its attributes and encoding but no values yet. There is one for each of
    #: `derivatives`, except that a latitude and a longitude come from one value.
    outputs: dict[str, tuple[dict[str, Any], dict[str, Any]]]
    derivatives: tuple[Derivative, ...] = (VALUE,)
    clip: Clip = None
    is_category: bool = False
    #: The source of its vertical coordinate and the dimension of its levels, if it leaves them.
    levels: tuple[Source, str] | None = None
    #: Whether the user is told what happened to its results.
    is_reported: bool = False

    def within(self, region: Mapping[str, slice]) -> "Treatment":
        """This treatment on a region of the carried axes."""
        levels = self.levels and (self.levels[0].within(region), self.levels[1])
        return replace(self, source=self.source.within(region), levels=levels)

    @property
    def lacks_fill_value(self) -> bool:
        """Whether the results are integers, with no number to mark a missing one."""
        return isinstance(self.source.codec, CategoryCodec) and self.source.codec.fill is None

    def with_fill_value(self) -> "Treatment":
        """This treatment, able to give missing results.

        The fill value is NetCDF's default. If that may be a real code, the type is widened.
        """
        codec = self.source.codec
        if not isinstance(codec, CategoryCodec) or codec.fill is not None:
            return self
        dtype = np.dtype(np.int8) if codec.dtype.kind == "b" else codec.dtype
        ((name, (attrs, encoding)),) = self.outputs.items()
        is_unsure = "flag_masks" in attrs or "_Unsigned" in attrs
        if is_unsure or DEFAULT_FILLS[dtype.str[1:]] in np.ravel(attrs.get("flag_values", ())):
            dtype = np.dtype(f"i{min(2 * dtype.itemsize, 8)}")
            attrs = {key: value for key, value in attrs.items() if key != "_Unsigned"}
        fill = dtype.type(
            DEFAULT_FILLS[dtype.str[1:]] if dtype == codec.dtype else np.iinfo(dtype).min
        )
        source = replace(self.source, codec=replace(codec, dtype=dtype, fill=fill))
        outputs = {name: ({**attrs, "_FillValue": fill}, encoding)}
        return replace(self, source=source, outputs=outputs)


def data_treatment(query: Query, name: str, keys: list[str]) -> Treatment:
    """The treatment of a data variable that has these coordinates, with its derivatives."""
    variable = query.grid.dataset.variables[name]
    if is_category(variable) or name in query.categories:
        return replace(_category_treatment(query, name, variable), is_reported=True)
    source = sources.data_source(query, name)
    wanted = derivatives_along(keys, query)
    attrs, encoding = fresh_attributes(variable), fresh_encoding(variable)
    if source.codec.dtype.kind == "f":
        encoding["_FillValue"] = np.nan
    outputs = {name: (attrs, encoding)}
    along = [query.coordinates[key] for key in keys]
    for derivative in wanted[1:]:
        nu = tuple(map(derivative.count, keys))
        output = derivative_name(name, [c.name for c in along], nu)
        outputs[output] = derivative_attributes(name, attrs, along, nu), encoding
    return Treatment(name, source, outputs, tuple(wanted), query.options.bounds, is_reported=True)


def support_treatment(query: Query, name: str, variable: xr.Variable) -> Treatment:
    """The treatment of a coordinate or a formula's term, to which no clip or derivative applies."""
    if is_category(variable):
        return _category_treatment(query, name, variable)
    outputs = {name: (fresh_attributes(variable), fresh_encoding(variable))}
    return Treatment(name, sources.supporting_source(query, name, variable), outputs)


def lat_lon_treatment(query: Query, lat: str, lon: str) -> Treatment:
    """The one treatment of an auxiliary latitude and longitude, which are summed on the sphere."""
    first, second = (
        support_treatment(query, n, query.grid.dataset.variables[n]) for n in (lat, lon)
    )
    packings = first.source.codec.packings + second.source.codec.packings
    source = replace(
        first.source,
        inputs=first.source.inputs + second.source.inputs,
        codec=SphereCodec(packings, first.source.codec.dtype),
    )
    return replace(first, source=source, outputs=first.outputs | second.outputs)


def _category_treatment(query: Query, name: str, variable: xr.Variable) -> Treatment:
    source = sources.nearest_source(query, name, variable)
    (packing,), dtype = source.codec.packings, variable.dtype.newbyteorder("=")
    attrs, encoding = fresh_attributes(variable), fresh_encoding(variable)
    if members := enum_members(variable):
        numbers = np.array(list(members.values()), dtype)
        attrs = {"flag_values": numbers, "flag_meanings": " ".join(members)} | attrs
    if dtype.kind in "biu" and (packing.scale, packing.offset) in ((None, None), (1, 0)):
        attrs |= {key: variable.attrs[key] for key in STORAGE if key in variable.attrs}
        is_marked = ("_FillValue" in attrs or "missing_value" in attrs) and packing.fills
        fill = np.array(packing.fills[0]).astype(dtype)[()] if is_marked else None
        source = replace(source, codec=CategoryCodec((packing,), dtype, fill=fill))
    elif variable.encoding.get("_FillValue") is not None:  # integers that xarray made floats
        keys = {"dtype", *STORAGE} & set(variable.encoding)
        encoding |= {key: variable.encoding[key] for key in keys}
    treatment = Treatment(name, source, {name: (attrs, encoding)}, is_category=True)
    return treatment.with_fill_value() if packing.may_have_holes else treatment


# --- The pairs of ``--vector``, and what each result says of its direction


def pairs_to_turn(
    query: Query, treatments: Mapping[str, Treatment], obstacles: Mapping[str, str]
) -> list[tuple[str, str]]:
    """The (x, y) components that are to be turned. `obstacles` says why a variable was skipped."""
    pairs = []
    for words in query.options.vectors:
        x, y = (query.grid.names.roles.asked([word])[0] for word in words)
        if not _needs_turning(query, x, y):
            continue
        for name in (x, y):
            found = treatments.get(name)
            if name in obstacles:
                raise CallError(f"--vector {x},{y}: {name} was skipped, since {obstacles[name]}")
            if not found or found.is_category or found.source.components > 1:
                raise CallError(f"--vector {x},{y}: {name} is not a real field of this result")
        pairs.append((x, y))
    return pairs


def with_directions(
    query: Query, treatments: Mapping[str, Treatment], pairs: list[tuple[str, str]]
) -> dict[str, Treatment]:
    """The treatments, with attributes that say which way each component points.

    Components that leave their grid unturned get a warning. A result on the grid's own axes is
    still that grid's, and its components with it.
    """
    changed = {}
    for x, y in pairs:
        changed[x] = vectors.turned_attributes(treatments[x].outputs[x][0], "east")
        changed[y] = vectors.turned_attributes(treatments[y].outputs[y][0], "north")
    is_grid_relative = query.lookup.geolocation.is_grid_relative
    names = [n for n in treatments if query.true and n not in changed and is_grid_relative(n)]
    if names:
        warn(
            f"{listing(names)}: these components lie along the grid's axes, not east and north; "
            "--vector U,V turns a pair"
        )
        changed |= {n: vectors.unturned_attributes(treatments[n].outputs[n][0]) for n in names}
    return dict(treatments) | {
        n: replace(t, outputs=t.outputs | {n: (changed[n], t.outputs[n][1])})
        for n, t in treatments.items()
        if n in changed
    }


def _needs_turning(query: Query, x: str, y: str) -> bool:
    """Whether a pair lies along a grid that may be turned. One that cannot be mended is refused."""
    pair = {name: query.grid.dataset.variables[name] for name in (x, y)}
    if any(map(vectors.is_left_unturned, pair.values())):
        raise DataError(
            f"{x} and {y} lie along the axes of the grid that they were interpolated from, so they "
            "cannot be turned here; give --vector when you resample that grid"
        )
    if not query.lookup.geolocation.names:
        if not query.grid.names.has_true_axes:
            raise CallError("--vector needs a grid's true coordinates; --crs may give them")
        note(f"{x} and {y} need no turning: the grid's axes point east and north")
        return False
    if any(vectors.is_east_or_north(name, variable) for name, variable in pair.items()):
        warn(
            f"{x} and {y} are not turned, since their attributes say that they point east and "
            "north already; if they lie along the grid, correct those"
        )
        return False
    standard_names = (text_attribute(variable, "standard_name") for variable in pair.values())
    if vectors.are_swapped(x, y) or vectors.are_swapped(*standard_names):
        raise CallError(f"--vector takes the component along x first; give {y},{x}")
    return True


# --- Selecting the data variables


def keys_of(query: Query, variable: xr.Variable) -> list[str]:
    """The query's coordinates that a variable has, in the order of its dimensions."""
    dims = list(map(str, variable.dims))
    by_dim = {dim: [dim] for dim in query.dims}
    if query.true and (found := query.lookup.geolocation.georeference(dims, variable)):
        by_dim[min(found.dims, key=dims.index)] = query.true
    if levels := query.levels_of(variable):
        by_dim[levels.level_dim] = [str(query.vertical)]
    return [key for dim in dims for key in by_dim.get(dim, ())]


class Selection:
    """The treatments of those of the data variables `names` that the query can be applied to.

    The others are skipped with a note, or with a warning if they were asked for by name. If none
    is left, the first one's obstacle is the error.
    """

    def __init__(self, query: Query, names: Sequence[str]) -> None:
        self.query, self.dataset = query, query.grid.dataset
        self._levels: dict[object, Source] = {}
        self._obstacles: dict[str, str] = {}
        self.treatments = self._without_shadowed(self._usable(self._without_inputs(names)))
        #: The pairs of components to turn east and north.
        self.vectors = pairs_to_turn(query, self.treatments, self._obstacles)
        self._tell()
        self.treatments = with_directions(query, self.treatments, self.vectors)

    def _without_inputs(self, names: Sequence[str]) -> list[str]:
        """The names, less the vertical coordinate's and those of Hermite derivatives."""
        query = self.query
        names = [
            n for n in names if not query.vertical or n != query.lookup.name_of(query.vertical)
        ]
        if not query.options.hermite or query.grid.names.asked:
            return names
        pattern = "|".join(rf"d[0-9]*{re.escape(name)}_d.+" for name in names)
        return [name for name in names if not re.fullmatch(pattern, name)]

    def _usable(self, names: list[str]) -> dict[str, Treatment]:
        usable, skipped = {}, dict[str, list[str]]()
        first_obstacle = None
        # A bound that is meant for the data would ruin the surface pressure beside them.
        is_clipped, asked = self.query.options.bounds is not None, self.query.grid.names.asked
        terms = self.query.lookup.levels.terms_of(names) - set(asked) if is_clipped else set()
        for name in names:
            try:
                levels = self._checked_levels(name)
            except GridsplineError as obstacle:
                first_obstacle = first_obstacle or type(obstacle)(f"{name}: {obstacle}")
                self._obstacles[name] = str(obstacle)
                skipped.setdefault(str(obstacle), []).append(name)
                continue
            keys = keys_of(self.query, self.dataset.variables[name])
            found = data_treatment(self.query, name, keys)
            usable[name] = replace(found, levels=levels, clip=None if name in terms else found.clip)
        if not usable:
            raise first_obstacle or CallError(f"no variable is a field along {self.query.listing}")
        for reason, group in skipped.items():
            (warn if asked else note)(f"skipped {listing(group)}: {reason}")
        return usable

    def _checked_levels(self, name: str) -> tuple[Source, str] | None:
        """A variable's `Treatment.levels`; raises whatever keeps the query from applying to it."""
        query, variable = self.query, self.dataset.variables[name]
        locator, levels = sources.locator_of(query, variable), query.levels_of(variable)
        handled = {*query.dims, *(locator.dims if locator else ())}
        handled |= {levels.level_dim} if levels else set()
        if stray := [d for d in variable.dims if d in query.replaced_dims - handled]:
            keys = query.true if stray[0] in query.horizontal_dims else [str(query.vertical)]
            lacking = " and ".join(map(query.lookup.name_of, keys))
            raise DataError(f"there is no {lacking} on {listing(stray)}")
        if levels is None:
            return None
        if variable.dtype.kind == "c":
            raise CallError(f"complex values cannot be interpolated to {levels.name}")
        # The coordinate has the precision of the results, which says how near a level is on it.
        dtype = np.dtype(query.options.dtype or Packing.of(variable).dtype)
        key = levels, dtype, query.grid.names.roles.land_mask(name)
        source = self._levels.get(key) or sources.levels_source(query, levels, name, dtype)
        placed = source.locator.dims if source.locator and locator else ()
        if foreign := [dim for dim in levels.dims if dim not in (*variable.dims, *placed)]:
            raise DataError(
                f"{levels.name} lies on other axes ({listing(foreign)}); staggered variables need "
                "true latitudes and longitudes too"
            )
        return self._levels.setdefault(key, source), levels.level_dim

    def _without_shadowed(self, treatments: dict[str, Treatment]) -> dict[str, Treatment]:
        """The treatments, less those of variables that have the name of a new derivative."""
        derived = {output for t in treatments.values() for output in list(t.outputs)[1:]}
        if replaced := [name for name in treatments if name in derived]:
            note(f"skipped {listing(replaced)}: the new derivatives take their names")
        return {name: t for name, t in treatments.items() if name not in derived}

    def _tell(self) -> None:
        """Give the notes and warnings about the variables, each kind in one line."""
        query, treatments = self.query, self.treatments
        if names := [name for name, t in treatments.items() if t.is_category]:
            holds, take = ("holds", "it takes") if len(names) == 1 else ("hold", "they take")
            note(f"{listing(names)} {holds} flags or categories: {take} the nearest node")
        for name in (name for name, t in treatments.items() if not t.is_category):
            warn_of_variable(name, self.dataset.variables[name], query.options.memory_bytes)
        self._warn_of_land()
        jumping = {
            f"{query.lookup.name_of(key)} above order {query.scheme(key).m}"
            for t in treatments.values()
            for derivative in t.derivatives
            for key in derivative
            if derivative.count(key) > query.scheme(key).m
        }
        if jumping:
            warn(f"derivatives along {listing(sorted(jumping))} jump between cells")

    def _warn_of_land(self) -> None:
        """Name the variables that are masked as ROMS's land, and those whose land is unknown."""
        roles, variables = self.query.grid.names.roles, self.dataset.variables
        masks = {name: roles.land_mask(name) for name in self.treatments}
        warn_of_land_masks(
            {n: masks[n] for n, t in self.treatments.items() if t.source.codec.has_land_mask}
        )
        if names := [n for n in masks if not masks[n] and has_lost_roms_land(n, variables[n])]:
            warn(
                f"{listing(names)}: land is taken for water, as ROMS's mask is not here; give the "
                "whole dataset, with mask_rho, mask_u and mask_v"
            )
