"""Keep matrix products at full precision.

On a recent GPU each library can multiply single precision with ten-bit mantissas (TF32), and JAX
does unless told not to. Every claim rests on the round-off of a true single.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from .._core.process_wide import ProcessWide


@ProcessWide
@contextmanager
def _on_cupy(cupy: Any) -> Iterator[None]:
    """One setting serves real and complex singles."""
    before = cupy._core.get_compute_type(cupy.float32)
    if before == cupy._core._routines_linalg.COMPUTE_TYPE_PEDANTIC:
        yield
        return
    cupy._core.set_compute_type(cupy.float32, cupy._core._routines_linalg.COMPUTE_TYPE_DEFAULT)
    try:
        yield
    finally:
        cupy._core.set_compute_type(cupy.float32, before)


@ProcessWide
@contextmanager
def _on_torch(torch: Any) -> Iterator[None]:
    """From 2.9 each back end has a switch too, and the old one can be read only if they agree."""
    backends = (torch.backends.cuda, torch.backends.mkldnn)
    switches = [x.matmul for x in backends if hasattr(torch.backends, "fp32_precision")]
    own = [x.fp32_precision for x in switches]
    for switch in switches:
        switch.fp32_precision = "ieee"
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)
        for switch, value in zip(switches, own, strict=True):
            switch.fp32_precision = "none"  # so that it follows the general switch, if it did
            if switch.fp32_precision != value:
                switch.fp32_precision = value


def full_precision_products() -> ExitStack:
    """In each library that is loaded, as the caller's functions may return arrays of any."""
    with ExitStack() as settings:
        if jax := sys.modules.get("jax"):
            settings.enter_context(jax.default_matmul_precision("highest"))
        if cupy := sys.modules.get("cupy"):
            settings.enter_context(_on_cupy(cupy))
        if torch := sys.modules.get("torch"):
            settings.enter_context(_on_torch(torch))
            for device in ("cpu", "cuda", "xpu", "mps"):
                if torch.is_autocast_enabled(device):
                    settings.enter_context(torch.autocast(device, enabled=False))
        return settings.pop_all()
