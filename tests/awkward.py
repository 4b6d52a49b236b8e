"""Awkward but well-posed problems, with x and a gradient that are known without any solver.

Each is built around a chosen active set, and has a random mix of `TRAITS`. The answer comes from the
KKT system of the rounded data on that set, refined in extended precision.
"""

from typing import NamedTuple

import numpy as np

TRAITS = (
    *("loose bounds", "loose rows", "linear", "ridge", "close rows", "stiff", "units", "row units", "cost units"),
    *("offset", "narrow", "mask", "repeated row", "conflicting rows", "unreachable row", "giant"),
)
ULPS = 100
"""An answer is right within this many eps times its condition number, entry by entry."""


class Known(NamedTuple):
    data: dict
    weights: np.ndarray
    x: np.ndarray
    x_limit: np.ndarray
    gradient: np.ndarray
    """Of weights·x, for c, b and h in turn."""
    gradient_limit: np.ndarray
    conflict: bool
    traits: np.ndarray


def awkward(rng, n, dtype, traits=None):
    """Draw until rounding leaves the chosen active set optimal by a clear margin, and x has some digits."""
    while True:
        chosen = rng.random(len(TRAITS)) < rng.choice([0.1, 0.25]) if traits is None else np.isin(TRAITS, traits)
        known = _draw(rng, n, dtype, chosen)
        if known is not None:
            return known


