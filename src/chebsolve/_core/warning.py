"""Issue warnings that point at the caller's own line, however deep in the package they arise."""

import sys
import traceback
import warnings


def warn_the_caller(message: str, category: type[Warning]) -> None:
    """Issue a warning, attributed to the frame just outside the outermost one of chebsolve."""
    stack = traceback.walk_stack(sys._getframe())
    modules = [frame.f_globals.get("__name__", "") for frame, _ in stack]
    package_depths = [k for k, name in enumerate(modules, 1) if name.startswith("chebsolve.")]
    warnings.warn(message, category, stacklevel=package_depths[-1] + 1)
