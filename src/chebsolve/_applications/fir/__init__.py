"""The front ends for minimax FIR filters, `design_fir` and `shortest_fir`.

Start with `design.py`, which has the public call, and then `front_end.py`, which chooses how to
solve it. `statement.py` and `response.py` state the problem for the exchange loop. `remez.py` is
Remez's exchange, and `minimum_phase.py` with `power_spectrum.py` designs filters of minimum phase.
`default_cap.py` caps the gain between the bands where that is needed, `advice.py` words the
warnings, and `shortest.py` searches over lengths.
"""
