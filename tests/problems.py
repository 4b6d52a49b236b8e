"""Problems whose answers are known without any solver.

`planted` picks a solution, its multipliers and its least violation first, then the data that makes
them right. All entries are small integers times powers of two, so float32 holds them exactly.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxqp import Status


class Case(NamedTuple):
    data: dict
    x: np.ndarray
    chi: float


def planted(rng, n, m, p, *, boxed=False, conflict=None, spread=0, magnitude=0):
    """A QP with n variables, m equalities and p inequalities, of random rank and degeneracy.

    Rows and columns are scaled by up to 2**±spread each, the whole cost and all rows by 2**±magnitude.
    """

    def integers(*shape, top=4):
        return rng.integers(-top, top + 1, shape).astype(float)

    def sometimes(size, share):
        return rng.random(size) < rng.choice([0, share])

    root = integers(n, rng.choice([0, rng.integers(n + 1), n, 2 * n]), top=2)
    Q, C, x = root @ root.T, integers(m + p, n), integers(n) / 4
    C[sometimes(C.shape, 0.6)] = 0
    C[sometimes(m + p, 0.15)] = 0
    for row in np.flatnonzero(sometimes(m + p, 0.3)):
        C[row] = rng.choice([-1, 1, 2]) * C[rng.integers(m + p)]
    for column in np.flatnonzero(sometimes(n, 0.3)):
        C[:, column] = C[:, rng.integers(n)]

    # side is −1 on the lower bound, +1 on the upper, and 0 between them.
    side, tight = rng.choice([-1, 0, 0, 1], n), np.r_[np.ones(m, bool), rng.random(p) < 0.5]
    u = np.zeros(m + p)
    if m + p and (rng.random() < 0.4 if conflict is None else conflict):
        u = np.r_[integers(m, top=2), np.abs(integers(p, top=2))] * (rng.random(m + p) < 0.6)
        key = rng.integers(m + p)
        u[key], pinned = 1, (side != 0) & sometimes(n, 0.7)
        C[key] -= C.T @ u + pinned * side * rng.integers(1, 4, n)
        tight |= u != 0
        u *= 2.0 ** rng.integers(-6, 3)
    y = np.r_[integers(m), np.abs(integers(p))] * tight * ~sometimes(m + p, 0.3)
    z_box = np.where(C.T @ u != 0, integers(n), side * rng.integers(1, 5, n) * ~sometimes(n, 0.3))
    c, d = -(Q @ x + C.T @ y + z_box), C @ x - u + ~tight * rng.integers(1, 5, m + p)
    lb, ub = x - (side >= 0) * rng.integers(1, 5, n) / 2, x + (side <= 0) * rng.integers(1, 5, n) / 2
    fixed = sometimes(n, 0.1)
    lb[fixed] = ub[fixed] = x[fixed]
    if not boxed:
        lb[(lb < x) & sometimes(n, 0.7)], ub[(ub > x) & sometimes(n, 0.7)] = -np.inf, np.inf
        d[~tight & sometimes(m + p, 0.3)] = np.inf

    rows, columns = (2.0 ** rng.integers(-spread, spread + 1, size) for size in (m + p, n))
    rows[u != 0] = rows[:1]  # conflicting rows keep their ratios, and so their least violation
    cost, common = 2.0 ** rng.integers(-magnitude, magnitude + 1, 2)
    rows *= common
    C, d = rows[:, None] * C * columns, rows * d
    data = {"Q": cost * columns[:, None] * Q * columns, "c": cost * columns * c, "lb": lb / columns, "ub": ub / columns}
    data |= {"A": C[:m], "b": d[:m]} if m else {}
    data |= {"G": C[m:], "h": d[m:]} if p else {}
    return Case(data, x / columns, np.linalg.norm(rows * u))


def stack(cases):
    return jax.tree.map(lambda *arrays: np.stack(arrays), *cases)


def cast(data, dtype):
    return jax.tree.map(lambda array: np.asarray(array, dtype), data)


def violation(data, x):
    """‖(Ax − b, (Gx − h)₊)‖ in float64, for one problem or a batch."""
    x, squares = np.asarray(x, float), 0.0
    if "A" in data:
        squares += ((np.einsum("...ij,...j->...i", data["A"], x) - data["b"]) ** 2).sum(-1)
    if "G" in data:
        squares += (np.maximum(np.einsum("...ij,...j->...i", data["G"], x) - data["h"], 0) ** 2).sum(-1)
    return np.sqrt(squares)


def errors(case, x):
    """q(x) − q(x*) and violation − χ: the two things that the certificate bounds."""
    x = np.asarray(x, float)
    slope = np.einsum("...ij,...j->...i", case.data["Q"], (x + case.x) / 2) + case.data["c"]
    return (slope * (x - case.x)).sum(-1), violation(case.data, x) - case.chi


def wrong_claims(case, solution):
    """For each sample, whether its status says something that is false."""
    (gap, excess), status, limits = errors(case, solution.x), solution.status, solution.certificate
    missed = (gap > limits.gap_tol) | (excess > limits.excess_tol)
    mislabelled = np.where(status == Status.SOLVED, case.chi > 2 * limits.excess_tol, case.chi == 0)
    return (solution.success & (missed | mislabelled)) | (status > Status.INACCURATE)


def smooth(rng, n=6, m=2, p=3):
    """A strictly convex, feasible QP in general position, so its solution is differentiable."""
    root, A, G, x = rng.normal(size=(n, n)), rng.normal(size=(m, n)), rng.normal(size=(p, n)), rng.uniform(-0.4, 0.4, n)
    data = {"Q": root @ root.T / n + 0.3 * np.eye(n), "c": 2 * rng.normal(size=n), "lb": -np.ones(n), "ub": np.ones(n)}
    data |= {"A": A, "b": A @ x} if m else {}
    return data | ({"G": G, "h": G @ x + rng.uniform(0.1, 1, p)} if p else {})
