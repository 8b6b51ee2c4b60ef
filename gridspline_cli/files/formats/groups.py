"""Choosing one group of a NetCDF file or a Zarr store, with the variables that it needs of others.

A group is known by its absolute path, such as ``/data/ocean``. CF lets a variable's `coordinates`
and other links be paths too, absolute or relative, and a bare name may be that of an ancestor's
variable. The result is one flat dataset, whose links are plain names.
"""

import posixpath
import re
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path

import xarray as xr

from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.cf.attributes import LINKS, linked, text_attribute
from gridspline_cli.fields.cf.coordinates import HORIZONTAL, coordinate_kind, sphere_kind
from gridspline_cli.fields.cf.roles import data_names
from gridspline_cli.files.formats.lazy_array import dataset_of
from gridspline_cli.notes import note, warn

_ROOT = "/"
#: The links without whose variables a field's nodes could not be placed.
_FOLLOWED = (*LINKS, "formula_terms")


def open_group(
    path: Path, group: str | None, groups: list[str], opened: Callable[[str], xr.Dataset]
) -> xr.Dataset:
    """The `group` that was asked for; by default the root, or else the only group that has data.

    `groups` are the paths of all but the root. `opened` gives a group's own variables, by its path.
    """
    read_group = cache(opened)
    if group is None:
        chosen = _group_with_data(path, groups, read_group) if groups else _ROOT
    else:
        chosen = _ROOT + "/".join(filter(None, group.split("/")))
        if chosen not in (_ROOT, *groups):
            raise CallError(f"{path} has no group {chosen}; its groups are: {listing(groups)}")
    own = read_group(chosen)
    links = (linked(v, v.attrs.keys() & set(_FOLLOWED)) for v in own.variables.values())
    if not groups and not any("/" in name for names in links for name in names):
        return own
    return _FlatGroup(chosen, {_ROOT, *groups}, read_group).dataset()


def _group_with_data(path: Path, groups: list[str], read_group: Callable[[str], xr.Dataset]) -> str:
    if data_names(read_group(_ROOT)):
        note(f"the groups {listing(groups)} are left out; --group reads one")
        return _ROOT
    filled = [name for name in groups if data_names(read_group(name))]
    if len(filled) > 1:
        raise CallError(
            f"the data of {path} is in groups; choose with --group from {listing(filled)}"
        )
    if not filled:
        return _ROOT
    note(f"using the group {filled[0]} of {path}")
    return filled[0]


def _with_ancestors(group: str) -> list[str]:
    """A group, its parent, and so on to the root."""
    return [group] if group == _ROOT else [group, *_with_ancestors(posixpath.dirname(group))]


def _lacks_places(variables: Mapping[str, xr.Variable]) -> bool:
    """Whether there are fields, but no horizontal coordinate and no grid mapping."""
    return any(v.ndim > 1 for v in variables.values()) and not any(
        sphere_kind(name, v) or coordinate_kind(name, v) in HORIZONTAL or "grid_mapping" in v.attrs
        for name, v in variables.items()
    )


class _FlatGroup:
    """Gathers a group's variables, those that they name, and the coordinates of all their axes."""

    def __init__(
        self, group: str, groups: set[str], read_group: Callable[[str], xr.Dataset]
    ) -> None:
        self.group, self.groups, self.read_group = group, groups, read_group
        self.own = read_group(group)
        self.sizes = dict(self.own.sizes)
        #: The name in the result of each variable that has been taken, by its group and own name.
        self.names = {(group, str(name)): str(name) for name in self.own.variables}

    def dataset(self) -> xr.Dataset:
        variables: dict[str, xr.Variable] = {}
        self._gather(variables)
        if _lacks_places(variables):
            self._take_places()
            self._gather(variables)
        result = dataset_of(variables, {})
        for group in reversed(_with_ancestors(self.group)):
            result.attrs |= self.read_group(group).attrs
        result.encoding = dict(self.own.encoding)
        return result

    def _gather(self, variables: dict[str, xr.Variable]) -> None:
        """Add all that has been taken to `variables`."""
        while len(variables) < len(self.names):  # each variable may bring in others
            for (group, name), flat_name in list(self.names.items())[len(variables) :]:
                variables[flat_name] = self._relinked(group, name)

    def _take_places(self) -> None:
        """Take the 2-D latitude and longitude that a swath keeps, unnamed, in another group."""
        found: dict[str, list[str]] = {}
        fitting = []
        shapes = {variable.shape[-2:] for variable in self.own.variables.values()}
        for group in sorted(self.groups - {self.group}):
            variables = self.read_group(group).variables
            pair = {
                kind: str(name)
                for name, v in reversed(dict(variables).items())
                if v.ndim == 2 and (kind := sphere_kind(name, v))
                if v.shape in shapes or v.sizes.items() <= self.sizes.items()
            }
            if len(pair) == 2:
                found[group] = list(pair.values())
                if all(variables[n].sizes.items() <= self.sizes.items() for n in pair.values()):
                    fitting.append(group)
        if len(fitting) == 1:
            names = [self._take(name, fitting[0]) for name in found[fitting[0]]]
            note(f"using {' and '.join(sorted(map(str, names)))} of the group {fitting[0]}")
        elif found:
            note(
                f"the latitudes and longitudes in {listing(found)} are not used, as nothing ties "
                f"one pair of them to the axes of {self.group}"
            )

    def _relinked(self, group: str, name: str) -> xr.Variable:
        """A variable whose links are names in the result. What it needs is taken too."""
        variable = self.read_group(group).variables[name].copy(deep=False)
        for key in _FOLLOWED:
            if key in variable.attrs:
                text = text_attribute(variable, key)
                for link in linked(variable, [key]):
                    flat_name = self._take(link, group) or posixpath.basename(link)
                    whole_word = rf"(?<![^\s:,]){re.escape(link)}(?![^\s:,])"
                    text = flat_name.join(re.split(whole_word, text))
                variable.attrs[key] = text
        for dim in map(str, variable.dims):
            if dim not in self.names.values():
                self._take(dim, group)
        return variable

    def _take(self, link: str, start: str) -> str | None:
        """Add the variable that a link in the group `start` means, and give its name here."""
        if (found := self._find(link, start)) is None:
            return None
        if found not in self.names:
            group, name = found
            sizes = self.read_group(group).variables[name].sizes
            if any(self.sizes.get(dim, size) != size for dim, size in sizes.items()):
                if "/" in link:
                    warn(f"left out {link}, whose axes have other lengths than in {self.group}")
                return None
            self.sizes |= sizes
            while name in self.names.values():
                name = f"{posixpath.basename(group) or 'root'}_{name}"
            self.names[found] = name
        return self.names[found]

    def _find(self, link: str, start: str) -> tuple[str, str] | None:
        """The group and the name of the variable that a link in the group `start` means."""
        folder, name = posixpath.split(link)
        if folder:
            candidates = [posixpath.normpath(posixpath.join(start, folder))]
        else:
            candidates = _with_ancestors(start)
        for group in candidates:
            if group in self.groups and name in self.read_group(group).variables:
                return group, name
        return None
