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
from ..._core.operands import Call, batch_shape, named_operands
from ..._result import Result
from ..._solver.problem.row_order import solvers_dual
from ..._solver.sensitivity.accuracy import (
    active_set_tolerances,
    gradient_tolerances,
    with_refined_values,
    with_warm_start,
)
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
    broadcast_indices,
    context_of,
    kkt_arguments,
    kkt_operator,
    slice_lanes,
    solve_eagerly,
    solve_operator,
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
class _OperatorCall:
    """All that describes one application of an operator, apart from its tensors."""

    operator: Any
    """Either `solve_operator` or `kkt_operator`."""
    request: Request
    shape: tuple[int, ...]
    """The shape of the batch."""
    pull_back: PullBack
    differentiable_outputs: tuple[int, ...]
    """The positions of the outputs that have derivatives."""


def _vjp(function: Callable[..., Tensors], primals: Tensors, gradients: Tensors) -> Tensors:
    """Return the vector-Jacobian product of `function` at `primals` with `gradients`.

    `torch.func.vjp` refuses hooks on saved tensors, such as `save_on_cpu`. Plain autograd accepts
    them, but cannot run within a transform. So the first is used within a transform, and the second
    elsewhere.
    """
    is_wrapped = any(map(torch._C._functorch.is_functorch_wrapped_tensor, primals))
    if is_wrapped or torch._C._are_functorch_transforms_active():
        return torch.func.vjp(lambda *x: tuple(function(*x)), *primals)[1](tuple(gradients))
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in primals]
        differentiable_pairs = [
            x for x in zip(function(*inputs), gradients, strict=True) if x[0].requires_grad
        ]
    if not differentiable_pairs:
        return [torch.zeros_like(x) for x in primals]
    outputs, gradients = zip(*differentiable_pairs, strict=True)
    return torch.autograd.grad(
        outputs, inputs, gradients, create_graph=create_graph, materialize_grads=True
    )


def _solve_kkt(request: Request, operands: Tensors, solution: Solution, rhs: Tensors) -> Tensors:
    """Solve `K (dz, de, dy) = rhs` at a solution, in a way that can be differentiated."""
    shape = solution.status.shape
    op_call = _OperatorCall(kkt_operator, request, shape, _pull_back_kkt_solve, (0, 1, 2))
    return _Operator.apply(op_call, *operands, *solution, *rhs)


def _pull_back_kkt_solve(
    request: Request, inputs: Tensors, outputs: Tensors, gradients: Tensors
) -> tuple[Callable[..., Tensors], Tensors]:
    """Return the `PullBack` pair of the KKT solve.

    If K v = r, then dv = K^-1 (dr - dK v). K is symmetric, so a gradient g of v pulls back as
    K^-1 g does through the residual r - K v, with v held fixed.
    """
    output_grads = [
        torch.zeros_like(x) if g is None else g for x, g in zip(outputs, gradients, strict=True)
    ]
    operands = inputs[: len(request.operand_names)]
    solution = kkt_arguments(request, inputs)[0]

    def residual(*inputs: Array) -> Tensors:
        call = request.make_call((), inputs)
        solution, rhs = kkt_arguments(request, inputs)
        kkt_solution = Variables(*outputs)
        product = times_kkt_matrix(context_of(call), _detach, solution, call.operands, kkt_solution)
        return map_tree(torch.sub, rhs, product)

    return residual, _solve_kkt(request, operands, solution, output_grads)


def _refined_solution(request: Request, call: Call, solution: Solution) -> Solution:
    """Solve again from `solution` to a narrower gap, to tell which rows are active.

    Return the more accurate values, with the derivatives of `solution`.
    """
    warm_operands = map_tree(_detach, with_warm_start(call.operands, solution))
    names, operands = zip(*named_operands(warm_operands), strict=True)
    request = request._replace(
        kind=call.kind._replace(rescue=False),
        tolerances=active_set_tolerances(call.kind, call.tolerances),
        operand_names=names,
        progress=False,
    )
    ctx = context_of(call)
    return with_refined_values(ctx, _detach, solution, _solve(request, call.shape, operands))


