"""Count failures and wrong claims on many degenerate problems with known answers, as the property tests do on few."""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np
from measure import publish, table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from problems import cast, planted, stack, wrong_claims
from test_promises import solver

SHAPES = {"long_step": [(7, 3, 4), (20, 8, 0), (4, 9, 6)], "short_step": [(6, 3, 0)]}
SCALES = {"even": {}, "mixed": {"spread": 3, "magnitude": 26}, "wild": {"spread": 8}}


def count(method: str, dtype: str, shape: tuple[int, int, int], scale: str, size: int) -> np.ndarray:
    rng = np.random.default_rng(shape)
    case = stack([planted(rng, *shape, boxed=method == "short_step", **SCALES[scale]) for _ in range(size)])
    gradient, solution = jax.device_get(solver(method)(cast(case.data, dtype)))
    finite = np.all([np.isfinite(a).reshape(size, -1).all(1) for a in jax.tree.leaves((gradient, solution))], 0)
    failed, feasible = ~solution.success, case.chi == 0
    return np.sum(
        [feasible, failed & feasible, ~feasible, failed & ~feasible, wrong_claims(case, solution), ~finite], 1
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=600, help="problems of each shape, scale, dtype and method")
    parser.add_argument("--out", type=Path, default=Path("out"))
    args, rows = parser.parse_args(), []
    jax.config.update("jax_enable_x64", True)
    for method, shapes in SHAPES.items():
        for dtype in ("float64", "float32"):
            for scale in SCALES:
                totals = np.sum([count(method, dtype, shape, scale, args.size) for shape in shapes], 0)
                rows.append([method, dtype, scale, *(f"{totals[k + 1]} of {totals[k]}" for k in (0, 2)), *totals[4:]])
    header = ["method", "dtype", "scales", "feasible, not solved", "conflicting, not solved", "wrong", "not finite"]
    publish(args.out / "sweep.md", table(header, rows))


if __name__ == "__main__":
    main()
