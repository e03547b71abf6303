"""Time one task from a fresh process, and print the seconds of each of its calls as JSON.

It keeps to the interface of 0.2, so that an earlier release can be timed beside this one.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from inspect import signature
from typing import Any

import numpy as np

import chebsolve

Calls = Iterator[tuple[str, Callable[[], Any]]]
_LATER_CALLS = 12


def _batch(count: int, rows: int, library: str = "jax") -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    data = [rng.normal(size=(*x, 2)).view(complex)[..., 0] for x in ((rows, 8), (count, rows))]
    return tuple(data if library == "numpy" else map(sys.modules["jax"].device_put, data))


def _error(A: Any, f: Any, **options: Any) -> Any:
    return chebsolve.solve(A, f, **options).error


def _again(call: Callable[[], Any]) -> Calls:
    yield "first call", call
    yield from [("later calls", call)] * _LATER_CALLS


def numpy_batch() -> Calls:
    yield from _again(partial(_error, *_batch(500, 128, "numpy")))


def jax_batch() -> Calls:
    yield from _again(partial(_error, *_batch(500, 128)))
    yield "then 501 problems of 125 rows", partial(_error, *_batch(501, 125))


def jax_discs() -> Calls:
    yield from _again(partial(_error, *_batch(500, 128), d=0.05))


def jax_jit() -> Calls:
    yield from _again(partial(sys.modules["jax"].jit(_error), *_batch(16, 128)))


def jax_grad() -> Calls:
    gradient = sys.modules["jax"].grad(lambda A, f: _error(A, f).sum(), 1)
    yield from _again(partial(gradient, *_batch(16, 128)))


def jax_jit_of_grad() -> Calls:
    """With no rescue, in a release that can leave it out."""
    options = {"rescue": False} if "rescue" in signature(chebsolve.solve).parameters else {}
    gradient = sys.modules["jax"].grad(lambda A, f: _error(A, f, **options).sum(), 1)
    yield from _again(partial(sys.modules["jax"].jit(gradient), *_batch(16, 128)))


def jax_filters() -> Calls:
    def bank(edge: float, delay: Any) -> Any:
        return chebsolve.design_fir(24, [0, edge, edge + 0.08, 0.5], [1, 0], delay=delay).error

    delay = sys.modules["jax"].device_put(np.linspace(6, 10, 64))
    yield "first call", partial(bank, 0.15, delay)
    yield "then other band edges", partial(bank, 0.2, delay)


def radio_station() -> Calls:
    rng = np.random.default_rng(0)
    place = 8 * np.sqrt(rng.random(96)) * np.exp(2j * np.pi * rng.random(96))
    design = partial(chebsolve.design_array, np.c_[place.real, place.imag], (30, 70), beamwidth=10)
    yield from _again(lambda: design().error)


_ON_JAX = (jax_batch, jax_discs, jax_jit, jax_grad, jax_jit_of_grad, jax_filters)
TASKS = {task.__name__: task for task in (numpy_batch, *_ON_JAX, radio_station)}

if __name__ == "__main__":
    if sys.argv[1].startswith("jax"):
        import jax

        jax.config.update("jax_enable_x64", True)
    seconds: dict[str, float] = {}
    for name, call in TASKS[sys.argv[1]]():
        start = time.perf_counter()
        assert np.isfinite(np.asarray(call())).all()
        seconds[name] = min(time.perf_counter() - start, seconds.get(name, np.inf))
    print(json.dumps(seconds))
