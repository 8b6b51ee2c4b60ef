"""What a GRIB message holds: its parameter, and all else that tells it from others of that.

One parameter's number serves for an amount, its probability and its spread, for every wavelength,
and for every model. Keys elsewhere in the header say which is meant.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from gridspline_cli.files.formats.grib.header import GribHeader

#: What describes a parameter. These are kept as attributes, under cfgrib's names.
_DESCRIPTIVE_KEYS = ("paramId", "shortName", "cfVarName", "cfName", "name", "units", "centre")
#: The numbers of a parameter that ecCodes' tables lack, in each edition.
_NUMBER_KEYS = {
    1: ("table2Version", "indicatorOfParameter"),
    2: ("discipline", "parameterCategory", "parameterNumber"),
}
#: WMO's table gives its bare number, or one of these words, for a parameter that it lacks.
_DESCRIBED = re.compile(r"(?!unknown|reserved|missing).*[a-z]", re.I)
#: Keys that make different quantities of one parameter, each with the word that names its value.
_VARIANT_KEYS = {
    "percentileValue": "percentile",
    "derivedForecast": "statistic",
    "probabilityType": "probability",
    "lowerLimit": "lower",
    "upperLimit": "upper",
    "constituentType": "constituent",
    "aerosolType": "aerosol",
    "directionNumber": "direction",
    "frequencyNumber": "frequency",
}
#: More such keys. A name takes only those in which its messages differ.
_TRAIT_KEYS = {
    "typeOfStatisticalProcessing": "process",
    "quantileValue": "quantile",
    "clusterIdentifier": "cluster",
    "clusterNumber": "cluster",
    "spatialProcessing": "spatial",
    "statisticalProcess": "statistic",
    "tileIndex": "tile",
    "attributeOfTile": "attribute",
    "modeNumber": "mode",
    "sourceSinkChemicalPhysicalProcess": "source",
    "partitionNumber": "partition",
    "waveDirectionNumber": "direction",
    "waveFrequencyNumber": "frequency",
    "channelNumber": "channel",
}
#: The same for scaled numbers, with the factor that gives nanometres, micrometres or seconds.
_SCALED_TRAITS = {
    "FirstWavelength": ("wavelength", 1e9),
    "SecondWavelength": ("to", 1e9),
    "FirstSize": ("size", 1e6),
    "SecondSize": ("upto", 1e6),
    "CentralWaveNumber": ("wavenumber", 1),
    "LowerWavePeriodLimit": ("period", 1),
    "UpperWavePeriodLimit": ("until", 1),
}
#: Keys that tell where a message comes from. They may change along one series, as from analysis
#: to forecast, so they only part messages that would otherwise be in one place.
_ORIGIN_KEYS = {
    "centre": "",
    "marsType": "",
    "experimentVersionNumber": "expver",
    "systemNumber": "system",
    "methodNumber": "method",
    "typeOfEnsembleForecast": "ensemble",
    "typeOfGeneratingProcess": "process",
    "generatingProcessIdentifier": "model",
    "subCentre": "subcentre",
    "satelliteNumber": "satellite",
    "instrumentType": "instrument",
    "productDefinitionTemplateNumber": "template",
}

#: The event of each type of probability (WMO's code table 4.9).
_EVENTS = {
    0: "below {lower}",
    1: "above {upper}",
    2: "between {lower} and {upper}",
    3: "above {lower}",
    4: "below {upper}",
    5: "equal to {lower}",
    6: "above normal",
    7: "near normal",
    8: "below normal",
}
#: For each statistic of an ensemble (table 4.7): a word for the name if it is not a value of the
#: parameter, its description, and its units, where {} stands for the parameter's.
_STATISTICS = {
    **dict.fromkeys((0, 1), ("", "Ensemble mean", "{}")),
    2: ("spread", "Ensemble standard deviation", "{}"),
    3: ("spread", "Normalized ensemble standard deviation", "1"),
    4: ("spread", "Ensemble spread", "{}"),
    5: ("index", "Large anomaly index", "1"),
    6: ("", "Cluster mean", "{}"),
    7: ("spread", "Ensemble interquartile range", "{}"),
    8: ("", "Ensemble minimum", "{}"),
    9: ("", "Ensemble maximum", "{}"),
    10: ("variance", "Ensemble variance", "({})**2"),
}
#: The same statistics by ECMWF's type, which is all that edition 1 has.
_MARS_STATISTICS = {"em": 0, "taem": 0, "es": 2, "ses": 2, "taes": 2}
#: The generating processes (table 4.3) whose fields are the errors of a parameter.
_ERRORS = {6: "Forecast error", 7: "Analysis error"}
#: ecCodes' tables have some probabilities and spreads as parameters of their own.
_SAYS_SO = re.compile(r"probab|spread|deviation|variance|error", re.I)


class GribQuantity(NamedTuple):
    """What a message's numbers are, if they are derived from its parameter's."""

    #: Such as "probability" or "spread"; "" if they are values of the parameter all the same.
    word: str
    long_name: str | None
    units: str | None


def identity_of(header: GribHeader) -> Any:
    """What is equal for messages of one parameter, and quick to find."""
    return header["paramId"] or _unknown_name(header)


def parameter_of(header: GribHeader) -> dict[str, Any]:
    """What ecCodes' tables say of the parameter. It has a name even if they lack it."""
    known = {key: header.get(key, "unknown") for key in _DESCRIPTIVE_KEYS}
    known = {key: value for key, value in known.items() if value not in ("unknown", "~")}
    # ecCodes knows many parameters only on some kinds of level. WMO's table describes them on all.
    is_wmos = header["edition"] == 2 and all(header[f"{key}:int"] < 192 for key in _NUMBER_KEYS[2])
    if "name" not in known and is_wmos and _DESCRIBED.match(header.text("parameterName")):
        known |= {"name": header.text("parameterName"), "units": header.text("parameterUnits")}
    known.setdefault("shortName", _unknown_name(header))
    known.setdefault("cfVarName", known["shortName"])
    return known


