"""The versioned form in which results and designs are pickled.

The form is a dictionary `{"version": ..., "value": ...}` of arrays and plain values. Each object in
it is a dictionary `{"type": ..., "fields": ...}`, whose type is a fixed tag rather than the name of
a class. Classes can therefore be moved and renamed freely, and `saved_as` lets a field be renamed.
Adding or removing a field needs a new version, and a migration in `_applications/old_pickles.py`.
"""

import dataclasses
import pickle
import sys
from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

VERSION = 1

ClassT = TypeVar("ClassT", bound=type)
Fields = dict[str, Any]

_PACKAGE = __name__.partition(".")[0]
_CLASSES: dict[str, type] = {}
# For each registered class, the saved name of each field that has another name in the code.
SAVED_NAMES: dict[type, dict[str, str]] = {}


def saved_as(tag: str, **saved_names: str) -> Callable[[ClassT], ClassT]:
    """Return a class decorator that registers `tag` as the class's tag in the saved form.

    A dataclass or a named tuple is saved by its fields. Any other class must have the methods
    `saved_fields` and `from_saved_fields`. A keyword such as `backend="space"` says that the field
    `backend` is saved under the name "space".
    """

    def register(cls: ClassT) -> ClassT:
        _CLASSES[tag] = cls
        SAVED_NAMES[cls] = saved_names
        return cls

    return register


def with_code_names(cls: type, fields: Fields) -> Fields:
    """Return the saved fields of an instance of `cls` under the names that the code uses."""
    code_names = {saved: name for name, saved in SAVED_NAMES.get(cls, {}).items()}
    return {code_names.get(name, name): value for name, value in fields.items()}


class Saveable:
    """A base for the public classes, which makes `pickle` and `copy` use their saved form."""

    def __reduce__(self) -> tuple[Any, ...]:
        return sys.modules[_PACKAGE]._restore, ({"version": VERSION, "value": _encode(self)},)


@saved_as("function")
@dataclasses.dataclass(frozen=True)
class SavedFunction:
    """A function that the caller supplied, as it is kept in a saved design.

    It is unpickled only when it is first called, so the design can be loaded even where the
    function cannot run.
    """

    pickled: bytes | None
    """The function's pickle, or None if it could not be pickled."""
    interpreter: str | None
    """The interpreter whose bytecode the pickle holds, such as "cpython-311", or None if none."""
    example: tuple[Any, Any] | None = None
    """An argument and the function's value there, which show whether the function has changed."""

    @classmethod
    def from_function(cls, function: Callable[..., Any], argument: Any = None) -> "SavedFunction":
        """Pickle a function, and record its value at `argument` if one is given.

        A script's own functions are saved as bytecode, and those of an importable module by name.
        """
        if isinstance(function, cls):
            return function
        import cloudpickle

        try:
            pickled = cloudpickle.dumps(function)
        except (pickle.PicklingError, TypeError, AttributeError, ValueError, RuntimeError):
            return cls(None, None)
        interpreter = sys.implementation.cache_tag if b"_make_function" in pickled else None
        example = None if argument is None else (argument, function(argument))
        return cls(pickled, interpreter, example)

    def _unusable_error(self, cause: str) -> RuntimeError:
        """Return the error to raise when the function cannot be used, for the given cause."""
        return RuntimeError(
            f"This operation needs a function that was saved with the design, but {cause}. The "
            "design's numbers are intact. To use the function, make the design again."
        )

    @cached_property
    def _function(self) -> Callable[..., Any]:
        """The unpickled function, checked against `example`."""
        if self.pickled is None:
            raise self._unusable_error("it could not be pickled")
        if self.interpreter not in (None, sys.implementation.cache_tag):
            raise self._unusable_error(f"it was pickled by {self.interpreter}, and runs only there")
        try:
            function = pickle.loads(self.pickled)
        except (ImportError, AttributeError) as error:
            raise self._unusable_error(f"it cannot be found here ({error})") from error
        if self.example is not None and not _is_close(function(self.example[0]), self.example[1]):
            raise self._unusable_error("it has changed since it was saved")
        return function

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


def _is_close(values: Any, saved: Any) -> bool:
    """Return whether values of any library agree, allowing for another machine's round-off."""
    values, saved = (np.asarray(x) if isinstance(x, list | tuple) else x for x in (values, saved))
    differs = abs(values - saved) > 1e-5 * abs(saved) + 1e-12
    return not (differs.any() if hasattr(differs, "any") else differs)


def _fields_of(x: Any) -> Fields:
    """Return the fields by which an object of a registered class is saved."""
    if hasattr(x, "saved_fields"):
        return x.saved_fields()
    if isinstance(x, tuple):
        return x._asdict()  # type: ignore[attr-defined]
    return {field.name: getattr(x, field.name) for field in dataclasses.fields(x)}


def _encode(x: Any) -> Any:
    """Return x in the saved form, with each registered object and function as a dictionary."""
    if tag := next((tag for tag, cls in _CLASSES.items() if type(x) is cls), None):
        saved_names = SAVED_NAMES[type(x)]
        fields = {saved_names.get(k, k): _encode(value) for k, value in _fields_of(x).items()}
        return {"type": tag, "fields": fields}
    if isinstance(x, dict):
        return {"type": "dictionary", "fields": {k: _encode(value) for k, value in x.items()}}
    if type(x) in (list, tuple):
        return type(x)(map(_encode, x))
    if callable(x):
        return _encode(SavedFunction.from_function(x))
    return np.asarray(x) if isinstance(x, np.ndarray) else x


def _decode(x: Any) -> Any:
    """Undo `_encode`."""
    if type(x) in (list, tuple):
        return type(x)(map(_decode, x))
    if not isinstance(x, dict):
        return x
    fields = {name: _decode(value) for name, value in x["fields"].items()}
    if x["type"] == "dictionary":
        return fields
    # The front ends register their classes when they are imported.
    if x["type"] not in _CLASSES:
        import_module(f"{_PACKAGE}._applications")
    cls = _CLASSES[x["type"]]
    return getattr(cls, "from_saved_fields", cls)(**with_code_names(cls, fields))


def restore(saved: Fields) -> Any:
    """Return the result or the design that a saved form describes."""
    if saved["version"] > VERSION:
        raise pickle.UnpicklingError(
            f"This object was saved in version {saved['version']} of chebsolve's format, but this "
            f"release reads only up to version {VERSION}. To load it, upgrade chebsolve."
        )
    import_module(f"{_PACKAGE}._result")
    return _decode(saved["value"])
