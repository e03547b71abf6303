"""Recognise a file in an unsupported format, and say how to save its data in a supported one.

`readers.py` calls this module only to build its error messages.
"""

import zipfile
from pathlib import Path

_NUMPY_SAVE = "numpy.savez('problem.npz', A=A, f=f)"
_MATLAB_SAVE = "save('problem.mat', 'A', 'f', '-v7')"
_SAVE_REMEDY = f"write it with {_NUMPY_SAVE}, or with {_MATLAB_SAVE}"
_SAVE_COLUMNS = "numpy.savez('problem.npz', A=x[:, :-1], f=x[:, -1]) if its last column is f"
_WORKBOOK_REMEDY = f"use x = pandas.read_excel(name).to_numpy(), then {_SAVE_COLUMNS}"

# The first bytes of each known format, with a description and a remedy for `_format_error`.
_SIGNATURES = {
    b"\x93NUMPY": ("one bare .npy array", f"write both arrays with {_NUMPY_SAVE}"),
    b"\xd0\xcf\x11\xe0": ("an Excel workbook", _WORKBOOK_REMEDY),
    b"# Created by Octave": ("in Octave's text format", f"in Octave, use {_MATLAB_SAVE}"),
    b"# name:": ("in Octave's text format", f"in Octave, use {_MATLAB_SAVE}"),
    b"Octave-1-": ("in Octave's binary format", f"in Octave, use {_MATLAB_SAVE}"),
    b"\x89HDF": ("a plain HDF5 file", _SAVE_REMEDY),
    b"\x1f\x8b": ("compressed with gzip", f"unpack it, or {_SAVE_REMEDY}"),
    b"\x80": ("a pickle, which is never opened", _SAVE_REMEDY),
    b"PAR1": ("a Parquet table", _WORKBOOK_REMEDY.replace("excel", "parquet")),
}


def _format_error(path: Path, description: str, remedy: str) -> ValueError:
    """Return the error that says what kind of file this is, and what to do about it."""
    return ValueError(
        f"{path}: chebsolve expected a .npz or a binary MATLAB .mat file, but this is "
        f"{description}. {remedy[0].upper()}{remedy[1:]}."
    )


def _as_text(head: bytes) -> str | None:
    """Decode the first bytes of a file, or return None if they hold binary control characters."""
    is_utf16 = head[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = head.decode("utf-16", "ignore") if is_utf16 else head.decode("latin-1")
    return None if any(x < " " and not x.isspace() for x in text) else text


def unsupported_file_error(path: Path, head: bytes) -> ValueError:
    """Return the error for a file that is neither .npz nor .mat, given its first bytes."""
    for signature, diagnosis in _SIGNATURES.items():
        if head.startswith(signature):
            return _format_error(path, *diagnosis)
    text = _as_text(head)
    if not text:
        return _format_error(path, "neither" if head else "empty", _SAVE_REMEDY)
    if text.lstrip("\xef\xbb\xbf \t\r\n")[:1] in ("{", "[", "<"):
        return _format_error(path, "JSON, XML or other marked-up text", _SAVE_REMEDY)
    delimiter = next((x for x in ";\t," if x in text), None)
    description = "plain text" if delimiter is None else "CSV text"
    load_command = f"x = numpy.loadtxt(name, delimiter={delimiter!r})"
    return _format_error(path, description, f"use {load_command}, then {_SAVE_COLUMNS}")


def check_archive(path: Path, archive: zipfile.ZipFile) -> None:
    """Raise `ValueError` for a zip archive that holds files but no arrays, such as a workbook."""
    names = archive.namelist()
    if not names or any(name.endswith(".npy") for name in names):
        return
    if any(name.startswith("xl/") for name in names):
        raise _format_error(path, "an Excel workbook", _WORKBOOK_REMEDY)
    if "content.xml" in names:
        raise _format_error(path, "an OpenDocument workbook", _WORKBOOK_REMEDY)
    raise _format_error(path, "a zip archive with no arrays", f"unpack it, or {_SAVE_REMEDY}")
