"""Large box QPs with three dense rows, beside PIQP's sparse solver; and diagonal against dense projections."""

import argparse
from pathlib import Path
from typing import Any

import layers
import numpy as np
import scipy.sparse
from measure import figure, isolated, publish, race, table
from workloads import Workload

# The main diagonal of a tridiagonal Q, and the entry beside it.
KINDS = {"diagonal": (3.0, 0.0), "banded": (3.0, -1.0), "banded, condition 4e4": (2e4 + 2, -1e4)}
CASES = [(kind, n) for kind in ("diagonal", "banded") for n in (10_000, 100_000)] + [("banded, condition 4e4", 10_000)]


def problem(kind: str, n: int) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
    rng, (middle, side) = np.random.default_rng(0), KINDS[kind]
    Q = scipy.sparse.diags_array([side, middle, side], offsets=[-1, 0, 1], shape=(n, n)).tocsc()
    A = rng.normal(size=(3, n))
    return Q, 3 * rng.normal(size=n), A, A @ rng.uniform(-0.5, 0.5, n)


def with_jaxqp(kind: str, n: int) -> dict[str, Any]:
    import jax
    from jax.experimental.sparse import BCOO

    import jaxqp

    def loss(entries: jax.Array, *rest: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        Q = entries if kind == "diagonal" else BCOO((entries, pattern.indices), shape=(n, n))
        solution = jaxqp.solve_box(Q, *rest, tol=1e-6)
        return (solution.x**2).sum(), (solution.x, solution.status)

    jax.config.update("jax_enable_x64", True)
    Q, *rest = problem(kind, n)
    pattern, step = BCOO.from_scipy_sparse(Q), jax.jit(jax.grad(loss, (0, 1, 2, 3), has_aux=True))
    data = jax.device_put([Q.diagonal() if kind == "diagonal" else pattern.data, *rest])
    first, ms = race({"": lambda: jax.block_until_ready(step(*data))})[""]
    x, status = step(*data)[1]
    return {"first": first, "ms": ms, "x": np.asarray(x), "status": jaxqp.Status(int(status)).name}


def with_piqp(kind: str, n: int) -> dict[str, Any]:
    import qpsolvers

    def solve() -> np.ndarray:
        options = {"eps_abs": 1e-6, "eps_rel": 0, "eps_duality_gap_abs": 1e-6, "eps_duality_gap_rel": 0}
        return qpsolvers.solve_qp(Q, c, A=rows, b=b, lb=-np.ones(n), ub=np.ones(n), solver="piqp", **options)

    Q, c, A, b = problem(kind, n)
    Q, rows = scipy.sparse.csc_matrix(Q), scipy.sparse.csc_matrix(A)
    return {"ms": race({"": solve})[""][1], "x": solve()}


def projections() -> dict[str, Any]:
    work = Workload(256, 200, 5)
    data, diagonal = work.generate(), np.random.default_rng(0).uniform(0.5, 2, (work.batch, work.n))
    forms = {"diagonal": diagonal, "dense": diagonal[:, None] * np.eye(work.n)}
    times = race({name: layers.jaxqp(work, data | {"Q": Q}) for name, Q in forms.items()}, seconds=5)
    return {name: ms for name, (_, ms) in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    out, rows = parser.parse_args().out, []
    for kind, n in CASES:
        ours, theirs = (isolated(180, solver, kind, n) for solver in (with_jaxqp, with_piqp))
        if note := ours.get("note") or theirs.get("note"):
            rows.append([kind, f"{n:,}", note, *["–"] * 6])
            continue
        figures = map(figure, (ours["ms"], ours["first"], ours["MB"], theirs["ms"], ours["ms"] / theirs["ms"]))
        rows.append([kind, f"{n:,}", ours["status"], *figures, f"{np.abs(ours['x'] - theirs['x']).max():.0e}"])
    header = [
        "Q",
        "n",
        "status",
        "jaxqp, ms",
        "first call, s",
        "peak MB",
        "PIQP, ms",
        "jaxqp / PIQP",
        "difference in x",
    ]
    batch = isolated(180, projections)
    ratio = (
        [batch["note"]] * 3
        if "note" in batch
        else map(figure, (batch["diagonal"], batch["dense"], batch["dense"] / batch["diagonal"]))
    )
    publish(
        out / "structured.md", table(header, rows), table(["diagonal Q, ms", "dense Q, ms", "ratio"], [list(ratio)])
    )


if __name__ == "__main__":
    main()
