"""Turn whatever the caller passed into arrays of one library, on one device."""

import math
import numbers
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from .._core.arrays import Array, Namespace
from .limits import MAX_UNKNOWNS
from .memory import describe_bytes, host_memory

_PLAIN = (np.ndarray, np.generic, float, int, list)


class Home(NamedTuple):
    """Where the arrays of a call live, and where its results go."""

    xp: Namespace
    device: Any


def is_foreign(x: Any) -> bool:
    """Whether x is an array of a library other than NumPy."""
    return not isinstance(x, _PLAIN) and compat.is_array_api_obj(x)


def _torch_layers(x: Array) -> list[Array]:
    """A tensor, and what each of `torch.func`'s transforms has wrapped in it."""
    functorch = sys.modules["torch"]._C._functorch
    wrapped = functorch.is_functorch_wrapped_tensor(x)
    return [x, *(_torch_layers(functorch.get_unwrapped(x)) if wrapped else [])]


def _refuse_transforms(name: str, x: Array) -> None:
    torch, reason = sys.modules["torch"], "which cannot follow iterations that depend on the data"
    if any(map(torch._C._functorch.is_batchedtensor, _torch_layers(x))):
        raise NotImplementedError(
            f"{name} is mapped by torch.vmap, {reason}; pass the whole batch, its axes in front"
        )
    if torch.jit.is_tracing():
        raise NotImplementedError(
            f"{name} is traced by torch.jit.trace, {reason}; use torch.compile"
        )


def _refuse_lookalikes(name: str, x: Any) -> None:
    sparse = sys.modules.get("scipy.sparse")
    if (sparse is not None and sparse.issparse(x)) or compat.is_pydata_sparse_array(x):
        needed = math.prod(x.shape) * x.dtype.itemsize
        remedy = f"pass {name}.toarray()"
        if x.shape[-1] > MAX_UNKNOWNS and name in ("A", "B"):
            remedy = f"with {x.shape[-1]:,} columns it is past the limit of {MAX_UNKNOWNS:,} too"
        elif needed > host_memory():
            remedy = f"as a dense one it would need {describe_bytes(needed)}, which is too much"
        raise TypeError(f"{name} must be dense, but is a sparse array; {remedy}")
    masked = sys.modules.get("numpy.ma")
    items = x if isinstance(x, list | tuple) else [x]
    if masked is not None and any(masked.is_masked(item) for item in items):
        raise TypeError(
            f"{name} is a masked array, and its mask would be ignored; pass {name}.filled(0), "
            "and give weight 0 to the rows that should be dropped"
        )


def _as_number(x: Any) -> complex | None:
    if x is getattr(sys.modules.get("pandas"), "NA", NotImplemented):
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
    _refuse_lookalikes(name, x)
    if is_foreign(x):
        if compat.is_torch_array(x):
            _refuse_transforms(name, x)
        if any(size != size for size in x.shape):
            raise ValueError(f"{name} has an unknown shape; call {name}.compute_chunk_sizes()")
        return x
    try:
        array = np.asarray(x)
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
    for x in arrays.values():
        if is_foreign(x) and compat.is_dask_array(x):
            return Home(compat.array_namespace(x), None)  # each chunk finds its own
    homes = {}
    for name, x in arrays.items():
        if is_foreign(x):
            # JAX places its results by itself, and may spread an array over several devices.
            device = None if compat.is_jax_array(x) else compat.device(x)
            homes[name] = Home(compat.array_namespace(x), device)
    if not homes:
        return Home(compat.array_namespace(np.empty(0)), "cpu")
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
    return home


def jax_device(arrays: Iterable[Array]) -> Any:
    """A device that holds the JAX arrays; JAX's default if none has a value yet."""
    jax = sys.modules["jax"]
    for x in arrays:
        x = x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x
        if compat.is_jax_array(x):
            return next(iter(x.devices()))
    default = jax.config.jax_default_device
    return jax.devices(default)[0] if default is None or isinstance(default, str) else default


def is_on_gpu(home: Home, arrays: Iterable[Array]) -> bool:
    if compat.is_numpy_namespace(home.xp):
        return False
    if compat.is_jax_namespace(home.xp):
        return bool(jax_device(arrays).platform != "cpu")
    if compat.is_dask_namespace(home.xp):
        return any(compat.is_cupy_array(getattr(x, "_meta", x)) for x in arrays)
    return compat.is_cupy_namespace(home.xp) or getattr(home.device, "type", "cpu") != "cpu"


def has_dtype(x: Array, kind: str | tuple[str, ...]) -> bool:
    return bool(compat.array_namespace(x).isdtype(x.dtype, kind))


def is_complex(x: Array) -> bool:
    dtype = x.dtype  # most libraries use NumPy's, which answers far sooner
    return dtype.kind == "c" if isinstance(dtype, np.dtype) else has_dtype(x, "complex floating")


def wants_double(home: Home, given: dict[str, Any]) -> bool:
    """Whether to work in double precision.

    Only floating arrays of the home library have a say: lists, scalars, integers and NumPy
    arrays beside device arrays follow them. Double wins a disagreement.
    """
    xp = home.xp
    arrays = [x for x in given.values() if is_foreign(x)]
    arrays = arrays or [x for x in given.values() if isinstance(x, np.ndarray) and x.ndim > 0]
    floating = [x for x in arrays if has_dtype(x, ("real floating", "complex floating"))]
    if floating:
        return any(compat.array_namespace(x).finfo(x.dtype).bits == 64 for x in floating)
    if compat.is_jax_namespace(xp):
        return bool(xp.asarray(0.0).dtype == xp.float64)
    return True


def move_home(home: Home, x: Array, double: bool, keep_integers: bool = False) -> Array:
    """Move a NumPy array to the home library, in the working precision."""
    if is_foreign(x) or compat.is_numpy_namespace(home.xp) or compat.is_dask_namespace(home.xp):
        return x
    if has_dtype(x, "integral") and keep_integers:
        return home.xp.asarray(np.array(x), device=home.device)
    dtype = np.result_type(np.float64 if double else np.float32, 1j if is_complex(x) else 1.0)
    return home.xp.asarray(np.array(x, dtype=dtype, order="C"), device=home.device)


def is_differentiated(x: Array) -> bool:
    """Whether PyTorch is following a tensor, in either mode."""
    torch = sys.modules["torch"]
    backward = torch.is_grad_enabled() and any(each.requires_grad for each in _torch_layers(x))
    return bool(backward or torch.autograd.forward_ad.unpack_dual(x).tangent is not None)


def constant_on_host(name: str, x: Array, remedy: str = "") -> Array:
    """`to_host` for what shapes a problem, where a derivative would be lost without a word."""
    traced = compat.is_jax_array(x) and isinstance(x, sys.modules["jax"].core.Tracer)
    if traced or (compat.is_torch_array(x) and is_differentiated(x)):
        raise TypeError(f"{name} must be a constant, but is traced or has a gradient{remedy}")
    return to_host(x)


def to_host(x: Array) -> Array:
    """A NumPy copy, for printing and plotting. The solver never calls this."""
    if not is_foreign(x) or compat.is_jax_array(x):
        return np.asarray(x)
    if compat.is_dask_array(x):
        return to_host(x.compute())
    if compat.is_cupy_array(x):
        return x.get()
    if compat.is_torch_array(x):
        with sys.modules["torch"]._C._DisableFuncTorch():
            return _torch_layers(x)[-1].detach().cpu().resolve_conj().resolve_neg().numpy()
    return np.from_dlpack(x, device="cpu")
