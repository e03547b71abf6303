"""Run the real CuPy with no GPU. Import this before CuPy, or pass `-p simulated_cuda` to pytest.

Device memory is host memory, on two simulated devices. The kernels that CuPy generates are
compiled by g++ and run as one thread, with elementary functions as inexact as CUDA's may be. This
shows what CuPy does with our calls, and how many launches they are; it gives no times. It leans on
CuPy's insides, so CuPy's version is pinned.
"""

import ctypes
import hashlib
import os
import re
import subprocess
import sys
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

import cuda_libraries

_SOURCES = Path(__file__).parent / "runtime"
_CUPY_HEADERS = Path(find_spec("cupy").origin).parent / "_core" / "include"
_STAMP = hashlib.sha256(b"".join(x.read_bytes() for x in sorted(_SOURCES.glob("*.[ch]"))))
_BUILD = Path(__file__).parents[2] / "build" / f"simulated-cuda-{_STAMP.hexdigest()[:8]}"
_CXX = ["g++", "-std=c++20", "-fPIC", "-w", "-fpermissive", f"-I{_BUILD}", f"-I{_SOURCES}"]
_CXX.append(f"-I{_CUPY_HEADERS}")


def _built(name, command, source=None):
    """Several test processes may build the same file, so each renames its own into place."""
    path = _BUILD / name
    if not path.exists():
        _BUILD.mkdir(parents=True, exist_ok=True)
        own = path.with_name(f"{name}.{os.getpid()}")
        subprocess.run([*command, "-o", own], input=source, text=True, check=True)
        own.replace(path)
    return path


_built("kernel.h.gch", [*_CXX, "-x", "c++-header", _SOURCES / "kernel.h"])
_runtime = ctypes.PyDLL(_built("cuda.so", ["gcc", "-shared", "-fPIC", _SOURCES / "cuda.c"]))


def variable(name):
    """One of the simulated runtime's counters or settings, with a `value`."""
    return ctypes.c_long.in_dll(_runtime, name)


def counts():
    """The kernel launches, copies and library calls so far."""
    names = ("launches", "uploads", "downloads", "copies")
    return Counter({name: variable(name).value for name in names}) + cuda_libraries.calls


def _replace_runtime():
    """Cython modules call each other through capsules, whose addresses can be changed."""
    from cupy_backends.cuda.api import driver, runtime
    from cupy_backends.cuda.libs import nvrtc

    set_pointer = ctypes.pythonapi.PyCapsule_SetPointer
    set_pointer.argtypes = [ctypes.py_object, ctypes.c_void_p]
    for module in (runtime, driver, nvrtc):
        for name, capsule in module.__pyx_capi__.items():
            if hasattr(_runtime, f"sim_{name}"):
                set_pointer(capsule, ctypes.cast(_runtime[f"sim_{name}"], ctypes.c_void_p))
    # Python code reaches the same functions by name.
    for name in ("getDeviceCount", "getDevice", "runtimeGetVersion", "driverGetVersion"):
        setattr(runtime, name, _runtime[f"sim_{name}"])
    for name in ("eventRecord", "eventDestroy", "streamSynchronize", "deviceSynchronize"):
        setattr(runtime, name, lambda *_: None)
    runtime.setDevice = lambda device: setattr(variable("current_device"), "value", device)
    runtime.eventCreateWithFlags, runtime.eventQuery = lambda flags: 1, lambda event: 0
    runtime.getDeviceProperties = lambda device: {"name": b"simulated CUDA device"}


compiled_sources = set()
"""Of the distinct kernels so far, each of which a real CuPy compiles at its first use."""


def _compile(source, options=(), *_, **__):
    defined = [x[2:].replace("=", " ") for x in options if re.fullmatch(r"-D\w+_PASS=1", x)]
    source = "".join(f"#define {x}\n" for x in defined) + source
    compiled_sources.add(source)
    source = re.sub(r'#include [<"](cupy/(?!cuda_graph)|cub/block/)[\w.]+[>"]', "", source)
    kernel = re.findall(r"__global__ void (\w+)", source)[-1]
    # `searchsorted` leaves its thread when one entry is done, but here that thread has them all.
    source = source.replace("if (to_return) { return; }", "if (to_return) { continue; }")
    if "_sdata_raw" in source:  # a reduction: its block of 512 threads becomes one
        source = re.sub(r"\b512\b", "1", source)
        source = re.sub(r"int _block_stride\) \{", "int) { const int _block_stride = 1;", source)
    body = f"launch({kernel}, addresses);"
    if "cub::BlockReduce" in source:  # each block reduces one segment, here with one thread
        source = re.sub(r"#define BLOCK_SIZE +\d+", "#define BLOCK_SIZE 1", source)
        source = re.sub(r"#define ITEMS_PER_THREAD +\d+", "#define ITEMS_PER_THREAD 4", source)
        body = f"for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {body}"
    source += f'\nextern "C" void run(void** addresses, unsigned blocks) {{ {body} }}\n'
    command = [
        *_CXX,
        "-include",
        "kernel.h",
        "-shared",
        "-Wl,-Bsymbolic",
        "-pipe",
        "-x",
        "c++",
        "-",
    ]
    library = _built(hashlib.sha256(source.encode()).hexdigest()[:24] + ".so", command, source)
    module = sys.modules["cupy"].cuda.function.Module()
    module.load(bytes(library))
    return module


def _install():
    assert "cupy" not in sys.modules, "CuPy was imported before its runtime was simulated"
    os.environ.pop("CUPY_ACCELERATORS", None)  # the default is CUB; cuTENSOR is not simulated
    _replace_runtime()
    from cuda import pathfinder
    from cupy_backends.cuda import libs

    pathfinder.find_nvidia_header_directory = lambda *_: str(_BUILD)
    libs.cublas = sys.modules[f"{libs.__name__}.cublas"] = cuda_libraries.Cublas()
    libs.cusolver = sys.modules[f"{libs.__name__}.cusolver"] = cuda_libraries.Cusolver()
    import cupy
    import cupyx

    vars(cupy.cuda.cub).update(cuda_libraries.cub_routines(cupy))
    vars(cupy.fft).update(cuda_libraries.fft_routines(cupy))
    cupy.cuda.cublas, cupy.cuda.thrust.argsort = libs.cublas, cuda_libraries.argsort
    cupyx.cusolver = sys.modules["cupyx.cusolver"] = cuda_libraries.cupyx_cusolver(cupy)
    cupy.cuda.compiler._compile_module_with_cache = _compile


_install()
