"""Open .npz and .mat files, telling their formats by content. Nothing is ever unpickled."""

import math
import os
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._call.limits import describe_bytes, host_memory
from .._core.arrays import Array
from .._core.optional import require

_MATLAB_NUMBERS = {"double", "single", "logical", "sparse"}
_MATLAB_NUMBERS |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


class Variable(NamedTuple):
    """What the file's index says of a variable, and the way to load it."""

    shape: tuple[int, ...]
    kind: str
    item_bytes: int  # at most; 0 if it does not hold numbers
    load: Callable[[], Array]


class Contents(NamedTuple):
    path: Path
    matlab: bool
    variables: dict[str, Variable]

    def fault(self, message: str) -> ValueError:
        """An error that also says what the file does hold."""
        held = [
            f"{name} ({'x'.join(map(str, x.shape)) or 'scalar'})"
            for name, x in self.variables.items()
        ]
        listing = ", ".join(held[:20]) + (", ..." if len(held) > 20 else "")
        return ValueError(f"{self.path}: {message}. It holds {listing or 'no variables'}")

    def load(self, names: list[str]) -> list[Array]:
        """Load some variables, unless their sizes show that they cannot fit in memory."""
        total = 0
        for name in names:
            variable = self.variables[name]
            if not variable.item_bytes:
                raise self.fault(f"{name} must be a numeric array, but is of type {variable.kind}")
            total += math.prod(variable.shape) * variable.item_bytes
            if total > host_memory():
                raise self.fault(
                    f"{name} is too large: loading it needs up to {describe_bytes(total)} of "
                    f"memory, and there is {describe_bytes(host_memory())}"
                )
        arrays = []
        for name in names:
            try:
                arrays.append(self.variables[name].load())
            except Exception as error:  # the parsers raise many kinds for damaged data
                raise self.fault(f"{name} is truncated or damaged ({error})") from error
        return arrays


def _npz_variables(archive: zipfile.ZipFile) -> dict[str, Variable]:
    def load(member: str) -> Array:
        with archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    variables = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as stream:
                first = np.lib.format.read_magic(stream) == (1, 0)
                header = (
                    np.lib.format.read_array_header_1_0
                    if first
                    else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = header(stream)
            size = dtype.itemsize * (dtype.kind in "biufc")
            variables[member[:-4]] = Variable(shape, str(dtype), size, partial(load, member))
    return variables


def _item_bytes(matlab_class: str) -> int:
    """Room for a complex number, as the index does not say whether one is."""
    return (8 if matlab_class == "single" else 16) * (matlab_class in _MATLAB_NUMBERS)


def _mat_variables(path: Path) -> dict[str, Variable]:
    io = require("scipy.io", "matlab", "Reading a .mat file")

    def load(name: str) -> Array:
        x = io.loadmat(path, appendmat=False, variable_names=[name], spmatrix=False)[name]
        return x if isinstance(x, np.ndarray) else x.toarray()

    index = io.whosmat(path, appendmat=False)
    if io.matlab.matfile_version(path, appendmat=False)[0] == 1:
        _check_whole(path)
    elif index:  # version 4 is whole if its last variable is
        io.loadmat(path, appendmat=False, variable_names=[index[-1][0]], spmatrix=False)
    return {
        name: Variable(shape, kind, _item_bytes(kind), partial(load, name))
        for name, shape, kind in index
    }


def _check_whole(path: Path) -> None:
    """A version 5 file has no directory, so a cut would silently hide its later variables."""
    with path.open("rb") as stream:
        tag = struct.Struct("<II" if stream.read(128)[126:] == b"IM" else ">II")
        size = path.stat().st_size
        while stream.tell() < size:
            if stream.seek(tag.unpack(stream.read(tag.size))[1], os.SEEK_CUR) > size:
                raise EOFError("it ends in the middle of a variable")


def _numbers(dataset: Any) -> Array:
    x = dataset[()]
    return x["real"] + 1j * x["imag"] if x.dtype.names else x


def _load_sparse(group: Any, shape: tuple[int, int]) -> Array:
    if "data" not in group:  # all zero
        return np.zeros(shape)
    values, rows = _numbers(group["data"]), group["ir"][()].astype(int)
    columns = np.repeat(np.arange(shape[1]), np.diff(group["jc"][()].astype(int)))
    dense = np.zeros(shape, values.dtype)
    dense[rows[: len(columns)], columns] = values[: len(columns)]
    return dense


def _hdf5_variable(node: Any) -> Variable:
    """MATLAB 7.3 stores each array with its axes reversed."""
    kind = np.bytes_(node.attrs.get("MATLAB_class", "unknown")).decode()
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1)
        return Variable(shape, kind, _item_bytes(kind), partial(_load_sparse, node, shape))
    if node.attrs.get("MATLAB_empty"):
        return Variable((0, 0), kind, _item_bytes(kind), lambda: np.empty((0, 0)))
    stored_here = hasattr(node, "shape") and not node.external and not node.is_virtual
    size = _item_bytes(kind) * stored_here
    return Variable(getattr(node, "shape", ())[::-1], kind, size, lambda: _numbers(node).T)


@contextmanager
def _damage_reported(path: Path, what: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise
    except Exception as error:  # the parsers raise many kinds for damaged data
        raise ValueError(f"{path}: this {what} is truncated or damaged ({error})") from error


@contextmanager
def open_file(path: Path) -> Iterator[Contents]:
    with path.open("rb") as stream:
        head = stream.read(128)
    if head.startswith(b"PK"):
        with _damage_reported(path, ".npz file"):
            archive = zipfile.ZipFile(path)
        with archive:
            with _damage_reported(path, ".npz file"):
                variables = _npz_variables(archive)
            yield Contents(path, False, variables)
    elif head.startswith(b"MATLAB 7.3"):
        h5py = require("h5py", "matlab", "Reading a version 7.3 .mat file")
        with _damage_reported(path, ".mat file"):
            file = h5py.File(path, "r")
        with file:
            own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
            with _damage_reported(path, ".mat file"):
                variables = {name: _hdf5_variable(file[name]) for name in own if name[0] != "#"}
            yield Contents(path, True, variables)
    # Version 4 has no signature, but starts with a small integer.
    elif head.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and 0 in head[:4]):
        with _damage_reported(path, ".mat file"):
            variables = _mat_variables(path)
        yield Contents(path, True, variables)
    else:
        what = (
            "empty" if not head else "one bare .npy array" if head[1:6] == b"NUMPY" else "neither"
        )
        raise ValueError(
            f"{path}: expected a .npz or a binary MATLAB .mat file, but it is {what}; "
            "write it with numpy.savez(name, A=A, f=f), or with save(name, 'A', 'f', '-v7')"
        )
