"""The layer at the start and at the end of a process's life."""

import pickle
import subprocess
import sys
import uuid

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable
from problems import smooth
from references import assert_close, piqp_solve

import jaxqp

LOAD = """
import pickle, sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
from jax.experimental.serialize_executable import deserialize_and_load
{imports}
with open(sys.argv[1], "rb") as file:
    stored, costs, devices = pickle.load(file)
program = deserialize_and_load(*stored, execution_devices=jax.devices()[:devices])
np.save(sys.argv[2], program(jax.device_put(costs, program.input_shardings[0][0])))
"""


def run(program, *args):
    done = subprocess.run([sys.executable, "-c", program, *args], capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stdout


def store(path, data, costs, chosen, devices):
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[:devices], "batch"), jax.P("batch"))
    solver = jax.vmap(lambda c: jaxqp.solve(**data | {"c": c}, engine=chosen).x)
    # XLA cannot serialise an executable that came from its persistent cache. A new name rules that out.
    solver.__name__ = f"solver_{uuid.uuid4().hex}"
    batch = jax.jit(solver, in_shardings=sharding)
    stored = serialize_executable.serialize(batch.lower(costs).compile())
    path.write_bytes(pickle.dumps((stored, costs, devices)))


@pytest.mark.parametrize(
    ("chosen", "devices", "imports"),
    [
        ("kernel", 1, "import jaxqp"),
        ("kernel", 4, "jax.devices(); import jaxqp"),
        pytest.param("jax", 1, "import jaxqp", marks=pytest.mark.slow),
    ],
)
def test_a_serialised_executable_runs_once_jaxqp_is_imported(rng, tmp_path, chosen, devices, imports):
    data, costs = smooth(rng, 20), rng.normal(size=(8, 20))
    store(tmp_path / "program", data, costs, chosen, devices)
    run(LOAD.format(imports=imports), tmp_path / "program", tmp_path / "x.npy")
    assert_close(np.load(tmp_path / "x.npy"), np.array([piqp_solve(data | {"c": c})[0] for c in costs]), 1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("kernel.host = lambda: machine.host()._replace(features='')", "for another processor"),
        pytest.param("kernel.version = lambda: 'other'", "from another version of jaxqp", marks=pytest.mark.slow),
    ],
    ids=["processor", "version"],
)
def test_a_serialised_executable_says_where_it_cannot_run(rng, tmp_path, change, message):
    store(tmp_path / "program", smooth(rng, 20), rng.normal(size=(8, 20)), "kernel", 1)
    program = LOAD.format(imports=f"from jaxqp._compiler import kernel, machine; {change}")
    with pytest.raises(AssertionError, match=f"JaxRuntimeError: .*{message}.* Compile it"):
        run(program, tmp_path / "program", tmp_path / "x.npy")


def test_the_import_starts_no_back_end():
    """JAX refuses to change the number of devices once it has started one."""
    assert run('import jax, jaxqp; jax.config.update("jax_num_cpu_devices", 3); print(jax.device_count())') == "3\n"


@pytest.mark.parametrize(
    "when",
    ["threading.Thread(target=lambda: threading.main_thread().join() or solve()).start()", "atexit.register(solve)"],
    ids=["in a thread", "at exit"],
)
def test_the_first_solve_may_come_after_the_main_thread_has_ended(when):
    program = f"""
import atexit, threading, jaxqp
def solve():
    print(jaxqp.solve(1.0, [1.0], engine="kernel").x)
{when}
"""
    assert run(program) == "[-1.]\n"
