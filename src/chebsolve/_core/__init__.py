"""The lowest layer of the package, which imports nothing from the others.

It holds the helpers for batched arrays, the records that describe one call of `solve`, the
interface through which the solver runs its loops, and a few services: the memory limit, optional
imports, warnings and pickling.
"""
