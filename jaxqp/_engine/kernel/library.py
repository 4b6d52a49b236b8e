"""Find the kernel's shared library, register it with XLA, and try it once."""

import ctypes
import functools
import importlib.metadata
import os
import threading
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jaxqp._engine.kernel.operands import Operation, arrange
from jaxqp._inputs.matrices import Dense, Diagonal, Rows

VARIANTS = ("generic", "avx2", "avx512")
_CURE = "To get it, install GCC or Clang, and reinstall jaxqp with pip's --force-reinstall and --no-cache-dir."
_targets: dict[Path, str] = {}
"""XLA's name for each library. There is a second one if the environment changes between the import and a solve."""


def register(with_xla: Callable[..., object]) -> str:
    """Load the library that the environment selects, and return its name in XLA. It starts no back end."""
    folder = _folder()
    if folder is None:
        raise _NotBuilt
    variant = _variant(folder)
    path = folder / f"lib{variant}.so"
    loaded = ctypes.CDLL(str(path))
    if variant == "avx512" and "avx2" in runnable_variants(folder):
        _hand_over(loaded, ctypes.CDLL(str(folder / "libavx2.so")))
    name = _targets.setdefault(path, f"jaxqp_{len(_targets)}" if _targets else "jaxqp")
    with_xla(name, jax.ffi.pycapsule(loaded.jaxqp_handler), platform="cpu")
    return name


def _hand_over(wide: ctypes.CDLL, narrow: ctypes.CDLL) -> None:
    """Batches whose lanes would outgrow the cache in one library go to the other."""
    narrow.jaxqp_run.restype = ctypes.c_void_p
    wide.jaxqp_set_narrower(ctypes.c_void_p(narrow.jaxqp_run()))


class _NotBuilt(OSError):
    """There is no library to load."""


@functools.cache
def target() -> str:
    """The name of a library that has passed its trial."""
    jax.local_devices(backend="cpu")  # Once the back end runs, a refusal is raised here and harms nothing else.
    name = register(jax.ffi.register_ffi_target)
    _in_new_thread(functools.partial(_probe, name))
    return name


@functools.cache
def unavailable() -> str | None:
    """Why there is no kernel and how to get one, or None once it is ready."""
    try:
        target()
    except _NotBuilt:
        if "JAXQP_KERNEL_DIR" in os.environ:
            return f"it was not built into JAXQP_KERNEL_DIR. Unset that. {_CURE}"
        return f"it was not built when jaxqp was installed. {_CURE}"
    except (OSError, AttributeError, RuntimeError) as error:
        return f"JAX {jax.__version__} cannot use the library ({error}). {_CURE}"
    return None


def _in_new_thread(work: Callable[[], None]) -> None:
    """A new thread is outside whatever transformation or mesh the caller is in. An executor would refuse at exit."""
    errors: list[Exception] = []

    def guarded() -> None:
        try:
            work()
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=guarded)
    try:
        thread.start()
    except RuntimeError:  # Python is shutting down, or has no threads left.
        with jax.ensure_compile_time_eval():
            return work()
    thread.join()
    if errors:
        raise errors[0]


def _folder() -> Path | None:
    """`JAXQP_KERNEL_DIR`, or where the install put the libraries. An editable one keeps them out of the source tree."""
    if "JAXQP_KERNEL_DIR" in os.environ:
        folders = [Path(os.environ["JAXQP_KERNEL_DIR"])]
    else:
        installs = importlib.metadata.distributions(name="jaxqp")
        editable = (found for found in installs if '"editable": true' in (found.read_text("direct_url.json") or ""))
        folders = [Path(__file__).parent, *(Path(str(found.locate_file("jaxqp/_engine/kernel"))) for found in editable)]
    return next((folder for folder in folders if (folder / "libgeneric.so").exists()), None)


def runnable_variants(folder: Path | None = None) -> list[str]:
    """Those that were built and that this processor runs, the fastest last."""
    folder = folder or _folder()
    if folder is None:
        return []
    level = ctypes.CDLL(str(folder / "libgeneric.so")).jaxqp_processor_level()
    return [name for name in VARIANTS[: level + 1] if (folder / f"lib{name}.so").exists()]


def _variant(folder: Path) -> str:
    runnable = runnable_variants(folder)
    variant = os.environ.get("JAXQP_KERNEL_VARIANT", runnable[-1])
    if variant not in runnable:
        raise ValueError(f"JAXQP_KERNEL_VARIANT is {variant!r}, but this machine runs only {runnable}. Unset it.")
    return variant


def _probe(name: str) -> None:
    """Solve 4·dx = 2. A library that does not match jaxlib can register without error and fail only here."""
    one = np.ones(1, np.float32)
    rows = Rows(*[Dense(np.zeros((0, 1), np.float32))] * 2)  # type: ignore[arg-type]
    operands, layout = arrange(Operation.SOLVE_SYSTEM, Diagonal(4 * one), rows, 0, free=one > 0, f=2 * one)  # type: ignore[arg-type]
    results = [jax.ShapeDtypeStruct(*kind) for kind in (((1,), np.float32), ((0,), np.float32), ((), bool), ((), bool))]
    with jax.default_device(jax.local_devices(backend="cpu")[0]), jax.transfer_guard("allow"):
        dx = np.asarray(jax.ffi.ffi_call(name, results)(*operands, layout=layout)[0])[0]
    if not abs(dx - 0.5) < 1e-6:
        raise RuntimeError(f"it answered {dx} for 0.5")
