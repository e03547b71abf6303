"""Write a fit as a C99 function."""

import math
import re
import textwrap
from typing import Any

import numpy as np

from ..._call.options import quoted
from ..._core.arrays import Array
from ..report import warn_of_design
from .c_forms import Form, Table, measured
from .probes import Asked

_TYPES = {"double": np.float64, "float": np.float32}
_RESERVED = set(
    "alignas alignof asm auto bool break case char const constexpr continue default do double else "  # noqa: SIM905
    "enum extern false float for goto if inline int long main nullptr register restrict return "
    "short signed sizeof static static_assert struct switch thread_local true typedef typeof "
    "typeof_unqual union unsigned void volatile while".split()
)
_MATH = (
    "acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh erf erfc exp exp2 exp10 "
    "expm1 fabs fdim floor fma fmax fmin fmod frexp gamma hypot ilogb j0 j1 jn ldexp lgamma llrint "
    "llround log log10 log1p log2 logb lrint lround modf nan nearbyint nextafter pow remainder "
    "remquo rint round roundeven scalbn significand sin sincos sinh sqrt tan tanh tgamma trunc y0 "
    "y1 yn cabs carg cexp cimag clog conj cpow creal csqrt ccos csin ctan"
)
_BUILT_IN = {name + suffix for name in _MATH.split() for suffix in ("", "f", "l")} | set(
    "abort abs calloc exit ffs finite free index isfinite isinf isnan labs malloc memcmp memcpy "  # noqa: SIM905
    "memmove memset printf putchar puts realloc signbit sprintf strcmp strcpy strlen".split()
)
_OF_CPP = set(
    "and and_eq bitand bitor catch char8_t char16_t char32_t class co_await co_return co_yield "  # noqa: SIM905
    "compl concept const_cast consteval constinit decltype delete dynamic_cast explicit export "
    "friend mutable namespace new noexcept not not_eq operator or or_eq private protected public "
    "reinterpret_cast requires static_cast template this throw try typeid typename using virtual "
    "wchar_t xor xor_eq".split()
)
_MACROS = {"linux", "unix", "i386", "mips", "sparc", "sun"}
_WIDTH = 96


def _check_name(name: Any) -> None:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string that is a C identifier, but is {quoted(name)}")
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError(
            "name must be a C identifier, of letters, digits and underscores and not starting "
            f"with a digit, but is {quoted(name)}"
        )
    if name in _RESERVED or re.match(r"_[A-Z_]", name):
        raise ValueError(f"name must be a C identifier that is not reserved, but is {name!r}")


def _warn_of_clash(name: str) -> None:
    if name in _BUILT_IN:
        clash = "a function of C's library, which a compiler may silently use in its place"
        remedy = "compile with -fno-builtin"
    elif name in _OF_CPP:
        clash, remedy = "a keyword of C++", "compile it only as C"
    elif name in _MACROS:
        clash, remedy = "a macro that gcc defines on some systems", f"compile with -U{name}"
    else:
        return
    warn_of_design(np.True_, f"{name!r} is also {clash}; choose another name, or {remedy}")


def _check_type(dtype: Any) -> str:
    for c_type, own in _TYPES.items():
        if isinstance(dtype, str | type | np.dtype) and dtype in (c_type, own.__name__, own):
            return c_type
    raise ValueError(f'dtype must be "double" or "float", but is {quoted(dtype)}')


def _literal(x: Any) -> str:
    """Write a number in hexadecimal, which is exact even where C evaluates in a wider type."""
    if not np.isfinite(x):
        raise ValueError('a break or a node of this fit is too large; pass dtype="double"')
    return re.sub(r"\.?0*p", "p", float(x).hex()) + "f" * (x.dtype == np.float32)


def _array(c_type: str, name: str, values: Array) -> list[str]:
    lengths = "".join(f"[{x}]" for x in values.shape)
    items = [", ".join(map(_literal, row)) for row in np.atleast_2d(values)]
    rows = [f"{{{x}}}," if values.ndim == 2 else x for x in items]
    lines = [x for row in rows for x in textwrap.wrap(row, _WIDTH - 8, break_on_hyphens=False)]
    return [f"static const {c_type} {name}{lengths} = {{", *(f"    {x}" for x in lines), "};"]


