"""The front ends for minimax FIR filters, `design_fir` and `shortest_fir`.

Start with `design.py`, which has the public call, and then `attempt.py`, which chooses how to solve
it. `statement.py` and `response.py` state the problem for the exchange loop. `exchange.py` is
Remez's exchange, and `minimum_phase.py` with `power.py` designs filters of minimum phase.
`free_gaps.py` caps the gain between the bands where that is needed, `advice.py` words the warnings,
and `shortest.py` searches over lengths.
"""
