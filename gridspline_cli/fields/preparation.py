"""What is costly to find, and depends on a field's grid but not on its values."""

from collections.abc import Callable, Collection, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Preparation:
    """Keeps such things as a curvilinear grid's cells, the located points and the overlaps.

    Each request has one. If it `is_lasting`, it serves all the requests that have the same options
    and the same horizontal grid, as `planning/same_grid.py` judges that. So what is kept must
    depend on nothing else, unless that is in its key.

    Threads may share it without a lock. At worst two of them make the same thing, and one is used.

    `variables` are those of the field for which the options were written. Later ones may lack them.
    """

    def __init__(self, is_lasting: bool = False, variables: Collection[str] = ()) -> None:
        self.is_lasting, self.variables = is_lasting, variables
        self._kept: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Preparation, (self.is_lasting, self.variables)

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave when this key was first asked for."""
        if key not in self._kept:
            self._kept.setdefault(key, make())
        return self._kept[key]  # type: ignore[no-any-return]

    def lasting(self, key: Hashable, make: Callable[[], T]) -> T:
        """As `kept`, for what is worth its memory only if there are to be more requests."""
        return self.kept(key, make) if self.is_lasting else make()

    def part(self, key: Hashable) -> "Preparation":
        """A preparation within this one, with keys of its own."""
        return self.kept(key, lambda: Preparation(self.is_lasting))
