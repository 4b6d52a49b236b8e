"""Other solvers, as steps like those of `layers`. Each is imported only when it is used, so any may be missing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from layers import Step, cvxpy_model, jax_step, torch_step, weights
from workloads import MATRICES, Arguments, Batch


def filled(batch: Batch, index: int) -> Arguments:
    """One problem in float64, with every argument present, and with vectors in place of scalars."""
    given = batch.problem(index)
    n, rows = len(given["c"]), len(given.get("h", ()))
    absent = {"A": np.zeros((0, n)), "b": np.zeros(0), "G": np.zeros((0, n)), "h": np.zeros(0)}
    problem = absent | {"h_lower": np.full(rows, -np.inf), "lb": -np.inf, "ub": np.inf} | given
    problem |= {name: np.full(n, problem[name]) for name in ("Q", "lb", "ub") if np.isscalar(problem[name])}
    return {name: value if np.isscalar(value) else value.astype(float) for name, value in problem.items()}


def square(Q: Any, sparse: bool = False) -> Any:
    return Q if Q.ndim == 2 else scipy.sparse.diags_array(Q) if sparse else np.diag(Q)


def daqp(batch: Batch, warm: bool = False) -> Step:
    """One problem at a time from Python. Where the matrices are the same for all, they are factorised once a step."""
    import daqp

    problems = []
    for p in (filled(batch, index) for index in range(batch.size)):
        upper, lower = np.r_[p["ub"], p["b"], p["h"]], np.r_[p["lb"], p["b"], p["h_lower"]]
        Q = square(p["Q"]) if p["Q"].any() else None
        problems.append((Q, p["c"], np.r_[p["A"], p["G"]], upper.clip(max=1e30), lower.clip(-1e30)))
    sense = np.repeat(np.intc([0, 5, 0]), [len(p[name]) for name in "cbh"])
    if Q is None or any(name in batch.own for name in MATRICES):
        return lambda: ([daqp.solve(*problem, sense.copy())[0] for problem in problems], None)

    def step() -> tuple[Any, None]:
        model, xs = daqp.Model(), []
        model.setup(*problems[0], sense.copy())
        for _, c, _, upper, lower in problems:
            model.update(f=c) if warm else model.update(f=c, bupper=upper, blower=lower, sense=sense)
            xs.append(model.solve()[0].copy())
        return xs, None

    return step


def daqp_hessian(batch: Batch) -> Step:
    """x is affine in c while the same bounds are active, so the Hessian of Σx⁴ is J diag(12x²) J, with J = ∂x/∂c."""
    solve, Q, A = daqp(batch), batch.own["Q"], batch.own["A"]
    (size, m, n), one = A.shape, np.eye(sum(A.shape[1:]))

    def step() -> tuple[Any, Any]:
        x = np.array(solve()[0])
        free = np.c_[abs(x) < 1 - 1e-9, np.ones((size, m), bool)]
        both = free[:, :, None] & free[:, None]
        kkt = np.block([[Q, A.swapaxes(1, 2)], [A, np.zeros((size, m, m))]])
        J = (both * np.linalg.inv(np.where(both, kkt, one)))[:, :n, :n]
        return x, J * (12 * x**2)[:, None] @ J

    return step


def piqp(batch: Batch, sparse: bool = False, **settings: Any) -> Step:
    """One problem at a time from Python, in one workspace that is set up beforehand."""
    import piqp

    names = {"Q": "P", "h_lower": "h_l", "h": "h_u", "lb": "x_l", "ub": "x_u"}

    def arguments(index: int, wanted: Arguments) -> Arguments:
        p = filled(batch, index)
        p["Q"] = square(p["Q"], sparse)
        form = scipy.sparse.csc_matrix if sparse else np.asfortranarray
        return {names.get(name, name): form(p[name]) if name in MATRICES else p[name] for name in wanted}

    solver = piqp.SparseSolver() if sparse else piqp.DenseSolver()
    for name, value in (settings | {"enable_derivatives": True}).items():
        setattr(solver.settings, name, value)
    solver.setup(**arguments(0, filled(batch, 0)))
    changes, w = [arguments(index, batch.own) for index in range(batch.size)], weights(batch.own["c"].shape[1])

    def step() -> tuple[Any, Any]:
        xs, gradients = [], []
        for change in changes:
            solver.update(**change)
            if solved := solver.solve() == piqp.PIQP_SOLVED:
                solver.vjp(w)
            xs.append(solver.result.x.copy())
            gradients.append(solver.vjp_result.c.copy() if solved else np.nan * w)
        return xs, gradients

    return step


def conic(batch: Batch, library: Any, **settings: Any) -> tuple[list[Any], Callable[[Arguments], tuple[Any, ...]]]:
    """The arguments of moreau's `Solver`, and a function from a problem's arguments to those of its `solve`."""
    import moreau

    first = filled(batch, 0)
    n, varied = len(first["c"]), [name for name in batch.own | batch.shared if not scipy.sparse.issparse(first[name])]
    blocks = {name: np.ones_like(first[name]) if name in varied else first[name] for name in MATRICES}
    blocks |= {"Q": square(blocks["Q"], sparse=True), "I": scipy.sparse.eye_array(n)}
    blocks = {name: scipy.sparse.csr_array(M).sorted_indices() for name, M in blocks.items()}
    rows = [(1, "A", "b"), (1, "G", "h"), (-1, "G", "h_lower"), (1, "I", "ub"), (-1, "I", "lb")]
    rows = [(sign, matrix, side) for sign, matrix, side in rows if np.isfinite(first[side]).any()]
    P, stack = blocks["Q"], scipy.sparse.vstack([blocks[matrix] for _, matrix, _ in rows], "csr")
    constants = {name: library.asarray(blocks[name].data if name in blocks else first[name]) for name in blocks | first}

    def convert(data: Arguments) -> tuple[Any, ...]:
        values = constants | {name: data[name].reshape(-1) for name in varied}
        entries = library.concatenate([sign * values[matrix] for sign, matrix, _ in rows])
        return values["Q"], entries, values["c"], library.concatenate([sign * values[side] for sign, _, side in rows])

    m, equalities = stack.shape[0], len(first["b"])
    patterns = [library.asarray(indices) for M in (P, stack) for indices in (M.indptr, M.indices)]
    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=m - equalities)
    return [n, m, *patterns, cones, moreau.Settings(**settings)], convert


def moreau_layer(batch: Batch, **settings: Any) -> Callable[[Arguments], jax.Array]:
    import moreau.jax

    arguments, convert = conic(batch, jnp, **settings)
    solver = moreau.jax.Solver(*arguments)
    return lambda data: solver.solve(*convert(data)).x


def moreau(batch: Batch, **settings: Any) -> Step:
    """It computes in float64 whatever it is given."""
    return jax_step(moreau_layer(batch, **settings), batch.in_dtype("float64"))


def moreau_least_squares(batch: Batch) -> Step:
    """Through the normal equations."""

    def normal(data: Arguments) -> Arguments:
        return {"c": -data["g"] @ data["F"], "Q": data["F"].T @ data["F"]}

    layer = moreau_layer(batch._replace(own=jax.device_get(jax.vmap(normal)(batch.own))))
    return jax_step(lambda data: layer(normal(data)), batch)


def moreau_torch(batch: Batch) -> Step:
    import moreau.torch
    import torch

    arguments, convert = conic(batch, torch, batch_size=batch.size)
    solver = moreau.torch.Solver(*arguments)
    return torch_step(lambda data: solver.solve(*torch.vmap(convert)(data)).x, batch)


def elastiqp(batch: Batch, gradient: bool = True) -> Step:
    import elastiqp.jax

    Q, penalty = square(filled(batch, 0)["Q"]), batch.constant["penalty"]
    return jax_step(
        lambda p: elastiqp.jax.solve(Q, p["c"], p["G"], p["h"], penalty, target_kappa=1e-9).x, batch, gradient
    )


def qpax(batch: Batch, tol: float) -> Step:
    """For `workloads.dense` with both kinds of rows. On a CPU it hangs unless the process has only one core."""
    import qpax

    def layer(p: Arguments) -> jax.Array:
        one, limits = jnp.eye(len(p["c"]), dtype=p["c"].dtype), jnp.ones_like(p["c"])
        G, h = jnp.concatenate([p["G"], one, -one]), jnp.concatenate([p["h"], limits, limits])
        return qpax.solve_qp_primal(p["Q"], p["c"], p["A"], p["b"], G, h, solver_tol=tol)

    return jax_step(layer, batch)


def sort(batch: Batch) -> Step:
    """Sparsemax in closed form: the threshold is the greatest of (the sum of the k best scores − 1) / k."""

    def layer(data: Arguments) -> jax.Array:
        scores = -data["c"]
        ranked = jnp.sort(jax.lax.stop_gradient(scores), descending=True)
        kept = scores > jnp.max((ranked.cumsum() - 1) / jnp.arange(1, len(scores) + 1))
        return kept * (scores - (kept @ scores - 1) / kept.sum())

    return jax_step(layer, batch)


def nnls(batch: Batch) -> Step:
    from scipy.optimize import nnls

    return lambda: ([nnls(F, g)[0] for F, g in zip(batch.own["F"], batch.own["g"], strict=True)], None)


def cvxpylayers(batch: Batch) -> Step:
    """With moreau as its solver."""
    from cvxpylayers.jax import CvxpyLayer

    layer = CvxpyLayer(*cvxpy_model(batch), solver="MOREAU")
    return jax_step(lambda data: layer(data["c"], data["held"])[0], batch, mapped=False)


def cvxpy(batch: Batch) -> Step:
    """CVXPY's own solve of the parametrised problem, with Clarabel."""
    problem, (c, held), (x,) = cvxpy_model(batch)

    def solve(index: int) -> np.ndarray:
        c.value, held.value = batch.own["c"][index], batch.own["held"][index]
        problem.solve("CLARABEL")
        return x.value

    return lambda: ([solve(index) for index in range(batch.size)], None)
