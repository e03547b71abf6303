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
from .._core.saved import SAVED_NAMES, SavedFunction, with_code_names
from .._result import Result
from .array.design import ArrayDesign
from .array.elements import Elements, noise_gain_db
from .backend import ArrayBackend
from .fir import shortest  # noqa: F401 (it must be loaded before it is given an old name)
from .fir.design import FirDesign
from .polynomial.basis import NestedBasis, PolynomialBasis
from .polynomial.fit import PiecewiseFit, PolynomialFit
from .polynomial.recurrences import NewtonForm, Recurrence
from .spec.bands import Profile, Span
from .spec.constraints import GivenConstraints
from .spec.filters import FilterSpec
from .spec.fits import FitArguments, Interval, SamplePoints


def _migrate_array_design(
    weights: Array, error: Array, result: Result, _elements: SimpleNamespace, _look: Array
) -> ArrayDesign:
    """Build an `ArrayDesign` from the attributes that version 0.1 pickled."""
    elements = Elements(**with_code_names(Elements, vars(_elements)), envelope=None)
    backend = elements.backend
    noise_gain = noise_gain_db(backend.xp, weights, backend.as_float(weights != 0))
    return ArrayDesign(weights, error, result.success, noise_gain, result, elements, _look)


def _migrate_fir_design(
    result: Result, _model: SimpleNamespace, _fs: float, **others: Any
) -> FirDesign:
    """Build a `FirDesign` from the attributes that version 0.1 pickled."""
    old_fields = with_code_names(FilterSpec, vars(_model))
    kept = ("backend", "numtaps", "bands", "type", "real", "desired", "weight", "max_gain")
    spec = FilterSpec(
        **{name: old_fields[name] for name in kept},
        given={name: old_fields[name] for name in ("delay", "max_gain_between", "max_tap")},
        given_exact=old_fields["exact"],
        shape=result.shape,
    )
    lanes = np.arange(math.prod(result.shape)).reshape(result.shape)
    return FirDesign(result=result, _spec=spec, _lanes=lanes, **others)


def _migrate_polynomial_fit(error: Array, result: Result, _basis: Recurrence) -> PolynomialFit:
    """Build a `PolynomialFit` from the attributes that version 0.1 pickled."""
    backend = _basis.backend
    powers = list(range(result.z.shape[-1]))
    basis = PolynomialBasis(backend, powers, backend.as_float([1.0]), _basis)
    return PolynomialFit(error, result.success, result, basis, result.z, backend)


def _weight_from_ripple(
    ripple: Profile, band: int, span: Span, fs: float, frequency: Array
) -> Array:
    """Return one over a band's ripple. Version 0.2 pickled this as a weight of `shortest_fir`."""
    return 1 / ripple.at(ArrayBackend(**ripple.examples), span, frequency / fs)


def _migrating_class(migrate: Callable[..., object]) -> type:
    """Return a class whose instances turn into `migrate(**fields)` as they are unpickled."""

    class Migrating:
        def __setstate__(self, fields: dict[str, Any]) -> None:
            with np.errstate(all="ignore"):
                migrated = migrate(**fields)
            vars(self).update(vars(migrated))
            self.__class__ = type(migrated)  # type: ignore[assignment]

    return Migrating


def _set_old_attributes(self: object, attributes: dict[str, Any]) -> None:
    """Give an object the attributes that an old pickle holds, under their present names."""
    vars(self).update(with_code_names(type(self), attributes))


# For each old module of this package, the object that now stands for each name that pickles use.
_OLD_NAMES: dict[str, dict[str, Any]] = {
    # Version 0.1
    "beam": {"ArrayDesign": _migrating_class(_migrate_array_design), "Elements": SimpleNamespace},
    "fir": {"FirDesign": _migrating_class(_migrate_fir_design)},
    "fir_model": {"Model": SimpleNamespace},
    "fir_spec": {"Profile": Profile, "Span": Span},
    "polynomial": {
        "PolynomialFit": _migrating_class(_migrate_polynomial_fit),
        "Recurrence": Recurrence,
    },
    # Version 0.2
    "fir.model": {"Model": FilterSpec},
    "fir.shortest": {"_weight_in": _weight_from_ripple},
    "fir.spec": {"Profile": Profile, "Span": Span},
    "limits": {"GivenConstraints": GivenConstraints},
    "polynomial.basis": {"Basis": PolynomialBasis, "Recurrence": Recurrence},
    "polynomial.fit": {"Probes": SamplePoints},
    "polynomial.nested": {"Nested": NestedBasis},
    "polynomial.newton_form": {"NewtonForm": NewtonForm},
    "polynomial.probes": {"Asked": FitArguments, "Probes": SamplePoints},
    "polynomial.shape": {"Interval": Interval},
    "polynomial.table": {"PiecewiseFit": PiecewiseFit},
    "space": {"_space_of": lambda example: ArrayBackend(example=example)},
    "spec.spans": {"Span": Span},
    "spec.pickled": {"PickledFunction": SavedFunction},
}


def restore_old_names() -> None:
    """Make `pickle` find the old names of classes and of fields, and any module that is gone."""
    for cls, saved_names in SAVED_NAMES.items():
        if saved_names:
            cls.__setstate__ = _set_old_attributes  # type: ignore[attr-defined]
    for old_module, replacements in _OLD_NAMES.items():
        name = f"{__package__}.{old_module}"
        vars(sys.modules.setdefault(name, ModuleType(name))).update(replacements)
