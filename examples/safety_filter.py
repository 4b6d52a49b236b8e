"""Learn a safety filter's parameters by differentiating through the closed loop that it steers.

A robot heads straight for its goal. At each step a QP finds the nearest command that limits how fast
it closes in on each obstacle, with an L1 penalty on each of those rows. The filter does not know that
the robot lags behind its commands, and its first penalties are too low, so the robot crashes.
Training tunes each obstacle's rate, margin and penalty. All of it runs in float32.

Without the penalties, an infeasible step would still be a success (`LEAST_SQUARES`), whose violation
all hard rows share. In a filter with rows for the dynamics, it would break those too.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import command_line, panels, save, train
from matplotlib.patches import Circle

import jaxqp

Filter = dict[str, jax.Array]
STEPS, DT, LAG, SPEED, CLEARANCE = 100, 0.15, 0.4, 1.2, 0.1
GOAL = np.array([3.5, 0.0], np.float32)
CENTRES = np.array([[-2.0, 0.9], [-1.6, -1.0], [0.1, 0.1], [1.8, -0.7]], np.float32)
RADII = np.array([0.5, 0.45, 0.55, 0.45], np.float32)
FIRST = {"rate": 3.0, "margin": 0.15, "penalty": 0.5}


def clearances(position: jax.Array) -> jax.Array:
    """The distance to each obstacle's edge, which is negative inside it."""
    return jnp.linalg.norm(position[..., None, :] - CENTRES, axis=-1) - RADII


def safe_command(params: Filter, position: jax.Array, previous: jax.Array) -> jaxqp.Solution:
    """The velocity nearest to the wanted one under which no clearance shrinks faster than rate·(clearance − margin)."""
    wanted = SPEED * (GOAL - position) / jnp.sqrt(jnp.sum((GOAL - position) ** 2) + 0.5)
    G, h = -jax.jacfwd(clearances)(position), params["rate"] * (clearances(position) - params["margin"])
    return jaxqp.solve(1.0, -wanted, G=G, h=h, lb=-SPEED, ub=SPEED, penalty=params["penalty"], warm_start=previous)


def rollout(logs: Filter, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The robot's path, and the status of each QP."""
    params = jax.tree.map(jnp.exp, logs)

    def step(carry: tuple[jax.Array, ...], _: None) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, jax.Array]]:
        position, velocity, command = carry
        solution = safe_command(params, position, command)
        velocity += DT / LAG * (solution.x - velocity)
        return (position + DT * velocity, velocity, solution.x), (position, solution.status)

    return jax.lax.scan(step, (start, jnp.zeros(2), jnp.zeros(2)), length=STEPS)[1]


rollouts = jax.jit(jax.vmap(rollout, (None, 0)))


def loss(logs: Filter, starts: jax.Array) -> jax.Array:
    paths = rollouts(logs, starts)[0]
    # Only the deepest point in each obstacle counts: a sum over time would reward rushing through.
    intrusion = jax.nn.relu(CLEARANCE - clearances(paths).min(1)).sum(-1)
    return jnp.mean(jnp.sqrt(jnp.sum((paths - GOAL) ** 2, -1) + 0.01)) + 30 * jnp.mean(intrusion)


def main(quick: bool, out: Path) -> dict[str, float]:
    rng = np.random.default_rng(0)
    batches = rng.uniform([-4, -2], [-3.2, 2], (60 if quick else 300, 16, 2)).astype(np.float32)
    logs = {name: np.full(len(RADII), np.log(value), np.float32) for name, value in FIRST.items()}
    trail, losses = train(loss, logs, optax.adam(optax.cosine_decay_schedule(0.1, len(batches)), b2=0.9), batches)
    for name, values in trail[-1].items():
        print(f"{name}: {FIRST[name]:.2f} at first, learnt", *(f"{value:.2f}" for value in np.exp(values)))

    starts = np.linspace([-3.6, -1.9], [-3.6, 1.9], 24, dtype=np.float32)
    (figure, axes), results = panels(3), {}
    for axis, when, values in zip(axes, ("before", "after"), (logs, trail[-1]), strict=False):
        paths, statuses = rollouts(values, starts)
        hits = np.asarray(clearances(paths).min((1, 2)) < 0)
        results[f"hits {when}"] = hits.mean()
        results[f"arrivals {when}"] = np.mean(np.linalg.norm(paths[:, -1] - GOAL, axis=-1) < 0.3)
        results[f"solved {when}"] = np.mean(statuses == jaxqp.Status.SOLVED)
        print(f"{when}: {hits.mean():.0%} of new paths hit an obstacle, {results[f'arrivals {when}']:.0%} arrive")
        for centre, radius in zip(CENTRES, RADII, strict=True):
            axis.add_patch(Circle(centre, radius, color="0.8"))
        for path, hit in zip(np.asarray(paths), hits, strict=True):
            axis.plot(*path.T, color="tab:red" if hit else "tab:blue", linewidth=1)
        axis.plot(*GOAL, "k*", markersize=12)
        axis.set(title=f"{when}: {hits.sum()} of {len(hits)} paths hit", aspect="equal", ylim=(-2.6, 2.6))
    axes[2].plot(losses)
    axes[2].set(xlabel="step", ylabel="distance to the goal + intrusion")
    save(figure, out / "safety_filter.png")
    return results


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
