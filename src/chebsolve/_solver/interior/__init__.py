"""A primal-dual interior method: Nesterov-Todd scaling, Mehrotra's corrector, normal equations.

It takes 10 to 20 steps at any size, nearly all of them matrix products, where the simplex's
pivots grow faster than the unknowns.
"""
