"""The adapter for PyTorch, which knows of its transforms, lazy views and precision settings.

PyTorch's driver is in `_drivers/torch`.
"""

import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import array_api_compat as compat

from .._core.arrays import Array
from .._core.process_wide import ProcessWideSetting
from .base import Library

VMAP_ERROR_MESSAGE = (
    "This function needs the values of a tensor, which torch.vmap hides. Only `solve` can be "
    "mapped. To any other function, pass the whole batch, with the batch axes first."
)


def _functorch_layers(x: Array) -> list[Array]:
    """Return x and the tensors that the transforms of `torch.func` wrap in it, outermost first."""
    functorch = sys.modules["torch"]._C._functorch
    is_wrapped = functorch.is_functorch_wrapped_tensor(x)
    return [x, *(_functorch_layers(functorch.get_unwrapped(x)) if is_wrapped else [])]


def is_vmapped(x: Array) -> bool:
    """Return whether `torch.vmap` has a batch axis hidden in the tensor."""
    return any(map(sys.modules["torch"]._C._functorch.is_batchedtensor, _functorch_layers(x)))


def _restore_switch(switch: Any, value: str) -> None:
    """Restore a back end's `fp32_precision`. If it can inherit the value instead, let it."""
    # With "none", the switch follows PyTorch's general one.
    switch.fp32_precision = "none"
    if switch.fp32_precision != value:
        switch.fp32_precision = value


@ProcessWideSetting
def _without_tf32(torch: Any) -> ExitStack:
    """Make single-precision products use full precision, and return the stack that undoes that.

    The old switch is `set_float32_matmul_precision`. From PyTorch 2.9 each back end also has a
    switch of its own, and the old one can be read only if they agree. That version warns when the
    old one is used, so it is left alone if all the new ones ask for full precision already.
    """
    backends = (torch.backends.cuda, torch.backends.mkldnn)
    switches = [x.matmul for x in backends if hasattr(torch.backends, "fp32_precision")]
    with ExitStack() as undo:
        if not switches or any(x.fp32_precision not in ("none", "ieee") for x in switches):
            for switch in switches:
                undo.callback(_restore_switch, switch, switch.fp32_precision)
            for switch in switches:
                switch.fp32_precision = "ieee"
            undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        return undo.pop_all()


class Torch(Library):
    module_name = "torch"

    def owns(self, x: Any) -> bool:
        return compat.is_torch_array(x)

    def check_argument(self, name: str, x: Array) -> Array:
        """Refuse `torch.jit.trace`, and return the plain data of a masked tensor."""
        if sys.modules["torch"].jit.is_tracing():
            raise NotImplementedError(
                f"{name} is traced by torch.jit.trace, which cannot follow iterations that depend "
                "on the data. Use torch.compile."
            )
        return x.get_data() if hasattr(x, "get_mask") else x

    def is_on_gpu(self, device: Any, arrays: Iterable[Array]) -> bool:
        return bool(device.type != "cpu")

    def gpu_memory(self, device: Any, arrays: Iterable[Array]) -> float | None:
        """Return the free bytes, with the allocator's cache. Only a CUDA device reports them."""
        if device.type != "cuda":
            return None
        cuda = sys.modules["torch"].cuda
        cached_bytes = cuda.memory_reserved(device) - cuda.memory_allocated(device)
        return float(cuda.mem_get_info(device)[0] + cached_bytes)

    def enable_double(self, device: Any, temporary: bool) -> AbstractContextManager[Any] | None:
        # Apple's GPUs have no double precision.
        return None if device.type == "mps" else nullcontext()

    def is_computed(self, x: Array) -> bool:
        """Return False under `torch.vmap`, and for the fake tensors that `torch.compile` traces."""
        is_fake = sys.modules["torch"]._subclasses.fake_tensor.is_fake
        return not (is_vmapped(x) or is_fake(x))

    def is_tracked(self, x: Array) -> bool:
        """Return whether autograd tracks x, in reverse or in forward mode."""
        torch = sys.modules["torch"]
        needs_grad = torch.is_grad_enabled() and any(
            layer.requires_grad for layer in _functorch_layers(x)
        )
        return bool(needs_grad or torch.autograd.forward_ad.unpack_dual(x).tangent is not None)

    def strides(self, x: Array) -> tuple[int, ...]:
        """Return () for a tensor that has no values or that needs a gradient.

        Each copy in a broadcast tensor has a gradient of its own, so the copies must not be merged.
        """
        is_plain = self.is_computed(x) and not x.requires_grad
        return x.stride() if is_plain else ()

    def to_host(self, x: Array) -> Array:
        if is_vmapped(x):
            raise NotImplementedError(VMAP_ERROR_MESSAGE)
        with sys.modules["torch"]._C._DisableFuncTorch():
            return _functorch_layers(x)[-1].detach().cpu().resolve_conj().resolve_neg().numpy()

    def safe_settings(self) -> AbstractContextManager[Any]:
        """Switch off TF32 for the process, and autocast for the calling thread."""
        torch = sys.modules["torch"]
        with ExitStack() as settings:
            settings.enter_context(_without_tf32(torch))
            for device in ("cpu", "cuda", "xpu", "mps"):
                if torch.is_autocast_enabled(device):
                    settings.enter_context(torch.autocast(device, enabled=False))
            return settings.pop_all()
