"""The interface of a public matrix that is defined by a few numbers instead of its entries.

The array from `parameters` takes the matrix's place among the operands, so the drivers batch, chunk
and shard it as they would the entries. `ProblemKind.matrix_classes` tells the solver which class of
matrix to build from that array.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from .._core.arrays import Array
from .._solver.matrices.matrix import Matrix


class StructuredMatrix(ABC):
    """A matrix that may be passed as A, as B or as a constraint's matrix, without its entries."""

    solver_class: ClassVar[type[Matrix]]  # the class that represents it inside the solver

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape (..., rows, n) of the dense form."""

    @abstractmethod
    def parameters(self) -> Array:
        """Return the argument of `solver_class.from_array`, with batch axes and then two more."""

    @abstractmethod
    def __matmul__(self, other: Any) -> Array: ...

    def placeholder(self) -> Array:
        """Return a complex array of the same shape that takes no memory, for the shape checks."""
        return np.broadcast_to(np.complex64(0), self.shape)


def find_structured(arguments: dict[str, Any]) -> dict[str, StructuredMatrix]:
    """Return the structured matrices among the arguments, and reject one given for a vector."""
    matrices = {name: x for name, x in arguments.items() if isinstance(x, StructuredMatrix)}
    for name in matrices:
        if not name.endswith(("A", "B")):
            raise TypeError(f"{name} must be an array, but is a {type(matrices[name]).__name__}.")
    return matrices
