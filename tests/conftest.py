"""All tests run with x64 available, four CPU devices, and JAX's strictest promotion rules."""

import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
gc.set_threshold(200_000, 50)  # tracing makes millions of objects that live on


@pytest.fixture(autouse=True)
def compile_effort(request):
    """Compiling takes most of the time, so only the tests marked `optimised` get optimised machine code."""
    jax.config.update("jax_disable_most_optimizations", request.node.get_closest_marker("optimised") is None)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def default_jax():
    """JAX as a new user has it."""
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
