"""Complex linear Chebyshev (minimax) problems with disc constraints, thousands at a time."""

from ._result import Result
from ._solve import UnsolvedWarning, pabs, solve
from ._status import Status

__version__ = "0.1.0"

__all__ = ["Result", "Status", "UnsolvedWarning", "pabs", "solve"]
