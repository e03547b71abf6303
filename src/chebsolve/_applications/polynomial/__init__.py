"""The front ends for minimax polynomials: `approximate`, `polyfit` and `approximate_piecewise`.

`design.py` and `piecewise.py` hold the public functions, and `fit.py` their results. `statement.py`
states a fit for the exchange loop, in a polynomial basis from `basis.py` and `recurrences.py`. For
a table, `pieces.py` fits the pieces and `breaks.py` chooses the breaks. `rounding.py` implements
`round_to`, `c_source.py` writes C, and `advice.py` words the warnings.
"""
