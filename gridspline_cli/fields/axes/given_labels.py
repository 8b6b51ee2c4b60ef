"""Text that picks entries from an axis of labels, such as seasons or ensemble members."""

from collections.abc import Sequence
from math import nan

import numpy as np

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.errors import UnreadableValue, listing
from gridspline_cli.fields.text.quantities import cleaned, is_blank


class LabelReader:
    """Finds each text among the `labels` of the axis `name`, and gives its index.

    An exact match comes first, then one without regard to case or padding. So "NA" is a gap only
    if the axis has no such label.
    """

    def __init__(self, name: str, labels: Sequence[str]) -> None:
        self._name, self._labels = name, labels
        self._exact: dict[str, list[int]] = {}
        self._loose: dict[str, list[int]] = {}
        for index, label in enumerate(labels):
            self._exact.setdefault(label, []).append(index)
            self._loose.setdefault(_loosely(label), []).append(index)

    def read(self, texts: Sequence[str]) -> Floats:
        """The indices, as floats, with NaN for a blank."""
        return np.array([self._index(text, place) for place, text in enumerate(texts)], float)

    def _index(self, text: str, place: int) -> float:
        if not text.strip():
            return nan
        found = self._exact.get(text) or self._loose.get(_loosely(text), [])
        if len(found) == 1:
            return found[0]
        if found:
            raise UnreadableValue(
                f"{text!r} fits {len(found)} labels of {self._name} "
                f"({listing(self._labels[index] for index in found)}), so it picks no one of them",
                place,
            )
        if is_blank(text):
            return nan
        raise UnreadableValue(
            f"{self._name} has no label {text!r}; its labels are {listing(self._labels)}", place
        )


def _loosely(text: str) -> str:
    return cleaned(text).casefold()
