"""The kinds of matrix, and the normal matrices that are formed from them.

`matrix.py` has the interface, which `dense.py`, `toeplitz.py`, `diagonal.py`, `fourier.py` and
`stack.py` each implement for one kind. `normal.py` and `low_rank.py` have the two forms of normal
matrix. `row_map.py` applies row scales to a matrix, for the interior method and the repair.
"""
