"""Access to optional packages, which importing chebsolve does not load.

`import_optional` imports a package when a feature first needs it. `module_if_loaded` finds a
library only if the program has imported it already.
"""

import importlib
import sys
from typing import Any


def import_optional(module: str, extra: str, purpose: str) -> Any:
    """Import a module, or raise an `ImportError` that names `purpose` and chebsolve's `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}, which could not be imported. "
            f"Install it, or chebsolve's '{extra}' extra."
        ) from error


def module_if_loaded(module: str) -> Any:
    """Return the module if it is imported, and None if not or if a thread is still importing it."""
    imported = sys.modules.get(module)
    spec = getattr(imported, "__spec__", None)
    return None if getattr(spec, "_initializing", False) else imported
