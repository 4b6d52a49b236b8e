"""How jaxqp's cost changes with the gradient, conflicts, the batch and the iteration count, as ratios in one run."""

import argparse
from pathlib import Path
from typing import Any

import jax
import layers
from measure import isolated, publish, race, table
from speed import WORKLOADS
from workloads import Batch, Workload

import jaxqp


def working_memory(work: Workload, data: Batch, **options: Any) -> int:
    """The bytes of temporary buffers that XLA reserves for a gradient."""

    def loss(*arrays: jax.Array) -> jax.Array:
        return (jax.vmap(lambda *one: jaxqp.solve_box(*one, tol=work.tol, **options).x)(*arrays) ** 2).sum()

    compiled = jax.jit(jax.grad(loss, (0, 1, 2, 3))).lower(*(data[name] for name in "QcAb")).compile()
    return compiled.memory_analysis().temp_size_in_bytes


def ratios(work: Workload) -> dict[str, Any]:
    data, larger = work.generate(), work._replace(batch=10 * work.batch)
    more, far = larger.generate(), data["b"].copy()
    far[::10] += 2 * work.n
    step, memory = layers.jaxqp(work, data), working_memory(work, data)

    def against_step(other: layers.Step) -> float:
        times = race({"other": other, "step": step}, seconds=4)
        return times["other"][1] / times["step"][1]

    return {
        "with gradient / solve alone": 1 / against_step(layers.jaxqp(work, data, gradient=False)),
        "10% infeasible / all feasible": against_step(layers.jaxqp(work, data | {"b": far})),
        "ten times the batch: time": against_step(layers.jaxqp(larger, more)),
        "ten times the batch: memory": working_memory(larger, more) / memory,
        "ten times `max_iter`: memory": working_memory(work, data, max_iter=2000) / memory,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    out, results = parser.parse_args().out, {str(work): isolated(300, ratios, work) for work in WORKLOADS[1:4]}
    names = dict.fromkeys(name for result in results.values() for name in result if name not in ("MB", "note"))
    rows = [[name, *(r.get("note") or f"{r[name]:.2f}" for r in results.values())] for name in names]
    publish(out / "scaling.md", table(["ratio", *results], rows))


if __name__ == "__main__":
    main()
