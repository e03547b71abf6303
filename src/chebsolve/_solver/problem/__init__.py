"""The problem as the solver holds it, which the methods and the certificate both read.

`data.py` checks and casts the caller's arrays, `scales.py` measures them, and `units.py` rescales
those of extreme size. `row_order.py` maps between the solver's order of rows and the caller's, and
`real_layout.py` writes complex unknowns as real ones.
"""
