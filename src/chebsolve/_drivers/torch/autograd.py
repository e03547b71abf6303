"""Give autograd and `torch.func` the derivatives of the solve and the KKT solve, to any order.

The two operators are in `operators.py`, and `_solver/sensitivity` has the mathematics, in terms of
the Lagrangian L and the KKT matrix K. A pull-back is a vector-Jacobian product: it maps the
gradients of the outputs to those of the inputs. The pull-back of a solve calls the KKT solve, whose
own pull-back calls the KKT solve again. Everything between those calls is plain tensor code, which
autograd can differentiate in its turn.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import torch
from torch.autograd import forward_ad
from torch.utils import _pytree

from ... import _libraries as libraries
from ..._core.arrays import Array, map_tree
from ..._core.operands import Call, batch_shape, present
from ..._result import Result
from ..._solver.problem.row_order import solvers_dual
from ..._solver.sensitivity.accuracy import for_active_rows, for_gradients, sharpened, warm_started
from ..._solver.sensitivity.conditions import (
    Variables,
    check_has_gradient,
    has_gradient,
    lagrangian,
    lagrangian_gradient,
    times_kkt_matrix,
)
from ..._solver.solution import Solution
from .operators import (
    Request,
    context_of,
    kkt_arguments,
    kkt_operator,
    places_in,
    solve_now,
    solve_operator,
    span_of,
)

Tensors = Sequence[Array]
PullBack = Callable[[Request, Tensors, Tensors, Tensors], tuple[Callable[..., Tensors], Tensors]]
"""The reverse-mode rule of an operator, for one chunk.

