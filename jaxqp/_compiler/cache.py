"""Compile each kernel once in a process, and once for all if there is a folder to keep it in."""

import contextlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import llvmlite

from jaxqp._compiler import machine, run
from jaxqp._compiler.kernel import Kernel, digest, version

_texts: dict[str, str] = {}


def cached(description: str, build: Callable[[], Kernel], folder: Path | None) -> str:
    """The text of a kernel that is ready to run. `description` must say all that `build` depends on."""
    key = digest(f"{description} {version()} {llvmlite.__version__} {machine.host()}".encode())
    if key not in _texts:
        text = None if folder is None else _read(folder / key, key)
        if text is None:
            text = build()._replace(key=key).to_text()
            if folder is not None:
                _write(folder / key, text)
        run.load(text)
        _texts[key] = text
    return _texts[key]


def _read(path: Path, key: str) -> str | None:
    with contextlib.suppress(OSError, ValueError):
        text = path.read_text("ascii")
        if Kernel.from_text(text).key == key:
            return text
    return None


def _write(path: Path, text: str) -> None:
    """Other processes see all of it or nothing. A folder that cannot be written only costs them time."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, path.name).write_text(text, "ascii")
            os.replace(Path(scratch, path.name), path)
