"""Compile what `to_c` writes, and call it."""

import ctypes
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

FLAGS = [
    "-std=c99",
    "-pedantic",
    "-Wall",
    "-Wextra",
    "-Wdouble-promotion",
    "-Wconversion",
    "-Werror",
]
DTYPES = {"double": np.float64, "float": np.float32}


def values_in_c(source, name, c_type, x):
    """At x, which must be numbers of that type."""
    loop = f"void over({c_type} *x, long n) {{ while (n--) x[n] = {name}(x[n]); }}\n"
    found = np.array(x, DTYPES[c_type])
    assert np.array_equal(found, x, equal_nan=True)
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "fit.c").write_text(source + loop)
        options = ["-O1", "-ffp-contract=off", "-shared", "-fPIC", "fit.c", "-o", "fit.so"]
        subprocess.run([os.environ.get("CC", "cc"), *FLAGS, *options], cwd=folder, check=True)
        library = ctypes.CDLL(str(Path(folder) / "fit.so"))
    library.over(found.ctypes.data_as(ctypes.c_void_p), ctypes.c_long(found.size))
    return found.astype(float)


def numbers_in(breaks, c_type, count=400_000):
    """Random ones in each piece, and those at and beside each break."""
    dtype, breaks = DTYPES[c_type], np.asarray(breaks, float)
    shares = np.random.default_rng(0).random((len(breaks) - 1, count // (len(breaks) - 1)))
    at = breaks.astype(dtype)
    near = [at, *(np.nextafter(at, dtype(side)) for side in (-np.inf, np.inf))]
    inner = (breaks[:-1, None] + np.diff(breaks)[:, None] * shares).astype(dtype)
    x = np.concatenate([inner.ravel(), *near]).astype(float)
    return x[(breaks[0] <= x) & (x <= breaks[-1])]


def stated_error(source):
    return float(re.search(r"error: ([^,]+),", source)[1])


def error_in_c(fit, function, breaks, c_type, relative=False):
    """The one that its comment states, and the one that is found."""
    source, x = fit.to_c("fitted", c_type), numbers_in(breaks, c_type)
    x = x[abs(function(x)) > 1e-30] if relative else x
    misses = abs(values_in_c(source, "fitted", c_type, x) - function(x))
    return stated_error(source), (misses / (abs(function(x)) if relative else 1)).max()
