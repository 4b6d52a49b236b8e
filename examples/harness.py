"""What the examples share: their command line, a training loop with a progress bar, and figures."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import optax
from matplotlib.figure import Figure
from tqdm import tqdm


def command_line(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a small run that shows the same effect")
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the plot (default: out)")
    return parser


def train(
    loss: Callable[[Any, Any], jax.Array],
    params: Any,
    optimiser: optax.GradientTransformation,
    batches: Sequence[Any],
    label: str = "training",
) -> tuple[list[Any], list[float]]:
    """Take a step on `loss(params, batch)` for each batch. Returns the parameters after each, and the losses."""

    @jax.jit
    def step(params: Any, state: Any, batch: Any) -> tuple[Any, Any, jax.Array]:
        value, gradient = jax.value_and_grad(loss)(params, batch)
        updates, state = optimiser.update(gradient, state, params)
        return optax.apply_updates(params, updates), state, value

    state, trail, losses = optimiser.init(params), [], []
    progress = tqdm(batches, desc=label, mininterval=0.5)
    for batch in progress:
        params, state, value = step(params, state, batch)
        trail.append(params)
        losses.append(float(value))
        progress.set_postfix(loss=f"{losses[-1]:.3g}", refresh=False)
    return trail, losses


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.2 * count, 3.6), layout="constrained")
    return figure, figure.subplots(1, count)


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"saved {path}")
