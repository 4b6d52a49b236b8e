"""Learn the cost and the dynamics of a model-predictive controller by imitating an expert.

A cart on a spring must keep its speed and its force within limits. Gusts push it past the speed
limit, which makes the controller's QP infeasible; it then brakes as well as it can. The gradient
runs through a `scan` over the closed loop, and each QP starts warm from the rest of the plan before.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import command_line, panels, save, train

import jaxqp

Model = dict[str, float | jax.Array]
HORIZON, STEPS, DT, SPEED_LIMIT = 8, 20, 0.25, 1.0
EXPERT: Model = {"spring": 0.6, "gain": 1.2, "position cost": 3.0, "speed cost": 0.8}


def advance(model: Model, state: jax.Array, force: jax.Array) -> jax.Array:
    speed = state[1] + DT * (model["gain"] * force - model["spring"] * state[0])
    return jnp.stack([state[0] + DT * speed, speed])


def control(model: Model, state: jax.Array, warm_start: jax.Array) -> jaxqp.Solution:
    """The best forces over the horizon. The states are linear in them, which makes this a QP."""

    def predict(forces: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda state, force: (advance(model, state, force),) * 2, state, forces)[1]

    drift, response = predict(jnp.zeros(HORIZON)), jax.jacfwd(predict)(jnp.zeros(HORIZON))
    weights = jnp.array([model["position cost"], model["speed cost"]])
    Q = jnp.einsum("tsi,s,tsj->ij", response, weights, response) + jnp.eye(HORIZON)
    c = jnp.einsum("tsi,s,ts->i", response, weights, drift)
    G, h = jnp.r_[response[:, 1], -response[:, 1]], SPEED_LIMIT - jnp.r_[drift[:, 1], -drift[:, 1]]
    return jaxqp.solve(Q, c, G=G, h=h, lb=-1.0, ub=1.0, warm_start=warm_start)


def rollout(model: Model, start: jax.Array, gusts: jax.Array) -> jaxqp.Solution:
    """The controller's solutions as it drives the true cart."""

    def step(carry: tuple[jax.Array, jax.Array], gust: jax.Array) -> tuple[tuple, jaxqp.Solution]:
        plan = control(model, *carry)
        return (advance(EXPERT, carry[0], plan.x[0]).at[1].add(gust), jnp.append(plan.x[1:], 0)), plan

    return jax.lax.scan(step, (start, jnp.zeros(HORIZON)), gusts)[1]


rollouts = jax.jit(jax.vmap(rollout, (None, 0, 0)))


def loss(logs: Model, batch: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
    starts, gusts, forces = batch
    return jnp.mean((rollouts(jax.tree.map(jnp.exp, logs), starts, gusts).x[..., 0] - forces) ** 2)


def main(quick: bool, out: Path) -> dict[str, float]:
    rng, batches, infeasible = np.random.default_rng(0), [], []
    for _ in range(60 if quick else 300):
        starts = rng.uniform(-1, 1, (16, 2)) * [1.5, 0.8]
        gusts = rng.normal(size=(16, STEPS)) * (rng.random((16, STEPS)) < 0.15)
        expert = rollouts(EXPERT, starts, gusts)
        batches.append((starts, gusts, expert.x[..., 0]))
        infeasible.append(np.mean(expert.status == jaxqp.Status.LEAST_SQUARES))
    print(f"{np.mean(infeasible):.1%} of the expert's QPs are infeasible")

    logs = {name: jnp.log(np.float32(value)) for name, value in zip(EXPERT, (0.2, 2.5, 1.0, 2.0), strict=True)}
    trail, losses = train(loss, logs, optax.adam(optax.cosine_decay_schedule(0.1, len(batches)), b2=0.9), batches)
    learnt = {name: np.exp([step[name] for step in [logs, *trail]]) for name in EXPERT}

    figure, (left, right) = panels(2)
    left.semilogy(losses)
    left.set(xlabel="step", ylabel="mean squared error of the force")
    for name, values in learnt.items():
        print(f"{name}: {values[0]:.2f} at first, {values[-1]:.2f} learnt, {EXPERT[name]:.2f} in the expert")
        right.semilogy(values / EXPERT[name], label=name)
    right.set(xlabel="step", ylabel="learnt value / expert's value")
    right.legend()
    save(figure, out / "mpc_imitation.png")
    error = abs(learnt["gain"][-1] / EXPERT["gain"] - 1)
    return {"infeasible": np.mean(infeasible), "before": losses[0], "after": losses[-1], "gain error": error}


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
