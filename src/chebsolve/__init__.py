"""Solve complex linear Chebyshev (minimax) problems with constraints, thousands at a time.

`solve` takes a problem as matrices. The front ends, such as `design_fir`, `design_array` and
`approximate`, build the problem from a specification. `chebsolve.plot` draws the results.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.3.0"

# The module that defines each public name. A name is imported on first use, so that the command
# line has started, and can catch Ctrl-C, by the time that NumPy loads.
_DEFINING_MODULES = {
    "ArrayDesign": "._applications.array.design",
    "DesignWarning": "._applications.report",
    "FirDesign": "._applications.fir.design",
    "FourierMatrix": "._call.fourier",
    "LinearConstraint": "._constraints",
    "NormConstraint": "._constraints",
    "PiecewiseFit": "._applications.polynomial.fit",
    "PolynomialFit": "._applications.polynomial.fit",
    "Result": "._result",
    "Status": "._status",
    "UnsolvedWarning": "._solve",
    "approximate": "._applications.polynomial.design",
    "approximate_piecewise": "._applications.polynomial.piecewise",
    "design_array": "._applications.array.design",
    "design_fir": "._applications.fir.design",
    "load": "._result",
    "pabs": "._solve",
    "plot": ".plot",
    "polyfit": "._applications.polynomial.design",
    "shortest_fir": "._applications.fir.shortest",
    "solve": "._solve",
}

if TYPE_CHECKING:
    from . import plot as plot
    from ._applications.array.design import ArrayDesign as ArrayDesign
    from ._applications.array.design import design_array as design_array
    from ._applications.fir.design import FirDesign as FirDesign
    from ._applications.fir.design import design_fir as design_fir
    from ._applications.fir.shortest import shortest_fir as shortest_fir
    from ._applications.polynomial.design import approximate as approximate
    from ._applications.polynomial.design import polyfit as polyfit
    from ._applications.polynomial.fit import PiecewiseFit as PiecewiseFit
    from ._applications.polynomial.fit import PolynomialFit as PolynomialFit
    from ._applications.polynomial.piecewise import approximate_piecewise as approximate_piecewise
    from ._applications.report import DesignWarning as DesignWarning
    from ._call.fourier import FourierMatrix as FourierMatrix
    from ._constraints import LinearConstraint as LinearConstraint
    from ._constraints import NormConstraint as NormConstraint
    from ._result import Result as Result
    from ._result import load as load
    from ._solve import UnsolvedWarning as UnsolvedWarning
    from ._solve import pabs as pabs
    from ._solve import solve as solve
    from ._status import Status as Status
else:
    __all__ = list(_DEFINING_MODULES)

    def __getattr__(name: str) -> object:
        """Import a public name from its module, and cache it for later look-ups."""
        if name not in _DEFINING_MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = import_module(_DEFINING_MODULES[name], __name__)
        value = globals()[name] = module if name == "plot" else getattr(module, name)
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *_DEFINING_MODULES})


def _restore(saved: dict[str, object]) -> object:
    """Rebuild a pickled result or design. Pickles name this function, so it must stay here."""
    from ._core.saved import restore

    return restore(saved)
