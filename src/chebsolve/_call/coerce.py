"""Turn whatever the caller passed into arrays of one library, on one device."""

import math
import numbers
from typing import Any

import array_api_compat as compat
import numpy as np

from .._core.arrays import Array
from .._core.memory import describe_bytes, host_memory
from .._core.optional import loaded
from .._libraries import DASK, NUMPY, Home, has_dtype, is_complex, is_foreign, library_of
from .._libraries.masks import unmasked
from .limits import MAX_UNKNOWNS

_NOT_LOOKALIKES = (np.ndarray, float, int)


class OfAnyPrecision(np.ndarray):
    """Numbers that another library has made double unasked, and that so have no say."""


def _method_to_densify(x: Any) -> str | None:
    """That of a sparse array of SciPy, CuPy, JAX, PyData or PyTorch; None for anything else."""
    if "sparse" in str(getattr(x, "layout", "")):
        return "to_dense"
    return next((name for name in ("toarray", "todense") if hasattr(x, name)), None)


def _refuse_lookalikes(name: str, x: Any) -> None:
    if method := _method_to_densify(x):
        needed = math.prod(x.shape) * x.dtype.itemsize
        remedy = f"pass {name}.{method}()"
        if x.shape[-1] > MAX_UNKNOWNS and name.endswith(("A", "B")):
            remedy = f"with {x.shape[-1]:,} columns it is past the limit of {MAX_UNKNOWNS:,} too"
        elif needed > host_memory():
            remedy = f"as a dense one it would need {describe_bytes(needed)}, which is too much"
        raise TypeError(f"{name} must be dense, but is a sparse array; {remedy}")
    unmasked(x, name)


def _as_number(x: Any) -> complex | None:
    if x is getattr(loaded("pandas"), "NA", NotImplemented):
        return math.nan
    if not isinstance(x, numbers.Number | np.bool_):
        return None
    try:
        return complex(x) if np.iscomplexobj(x) else float(x)  # type: ignore[arg-type]
    except OverflowError:
        return math.inf if x > 0 else -math.inf  # type: ignore[operator]


def _from_objects(array: Array) -> Array:
    """Huge integers, fractions and a table's mixed or nullable columns all come as objects."""
    values = [_as_number(x) for x in array.flat]
    return array if None in values else np.array(values).reshape(array.shape)


def _first_foreign(x: Any) -> Array | None:
    if isinstance(x, list | tuple):
        return next((found for found in map(_first_foreign, x) if found is not None), None)
    return x if is_foreign(x) else None


def as_array(name: str, x: Any) -> Array:
    """x as a numeric array: of its own library if it has one, else of NumPy."""
    if type(x) not in _NOT_LOOKALIKES:
        _refuse_lookalikes(name, x)
    if is_foreign(x):
        return library_of(x).checked(name, x)
    try:
        array = np.asanyarray(x)  # a variable of a netCDF file, for one, turns out to be masked
    except (ValueError, TypeError, RuntimeError) as error:
        if (inner := _first_foreign(x)) is not None:
            library = type(inner).__module__.split(".")[0]
            raise TypeError(
                f"{name} must be one array, but is a list of {library} arrays; "
                "join them with that library's stack"
            ) from error
        if not isinstance(error, ValueError):
            raise
        raise ValueError(
            f"{name} must be rectangular, but its rows differ in length; "
            "pad short problems with rows of weight 0"
        ) from error
    array = unmasked(array, name)
    array = _from_objects(array) if array.dtype.kind == "O" else array
    if array.dtype.kind not in "biufc":
        came = type(x).__name__ if array.ndim == 0 else f"an array of dtype {array.dtype}"
        raise TypeError(f"{name} must hold real or complex numbers, but is {came}")
    if array.dtype.kind in "fc" and np.finfo(array.dtype).bits > 64:
        raise TypeError(
            f"{name} must be in single or double precision, but has dtype {array.dtype}; "
            "convert it with astype"
        )
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


def find_home(arrays: dict[str, Array]) -> Home:
    """The one library and device that the arrays other than NumPy's share."""
    homes = {}
    for name, x in arrays.items():
        if (library := library_of(x)) is not NUMPY:
            homes[name] = Home(library, compat.array_namespace(x), library.device_of(x))
            if library is DASK:  # the others join its chunks
                return homes[name]
    if not homes:
        return Home(NUMPY, compat.array_namespace(np.empty(0)), "cpu")
    first, home = next(iter(homes.items()))
    for name, other in homes.items():
        if other.xp is not home.xp:
            libraries = [type(arrays[key]).__module__.split(".")[0] for key in (first, name)]
            raise TypeError(
                f"{first} and {name} must be of one array library, but {first} is from "
                f"{libraries[0]} and {name} from {libraries[1]}; convert one of them"
            )
        if other.device != home.device:
            raise ValueError(
                f"{first} and {name} must be on one device, but {first} is on {home.device} "
                f"and {name} on {other.device}; move one of them"
            )
    return home._replace(device=home.library.device_for([arrays[name] for name in homes]))


def wants_double(home: Home, given: dict[str, Any]) -> bool:
    """Whether to work in double precision.

    Only floating arrays of the home library have a say: lists, scalars, integers and NumPy
    arrays beside device arrays follow them. Double wins a disagreement.
    """
    arrays = [x for x in given.values() if is_foreign(x)]
    arrays = arrays or [x for x in given.values() if isinstance(x, np.ndarray) and x.ndim > 0]
    arrays = [x for x in arrays if not isinstance(x, OfAnyPrecision)]
    floating = [x for x in arrays if has_dtype(x, ("real floating", "complex floating"))]
    if floating:
        return any(compat.array_namespace(x).finfo(x.dtype).bits == 64 for x in floating)
    return home.library.defaults_to_double(home.xp)


def move_home(home: Home, x: Array, double: bool, keep_integers: bool = False) -> Array:
    """Move a NumPy array to the home library, in the working precision."""
    if is_foreign(x) or home.library.takes_numpy:
        return x
    if has_dtype(x, "integral") and keep_integers:
        return home.xp.asarray(np.array(x), device=home.device)
    dtype = np.result_type(np.float64 if double else np.float32, 1j if is_complex(x) else 1.0)
    return home.xp.asarray(np.array(x, dtype=dtype, order="C"), device=home.device)
