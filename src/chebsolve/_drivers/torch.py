"""The driver for PyTorch: solve outside autograd, then attach the derivatives of the answer."""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import torch

from .._call.coerce import Home
from .._core.arrays import Array, map_tree
from .._core.context import Context
from .._core.operands import Call, in_batch_shape, present
from .._solver.sensitivity import (
    DIFFERENTIABLE,
    NO_GRADIENT,
    for_gradients,
    has_gradient,
    linearised,
)
from .._solver.solution import Solution
from .device import DeviceEngine


def _is_tracked(x: Array) -> bool:
    backward = x.requires_grad and torch.is_grad_enabled()
    return bool(backward or torch.autograd.forward_ad.unpack_dual(x).tangent is not None)


class _NoDerivative(torch.autograd.Function):
    """Passes a value on, and raises only if its derivative is asked for."""

    @staticmethod
    def forward(ctx: Any, value: Array, *operands: Array) -> Array:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> NoReturn:
        raise NotImplementedError(NO_GRADIENT)

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> NoReturn:
        raise NotImplementedError(NO_GRADIENT)


def solve_on_torch(home: Home, call: Call, solve: Callable[[Call], Solution]) -> Solution:
    plain = call._replace(operands=map_tree(torch.Tensor.detach, call.operands))
    tracked = [x for name, x in present(call.operands) if "warm" not in name and _is_tracked(x)]
    if not tracked:
        return solve(plain)
    if not has_gradient(call.kind):
        solution = solve(plain)
        refused = {x: _NoDerivative.apply(getattr(solution, x), *tracked) for x in DIFFERENTIABLE}
        return solution._replace(**refused)
    count, axes = math.prod(call.shape), len(call.shape)
    flat = map_tree(lambda x: x.reshape(count, *x.shape[axes:]), solve(for_gradients(plain)))
    ctx = Context(home.xp, home.device, DeviceEngine(home.xp), call.kind)
    near = linearised(ctx, torch.Tensor.detach, call.shape, flat, plain.operands, call.operands)
    moves = {name: getattr(near, name) for name in DIFFERENTIABLE}
    attached = {name: getattr(flat, name) + (x - x.detach()) for name, x in moves.items()}
    return in_batch_shape(home.xp, flat._replace(**attached), call.shape)


def free_bytes(device: torch.device) -> float:
    """The allocator's cache is free to this process too."""
    spare = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return float(torch.cuda.mem_get_info(device)[0] + spare)
