"""One fixture over the back ends. A back end that is asked for and missing is a failure."""

import os
import signal
from types import SimpleNamespace

import numpy as np
import pytest
from backends import asarray_for, with_arrays

import chebsolve

DEFAULT_BACKENDS = ["numpy", "jax", "strict"]


def pytest_addoption(parser):
    parser.addoption(
        "--backend",
        action="append",
        choices=[*DEFAULT_BACKENDS, "torch", "cupy"],
        help="run only the back-end tests, and only on this library; may be repeated",
    )
    parser.addoption("--slow", action="store_true", help="run the slow tests in place of the rest")
    parser.addoption("--also", action="append", default=[], help="count this test as quick")


def _compile_quickly(jax):
    """The problems are tiny, so compiling is all that takes time."""
    jax.config.update("jax_disable_most_optimizations", True)
    if (0, 10, 2) <= jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"


def pytest_configure(config):
    # A run in the background ignores Ctrl-C, and so would the commands that the tests interrupt.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    config.addinivalue_line("markers", "no_jax: too many shapes to be worth compiling")
    config.addinivalue_line("markers", "slow: run only with --slow")
    config.addinivalue_line("markers", "slow_on(*backends): slow there, as it compiles on its own")
    config.addinivalue_line("markers", "own_session: needs a library that only its session has")
    chosen = config.getoption("backend") or DEFAULT_BACKENDS
    if "jax" in chosen:
        import jax

        jax.config.update("jax_enable_x64", True)
        if not config.getoption("slow") and not config.getoption("backend"):
            _compile_quickly(jax)
    if "cupy" in chosen:
        try:
            import cupy

            cupy.cuda.runtime.getDeviceCount()
        except (ImportError, RuntimeError) as error:
            raise pytest.UsageError(f"the CuPy tests need CuPy and a CUDA GPU: {error}") from error


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        names = metafunc.config.getoption("backend") or DEFAULT_BACKENDS
        if metafunc.definition.get_closest_marker("no_jax"):
            names = [name for name in names if name != "jax"]
        metafunc.parametrize("backend", names, indirect=True)


def _backend_of(item):
    return item.callspec.params.get("backend") if hasattr(item, "callspec") else None


def _is_slow(item):
    slow_on = [name for marker in item.iter_markers("slow_on") for name in marker.args]
    marked = item.get_closest_marker("slow") is not None or _backend_of(item) in slow_on
    return marked and item.name not in item.config.getoption("also")


def pytest_collection_modifyitems(config, items):
    if missing := set(config.getoption("also")) - {item.name for item in items}:
        raise pytest.UsageError(f"--also names no test: {missing}")
    if config.getoption("backend"):
        items[:] = [
            item for item in items if _backend_of(item) or item.get_closest_marker("own_session")
        ]
    items[:] = [item for item in items if _is_slow(item) == config.getoption("slow")]


@pytest.fixture
def backend(request):
    """`asarray` for the library, and a `solve` that first moves the NumPy arrays to it."""
    asarray = asarray_for(request.param)

    def move(problem):
        return with_arrays(problem, asarray)

    return SimpleNamespace(
        name=request.param,
        asarray=asarray,
        move=move,
        solve=lambda problem, **options: chebsolve.solve(**move(problem), **options),
    )


@pytest.fixture(params=["simplex", "interior"])
def method(request):
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(635)
