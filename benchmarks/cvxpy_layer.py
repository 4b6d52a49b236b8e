"""Time a training step through a CVXPY model beside cvxpylayers, and check that answers and gradients agree.

A step is the solution and the gradient of a loss in every parameter, in float64. Each layer has its default
tolerances, and runs under `jit` if it can: diffcp cannot.

Use CVXPY 1.9.2 with cvxpylayers 1.2.0. With later versions of CVXPY, its moreau back end loses rows such as x >= 0.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from measure import figure, isolated, publish, race, table

from jaxqp.cvxpy import Layer

Model = tuple[cp.Problem, cp.Variable, dict[cp.Parameter, np.ndarray]]
PEERS: dict[str, dict[str, Any]] = {
    "diffcp": {"solver": "DIFFCP"},
    "moreau": {"solver": "MOREAU"},  # which picks its active-set method for problems of these sizes
    "moreau's IPM": {"solver": "MOREAU", "solver_args": {"solver": "ipm"}},
}
CLOSE, ROUGH = 1e-4, 1e-2
"""Relative differences. One peer's x and gradient must be close to ours, and every peer's x roughly so."""
COMPARED = ("x", "gradient")


def projection(rng: np.random.Generator, batch: int, n: int = 50) -> Model:
    x, point = cp.Variable(n), cp.Parameter(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.sum(x) == 3, x >= 0, x <= 1])
    return problem, x, {point: rng.normal(size=(batch, n))}


def portfolio(rng: np.random.Generator, batch: int, n: int = 30) -> Model:
    w, returns, factors = cp.Variable(n), cp.Parameter(n), rng.normal(size=(n, 5))
    gain = returns @ w - cp.quad_form(w, 0.2 * factors @ factors.T + np.eye(n))
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0, w <= 0.3])
    return problem, w, {returns: rng.normal(size=(batch, n))}


def least_squares(rng: np.random.Generator, batch: int, m: int = 40, n: int = 20) -> Model:
    x, F, g = cp.Variable(n), cp.Parameter((m, n)), cp.Parameter(m)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(F @ x - g)), [x >= 0])
    return problem, x, {F: rng.normal(size=(m, n)), g: rng.normal(size=(batch, m))}


def lasso(rng: np.random.Generator, batch: int, m: int = 20, n: int = 10) -> Model:
    x, F, g, weight = cp.Variable(n), cp.Parameter((m, n)), cp.Parameter(m), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(F @ x - g) + weight * cp.norm1(x)))
    return problem, x, {F: rng.normal(size=(m, n)), g: rng.normal(size=(batch, m)), weight: np.array(3.0)}


def control(rng: np.random.Generator, batch: int, states: int = 4, inputs: int = 2, steps: int = 10) -> Model:
    x, u = cp.Variable((states, steps + 1)), cp.Variable((inputs, steps))
    A, B, start = cp.Parameter((states, states)), cp.Parameter((states, inputs)), cp.Parameter(states)
    rows = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u, u >= -0.5, u <= 0.5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), rows)
    rotation = np.linalg.qr(rng.normal(size=A.shape))[0]
    return problem, u, {A: 0.95 * rotation, B: rng.normal(size=B.shape), start: 2 * rng.normal(size=(batch, states))}


MODELS = {model.__name__: model for model in (projection, portfolio, least_squares, lasso, control)}


def training_step(layer: Callable[..., Any], values: list[jax.Array], jit: bool) -> Callable[[], Any]:
    def loss(values: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        (x,) = layer(*values)
        return jnp.sum((x - np.cos(np.arange(x.shape[-1]))) ** 2), x

    step = jax.grad(loss, has_aux=True)
    step = jax.jit(step) if jit else step
    return lambda: jax.block_until_ready(step(values))


def difference(ours: Any, theirs: Any) -> float:
    a, b = (np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]) for tree in (ours, theirs))
    return float(np.linalg.norm(a - b) / np.linalg.norm(a))


def run(name: str, batch: int) -> dict[str, Any]:
    from cvxpylayers.jax import CvxpyLayer

    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "solver='auto' resolved")
    steps = {}
    for solver in ("jaxqp", *PEERS):
        problem, variable, data = MODELS[name](np.random.default_rng(0), batch)
        written = problem, list(data), [variable]
        layer = Layer(*written) if solver == "jaxqp" else CvxpyLayer(*written, **PEERS[solver])
        steps[solver] = training_step(layer, [jnp.asarray(value) for value in data.values()], jit=solver != "diffcp")
    times = race(steps)
    gradient, x = steps["jaxqp"]()
    results = {}
    for solver, step in steps.items():
        their_gradient, their_x = step()
        differences = {"x": difference(x, their_x), "gradient": difference(gradient, their_gradient)}
        results[solver] = {"first": times[solver][0], "ms": times[solver][1], **differences}
    return results


def cells(result: dict[str, Any]) -> list[str]:
    if "note" in result:
        return [result["note"], *[""] * (len(PEERS) + len(COMPARED) + 1)]
    ours, peers = result["jaxqp"], [result[peer] for peer in PEERS]
    return [
        figure(ours["ms"]),
        *(f"{figure(peer['ms'])} ({figure(peer['ms'] / ours['ms'])}×)" for peer in peers),
        *(" / ".join(f"{peer[what]:.0e}" for peer in peers) for what in COMPARED),
        " / ".join(f"{layer['first']:.1f}" for layer in (ours, *peers)),
    ]


def agrees(result: dict[str, Any]) -> bool:
    if "note" in result:
        return False
    confirmed = any(all(result[peer][what] <= CLOSE for what in COMPARED) for peer in PEERS)
    return confirmed and all(result[peer]["x"] <= ROUGH for peer in PEERS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--limit", type=float, default=120, help="seconds for each model and batch")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 32, 256])
    args = parser.parse_args()

    rows, unconfirmed = [], []
    for name in args.models:
        for batch in args.batches:
            result = isolated(args.limit, run, name, batch)
            rows.append([name.replace("_", " "), batch, *cells(result)])
            unconfirmed += [] if agrees(result) else [f"{name} with a batch of {batch}"]
            print(*rows[-1], sep=" | ", flush=True)
    times = [f"{solver}, ms" for solver in ("jaxqp", *PEERS)]
    differences = [f"difference in {what}: {' / '.join(PEERS)}" for what in COMPARED]
    publish(args.out / "cvxpy_layer.md", table(["model", "batch", *times, *differences, "first calls, s"], rows))
    if unconfirmed:
        raise SystemExit(f"The layers did not finish, or do not agree, on: {'; '.join(unconfirmed)}.")


if __name__ == "__main__":
    main()
