"""The audit checks every design against the caller's arguments, and alone decides its success.

`filters.py`, `arrays.py` and `fits.py` restate a front end's specification as an `AuditProblem`,
which is defined in `requirements.py`, with rows and responses of their own. `verify.py` then checks
an answer and its lower bound against that problem. docs/audit.md derives every inequality that is
used.

This package imports none of the code that makes a design. It works in NumPy and double precision,
whatever the design's library, and of a design it reads only the answer, its peaks and its
multipliers.
"""
