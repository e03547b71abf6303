"""The primal-dual interior-point method.

It uses Nesterov-Todd scaling, Mehrotra's predictor and corrector, and the normal equations. It
takes 10 to 20 steps at any size, and nearly all their work is in matrix products, whereas the
number of simplex pivots grows faster than the number of unknowns.

The modules are best read in this order:

    step.py         the cone program, its optimality conditions, and one step
    cone.py         the algebra of the cones, and the Nesterov-Todd scaling
    system.py       the linear system of a step
    cone_layout.py  the division of the rows into cones
    start.py        the cone program of a given problem, and the first iterate
    path.py         the loop over the steps
    finish.py       from the last iterate to multipliers that the certificate can accept
    working_set.py  the last steps on a subset of the rows
    polish.py       Newton's method on the active cones
    attempt.py      the entry points, which `methods.py` calls
"""
