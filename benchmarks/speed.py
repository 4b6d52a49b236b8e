"""Time each feature and interface of jaxqp beside its fastest peers, check the answers, and print a Markdown table.

Each workload runs in a new process. The exit status is 1 if one does not finish, or if a peer's answer differs.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import layers
import numpy as np
import peers
import workloads
from measure import Timing, figure, isolated, print_header, print_row, race
from workloads import Batch, dense

Solver = Callable[[Batch], layers.Step]
LIMITS = {"x": 1e-3, "derivative": 5e-2}
"""The most by which answers may differ. An interior-point peer's derivative is blurred at a nearly active row."""
TAU = 0.01


class Workload(NamedTuple):
    batch: Callable[[], Batch]
    peers: dict[str, Solver]
    ours: Solver = layers.solve
    compared: tuple[str, ...] = ("x", "derivative")
    samples: Any = slice(None)
    """The problems whose answers are compared."""


DAQP, MOREAU, PIQP = {"DAQP": peers.daqp}, {"moreau": peers.moreau}, {"PIQP": peers.piqp}
DENSE, SPARSE = MOREAU | PIQP | DAQP, {"PIQP": partial(peers.piqp, sparse=True)}
WORKLOADS = {
    "tiny": Workload(lambda: dense(4096, 4, 1), DENSE),
    "small": Workload(lambda: dense(1024, 10, 3), DENSE),
    "medium": Workload(lambda: dense(256, 32, 8), DENSE),
    "large": Workload(lambda: dense(128, 100, 25), DENSE),
    "huge": Workload(lambda: dense(4, 500, 125), PIQP | DAQP),
    "small_rows": Workload(lambda: dense(1024, 10, 3, 10), DENSE),
    "medium_rows": Workload(lambda: dense(128, 50, 10, 50), DENSE),
    "shared": Workload(lambda: dense(256, 32, 8, shared=True), DENSE),
    "one_small": Workload(lambda: dense(1, 10, 3), DENSE),
    "one_large": Workload(lambda: dense(1, 100, 25), DENSE),
    "float32": Workload(lambda: dense(512, 16, 4, 8).in_dtype("float32"), DENSE),
    "conflicts": Workload(lambda: workloads.with_conflicts(dense(256, 32, 8)), DENSE, samples=np.arange(256) % 10 > 0),
    "lp": Workload(lambda: workloads.assignment(256, 6), MOREAU | SPARSE | DAQP, compared=("x",)),
    "smoothed_lp": Workload(
        lambda: workloads.assignment(256, 6),
        {"PIQP": partial(peers.piqp, sparse=True, derivative_smoothing=True, derivative_smoothing_mu=TAU)},
        partial(layers.solve, smoothing=TAU),
        compared=("derivative",),
    ),
    "sparsemax": Workload(lambda: workloads.sparsemax(256, 32), {"a sort": peers.sort}),
    "long_sparsemax": Workload(lambda: workloads.sparsemax(8, 10_000), {"a sort": peers.sort}),
    "condensed_mpc": Workload(lambda: workloads.condensed_mpc(256, 20), DENSE),
    "safety_filter": Workload(lambda: workloads.safety_filter(256, 7, 50), {"elastiqp": peers.elastiqp}),
    "one_filter": Workload(
        lambda: workloads.safety_filter(1, 7, 50),
        {"elastiqp": partial(peers.elastiqp, gradient=False)},
        partial(layers.solve, gradient=False),
    ),
    "least_squares": Workload(
        lambda: workloads.least_squares(128, 20, 60),
        {"moreau": peers.moreau_least_squares, "SciPy's nnls": peers.nnls},
        layers.least_squares,
    ),
    "horizon": Workload(lambda: workloads.sparse_mpc(32, 100), MOREAU | SPARSE),
    "networks": Workload(lambda: workloads.network(32, 200), SPARSE),
    "one_network": Workload(lambda: workloads.network(1, 3000), SPARSE),
    "warm_scan": Workload(
        lambda: workloads.drifting(200, 20, 4, 20), {"DAQP": partial(peers.daqp, warm=True)}, layers.warm_scan
    ),
    "hessian": Workload(lambda: dense(64, 16, 4), {"DAQP and NumPy": peers.daqp_hessian}, layers.hessian),
    "eager": Workload(lambda: dense(1, 10, 3, 5), DAQP, layers.eager),
    "short_step": Workload(lambda: dense(128, 10, 3), DENSE, partial(layers.solve, method="short_step", tol=1e-6)),
    "operator": Workload(lambda: workloads.denoising(2000), SPARSE, layers.operator),
    "xla": Workload(lambda: dense(256, 32, 8), DENSE, partial(layers.solve, engine="jax")),
    "cvxpy": Workload(
        lambda: workloads.portfolio(128, 30), {"cvxpylayers": peers.cvxpylayers, "CVXPY": peers.cvxpy}, layers.cvxpy
    ),
    "torch": Workload(lambda: dense(128, 20, 4, 20), {"moreau": peers.moreau_torch} | PIQP | DAQP, layers.torch),
}