def _pull_back_solve(
    request: Request, inputs: Tensors, outputs: Tensors, gradients: Tensors
) -> tuple[Callable[..., Tensors], Tensors]:
    """Return the `PullBack` pair of the solve.

    The error changes as L does, so the gradients of `error` and `lower_bound` pull back through L.
    z and the multipliers change by -K^-1 times the change of grad L, so their gradient g pulls back
    as -K^-1 g does through grad L.
    """
    check_has_gradient(request.kind)
    solution, output_grads = Solution(*outputs), Solution(*gradients)
    call = request.make_call(solution.status.shape, inputs)
    ctx, terms, cotangents = context_of(call), [], []
    if error_grads := [x for x in (output_grads.error, output_grads.lower_bound) if x is not None]:
        terms.append(lambda data: [lagrangian(ctx, _detach, solution, data)])
        cotangents.append(sum(error_grads))
    if output_grads.z is not None or output_grads.dual is not None:
        solution = _refined_solution(request, call, solution)
        z = torch.zeros_like(solution.z) if output_grads.z is None else output_grads.z
        dual = torch.zeros_like(solution.dual) if output_grads.dual is None else output_grads.dual
        rhs = Variables(ctx.as_data(z), torch.zeros_like(solution.error), solvers_dual(ctx, dual))
        terms.append(lambda data: list(lagrangian_gradient(ctx, _detach, solution, data)))
        cotangents += [-x for x in _solve_kkt(request, inputs, solution, rhs)]

    def evaluate_terms(*inputs: Array) -> Tensors:
        return [y for term in terms for y in term(request.make_call((), inputs).operands)]

    return evaluate_terms, cotangents


def _assemble_gradient(x: Array, shape: tuple[int, ...], chunk_grads: Tensors) -> Array:
    """Return the gradient of x, from those of the chunks that `slice_lanes` has drawn from it.

    Where x is broadcast along the batch, the gradients of the lanes that share an entry are summed.
    """
    count = math.prod(x.shape[: len(shape)])
    if count == 1:
        return reduce(torch.add, chunk_grads).reshape(x.shape)
    lane_grads = torch.cat(list(chunk_grads))
    if count != math.prod(shape):
        zeros = lane_grads.new_zeros(count, *lane_grads.shape[1:])
        lane_grads = zeros.index_add(0, broadcast_indices(x, shape), lane_grads)
    return lane_grads.reshape(x.shape)


def _pull_back(
    op_call: _OperatorCall, saved: Tensors, input_indices: list[int], gradients: Tensors
) -> Tensors:
    """Return the gradients of the inputs at the positions `input_indices`, a chunk at a time.

    `saved` holds the inputs and then the outputs. `gradients` are those of the outputs, with None
    for 0.
    """
    inputs, outputs = saved[: -len(gradients)], saved[-len(gradients) :]
    if math.prod(op_call.shape) == 0 or all(x is None for x in gradients):
        return [torch.zeros_like(inputs[k]) for k in input_indices]

    def chunk_gradients(start: int, end: int) -> Tensors:
        all_tensors = (tuple(inputs), tuple(outputs), tuple(gradients))
        chunk = map_tree(lambda x: slice_lanes(x, op_call.shape, start, end), all_tensors)
        function, cotangents = op_call.pull_back(op_call.request, *chunk)

        def restricted_function(*varied_inputs: Array) -> Tensors:
            """Evaluate `function` with these values of the wanted inputs, and the others fixed."""
            by_position = dict(enumerate(chunk[0]))
            by_position.update(zip(input_indices, varied_inputs, strict=True))
            return function(*by_position.values())

        return _vjp(restricted_function, [chunk[0][k] for k in input_indices], cotangents)

    spans = op_call.request.derivative_spans(op_call.shape, inputs)
    grads_by_chunk = [chunk_gradients(*span) for span in spans]
    return [
        _assemble_gradient(inputs[k], op_call.shape, x)
        for k, *x in zip(input_indices, *grads_by_chunk, strict=True)
    ]


