"""Open .npz and MATLAB .mat files, and list their variables before loading any.

The format is recognised from the file's content. NumPy reads .npz files, SciPy reads .mat files of
versions 4 to 7, and h5py reads version 7.3. All give the same `FileContents`, so that sizes can be
checked before memory is allocated. Nothing is ever unpickled.
"""

import math
import os
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.memory import describe_bytes, host_memory
from .._core.optional import import_optional
from .unsupported import check_archive, unsupported_file_error

# MATLAB's class for each of NumPy's floating-point type codes.
_FLOAT_CLASSES = {"d": "double", "f": "single"}
# The MATLAB classes that hold numbers.
_NUMERIC_CLASSES = {"double", "single", "logical", "sparse"}
_NUMERIC_CLASSES |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


class Variable(NamedTuple):
    """The description of one variable in a file, with a function that loads it."""

    shape: tuple[int, ...]
    type_name: str  # the NumPy dtype or the MATLAB class, for messages
    item_bytes: int  # an upper bound on the size of an entry; 0 if it cannot be loaded as numbers
    load: Callable[[], Array]  # returns it as a dense NumPy array
    list_fields: Callable[[], dict[str, "Variable"]] | None = None  # for a 1 x 1 struct


class FileContents(NamedTuple):
    """The variables of an open file, by name."""

    path: Path
    is_matlab: bool  # whether it is a .mat file
    variables: dict[str, Variable]

    def make_error(self, message: str, advice: str = "") -> ValueError:
        """Return an error that gives the path, `message`, the file's variables and `advice`.

        `message` and `advice` are complete sentences.
        """
        descriptions = [
            f"{name} ({'x'.join(map(str, x.shape)) or 'scalar'})"
            for name, x in self.variables.items()
        ]
        listing = ", ".join(descriptions[:20]) + (" and more" if len(descriptions) > 20 else "")
        text = f"{self.path}: {message} The file holds {listing or 'no variables'}."
        return ValueError(f"{text} {advice}" if advice else text)

    def with_struct_fields(self) -> "FileContents":
        """Return the contents with the fields of each struct added, named as in `problem.A`."""
        variables = dict(self.variables)
        for name, variable in self.variables.items():
            if variable.list_fields is not None:
                with _translate_parser_errors(self.path, "struct"):
                    fields = variable.list_fields()
                variables |= {f"{name}.{field}": x for field, x in fields.items()}
        return self._replace(variables=variables)

    def load(self, names: list[str]) -> list[Array]:
        """Load the named variables, after checking that they are numeric and fit in memory."""
        total_bytes = 0
        for name in names:
            variable = self.variables[name]
            if not variable.item_bytes:
                raise self.make_error(
                    f"{name} must be a numeric array, but is of type {variable.type_name}."
                )
            total_bytes += math.prod(variable.shape) * variable.item_bytes
            if total_bytes > host_memory():
                raise self.make_error(
                    f"{name} is too large: loading it needs up to {describe_bytes(total_bytes)} of "
                    f"memory, and the limit is {describe_bytes(host_memory())}."
                )
        arrays = []
        for name in names:
            try:
                arrays.append(self.variables[name].load())
            except MemoryError as error:
                raise self.make_error(f"{name} is too large for the free memory.") from error
            except Exception as error:  # the parsers raise many kinds for damaged data
                raise self.make_error(f"{name} is truncated or damaged ({error}).") from error
        return arrays


def _npz_variables(archive: zipfile.ZipFile) -> dict[str, Variable]:
    """List the arrays of a .npz archive, reading only their headers."""

    def load(member: str) -> Array:
        with archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    variables = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as stream:
                if np.lib.format.read_magic(stream) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
            item_bytes = dtype.itemsize * (dtype.kind in "biufc")
            variables[member[:-4]] = Variable(shape, str(dtype), item_bytes, partial(load, member))
    return variables


def _item_bytes(matlab_class: str) -> int:
    """Return the most bytes that an entry of a MATLAB class needs, or 0 if it is not numeric.

    This allows for a complex number, as the list of variables does not say which are complex.
    """
    return (8 if matlab_class == "single" else 16) * (matlab_class in _NUMERIC_CLASSES)


