"""The result file: an .npz of `Result`'s fields, with a format version."""

import os
import secrets
from pathlib import Path

import numpy as np

from .._call.coerce import to_host
from .._result import Result
from .._solver.solution import Solution
from .readers import open_file

FORMAT_VERSION = 1


def check_destination(path: Path, inputs: list[Path]) -> None:
    """Refuse a destination before the solve, so that no work is lost to it."""
    if any(path.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"{path} is an input, and would be overwritten; choose another output")
    if path.suffix.lower() != ".npz" or path.is_dir():
        raise ValueError(f"the output must be a file name ending in .npz, but is {path}")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"the output's folder {path.parent} does not exist or cannot be written to"
        )


def write_result(path: Path, result: Result) -> None:
    """Write beside the destination and rename, so that it is never seen half written."""
    arrays = {name: to_host(getattr(result, name)) for name in (*Solution._fields, "success")}
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as stream:
            np.savez(stream, format_version=FORMAT_VERSION, p=result.p, m=result._m, **arrays)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_result(path: Path) -> Result:
    with open_file(path) as contents:
        # The first files of version 1 have no rank.
        fields = [x for x in Solution._fields if x != "rank" or x in contents.variables]
        names = [*fields, "p", "m"]
        if "format_version" not in contents.variables:
            raise contents.fault("this is not a result file, as it has no format_version")
        version = int(contents.load(["format_version"])[0])
        if version != FORMAT_VERSION:
            raise ValueError(f"{path}: format version {version} needs a newer chebsolve")
        missing = [name for name in names if name not in contents.variables]
        if missing:
            raise contents.fault(f"this result file lacks {', '.join(missing)}")
        *arrays, p, m = contents.load(names)
    return Result(**dict(zip(fields, arrays, strict=True)), p=int(p), _m=int(m))
