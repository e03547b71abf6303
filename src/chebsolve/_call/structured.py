"""How a matrix that is defined by a few numbers enters a call.

Its `parameters` travel in the operand's place, so the drivers batch, chunk and shard them as they
would its entries. `Kind.matrix_kinds` tells the solver which class to make of them.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from .._core.arrays import Array
from .._solver.matrices.matrix import Matrix


class StructuredMatrix(ABC):
    solver_kind: ClassVar[type[Matrix]]

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def parameters(self) -> Array:
        """Return the array for `solver_kind.of`. It has the batch axes, and then two more."""

    @abstractmethod
    def __matmul__(self, other: Any) -> Array: ...

    def stand_in(self) -> Array:
        """Return an array of the same shape and field that takes no memory, for the checks."""
        return np.broadcast_to(np.complex64(0), self.shape)


def structured_among(given: dict[str, Any]) -> dict[str, StructuredMatrix]:
    found = {name: x for name, x in given.items() if isinstance(x, StructuredMatrix)}
    for name in found:
        if not name.endswith(("A", "B")):
            raise TypeError(f"{name} must be an array, but is a {type(found[name]).__name__}")
    return found
