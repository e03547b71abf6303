"""The front ends, which build a minimax problem from a specification and solve it with `solve`.

Start with `pipeline.py`, the path that every front end takes. `spec/` checks the caller's
arguments. `fir/`, `array/` and `polynomial/` state their problems for the exchange loop in
`exchange/`, and `audit/` checks the answers.
"""

from .old_pickles import restore_old_names

restore_old_names()
