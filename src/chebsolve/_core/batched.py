"""Indexing and iteration over the batch axes of a result or a design.

`Result` and the front ends' designs derive from `Batched`, and use `index_batch` on their fields.
"""

from collections.abc import Iterator
from typing import Any, Self, TypeAlias

from .arrays import Array, scalar_if_0d

Key: TypeAlias = Any


def index_batch(x: Array, shape: tuple[int, ...], key: Key) -> Array:
    """Return `x[key]`, where `key` indexes only the leading batch axes of x, which have `shape`."""
    key = key if isinstance(key, tuple) else (key,)
    if not any(entry is Ellipsis for entry in key):
        key = (*key, ...)
    try:
        selection = x[(*key, *[slice(None)] * (x.ndim - len(shape)))]
    except IndexError as error:
        cause = str(error).rstrip(".")
        raise IndexError(f"The index does not fit the batch shape {shape}: {cause}.") from None
    return scalar_if_0d(selection)


class Batched:
    """A base class that gives `len` and iteration to a class with `shape` and `__getitem__`."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch, which is () for a single problem."""
        raise NotImplementedError

    def __getitem__(self, key: Key) -> Self:
        raise NotImplementedError

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(
                f"This {type(self).__name__} holds one problem, not a batch, so it has no length "
                "and cannot be iterated over."
            )
        return self.shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        """Return True, even for an empty batch. Use `success` to learn whether it was solved."""
        return True
