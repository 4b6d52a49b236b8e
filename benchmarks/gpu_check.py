"""Check the JAX engine and the PyTorch bridge on JAX's default device, and time a training step beside qpax.

Each part runs in a process of its own, under a time limit. The exit status is 1 if a part is wrong or does not finish.
"""

import os
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import known
import layers
import numpy as np
import peers
import scipy.sparse
from measure import figure, isolated, print_header, print_row, race
from workloads import MATRICES, Arguments, dense

import jaxqp

TOTAL_SECONDS, PART_SECONDS = 500, 120
PRECISIONS = [("float64", "float64"), ("float32", "float64"), ("float32", "float32")]
"""The dtype of the data, and the working dtype."""
TOLERANCES = dict(zip(PRECISIONS, (1e-7, 1e-4, 2e-3), strict=True))
OPTIONS = {"lb": -1.0, "ub": 1.0, "engine": "jax"}
TIMED = (256, 32, 8, 16)
Result = dict[str, Any]


def device() -> Result:
    first = jax.devices()[0]
    return {"platform": first.platform, "name": f"{first.device_kind} ({first}), with JAX {jax.__version__}"}


def stacked(samples: list[known.Sample], names: str, dtype: str) -> tuple[Arguments, np.ndarray]:
    """The batch, and the weights w of the loss wᵀx."""
    data = {name: np.array([sample.data[name] for sample in samples], dtype) for name in names}
    return data, np.random.default_rng(1).normal(size=data["c"].shape).astype(dtype)


def judge(samples: list[known.Sample], weights: Any, x: Any, status: Any, gradient: Arguments) -> Result:
    """For each kind, the number of wrong statuses, and the worst errors in x and in the derivative. NaN is wrong."""
    errors: dict[str, list[tuple[float, float, float]]] = {}
    for k, sample in enumerate(samples):
        slope = sum(np.vdot(gradient[name][k], sample.along[name]) for name in gradient)
        distance = np.where(np.isnan(sample.x), ~np.isnan(x[k]), abs(x[k] - sample.x)).max()
        deviation = abs(slope - weights[k] @ sample.slope) / (1 + abs(weights[k]) @ abs(sample.slope))
        errors.setdefault(sample.kind, []).append((status[k] != sample.status, distance, deviation))
    return {kind: (int(np.sum(rows, 0)[0]), *np.max(rows, 0)[1:]) for kind, rows in errors.items()}


def in_jax(family: str, dtype: str, working: str) -> Result:
    jax.config.update("jax_enable_x64", dtype == "float64")
    samples = getattr(known, family)(np.random.default_rng(0))
    data, weights = stacked(samples, "QcAbGh" if family == "dense" else "cbh", dtype)
    shared = {name: scipy.sparse.csr_array(samples[0].data[name], dtype=dtype) for name in MATRICES if name not in data}

    def loss(data: Arguments) -> Any:
        solution = jax.vmap(lambda one: jaxqp.solve(**one, **shared, **OPTIONS, working_dtype=working))(data)
        return (weights * solution.x).sum(), (solution.x, solution.status)

    gradient, answer = jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(data))
    return {"errors": judge(samples, weights, *answer, gradient)}


def in_torch(family: str, dtype: str, working: str) -> Result:
    """On a GPU it takes PyTorch's last one, which need not be the current one, and a stream of its own."""
    import torch

    from jaxqp.torch import solve, wrap

    on_gpu = device()["platform"] == "gpu" and torch.cuda.is_available()
    place = torch.device("cuda", torch.cuda.device_count() - 1) if on_gpu else torch.device("cpu")
    samples = getattr(known, family)(np.random.default_rng(0))
    data, weights = stacked(samples, "QcAbGh", dtype)
    with torch.cuda.stream(torch.cuda.Stream(place) if on_gpu else None), torch.cuda.device(0 if on_gpu else -1):
        tensors = {name: torch.tensor(array, device=place, requires_grad=True) for name, array in data.items()}
        solution = solve(**tensors, **OPTIONS, working_dtype=working)
        solution.x.backward(torch.tensor(weights, device=place))
        assert solution.x.device == place and solution.x.dtype == tensors["c"].dtype
        found = [solution.x, solution.status, {name: tensor.grad for name, tensor in tensors.items()}]
        errors = judge(samples, weights, *jax.tree.map(lambda tensor: tensor.numpy(force=True), found))

        sine, angles = wrap(jax.numpy.sin), torch.linspace(0, 1, 8, pin_memory=on_gpu)
        torch.testing.assert_close(sine(angles), angles.sin())
        angles = angles.to(place)
        for function in (sine, torch.compile(sine, backend="aot_eager", fullgraph=True)):
            torch.testing.assert_close(function(angles), angles.sin())
        jacobian = torch.autograd.functional.jacobian(sine, angles, vectorize=True)
        torch.testing.assert_close(jacobian, angles.cos().diag())
    return {"errors": errors, "where": f"PyTorch {torch.__version__} on {place}"}


