"""General cone solvers, each called directly on the second-order cone form of a workload.

A peer is prepared outside the timing: its sparse matrices are built, and a set-up that can
serve many problems is done. It returns the function to time, which gives each problem's point.
"""

import os
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from workloads import Workload, batch_size, has_complex_z, matrix_of, matrix_of_constraint

from chebsolve import LinearConstraint

Run = Callable[[], list[Any]]


class Cones(NamedTuple):
    """Minimise x[-1] with h - G x zero, then non-negative, then in second-order cones."""

    G: list[Any]  # one matrix if the problems share it
    h: list[Any]
    zeros: int
    signs: int
    sizes: list[int]

    @property
    def cost(self) -> Any:
        return np.eye(self.G[0].shape[1])[-1]


def stacked(problem: Workload, k: int) -> tuple[Any, Any, Any]:
    """The rows, targets and radii of problem k; an objective row has radius NaN."""
    count, (m, n) = batch_size(problem), matrix_of(problem).shape[-2:]

    def get(name: str, *core: int) -> Any:
        return np.broadcast_to((problem | {"A": matrix_of(problem)}).get(name, 0), (count, *core))[
            k
        ]

    groups = [(get("A", m, n), get("f", m), np.full(m, np.nan))]
    if "B" in problem:
        l = problem["B"].shape[-2]
        groups.append((get("B", l, n), get("g", l), get("c", l)))
    if "d" in problem:
        groups.append((np.eye(n), get("h", n), get("d", n)))
    rows, targets, radii = (np.concatenate(part) for part in zip(*groups, strict=True))
    return rows, targets, radii


def _real_maps(problem: Workload, rows: Any) -> Any:
    """Rows as maps from the real unknowns and the error."""
    rows = np.hstack([rows, 1j * rows]) if has_complex_z(problem) else rows
    return np.column_stack([rows, np.zeros(len(rows))])


