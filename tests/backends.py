"""Move NumPy data to each of the array libraries."""

import dataclasses
from functools import partial

import numpy as np


def asarray_for(name, gpu=False):
    """Return a function that moves a NumPy array to the library; with `gpu`, to its GPU."""
    if name == "strict":
        import array_api_strict as strict

        # This device refuses to mix with others or to convert to NumPy, as a GPU would.
        return partial(strict.asarray, device=strict.Device("device1"))
    asarray = __import__("jax.numpy" if name == "jax" else name, fromlist=["asarray"]).asarray
    if name == "torch":  # CuPy and JAX use a GPU unasked
        asarray = partial(asarray, device="cuda" if gpu else "cpu")
    return lambda x: asarray(np.array(x))


def is_on_gpu(x):
    if hasattr(x, "devices"):  # JAX
        return all(device.platform != "cpu" for device in x.devices())
    return getattr(x, "is_cuda", type(x).__module__ == "cupy")


def gradient_on(name, function, arrays):
    """Differentiate a real function of a dictionary of arrays. For a complex array the gradient
    is that of the real part plus 1j times that of the imaginary part.
    """
    if name == "jax":
        return {k: x.conj() for k, x in __import__("jax").grad(function)(arrays).items()}
    function({k: x.requires_grad_() for k, x in arrays.items()}).backward()
    return {k: x.grad for k, x in arrays.items()}


def as_tf32(x):
    """Singles cut to the ten bits of mantissa with which a GPU may multiply them."""
    x = np.ascontiguousarray(x)
    return (x.view(np.uint32) & np.uint32(0xFFFFE000)).view(x.dtype)


def with_arrays(problem, change):
    """The problem with each NumPy array changed, those of its constraints too."""

    def changed(x):
        if isinstance(x, list) and x and dataclasses.is_dataclass(x[0]):
            return [changed(each) for each in x]
        if dataclasses.is_dataclass(x) and hasattr(x, "ub"):
            return dataclasses.replace(x, **with_arrays(vars(x), change))
        return change(x) if isinstance(x, np.ndarray) else x

    return {name: changed(x) for name, x in problem.items()}
