"""Streit's method: the revised simplex method, applied to the dual of the discretised problem.

Each disc is replaced by its cuts, which makes the problem a linear program in the point (x, e). The
simplex basis is a set of cuts, as many as a point has coordinates. The code is written once for
every back end. Read the modules in this order:

- `program` and `state` define the linear program and the state of the method.
- `step` takes one pivot, with the help of `pricing`, `ratio` and `basis`.
- `run` sets up the phases, from the basis of `start`. Their stages are in `rounds`, `review` and
  `finish`, which rely on `dual_bound`, `newton` and `active_rows`.
- `attempt` is the entry point. It builds the linear program, with `realify`, and maps the answer
  back to z.

In shapes, *size* is `ProblemKind.basis_size`: 2n + 1 for complex z, and n + 1 for real z. A *slot*
is one of the *size* positions of the basis. An axis of *components* holds the real and the
imaginary part of a number, or only the first if the data are real.
"""
