"""Learn a feature map through the dual QP of a support vector machine, on scikit-learn's digits.

A task splits the ten digits into two random halves, and fits an SVM to twenty labelled images.
The network learns features in which that SVM also labels other images well.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import command_line, panels, save, train
from sklearn.datasets import load_digits

import jaxqp

Task = tuple[np.ndarray, np.ndarray]
SUPPORT = 20


def tasks(rng: np.random.Generator, images: np.ndarray, digits: np.ndarray, count: int) -> Task:
    """Four images of each digit with labels ±1. The first twenty are the support set."""
    chosen = np.stack([rng.choice(np.flatnonzero(digits == k % 10), count) for k in range(2 * SUPPORT)], 1)
    signs = rng.permuted(np.tile([1.0, -1.0], (count, 5)), axis=1)
    return images[chosen], np.take_along_axis(signs, digits[chosen], 1)


def margins(weights: list[jax.Array], images: jax.Array, labels: jax.Array) -> jax.Array:
    """Fit the SVM to the support set. A positive margin means that a query is labelled right."""
    features = jax.nn.relu(images @ weights[0]) @ weights[1]
    signed = labels[:SUPPORT, None] * features[:SUPPORT]
    dual = jaxqp.solve(signed @ signed.T, -1.0, A=labels[:SUPPORT], b=0.0, lb=0.0, ub=1.0)
    # The multiplier of the equality is the SVM's bias.
    return labels[SUPPORT:] * (features[SUPPORT:] @ (dual.x @ signed) + dual.y[0])


def loss(weights: list[jax.Array], batch: Task) -> jax.Array:
    return jax.nn.softplus(-4 * jax.vmap(margins, (None, 0, 0))(weights, *batch)).mean()


def main(quick: bool, out: Path) -> dict[str, float]:
    rng, (images, digits) = np.random.default_rng(0), load_digits(return_X_y=True)
    images, order = images / 16 - 0.3, rng.permutation(len(images))
    seen, unseen = order[:1300], order[1300:]
    held_out = tasks(rng, images[unseen], digits[unseen], 256)
    accuracy = jax.jit(lambda weights: jnp.mean(jax.vmap(margins, (None, 0, 0))(weights, *held_out) > 0))

    weights = [jnp.asarray(rng.normal(size=shape) / shape[0] ** 0.5) for shape in ((64, 128), (128, 16))]
    before = float(accuracy(weights))
    print(f"held-out accuracy before training: {before:.1%}")
    batches = [tasks(rng, images[seen], digits[seen], 32) for _ in range(100 if quick else 600)]
    trail, losses = train(loss, weights, optax.adam(3e-3), batches)
    curve = [before] + [float(accuracy(weights)) for weights in trail[19::20]]
    print(f"held-out accuracy after training:  {curve[-1]:.1%}")

    figure, (left, right) = panels(2)
    left.semilogy(losses)
    left.set(xlabel="step", ylabel="loss on the queries")
    right.plot(20 * np.arange(len(curve)), 100 * np.array(curve))
    right.set(xlabel="step", ylabel="held-out accuracy (%)")
    save(figure, out / "svm_features.png")
    return {"before": before, "after": curve[-1]}


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
