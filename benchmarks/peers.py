"""Other solvers, each given the game in the form that suits it best.

A peer takes a list of problems and returns the work to time, which gives one `x` per problem.
Building matrices is not timed, and a solver's own set-up is. Where the problems are shocked copies
of one market, a solver is set up once, before the timing, and then only updated.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import clarabel
import daqp
import jax
import jax.numpy as jnp
import moreau
import mpax
import numpy as np
import osqp
import piqp
import qpax
from jax.experimental.sparse import BCOO
from scipy import sparse

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    import jaxopt

Work = Callable[[], object]


@dataclass(frozen=True)
class Problem:
    """Minimise ½ |x|² + q·x with A x = 0, G x ≤ h, and 0 ≤ x ≤ upper on the links.

    x holds s_ij / √d_j for the open links, then S_j / √d_j, with amounts over the total demand.
    """

    q: np.ndarray
    a: sparse.csc_matrix
    g: sparse.csc_matrix
    h: np.ndarray
    upper: np.ndarray
    links: tuple[np.ndarray, np.ndarray]
    roots: np.ndarray

    @classmethod
    def of(cls, budgets, demands, costs, limits, pairs=None) -> "Problem":
        """A dense game on its open links, or on the given mask of `pairs`."""
        i, j = np.nonzero(limits if pairs is None else pairs)
        return cls.on_links(i, j, budgets, demands, costs[i, j], limits[i, j])

    @classmethod
    def on_links(cls, i, j, budgets, demands, costs, limits) -> "Problem":
        total = demands.sum()
        roots, edges, n = np.sqrt(demands / total), np.arange(i.size), demands.size
        incidence = sparse.csc_matrix((np.ones(i.size), (j, edges)), (n, i.size))
        return cls(
            q=np.r_[(costs - 1) * roots[j], np.zeros(n)],
            a=sparse.hstack([incidence, -sparse.identity(n)], "csc"),
            g=sparse.csc_matrix((roots[j], (i, edges)), (budgets.size, i.size + n)),
            h=budgets / total,
            upper=limits / total / roots[j],
            links=(i, j),
            roots=roots,
        )

    @property
    def hessian(self) -> sparse.csc_matrix:
        return sparse.identity(self.q.size, format="csc")

    @property
    def box(self) -> sparse.csc_matrix:
        return sparse.eye(self.upper.size, self.q.size, format="csc")

    @property
    def lower(self) -> np.ndarray:
        return np.zeros(self.upper.size)

    def conic(self) -> tuple[sparse.csc_matrix, np.ndarray]:
        """All constraints as rows of M x + slack = b, the equalities first."""
        capped = np.isfinite(self.upper)
        rows = sparse.vstack([self.a, self.g, self.box[capped], -self.box], "csc")
        return rows, np.r_[0 * self.roots, self.h, self.upper[capped], self.lower]

    def shares(self, x: np.ndarray) -> np.ndarray:
        """s_ij / d_j from a vector of links, or from a matrix of all pairs."""
        x = np.asarray(x)
        if x.ndim == 1:
            links, x = x[: self.upper.size], np.zeros((self.h.size, self.roots.size))
            x[self.links] = links
        return x / self.roots


def _each(solve: Callable, arguments: list[tuple]) -> Work:
    return lambda: [np.asarray(solve(*one)) for one in arguments]


def share_links(problems: list[Problem]) -> bool:
    first, *others = problems
    return bool(others) and all(np.array_equal(p.links, first.links) for p in others)


def _set_up_or_updated(
    problems: list[Problem],
    arguments: Callable[[Problem], tuple],
    set_up: Callable,
    update: Callable,
    solve: Callable,
) -> Work:
    """`solve(solver)` for each problem, after `set_up(*arguments)` or `update(solver, ...)`."""
    given = [arguments(p) for p in problems]
    if not share_links(problems):
        return _each(lambda *one: solve(set_up(*one)), given)
    solver = set_up(*given[0])

    def updated(*one):
        update(solver, *one)
        return solve(solver)

    return _each(updated, given)


def piqp_arguments(p: Problem) -> tuple:
    free = np.full(p.roots.size, np.inf)
    bounds = np.r_[p.lower, -free], np.r_[p.upper, free]
    return p.hessian, p.q, p.a, 0 * p.roots, p.g, p.h - np.inf, p.h, *bounds


def with_piqp(problems: list[Problem]) -> Work:
    def set_up(*arguments):
        solver = piqp.SparseSolver()
        solver.setup(*arguments)
        return solver

    def update(solver, hessian, q, a, b, g, low, h, lower, upper):
        solver.update(c=q, G=g, h_u=h, x_u=upper)

    def solve(solver):
        solver.solve()
        return solver.result.x.copy()

    return _set_up_or_updated(problems, piqp_arguments, set_up, update, solve)


def with_daqp(problems: list[Problem]) -> Work:
    """It gets the dense Hessian of the loans alone, which is its best form."""

    def arguments(p: Problem) -> tuple:
        links, borrowers = p.upper.size, p.links[1]
        hessian = np.eye(links) + (borrowers[:, None] == borrowers[None])
        rows = np.ascontiguousarray(p.g[:, :links].toarray())
        return hessian, p.q[:links], rows, np.r_[p.upper, p.h], np.r_[p.lower, p.h - np.inf]

    if not share_links(problems):
        return _each(lambda *one: daqp.solve(*one)[0], [arguments(p) for p in problems])

    def set_up(*arguments):
        model = daqp.Model()
        model.setup(*arguments)
        return model

    def update(model, hessian, q, rows, upper, lower):
        model.update(f=q, A=rows, bupper=upper, blower=lower)

    return _set_up_or_updated(problems, arguments, set_up, update, lambda x: np.array(x.solve()[0]))


def with_osqp(problems: list[Problem], eps: float = 1e-6, seconds: float = 1e9) -> Work:
    def arguments(p: Problem) -> tuple:
        rows = sparse.vstack([p.a, p.g, p.box], "csc")
        lower = np.r_[0 * p.roots, p.h - np.inf, p.lower]
        return p.hessian, p.q, rows, lower, np.r_[0 * p.roots, p.h, p.upper]

    def set_up(*arguments):
        solver = osqp.OSQP(algebra="builtin")  # or it searches for others at every call
        settings = {"eps_abs": eps, "eps_rel": eps, "polishing": True, "max_iter": 100_000}
        solver.setup(*arguments, verbose=False, time_limit=seconds, **settings)
        return solver

    def update(solver, hessian, q, rows, lower, upper):
        solver.update(q=q, u=upper, Ax=rows.data)

    def solve(solver):
        return solver.solve(raise_error=False).x.copy()

    return _set_up_or_updated(problems, arguments, set_up, update, solve)


def with_clarabel(problems: list[Problem]) -> Work:
    settings = clarabel.DefaultSettings()
    settings.verbose = False

    def arguments(p: Problem) -> tuple:
        return p.hessian, p.q, *p.conic(), p.roots.size

    def set_up(hessian, q, rows, b, equalities):
        cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(b.size - equalities)]
        return clarabel.DefaultSolver(hessian, q, rows, b, cones, settings)

    def update(solver, hessian, q, rows, b, equalities):
        solver.update(q=q, A=rows.data, b=b)

    return _set_up_or_updated(problems, arguments, set_up, update, lambda x: x.solve().x)


def with_moreau(problems: list[Problem]) -> Work:
    """Its default method; and its batched solver for problems that share their links."""

    def arguments(p: Problem) -> tuple:
        (rows, b), equalities = p.conic(), p.roots.size
        cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=b.size - equalities)
        return p.hessian.tocsr(), p.q, rows.tocsr(), b, cones

    def solve(hessian, q, rows, b, cones):
        settings = moreau.Settings(device="cpu")
        return moreau.Solver(hessian, q, rows, b, cones=cones, settings=settings).solve().x

    given = [arguments(p) for p in problems]
    if not share_links(problems):
        return _each(solve, given)
    hessian, _, rows, _, cones = given[0]
    patterns = hessian.indptr, hessian.indices, rows.indptr, rows.indices
    settings = moreau.Settings(device="cpu", batch_size=len(given))
    batched = moreau.CompiledSolver(*rows.shape[::-1], *patterns, cones=cones, settings=settings)
    numbers = ((hessian.data, rows.data, q, b) for hessian, q, rows, b, _ in given)
    hessians, matrices, qs, bs = map(np.array, zip(*numbers, strict=True))

    def solve_all():
        batched.setup(hessians, matrices)
        return list(batched.solve(qs, bs).x)

    return solve_all


def _in_jax(solve: Callable, arguments: list[tuple], mapped: bool) -> Work:
    """One problem after another, or all of them under `vmap`."""
    if not mapped:
        return _each(jax.jit(solve), jax.device_put(arguments))
    stacked = jax.tree.map(lambda *each: jnp.asarray(np.stack(each)), *arguments)
    return partial(jax.jit(jax.vmap(solve)), *stacked)


def with_qpax(problems: list[Problem], mapped: bool = False) -> Work:
    def arguments(p: Problem) -> tuple:
        (rows, b), n = p.conic(), p.roots.size
        dense = rows.toarray()
        return p.hessian.toarray(), p.q, dense[:n], b[:n], dense[n:], b[n:]

    def solve(*arguments):
        return qpax.solve_qp(*arguments, solver_tol=1e-8)[0]

    return _in_jax(solve, [arguments(p) for p in problems], mapped)


def with_mpax(problems: list[Problem]) -> Work:
    """Under `vmap`, with sparse matrices. The problems must share their links."""
    first = problems[0]
    hessian, a, g = (BCOO.from_scipy_sparse(x) for x in (first.hessian, first.a, first.g))
    method = mpax.raPDHG(eps_abs=1e-6, eps_rel=1e-6, iteration_limit=20_000)
    free = np.full(first.roots.size, np.inf)

    def solve(q, weights, h, upper):
        spending = BCOO((-weights, g.indices), shape=g.shape)  # it wants G x ≥ h
        bounds = np.r_[first.lower, -free], jnp.concatenate([upper, free])
        problem = mpax.create_qp(hessian, q, a, 0 * first.roots, spending, -h, *bounds)
        return method.optimize(replace(problem, is_lp=False)).primal_solution

    return _in_jax(solve, [(p.q, p.g.tocoo().data, p.h, p.upper) for p in problems], mapped=True)


def with_jaxopt(problems: list[Problem], mapped: bool = False) -> Work:
    def arguments(p: Problem) -> tuple:
        q, upper = np.zeros((2, p.h.size, p.roots.size))
        q[p.links], upper[p.links] = p.q[: p.upper.size], p.upper
        return q, (upper, p.roots, p.h)

    def project(x, bounds):
        def row(y, upper, budget):
            inside = jnp.clip(y, 0, upper)
            section = (0 * upper, upper, roots, jnp.minimum(budget, inside @ roots))
            return jnp.where(
                inside @ roots > budget,
                jaxopt.projection.projection_box_section(y, section),
                inside,
            )

        upper, roots, budgets = bounds
        return jax.vmap(row)(x, upper, budgets)

    def objective(x, q):
        return (jnp.sum(x**2) + jnp.sum(x.sum(axis=0) ** 2)) / 2 + jnp.sum(q * x)

    size = 1 / (problems[0].h.size + 1)
    # Its projection bisects to 1e-5, so a tighter tolerance would never be met.
    method = jaxopt.ProjectedGradient(objective, project, stepsize=size, maxiter=500, tol=1e-4)
    given = [arguments(p) for p in problems]
    return _in_jax(lambda q, bounds: method.run(0 * q, bounds, q).params, given, mapped)


def numpy_closed_form(budgets: np.ndarray, demands: np.ndarray) -> np.ndarray:
    """R / D by sorting: the largest level over all choices of how many budgets bind."""
    total, m = demands.sum(axis=1), budgets.shape[1]
    levels = np.sort(budgets, axis=1)
    np.cumsum(levels, axis=1, out=levels)
    np.subtract(total[:, None], levels, out=levels)
    levels /= np.arange(m, 0, -1.0)
    return np.maximum(levels.max(axis=1), total / (m + 1)) / total


PEERS: dict[str, Callable[[list[Problem]], Work]] = {
    "DAQP": with_daqp,
    "PIQP": with_piqp,
    "OSQP": with_osqp,
    "Clarabel": with_clarabel,
    "Moreau": with_moreau,
    "qpax": with_qpax,
    "JAXopt": with_jaxopt,
}
MAPPED: dict[str, Callable[[list[Problem]], Work]] = {
    "JAXopt": partial(with_jaxopt, mapped=True),
    "qpax": partial(with_qpax, mapped=True),
    "MPAX": with_mpax,
}
