"""Two tasks of a control engineer: a safety filter beside elastiqp, and MPC over long horizons beside moreau."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from measure import figure, isolated, publish, race, table

import jaxqp

FILTERS, STATES = [(2, 10), (7, 50), (12, 500)], 64
HORIZONS, PLANTS, CARTS, DT = [20, 100, 500], 16, 3, 0.2
FOR_JAX = [(horizon, effort) for effort in (1.0, 0.01) for horizon in (10, 100)]


def safety_filter(controls: int, rows: int) -> dict[str, Any]:
    """Stay near a wanted control among half-planes that cost 1e4 for each unit of violation."""
    import elastiqp.jax

    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(STATES, rows, controls))
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    margins = rng.uniform(0.1, 0.3 * rows**0.5, (STATES, rows))
    normals[::3, -1], margins[::3, -1] = -normals[::3, 0], -margins[::3, 0] - 0.2  # a conflict in every third state
    batch = jax.device_put((-2 * rng.normal(size=(STATES, controls)), normals, margins))
    states, Q, penalty = list(zip(*batch, strict=True)), jnp.eye(controls), jnp.full(rows, 1e4)
    filters = {
        "jaxqp": lambda c, G, h: jaxqp.solve(Q, c, G=G, h=h, penalty=penalty).x,
        "elastiqp": lambda c, G, h: elastiqp.jax.solve(Q, c, G, h, penalty).x,
    }
    single = {name: jax.jit(f) for name, f in filters.items()}
    mapped = {name: jax.jit(jax.vmap(f)) for name, f in filters.items()}
    ways = [
        race({name: lambda f=f: [f(*state).block_until_ready() for state in states] for name, f in single.items()}),
        race({name: lambda f=f: f(*batch).block_until_ready() for name, f in mapped.items()}),
    ]
    cells = [compare(1e3 * way["jaxqp"][1] / STATES, 1e3 * way["elastiqp"][1] / STATES) for way in ways]
    difference = jnp.abs(mapped["jaxqp"](*batch) - mapped["elastiqp"](*batch)).max()
    return {"cells": [*cells[0], *cells[1], f"{difference:.0e}"]}


def dynamics(horizon: int) -> scipy.sparse.csr_array:
    """Coupled carts, of which the first is driven. Each step's variables are its force, positions and speeds."""
    one = np.eye(CARTS)
    coupling = DT * (np.eye(CARTS, k=1) + np.eye(CARTS, k=-1) - 2.5 * one)
    F, B = np.block([[one + DT * coupling, DT * one], [coupling, one]]), DT * np.r_[DT * one[0], one[0]]
    now, before = np.c_[-B, np.eye(2 * CARTS)], np.c_[0 * B, -F]
    blocks = [scipy.sparse.kron(scipy.sparse.eye_array(horizon, k=k), M, "csr") for k, M in ((0, now), (-1, before))]
    return scipy.sparse.csr_array(sum(blocks))


def mpc(horizon: int, effort: float = 1.0, engine: str | None = None) -> dict[str, Any]:
    """The gradient of Σx² for the weights, the entries of the dynamics and the start. `effort` scales the force's cost.

    The JAX engine also runs with a `max_iter`, which leaves out its opening.
    """
    import moreau.jax

    jax.config.update("jax_enable_x64", True)
    rng, A = np.random.default_rng(0), dynamics(horizon)
    (m, n), limits = A.shape, np.tile(np.r_[0.4, np.full(2 * CARTS, 5.0)], horizon)
    starts = np.c_[rng.uniform(-1, 1, (PLANTS, 2 * CARTS)), np.zeros((PLANTS, m - 2 * CARTS))]
    costs = rng.uniform(1, 3, (PLANTS, n)) * np.tile(np.r_[effort, np.ones(2 * CARTS)], horizon)
    data = jax.device_put((costs, np.tile(A.data, (PLANTS, 1)), starts))
    box, indices = scipy.sparse.eye_array(n), BCOO.from_scipy_sparse(A).indices
    stacked, cones = scipy.sparse.vstack([A, box, -box], "csr"), moreau.Cones(num_zero_cones=m, num_nonneg_cones=2 * n)
    solver = moreau.jax.Solver(n, m + 2 * n, np.arange(n + 1), np.arange(n), stacked.indptr, stacked.indices, cones)

    def with_jaxqp(weights: jax.Array, entries: jax.Array, b: jax.Array, **options: Any) -> jax.Array:
        rows = BCOO((entries, indices), shape=A.shape)
        return jaxqp.solve(weights, 0, rows, b, lb=-limits, ub=limits, engine=engine, **options).x

    def with_moreau(weights: jax.Array, entries: jax.Array, b: jax.Array) -> jax.Array:
        one = jnp.ones_like(weights)
        return solver.solve(weights, jnp.r_[entries, one, -one], 0 * one, jnp.r_[b, limits, limits]).x

    def training_step(layer: Callable[..., jax.Array]) -> Callable[[], Any]:
        step = jax.jit(jax.value_and_grad(lambda data: jnp.sum(jax.vmap(layer)(*data) ** 2)))
        return lambda: jax.block_until_ready(step(data))[0]

    steps = {"jaxqp": training_step(with_jaxqp), "moreau": training_step(with_moreau)}
    if engine == "jax":
        steps["no opening"] = training_step(functools.partial(with_jaxqp, max_iter=200))
    times, difference = race(steps), abs(steps["jaxqp"]() / steps["moreau"]() - 1)
    others = [compare(times["jaxqp"][1], times[name][1])[1] for name in steps if name != "jaxqp"]
    return {"cells": [f"{n:,}", figure(times["jaxqp"][1]), *others, f"{difference:.0e}"]}


def compare(ours: float, theirs: float) -> list[str]:
    return [figure(ours), f"{figure(theirs)} ({figure(theirs / ours, 2)}×)"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--limit", type=float, default=120, help="seconds for each row")
    args = parser.parse_args()

    def cells(function: Callable[..., dict[str, Any]], *sizes: Any) -> list[str]:
        result = isolated(args.limit, function, *sizes)
        return result.get("cells") or [result["note"]]

    ways = [f"{name}, {way}" for way in ("one call", "under `vmap`") for name in ("kernel", "elastiqp")]
    publish(
        args.out / "control.md",
        table(["(controls, rows)", *ways, "difference in x"], [[s, *cells(safety_filter, *s)] for s in FILTERS]),
        table(
            ["horizon", "n", "kernel, ms", "moreau, ms", "difference in the loss"],
            [[f"{horizon:,}", *cells(mpc, horizon)] for horizon in HORIZONS],
        ),
        table(
            [
                "horizon",
                "cost of force",
                "n",
                "JAX engine, ms",
                "moreau, ms",
                "no opening, ms",
                "difference in the loss",
            ],
            [[str(horizon), f"{effort:g}", *cells(mpc, horizon, effort, "jax")] for horizon, effort in FOR_JAX],
        ),
    )


if __name__ == "__main__":
    main()