def _draw(rng, n, dtype, chosen):
    has, digits = dict(zip(TRAITS, chosen, strict=True)), -np.log10(np.finfo(dtype).eps)
    m, p = max(n // 4, 2), max(n // 2, 3)
    live = np.arange(m + p) < m + p // 3
    vertex = has["linear"] or has["ridge"]
    held = rng.permutation(n) < (n - live.sum() if vertex else max(n // 5, 1))
    free, first = ~held, np.argmax(held)

    def sizes(count):
        return rng.uniform(0.25, 1, count)

    def far():
        return 10.0 ** rng.choice([3, 6, 9, 20, 30])

    root, C, x = rng.normal(size=(n, n)), rng.normal(size=(m + p, n)) / n**0.5, rng.uniform(-1, 1, n)
    Q = root @ root.T / n + 0.25 * np.eye(n)
    if vertex:
        Q *= has["ridge"] * 10 ** rng.uniform(-9, -3)
    elif has["stiff"]:
        basis = np.linalg.qr(root)[0]
        Q = basis * 10 ** (-0.5 * digits * rng.random(n).round()) @ basis.T
    if has["close rows"]:
        C[1] = C[0] + C[1] * 10 ** (-digits * rng.uniform(0.2, 0.4))
    y, slack, force = sizes(m + p) * live, sizes(m + p) * ~live, sizes(n) * held
    below, above = sizes(n) * free, sizes(n)
    if has["loose bounds"]:
        below, above = below * far(), above * far()
    if has["loose rows"]:
        slack[-2:] = far()
    if has["narrow"]:
        y[m] = slack[m + p // 3] = 0.01
    if has["offset"]:
        x += rng.choice([-1, 1], n) * 10 ** (0.3 * digits)
    if has["mask"]:
        force[first], x[first] = far(), 0
    if has["giant"] and not vertex:
        lone = np.argmax(free)
        Q[lone], Q[:, lone], C[:, lone], below[lone], above[lone] = 0, 0, 0, np.inf, np.inf
        Q[lone, lone], x[lone] = 1, 10 ** rng.uniform(3, 9)
    c, d = force - Q @ x - C.T @ y, C @ x + slack

    # A spare equality repeats the first, and a spare inequality asks for less than a held variable's bound.
    twice, apart = 2.0 * (has["repeated row"] or has["conflicting rows"]), 0.5 * has["conflicting rows"]
    unit = 10 ** (rng.uniform(-0.5, 0.5, n) * digits * has["units"])
    row_unit = 10 ** (rng.uniform(-0.3, 0.3, m + p) * digits * has["row units"])
    cost_unit = 10 ** (rng.uniform(-1, 1) * 6 * has["cost units"])
    spare = d[0] - apart / 2
    d[0] += apart * 2
    C, d, Q = C * row_unit[:, None] / unit, d * row_unit, (Q + Q.T) / 2 / unit / unit[:, None] * cost_unit
    data = {"Q": Q, "c": c / unit * cost_unit, "lb": (x - below) * unit, "ub": (x + above) * unit}
    data |= {"A": np.r_[C[:m], twice * C[:1]], "b": np.r_[d[:m], twice * spare * row_unit[0]]}
    data |= {"G": np.r_[C[m:], np.eye(n)[[first]] / unit], "h": np.r_[d[m:], x[first] + 3 - 4 * has["unreachable row"]]}
    with np.errstate(over="ignore"):
        data = {name: value.astype(dtype) for name, value in data.items()}
    if not np.isfinite(data["c"]).all():
        return None
    answer = _on_face(data, free, live, twice, (unit, row_unit, cost_unit), (rng.normal(size=n) / unit).astype(dtype))
    return answer and Known(data, *answer, has["conflicting rows"] or has["unreachable row"], chosen)


def _on_face(data, free, live, twice, units, weights):
    (unit, row_unit, cost_unit), eps = units, np.finfo(weights.dtype).eps
    Q, c, A, b, G, h, lb, ub = (data[name].astype(np.longdouble) for name in ("Q", "c", "A", "b", "G", "h", "lb", "ub"))
    shares = np.array([1, twice]) / (1 + twice**2)
    C, d = np.r_[A[:-1], G[:-1]], np.r_[shares @ b[[0, -1]], b[1:-1], h[:-1]]
    n, kept, scale = len(c), np.r_[free, live], np.r_[unit / cost_unit**0.5, cost_unit**0.5 / row_unit]
    K = np.block([[Q, C.T], [C, np.zeros((len(d),) * 2)]])
    inverse = np.zeros(K.shape)
    inverse[np.ix_(kept, kept)] = np.linalg.inv((K * scale * scale[:, None]).astype(float)[np.ix_(kept, kept)])
    inverse *= scale * scale[:, None]

    def solve(v, side):
        for _ in range(8):
            v = v + inverse @ np.where(kept, side - K @ v, 0)
        return v, ULPS * eps * np.abs(inverse) @ np.where(kept, np.abs(K) @ np.abs(v) + np.abs(side), 0)

    v, limit = solve(np.r_[np.where(free, 0, lb), 0 * d], np.r_[-c, d])
    # Least squares with a residual is as sensitive as the square of the rows' condition number.
    apart = np.abs(b[-1] - twice * b[0]) / row_unit[0] if twice else 0
    square = np.linalg.cond((C * unit / row_unit[:, None]).astype(float)[np.ix_(live, free)]) ** 2
    sensitivity = ULPS * eps * apart * square * kept * np.r_[unit, square**0.5 * cost_unit / row_unit]
    limit += sensitivity
    w, w_limit = solve(0 * v, np.r_[weights, 0 * d])
    x, inequality = v[:n], np.arange(len(d)) >= len(b) - 1
    force, spread = K @ v + np.r_[c, -d], np.abs(K) @ (limit + ULPS * eps * np.abs(v))
    margins = np.r_[(x - lb)[free], ub - x, force[:n][~free], v[n:][inequality & live], -force[n:][~live]]
    doubts = np.r_[limit[:n][free], limit[:n], spread[:n][~free], limit[n:][inequality & live], spread[n:][~live]]
    if (margins < 0.1 * doubts).any() or (limit[:n] > 0.1 * np.maximum(unit, 0.01 * np.abs(x))).any():
        return None

    # Rows count by their squares, so the rounding of a large conflict moves a small row that is close all the more.
    if square > 1e4:
        limit = np.maximum(limit, np.minimum(sensitivity * (row_unit[0] / row_unit[1]) ** 2, 0.01 * np.r_[unit, d * 0]))

    def arranged(v):
        return np.r_[v[:n], shares[0] * v[n], v[n + 1 : n + len(b) - 1], shares[1] * v[n], v[n + len(b) - 1 :], 0]

    # An entry of the gradient that is zero has no terms of its own, so the largest entry also counts.
    natural = np.r_[unit / cost_unit, 1 / row_unit]
    w_limit = arranged(w_limit) + eps**0.5 * np.abs(w / natural).max() * np.r_[arranged(natural)[:-1], 1]
    gradient = arranged(np.r_[-w[:n], w[n:]])
    return weights, *(a.astype(float) for a in (x, limit[:n], gradient, w_limit))


def mistakes(known, gradient, solution, times=1):
    """For each sample, whether its status is false or x beyond `times` its limit; and so for an exact derivative."""
    found = np.concatenate([gradient[name] for name in "cbh"], 1)
    wrong_x = ~(np.abs(solution.x - known.x) <= times * known.x_limit).all(1) | (solution.status != known.conflict)
    wrong_gradient = ~(np.abs(found - known.gradient) <= times * known.gradient_limit + 1e-30).all(1)
    return (solution.success & wrong_x) | (solution.status > 2), solution.exact_derivative & wrong_gradient & ~wrong_x
