"""What is fixed for a whole call: the array library, the precision and the kind of problem."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from .arrays import Array, Namespace, Tree, map_tree

DONE = -1
"""The phase of a lane that needs no more work."""


def rounding_error(double: bool) -> float:
    return 2.0**-52 if double else 2.0**-23


def patternless(count: int) -> Array:
    """Fixed numbers in [1, 2) with no pattern that symmetric data could share."""
    return 1 + np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2 % 1


class Stage(NamedTuple):
    """The work for lanes in one phase: `advance(data, state)` returns their next state."""

    advance: Callable[[Any, Any], Any]
    data: Any
    lane_bytes: int = 0
    """The memory that one lane sweeps, from which the engine decides how many lanes advance
    together; 0 asks for all of them."""
    usual_repeats: int = 1
    ignores: tuple[str, ...] = ()
    """Fields of the state that it neither reads nor changes, which need not be gathered."""
    usually_next: bool = False
    """Whether the other stages feed this one so often that a device runs it without looking."""


class Engine(Protocol):
    """The loops and the primitives that a driver lends to the solver."""

    @property
    def single_pays_from(self) -> float:
        """The bytes of work above which early steps and pivots are worth taking in single."""

    @property
    def can_look(self) -> bool:
        """Whether a value may be read between the loops, and so choose a shape."""

    def fused(self, function: Callable[..., Tree], *arrays: Array) -> Tree:
        """`function(xp, *arrays)`, in one pass if the library can.

        The function works entry by entry on arrays with equally many axes, none complex, and
        writes to none of them. Some may be floats, if no operation has only those. Each of its
        results has the shape that they all broadcast to.
        """

    def thin_product(self, left: Array, right: Array) -> Array:
        """`left @ right` for an inner dimension of 1 to 3, in the library's fastest way."""

    def over_parts(self, weights: Array, matrix: Array) -> Array:
        """(count, parts, rows) times (parts, rows, size), summed over the parts and the rows."""

    def largest(self, x: Array, count: int) -> Array:
        """The places of each row's `count` largest entries, in falling order or nearly so."""

    def lorentz(self, first: Array, second: Array, signature: Array) -> Array:
        """`signature @ (first * second)`, for the signature (1, -1, ...)."""

    def pick(self, table: Array, lanes: Array, column: Array) -> Array:
        """`table[lanes, column]`, for a matrix and indices in range."""

    def pick_rows(self, matrix: Array, index: Array) -> Array:
        """Return each lane's own rows of a matrix that may be shared, as (lanes, count, n)."""

    def plus_bands(self, matrix: Array, diagonal: Array, beside: Array | None) -> Array:
        """Add a diagonal to each real matrix, which may be overwritten. Entry k of `beside` is
        added at (2k, 2k + 1) and at (2k + 1, 2k).
        """

    def gram(self, matrix: Array) -> Array:
        """`matrix.mT @ matrix`, for a real matrix."""

    def complex(self, real: Array, imag: Array) -> Array:
        """`real + 1j * imag`, for parts of one shape."""

    def to_pairs(self, x: Array) -> Array:
        """Each entry's real and imaginary parts in turn, along the last axis; a view if it can."""

    def from_pairs(self, x: Array) -> Array:
        """The inverse of `to_pairs`."""

    def take_columns(self, table: Array, index: Array) -> Array:
        """`table[:, index]`, for indices in range."""

    def scatter(self, index: Array, values: Array, length: int) -> Array:
        """Each lane's values summed into a dense vector. A negative index must have value 0."""

    def solve_positive(self, matrix: Array, right: Array) -> Array:
        """Solve a positive definite system in each lane; a singular lane gives garbage."""

    def factor_positive(self, matrix: Array, ridge: float) -> Callable[[Array], Array]:
        """A function that solves for each row of (lanes, k, order); it may overwrite `matrix`.

        The diagonal first grows by the share `ridge` of itself, or to 1 if it is 0.
        """

    def in_tiles(self, function: Callable[..., Tree], lane_bytes: int, *trees: Any) -> Tree:
        """`function(*trees)`, perhaps for a few lanes at a time."""

    def pivots_per_round(self, basis_size: int) -> int:
        """How many pivots to take between looks at the stop flags."""

    def repeat(self, count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        """Apply `step` `count` times."""

    def where_needed(self, needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """`compute()` in the lanes that need it. An engine may skip it if none does."""

    def once_or_twice(
        self,
        function: Callable[[Array], Tree],
        argument: Array,
        needs_another: Callable[[Tree], Array],
        another: Callable[[], Array],
    ) -> tuple[Tree, Tree]:
        """Return `function(argument)`, and `function(another())` if any lane needs that or else the
        first again. An engine that compiles traces the function only once.
        """

    def unless(self, rare: Array, exception: Callable[[], Tree], usual: Tree) -> Tree:
        """`where_needed` for cheap work inside a step, where no engine may read the host."""

    def may_hold(self, condition: Callable[[], Array]) -> bool:
        """False only if the engine can look, and the condition holds in no lane."""

    def run(self, stages: Sequence[Stage | None], state: Tree) -> Tree:
        """Apply `stages[state.phase]` to each lane until all are DONE."""


class Kind(NamedTuple):
    """The part of a call that decides which code runs; JAX compiles once for each."""

    m: int
    l: int
    n: int
    double: bool
    complex_data: bool
    complex_z: bool
    p: int
    polygons: bool
    """Whether the caller asked for the discretised problem itself."""
    on_gpu: bool = False
    interior: bool = False
    """Whether the interior method goes first."""
    ordinary: bool = False
    """Whether to take the data to be of full rank and of no extreme size, as JAX does at first."""
    rescue: bool = True
    """Whether to go on with the problems that the first pass leaves undecided."""
    simple_discs: bool = False
    constraints: tuple[tuple[str, int], ...] = ()
    """The kind of block and the number of rows of each of the caller's `constraints`."""
    constraint_groups: tuple[int, ...] = ()
    """The `group` of each of those, or 0 if it has none."""
    group: int = 1
    """The rows of A that count together, by their 2-norm. The solver asks the objective's block."""
    matrix_kinds: tuple[tuple[str, Any], ...] = ()
    """The class of each operand's matrix that is not plainly dense, by the operand's name. The
    identity of the simple discs is named "d"."""
    formed: tuple[str, ...] = ()
    """The names of those that are quicker if they are made dense at once."""
    matrix_free: bool = False
    """Whether a dense form would cost far more than the structure, so that the first pass does
    without the simplex."""
    may_form: bool = True
    """Whether large matrices may be made dense for a problem that their structure cannot solve."""

    @property
    def disc_rows(self) -> int:
        return self.l + self.n * self.simple_discs

    @property
    def further_rows(self) -> int:
        return sum(rows for _, rows in self.constraints)

    @property
    def rows(self) -> int:
        """Of A and of all constraints."""
        return self.m + self.disc_rows + self.further_rows

    @property
    def dual_size(self) -> int:
        """`Result.dual` has entries for simple discs, even if there are none."""
        return self.m + self.l + self.n + self.further_rows

    @property
    def basis_size(self) -> int:
        """The real unknowns, and one more for the error."""
        return (2 if self.complex_z else 1) * self.n + 1

    @property
    def part_count(self) -> int:
        """The real numbers in one entry of the data."""
        return 2 if self.complex_data else 1

    @property
    def eps(self) -> float:
        return rounding_error(self.double)

    @property
    def number_bytes(self) -> int:
        """The size of one entry of the data."""
        return (8 if self.double else 4) * self.part_count

    @property
    def smooth(self) -> bool:
        """Whether the constraints are curved, so that Newton's method has work to do."""
        return self.complex_data and not self.polygons


@dataclass(frozen=True)
class Context:
    """The library, device and loops of one call, with the constants that its steps share."""

    xp: Namespace
    device: Any
    engine: Engine
    kind: Kind

    @cached_property
    def real_dtype(self) -> Any:
        return self.xp.float64 if self.kind.double else self.xp.float32

    @cached_property
    def data_dtype(self) -> Any:
        if not self.kind.complex_data:
            return self.real_dtype
        return self.xp.complex128 if self.kind.double else self.xp.complex64

    @cached_property
    def z_dtype(self) -> Any:
        return self.data_dtype if self.kind.complex_z else self.real_dtype

    def __post_init__(self) -> None:
        # Made at once: under JAX, a constant first made inside a loop would leak out of it.
        for constant in ("slots", "error_axis", "jitter", "quarter_turns", "signature"):
            getattr(self, constant)

    def constant(self, values: Any) -> Array:
        """Real numbers that are known beforehand, and so take no arithmetic on the device."""
        return self.xp.asarray(values, dtype=self.real_dtype, device=self.device)

    @cached_property
    def slots(self) -> Array:
        return self.arange(self.kind.basis_size)

    @cached_property
    def error_axis(self) -> Array:
        """The unit vector of the error, which is the last coordinate of a point."""
        return self.constant([0] * (self.kind.basis_size - 1) + [1])

    @cached_property
    def jitter(self) -> Array:
        return self.constant(patternless(self.kind.basis_size))

    @cached_property
    def quarter_turns(self) -> Array:
        """The angle of each part of a residual: 0 for the real, pi / 2 for the imaginary."""
        return self.constant([0, math.pi / 2][: self.kind.part_count])

    @cached_property
    def signature(self) -> Array:
        """The row (1, -1, ...) of a cone's Lorentz product."""
        return self.constant([[1] + [-1] * self.kind.part_count])

    def in_single_precision(self) -> "Context":
        return Context(self.xp, self.device, self.engine, self.kind._replace(double=False))

    def with_real_unknowns(self) -> "Context":
        """For the same data, with each part of a complex z as an unknown of its own."""
        kind = self.kind._replace(n=2 * self.kind.n, complex_z=False)
        return Context(self.xp, self.device, self.engine, kind)

    def cast(self, source: "Context", tree: Tree) -> Tree:
        """The floating arrays of another precision's tree, in this one."""

        def convert(x: Array) -> Array:
            if x.dtype == source.real_dtype:
                return self.as_real(x)
            return self.as_data(x) if x.dtype == source.data_dtype else x

        return map_tree(convert, tree)

    def arange(self, count: int) -> Array:
        return self.xp.arange(count, device=self.device)

    def full(self, shape: tuple[int, ...], value: complex, dtype: Any = None) -> Array:
        """A constant array, real unless `dtype` says otherwise."""
        if dtype is None:
            value, dtype = value + 0.0, self.real_dtype
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def integers(self, shape: tuple[int, ...], value: int) -> Array:
        return self.full(shape, value, self.slots.dtype)

    def eye(self, size: int) -> Array:
        return self.xp.eye(size, dtype=self.real_dtype, device=self.device)

    def as_real(self, x: Array) -> Array:
        return self.xp.astype(x, self.real_dtype, copy=False)

    def as_data(self, x: Array) -> Array:
        return self.xp.astype(x, self.data_dtype, copy=False)

    def as_integer(self, x: Array) -> Array:
        return self.xp.astype(x, self.slots.dtype, copy=False)

    def real(self, x: Array) -> Array:
        return self.xp.real(x) if self.kind.complex_data else x

    def conj(self, x: Array) -> Array:
        return self.xp.conj(x) if self.kind.complex_data else x

    def parts(self, x: Array) -> tuple[Array, ...]:
        """The real and imaginary parts of data; real data have the first alone."""
        return (self.xp.real(x), self.xp.imag(x)) if self.kind.complex_data else (x,)

    def combine(self, parts: Sequence[Array]) -> Array:
        """The inverse of `parts`."""
        return self.engine.complex(parts[0], parts[1]) if self.kind.complex_data else parts[0]

    def stacked(self, x: Array) -> Array:
        """The parts of data along a new last axis."""
        return self.xp.concat([part[..., None] for part in self.parts(x)], axis=-1)

    def unstacked(self, x: Array) -> Array:
        """The inverse of `stacked`."""
        return self.combine([x[..., k] for k in range(x.shape[-1])])

    def in_field(self, x: Array) -> Array:
        """Project a product of data onto the numbers that z is made of."""
        return x if self.kind.complex_z else self.real(x)
