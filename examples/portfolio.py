"""Learn to predict returns through a portfolio written in CVXPY, judged by what the portfolio then earns.

The true returns are not linear in the features, so a linear predictor has to be wrong somewhere. Least squares
chases the large losses of assets that nobody would hold. Training through the layer gets the choice right instead.
"""

from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import command_line, panels, save, train

from jaxqp.cvxpy import Layer

ASSETS, FEATURES, CAP = 10, 4, 0.4
Batch = tuple[jax.Array, jax.Array]


def allocation(covariance: np.ndarray) -> Layer:
    weights, returns = cp.Variable(ASSETS, nonneg=True), cp.Parameter(ASSETS)
    gain = returns @ weights - cp.quad_form(weights, covariance)
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(weights) == 1, weights <= CAP])
    return Layer(problem, parameters=[returns], variables=[weights])


def main(quick: bool, out: Path) -> dict[str, float]:
    rng = np.random.default_rng(0)
    factors, hidden = rng.normal(size=(ASSETS, 2)), rng.normal(size=(2, FEATURES, ASSETS)) / FEATURES**0.5
    covariance = 0.1 * factors @ factors.T + 0.5 * np.eye(ASSETS)
    allocate = allocation(covariance)

    def sample(size: int) -> Batch:
        """Features, with a constant one; and returns in %, which follow one signal and crash on another."""
        features = rng.normal(size=(size, FEATURES))
        returns = 1 + features @ hidden[0] - 6 * np.maximum(features @ hidden[1] - 0.5, 0) ** 2
        return jnp.asarray(np.c_[features, np.ones(size)]), jnp.asarray(returns)

    @jax.jit
    def gain(predicted: jax.Array, returns: jax.Array) -> jax.Array:
        """The true return, less the risk, of the portfolios that the predictions recommend."""
        (weights,) = allocate(predicted)
        return jnp.mean(jnp.sum(weights * (returns - weights @ covariance), 1))

    batches, (features, returns) = [sample(128) for _ in range(100 if quick else 400)], sample(2048)
    fitted = jnp.linalg.lstsq(*(jnp.concatenate(part) for part in zip(*batches, strict=True)))[0]
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, len(batches)))
    trail, _ = train(lambda model, batch: -gain(batch[0] @ model, batch[1]), fitted, optimiser, batches)

    gains = [float(gain(features @ model, returns)) for model in [fitted, *trail[4::5]]]
    results = {"least squares": gains[0], "end to end": gains[-1], "true returns known": float(gain(returns, returns))}
    for name, value in results.items():
        print(f"{name}: the return less the risk is {value:.2f}%")

    figure, axes = panels(1)
    axes.axhline(results["true returns known"], color="black", linestyle=":", label="true returns known")
    axes.plot(5 * np.arange(len(gains)), gains, label="end to end")
    axes.axhline(results["least squares"], color="C1", label="least squares")
    axes.set(xlabel="step", ylabel="return less risk, on new data (%)")
    axes.legend()
    save(figure, out / "portfolio.png")
    return results


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