It takes the request and the chunk's inputs, outputs and output gradients. It returns a plain
function of the inputs, and gradients for that function's results. Pulling those back through the
function gives the gradients of the operator's inputs.
"""

_detach = torch.Tensor.detach


@dataclass(frozen=True)
class _Use:
    """All that describes one application of an operator, apart from its tensors."""

    operator: Any
    """Either `solve_operator` or `kkt_operator`."""
    request: Request
    shape: tuple[int, ...]
    """The shape of the batch."""
    pull_back: PullBack
    differentiable: tuple[int, ...]
    """The positions of the outputs that have derivatives."""


def _vjp(function: Callable[..., Tensors], primals: Tensors, gradients: Tensors) -> Tensors:
    """Return the vector-Jacobian product of `function` at `primals` with `gradients`.

    `torch.func.vjp` refuses hooks on saved tensors, such as `save_on_cpu`. Plain autograd accepts
    them, but cannot run within a transform. So the first is used within a transform, and the second
    elsewhere.
    """
    wrapped = any(map(torch._C._functorch.is_functorch_wrapped_tensor, primals))
    if wrapped or torch._C._are_functorch_transforms_active():
        return torch.func.vjp(lambda *x: tuple(function(*x)), *primals)[1](tuple(gradients))
    is_recorded = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in primals]
        used = [x for x in zip(function(*inputs), gradients, strict=True) if x[0].requires_grad]
    if not used:
        return [torch.zeros_like(x) for x in primals]
    outputs, gradients = zip(*used, strict=True)
    return torch.autograd.grad(
        outputs, inputs, gradients, create_graph=is_recorded, materialize_grads=True
    )


def _solve_kkt(request: Request, operands: Tensors, solution: Solution, right: Tensors) -> Tensors:
    """Solve `K (dz, de, dy) = right` at a solution, in a way that can be differentiated."""
    use = _Use(kkt_operator, request, solution.status.shape, _pull_back_kkt_solve, (0, 1, 2))
    return _Operator.apply(use, *operands, *solution, *right)


def _pull_back_kkt_solve(
    request: Request, inputs: Tensors, outputs: Tensors, gradients: Tensors
) -> tuple[Callable[..., Tensors], Tensors]:
    """Return the `PullBack` pair of the KKT solve.

    If K v = r, then dv = K^-1 (dr - dK v). K is symmetric, so a gradient g of v pulls back as K^-1
    g does through the residual r - K v, with v held fixed.
    """
    given = [
        torch.zeros_like(x) if g is None else g for x, g in zip(outputs, gradients, strict=True)
    ]
    operands, solution = inputs[: len(request.names)], kkt_arguments(request, inputs)[0]

    def residual(*inputs: Array) -> Tensors:
        call, (solution, right) = request.call((), inputs), kkt_arguments(request, inputs)
        change = Variables(*outputs)
        product = times_kkt_matrix(context_of(call), _detach, solution, call.operands, change)
        return map_tree(torch.sub, right, product)

    return residual, _solve_kkt(request, operands, solution, given)


def _sharpened(request: Request, call: Call, solution: Solution) -> Solution:
    """Solve again from `solution` to a narrower gap, to tell which rows are active.

    Return the more accurate values, with the derivatives of `solution`.
    """
    warm = map_tree(_detach, warm_started(call.operands, solution))
    names, operands = zip(*present(warm), strict=True)
    request = request._replace(
        kind=call.kind._replace(rescue=False),
        tolerances=for_active_rows(call.kind, call.tolerances),
        names=names,
        progress=False,
    )
    return sharpened(context_of(call), _detach, solution, _solve(request, call.shape, operands))


def _pull_back_solve(
    request: Request, inputs: Tensors, outputs: Tensors, gradients: Tensors
) -> tuple[Callable[..., Tensors], Tensors]:
    """Return the `PullBack` pair of the solve.

    The error changes as L does, so the gradients of `error` and `lower_bound` pull back through L.
    z and the multipliers change by -K^-1 times the change of grad L, so their gradient g pulls back
    as -K^-1 g does through grad L.
    """
    check_has_gradient(request.kind)
    solution, given = Solution(*outputs), Solution(*gradients)
    call = request.call(solution.status.shape, inputs)
    ctx, terms, pulled = context_of(call), [], []
    if of_error := [x for x in (given.error, given.lower_bound) if x is not None]:
        terms.append(lambda data: [lagrangian(ctx, _detach, solution, data)])
        pulled.append(sum(of_error))
    if given.z is not None or given.dual is not None:
        solution = _sharpened(request, call, solution)
        z = torch.zeros_like(solution.z) if given.z is None else given.z
        dual = torch.zeros_like(solution.dual) if given.dual is None else given.dual
        right = Variables(ctx.as_data(z), torch.zeros_like(solution.error), solvers_dual(ctx, dual))
        terms.append(lambda data: list(lagrangian_gradient(ctx, _detach, solution, data)))
        pulled += [-x for x in _solve_kkt(request, inputs, solution, right)]
    return lambda *x: [y for term in terms for y in term(request.call((), x).operands)], pulled


def _joined(x: Array, shape: tuple[int, ...], pieces: Tensors) -> Array:
    """Return the gradient of x, from those of the chunks that `span_of` has drawn from it.

    Where x is broadcast along the batch, the gradients of the lanes that share an entry are summed.
    """
    count = math.prod(x.shape[: len(shape)])
    if count == 1:
        return reduce(torch.add, pieces).reshape(x.shape)
    lanes = torch.cat(list(pieces))
    if count != math.prod(shape):
        lanes = lanes.new_zeros(count, *lanes.shape[1:]).index_add(0, places_in(x, shape), lanes)
    return lanes.reshape(x.shape)


def _pull_back(use: _Use, saved: Tensors, wanted: list[int], gradients: Tensors) -> Tensors:
    """Return the gradients of the inputs at the positions `wanted`, taking a chunk at a time.

    `saved` holds the inputs and then the outputs. `gradients` are those of the outputs, with None
    for 0.
    """
    inputs, outputs = saved[: -len(gradients)], saved[-len(gradients) :]
    if math.prod(use.shape) == 0 or all(x is None for x in gradients):
        return [torch.zeros_like(inputs[k]) for k in wanted]

    def of_chunk(start: int, end: int) -> Tensors:
        whole = (tuple(inputs), tuple(outputs), tuple(gradients))
        chunk = map_tree(lambda x: span_of(x, use.shape, start, end), whole)
        function, pulled = use.pull_back(use.request, *chunk)

        def of_wanted(*moved: Array) -> Tensors:
            """Evaluate `function` with these values of the wanted inputs, and the others fixed."""
            by_place = dict(enumerate(chunk[0])) | dict(zip(wanted, moved, strict=True))
            return function(*by_place.values())

        return _vjp(of_wanted, [chunk[0][k] for k in wanted], pulled)

    chunks = [of_chunk(*span) for span in use.request.derivative_spans(use.shape, inputs)]
    return [_joined(inputs[k], use.shape, x) for k, *x in zip(wanted, *chunks, strict=True)]


class _Operator(torch.autograd.Function):
    """Either operator, with its rules for reverse mode, forward mode and `torch.vmap`.

    The arguments are a `_Use` and then the operator's tensors. `record` is PyTorch's `ctx`.
    """

    @staticmethod
    def forward(use: _Use, *tensors: Array) -> Tensors:
        return tuple(use.operator(use.request.as_text(), list(use.shape), list(tensors)))

    @staticmethod
    def setup_context(record: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        record.use, *tensors = inputs
        constants = (x for k, x in enumerate(output) if k not in record.use.differentiable)
        record.mark_non_differentiable(*constants)
        # An unused output then has the gradient None, so that an unused z costs no KKT solve.
        record.set_materialize_grads(False)
        record.save_for_backward(*tensors, *output)
        record.save_for_forward(*tensors, *output)

    @staticmethod
    def backward(record: Any, *gradients: Array) -> Tensors:
        needed = record.needs_input_grad[1:]
        wanted = [k for k, is_needed in enumerate(needed) if is_needed]
        with libraries.TORCH.usual_settings():
            found = iter(_pull_back(record.use, record.saved_tensors, wanted, gradients))
        return None, *(next(found) if is_needed else None for is_needed in needed)

    @staticmethod
    def jvp(record: Any, _: None, *tangents: Array) -> Tensors:
        """Return the tangents of the outputs, by transposing the pull-back.

        The pull-back is linear in the gradients, so its own vector-Jacobian product is the
        Jacobian-vector product. Forward mode cannot be used for this, as it cannot be nested in
        itself.
        """
        places, count = record.use.differentiable, len(tangents)
        wanted = [k for k, x in enumerate(tangents) if x is not None and _is_inexact(x)]
        # Autograd switches forward mode off here, which would make an outer derivative 0.
        with libraries.TORCH.usual_settings(), forward_ad._set_fwd_grad_enabled(True):
            saved = [forward_ad.unpack_dual(x).primal for x in record.saved_tensors]

            def in_places(values: Tensors) -> Tensors:
                by_place = dict(zip(places, values, strict=True))
                return tuple(by_place.get(k) for k in range(len(saved) - count))

            def pull_back(*gradients: Array) -> Tensors:
                return _pull_back(record.use, saved, wanted, in_places(gradients))

            zeros = [torch.zeros_like(saved[count + k]) for k in places]
            return in_places(_vjp(pull_back, zeros, [tangents[k] for k in wanted]))

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], use: _Use, *tensors: Array) -> Any:
        """Make the mapped axis the first batch axis. Only the operands may stay shared."""
        each = zip(tensors, axes[1:], strict=True)
        moved = [x[None] if axis is None else x.movedim(axis, 0) for x, axis in each]
        count = len(use.request.names)
        moved[count:] = [x.expand(info.batch_size, *x.shape[1:]) for x in moved[count:]]
        found = _Operator.apply(replace(use, shape=(info.batch_size, *use.shape)), *moved)
        return found, (0,) * len(found)


def _is_inexact(x: Array) -> bool:
    return bool(x.is_floating_point() or x.is_complex())


def _solve(request: Request, shape: tuple[int, ...], operands: Tensors) -> Solution:
    """Apply `solve_operator` to the operands, with its derivatives attached."""
    places = tuple(map(Solution._fields.index, ("z", "error", "lower_bound", "dual")))
    use = _Use(solve_operator, request, shape, _pull_back_solve, places)
    return Solution(*_Operator.apply(use, *operands))


def _is_differentiated(x: Array) -> bool:
    """Return whether autograd or any transform of `torch.func` may differentiate through x.

    Within nested transforms, the tangent of an outer one does not show in `is_followed`. So any
    wrapper other than that of `torch.vmap` counts.
    """
    functorch = torch._C._functorch
    while functorch.is_batchedtensor(x):
        x = functorch.get_unwrapped(x)
    return bool(functorch.is_functorch_wrapped_tensor(x) or libraries.TORCH.is_followed(x))


def solve_on_torch(call: Call, method: str, workers: int, progress: bool) -> Solution:
    """Solve a checked call, through the operator if anything differentiates, maps or traces it."""
    names, operands = zip(*present(call.operands), strict=True)
    request = Request(call.kind, call.tolerances, names, method, workers, progress)
    # A warm start is a constant, though it may come from a solve that is differentiated.
    named = [(k, _detach(x) if "warm" in k else x) for k, x in zip(names, operands, strict=True)]
    is_differentiated = any(_is_differentiated(x) for _, x in named)
    if not is_differentiated and all(map(libraries.TORCH.is_computed, operands)):
        return solve_now(request, call)
    if is_differentiated and has_gradient(call.kind):
        request = request._replace(tolerances=for_gradients(call.kind, call.tolerances))
    # The operator needs every tensor to have as many batch axes as the call.
    aligned = [x[(None,) * (len(call.shape) - len(batch_shape(k, x)))] for k, x in named]
    return _solve(request, call.shape, aligned)


def _arrays_and_layout(result: Result) -> tuple[list[Array], Any]:
    """Flatten a result into its tensors and the integers that describe them, for `_pytree`."""
    return [getattr(result, x) for x in Solution._fields], (result.p, result._m, result._rows)


def _result_of(arrays: Tensors, layout: Any) -> Result:
    """Undo `_arrays_and_layout`."""
    return Result(**Solution(*arrays)._asdict(), p=layout[0], _m=layout[1], _rows=layout[2])


# This lets a function under `torch.vmap` return a whole `Result`.
_pytree.register_pytree_node(Result, _arrays_and_layout, _result_of)
