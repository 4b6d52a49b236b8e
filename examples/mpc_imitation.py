"""Learn the cost and the dynamics of a model-predictive controller by imitating an expert.

A cart on a spring must keep its speed and its force within limits. Gusts push it past the speed
limit, which makes the controller's QP infeasible; it then brakes as well as it can. The gradient
runs through a `scan` over the closed loop, and each QP starts warm from the rest of the plan before.

The controller is written twice. Over a short horizon the forces are the only variables, and the QP
is dense. Over a long one the states are variables too, so it is sparse and costs time in proportion.

The long one gives its speed limits a penalty. With hard state limits, an infeasible step would be a
success (`LEAST_SQUARES`) that breaks the dynamics, since all hard rows share the violation. The short
one has no rows for the dynamics, so its limits may be hard.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import command_line, panels, save, train
from jax.experimental.sparse import BCOO

import jaxqp

Model = dict[str, float | jax.Array]
SHORT, LONG, STEPS, DT, SPEED_LIMIT = 8, 60, 20, 0.25, 1.0
EXPERT: Model = {"spring": 0.6, "gain": 1.2, "position cost": 3.0, "speed cost": 0.8}


def advance(model: Model, state: jax.Array, force: jax.Array) -> jax.Array:
    speed = state[1] + DT * (model["gain"] * force - model["spring"] * state[0])
    return jnp.stack([state[0] + DT * speed, speed])


def condensed(model: Model, state: jax.Array, warm_start: jax.Array) -> jaxqp.Solution:
    """x is the forces. The states are linear in them, which makes this a QP."""

    def predict(forces: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda state, force: (advance(model, state, force),) * 2, state, forces)[1]

    drift, response = predict(jnp.zeros(SHORT)), jax.jacfwd(predict)(jnp.zeros(SHORT))
    weights = jnp.array([model["position cost"], model["speed cost"]])
    Q = jnp.einsum("tsi,s,tsj->ij", response, weights, response) + jnp.eye(SHORT)
    c = jnp.einsum("tsi,s,ts->i", response, weights, drift)
    G, h_lower, h = response[:, 1], -SPEED_LIMIT - drift[:, 1], SPEED_LIMIT - drift[:, 1]
    return jaxqp.solve(Q, c, G=G, h=h, h_lower=h_lower, lb=-1.0, ub=1.0, warm_start=warm_start)


def staircase(block: jax.Array, shift: int = 0) -> BCOO:
    """A matrix with `block` once for each step of the long horizon, starting `shift` columns off the step's own."""
    step, row, column = np.indices((LONG, *block.shape)).reshape(3, -1)
    positions = np.c_[len(block) * step + row, 3 * step + column + shift]
    kept = positions[:, 1] >= 0
    return BCOO((block[row, column][kept], positions[kept]), shape=(len(block) * LONG, 3 * LONG))


def with_states(model: Model, state: jax.Array, warm_start: jax.Array) -> jaxqp.Solution:
    """x is (force, position, speed) for each step, and the dynamics are rows."""
    F, B = jax.jacfwd(advance, (1, 2))(model, state, 0.0)
    A, b = staircase(jnp.c_[-F, -B, jnp.eye(2)], shift=-2), jnp.zeros(2 * LONG).at[:2].set(F @ state)
    Q, ub = (jnp.tile(jnp.array(v), LONG) for v in ([1, model["position cost"], model["speed cost"]], [1, 1e20, 1e20]))
    # A conflict would also bend the dynamics, so they alone are hard, and speeding has a price.
    G, penalty = staircase(jnp.array([[0.0, 0.0, 1.0]])), np.repeat([np.inf, 100], [2 * LONG, LONG])
    return jaxqp.solve(
        Q, 0, A, b, G, SPEED_LIMIT, -ub, ub, h_lower=-SPEED_LIMIT, penalty=penalty, warm_start=warm_start
    )


# Each controller, its horizon, and its variables for each step.
CONTROLLERS = {"short": (condensed, SHORT, 1), "long": (with_states, LONG, 3)}


def rollout(name: str, model: Model, start: jax.Array, gusts: jax.Array) -> jaxqp.Solution:
    """The controller's solutions as it drives the true cart."""
    control, horizon, width = CONTROLLERS[name]

    def step(carry: tuple[jax.Array, jax.Array], gust: jax.Array) -> tuple[tuple, jaxqp.Solution]:
        plan = control(model, *carry)
        return (advance(EXPERT, carry[0], plan.x[0]).at[1].add(gust), jnp.pad(plan.x[width:], (0, width))), plan

    return jax.lax.scan(step, (start, jnp.zeros(horizon * width)), gusts)[1]


def imitate(name: str, steps: int, axes: tuple) -> dict[str, float]:
    rollouts = jax.jit(jax.vmap(functools.partial(rollout, name), (None, 0, 0)))

    def loss(logs: Model, batch: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
        starts, gusts, forces = batch
        return jnp.mean((rollouts(jax.tree.map(jnp.exp, logs), starts, gusts).x[..., 0] - forces) ** 2)

    rng, batches, statuses = np.random.default_rng(0), [], []
    for _ in range(steps):
        starts = rng.uniform(-1, 1, (16, 2)) * [1.5, 0.8]
        gusts = rng.normal(size=(16, STEPS)) * (rng.random((16, STEPS)) < 0.15)
        expert = rollouts(EXPERT, starts, gusts)
        batches.append((starts, gusts, expert.x[..., 0]))
        statuses.append(expert.status)
    solved, infeasible = (np.mean(np.array(statuses) == s) for s in (jaxqp.Status.SOLVED, jaxqp.Status.LEAST_SQUARES))
    print(f"{name} horizon: of the expert's QPs, {solved:.1%} are solved and {infeasible:.1%} infeasible")

    logs = {key: jnp.log(np.float32(value)) for key, value in zip(EXPERT, (0.2, 2.5, 1.0, 2.0), strict=True)}
    trail, losses = train(loss, logs, optax.adam(optax.cosine_decay_schedule(0.1, steps), b2=0.9), batches, name)
    learnt = {key: np.exp([step[key] for step in [logs, *trail]]) for key in EXPERT}
    axes[0].semilogy(losses, label=f"{CONTROLLERS[name][1]} steps ahead")
    for key, values in learnt.items():
        print(f"{key}: {values[0]:.2f} at first, {values[-1]:.2f} learnt, {EXPERT[key]:.2f} in the expert")
        axes[1].semilogy(values / EXPERT[key], label=key)
    axes[1].set(xlabel="step", ylabel="learnt value / expert's value", title=f"{CONTROLLERS[name][1]} steps ahead")
    error = abs(learnt["gain"][-1] / EXPERT["gain"] - 1)
    return {"solved": solved, "infeasible": infeasible, "before": losses[0], "after": losses[-1], "gain error": error}


def main(quick: bool, out: Path) -> dict[str, dict[str, float]]:
    figure, (left, *others) = panels(3)
    steps = {"short": 300, "long": 100 if quick else 300}
    results = {name: imitate(name, steps[name], (left, axes)) for name, axes in zip(CONTROLLERS, others, strict=True)}
    left.set(xlabel="step", ylabel="mean squared error of the force")
    for axes in (left, others[0]):
        axes.legend()
    save(figure, out / "mpc_imitation.png")
    return results


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
