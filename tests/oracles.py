"""Independent solvers, fed the problem written out in full."""

import numpy as np
from judge import constraints_of, matrix_of, written_out
from optional import optional
from scipy import sparse
from scipy.optimize import linprog

clarabel = optional("clarabel")


def _real_form(problem, index, shape):
    """The rows as maps from real unknowns, with targets, radii and slopes; and `constraints`."""
    A, f, C, centre, radius = written_out(problem, index, shape)
    kept, constraints = np.isfinite(radius), constraints_of(problem, index, shape)
    rows, targets = np.vstack([A, C[kept]]), np.concatenate([f, centre[kept]])
    data = [rows, targets, *(x for each in constraints for x in (each.A, each.centre))]
    if not problem.get("real") and any(map(np.iscomplexobj, data)):
        rows = np.hstack([rows, 1j * rows])
        for each in constraints:
            each.A = np.hstack([each.A, 1j * each.A])
    radii = np.concatenate([np.zeros(len(f)), radius[kept]])
    return rows, targets, radii, (np.arange(len(targets)) < len(f)) * 1.0, constraints


def _with_error_column(matrix):
    return np.column_stack([matrix, np.zeros(len(matrix))])


def _half_planes(each, among=np.True_):
    """As `matrix @ point <= right`."""
    matrix, right = np.vstack([each.A.real, -each.A.real]), np.r_[each.ub, -each.lb]
    kept = np.isfinite(right) & np.resize(among, len(right))
    return _with_error_column(matrix[kept]), right[kept]


def _cones(each):
    """A constraint as Clarabel's (G, h, cone), one for each cone."""
    if each.lb is not None:
        equal = each.lb == each.ub
        yield _with_error_column(each.A.real[equal]), each.ub[equal], clarabel.ZeroConeT
        yield *_half_planes(each, ~equal), clarabel.NonnegativeConeT
    elif np.isfinite(each.ub):
        G = _with_error_column(np.vstack([0 * each.A.real[:1], each.A.real, each.A.imag]))
        cone = clarabel.SecondOrderConeT if each.ub else clarabel.ZeroConeT
        yield G, np.r_[each.ub, each.centre.real, each.centre.imag], cone


def clarabel_error(problem, index=(), shape=()):
    """The optimal error; inf if infeasible; NaN if Clarabel is unsure."""
    return clarabel_answer(problem, index, shape)[0]


def clarabel_answer(problem, index=(), shape=(), tolerance=1e-9):
    """That error, and a point that has it; None if there is none."""
    rows, targets, radii, slopes, constraints = _real_form(problem, index, shape)
    unknowns = rows.shape[1] + 1
    G = np.zeros((len(rows), 3, unknowns))
    G[:, 0, -1], G[:, 1, :-1], G[:, 2, :-1] = -slopes, rows.real, rows.imag
    h = np.stack([radii, targets.real, targets.imag], axis=1)
    equal = (radii == 0) & (slopes == 0)
    lone, group = ~equal & (slopes == 0), problem.get("group", 1)
    # A group's cone has the first entry of its first row, and the others of all its rows.
    of_A = [x[slopes > 0].reshape(-1, group, *x.shape[1:]) for x in (G, h)]
    of_A = [np.hstack([x[:, 0, :1], x[:, :, 1:].reshape(len(x), -1, *x.shape[3:])]) for x in of_A]
    G = np.vstack([x.reshape(-1, unknowns) for x in (G[equal, 1:], of_A[0], G[lone])])
    h = np.concatenate([x.ravel() for x in (h[equal, 1:], of_A[1], h[lone])])
    cones = [clarabel.ZeroConeT(2 * equal.sum())]
    cones += [clarabel.SecondOrderConeT(1 + 2 * group)] * len(of_A[0])
    cones += [clarabel.SecondOrderConeT(3)] * lone.sum()
    for matrix, right, cone in (x for each in constraints for x in _cones(each)):
        G, h, cones = np.vstack([G, matrix]), np.r_[h, right], [*cones, cone(len(right))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    no_quadratic, cost = sparse.csc_matrix((unknowns, unknowns)), np.eye(unknowns)[-1]
    solver = clarabel.DefaultSolver(no_quadratic, cost, sparse.csc_matrix(G), h, cones, settings)
    solution = solver.solve()
    if str(solution.status) == "PrimalInfeasible":
        return np.inf, None
    # With dependent columns Clarabel can call a point solved that is far from its own claim.
    excess = abs(rows @ np.array(solution.x[:-1]) - targets) - radii - slopes * solution.obj_val
    holds = (excess <= 1e-6 * (1 + abs(targets))).all()
    holds &= (abs(G @ solution.x + solution.s - h) <= 1e-6 * (1 + abs(h))).all()
    if str(solution.status) != "Solved" or not holds:
        return np.nan, None
    x, n = np.array(solution.x[:-1]), np.shape(matrix_of(problem))[-1]
    return solution.obj_val, x if len(x) == n else x[:n] + 1j * x[n:]


def highs_error(problem, p, index=(), shape=()):
    """The optimum of the paper's linear program, with all p cuts of every row."""
    return highs_answer(problem, p, index, shape)[0]


def highs_answer(problem, p, index=(), shape=()):
    """That optimum, and the real unknowns that reach it; None if there are none."""
    rows, targets, radii, slopes, constraints = _real_form(problem, index, shape)
    turns = np.exp(-2j * np.pi * np.arange(p) / p)
    matrix = np.column_stack([np.kron(turns[:, None], rows).real, -np.tile(slopes, p)])
    right = np.kron(turns, targets).real + np.tile(radii, p)
    for planes, limits in map(_half_planes, constraints):
        matrix, right = np.vstack([matrix, planes]), np.r_[right, limits]
    solution = linprog(np.eye(matrix.shape[1])[-1], matrix, right, bounds=(None, None))
    if solution.status != 0:
        return np.inf if solution.status == 2 else np.nan, None
    return solution.fun, solution.x[:-1]
