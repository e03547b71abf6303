"""The drivers and the engines, which run the solver on each array library.

A driver takes a checked call, cuts its batch into chunks, has the solver solve each, and joins the
results. The drivers are `numpy.py`, `eager.py` (CuPy, PyTorch and other eager libraries), `jax/`
and `dask.py`; `torch/` adds PyTorch's operators and derivatives.

An engine runs the solver's loops within one chunk, and implements `Engine` of `_core/context.py`.
The engines are in `host.py`, `interleaved.py`, `device.py`, `cupy.py`, `torch/engine.py` and
`jax/engine.py`. Because of them, the solver itself never needs to know which library it is on.
"""