def _to_dense(x: Any) -> Array:
    return x if isinstance(x, np.ndarray) else x.toarray()


def _cast_to_class(x: Any, precision: Any) -> Array:
    """Return x as a dense array, cast to `precision` if that is "double" or "single".

    MATLAB stores numbers in the smallest type that holds them, whatever their class.
    """
    x = _to_dense(x)
    if precision not in ("double", "single"):
        return x
    return x.astype(np.result_type(precision, 1j if x.dtype.kind == "c" else 1.0), copy=False)


def _field_variable(x: Any, cast_value: Any) -> Variable:
    """Describe a struct's field, given as it is stored (x) and as cast to its MATLAB class."""
    item_bytes = cast_value.dtype.itemsize * (1 + (x.dtype.kind == "c")) * (x.dtype.kind in "biufc")
    precision = _FLOAT_CLASSES.get(cast_value.dtype.char)
    return Variable(x.shape, str(x.dtype), item_bytes, partial(_cast_to_class, x, precision))


def _mat_variables(path: Path) -> dict[str, Variable]:
    """List the variables of a .mat file of version 4 to 7, and check that it is not truncated."""
    io = import_optional("scipy.io", "matlab", "Reading a .mat file")
    loadmat = partial(io.loadmat, path, appendmat=False, spmatrix=False)
    # Version 4 does not record the MATLAB class of a variable.
    has_classes = io.matlab.matfile_version(path, appendmat=False)[0] == 1

    def load_raw(name: str, mat_dtype: bool = False) -> Any:
        return loadmat(variable_names=[name], mat_dtype=mat_dtype)[name]

    def struct_fields(name: str) -> dict[str, Variable]:
        """List the fields of a struct, which is loaded twice.

        Only `mat_dtype=True` reveals their classes, but it discards imaginary parts.
        """
        with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
            struct, cast_struct = load_raw(name), load_raw(name, mat_dtype=True)
        return {
            x: _field_variable(struct[x][0, 0], cast_struct[x][0, 0])
            for x in struct.dtype.names or ()
        }

    def describe(name: str, shape: tuple[int, ...], matlab_class: str) -> Variable:
        def load() -> Array:
            return _cast_to_class(load_raw(name), matlab_class if has_classes else None)

        is_single_struct = matlab_class == "struct" and shape == (1, 1)
        list_fields = partial(struct_fields, name) if is_single_struct else None
        return Variable(shape, matlab_class, _item_bytes(matlab_class), load, list_fields)

    entries = io.whosmat(path, appendmat=False)
    if has_classes:
        _check_not_truncated(path)
    elif entries:  # a version 4 file is complete if its last variable loads
        loadmat(variable_names=[entries[-1][0]])
    return {entry[0]: describe(*entry) for entry in entries}


def _check_not_truncated(path: Path) -> None:
    """Raise `EOFError` if a file in the version 5 format ends inside a variable.

    The format has no directory, so truncation would otherwise hide the later variables silently.
    After a header of 128 bytes, which ends with the byte order, each variable has a tag with its
    type and its length in bytes.
    """
    with path.open("rb") as stream:
        tag = struct.Struct("<II" if stream.read(128)[126:] == b"IM" else ">II")
        size = path.stat().st_size
        while stream.tell() < size:
            if stream.seek(tag.unpack(stream.read(tag.size))[1], os.SEEK_CUR) > size:
                raise EOFError("it ends in the middle of a variable")


def _read_dataset(dataset: Any) -> Array:
    """Read an HDF5 dataset, in which MATLAB stores complex numbers as (real, imag) records."""
    x = dataset[()]
    return x["real"] + 1j * x["imag"] if x.dtype.names else x


def _load_sparse(group: Any, shape: tuple[int, int]) -> Array:
    """Read a sparse matrix of a version 7.3 file as a dense array.

    It is in compressed sparse column form, with row indices "ir" and column starts "jc".
    """
    if "data" not in group:  # all zero
        return np.zeros(shape)
    values, rows = _read_dataset(group["data"]), group["ir"][()].astype(int)
    columns = np.repeat(np.arange(shape[1]), np.diff(group["jc"][()].astype(int)))
    dense = np.zeros(shape, values.dtype)
    dense[rows[: len(columns)], columns] = values[: len(columns)]
    return dense


