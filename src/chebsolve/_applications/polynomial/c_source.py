"""Write a fit as a C99 function, for the `to_c` methods in `fit.py`.

The form in which the function evaluates the polynomial is chosen, and its error is measured, by
carrying out C's arithmetic in NumPy. A single polynomial is treated as a table of one piece. All
arrays are on the host, and have a row for each piece.
"""

import math
import re
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._call.options import short_repr
from ..._core.arrays import Array, map_tree
from ..backend import entries_between
from ..report import warn_of_design
from ..spec.fits import FitArguments, SamplePoints

# Horner's rule is kept if it adds at most this fraction of the error, plus this many roundings.
_HORNER_LOSS, _HORNER_ROUNDINGS = 0.01, 8
# A form is refused if its error is above twice the fit's, plus this many roundings a coefficient.
_MAX_ROUNDINGS = 64
# The budgets for the test points of the whole table, and for points times coefficients. Whatever
# they allow, each of the fit's sample points gets at least _MIN_CLUSTER_SIZE test points.
_MAX_TEST_POINTS, _MAX_OPERATIONS, _MIN_CLUSTER_SIZE = 2**19, 2**25, 4
# About the number of the fit's sample points that are processed at a time.
_BLOCK_SAMPLES = 2**15
# The largest measured round-off is multiplied by this, to allow for the points not tested.
_SAFETY_FACTOR = 1.1
# The distances of the test points on each side of a zero, as fractions of the piece's width.
_ZERO_DISTANCES = 2.0 ** -np.arange(1, 100)

_C_TYPES: dict[str, Any] = {"double": np.float64, "float": np.float32}
# The names that the function cannot have, since C reserves them.
_RESERVED = set(
    "alignas alignof asm auto bool break case char const constexpr continue default do double else "  # noqa: SIM905
    "enum extern false float for goto if inline int long main nullptr register restrict return "
    "short signed sizeof static static_assert struct switch thread_local true typedef typeof "
    "typeof_unqual union unsigned void volatile while".split()
)
# The names that get a warning: functions of C's library, keywords of C++ and macros of gcc.
_MATH_FUNCTIONS = (
    "acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh erf erfc exp exp2 exp10 "
    "expm1 fabs fdim floor fma fmax fmin fmod frexp gamma hypot ilogb j0 j1 jn ldexp lgamma llrint "
    "llround log log10 log1p log2 logb lrint lround modf nan nearbyint nextafter pow remainder "
    "remquo rint round roundeven scalbn significand sin sincos sinh sqrt tan tanh tgamma trunc y0 "
    "y1 yn cabs carg cexp cimag clog conj cpow creal csqrt ccos csin ctan"
)
_BUILT_IN = {name + suffix for name in _MATH_FUNCTIONS.split() for suffix in ("", "f", "l")} | set(
    "abort abs calloc exit ffs finite free index isfinite isinf isnan labs malloc memcmp memcpy "  # noqa: SIM905
    "memmove memset printf putchar puts realloc signbit sprintf strcmp strcpy strlen".split()
)
_CPP_KEYWORDS = set(
    "and and_eq bitand bitor catch char8_t char16_t char32_t class co_await co_return co_yield "  # noqa: SIM905
    "compl concept const_cast consteval constinit decltype delete dynamic_cast explicit export "
    "friend mutable namespace new noexcept not not_eq operator or or_eq private protected public "
    "reinterpret_cast requires static_cast template this throw try typeid typename using virtual "
    "wchar_t xor xor_eq".split()
)
_MACROS = {"linux", "unix", "i386", "mips", "sparc", "sun"}
# The width to which the comment and the arrays of the C source are wrapped.
_LINE_WIDTH = 96


