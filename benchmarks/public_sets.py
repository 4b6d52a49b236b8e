"""Solve public QPs with jaxqp and PIQP, and print a Markdown table of what each gets right.

Each folder within DATA is a set. It holds qpbenchmark's .mat files, or .npz files whose arrays are named as `solve`'s
arguments. An answer is right if its primal residual, dual residual and duality gap, as qpsolvers computes them, are
all within tol. The time is the CPU time of a call from Python that compiles nothing.
"""

import argparse
import dataclasses
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import qpsolvers
import scipy.io
import scipy.sparse
from measure import figure, print_header, print_row
from workloads import Arguments

import jaxqp

TOLERANCES = (1e-6, 1e-9)
SLOW = ["CVXQP1_L", "CVXQP2_L", "CVXQP3_L"]


class Outcome(NamedTuple):
    error: float
    """The greatest of the two residuals and the gap, over tol."""
    claimed: bool
    seconds: float


def read(path: Path) -> Arguments:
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
    data = {name: array for name, array in data.items() if array.shape[0]}
    return {name: scipy.sparse.csc_matrix(array) if name.isupper() else array.copy() for name, array in data.items()}


def with_jaxqp(problem: qpsolvers.Problem, tol: float) -> qpsolvers.Solution:
    Q, c, G, h, A, b, lb, ub = problem.unpack()
    s = jax.device_get(jaxqp.solve(Q, c, A, b, G, h, lb, ub, tol=tol))
    return qpsolvers.Solution(problem, found=bool(s.success), x=s.x, y=s.y, z=s.z, z_box=s.z_box)


def with_piqp(problem: qpsolvers.Problem, tol: float) -> qpsolvers.Solution:
    options = {"eps_abs": tol, "eps_rel": 0, "eps_duality_gap_abs": tol, "eps_duality_gap_rel": 0}
    return qpsolvers.solve_problem(problem, "piqp", **options)


SOLVERS = {"jaxqp": with_jaxqp, "PIQP": with_piqp}


def attempt(path: Path) -> dict[tuple[float, str], Outcome]:
    jax.config.update("jax_enable_x64", True)
    problem, outcomes = qpsolvers.Problem(*map(read(path).get, (*"QcGhAb", "lb", "ub"))), {}
    with_jaxqp(problem, 1.0)  # This call compiles the code for every tolerance.
    for tol in TOLERANCES:
        for name, solve in SOLVERS.items():
            start = time.process_time()
            answer = solve(problem, tol)
            seconds, judged = time.process_time() - start, dataclasses.replace(answer, found=True)
            error = np.max([judged.primal_residual(), judged.dual_residual(), judged.duality_gap()])
            outcomes[tol, name] = Outcome(np.nan_to_num(error, nan=np.inf) / tol, bool(answer.found), seconds)
    return outcomes


def counts(outcomes: list[Outcome]) -> str:
    right, false = [o for o in outcomes if o.error <= 1], sum(o.claimed and o.error > 100 for o in outcomes)
    return f"{len(right)} / {sum(o.claimed for o in right)} / {false}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--skip", nargs="*", default=SLOW, help=f"problems to leave out (default: {' '.join(SLOW)})")
    parser.add_argument("--processes", type=int, default=2, help="how many problems are solved at once")
    args = parser.parse_args()
    paths = [p for p in sorted(args.data.glob("*/*")) if p.suffix in (".mat", ".npz") and p.stem not in args.skip]
    if not paths:
        parser.error(f"no folder within {args.data} holds .mat or .npz files")
    with ProcessPoolExecutor(args.processes, multiprocessing.get_context("spawn")) as pool:
        results = dict(zip(paths, pool.map(attempt, paths), strict=True))

    columns = (f"{name}: right / reported / false" for name in SOLVERS)
    print_header("set", "problems", "tol", *columns, "PIQP's time over jaxqp's")
    for folder in dict.fromkeys(path.parent for path in paths):
        for tol in TOLERANCES:
            ours, theirs = ([results[p][tol, name] for p in paths if p.parent == folder] for name in SOLVERS)
            ratios = [b.seconds / a.seconds for a, b in zip(ours, theirs, strict=True) if max(a.error, b.error) <= 1]
            ratio = f"{figure(statistics.geometric_mean(ratios), 2)}×" if ratios else "–"
            print_row(f"`{folder.name}`", len(ours), f"{tol:g}", counts(ours), counts(theirs), ratio)
    missed = [path.stem for path in paths if results[path][TOLERANCES[0], "jaxqp"].error > 1]
    print(f"\nAt a tolerance of {TOLERANCES[0]:g}, jaxqp misses {', '.join(missed) or 'no problem'}.")


if __name__ == "__main__":
    main()