def _is_hard_link(group: Any, name: str) -> bool:
    """Return whether a member of an HDF5 group is its own, and not a link to another place."""
    hard_link = import_optional("h5py", "matlab", "Reading a version 7.3 .mat file").HardLink
    return isinstance(group.get(name, getlink=True), hard_link)


def _is_local_dataset(node: Any) -> bool:
    """Return whether an HDF5 node is a dataset whose values lie in its own file."""
    return hasattr(node, "shape") and not node.external and not node.is_virtual


def _hdf5_variable(node: Any) -> Variable:
    """Describe one variable of a version 7.3 file, which stores arrays with their axes reversed.

    An array whose values lie in other files is marked as not loadable.
    """
    matlab_class = np.bytes_(node.attrs.get("MATLAB_class", "unknown")).decode()
    if "MATLAB_sparse" in node.attrs:
        if not all(_is_hard_link(node, x) and _is_local_dataset(node[x]) for x in node):
            return Variable((), "sparse, with links to other data", 0, lambda: None)
        shape = (int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1)
        load = partial(_load_sparse, node, shape)
        return Variable(shape, matlab_class, _item_bytes(matlab_class), load)
    if matlab_class == "struct" and hasattr(node, "keys"):
        return Variable((1, 1), matlab_class, 0, lambda: None, partial(_hdf5_variables, node))
    if node.attrs.get("MATLAB_empty"):
        return Variable((0, 0), matlab_class, _item_bytes(matlab_class), lambda: np.empty((0, 0)))
    item_bytes = _item_bytes(matlab_class) * _is_local_dataset(node)
    return Variable(
        getattr(node, "shape", ())[::-1], matlab_class, item_bytes, lambda: _read_dataset(node).T
    )


def _hdf5_variables(group: Any) -> dict[str, Variable]:
    """List the variables of a version 7.3 file, or the fields of a struct in one.

    Links to other places or files are not followed. MATLAB's own groups, whose names start with
    "#", are skipped.
    """
    hard_links = [name for name in group if _is_hard_link(group, name)]
    return {name: _hdf5_variable(group[name]) for name in hard_links if name[0] != "#"}


@contextmanager
def _translate_parser_errors(path: Path, what: str) -> Iterator[None]:
    """Turn a parser's exception into one that says that the file is damaged or too large."""
    try:
        yield
    except ImportError:
        raise
    except MemoryError as error:
        raise MemoryError(f"{path}: This {what} is too large for the free memory.") from error
    except Exception as error:  # the parsers raise many kinds for damaged data
        raise ValueError(f"{path}: This {what} is truncated or damaged ({error}).") from error


@contextmanager
def open_file(path: Path) -> Iterator[FileContents]:
    """Open a .npz or .mat file, and yield its contents, which can be loaded inside the context."""
    with path.open("rb") as stream:
        head = stream.read(128)
    if head.startswith(b"PK"):
        with _translate_parser_errors(path, ".npz file"):
            archive = zipfile.ZipFile(path)
        with archive:
            check_archive(path, archive)
            with _translate_parser_errors(path, ".npz file"):
                variables = _npz_variables(archive)
            yield FileContents(path, False, variables)
    # These bytes mark version 7.3, whichever version the text before them names.
    elif head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        h5py = import_optional("h5py", "matlab", "Reading a version 7.3 .mat file")
        with _translate_parser_errors(path, ".mat file"):
            file = h5py.File(path, "r")
        with file:
            with _translate_parser_errors(path, ".mat file"):
                variables = _hdf5_variables(file)
            yield FileContents(path, True, variables)
    # Version 4 has no signature, but starts with a small integer.
    elif head.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and head[:4].count(0) >= 2):
        with _translate_parser_errors(path, ".mat file"):
            variables = _mat_variables(path)
        yield FileContents(path, True, variables)
    else:
        raise unsupported_file_error(path, head)