class EvaluationForm(NamedTuple):
    """A way to evaluate the pieces: x**lowest_power times the sum c0 + t0 (c1 + t1 (c2 + ...)).

    With nodes, t = ((x - node) + shift) * scale, and without them t = x**spacing. An operation
    whose array is None is left out.

    - `coefficients`: c0, c1, ..., with shape (pieces, n).
    - `nodes`: (pieces, 1) if all steps share a node, and otherwise (pieces, n - 1).
    - `shifts`: the rounded nodes minus the exact ones, in the shape of `nodes`.
    - `scales`: a power of two for each piece, (pieces, 1).
    """

    coefficients: Array
    nodes: Array = None
    shifts: Array = None
    scales: Array = None
    lowest_power: int = 0
    spacing: int = 1

    def values(self, x: Array) -> Array:
        """Evaluate the form at x, (pieces, m), exactly as the C of `_function_body` does."""
        total = self.coefficients[:, -1:] + np.zeros_like(x)
        for k in reversed(range(self.coefficients.shape[1] - 1)):
            t = math.prod([x] * self.spacing)
            if self.nodes is not None:
                t = x - self.nodes[:, min(k, self.nodes.shape[1] - 1), None]
            if self.shifts is not None:
                t = t + self.shifts[:, min(k, self.shifts.shape[1] - 1), None]
            t = t if self.scales is None else t * self.scales
            total = total * t + self.coefficients[:, k, None]
        return math.prod([total, *[x] * self.lowest_power])

    @property
    def degree(self) -> int:
        return self.lowest_power + self.spacing * (self.coefficients.shape[1] - 1)

    def select_pieces(self, piece_slice: slice) -> "EvaluationForm":
        """Return the form of a slice of the pieces."""
        return map_tree(lambda x: x[piece_slice] if np.ndim(x) else x, self)

    def rounded(self, dtype: Any) -> "EvaluationForm":
        """Round the form to `dtype`. The nodes are rounded up, which `shifts` corrects."""
        coefficients = self.coefficients.astype(dtype)
        if self.nodes is None:
            return self._replace(coefficients=coefficients)
        has_one_node = (self.nodes == self.nodes[:, :1]).all()
        exact_nodes = self.nodes[:, :1] if has_one_node else self.nodes
        nodes = _round_up_to(exact_nodes, dtype)
        shifts = (nodes - exact_nodes).astype(dtype)
        return EvaluationForm(coefficients, nodes, shifts if shifts.any() else None)


class ExportedFit(NamedTuple):
    """A fit, as `c_function` takes it.

    - `breaks`: the ends of the pieces, (pieces + 1,).
    - `horner`: the fit's own nested form, before it is rounded to the C type.
    - `values`: evaluates the fit itself, for a slice of the pieces, each at its own row of points.
    - `errors`: the error of each piece, (pieces,).
    - `samples`: the sample points and their weights, (pieces, k).
    - `arguments`: the fit's arguments, or None for a fit from an older pickle.
    - `is_proven`: the fit's `success`.
    """

    breaks: Array
    horner: EvaluationForm
    values: Callable[[slice, Array], Array]
    errors: Array
    samples: SamplePoints
    arguments: FitArguments | None
    is_proven: bool


def _round_up_to(x: Array, dtype: Any) -> Array:
    """Round x to `dtype`, towards plus infinity."""
    nearest = x.astype(dtype)
    return np.where(nearest < x, np.nextafter(nearest, dtype(np.inf)), nearest)


def _piece_ends(table: ExportedFit, dtype: Any) -> tuple[Array, Array]:
    """Return the first and the last number of that type in each piece, as (pieces, 1)."""
    first = _round_up_to(table.breaks[:-1, None], dtype)
    last = -_round_up_to(-table.breaks[1:, None], dtype)
    last[:-1] = np.nextafter(first[1:], dtype(-np.inf))
    return first, last


