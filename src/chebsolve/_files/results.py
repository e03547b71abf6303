"""Write and read a result file, which holds the fields of a `Result` and a format version.

The file is a .npz or a MATLAB .mat file, and docs/command-line.md lists its variables. This module
lies below `_result.py`, so it exchanges the fields as a `ResultRecord`.
"""

import os
import secrets
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.memory import describe_bytes
from .._core.optional import import_optional
from .._libraries import to_host
from .readers import open_file

FORMAT_VERSION = 2
"""The newest format. Version 2 adds `constraint_rows`, and a result without `constraints` is still
written as version 1."""

FIELDS = ("z", "error", "lower_bound", "violation", "status", "iterations", "dual", "basis", "rank")

# The number of axes that a field has after the batch axes. The other fields have none.
_CORE_AXES = {"z": 1, "dual": 1, "basis": 2}
_MAX_MAT_VARIABLE_BYTES = 2**31  # in the version of the format that SciPy writes


class ResultRecord(NamedTuple):
    """The contents of a result file."""

    arrays: dict[str, Array]  # the array fields of `Result`, with the batch axes first
    p: int  # the number of angles
    m: int  # the number of rows of A
    constraint_rows: tuple[int, ...]  # the number of rows of each of `constraints`


def _is_mat(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


def check_destination(path: Path, inputs: list[Path], largest_bytes: int = 0) -> None:
    """Raise an error if a result cannot be written to `path`, or would overwrite one of `inputs`.

    The command line calls this before the solve, so that no work is lost. `largest_bytes` is the
    size of the result's largest array.
    """
    if any(path.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"{path} is an input, and would be overwritten. Choose another output.")
    if path.suffix.lower() not in (".npz", ".mat") or path.is_dir():
        raise ValueError(f"The output must be a file name ending in .npz or .mat, but is {path}.")
    if not path.parent.is_dir():
        raise ValueError(f"The output's folder {path.parent} does not exist.")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"The output's folder {path.parent} cannot be written to.")
    if _is_mat(path):
        import_optional("scipy.io", "matlab", "Writing a .mat file")
        if largest_bytes >= _MAX_MAT_VARIABLE_BYTES:
            raise ValueError(
                f"The result has an array of {describe_bytes(largest_bytes)}, but a .mat file "
                "holds at most 2 GB in each variable. Write a .npz file instead."
            )


def _to_matlab(arrays: dict[str, Array], batch_last: bool) -> dict[str, Any]:
    """Return the variables of a .mat result, with the batch axes last if `batch_last` is set.

    MATLAB has no arrays of fewer than two axes, so the batch shape and the layout are recorded too.
    """
    shape = arrays["status"].shape
    if batch_last:
        batch_axes = range(len(shape))
        arrays = {
            k: np.moveaxis(x, batch_axes, [a - len(shape) for a in batch_axes])
            for k, x in arrays.items()
        }
        arrays = {k: x[None] if x.ndim == len(shape) == 1 else x for k, x in arrays.items()}
    return arrays | {"batch_shape": np.array([shape], np.int64), "batch_last": batch_last}


def _from_matlab(name: str, x: Array, shape: tuple[int, ...], batch_last: bool) -> Array:
    """Undo `_to_matlab` for one field, given the batch shape and the layout of the file."""
    core_shape = (-1, 2)[: _CORE_AXES.get(name, 0)]
    if core_shape and x.size == 0:  # an empty batch leaves nothing to infer the length from
        core_shape = (x.shape[0 if batch_last else len(shape)], *core_shape[1:])
    if not batch_last:
        return x.reshape((*shape, *core_shape))
    core_ndim = len(core_shape)
    return np.moveaxis(x.reshape((*core_shape, *shape)), range(core_ndim), range(-core_ndim, 0))


def write_result(path: Path, record: ResultRecord, batch_last: bool = False) -> None:
    """Write a result file, in the format that the suffix of `path` names.

    The data go to a temporary file in the same folder, which is then renamed, so that the
    destination is never seen half written. `batch_last` affects only a .mat file.
    """
    arrays = {name: to_host(x) for name, x in record.arrays.items()}
    check_destination(path, [], arrays["dual"].nbytes)
    header: dict[str, Any] = {"format_version": 1, "p": record.p, "m": record.m}
    if record.constraint_rows:
        header |= {"format_version": 2, "constraint_rows": np.array(record.constraint_rows)}
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with temporary.open("xb") as stream:
            if _is_mat(path):
                io = import_optional("scipy.io", "matlab", "Writing a .mat file")
                io.savemat(stream, header | _to_matlab(arrays, batch_last), oned_as="column")
            else:
                np.savez(stream, **header, **arrays)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def read_result(path: Path) -> ResultRecord:
    """Read a result file of any version so far, as NumPy arrays with the batch axes first."""
    with open_file(path) as contents:
        if "format_version" not in contents.variables:
            raise contents.make_error("This is not a result file, as it has no format_version.")
        version = int(contents.load(["format_version"])[0].item())
        if not 1 <= version <= FORMAT_VERSION:
            raise ValueError(
                f"{path}: The format version is {version}, but this release reads only versions "
                f"1 to {FORMAT_VERSION}. The file needs a newer chebsolve."
            )
        # A file of version 1 need not have a rank.
        fields = [x for x in FIELDS if x != "rank" or x in contents.variables]
        names = [*fields, "p", "m"] + ["batch_shape", "batch_last"] * contents.is_matlab
        names += ["constraint_rows"] * (version > 1)
        missing = [name for name in names if name not in contents.variables]
        if missing:
            raise contents.make_error(f"This result file lacks {', '.join(missing)}.")
        variables = dict(zip(names, contents.load(names), strict=True))
    arrays = {name: variables[name] for name in fields}
    if contents.is_matlab:
        shape = tuple(map(int, variables["batch_shape"].flat))
        batch_last = bool(variables["batch_last"].item())
        arrays = {name: _from_matlab(name, x, shape, batch_last) for name, x in arrays.items()}
    arrays = {name: x[()] for name, x in arrays.items()}
    rows = tuple(int(x) for x in np.ravel(variables.get("constraint_rows", ())))
    return ResultRecord(arrays, int(variables["p"].item()), int(variables["m"].item()), rows)
