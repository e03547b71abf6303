"""Complex linear Chebyshev (minimax) problems with disc constraints, thousands at a time."""

from . import plot
from ._applications.array.design import ArrayDesign, design_array
from ._applications.fir.design import FirDesign, design_fir
from ._applications.fir.shortest import shortest_fir
from ._applications.polynomial.approximate import approximate
from ._applications.polynomial.fit import PolynomialFit, polyfit
from ._applications.verdict import DesignWarning
from ._result import Result
from ._solve import UnsolvedWarning, pabs, solve
from ._status import Status

__version__ = "0.1.0"

__all__ = [
    "ArrayDesign",
    "DesignWarning",
    "FirDesign",
    "PolynomialFit",
    "Result",
    "Status",
    "UnsolvedWarning",
    "approximate",
    "design_array",
    "design_fir",
    "pabs",
    "plot",
    "polyfit",
    "shortest_fir",
    "solve",
]