class _Operator(torch.autograd.Function):
    """Either operator, with its rules for reverse mode, forward mode and `torch.vmap`.

    The arguments are an `_OperatorCall` and then the operator's tensors.
    """

    @staticmethod
    def forward(op_call: _OperatorCall, *tensors: Array) -> Tensors:
        text = op_call.request.to_json()
        return tuple(op_call.operator(text, list(op_call.shape), list(tensors)))

    @staticmethod
    def setup_context(autograd_ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        op_call, *tensors = inputs
        autograd_ctx.op_call = op_call
        constants = (x for k, x in enumerate(output) if k not in op_call.differentiable_outputs)
        autograd_ctx.mark_non_differentiable(*constants)
        # An unused output then has the gradient None, so that an unused z costs no KKT solve.
        autograd_ctx.set_materialize_grads(False)
        autograd_ctx.save_for_backward(*tensors, *output)
        autograd_ctx.save_for_forward(*tensors, *output)

    @staticmethod
    def backward(autograd_ctx: Any, *gradients: Array) -> Tensors:
        needs_grad = autograd_ctx.needs_input_grad[1:]
        input_indices = [k for k, is_needed in enumerate(needs_grad) if is_needed]
        with libraries.TORCH.safe_settings():
            saved = autograd_ctx.saved_tensors
            input_grads = iter(_pull_back(autograd_ctx.op_call, saved, input_indices, gradients))
        return None, *(next(input_grads) if is_needed else None for is_needed in needs_grad)

    @staticmethod
    def jvp(autograd_ctx: Any, _: None, *tangents: Array) -> Tensors:
        """Return the tangents of the outputs, by transposing the pull-back.

        The pull-back is linear in the gradients, so its own vector-Jacobian product is the
        Jacobian-vector product. Forward mode cannot be used for this, as it cannot be nested.
        """
        op_call = autograd_ctx.op_call
        output_indices, input_count = op_call.differentiable_outputs, len(tangents)
        input_indices = [k for k, x in enumerate(tangents) if x is not None and _is_inexact(x)]
        # Autograd switches forward mode off here, which would make an outer derivative 0.
        with libraries.TORCH.safe_settings(), forward_ad._set_fwd_grad_enabled(True):
            saved = [forward_ad.unpack_dual(x).primal for x in autograd_ctx.saved_tensors]

            def expand_to_outputs(values: Tensors) -> Tensors:
                by_position = dict(zip(output_indices, values, strict=True))
                return tuple(by_position.get(k) for k in range(len(saved) - input_count))

            def pull_back(*gradients: Array) -> Tensors:
                return _pull_back(op_call, saved, input_indices, expand_to_outputs(gradients))

            zeros = [torch.zeros_like(saved[input_count + k]) for k in output_indices]
            return expand_to_outputs(_vjp(pull_back, zeros, [tangents[k] for k in input_indices]))

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], op_call: _OperatorCall, *tensors: Array) -> Any:
        """Make the mapped axis the first batch axis. Only the operands may stay shared."""
        tensors_and_axes = zip(tensors, axes[1:], strict=True)
        batched_tensors = [
            x[None] if axis is None else x.movedim(axis, 0) for x, axis in tensors_and_axes
        ]
        operand_count = len(op_call.request.operand_names)
        batched_tensors[operand_count:] = [
            x.expand(info.batch_size, *x.shape[1:]) for x in batched_tensors[operand_count:]
        ]
        batched_call = replace(op_call, shape=(info.batch_size, *op_call.shape))
        outputs = _Operator.apply(batched_call, *batched_tensors)
        return outputs, (0,) * len(outputs)


def _is_inexact(x: Array) -> bool:
    return bool(x.is_floating_point() or x.is_complex())


def _solve(request: Request, shape: tuple[int, ...], operands: Tensors) -> Solution:
    """Apply `solve_operator` to the operands, with its derivatives attached."""
    output_indices = tuple(map(Solution._fields.index, ("z", "error", "lower_bound", "dual")))
    op_call = _OperatorCall(solve_operator, request, shape, _pull_back_solve, output_indices)
    return Solution(*_Operator.apply(op_call, *operands))


def _is_differentiated(x: Array) -> bool:
    """Return whether autograd or any transform of `torch.func` may differentiate through x.

    Within nested transforms, the tangent of an outer one does not show in `is_tracked`. So any
    wrapper other than that of `torch.vmap` counts.
    """
    functorch = torch._C._functorch
    while functorch.is_batchedtensor(x):
        x = functorch.get_unwrapped(x)
    return bool(functorch.is_functorch_wrapped_tensor(x) or libraries.TORCH.is_tracked(x))


def solve_on_torch(call: Call, method: str, workers: int, progress: bool) -> Solution:
    """Solve a checked call, through the operator if anything differentiates, maps or traces it."""
    names, operands = zip(*named_operands(call.operands), strict=True)
    request = Request(call.kind, call.tolerances, names, method, workers, progress)
    # A warm start is a constant, though it may come from a solve that is differentiated.
    named_tensors = [
        (k, _detach(x) if "warm" in k else x) for k, x in zip(names, operands, strict=True)
    ]
    is_differentiated = any(_is_differentiated(x) for _, x in named_tensors)
    if not is_differentiated and all(map(libraries.TORCH.is_computed, operands)):
        return solve_eagerly(request, call)
    if is_differentiated and has_gradient(call.kind):
        request = request._replace(tolerances=gradient_tolerances(call.kind, call.tolerances))
    # The operator needs every tensor to have as many batch axes as the call.
    aligned_operands = [
        x[(None,) * (len(call.shape) - len(batch_shape(k, x)))] for k, x in named_tensors
    ]
    return _solve(request, call.shape, aligned_operands)


def _flatten_result(result: Result) -> tuple[list[Array], Any]:
    """Flatten a result into its tensors and the integers that describe them, for `_pytree`."""
    return [getattr(result, x) for x in Solution._fields], (result.p, result._m, result._rows)


def _unflatten_result(arrays: Tensors, layout: Any) -> Result:
    """Undo `_flatten_result`."""
    return Result(**Solution(*arrays)._asdict(), p=layout[0], _m=layout[1], _rows=layout[2])


# This lets a function under `torch.vmap` return a whole `Result`.
_pytree.register_pytree_node(Result, _flatten_result, _unflatten_result)
