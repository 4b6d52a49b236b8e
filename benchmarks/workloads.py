"""Batches of problems, stated as arguments of `jaxqp.solve`. Each generator gives the same batch at every call."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

Arguments = dict[str, Any]
MATRICES = ("Q", "A", "G")
BOX = {"lb": -1.0, "ub": 1.0}


class Batch(NamedTuple):
    own: Arguments
    """Arrays with a batch axis. The gradient for the first is compared between solvers."""
    shared: Arguments
    """Arguments of the compiled step that all problems share. A sparse one has traced indices and no gradient."""
    constant: Arguments
    """What the compiled step closes over."""

    @property
    def size(self) -> int:
        return len(next(iter(self.own.values())))

    def problem(self, index: int) -> Arguments:
        return self.constant | self.shared | {name: array[index] for name, array in self.own.items()}

    def in_dtype(self, dtype: str) -> "Batch":
        return self._replace(own={name: array.astype(dtype) for name, array in self.own.items()})

    def __str__(self) -> str:
        """The batch size, the variables, the rows of A, and the rows of G."""
        first = self.problem(0)
        n = first["F"].shape[1] if "F" in first else len(first["c"])
        return ", ".join(map(str, [self.size, n, *(first[name].shape[0] if name in first else 0 for name in "AG")]))


def dense(size: int, n: int, equalities: int, inequalities: int = 0, shared: bool = False) -> Batch:
    """Feasible and strictly convex random QPs in the box [−1, 1]."""
    rng, lead = np.random.default_rng(0), () if shared else (size,)
    root, inside = rng.normal(size=(*lead, n, n)), rng.uniform(-0.5, 0.5, (size, n, 1))
    matrices, vectors = {"Q": root @ root.swapaxes(-1, -2) / n + 0.1 * np.eye(n)}, {"c": rng.normal(size=(size, n))}
    for matrix, side, rows, slack in (("A", "b", equalities, 0.0), ("G", "h", inequalities, 0.5)):
        if rows:
            matrices[matrix] = rng.normal(size=(*lead, rows, n))
            vectors[side] = (matrices[matrix] @ inside)[..., 0] + slack
    return Batch(vectors, matrices, BOX) if shared else Batch(vectors | matrices, {}, BOX)


def with_conflicts(batch: Batch) -> Batch:
    """In every tenth problem, no point of the box meets the first equality."""
    b = batch.own["b"].copy()
    b[::10, 0] = 1.5 * abs(batch.own["A"][::10, 0]).sum(-1)
    return batch._replace(own=batch.own | {"b": b})


def assignment(size: int, side: int) -> Batch:
    """LPs over doubly stochastic matrices. The last column sum follows from the others, and is left out."""
    workers, jobs = np.divmod(np.arange(side * side), side)
    A = np.array([workers == k for k in range(side)] + [jobs == k for k in range(side - 1)], float)
    costs = np.random.default_rng(0).random((size, side * side))
    return Batch({"c": costs}, {}, {"Q": 0.0, "A": A, "b": np.ones(len(A)), "lb": 0.0})


def sparsemax(size: int, n: int) -> Batch:
    """The projection of −c onto the simplex."""
    scores = np.random.default_rng(0).normal(size=(size, n))
    return Batch({"c": -scores}, {}, {"Q": 1.0, "A": np.ones((1, n)), "b": np.ones(1), "lb": 0.0})


def condensed_mpc(size: int, horizon: int) -> Batch:
    """A cart with limits on its force and its speed heads for the origin. The variables are the forces."""
    rng, step, sums = np.random.default_rng(0), 0.2, np.tri(horizon)
    to_speed, to_place = step * sums, step**2 * sums @ sums
    place, speed = rng.uniform(-3, 3, (size, 1)), rng.uniform(-0.7, 0.7, (size, 1)) * np.ones(horizon)
    own = {"c": (place + step * speed.cumsum(1)) @ to_place, "h_lower": -0.8 - speed, "h": 0.8 - speed}
    return Batch(own, {}, BOX | {"Q": to_place.T @ to_place + 0.1 * np.eye(horizon), "G": to_speed})


def safety_filter(size: int, controls: int, rows: int) -> Batch:
    """Stay near a wanted control among penalised half-planes. In every third state, two of them conflict."""
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(size, rows, controls))
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    margins = rng.uniform(0.1, 2, (size, rows))
    normals[2::3, -1], margins[2::3, -1] = -normals[2::3, 0], -margins[2::3, 0] - 0.2
    return Batch(
        {"c": 2 * rng.normal(size=(size, controls)), "G": normals, "h": margins}, {}, {"Q": 1.0, "penalty": 1e3}
    )


def least_squares(size: int, n: int, observations: int) -> Batch:
    """Nonnegative fits to noisy observations. These are arguments of `solve_least_squares`."""
    rng = np.random.default_rng(0)
    F, truth = rng.normal(size=(size, observations, n)), rng.normal(size=(size, n, 1)).clip(0)
    return Batch({"g": (F @ truth)[..., 0] + rng.normal(size=(size, observations)), "F": F}, {}, {"lb": 0.0})


def sparse_mpc(size: int, horizon: int, carts: int = 2) -> Batch:
    """A chain of carts on springs, of which the first is driven. Each step has a force, positions and speeds."""
    rng, step, one = np.random.default_rng(0), 0.2, np.eye(carts)
    springs = step * (np.eye(carts, k=1) + np.eye(carts, k=-1) - 2.5 * one)
    F, B = np.block([[one + step * springs, step * one], [springs, one]]), step * np.r_[step * one[0], one[0]]
    now, before = np.c_[-B, np.eye(2 * carts)], np.c_[0 * B, -F]
    A = sum(scipy.sparse.kron(scipy.sparse.eye_array(horizon, k=k), M, "csr") for k, M in ((0, now), (-1, before)))
    (m, n), limits = A.shape, np.tile(np.r_[0.4, np.full(2 * carts, 5.0)], horizon)
    starts = np.c_[rng.uniform(-1, 1, (size, 2 * carts)), np.zeros((size, m - 2 * carts))]
    own = {"c": np.zeros((size, n)), "Q": rng.uniform(1, 3, (size, n)), "b": starts}
    return Batch(own, {}, {"A": A, "lb": -limits, "ub": limits})


def network(size: int, nodes: int) -> Batch:
    """Flows on a ring with random chords, which no ordering makes banded. The last node's balance is left out."""
    rng, ring = np.random.default_rng(0), np.arange(nodes)
    chords = rng.permutation(nodes)[: nodes // 2 * 2].reshape(2, -1)
    tails, heads = np.c_[[ring, np.roll(ring, 1)], chords]
    at = scipy.sparse.eye_array(nodes, format="csc")
    A = scipy.sparse.csr_array(at[:, heads] - at[:, tails])[:-1]
    flows = rng.uniform(0.2, 0.8, (size, len(tails)))
    return Batch({"c": rng.normal(size=flows.shape), "b": flows @ A.T}, {"A": A}, {"Q": 0.5, "lb": 0.0, "ub": 1.0})


def drifting(steps: int, n: int, equalities: int, inequalities: int) -> Batch:
    """One dense QP whose c takes a random walk."""
    start = dense(1, n, equalities, inequalities).problem(0)
    walk = 0.02 * np.random.default_rng(1).normal(size=(steps, n)).cumsum(0)
    return Batch({"c": start.pop("c") + walk}, {}, start)


def denoising(n: int) -> Batch:
    """A noisy wave is smoothed and kept in the box. Q is the identity plus three times a path's Laplacian."""
    signal = 1.3 * np.sin(np.arange(n) / 40) + 0.5 * np.random.default_rng(0).normal(size=(1, n))
    steps = scipy.sparse.eye_array(n - 1, n, k=1) - scipy.sparse.eye_array(n - 1, n)
    return Batch({"c": -signal}, {}, BOX | {"Q": (scipy.sparse.eye_array(n) + 3 * steps.T @ steps).tocsr()})


def portfolio(size: int, assets: int) -> Batch:
    """Expected losses c, present holdings, and a factor model of risk, for a CVXPY model with a cost of trading."""
    rng = np.random.default_rng(0)
    own = {"c": 0.2 * rng.normal(size=(size, assets)), "held": rng.dirichlet(np.full(assets, 2.0), size)}
    factors = rng.normal(size=(assets, 5))
    return Batch(own, {}, {"Q": 0.2 * factors @ factors.T + np.eye(assets), "A": np.ones((1, assets))})
