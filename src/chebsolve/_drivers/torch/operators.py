"""The solve, and the KKT solve of its derivatives, as PyTorch custom operators.

An operator is opaque: `torch.compile` sees only the shapes of its results, and never the iterations
that depend on the data. Each takes a `Request` as text, the batch shape, and a list of tensors. The
list begins with the operands, and all its tensors have as many batch axes as the shape.
`autograd.py` gives the operators their derivatives.
"""

import json
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch

from ... import _libraries as libraries
from ..._call.limits import chunk_size
from ..._call.method import choose_matrix_forms, choose_method
from ..._call.progress import progress_bar
from ..._core.arrays import Array, map_tree
from ..._core.context import Context, ProblemKind
from ..._core.operands import Call, Tolerances, build_operands, reshape_to_batch
from ..._libraries import Placement
from ..._solver.matrices.matrix import Matrix
from ..._solver.sensitivity.conditions import Variables
from ..._solver.sensitivity.kkt import solve_kkt
from ..._solver.solution import Solution, blank_solution
from ..cores import core_count_for
from ..eager import even_spans, solve_on_device
from .engine import TORCH, TorchEngine, check_operations

_SCHEMA = "(str text, SymInt[] shape, Tensor[] tensors) -> Tensor[]"


class Request(NamedTuple):
    """All of a call but its arrays and their batch shape.

    `method`, `workers` and `progress` are the arguments of `solve`. The method is chosen only when
    the operator runs, so `kind` does not record it yet.
    """

    kind: ProblemKind
    tolerances: Tolerances
    operand_names: tuple[str, ...]
    """The names of the operands, in the order of the tensors."""
    method: str
    workers: int
    progress: bool

    def to_json(self) -> str:
        """Return the request as JSON, which an operator can take. Matrix classes go by name."""
        return json.dumps(self, default=lambda matrix_class: matrix_class.__name__)

    def make_call(self, shape: Sequence[int], tensors: Sequence[Array]) -> Call:
        """Return the call whose operands are the first of `tensors`. The rest are ignored."""
        operands = build_operands(dict(zip(self.operand_names, tensors, strict=False)))
        return Call(operands, tuple(shape), self.kind, self.tolerances)

    def derivative_spans(self, shape: Sequence[int], tensors: Sequence[Array]) -> list[Any]:
        """Return the start and the end of each chunk in which to differentiate the flat batch."""
        call = choose_matrix_forms(self.make_call(shape, tensors), self.method)
        memory = libraries.TORCH.gpu_memory(tensors[0].device, ())
        return even_spans(math.prod(shape), chunk_size(call, memory, derivative=True))


def _as_tuples(x: Any) -> Any:
    """Turn nested lists, as JSON gives them, into nested tuples."""
    return tuple(map(_as_tuples, x)) if isinstance(x, list) else x


@lru_cache
def _request_from_json(text: str) -> Request:
    """Undo `Request.to_json`."""
    kind, tolerances, *others = _as_tuples(json.loads(text))
    kind = ProblemKind(*kind)
    classes_by_name = {x.__name__: x for x in Matrix.__subclasses__()}
    matrix_classes = tuple((name, classes_by_name[x]) for name, x in kind.matrix_classes)
    kind = kind._replace(matrix_classes=matrix_classes)
    return Request(kind, Tolerances(*tolerances), *others)


def context_of(call: Call) -> Context:
    return Context(TORCH, call.operands.f.device, TorchEngine(TORCH, call.kind.on_gpu), call.kind)


def broadcast_indices(x: Array, shape: Sequence[int]) -> Array:
    """Return, for each lane of a batch of `shape`, its index in the flattened batch axes of x.

    The batch axes of x must broadcast to `shape`.
    """
    tensor_batch_shape = x.shape[: len(shape)]
    indices = torch.arange(math.prod(tensor_batch_shape), device=x.device)
    return indices.reshape(tensor_batch_shape).expand(shape).reshape(-1)


def slice_lanes(x: Array, shape: Sequence[int], start: int, end: int) -> Array:
    """Return the lanes from `start` up to `end` of a tensor whose batch axes broadcast to `shape`.

    A tensor that all lanes share stays shared.
    """
    count = math.prod(x.shape[: len(shape)])
    flat = x.reshape(count, *x.shape[len(shape) :])
    if count == 1:
        return flat
    if count == math.prod(shape):
        return flat[start:end]
    return flat[broadcast_indices(x, shape)[start:end]]


def solve_eagerly(request: Request, call: Call) -> Solution:
    """Solve a call whose tensors hold their values, and which nothing differentiates."""
    placement = Placement(libraries.TORCH, TORCH, call.operands.f.device)
    check_operations(placement.device, call.kind.complex_data)
    call = call._replace(operands=map_tree(torch.Tensor.detach, call.operands))
    with placement.library.safe_settings(), progress_bar(call, request.progress) as report:
        call = choose_method(placement, call, request.method)
        return solve_on_device(placement, call, core_count_for(request.workers), report)


@torch.library.custom_op("chebsolve::solve", mutates_args=(), schema=_SCHEMA)
def solve_operator(text: str, shape: list[int], tensors: list[Array]) -> list[Array]:
    """Solve, and return the fields of the `Solution` as tensors that share no memory."""
    request = _request_from_json(text)
    return [x.clone() for x in solve_eagerly(request, request.make_call(shape, tensors))]


@solve_operator.register_fake
def _solution_shapes(text: str, shape: list[int], tensors: list[Array]) -> list[Array]:
    """Return empty tensors like the results of `solve_operator`, for `torch.compile`."""
    example = blank_solution(context_of(_request_from_json(text).make_call(shape, tensors)), 1)
    return [x.new_empty((*shape, *x.shape[1:])) for x in example]


def kkt_arguments(request: Request, tensors: Sequence[Array]) -> tuple[Solution, Variables]:
    """Return the solution and the right-hand side from among the tensors of `kkt_operator`."""
    rest, field_count = tensors[len(request.operand_names) :], len(Solution._fields)
    return Solution(*rest[:field_count]), Variables(*rest[field_count:])


@torch.library.custom_op("chebsolve::solve_kkt", mutates_args=(), schema=_SCHEMA)
def kkt_operator(text: str, shape: list[int], tensors: list[Array]) -> list[Array]:
    """Solve `K (dz, de, dy) = rhs` with the KKT matrix K of a solution, a chunk at a time.

    The tensors are the operands, the fields of the `Solution`, and the three `Variables` of the
    right-hand side.
    """
    request, chunk_results = _request_from_json(text), []
    ctx = context_of(choose_matrix_forms(request.make_call(shape, tensors), request.method))
    with libraries.TORCH.safe_settings():
        for start, end in request.derivative_spans(shape, tensors):
            chunk = [slice_lanes(x.detach(), shape, start, end) for x in tensors]
            solution, rhs = kkt_arguments(request, chunk)
            operands = request.make_call(shape, chunk).operands
            chunk_results.append(solve_kkt(ctx, solution, operands, rhs))
    joined = map_tree(lambda *x: torch.cat(x), *chunk_results)
    return list(reshape_to_batch(TORCH, joined, tuple(shape)))


@kkt_operator.register_fake
def _kkt_result_shapes(text: str, shape: list[int], tensors: list[Array]) -> list[Array]:
    """Return empty tensors like the results of `kkt_operator`, for `torch.compile`."""
    return [x.new_empty(x.shape) for x in kkt_arguments(_request_from_json(text), tensors)[1]]
