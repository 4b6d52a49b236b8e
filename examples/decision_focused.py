"""Learn to predict road costs through a shortest-path LP, judged by the routes that they lead to.

An LP's solution sits on a vertex, so its exact gradient is zero and training stalls.
`gradient_smoothing` returns the same routes, with the gradient of a nearby smooth problem.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import command_line, panels, save, train

import jaxqp

SIDE, FEATURES = 4, 5
NODES = np.arange(SIDE**2).reshape(SIDE, SIDE)
ROADS = np.r_[np.c_[NODES[:, :-1].ravel(), NODES[:, 1:].ravel()], np.c_[NODES[:-1].ravel(), NODES[1:].ravel()]]
# One unit flows from corner to corner. The rows are dependent, and can stay so.
FLOW = np.eye(SIDE**2)[ROADS[:, 0]].T - np.eye(SIDE**2)[ROADS[:, 1]].T
SUPPLY = np.r_[1, np.zeros(SIDE**2 - 2), -1]


@jax.jit
def routes(costs: jax.Array, tau: float | None) -> jax.Array:
    return jax.vmap(lambda c: jaxqp.solve(0.0, c, FLOW, SUPPLY, lb=0.0, gradient_smoothing=tau).x)(costs)


def travel(weights: jax.Array, batch: tuple[jax.Array, jax.Array], tau: float | None) -> jax.Array:
    """The true cost of the routes that the predicted costs recommend."""
    features, costs = batch
    return jnp.mean(jnp.sum(costs * routes(features @ weights, tau), 1))


def main(quick: bool, out: Path) -> dict[str, float]:
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(FEATURES, len(ROADS))) / FEATURES**0.5

    def sample() -> tuple[jax.Array, jax.Array]:
        features = jnp.asarray(rng.normal(size=(128, FEATURES)))
        return features, jnp.exp(features @ hidden)

    tests, batches = [sample() for _ in range(4)], [sample() for _ in range(30 if quick else 200)]
    shortest = sum(jnp.mean(jnp.sum(costs * routes(costs, None), 1)) for _, costs in tests)
    start, results = jnp.asarray(rng.normal(size=hidden.shape)), {}

    figure, axes = panels(1)
    for name, tau in (("exact gradient", None), ("gradient_smoothing=0.3", 0.3)):
        trail, _ = train(functools.partial(travel, tau=tau), start, optax.sgd(1.0, momentum=0.9), batches, name)
        regret = [float(sum(travel(w, test, None) for test in tests) / shortest - 1) for w in [start, *trail[4::5]]]
        print(f"{name}: routes cost {regret[0]:.1%} more than the best before training, {regret[-1]:.1%} after")
        axes.plot(5 * np.arange(len(regret)), 100 * np.array(regret), label=name)
        results |= {"before": regret[0], "exact" if tau is None else "smoothed": regret[-1]}
    axes.set(xlabel="step", ylabel="cost above the best route (%)")
    axes.legend()
    save(figure, out / "decision_focused.png")
    return results


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