def _body(form: Form, starts: Array, c_type: str) -> list[str]:
    """The operations are those of `Form.values`."""
    pieces, size = form.coefficients.shape
    lines: list[str] = []

    def entry(name: str, values: Array, step: str = "k") -> str:
        """Declare an array, with no axis of length 1, and give the expression for its entry."""
        index = "[i]" * (pieces > 1) + f"[{step}]" * (values.shape[1] > 1)
        if not index:
            return f"({_literal(values[0, 0])})"
        lines.extend(_array(c_type, name, values.squeeze()))
        return name + index

    start = entry("start", starts[:, None]) if pieces > 1 else ""
    coefficient, t = entry("c", form.coefficients, "{}"), " * ".join(["x"] * form.spacing)
    if size > 1 and form.nodes is not None:
        is_start = pieces > 1 and np.array_equal(form.nodes, starts[:, None])
        t = f"x - {start if is_start else entry('node', form.nodes)}"
        t = t if form.shifts is None else f"({t}) + {entry('shift', form.shifts)}"
        t = t if form.scales is None else f"({t}) * {entry('scale', form.scales)}"
    if pieces > 1:
        lines += [
            f"int i = 0, end = {pieces};",
            "while (end - i > 1) {",
            "    const int middle = i + (end - i) / 2;",
            "    if (x < start[middle]) end = middle; else i = middle;",
            "}",
        ]
    lines.append(f"{c_type} p = {coefficient.format(size - 1)};")
    if size > 1:
        lines.append(f"for (int k = {size - 2}; k >= 0; --k)")
        lines.append(f"    p = p * {t if t == 'x' else f'({t})'} + {coefficient.format('k')};")
    elif pieces == 1 and not form.first:
        lines.append("(void)x;")
    return [*lines, f"return p{' * x' * form.first};"]


def _rounded_up(error: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(error)) - 2) if error > 1e-300 else 1e-302
    return f"{math.ceil(error / unit) * unit:.2e}"


def c_function(table: Table, asked: Asked | None, proven: bool, name: Any, dtype: Any) -> str:
    _check_name(name)
    c_type, pieces = _check_type(dtype), len(table.errors)
    if np.iscomplexobj(table.horner.coefficients):
        raise ValueError("to_c writes real functions, but this fit is complex")
    if not (np.isfinite(table.errors).all() and np.isfinite(table.horner.coefficients).any()):
        raise ValueError("this fit has failed, and has no polynomial to write")
    form, starts, error = measured(table, _TYPES[c_type], c_type)
    _warn_of_clash(name)
    segments = (
        [table.breaks[[0, -1]]] if asked is None or asked.segments is None else asked.segments
    )
    domain = " and ".join(f"[{float(min(x))!r}, {float(max(x))!r}]" for x in segments)
    if asked is not None and asked.segments is None:
        domain += ", at the points that were fitted"
    kinds = ["weighted"] * bool(asked and asked.is_weighted) + ["relative"] * (
        table.zeros is not None
    )
    degree = form.first + form.spacing * (form.coefficients.shape[1] - 1)
    what = "a polynomial" if pieces == 1 else f"{pieces:,} polynomials"
    remarks = [
        f"{name}: {what} of degree {degree}, from chebsolve{' (unproven)' * (not proven)}.",
        f"Domain: {domain}. Outside, the nearest polynomial goes on.",
        f"Largest {' '.join(kinds) or 'absolute'} error: {_rounded_up(error)}, "
        f"measured in {c_type} with each operation rounded.",
        "That assumes IEEE 754 arithmetic in the order written, so do not compile this with "
        "-ffast-math or /fp:fast.",
    ]
    comment = [
        x for remark in remarks for x in textwrap.wrap(remark, _WIDTH - 3, break_on_hyphens=False)
    ]
    lines = [f"/* {comment[0]}", *(f" * {x}" for x in comment[1:]), " */"]
    lines += [f"{c_type} {name}({c_type} x)", "{"]
    return "\n".join([*lines, *(f"    {x}" for x in _body(form, starts, c_type)), "}", ""])
