"""Count failures and wrong claims on many problems with known answers, as the property tests do on few."""

import argparse
import itertools
import sys
from pathlib import Path

import jax
import numpy as np
from measure import print_header, print_row

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "tests/engine")]
from awkward import awkward, mistakes
from problems import cast, planted, stack, wrong_claims
from test_promises import solver, weighted_solver

DTYPES, SIZES = ("float64", "float32"), (8, 20)
SHAPES = [(7, 3, 4), (20, 8, 0), (4, 9, 6)]
SCALES = {"even": {}, "mixed": {"spread": 3, "magnitude": 26}, "wild": {"spread": 8}}


def count(engine: str, dtype: str, shape: tuple[int, ...], scale: str, size: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng([*shape, seed])
    case = stack([planted(rng, *shape, boxed=False, **SCALES[scale]) for _ in range(size)])
    gradient, solution = jax.device_get(solver("long_step", engine)(cast(case.data, dtype)))
    finite = np.all([np.isfinite(a).reshape(size, -1).all(1) for a in jax.tree.leaves((gradient, solution))], 0)
    failed, feasible = ~solution.success, case.chi == 0
    return np.sum(
        [feasible, failed & feasible, ~feasible, failed & ~feasible, wrong_claims(case, solution), ~finite], 1
    )


def count_awkward(engine: str, dtype: str, n: int, size: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng([n, seed])
    known = stack([awkward(rng, n, np.dtype(dtype).type) for _ in range(size)])
    gradient, solution = jax.device_get(weighted_solver(engine)(known.data, known.weights))
    flagged = solution.success & ~solution.exact_derivative
    beyond, wrong = (np.array(mistakes(known, gradient, solution, times)) for times in (1, 10))
    return np.sum([np.ones(size, bool), ~solution.success, flagged, *(beyond & ~wrong), *wrong], 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000, help="degenerate problems of each shape, scale and dtype")
    parser.add_argument("--awkward", type=int, default=2500, help="awkward problems of each size and dtype")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--engine", choices=["kernel", "jax"], default="kernel")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    errors = [f"{kind} {what}" for kind in ("near", "wrong") for what in ("x", "gradient")]
    print_header("dtype", "awkward problems", "not solved", "derivative flagged", *errors)
    for dtype in DTYPES:
        print_row(dtype, *np.sum([count_awkward(args.engine, dtype, n, args.awkward, args.seed) for n in SIZES], 0))
    print()
    print_header("dtype", "scales", "feasible, not solved", "conflicting, not solved", "wrong", "not finite")
    for dtype, scale in itertools.product(DTYPES, SCALES):
        totals = np.sum([count(args.engine, dtype, shape, scale, args.size, args.seed) for shape in SHAPES], 0)
        print_row(dtype, scale, *(f"{totals[k + 1]} of {totals[k]}" for k in (0, 2)), *totals[4:])


if __name__ == "__main__":
    main()