class _TestPoints:
    """The points at which a form is compared with the fit, for a slice of the pieces.

    Each of the fit's sample points is surrounded by a cluster of test points that share its weight.
    In a relative fit, further points approach each zero geometrically from both sides. `x` holds
    the points in the C type, `fit_values` the fit's values, and `weights` the weights of the error,
    all with shape (pieces, m). `widths` holds the pieces' widths, (pieces, 1).
    """

    def __init__(
        self, table: ExportedFit, dtype: Any, piece_slice: slice, ends: tuple[Array, Array]
    ) -> None:
        x, weights = (array[piece_slice] for array in table.samples)
        piece_count, term_count = len(x), table.horner.coefficients.shape[1]
        zeros = None if table.arguments is None else table.arguments.zeros
        values = partial(table.values, piece_slice)
        order = np.argsort(x, axis=1)
        x, weights = (np.take_along_axis(array, order, 1) for array in (x, weights))
        # Recover the caller's own weight from the relative one, taking the fit for the function.
        if zeros is not None:
            weights = weights * abs(values(x))
        # A cluster extends halfway to the nearest other sample point.
        spacings = np.diff(x, axis=1)
        spacings = np.where(spacings > 0, spacings, np.inf)
        spacings = np.pad(spacings, [(0, 0), (1, 1)], constant_values=np.inf)
        radius = np.nan_to_num(np.minimum(spacings[:, 1:], spacings[:, :-1]) / 2, posinf=0)
        point_budget = min(_MAX_TEST_POINTS, _MAX_OPERATIONS // term_count)
        cluster_size = max(point_budget // table.samples.x.size, _MIN_CLUSTER_SIZE)
        # Evenly spaced points would repeat their last bits, and so their rounding errors.
        offsets = np.append(0, np.cos(np.arange(cluster_size - 1)))
        points = [(x[:, :, None] + radius[:, :, None] * offsets).reshape(piece_count, -1)]
        self.weights = np.repeat(weights, cluster_size, axis=1)
        # Add the points that approach each zero, with the weight of the nearest sample point.
        low, high = table.breaks[:-1][piece_slice, None], table.breaks[1:][piece_slice, None]
        zeros_by_piece = entries_between(np.zeros(0) if zeros is None else zeros, low, high)
        for zero in zeros_by_piece.T[:, :, None]:
            points.append(zero + (high - low) * np.r_[0, _ZERO_DISTANCES, -_ZERO_DISTANCES])
            weight = np.take_along_axis(weights, abs(x - zero).argmin(axis=1)[:, None], 1)
            self.weights = np.hstack([self.weights, weight + 0 * points[-1]])

        # Round the points into their piece. A piece with no number of this type gets weight 0.
        first, last = (array[piece_slice] for array in ends)
        self.piece_slice, self.widths = piece_slice, high - low
        self.x = np.hstack(points).astype(dtype).clip(first, last)
        self.fit_values = values(self.x.astype(float))
        if zeros is not None:
            self.weights /= np.maximum(abs(self.fit_values), np.finfo(dtype).smallest_normal)
        self.weights *= first <= last

    def weighted_max(self, values: Array) -> Array:
        """Return the largest weighted modulus of `values` in each piece, with inf for any NaN."""
        moduli = np.where(self.weights > 0, abs(values) * self.weights, 0)
        return np.nan_to_num(moduli, nan=np.inf, posinf=np.inf).max(axis=1)


def _newton_form(test_points: _TestPoints, term_count: int) -> EvaluationForm:
    """Return Newton's form of the fit, with `term_count` coefficients, in the C type.

    The nodes are the weighted Leja points of the sample, so no term is far larger than the sum.
    """
    widths, dtype = test_points.widths, test_points.x.dtype
    # Scale each piece to a width of about 4, where products over Leja points stay near 1 in size.
    scales = (2.0 ** np.round(np.log2(4 / np.where(widths > 0, widths, 4)))).astype(dtype)
    x, residual = test_points.x.astype(float), test_points.fit_values
    basis_values, nodes, coefficients = 1.0, [], []
    # Each step pivots on the largest weighted value of the latest basis polynomial, and chooses its
    # coefficient to interpolate what is left of the fit there.
    for _ in range(term_count):
        basis_values = basis_values + np.zeros_like(x)
        pivot = np.argmax(np.nan_to_num(abs(basis_values) * test_points.weights), axis=1)[:, None]
        node, value, pivot_value = (
            np.take_along_axis(array, pivot, 1) for array in (x, residual, basis_values)
        )
        nodes.append(node)
        coefficients.append(np.where(pivot_value != 0, value / pivot_value, 0))
        residual = residual - coefficients[-1] * basis_values
        basis_values = basis_values * (x - node) * scales
    used_nodes = np.hstack(nodes[: max(term_count - 1, 1)]).astype(dtype)
    return EvaluationForm(np.hstack(coefficients).astype(dtype), used_nodes, scales=scales)


@np.errstate(all="ignore")
def _best_form(table: ExportedFit, c_type: str) -> tuple[EvaluationForm, float]:
    """Choose between Horner's rule and Newton's form, and return the form with its total error.

    That error is the fit's own plus what the arithmetic adds. Horner's rule is preferred if it is
    accurate enough. Raise ValueError if the form that is chosen is too inaccurate.
    """
    dtype, term_count = _C_TYPES[c_type], table.horner.degree + 1
    starts, last = _piece_ends(table, dtype)
    if not (is_used := starts <= last).any():
        low, high = table.breaks[[0, -1]].tolist()
        raise ValueError(
            f'No {c_type} lies in the fit\'s domain, [{low!r}, {high!r}]. Pass dtype="double".'
        )
    block_size = max(_BLOCK_SAMPLES // table.samples.x.shape[1], 1)

    def build_and_measure(
        build_form: Callable[[_TestPoints], EvaluationForm],
    ) -> tuple[EvaluationForm, float, float]:
        """Build and measure a form, a block of pieces at a time.

        Return the form, its total error, and the largest weighted value of the fit.
        """
        forms, added_errors, max_value = [], [], 0.0
        for start in range(0, len(starts), block_size):
            piece_slice = slice(start, start + block_size)
            test_points = _TestPoints(table, dtype, piece_slice, (starts, last))
            # A piece that holds no number of this type is never reached.
            form, is_used_in_block = build_form(test_points), is_used[piece_slice]
            form = form._replace(coefficients=np.where(is_used_in_block, form.coefficients, 0))
            if form.scales is not None:
                form = form._replace(scales=np.where(is_used_in_block, form.scales, 1))
            forms.append(form)
            deviations = form.values(test_points.x) - test_points.fit_values
            added_errors.append(test_points.weighted_max(deviations))
            max_value = max(max_value, test_points.weighted_max(test_points.fit_values).max())
        form = map_tree(lambda *x: np.concatenate(x) if np.ndim(x[0]) else x[0], *forms)
        total_errors = table.errors + _SAFETY_FACTOR * np.concatenate(added_errors)
        return form, float(total_errors.max()), max_value

    def horner_form(test_points: _TestPoints) -> EvaluationForm:
        return rounded.select_pieces(test_points.piece_slice)

    rounded = table.horner.rounded(dtype)
    form, total_error, max_value = build_and_measure(horner_form)
    error, round_off = table.errors.max(), np.finfo(dtype).eps / 2 * max_value
    if total_error <= (1 + _HORNER_LOSS) * error + _HORNER_ROUNDINGS * round_off:
        return form, total_error
    # Otherwise take Newton's form, unless Horner's rule adds at most twice as much to the error.
    newton, newton_error, _ = build_and_measure(partial(_newton_form, term_count=term_count))
    if not total_error - error <= 2 * (newton_error - error):
        form, total_error = newton, newton_error
    if not total_error <= 2 * error + _MAX_ROUNDINGS * term_count * round_off:
        symptom = f"would have an error of {total_error:.2g}"
        if total_error == np.inf:
            symptom = "overflows"
        remedy = 'Pass dtype="double"' if c_type == "float" else "Rescale x or the function"
        raise ValueError(
            f"When evaluated in {c_type} this fit {symptom}, whereas its own error is {error:.3g}. "
            f"{remedy}, or lower deg."
        )
    return form, total_error


def _check_name(name: Any) -> None:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string that is a C identifier; got {short_repr(name)}.")
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError(
            "name must be a C identifier, of letters, digits and underscores and not starting "
            f"with a digit; got {short_repr(name)}."
        )
    if name in _RESERVED or re.match(r"_[A-Z_]", name):
        raise ValueError(f"name must be a C identifier that is not reserved; got {name!r}.")


def _warn_of_clash(name: str) -> None:
    """Warn if the name is a valid C identifier, but has another meaning to some compilers."""
    if name in _BUILT_IN:
        clash = "a function of C's library, which a compiler may silently use in its place"
        remedy = "compile with -fno-builtin"
    elif name in _CPP_KEYWORDS:
        clash, remedy = "a keyword of C++", "compile it only as C"
    elif name in _MACROS:
        clash, remedy = "a macro that gcc defines on some systems", f"compile with -U{name}"
    else:
        return
    message = f"The name {name!r} is also {clash}. Choose another name, or {remedy}."
    warn_of_design(np.True_, message)


def _check_type(dtype: Any) -> str:
    """Return "double" or "float", given that name, or the NumPy dtype or its name."""
    for c_type, numpy_type in _C_TYPES.items():
        spellings = (c_type, numpy_type.__name__, numpy_type)
        if isinstance(dtype, str | type | np.dtype) and dtype in spellings:
            return c_type
    raise ValueError(f'dtype must be "double" or "float"; got {short_repr(dtype)}.')


def _literal(x: Any) -> str:
    """Write a number in hexadecimal, which is exact even where C evaluates in a wider type."""
    if not np.isfinite(x):
        raise ValueError(f'A break or a node of this fit overflows to {x}. Pass dtype="double".')
    return re.sub(r"\.?0*p", "p", float(x).hex()) + "f" * (x.dtype == np.float32)


def _wrapped(text: str, indent: int) -> list[str]:
    return textwrap.wrap(text, _LINE_WIDTH - indent, break_on_hyphens=False)


def _array_declaration(c_type: str, name: str, values: Array) -> list[str]:
    """Return the lines that declare a static constant C array, with one or two axes."""
    lengths = "".join(f"[{x}]" for x in values.shape)
    items = [", ".join(map(_literal, row)) for row in np.atleast_2d(values)]
    rows = [f"{{{x}}}," if values.ndim == 2 else x for x in items]
    lines = [x for row in rows for x in _wrapped(row, indent=8)]
    return [f"static const {c_type} {name}{lengths} = {{", *(f"    {x}" for x in lines), "};"]


def _function_body(form: EvaluationForm, starts: Array, c_type: str) -> list[str]:
    """Return the lines of the C function's body, which computes what `form.values` does.

    `starts`, (pieces,), holds the first number of the C type in each piece.
    """
    piece_count, term_count = form.coefficients.shape
    lines: list[str] = []

    def entry(name: str, values: Array, step: str = "k") -> str:
        """Declare an array without its axes of length 1, and return the expression for an entry.

        A single number is not declared, but returned as a literal.
        """
        index = "[i]" * (piece_count > 1) + f"[{step}]" * (values.shape[1] > 1)
        if not index:
            return f"({_literal(values[0, 0])})"
        lines.extend(_array_declaration(c_type, name, values.squeeze()))
        return name + index

    # Declare the arrays, and build the expression for the variable t.
    start = entry("start", starts[:, None]) if piece_count > 1 else ""
    coefficient, t = entry("c", form.coefficients, "{}"), " * ".join(["x"] * form.spacing)
    if term_count > 1 and form.nodes is not None:
        is_start = piece_count > 1 and np.array_equal(form.nodes, starts[:, None])
        t = f"x - {start if is_start else entry('node', form.nodes)}"
        t = t if form.shifts is None else f"({t}) + {entry('shift', form.shifts)}"
        t = t if form.scales is None else f"({t}) * {entry('scale', form.scales)}"
    # Find the piece by bisection.
    if piece_count > 1:
        lines += [
            f"int i = 0, end = {piece_count};",
            "while (end - i > 1) {",
            "    const int middle = i + (end - i) / 2;",
            "    if (x < start[middle]) end = middle; else i = middle;",
            "}",
        ]
    # Evaluate the nested sum, from the highest coefficient down.
    lines.append(f"{c_type} p = {coefficient.format(term_count - 1)};")
    if term_count > 1:
        lines.append(f"for (int k = {term_count - 2}; k >= 0; --k)")
        lines.append(f"    p = p * {t if t == 'x' else f'({t})'} + {coefficient.format('k')};")
    elif piece_count == 1 and not form.lowest_power:
        lines.append("(void)x;")
    return [*lines, f"return p{' * x' * form.lowest_power};"]


def _format_error(error: float) -> str:
    """Format an error with three significant digits, rounded up."""
    unit = 10.0 ** (math.floor(math.log10(error)) - 2) if error > 1e-300 else 1e-302
    return f"{math.ceil(error / unit) * unit:.2e}"


def c_function(table: ExportedFit, name: Any, dtype: Any) -> str:
    """Return the source of the function, with a comment that gives its domain and its error."""
    _check_name(name)
    c_type, piece_count, arguments = _check_type(dtype), len(table.errors), table.arguments
    if np.iscomplexobj(table.horner.coefficients):
        raise ValueError("to_c writes real functions, but this fit has complex coefficients.")
    if not (np.isfinite(table.errors).all() and np.isfinite(table.horner.coefficients).any()):
        raise ValueError("This fit has failed, so it has no polynomial to write.")
    form, error = _best_form(table, c_type)
    starts = _round_up_to(table.breaks[:-1], _C_TYPES[c_type])
    _warn_of_clash(name)
    segments, domain_note = [table.breaks[[0, -1]]], ""
    if arguments is not None and arguments.segments is None:
        domain_note = ", at the points that were fitted"
    elif arguments is not None:
        segments = arguments.segments
    domain = " and ".join(f"[{float(min(x))!r}, {float(max(x))!r}]" for x in segments) + domain_note
    error_kinds = ["weighted"] * bool(arguments and arguments.is_weighted)
    error_kinds += ["relative"] * bool(arguments and arguments.zeros is not None)
    description = "a polynomial" if piece_count == 1 else f"{piece_count:,} polynomials"
    unproven = "" if table.is_proven else " (unproven)"
    remarks = [
        f"{name}: {description} of degree {form.degree}, from chebsolve{unproven}.",
        f"Domain: {domain}. Outside, the nearest polynomial goes on.",
        f"Largest {' '.join(error_kinds) or 'absolute'} error: {_format_error(error)}, "
        f"measured in {c_type} with each operation rounded.",
        "That assumes IEEE 754 arithmetic in the order written, so do not compile this with "
        "-ffast-math or /fp:fast.",
    ]
    comment = [x for remark in remarks for x in _wrapped(remark, indent=3)]
    lines = [f"/* {comment[0]}", *(f" * {x}" for x in comment[1:]), " */"]
    lines += [f"{c_type} {name}({c_type} x)", "{"]
    return "\n".join([*lines, *(f"    {x}" for x in _function_body(form, starts, c_type)), "}", ""])
