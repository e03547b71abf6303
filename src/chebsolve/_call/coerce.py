"""Convert the caller's arguments to arrays of one library, on one device.

`as_array` converts or rejects one argument. `find_placement` and `uses_double` then choose the
library, device and precision for the whole call, and `move_to_device` moves the NumPy arrays there.
An array is called foreign if it belongs to a library other than NumPy.
"""

import math
import numbers
from typing import Any

import array_api_compat as compat
import numpy as np

from .._core.arrays import Array
from .._core.memory import describe_bytes, host_memory
from .._core.optional import module_if_loaded
from .._libraries import DASK, NUMPY, Placement, has_dtype, is_complex, is_foreign, library_of
from .._libraries.masks import strip_mask
from .limits import MAX_UNKNOWNS

# Objects of exactly these types cannot be sparse or masked, so they skip those checks.
_PLAIN_TYPES = (np.ndarray, float, int)


# Old pickles of designs name this class, so it must keep its name and its module.
class OfAnyPrecision(np.ndarray):
    """A NumPy array whose dtype does not affect the working precision.

    SciPy's constraints convert their data to double precision, which the caller did not choose.
    """


def _densify_method_name(x: Any) -> str | None:
    """Return the name of the method that makes a sparse array dense, or None if x is not sparse.

    This recognises the sparse arrays of SciPy, CuPy, JAX, PyData and PyTorch.
    """
    if "sparse" in str(getattr(x, "layout", "")):
        return "to_dense"
    return next((name for name in ("toarray", "todense") if hasattr(x, name)), None)


def _reject_sparse_or_masked(name: str, x: Any) -> None:
    """Raise `TypeError` if x is a sparse array or has masked entries."""
    if method := _densify_method_name(x):
        dense_bytes = math.prod(x.shape) * x.dtype.itemsize
        advice = f"Pass {name}.{method}()."
        if x.shape[-1] > MAX_UNKNOWNS and name.endswith(("A", "B")):
            advice = f"Its {x.shape[-1]:,} columns are also past the limit of {MAX_UNKNOWNS:,}."
        elif dense_bytes > host_memory():
            advice = f"Its dense form needs {describe_bytes(dense_bytes)}, and would not fit."
        raise TypeError(f"{name} must be dense, but is a sparse array. {advice}")
    strip_mask(x, name)


def _as_number(x: Any) -> complex | None:
    """Convert an object to a float or a complex number, or return None if it is not a number.

    The missing value of pandas becomes NaN, and a number beyond the range of a float becomes
    infinite.
    """
    if x is getattr(module_if_loaded("pandas"), "NA", NotImplemented):
        return math.nan
    if not isinstance(x, numbers.Number | np.bool_):
        return None
    try:
        return complex(x) if np.iscomplexobj(x) else float(x)  # type: ignore[arg-type]
    except OverflowError:
        return math.inf if x > 0 else -math.inf  # type: ignore[operator]


def _objects_to_numbers(array: Array) -> Array:
    """Convert an array of objects to numbers, or return it unchanged if any is not a number.

    NumPy makes such arrays of huge integers, of fractions, and of a data frame with mixed or
    nullable columns.
    """
    values = [_as_number(x) for x in array.flat]
    return array if None in values else np.array(values).reshape(array.shape)


def _first_foreign_array(x: Any) -> Array | None:
    """Return the first array of a library other than NumPy in nested lists, or None."""
    if isinstance(x, list | tuple):
        return next((array for array in map(_first_foreign_array, x) if array is not None), None)
    return x if is_foreign(x) else None


