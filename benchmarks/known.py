"""Batches of QPs that are built around a known solution, and their derivatives in NumPy."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from workloads import Arguments

from jaxqp import Status


class Sample(NamedTuple):
    kind: str
    data: Arguments
    status: Status
    x: np.ndarray
    along: Arguments
    """A direction in the data."""
    slope: np.ndarray
    """The derivative of x in that direction."""


def around(
    rng: np.random.Generator, kind: str, matrices: Arguments, moving: str, clash: np.ndarray | float = 0
) -> Sample:
    """A QP with these Q, A and G in the box [−1, 1], with some rows and bounds strictly active.

    `clash` is added to b. It must be orthogonal to the columns of A, so that it does not move x.
    """
    Q, A, G = (matrices[name] for name in "QAG")
    side, tight = np.zeros(len(Q)), np.arange(len(G)) % 3 == 0
    side[::6] = rng.choice([-1, 1], len(side[::6]))
    x, held = np.where(side, side, rng.uniform(-0.5, 0.5, len(Q))), side != 0
    forces = A.T @ rng.normal(size=len(A)) + G.T @ (tight * rng.uniform(0.5, 1, len(G))) + side
    data = matrices | {"c": -Q @ x - forces, "b": A @ x + clash, "h": G @ x + 0.5 * ~tight}
    along = {name: rng.normal(size=array.shape) * (name in moving) for name, array in data.items()}

    def on_face(step: float) -> np.ndarray:
        Q, c, A, b, G, h = (data[name] + step * along[name] for name in "QcAbGh")
        rows, H = np.r_[A, G[tight], np.eye(len(Q))[held]], (Q + Q.T) / 2
        start = np.linalg.lstsq(rows, np.r_[b, h[tight], side[held]], rcond=1e-10)[0]
        Z = scipy.linalg.null_space(rows, rcond=1e-10)
        return start - Z @ np.linalg.solve(Z.T @ H @ Z, Z.T @ (H @ start + c))

    status = Status.LEAST_SQUARES if np.any(clash) else Status.SOLVED
    return Sample(kind, data, status, x, along, (on_face(1e-6) - on_face(-1e-6)) / 2e-6)


def dense(rng: np.random.Generator, each: int = 16, n: int = 12) -> list[Sample]:
    """Samples of one shape, and of each kind. A repeated row must not move, since the rank would jump."""

    def matrices(rank: int = n, rows: tuple[int, ...] = (0, 1, 2)) -> Arguments:
        root, A = rng.normal(size=(n, 2 * n if rank == n else rank)), rng.normal(size=(3, n))
        return {
            "Q": root @ root.T / n + 0.1 * np.eye(n) * (rank == n),
            "A": A[list(rows)],
            "G": rng.normal(size=(4, n)),
        }

    def invalid(name: str) -> Sample:
        sample = around(rng, "invalid", matrices(), "QcAbGh")
        sample.data[name].flat[0] = np.nan
        return sample._replace(status=Status.INVALID_INPUT, x=np.full(n, np.nan), slope=np.zeros(n))

    return [
        sample
        for k in range(each)
        for sample in (
            around(rng, "dense", matrices(), "QcAbGh"),
            around(rng, "degenerate", matrices(n - 2, (0, 1, 0)), "ch"),
            around(rng, "conflicting", matrices(n, (0, 1, 0)), "Qcbh", np.array([0.5, 0, -0.5])),
            invalid("QcAbGh"[k % 6]),
        )
    ]


def banded(rng: np.random.Generator, count: int = 8, n: int = 240) -> list[Sample]:
    """Samples that share a tridiagonal Q, and rows that tie neighbours together."""
    steps = np.eye(n) - np.eye(n, k=1)
    matrices = {"Q": steps.T @ steps + 0.5 * np.eye(n), "A": steps[1::6], "G": steps[3::6]}
    return [around(rng, "banded", matrices, "cbh") for _ in range(count)]
