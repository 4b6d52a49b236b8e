"""A kernel is compiled once: for every batch size, and for every process that shares JAX's persistent cache."""

import dataclasses
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from references import assert_close

import jaxqp
from jaxqp._binding import engines
from jaxqp._compiler import cache, machine
from jaxqp._compiler.kernel import Kernel

STEP = """
import sys, jax, numpy as np, scipy.sparse, jaxqp
from jaxqp._binding import engines

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
built, build = [], engines.build
engines.build = lambda *args, **options: built.append(1) or build(*args, **options)

layer = jax.vmap(lambda c: jaxqp.solve_box({Q}, c, engine="kernel").x)
c = np.linspace(-2, 2, 18).reshape(9, 2)
gradient = jax.jit(jax.grad(lambda c: (layer(c) ** 2).sum() / 2))(c)
np.testing.assert_allclose(gradient, np.where(abs(c) < 1, c, 0), atol=1e-6)
print(len(built))
"""


@pytest.fixture
def built(monkeypatch):
    """The kernels that are compiled from now on, in a process that has none yet."""
    kernels, build = [], engines.build
    monkeypatch.setattr(
        engines, "build", lambda *args, **options: kernels.append(build(*args, **options)) or kernels[-1]
    )
    monkeypatch.setattr(cache, "_texts", {})
    return kernels


def test_a_new_batch_size_compiles_no_kernel(rng, built):
    layer = jax.vmap(lambda c: jaxqp.solve_box(1.0, c, engine="kernel").x)
    step = jax.jit(jax.grad(lambda c: (layer(c) ** 2).sum() / 2))
    for batch in (9, 4, 1000):
        c = rng.normal(size=(batch, 2))
        assert_close(step(c), np.where(np.abs(c) < 1, c, 0), 1e-12)
        assert len(built) == 2  # the solve and its derivative


def test_plans_that_print_alike_do_not_share_a_kernel(built):
    plan = jaxqp.plan(n=2, m=0, tol=1e-3, Q_norm=2, c_norm=4, A_norm=0, b_norm=0)
    other = dataclasses.replace(plan, tau_E=1.0001 * plan.tau_E)
    assert repr(other) == repr(plan)
    for each in (plan, other):
        jax.jit(lambda c, each=each: jaxqp.solve_box(1.0, c, plan=each, engine="kernel").x).lower(np.ones(2))
    assert len(built) == 2 and built[0].code != built[1].code


@pytest.mark.parametrize("Q", ["np.eye(2)", pytest.param("scipy.sparse.eye_array(2)", marks=pytest.mark.slow)])
def test_a_second_process_compiles_no_kernel(tmp_path, Q):
    def compiled(seed):
        command, environment = [sys.executable, "-c", STEP.format(Q=Q), tmp_path], os.environ | {"PYTHONHASHSEED": seed}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
        assert done.returncode == 0, done.stderr
        return int(done.stdout)

    assert [compiled("1"), compiled("2")] == [2, 0]


@pytest.fixture
def fetch(monkeypatch):
    """What a new process gets from the cache in a folder, and whether it had to compile that."""

    def fetch(description, folder):
        made, jaxpr = [], jax.make_jaxpr(lambda x: x + len(description))(1.0)

        def build():
            made.append(engines.build(jaxpr, [()], 0, lanes=False, machine=machine.host()))
            return made[0]

        monkeypatch.setattr(cache, "_texts", {})
        return cache.cached(description, build, folder), bool(made)

    return fetch


DAMAGE = {
    "empty": lambda entry: b"",
    "cut short": lambda entry: entry[:-9],
    "one bit changed": lambda entry: entry[:-20] + bytes([entry[-20] ^ 1]) + entry[-19:],
    "not text": lambda entry: b"\xff" + entry,
    "another kernel's": lambda entry: Kernel.from_text(entry.decode())._replace(key="0" * 32).to_text().encode(),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_bad_entry_is_compiled_anew_and_replaced(tmp_path, fetch, damage):
    text, _ = fetch("one", tmp_path)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(DAMAGE[damage](entry.read_bytes()))
    assert [fetch("one", tmp_path), fetch("one", tmp_path)] == [(text, True), (text, False)]


@pytest.mark.parametrize("other", ["processor", "source", "llvmlite"])
def test_an_entry_is_not_used_with_another(tmp_path, monkeypatch, fetch, other):
    host = machine.host()
    changes = {
        "processor": (machine, "host", lambda: host._replace(cpu="")),
        "source": (cache, "version", lambda: "other"),
        "llvmlite": (cache.llvmlite, "__version__", "other"),
    }
    with monkeypatch.context() as patch:
        patch.setattr(*changes[other])
        fetch("one", tmp_path)
    assert [fetch("one", tmp_path)[1] for _ in range(2)] == [True, False]


def test_a_folder_that_cannot_be_written_costs_only_time(tmp_path, fetch):
    (tmp_path / "file").touch()
    assert [fetch("one", tmp_path / "file" / "jaxqp")[1] for _ in range(2)] == [True, True]