def as_array(name: str, x: Any) -> Array:
    """Return x as a numeric array of its own library if it has one, and otherwise of NumPy.

    Sparse, masked, ragged, non-numeric and extended-precision data raise an error that names the
    argument `name`.
    """
    if type(x) not in _PLAIN_TYPES:
        _reject_sparse_or_masked(name, x)
    if is_foreign(x):
        return library_of(x).check_argument(name, x)
    try:
        array = np.asanyarray(x)  # keeps a mask that only now appears, as for a netCDF variable
    except (ValueError, TypeError, RuntimeError) as error:
        if (inner_array := _first_foreign_array(x)) is not None:
            library = type(inner_array).__module__.split(".")[0]
            raise TypeError(
                f"{name} must be one array, but is a list of {library} arrays. "
                "Join them with that library's stack function."
            ) from error
        if not isinstance(error, ValueError):
            raise
        raise ValueError(
            f"{name} must be rectangular, but its rows differ in length. "
            "Pad short problems with rows of weight 0."
        ) from error
    array = strip_mask(array, name)
    array = _objects_to_numbers(array) if array.dtype.kind == "O" else array
    if array.dtype.kind not in "biufc":
        description = type(x).__name__ if array.ndim == 0 else f"an array of dtype {array.dtype}"
        raise TypeError(f"{name} must hold real or complex numbers, but is {description}.")
    if array.dtype.kind in "fc" and np.finfo(array.dtype).bits > 64:
        raise TypeError(
            f"{name} must be in single or double precision, but has dtype {array.dtype}. "
            "Convert it with astype."
        )
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


def find_placement(arrays: dict[str, Array]) -> Placement:
    """Return the library and device that all arrays other than NumPy's share.

    If all arrays are NumPy's, that is NumPy on the CPU. One Dask array makes the whole call Dask's.
    Otherwise it is an error to mix libraries or devices.
    """
    placements = {}
    for name, x in arrays.items():
        if (library := library_of(x)) is not NUMPY:
            placements[name] = Placement(library, compat.array_namespace(x), library.device_of(x))
            if library is DASK:  # the other arrays are passed to its tasks
                return placements[name]
    if not placements:
        return Placement(NUMPY, compat.array_namespace(np.empty(0)), "cpu")
    first_name, placement = next(iter(placements.items()))
    for name, other in placements.items():
        if other.xp is not placement.xp:
            libraries = [type(arrays[key]).__module__.split(".")[0] for key in (first_name, name)]
            raise TypeError(
                f"{first_name} and {name} must be of one array library, but {first_name} is from "
                f"{libraries[0]} and {name} from {libraries[1]}. Convert one of them."
            )
        if other.device != placement.device:
            raise ValueError(
                f"{first_name} and {name} must be on one device, but {first_name} is on "
                f"{placement.device} and {name} on {other.device}. Move one of them."
            )
    device = placement.library.common_device([arrays[name] for name in placements])
    return placement._replace(device=device)


def uses_double(placement: Placement, arguments: dict[str, Any]) -> bool:
    """Return whether to work in double precision.

    Only the floating-point arrays of the call's library count, and double is chosen if any of them
    is double. Lists, scalars, integers, and NumPy arrays beside another library's are ignored. If
    nothing counts, the library's default precision is used.
    """
    arrays = [x for x in arguments.values() if is_foreign(x)]
    arrays = arrays or [x for x in arguments.values() if isinstance(x, np.ndarray) and x.ndim > 0]
    arrays = [x for x in arrays if not isinstance(x, OfAnyPrecision)]
    floating = [x for x in arrays if has_dtype(x, ("real floating", "complex floating"))]
    if floating:
        return any(compat.array_namespace(x).finfo(x.dtype).bits == 64 for x in floating)
    return placement.library.defaults_to_double(placement.xp)


def move_to_device(
    placement: Placement, x: Array, double: bool, keep_integers: bool = False
) -> Array:
    """Move a NumPy array to the call's library and device, in the working precision.

    x is returned unchanged if it is not a NumPy array, or if the library accepts NumPy arrays as
    they are. With `keep_integers`, an integer array is moved without being cast to floating point.
    """
    if is_foreign(x) or placement.library.accepts_numpy:
        return x
    if has_dtype(x, "integral") and keep_integers:
        return placement.xp.asarray(np.array(x), device=placement.device)
    dtype = np.result_type(np.float64 if double else np.float32, 1j if is_complex(x) else 1.0)
    return placement.xp.asarray(np.array(x, dtype=dtype, order="C"), device=placement.device)
