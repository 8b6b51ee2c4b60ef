"""Every GRIB message comes back, under labels that say what it is."""

from itertools import product

import numpy as np
import pytest
from made_grib import layer, message, opened, write

MIDNIGHT = np.datetime64("2024-03-31", "s").astype(int)
CHANCE = {"productDefinitionTemplateNumber": 5, "probabilityType": 1, "scaleFactorOfUpperLimit": 1}


def optical_depth(nanometres):
    keys = {"productDefinitionTemplateNumber": 48, "parameterCategory": 20, "parameterNumber": 102}
    wave = {"scaleFactorOfFirstWavelength": 9, "scaledValueOfFirstWavelength": nanometres}
    return keys | {"aerosolType": 62000, "typeOfWavelengthInterval": 11} | wave


def firsts(dataset):
    return {name: variable.values.flat[0] for name, variable in dataset.items()}


def random_labels(rng):
    """Distinct (short name, level, member, start, step, period's length), with gaps among them."""
    labels = []
    for name in rng.choice(["t", "r", "sp", "tp", "sot"], 3, replace=False):
        levels = {"t": [850, 500, 0.5], "r": [850, 700], "sot": [1, 2, 3]}.get(name, [None])
        members = [[None], [0, 1, 2], [None, 1, 2]][rng.integers(3)]
        starts = [[0], [0, 6], [0, 12]][rng.integers(3)]
        lengths = [3, 6] if name == "tp" else [None]
        every = list(product([str(name)], levels, members, starts, [6, 12], lengths))
        labels += [every[k] for k in rng.permutation(len(every))[:8]]
    return [labels[k] for k in rng.permutation(len(labels))]


def labelled(value, edition, name, level, member, start, step, length):
    keys = {"dataTime": 100 * start}
    if member is not None:
        keys |= {"productDefinitionTemplateNumber": 11 if length else 1, "number": member}
    keys["paramId"] = {"t": 130, "r": 157, "sp": 134, "tp": 228228, "sot": 260360}[name]
    if name == "sot":
        keys |= layer(151, level - 1, level)
    elif level:
        keys |= {"typeOfFirstFixedSurface": 100, "scaleFactorOfFirstFixedSurface": 0}
        keys["scaledValueOfFirstFixedSurface"] = int(100 * level)
    elif name == "sp" and member is None and edition == 1:
        keys |= {"sample": "regular_ll_sfc_grib1", "deleteLocalDefinition": 1}
    if length:
        return message(value, **keys, stepType="accum", stepRange=f"{step - length}-{step}")
    return message(value, **keys, step=step)


@pytest.mark.parametrize("seed", range(12))
def test_every_message_of_a_random_file_comes_back_under_its_own_labels(cli, seed):
    rng = np.random.default_rng(seed)
    labels = random_labels(rng)
    messages = [labelled(k, rng.integers(1, 3), *own) for k, own in enumerate(labels)]
    write("a", *messages[::2])
    write("b", *messages[1::2])
    dataset, seen = opened(names=["a", "b"]), []
    is_ensemble = len({own[2] for own in labels} - {None}) > 1
    for variable in dataset.values():
        corner = variable[..., 0, 0].load()
        for index in np.argwhere(np.isfinite(corner.values)):
            node = dataset.isel(dict(zip(corner.dims, index, strict=True)))
            seen.append(int(corner.values[tuple(index)]))
            name, level, member, start, step, length = labels[seen[-1]]
            assert variable.GRIB_shortName == name
            assert node.valid_time == MIDNIGHT + 3600 * (start + step)
            assert "step" not in node.coords or node.step == step
            if is_ensemble:
                assert (node.number if "number" in corner.dims else None) == member
            if level:
                axis = next((d for d in corner.dims if d.startswith(variable.GRIB_typeOfLevel)), "")
                assert (node[axis] if axis else variable.GRIB_level[-1]) == level
            if length:
                owner = variable.attrs["coordinates"].split()[-1]
                unit = 1 if dataset[owner].units == "hours" else 3600
                assert np.ptp(node[dataset[owner].bounds].values) == length * unit
    assert sorted(seen) == list(range(len(labels)))


def test_a_run_with_no_number_stands_beside_its_ensemble(cli):
    members = (message(k, productDefinitionTemplateNumber=1, number=k, paramId=134) for k in (1, 2))
    write("a", message(7, paramId=134), *members)
    assert firsts(opened()) == {"sp": 1, "sp_deterministic": 7}


def test_wavelengths_are_named_only_where_they_differ(cli):
    write("a", *(message(nm, **optical_depth(nm)) for nm in (550, 865)))
    found = {name.split("_")[-1]: value for name, value in firsts(opened()).items()}
    assert found == {"wavelength550": 550, "wavelength865": 865}
    write("a", message(1, **optical_depth(550)))
    assert "wavelength" not in next(iter(opened()))


def test_models_are_parted_only_where_they_clash(cli):
    write("a", *(message(k, paramId=134, generatingProcessIdentifier=k) for k in (81, 96)))
    assert firsts(opened()) == {"sp_model81": 81, "sp_model96": 96}
    write("a", *(message(k, paramId=134, generatingProcessIdentifier=k, step=k) for k in (81, 96)))
    assert list(opened()) == ["sp"]


@pytest.mark.parametrize(
    ("keys", "name", "long_name", "units"),
    [
        (CHANCE | {"scaledValueOfUpperLimit": 2731}, "t_probability", "above 273.1 K", "%"),
        ({"productDefinitionTemplateNumber": 2, "derivedForecast": 4}, "t_spread", "spread", "K"),
        ({"productDefinitionTemplateNumber": 2, "derivedForecast": 0}, "t", "mean", "K"),
        ({"sample": "regular_ll_sfc_grib1", "marsType": "es"}, "t_spread", "deviation", "K"),
        ({"typeOfGeneratingProcess": 7}, "t_error", "Analysis error", "K"),
    ],
)
def test_what_is_derived_from_a_parameter_says_so(cli, keys, name, long_name, units):
    write("a", message(1, paramId=130, **keys))
    attrs = opened()[name].attrs
    assert long_name in attrs["long_name"]
    assert attrs["units"] == units
    assert ("standard_name" in attrs) == (name == "t")
    assert opened("t").t.long_name == attrs["long_name"]
