"""Derivatives of a solution, from its KKT conditions and not from the solver's iterations.

Let G hold the rows of A and of the constraints, and let u = w (G z - target), where a constraint
has the weight 1. Each row, group or ball is a cone |u| <= t, and the Lagrangian is

    L(z, e, y) = e + Re(y^H u) - sum over the cones of t |y|,

where t is the error e for a row of A, and the radius for a constraint. An optimum is a stationary
point of L in z, e and the multipliers y of the active rows. So, for a change of the data:

- The optimal error changes as L does, with z, e and y held fixed. That needs no linear system.
- The variables (z, e, y) change by -K^-1 times the change of the gradient of L, where the KKT
  matrix K is the Hessian of L.

`conditions.py` has L, its gradient and products with K, as plain array code that JAX and PyTorch
differentiate. `kkt.py` solves systems with K, and is never differentiated: the drivers build the
derivatives of that solve from the products. `accuracy.py` sets how accurately a problem is solved
before it is differentiated.
"""
