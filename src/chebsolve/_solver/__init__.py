"""The solver: the methods that produce candidates, and the certificate that checks them.

A driver hands each chunk of a batch to `chunk.py`, which is the place to start reading.
docs/architecture.md lists the steps of a solve, and docs/method.md explains the mathematics.
"""
