"""Recognise a file in an unsupported format, and say how to save its data in a supported one.

`readers.py` calls this module only to build its error messages.
"""

import zipfile
from pathlib import Path

_FROM_NUMPY = "numpy.savez('problem.npz', A=A, f=f)"
_FROM_MATLAB = "save('problem.mat', 'A', 'f', '-v7')"
_EITHER = f"write it with {_FROM_NUMPY}, or with {_FROM_MATLAB}"
_LAST_COLUMN = "numpy.savez('problem.npz', A=x[:, :-1], f=x[:, -1]) if its last column is f"
_WORKBOOK = f"use x = pandas.read_excel(name).to_numpy(), then {_LAST_COLUMN}"

# The first bytes of each known format, with its description and the remedy.
_SIGNATURES = {
    b"\x93NUMPY": ("one bare .npy array", f"write both arrays with {_FROM_NUMPY}"),
    b"\xd0\xcf\x11\xe0": ("an Excel workbook", _WORKBOOK),
    b"# Created by Octave": ("in Octave's text format", f"in Octave, use {_FROM_MATLAB}"),
    b"# name:": ("in Octave's text format", f"in Octave, use {_FROM_MATLAB}"),
    b"Octave-1-": ("in Octave's binary format", f"in Octave, use {_FROM_MATLAB}"),
    b"\x89HDF": ("a plain HDF5 file", _EITHER),
    b"\x1f\x8b": ("compressed with gzip", f"unpack it, or {_EITHER}"),
    b"\x80": ("a pickle, which is never opened", _EITHER),
    b"PAR1": ("a Parquet table", _WORKBOOK.replace("excel", "parquet")),
}


def _refusal(path: Path, kind: str, remedy: str) -> ValueError:
    """Return the error that says what kind of file this is, and what to do about it."""
    return ValueError(
        f"{path}: expected a .npz or a binary MATLAB .mat file, but it is {kind}; {remedy}"
    )


def _as_text(head: bytes) -> str | None:
    """Decode the first bytes of a file, or return None if they hold binary control characters."""
    wide = head[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = head.decode("utf-16", "ignore") if wide else head.decode("latin-1")
    return None if any(x < " " and not x.isspace() for x in text) else text


def other_file(path: Path, head: bytes) -> ValueError:
    """Return the error for a file that is neither .npz nor .mat, given its first bytes."""
    for signature, verdict in _SIGNATURES.items():
        if head.startswith(signature):
            return _refusal(path, *verdict)
    text = _as_text(head)
    if not text:
        return _refusal(path, "neither" if head else "empty", _EITHER)
    if text.lstrip("\xef\xbb\xbf \t\r\n")[:1] in ("{", "[", "<"):
        return _refusal(path, "JSON, XML or other marked-up text", _EITHER)
    delimiter = next((x for x in ";\t," if x in text), None)
    kind = "plain text" if delimiter is None else "CSV text"
    reader = f"x = numpy.loadtxt(name, delimiter={delimiter!r})"
    return _refusal(path, kind, f"use {reader}, then {_LAST_COLUMN}")


def check_archive(path: Path, archive: zipfile.ZipFile) -> None:
    """Raise `ValueError` for a zip archive that holds files but no arrays, such as a workbook."""
    names = archive.namelist()
    if not names or any(name.endswith(".npy") for name in names):
        return
    if any(name.startswith("xl/") for name in names):
        raise _refusal(path, "an Excel workbook", _WORKBOOK)
    if "content.xml" in names:
        raise _refusal(path, "an OpenDocument workbook", _WORKBOOK)
    raise _refusal(path, "a zip archive with no arrays", f"unpack it, or {_EITHER}")
