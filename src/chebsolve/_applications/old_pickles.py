"""Open the results and designs that earlier releases pickled.

Up to version 0.2 a pickle named private classes, and held their attributes. So the classes must be
found under their old names, and `_OLD_NAMES` needs an entry for any of them that is moved. The
package's `__init__.py` installs those names on import. Later pickles hold the saved form of
`_core/saved.py`, which has had one version so far.
"""

import math
import sys
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.saved import SavedFunction
from .._result import Result
from .array.design import ArrayDesign
from .array.elements import Elements, noise_gain_db
from .fir import shortest  # noqa: F401 (it must be loaded before it is given an old name)
from .fir.design import FirDesign
from .polynomial.basis import Basis, Nested
from .polynomial.fit import PiecewiseFit, PolynomialFit
from .polynomial.recurrences import NewtonForm, Recurrence
from .space import Space
from .spec.bands import Profile, Span
from .spec.constraints import GivenConstraints
from .spec.filters import FilterSpec
from .spec.fits import Asked, Interval, Probes


def _array_design(
    weights: Array, error: Array, result: Result, _elements: SimpleNamespace, _look: Array
) -> ArrayDesign:
    """Build an `ArrayDesign` from the attributes that version 0.1 pickled."""
    elements = Elements(**vars(_elements), envelope=None)
    space = elements.space
    gain = noise_gain_db(space.xp, weights, space.put(weights != 0))
    return ArrayDesign(weights, error, result.success, gain, result, elements, _look)


def _fir_design(result: Result, _model: SimpleNamespace, _fs: float, **others: Any) -> FirDesign:
    """Build a `FirDesign` from the attributes that version 0.1 pickled."""
    old = vars(_model)
    kept = ("space", "numtaps", "bands", "type", "real", "desired", "weight", "max_gain")
    model = FilterSpec(
        **{name: old[name] for name in kept},
        given={name: old[name] for name in ("delay", "max_gain_between", "max_tap")},
        given_exact=old["exact"],
        shape=result.shape,
    )
    lanes = np.arange(math.prod(result.shape)).reshape(result.shape)
    return FirDesign(result=result, _model=model, _lanes=lanes, **others)


def _polynomial_fit(error: Array, result: Result, _basis: Recurrence) -> PolynomialFit:
    """Build a `PolynomialFit` from the attributes that version 0.1 pickled."""
    space = _basis.space
    basis = Basis(space, list(range(result.z.shape[-1])), space.put([1.0]), _basis)
    return PolynomialFit(error, result.success, result, basis, result.z, space)


def _weight_in(ripple: Profile, band: int, span: Span, fs: float, frequency: Array) -> Array:
    """Return one over a band's ripple. Version 0.2 pickled this as a weight of `shortest_fir`."""
    return 1 / ripple.at(Space(**ripple.examples), span, frequency / fs)


def _becoming(migrate: Callable[..., object]) -> type:
    """Return a class whose instances turn into `migrate(**fields)` as they are unpickled."""

    class Old:
        def __setstate__(self, fields: dict[str, Any]) -> None:
            with np.errstate(all="ignore"):
                new = migrate(**fields)
            vars(self).update(vars(new))
            self.__class__ = type(new)  # type: ignore[assignment]

    return Old


# For each old module of this package, the object that now stands for each name that pickles use.
_OLD_NAMES: dict[str, dict[str, Any]] = {
    # Version 0.1
    "beam": {"ArrayDesign": _becoming(_array_design), "Elements": SimpleNamespace},
    "fir": {"FirDesign": _becoming(_fir_design)},
    "fir_model": {"Model": SimpleNamespace},
    "fir_spec": {"Profile": Profile, "Span": Span},
    "polynomial": {"PolynomialFit": _becoming(_polynomial_fit), "Recurrence": Recurrence},
    # Version 0.2
    "fir.model": {"Model": FilterSpec},
    "fir.shortest": {"_weight_in": _weight_in},
    "fir.spec": {"Profile": Profile, "Span": Span},
    "limits": {"GivenConstraints": GivenConstraints},
    "polynomial.basis": {"Recurrence": Recurrence},
    "polynomial.fit": {"Probes": Probes},
    "polynomial.nested": {"Nested": Nested},
    "polynomial.newton_form": {"NewtonForm": NewtonForm},
    "polynomial.probes": {"Asked": Asked, "Probes": Probes},
    "polynomial.shape": {"Interval": Interval},
    "polynomial.table": {"PiecewiseFit": PiecewiseFit},
    "space": {"_space_of": lambda example: Space(example=example)},
    "spec.spans": {"Span": Span},
    "spec.pickled": {"PickledFunction": SavedFunction},
}


def restore_old_names() -> None:
    """Put the old names where `pickle` looks for them, creating any module that is gone."""
    for old, classes in _OLD_NAMES.items():
        name = f"{__package__}.{old}"
        vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)
