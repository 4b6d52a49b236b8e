"""Time a training step on ten times the batch, the rows and the horizon, and print its growth as a Markdown table."""

import argparse
from collections.abc import Callable

import jax
import layers
import workloads
from measure import figure, print_header, print_row, race

GROWING: dict[str, tuple[int, Callable[[int], workloads.Batch]]] = {
    "the batch, of small problems": (1024, lambda size: workloads.dense(size, 10, 3)),
    "the batch, of medium problems": (256, lambda size: workloads.dense(size, 32, 8)),
    "the rows of a safety filter": (50, lambda rows: workloads.safety_filter(64, 7, rows)),
    "the horizon of a sparse MPC": (100, lambda horizon: workloads.sparse_mpc(16, horizon)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2, help="how long each pair's bursts last")
    seconds = parser.parse_args().seconds
    jax.config.update("jax_enable_x64", True)
    print_header("ten times", "batch, n, A, G", "ms", "grown to", "ms", "ratio")
    for name, (size, generate) in GROWING.items():
        batches = {"base": generate(size), "grown": generate(10 * size)}
        base, grown = race({key: layers.solve(batch) for key, batch in batches.items()}, seconds).values()
        print_row(
            name, batches["base"], figure(base.ms), batches["grown"], figure(grown.ms), figure(grown.ms / base.ms)
        )


if __name__ == "__main__":
    main()
