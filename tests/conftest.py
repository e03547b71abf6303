"""One fixture over the back ends. A back end that is asked for and missing is a failure."""

import os
import signal
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
from backends import asarray_for, gradient_on, is_on_gpu, with_arrays
from judge import FIELDS
from optional import missing_package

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
    parser.addoption("--also", action="append", default=[], help="count this test or file as quick")
    parser.addoption("--gpu", action="store_true", help="put the back ends' arrays on a GPU")
    parser.addoption(
        "--require-extras",
        action="store_true",
        help="fail a test whose optional package is missing, in place of skipping it",
    )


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
    config.addinivalue_line("markers", "only_on(*backends): the others lack what it tests")
    config.addinivalue_line("markers", "needs(*packages): optional ones that it uses indirectly")
    config.addinivalue_line("markers", "slow: run only with --slow")
    config.addinivalue_line("markers", "slow_on(*backends): slow there, as it compiles on its own")
    config.addinivalue_line("markers", "own_session: needs a library that only its session has")
    chosen = config.getoption("backend") or DEFAULT_BACKENDS
    # JAX would take most of a GPU's memory, and leave none for CuPy or PyTorch.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if "jax" in chosen and (config.getoption("backend") or find_spec("jax")):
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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Skip a test that fails for want of an optional package."""
    try:
        return (yield)
    except ImportError as error:
        package = missing_package(error)
        if package is None or item.config.getoption("require_extras"):
            raise
        pytest.skip(f"{package} is not installed")


pytest_runtest_setup = pytest_runtest_call


@pytest.fixture(autouse=True)
def _needed_packages(request):
    for marker in request.node.iter_markers("needs"):
        for package in marker.args:
            import_module(package)


def _backend_of(item):
    return item.callspec.params.get("backend") if hasattr(item, "callspec") else None


def _is_slow(item):
    slow_on = [name for marker in item.iter_markers("slow_on") for name in marker.args]
    marked = item.get_closest_marker("slow") is not None or _backend_of(item) in slow_on
    return marked and not {item.name, item.path.name} & set(item.config.getoption("also"))


def _suits_its_backend(item):
    return all(_backend_of(item) in marker.args for marker in item.iter_markers("only_on"))


def pytest_collection_modifyitems(config, items):
    names = {name for item in items for name in (item.name, item.path.name)}
    if missing := set(config.getoption("also")) - names:
        raise pytest.UsageError(f"--also names no test: {missing}")
    if config.getoption("backend"):
        items[:] = [
            item for item in items if _backend_of(item) or item.get_closest_marker("own_session")
        ]
    items[:] = [
        x for x in items if _suits_its_backend(x) and _is_slow(x) == config.getoption("slow")
    ]


@pytest.fixture
def backend(request):
    """`asarray` for the library, and a `solve` that first moves the NumPy arrays to it.

    Both check that their arrays are on the library's device, which with `--gpu` must be a GPU.
    """
    name, gpu = request.param, request.config.getoption("gpu")
    unchecked = asarray_for(name, gpu)
    example = unchecked(np.zeros(1))

    def check_device(*arrays):
        for x in arrays:
            assert isinstance(x, np.ndarray | np.generic if name == "numpy" else type(example))
            assert x.device == example.device
            assert is_on_gpu(x) or not gpu, "an array is not on the GPU"

    def asarray(x):
        moved = unchecked(x)
        assert is_on_gpu(moved) or not gpu, "an input is not on the GPU"
        return moved

    def move(problem):
        return with_arrays(problem, asarray)

    def solve(problem, **options):
        result = chebsolve.solve(**move(problem), **options)
        check_device(*(getattr(result, field) for field in FIELDS))
        return result

    return SimpleNamespace(
        name=name,
        on_gpu=gpu and not request.config.pluginmanager.has_plugin("simulated_cuda"),
        asarray=asarray,
        move=move,
        solve=solve,
        check_device=check_device,
        gradient=partial(gradient_on, name),
    )


@pytest.fixture(params=["simplex", "interior"])
def method(request):
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(635)
