"""Copying objects whose meshes, ranks and compiled code can be shared, but neither copied nor pickled."""

import copy
from typing import Any, Self

from dolfinx import fem


class SharesInternals:
    """A copy loses nothing, unlike a pickle. A deep one has public attributes of its own."""

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, fem.Function):
                delattr(twin, name)  # It is made again when it is read.
            elif not name.startswith("_"):
                setattr(twin, name, copy.deepcopy(value, memo))
        return twin
