"""The mode that checks every address. A bad one ends the process, so each case runs in its own."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import resource, sys, jax, numpy as np
from compiled import compiled
from jaxqp._compiler import primitives

resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
jax.config.update("jax_enable_x64", True)

def copy_one(code, x, places, y):
    y[places[1]] = x[places[0]]

def function(x, places):
    return primitives.call(copy_one, [x, places], [(x.shape, x.dtype)])[0]

x = np.arange(72.0).reshape(9, 8)
run = compiled(function, [x, np.zeros(2, int)], [1], lanes={lanes})
print(np.array_equal(run(x, np.array([0, 7]))[:, 7], x[:, 0]), flush=True)
run(x, np.array({places}))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize(
    ("lanes", "places"),
    [
        pytest.param(True, [0, 8], id="a write just past the end, in lanes"),
        pytest.param(False, [-1, 0], id="a read just before the start"),
        pytest.param(False, [0, 8], id="a write just past the end", marks=pytest.mark.slow),
        pytest.param(True, [99, 0], id="a read past the slack, in lanes", marks=pytest.mark.slow),
    ],
)
def test_a_bad_address_is_trapped(lanes, places):
    program = PROGRAM.format(lanes=lanes, places=places)
    tests = Path(__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", program], cwd=tests, capture_output=True, text=True, timeout=240)
    assert done.stdout == "True\n", done.stderr
    assert -done.returncode in (signal.SIGILL, signal.SIGTRAP), done.stderr