def variant_of(header: GribHeader) -> str:
    """Such as "percentile90"; mostly empty."""
    return "_".join(_words(header, _VARIANT_KEYS).values())


def traits_of(header: GribHeader) -> dict[str, str]:
    """A word for each further key that makes a quantity of its own, such as "wavelength550"."""
    traits = _words(header, _TRAIT_KEYS)
    for key, (word, factor) in _SCALED_TRAITS.items():
        if (value := header.scaled(key)) is not None:
            traits[key] = f"{word}{value * factor:.9g}"
    return traits


def origin_of(header: GribHeader) -> dict[str, str]:
    """A word for each key that tells who made the message, and how."""
    texts = {key: header.text(key) for key in _ORIGIN_KEYS}
    return {key: _ORIGIN_KEYS[key] + text for key, text in texts.items() if text}


def quantity_of(header: GribHeader, parameter: Mapping[str, Any]) -> GribQuantity:
    """The description and the units of a message's numbers."""
    name, units = parameter.get("name"), parameter.get("units")
    subject = name or parameter["shortName"]
    if (event := header.integer("probabilityType")) is not None:
        if units == "%" and _SAYS_SO.search(subject):
            return GribQuantity("", name, units)
        limits = {end: header.scaled(f"{end.title()}Limit") for end in ("lower", "upper")}
        texts = {k: "a limit" if x is None else f"{x:g} {units or ''}" for k, x in limits.items()}
        condition = _EVENTS.get(event, "").format_map(texts)
        return GribQuantity(
            "probability", " ".join(f"Probability of {subject} {condition}".split()), "%"
        )
    if _SAYS_SO.search(subject):
        return GribQuantity("", name, units)
    if (percentile := header.integer("percentileValue")) is not None:
        return GribQuantity("", f"Percentile {percentile} of {subject}", units)
    statistic = header.integer("derivedForecast")
    if statistic is None:
        statistic = _MARS_STATISTICS.get(header.text("marsType"))
    if statistic is not None:
        unknown = ("statistic", f"Ensemble statistic {statistic}", "")
        word, description, form = _STATISTICS.get(statistic, unknown)
        return GribQuantity(word, f"{description} of {subject}", form.format(units or "") or None)
    if error := _ERRORS.get(header.integer("typeOfGeneratingProcess") or 0):
        return GribQuantity("error", f"{error} of {subject}", units)
    return GribQuantity("", name, units)


def _words(header: GribHeader, keys: Mapping[str, str]) -> dict[str, str]:
    values = {key: header.number(key) for key in keys}
    return {key: f"{keys[key]}{x:g}" for key, x in values.items() if x is not None}


def _unknown_name(header: GribHeader) -> str:
    return "param" + "_".join(str(header[f"{key}:int"]) for key in _NUMBER_KEYS[header["edition"]])
