"""Solve a folder of public QPs with jaxqp, PIQP, Clarabel and qpax, and count what each gets right.

The folder holds qpbenchmark's .mat files, or .npz files whose arrays are named as `solve`'s
arguments. An answer is right if its primal residual, dual residual and duality gap, as qpsolvers
computes them, are all within tol. The time is that of a second call, which compiles nothing.
"""

import argparse
import dataclasses
import statistics
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import qpsolvers
import scipy.io
import scipy.sparse
from measure import figure, isolated, publish, table

SOLVERS = ("jaxqp", "piqp", "clarabel", "qpax")
Arrays = dict[str, Any]


def read(path: Path) -> Arrays:
    """Q, c, lb, ub, and those of A, b, G and h that have rows."""
    if path.suffix == ".npz":
        data = dict(np.load(path))
        return {"lb": np.full_like(data["c"], -np.inf), "ub": np.full_like(data["c"], np.inf)} | data
    # A .mat file states l ≤ Ax ≤ u, with the identity as A's last rows and 1e20 for infinity.
    raw = scipy.io.loadmat(path)
    Q, rows = (scipy.sparse.csr_array(raw[name], dtype=float) for name in "PA")
    n = Q.shape[0]
    limits = np.hstack([raw["l"].reshape(-1, 1), raw["u"].reshape(-1, 1)]).astype(float)
    limits = np.where(np.abs(limits) < 9e19, limits, np.copysign(np.inf, limits))
    (lower, upper), (lb, ub), rows = limits[:-n].T, limits[-n:].T, rows[:-n]
    fixed = upper - lower < 1e-10
    G, h = scipy.sparse.vstack([rows[~fixed], -rows[~fixed]]), np.hstack([upper[~fixed], -lower[~fixed]])
    data = {"Q": Q, "c": raw["q"].ravel().astype(float), "A": rows[fixed], "b": upper[fixed], "lb": lb, "ub": ub}
    data |= {"G": G[h < np.inf], "h": h[h < np.inf]}
    return {name: array if name.isupper() else array.copy() for name, array in data.items() if array.shape[0]}


def in_form(data: Arrays, sparse: bool) -> Arrays:
    matrices = {name: scipy.sparse.csc_matrix(data[name]) for name in "QAG" if name in data}
    return data | {name: matrix if sparse else matrix.toarray() for name, matrix in matrices.items()}


def with_jaxqp(data: Arrays, tol: float) -> tuple[Any, ...]:
    import jaxqp

    solution = jaxqp.solve(**data, tol=tol)
    return *solution[:4], solution.success


def with_qpax(data: Arrays, tol: float) -> tuple[Any, ...]:
    import qpax

    n = len(data["c"])
    A, b, G, h = (data.get(name, np.zeros((0, n) if name.isupper() else 0)) for name in "AbGh")
    limits = np.r_[data["ub"], -data["lb"]]
    bounds, limits = np.kron([[1], [-1]], np.eye(n))[limits < np.inf], limits[limits < np.inf]
    x, _, z, y, converged, _ = qpax.solve_qp(
        data["Q"], data["c"], A, b, np.r_[G, bounds], np.r_[h, limits], solver_tol=0.1 * tol, max_iter=200
    )
    return x, y, z[: len(h)], z[len(h) :] @ bounds, converged


def prepare(solver: str, data: Arrays, tol: float, sparse: bool) -> Callable[[], qpsolvers.Solution]:
    """PIQP and Clarabel always get sparse matrices."""
    Q, c, G, h, A, b, lb, ub = map(in_form(data, sparse=True).get, (*"QcGhAb", "lb", "ub"))
    problem = qpsolvers.Problem(Q, c, G, h, A, b, lb, ub)
    if solver == "piqp":
        gap = {"eps_duality_gap_abs": tol, "eps_duality_gap_rel": 0}
        return lambda: qpsolvers.solve_problem(problem, solver, eps_abs=tol, eps_rel=0, **gap)
    if solver == "clarabel":
        # Its tol_feas is relative, so it has to be tighter to meet an absolute test.
        return lambda: qpsolvers.solve_problem(problem, solver, tol_feas=1e-3 * tol, tol_gap_abs=tol, tol_gap_rel=0)

    import jax

    jax.config.update("jax_enable_x64", True)
    data = in_form(data, sparse)
    compiled = jax.jit(lambda c: {"jaxqp": with_jaxqp, "qpax": with_qpax}[solver](data | {"c": c}, tol))

    def solve() -> qpsolvers.Solution:
        x, y, z, z_box, found = jax.device_get(compiled(c))
        return qpsolvers.Solution(problem, found=bool(found), x=x, y=y, z=z, z_box=z_box)

    return solve


def attempt(solver: str, path: Path, tols: list[float], sparse: bool) -> dict[str, Any]:
    data, outcomes = read(path), {}
    for tol in tols:
        solve = prepare(solver, data, tol, sparse)
        outcome, start = judge(solve(), tol), time.perf_counter()
        if outcome == "solved":
            solve()
        outcomes[str(tol)] = outcome, time.perf_counter() - start
    return outcomes


def judge(answer: qpsolvers.Solution, tol: float) -> str:
    if answer.x is None:
        return "gave up"
    if not np.isfinite(answer.x).all():
        return "NaN"
    as_found = dataclasses.replace(answer, found=True)
    worst = np.max([as_found.primal_residual(), as_found.dual_residual(), as_found.duality_gap()])
    if not answer.found:
        return "unclaimed" if worst <= tol else "gave up"
    return "solved" if worst <= tol else "near" if worst <= 100 * tol else "wrong"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tol", type=float, nargs="+", default=[1e-6, 1e-9])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--sparse", action="store_true", help="give jaxqp sparse matrices, and leave out qpax")
    parser.add_argument("--limit", type=float, default=120, help="seconds for each solver and problem")
    parser.add_argument("--out", type=Path, default=Path("out"))
    args = parser.parse_args()
    paths = sorted([*args.folder.glob("*.mat"), *args.folder.glob("*.npz")])
    if not paths:
        parser.error(f"{args.folder} holds no .mat or .npz files")

    solvers = [solver for solver in args.solvers if not (args.sparse and solver == "qpax")]
    counts = {(tol, solver): Counter[str]() for tol in args.tol for solver in solvers}
    times: dict[tuple[float, str], dict[Path, float]] = {key: {} for key in counts}
    for path in paths:
        for solver in solvers:
            result = isolated(args.limit, attempt, solver, path, args.tol, args.sparse)
            outcomes = [result.get(str(tol), ("no answer", np.nan)) for tol in args.tol]
            print(f"{path.stem} {solver}:", result.get("note") or ", ".join(kind for kind, _ in outcomes), flush=True)
            for tol, (kind, seconds) in zip(args.tol, outcomes, strict=True):
                counts[tol, solver][kind] += 1
                times[tol, solver] |= {path: seconds} if kind == "solved" else {}

    def against_piqp(tol: float, solver: str) -> str:
        own, theirs = times[tol, solver], times.get((tol, "piqp"), {})
        ratios = [own[path] / theirs[path] for path in own if path in theirs]
        return figure(statistics.geometric_mean(ratios), 2) if ratios else "–"

    kinds = ["solved", "unclaimed", "near", "wrong", "gave up", "NaN", "no answer"]
    rows = [
        [f"{tol:g}", solver, *(count[kind] for kind in kinds), against_piqp(tol, solver)]
        for (tol, solver), count in counts.items()
    ]
    publish(args.out / f"{args.folder.resolve().name}.md", table(["tol", "solver", *kinds, "time / PIQP's"], rows))


if __name__ == "__main__":
    main()