def differences(work: Workload, ours: Timing, theirs: Timing) -> dict[str, float]:
    """For x and for the derivative, the 2-norm of the difference over the whole batch, relative to ours."""
    found = {}
    for what, a, b in zip(LIMITS, ours.answer, theirs.answer, strict=True):
        if what in work.compared and a is not None and b is not None:
            a, b = (np.asarray(array, float)[work.samples] for array in (a, b))
            found[what] = float(np.linalg.norm(a - b) / np.linalg.norm(a))
    return found


def against(name: str, ms: float, ours: float) -> str:
    cell = f"{name} {figure(ms)} ({figure(ms / ours, 2)}×)"
    return f"**{cell}**" if ms < ours else cell


def run(name: str, seconds: float) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "solver='auto' resolved")
    work, remarks = WORKLOADS[name], []
    batch = work.batch()
    steps = {"jaxqp": work.ours(batch)}
    for peer, prepare in work.peers.items():
        try:
            steps[peer] = prepare(batch)
        except ModuleNotFoundError as error:
            remarks.append(f"{name} ran without {peer}, since {error.name} is not installed.")
    times = race(steps, seconds)
    ours = times.pop("jaxqp")
    found = {peer: differences(work, ours, theirs) for peer, theirs in times.items()}
    wrong = [
        f"On {name}, {peer}'s {what} differs by {value:.0e}."
        for peer in found
        for what, value in found[peer].items()
        if not value <= LIMITS[what]
    ]

    def column(derivative: bool) -> str:
        chosen = sorted((t.ms, peer) for peer, t in times.items() if (t.answer[1] is not None) == derivative)
        return ", ".join(against(peer, ms, ours.ms) for ms, peer in chosen)

    def worst(what: str) -> str:
        values = [own[what] for own in found.values() if what in own]
        return f"{np.max(values):.0e}" if values else "–"

    cells = [batch, figure(ours.ms), f"{ours.first:.1f}", column(True), column(False), " / ".join(map(worst, LIMITS))]
    return {"cells": list(map(str, cells)), "remarks": remarks + wrong, "agrees": not wrong}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"the workloads to run, by default all of: {', '.join(WORKLOADS)}")
    parser.add_argument("--seconds", type=float, default=1.5, help="how long each workload's bursts last")
    parser.add_argument("--limit", type=float, default=90, help="the most seconds for each workload")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in WORKLOADS]:
        parser.error(f"there is no workload named {unknown[0]}; choose from {', '.join(WORKLOADS)}")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # A first call must compile.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")  # A process is killed once it has answered.

    peer_columns = "peers with a derivative, ms", "peers without, ms"
    print_header(
        "workload", "batch, n, A, G", "jaxqp, ms", "first call, s", *peer_columns, "difference in x / derivative"
    )
    results = []
    for name in args.names or WORKLOADS:
        results.append(result := isolated(args.limit, run, name, args.seconds))
        print_row(f"`{name}`", *result.get("cells") or ["", result["note"], *[""] * 4])
    for remark in (remark for result in results for remark in result.get("remarks", ())):
        print(f"\n{remark}")
    return int(not all(result.get("agrees") for result in results))


if __name__ == "__main__":
    sys.exit(main())
