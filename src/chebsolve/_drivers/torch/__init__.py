"""The driver for PyTorch. Importing any of its modules imports PyTorch.

A call enters at `solve_on_torch` in `autograd.py`, which adds derivatives to the operators of
`operators.py`. Those run the eager driver, with the engine of `engine.py` and the thread limit of
`threads.py`.
"""
