"""Change the variables, so that a method sees a well-scaled problem.

The preconditioned coordinates x are defined by `z = origin + unit * transform @ x`. The origin is a
least-squares fit, the transform makes the columns orthogonal, and the unit makes the residuals of
order 1, however small the error is beside the data.

`factor.py` orthonormalises a matrix. `axes.py` makes the transform from A alone, and `joint.py`
from A and the constraints together. `frame.py` then chooses the origin and the unit.
"""
