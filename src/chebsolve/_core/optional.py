"""Import an extra when it is first used."""

import importlib
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}, which could not be imported; "
            f"install it, or chebsolve's '{extra}' extra"
        ) from error
