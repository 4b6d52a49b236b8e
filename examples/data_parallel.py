"""Train on all devices at once with `shard_map`: learn a polytope from projections onto it.

Each device solves its share of the batch. They communicate only to average the loss and its
gradient. On a machine without accelerators, the CPU stands in for two devices.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import command_line, panels, save, train
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxqp


@jax.jit
def project(G: jax.Array, points: jax.Array) -> jax.Array:
    """The nearest points with Gx ≤ 1."""
    return jax.vmap(lambda point: jaxqp.solve(1.0, -point, G=G, h=1.0).x)(points)


def device_loss(G: jax.Array, batch: tuple[jax.Array, jax.Array]) -> jax.Array:
    points, targets = batch
    return jax.lax.pmean(jnp.mean((project(G, points) - targets) ** 2), "batch")


def main(quick: bool, out: Path) -> dict[str, float]:
    rng, devices = np.random.default_rng(0), jax.device_count()
    print(f"training on {devices} devices")
    angles = 2 * np.pi * np.arange(5) / 5
    truth = np.c_[np.cos(angles), np.sin(angles)] * rng.uniform(0.7, 1.4, (5, 1))
    start = np.c_[np.cos(angles + 0.4), np.sin(angles + 0.4)] / 2
    points = 2 * rng.normal(size=(60 if quick else 200, 128 * devices, 2))

    mesh = jax.make_mesh((devices,), ("batch",))
    batches = jax.device_put([(p, project(truth, p)) for p in points], NamedSharding(mesh, P("batch")))
    loss = jax.shard_map(device_loss, mesh=mesh, in_specs=(P(), P("batch")), out_specs=P())
    with jax.set_mesh(mesh):
        trail, losses = train(loss, jax.device_put(start, P()), optax.adam(0.05), batches)
    print(f"squared error of the projections: {losses[0]:.2g} before training, {losses[-1]:.2g} after")

    figure, (left, right) = panels(2)
    left.semilogy(losses)
    left.set(xlabel="step", ylabel="mean squared error")
    for name, G, style in (("start", start, ":"), ("learnt", np.asarray(trail[-1]), "-"), ("truth", truth, "k--")):
        corners = [np.linalg.solve(G[[k % 5, (k + 1) % 5]], np.ones(2)) for k in range(6)]
        right.plot(*np.transpose(corners), style, label=name)
    right.set(aspect="equal")
    right.legend(loc="upper left", bbox_to_anchor=(1, 1))
    save(figure, out / "data_parallel.png")
    return {"devices": devices, "before": losses[0], "after": losses[-1]}


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    main(**vars(command_line(__doc__).parse_args()))
