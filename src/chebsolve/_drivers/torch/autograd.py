"""Solve outside autograd, and give it the derivatives of the answer, to any order."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch.autograd import forward_ad

from ... import _libraries as libraries
from ..._call.limits import chunk_size
from ..._core.arrays import Array, map_tree
from ..._core.context import Context
from ..._core.operands import Batch, Call, Operands, in_batch_shape, operands_of, present
from ..._libraries import Home, library_of
from ..._solver.sensitivity import DIFFERENTIABLE, for_gradients, has_gradient, linearised
from ..._solver.solution import Solution
from ..eager import even_spans
from .engine import TORCH, TorchEngine, check_operations

_PLACES = [Solution._fields.index(name) for name in DIFFERENTIABLE]


@dataclass(frozen=True)
class _About:
    """A call without its arrays, and their names."""

    call: Call
    names: tuple[str, ...]


def _is_tracked(x: Array) -> bool:
    """Within nested transforms, an outer one's tangent does not show."""
    return library_of(x).is_followed(x) or torch._C._functorch.is_functorch_wrapped_tensor(x)


def _vjp(function: Callable[..., Any], *primals: Array) -> Callable[..., Any]:
    """`torch.func.vjp` refuses hooks on saved tensors, such as `save_on_cpu`; plain autograd takes
    them, but cannot run within a transform.
    """
    wrapped = any(map(torch._C._functorch.is_functorch_wrapped_tensor, primals))
    if wrapped or torch._C._are_functorch_transforms_active():
        return torch.func.vjp(function, *primals)[1]
    with torch.enable_grad():
        inputs = [x.clone().requires_grad_() for x in primals]
        outputs = function(*inputs)

    def pull_back(gradients: Sequence[Array]) -> tuple[Array, ...]:
        if not any(x.requires_grad for x in outputs):  # as in an empty batch
            return tuple(map(torch.zeros_like, primals))
        again = torch.is_grad_enabled()
        return torch.autograd.grad(
            outputs, inputs, gradients, create_graph=again, materialize_grads=True
        )

    return pull_back


def _pull_back(record: Any, saved: Sequence[Array], wanted: list[bool]) -> Callable[..., Any]:
    """From gradients of the differentiable outputs to those of the operands that are wanted.

    It is made of the saved tensors, which autograd can trace back through the solve again.
    """
    call, named = record.call, dict(zip(record.names, saved, strict=False))
    solved, solution = operands_of(named), Solution(*saved[len(wanted) :])
    names = [name for name, asked in zip(named, wanted, strict=True) if asked]
    ctx = Context(TORCH, solved.f.device, TorchEngine(TORCH), call.kind)
    memory = libraries.TORCH.gpu_memory(ctx.device, ())
    most = chunk_size(call._replace(operands=solved), memory, derivative=True)
    count = math.prod(call.shape)

    def of_chunk(span: tuple[int, int], gradients: Sequence[Array]) -> tuple[Array, ...]:
        def near(*arrays: Array) -> tuple[Array, ...]:
            moved = operands_of(named | dict(zip(names, arrays, strict=True)))
            data = (Batch(ctx, x, call.shape).span(*span) for x in (solved, moved))
            own = map_tree(lambda x: x[slice(*span)], solution)
            found = linearised(ctx, torch.Tensor.detach, own, *data)
            return tuple(found[k] for k in _PLACES)

        own_gradients = tuple(x[slice(*span)] for x in gradients)
        return _vjp(near, *(named[name] for name in names))(own_gradients)

    def pull_back(gradients: Sequence[Array]) -> tuple[Array, ...]:
        first, *others = even_spans(count, most) or [(0, 0)]
        total = of_chunk(first, gradients)
        for span in others:
            total = tuple(map(torch.add, total, of_chunk(span, gradients)))
        return total

    return pull_back


class _Solve(torch.autograd.Function):
    """From a call's operands to the fields of its flat solution."""

    @staticmethod
    def forward(solve: Callable[[Operands], Solution], about: _About, *operands: Array) -> Any:
        call, named = about.call, dict(zip(about.names, operands, strict=True))
        found = solve(map_tree(torch.Tensor.detach, operands_of(named)))
        count, axes = math.prod(call.shape), len(call.shape)
        return tuple(x.reshape(count, *x.shape[axes:]).clone() for x in found)

    @staticmethod
    def setup_context(record: Any, inputs: tuple[Any, ...], output: tuple[Array, ...]) -> None:
        record.call, record.names = inputs[1].call, inputs[1].names
        record.mark_non_differentiable(*(x for k, x in enumerate(output) if k not in _PLACES))
        record.save_for_backward(*inputs[2:], *output)
        record.save_for_forward(*inputs[2:], *output)

    @staticmethod
    def backward(record: Any, *gradients: Array) -> tuple[Array | None, ...]:
        wanted = record.needs_input_grad[2:]
        with libraries.TORCH.usual_settings():
            pull_back = _pull_back(record, record.saved_tensors, wanted)
            found = iter(pull_back(tuple(gradients[k] for k in _PLACES)))
        return None, None, *(next(found) if asked else None for asked in wanted)

    @staticmethod
    def jvp(record: Any, _solve: None, _call: None, *tangents: Array) -> tuple[Array | None, ...]:
        """The transpose of the pull-back, as forward mode cannot be nested in itself."""
        wanted = [x is not None and (x.is_floating_point() or x.is_complex()) for x in tangents]
        given = tuple(x for x, asked in zip(tangents, wanted, strict=True) if asked)
        # Autograd switches forward mode off here, which would make an outer derivative 0.
        with libraries.TORCH.usual_settings(), forward_ad._set_fwd_grad_enabled(True):
            saved = map_tree(lambda x: forward_ad.unpack_dual(x).primal, record.saved_tensors)
            zeros = tuple(torch.zeros_like(saved[len(wanted) + k]) for k in _PLACES)
            pull_back = _pull_back(record, saved, wanted)
            found = _vjp(lambda *gradients: pull_back(gradients), *zeros)(given)
        return tuple(map(dict(zip(_PLACES, found, strict=True)).get, range(len(Solution._fields))))

    @staticmethod
    def vmap(*_: Any) -> Any:
        """`jacfwd` asks for this rule, but maps only tangents; mapped data are refused earlier."""
        raise NotImplementedError


def solve_on_torch(home: Home, call: Call, solve: Callable[[Call], Solution]) -> Solution:
    check_operations(home.device, call.kind.complex_data)
    if not any(_is_tracked(x) for name, x in present(call.operands) if "warm" not in name):
        return solve(call._replace(operands=map_tree(torch.Tensor.detach, call.operands)))
    names, operands = zip(*present(call.operands), strict=True)
    call = call._replace(operands=Operands(None, None))
    finer = for_gradients(call.kind, call.tolerances)
    close = call._replace(tolerances=finer) if has_gradient(call.kind) else call
    flat = _Solve.apply(lambda x: solve(close._replace(operands=x)), _About(call, names), *operands)
    return in_batch_shape(home.xp, Solution(*flat), call.shape)
