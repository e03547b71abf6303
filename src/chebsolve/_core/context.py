"""What stays fixed during one call: the array library, the precision and the kind of problem.

Nearly every function of the solver takes a `Context`. It carries a `ProblemKind`, which holds the
sizes and options of the problem, and an `Engine`, through which the solver runs its loops. The
engines themselves are in `_drivers`, so the solver never needs to know which library it is on.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from .arrays import Array, Namespace, Tree, map_tree

DONE = -1
"""The phase of a lane that needs no more work."""


def machine_epsilon(double: bool) -> float:
    """Return the machine epsilon of double or of single precision."""
    return 2.0**-52 if double else 2.0**-23


def quasi_random(count: int) -> Array:
    """Return `count` fixed numbers in [1, 2), with no pattern that symmetric data could share.

    They are 1 plus the fractional parts of the multiples of the golden ratio. They serve in place
    of random numbers, so that results are repeatable.
    """
    return 1 + np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2 % 1


class Stage(NamedTuple):
    """The work that advances the lanes in one phase of a loop. `Engine.run` applies it."""

    advance: Callable[[Any, Any], Any]
    """A pure function: `advance(data, state)` returns the next state of the lanes it is given."""
    data: Any
    """The tree of arrays that the loop does not change. An engine gathers it with the state."""
    lane_bytes: int = 0
    """The bytes of memory that one lane reads and writes. The engine decides from this how many
    lanes to advance together. The value 0 asks for all of them at once.
    """
    repeats_per_read: int = 1
    """How many times in a row the device engine applies the stage before it reads the phases."""
    unused_fields: tuple[str, ...] = ()
    """The fields of the state that the stage neither reads nor changes. They are not gathered."""
    runs_unchecked: bool = False
    """Whether lanes pass from the other stages to this one so often that the device engine runs it
    without first checking that any lane has.
    """


class Engine(Protocol):
    """The loops and the array primitives that a driver provides to the solver.

    The primitives are operations that the array API lacks, or that some library can do more quickly
    in a way of its own. `_drivers/portable.py` has their plain forms.
    """

    @property
    def min_bytes_for_single(self) -> float:
        """The bytes of work above which it pays to take early iterations in single precision."""

    @property
    def can_read_values(self) -> bool:
        """Whether the host may read values between loops, and so branch or choose shapes by them.

        This is false under JAX, where the arrays are traced.
        """

    def fused(self, function: Callable[..., Tree], *arrays: Array) -> Tree:
        """Return `function(xp, *arrays)`, computed in one pass through memory if the library can.

        The function must work entry by entry, and write to none of its arguments. The arrays must
        have equally many axes, and none may be complex. Some arguments may be Python floats,
        provided that no operation has only floats as operands. Each result must have the shape to
        which all the arguments broadcast.
        """

    def low_rank_product(self, left: Array, right: Array) -> Array:
        """Return `left @ right` for an inner dimension of 1 to 3, in the library's fastest way."""

    def contract_components(self, weights: Array, matrix: Array) -> Array:
        """Return `einsum("kcr,crs->ks", weights, matrix)`.

        `weights` has shape (count, components, rows), and `matrix` has shape (components, rows,
        size).
        """

    def top_k_indices(self, x: Array, count: int) -> Array:
        """Return the indices, (lanes, count), of the largest entries in each lane of x.

        They are in descending order of the entries. An engine may compare them in single precision.
        """

    def lorentz_product(self, first: Array, second: Array, signature: Array) -> Array:
        """Return the Lorentz product `t s - u . v` of each pair of cone vectors (t, u) and (s, v).

        `first` and `second` have shape (lanes, 1 + components, cones), and the result
        (lanes, 1, cones). It equals `signature @ (first * second)`, where `signature` is the row
        (1, -1, ...).
        """

    def take_entries(self, table: Array, lanes: Array, column: Array) -> Array:
        """Return `table[lanes, column]` for a table with two axes. The indices must be in range."""

    def take_rows(self, matrix: Array, index: Array) -> Array:
        """Return the rows `index`, (lanes, count), of each lane's matrix, as (lanes, count, n).

        The matrix has shape (lanes, rows, n), and may be shared.
        """

    def add_block_diagonal(
        self, matrix: Array, diagonal: Array, off_diagonal: Array | None
    ) -> Array:
        """Add a block-diagonal matrix to each real `matrix`, which may be overwritten.

        `diagonal`, (lanes, order), is added to the main diagonal. Entry k of `off_diagonal`,
        (lanes, order / 2), is added at `(2k, 2k + 1)` and at `(2k + 1, 2k)`.
        """

    def gram(self, matrix: Array) -> Array:
        """Return the Gram matrix `matrix.mT @ matrix` of each lane's real matrix."""

    def complex(self, real: Array, imag: Array) -> Array:
        """Return `real + 1j * imag`, for two arrays of the same shape."""

    def to_real_pairs(self, x: Array) -> Array:
        """Interleave the real and imaginary components: complex (..., n) gives real (..., 2n).

        The result may be a view of x.
        """

    def from_real_pairs(self, x: Array) -> Array:
        """Undo `to_real_pairs`: real (..., 2n) gives complex (..., n)."""

    def take_columns(self, table: Array, index: Array) -> Array:
        """Return `table[:, index]`. The indices must be in range."""

    def scatter_add(self, index: Array, values: Array, length: int) -> Array:
        """Add each lane's `values`, (lanes, k), into zeros of shape (lanes, length), at `index`.

        An index may be negative only if its value is 0.
        """

    def solve_posdef(self, matrix: Array, rhs: Array) -> Array:
        """Solve the positive definite system `matrix @ x = rhs` in each lane.

        `rhs` and x have shape (lanes, order). A singular lane gives garbage.
        """

    def factor_posdef(self, matrix: Array, ridge: float) -> Callable[[Array], Array]:
        """Factorise positive definite matrices, and return a function that solves with them.

        The function takes right-hand sides as the rows of (lanes, k, order), and returns the
        solutions in the same form. For regularisation, each diagonal entry is first multiplied by
        `1 + ridge`, or set to 1 if it is 0. `matrix` may be overwritten.
        """

    def apply_in_tiles(self, function: Callable[..., Tree], lane_bytes: int, *trees: Any) -> Tree:
        """Return `function(*trees)`, computed for a few lanes at a time if that suits the cache.

        `lane_bytes` is the memory that the function reads and writes for one lane.
        """

    def pivots_per_round(self, basis_size: int) -> int:
        """Return how many simplex pivots to take between checks of which lanes have stopped."""

    def repeat(self, count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        """Apply `step` to the state `count` times, and return the last state."""

    def where_needed(self, is_needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """Return `compute()` in the lanes where `is_needed` is true, and `otherwise` in the rest.

        An engine may skip the computation if no lane needs it.
        """

    def call_with_retry(
        self,
        function: Callable[[Array], Tree],
        argument: Array,
        needs_retry: Callable[[Tree], Array],
        retry_argument: Callable[[], Array],
    ) -> tuple[Tree, Tree]:
        """Return `first = function(argument)`, and a second result.

        The second is `function(retry_argument())` if `needs_retry(first)` is true in any lane, and
        otherwise `first` again. An engine that compiles traces the function only once.
        """

    def where_rare(self, is_rare: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """Return `compute()` in the lanes where `is_rare` is true, and `otherwise` in the rest.

        This is `where_needed` for cheap work inside an iteration, where waiting for a device to
        report the condition is not allowed. Only the NumPy engines skip the work.
        """

    def may_be_true(self, condition: Callable[[], Array]) -> bool:
        """Return False if `condition()` is known to be false in every lane, and otherwise True.

        An engine that cannot read values always returns True.
        """

    def run(self, stages: Sequence[Stage | None], state: Tree) -> Tree:
        """Apply `stages[state.phase]` to each lane until all are DONE, and return the last state.

        `state` is a named tuple of arrays, with an integer field `phase` of shape (lanes,). The
        stage of a phase that no lane can enter is None.
        """


class ProblemKind(NamedTuple):
    """The sizes and options of a call that decide which code runs.

    It holds no arrays and can be hashed. JAX compiles a separate program for each value.
    """

    m: int
    """The number of rows of A."""
    l: int
    """The number of rows of B, which is that of the general discs."""
    n: int
    """The number of unknowns."""
    double: bool
    """Whether the working precision is double rather than single."""
    complex_data: bool
    """Whether any of the data are complex."""
    complex_z: bool
    """Whether the unknowns are complex. They can be only if the data are."""
    p: int
    """The number of evenly spaced angles at which the simplex takes cuts; 2 for real data."""
    is_discretised: bool
    """Whether the caller passed `p`, and so asked for the discretised problem itself."""
    on_gpu: bool = False
    """Whether the arrays are on an accelerator."""
    interior_first: bool = False
    """Whether the first pass uses the interior method rather than the simplex."""
    assume_regular: bool = False
    """Whether to assume that the data have full rank and no extreme magnitudes, and to leave out
    the repair of the multipliers. Outside `jit`, JAX's driver tries this smaller program first.
    """
    rescue: bool = True
    """Whether to run the rescue on the problems that the first pass leaves undecided."""
    simple_discs: bool = False
    """Whether there are simple discs `abs(z - h) <= d`."""
    constraints: tuple[tuple[str, int], ...] = ()
    """For each of the caller's `constraints`, its kind ("linear" or "norm") and number of rows."""
    constraint_groups: tuple[int, ...] = ()
    """For each of the caller's `constraints`, its `group`, or 0 if it has none."""
    group: int = 1
    """The number of consecutive rows of A that count together, by their 2-norm. The solver's
    methods learn it from the objective's block.
    """
    matrix_classes: tuple[tuple[str, Any], ...] = ()
    """The operand's name and the `Matrix` class of each matrix that has a structure, such as the
    identity or a Fourier matrix. The identity of the simple discs has the name "d".
    """
    densified: tuple[str, ...] = ()
    """The names of the structured matrices that are made dense at the start, as that is quicker."""
    matrix_free: bool = False
    """Whether dense matrices would cost far more than the structured ones, so that the first pass
    does without the simplex.
    """
    may_densify: bool = True
    """Whether the rescue may make large matrices dense, if it fails with their structure."""

    @property
    def disc_rows(self) -> int:
        """The number of general and simple discs."""
        return self.l + self.n * self.simple_discs

    @property
    def extra_rows(self) -> int:
        """The number of rows in the caller's `constraints`."""
        return sum(rows for _, rows in self.constraints)

    @property
    def rows(self) -> int:
        """The number of rows of A and of all constraints together."""
        return self.m + self.disc_rows + self.extra_rows

    @property
    def dual_size(self) -> int:
        """The length of `Result.dual`, which has n entries for simple discs even without any."""
        return self.m + self.l + self.n + self.extra_rows

    @property
    def basis_size(self) -> int:
        """The size of the simplex basis: the number of real unknowns, plus one for the error."""
        return (2 if self.complex_z else 1) * self.n + 1

    @property
    def component_count(self) -> int:
        """The number of real components in one entry of the data: 2 if complex, and 1 if real."""
        return 2 if self.complex_data else 1

    @property
    def eps(self) -> float:
        """The machine epsilon of the working precision."""
        return machine_epsilon(self.double)

    @property
    def entry_bytes(self) -> int:
        """The number of bytes in one entry of the data."""
        return (8 if self.double else 4) * self.component_count

    @property
    def is_curved(self) -> bool:
        """Whether the discs are truly curved, so that Newton's method has work to do.

        With real data a disc is an interval, and with `is_discretised` it is a polygon.
        """
        return self.complex_data and not self.is_discretised


@dataclass(frozen=True)
class Context:
    """The array namespace, device, engine and `ProblemKind` of one call.

    It also holds the constant arrays that the iterations share, and makes and converts arrays in
    the working precision. Its methods for real and imaginary components accept real data too, so
    that the solver need not distinguish the two cases.
    """

    xp: Namespace
    device: Any
    engine: Engine
    kind: ProblemKind

    @cached_property
    def real_dtype(self) -> Any:
        return self.xp.float64 if self.kind.double else self.xp.float32

    @cached_property
    def data_dtype(self) -> Any:
        """The dtype of A, f and the multipliers, which is complex if any of the data are."""
        if not self.kind.complex_data:
            return self.real_dtype
        return self.xp.complex128 if self.kind.double else self.xp.complex64

    @cached_property
    def z_dtype(self) -> Any:
        return self.data_dtype if self.kind.complex_z else self.real_dtype

    def __post_init__(self) -> None:
        # Make the constants now. Under JAX, one that was first made inside a loop would be cached
        # as a tracer, and leak out of the loop.
        for constant in ("slots", "error_axis", "jitter", "component_angles", "signature"):
            getattr(self, constant)

    def constant(self, values: Any) -> Array:
        """Return real numbers that were computed on the host as an array on the device."""
        return self.xp.asarray(values, dtype=self.real_dtype, device=self.device)

    @cached_property
    def slots(self) -> Array:
        """The positions in the simplex basis, 0 to `basis_size - 1`."""
        return self.arange(self.kind.basis_size)

    @cached_property
    def error_axis(self) -> Array:
        """The unit vector along e, which is the last coordinate of a point (x, e)."""
        return self.constant([0] * (self.kind.basis_size - 1) + [1])

    @cached_property
    def jitter(self) -> Array:
        """Irregular numbers in [1, 2), of shape (basis_size,).

        The simplex uses them to perturb its ratio test, and to test the accuracy of its basis
        inverse.
        """
        return self.constant(quasi_random(self.kind.basis_size))

    @cached_property
    def component_angles(self) -> Array:
        """The angle of each component in the complex plane: 0 for real, pi / 2 for imaginary."""
        return self.constant([0, math.pi / 2][: self.kind.component_count])

    @cached_property
    def signature(self) -> Array:
        """The row (1, -1, ...) of a cone's Lorentz product, of shape (1, 1 + components)."""
        return self.constant([[1] + [-1] * self.kind.component_count])

    def in_single_precision(self) -> "Context":
        return Context(self.xp, self.device, self.engine, self.kind._replace(double=False))

    def with_real_unknowns(self) -> "Context":
        """Return a context in which the n complex unknowns count as 2n real ones."""
        kind = self.kind._replace(n=2 * self.kind.n, complex_z=False)
        return Context(self.xp, self.device, self.engine, kind)

    def cast(self, source: "Context", tree: Tree) -> Tree:
        """Convert the floating arrays of a tree from the precision of `source` to this one."""

        def convert(x: Array) -> Array:
            if x.dtype == source.real_dtype:
                return self.as_real(x)
            return self.as_data(x) if x.dtype == source.data_dtype else x

        return map_tree(convert, tree)

    def arange(self, count: int) -> Array:
        return self.xp.arange(count, device=self.device)

    def full(self, shape: tuple[int, ...], value: complex, dtype: Any = None) -> Array:
        """Return an array filled with `value`, which is real unless `dtype` says otherwise."""
        if dtype is None:
            value, dtype = value + 0.0, self.real_dtype
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def full_int(self, shape: tuple[int, ...], value: int) -> Array:
        """Return an array filled with `value`, in the library's default integer dtype."""
        return self.full(shape, value, self.slots.dtype)

    def eye(self, size: int) -> Array:
        return self.xp.eye(size, dtype=self.real_dtype, device=self.device)

    def as_real(self, x: Array) -> Array:
        """Cast x to the working real dtype. To take the real component of data, use `real`."""
        return self.xp.astype(x, self.real_dtype, copy=False)

    def as_data(self, x: Array) -> Array:
        return self.xp.astype(x, self.data_dtype, copy=False)

    def as_integer(self, x: Array) -> Array:
        return self.xp.astype(x, self.slots.dtype, copy=False)

    def real(self, x: Array) -> Array:
        return self.xp.real(x) if self.kind.complex_data else x

    def conj(self, x: Array) -> Array:
        return self.xp.conj(x) if self.kind.complex_data else x

    def components(self, x: Array) -> tuple[Array, ...]:
        """Return the real and imaginary components of x, or just `(x,)` if the data are real."""
        return (self.xp.real(x), self.xp.imag(x)) if self.kind.complex_data else (x,)

    def from_components(self, components: Sequence[Array]) -> Array:
        """Undo `components`: return the array that has these components."""
        if not self.kind.complex_data:
            return components[0]
        return self.engine.complex(components[0], components[1])

    def stack_components(self, x: Array) -> Array:
        """Return the components of x along a new last axis, as (..., components)."""
        return self.xp.concat([component[..., None] for component in self.components(x)], axis=-1)

    def unstack_components(self, x: Array) -> Array:
        """Undo `stack_components`: combine the components that lie along the last axis of x."""
        return self.from_components([x[..., k] for k in range(x.shape[-1])])

    def project_to_z_field(self, x: Array) -> Array:
        """Return x if the unknowns are complex, and its real component if they are real."""
        return x if self.kind.complex_z else self.real(x)