def _by_group(x: Any, group: int) -> Any:
    """One cone from the cones of each group's rows."""
    return np.concatenate([x[::group, :1], x[:, 1:].reshape(len(x) // group, -1, *x.shape[2:])], 1)


def _cones_of(problem: Workload, k: int) -> tuple[list[Any], list[Any], list[Any]]:
    """The pairs (G, h) of the equalities, the inequalities and the cones, with an axis of cones."""
    rows, targets, radii = stacked(problem, k)
    rows, slope = _real_maps(problem, rows), -1.0 * np.isnan(radii)
    G = np.stack([np.outer(slope, np.eye(rows.shape[1])[-1]), rows.real, rows.imag], axis=1)
    h = np.stack([np.nan_to_num(radii), targets.real, targets.imag], axis=1)
    equal, cone = radii == 0, (radii != 0) & ~np.isinf(radii)
    zeros, signs, cones = [(G[equal, 1:], h[equal, 1:])], [], [(G[cone], h[cone])]
    if "group" in problem:  # no such workload has discs
        parts = 3 if np.iscomplexobj(rows) else 2
        cones = [tuple(_by_group(x[:, :parts], problem["group"]) for x in (G, h))]
    elif not np.iscomplexobj(rows):  # a linear program
        signs, cones = (
            [(G[cone, 0] + x * G[cone, 1], h[cone, 0] + x * h[cone, 1]) for x in (1, -1)],
            [],
        )
    for each in problem.get("constraints", ()):
        rows = _real_maps(problem, matrix_of_constraint(problem, each))
        if isinstance(each, LinearConstraint):
            lb, ub = (np.broadcast_to(x, len(rows)) for x in (each.lb, each.ub))
            zeros.append((rows.real[lb == ub], ub[lb == ub]))
            for sign, end in ((1, ub), (-1, lb)):
                kept = np.isfinite(end) & (lb < ub)
                signs.append((sign * rows.real[kept], sign * end[kept]))
        else:
            G = np.vstack([0 * rows[:1].real, rows.real, rows.imag])
            cones.append((G[None], each.ub * np.eye(1, len(G))))
    return zeros, signs, cones


def cone_form(problem: Workload, count: int) -> Cones:
    """Each of `constraints` must be the same in all problems, and a norm may have no centre."""
    matrices, rights = [], []
    for k in range(count):
        zeros, signs, cones = _cones_of(problem, k)
        pairs = zeros + signs + cones
        matrices.append(
            sparse.csc_matrix(np.vstack([G.reshape(-1, G.shape[-1]) for G, _ in pairs]))
        )
        rights.append(np.concatenate([h.ravel() for _, h in pairs]))
    shared = all((matrices[0] != G).nnz == 0 for G in matrices)
    rows = [sum(h.size for _, h in group) for group in (zeros, signs)]
    sizes = [h.shape[1] for _, h in cones for _ in h]
    return Cones(matrices[:1] if shared else matrices, rights, *rows, sizes)


def _split(cones: Cones) -> list[tuple[Any, Any]]:
    """The equalities and the cones of each matrix, for solvers that take them apart."""
    return [(G[: cones.zeros] if cones.zeros else None, G[cones.zeros :]) for G in cones.G]


def qoco(cones: Cones, rtol: float) -> Run:
    from qoco import QOCO

    matrices, cost, zeros = _split(cones), cones.cost, cones.zeros
    sizes = np.array(cones.sizes, int)

    def set_up(k: int) -> Any:
        (A, G), h, solver = matrices[k], cones.h[k], QOCO()
        b = h[:zeros] if zeros else None
        solver.setup(
            len(cost), G.shape[0], zeros, None, cost, A, b, G, h[zeros:], cones.signs,
            len(sizes), sizes, abstol=rtol, reltol=rtol, verbose=0,
        )  # fmt: skip
        return solver

    kept = set_up(0) if len(matrices) == 1 < len(cones.h) else None

    def solve(k: int) -> Any:
        if kept is None:
            return np.array(set_up(k).solve().x)
        kept.update_vector_data(b=cones.h[k][:zeros] if zeros else None, h=cones.h[k][zeros:])
        return np.array(kept.solve().x)

    return lambda: [solve(k) for k in range(len(cones.h))]


def ecos(cones: Cones, rtol: float) -> Run:
    from ecos import solve as ecos_solve

    matrices, cost, zeros = _split(cones), cones.cost, cones.zeros
    dims = {"l": cones.signs, "q": cones.sizes}
    options = {"abstol": rtol, "reltol": rtol, "feastol": rtol, "verbose": False}

    def solve(k: int) -> Any:
        (A, G), h = matrices[k % len(matrices)], cones.h[k]
        return ecos_solve(cost, G, h[zeros:], dims, A, h[:zeros] if zeros else None, **options)["x"]

    return lambda: [solve(k) for k in range(len(cones.h))]


def clarabel(cones: Cones, rtol: float) -> Run:
    import clarabel as library

    settings, cost = library.DefaultSettings(), cones.cost
    settings.verbose, settings.presolve_enable, settings.max_threads = False, False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = rtol
    kinds = [library.ZeroConeT(cones.zeros)] * (cones.zeros > 0)
    kinds += [library.NonnegativeConeT(cones.signs)] * (cones.signs > 0)
    kinds += map(library.SecondOrderConeT, cones.sizes)
    no_quadratic = sparse.csc_matrix((len(cost), len(cost)))

    def set_up(k: int) -> Any:
        return library.DefaultSolver(no_quadratic, cost, cones.G[k], cones.h[k], kinds, settings)

    kept = set_up(0) if len(cones.G) == 1 < len(cones.h) else None

    def solve(k: int) -> Any:
        if kept is None:
            return np.array(set_up(k).solve().x)
        kept.update(b=cones.h[k])
        return np.array(kept.solve().x)

    return lambda: [solve(k) for k in range(len(cones.h))]


def moreau(cones: Cones, rtol: float) -> Run:
    os.environ.setdefault("RAYON_NUM_THREADS", "1")
    import moreau as library

    matrices, count = [G.tocsr() for G in cones.G], len(cones.h)
    if any(not np.array_equal(G.indices, matrices[0].indices) for G in matrices):
        # A batch must share its sparsity.
        runs = [
            moreau(cones._replace(G=[G], h=[h]), rtol)
            for G, h in zip(cones.G, cones.h, strict=True)
        ]
        return lambda: [run()[0] for run in runs]
    first, unknowns = matrices[0], len(cones.cost)
    tolerances = library.IPMSettings(tol_gap_abs=rtol, tol_gap_rel=rtol, tol_feas=rtol)
    solver = library.CompiledSolver(
        n=unknowns,
        m=first.shape[0],
        P_row_offsets=np.zeros(unknowns + 1, int),
        P_col_indices=np.zeros(0, int),
        A_row_offsets=first.indptr,
        A_col_indices=first.indices,
        cones=library.Cones(
            num_zero_cones=cones.zeros, num_nonneg_cones=cones.signs, so_cone_dims=cones.sizes
        ),
        settings=library.Settings(batch_size=count, device="cpu", ipm_settings=tolerances),
    )
    values = np.stack([matrices[k % len(matrices)].data for k in range(count)])
    costs, rights = np.tile(cones.cost, (count, 1)), np.stack(cones.h)
    shared = len(matrices) == 1 < count
    if shared:
        solver.setup(np.zeros(0), first.data)

    def run() -> list[Any]:
        if not shared:
            solver.setup(np.zeros((count, 0)), values)
        return list(solver.solve(costs, rights).x)

    return run


def cvxopt(cones: Cones, rtol: float) -> Run:
    """On dense matrices, with Cholesky factors: twice as fast here as its default, QR."""
    from cvxopt import matrix, solvers

    cost, zeros = matrix(cones.cost), cones.zeros
    dims = {"l": cones.signs, "q": cones.sizes, "s": []}
    options = {"abstol": rtol, "reltol": rtol, "feastol": rtol, "show_progress": False}
    dense = [[x if x is None else matrix(x.toarray()) for x in pair] for pair in _split(cones)]

    def solve(k: int) -> Any:
        (A, G), h = dense[k % len(dense)], cones.h[k]
        equalities = {"A": A, "b": matrix(h[:zeros])} if zeros else {}
        settings = {"kktsolver": "chol", "options": options}
        try:
            x = solvers.conelp(cost, G, matrix(h[zeros:]), dims, **equalities, **settings)["x"]
        except (ArithmeticError, ValueError):
            x = None
        return np.full(len(cones.cost), np.nan) if x is None else np.array(x)[:, 0]

    return lambda: [solve(k) for k in range(len(cones.h))]


def highs(cones: Cones, rtol: float) -> Run:
    """For linear programs that share their matrix. Each starts from the basis of the last."""
    import highspy

    solver, G = highspy.Highs(), cones.G[0].tocsr()
    for option, value in (("output_flag", False), ("threads", 1), ("solver", "simplex")):
        solver.setOptionValue(option, value)
    for option in ("primal_feasibility_tolerance", "dual_feasibility_tolerance"):
        solver.setOptionValue(option, rtol)
    rows, columns = (np.arange(size, dtype=np.int32) for size in G.shape)
    free, unbounded = np.full(len(columns), np.inf), np.where(rows < cones.zeros, 0, np.inf)
    solver.addVars(len(columns), -free, free)
    solver.changeColsCost(len(columns), columns, cones.cost)
    solver.addRows(
        len(rows), cones.h[0] - unbounded, cones.h[0], G.nnz, G.indptr, G.indices, G.data
    )

    def solve(h: Any) -> Any:
        solver.changeRowsBounds(len(rows), rows, h - unbounded, h)
        solver.run()
        return np.array(solver.getSolution().col_value)

    return lambda: [solve(h) for h in cones.h]


LINEAR_PEERS = {"HiGHS": highs}
PEERS = {"QOCO": qoco, "ECOS": ecos, "Clarabel": clarabel, "Moreau": moreau, "CVXOPT": cvxopt}


def is_installed(name: str) -> bool:
    return find_spec("highspy" if name == "HiGHS" else name.lower()) is not None