def timed(solver: str, dtype: str, working: str, one_core: bool) -> Result:
    if one_core:
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    jax.config.update("jax_enable_x64", dtype == "float64")
    batch, tol = dense(*TIMED).in_dtype(dtype), 1e-6 if dtype == "float64" else 1e-3
    step = (
        layers.solve(batch, tol=tol, engine="jax", working_dtype=working)
        if solver == "jaxqp"
        else peers.qpax(batch, tol)
    )
    first, ms, (x, _) = race({solver: step})[solver]
    return {"first": first, "ms": ms, "x": np.asarray(x, float)}


def check(run: Callable[..., Result]) -> bool:
    """Print a row for each kind of sample, and return whether all are right."""
    parts = [(in_jax, "dense", precision) for precision in PRECISIONS]
    parts += [(in_jax, "banded", precision) for precision in PRECISIONS[:2]] + [(in_torch, "dense", PRECISIONS[1])]
    print_header("in", "samples", "data / working", "wrong statuses", "error in x", "in derivative", "")
    passed = True
    for part, family, precision in parts:
        result = run(part, family, *precision)
        where, dtypes = result.get("where", "JAX" if part is in_jax else "PyTorch"), " / ".join(precision)
        if result.get("note") == "no torch":
            print("\nPyTorch is not installed, so the bridge was NOT checked.")
        elif "note" in result:
            passed = False
            print_row(where, family, dtypes, "", "", "", f"FAILED: {result['note']}")
        for kind, (wrong, distance, deviation) in result.get("errors", {}).items():
            right = not wrong and distance <= TOLERANCES[precision] and deviation <= TOLERANCES[precision]
            passed &= bool(right)
            print_row(where, kind, dtypes, wrong, f"{distance:.0e}", f"{deviation:.0e}", "ok" if right else "WRONG")
    return passed


def compare(run: Callable[..., Result], on_cpu: bool) -> bool:
    """Print the times, and return whether jaxqp has all of its own. On a CPU, qpax hangs unless it has one core."""
    one_core = on_cpu and hasattr(os, "sched_setaffinity")
    runs = [("jaxqp", *precision) for precision in PRECISIONS] + [("qpax", *p) for p in PRECISIONS if p[0] == p[1]]
    results = {key: run(timed, *key, one_core) for key in runs}
    best = results[runs[0]].get("x", np.nan)

    def cells(result: Result) -> list[str]:
        if "note" in result:
            return [result["note"], "", ""]
        return [figure(result["ms"]), f"{result['first']:.1f}", f"{abs(result['x'] - best).max():.0e}"]

    print(f"\nA training step for (batch, n, equalities, inequalities) = {TIMED}{', on one core' * one_core}:\n")
    print_header("solver", "data / working", "ms", "first call, s", "x's distance from the first row's")
    for (solver, *dtypes), result in results.items():
        print_row(solver, " / ".join(dtypes), *cells(result))
    return all("ms" in result for key, result in results.items() if key[0] == "jaxqp")


def main() -> int:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs some of the memory too.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")  # A part is killed once it has answered.
    start = time.monotonic()

    def run(function: Callable[..., Result], *args: Any) -> Result:
        return isolated(max(0, min(PART_SECONDS, round(start + TOTAL_SECONDS - time.monotonic()))), function, *args)

    found = run(device)
    if "note" in found:
        sys.exit(f"FAILED: JAX found no device ({found['note']}).")
    on_cpu = found["platform"] == "cpu"
    print(f"Device: {found['name']}.{' This is a CPU, so no GPU is checked.' * on_cpu}\n")
    passed = check(run) & compare(run, on_cpu)
    print(f"\n{'PASSED' if passed else 'FAILED'} on {found['name']}, in {time.monotonic() - start:.0f} s.")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
