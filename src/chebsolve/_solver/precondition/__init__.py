"""Change variables so that a method sees a well-scaled problem.

With z = origin + unit * transform @ x, the origin is a least-squares fit, the columns are
orthogonal, and residuals are of order 1 however small the error is beside the data.
"""
