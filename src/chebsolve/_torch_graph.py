"""Put a call of `solve` into the graph that `torch.compile` is tracing.

The compiler's front end, Dynamo, cannot follow the code that checks the arguments. So it is shown
only the packing of the arguments into plain containers, and one function, `_solve_packed`, that it
must not look into. That function makes the usual checks on tensors that have shapes but no values,
and ends by calling the operator of `_drivers/torch/operators.py`.
"""

from typing import Any

import numpy as np
import torch

from ._call.fourier import FourierMatrix
from ._constraints import LinearConstraint, NormConstraint
from ._result import Result
from ._solve import solve_quietly
from ._solver.solution import Solution

_PACKABLE_CLASSES: dict[str, tuple[type, tuple[str, ...]]] = {
    "LinearConstraint": (LinearConstraint, ("A", "lb", "ub")),
    "NormConstraint": (NormConstraint, ("A", "ub", "centre", "group")),
    "FourierMatrix": (FourierMatrix, ("size", "frequencies")),
    "Result": (Result, (*Solution._fields, "p", "_m", "_rows")),
}
"""The classes that an argument may have, each with the attributes from which it is rebuilt."""


def _pack(x: Any, tensors: list[torch.Tensor], unsupported: list[Any]) -> Any:
    """Return x in terms of tensors, numbers, strings, lists and dictionaries, which Dynamo accepts.

    The caller's own tensors are appended to `tensors`, and whatever cannot be packed to
    `unsupported`.
    """
    if isinstance(x, torch.Tensor):
        tensors.append(x)
        return x
    if isinstance(x, np.ndarray):
        return {"class": "ndarray", "values": torch.as_tensor(x)}
    if isinstance(x, (list, tuple)):
        return [_pack(item, tensors, unsupported) for item in x]
    for name, (cls, fields) in _PACKABLE_CLASSES.items():
        if isinstance(x, cls):
            attributes = {k: _pack(getattr(x, k), tensors, unsupported) for k in fields}
            return {"class": name, **attributes}
    if not (x is None or isinstance(x, (bool, int, float, complex, str))):
        unsupported.append(x)
    return x


def _unpack(x: Any, precision: torch.dtype, device: torch.device) -> Any:
    """Undo `_pack`. A NumPy array takes the precision and the device of the tensors."""
    if isinstance(x, torch.SymFloat | torch.SymInt):
        return float(x) if isinstance(x, torch.SymFloat) else int(x)
    if isinstance(x, list):
        return [_unpack(item, precision, device) for item in x]
    if not isinstance(x, dict):
        return x
    if x["class"] == "ndarray":
        values = x["values"].to(device)
        if values.is_complex():
            return values.to(precision.to_complex())
        return values.to(precision) if values.is_floating_point() else values
    cls, fields = _PACKABLE_CLASSES[x["class"]]
    return cls(**{k: _unpack(x[k], precision, device) for k in fields})


@torch.compiler.allow_in_graph
def _solve_packed(packed: dict[str, Any], tensors: list[torch.Tensor]) -> list[torch.Tensor]:
    """Solve, and return the arrays of the result, followed by two empty tensors.

    Only tensors can be returned, so the integers of the result travel as the shapes of those two:
    (0, p, m), and 0 followed by the number of rows of each constraint.
    """
    bits = [torch.finfo(x.dtype).bits for x in tensors if x.is_floating_point() or x.is_complex()]
    precision = torch.float32 if 0 < max(bits, default=0) < 64 else torch.float64
    arguments = {k: _unpack(x, precision, tensors[0].device) for k, x in packed.items()}
    result = solve_quietly(**arguments)
    shape_tensors = (
        result.z.new_empty((0, result.p, result._m)),
        result.z.new_empty((0, *result._rows)),
    )
    return [*(getattr(result, name) for name in Solution._fields), *shape_tensors]


def solve_in_graph(arguments: dict[str, Any]) -> Result | None:
    """Return the traced result of `solve(**arguments)`.

    Return None if there is no tensor among the arguments, or if one of them cannot be packed. The
    call must then run outside the graph.
    """
    tensors: list[torch.Tensor] = []
    unsupported: list[Any] = []
    packed = {name: _pack(x, tensors, unsupported) for name, x in arguments.items()}
    if unsupported or not tensors:
        return None
    *arrays, sizes, rows = _solve_packed(packed, tensors)
    fields = dict(zip(Solution._fields, arrays, strict=True))
    return Result(**fields, p=sizes.shape[1], _m=sizes.shape[2], _rows=tuple(rows.shape[1:]))
