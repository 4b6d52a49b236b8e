"""The wheel holds the whole package, and works away from the checkout."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_solves_and_differentiates(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    metadata = next(site.glob("*.dist-info/METADATA")).read_text("utf-8")
    assert set(re.findall(r"^Requires-Dist: (\w+)[^;\n]*$", metadata, re.MULTILINE)) == {"jax", "jaxlib", "numpy"}
    assert (site / "jaxqp" / "py.typed").exists()

    program = "import jax, jaxqp; print(jaxqp.__file__, jax.grad(lambda c: jaxqp.solve(2.0, c).x[0])(1.0), sep='\\n')"
    environment = os.environ | {"PYTHONPATH": str(site)}
    output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=environment, timeout=240)
    file, slope = output.decode().splitlines()
    assert Path(file).is_relative_to(site) and abs(float(slope) + 0.5) < 1e-4
