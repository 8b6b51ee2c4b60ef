"""Refusing files that fit together by their nodes, though the nodes mean other places in each."""

import pickle
from collections.abc import Hashable

import numpy as np

from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.fields.cf.attributes import linked
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.fields.geolocation.grid_mapping import (
    PROJ_KEYS,
    WKT_KEYS,
    GridMapping,
    declared_texts,
    grid_mapping,
    is_mapping,
)
from gridspline_cli.fields.geolocation.same_projection import is_same_projection
from gridspline_cli.fields.options import Options
from gridspline_cli.files.inputs.join_members import JoinMember, Parts

#: Two files' coefficients agree to this share of the largest, which is a few roundings of float32.
_SAME_COEFFICIENT = 1e-6


def require_one_projection(members: list[JoinMember]) -> None:
    """Refuse files that differ in the projection of one variable, or in one grid mapping.

    The joined field keeps only the first file's. A file that declares none takes the others', and
    files that store their latitudes and longitudes are compared by those instead.
    """
    distinct: dict[Hashable, JoinMember] = {}
    for member in members:
        distinct.setdefault(_declarations(member), member)
    if len(distinct) == 1:
        return
    firsts: dict[str | None, tuple[JoinMember, GridMapping]] = {}
    for member in distinct.values():
        for name, mapping in _mappings(member).items():
            first, expected = firsts.setdefault(name, (member, mapping))
            if mapping.is_declared_as(expected) or (first.latlon_names and member.latlon_names):
                continue
            ours, theirs = (Geolocation(Grid(m.dataset, Options())) for m in (first, member))
            if not is_same_projection(ours, expected, theirs, mapping):
                raise DataError(
                    f"{first.path} and {member.path} differ in projection, so they cannot be "
                    "joined; `gridspline resample --like` puts one on the other's grid"
                )


def require_same_coefficients(name: str, parts: Parts) -> None:
    """Refuse files that give other values of a term in the formula of their levels."""
    (first_path, first), *others = parts.items()
    expected = coordinate_values(first)
    slack = _SAME_COEFFICIENT * np.abs(np.nan_to_num(expected)).max(initial=0)
    for path, part in others:
        if (np.abs(coordinate_values(part) - expected) > slack).any():
            raise DataError(f"{first_path} and {path} are on different levels: {name} differs")


def _declarations(member: JoinMember) -> Hashable:
    """All that a file says of projections, so that a long series need not be compared by file."""
    keys, variables = WKT_KEYS + PROJ_KEYS, member.dataset.variables
    said = [
        (name, v.attrs if is_mapping(v) else declared_texts(v.attrs, keys))
        for name, v in variables.items()
    ]
    links = [linked(variables[name], ["grid_mapping"]) for name in member.data_names]
    return pickle.dumps((said, links, declared_texts(member.dataset.attrs, keys)))


def _mappings(member: JoinMember) -> dict[str | None, GridMapping]:
    """A file's projections, by the names of the variables that have them or declare them."""
    lookup, found = AxisLookup(member.dataset, []), dict[str | None, GridMapping]()
    for name in member.data_names:
        if mapping := grid_mapping(lookup, member.dataset.variables[name], None):
            found[name] = found[mapping.name] = mapping
    return found
