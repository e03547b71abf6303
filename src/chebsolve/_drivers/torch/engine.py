"""The engine and the array namespace for PyTorch.

The loops are those of `_drivers/device.py`. The linear algebra uses PyTorch's `_ex` forms, which do
not wait for the device in order to report errors.
"""

from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any

import array_api_compat.torch as compat_torch
import torch

from ..._core.arrays import Array
from ..device import DeviceEngine
from ..portable import MIN_NATIVE_SCATTER

# On CUDA, the batched `eigh` of PyTorch 2.11 fails near 32,000 matrices.
_MAX_EIGH_MATRICES = 2**14


def _eigh(matrices: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a batch of any size."""
    if len(matrices) <= _MAX_EIGH_MATRICES:
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(_MAX_EIGH_MATRICES)), strict=True)
    return torch.cat(values), torch.cat(vectors)


class _TorchNamespace:
    """The PyTorch namespace of array-api-compat, with an `inv` that does not check for errors.

    `eigh` has no such form, and so still waits for the device.
    """

    # `jacrev` cannot map the usual `conj` over a batch.
    conj = staticmethod(lambda x: x.conj().resolve_conj())
    linalg = SimpleNamespace(
        eigh=_eigh,
        inv=lambda matrix: torch.linalg.inv_ex(matrix)[0],
    )

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, getattr(compat_torch, name))
        return getattr(self, name)


TORCH = _TorchNamespace()


def _cholesky_solver(matrix: Array) -> Callable[[Array], Array]:
    """Factorise matrices by Cholesky's method, and return a function that solves with them.

    The function takes right-hand sides as the rows of (lanes, k, order), and gives NaN for a matrix
    that is not positive definite.
    """
    lower, failed = torch.linalg.cholesky_ex(matrix)
    lower = torch.where(failed[:, None, None] == 0, lower, torch.nan)

    def solve(rhs: Array) -> Array:
        forward_solution = torch.linalg.solve_triangular(lower, rhs.mT, upper=False)
        return torch.linalg.solve_triangular(lower.mH, forward_solution, upper=True).mT

    return solve


class TorchEngine(DeviceEngine):
    """The device engine, with PyTorch's own scatter and Cholesky factorisation."""

    def scatter_add(self, index: Array, values: Array, length: int) -> Array:
        if not values.is_cpu or length < MIN_NATIVE_SCATTER:
            return super().scatter_add(index, values, length)
        return values.new_zeros(len(index), length).scatter_add(1, index.clamp(min=0), values)

    def solve_posdef(self, matrix: Array, rhs: Array) -> Array:
        return _cholesky_solver(matrix)(rhs[:, None, :])[:, 0, :]

    def factor_posdef(self, matrix: Array, ridge: float) -> Callable[[Array], Array]:
        return _cholesky_solver(self.with_ridge(matrix, ridge))


@cache
def check_operations(device: torch.device, complex_data: bool) -> None:
    """Raise `NotImplementedError` if the device lacks a factorisation that a solve needs.

    A device other than a CPU or CUDA, such as Apple's MPS, is tested once on a 2 x 2 matrix.
    """
    if device.type in ("cpu", "cuda"):
        return
    dtype = torch.complex64 if complex_data else torch.float32
    try:
        identity = torch.eye(2, dtype=dtype, device=device)[None]
        _cholesky_solver(TORCH.linalg.inv(identity))(TORCH.linalg.eigh(identity)[1]).sum().item()
    except (RuntimeError, TypeError) as error:
        raise NotImplementedError(
            f"PyTorch's {device.type} device cannot run the eigh, LU and Cholesky factorisations "
            f"that a solve in {dtype} needs. Move the tensors to the CPU with .cpu()."
        ) from error
